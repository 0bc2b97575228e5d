"""The first time grids of cycles and plans, and where they need refining."""

from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.fishery import Model
from fe_harvest.model.turning_points import apart, turning_points
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import STAGES, TimeGrid


@dataclass(frozen=True)
class TimeGridSettings:
    """How the first time steps are laid out and moved. Times are in units of the stock's own time."""

    steps_a_period: int = 6
    #: A horizon of more periods than this is refused.
    most_periods: int = 10_000
    #: A horizon without a period has from this many to `most_steps`.
    least_steps: int = 12
    most_steps: int = 60
    #: An endless plan starts with this step, or on a rough grid with `rough_first_step`.
    first_step: float = 0.05
    rough_first_step: float = 0.5
    #: Its steps grow by this factor.
    growth: float = 1.7
    #: Its first horizon is at most this long, and at most so many `discount_times`.
    first_horizon: float = 1000.0
    discount_times: float = 6.0
    #: With seasons each year costs alike, so the first horizon is this long, and at most `most_first_years`.
    seasonal_horizon: float = 8.0
    most_first_years: int = 10
    #: A first horizon outlasts a trend, but for at most so many discount times. They leave 3e-4.
    trend_discount_times: float = 8.0
    #: A trend ends with its last jump if that lies within this share of its settling time.
    settled: float = 0.01
    #: An edge gives way to a jump that lies within this share of a step.
    crowded: float = 0.3
    #: A time is an edge if it lies within this share of a step of one.
    aligned: float = 2e-3
    #: A step beside a switch is halved at most so often at once.
    most_halvings: int = 5
    #: A misplaced switch loses about this share of step × change of multiplier × change of control.
    switch: float = 0.01


_SETTINGS = TimeGridSettings()


def landmarks(model: Model, end: float) -> Array:
    """Return the times up to `end` that must be edges of steps: the ends, the jumps, and the period's turns."""
    inner = turning_points(model, "@t", model.period or end)
    if model.period:
        _require_few_periods(end / model.period)
        starts = model.period * np.arange(np.ceil(end / model.period))
        inner = (starts[:, None] + np.append(0.0, inner)).ravel()[1:]
    if model.trend:
        inner = apart(np.append(inner, turning_points(model, ELAPSED, end)), end)
    return np.concatenate([[0.0], inner[inner < end * (1 - 1e-9)], [end]])


def _require_few_periods(count: float) -> None:
    if count > _SETTINGS.most_periods:
        raise InputError(
            f"the horizon spans {count:.3g} periods, and at most {_SETTINGS.most_periods:,} can be followed. Shorten "
            "it, or leave it out: a plan without a horizon settles into a cycle, however many periods it lasts"
        )


def _is_landmark(model: Model, edges: Array) -> Array:
    marks = landmarks(model, edges[-1])
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, edges)]
    return np.isclose(edges, nearest, rtol=1e-9, atol=0)


def _divided(model: Model, end: float, longest: float) -> Array:
    marks = landmarks(model, end)
    counts = np.maximum(np.ceil(np.diff(marks) / longest - _SETTINGS.crowded), 1).astype(int)
    pieces = (np.linspace(a, b, n + 1)[1:] for a, b, n in zip(marks[:-1], marks[1:], counts, strict=True))
    return np.concatenate([[0.0], *pieces])


def _graded_start(edges: Array, problem: DiscreteProblem) -> Array:
    """The initial stock need not suit the policy, and the first moments are the fastest."""
    first = _SETTINGS.first_step / problem.rate
    count = int(np.clip(np.ceil(np.log(edges[1] / first) / np.log(3)), 0, 8))
    return np.union1d(edges, edges[1] / 3.0 ** np.arange(1, count + 1))


def _end_of_trend(problem: DiscreteProblem) -> float:
    """Return the time from which an endless plan may take the formulas to stay as they are."""
    model = problem.model
    end = min(model.settling_time, _SETTINGS.trend_discount_times / problem.discount) if model.trend else 0.0
    # The settling time is known only roughly, and a jump just before it would leave a sliver of a step.
    jumps = turning_points(model, ELAPSED, end) if end else np.zeros(0)
    return float(jumps[-1]) if len(jumps) and jumps[-1] > (1 - _SETTINGS.settled) * end else end


def long_run_closure(problem: DiscreteProblem) -> Closure:
    """Return the closure of a steady state, or of a cycle if there are seasons."""
    model = problem.model
    if model.period is None:
        return closures.steady(problem.discount)
    edges = _divided(model, model.period, model.period / _SETTINGS.steps_a_period)
    return closures.periodic(TimeGrid(edges, problem.discount))


