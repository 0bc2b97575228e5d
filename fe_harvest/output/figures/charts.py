"""The curves of a report, drawn from a run's tables."""

import itertools
from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.branch_charts import branch_charts
from fe_harvest.output.figures.fit_charts import fit_charts
from fe_harvest.output.figures.game_charts import game_charts
from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.figures.rule_charts import rule_charts
from fe_harvest.output.figures.sweep_charts import sweep_charts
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
    yield from branch_charts(run)
    yield from sweep_charts(run)
    yield from fit_charts(run)
    yield from rule_charts(run)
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
        *columns, earned = tried
        for key, column in zip(run.optimised, columns, strict=True):
            dots = Line(tried[column], tried[earned], style="dot")
            yield Panel(f"{capital(earned)} at the values of {key} tried", key, words.axis(earned), [dots])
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
