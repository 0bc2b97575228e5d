"""The optimal path of an age model, from a coarse grid to a fine one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.checkpoints import BestConstant, Progress, controls_from_rows, hold_plan, recall_plan
from fe_harvest.families.age.constant import best_constant
from fe_harvest.families.age.functionals.optimum import Optimum, Watch, optimise, tolerance_for
from fe_harvest.families.age.functionals.trajectory import TerminalValue, Trajectory
from fe_harvest.families.age.scheme.scheme import STEP_ROUNDING, Scheme
from fe_harvest.families.age.steady.stationary import best_state, terminal_value_at
from fe_harvest.families.age.steady.switching import grid_error
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: An endless horizon is doubled until the value moves by less than this share of itself.
_HORIZON_TOLERANCE = 3e-4
#: Horizons, as the discount rate times their length: the longest first one that ends in a steady state; that of a
#: plan without one; and that beyond which none is doubled. exp(−6) is 2e-3, exp(−10) 5e-5, and exp(−12) 6e-6.
_FIRST_DISCOUNTING, _FULL_DISCOUNTING, _LAST_DISCOUNTING = 6, 10, 12
#: A stock comes near its steady state within about so many lifetimes.
_LIFETIMES = 3
#: Without a better guess, harvests start at this share of their range.
_FIRST_HARVEST = 1e-3
#: A first solve is repeated if it overestimated the profit in play by more than this factor.
_SCALE_MISMATCH = 3


def first_horizon(model: Model) -> float:
    """The case's own, or else one by which the stock should be near its steady state."""
    return model.horizon or min(_LIFETIMES * model.number(model.oldest_age), _FIRST_DISCOUNTING / model.discount)


@dataclass(frozen=True)
class Plan:
    """The best path on one scheme."""

    best: Optimum
    target: Optimum | None
    #: The change in value from the scheme before, and twice that from a longer horizon.
    grid_change: float
    horizon_error: float
    #: The optimiser's, on each scheme so far.
    iterations: tuple[int, ...]
    best_constant: BestConstant | None
    #: The change from halving the mesh, if the scheme before had this mesh already.
    mesh_change: float = 0.0

    @cached_property
    def grid_error(self) -> float:
        return grid_error(self.best, self.grid_change) + self.mesh_change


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
    progress: Progress = field(default_factory=Progress)

    def refine(self, scheme: Scheme, tasks: TaskPool, is_saved: bool = True) -> Plan:
        """Solve on the next scheme. Only one that another attempt is sure to meet again `is_saved` in checkpoints."""
        model, level = self.model, len(self.progress.values)
        journal.say(f"optimising on {scheme.cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        self.target, terminal = tasks.once(partial(self._target_on, scheme))
        if saved := is_saved and recall_plan(level, scheme):
            self.progress = saved[0]
        elif level == 0 or (model.horizon is None and not self.target):
            horizon = first_horizon(model) if model.horizon or self.target else _FULL_DISCOUNTING / model.discount
            self.progress = replace(self.progress, horizon=horizon, horizon_change=0.0 if model.horizon else None)
        horizon = self._whole_steps(scheme, self.progress.horizon)
        path = Trajectory(scheme, horizon, terminal, self.start(scheme) if self.start else None)

        def hold(controls: Callable[[], list[Array]]) -> None:
            hold_plan(level, scheme, self.progress, controls) if is_saved else journal.poll()

        # A task could not read an earlier run. Other guesses are made late, since they are large.
        given = controls_from_rows(path, saved[1]) if saved else self.seed(path) if self.seed and not level else None
        best, done = self.best, self.progress = tasks.once(partial(self._solved, path, given, level, hold))
        hold(lambda: best.controls)
        assert done.horizon_change is not None
        grid_change = abs(best.value - done.values[-2]) if level else np.inf
        return Plan(best, self.target, grid_change, 2 * done.horizon_change, done.iterations, done.best_constant)

    def _target_on(self, scheme: Scheme) -> tuple[Optimum | None, TerminalValue | None]:
        model = self.model
        if model.horizon or model.depends_on_time() or (self.progress.values and not self.target):
            return None, None
        try:
            target = best_state(scheme, model.discount, self.target)
        except SolverError:
            journal.note(
                "No optimal steady state was found, so the plan runs until the discount has made the rest worthless."
            )
            return None, None
        return target, terminal_value_at(target)

    def _solved(self, path: Trajectory, given: list[Array] | None, level: int, hold: Watch) -> tuple[Optimum, Progress]:
        with path.naming_failures():
            self.best = self._optimise(path, given, hold)
        while self.progress.horizon_change is None:
            self._lengthen()
        best, before = self.best, self.progress
        return best, replace(
            before,
            values=(*before.values[:level], best.value),
            iterations=(*before.iterations[:level], best.iterations),
            best_constant=before.best_constant if before.values else best_constant(best),
        )

    def _whole_steps(self, scheme: Scheme, horizon: float) -> float:
        return self.model.horizon or float(np.ceil(horizon / scheme.step - STEP_ROUNDING) * scheme.step)

    def _guess(self, functional: Trajectory) -> list[Array]:
        near = self.best or self.target
        return (
            functional.layout.taken_from(near.functional.layout, near.controls)
            if near
            else functional.layout.start(_FIRST_HARVEST)
        )

    def _optimise(self, functional: Trajectory, given: list[Array] | None, hold: Watch) -> Optimum:
        profit_scale = self.progress.profit_scale
        found = optimise(functional, given or self._guess(functional), profit_scale, watch=hold)
        # The residual is relative to the profit in play, which is known well only now.
        if profit_scale is None and found.profit_scale > _SCALE_MISMATCH * functional.turnover > 0:
            found = optimise(functional, found.controls, functional.turnover, tolerance_for(functional))
        self.progress = replace(self.progress, profit_scale=functional.turnover or found.profit_scale)
        return found

    def _lengthen(self) -> None:
        """Double the horizon, or find that this would change little."""
        assert self.best is not None
        short, scheme = self.best, self.best.functional.scheme
        horizon, rate = self.progress.horizon, self.model.discount
        if not self.target:
            self.progress = replace(self.progress, horizon_change=np.exp(-rate * horizon) * short.profit_scale)
            return
        path = short.functional
        assert isinstance(path, Trajectory)
        functional = Trajectory(scheme, self._whole_steps(scheme, 2 * horizon), path.terminal, path.start)
        steady = functional.layout.taken_from(self.target.functional.layout, self.target.controls)
        arrays = functional.layout.taken_from(short.functional.layout, short.controls)
        for array, rest in zip(arrays, steady, strict=True):
            array[len(short.functional.times) :] = rest[len(short.functional.times) :]
        with suppress(SolverError):
            # The steady state is a saddle for a plan that pulses, and the optimiser leaves it slowly.
            arrays = max(arrays, _repeated(scheme.comm, arrays, len(short.functional.times)), key=functional.value)
        long = optimise(functional, arrays, short.profit_scale)
        change = abs(long.value - short.value)
        if change <= _HORIZON_TOLERANCE * short.profit_scale or rate * horizon > _LAST_DISCOUNTING:
            self.progress = replace(self.progress, horizon_change=change)
            return
        self.best, self.progress = long, replace(self.progress, horizon=2 * horizon)
        # Pulses go on for ever, and gain alike in every span. Then the discount tells what is left beyond.
        if (left := change / np.expm1(rate * horizon)) <= _HORIZON_TOLERANCE * short.profit_scale:
            self.progress = replace(self.progress, horizon_change=left)
