"""Age-structured steady states and seasonal cycles as equations for the continuation engine."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.rows import controls_from_rows, from_rows, to_rows
from fe_harvest.families.age.scheme.implicit import PREFIX, Packing
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.conditions import Conditions, MakeConditions
from fe_harvest.families.age.steady.swinging_maps import projected_spectrum
from fe_harvest.families.age.steady.swings import RestingState, can_swing, has_few_efforts
from fe_harvest.numerics.parallel import Array, anywhere, dot
from fe_harvest.solvers.continuation.lags import uncounted
from fe_harvest.solvers.continuation.smooth import SmoothSystem
from fe_harvest.solvers.continuation.systems import DenseJacobian, ParametrisedSystem, Spectrum
from fe_harvest.solvers.linear.ksp import Linear, Map, differenced


@dataclass(frozen=True)
class AgeBranchSettings:
    """How bounds and limits enter the equations."""

    #: Controls solve u = clip(u + step · margin). A short step keeps far bounds from hiding the margin.
    projection_step: float = 1e-2
    #: Where all efforts are at bounds, this keeps the Jacobian regular while a limit's price moves alone.
    loosening: float = 1e-6
    #: The step of the differences for a Jacobian of a few unknowns.
    difference: float = 1e-7
    #: A limit can no longer be met once its price is so many times the profit in play.
    unbounded_price: float = 1e2


_SETTINGS = AgeBranchSettings()


class StationaryFamily(SmoothSystem):
    """The unknowns are a cycle's, the controls, and a number y for each row of the limits, of which each rank has all.

    Where y is positive the row's price is sinh y, and else its slack is −sinh y.
    """

    #: The margins come from an iterative solve, so the residual is known to little better than this.
    tolerance = 1e-8

    def __init__(self, state: Optimum, scheme_at: Callable[..., Scheme], make: MakeConditions, projects: bool) -> None:
        """`scheme_at` takes the parameter's value, and perhaps the values of others by name.

        Unless it `projects`, Hopf points are sought only if each effort is one number.
        """
        self._scheme_at = scheme_at
        self._make = make
        origin = state.functional
        assert isinstance(origin, Cycle)
        origin.value(state.controls)
        assert origin.unknowns is not None
        self._origin = origin
        self.comm = origin.comm
        self.has_spectrum = can_swing(origin.scheme) and has_few_efforts(origin.scheme)
        self._projects = projects and can_swing(origin.scheme)
        self._index = 0
        self.profit_scale = state.profit_scale
        self.packing = Packing(origin.scheme, origin.unknowns)
        self.conditions = functools.lru_cache(maxsize=4)(lambda p: make(scheme_at(p), None))
        self._roots = np.sqrt(origin.layout.weights())
        self._units = [block.unit for block in origin.layout.blocks]
        stock = origin.encode(self.packing, origin.unknowns)
        controls = origin.layout.pack(state.controls) * self._roots
        self._keys: list[str] = []
        self._sizes = excesses = np.zeros(0)
        if limits := origin.limits:
            self._keys = limits.keys
            # A level may start far below its total, and then says little of that total's size.
            growth = 1 + abs(limits.slacks)
            self._sizes = limits.row_sizes * growth
            prices = limits.begin(self.profit_scale).shifted(limits.slacks)
            excesses = prices * growth / self.profit_scale - limits.slacks / growth
        #: This makes the rows of all ranks count as one unknown.
        self._row_share = 1 / np.sqrt(self.comm.size * max(len(excesses), 1))
        self._ends = np.cumsum([len(stock), len(controls)])
        self.start = np.concatenate([stock, controls, self._row_share * np.arcsinh(excesses)])
        self.weights = np.ones(len(self.start))

    def _excesses(self, x: Array) -> Array:
        """Return each row's price less its slack."""
        return np.sinh(x[self._ends[1] :] / self._row_share)

    def _prices(self, x: Array) -> Array:
        return np.asarray(np.maximum(self._excesses(x), 0) * self.profit_scale / self._sizes)

    def _at(self, x: Array, p: float, is_fixed: bool = True) -> tuple[Conditions, Array]:
        conditions = self.conditions(p)
        cycle = conditions.cycle
        stock, controls, _ = np.split(x, self._ends)
        for block, unit in zip(cycle.layout.blocks, self._units, strict=True):
            block.unit = unit
        cycle.unknowns = cycle.decode(self.packing, stock)
        conditions.set_prices(self._prices(x), self.profit_scale, is_fixed)
        return conditions, controls / self._roots

    def to_rows(self, x: Array) -> Array:
        cycle = self._origin
        stock, controls, limits = np.split(x, self._ends)
        rows = to_rows([*cycle.layout.unpack(controls / self._roots), *self.packing.unpack(stock)], cycle.scheme.nodes)
        return np.hstack([rows, np.tile(limits / self._row_share, (len(rows), 1))])

    def from_rows(self, rows: Array) -> Array:
        cycle = self._origin
        blocks = self._origin.layout.blocks
        rows, limits = np.split(rows, [rows.shape[1] - len(self._keys)], axis=1)
        stock = from_rows(rows, [*(block.shape for block in blocks), *self.packing.shapes])[len(blocks) :]
        controls = cycle.layout.pack(controls_from_rows(cycle, rows))
        levels = self.comm.bcast(limits[:1].ravel())
        return np.concatenate([self.packing.pack(stock), controls * self._roots, self._row_share * levels])

    def residual(self, x: Array, p: float) -> Array:
        conditions, controls = self._at(x, p)
        layout = conditions.cycle.layout
        arrays = layout.unpack(controls)
        stock = conditions.cycle.residual(self.packing, x[: self._ends[0]], arrays)
        step = _SETTINGS.projection_step * layout.packed_gradient(conditions.margins(arrays), self.profit_scale)
        efforts = controls - np.clip(controls + step, *layout.bounds())
        excesses = self._excesses(x)
        slacks = conditions.slacks(arrays) / self._sizes + np.minimum(excesses, _SETTINGS.loosening * excesses)
        return np.concatenate([stock, efforts * self._roots, self._row_share * slacks])

    def linearise(self, x: Array, p: float) -> Linear:
        if not has_few_efforts(self._origin.scheme):
            return differenced(self.comm, lambda at: self.residual(at, p), x, PREFIX)
        here = self.residual(x, p)
        # Each difference leads away from the corner of a limit.
        steps = _SETTINGS.difference * np.where(x < 0, -1.0, 1.0)
        return DenseJacobian(np.column_stack([self.residual(x + step, p) - here for step in np.diag(steps)]) / steps)

    def root(
        self, residual: Map, linearise: Callable[[Array], Linear], start: Array, most_steps: int
    ) -> tuple[Array, int]:
        """At the corner of a limit the residual must rise before it falls."""
        method = ParametrisedSystem if self._keys else SmoothSystem
        return method.root(self, residual, linearise, start, most_steps)

    def corners(self, x: Array, p: float) -> dict[str, float]:
        keys = np.array(self._keys)
        return {key: float(self._excesses(x)[keys == key].max()) for key in self._keys}

    def unmet(self, x: Array, p: float) -> str | None:
        return next((key for key, price in self.corners(x, p).items() if price > _SETTINGS.unbounded_price), None)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        if not (self.has_spectrum or self._projects):
            return super().spectrum(x, p)
        conditions, controls = self._at(x, p)
        layout = conditions.cycle.layout
        lower, upper = layout.bounds()
        is_free = np.minimum(controls - lower, upper - controls) > self.tolerance
        if not anywhere(self.comm, is_free):
            return super().spectrum(x, p)
        state = RestingState(
            conditions, layout.unpack(controls), self._prices(x), self.profit_scale, is_free, self._excesses(x) > 0
        )
        if not self.has_spectrum and state.bind.any():
            return Spectrum(self._index, np.zeros(0))
        found = state.spectrum(self._make) if self.has_spectrum else projected_spectrum(state, self._make)
        self._index = found.index if found else self._index
        return found or uncounted(self._index)

    def with_parameter(self, name: str, value: float) -> "StationaryFamily":
        other = copy.copy(self)
        other.conditions = functools.lru_cache(maxsize=4)(lambda p: self._make(self._scheme_at(p, {name: value}), None))
        return other

    def state(self, x: Array, p: float) -> Optimum:
        residual = self.residual(x, p)
        conditions, controls = self._at(x, p, is_fixed=False)
        cycle = conditions.cycle
        for bound in cycle.layout.bounds():
            controls = np.where(abs(controls - bound) < self.tolerance, bound, controls)
        arrays = cycle.layout.unpack(controls)
        norm = dot(self.comm, residual, residual) ** 0.5
        return Optimum(cycle, arrays, cycle.value(arrays), norm, 0, self.profit_scale)
