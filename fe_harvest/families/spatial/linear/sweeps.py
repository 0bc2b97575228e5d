"""The preconditioner of large systems: stocks forward in time, then costates backward.

The sweeps are about one frozen state. All stages of a step, and all steps of about one length,
share a factorisation or a multigrid set-up.
"""

from dataclasses import dataclass
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.pointwise import (
    Pointwise,
    add_product,
    indexed,
    linear_triplets,
    pointwise_triplets,
)
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.families.spatial.linear.feedback import among_costates, feedback, reaction
from fe_harvest.families.spatial.linear.stage_inverses import StageInverse, StageInverses
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import one_shift
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.ksp import Map, assemble, from_triplets


@dataclass(frozen=True)
class SweepSettings:
    """Which stages of a sweep share a solver."""

    #: Shifts within this factor share a solver on a path.
    shared_on_path: float = 1.15
    #: A simulation's lone steps, which are of any length, share one within this factor.
    shared_alone: float = 1.5
    #: Without a discount, the least shift as a share of the stock's own rate.
    least_shift: float = 0.01


_SETTINGS = SweepSettings()


class _Step(NamedTuple):
    times: slice
    shift: float
    #: To the basis in which each stage needs only the one before, and back.
    into: Array
    out: Array
    #: What each stage takes from the end of the step before.
    carry: Array


