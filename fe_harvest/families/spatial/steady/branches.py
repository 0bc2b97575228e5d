"""Steady states as a problem for the continuation engine."""

import copy
import functools

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.control_rules import Given, Maximising
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import linearised
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.defect import canonical_spectrum
from fe_harvest.families.spatial.steady.states import SteadyState, steady_system
from fe_harvest.geometry.meshing.shapes import stretch
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.continuation.arclength import Point, Tracer
from fe_harvest.solvers.continuation.smooth import SmoothSystem
from fe_harvest.solvers.continuation.systems import Spectrum
from fe_harvest.solvers.linear.ksp import Linear

#: A parameter that every spatial model has: the logarithm of a factor on all transport.
MIXING = "@mixing"
#: The residual of each point, unless rounding is larger.
_TOLERANCE = 1e-10
#: An eigenvalue whose imaginary or real part is below this share of it lies on that axis.
_ON_AXIS = 1e-6


class SteadyFamily(SmoothSystem):
    """The steady states of one problem as `parameter` varies."""

    has_spectrum = True

    def __init__(self, state: SteadyState, parameter: str) -> None:
        self.origin = state.problem
        self.parameter = parameter
        self.scales = self.origin.scales(state.fields)
        self.comm = self.origin.comm
        self._first = steady_system(self.origin, self.scales)
        self.weights = self._first.mean_square_weights()
        self._reshapes = self.origin.model.shape_depends_on(parameter)
        # A stretched mesh is shared by all parameter values, so only the latest is valid.
        self.system = functools.lru_cache(maxsize=1 if self._reshapes else 4)(self._system)
        self.tolerance = max(_TOLERANCE, 4 * self._first.rounding)
        self._rules: list[Given] = []
        self.counts_defect = True
        self._model = self.origin.model

    def with_parameter(self, name: str, value: float) -> "SteadyFamily":
        other = copy.copy(self)
        other._model = self._model.at(name, value)
        other._reshapes = self._reshapes or self._model.shape_depends_on(name)
        other.system = functools.lru_cache(maxsize=0 if other._reshapes else 4)(other._system)
        return other

    def _system(self, p: float) -> OptimalitySystem:
        origin = self.origin
        model = self._model.at(self.parameter, p)
        if model.discount < 0:
            raise InputError(f"the discount rate is negative at {p:g}: end the branch before that")
        if self._reshapes and model.domain is not None and model.domain.corners is not None:
            stretch(origin.space.tagged, model.domain.corners)
            origin.space.remeasure()
        problem = origin.varied(model)
        if self.parameter == MIXING:
            problem.transports = [np.exp(p) * transport for transport in origin.transports]
            for flux in problem.fluxes:
                flux.weights = np.exp(p) * flux.weights
        rules = problem.rules()
        for rule, earlier in zip(rules, self._rules, strict=False):
            if isinstance(rule, Maximising) and isinstance(earlier, Maximising):
                rule.last = earlier.last
        self._rules = rules
        return steady_system(problem, self.scales, rules)

    def to_rows(self, x: Array) -> Array:
        return self._first.packing.unpack(x)[..., 0]

    def from_rows(self, rows: Array) -> Array:
        return self._first.packing.pack(rows[..., None])

    def residual(self, x: Array, p: float) -> Array:
        return self.system(p).residual(x)

    def linearise(self, x: Array, p: float) -> Linear:
        return linearised(self.system(p), x)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        if not self.counts_defect:
            return Spectrum(0, np.zeros(0))
        return crossing_spectrum(self.solution(x, p), self.scales, vectors)

    def solution(self, x: Array, p: float) -> Solution:
        system = self.system(p)
        return SteadyState(system.problem, system.unpack(x)[..., 0]).solution

    def pack(self, state: SteadyState) -> Array:
        return self._first.pack(state.fields[..., None])

    def state(self, tracer: Tracer, point: Point) -> SteadyState:
        system = self.system(tracer.parameter(point.state))
        state = SteadyState(system.problem, system.unpack(point.x)[..., 0])
        state.spectrum = Spectrum(point.index, np.zeros(0))
        return state


def crossing_spectrum(state: Solution, scales: Array, vectors: bool) -> Spectrum:
    """Return one eigenvalue of each mirrored pair, mapped so that it crosses zero smoothly.

    A pair μ, discount − μ that is real or lies on the mirror line has a real product, which
    unlike μ does not turn a corner where the pair meets that line. Any other is multiplied by `eigenvalue_unit`.
    """
    problem = state.problem
    found = canonical_spectrum(state, True, vectors, scales)
    products = found.values * (problem.discount - found.values)
    simple = abs(products.imag) < _ON_AXIS * abs(products)
    mirror = found.values - problem.discount / 2
    on_line = abs(mirror.real) < _ON_AXIS * abs(mirror)
    keep = np.where(on_line, mirror.imag > 0, mirror.real < 0)
    values = np.where(simple, products.real, eigenvalue_unit(problem) * found.values)[keep]
    return Spectrum(found.index, values, None if found.vectors is None else found.vectors[keep])


def eigenvalue_unit(problem: DiscreteProblem) -> float:
    return problem.discount or problem.rate
