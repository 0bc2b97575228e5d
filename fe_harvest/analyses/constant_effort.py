"""The best constant effort, against which an optimal path is measured.

Each control is held at one level. SciPy's SLSQP chooses those few numbers, from simulations and their adjoints. It does
so beside the optimum on the first level, and the gain is measured again on the last level only where that matters.
"""

import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import LIMIT_GRACE, ConstantEfforts, Discretisation, Refined, Trial
from fe_harvest.problem.search import Plan
from fe_harvest.problem.summaries import ConstantEffort
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class ConstantEffortSettings:
    """How the best constant effort is sought and judged. A share is of the optimum's value unless it says otherwise."""

    #: First levels that break a limit, or cannot be simulated, fall by this factor, at most `most_falls` times.
    fall: float = 0.6
    most_falls: int = 10
    most_iterations: int = 30
    #: The derivative of a limit's slack is a difference over this share of a control's unit.
    slack_difference: float = 0.02
    #: Abrupt stocks are dear to simulate, so for them the search ends when it expects less than this share of the gain.
    unsought_gain: float = 5e-3
    #: The search and the simulation may miss by this share.
    unsought: float = 3e-4
    #: The effort at which a stock collapses moves with the mesh, so beside it they may miss by this share.
    unsought_at_collapse: float = 3e-3
    #: Rough grids misled the search if the value moves by more than this share, and `misleading_gain` of the gain.
    misleading: float = 5e-3
    misleading_gain: float = 0.1
    #: A value from rough grids that is too dear to check may err by this share of itself.
    unchecked: float = 0.05
    #: It stands only if that is less than this share of the gain.
    bearable: float = 0.2
    #: The gain on the first level stands if refining moved the optimum's value by less than this share of the gain.
    shared_error: float = 3e-3
    #: A constant effort that beats the optimum by more than all errors and this share shows it to be none.
    contradiction: float = 2e-3


_SETTINGS = ConstantEffortSettings()


@dataclass(frozen=True)
class BestConstant:
    trial: Trial
    controls: dict[str, float]
    #: How much more the optimum earns, and the error estimate of that.
    gain: float
    error_estimate: float = 0.0

    @property
    def levels(self) -> Array:
        return np.array(list(self.controls.values()))

    def summary(self) -> ConstantEffort:
        return ConstantEffort(
            value=self.trial.value,
            controls=self.controls,
            gain=self.gain,
            exhausts=self.trial.exhausts,
            error_estimate=self.error_estimate,
        )


class _Trials:
    """The constant efforts that have been simulated, by their levels."""

    def __init__(self, efforts: ConstantEfforts) -> None:
        self.efforts = efforts
        self.made: dict[tuple[float, ...], Trial] = {}
        self._latest: tuple[float, ...] = ()

    def at(self, levels: Array) -> Trial:
        if tuple(levels) not in self.made:
            self._simulate(levels)
        return self.made[tuple(levels)]

    def _simulate(self, levels: Array) -> None:
        self._latest = tuple(levels)
        self.made[self._latest] = self.efforts.trial(levels)

    def is_admissible(self, levels: Array) -> bool:
        trial = self.at(levels)
        return trial.slack >= -LIMIT_GRACE and math.isfinite(trial.value)

    def gradient(self, levels: Array) -> Array:
        if not math.isfinite(self.at(levels).value):
            return np.zeros(len(levels))
        if tuple(levels) != self._latest:
            self._simulate(levels)
        return self.efforts.gradient(levels)

    def slack_gradient(self, levels: Array) -> Array:
        """Return one-sided differences, each towards the side on which the range has more room."""
        low, high = self.efforts.ranges.T
        steps = _SETTINGS.slack_difference * self.efforts.units * np.where(levels - low > high - levels, -1, 1)
        slacks = np.array([self.at(levels + step).slack for step in np.diag(steps)])
        return np.asarray((slacks - self.at(levels).slack) / steps)

    def best(self) -> tuple[Array, Trial]:
        admissible = [levels for levels in self.made if self.is_admissible(np.array(levels))]
        levels = max(admissible, key=lambda each: self.made[each].value)
        return np.array(levels), self.made[levels]


