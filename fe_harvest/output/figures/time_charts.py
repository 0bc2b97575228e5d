"""The curves of a path or a cycle in continuous time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.figures.panels import Line, Panel, Span
from fe_harvest.output.labels import Wording, capital, kind_words, split
from fe_harvest.output.run import Columns, Run, of_kind
from fe_harvest.output.seasons import closed_seasons, evaluated
from fe_harvest.output.words.arcs import Arc, arcs
from fe_harvest.output.yearly import by_year

#: An endless path is shown for twice the time that its stocks and efforts take to come within this share of their last.
_SETTLED = 0.01
#: A change below this share of a column is rounding.
_ROUNDING = 1e-9
#: The periods of an endless seasonal path that are shown.
_PERIODS = 5
#: Times are graded if the longest step is this many times the first.
_GRADED = 30
#: Time is drawn logarithmic if a curve covers this share of its range within the first 1 / `_GRADED` of it.
_SUDDEN = 0.4
#: A multiplier may have a point mass, which would flatten the rest. Its axis ends this far above this percentile.
_HEADROOM = 1.3
_PERCENTILE = 98
#: The steps after that of a jump through which collocation rings.
_RINGING_STEPS = 2
#: The kinds of column that ring with a control.
_RATES = ("effort", "catch", "profit", "total")
_SHADES = {"min": "at its min", "max": "at its max", "singular": "singular", "closed": "closed"}


def time_scale(times: Array) -> float | None:
    """Return where a logarithmic axis should start, if the times are graded."""
    steps = np.diff(times)
    is_graded = len(steps) > 3 and steps.max() > _GRADED * steps[0] > 0
    return float(10 ** np.floor(np.log10(times[-1] / 100))) if is_graded else None


def path_axis(run: Run) -> tuple[float, float | None]:
    """Return the time up to which the path is shown, and that from which its axis is logarithmic."""
    path = run.tables["path"]
    times = path["time"]
    end = float(path["time"][-1])
    if "horizon" in run.case or (run.summary["model"] != "spatial" and "period" not in run.case):
        return end, None
    if "period" in run.case:
        return min(end, _PERIODS * (run.period or end)), None
    columns = [*of_kind(path, "stock").values(), *of_kind(path, "effort").values()]
    moving = np.any([abs(c - c[-1]) > max(_SETTLED * np.ptp(c), _ROUNDING * abs(c[-1])) for c in columns], axis=0)
    switches = [arc.start for found in arcs(run).values() for arc in found[1:]]
    end = min(end, 2 * max([*times[1:][moving[:-1]], *switches], default=end))
    end = float(times[np.searchsorted(times, end)])
    is_sudden = any(np.ptp(c[times <= end / _GRADED]) > _SUDDEN * np.ptp(c) for c in columns)
    has_early_switch = min(switches) <= end / _GRADED if switches else False
    return end, time_scale(times[times <= end]) if has_early_switch or (is_sudden and not switches) else None


def by_kind(words: Wording, table: Columns, x: str, kind: str, title: str, style: str = "-") -> Iterator[Panel]:
    """Yield one panel with the columns of a kind, if there are any. Their name fills the gap in `title`."""
    headers = [header for header in table if split(header)[0] == kind]
    if not headers:
        return
    same_unit = len({words.unit(header) for header in headers}) == 1
    names = [words.name(split(header)[1]) for header in headers]
    lines = [
        Line(table[x], table[header], name if same_unit else words.axis(header, name), style)
        for header, name in zip(headers, names, strict=True)
    ]
    named = words.label(headers[0]) if len(headers) == 1 else kind_words(kind)
    panel = Panel(title.format(capital(named)), words.axis(x), words.axis(headers[0], named) if same_unit else named)
    panel.lines = lines
    if kind in ("multiplier", "limit_price"):
        top = _HEADROOM * max(float(np.percentile(line.y, _PERCENTILE)) for line in lines)
        panel.y_range = (0, top) if top > 0 else None
    yield panel


def time_charts(run: Run) -> Iterator[Panel]:
    if "time" in run.tables.get("path", {}):
        path = _without_overshoots(run, "path")
        times = path["time"]
        end, log_from = path_axis(run)
        is_cut = bool(run.period) and end < times[-1]
        span = f"in the first {_PERIODS} {run.period_name}s" if is_cut else "over time"
        for panel in _panels(run, _rows(path, times <= end), span, arcs(run)):
            yield on_time_axis(run, panel, log_from)
        yield from _yearly_sums(run)
        if is_cut and run.period:
            last = _rows(path, times >= times[-1] - run.period)
            for kind in ("effort", "stock"):
                panels = by_kind(run.words, last, "time", kind, f"{{}} in the last {run.period_name} computed")
                yield from (on_time_axis(run, panel, None) for panel in panels)
    if "time" in run.tables.get("cycle", {}):
        yield from _panels(run, _without_overshoots(run, "cycle"), "through one cycle", arcs(run))


def _yearly_sums(run: Run) -> Iterator[Panel]:
    """With seasons a rate says little of a year, and may rightly pass a limit on the year's sum."""
    if not (run.seasons and (years := by_year(run))):
        return
    words = run.words
    limited = [f"total_{name}" for name, limit in run.limits.items() if "per" in limit]
    for header in (*limited, "profit"):
        label = "earnings" if header == "profit" else words.total(split(header)[1])
        unit = words.unit_of_sum(header)
        lines = [Line(years.names, years.columns[header], label, "bars")]
        limit = run.limits.get(split(header)[1], {})
        for side, term in (("lower", limit.get("min")), ("upper", limit.get("max"))):
            if term is not None and (levels := evaluated(run, term, np.zeros(2))) is not None:
                lines.append(Line(years.names[[0, -1]] + [-0.5, 0.5], levels, f"{side} limit", "--"))
        title = f"{capital(label)} in each {words.period}"
        yield Panel(title, words.period, label + f" ({unit})" * bool(unit), lines, shows_limit=header in limited)


