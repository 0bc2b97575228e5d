"""The preconditioner of large systems: stocks forward in time, then costates backward.

The sweeps are about one frozen state. All stages of a step, and all steps of about one length,
share a factorisation or a multigrid set-up.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.geometry.points import multiply
from fe_harvest.numerics.linear import WORK, Direct, Linear, Map, Multigrid, assemble, default_options
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timegrid import TimeGrid, one_shift
from fe_harvest.spatial.feedback import feedback, reaction
from fe_harvest.spatial.fishery import Fishery
from fe_harvest.spatial.slopes import Slopes, add_product, blocks

#: The most unknowns at one time that are factorised in 1, 2 and 3 dimensions; more go to multigrid.
FACTORISED = (10**7, 200_000, 15_000)
#: A distributed MUMPS solve takes longer than a V-cycle at any size.
FACTORISED_IN_PARALLEL = (10**7, 0, 0)
#: Shifts within this factor share a solver: on a path, and in a simulation's lone steps of any length.
_SHARED_ON_PATH, _SHARED_ALONE = 1.15, 1.5


class _Step(NamedTuple):
    times: slice
    shift: float
    #: To the basis in which each stage needs only the one before, and back.
    into: Array
    out: Array
    #: What each stage takes from the end of the step before.
    carry: Array


class Sweeps:
    """About `fields`, shaped (owned node, field), whose slopes are the last of `slopes` in time."""

    def __init__(self, fishery: Fishery, fields: Array, slopes: Slopes) -> None:
        self.fishery, self.space, self.count = fishery, fishery.space, fishery.count
        count = self.count
        frozen = [(points, {key: e[:, -1:].copy() for key, e in entries.items()}) for points, entries in slopes]
        self._gain = feedback(fishery, frozen, fields[:, count:]) if fields.shape[1] > count else np.zeros((count, 1))
        self._reactions = [reaction(entries, self._gain) for _, entries in frozen]
        self._frozen = self._closed_loop(frozen, 0)
        self._symmetric = count == 1 and not fishery.model.species[0].flow
        #: Set when GMRES could not converge with these sweeps.
        self.failed = False
        #: Whether a whole path may then be factorised.
        self.last_resort = False
        #: The most GMRES iterations before giving up.
        self.patience = 120
        self._solvers: dict[tuple[float, bool], Linear] = {}
        self._shifts: list[float] = []

    def _closed_loop(self, slopes: Slopes, first: int) -> Slopes:
        """The slopes in the stocks, feedback included, of the rates from field `first` on: stocks or costates."""
        closed = []
        for (points, entries), added in zip(slopes, self._reactions, strict=True):
            keys = sorted((i, j) for i, j in {*entries, *added} if j < self.count and 0 <= i - first < self.count)
            closed.append(
                (points, {(i - first, j): entries.get((i, j), 0.0) + added.get((i, j), 0.0) for i, j in keys})
            )
        return closed

    def _shared(self, shift: float, factor: float) -> float:
        near = min(self._shifts, key=lambda known: abs(np.log(known / shift)), default=np.inf)
        if not shift / factor <= near <= shift * factor:
            self._shifts.append(near := shift)
        return near

    def _solver(self, shift: float, backward: bool) -> Linear:
        key = (shift, backward and not self._symmetric)
        if key not in self._solvers:
            # Growth faster than the step could follow is cut off, or the sweep would explode.
            tamed = [
                (
                    points,
                    {
                        (i, j): np.minimum(e, (n == 0) * shift / 2 * points.weights[:, None]) if i == j else e
                        for (i, j), e in entries.items()
                    },
                )
                for n, (points, entries) in enumerate(self._frozen)
            ]
            local = blocks(self.space, self.fishery.transports, tamed, shift * sparse.eye_array(self.count), 1)
            matrix = assemble(self.space.halo, local.T if key[1] else local, self.count)
            limits = FACTORISED if self.space.comm.size == 1 else FACTORISED_IN_PARALLEL
            limit = PETSc.Options().getInt("harvest_factorised_limit", limits[self.space.tagged.dimension - 1])
            if self.space.size * self.count <= limit:
                # The default ordering gives quadratic elements half as much fill again.
                metis = self.space.comm.size == 1 and PETSc.Sys.hasExternalPackage("metis")
                with default_options("sweep_", {"pc_factor_mat_ordering_type": "metisnd"} if metis else {}):
                    self._solvers[key] = Direct(self.space.comm, matrix, "sweep_", pivot=False)
            else:
                self._solvers[key] = Multigrid(self.space.comm, matrix, "sweep_")
        return self._solvers[key]

    def inverse(self, operator: Array, grid: TimeGrid | None, slopes: Slopes) -> Map:
        """An approximate inverse of the Jacobian with these slopes, and this time operator of the stocks."""
        count, halo = self.count, self.space.halo
        stages = grid.stages if grid else 1
        steps = []
        for first in range(0, len(operator), stages):
            rows = slice(first, first + stages)
            block = operator[rows, rows]
            shift = max(abs(np.linalg.det(block)) ** (1 / stages), self.fishery.discount / 2)
            shift = self._shared(shift, _SHARED_ON_PATH if len(operator) > stages else _SHARED_ALONE)
            steps.append(_Step(rows, shift, *one_shift(block, shift), -operator[rows, first - 1]))
        weights = grid.weights if grid else np.ones(1)
        coupling = self._closed_loop(slopes, count)

        def apply(rows: Array) -> Array:
            WORK["sweeps"] += 1
            result = np.empty_like(rows)
            result[:, :count] = self._forward(steps, rows[:, :count])
            if rows.shape[1] > count:
                forcing = np.zeros((halo.size, count, rows.shape[2]))
                add_product(coupling, halo.fill(result[:, :count]), forcing)
                result[:, count:] = self._backward(steps, (rows[:, count:] + halo.sum(forcing)) * weights) / weights
            return result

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

    def _chain(self, solver: Linear, shift: float, stages: Array) -> Array:
        stages[0] = solver.solve(stages[0])
        for k in range(1, len(stages)):
            stages[k] = solver.solve(stages[k] + shift * self._mass(stages[k - 1]))
        return stages

    def _mass(self, flat: Array) -> Array:
        space, stocks = self.space, flat.reshape(-1, self.count)
        if space.lumped:
            return (space.volumes[:, None] * stocks).ravel()
        return space.halo.sum(multiply(space.mass, space.halo.fill(stocks))).ravel()

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
