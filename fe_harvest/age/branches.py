"""Age-structured steady states as a problem for the continuation engine."""

import functools
from collections.abc import Callable

import numpy as np

from fe_harvest.age.checkpoints import controls_from_rows, from_rows, to_rows
from fe_harvest.age.cycle import Cycle
from fe_harvest.age.implicit import PREFIX, Packing
from fe_harvest.age.optimum import Optimum
from fe_harvest.age.scheme import Scheme
from fe_harvest.numerics.linear import Linear, differenced
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.spectra import Spectrum


class StationaryFamily:
    """The unknowns are a steady step's and the controls. No spectrum is computed: only folds show."""

    tolerance = 1e-8

    def __init__(self, state: Optimum, scheme_at: Callable[[float], Scheme]) -> None:
        origin = state.problem
        assert isinstance(origin, Cycle)
        origin.value(state.controls)
        assert origin.unknowns is not None
        self._origin, self.comm, self.money = origin, origin.comm, state.money
        self.packing = Packing(origin.scheme, origin.unknowns)
        self.cycle = functools.lru_cache(maxsize=4)(lambda p: Cycle(scheme_at(p)))
        self._roots = np.sqrt(origin.layout.weights())
        self._units = [slot.unit for slot in origin.layout.slots]
        stock, controls = origin.encode(self.packing, origin.unknowns), origin.layout.pack(state.controls) * self._roots
        self._split, self.start = len(stock), np.concatenate([stock, controls])
        self.weights = np.ones(len(self.start))

    def _at(self, x: Array, p: float) -> tuple[Cycle, Array]:
        cycle = self.cycle(p)
        for slot, unit in zip(cycle.layout.slots, self._units, strict=True):
            slot.unit = unit
        cycle.fade = np.exp(-cycle.scheme.model.discount * cycle.scheme.step)
        cycle.unknowns = cycle.decode(self.packing, x[: self._split])
        return cycle, x[self._split :] / self._roots

    def to_rows(self, x: Array) -> Array:
        cycle = self._origin
        controls = cycle.layout.unpack(x[self._split :] / self._roots)
        return to_rows([*controls, *self.packing.unpack(x[: self._split])], cycle.scheme.nodes)

    def from_rows(self, rows: Array) -> Array:
        cycle, slots = self._origin, self._origin.layout.slots
        stock = from_rows(rows, [*(slot.shape for slot in slots), *self.packing.shapes])[len(slots) :]
        controls = cycle.layout.pack(controls_from_rows(cycle, rows))
        return np.concatenate([self.packing.pack(stock), controls * self._roots])

    def residual(self, x: Array, p: float) -> Array:
        cycle, controls = self._at(x, p)
        arrays = cycle.layout.unpack(controls)
        stock = cycle.imbalance(self.packing, x[: self._split], arrays)
        # A short step, so that the bounds do not hide the gradient far from them.
        step = 1e-2 * cycle.layout.gradient(cycle.slopes(arrays), self.money)
        return np.concatenate([stock, (controls - np.clip(controls + step, *cycle.layout.bounds())) * self._roots])

    def linearise(self, x: Array, p: float) -> Linear:
        return differenced(self.comm, lambda at: self.residual(at, p), x, PREFIX)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        return Spectrum(0, np.zeros(0))

    def state(self, x: Array, p: float) -> Optimum:
        cycle, controls = self._at(x, p)
        arrays, residual = cycle.layout.unpack(controls), self.residual(x, p)
        return Optimum(
            cycle, arrays, cycle.value(arrays), self.comm.allreduce(float(residual @ residual)) ** 0.5, 0, self.money
        )
