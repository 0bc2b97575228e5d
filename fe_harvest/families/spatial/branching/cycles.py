"""Optimal cycles of a model without seasons, whose period is an unknown too.

The canonical system is closed periodically on steps that stretch with the period T. Any shift in time of a cycle is a
cycle too, so one more equation fixes its phase: ∫ x · ∂x₀/∂t dt = 0, for a first cycle or mode x₀.

Small deviations from a cycle grow as exp(μ t) times a periodic function, with the Floquet multipliers exp(μ T). As at a
steady state they are mirrored about discount / 2, and each pair with 0 < Re μ < discount adds one to the defect. The
pair 0 and discount belongs to the shift in time, and does not count.
"""

import functools
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.branching.kept import Inverse, KeptFamily
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.solutions import describe
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.defect import shifted_inverse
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
    newton_steps: int = 15
    #: The first barrier rounds the moments at which an inequality starts to bind, along a branch of cycles. A single
    #: cycle is solved at each in turn. The last is the tolerance too, since rounding allows no less.
    barriers: tuple[float, ...] = (1e-5, 1e-6, 1e-7)
    #: A steady state solves the same equations. So a cycle must keep this share of the swing of its guess.
    least_swing: float = 0.5
    #: The relative step of the difference in the period.
    difference: float = 1e-6
    #: Exponents repeat with each 2π / T along the imaginary axis. Those are counted from this share of it on.
    window: float = -0.4


_SETTINGS = CycleSettings()


def cycle_closure(period: float, discount: float, steps: int = _SETTINGS.steps) -> Closure:
    return closures.periodic(TimeGrid(np.linspace(0, period, steps + 1), discount))