def best_levels(efforts: ConstantEfforts, first: Array, optimal: float, scale: float) -> tuple[Array, Trial] | None:
    """Return the best levels that keep the limits, if any do. `optimal` and `scale` are those of the optimum."""
    # Loaded late, since only `solve` comes here.
    from scipy.optimize import minimize

    trials = _Trials(efforts)
    units = efforts.units
    falling = (np.clip(first * _SETTINGS.fall**count, *efforts.ranges.T) for count in range(_SETTINGS.most_falls))
    start = next(filter(trials.is_admissible, falling), None)
    if start is None:
        return None
    begun = trials.at(start)

    def levels_at(x: Array) -> Array:
        return np.clip(start + x * units, *efforts.ranges.T)

    def loss(x: Array) -> float:
        # A stock that cannot be computed counts as a heavy loss, from which the line search backs away.
        value = trials.at(levels_at(x)).value
        return (begun.value - value) / scale if math.isfinite(value) else 1.0

    accuracy = efforts.accuracy
    if begun.is_abrupt:
        accuracy = max(accuracy, _SETTINGS.unsought_gain * (optimal - begun.value) / scale)
    # SLSQP breaks a constraint by up to its accuracy, which this factor makes half of the grace. A limit that the
    # start only just keeps may be one that no effort changes, such as a floor at the initial stock, so it gives way.
    factor = 2 * accuracy / LIMIT_GRACE
    least = min(begun.slack - LIMIT_GRACE / 2, 0.0)
    limits = {
        "type": "ineq",
        "fun": lambda x: factor * (trials.at(levels_at(x)).slack - least),
        "jac": lambda x: factor * trials.slack_gradient(levels_at(x)) * units,
    }
    is_complete = False
    with suppress(SolverError):
        minimize(
            loss,
            np.zeros(len(start)),
            jac=lambda x: -trials.gradient(levels_at(x)) * units / scale,
            bounds=(efforts.ranges - start[:, None]) / units[:, None],
            constraints=[limits] if efforts.has_limits else [],
            method="SLSQP",
            options={"ftol": accuracy, "maxiter": _SETTINGS.most_iterations},
        )
        is_complete = all(math.isfinite(trial.value) for trial in trials.made.values())
    if not is_complete:
        journal.note("A constant effort could not be simulated, so a better one may have been missed.")
    return trials.best()


def _searched(efforts: ConstantEfforts, plan: Plan, first: Array | None = None) -> BestConstant | None:
    start = efforts.first if first is None else first
    with closing(efforts):
        found = efforts.tasks.once(partial(best_levels, efforts, start, plan.value, plan.value_scale))
    if found is None:
        return None
    levels, trial = found
    return BestConstant(trial, dict(zip(efforts.names, levels.tolist(), strict=True)), plan.value - trial.value)


def _revalued[P: Plan](model: Discretisation[P], plan: P, found: BestConstant) -> BestConstant | None:
    """Return the same levels on this plan's grid, with their change of value for an error estimate."""
    with closing(model.constant_efforts(plan)) as efforts:
        trial = efforts.tasks.once(partial(efforts.trial, found.levels, found.trial))
    if not math.isfinite(trial.value):
        return None
    return BestConstant(trial, found.controls, plan.value - trial.value, abs(trial.value - found.trial.value))


def best_constant[P: Plan](model: Discretisation[P], plan: P) -> BestConstant | None:
    """Return the best constant effort beside an optimum on the first level, if any keeps the limits."""
    rough = model.rough_constant_efforts(plan)
    if rough is None:
        return _searched(model.constant_efforts(plan), plan)
    found = _searched(rough, plan)
    if found is None:
        return None
    doubt = _SETTINGS.unchecked * abs(found.trial.value)
    if model.is_dear(plan, found.trial) and doubt < _SETTINGS.bearable * found.gain:
        return replace(found, error_estimate=doubt)
    valued = _revalued(model, plan, found)
    if valued is None:
        return None
    misleading = max(_SETTINGS.misleading * plan.value_scale, _SETTINGS.misleading_gain * abs(valued.gain))
    if valued.error_estimate > misleading:
        return _searched(model.constant_efforts(plan), plan, found.levels) or valued
    return valued


def beside_answer[P: Plan](model: Discretisation[P], found: BestConstant, best: Refined[P]) -> BestConstant:
    """Carry what was found beside the coarse optimum to the refined one, and refuse an optimum that it beats.

    The two values share most of a grid's error. So the coarse gain stands unless that error is a sizeable part of it,
    or the simulation is too dear. Its error estimate then counts that error.
    """
    plan = best.plan
    change = abs(plan.value - best.coarse.value)
    finer = None
    if change > _SETTINGS.shared_error * abs(found.gain) and not model.is_dear(plan, found.trial):
        finer = _revalued(model, plan, found)
    shifted = replace(found.trial, value=plan.value - found.gain)
    found = finer or replace(found, trial=shifted, error_estimate=found.error_estimate + change)

    unsought = _SETTINGS.unsought_at_collapse if found.trial.exhausts else _SETTINGS.unsought
    error = best.error + found.error_estimate + unsought * plan.value_scale
    if found.trial.is_abrupt:
        error += 2 * _SETTINGS.unsought_gain * abs(found.gain)
    if found.gain < -error - _SETTINGS.contradiction * plan.value_scale:
        raise SolverError(
            f"a constant effort earns {found.trial.value:.6g}, more than the best plan that was found "
            f"({plan.value:.6g}), so that plan is no optimum"
        )
    return replace(found, gain=max(found.gain, 0.0), error_estimate=max(error, -found.gain))
