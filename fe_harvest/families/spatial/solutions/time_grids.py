"""The first time grids of cycles and plans, and where they need refining."""

from dataclasses import replace

import numpy as np

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import comparisons_in, evaluate, names_in
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import STAGES, TimeGrid

#: A jump in time is looked for between this many samples, and placed by this many bisections.
_SAMPLES, _BISECTIONS = 4096, 45
#: Steps in a period, and the least and the most in a horizon without one.
_STEPS_A_PERIOD, _LEAST_STEPS, _MOST_STEPS = 6, 12, 60
#: An endless plan's first step and its longest first horizon, in units of the stock's own time, and how its steps grow.
_FIRST_STEP, _FIRST_HORIZON, _GROWTH = 0.05, 1000.0, 1.7
#: The first horizon is at most this many discount times.
_DISCOUNT_TIMES = 6.0
#: The first step of a rough grid.
_ROUGH_FIRST_STEP = 0.5
#: The same horizon with seasons, where each year costs alike, and the most years to begin with.
_SEASONAL_HORIZON, _MOST_FIRST_YEARS = 8.0, 10
#: An edge gives way to a jump that lies within this share of a step.
_CROWDED = 0.3
#: A time is an edge if it lies within this share of a step of one.
_ALIGNED = 2e-3
#: A step beside a switch is halved at most so often at once.
_MOST_HALVINGS = 5
#: A switch that is misplaced within a step loses about this share of step × change of multiplier × change of control.
_SWITCH = 0.01


def jumps_in_time(model: Model, span: float) -> Array:
    """Return the times within `span` at which a comparison of t with parameters changes."""
    conditions = {c for term in model.terms.values() for c in comparisons_in(term)}
    samples, found = np.linspace(0, span, _SAMPLES + 1), [np.zeros(0)]
    for condition in (c for c in conditions if names_in(c) - set(model.parameters) == {"@t"}):
        holds = evaluate(condition, {**model.parameters, "@t": samples})
        changes = np.flatnonzero(holds[1:] != holds[:-1])
        low, high = samples[changes], samples[changes + 1]
        for _ in range(_BISECTIONS):
            same = evaluate(condition, {**model.parameters, "@t": (low + high) / 2}) == holds[changes]
            low, high = np.where(same, (low + high) / 2, low), np.where(same, high, (low + high) / 2)
        found.append(high)
    times = np.sort(np.concatenate(found))
    apart = 1e-9 * span
    return times[(np.diff(times, prepend=0.0) > apart) & (times < span - apart)]


def landmarks(model: Model, end: float) -> Array:
    """Return the times up to `end` that must be edges of steps: the ends, the jumps, and the period's turns."""
    inner = jumps_in_time(model, model.period or end)
    if model.period:
        starts = model.period * np.arange(np.ceil(end / model.period))
        inner = (starts[:, None] + np.append(0.0, inner)).ravel()[1:]
    return np.concatenate([[0.0], inner[inner < end * (1 - 1e-9)], [end]])


def _divided(model: Model, end: float, longest: float) -> Array:
    marks = landmarks(model, end)
    counts = np.maximum(np.ceil(np.diff(marks) / longest - _CROWDED), 1).astype(int)
    pieces = (np.linspace(a, b, n + 1)[1:] for a, b, n in zip(marks[:-1], marks[1:], counts, strict=True))
    return np.concatenate([[0.0], *pieces])


def _graded_start(edges: Array, problem: DiscreteProblem) -> Array:
    """The initial stock need not suit the policy, and the first moments are the fastest."""
    first = _FIRST_STEP / problem.rate
    count = int(np.clip(np.ceil(np.log(edges[1] / first) / np.log(3)), 0, 8))
    return np.union1d(edges, edges[1] / 3.0 ** np.arange(1, count + 1))


def long_run_closure(problem: DiscreteProblem) -> Closure:
    """Return the closure of a steady state, or of a cycle if there are seasons."""
    model = problem.model
    if model.period is None:
        return closures.steady(problem.discount)
    return closures.periodic(TimeGrid(_divided(model, model.period, model.period / _STEPS_A_PERIOD), problem.discount))


def path_closure(problem: DiscreteProblem, is_rough: bool = False) -> Closure:
    """A rough one takes implicit Euler steps: enough to tell one optimum from another."""
    model, rate, period = problem.model, problem.rate, problem.model.period
    if model.horizon:
        longest = np.clip(1 / rate, model.horizon / _MOST_STEPS, model.horizon / _LEAST_STEPS)
        edges = _divided(model, model.horizon, min(longest, (period or np.inf) / _STEPS_A_PERIOD))
        edges = _graded_start(edges, problem)
    elif period:
        years = 1 + int(np.clip(np.ceil(_SEASONAL_HORIZON / rate / period), 2, _MOST_FIRST_YEARS))
        edges = _graded_start(_divided(model, years * period, period / _STEPS_A_PERIOD), problem)
    else:
        horizon = min(_FIRST_HORIZON / rate, _DISCOUNT_TIMES / problem.discount)
        first = _ROUGH_FIRST_STEP if is_rough else _FIRST_STEP
        edges = TimeGrid.graded(first / rate, horizon, problem.discount, _GROWTH).edges
    grid = TimeGrid(edges, problem.discount, 1 if is_rough else STAGES)
    return closures.finite(grid, period) if model.horizon else closures.endless(grid, period)


