"""The best controls of a trajectory or a cycle."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.choices import Choices, choosable
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.numerics.parallel import Array, anywhere, largest, smallest
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import memory_available
from fe_harvest.solvers.augmented_lagrangian import Multipliers, within_limits
from fe_harvest.solvers.dense_ascent import dense_steps, smoothing_hessian
from fe_harvest.solvers.reduced_space import Ascent, Iterate

#: The value as a function of the controls alone, with its gradient.
type ReducedFunctional = Trajectory | Cycle
#: Is called in each iteration, with a function that gives the controls.
type Watch = Callable[[Callable[[], list[Array]]], None]

#: Optimality residuals that count as converged: for smooth policies, and for on/off ones, whose
#: value errs by about the residual times the share of cells that are in doubt.
SMOOTH_TOLERANCE = 3e-5
SWITCHING_TOLERANCE = 1e-4


@dataclass(frozen=True)
class OptimiserSettings:
    """How the controls are optimised, in rounds of secant steps, TAO's steps and choices."""

    #: TAO keeps so many vectors, and is used if they take at most `tao_bytes`.
    tao_vectors: int = 55
    tao_bytes: float = 2.5e9
    #: A round has so many secant steps before `tao_steps` of TAO, or `secant_steps_alone` without TAO.
    secant_steps: int = 15
    secant_steps_alone: int = 40
    tao_steps: int = 60
    most_rounds: int = 24
    #: Up to so many on/off controls by time alone begin with `dense_steps`, for a stock that forgets a catch within
    #: `memory` of a lifetime.
    most_dense: int = 1500
    dense_steps: int = 150
    memory: float = 0.1
    #: The shares of their ranges that are added to the controls to see the profit in play. The second is for a stock
    #: that does not bear the first.
    trial_shares: tuple[float, float] = (0.1, 0.01)
    #: The most passes that choose controls by their switching function. Each may change the prices of younger fish.
    choice_passes: int = 6
    #: A choice must gain this share of the profit in play, to be told from the noise of the solves.
    least_gain: float = 1e-9
    #: The prices of limits are first found with optima of this residual.
    rough_residual: float = 1e-3
    #: A limit may be missed by so many times the residual.
    violation_per_residual: float = 10.0


_SETTINGS = OptimiserSettings()


@dataclass(eq=False)
class Optimum:
    functional: ReducedFunctional
    controls: list[Array]
    value: float
    residual: float
    iterations: int
    #: The profit in play, against which the residual is measured.
    profit_scale: float
    #: Whether it switched off an effort that took nearly all, a gain that the residual hardly shows.
    has_leapt: bool = False
    #: If the discount makes a steady state lose a species: what the most profitable one, which keeps it, earns.
    forgone: float | None = None

    @property
    def value_scale(self) -> float:
        return abs(self.value) or self.profit_scale


def switches(functional: ReducedFunctional) -> bool:
    """Return whether some control is linear and free enough to be on or off from cell to cell."""
    linear = functional.scheme.terms.linear
    free = [
        block
        for block in functional.layout.blocks
        if block.shape[0] * block.shape[2] > 1 or "space" in block.control.varies
    ]
    return any(block.control.name in linear for block in free)


def tolerance_for(functional: ReducedFunctional) -> float:
    return SWITCHING_TOLERANCE if switches(functional) else SMOOTH_TOLERANCE


def _typical_profit(functional: ReducedFunctional, arrays: list[Array]) -> float:
    """Return the profit in play, at the start or with a little more of every control."""
    functional.value(arrays)
    turnover = functional.turnover
    layout = functional.layout
    for share in _SETTINGS.trial_shares:
        try:
            functional.value(
                [np.clip(a + share * s.unit, s.lower, s.upper) for a, s in zip(arrays, layout.blocks, strict=True)]
            )
            return max(turnover, functional.turnover) or 1.0
        except SolverError:
            continue
    return turnover or 1.0


def ascent_on(functional: ReducedFunctional, profit_scale: float, tolerance: float) -> Ascent:
    layout = functional.layout
    layout.calibrate(profit_scale)

    def objective(flat: Array) -> tuple[float, Array]:
        arrays = layout.unpack(flat)
        value = functional.value(arrays)
        by_control = functional.gradient(arrays)
        del arrays
        gradient = layout.packed_gradient(by_control, profit_scale)
        if anywhere(functional.comm, ~np.isfinite(gradient)):
            raise SolverError("the gradient of the value is not finite")
        return value / profit_scale, gradient

    return Ascent(functional.comm, objective, layout.weights(), *layout.bounds(), tolerance)


