"""Age-structured steady states as equations for the continuation engine."""

import copy
import functools
from collections.abc import Callable

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.rows import controls_from_rows, from_rows, to_rows
from fe_harvest.families.age.scheme.implicit import PREFIX, Packing
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.continuation.smooth import SmoothSystem
from fe_harvest.solvers.linear.ksp import Linear, differenced

#: Controls solve u = clip(u + step · gradient). A short step keeps far bounds from hiding the gradient.
_PROJECTION_STEP = 1e-2


class StationaryFamily(SmoothSystem):
    """The unknowns are a steady step's and the controls. No spectrum is computed: only folds show."""

    #: The gradient comes from an iterative solve, so the residual is known to little better than this.
    tolerance = 1e-8

    def __init__(self, state: Optimum, scheme_at: Callable[..., Scheme]) -> None:
        """`scheme_at` takes the parameter's value, and perhaps the values of others by name."""
        self._scheme_at = scheme_at
        origin = state.functional
        assert isinstance(origin, Cycle)
        origin.value(state.controls)
        assert origin.unknowns is not None
        self._origin = origin
        self.comm = origin.comm
        self.profit_scale = state.profit_scale
        self.packing = Packing(origin.scheme, origin.unknowns)
        self.cycle = functools.lru_cache(maxsize=4)(lambda p: Cycle(scheme_at(p)))
        self._roots = np.sqrt(origin.layout.weights())
        self._units = [block.unit for block in origin.layout.blocks]
        stock = origin.encode(self.packing, origin.unknowns)
        controls = origin.layout.pack(state.controls) * self._roots
        self._split = len(stock)
        self.start = np.concatenate([stock, controls])
        self.weights = np.ones(len(self.start))

    def _at(self, x: Array, p: float) -> tuple[Cycle, Array]:
        cycle = self.cycle(p)
        for block, unit in zip(cycle.layout.blocks, self._units, strict=True):
            block.unit = unit
        cycle.discount = cycle.scheme.model.discount
        cycle.unknowns = cycle.decode(self.packing, x[: self._split])
        return cycle, x[self._split :] / self._roots

    def to_rows(self, x: Array) -> Array:
        cycle = self._origin
        controls = cycle.layout.unpack(x[self._split :] / self._roots)
        return to_rows([*controls, *self.packing.unpack(x[: self._split])], cycle.scheme.nodes)

    def from_rows(self, rows: Array) -> Array:
        cycle = self._origin
        blocks = self._origin.layout.blocks
        stock = from_rows(rows, [*(block.shape for block in blocks), *self.packing.shapes])[len(blocks) :]
        controls = cycle.layout.pack(controls_from_rows(cycle, rows))
        return np.concatenate([self.packing.pack(stock), controls * self._roots])

    def residual(self, x: Array, p: float) -> Array:
        cycle, controls = self._at(x, p)
        arrays = cycle.layout.unpack(controls)
        stock = cycle.residual(self.packing, x[: self._split], arrays)
        step = _PROJECTION_STEP * cycle.layout.packed_gradient(cycle.gradient(arrays), self.profit_scale)
        return np.concatenate([stock, (controls - np.clip(controls + step, *cycle.layout.bounds())) * self._roots])

    def linearise(self, x: Array, p: float) -> Linear:
        return differenced(self.comm, lambda at: self.residual(at, p), x, PREFIX)

    def with_parameter(self, name: str, value: float) -> "StationaryFamily":
        other = copy.copy(self)
        other.cycle = functools.lru_cache(maxsize=4)(lambda p: Cycle(self._scheme_at(p, {name: value})))
        return other

    def state(self, x: Array, p: float) -> Optimum:
        cycle, controls = self._at(x, p)
        arrays = cycle.layout.unpack(controls)
        residual = self.residual(x, p)
        return Optimum(
            cycle,
            arrays,
            cycle.value(arrays),
            self.comm.allreduce(float(residual @ residual)) ** 0.5,
            0,
            self.profit_scale,
        )
