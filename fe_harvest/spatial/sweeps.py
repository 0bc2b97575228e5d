"""The preconditioner of large systems: stocks forward in time, then costates backward.

Each sweep is implicit Euler between the collocation times, about one frozen state. Step lengths
are rounded to a few values, so that all steps share a few factorisations or multigrid set-ups.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.geometry.space import Points, Space, multiply
from fe_harvest.numerics.linear import WORK, Direct, Linear, Multigrid, assemble
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.control_law import Entries
from fe_harvest.spatial.fishery import Fishery

#: The most unknowns at one time that are factorised in 1, 2 and 3 dimensions; more go to multigrid.
FACTORISED = (10**7, 200_000, 15_000)
#: A distributed MUMPS solve takes longer than a V-cycle at any size.
FACTORISED_IN_PARALLEL = (10**7, 0, 0)
_STEP_RATIO = 3.0

type Slopes = list[tuple[Points, Entries]]


def blocks(space: Space, transports: list[Any], slopes: Slopes, in_time: Any, times: int) -> Any:
    """This rank's share of a Jacobian, with unknowns ordered by node, field and time."""
    block = len(transports) * times
    mass, in_time, instants = space.mass.tocoo(), in_time.tocoo(), np.arange(times)
    parts = [
        (
            mass.row[:, None] * block + in_time.row,
            mass.col[:, None] * block + in_time.col,
            np.outer(mass.data, in_time.data),
        )
    ]

    def add(rows: Array, columns: Array, key: tuple[int, int], values: Array) -> None:
        index = [nodes[:, None] * block + f * times + instants for nodes, f in zip((rows, columns), key, strict=True)]
        parts.append((index[0], index[1], np.broadcast_to(values, index[0].shape)))

    for f, transport in enumerate(transports):
        entries = transport.tocoo()
        add(entries.row, entries.col, (f, f), entries.data[:, None])
    for points, by_key in slopes:
        for key, values in by_key.items():
            rows, columns, products = points.products(values)
            add(rows, columns, key, -products)
    rows, columns, data = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
    return sparse.coo_array((data, (rows, columns)), shape=(space.halo.size * block,) * 2).tocsr()


class Sweeps:
    """`frozen` holds the slopes of the state to sweep about; its last time is used."""

    def __init__(self, fishery: Fishery, frozen: Slopes) -> None:
        self.fishery, self.space, self.count = fishery, fishery.space, fishery.count
        self.frozen = [
            (points, {key: e[:, -1:].copy() for key, e in entries.items() if max(key) < self.count})
            for points, entries in frozen
        ]
        self.symmetric = self.count == 1 and not fishery.model.species[0].flow
        #: Set when GMRES could not converge with these sweeps.
        self.failed = False
        #: Whether a whole path may then be factorised.
        self.last_resort = False
        #: The most GMRES iterations before giving up.
        self.patience = 120
        self.grid: TimeGrid | None = None
        self._solvers: dict[tuple[int, bool], Linear] = {}

    def _solver(self, level: int, backward: bool) -> Linear:
        key = (level, backward and not self.symmetric)
        if key not in self._solvers:
            shift = self.fishery.discount / 2 * _STEP_RATIO**level
            # Growth faster than the step could follow is cut off, or the sweep would explode.
            tamed = [
                (
                    points,
                    {
                        (i, j): np.minimum(e, (n == 0) * shift / 2 * points.weights[:, None]) if i == j else e
                        for (i, j), e in entries.items()
                    },
                )
                for n, (points, entries) in enumerate(self.frozen)
            ]
            local = blocks(self.space, self.fishery.transports, tamed, shift * sparse.eye_array(self.count), 1)
            matrix = assemble(self.space.halo, local.T if key[1] else local, self.count)
            limits = FACTORISED if self.space.comm.size == 1 else FACTORISED_IN_PARALLEL
            limit = PETSc.Options().getInt("harvest_factorised_limit", limits[self.space.water.dimension - 1])
            if self.space.size * self.count <= limit:
                self._solvers[key] = Direct(self.space.comm, matrix, "sweep_", pivot=False)
            else:
                self._solvers[key] = Multigrid(self.space.comm, matrix, "sweep_")
        return self._solvers[key]

    def solve(self, rows: Array, operators: list[Array], slopes: Slopes) -> Array:
        """Approximately invert the Jacobian with these time operators and slopes."""
        WORK["sweeps"] += 1
        count, halo, times = self.count, self.space.halo, rows.shape[2]
        if times == 1:
            paces, weights = np.array([max(operators[0][0, 0], self.fishery.discount / 2)]), np.ones(1)
        else:
            assert self.grid is not None
            paces, weights = 1 / np.diff(self.grid.times, prepend=self.grid.edges[0]), self.grid.weights
        floor = self.fishery.discount / 2
        levels = np.maximum(np.round(np.log(paces / floor) / np.log(_STEP_RATIO)), -2).astype(int)
        shifts = floor * _STEP_RATIO**levels
        result = np.empty_like(rows)
        result[:, :count] = self._sweep(rows[:, :count], levels, shifts, backward=False)
        if rows.shape[1] == count:
            return result
        stocks, coupling = halo.fill(result[:, :count]), np.zeros((halo.size, count, times))
        for points, entries in slopes:
            there = points.gather(stocks)
            rates = np.zeros_like(there)
            for (row, column), entry in entries.items():
                if column < count <= row:
                    rates[:, row - count] += entry * there[:, column]
            points.spread(rates, coupling)
        carried = np.append(shifts[1:] * weights[1:] / weights[:-1], 0.0)
        result[:, count:] = self._sweep(rows[:, count:] + halo.sum(coupling), levels, carried, backward=True)
        return result

    def _sweep(self, rows: Array, levels: Array, carried: Array, backward: bool) -> Array:
        steps, previous = np.ascontiguousarray(rows.transpose(2, 0, 1)), None
        for k in range(len(steps))[:: -1 if backward else 1]:
            if previous is not None:
                steps[k] += carried[k] * self._mass(previous)
            steps[k] = self._solver(levels[k], backward).solve(steps[k].ravel()).reshape(steps[k].shape)
            previous = steps[k]
        return steps.transpose(1, 2, 0)

    def _mass(self, stocks: Array) -> Array:
        space = self.space
        if space.lumped:
            return space.volumes[:, None] * stocks
        return space.halo.sum(multiply(space.mass, space.halo.fill(stocks)))

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
