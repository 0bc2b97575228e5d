"""The best constant effort, against which an optimal path is measured.

Each control is held at one level. A lone one is found by the search of `lone_level.py`, and several by SciPy. While the
stock changes smoothly that is SLSQP, with gradients from the adjoint. Where a stock collapses the value has cliffs that
no gradient foretells, and COBYQA's trust region takes over. The search runs beside the optimum on the first level,
and the gain is measured again on the last level only where that matters.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.analyses import lone_level
from fe_harvest.analyses.lone_level import LoneLevel
from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import LIMIT_GRACE, ConstantEfforts, Discretisation, Refined, Trial
from fe_harvest.problem.search import Plan
from fe_harvest.problem.summaries import ConstantEffort
from fe_harvest.runtime import iterations, journal


@dataclass(frozen=True)
class ConstantEffortSettings:
    """How the best constant effort is sought and judged. A share is of the optimum's value unless it says otherwise."""

    #: First levels that break a limit or exhaust a stock fall by this factor, at most `most_falls` times.
    fall: float = 0.6
    most_falls: int = 10
    most_iterations: int = 30
    #: The derivative of a limit's slack is a difference over this share of a control's unit.
    slack_difference: float = 0.02
    #: The first and the last radius of the trust region, as shares of each level.
    radii: tuple[float, float] = (0.1, 0.01)
    #: It also ends once the best trials, so many for each control, agree to this share of the gain over them.
    level_trials: int = 3
    unsought_gain: float = 0.01
    #: The search and the simulation may miss by this share.
    unsought: float = 3e-4
    #: Rough grids misled the search if the value moves by more than this share, and `misleading_gain` of the gain.
    misleading: float = 5e-3
    misleading_gain: float = 0.25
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
    #: What the search may have left between its best levels and a cliff.
    unresolved: float = 0.0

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


def _recalled(
    efforts: ConstantEfforts, plan: Plan, what: str, levels: Array, compute: Callable[[], Sequence[Array]]
) -> Sequence[Array]:
    """Return a result for these levels, which a resumed run does not compute again."""
    method = f"{what} of a constant effort {efforts.grids}"
    is_one_step = what == "gradient"
    return iterations.recalled(efforts.comm, method, lambda: (*levels, plan.value), compute, is_one_step)


def _recalled_trial(efforts: ConstantEfforts, plan: Plan, levels: Array, simulate: Callable[[], Trial]) -> Trial:
    (numbers,) = _recalled(efforts, plan, "trial", levels, lambda: [np.array(astuple(simulate()), dtype=float)])
    value, slack, exhausts, is_abrupt = numbers.tolist()
    return Trial(value, slack, bool(exhausts), bool(is_abrupt))


class _Trials:
    """The constant efforts that have been simulated, by their levels."""

    def __init__(self, efforts: ConstantEfforts, plan: Plan) -> None:
        self.efforts = efforts
        self.made: dict[tuple[float, ...], Trial] = {}
        self._plan = plan
        self._latest: tuple[float, ...] = ()

    def at(self, levels: Array) -> Trial:
        if tuple(levels) not in self.made:
            self.made[tuple(levels)] = _recalled_trial(
                self.efforts, self._plan, levels, partial(self._simulated, levels)
            )
        return self.made[tuple(levels)]

    def _simulated(self, levels: Array) -> Trial:
        self._latest = tuple(levels)
        return self.efforts.trial(levels)

    def is_admissible(self, levels: Array) -> bool:
        trial = self.at(levels)
        return trial.slack >= -LIMIT_GRACE and math.isfinite(trial.value)

    def gradient(self, levels: Array) -> Array:
        def compute() -> list[Array]:
            if tuple(levels) != self._latest:
                self._simulated(levels)
            return [self.efforts.gradient(levels)]

        return _recalled(self.efforts, self._plan, "gradient", levels, compute)[0]

    def slack_gradient(self, levels: Array) -> Array:
        """Return one-sided differences, each towards the side on which the range has more room."""
        low, high = self.efforts.ranges.T
        steps = _SETTINGS.slack_difference * self.efforts.units * np.where(levels - low > high - levels, -1, 1)
        slacks = np.array([self.at(levels + step).slack for step in np.diag(steps)])
        return np.asarray((slacks - self.at(levels).slack) / steps)

    @property
    def admissible(self) -> list[tuple[float, ...]]:
        return [levels for levels in self.made if self.is_admissible(np.array(levels))]

    def best(self) -> tuple[Array, Trial]:
        levels = max(self.admissible, key=lambda each: self.made[each].value)
        return np.array(levels), self.made[levels]


