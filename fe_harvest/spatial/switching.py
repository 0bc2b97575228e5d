"""Where and when controls sit at their bounds: switching functions, switch times and reserves."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fe_harvest.numerics.parallel import Array, total
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.solution import Solution
from fe_harvest.spatial.time_grids import landmarks
from fe_harvest.summaries import Reserve, Shares, Switch

#: A regime holds if it does on all but this share of the control's part.
_ALMOST = 1e-6
#: A control is at a bound within this share of its size.
_AT_BOUND = 1e-7
#: The most stretches of a reserve that are listed.
_MOST_INTERVALS = 20


def snapped(solution: Solution) -> Solution:
    """With each kept control exactly at the bound that binds. The barrier holds it a hair inside."""
    problem, unknowns = solution.problem, solution.unknowns.copy()
    if problem.formulation.controls != "kept":
        return solution
    binding = {each.key: solution.binding[:, i] > 0.5 for i, each in enumerate(problem.formulation.inequalities)}
    for rule, values in problem.evaluated(problem.rules(), solution.unknowns, solution.closure):
        nodes, terms = rule.terms.points.nodes, rule.terms
        for name, bounds in zip(terms.hamiltonian.efforts, terms.bounds(values), strict=True):
            effort = np.clip(values[name], *bounds)
            for side, bound in zip(("min", "max"), bounds, strict=True):
                if (key := f"controls.{name}.{side}") in binding:
                    near = abs(effort - bound) < 10 * np.sqrt(solution.barrier) * problem.magnitudes.sizes[name]
                    effort = np.where(binding[key][nodes] & near, bound, effort)
            unknowns[nodes, problem.formulation.column[name]] = effort
    return replace(solution, unknowns=unknowns)


def switching_functions(problem: DiscreteProblem, unknowns: Array) -> dict[str, Array]:
    """∂H/∂u of each kept linear control at the nodes: the multiplier of its `max` less that of its `min`."""
    found = {name: np.zeros_like(unknowns[:, 0]) for name in problem.magnitudes.linear}
    for each in (each for each in problem.formulation.inequalities if each.subject in found):
        column = problem.formulation.column[each.multiplier]
        found[each.subject] += unknowns[:, column] * (1 if each.side == "max" else -1)
    return found if problem.formulation.controls == "kept" else {}


def at_bounds(solution: Solution) -> dict[str, tuple[Array, Array, Array, Array]]:
    """For each control: its points' places and weights, and whether it is at its `min` and its `max` at each time."""
    problem, found = solution.problem, {}
    for rule, values in problem.evaluated(problem.rules(), solution.unknowns, solution.closure):
        terms, points = rule.terms, rule.terms.points
        shape = (len(points.x), len(solution.closure.times))
        for name, (low, high) in zip(terms.hamiltonian.efforts, terms.bounds(values), strict=True):
            slack = _AT_BOUND * problem.magnitudes.sizes[name]
            sides = (
                np.broadcast_to(side, shape) for side in (values[name] <= low + slack, values[name] >= high - slack)
            )
            found[name] = (points.x, points.weights / problem.space.measure(terms.part), *sides)
    return found  # type: ignore[return-value]


def shares_at_bounds(solution: Solution) -> dict[str, tuple[Array, Array]]:
    """For each linear control and time, the shares of its part at its `min`, and at a `max` above that."""
    comm, linear = solution.problem.comm, solution.problem.magnitudes.linear
    return {
        name: (total(comm, weights @ low), total(comm, weights @ (high & ~low)))
        for name, (_, weights, low, high) in (at_bounds(solution) if linear else {}).items()
        if name in linear
    }


def regimes(state: Solution) -> dict[str, Shares]:
    """Of a steady state or a cycle."""
    found = {}
    for name, shares in shares_at_bounds(state).items():
        low, high = (float(state.closure.mean @ share) for share in shares)
        found[name] = Shares(min=low, max=high, singular=max(0.0, 1 - low - high))
    return found


def reserves(state: Solution) -> dict[str, Reserve]:
    """Of a steady state or a cycle, for each control that is left at its `min` in some places and not in others."""
    comm, found = state.problem.comm, {}
    for name, (x, weights, low, _) in at_bounds(state).items():
        closed = low.all(axis=1)
        if _ALMOST < (share := total(comm, weights @ closed)) < 1 - _ALMOST:
            found[name] = Reserve(share=float(share))
            if state.problem.space.dimension == 1:
                found[name]["intervals"] = _intervals(np.concatenate(comm.allgather(np.column_stack([x, closed]))))
    return found


def _intervals(line: Array) -> list[list[float]]:
    x, closed = line[np.argsort(line[:, 0])].T
    borders = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    return borders[np.flatnonzero(np.diff(closed, prepend=0, append=0))].reshape(-1, 2)[:_MOST_INTERVALS].tolist()


def switches(solution: Solution) -> dict[str, list[Switch]]:
    """The times at which each linear control changes its regime."""
    problem, grid, found = solution.problem, solution.closure.grid, {}
    assert grid is not None
    marks = landmarks(problem.model, grid.edges[-1])
    for name, (_, weights, low, high) in at_bounds(solution).items():
        if name in problem.magnitudes.linear:
            states = {"closed": low & high, "min": low, "max": high, "singular": ~low & ~high}
            holds = [
                total(problem.comm, weights @ state[:, : len(grid.times)]) > 1 - _ALMOST for state in states.values()
            ]
            regimes = np.select(holds, list(states), "mixed")
            found[name] = _switches(solution, regimes, solution.accounts[f"effort_{name}"], marks)
    return found


def _switches(solution: Solution, regimes: Array, effort: Array, marks: Array) -> list[Switch]:
    grid = solution.closure.grid
    assert grid is not None
    stages, times, edges = grid.stages, grid.times, grid.edges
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
        # The last whole step of the one arc and the first of the next: the jump between them keeps the integral.
        before, after = max(end // stages - 1, first // stages), min(-(-begin // stages), (last - 1) // stages)
        if len(jump := marks[(marks >= times[end - 1] * (1 - 1e-9)) & (marks < times[begin])]):
            time = jump[0]
        elif "mixed" not in (regimes[first], regimes[begin]) and means[before] != means[after]:
            shares = (means[before + 1 : after] - means[after]) / (means[before] - means[after])
            time = edges[before + 1] + np.clip(shares, 0, 1) @ np.diff(edges)[before + 1 : after]
        found.append({"time": float(time), "from": str(regimes[first]), "to": str(regimes[begin])})  # type: ignore[typeddict-item]
    return found
