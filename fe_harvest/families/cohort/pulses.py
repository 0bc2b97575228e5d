"""Pulse fishing: ideal pulses that take everything, and the best cycle with the real gear."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from fe_harvest.families.cohort.discretisation import TIE
from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.patterns import pulse_patterns
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.families.cohort.stationary import stationary_effort
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.families.cohort.years import memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Summary
from fe_harvest.problem.search import FirstGuess
from fe_harvest.runtime import journal
from fe_harvest.solvers.multistart import best_of

#: Stands for no mortality in (1 − exp(−M)) / M, and is the accuracy of a parameter at which two values tie.
_TINY = 1e-12


def _worth_by_age(stock: Stock, years: int) -> Array:
    """Return what an unfished recruit would fetch if it were caught in each year of its life."""
    age = np.minimum(np.arange(years), len(stock.ages) - 1)
    alive = np.exp(-np.append(0.0, np.cumsum(stock.mortality[age][:-1]))) * (
        stock.plus_group | (np.arange(years) == age)
    )
    landed = np.divide(stock.selectivity, stock.exposure, out=np.ones(len(stock.ages)), where=stock.exposure > 0)
    return alive * (stock.price * stock.catch_weight * landed)[age]


def pulse_values(stock: Stock, longest: int) -> Array:
    """Return the value of taking all fish every 1, 2, … years, per recruit, or without a discount per year."""
    beta = stock.discount_factor
    lengths = np.arange(1, longest + 1)
    harvest = np.cumsum(_worth_by_age(stock, longest))
    return harvest / lengths if beta == 1 else harvest * beta ** (lengths - 1) / (1 - beta**lengths)


def lifespans(stock: Stock, longest: int) -> dict[str, int]:
    """Return the best years from recruitment: if one age could be caught alone, and if all are caught at once."""
    alone = _worth_by_age(stock, longest) * stock.discount_factor ** np.arange(longest)
    return {"perfect": int(np.argmax(alone)) + 1, "imperfect": int(np.argmax(pulse_values(stock, longest))) + 1}


def is_locally_optimal(stock: Stock, longest: int) -> list[bool]:
    """Test for each length the sufficient condition that every younger fish is worth more if left."""
    worth = _worth_by_age(stock, longest) * stock.discount_factor ** np.arange(longest)
    deaths = np.maximum(stock.mortality[np.minimum(np.arange(longest), len(stock.ages) - 1)], _TINY)
    early = worth * -np.expm1(-deaths) / deaths
    return [bool(holds) for holds in np.logical_and.accumulate([np.all(worth[j] > early[:j]) for j in range(longest)])]


def overtaking(
    stock_at: Callable[[float], Stock], start: float, end: float, longest: int
) -> tuple[float | None, dict[str, Array]]:
    """Return the first parameter value at which the best ideal pulse and the stationary optimum tie."""

    def values(p: float) -> tuple[float, float]:
        journal.poll()
        stock = stock_at(p)
        state = equilibrium(stock, stationary_effort(stock))
        revenue = state.year.revenue / state.recruits if state.recruits else 0.0
        constant = revenue / (1 - stock.discount_factor or 1)
        return float(pulse_values(stock, longest).max()), float(constant)

    grid = np.linspace(start, end, 21)
    pulse, constant = np.transpose([values(p) for p in grid])
    table = {"parameter": grid, "pulse": pulse, "constant": constant}
    changes = np.flatnonzero(np.diff(pulse > constant))
    if not len(changes):
        return None, table
    return brentq(lambda p: np.subtract(*values(p)), grid[changes[0]], grid[changes[0] + 1], xtol=_TINY), table


def best_cycle(stock: Stock, periods: list[int]) -> tuple[Summary, dict[str, list[float]]]:
    """Return the repeating efforts of most value from today's stock, or without a discount of most mean profit."""
    found = {}
    for period in dict.fromkeys([1, *periods]):
        journal.poll()
        years = period * (memory_of(stock) // period + 2)
        repeating = EffortPlan(stock, np.arange(years) % period, period)
        levels = np.outer(np.ones(period), np.geomspace(1e-3, 1, 25) * stock.effort_limit)
        starts = np.column_stack([levels, pulse_patterns(period, [period], stock.effort_limit)])
        promising = starts.T[np.argsort(-repeating.values(starts))[:3]]
        best = best_of([FirstGuess("a cycle", partial(repeating.local_optimum, start)) for start in promising])
        found[period] = (best.unknowns, best.value, repeating)
    constant = found[1][1]
    # Of equal cycles, such as one and its double, the shortest.
    period = max(periods, key=lambda p: found[p][1] - TIE * p * abs(constant))
    efforts, value, repeating = found[period]
    last = repeating.years(efforts)
    cycle = {
        "found": bool(value > constant + TIE * abs(constant)),
        "period": period,
        "efforts": efforts,
        "profit": float(last.profit[-period:].mean()),
        "yield": float(last.catch[-period:].mean()),
        "lowest_ssb": float(last.ssb[-period:].min()),
        "value": value if stock.discount_factor < 1 else None,
        "gain": value - constant,
    }
    return cycle, {"period": list(map(float, found)), "gain": [entry[1] - constant for entry in found.values()]}