class CycleFamily(ParametrisedSystem):
    """Its unknowns are those of a `KeptFamily` of cycles, and then on rank 0 the logarithm of the period."""

    def __init__(self, first: Solution, swing: Array, barrier: float, parameter: str | None = None) -> None:
        """`first` is a cycle or a guess at one, and `swing` its part that changes in time."""
        problem = first.problem
        self.comm = problem.comm
        self._steps = len(first.closure.steps)
        self._kept = kept = KeptFamily(first, parameter)
        kept.is_nearly_singular = True
        self.tolerance = max(kept.tolerance, _SETTINGS.barriers[-1] * bool(barrier))
        self.weights = self.joined(kept.weights, 1.0)
        self._scales = problem.scales(first.unknowns)
        self._phase = kept.weights * self._of_stocks(np.roll(swing, STAGES * self._steps // 4, axis=2))
        self._phase /= np.sqrt(dot(self.comm, self._phase, self._phase))
        self.start = self.joined(kept.start, np.log(first.closure.times[-1]))

        @functools.lru_cache(maxsize=4)
        def of_period(log_period: float) -> KeptFamily:
            closure = cycle_closure(np.exp(log_period), problem.discount, self._steps)
            return kept.about(replace(first, closure=closure, barrier=barrier))

        self._of_period = of_period

    def _of_stocks(self, change: Array) -> Array:
        """Return a change of the stocks and costates as one of the unknowns, without the period."""
        is_field = np.array([block.is_field for block in self._kept.origin.problem.blocks])
        return self._kept.flat(change * (is_field / self._scales)[:, None])

    def size_of(self, swing: Array) -> float:
        """Return the root mean square of a change of the stocks, relative to their sizes."""
        flat = self._of_stocks(swing)
        return float(np.sqrt(dot(self.comm, self._kept.weights * flat, flat)))

    def heading(self, swing: Array) -> Array:
        """Return the direction in which the stocks and costates swing more, at the same period and parameter."""
        return np.append(self.joined(self._of_stocks(swing), 0.0), 0.0)

    def joined(self, flat: Array, last: float) -> Array:
        return np.append(flat, [last] * (self.comm.rank == 0))

    def _parted(self, x: Array) -> tuple[Array, float]:
        return x[: len(self._phase)], float(self.comm.bcast(x[-1] if self.comm.rank == 0 else None))

    def to_rows(self, x: Array) -> Array:
        flat, last = self._parted(x)
        return np.pad(self._kept.to_rows(flat), ((0, 0), (0, 0), (0, 1)), constant_values=last)

    def from_rows(self, rows: Array) -> Array:
        last = self.comm.allreduce(rows[..., -1].max(initial=-np.inf), op=max)
        return self.joined(self._kept.from_rows(rows[..., :-1]), last)

    def solution(self, x: Array, p: float) -> Solution:
        flat, log_period = self._parted(x)
        return self._of_period(log_period).solution(flat, p)

    def corners(self, x: Array, p: float) -> dict[str, float]:
        return self._kept.corners(self._parted(x)[0], p)

    def unmet(self, x: Array, p: float) -> str | None:
        return self._kept.unmet(self._parted(x)[0], p)

    def residual(self, x: Array, p: float) -> Array:
        flat, log_period = self._parted(x)
        if not abs(log_period - self._parted(self.start)[1]) < np.log(self._steps):
            raise SolverError("the period has run away")
        shift = dot(self.comm, self._phase, flat - self.start[: len(flat)])
        return self.joined(self._of_period(log_period).residual(flat, p), shift)

    def linearise(self, x: Array, p: float) -> Inverse:
        flat, log_period = self._parted(x)
        jacobian = self._of_period(log_period).linearise(flat, p)
        longer, shorter = (self._of_period(log_period + h) for h in (_SETTINGS.difference, -_SETTINGS.difference))
        column = (longer.residual(flat, p) - shorter.residual(flat, p)) / (2 * _SETTINGS.difference)
        response = functools.cache(lambda: -jacobian.solve(column))

        def solve(b: Array, rtol: float = 1e-10) -> Array:
            rows, shift = self._parted(b)
            step = jacobian.solve(rows)
            along = (shift - dot(self.comm, self._phase, step)) / dot(self.comm, self._phase, response())
            return self.joined(step + along * response(), along)

        return Inverse(solve, jacobian.close)


def _swing(cycle: Solution) -> Array:
    return np.asarray(cycle.unknowns - (cycle.unknowns @ cycle.closure.mean)[..., None])


def _solved_at(guess: Solution, barrier: float) -> Solution:
    family = CycleFamily(guess, _swing(guess), barrier)
    residual = functools.partial(family.residual, p=0.0)
    linearise = functools.partial(family.linearise, p=0.0)
    x, _ = family.root(residual, linearise, family.start, _SETTINGS.newton_steps)
    cycle = family.solution(x, 0.0)
    before, after = (family.size_of(_swing(each)) for each in (guess, cycle))
    if after < _SETTINGS.least_swing * before:
        raise SolverError("the cycle shrank to a steady state")
    return cycle


def solved_cycle(guess: Solution) -> Solution:
    """Return the cycle near a guess, with its own period.

    Where a stock only touches its limit, the last barriers may be out of reach. The cycle carries the one that it has.
    """
    first, *lower = _SETTINGS.barriers if guess.barrier else (0.0,)
    cycle = _solved_at(guess, first)
    with suppress(SolverError):
        for barrier in lower:
            cycle = _solved_at(cycle, barrier)
    return cycle


def with_finer_steps(cycle: Solution) -> Solution:
    closure = cycle.closure
    return solved_cycle(cycle.under(cycle_closure(closure.times[-1], closure.discount, 2 * len(closure.steps))))


def _factorised(cycle: Solution) -> "closing[InvertibleJacobian]":
    jacobian = barrier_jacobian(cycle)
    jacobian.policy.factorises = True
    return closing(jacobian)


def from_hopf_point(
    state: Solution, frequency: float, parameter: str, span: Tracer
) -> tuple[CycleFamily, Tracer, Branch]:
    """Return the family of the cycles that grow from this steady state, with the first of them.

    The periodic Jacobian is singular there, so inverse iteration finds the mode that oscillates.
    """
    problem = state.problem
    closure = cycle_closure(2 * np.pi / frequency, problem.discount)
    resting = state.under(closure)
    space = problem.space
    is_field = np.array([block.is_field for block in problem.blocks])
    pattern = np.cos(1 + np.arange(len(is_field)) + space.x[: space.halo.owned].sum(axis=1)[:, None])
    with _factorised(resting) as jacobian:
        system = jacobian.system
        mode = system.packing.pack(pattern[..., None] * np.cos(frequency * closure.times))
        for _ in range(2):
            mode = jacobian.solve(system.weigh((is_field * problem.weights)[..., None] * system.unpack(mode)))
            mode /= np.sqrt(dot(space.comm, mode, mode))
    family = CycleFamily(resting, system.unpack(mode), _SETTINGS.barriers[0] * bool(state.barrier), parameter)
    tracer = Tracer(family, span.start, span.end)
    heading = family.heading(system.unpack(mode))
    heading /= tracer.norm(heading)
    level = (problem.model.parameters[parameter] - tracer.low) / tracer.span
    first, _ = tracer.correct(np.append(family.start, level) + FIRST_STEP * heading, heading)
    return family, tracer, Branch([tracer.examine(first, heading)])


def floquet_defect(cycle: Solution) -> int | None:
    """Return the defect of a cycle. Without a discount its two trivial exponents coincide, and none is told."""
    problem = cycle.problem
    if not problem.discount:
        return None
    closure = cycle.closure
    centre = problem.discount / 2
    spacing = 2 * np.pi / closure.times[-1]
    shift = centre * sparse.eye_array(len(closure.times), format="csr")
    shifted = replace(closure, forward=closure.forward + shift, adjoint=closure.adjoint - shift)

    def enough(values: Array) -> bool:
        return bool(abs(values - centre).max() > 1.05 * np.hypot(centre, (1 + _SETTINGS.window) * spacing))

    with _factorised(replace(cycle, closure=shifted)) as jacobian:
        inverse = functools.partial(shifted_inverse, jacobian, 1e-10)
        values, _ = eigenvalues_near(problem.comm, jacobian.system.packing.size, inverse, centre, enough, 12, 1e-8)
    place = values.imag / spacing - _SETTINGS.window
    values = values[(place > 0) & (place <= 1)]
    for trivial in (0.0, problem.discount):
        values = np.delete(values, np.argmin(abs(values - trivial)))
    return (int(np.sum(abs(values.real - centre) < centre)) + 1) // 2


def cycle_summary(cycle: Solution) -> Summary:
    """Its value depends on where in the cycle it starts, so only the mean profit is given."""
    summary = describe.state_summary(cycle, floquet_defect(cycle))
    return summary | {"period": float(cycle.closure.times[-1]), "value": None}
