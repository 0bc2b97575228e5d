"""The report: one page that needs no other file. The answer, figures, evidence, equations."""

import base64
import re
from pathlib import Path

import jinja2

from fe_harvest.numerics.parallel import Comm, on_root, unlimited
from fe_harvest.output.equations.conditions import conditions
from fe_harvest.output.equations.model_equations import model_equations
from fe_harvest.output.figures import comparison_panels
from fe_harvest.output.figures.charts import charts
from fe_harvest.output.figures.drawing import draw_all
from fe_harvest.output.figures.explorer import explorer, scripts
from fe_harvest.output.figures.maps import pictures
from fe_harvest.output.figures.panels import Panel
from fe_harvest.output.run import Run
from fe_harvest.output.words import comparison
from fe_harvest.output.words.answer import in_parts
from fe_harvest.output.words.listings import listings
from fe_harvest.output.words.outlook import Outlook
from fe_harvest.output.words.scenario import Scenario
from fe_harvest.runtime.storage import replacing

#: The most letters of a title in a file's name.
_LONGEST_STEM = 60


def panels(comm: Comm, run: Run) -> list[Panel]:
    """Return the panels, with the maps of a real water first. All ranks must call it."""
    fields = list(pictures(comm, run))
    curves = list(charts(run))
    maps = [panel for panel in fields if panel.is_map and run.summary["verb"] != "branch"]
    return maps + curves + [panel for panel in fields if not (maps and panel.is_map)]


def _drawn(comm: Comm, figures: list[Panel], kind: str = "png") -> list[bytes]:
    """Return the files of rank 0's panels on that rank. All ranks must call this, since they share the drawing."""
    mine = unlimited(comm).scatter([figures[rank :: comm.size] for rank in range(comm.size)])
    shares = unlimited(comm).gather(draw_all(mine, kind))
    if not shares:
        return []
    return [shares[i % comm.size][i // comm.size] for i in range(len(figures))]


def write_figures(comm: Comm, run: Run, folder: Path, kind: str) -> list[Path]:
    """Write each figure of the report to a file, named by its number and its title. All ranks must call it."""
    figures = panels(comm, run)
    files = _drawn(comm, figures, kind)

    def write() -> list[Path]:
        stems = ("-".join(re.findall(r"\w+", panel.title.lower()))[:_LONGEST_STEM] for panel in figures)
        paths = [folder / f"{number:02}-{stem}.{kind}" for number, stem in enumerate(stems, 1)]
        for path, content in zip(paths, files, strict=True):
            with replacing(path) as file:
                file.write(content)
        return paths

    return on_root(comm, write)


def _page(comm: Comm, template: str, figures: list[Panel], **parts: object) -> str:
    """Return the page on rank 0, and an empty one on the others. All ranks must call it."""
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")), autoescape=True)
    page = pages.get_template(template)
    images = [base64.b64encode(png).decode() for png in _drawn(comm, figures)]
    return "" if comm.rank else page.render(figures=list(zip(figures, images, strict=True)), **parts)


def report_html(comm: Comm, run: Run) -> str:
    """Return the report's page on rank 0. All ranks must call it."""
    is_well_mixed = run.summary["model"] == "spatial" and "domain" not in run.case
    figures = panels(comm, run)
    maps = explorer(comm, run)
    outlook = Outlook.of(run)
    return _page(
        comm,
        "report.html.jinja",
        figures,
        summary=run.summary,
        model="well-mixed" if is_well_mixed else run.summary["model"],
        answer=in_parts(run),
        outlook=outlook.listings() if outlook else [],
        listings=listings(run),
        equations=model_equations(run),
        conditions=conditions(run),
        has_totals=bool(run.case.get("totals")),
        explorer=maps,
        scripts=scripts() if maps and comm.rank == 0 else None,
    )


def comparison_html(comm: Comm, scenarios: list[Scenario]) -> str:
    """Return the comparison's page on rank 0. All ranks must call it."""
    maps, notes = comparison_panels.in_space(comm, scenarios)
    figures = [*maps, *comparison_panels.curves(scenarios)]
    return _page(
        comm,
        "comparison.html.jinja",
        figures,
        title=scenarios[0].run.summary["title"],
        verdicts=list(comparison.verdicts(scenarios)),
        notes=notes + [f"{each.name}: {note}" for each in scenarios for note in each.run.summary["notes"]],
        listing=comparison.listing(scenarios),
    )
