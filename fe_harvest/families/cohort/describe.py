"""Years and stationary states of a cohort model, as tables and summaries."""

import numpy as np

from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.rest_point import RestPoint
from fe_harvest.families.cohort.years import Years
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN
from fe_harvest.problem.outcome import Summary, Table
from fe_harvest.problem.summaries import Price, Spread


def named_efforts(fishery: Fishery, efforts: Array) -> Array | dict[str, Array]:
    """Return efforts shaped (year, fleet) by fleet, or those of a plain case as they are."""
    by_fleet = {fleet.name: column for fleet, column in zip(fishery.fleets, efforts.T, strict=True)}
    return efforts[:, 0] if fishery.is_plain else by_fleet


def calendar_year(fishery: Fishery, time: float) -> float:
    return (fishery.first_year or 0) + time


def _totals(fishery: Fishery, results: Array, times: Array | float) -> dict[str, Array]:
    """Return the case's totals, and the variables that a limit bounds."""
    totals = {**fishery.totals, **{limit.name: limit.total for limit in fishery.limits if not fishery.is_plain}}
    return dict(zip(totals, fishery.formulas(*totals.values())(results, times).T, strict=True))


def history(years: Years) -> Table:
    """Return the first sequence by year. Landings are by stock and fleet."""
    fishery = years.fishery
    layout = fishery.layout
    results = years.results[:, 0]
    calendar = (fishery.first_year or 0) + years.times
    table: Table = {"year": calendar if np.any(calendar % 1) else calendar.astype(int)}
    for f, fleet in enumerate(fishery.fleets):
        table["effort" if fishery.is_plain else f"effort_{fleet.name}"] = years.efforts[:, 0, f]
    suffixes = [""] if fishery.is_plain else [f"_{stock.name}" for stock in fishery.stocks]
    table |= {f"yield{suffix}": layout.of(results, "yield", s) for s, suffix in enumerate(suffixes)}
    table |= {"revenue": layout.of(results, "revenue"), "profit": years.profit[:, 0]}
    table |= {f"ssb{suffix}": layout.of(results, "ssb", s) for s, suffix in enumerate(suffixes)}
    for stock, suffix in zip(fishery.stocks, suffixes, strict=True):
        table[f"recruits{suffix}"] = years.numbers[:, 0, stock.classes.start]
    for f, s in () if fishery.is_plain else np.argwhere(fishery.grounds).tolist():
        table[f"landings_{fishery.stocks[s].name}_for_{fishery.fleets[f].name}"] = layout.of(results, "yield", s, f)
    table |= {f"total_{name}": column for name, column in _totals(fishery, results, years.times).items()}
    levels = fishery.formulas(*(limit.level for limit in fishery.limits))(results, years.times)
    return table | {
        f"limit_{each.side}_{each.name}": level for each, level in zip(fishery.limits, levels.T, strict=True)
    }


def numbers_at_age(years: Years, count: int | None = None) -> Table:
    """Return for the first `count` years a row for each stock and age: its numbers at the start, and its F."""
    fishery = years.fishery
    numbers = years.numbers[:count, 0]
    calendar = (fishery.first_year or 0) + years.times[:count]
    ages = np.concatenate([stock.ages for stock in fishery.stocks])
    names = [stock.name for stock in fishery.stocks for _ in stock.ages]
    return {
        "year": np.repeat(calendar if np.any(calendar % 1) else calendar.astype(int), len(ages)),
        **({} if fishery.is_plain else {"species": names * len(numbers)}),
        "age": np.tile(ages, len(numbers)),
        "numbers": numbers.ravel(),
        "fishing_mortality": (years.efforts @ years.table.exposure)[:count, 0].ravel(),
    }


def by_total(fishery: Fishery, prices: Array) -> dict[str, Array]:
    """Return the prices of the limits, which make the last axis, summed for each total."""
    names = np.array([limit.name for limit in fishery.limits])
    return {str(name): prices[..., names == name].sum(axis=-1) for name in dict.fromkeys(names)}


def state_summary(fishery: Fishery, point: RestPoint) -> Summary:
    state = equilibrium(fishery, point.efforts)
    beta = fishery.discount_factor
    sums = {name: float(value) for name, value in state.columns().items()}
    summary: Summary = {"value": sums["profit"] / (1 - beta) if beta < 1 else None}
    if fishery.limits:
        summary["limits"] = {name: Price(price=float(p)) for name, p in by_total(fishery, point.prices).items()}
    if fishery.totals or not fishery.is_plain:
        summary["totals"] = {name: _level(each) for name, each in _totals(fishery, state.seen, LONG_RUN).items()}
    if fishery.is_plain:
        mean_price = sums["revenue"] / sums["yield"] if sums["yield"] else None
        return {"effort": float(point.efforts[0]), **sums, "mean_price": mean_price} | summary
    of = fishery.layout.of
    stocks = list(enumerate(stock.name for stock in fishery.stocks))
    return (
        {name: sums[name] for name in ("profit", "revenue", "cost")}
        | summary
        | {
            "controls": {
                fleet.name: _level(effort) for fleet, effort in zip(fishery.fleets, point.efforts, strict=True)
            },
            "species": {name: _level(of(state.results, "biomass", s)) for s, name in stocks},
            "spawners": {name: float(of(state.results, "ssb", s)) for s, name in stocks},
            "catch": {name: float(of(state.results, "yield", s)) for s, name in stocks},
            "residual": point.residual,
        }
    )


def _level(value: Array | float) -> Spread:
    return Spread(min=float(value), max=float(value), mean=float(value))
