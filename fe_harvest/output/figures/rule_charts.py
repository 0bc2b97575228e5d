"""The figures of a rule: its shape, fans of the futures, the risk over time, and what fishing less or more would do."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from fe_harvest.output.figures.panels import Band, Line, Panel
from fe_harvest.output.labels import capital, split
from fe_harvest.output.run import Run, of_kind

#: Without a horizon the fans show so many periods.
_SHOWN = 50


def rule_charts(run: Run) -> Iterator[Panel]:
    if run.ruled:
        yield from _rule(run)
        yield from _over_time(run)
        yield from _trade_off(run)


def _rule(run: Run) -> Iterator[Panel]:
    for table in (each for name, each in run.tables.items() if name.startswith("shape-")):
        _, header = table
        lines = [Line(table["sees"], table[header], style=style, colour=0) for style in ("-", "dot")]
        sees = str(cast(dict[str, str], run.case["rule"][split(header)[1]])["sees"])
        yield Panel(
            f"The best shape of the rule for {run.words.name(split(header)[1])}", sees, run.words.label(header), lines
        )
    table = run.tables["rule"]
    stocks = of_kind(table, "stock")
    stock = sum(stocks.values())
    x_label = run.words.label(f"stock_{next(iter(stocks))}") if len(stocks) == 1 else "all stocks"
    for name, effort in of_kind(table, "effort").items() if run.case.get("rule") else ():
        cloud = Line(np.asarray(stock), effort, style="cloud")
        title = f"The rule at work: {run.words.name(name)} against the stock"
        yield Panel(title, x_label, run.words.axis(f"effort_{name}"), [cloud])


def _over_time(run: Run) -> Iterator[Panel]:
    assert run.ruled
    table = {
        header: each[: None if "horizon" in run.case else _SHOWN] for header, each in run.tables["futures"].items()
    }
    x = table.get("year", table["time"])
    x_label = "year" if "year" in table else run.words.axis("time")
    headers = [header for kind in ("stock", "catch", "effort", "total") for header in table if split(header)[0] == kind]
    for header in (*headers, "profit"):
        kind, name = split(header)
        is_stock_again = kind == "total" and any(
            np.allclose(table[header], s) for s in of_kind(table, "stock").values()
        )
        if is_stock_again:
            continue
        label = run.words.label(header)
        panel = Panel(f"{capital(label)} over time", x_label, label, [Line(x, table[header], "mean")])
        if f"q50_{header}" in table:
            panel.bands = [
                Band(
                    x, table[f"q{low:02}_{header}"], table[f"q{100 - low}_{header}"], f"{100 - 2 * low}% of the futures"
                )
                for low in (5, 25)
            ]
        for total, limit in run.limits.items():
            if np.allclose(table.get(f"total_{total}", np.nan), table[header]):
                levels = (each for each in (limit.get("min"), limit.get("max")) if isinstance(each, int | float))
                panel.lines += [Line(x[[0, -1]], [each, each], "limit", "--", 1) for each in levels]
        yield panel
    for name, risk in of_kind(table, "risk").items():
        lines = [Line(x, 100 * risk, "risk")]
        if (allowed := run.ruled["limits"][name]["allowed"]) is not None:
            lines.append(Line(x[[0, -1]], [100 * allowed] * 2, "allowed", "--"))
        yield Panel(f"{capital(run.words.label(f'risk_{name}'))} over time", x_label, "% of the futures", lines)


def _trade_off(run: Run) -> Iterator[Panel]:
    if not (table := run.tables.get("trade-off")):
        return
    own = table["factor"] == 1
    against = {f"{run.words.label(f'risk_{name}')} (%)": 100 * each for name, each in of_kind(table, "risk").items()}
    for label, x in (against or {"factor on the rule's fishing": table["factor"]}).items():
        lines = [
            Line(x, table["value"], "0 to 2 times its fishing"),
            Line(x[own], table["value"][own], "the rule", "dot"),
        ]
        title = "The trade-off between value and risk" if against else "The value of fishing less or more"
        yield Panel(title, label, run.words.axis("value"), lines)
