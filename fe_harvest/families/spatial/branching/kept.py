"""Any steady state or seasonal cycle as a problem for continuation: with limits, linear or tied controls, or players.

Each inequality has one unknown y in the place of its multiplier z and its slack s (the smoothed normal map):

    z = (√(y² + 4μ) + y) / 2,        s = (√(y² + 4μ) − y) / 2,        so that z s = μ, the barrier.

Both are positive for any y, which is positive where the inequality binds. So Newton's method needs no care for bounds,
and its matrix is that of the interior-point method. The branch is followed in asinh y, in which a price that grows
without bound takes few steps.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.solutions import variation
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian, barrier_weights, relaxation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.branches import crossing_spectrum
from fe_harvest.families.spatial.steady.defect import game_eigenvalues
from fe_harvest.numerics.parallel import Array, dot, largest
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.systems import ParametrisedSystem, Spectrum


@dataclass(frozen=True)
class KeptSettings:
    """How exactly the points of such a branch are solved."""

    tolerance: float = 1e-9
    #: A limit can no longer be met once its price is so many times the typical one.
    unbounded_price: float = 1e4


_SETTINGS = KeptSettings()


@dataclass
class Inverse:
    """A Jacobian that is only ever inverted."""

    solve: Callable[..., Array]
    close: Callable[[], None]

    def apply(self, x: Array) -> Array:
        raise NotImplementedError


class KeptFamily(ParametrisedSystem):
    """Its unknowns are the packed ones of the optimality system, and then the pointwise ones."""

    #: Whether its Jacobians are so nearly singular that only a factorisation bears them.
    is_nearly_singular = False

    def __init__(self, origin: Solution, parameter: str | None) -> None:
        """Without a parameter it is one system of equations, whatever value is named."""
        problem = origin.problem
        self.origin = origin
        self.parameter = parameter
        self.comm = problem.comm
        self.has_spectrum = problem.formulation.is_optimisation and origin.closure.grid is None
        self.compares_eigenvalues = not problem.formulation.is_optimisation and origin.closure.grid is None
        self._multipliers = problem.formulation.columns("multiplier")
        self._price = problem.typical[self._multipliers, None] * barrier_weights(problem)
        self._scales = problem.scales(origin.unknowns)
        self._first = first = origin.system(self._scales)
        self._pointwise = [c for c, block in enumerate(problem.blocks) if block.is_pointwise]
        #: Whether each column has an unknown at each node.
        self._exists = (problem.weights > 0) | np.array([not block.varies_in_space for block in problem.blocks])
        self._units = self._scales.copy()
        self._units[self._multipliers] = 1.0
        self.tolerance = max(_SETTINGS.tolerance, 10 * first.rounding)
        # Efforts that switch from node to node would make a branch of stairs, and prices may grow without bound.
        counted = np.array(
            [b.kind == "stock" or (b.kind in ("control", "multiplier") and not b.is_pointwise) for b in problem.blocks]
        )
        shares = problem.weights / problem.extents * counted
        by_time = np.broadcast_to(shares[..., None], origin.unknowns.shape) / len(origin.closure.times)
        self.weights = np.append(first.packing.pack_rows(by_time), np.zeros(by_time[:, self._pointwise].size))
        self._at = self._cached()

    def _cached(self) -> Callable[[float], tuple[Solution, OptimalitySystem]]:
        """A stretched mesh is shared by all parameter values, so nothing is kept if a shape depends on any."""
        model = self.origin.problem.model

        @functools.lru_cache(maxsize=0 if any(map(model.shape_depends_on, model.parameters)) else 4)
        def at(p: float) -> tuple[Solution, OptimalitySystem]:
            if self.parameter is None:
                return self.origin, self.origin.system(self._scales)
            if model.at(self.parameter, p).discount < 0:
                raise InputError(f"the discount rate is negative at {p:g}: end the branch before that")
            there = variation.at_parameter(self.origin, self.parameter, p)
            return there, there.system(self._scales)

        return at

    def with_parameter(self, name: str, value: float) -> "KeptFamily":
        return self.about(variation.at_parameter(self.origin, name, value))

    def about(self, origin: Solution) -> "KeptFamily":
        """Return the same unknowns, with the problem, closure and barrier of a like solution."""
        other = copy.copy(self)
        other.origin = origin
        other._at = other._cached()
        return other

    def flat(self, scaled: Array) -> Array:
        pointwise = (scaled * self._exists[..., None])[:, self._pointwise]
        return np.append(self._first.packing.pack(scaled), pointwise)

    def _scaled(self, x: Array) -> Array:
        packing = self._first.packing
        scaled = packing.unpack(x[: packing.size]).copy()
        scaled[:, self._pointwise] = x[packing.size :].reshape(scaled[:, self._pointwise].shape)
        return scaled

    def to_rows(self, x: Array) -> Array:
        return self._scaled(x)

    def from_rows(self, rows: Array) -> Array:
        return self.flat(rows)

    @property
    def start(self) -> Array:
        scaled = self.origin.unknowns / self._units[:, None]
        z = np.where(self._exists[:, self._multipliers, None], scaled[:, self._multipliers] / self._price, 1.0)
        scaled[:, self._multipliers] = np.arcsinh(z - self.origin.barrier / z)
        return self.flat(scaled)

    def _complementary(self, scaled: Array) -> tuple[Array, Array]:
        """Return the scaled multipliers and slacks. The smaller of each pair comes from their product."""
        y = np.sinh(scaled[:, self._multipliers])
        larger = (np.sqrt(y**2 + 4 * self.origin.barrier) + abs(y)) / 2
        smaller = self.origin.barrier / larger
        return np.where(y > 0, larger, smaller), np.where(y > 0, smaller, larger)

    def solution(self, x: Array, p: float) -> Solution:
        scaled = self._scaled(x)
        unknowns = scaled * self._units[:, None]
        unknowns[:, self._multipliers] = self._complementary(scaled)[0] * self._price
        return replace(self._at(p)[0], unknowns=unknowns)

    def residual(self, x: Array, p: float) -> Array:
        solution = self.solution(x, p)
        problem = solution.problem
        system = self._at(p)[1]
        columns = self._multipliers
        z, slacks = self._complementary(self._scaled(x))
        sizes = problem.magnitudes.profit / problem.extents[columns, None] / problem.typical[columns, None]
        loosening = solution.barrier * relaxation(problem) * barrier_weights(problem) * z
        rows = system.rows(solution.unknowns)
        rows[:, columns] += problem.weights[:, columns, None] * sizes * (slacks - loosening)
        by_node, by_time = system.row_weights
        return np.append(system.weigh(rows), (rows * by_node * by_time)[:, self._pointwise])

    def linearise(self, x: Array, p: float) -> Inverse:
        jacobian = barrier_jacobian(self.solution(x, p), self._scales)
        jacobian.policy.factorises = self.is_nearly_singular
        system = jacobian.system
        size = system.packing.size
        scaled = self._scaled(x)
        z, slacks = self._complementary(scaled)

        def solve(b: Array, rtol: float = 1e-10) -> Array:
            rows = system.unweigh(b[:size])
            by_node, by_time = system.row_weights
            factors = (np.where(by_node > 0, by_node, 1.0) * by_time)[:, self._pointwise]
            rows[:, self._pointwise] = b[size:].reshape(factors.shape) / factors
            step = jacobian.step(-rows, rtol * np.sqrt(dot(self.comm, b, b))) / self._units[:, None]
            step[:, self._multipliers] *= (z + slacks) / (z * self._price * np.cosh(scaled[:, self._multipliers]))
            return self.flat(step)

        return Inverse(solve, jacobian.close)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        if self.compares_eigenvalues:
            try:
                return Spectrum(0, game_eigenvalues(self.solution(x, p), self._scales))
            except SolverError as error:
                self.compares_eigenvalues = False
                journal.note(f"From {p:.7g} on, Hopf points and branch points would not show: {error}.")
        if not self.has_spectrum:
            return super().spectrum(x, p)
        found = crossing_spectrum(self.solution(x, p), self._scales, vectors)
        if found.vectors is None:
            return found
        return replace(found, vectors=np.pad(found.vectors, ((0, 0), (0, len(x) - found.vectors.shape[1]))))

    def corners(self, x: Array, p: float) -> dict[str, float]:
        """An inequality binds if it does anywhere, and at any time."""
        scaled = np.where(self._exists[..., None], self._scaled(x), -np.inf)
        pairs = zip(self.origin.problem.formulation.inequalities, self._multipliers, strict=True)
        return {each.key: largest(self.comm, scaled[:, column]) for each, column in pairs}

    def unmet(self, x: Array, p: float) -> str | None:
        prices = {key: y for key, y in self.corners(x, p).items() if not key.startswith("controls.")}
        return next((key for key, y in prices.items() if y > np.arcsinh(_SETTINGS.unbounded_price)), None)
