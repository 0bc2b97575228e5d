"""The curves of `compete`: the equilibrium beside the sole owner's path, the players' earnings, and the tax."""

from collections.abc import Iterator

from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.figures.time_charts import by_kind, on_time_axis, path_axis
from fe_harvest.output.figures.year_charts import YEARS
from fe_harvest.output.labels import capital, split
from fe_harvest.output.run import Columns, Run


def game_charts(run: Run) -> Iterator[Panel]:
    if run.summary["verb"] != "compete":
        return
    words = run.words
    is_yearly = run.summary["model"] == "cohort"
    axis = "year" if is_yearly else "time"
    end, log_from = (run.tables["path"]["year"][:YEARS][-1], None) if is_yearly else path_axis(run)

    def shown(name: str) -> Columns:
        table = run.tables.get(name, {})
        # One time more, so that the curves of other grids reach the end of the axis.
        return {header: column[: 1 + (table[axis] < end).sum()] for header, column in table.items()}

    path = shown("path")
    together = shown("together")
    label = "open access" if run.summary["open_access"] else "competing"
    panels = []
    for header in (header for header in path if split(header)[0] in ("stock", "ssb", "profit")):
        lines = [Line(path[axis], path[header], label), Line(together[axis], together[header], "sole owner", "--")]
        title = f"{capital(words.label(header))}, against a sole owner's"
        panels.append(Panel(title, words.axis(axis), words.axis(header), lines))
    panels += by_kind(words, path, axis, "earnings", "{} over time")
    for kind in ("tax", "fee"):
        panels += by_kind(words, shown("tax"), "time", kind, "{} for the sole owner's policy")
    for panel in panels:
        yield panel if is_yearly else on_time_axis(run, panel, log_from)
