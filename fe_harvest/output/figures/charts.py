"""The curves of a report, drawn from a run's tables."""

import itertools
from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.game_charts import game_charts
from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.figures.time_charts import by_kind, time_charts, time_scale
from fe_harvest.output.figures.year_charts import year_charts
from fe_harvest.output.labels import capital, split
from fe_harvest.output.run import Run
from fe_harvest.output.words.answer_states import elasticities, valued

#: The most parameters that are ranked.
_PARAMETERS = 12


def _marked(panel: Panel, marks: dict[str, float | None]) -> Panel:
    curve = panel.lines[0]
    for name, x in marks.items():
        if x is not None and min(curve.x) <= x <= max(curve.x):
            panel.lines.append(Line([x], [np.interp(x, curve.x, curve.y)], name, "dot"))
    return panel


def charts(run: Run) -> Iterator[Panel]:
    summary = run.summary
    tables = run.tables
    words = run.words
    if summary["verb"] == "branch":
        yield from _diagrams(run, summary["parameter"])
    yield from year_charts(run)
    yield from game_charts(run)
    yield from time_charts(run)
    for kind in ("effort", "switching", "stock", "shadow_price", "multiplier"):
        yield from by_kind(words, tables.get("profile", {}), "age", kind, "{} by age")
    for kind in ("profit", "catch", "stock"):
        yield from by_kind(words, tables.get("intensity", {}), "effort", kind, "{} under one constant effort")
    if "curves" in tables and summary["verb"] == "steady":
        marks = {"stationary optimum": summary["effort"], **summary["reference_points"]}
        for kind in ("yield", "profit", "ssb"):
            for panel in by_kind(words, tables["curves"], "effort", kind, "{} in equilibrium"):
                yield _marked(panel, marks)
        yield from by_kind(words, tables["ages"], "age", "selectivity", "{} by age", "bars")
    yield from _comparisons(run)
    if summary["verb"] == "solve" or summary["verb"] == "steady":
        changes = dict(itertools.islice(elasticities(run, summary).items(), _PARAMETERS))
        if len(changes) > 1 and any(changes.values()):
            axis = f"% change of the {valued(summary)} if it is 1% larger"
            yield Panel("Which parameters matter most", axis, "", ranking=changes)


def _comparisons(run: Run) -> Iterator[Panel]:
    tables = run.tables
    words = run.words
    parameter = str(run.summary.get("parameter", "parameter"))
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
            run.summary["optimised"]["parameter"],
            words.axis("profit"),
            [Line(tried["parameter"], tried["profit"], style="dot")],
        )
    if tied := tables.get("values"):
        yield Panel(
            "The value of heading for each target",
            parameter,
            "value",
            [Line(tied["parameter"], tied[f"value_{i}"], f"target {i}", "dot") for i in (1, 2)],
        )
        first = tables["path-1"]
        second = tables["path-2"]
        for header in (header for header in first if split(header)[0] in ("stock", "effort")):
            lines = [Line(path["time"], path[header], f"to target {i}") for i, path in enumerate((first, second), 1)]
            yield Panel(
                f"{capital(words.label(header))} on the two paths",
                words.axis("time"),
                words.axis(header),
                lines,
                log_from=time_scale(first["time"]),
            )


def _diagrams(run: Run, parameter: str) -> Iterator[Panel]:
    branches = [table for name, table in run.tables.items() if name.startswith("branch-")]
    for header in (header for header in branches[0] if header not in ("parameter", "kind", "defect", "value")):
        if split(header)[0] in ("at_min", "at_max") and not branches[0][header].any():
            continue
        lines = []
        for colour, table in enumerate(branches):
            x, y, kinds = (np.asarray(table[key]) for key in ("parameter", header, "kind"))
            defects = np.asarray(table.get("defect", 0 * x))
            solid = np.maximum(defects[1:], defects[:-1]) == 0
            for stretch in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
                if len(stretch):
                    span = slice(stretch[0], stretch[-1] + 2)
                    style = "-" if solid[stretch[0]] else "--"
                    name = {"-": "defect 0", "--": "defect above 0"}[style] if "defect" in table else ""
                    lines.append(Line(x[span], y[span], name, style, (colour + 1) // 2))
            lines += [
                Line(x[kinds == kind], y[kinds == kind], kind, kind)
                for kind in ("fold", "branch", "hopf")
                if kind in kinds
            ]
        yield Panel(f"{capital(run.words.label(header))} against {parameter}", parameter, run.words.axis(header), lines)
