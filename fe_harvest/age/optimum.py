"""The best controls of a trajectory or a cycle."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.age.cycle import Cycle
from fe_harvest.age.record import Record
from fe_harvest.age.trajectory import Trajectory
from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.limits import memory_available
from fe_harvest.numerics.optimise import Ascent, Iterate
from fe_harvest.numerics.parallel import Array, anywhere

type Problem = Trajectory | Cycle

#: Optimality residuals that count as converged: for smooth policies, and for on/off ones, whose
#: value errs by about the residual times the share of cells that are in doubt.
SMOOTH_TOLERANCE, SWITCHING_TOLERANCE = 3e-5, 1e-4
#: The vectors that TAO keeps, and the most memory that it may take for them.
_TAO_VECTORS, _TAO_BYTES = 55, 2.5e9


@dataclass
class Optimum:
    problem: Problem
    controls: list[Array]
    value: float
    residual: float
    iterations: int
    #: The amount of money against which the residual is measured.
    money: float


def switches(problem: Problem) -> bool:
    """Whether some control is linear and free enough to be on or off from cell to cell."""
    linear = problem.scheme.terms.linear
    free = [
        slot for slot in problem.layout.slots if slot.shape[0] * slot.shape[2] > 1 or "space" in slot.control.varies
    ]
    return any(slot.control.name in linear for slot in free)


def tolerance_for(problem: Problem) -> float:
    return SWITCHING_TOLERANCE if switches(problem) else SMOOTH_TOLERANCE


def _typical_money(problem: Problem, arrays: list[Array]) -> float:
    """The profit in play, at the start or with a little more of every control."""
    problem.value(arrays)
    turnover, layout = problem.turnover, problem.layout
    for share in (0.1, 0.01):
        try:
            problem.value(
                [np.clip(a + share * s.unit, s.lower, s.upper) for a, s in zip(arrays, layout.slots, strict=True)]
            )
            return max(turnover, problem.turnover) or 1.0
        except SolverError:
            continue
    return turnover or 1.0


def ascent_on(problem: Problem, money: float, tolerance: float) -> Ascent:
    layout = problem.layout
    layout.calibrate(money)

    def objective(flat: Array) -> tuple[float, Array]:
        arrays = layout.unpack(flat)
        value = problem.value(arrays)
        slopes = problem.slopes(arrays)
        del arrays
        gradient = layout.gradient(slopes, money)
        if anywhere(problem.comm, ~np.isfinite(gradient)):
            raise SolverError("the gradient of the value is not finite")
        return value / money, gradient

    return Ascent(problem.comm, objective, layout.weights(), *layout.bounds(), tolerance)


def optimise(
    problem: Problem,
    arrays: list[Array],
    money: float | None = None,
    tolerance: float | None = None,
    watch: Callable[[Callable[[], list[Array]]], None] | None = None,
    rounds: int = 24,
) -> Optimum:
    layout, on_off = problem.layout, switches(problem)
    money = money or _typical_money(problem, arrays)
    ascent = ascent_on(problem, money, tolerance or tolerance_for(problem))

    def report(iterate: Iterate, count: int) -> None:
        journal.say(
            f"iteration {count}: value {iterate.value * money:.8g}, residual {iterate.residual:.1e}", routine=True
        )
        if watch:
            watch(functools.partial(layout.unpack, iterate.x))

    ascent.watch = report
    size = 8 * _TAO_VECTORS * problem.comm.allreduce(len(ascent.weights))
    frugal = size > min(_TAO_BYTES * problem.comm.size / 2, memory_available(problem.comm) / 3)
    ascent.begin(layout.pack(arrays))
    del arrays
    for attempt in range(rounds):
        # Secant steps go by slopes, so they still move where TAO's line search sees only noise in the values.
        before, secant = ascent.iterations, on_off or frugal or attempt > 0
        if secant:
            ascent.spectral_steps(40 if frugal else 15, leap=on_off)
        if not frugal:
            ascent.quasi_newton(60)
        if problem.scheme.capped:
            ascent.begin(layout.pack(_settled_where_empty(problem, layout.unpack(ascent.best.x))))
        if ascent.converged or (secant and ascent.iterations == before):
            break
    best = ascent.best
    if not ascent.converged:
        raise SolverError(
            f"the optimiser stopped after {ascent.iterations} iterations at a residual of {best.residual:.1e}, "
            f"above {ascent.tolerance:.0e}. Give every control a `min`, a `max` and a `guess` of the right "
            "size, or add a small quadratic cost to a control whose profit is linear"
        )
    return Optimum(problem, layout.unpack(best.x), best.value * money, best.residual, ascent.iterations, money)


def recorded(problem: Problem, arrays: list[Array], kept: Array | None = None) -> Record:
    """Everything about these controls, switching functions included."""
    record = Record(problem.scheme, len(problem.times), kept)
    problem.value(arrays, record)
    densities = problem.layout.densities(problem.slopes(arrays, record))
    for slot, density in zip(problem.layout.slots, densities, strict=True):
        if slot.shape[1:] == (1, 1) and "space" not in slot.control.varies:
            record.columns[f"switching_{slot.control.name}"] = np.broadcast_to(density[:, 0, 0], len(problem.times))
        shape = (len(problem.times), problem.scheme.nodes, slot.shape[2])
        record.fields.setdefault(
            f"switching_{slot.control.name}", np.broadcast_to(density, shape)[np.s_[:] if kept is None else kept]
        )
    return record


def _settled_where_empty(problem: Problem, arrays: list[Array]) -> list[Array]:
    for _ in range(6):
        chosen = recorded(problem, arrays).choices_where_empty(arrays, [slot.upper for slot in problem.layout.slots])
        if not anywhere(problem.comm, [np.any(a != b) for a, b in zip(arrays, chosen, strict=True)]):
            break
        arrays = chosen
    return arrays