def path_closure(problem: DiscreteProblem, is_rough: bool = False) -> Closure:
    """A rough one takes implicit Euler steps: enough to tell one optimum from another."""
    model = problem.model
    rate = problem.rate
    period = problem.model.period
    if model.horizon:
        longest = np.clip(1 / rate, model.horizon / _SETTINGS.most_steps, model.horizon / _SETTINGS.least_steps)
        edges = _divided(model, model.horizon, min(longest, (period or np.inf) / _SETTINGS.steps_a_period))
        edges = _graded_start(edges, problem)
    elif period:
        years = 1 + int(np.clip(np.ceil(_SETTINGS.seasonal_horizon / rate / period), 2, _SETTINGS.most_first_years))
        years += int(np.ceil(_end_of_trend(problem) / period))
        edges = _graded_start(_divided(model, years * period, period / _SETTINGS.steps_a_period), problem)
    else:
        horizon = min(_SETTINGS.first_horizon / rate, _SETTINGS.discount_times / problem.discount)
        first = _SETTINGS.rough_first_step if is_rough else _SETTINGS.first_step
        edges = TimeGrid.graded(first / rate, horizon, problem.discount, _SETTINGS.growth).edges
        if model.trend and (settled := _end_of_trend(problem)) > 0:
            longest = np.clip(1 / rate, settled / _SETTINGS.most_steps, settled / _SETTINGS.least_steps)
            edges = np.append(_graded_start(_divided(model, settled, longest), problem)[:-1], settled + edges)
    grid = TimeGrid(edges, problem.discount, 1 if is_rough else STAGES)
    return closures.finite(grid, period) if model.horizon else closures.endless(grid, period)


def regridded(closure: Closure, grid: TimeGrid, period: float | None) -> Closure:
    """Return the same kind of closure on another grid."""
    if closure.is_finite:
        return closures.finite(grid, period)
    return closures.endless(grid, period) if closure.tail else closures.periodic(grid)


def with_edges_at(grid: TimeGrid, times: list[float], model: Model) -> TimeGrid | None:
    """Move the nearest edge to each of these times, unless it is a landmark. Return None if they are edges already."""
    edges = grid.edges.copy()
    marks = landmarks(model, grid.edges[-1])
    for time in times:
        step = int(np.clip(np.searchsorted(edges, time), 1, len(edges) - 1))
        nearest = step - int(time - edges[step - 1] < edges[step] - time)
        miss = abs(edges[nearest] - time) / (edges[step] - edges[step - 1])
        if np.isclose(marks, edges[nearest], rtol=1e-9, atol=0).any():
            edges = np.union1d(edges, [time]) if miss > _SETTINGS.crowded / 3 else edges
        elif miss > _SETTINGS.aligned:
            edges[nearest] = time
            marks = np.append(marks, time)
    return None if np.array_equal(edges, grid.edges) else replace(grid, edges=edges)


def shortened_around(grid: TimeGrid, times: list[float], longest: float) -> TimeGrid | None:
    """Return a grid with no longer step within that distance of these times, or None if it has none already."""
    shortened = grid
    for _ in range(_SETTINGS.most_halvings):
        begins = shortened.edges[:-1]
        ends = shortened.edges[1:]
        around = np.reshape(times, (-1, 1))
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


def lengthened(closure: Closure, most_periods: float = np.inf) -> Closure:
    """Return an endless closure with about twice the horizon, or with so many more periods if that is less."""
    grid = closure.grid
    period = closure.period
    assert grid is not None
    if period is None:
        return closures.endless(grid.extended())
    end = grid.edges[-1]
    last_year = grid.edges[grid.edges > end - period * (1 - 1e-9)]
    more = last_year + period * np.arange(1, min(round(end / period), most_periods + 1))[:, None]
    return closures.endless(replace(grid, edges=np.append(grid.edges, more)), period)


def step_errors(solution: Solution) -> Array:
    """Return for each step an indicator of what it adds to the error of the value.

    It sums the squared jumps of the stocks and costates, which collocation leaves where they are not resolved, and for
    each bound that is reached or left the product of the step and the changes of multiplier and control.
    """
    problem = solution.problem
    grid = solution.closure.grid
    count = solution.problem.count
    assert grid is not None
    x = solution.unknowns[..., : len(grid.times)]
    volumes = problem.space.volumes / problem.space.measure()
    before = x[:, :count, -1] if solution.start is None else solution.start
    scales = problem.scales(x, before)
    lengths = np.diff(grid.edges)
    jumps = grid.jumps(before, x[:, :count]) / scales[:count, None]
    errors = np.einsum("n,nst->t", volumes, jumps**2)

    # Across a jump of the formulas nothing is left to resolve.
    marks = _is_landmark(problem.model, grid.edges)

    def change(column: int) -> Array:
        steps = x[:, column].reshape(len(x), len(lengths), grid.stages) / scales[column]
        padded = np.concatenate([steps[:, :1, :1], steps[:, :-1, -1:]], axis=1), steps
        following = np.concatenate([steps[:, 1:, :1], steps[:, -1:, -1:]], axis=1)
        previous = np.where(marks[:-1, None], steps[..., :1], padded[0])
        return np.concatenate([previous, steps, np.where(marks[1:, None], steps[..., -1:], following)], axis=2)

    for each in (each for each in problem.formulation.inequalities if each.is_bound):
        column = problem.formulation.column[each.multiplier]
        z = change(column)
        u = change(problem.formulation.column[each.subject])
        switches = (z.min(axis=2) ** 2 < solution.barrier) & (z.max(axis=2) ** 2 > solution.barrier)
        moved = np.ptp(u, axis=2) * np.minimum(np.ptp(z, axis=2), 1.0) * switches
        shares = problem.weights[:, column] / problem.extents[column]
        errors += _SETTINGS.switch * shares @ moved * lengths * problem.rate
    return np.asarray(total(problem.comm, errors) * np.exp(-grid.discount * grid.edges[:-1]))