class _Region:
    """The levels round the best trial so far, as unknowns x that count in these units from there."""

    def __init__(self, trials: _Trials, units: Array) -> None:
        self.trials = trials
        self.units = units
        self.centre, self.begun = trials.best()
        self.origin = np.zeros(len(units))
        self.bounds = (trials.efforts.ranges - self.centre[:, None]) / units[:, None]

    def levels(self, x: Array) -> Array:
        return np.clip(self.centre + x * self.units, *self.trials.efforts.ranges.T)

    def at(self, x: Array) -> Trial:
        return self.trials.at(self.levels(x))

    def slack(self, x: Array) -> float:
        """Return the slack of the tightest limit."""
        return self.at(x).slack - _least_slack(self.begun)


def _least_slack(begun: Trial) -> float:
    """Return the slack that a search from this trial must keep.

    A limit that it only just keeps gives way a little. That may be one that no effort changes, such as a floor at the
    initial stock.
    """
    return min(begun.slack - LIMIT_GRACE / 2, 0.0)


class _Cliff(Exception):
    """A trial was abrupt, or could not be simulated."""


def best_levels(efforts: ConstantEfforts, first: Array, plan: Plan, scans: bool = False) -> BestConstant | None:
    """Return the best levels that keep the limits, if any do, with the gain of this plan over them.

    The search is local, from `first`. If it `scans` too, it starts again from any scanned levels that do better.
    """
    trials = _Trials(efforts, plan)
    for count in range(_SETTINGS.most_falls):
        levels = np.clip(first * _SETTINGS.fall**count, *efforts.ranges.T)
        # Beyond a collapse the value is nearly flat, and says little about how far back the top lies.
        if trials.is_admissible(levels) and not (trials.at(levels).exhausts and trials.best()[1] is trials.at(levels)):
            break
    unresolved = _climb(trials, plan) if trials.admissible else 0.0
    if not all(math.isfinite(trial.value) for trial in trials.made.values()):
        journal.note("A constant effort could not be simulated, so a better one may have been missed.")
    reached = trials.best()[1] if trials.admissible else None
    for levels in efforts.scan() if scans and not efforts.is_covered else ():
        trials.at(levels)
    if not trials.admissible:
        return None
    if trials.best()[1] is not reached:
        unresolved = _climb(trials, plan)
    levels, trial = trials.best()
    controls = dict(zip(efforts.names, levels.tolist(), strict=True))
    return BestConstant(trial, controls, plan.value - trial.value, unresolved=unresolved)


def _climb(trials: _Trials, plan: Plan) -> float:
    """Go on from the best trial to a local maximum. Return what may be left between that and a cliff."""
    if len(trials.efforts.names) == 1:
        return _along_a_line(trials, plan)
    try:
        _along_gradients(trials, plan.value_scale)
    except (_Cliff, SolverError):
        return _within_trust_region(trials, plan)
    return 0.0


def _along_a_line(trials: _Trials, plan: Plan) -> float:
    """Go on from the best trial of a lone control. Return what may be left to gain."""
    efforts = trials.efforts
    least_slack = _least_slack(trials.best()[1])
    negligible = efforts.accuracy * plan.value_scale
    low, high = efforts.ranges[0].tolist()
    for _ in range(_SETTINGS.most_iterations):
        made = {level: trial for (level,), trial in trials.made.items()}
        search = LoneLevel(made, trials.best()[0][0], (low, high), efforts.units[0], negligible, least_slack)
        level = search.next()
        if level is None or not (search.is_smooth or _level_spread(trials, plan) is None):
            break
        trials.at(np.array([level]))
    if search.is_smooth and level is None:
        return 0.0
    return _unresolved(trials, plan, lone_level.SETTINGS.resolution * (abs(search.best) or efforts.units))


