"""The figures of a cohort model's plan or cycle."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.figures.time_charts import by_kind
from fe_harvest.output.run import Columns, Run, of_kind

#: The years of a plan that are shown.
YEARS = 60
#: With more pairs of a fleet and a stock than this, the picture of who fishes where has a row for each fleet.
_MOST_ROWS = 16


def year_charts(run: Run) -> Iterator[Panel]:
    words = run.words
    for name, title in (("path", "{} over time"), ("cycle", "{} through one cycle")):
        if run.summary["model"] != "cohort" or name not in run.tables:
            continue
        table = {header: column[:YEARS] for header, column in run.tables[name].items()}
        yield from _who_fishes_where(run, table)
        for kind in ("effort", "yield", "profit"):
            yield from by_kind(words, table, "year", kind, title, "bars" if len(of_kind(table, kind)) == 1 else "-")
        for panel in by_kind(words, table, "year", "ssb", title):
            if "limit_min_ssb" in table and not run.has_fleets:
                panel.lines[0].label = "spawning biomass"
                panel.lines.append(Line(table["year"], table["limit_min_ssb"], "the floor", "--"))
            elif floor := _stored_floor(run):
                panel.lines[0].label = "spawning biomass"
                panel.lines.append(Line(table["year"][[0, -1]], [floor, floor], "the floor", "--"))
            panel.shows_limit = any(line.style == "--" for line in panel.lines)
            yield panel
        for total, column in of_kind(table, "total").items():
            levels = [header for header in (f"limit_min_{total}", f"limit_max_{total}") if header in table]
            lines = [Line(table["year"], table[header], words.label(header), "--") for header in levels]
            label = words.total(total)
            lines = [Line(table["year"], column, label), *lines]
            yield Panel(title.format(f"Total {label}"), "year", label, lines, shows_limit=bool(levels))
        for total, price in of_kind(table, "limit_price").items():
            label = words.label(f"limit_price_{total}")
            yield Panel(title.format(f"The {label}"), "year", label, [Line(table["year"], price, style="bars")])


def _stored_floor(run: Run) -> float | None:
    """Return the floor of a run that has it in its summary alone."""
    summary = run.summary
    return summary["limits"]["min_ssb"] if summary["verb"] == "solve" and "limits" in summary else None


def _who_fishes_where(run: Run, table: Columns) -> Iterator[Panel]:
    words = run.words
    landings = of_kind(table, "landings")
    if len(landings) < 2:
        return
    rows = {}
    for fleet in of_kind(table, "effort"):
        own = {
            pair.removesuffix(f"_for_{fleet}"): each
            for pair, each in landings.items()
            if pair.endswith(f"_for_{fleet}")
        }
        if len(landings) > _MOST_ROWS:
            rows[words.name(fleet)] = np.sum(list(own.values()), axis=0)
        else:
            rows |= {f"{words.name(fleet)}: {words.name(stock)}": column for stock, column in own.items()}
    shares = np.array([100 * column / (column.max() or 1.0) for column in rows.values()])
    picture = (table["year"], np.arange(len(rows)), shares)
    scale = "landings, in % of that row's greatest"
    yield Panel("Who fishes where in which year", "year", "", image=picture, rows=list(rows), scale_label=scale)