@dataclass
class _Rounds:
    """Rounds of secant steps, TAO's steps and choices, until the ascent has converged or is stuck."""

    functional: ReducedFunctional
    ascent: Ascent
    profit_scale: float
    low_memory: bool
    #: The number of the round, and whether a choice has changed a cell with fish. A checkpoint keeps them.
    facts: dict[str, Any] = field(default_factory=lambda: {"round": 0, "has_leapt": False})

    def run(self) -> None:
        functional = self.functional
        ascent = self.ascent
        layout = functional.layout
        on_off = switches(functional)
        if on_off and not self.facts["round"] and (hessian := _first_hessian(functional)) is not None:
            dense_steps(ascent, hessian, _SETTINGS.dense_steps)
        for number in range(self.facts["round"], _SETTINGS.most_rounds):
            self.facts["round"] = number
            # Secant steps go by gradients, so they still move where TAO's line search sees only noise in the values.
            before = ascent.iterations
            secant = on_off or self.low_memory or number > 0
            if secant:
                count = _SETTINGS.secant_steps_alone if self.low_memory else _SETTINGS.secant_steps
                ascent.spectral_steps(count, to_bounds=on_off)
            if not self.low_memory:
                ascent.quasi_newton(_SETTINGS.tao_steps)
            reached = ascent.best.x
            if functional.scheme.capped:
                ascent.begin(layout.pack(_chosen_where_empty(functional, layout.unpack(ascent.best.x))))
            if any(functional.extremes) and choosable(layout):
                self.facts["has_leapt"] |= _choose_efforts(functional, ascent, self.profit_scale)
            is_stuck = secant and ascent.iterations == before
            if ascent.converged or (is_stuck and not anywhere(functional.comm, ~np.isclose(ascent.best.x, reached))):
                return


def _first_hessian(functional: ReducedFunctional) -> Array | None:
    """Return a guess of the Hessian on the rank that owns the controls, if those are few and vary in time alone."""
    from scipy.linalg import block_diag

    layout = functional.layout
    blocks = layout.blocks
    is_by_time = all(block.control.varies <= {"time"} for block in blocks)
    if not isinstance(functional, Trajectory) or functional.limits or not is_by_time:
        return None
    if sum(block.shape[0] for block in blocks) > _SETTINGS.most_dense:
        return None
    # All ranks must ask for the weights, which are summed over the water.
    own_weights = layout.weights()
    if layout.comm.rank:
        return np.zeros((0, 0))
    weights = np.split(own_weights, np.cumsum([block.shape[0] for block in blocks])[:-1])
    memory = _SETTINGS.memory * functional.scheme.oldest
    is_linear = [block.control.name in functional.scheme.terms.linear for block in blocks]
    parts = (
        smoothing_hessian(layout.times[: len(each)], each, memory) if linear else np.diag(each)
        for each, linear in zip(weights, is_linear, strict=True)
    )
    return np.asarray(block_diag(*parts))


def optimise(
    functional: ReducedFunctional,
    arrays: list[Array],
    profit_scale: float | None = None,
    tolerance: float | None = None,
    watch: Watch | None = None,
) -> Optimum:
    """Return the local optimum that keeps the limits. The functional is left with their prices."""
    profit_scale = profit_scale or _typical_profit(functional, arrays)
    tolerance = tolerance or tolerance_for(functional)
    limits = functional.limits
    if limits is None:
        return ascended(functional, arrays, profit_scale, tolerance, watch)
    found = Optimum(functional, arrays, np.nan, np.inf, 0, profit_scale)

    def maximise(residual: float, multipliers: Multipliers) -> Array:
        nonlocal found
        limits.multipliers = multipliers
        latest = ascended(functional, found.controls, profit_scale, residual, watch)
        found = replace(latest, iterations=found.iterations + latest.iterations)
        functional.value(found.controls)
        return limits.slacks

    # The first prices are far off, and are not worth an exact optimum.
    for residual in dict.fromkeys([max(tolerance, _SETTINGS.rough_residual), tolerance]):
        within_limits(limits.begin(profit_scale), functools.partial(maximise, residual), feasibility(residual))
    return found


def feasibility(residual: float) -> float:
    """Return the share by which limits may be missed at an optimum of this residual."""
    return _SETTINGS.violation_per_residual * residual


