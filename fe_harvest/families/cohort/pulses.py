"""Pulse fishing: ideal pulses that take everything, and the best cycle with the real gear."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from fe_harvest.families.cohort import describe
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.limited import Constraints
from fe_harvest.families.cohort.patterns import pulse_patterns
from fe_harvest.families.cohort.plan import EffortPlan, Efforts
from fe_harvest.families.cohort.pulse_search import TIE
from fe_harvest.families.cohort.reference_points import under
from fe_harvest.families.cohort.stationary import stationary_effort
from fe_harvest.families.cohort.years import Years, memory_of, trend_years
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Summary
from fe_harvest.problem.search import FirstGuess
from fe_harvest.runtime import journal
from fe_harvest.solvers.multistart import best_of

#: Stands for no mortality in (1 − exp(−M)) / M, and is the accuracy of a parameter at which two values tie.
_TINY = 1e-12


def _worth_by_age(fishery: Fishery, years: int) -> Array:
    """Return what an unfished recruit of the one stock would fetch if it were caught in each year of its life."""
    table = fishery.table
    count = len(table.mortality)
    age = np.minimum(np.arange(years), count - 1)
    alive = np.exp(-np.append(0.0, np.cumsum(table.mortality[age][:-1])))
    alive *= fishery.stocks[0].plus_group | (np.arange(years) == age)
    landed = np.divide(table.selectivity[0], table.exposure[0], out=np.ones(count), where=table.exposure[0] > 0)
    return alive * (table.price * table.catch_weight * landed)[age]


def pulse_values(fishery: Fishery, longest: int) -> Array:
    """Return the value of taking all fish every 1, 2, … years, per recruit, or without a discount per year."""
    beta = fishery.discount_factor
    lengths = np.arange(1, longest + 1)
    harvest = np.cumsum(_worth_by_age(fishery, longest))
    return harvest / lengths if beta == 1 else harvest * beta ** (lengths - 1) / (1 - beta**lengths)


def lifespans(fishery: Fishery, longest: int) -> dict[str, int]:
    """Return the best years from recruitment: if one age could be caught alone, and if all are caught at once."""
    alone = _worth_by_age(fishery, longest) * fishery.discount_factor ** np.arange(longest)
    return {"perfect": int(np.argmax(alone)) + 1, "imperfect": int(np.argmax(pulse_values(fishery, longest))) + 1}


def is_locally_optimal(fishery: Fishery, longest: int) -> list[bool]:
    """Test for each length the sufficient condition that every younger fish is worth more if left."""
    worth = _worth_by_age(fishery, longest) * fishery.discount_factor ** np.arange(longest)
    deaths = np.maximum(fishery.table.mortality[np.minimum(np.arange(longest), len(fishery.stocks[0].ages) - 1)], _TINY)
    early = worth * -np.expm1(-deaths) / deaths
    return [bool(holds) for holds in np.logical_and.accumulate([np.all(worth[j] > early[:j]) for j in range(longest)])]


def overtaking(
    fishery_at: Callable[[float], Fishery], start: float, end: float, longest: int
) -> tuple[float | None, dict[str, Array]]:
    """Return the first parameter value at which the best ideal pulse and the stationary optimum tie."""

    def values(p: float) -> tuple[float, float]:
        journal.poll()
        fishery = fishery_at(p)
        state = under(fishery, stationary_effort(fishery)).columns()
        revenue = state["revenue"] / state["recruits"] if state["recruits"] else 0.0
        constant = revenue / (1 - fishery.discount_factor or 1)
        return float(pulse_values(fishery, longest).max()), float(constant)

    grid = np.linspace(start, end, 21)
    pulse, constant = np.transpose([values(p) for p in grid])
    table = {"parameter": grid, "pulse": pulse, "constant": constant}
    changes = np.flatnonzero(np.diff(pulse > constant))
    if not len(changes):
        return None, table
    return brentq(lambda p: np.subtract(*values(p)), grid[changes[0]], grid[changes[0] + 1], xtol=_TINY), table


def _best_repeating(fishery: Fishery, period: int) -> tuple[Efforts, EffortPlan]:
    """Return the best efforts of one period. They keep the limits once the stocks have settled into the cycle."""
    years = period * ((memory_of(fishery) + trend_years(fishery, np.inf)) // period + 2)
    plan = EffortPlan.by_rows(fishery, np.arange(years) % period, period)
    limits = plan.upper.reshape(period, -1).max(axis=0)
    sets = [np.multiply.outer(np.tile(limits, (period, 1)), np.geomspace(1e-3, 1, 25))]
    sets += [pulse_patterns(period, [period], limits, in_turn) for in_turn in (False, True)[: plan.width]]
    starts = np.dstack(sets).reshape(plan.size, -1)
    optimum: Callable[[Array], Efforts] = plan.local_optimum
    if fishery.has_limits:
        constraints = Constraints(plan, since=years - period)
        starts = constraints.lowered(starts)

        def optimum(start: Array) -> Efforts:
            return constraints.finished(constraints.rough_optimum(start))

    promising = starts.T[np.argsort(-plan.values(starts))[:3]]
    if plan.width > 1 or fishery.catch_change:
        promising = np.vstack([promising, plan.repeated(plan.constant_efforts)])
    return best_of([FirstGuess("a cycle", partial(optimum, start)) for start in promising]), plan


def best_cycle(fishery: Fishery, periods: list[int]) -> tuple[Summary, dict[str, list[float]], Years]:
    """Return the repeating efforts of most value from today's stock, or without a discount of most mean profit.

    With them come the gain of each period, and the years that lead into the cycle.
    """
    found = {}
    for period in dict.fromkeys([1, *periods]):
        journal.poll()
        found[period] = _best_repeating(fishery, period)
    values = {period: best.value for period, (best, _) in found.items()}
    constant = values[1]
    # Of equal cycles, such as one and its double, the shortest.
    period = max(periods, key=lambda p: values[p] - TIE * p * abs(constant))
    best, repeating = found[period]
    years = repeating.years(best.unknowns)
    cycle = {
        "found": bool(best.value > constant + TIE * abs(constant)),
        "period": period,
        "efforts": describe.named_efforts(fishery, best.unknowns.reshape(period, -1)),
        "profit": float(years.profit[-period:].mean()),
        "yield": float(years.catch[-period:].mean()),
        "lowest_ssb": float(fishery.layout.of(years.results[-period:], "ssb").min()),
        "value": best.value if fishery.discount_factor < 1 else None,
        "gain": best.value - constant,
    }
    return cycle, {"period": list(map(float, values)), "gain": [value - constant for value in values.values()]}, years
