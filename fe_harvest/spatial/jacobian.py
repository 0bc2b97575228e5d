"""The Jacobian of an optimality system, with its pointwise unknowns eliminated."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.geometry.points import Points
from fe_harvest.numerics.linear import from_triplets
from fe_harvest.numerics.parallel import Array, anywhere, dot, total
from fe_harvest.spatial import pointwise
from fe_harvest.spatial.part import clock
from fe_harvest.spatial.pointwise import Elimination, Entries, Pointwise, Triplets
from fe_harvest.spatial.solver_policy import SolverPolicy

if TYPE_CHECKING:
    from fe_harvest.spatial.system import OptimalitySystem

#: The relative residual of a linear solve is never asked to be below this.
_FINEST = 1e-13


class Jacobian:
    """`diagonal` holds densities that are taken from ∂²L/∂column²: the barrier's terms, and any regularisation."""

    def __init__(
        self,
        system: "OptimalitySystem",
        unknowns: Array,
        diagonal: dict[int, Array] | None = None,
        policy: SolverPolicy | None = None,
    ) -> None:
        self.system, self.unknowns, problem = system, unknowns, system.problem
        self.pointwise: Pointwise = []
        for rule, values in problem.evaluated(system.rules, unknowns, system.closure):
            points = rule.terms.points
            self.pointwise.append((points, {k: points.weights[:, None] * e for k, e in rule.jacobian(values).items()}))
        local, now = system.space.halo.fill(unknowns), clock(system.closure)
        self.fluxes = [
            (flux, {key: flux.weights * e for key, e in flux.kernels.jacobian(flux.values(local, now)).items()})
            for flux in problem.fluxes
        ]
        found = (entry for _, entries in (*self.pointwise, *self.fluxes) for entry in entries.values())
        if anywhere(system.comm, [not np.isfinite(entry).all() for entry in found]):
            raise SolverError("the Jacobian is not finite")
        #: At the owned nodes: the entries that the eliminations start from, and those steps.
        self.uncondensed: Entries = {}
        self.eliminations: list[Elimination] = []
        self._convex: list[tuple[int, Array]] = []
        if problem.formulation.controls == "kept":
            self._condense(diagonal or {})
        policy = policy or system.policy
        self._owns_policy, self.policy = policy is None, policy or SolverPolicy()
        self._solver: Any = None

    def _condense(self, diagonal: dict[int, Array]) -> None:
        """Kept controls live at the nodes, so all parts' entries can be summed there first."""
        system, problem = self.system, self.system.problem
        shape, entries = system.packing.shape[::2], self.uncondensed
        for points, by_key in self.pointwise:
            for key, values in by_key.items():
                entries.setdefault(key, np.zeros(shape))[points.nodes] += values
        for column in problem.formulation.columns("control"):
            # Where the Hamiltonian is convex in a control, Newton's step would head for its minimum.
            if (column, column) in entries and problem.blocks[column].is_pointwise:
                self._convex.append((column, np.maximum(entries[column, column], 0)))
                entries[column, column] = -abs(entries[column, column])
        for column, density in diagonal.items():
            for row in (row for row, block in enumerate(problem.blocks) if block.dual == problem.blocks[column].name):
                entries[row, column] = entries.get((row, column), 0.0) - problem.weights[:, column, None] * density
        entries = dict(entries)
        # Multipliers go first: their pivots are never zero, and they give a linear control its own.
        for column in reversed([c for c, block in enumerate(problem.blocks) if block.is_pointwise]):
            pivot = np.where(problem.weights[:, column, None] > 0, entries.get((column, column), 0.0), 1.0)
            self.eliminations.append(pointwise.eliminate(entries, column, pivot))
        owned = np.arange(shape[0])
        self.pointwise = [(Points(system.space, system.space.x[owned], system.space.volumes, owned), entries)]

    def apply(self, flat: Array) -> Array:
        system = self.system
        local = system.space.halo.fill(system.unpack(flat))
        rows = system.linear_terms(local)
        local *= -1
        pointwise.add_product(self.pointwise, local, rows)
        for flux, entries in self.fluxes:
            there = {slot: flux.at_points(slot, local) for slot in flux.kernels.inputs}
            for test in dict.fromkeys(test for test, _ in entries):
                flux.spread(test, sum(e * there[slot] for (row, slot), e in entries.items() if row == test), rows)
        return system.weigh(system.space.halo.sum(rows))

    def _flux_triplets(self, reduce: Any = None) -> Iterator[Triplets]:
        for flux, entries in self.fluxes:
            for ((row, test), (column, trial)), values in entries.items():
                values = values if reduce is None else reduce(values, axis=1, keepdims=True)
                nodes, others, products = flux.points.partial_products(test, trial, values)
                yield Triplets((row, column), nodes, others, -products)

    def triplets(self) -> Iterator[Triplets]:
        system = self.system
        return chain(
            pointwise.linear_triplets(system.space.mass, system.transports, system.operators),
            pointwise.pointwise_triplets(self.pointwise),
            self._flux_triplets(),
        )

    def symmetric_matrix(self) -> Any:
        """Minus the Hessian of the discounted Lagrangian, scaled alike on both sides so that late times still count."""
        system, packing, problem = self.system, self.system.packing, self.system.problem
        weights, duals = system.closure.weights, [problem.formulation.column[block.dual] for block in problem.blocks]
        spans = np.array([np.bincount(groups, weights)[groups] for groups in map(packing.groups, problem.blocks)])
        right = np.broadcast_to(system.scales[:, None] / np.sqrt(spans), packing.index.shape)
        factors = (right[:, duals] * weights, right)
        rows, columns, values = pointwise.indexed(self.triplets(), packing.index, factors, packing.index[:, duals])
        # In parallel PETSc finds a row's upper triangle from its diagonal entry, so each row must store one.
        diagonal = np.unique(rows)
        entries = (np.append(rows, diagonal), np.append(columns, diagonal), np.append(values, 0.0 * diagonal))
        return from_triplets(system.comm, packing.size, *entries)

    def convex_controls(self) -> int:
        """At how many nodes and times a control off its bounds is at a minimum of the Hamiltonian."""
        pivots = {each.column: each.pivot for each in self.eliminations}
        counts = (np.sum(pivots[column] + 2 * convexity > 0, where=convexity > 0) for column, convexity in self._convex)
        return int(total(self.system.comm, sum(counts)))

    def mean_transports(self) -> list[Any]:
        """Each stock's transport of itself, as a mean over time: what preconditioners work with."""
        transports, size = list(self.system.problem.transports), self.system.space.halo.size
        for (row, column), nodes, others, values, _ in self._flux_triplets(np.mean):
            if row == column < len(transports):
                transports[row] = transports[row] + sparse.csr_array((values[:, 0], (nodes, others)), (size, size))
        return transports

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        if self._solver is None:
            self._solver = self.policy.solver(self)
        try:
            return np.asarray(self._solver.solve(b, rtol))
        except SolverError:
            if (rescue := self.policy.rescue(self, self._solver)) is None:
                raise
        self._solver.close()
        self._solver = rescue
        return rescue.solve(b)

    def step(self, rows: Array, accuracy: float) -> Array:
        """The change of all unknowns, pointwise ones too, that takes the residual `rows` down to this norm."""
        system, rows = self.system, -rows
        for column, pivot, below, _ in self.eliminations:
            for row, entry in below.items():
                rows[:, row] -= entry * rows[:, column] / pivot
        flat = system.weigh(rows)
        size = np.sqrt(dot(system.comm, flat, flat))
        step = system.unpack(self.solve(flat, float(np.clip(accuracy / max(size, 1e-300), _FINEST, 0.1))))
        for column, pivot, _, beside in reversed(self.eliminations):
            step[:, column] = -(rows[:, column] + sum(entry * step[:, j] for j, entry in beside.items())) / pivot
        return step

    def release_solver(self) -> None:
        """It can still be applied."""
        if self._solver is not None:
            self.policy.release(self._solver)
        self._solver = None

    def close(self) -> None:
        self.release_solver()
        if self._owns_policy:
            self.policy.close()
