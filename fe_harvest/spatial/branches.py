"""Steady states as a problem for the continuation engine."""

import functools

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.shapes import stretch
from fe_harvest.numerics.continuation import Point, Tracer
from fe_harvest.numerics.linear import Linear
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.spectra import Spectrum
from fe_harvest.spatial.defect import canonical_spectrum
from fe_harvest.spatial.fishery import Fishery, Optimal
from fe_harvest.spatial.steady import State, steady_system
from fe_harvest.spatial.system import System

#: A parameter that every spatial model has: the logarithm of a factor on all transport.
MIXING = "@mixing"


class SteadyFamily:
    """The steady states of one fishery as `parameter` varies."""

    def __init__(self, state: State, parameter: str) -> None:
        self.origin, self.parameter = state.fishery, parameter
        self.comm, space = self.origin.comm, self.origin.space
        self.scales = self.origin.scales(state.fields)
        self.weights = np.repeat(space.volumes / space.measure(), len(self.scales))
        self._reshapes = self.origin.model.shape_depends_on(parameter)
        # A stretched mesh is shared by all parameter values, so only the latest is valid.
        self.system = functools.lru_cache(maxsize=1 if self._reshapes else 4)(self._system)
        self.tolerance = max(1e-10, 4 * steady_system(self.origin, self.scales).rounding)
        self._laws: list[Optimal] = []
        self.counts_defect = True

    def _system(self, p: float) -> System:
        origin, model = self.origin, self.origin.model.at(self.parameter, p)
        if model.discount <= 0:
            raise InputError(f"the discount rate is not positive at {p:g}: end the branch before that")
        if self._reshapes and model.domain is not None and model.domain.corners is not None:
            stretch(origin.space.tagged, model.domain.corners)
            origin.space.remeasure()
        fishery = Fishery(model, origin.space, like=origin)
        if self.parameter == MIXING:
            fishery.transports = [np.exp(p) * transport for transport in origin.transports]
        laws = fishery.laws()
        for law, earlier in zip(laws, self._laws, strict=False):
            law.last = earlier.last
        self._laws = laws
        return steady_system(fishery, self.scales, laws)

    def to_rows(self, x: Array) -> Array:
        return x.reshape(-1, len(self.scales))

    def from_rows(self, rows: Array) -> Array:
        return rows.ravel()

    def residual(self, x: Array, p: float) -> Array:
        return self.system(p).residual(x)

    def linearise(self, x: Array, p: float) -> Linear:
        return self.system(p).linearise(x)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        """One eigenvalue of each mirrored pair, mapped so that it crosses zero smoothly.

        A pair μ, discount − μ that is real or lies on the mirror line has a real product, which
        unlike μ does not turn a corner where the pair meets that line.
        """
        if not self.counts_defect:
            return Spectrum(0, np.zeros(0))
        system = self.system(p)
        fishery = system.fishery
        found = canonical_spectrum(fishery, system.unpack(x)[..., 0], self.scales, True, vectors)
        products = found.values * (fishery.discount - found.values)
        simple = abs(products.imag) < 1e-6 * abs(products)
        mirror = found.values - fishery.discount / 2
        on_line = abs(mirror.real) < 1e-6 * abs(mirror)
        keep = np.where(on_line, mirror.imag > 0, mirror.real < 0)
        values = np.where(simple, products.real, fishery.discount * found.values)[keep]
        return Spectrum(found.index, values, None if found.vectors is None else found.vectors[keep])

    def pack(self, state: State) -> Array:
        return (state.fields / self.scales).ravel()

    def state(self, tracer: Tracer, point: Point) -> State:
        system = self.system(tracer.parameter(point.state))
        state = State(system.fishery, system.unpack(point.x)[..., 0])
        state.spectrum = Spectrum(point.index, np.zeros(0))
        return state
