"""The figures of a fit: each series with its residuals, the stock's past, a Kobe plot and the retrospective."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.panels import Band, Line, Panel
from fe_harvest.output.labels import capital
from fe_harvest.output.run import Columns, Run, of_kind
from fe_harvest.problem.summaries import FitSummary

#: The band of a stock that the data do not determine is cut off at so many times its greatest estimate.
_HIGHEST_BAND = 4.0


def fit_charts(run: Run) -> Iterator[Panel]:
    summary = run.summary
    if summary["verb"] != "fit":
        return
    for number, series in enumerate(summary["series"]):
        yield from _of_series(series["name"], run.tables[f"series-{number}"])
    if history := run.tables.get("history"):
        yield from _of_history(run, history)
        yield from _kobe(summary, history)
    if table := run.tables.get("retrospective"):
        lines = [Line(table["year"], column, header) for header, column in table.items() if header != "year"]
        yield Panel("Retrospective: the stock as fits without the last years saw it", "year", "stock", lines)


def _of_series(name: str, table: Columns) -> Iterator[Panel]:
    years = table["year"]
    observed = table["observed"]
    predicted = table["predicted"]
    is_one_series = len(np.unique(years)) == len(years)
    dots = "dot" if is_one_series else "cloud"
    if is_one_series:
        along = "ssb" if "ssb" in table else "year"
        order = np.argsort(table[along])
        lines = [Line(table[along][order], predicted[order], "fitted"), Line(table[along], observed, "observed", dots)]
        yield Panel(f"The fit to {name}", "spawning biomass" if along == "ssb" else along, name, lines)
    else:
        ends = [predicted.min(), predicted.max()]
        lines = [Line(predicted, observed, style=dots), Line(ends, ends, style="faint")]
        yield Panel(f"The fit to {name}", "fitted", "observed", lines)
    for along in (each for each in ("year", "age", "x", "y") if each in table and np.ptp(table[each])):
        zero = Line([table[along].min(), table[along].max()], [0, 0], style="faint")
        lines = [Line(table[along], table["residual"], style=dots), zero]
        yield Panel(f"Residuals of {name} by {along}", along, "standard deviations", lines)


def _of_history(run: Run, history: Columns) -> Iterator[Panel]:
    words = run.words
    years = history["year"]
    for name, stock in of_kind(history, "stock").items():
        high = np.minimum(history[f"high_stock_{name}"], _HIGHEST_BAND * stock.max())
        band = Band(years, history[f"low_stock_{name}"], high, "95% band")
        label = words.label(f"stock_{name}") if name != "stock" else "spawning biomass"
        yield Panel(f"{capital(label)} in the past", "year", label, [Line(years, stock, "estimate")], bands=[band])
    for kind in ("catch", "noise"):
        for name, column in of_kind(history, kind).items():
            label = words.label(f"{kind}_{name}")
            if column[:-1].any():
                yield Panel(
                    f"{capital(label)} in the past", "year", label, [Line(years[:-1], column[:-1], style="bars")]
                )


def _kobe(summary: FitSummary, history: Columns) -> Iterator[Panel]:
    derived = summary["derived"]
    if "msy" not in derived or "stock_at_msy" not in derived or not history["harvest_rate"][:-1].any():
        return
    stock_at_msy = derived["stock_at_msy"]["value"]
    stocks = history["mean_stock"][:-1] / stock_at_msy
    rates = history["harvest_rate"][:-1] * stock_at_msy / derived["msy"]["value"]
    lines = [
        Line(stocks, rates),
        *(Line([stocks[i]], [rates[i]], f"{history['year'][:-1][i]:g}", "dot") for i in (0, -1)),
        Line([0, max(2.0, stocks.max())], [1, 1], style=":", colour=5),
        Line([1, 1], [0, max(2.0, rates.max())], style=":", colour=5),
    ]
    yield Panel("Kobe plot: the lower right is safe", "stock / stock at MSY", "harvest rate / that at MSY", lines)
