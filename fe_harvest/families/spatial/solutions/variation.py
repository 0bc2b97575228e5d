"""A solution carried to another value of a parameter, on the same nodes and the same number of time steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.meshing.shapes import stretch
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, moves_parts
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal

#: How many layers of nodes beyond its part a kept control is continued to.
_LAYERS = 3


def with_parts_at(problem: DiscreteProblem, name: str, value: float) -> tuple[Model, Space]:
    """Return the model and its space, with zones and boundaries drawn for this value."""
    model = problem.model
    space = problem.space
    assert model.rebuilt is not None
    with journal.without_notes():
        model = model.rebuilt(name, value)
    assert model.domain is not None
    return model, Space(replace(space.tagged, domain=model.domain, _selected={}), space.degree, space.smooth)


def reshape(space: Space, model: Model) -> None:
    """Stretch a shape's mesh to the model's corners."""
    assert model.domain is not None and model.domain.corners is not None
    stretch(space.tagged, model.domain.corners)
    space.remeasure()


@contextmanager
def restoring_shape(problem: DiscreteProblem, name: str) -> Iterator[None]:
    try:
        yield
    finally:
        if problem.model.shape_depends_on(name):
            reshape(problem.space, problem.model)


def at_parameter(solution: Solution, name: str, value: float, keeps_start: bool = False) -> Solution:
    """Return the same unknowns in the changed problem. A shape's mesh is stretched in place."""
    old = solution.problem
    unknowns = solution.unknowns
    if moves_parts(old.model, name):
        problem = old.varied(*with_parts_at(old, name, value))
        unknowns = _continued(solution)
    else:
        model = old.model.at(name, value)
        if model.shape_depends_on(name):
            reshape(old.space, model)
        problem = old.varied(model)
    start = solution.start if keeps_start or solution.start is None else problem.initial
    return Solution(problem, _closure(solution.closure, old.model, problem.model), unknowns, start, solution.barrier)


def _closure(closure: Closure, old: Model, new: Model) -> Closure:
    """Its steps follow the horizon, the period and the jumps."""
    if closure.grid is None:
        return closures.steady(new.discount)
    edges = closure.grid.edges
    if closure.is_finite:
        end = new.horizon or edges[-1]
    else:
        end = edges[-1] * (new.period / old.period if new.period and old.period else 1)
    before = time_grids.landmarks(old, edges[-1])
    after = time_grids.landmarks(new, end)
    edges = np.interp(edges, before, after) if len(before) == len(after) else edges * end / edges[-1]
    return time_grids.regridded(closure, TimeGrid(edges, new.discount), new.period)


def neighbour_mean(space: Space, values: Array, weights: Array) -> Array:
    """Return the weighted mean of `values` over each owned node's neighbours, or NaN where none counts."""
    joined = space.laplacian.astype(bool).astype(float)
    summed, counted = (space.halo.sum(joined @ space.halo.fill(each)) for each in (values * weights, weights))
    with np.errstate(invalid="ignore"):
        return np.asarray(summed / counted)


def _continued(solution: Solution) -> Array:
    """Continue kept controls and their multipliers a little beyond their parts, which may grow."""
    problem = solution.problem
    unknowns = solution.unknowns.copy()
    for column, block in enumerate(problem.blocks):
        known = problem.weights[:, column, None] > 0
        for _ in range(_LAYERS * (block.part != "domain" and block.varies_in_space)):
            mean = neighbour_mean(problem.space, unknowns[:, column], 1.0 * known)
            unknowns[:, column] = np.where(known | np.isnan(mean), unknowns[:, column], mean)
            known = known | ~np.isnan(mean[:, :1])
    return unknowns
