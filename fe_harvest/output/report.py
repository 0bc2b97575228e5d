"""The report: one page that needs no other file. The answer, figures, evidence, equations."""

import base64
from pathlib import Path

import jinja2

from fe_harvest.numerics.parallel import Comm
from fe_harvest.output.answer import answer
from fe_harvest.output.charts import charts
from fe_harvest.output.equations import equations
from fe_harvest.output.listings import listings
from fe_harvest.output.maps import pictures
from fe_harvest.output.panels import Panel, draw
from fe_harvest.output.run import Run


def panels(comm: Comm, run: Run) -> list[Panel]:
    """Collective. On a real water the maps come first."""
    fields, curves = list(pictures(comm, run)), list(charts(run))
    maps = [panel for panel in fields if panel.is_map and run.summary["verb"] != "branch"]
    return maps + curves + [panel for panel in fields if not (maps and panel.is_map)]


def report_html(comm: Comm, run: Run) -> str:
    """Collective. The ranks share the drawing, and the page is whole on rank 0."""
    figures = panels(comm, run)
    mine = comm.scatter([figures[rank :: comm.size] for rank in range(comm.size)])
    drawn = comm.gather([base64.b64encode(draw(panel)).decode() for panel in mine])
    if drawn is None:
        return ""
    source = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    is_well_mixed = run.summary["model"] == "spatial" and "domain" not in run.case
    return (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            summary=run.summary,
            model="well-mixed" if is_well_mixed else run.summary["model"],
            answer=answer(run),
            figures=[(panel, drawn[i % comm.size][i // comm.size]) for i, panel in enumerate(figures)],
            listings=listings(run),
            equations=equations(run),
        )
    )
