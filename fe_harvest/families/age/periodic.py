"""Constant against periodic effort: the properness test, and the search for the best cycle."""

from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, ascent_on, optimise
from fe_harvest.families.age.scheme.implicit import PREFIX, Packing
from fe_harvest.families.age.scheme.scheme import STEP_ROUNDING, Scheme
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, anywhere, dot, total
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.linear.ksp import differenced

#: Three phases hold a sinusoid, and the mean of a product of two, exactly.
_PHASES = 2 * np.pi * np.arange(3) / 3


@dataclass(frozen=True)
class PeriodicSettings:
    """How a steady state is tested for better cycles, and how those are sought."""

    #: A control within this share of its unit from a bound is at it.
    at_bound: float = 1e-9
    #: The amplitude of the second difference, as a share of the control's size.
    amplitude: float = 1e-3
    #: The accuracy of the stock's response. The Lagrangian is stationary in it, so its error counts squared.
    response_tolerance: float = 1e-6
    #: A first pulse is so many times the constant effort.
    pulse_height: int = 10
    #: Periods are screened with so many steps of the optimiser, or to `screening_tolerance`.
    screening_steps: int = 15
    screening_tolerance: float = 3e-3
    #: The best period is solved to this residual.
    cycle_tolerance: float = 1e-3
    #: A cycle must gain this share of the profit in play to be pursued.
    least_gain: float = 1e-5
    #: Its period moves by at most so many steps.
    period_moves: int = 12


_SETTINGS = PeriodicSettings()


class PeriodTried(TypedDict):
    period: float
    gain: float


class Properness:
    """The second derivative of mean profit in the amplitude of a sinusoid added to one control.

    The stock's response comes from the equations linearised at the constant optimum; the
    curvature is that of the Lagrangian along it. Nothing is simulated.
    """

    def __init__(self, state: Optimum, index: int) -> None:
        steady = state.functional
        assert isinstance(steady, Cycle)
        steady.value(state.controls)
        assert steady.unknowns is not None
        self.scheme = steady.scheme
        block = steady.layout.blocks[index]
        control = state.controls[index]
        self.multipliers = [np.repeat(m, 3, axis=0) / 3 for m in steady.adjoint(state.controls).multipliers]
        self.unknowns = [np.repeat(u, 3, axis=0) for u in steady.unknowns]
        self.controls = state.controls
        self.index = index
        margin = _SETTINGS.at_bound * block.unit
        free = (control > block.lower + margin) & (control < block.upper - margin)
        #: Whether the effort can swing both ways. At a bound or a limit the test proves nothing.
        self.interior = anywhere(steady.comm, free) and not (steady.limits and steady.limits.prices().any())
        self.wave = np.sin(_PHASES)[:, None, None] * (free if self.interior else np.ones(control.shape))
        self.amplitude = _SETTINGS.amplitude * (
            steady.comm.allreduce(float(np.max(abs(control), initial=0)), op=max) or block.unit
        )

    def __call__(self, period: float) -> float:
        scheme = self.scheme
        comm = self.scheme.comm
        lag = 2 * np.pi * scheme.step / period
        cycle = Cycle(scheme, 3, (1 + 2 * np.cos(_PHASES[:, None] - lag - _PHASES)) / 3)
        packing = Packing(scheme, self.unknowns)
        base = packing.pack(self.unknowns)
        multipliers = packing.pack(self.multipliers, dual=True)

        def evaluate(flat: Array, amplitude: float) -> tuple[float, Array]:
            controls = list(self.controls)
            controls[self.index] = controls[self.index] + amplitude * self.wave
            result = scheme.update(cycle.window, None, packing.unpack(flat), controls)
            return total(comm, cycle.objective(result)), packing.pack(result.unknowns) - flat

        h = self.amplitude
        forcing = (evaluate(base, h)[1] - evaluate(base, -h)[1]) / (2 * h)
        with closing(differenced(comm, lambda flat: evaluate(flat, 0.0)[1], base, PREFIX)) as jacobian:
            response = -jacobian.solve(forcing, _SETTINGS.response_tolerance)
        lagrangians = [
            p + dot(comm, multipliers, r) for p, r in (evaluate(base + e * response, e) for e in (-h, 0.0, h))
        ]
        return float((lagrangians[0] - 2 * lagrangians[1] + lagrangians[2]) / h**2)