def regridded(closure: Closure, grid: TimeGrid, period: float | None) -> Closure:
    """Return the same kind of closure on another grid."""
    if closure.is_finite:
        return closures.finite(grid, period)
    return closures.endless(grid, period) if closure.tail else closures.periodic(grid)


def with_edges_at(grid: TimeGrid, times: list[float], model: Model) -> TimeGrid | None:
    """Move the nearest edge to each of these times, unless it is a landmark. Return None if they are edges already."""
    edges, marks = grid.edges.copy(), landmarks(model, grid.edges[-1])
    for time in times:
        step = int(np.clip(np.searchsorted(edges, time), 1, len(edges) - 1))
        nearest = step - int(time - edges[step - 1] < edges[step] - time)
        miss = abs(edges[nearest] - time) / (edges[step] - edges[step - 1])
        if np.isclose(marks, edges[nearest], rtol=1e-9, atol=0).any():
            edges = np.union1d(edges, [time]) if miss > _CROWDED / 3 else edges
        elif miss > _ALIGNED:
            edges[nearest], marks = time, np.append(marks, time)
    return None if np.array_equal(edges, grid.edges) else replace(grid, edges=edges)


def shortened_around(grid: TimeGrid, times: list[float], longest: float) -> TimeGrid | None:
    """Return a grid with no longer step within that distance of these times, or None if it has none already."""
    shortened = grid
    for _ in range(_MOST_HALVINGS):
        begins, ends, around = shortened.edges[:-1], shortened.edges[1:], np.reshape(times, (-1, 1))
        is_near = np.any((begins < around + longest) & (ends > around - longest), axis=0)
        if not (is_long := is_near & (ends - begins > longest)).any():
            break
        shortened = shortened.split(is_long)
    return None if shortened is grid else shortened


def collocating(closure: Closure, rough: TimeGrid) -> Closure:
    """Return the closure with each step split that spans more than two of a rough grid's."""
    grid = closure.grid
    assert grid is not None
    while (long := np.diff(np.searchsorted(rough.edges, grid.edges)) > 2).any():
        grid = grid.split(long)
    return regridded(closure, grid, closure.period)


def lengthened(closure: Closure) -> Closure:
    """Return an endless closure with about twice the horizon."""
    grid, period = closure.grid, closure.period
    assert grid is not None
    if period is None:
        return closures.endless(grid.extended())
    end = grid.edges[-1]
    last_year = grid.edges[grid.edges > end - period * (1 - 1e-9)]
    more = last_year + period * np.arange(1, round(end / period))[:, None]
    return closures.endless(replace(grid, edges=np.append(grid.edges, more)), period)


def step_errors(solution: Solution) -> Array:
    """Return for each step an indicator of what it adds to the error of the value.

    It sums the squared jumps of the stocks and costates, which collocation leaves where they are not resolved, and for
    each bound that is reached or left the product of the step and the changes of multiplier and control.
    """
    problem, grid, count = solution.problem, solution.closure.grid, solution.problem.count
    assert grid is not None
    x, volumes = solution.unknowns[..., : len(grid.times)], problem.space.volumes / problem.space.measure()
    before = x[:, :count, -1] if solution.start is None else solution.start
    scales, lengths = problem.scales(x, before), np.diff(grid.edges)
    jumps = grid.jumps(before, x[:, :count]) / scales[:count, None]
    errors = np.einsum("n,nst->t", volumes, jumps**2)

    def change(column: int) -> Array:
        steps = x[:, column].reshape(len(x), len(lengths), grid.stages) / scales[column]
        padded = np.concatenate([steps[:, :1, :1], steps[:, :-1, -1:]], axis=1), steps
        following = np.concatenate([steps[:, 1:, :1], steps[:, -1:, -1:]], axis=1)
        # Across a jump of the formulas nothing is left to resolve.
        marks = np.isclose(grid.edges[:, None], landmarks(problem.model, grid.edges[-1]), rtol=1e-9, atol=0).any(axis=1)
        previous = np.where(marks[:-1, None], steps[..., :1], padded[0])
        return np.concatenate([previous, steps, np.where(marks[1:, None], steps[..., -1:], following)], axis=2)

    for each in (each for each in problem.formulation.inequalities if each.is_bound):
        column = problem.formulation.column[each.multiplier]
        z, u = change(column), change(problem.formulation.column[each.subject])
        switches = (z.min(axis=2) ** 2 < solution.barrier) & (z.max(axis=2) ** 2 > solution.barrier)
        moved = np.ptp(u, axis=2) * np.minimum(np.ptp(z, axis=2), 1.0) * switches
        errors += _SWITCH * problem.weights[:, column] / problem.extents[column] @ moved * lengths * problem.rate
    return np.asarray(total(problem.comm, errors) * np.exp(-grid.discount * grid.edges[:-1]))