def _along_gradients(trials: _Trials, scale: float) -> None:
    """Go on from the best trial by sequential quadratic programming, for as long as all trials are smooth."""
    # Loaded late, since only `solve` comes here.
    from scipy.optimize import minimize

    efforts = trials.efforts
    region = _Region(trials, efforts.units)

    def loss(x: Array) -> float:
        trial = region.at(x)
        if trial.is_abrupt or not math.isfinite(trial.value):
            raise _Cliff
        return (region.begun.value - trial.value) / scale

    # SLSQP breaks a constraint by up to its accuracy, which this factor makes half of the grace.
    factor = 2 * efforts.accuracy / LIMIT_GRACE
    limits = {
        "type": "ineq",
        "fun": lambda x: factor * region.slack(x),
        "jac": lambda x: factor * trials.slack_gradient(region.levels(x)) * region.units,
    }
    loss(region.origin)
    minimize(
        loss,
        region.origin,
        jac=lambda x: -trials.gradient(region.levels(x)) * region.units / scale,
        bounds=region.bounds,
        constraints=[limits] if efforts.has_limits else [],
        method="SLSQP",
        options={"ftol": efforts.accuracy, "maxiter": _SETTINGS.most_iterations},
    )


def _within_trust_region(trials: _Trials, plan: Plan) -> float:
    """Go on from the best trial without derivatives. Return what may be left to gain."""
    from scipy.optimize import NonlinearConstraint, minimize

    scale = plan.value_scale
    levels, _ = trials.best()
    region = _Region(trials, np.where(levels == 0, trials.efforts.units, abs(levels)))

    def loss(x: Array) -> float:
        # A stock that cannot be computed counts as a heavy loss, from which the search backs away.
        return min((region.begun.value - region.at(x).value) / scale, 1.0)

    def stop_if_level(_: Array) -> None:
        if _level_spread(trials, plan) is not None:
            raise StopIteration

    first, last = _SETTINGS.radii
    minimize(
        loss,
        region.origin,
        bounds=region.bounds,
        constraints=[NonlinearConstraint(region.slack, 0, np.inf)] if trials.efforts.has_limits else [],
        method="COBYQA",
        callback=stop_if_level,
        options={
            "initial_tr_radius": first,
            "final_tr_radius": last,
            "maxiter": _SETTINGS.most_iterations * len(levels),
        },
    )
    return _unresolved(trials, plan, last * region.units)


def _unresolved(trials: _Trials, plan: Plan, resolution: Array | float) -> float:
    """Return what may be left to gain within so much of each best level."""
    levels, best = trials.best()
    others = ((np.array(each), trial) for each, trial in trials.made.items() if trial is not best)
    slopes = (abs(best.value - trial.value) / np.linalg.norm((each - levels) / resolution) for each, trial in others)
    return _level_spread(trials, plan) or float(min(filter(math.isfinite, slopes), default=0.0))


def _level_spread(trials: _Trials, plan: Plan) -> float | None:
    """Return how far the best trials lie apart in value, if that is too little to go on for."""
    values = sorted((trials.made[each].value for each in trials.admissible), reverse=True)
    count = _SETTINGS.level_trials * len(trials.efforts.names)
    # The first trials lie a whole radius apart, and may agree by chance.
    if len(values) <= count:
        return None
    spread = values[0] - values[count - 1]
    unsought = max(_SETTINGS.unsought * plan.value_scale, _SETTINGS.unsought_gain * (plan.value - values[0]))
    return spread if spread < unsought else None


def _searched(efforts: ConstantEfforts, plan: Plan, first: Array | None = None) -> BestConstant | None:
    with closing(efforts):
        if first is None:
            return efforts.tasks.once(partial(best_levels, efforts, efforts.first, plan, scans=True))
        return efforts.tasks.once(partial(best_levels, efforts, first, plan))


def _revalued[P: Plan](model: Discretisation[P], plan: P, found: BestConstant) -> BestConstant | None:
    """Return the same levels on this plan's grid, with their change of value for an error estimate."""
    with closing(model.constant_efforts(plan)) as efforts:
        simulate = partial(efforts.trial, found.levels, found.trial)
        trial = efforts.tasks.once(partial(_recalled_trial, efforts, plan, found.levels, simulate))
    if not math.isfinite(trial.value):
        return None
    change = abs(trial.value - found.trial.value)
    return replace(found, trial=trial, gain=plan.value - trial.value, error_estimate=change)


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

    error = best.error + found.error_estimate + found.unresolved + _SETTINGS.unsought * plan.value_scale
    if found.gain < -error - _SETTINGS.contradiction * plan.value_scale:
        raise SolverError(
            f"a constant effort earns {found.trial.value:.6g}, more than the best plan that was found "
            f"({plan.value:.6g}), so that plan is no optimum"
        )
    return replace(found, gain=max(found.gain, 0.0), error_estimate=max(error, -found.gain))
