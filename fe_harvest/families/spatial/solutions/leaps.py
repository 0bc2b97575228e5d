"""Stocks that leap up within one time step.

A long implicit step has more than one solution where a stock grows, and in the wrong one it rises from nothing.
"""

from dataclasses import replace

import numpy as np

from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.closure import Closure

#: A stock leaps if it grows by more than this factor in one stage.
_LEAP = 2.0
#: What it gains beyond that factor must be this share of its size.
_SIZEABLE = 0.1


def _leaps(path: Solution) -> Array:
    """Return whether a stock leaps up to each time."""
    problem = path.problem
    assert path.start is not None
    stocks = np.concatenate([path.start[..., None], path.unknowns[:, : problem.count]], axis=2)
    excess = (stocks[..., 1:] - _LEAP * np.maximum(stocks[..., :-1], 0)) / problem.scales(stocks)[: problem.count, None]
    excess = excess[:, [problem.formulation.column[name] for name in problem.magnitudes.non_negative]].clip(0)
    leaps = total(problem.comm, np.einsum("n,nst->t", problem.space.volumes, excess)) / problem.space.measure()
    return np.asarray(leaps > _SIZEABLE)


def without_leaps(path: Solution) -> Closure | None:
    """Return a guess with shorter steps, if a stock leaps up within one."""
    closure = path.closure
    grid = path.closure.grid
    assert grid is not None
    lengths = np.diff(grid.edges)
    long = np.repeat(lengths, grid.stages)[_leaps(path)[: len(grid.times)]]
    if not len(long := long[long * path.problem.rate > 1]):
        return None
    return time_grids.regridded(closure, grid.split(lengths >= 0.99 * long.min()), closure.period)


def without_undershoots(path: Solution) -> Closure | None:
    """Return a closure with shorter steps where a stock is negative, if it is most so within a step."""
    problem = path.problem
    grid = path.closure.grid
    negative = problem.negative_stocks(path.unknowns)
    if grid is None or grid.stages == 1 or not negative:
        return None
    stocks = path.unknowns[:, [problem.formulation.column[name] for name in negative], : len(grid.times)]
    deficits = total(problem.comm, np.einsum("n,nst->t", problem.space.volumes, np.maximum(-stocks, 0)))
    by_stage = deficits.reshape(-1, grid.stages)
    if by_stage[:, -1].max() >= by_stage.max():
        return None
    return time_grids.regridded(path.closure, grid.split(by_stage.max(axis=1) > 0), path.closure.period)


def without_last_leap(path: Solution) -> Solution:
    """Return a guess whose stock stays as it is at the horizon, if it leapt up in the endless step beyond."""
    if path.closure.tail != 1 or not _leaps(path)[-1]:
        return path
    return replace(path, unknowns=np.concatenate([path.unknowns[..., :-1], path.unknowns[..., -2:-1]], axis=2))
