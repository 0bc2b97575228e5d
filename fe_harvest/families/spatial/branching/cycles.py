"""Optimal cycles of a model without seasons, whose period is an unknown too.

The canonical system is closed periodically on steps that stretch with the period T. Any shift in time of a cycle is a
cycle too, so one more equation fixes its phase: ∫ x · ∂x₀/∂t dt = 0, for a first cycle or mode x₀.

Small deviations from a cycle grow as exp(μ t) times a periodic function, with the Floquet multipliers exp(μ T). As at a
steady state they are mirrored about discount / 2, and each pair with 0 < Re μ < discount adds one to the defect. The
pair 0 and discount belongs to the shift in time, and does not count.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.branching.kept import Inverse
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions import describe
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.outcome import Summary
from fe_harvest.problem.time_grid import STAGES, TimeGrid
from fe_harvest.solvers.continuation.arclength import FIRST_STEP, Branch, Tracer
from fe_harvest.solvers.continuation.systems import ParametrisedSystem
from fe_harvest.solvers.linear.spectra import eigenvalues_near


@dataclass(frozen=True)
class CycleSettings:
    """How a cycle is discretised and solved."""

    #: The time steps of a period. Their number divides by four, for the shift by a quarter.
    steps: int = 24
    tolerance: float = 1e-9
    #: The relative step of the difference in the period.
    difference: float = 1e-6
    #: Exponents repeat with each 2π / T along the imaginary axis. Those are counted from this share of it on.
    window: float = -0.4


_SETTINGS = CycleSettings()


def cycle_closure(period: float, discount: float, steps: int = _SETTINGS.steps) -> Closure:
    return closures.periodic(TimeGrid(np.linspace(0, period, steps + 1), discount))


def _jacobian(system: OptimalitySystem, unknowns: Array) -> InvertibleJacobian:
    """The Jacobian of a cycle is nearly singular, which only a factorisation bears."""
    return InvertibleJacobian(system, unknowns, policy=SolverPolicy(factorises=True))


def _closed(jacobian: InvertibleJacobian) -> None:
    jacobian.close()
    jacobian.policy.close()


class CycleFamily(ParametrisedSystem):
    """Its unknowns are the packed ones of the cycle, and then on rank 0 the logarithm of the period."""

    def __init__(self, first: Solution, swing: Array, parameter: str | None = None) -> None:
        """`first` is a cycle or a guess at one, and `swing` its part that changes in time."""
        problem = first.problem
        self.comm = problem.comm
        self.first = first
        self._parameter = parameter
        self._steps = len(first.closure.steps)
        self._scales = problem.scales(first.unknowns)
        self._packing = system = first.system(self._scales)
        self.tolerance = max(_SETTINGS.tolerance, 10 * system.rounding)
        shares = (problem.weights / problem.extents)[..., None] * first.closure.mean
        self._cycle_weights = system.packing.pack_rows(shares)
        self.weights = self.joined(self._cycle_weights, 1.0)
        self._phase = self._cycle_weights * system.pack(np.roll(swing, STAGES * self._steps // 4, axis=2))
        self._phase /= np.sqrt(dot(self.comm, self._phase, self._phase))
        self.start = self.joined(system.pack(first.unknowns), np.log(first.closure.times[-1]))
        self._problem_at = functools.lru_cache(maxsize=4)(self._problem)

    def _problem(self, p: float) -> DiscreteProblem:
        problem = self.first.problem
        return problem.varied(problem.model.at(self._parameter, p)) if self._parameter else problem

    def joined(self, packed: Array, last: float) -> Array:
        return np.append(packed, [last] * (self.comm.rank == 0))

    def _parted(self, x: Array) -> tuple[Array, float]:
        size = self._packing.packing.size
        return x[:size], float(self.comm.bcast(x[-1] if self.comm.rank == 0 else None))

    def to_rows(self, x: Array) -> Array:
        packed, last = self._parted(x)
        return np.pad(self._packing.packing.unpack(packed), ((0, 0), (0, 0), (0, 1)), constant_values=last)

    def from_rows(self, rows: Array) -> Array:
        last = self.comm.allreduce(rows[..., -1].max(initial=-np.inf), op=max)
        return self.joined(self._packing.packing.pack(rows[..., :-1]), last)

    def _system(self, log_period: float, p: float) -> OptimalitySystem:
        problem = self._problem_at(p)
        return OptimalitySystem(problem, cycle_closure(np.exp(log_period), problem.discount, self._steps), self._scales)

    def solution(self, x: Array, p: float) -> Solution:
        packed, log_period = self._parted(x)
        system = self._system(log_period, p)
        return Solution(system.problem, system.closure, system.unpack(packed))

    def residual(self, x: Array, p: float) -> Array:
        packed, log_period = self._parted(x)
        if not abs(log_period - self._parted(self.start)[1]) < np.log(self._steps):
            raise SolverError("the period has run away")
        shift = dot(self.comm, self._phase, packed - self.start[: len(packed)])
        return self.joined(self._system(log_period, p).residual(packed), shift)

    def linearise(self, x: Array, p: float) -> Inverse:
        packed, log_period = self._parted(x)
        system = self._system(log_period, p)
        longer, shorter = (self._system(log_period + h, p) for h in (_SETTINGS.difference, -_SETTINGS.difference))
        column = (longer.residual(packed) - shorter.residual(packed)) / (2 * _SETTINGS.difference)
        jacobian = _jacobian(system, system.unpack(packed))
        response = functools.cache(lambda: -jacobian.solve(column))

        def solve(b: Array, rtol: float = 1e-10) -> Array:
            rows, shift = self._parted(b)
            step = jacobian.solve(rows)
            along = (shift - dot(self.comm, self._phase, step)) / dot(self.comm, self._phase, response())
            return self.joined(step + along * response(), along)

        return Inverse(solve, functools.partial(_closed, jacobian))


def solved_cycle(guess: Solution) -> Solution:
    """Return the cycle near a guess, with its own period."""
    family = CycleFamily(guess, guess.unknowns - (guess.unknowns @ guess.closure.mean)[..., None])
    x, _ = family.root(lambda x: family.residual(x, 0.0), lambda x: family.linearise(x, 0.0), family.start, 8)
    return family.solution(x, 0.0)


def with_finer_steps(cycle: Solution) -> Solution:
    closure = cycle.closure
    return solved_cycle(cycle.under(cycle_closure(closure.times[-1], closure.discount, 2 * len(closure.steps))))


def from_hopf_point(
    state: Solution, frequency: float, parameter: str, span: Tracer
) -> tuple[CycleFamily, Tracer, Branch]:
    """Return the family of the cycles that grow from this steady state, with the first of them.

    The periodic Jacobian is singular there, so inverse iteration finds the mode that oscillates.
    """
    closure = cycle_closure(2 * np.pi / frequency, state.problem.discount)
    resting = state.under(closure)
    system = resting.system()
    space = state.problem.space
    pattern = np.cos(1 + np.arange(len(system.scales)) + space.x[: space.halo.owned].sum(axis=1)[:, None])
    mode = system.packing.pack(pattern[..., None] * np.cos(frequency * closure.times))
    jacobian = _jacobian(system, resting.unknowns)
    try:
        for _ in range(2):
            mode = jacobian.solve(system.weigh(state.problem.weights[..., None] * system.unpack(mode)))
            mode /= np.sqrt(dot(space.comm, mode, mode))
    finally:
        _closed(jacobian)
    family = CycleFamily(resting, system.unpack(mode), parameter)
    tracer = Tracer(family, span.start, span.end)
    heading = np.append(family.joined(mode, 0.0), 0.0)
    heading /= tracer.norm(heading)
    level = (state.problem.model.parameters[parameter] - tracer.low) / tracer.span
    first, _ = tracer.correct(np.append(family.start, level) + FIRST_STEP * heading, heading)
    return family, tracer, Branch([tracer.examine(first, heading)])


def floquet_defect(cycle: Solution) -> int | None:
    """Return the defect of a cycle. Without a discount its two trivial exponents coincide, and none is told."""
    problem = cycle.problem
    if not problem.discount:
        return None
    space = problem.space
    closure = cycle.closure
    centre = problem.discount / 2
    spacing = 2 * np.pi / closure.times[-1]
    shift = centre * sparse.eye_array(len(closure.times), format="csr")
    shifted = replace(closure, forward=closure.forward + shift, adjoint=closure.adjoint - shift)
    signs = np.zeros((len(problem.blocks), 1))
    signs[: 2 * problem.count, 0] = np.repeat([-1.0, 1.0], problem.count)
    system = replace(cycle, closure=shifted).system()
    jacobian = _jacobian(system, cycle.unknowns)

    def shifted_inverse(x: Array) -> Array:
        stored = space.halo.sum(multiply(space.mass, space.halo.fill(system.unpack(x))))
        return jacobian.solve(system.weigh(signs * stored))

    def enough(values: Array) -> bool:
        return bool(abs(values - centre).max() > 1.05 * np.hypot(centre, (1 + _SETTINGS.window) * spacing))

    try:
        values, _ = eigenvalues_near(problem.comm, system.packing.size, shifted_inverse, centre, enough, 12, 1e-8)
    finally:
        _closed(jacobian)
    place = values.imag / spacing - _SETTINGS.window
    values = values[(place > 0) & (place <= 1)]
    for trivial in (0.0, problem.discount):
        values = np.delete(values, np.argmin(abs(values - trivial)))
    return (int(np.sum(abs(values.real - centre) < centre)) + 1) // 2


def cycle_summary(cycle: Solution) -> Summary:
    """Its value depends on where in the cycle it starts, so only the mean profit is given."""
    summary = describe.state_summary(cycle, floquet_defect(cycle))
    return summary | {"period": float(cycle.closure.times[-1]), "value": None}
