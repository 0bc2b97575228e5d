"""The report: one page that needs no other file. The answer, figures, evidence, equations."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from fe_harvest.numerics.parallel import Comm
from fe_harvest.numerics.storage import plain
from fe_harvest.outcome import Outcome
from fe_harvest.output.answer import answer
from fe_harvest.output.charts import charts
from fe_harvest.output.equations import equations
from fe_harvest.output.maps import pictures
from fe_harvest.output.panels import Panel, draw
from fe_harvest.output.words import label, number

_EVIDENCE = {
    "error_estimate": "Estimated error of the value",
    "errors.time_step": "… from the time steps",
    "errors.grid": "… from the cells in age, time and space",
    "errors.horizon": "… from cutting the horizon",
    "errors.mesh": "… from the mesh",
    "profit_error_estimate": "Estimated error of the profit",
    "residual": "Residual of the optimality conditions",
    "complementarity": "Multiplier × stock, relative to profit",
    "defect": "Defect",
    "target.defect": "Defect of the target",
    "target.residual": "Residual of the target",
    "distance_to_target": "Relative distance from the target at the horizon",
    "end.defect": "Defect at the end of the branch",
    "end.residual": "Residual at the end of the branch",
    "constant.residual": "Residual of the constant policy",
    "cycle.residual": "Residual of the cycle",
    "second_order.curvature": "Curvature of the value in one year's effort",
    "constant.second_order.curvature": "Curvature of the value in one year's effort",
    "horizon": "Horizon",
    "time_steps": "Time steps",
    "mesh.age_cells": "Age cells",
    "mesh.nodes": "Nodes",
    "mesh.degree": "Degree of the elements",
    "ranks": "MPI ranks",
}


def panels(comm: Comm, outcome: Outcome) -> list[Panel]:
    """Collective. On a real water the maps come first."""
    fields, curves = list(pictures(comm, outcome)), list(charts(outcome))
    maps = [panel for panel in fields if panel.is_map and outcome.summary["verb"] != "branch"]
    return maps + curves + [panel for panel in fields if not (maps and panel.is_map)]


def _evidence(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, words in _EVIDENCE.items():
        value: Any = summary
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if value is not None:
            yield words, number(value, 3)


def _listings(outcome: Outcome) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    tables = {"Steady states": outcome.tables.get("states"), "Reference points": outcome.tables.get("reference_points")}
    for title, key, columns in (
        ("Special points", "points", ("kind", "at", "branch", "multiplicity")),
        ("Other targets", "rivals", ("target_value", "value", "reason")),
    ):
        if rows := outcome.summary.get(key):
            tables[title] = {column: [row.get(column, "") for row in rows] for column in columns}
    for title, table in tables.items():
        if table:
            cells = zip(*(plain(column) for column in table.values()), strict=True)
            yield title, [label(header) for header in table], [[number(cell, 7) for cell in row] for row in cells]


def report_html(comm: Comm, outcome: Outcome, case: dict[str, Any]) -> str:
    """Collective. The ranks share the drawing, and the page is whole on rank 0."""
    figures = panels(comm, outcome)
    mine = comm.scatter([figures[rank :: comm.size] for rank in range(comm.size)])
    drawn = comm.gather([base64.b64encode(draw(panel)).decode() for panel in mine])
    if drawn is None:
        return ""
    source = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            summary=outcome.summary,
            answer=answer(outcome, case),
            figures=[(panel, drawn[i % comm.size][i // comm.size]) for i, panel in enumerate(figures)],
            evidence=list(_evidence(plain(outcome.summary))),
            listings=list(_listings(outcome)),
            equations=equations(case),
        )
    )