def _cycle(scheme: Scheme, steps: int, constant: Optimum, near: Optimum | None, tolerance: float | None) -> Optimum:
    """Return the best cycle of this length, from a cycle `near` it or else from a pulse of the constant effort."""
    cycle = Cycle(scheme, steps)
    layout = cycle.layout
    if near is None:
        # The same mean effort, spent in a tenth of the time or as fast as the bound allows.
        arrays = layout.taken_from(constant.functional.layout, constant.controls)
        phase = np.arange(steps)[:, None, None]
        for i, block in enumerate(layout.blocks):
            if block.shape[0] > 1 and block.control.removal:
                height = np.maximum(np.minimum(_SETTINGS.pulse_height * arrays[i], block.upper), TINY)
                pulse = height * np.clip(steps * arrays[i] / height - (phase - steps // 3) % steps, 0, 1)
                arrays[i] = np.clip(pulse, block.lower, block.upper)
    else:
        old = near.functional.layout
        period = len(old.times) * old.scheme.step
        ratio = len(old.times) * old.scheme.step / (steps * scheme.step)
        layout.times = cycle.times * ratio
        arrays = layout.taken_from(old, near.controls, period)
        layout.times = cycle.times
    if cycle.limits and constant.functional.limits:
        cycle.limits.take_from(constant.functional.limits)
    if tolerance is None and not cycle.limits:
        # Any cycle's profit is a lower bound for its period, so a few steps do for screening.
        ascent = ascent_on(cycle, constant.profit_scale, _SETTINGS.screening_tolerance)
        with ascent.logged("a few steps", layout.pack(arrays), {}) as has_ended:
            if not has_ended:
                ascent.quasi_newton(max(_SETTINGS.screening_steps - ascent.iterations, 1))
        best = ascent.best
        found = Optimum(
            cycle,
            layout.unpack(best.x),
            best.value * constant.profit_scale,
            best.residual,
            ascent.iterations,
            constant.profit_scale,
        )
    else:
        found = optimise(cycle, arrays, constant.profit_scale, tolerance or _SETTINGS.screening_tolerance)
    journal.say(f"period {steps * scheme.step:.4g}: mean profit {found.value:.7g}")
    return found


def best_cycle(
    coarse: Scheme, fine: Scheme, constant: Optimum, periods: list[float], longest: float | None, tasks: TaskPool
) -> tuple[Optimum | None, list[PeriodTried]]:
    """Try `periods` roughly, move the best one's length while that gains (up to `longest`), then refine."""
    tried: dict[int, Optimum] = {}
    flat = Cycle(coarse)
    # Tasks on a copy of the coarse mesh could not read the distributed controls.
    there = replace(
        constant, functional=flat, controls=flat.layout.taken_from(constant.functional.layout, constant.controls)
    )

    if flat.limits and constant.functional.limits:
        flat.limits.take_from(constant.functional.limits)

    def screened(steps: int, near: Optimum | None) -> Optimum | None:
        with suppress(SolverError):
            return _cycle(coarse, steps, there, near, None)
        return None

    def attempt(lengths: list[int], near: Optimum | None) -> None:
        lengths = [n for n in dict.fromkeys(lengths) if n >= 2 and n * coarse.step <= limit + STEP_ROUNDING]
        found = tasks.map([partial(screened, steps, near) for steps in lengths])
        tried.update({steps: cycle for steps, cycle in zip(lengths, found, strict=True) if cycle})

    limit = longest or np.inf
    attempt([max(2, int(min(each + coarse.step / 2, limit) / coarse.step + STEP_ROUNDING)) for each in periods], None)
    if not tried:
        raise SolverError("the optimiser converged for no cycle: give the controls a `max`, or try one --period")
    level = tasks.once(partial(flat.value, there.controls))
    best = max(tried, key=lambda steps: tried[steps].value)
    gains = tried[best].value > level + _SETTINGS.least_gain * constant.profit_scale
    for _ in range(_SETTINGS.period_moves if longest and gains else 0):
        # The middle gets as many steps as its neighbours had in all, or they would win by those.
        attempt([*(steps for steps in (best - 1, best + 1) if steps not in tried), best], tried[best])
        before = best
        best = max(tried, key=lambda steps: tried[steps].value)
        if best == before:
            break
    rows: list[PeriodTried] = [
        {"period": steps * coarse.step, "gain": tried[steps].value - level} for steps in sorted(tried)
    ]
    if not gains:
        return None, rows
    steps = round((best * coarse.step if longest else periods[0]) / fine.step)
    return _cycle(fine, steps, constant, tried[best], _SETTINGS.cycle_tolerance), rows
