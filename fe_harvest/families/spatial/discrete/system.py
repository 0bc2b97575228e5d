"""The discrete optimality system: blocks of unknowns, and a closure in time.

Unknowns are shaped (owned node, column, time). The residual is minus the derivative of the Lagrangian. For a field:

    mass · (time operator) + transport − ∫ rates − mass · source.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.local_terms import clock
from fe_harvest.families.spatial.discrete.packing import Bordered, Packing
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import along_time, fastest

#: The relative rounding error of a row's largest term, with a margin. No residual can be asked to be smaller.
_ROUNDING = 2e-15


class OptimalitySystem:
    """`start` is the stock at time 0 and `end` the costate at the horizon, where the closure needs them."""

    def __init__(
        self,
        problem: DiscreteProblem,
        closure: Closure,
        scales: Array,
        start: Array | None = None,
        end: Array | None = None,
        rules: Sequence[Given] | None = None,
    ) -> None:
        self.problem = problem
        self.closure = closure
        self.scales = scales
        self.space = problem.space
        self.comm = problem.comm
        self.rules = rules or problem.rules()
        self.packing = Packing(self.space.halo, problem.blocks, closure, problem.weights)
        count = problem.count
        fields = self.packing.fields
        self.operators = [closure.forward] * count + [closure.adjoint] * (fields - count)
        self.transports = list(problem.transports)
        for _ in range(fields // count - 1):
            self.transports += problem.transposed_transports
        given = ((0, start, closure.from_start), (count, end, closure.from_end))
        self._sources = {
            first + s: (self.space.halo.fill(values)[:, s], along)
            for first, values, along in given
            if values is not None and along is not None
            for s in range(count)
        }
        self._pace = (closure.paces / 2 + problem.rate) * np.sqrt(len(closure.times))

    def transposed(self) -> "OptimalitySystem":
        """Return the state equations' linear terms transposed, with unknowns of the size of the costates."""
        problem = self.problem
        scales = np.array([problem.magnitudes.sizes[block.dual] for block in problem.blocks])
        system = OptimalitySystem(problem, self.closure, scales, rules=self.rules)
        system.operators = [operator.T for operator in self.operators]
        system.transports = [transport.T for transport in self.transports]
        return system

    @functools.cached_property
    def row_weights(self) -> tuple[Array, Array]:
        """The factors of the rows, by (node, column, 1) and (column, time).

        They make the norm of a residual the root mean square of the relative change that would satisfy it.
        """
        problem = self.problem
        with np.errstate(divide="ignore"):
            by_node = np.where(problem.weights > 0, 1 / np.sqrt(problem.weights * problem.extents), 0.0)
        by_time = np.empty(self.packing.shape[1:])
        for c, block in enumerate(problem.blocks):
            by_node[:, c] = by_node[:, c] if block.varies_in_space else 1 / problem.extents[c]
            size = self.scales[c]
            if block.kind in ("control", "multiplier"):
                size = problem.magnitudes.profit / problem.extents[c] / size
            by_time[c] = 1 / (size * (self._pace if block.is_field else np.sqrt(self.packing.groups(block)[-1] + 1)))
        return by_node[..., None], by_time

    @functools.cached_property
    def packed_factors(self) -> tuple[Array, Array]:
        """What the assembled Jacobian's own rows and columns are multiplied by."""
        by_node, by_time = self.row_weights
        packing = self.packing
        scales = np.broadcast_to(self.scales[:, None], packing.shape)
        return packing.picked(by_node * by_time), packing.picked(scales)

    @functools.cached_property
    def rounding(self) -> float:
        stiffest = self.problem.stiffness * self.row_weights[0][:, 0, 0]
        squares = total(self.comm, np.sum(stiffest**2)) * np.sum(self._pace**-2.0)
        # Nitsche's penalty makes an edge's rows stiffer still.
        edges = 1 + 10 * bool(self.problem.fluxes)
        return _ROUNDING * edges * float(np.sqrt(squares * self.packing.fields))

    def weigh(self, rows: Array) -> Array:
        fields = self._weighed_fields(rows).ravel()
        if self.packing.fields == rows.shape[1]:
            return fields
        return np.concatenate([fields, self.packing.beside_fields(rows, self.row_weights)])

    def _weighed_fields(self, rows: Array) -> Array:
        by_node, by_time = self.row_weights
        fields = self.packing.fields
        weighed: Array = rows[:, :fields] * by_node[:, :fields]
        weighed *= by_time[:fields]
        return weighed

    def unweigh(self, flat: Array) -> Array:
        by_node, by_time = self.row_weights
        rows = self.packing.unpack_rows(flat) / np.where(by_node > 0, by_node, 1.0)
        rows /= by_time
        return rows

    def pack(self, unknowns: Array) -> Array:
        return self.packing.pack(unknowns / self.scales[:, None])

    def unpack(self, flat: Array) -> Array:
        return self.packing.unpack(flat) * self.scales[:, None]

    def split(self, flat: Array) -> Bordered:
        """Do as `unpack` does, for a packing that is bordered. So do the next three for the other directions."""
        fields, border = self.packing.split(flat)
        return Bordered(fields * self.scales[: fields.shape[1], None], border * self.scales[:, None])

    def joined(self, unknowns: Bordered) -> Array:
        fields, border = unknowns
        scales = self.scales[:, None]
        return self.packing.joined(Bordered(fields / scales[: fields.shape[1]], border / scales))

    def split_rows(self, flat: Array) -> Bordered:
        by_node, by_time = self.row_weights
        fields, border = self.packing.split(flat)
        fields = fields / by_node[:, : fields.shape[1]]
        fields /= by_time[: fields.shape[1]]
        return Bordered(fields, border * self.problem.extents[:, None] / by_time)

    def joined_rows(self, rows: Bordered) -> Array:
        border = rows.border / self.problem.extents[:, None] * self.row_weights[1]
        return self.packing.joined(Bordered(self._weighed_fields(rows.fields), border))

    def mean_square_weights(self) -> Array:
        """Return weights that make Σ weights · x² a mean square of the packed unknowns at one time."""
        return self.packing.pack_rows((self.problem.weights / self.problem.extents)[..., None])

    @functools.cached_property
    def _fast_operators(self) -> list[Any]:
        return list(map(fastest, self.operators))

    def linear_terms(self, local: Array, with_source: bool = False) -> Array:
        """Return the time operators and constant transport, summed over this rank's cells."""
        rows = np.empty_like(local)
        rows[:, len(self.transports) :] = 0
        for f, (operator, transport) in enumerate(zip(self._fast_operators, self.transports, strict=True)):
            field = np.ascontiguousarray(local[:, f])
            change = along_time(operator, field)
            if with_source and f in self._sources:
                change += np.outer(*self._sources[f])
            if self.space.dimension:
                rows[:, f] = multiply(self.space.mass, change)
                rows[:, f] += multiply(transport, field)
            else:
                rows[:, f] = self.space.volumes[:, None] * change
        return rows

    def rows(self, unknowns: Array) -> Array:
        """Return the residual before it is scaled and packed."""
        local = self.space.halo.fill(unknowns)
        now = clock(self.closure)
        rows = self.linear_terms(local, with_source=True)
        for _, piece, rule in (each for whole in self.rules for each in whole.pieces(local.shape[2])):
            terms = rule.terms
            there = piece.gather(local)
            rates = np.zeros_like(there)
            for column, rate in terms.evaluate(terms.hamiltonian.rates, rule.values(there, now)).items():
                rates[:, column] = -terms.points.weights[:, None] * rate
            piece.spread(rates, rows)
        for flux in self.problem.fluxes:
            for slot, rate in flux.kernels.rates(flux.values(local, now)).items():
                flux.spread(slot, -flux.weights * rate, rows)
        return self.space.halo.sum(rows)

    def objective(self, unknowns: Array) -> Array:
        """Return the profit at each time, with the terminal value at the last."""
        value = np.zeros(len(self.closure.times))
        for rule, values in self.problem.evaluated(self.rules, unknowns, self.closure):
            points = rule.terms.points
            for density in rule.terms.evaluate(rule.terms.hamiltonian.objective, values).values():
                value += points.weights @ np.broadcast_to(density, (len(points.x), len(value)))
        return np.asarray(total(self.comm, value))

    def lagrangian(self, unknowns: Array, counted: Array | float = 1.0) -> Array:
        """Return at each time the objective less each multiplier times its equation's residual.

        It is stationary at a solution, so its error is the residual's squared. `counted` weighs the inequalities.
        """
        problem = self.problem
        value = np.zeros(len(self.closure.times))
        rows = self.rows(unknowns)
        column = problem.formulation.column
        for c in problem.formulation.columns("stock", "total"):
            if (dual := problem.blocks[c].dual) in column:
                value -= np.einsum("nt,nt->t", unknowns[:, column[dual]], rows[:, c])
        if multipliers := problem.formulation.columns("multiplier"):
            value -= np.sum(counted * unknowns[:, multipliers] * rows[:, multipliers], axis=(0, 1))
        return np.asarray(self.objective(unknowns) + total(self.comm, value))

    def norm(self, rows: Array) -> float:
        """Return the norm of a residual, with the equations of the pointwise unknowns."""
        by_node, by_time = self.row_weights
        squares = np.sum(self.packing.beside_fields(rows, self.row_weights) ** 2)
        for c, block in enumerate(self.problem.blocks):
            if block.is_field or block.is_pointwise:
                squares += by_node[:, c, 0] ** 2 @ np.square(rows[:, c]) @ by_time[c] ** 2
        return float(np.sqrt(total(self.comm, squares)))

    def residual(self, flat: Array) -> Array:
        return self.weigh(self.rows(self.unpack(flat)))
