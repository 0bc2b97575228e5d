"""A solution of an optimality system under any closure, and its transfer to other grids and meshes."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.patch import transfer
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import along_time

#: A stock below this share of its first size is gone.
_GONE = 1e-3


@dataclass(frozen=True, eq=False)
class Solution:
    problem: DiscreteProblem
    closure: Closure
    #: Shaped (owned node, column, time).
    unknowns: Array
    #: The stock at time 0, for a path.
    start: Array | None = None
    #: Multiplier × slack of every inequality, as a share of the profit in play.
    barrier: float = 0.0

    def system(self, scales: Array | None = None) -> OptimalitySystem:
        known = (self.unknowns,) if self.start is None else (self.unknowns, self.start)
        scales = self.problem.scales(*known) if scales is None else scales
        rules = self.problem.rules(self.barrier)
        return OptimalitySystem(self.problem, self.closure, scales, self.start, None, rules)

    @functools.cached_property
    def accounts(self) -> dict[str, Array]:
        return self.problem.accounts(self.unknowns, self.closure, self.problem.rules(self.barrier))

    @functools.cached_property
    def means(self) -> dict[str, float]:
        """The accounts of a steady state, or their means over a cycle."""
        return {header: float(self.closure.mean @ column) for header, column in self.accounts.items()}

    @property
    def binding(self) -> Array:
        """How far each inequality binds, from 0 where it is slack to 1: z / (z + slack)."""
        columns = self.problem.formulation.columns("multiplier")
        squares = (self.unknowns[:, columns] / self.problem.typical[columns, None]) ** 2
        return np.asarray(squares / (squares + (self.barrier or 1.0)))

    @functools.cached_property
    def value(self) -> float:
        """A path's objective, or the mean profit of a steady state or a cycle.

        The inequalities that bind are counted, which takes out the barrier's effect to first order.
        Free entry maximises nothing, so its profit stands as it is.
        """
        weights = self.closure.mean if self.start is None else self.closure.weights
        if not self.problem.formulation.looks_ahead:
            return float(weights @ self.system().objective(self.unknowns))
        return float(weights @ self.system().lagrangian(self.unknowns, self.binding))

    @property
    def objective(self) -> float:
        """A path's discounted profit as it stands, whether or not its equations hold."""
        return float(self.closure.weights @ self.system().objective(self.unknowns))

    @property
    def value_scale(self) -> float:
        """What errors of the value are measured against."""
        weights = self.closure.mean if self.start is None else self.closure.weights
        least = self.problem.formulation.least_value * (self.problem.magnitudes.profit * weights.sum())
        return max(abs(self.value), float(weights @ abs(self.accounts["profit"])), least)

    @property
    def barrier_error(self) -> float:
        """Each inequality may cost or earn the barrier's share of the profit in play."""
        weights = self.closure.mean if self.start is None else self.closure.weights
        in_play = max(self.problem.magnitudes.profit * weights.sum(), self.value_scale)
        return self.barrier * len(self.problem.formulation.inequalities) * in_play

    def at(self, times: Array) -> Array:
        """Return the unknowns at other times. Those that may jump are kept from overshooting."""
        grid = self.closure.grid
        if grid is None:
            return np.repeat(self.unknowns, len(times), axis=2)
        times = grid.folded(times, self.closure.period)
        held = self.unknowns[..., : len(grid.times)]
        fields = sum(block.is_field for block in self.problem.blocks)
        values = along_time(grid.interpolation(times, bounded=True), held)
        if self.problem.formulation.controls != "kept":
            values[:, :fields] = along_time(grid.interpolation(times), held[:, :fields])
        if self.closure.tail == 1:
            values[..., times > grid.edges[-1]] = self.unknowns[..., -1:]
        return values

    def under(self, closure: Closure) -> "Solution":
        """Return a guess for another closure."""
        unknowns = self.at(closure.times)
        if closure.tail == self.closure.tail == 1:
            unknowns[..., -1] = self.unknowns[..., -1]
        return replace(self, closure=closure, unknowns=unknowns)

    def on(self, problem: DiscreteProblem, start: Array | None = None) -> "Solution":
        """Return a guess for another mesh, or for the leading blocks alone."""
        unknowns = moved(self.problem, self.unknowns[:, : len(problem.blocks)], problem)
        barrier = self.barrier * (problem.formulation.controls == "kept")
        return Solution(problem, self.closure, unknowns, start, barrier)


def moved(source: DiscreteProblem, unknowns: Array, target: DiscreteProblem) -> Array:
    """Interpolate to another mesh. What lives on a part is taken from that part's nodes alone."""
    old = source.space
    new = target.space
    if old is new:
        return unknowns

    def there(values: Array) -> Array:
        return transfer(source.comm, old.patch, old.halo.fill(values), new.x[: new.halo.owned])

    result = there(unknowns)
    for c, block in enumerate(source.blocks[: unknowns.shape[1]]):
        if block.part != "domain" and block.varies_in_space:
            weights = source.weights[:, c]
            inside = 1.0 * (weights > 0)[:, None]
            mean = total(source.comm, weights @ unknowns[:, c]) / source.extents[c]
            reach = there(inside)
            result[:, c] = np.where(reach > 0, there(unknowns[:, c] * inside) / np.maximum(reach, 1e-300), mean)
    return result


def exhausted(solution: Solution) -> list[str]:
    """Return the stocks that were there at first, and are gone at the last time.

    A barrier may leave one just below zero.
    """
    problem = solution.problem
    accounts = solution.accounts
    means = total(problem.comm, problem.space.volumes @ problem.initial) / problem.space.measure()
    return [
        species.name
        for species, first in zip(problem.model.species, means, strict=True)
        if first > 0 and accounts[f"stock_{species.name}"][-1] < _GONE * first and not species.floor_is_lifted
    ]


def with_totals(problem: DiscreteProblem, unknowns: Array, closure: Closure) -> Array:
    """Set the totals among these unknowns to what the stocks and controls give, and return the unknowns."""
    if totals := problem.formulation.columns("total"):
        rows = Solution(problem, closure, unknowns).system().rows(unknowns)
        unknowns[:, totals] -= total(problem.comm, rows[:, totals].sum(axis=0))
    return unknowns


def tail_gap(solution: Solution) -> float:
    """Return how far the stock of an endless plan still moves after its horizon."""
    x = solution.unknowns
    tail = solution.closure.tail
    return solution.problem.distance(x[..., -1], x[..., -1 - tail]) if tail else 0.0
