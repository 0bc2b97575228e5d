"""The optimal path of an age model, from a coarse grid to a fine one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize

from fe_harvest.age.checkpoints import controls_from_rows, to_rows
from fe_harvest.age.optimum import Optimum, optimise, tolerance_for
from fe_harvest.age.scheme import Scheme
from fe_harvest.age.stationary import best_state, ending_at
from fe_harvest.age.trajectory import Trajectory
from fe_harvest.errors import SolverError
from fe_harvest.model import Model, inside
from fe_harvest.numerics import journal
from fe_harvest.numerics.kernel import names_in
from fe_harvest.numerics.parallel import Array, Comm, largest, total

#: An endless horizon is doubled until the value moves by less than this share of itself.
_HORIZON_TOLERANCE = 3e-4


def depends_on_time(model: Model) -> str | None:
    """The key of a formula that does."""
    return next((key for key, term in model.terms.items() if "@t" in names_in(term)), None)


def _repeated(comm: Comm, arrays: list[Array], known: int) -> list[Array]:
    """Controls that go on as they did before the end of their first `known` steps made itself felt."""
    last, span = 3 * known // 4, max(1, known // 4)

    def mismatch(lag: int) -> float:
        gaps = (a[last - span : last] - a[last - span - lag : last - lag] for a in arrays if len(a) > 1)
        return float(total(comm, float(sum(np.sum(gap**2) for gap in gaps))))

    lag = min(range(max(1, span // 2), last - span + 1), key=mismatch, default=1)
    steps = np.arange(max(map(len, arrays)))
    return [a[np.where(steps < last, steps, last - lag + (steps - last) % lag)] if len(a) > 1 else a for a in arrays]


@dataclass
class Planner:
    model: Model
    #: An earlier run's controls for a trajectory, and the initial stock if it is not the model's.
    seed: Callable[[Trajectory], list[Array]] | None = None
    start: Callable[[Scheme], list[Array]] | None = None
    target: Optimum | None = None
    best: Optimum | None = None
    facts: dict[str, Any] = field(default_factory=lambda: {"values": [], "iterations": []})

    def _trajectory(self, scheme: Scheme, horizon: float) -> Trajectory:
        ending = ending_at(self.target) if self.target else None
        return Trajectory(scheme, horizon, ending, self.start(scheme) if self.start else None)

    def climb(self, scheme: Scheme) -> None:
        """Solve on the next finer scheme."""
        model, level = self.model, len(self.facts["values"])
        journal.say(f"optimising on {scheme.cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        if model.horizon is None and not depends_on_time(model) and (level == 0 or self.target):
            try:
                self.target = best_state(scheme, model.discount, self.target)
            except SolverError:
                self.target = None
                journal.note(
                    "No optimal steady state was found, so the plan runs until the "
                    "discount has made the rest worthless."
                )
        saved = journal.recall(f"controls-{level}", scheme.habitat)
        if saved:
            self.facts = saved[0]
        elif level == 0 or (model.horizon is None and not self.target):
            settling = min(3 * scheme.oldest, 6 / model.discount) if self.target else 10 / (model.discount or 1)
            self.facts |= {"horizon": model.horizon or settling, "horizon_change": 0.0 if model.horizon else None}
        problem = self._trajectory(scheme, self._whole_steps(scheme, self.facts["horizon"]))
        with problem.naming_failures():
            self.best = self._optimise(problem, saved[1] if saved else None, level)
        while self.facts["horizon_change"] is None:
            self._lengthen(level)
        self.facts["values"] = [*self.facts["values"][:level], self.best.value]
        self.facts["iterations"] = [*self.facts["iterations"][:level], self.best.iterations]
        if "best_constant" not in self.facts:
            self.facts["best_constant"] = _best_constant(self.best)
        controls = self.best.controls
        self._hold(self.best.problem, lambda: controls, level)

    def _whole_steps(self, scheme: Scheme, horizon: float) -> float:
        return self.model.horizon or float(np.ceil(horizon / scheme.step - 1e-9) * scheme.step)

    def _guess(self, problem: Trajectory) -> list[Array]:
        if self.seed and self.best is None:
            return self.seed(problem)
        near = self.best or self.target
        return problem.layout.taken_from(near.problem.layout, near.controls) if near else problem.layout.start(1e-3)

    def _optimise(self, problem: Trajectory, saved: Array | None, level: int) -> Optimum:
        money = self.facts.get("money")
        found = optimise(
            problem,
            self._guess(problem) if saved is None else controls_from_rows(problem, saved),
            money,
            watch=lambda now: self._hold(problem, now, level),
        )
        # The residual is relative to the money in play, which is known well only now.
        if money is None and found.money > 3 * problem.turnover > 0:
            found = optimise(problem, found.controls, problem.turnover, tolerance_for(problem))
        self.facts["money"] = problem.turnover or found.money
        return found

    def _lengthen(self, level: int) -> None:
        assert self.best is not None
        short, scheme = self.best, self.best.problem.scheme
        horizon, rate = self.facts["horizon"], self.model.discount
        if not self.target:
            self.facts["horizon_change"] = np.exp(-rate * horizon) * short.money
            return
        problem = self._trajectory(scheme, self._whole_steps(scheme, 2 * horizon))
        steady = problem.layout.taken_from(self.target.problem.layout, self.target.controls)
        arrays = problem.layout.taken_from(short.problem.layout, short.controls)
        for array, rest in zip(arrays, steady, strict=True):
            array[len(short.problem.times) :] = rest[len(short.problem.times) :]
        with suppress(SolverError):
            # The steady state is a saddle for a plan that pulses, and the optimiser leaves it slowly.
            arrays = max(arrays, _repeated(scheme.comm, arrays, len(short.problem.times)), key=problem.value)
        long = optimise(problem, arrays, short.money)
        change = abs(long.value - short.value)
        if change <= _HORIZON_TOLERANCE * short.money or rate * horizon > 12:
            self.facts["horizon_change"] = change
            return
        self.best, self.facts["horizon"] = long, 2 * horizon
        # Pulses never settle, and gain alike in every span. Then the discount tells what is left beyond.
        if (left := change / np.expm1(rate * horizon)) <= _HORIZON_TOLERANCE * short.money:
            self.facts["horizon_change"] = left

    def _hold(self, problem: Any, controls: Callable[[], list[Array]], level: int) -> None:
        facts, scheme = dict(self.facts), problem.scheme
        journal.hold(f"controls-{level}", scheme.habitat, lambda: (facts, to_rows(controls(), scheme.nodes)))


def _best_constant(best: Optimum) -> dict[str, Any] | None:
    """The best controls that are the same at all ages, places and times."""
    path, base = best.problem, best.problem.scheme
    assert isinstance(path, Trajectory)
    rate, endless = base.model.discount, base.model.horizon is None
    scheme = Scheme(base.model, base.habitat, base.cells, optimising=False, terms=base.terms)
    problem = Trajectory(scheme, path.horizon, start=path.start)
    if endless:
        # A constant policy's last profit goes on for ever.
        problem.worth[-1] += np.exp(-rate * path.horizon) / rate
    slots = problem.layout.slots
    bounds = [(largest(base.comm, s.lower) / s.unit, -largest(base.comm, -s.upper) / s.unit) for s in slots]

    def negative(levels: Array) -> tuple[float, Array]:
        arrays = [np.full((1, 1, 1), level * slot.unit) for level, slot in zip(levels, slots, strict=True)]
        value = problem.value(arrays)
        slopes = [
            total(base.comm, slope.sum()) * slot.unit for slope, slot in zip(problem.slopes(arrays), slots, strict=True)
        ]
        return -value / best.money, -np.array(slopes) / best.money

    if any(low > high for low, high in bounds):
        return None
    start = [
        float(inside(low, high, 0.9 if slot.control.stocking else 0.2))
        for (low, high), slot in zip(bounds, slots, strict=True)
    ]
    with suppress(SolverError):
        found = minimize(
            negative, start, jac=True, bounds=bounds, method="SLSQP", options={"ftol": 1e-5, "maxiter": 30}
        )
        if found.success:
            value = -found.fun * best.money
            levels = {slot.control.name: level * slot.unit for level, slot in zip(found.x, slots, strict=True)}
            return {"value": value, "controls": levels, "gain": best.value - value}
    return None
