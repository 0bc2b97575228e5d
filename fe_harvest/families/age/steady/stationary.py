"""Optimal steady states, and the value of a stock near one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, optimise, switches
from fe_harvest.families.age.functionals.trajectory import TerminalValue
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.rest_point import rest_point
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.search import FirstGuess, Starts
from fe_harvest.solvers.multistart import Multistart


@dataclass(frozen=True)
class StationarySettings:
    """Where the search for the best steady state starts, and where it ends."""

    #: The shares of their ranges at which harvests are tried for a start.
    start_shares: tuple[float, ...] = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
    #: It ends at this residual of optimality, or with on/off controls at `switching_tolerance`.
    smooth_tolerance: float = 1e-6
    switching_tolerance: float = 1e-5
    #: The undiscounted optimum is only a start for the discounted one, and may be so many times less exact.
    start_slack: float = 1e3


_SETTINGS = StationarySettings()


class _Start(NamedTuple):
    value: float
    controls: list[Array]
    unknowns: list[Array] | None
    #: How many species are gone.
    lost: int


def _starts(cycle: Cycle, guessed: bool) -> tuple[list[_Start], float]:
    """Return the best of some constant harvests for each number of species lost, fewest first; and the profit in play.

    Beyond the effort at which a stock collapses there is no gradient to follow, so look first. The look ends where more
    harvest breaks a limit: a stock that is fished far down keeps a quota too, but cannot get there under it.
    """
    best: dict[int, _Start] = {}
    profit_scale = 0.0
    failure = None
    least_slack = -np.inf
    is_given = guessed and all(block.control.guess is not None for block in cycle.layout.blocks)
    for share in (0.0,) if is_given else _SETTINGS.start_shares:
        arrays = cycle.layout.start(share, guessed)
        try:
            value = cycle.value(arrays)
            lost = len(cycle.extinct)
        except SolverError as error:
            failure = error
            continue
        if cycle.limits and share and min(cycle.limits.slacks) < min(least_slack, 0.0):
            break
        least_slack = min(cycle.limits.slacks) if cycle.limits else 0.0
        top = max((start.value for start in best.values()), default=-np.inf)
        if lost not in best or value > best[lost].value:
            best[lost] = _Start(value, arrays, cycle.unknowns, lost)
        # What the trickle in an empty sea earns is no measure of the profit.
        if lost < len(cycle.scheme.terms.harvested) and (value > top or not profit_scale):
            profit_scale = max(profit_scale, cycle.turnover)
        elif value < top - 2 * abs(top) and profit_scale:
            break
    if failure and not best:
        raise failure
    return [best[lost] for lost in sorted(best)], profit_scale or 1.0


def _most_profitable(scheme: Scheme, tolerance: float) -> Optimum:
    """Return the best steady state from the guesses. If that lacks a species, the least harvest is a start too."""
    multistart = Multistart[Optimum]()
    search = multistart.search

    def optimum(start: _Start, profit_scale: float) -> Optimum:
        cycle = Cycle(scheme)
        cycle.unknowns = start.unknowns
        return optimise(cycle, start.controls, profit_scale, tolerance)

    has_guesses = any(control.guess is not None for control in scheme.model.controls)
    for guessed in (True, False) if has_guesses else (True,):
        failed = len(search.failures)
        try:
            starts, profit_scale = _starts(Cycle(scheme), guessed)
        except SolverError as error:
            search.failures.append(error)
            starts = []
        for start in starts:
            if start is starts[0] or (search.optima and start.value > search.optima[0].value):
                multistart.run(Starts([FirstGuess("a constant harvest", partial(optimum, start, profit_scale))]))
        if len(search.failures) > failed:
            # A search that broke off may have been on its way to a better state than any that was found.
            search.origins.clear()
        if search.optima and not extinct_in(search.optima[0]):
            break
    if not search.optima:
        raise search.failures[0]
    return search.optima[0]


def extinct_in(state: Optimum) -> set[str]:
    assert isinstance(state.functional, Cycle)
    return state.functional.extinct_under(state.controls)


def best_state(scheme: Scheme, discount: float, near: Optimum | None = None) -> Optimum:
    """Return the most profitable steady state or, with a discount, the rest point of the optimal paths."""
    cycle = Cycle(scheme)
    tolerance = _SETTINGS.switching_tolerance if switches(cycle) else _SETTINGS.smooth_tolerance
    if near is not None and (near.forgone is None or not discount):
        arrays = cycle.layout.taken_from(near.functional.layout, near.controls)
        if cycle.limits and near.functional.limits:
            cycle.limits.take_from(near.functional.limits)
        if discount:
            state = rest_point(cycle, arrays, discount, near.profit_scale, tolerance)
        else:
            state = optimise(cycle, arrays, near.profit_scale, tolerance)
        # No gradient leads out of an empty sea, so what a neighbour says of it is not taken on trust.
        if not extinct_in(state):
            return state
    best = _most_profitable(scheme, tolerance * (_SETTINGS.start_slack if discount else 1))
    if not discount:
        return best if near is None or best.value >= state.value else state
    assert isinstance(best.functional, Cycle)
    gone = extinct_in(best)
    state = rest_point(best.functional, best.controls, discount, best.profit_scale, tolerance)
    return replace(state, forgone=best.value if extinct_in(state) > gone else None)


def terminal_value_at(state: Optimum) -> TerminalValue:
    """Return the value of a stock near the steady state, to first order."""
    cycle = state.functional
    scheme = state.functional.scheme
    assert isinstance(cycle, Cycle)
    cycle.value(state.controls)
    cycle.gradient(state.controls)
    steps = len(cycle.times)
    weights = scheme.step * np.exp(-cycle.discount * cycle.times)
    entering = [steps * weights[0] * price[0, :, 1:] for price in cycle.prices]
    prices = scheme.move_transposed(entering, scheme.step, 0.0, is_long_run=True)
    stock = scheme.comm.allreduce(sum(np.vdot(p, n) for p, n in zip(prices, cycle.evaluation.leaving, strict=True)))
    for_ever = float(weights @ cycle.profits) / -np.expm1(-cycle.discount * steps * scheme.step)
    return TerminalValue(for_ever - stock, prices)
