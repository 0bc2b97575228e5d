"""The Jacobian of an optimality system, with its pointwise unknowns eliminated."""

import copy
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete import pointwise
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.local_terms import clock
from fe_harvest.families.spatial.discrete.packing import Bordered
from fe_harvest.families.spatial.discrete.pointwise import Elimination, Pointwise, Triplets
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.solvers.linear.ksp import from_triplets


class Jacobian:
    """`diagonal` holds densities that are taken from ∂²L/∂column²: the barrier's terms, and any regularisation.

    `levels` are the columns of a mixture's levels, if the Jacobian is to give steps uphill and need not be exact.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        unknowns: Array,
        diagonal: dict[int, Array] | None = None,
        levels: Sequence[int] = (),
    ) -> None:
        self.system = system
        self.unknowns = unknowns
        problem = system.problem
        #: The Jacobian of which this is the transpose, if it is one.
        self.original: Jacobian | None = None
        local = system.space.halo.fill(unknowns)
        now = clock(system.closure)
        self.pointwise: Pointwise = [(rule.terms.points, _entries_under(rule, local, now)) for rule in system.rules]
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
            self._condense(diagonal or {}, levels)

    def transpose(self) -> None:
        """Turn the Jacobian of the state equations under a given policy into its transpose."""
        self.original = copy.copy(self)
        self.system = self.system.transposed()
        self.pointwise = [(points, _swapped(entries)) for points, entries in self.pointwise]
        self.fluxes = [(flux, _swapped(entries)) for flux, entries in self.fluxes]

    def _condense(self, diagonal: dict[int, Array], levels: Sequence[int]) -> None:
        """Kept controls live at the nodes, so all parts' entries can be summed there first."""
        system = self.system
        problem = self.system.problem
        shape = system.packing.shape[::2]
        entries = self.uncondensed
        for points, by_key in self.pointwise:
            while by_key:
                key, values = by_key.popitem()
                # Most entries are the same at all times, and are held once.
                at_nodes = np.zeros((shape[0], values.shape[1]))
                at_nodes[points.nodes] = values
                entries[key] = entries[key] + at_nodes if key in entries else at_nodes
        for column in problem.formulation.columns("control"):
            # Where the Hamiltonian is convex in a control, Newton's step would head for its minimum.
            if (column, column) in entries and problem.blocks[column].is_pointwise:
                self._convex.append((column, np.broadcast_to(np.maximum(entries[column, column], 0), shape)))
                entries[column, column] = -abs(entries[column, column])
        for column, density in diagonal.items():
            for row in (row for row, block in enumerate(problem.blocks) if block.dual == problem.blocks[column].name):
                entries[row, column] = entries.get((row, column), 0.0) - problem.weights[:, column, None] * density
        entries = dict(entries)
        # Multipliers go first: their pivots are never zero, and they give a linear control its own.
        self._eliminate(entries, self._pointwise_columns("multiplier"))
        controls = self._pointwise_columns("control")
        pointwise.weaken_saddles(entries, controls, levels)
        self._eliminate(entries, controls)
        owned = np.arange(shape[0])
        self.pointwise = [(Points(system.space, system.space.x[owned], system.space.volumes, owned), entries)]

    def _pointwise_columns(self, kind: str) -> list[int]:
        problem = self.system.problem
        return [column for column in problem.formulation.columns(kind) if problem.blocks[column].is_pointwise]

    def _eliminate(self, entries: Entries, columns: list[int]) -> None:
        weights = self.system.problem.weights
        for column in reversed(columns):
            pivot = np.where(weights[:, column, None] > 0, entries.get((column, column), 0.0), 1.0)
            self.eliminations.append(pointwise.eliminate(entries, column, pivot))

    def apply(self, flat: Array) -> Array:
        system = self.system
        if self.eliminations and system.packing.is_bordered and not self.fluxes:
            return system.joined_rows(self._times_bordered(system.split(flat)))
        local = system.space.halo.fill(system.unpack(flat))
        rows = system.linear_terms(local)
        local *= -1
        pointwise.add_product(self.pointwise, local, rows)
        for flux, entries in self.fluxes:
            there = {slot: flux.at_points(slot, local) for slot in dict.fromkeys(slot for _, slot in entries)}
            for test in dict.fromkeys(test for test, _ in entries):
                flux.spread(test, sum(e * there[slot] for (row, slot), e in entries.items() if row == test), rows)
        del local
        return system.weigh(system.space.halo.sum(rows))

    def _times_bordered(self, x: Bordered) -> Bordered:
        """Apply the condensed entries, which lie at the owned nodes, without room for the eliminated columns."""
        system = self.system
        halo = system.space.halo
        rows = halo.sum(system.linear_terms(halo.fill(x.fields)))
        ((_, entries),) = self.pointwise
        pointwise.subtract_from_fields(entries, x, rows)
        return Bordered(rows, -total(system.comm, pointwise.border_rows(entries, x)))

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
        """Return minus the Hessian of the discounted Lagrangian, scaled so that late times still count."""
        system = self.system
        packing = self.system.packing
        problem = self.system.problem
        weights = system.closure.weights
        duals = [problem.formulation.column[block.dual] for block in problem.blocks]
        spans = np.array([np.bincount(groups, weights)[groups] for groups in map(packing.groups, problem.blocks)])
        right = np.broadcast_to(system.scales[:, None] / np.sqrt(spans), packing.index.shape)
        factors = (right[:, duals] * weights, right)
        rows, columns, values = pointwise.indexed(self.triplets(), packing.index, factors, packing.index[:, duals])
        # In parallel PETSc finds a row's upper triangle from its diagonal entry, so each row must store one.
        diagonal = np.unique(rows)
        entries = (np.append(rows, diagonal), np.append(columns, diagonal), np.append(values, 0.0 * diagonal))
        return from_triplets(system.comm, packing.size, *entries)

    def convex_controls(self) -> int:
        """Count at how many nodes and times a control off its bounds is at a minimum of the Hamiltonian."""
        pivots = {each.column: each.pivot for each in self.eliminations}
        counts = (np.sum(pivots[column] + 2 * convexity > 0, where=convexity > 0) for column, convexity in self._convex)
        return int(total(self.system.comm, sum(counts)))

    def mean_transports(self) -> list[Any]:
        """Return each stock's transport of itself, as a mean over time: what preconditioners work with."""
        transports = list(self.system.problem.transports)
        size = self.system.space.halo.size
        for (row, column), nodes, others, values, _ in self._flux_triplets(np.mean):
            if row == column < len(transports):
                transports[row] = transports[row] + sparse.csr_array((values[:, 0], (nodes, others)), (size, size))
        return transports


def _entries_under(whole: Given, local: Array, now: Values) -> Entries:
    """Return the derivatives of one part's rates at its points, times the quadrature weights."""
    entries: Entries = {}
    for span, piece, rule in whole.pieces(local.shape[2]):
        found = rule.jacobian(rule.values(piece.gather(local), now))
        for key, entry in found.items():
            weighted = rule.terms.points.weights[:, None] * entry
            if rule is whole:
                entries[key] = weighted
                continue
            if key not in entries:
                # The same formula stands for a stock in its own equation, and for its costate in that one's.
                twins = (entries[other] for other in entries if found.get(other) is entry)
                entries[key] = next(twins, np.zeros((len(whole.terms.points.x), weighted.shape[1])))
            entries[key][span] = weighted
    return entries


def _swapped[K](entries: dict[tuple[K, K], Array]) -> dict[tuple[K, K], Array]:
    return {(column, row): entry for (row, column), entry in entries.items()}