def _closures(run: Run, names: Iterable[str], end: float) -> list[Span]:
    """Return the closed seasons that these controls all have, up to a time."""
    seasons = closed_seasons(run)
    own = [seasons.get(name, np.zeros((0, 2))).tolist() for name in names]
    if not (own and run.period) or any(each != own[0] for each in own):
        return []
    starts = np.arange(0, end, run.period)
    return [Span(t + a, min(t + b, end), "closed season") for t in starts for a, b in own[0] if t + a < end]


def on_time_axis(run: Run, panel: Panel, log_from: float | None) -> Panel:
    """Return a panel over the time since the start with a logarithmic axis, or else in any calendar years."""
    first_year = run.words.first_year
    if log_from or first_year is None:
        return replace(panel, log_from=log_from)
    lines = [replace(line, x=first_year + np.asarray(line.x)) for line in panel.lines]
    spans = [Span(first_year + span.start, first_year + span.end, span.label) for span in panel.spans]
    return replace(panel, lines=lines, spans=spans, x_label="year")


def _rows(table: Columns, kept: Array) -> Columns:
    return {header: column[kept] for header, column in table.items()}


def _without_overshoots(run: Run, name: str) -> Columns:
    """Return the table of a path or a cycle, with the ringing of a control at the start of a singular arc levelled.

    It would show a pause or a spurt that is no part of the policy. It runs from the first time at which the control is
    beyond the level that it has a few steps later, up to then. The rates at those times take the later ones' values.
    """
    table = run.tables[name]
    linear = arcs(run)
    times = table["time"]
    shown = np.arange(len(times))
    for control, found in linear.items():
        effort = table[f"effort_{control}"]
        edges = np.asarray(run.fields[name].facts["edges"])
        for before, arc in pairwise(found):
            if arc.regime == "singular" and before.regime in ("min", "max"):
                end = edges[min(int(np.searchsorted(edges, arc.start)) + _RINGING_STEPS, len(edges) - 1)]
                rows = np.flatnonzero((times > arc.start) & (times <= min(end, arc.end)))
                beyond = (effort[rows] - effort[rows[-1:]]) * (1 if before.regime == "min" else -1) > 0
                shown[rows[np.cumsum(beyond) > 0]] = rows[-1:]
    return {header: column[shown] if split(header)[0] in _RATES else column for header, column in table.items()}


def _panels(run: Run, table: Columns, span: str, linear: dict[str, list[Arc]]) -> Iterator[Panel]:
    words = run.words
    times = table["time"]
    averaged = run.summary["model"] == "spatial" and "domain" in run.case

    def curves(kind: str, headers: list[str] | None = None) -> list[Panel]:
        part = table if headers is None else {header: table[header] for header in ("time", *headers)}
        varies = kind == "stock" or (
            kind in ("effort", "switching") and not all(map(run.is_one_level, of_kind(part, kind)))
        )
        mean = " (mean over space)" * (averaged and varies)
        return list(by_kind(words, part, "time", kind, f"{{}} {span}{mean}"))

    for name, found in linear.items():
        shaded = [arc for arc in found if arc.regime in _SHADES and arc.start < times[-1]]
        is_mixed = any(arc.regime == "mixed" for arc in found)
        # The mean of a switching function says nothing where its sign differs from place to place.
        for kind in ("effort",) if is_mixed else ("effort", "switching"):
            for panel in curves(kind, [f"{kind}_{name}"] * (f"{kind}_{name}" in table)):
                panel.spans = [Span(arc.start, min(arc.end, times[-1]), _SHADES[arc.regime]) for arc in shaded]
                yield panel
        if is_mixed:
            lines = [Line(times, 100 * table[f"at_{side}_{name}"], _SHADES[side]) for side in ("min", "max")]
            title = f"Where {words.name(name)} is at a bound {span}"
            yield Panel(title, words.axis("time"), f"% of {words.part(name)}", lines, y_range=(-2, 102))
    for kind in ("effort", "switching"):
        smooth = [name for name in of_kind(table, kind) if name not in linear]
        for panel in curves(kind, [f"{kind}_{name}" for name in smooth]):
            yield replace(panel, spans=_closures(run, smooth, times[-1]))
    yield from curves("catch", [f"catch_{name}" for name, catch in of_kind(table, "catch").items() if catch.any()])
    for kind in ("profit", "stock"):
        yield from curves(kind)
    for name in (name for name in of_kind(table, "total") if run.summary["model"] == "spatial" or name in run.limits):
        (panel,) = curves("total", [f"total_{name}"])
        for header in (f"limit_{side}_{name}" for side in ("min", "max")):
            if header in table:
                panel.lines.append(Line(times, table[header], words.label(header), "--"))
                panel.shows_limit = True
        if "per" not in run.limits.get(name, {}):
            yield panel
        yield from curves("limit_price", [f"limit_price_{name}"] * (f"limit_price_{name}" in table))
