"""The curves of a report, drawn from a run's tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fe_harvest.outcome import Outcome, Table
from fe_harvest.output.panels import Line, Panel
from fe_harvest.output.words import KINDS, capital, label, split


def time_scale(times: Any) -> float | None:
    """Where a logarithmic axis should start, if the times are graded."""
    steps = np.diff(times)
    return (
        float(10 ** np.floor(np.log10(times[-1] / 100)))
        if len(steps) > 3 and steps.max() > 30 * steps.min() > 0 and steps[0] < steps.max() / 30
        else None
    )


def _by_kind(
    table: Table, x: str, kinds: tuple[str, ...], title: str, style: str = "-", **layout: Any
) -> Iterator[Panel]:
    for kind in kinds:
        headers = [header for header in table if header == kind or split(header)[0] == kind]
        words = KINDS.get(kind, "spawning biomass" if kind == "ssb" else label(kind))
        if headers:
            lines = [Line(table[x], table[header], split(header)[1], style) for header in headers]
            named = label(headers[0]) if len(headers) == 1 and kind in KINDS else words
            panel = Panel(title.format(capital(words)), x, named, lines, **layout)
            if kind == "multiplier":
                # At the greatest age it has a point mass, which would flatten the rest.
                panel.y_range = (0, 1.3 * max(np.percentile(line.y, 98) for line in lines) or 1.0)
            yield panel


def _marked(panel: Panel, marks: dict[str, float | None]) -> Panel:
    curve = panel.lines[0]
    for name, x in marks.items():
        if x is not None and min(curve.x) <= x <= max(curve.x):
            panel.lines.append(Line([x], [np.interp(x, curve.x, curve.y)], name, "dot"))
    return panel


def charts(outcome: Outcome) -> Iterator[Panel]:
    summary, tables = outcome.summary, outcome.tables
    if summary["verb"] == "branch":
        yield from _diagrams(outcome)
    for name in (name for name in ("path", "cycle") if name in tables):
        table, span = tables[name], "over time" if name == "path" else "through one cycle"
        if "year" in table:
            table = {header: column[:60] for header, column in table.items()}
            yield from _by_kind(table, "year", ("effort", "yield", "profit"), f"{{}} {span}", "bars")
            for panel in _by_kind(table, "year", ("ssb",), f"{{}} {span}"):
                if floor := summary.get("limits", {}).get("min_ssb"):
                    panel.lines[0].label = "spawning biomass"
                    panel.lines.append(Line([0, max(table["year"])], [floor, floor], "the floor", "--"))
                yield panel
        else:
            yield from _by_kind(
                table,
                "time",
                ("effort", "switching", "catch", "profit", "stock"),
                f"{{}} {span}",
                log_from=time_scale(table["time"]),
            )
    if "profile" in tables:
        yield from _by_kind(
            tables["profile"], "age", ("effort", "switching", "stock", "shadow_price", "multiplier"), "{} by age"
        )
    if tables.get("intensity"):
        yield from _by_kind(tables["intensity"], "effort", ("profit", "catch", "stock"), "{} under one constant effort")
    if "curves" in tables:
        marks = {"stationary optimum": summary["effort"], **summary["reference_points"]}
        for panel in _by_kind(tables["curves"], "effort", ("yield", "profit", "ssb"), "{} in equilibrium"):
            yield _marked(panel, marks)
        yield from _by_kind(tables["ages"], "age", ("selectivity",), "{} by age", "bars")
    yield from _comparisons(outcome)


def _comparisons(outcome: Outcome) -> Iterator[Panel]:
    tables, parameter = outcome.tables, outcome.summary.get("parameter", "parameter")
    if test := tables.get("test"):
        periods, values, controls = (np.asarray(test[key]) for key in ("period", "second_derivative", "control"))
        lines = [
            Line(periods[controls == c], values[controls == c], str(c), "-" if (controls == c).sum() > 1 else "dot")
            for c in dict.fromkeys(controls)
        ]
        yield Panel(
            "The properness test: above zero, small swings of effort gain",
            "period",
            "second derivative of mean profit",
            [*lines, Line([0, periods.max()], [0, 0], style="faint")],
        )
    if pulses := tables.get("pulses"):
        yield Panel(
            "Pulses that take every fish",
            "years between pulses",
            "value for each recruit",
            [Line(pulses["length"], pulses["value_per_recruit"], style="bars")],
        )
    if len(tables.get("periods", {}).get("period", ())) > 1:
        yield Panel(
            "The best cycle of each period tried",
            "period",
            "gain over constant effort",
            [Line(tables["periods"]["period"], tables["periods"]["gain"], style="dot")],
        )
    if race := tables.get("overtaking"):
        yield Panel(
            "Pulses against constant effort",
            parameter,
            "value for each recruit",
            [Line(race["parameter"], race[k], k) for k in ("pulse", "constant")],
        )
    if tried := tables.get("optimised"):
        yield Panel(
            "Profit at the parameter's values tried",
            outcome.summary["optimised"]["parameter"],
            "profit",
            [Line(tried["parameter"], tried["profit"], style="dot")],
        )
    if tied := tables.get("values"):
        yield Panel(
            "The value of heading for each target",
            parameter,
            "value",
            [Line(tied["parameter"], tied[f"value_{i}"], f"target {i}", "dot") for i in (1, 2)],
        )
        first, second = tables["path-1"], tables["path-2"]
        for header in (header for header in first if split(header)[0] in ("stock", "effort")):
            lines = [Line(path["time"], path[header], f"to target {i}") for i, path in enumerate((first, second), 1)]
            yield Panel(
                f"{capital(label(header))} on the two paths",
                "time",
                label(header),
                lines,
                log_from=time_scale(first["time"]),
            )


def _diagrams(outcome: Outcome) -> Iterator[Panel]:
    branches = [table for name, table in outcome.tables.items() if name.startswith("branch-")]
    parameter = outcome.summary["parameter"]
    for header in (header for header in branches[0] if header not in ("parameter", "kind", "defect", "value")):
        lines = []
        for colour, table in enumerate(branches):
            x, y, kinds = (np.asarray(table[key]) for key in ("parameter", header, "kind"))
            defects = np.asarray(table.get("defect", 0 * x))
            solid = np.maximum(defects[1:], defects[:-1]) == 0
            for run in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
                if len(run):
                    span, style = slice(run[0], run[-1] + 2), "-" if solid[run[0]] else "--"
                    name = {"-": "defect 0", "--": "defect above 0"}[style] if "defect" in table else ""
                    lines.append(Line(x[span], y[span], name, style, (colour + 1) // 2))
            lines += [
                Line(x[kinds == kind], y[kinds == kind], kind, kind)
                for kind in ("fold", "branch", "hopf")
                if kind in kinds
            ]
        yield Panel(f"{capital(label(header))} against {parameter}", parameter, label(header), lines)
