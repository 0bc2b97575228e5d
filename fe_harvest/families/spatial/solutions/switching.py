"""Where and when controls sit at their bounds: switching functions, switch times and reserves."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.solutions.time_grids import landmarks
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.summaries import Regime, Reserve, Shares, Switch


@dataclass(frozen=True)
class RegimeSettings:
    """How the regimes of a linear control and its switches are read from a solution."""

    #: A regime holds if it does on all but this share of the control's part.
    almost: float = 1e-6
    #: A control is at a bound within this share of its size.
    at_bound: float = 1e-7
    #: A jump that lies on the edge of two steps may still be misplaced by this share of their length.
    misplaced: float = 0.01
    #: The most stretches of a reserve that are listed.
    most_intervals: int = 20
    #: Beside a jump, the steps' mean efforts ring as long as each change is this much larger than the next.
    decay: float = 3.0
    #: They have rung out once a change is below this share of the jump.
    rung_out: float = 1e-3


_SETTINGS = RegimeSettings()


class AtBounds(NamedTuple):
    """A control at its points. All but the first two are shaped (point, time)."""

    x: Array
    #: The points' shares of the control's part.
    weights: Array
    is_low: Array
    is_high: Array
    #: How much of each point's weight is at the `min`, and how much at a `max` above that.
    low: Array
    high: Array


def snapped(solution: Solution) -> Solution:
    """Return the solution with each kept control exactly at the bound that binds.

    The barrier holds it a hair inside.
    """
    problem = solution.problem
    unknowns = solution.unknowns.copy()
    if problem.formulation.controls != "kept":
        return solution
    binding = {each.key: solution.binding[:, i] > 0.5 for i, each in enumerate(problem.formulation.inequalities)}
    for rule, values in problem.evaluated(problem.rules(), solution.unknowns, solution.closure):
        nodes = rule.terms.points.nodes
        terms = rule.terms
        for name, bounds in zip(terms.hamiltonian.efforts, terms.bounds(values), strict=True):
            effort = np.clip(values[name], *bounds)
            for side, bound in zip(("min", "max"), bounds, strict=True):
                if (key := f"controls.{name}.{side}") in binding:
                    near = abs(effort - bound) < 10 * np.sqrt(solution.barrier) * problem.magnitudes.sizes[name]
                    effort = np.where(binding[key][nodes] & near, bound, effort)
            unknowns[nodes, problem.formulation.column[name]] = effort
    return replace(solution, unknowns=unknowns)


def switching_functions(problem: DiscreteProblem, unknowns: Array) -> dict[str, Array]:
    """Return ∂H/∂u of each kept linear control at the nodes: the multiplier of its `max` less that of its `min`."""
    found = {name: np.zeros_like(unknowns[:, 0]) for name in problem.magnitudes.linear}
    for each in (each for each in problem.formulation.inequalities if each.subject in found):
        column = problem.formulation.column[each.multiplier]
        found[each.subject] += unknowns[:, column] * (1 if each.side == "max" else -1)
    return found if problem.formulation.controls == "kept" else {}


def _beside(points: Points, marked: Array) -> Array:
    """Return whether each point, which is a node, shares a cell with a marked one. All ranks must call it."""
    space = points.space
    dofs = points.space.dofs
    starts = np.arange(len(dofs) + 1) * dofs.shape[1]
    cells = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape=(len(dofs), space.halo.size))
    owned = np.zeros((space.halo.owned, marked.shape[1]))
    owned[points.nodes] = marked
    return np.asarray(space.halo.sum(cells.T @ (cells @ space.halo.fill(owned)))[points.nodes] > 0)


def at_bounds(solution: Solution) -> dict[str, AtBounds]:
    """Return where each control is at its bounds.

    A linear control jumps from bound to bound, and the mesh leaves a node on that border in between. It counts towards
    each bound by its nearness to it, and is not singular.
    """
    problem = solution.problem
    found = {}
    has_borders = problem.formulation.controls == "kept" and problem.space.dimension > 0
    for rule, values in problem.evaluated(problem.rules(), solution.unknowns, solution.closure):
        terms = rule.terms
        points = rule.terms.points
        shape = (len(points.x), len(solution.closure.times))
        for name, (least, most) in zip(terms.hamiltonian.efforts, terms.bounds(values), strict=True):
            effort = np.broadcast_to(values[name], shape)
            slack = _SETTINGS.at_bound * problem.magnitudes.sizes[name]
            is_low = effort <= least + slack
            is_high = effort >= most - slack
            low = is_low * 1.0
            high = (is_high & ~is_low) * 1.0
            if has_borders and name in problem.magnitudes.linear:
                on_border = _beside(points, low) & _beside(points, high) & ~is_low & ~is_high
                lowest, highest = (np.broadcast_to(bound, shape)[on_border] for bound in (least, most))
                high[on_border] = (effort[on_border] - lowest) / (highest - lowest)
                low[on_border] = 1 - high[on_border]
            weights = points.weights / problem.space.measure(terms.part)
            found[name] = AtBounds(points.x, weights, is_low, is_high, low, high)
    return found


def shares_at_bounds(solution: Solution) -> dict[str, tuple[Array, Array]]:
    """Return for each linear control and time the shares of its part at its `min`, and at a `max` above that."""
    comm = solution.problem.comm
    linear = solution.problem.magnitudes.linear
    return {
        name: (total(comm, at.weights @ at.low), total(comm, at.weights @ at.high))
        for name, at in (at_bounds(solution) if linear else {}).items()
        if name in linear
    }


def regimes(state: Solution) -> dict[str, Shares]:
    """Return the regimes of a steady state or a cycle."""
    found = {}
    for name, shares in shares_at_bounds(state).items():
        low, high = (float(state.closure.mean @ share) for share in shares)
        found[name] = Shares(min=low, max=high, singular=max(0.0, 1 - low - high))
    return found


def reserves(state: Solution) -> dict[str, Reserve]:
    """Return the reserves of a steady state or a cycle, for each control that is at its `min` in some places only."""
    comm = state.problem.comm
    found = {}
    for name, at in at_bounds(state).items():
        closed = at.low.min(axis=1)
        if _SETTINGS.almost < (share := total(comm, at.weights @ closed)) < 1 - _SETTINGS.almost:
            found[name] = Reserve(share=float(share))
            if state.problem.space.dimension == 1:
                line = np.concatenate(comm.allgather(np.column_stack([at.x, closed])))
                found[name]["intervals"] = _intervals(*line[np.argsort(line[:, 0])].T)
    return found


def _intervals(x: Array, closed: Array) -> list[list[float]]:
    """A point stands for the stretch half-way to its neighbours. One that is partly closed lengthens the interval."""
    borders = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    first, beyond = np.flatnonzero(np.diff(closed == 1, prepend=False, append=False)).reshape(-1, 2).T
    more = np.pad(closed * np.diff(borders), 1)
    intervals = np.column_stack([borders[first] - more[first], borders[beyond] + more[beyond + 1]])
    return intervals[: _SETTINGS.most_intervals].tolist()


def switches(solution: Solution) -> dict[str, list[Switch]]:
    """Return the times at which each linear control changes its regime."""
    problem = solution.problem
    grid = solution.closure.grid
    found = {}
    assert grid is not None
    marks = landmarks(problem.model, grid.edges[-1])
    for name, (_, weights, low, high, *_) in at_bounds(solution).items():
        if name in problem.magnitudes.linear:
            states = {"closed": low & high, "min": low, "max": high, "singular": ~low & ~high}
            holds = [
                total(problem.comm, weights @ state[:, : len(grid.times)]) > 1 - _SETTINGS.almost
                for state in states.values()
            ]
            regimes = np.select(holds, list(states), "mixed")
            found[name] = _switches(solution, regimes, solution.accounts[f"effort_{name}"], marks)
    return found


def _switches(solution: Solution, regimes: Array, effort: Array, marks: Array) -> list[Switch]:
    grid = solution.closure.grid
    assert grid is not None
    stages = grid.stages
    times = grid.times
    edges = grid.edges
    starts = np.flatnonzero(np.append(True, regimes[1:] != regimes[:-1]))
    # Collocation smears a jump over a step, so what lasts less than one is no arc.
    arcs = [(a, b) for a, b in pairwise([*starts, len(regimes)]) if b - a >= stages]
    plain = (grid.weights * np.exp(grid.discount * times)).reshape(-1, stages)
    means = (plain * effort[: len(times)].reshape(plain.shape)).sum(axis=1) / plain.sum(axis=1)
    found: list[Switch] = []
    for (first, end), (begin, last) in pairwise(arcs):
        if regimes[first] == regimes[begin]:
            continue
        time = (times[end - 1] + times[begin]) / 2
        error = edges[begin // stages + 1] - edges[(end - 1) // stages]
        # The last whole step of the one arc and the first of the next: the jump between them keeps the integral.
        before = max(end // stages - 1, first // stages)
        after = min(-(-begin // stages), (last - 1) // stages)
        if len(jump := marks[(marks >= times[end - 1] * (1 - 1e-9)) & (marks < times[begin])]):
            time = jump[0]
            error = 0.0
        elif "mixed" not in (regimes[first], regimes[begin]) and means[before] != means[after]:
            after = _past_ringing(means, before, after, (last - 1) // stages)
            if regimes[first] == "singular":
                before = _past_ringing(means, after, before, -(-first // stages))
            shares = (means[before + 1 : after] - means[after]) / (means[before] - means[after])
            time = edges[before + 1] + shares @ np.diff(edges)[before + 1 : after]
            time = np.clip(time, edges[before + 1], edges[after])
            error = 2 * abs(edges - time).min() + _SETTINGS.misplaced * (edges[after + 1] - edges[before])
        old, new = (cast(Regime, str(regimes[index])) for index in (first, begin))
        found.append({"time": float(time), "from": old, "to": new, "error_estimate": float(error)})
    return found


def _past_ringing(means: Array, across: int, step: int, furthest: int) -> int:
    """Return the first step on the way to `furthest` whose effort does not ring from the jump to the step `across`."""
    away = 1 if step > across else -1
    while (furthest - step) * away >= 2:
        swing, next_swing = abs(np.diff(means[step + away * np.arange(3)]))
        if swing <= max(_SETTINGS.decay * next_swing, _SETTINGS.rung_out * abs(means[across] - means[step])):
            break
        step += away
    return step