class Sweeps:
    """Frozen about the last time of a Jacobian, or about its mean over the last period."""

    def __init__(self, about: Jacobian) -> None:
        problem = about.system.problem
        closure = about.system.closure
        self.problem = problem
        self.space = problem.space
        self.count = problem.count
        self.fields = about.system.packing.fields
        self._transports = about.mean_transports()
        last = closure.years == closure.years[-1] if closure.period else np.arange(len(closure.times))[-1:]

        def mean(values: Array) -> Array:
            return np.asarray((values[..., last] if values.shape[-1] > 1 else values).mean(axis=-1, keepdims=True))

        frozen = [
            (points, {key: mean(entry) for key, entry in entries.items() if max(key) < self.fields})
            for points, entries in about.pointwise
        ]
        gain = np.zeros((0, self.count))
        if self.fields > self.count:
            gain = feedback(problem, self._transports, frozen, mean(about.unknowns)[:, self.count : self.fields, 0])
        self._reactions = [reaction(entries, gain) for _, entries in frozen]
        self._frozen = self._closed_loop(frozen)
        #: In a game the costates' own derivatives are not the transposes of the stocks', and couple the players.
        self._is_game = self.fields > 2 * self.count
        self._of_costates = [(at, among_costates(entries, gain)) for at, entries in frozen] if self._is_game else []
        is_plain = not (problem.model.species[0].flow or problem.fluxes or self._is_game)
        self._symmetric = self.count == 1 and is_plain
        self._inverses = StageInverses(problem, self._symmetric)
        self._solvers: dict[tuple[float, bool], StageInverse] = {}
        self._shifts: list[float] = []
        #: The latest closure, with its steps.
        self._steps: tuple[Closure, list[_Step]] | None = None
        #: By direction: the matrix without a shift. And by the fields at a node: the mass matrix.
        self._unshifted: dict[bool, Any] = {}
        self._masses: dict[int, Any] = {}

    def _closed_loop(self, pointwise: Pointwise) -> Pointwise:
        """Return the derivatives of the stocks' rates in the stocks, feedback included."""
        closed = []
        for (points, entries), added in zip(pointwise, self._reactions, strict=True):
            keys = sorted(key for key in {*entries, *added} if max(key) < self.count)
            closed.append((points, {key: entries.get(key, 0.0) + added.get(key, 0.0) for key in keys}))
        return closed

    def _coupling(self, pointwise: Pointwise) -> Pointwise:
        """Return the derivatives of the costates' rates in the stocks. What feedback does not change is not copied."""
        count = self.count
        coupling = []
        for (points, entries), added in zip(pointwise, self._reactions, strict=True):
            closed = entries | {key: entries.get(key, 0.0) + each for key, each in added.items() if key[0] >= count}
            coupling.append(
                (points, {(i - count, j): e for (i, j), e in closed.items() if j < count <= i < self.fields})
            )
        return coupling

    def _shared(self, shift: float, factor: float) -> float:
        near = min(self._shifts, key=lambda known: abs(np.log(known / shift)), default=np.inf)
        if not shift / factor <= near <= shift * factor:
            self._shifts.append(near := shift)
        return near

    def _set_up(self, steps: list[_Step], directions: list[bool]) -> None:
        """Make the solvers before GMRES takes its memory. What they are made from is kept only for lone steps."""
        for step, is_backward in product(steps, directions):
            self._solver(step.shift, is_backward)
        if len(steps) > 1:
            self._drop_matrices()

    def _solver(self, shift: float, backward: bool) -> StageInverse:
        key = (shift, backward and not self._symmetric)
        if key not in self._solvers:
            self._solvers[key] = self._inverses.of(self._matrix(*key), shift)
        return self._solvers[key]

    def _matrix(self, shift: float, transposed: bool) -> Any:
        """Return shift · mass + transport − growth. Growth faster than the step could follow is cut off.

        Without that the sweep would explode. What is cut off goes to the diagonal, so that one assembly serves all.
        """
        frozen = self._frozen
        transports = self._transports
        if transposed and self._is_game:
            frozen = self._of_costates
            transports = transports * (self.fields // self.count - 1)
        count = len(transports)
        if transposed not in self._unshifted:
            self._unshifted[transposed] = self._assembled(frozen, transports, transposed)
        if count not in self._masses:
            self._masses[count] = assemble(self.space.halo, sparse.kron(self.space.mass, np.eye(count), "csr"), count)
        matrix = self._unshifted[transposed].copy()
        matrix.axpy(shift, self._masses[count], PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        water, entries = frozen[0]
        excess = np.zeros((len(water.x), count))
        for s in range(count):
            excess[:, s, None] = np.maximum(entries.get((s, s), 0.0) - shift / 2 * water.weights[:, None], 0)
        if anywhere(self.space.comm, excess):
            diagonal = matrix.createVecLeft()
            diagonal.array_w[:] = self.space.halo.sum(water.lumped(excess)).ravel()
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()
        return matrix

    def _assembled(self, frozen: Pointwise, transports: list[Any], transposed: bool) -> Any:
        """Return transport − growth, with places for the mass. All growth on a shore is cut off."""
        count = len(transports)
        water, *shores = frozen
        tamed = [water, *((points, _without_growth(entries)) for points, entries in shores)]
        stored_zero = sparse.csr_array(([0.0], [0], [0, 1]))
        linear = linear_triplets(self.space.mass, transports, [stored_zero] * count)
        halo = self.space.halo
        index = (halo.global_index[:, None] * count + np.arange(count))[..., None]
        rows, columns, values = indexed(chain(linear, pointwise_triplets(tamed)), index)
        rows, columns = (columns, rows) if transposed else (rows, columns)
        return from_triplets(halo.comm, halo.owned * count, rows, columns, values, count)

    def _steps_of(self, closure: Closure) -> list[_Step]:
        if self._steps and self._steps[0] is closure:
            return self._steps[1]
        least = self.problem.discount / 2 or _SETTINGS.least_shift * self.problem.rate
        steps = []
        for span in closure.steps:
            near = closure.forward[span, max(span.start - 1, 0) : span.stop].toarray()
            block = near[:, -len(near) :]
            shift = max(abs(np.linalg.det(block)) ** (1 / len(block)), least)
            shift = self._shared(shift, _SETTINGS.shared_on_path if len(closure.steps) > 1 else _SETTINGS.shared_alone)
            steps.append(_Step(span, shift, *one_shift(block, shift), -near[:, 0]))
        self._steps = (closure, steps)
        return steps

    def inverse(self, closure: Closure, pointwise: Pointwise, is_transposed: bool = False) -> Map:
        """Return an approximate inverse of the Jacobian with these pointwise terms.

        It leaves out what ties a cycle's ends, and overwrites the rows that it is given.
        """
        count = self.count
        fields = self.fields
        halo = self.space.halo
        steps = self._steps_of(closure)
        self._set_up(steps, [is_transposed, *([True] if fields > count else [])])
        coupling = self._coupling(pointwise)
        weights = closure.weights
        to_totals = [(at, {k: e for k, e in entries.items() if k[1] < fields <= k[0]}) for at, entries in pointwise]

        of_stocks = self._backward if is_transposed else self._forward

        def apply(rows: Array) -> Array:
            WORK["sweeps"] += 1
            rows[:, :count] = of_stocks(steps, rows[:, :count])
            if fields > count:
                forcing = np.zeros((halo.size, fields - count, rows.shape[2]))
                add_product(coupling, halo.fill(rows[:, :count]), forcing)
                costates = rows[:, count:fields]
                costates += halo.sum(forcing)
                del forcing
                costates *= weights
                np.divide(self._backward(steps, costates), weights, out=costates)
            if rows.shape[1] > fields:
                # Totals and prices follow from the fields, and GMRES makes up for their effect on them.
                forcing = np.zeros((halo.size, *rows.shape[1:]))
                add_product(to_totals, halo.fill(rows), forcing)
                rows[:, fields:] = total(halo.comm, rows[:, fields:].sum(axis=0) + forcing[:, fields:].sum(axis=0))
            return rows

        return apply

    def _forward(self, steps: list[_Step], rows: Array) -> Array:
        flat = np.ascontiguousarray(rows.reshape(-1, rows.shape[2]).T)
        for span, shift, into, out, carry in steps:
            if span.start:
                flat[span] += np.outer(carry, self._mass(flat[span.start - 1]))
            flat[span] = out @ self._chain(self._solver(shift, False), shift, into @ flat[span])
        return flat.T.reshape(rows.shape)

    def _backward(self, steps: list[_Step], rows: Array) -> Array:
        flat = np.ascontiguousarray(rows.reshape(-1, rows.shape[2]).T)
        for span, shift, into, out, carry in reversed(steps):
            flat[span] = into[::-1].T @ self._chain(self._solver(shift, True), shift, out.T[::-1] @ flat[span])
            if span.start:
                flat[span.start - 1] += self._mass(carry @ flat[span])
        return flat.T.reshape(rows.shape)

    def _chain(self, solver: StageInverse, shift: float, stages: Array) -> Array:
        stages[0] = solver.solve(stages[0])
        for k in range(1, len(stages)):
            stages[k] = solver.solve(stages[k] + shift * self._mass(stages[k - 1]))
        return stages

    def _mass(self, flat: Array) -> Array:
        space = self.space
        stocks = flat.reshape(self.space.halo.owned, -1) if len(flat) else flat.reshape(0, self.count)
        if space.lumped:
            return (space.volumes[:, None] * stocks).ravel()
        return space.halo.sum(multiply(space.mass, space.halo.fill(stocks))).ravel()

    def _drop_matrices(self) -> None:
        for matrix in (*self._masses.values(), *self._unshifted.values()):
            matrix.destroy()
        self._masses.clear()
        self._unshifted.clear()

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
        self._inverses.close()
        self._drop_matrices()


def _without_growth(entries: Entries) -> Entries:
    return {(i, j): np.minimum(entry, 0.0) if i == j else entry for (i, j), entry in entries.items()}
