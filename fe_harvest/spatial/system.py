"""The discrete equations at one time or many, as one system for Newton's method.

Unknowns are shaped (node, field, time). The fields are the stocks, or stocks and costates.
For each field:  mass · (time operator) + transport − ∫ rates = mass · source.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.geometry.points import multiply
from fe_harvest.numerics.linear import Direct, Krylov, Linear, assemble
from fe_harvest.numerics.newton import newton
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.control_law import Entries
from fe_harvest.spatial.fishery import Fishery, Place
from fe_harvest.spatial.slopes import Slopes, add_product, blocks
from fe_harvest.spatial.sweeps import Sweeps

#: The most unknowns that are factorised whole in 1, 2 and 3 dimensions: at one time, and at many.
DIRECT_STEADY = (10**7, 100_000, 20_000)
DIRECT_PATH = (200_000, 2000, 2000)
#: The most for which a factorisation is tried after the sweeps have failed.
DIRECT_RESCUE = (10**6, 200_000, 60_000)


class Law(Protocol):
    @property
    def place(self) -> Place: ...
    def rates(self, fields: Array) -> list[Any]: ...
    def slopes(self, fields: Array) -> Entries: ...


class System:
    """`operators` holds the time operator of the stocks and, if there are any, of the costates."""

    def __init__(
        self,
        fishery: Fishery,
        laws: Sequence[Law],
        operators: list[Array],
        scales: Array,
        source: Array | None = None,
        sweeps: Sweeps | None = None,
        grid: TimeGrid | None = None,
    ) -> None:
        self.grid = grid
        self.fishery, self.laws, self.source, self.sweeps = fishery, laws, source, sweeps
        self.space, self.comm, self.operators = fishery.space, fishery.comm, operators
        self.transports = [*fishery.transports, *(k.T for k in fishery.transports)][: len(scales)]
        self.shape = (self.space.halo.owned, len(scales), len(operators[0]))
        self.scales = scales[:, None]
        # Rows are weighted to the mean square of the relative change that would satisfy them.
        pace = (abs(operators[0]).sum(axis=1) / 2 + fishery.rate) * np.sqrt(self.shape[2])
        self._by_node = 1 / np.sqrt(self.space.volumes * self.space.measure())[:, None, None]
        self._by_slot = 1 / (self.scales * pace)
        stiffest = self.space.halo.sum(np.max([abs(k.diagonal()) for k in fishery.transports], axis=0))
        rounding = total(self.comm, np.sum((stiffest * self._by_node[:, 0, 0]) ** 2)) * np.sum(pace**-2.0)
        self.rounding = 2e-15 * float(np.sqrt(rounding * len(scales)))

    def weigh(self, rows: Array) -> Array:
        return (rows * self._by_node * self._by_slot).ravel()

    def unweigh(self, flat: Array) -> Array:
        return flat.reshape(self.shape) / self._by_node / self._by_slot

    def pack(self, fields: Array) -> Array:
        return (fields / self.scales).ravel()

    def unpack(self, flat: Array) -> Array:
        return flat.reshape(self.shape) * self.scales

    def transported(self, local: Array, source: Array | None = None) -> Array:
        """The linear terms, summed over this rank's cells."""
        rows, count = np.empty_like(local), self.fishery.count
        for f, transport in enumerate(self.transports):
            field = np.ascontiguousarray(local[:, f])
            change = field @ self.operators[f // count].T
            if source is not None:
                change -= source[:, f]
            rows[:, f] = multiply(self.space.mass, change) + multiply(transport, field)
        return rows

    def imbalance(self, fields: Array) -> Array:
        halo = self.space.halo
        local = halo.fill(fields)
        rows = self.transported(local, None if self.source is None else halo.fill(self.source))
        for law in self.laws:
            points = law.place.points
            there = points.gather(local)
            rates = np.empty_like(there)
            for f, rate in enumerate(law.rates(there)):
                rates[:, f] = -points.weights[:, None] * rate
            points.spread(rates, rows)
        return halo.sum(rows)

    def residual(self, flat: Array) -> Array:
        return self.weigh(self.imbalance(self.unpack(flat)))

    def slopes(self, fields: Array) -> Slopes:
        """The rates' Jacobian at each place, times the quadrature weights."""
        local, slopes = self.space.halo.fill(fields), []
        for law in self.laws:
            points = law.place.points
            entries = law.slopes(points.gather(local))
            slopes.append((points, {key: points.weights[:, None] * e for key, e in entries.items()}))
        if anywhere(self.comm, [not np.isfinite(e).all() for _, es in slopes for e in es.values()]):
            raise SolverError("the Jacobian is not finite")
        return slopes

    def linearise(self, flat: Array) -> Linear:
        return Jacobian(self, self.unpack(flat))

    def solve(
        self,
        start: Array,
        tolerance: float = 1e-11,
        max_steps: int = 20,
        watch: Callable[[Array, int, float], None] | None = None,
        hasty: bool = False,
    ) -> tuple[Array, int]:
        tolerance = max(tolerance, self.rounding)
        root, steps = newton(
            self.comm, self.residual, self.linearise, self.pack(start), tolerance, max_steps, watch=watch, hasty=hasty
        )
        return self.unpack(root), steps


class Jacobian:
    """Factorised whole if small, else inverted by GMRES with sweeps."""

    def __init__(self, system: System, fields: Array) -> None:
        self.system, self.slopes = system, system.slopes(fields)
        _, count, times = system.shape
        dimension, unknowns = system.space.tagged.dimension, system.space.size * count * times
        # Factorising a whole path is so slow that a shorter continuation step is tried first.
        permitted = times <= 3 or dimension == 1 or bool(system.sweeps and system.sweeps.last_resort)
        self._rescuable = permitted and unknowns <= DIRECT_RESCUE[dimension - 1]
        limit = (DIRECT_STEADY if times <= 3 else DIRECT_PATH)[dimension - 1] / (
            1 if times == 1 else 1 + 3 * (times <= 3)
        )
        # The factors of a long path fill with the square of its times.
        limit *= min(1.0, (60 / times) ** 3)
        limit = PETSc.Options().getInt("harvest_direct_limit", int(limit))
        self._own_sweeps = None
        # A user who names a preconditioner needs a matrix for it.
        if unknowns <= limit or PETSc.Options().hasName("pc_type") or (system.sweeps and system.sweeps.failed):
            self.solver: Linear = self._factorised()
            return
        if system.sweeps is None:
            self._own_sweeps = Sweeps(system.fishery, fields[..., -1], self.slopes)
        self.sweeps = system.sweeps or self._own_sweeps
        assert self.sweeps is not None
        size = int(np.prod(system.shape))
        self._swept = self.sweeps.inverse(system.operators[0], system.grid, self.slopes)
        self.solver = Krylov(
            system.comm, size, self.apply, self._precondition, restart=60, max_iterations=self.sweeps.patience
        )

    def apply(self, flat: Array) -> Array:
        system = self.system
        local = system.space.halo.fill(system.unpack(flat))
        rows = system.transported(local)
        add_product(self.slopes, -local, rows)
        return system.weigh(system.space.halo.sum(rows))

    def _precondition(self, flat: Array) -> Array:
        return self.system.pack(self._swept(self.system.unweigh(flat)))

    def _factorised(self) -> Linear:
        system, (_, count, times) = self.system, self.system.shape
        in_time = sparse.block_diag(
            [sparse.coo_array(system.operators[f // system.fishery.count]) for f in range(count)]
        )
        local = blocks(system.space, system.transports, self.slopes, in_time, times)
        matrix = assemble(system.space.halo, local, count * times)
        right, left = matrix.createVecs()
        left.array_w[:] = system.weigh(np.ones(system.shape))
        right.array_w[:] = system.unpack(np.ones(right.getLocalSize())).ravel()
        matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        return Direct(system.comm, matrix)

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        try:
            return self.solver.solve(b, rtol)
        except SolverError:
            if not (isinstance(self.solver, Krylov) and self._rescuable and self.sweeps):
                raise
        self.sweeps.failed = True
        self.solver.close()
        self.solver = self._factorised()
        return self.solver.solve(b)

    def close(self) -> None:
        self.solver.close()
        if self._own_sweeps:
            self._own_sweeps.close()
