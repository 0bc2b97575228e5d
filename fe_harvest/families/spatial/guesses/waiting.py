"""The plan that rebuilds a very small stock, by continuation backwards along its unfished growth.

An ascent from a plain guess loses such a stock, since its shadow price is far above any that the guess knows of. So the
plan is first found from the recovered stock. The time of waiting is then put before it, piece by piece.
"""

from dataclasses import replace

import numpy as np

from fe_harvest.families.spatial.guesses.policies import REBUILDING, first_guess, left_alone
from fe_harvest.families.spatial.guesses.recovery import Recovery
from fe_harvest.families.spatial.optimisation.barrier_solve import GUIDED, WARM, interior_point
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.search import NoSuchPlan
from fe_harvest.problem.time_grid import TimeGrid

#: No stock grows by more than about this factor within one piece.
_GROWTH = 1.5
#: The barrier, as a share of the profit in play once the stock has recovered, discounted to the start.
_BARRIER = 1e-4


def after_waiting(recovery: Recovery, start: Array) -> Solution:
    """Return the plan that waits for the recovery, in a model without seasons or a horizon."""
    problem = recovery.problem
    unfished = left_alone(problem, start)
    times = unfished.times
    stocks = unfished.unknowns[:, : problem.count]
    biomass = total(problem.comm, np.einsum("n,nst->st", problem.space.volumes, stocks)).clip(1e-300)
    recovered = total(problem.comm, problem.space.volumes @ recovery.stock)
    rising = np.argmax(recovered / biomass[:, 0])
    if not (last := int(np.argmax(biomass[rising] >= recovered[rising]))):
        raise NoSuchPlan("the stock recovers too late to be worth anything")
    guess = first_guess(problem, time_grids.path_closure(problem), stocks[..., last], REBUILDING)
    plan = interior_point(guess, _BARRIER, GUIDED)
    first = last
    while first:
        end = first
        first = int(max(np.flatnonzero(biomass[rising, :end] * _GROWTH < biomass[rising, end]), default=0))
        guess = _preceded(plan, times[first : end + 1] - times[first], stocks[..., first : end + 1])
        barrier = _BARRIER * np.exp(-problem.discount * (times[last] - times[first]))
        plan = interior_point(guess, barrier, replace(WARM, first_barrier=plan.barrier))
    return plan


def _preceded(plan: Solution, edges: Array, stocks: Array) -> Solution:
    """Return a guess that passes through these stocks with the plan's first efforts, and then follows the plan."""
    problem = plan.problem
    grid = plan.closure.grid
    assert grid is not None
    waiting = TimeGrid(edges, problem.discount).times
    before = np.repeat(plan.unknowns[..., :1], len(waiting), axis=2)
    between = np.array([np.interp(waiting, edges, unit) for unit in np.eye(len(edges))])
    before[:, : problem.count] = stocks @ between
    closure = closures.endless(TimeGrid(np.append(edges[:-1], edges[-1] + grid.edges), problem.discount))
    return replace(
        plan, closure=closure, unknowns=np.concatenate([before, plan.unknowns], axis=2), start=stocks[..., 0]
    )
