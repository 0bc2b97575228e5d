"""Bifurcation diagrams: branches and cycles against a parameter, and curves in two."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.labels import capital, split
from fe_harvest.output.run import Columns, Run
from fe_harvest.output.words.answer_branches import POINT_NAMES


def branch_charts(run: Run) -> Iterator[Panel]:
    summary = run.summary
    if summary["verb"] == "skiba" and (ties := run.tables.get("ties")):
        line = Line(ties["parameter"], ties["second"])
        yield Panel("The initial stocks from which both targets tie", summary["parameter"], summary["second"], [line])
    if summary["verb"] != "branch":
        return
    parameter = summary["parameter"]
    branches, cycles, curves = (_tables(run, kind) for kind in ("branch-", "cycles-", "curve-"))
    if curves:
        lines = []
        for table, curve in zip(curves, summary["curves"], strict=True):
            colour = list(POINT_NAMES).index(curve["kind"])
            lines.append(Line(table["parameter"], table["second"], POINT_NAMES[curve["kind"]], colour=colour))
            lines += _markers(table, "second", ("cusp",))
        yield Panel("The special points in two parameters", parameter, summary["second"], lines)
    for header in (header for header in branches[0] if header not in ("parameter", "kind", "defect", "value")):
        if split(header)[0] in ("at_min", "at_max") and not branches[0][header].any():
            continue
        lines = [line for number, table in enumerate(branches) for line in _lines(table, header, (number + 1) // 2)]
        for number, table in enumerate(cycles, (len(branches) + 2) // 2):
            sides = [side for side in (f"min_{header}", f"max_{header}") if side in table] or [header]
            lines += [line for side in sides if side in table for line in _lines(table, side, number, "cycles, ")]
        yield Panel(f"{capital(run.words.label(header))} against {parameter}", parameter, run.words.axis(header), lines)
    if cycles:
        lines = [line for number, table in enumerate(cycles) for line in _lines(table, "period", number)]
        yield Panel(f"The period of the cycles against {parameter}", parameter, run.words.axis("period"), lines)


def _tables(run: Run, kind: str) -> list[Columns]:
    return [table for name, table in run.tables.items() if name.startswith(kind)]


def _lines(table: Columns, header: str, colour: int, prefix: str = "") -> list[Line]:
    """Return a branch as solid lines where its defect is 0, and dashed ones elsewhere."""
    x = table["parameter"]
    defects = np.asarray(table.get("defect", 0 * x))
    solid = np.maximum(defects[1:], defects[:-1]) == 0
    lines = []
    for stretch in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
        if len(stretch):
            span = slice(stretch[0], stretch[-1] + 2)
            style = "-" if solid[stretch[0]] else "--"
            name = {"-": "defect 0", "--": "defect above 0"}[style] if "defect" in table else ""
            lines.append(Line(x[span], table[header][span], prefix + name, style, colour))
    return lines + _markers(table, header, ("fold", "branch", "hopf", "limit"))


def _markers(table: Columns, header: str, kinds: tuple[str, ...]) -> list[Line]:
    found = {kind: table["kind"] == kind for kind in kinds}
    return [
        Line(table["parameter"][rows], table[header][rows], kind, kind) for kind, rows in found.items() if rows.any()
    ]