def ascended(
    functional: ReducedFunctional,
    arrays: list[Array],
    profit_scale: float,
    tolerance: float,
    watch: Watch | None = None,
) -> Optimum:
    """Return the local maximum of the functional as it stands, with any limits at their present prices."""
    layout = functional.layout
    ascent = ascent_on(functional, profit_scale, tolerance)

    size = 8 * _SETTINGS.tao_vectors * functional.comm.allreduce(len(ascent.weights))
    low_memory = size > min(_SETTINGS.tao_bytes * functional.comm.size / 2, memory_available(functional.comm) / 3)
    rounds = _Rounds(functional, ascent, profit_scale, low_memory)

    def report(iterate: Iterate, count: int) -> None:
        journal.say(
            f"iteration {count}: value {iterate.value * profit_scale:.8g}, residual {iterate.residual:.1e}",
            routine=True,
        )
        if watch:
            watch(functools.partial(layout.unpack, iterate.x))

    ascent.watch = report
    start = layout.pack(arrays)
    del arrays
    with ascent.logged("rounds", start, rounds.facts) as has_ended:
        del start
        # Rounding may have moved an optimum from the log to just beyond the tolerance.
        if not (has_ended and ascent.converged):
            rounds.run()
        if not ascent.converged:
            raise SolverError(
                f"the optimiser stopped after {ascent.iterations} iterations at a residual of "
                f"{ascent.best.residual:.1e}, above {ascent.tolerance:.0e}{_observed(functional, ascent)}"
            )
    best = ascent.best
    controls = layout.unpack(best.x)
    value = best.value * profit_scale
    has_leapt = rounds.facts["has_leapt"]
    return Optimum(functional, controls, value, best.residual, ascent.iterations, profit_scale, has_leapt)


def _observed(functional: ReducedFunctional, ascent: Ascent) -> str:
    """Return what can be seen of where the optimiser stopped, as sentences that follow another."""
    layout = functional.layout
    best = ascent.best
    arrays = layout.unpack(best.x)
    moved = layout.unpack(np.clip(best.x + best.gradient, ascent.lower, ascent.upper))
    steps = [(after - now) / block.unit for block, now, after in zip(layout.blocks, arrays, moved, strict=True)]
    worst = int(np.argmax([largest(layout.comm, abs(step)) for step in steps]))
    block = layout.blocks[worst]
    array = arrays[worst]
    name = block.control.name
    low = smallest(layout.comm, array)
    high = largest(layout.comm, array)
    words = f". Furthest from its optimality condition is {name}, "
    words += f"at {low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"
    missing = [key for key, bound in (("min", block.control.lower), ("max", block.control.upper)) if bound is None]
    return words + (f". It has no `{'` and no `'.join(missing)}`" if missing else "")


def recorded(functional: ReducedFunctional, arrays: list[Array], kept: Array | None = None) -> Record:
    """Return everything about these controls, switching functions included."""
    record = Record(functional.scheme, len(functional.times), kept)
    functional.value(arrays, record)
    densities = functional.layout.densities(functional.gradient(arrays, record))
    for block, density in zip(functional.layout.blocks, densities, strict=True):
        if block.shape[1:] == (1, 1) and "space" not in block.control.varies:
            record.columns[f"switching_{block.control.name}"] = np.broadcast_to(density[:, 0, 0], len(functional.times))
        shape = (len(functional.times), functional.scheme.nodes, block.shape[2])
        record.fields.setdefault(
            f"switching_{block.control.name}", np.broadcast_to(density, shape)[np.s_[:] if kept is None else kept]
        )
    if functional.limits:
        record.columns |= functional.limits.columns(record.columns)
    return record


def _chosen_where_empty(functional: ReducedFunctional, arrays: list[Array]) -> list[Array]:
    for _ in range(_SETTINGS.choice_passes):
        chosen = recorded(functional, arrays).choices_where_empty(
            arrays, [block.upper for block in functional.layout.blocks]
        )
        if not anywhere(functional.comm, [np.any(a != b) for a, b in zip(arrays, chosen, strict=True)]):
            break
        arrays = chosen
    return arrays


def _choose_efforts(functional: ReducedFunctional, ascent: Ascent, profit_scale: float) -> bool:
    """Take a step of policy iteration where the gradient vanishes. Return whether it changed a cell with fish."""
    layout = functional.layout
    has_leapt = False
    start = arrays = layout.unpack(ascent.best.x)
    value = functional.value(arrays)
    for _ in range(_SETTINGS.choice_passes):
        choices = Choices(functional.scheme, len(functional.times), blocks=choosable(layout))
        functional.gradient(arrays, choices)
        chosen = choices.applied(arrays, choices.where_empty)
        if leap := choices.applied(chosen or arrays, choices.where_saturated):
            with suppress(SolverError):
                if (higher := functional.value(leap)) > value + _SETTINGS.least_gain * profit_scale:
                    arrays = leap
                    value = higher
                    has_leapt = True
                    continue
        if chosen is None:
            break
        arrays = chosen
        value = functional.value(chosen)
    if arrays is not start:
        ascent.begin(layout.pack(arrays))
    return has_leapt
