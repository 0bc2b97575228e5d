"""The best constant effort, against which an optimal path is measured.

It is the model with every control tied in space and in time. That leaves a few numbers to choose, so the stock is
eliminated by solving for it, and the value is maximised over those numbers. An effort may collapse the stock.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.valuation import VALUING, Trial, Valuation
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array, largest, smallest
from fe_harvest.problem.outcome import Summary
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.line_search import coordinate_ascent, long_step_down

#: The tolerance of a simulation's steps in the search.
_SEARCHING = 3e-2
#: The search starts from this share of the optimal policy's mean effort, and falls by the factor until limits are met.
_FIRST_SHARE, _FALL, _MOST_FALLS = 0.9, 0.6, 10
#: Shares of what the optimal policy keeps. Below the first a stock is exhausted, and below the second depleted. Below
#: the third the effort is likely too high.
_GONE, _DEPLETED, _OVERFISHED = 1e-3, 0.25, 0.8
#: The value found on a coarse mesh stands if refining moved the optimal value by less than this share of the gain.
_SHARED_ERROR = 0.003
#: The mesh of the search misled it if the value moves by more than these shares of itself and of the gain.
_MISLEADING, _MISLEADING_GAIN = 5e-3, 0.1
#: The search and the simulation may miss by the first share of the value. A loss beyond the second is a contradiction.
_UNSOUGHT, _CONTRADICTION = 3e-4, 2e-3
#: The effort at which a stock collapses moves with the mesh, so beside it the search may miss by this share.
_UNSOUGHT_AT_COLLAPSE = 3e-3
#: Simulations are dear, so among them the search ends when it expects less than this share of the path's gain.
_UNSOUGHT_GAIN = 5e-3
#: On more nodes than the first number a simulation costs more than the path. The search's value then stands, with the
#: second share of itself for its error, if that is below the third share of the gain.
_MOST_SIMULATED, _UNCHECKED, _BEARABLE = 5000, 0.05, 0.2


@dataclass(frozen=True)
class BestConstant:
    value: float
    controls: dict[str, float]
    gain: float
    exhausts: bool = False
    #: That of the gain.
    error_estimate: float = 0.0
    #: Whether the stock had to be simulated.
    is_abrupt: bool = False

    def within(self, error: float, scale: float) -> "BestConstant":
        """Beside a path whose value has this error and this scale."""
        error += self.error_estimate + (_UNSOUGHT_AT_COLLAPSE if self.exhausts else _UNSOUGHT) * scale
        error += 2 * _UNSOUGHT_GAIN * abs(self.gain) * self.is_abrupt
        if self.gain < -error - _CONTRADICTION * scale:
            raise SolverError(
                f"a constant effort earns {self.value:.6g}, more than the best plan that was found "
                f"({self.value + self.gain:.6g}), so that plan is no optimum"
            )
        return replace(self, gain=max(self.gain, 0.0), error_estimate=max(error, -self.gain))

    def is_dear_on(self, space: Space) -> bool:
        return self.is_abrupt and space.size > _MOST_SIMULATED

    def summary(self) -> Summary:
        return {key: value for key, value in asdict(self).items() if key != "is_abrupt"}


class _Tied(Valuation):
    """Efforts that are the same everywhere and always, as far as their bounds allow."""

    def __init__(self, path: Solution, space: Space, tolerance: float, tasks: TaskPool) -> None:
        super().__init__(path, space, tolerance)
        #: What the optimal policy leaves of each stock.
        self.kept = np.array([path.accounts[f"stock_{species.name}"][-1] for species in path.problem.model.species])
        self._tasks, self._simulates_all = tasks, False
        self._trials: dict[tuple[float, ...], Trial] = {}
        #: Simulations that were made on ranks with nothing else to do, in case the search asks for them.
        self._foreseen: dict[tuple[float, ...], Trial] = {}

    def _rules(self, levels: Array) -> list[Given]:
        given = {control.name: level for control, level in zip(self.problem.model.controls, levels, strict=True)}
        return [Given(terms, dict(given)) for terms in self.problem.parts.values()]

    def _task(self, levels: Array, is_abrupt: bool) -> Callable[[], Trial]:
        rules = self._rules(levels)
        return partial(self.trial, lambda _: rules, is_abrupt=is_abrupt)

    def at(self, levels: Array, is_abrupt: bool = False) -> Trial:
        if (key := tuple(levels)) not in self._trials:
            # More effort collapses a stock no less abruptly.
            is_abrupt |= any(each.is_simulated and all(levels >= lower) for lower, each in self._trials.items())
            is_abrupt |= self._simulates_all
            known = self._foreseen.get(key) if is_abrupt else None
            self._trials[key] = known or self._tasks.once(self._task(levels, is_abrupt))
        return self._trials[key]

    def _simulate_both(self, levels: Array, following: Array) -> None:
        if not self._tasks.is_alone and tuple(levels) not in self._foreseen:
            trials = self._tasks.map([self._task(each, is_abrupt=True) for each in (levels, following)])
            self._foreseen |= zip(map(tuple, (levels, following)), trials, strict=True)

    def leaves_less(self, trial: Trial, share: float) -> bool:
        """Than this share of a stock that the optimal policy keeps."""
        is_kept = self.kept > _GONE * self.scales[: len(self.kept)]
        return bool(np.isfinite(trial.value) and np.any((trial.left < share * self.kept) & is_kept))

    def _choose_method(self, levels: Array, ranges: Array) -> None:
        """In a lake a failure to solve all times at once costs more than a simulation. So the first trial decides."""
        self._simulate_both(levels, np.append(long_step_down(levels[0], ranges[0, 0]), levels[1:]))
        simulated, at_once = self.at(levels, is_abrupt=True), partial(self.at_once, self._rules(levels))
        smooth = None if self.leaves_less(simulated, _DEPLETED) else self._tasks.once(at_once)
        self._trials[tuple(levels)], self._simulates_all = smooth or simulated, smooth is None

    def best(self, first: Array, ranges: Array, optimal: float) -> tuple[Array, Trial] | None:
        """From the levels `first`, or from lower ones that meet the limits. `optimal` is the path's value."""
        if self.problem.space.dimension > 1:
            self._choose_method(np.clip(first, *ranges.T), ranges)
        starts = (np.clip(first * _FALL**k, *ranges.T) for k in range(_MOST_FALLS))
        levels = next((x for x in starts if self.at(x).meets_limits and np.isfinite(self.at(x).value)), None)
        if levels is None:
            return None

        def unsought(value: float) -> float:
            is_simulated = any(each.is_simulated and each.value == value for each in self._trials.values())
            return _UNSOUGHT_GAIN * (optimal - value) * is_simulated

        is_too_high = self.leaves_less(self.at(levels), _OVERFISHED if self._simulates_all else _DEPLETED)
        levels, _ = coordinate_ascent(
            lambda x: self.at(x).value,
            lambda x: self.at(x).meets_limits,
            levels,
            ranges,
            unsought,
            is_too_high,
            self._simulate_both if self._simulates_all else None,
        )
        if not all(np.isfinite(trial.value) for trial in self._trials.values()):
            journal.note("A constant effort could not be simulated, so a better one may have been missed.")
        return levels, self.at(levels)


def _ranges(path: Solution) -> Array:
    """For each control the least and the greatest value that its bounds allow anywhere."""
    problem, found = path.problem, {}
    for rule, values in problem.evaluated(
        [Given(terms) for terms in problem.parts.values()], path.unknowns, path.closure
    ):
        for name, (low, high) in zip(rule.terms.hamiltonian.efforts, rule.terms.bounds(values), strict=True):
            found[name] = (smallest(problem.comm, low), largest(problem.comm, high))
    return np.array([found[control.name] for control in problem.model.controls])


def best_constant(path: Solution, search_on: Space, tasks: TaskPool) -> BestConstant | None:
    """Sought on the space `search_on`, whose `tasks` these are, and valued on the path's own."""
    model = path.problem.model
    efforts = np.array([path.accounts[f"effort_{control.name}"] for control in model.controls])
    means, late = efforts @ path.closure.weights / path.closure.weights.sum(), efforts[:, -max(path.closure.tail, 1) :]
    # One effort must suit the weakest place and the long run, so start low.
    first = _FIRST_SHARE * np.where(late.mean(axis=1) > 0.1 * means, np.minimum(means, late.mean(axis=1)), means)
    found = _searched(path, search_on, first, tasks)
    own = path.problem.space
    is_copy = (search_on.size, search_on.degree, search_on.smooth) == (own.size, own.degree, own.smooth)
    return found and (_valued(found, path, search_on, tasks) if is_copy else _valued(found, path, own, TaskPool()))


def _searched(path: Solution, space: Space, first: Array, tasks: TaskPool) -> BestConstant | None:
    ranges, optimal = _ranges(path), path.value
    with closing(_Tied(path, space, _SEARCHING, tasks)) as tied:
        found = tied.best(first, ranges, optimal)
        if found is None:
            return None
        levels, trial = found
        controls = {
            control.name: level for control, level in zip(path.problem.model.controls, levels.tolist(), strict=True)
        }
        exhausts = tied.leaves_less(trial, _GONE)
    return BestConstant(trial.value, controls, optimal - trial.value, exhausts, is_abrupt=trial.is_simulated)


def _valued(
    found: BestConstant, path: Solution, space: Space, tasks: TaskPool, may_search: bool = True
) -> BestConstant | None:
    """On the path's own space, or a copy. If the value there is far from that found, the search is repeated there."""
    levels = np.array(list(found.controls.values()))
    doubt = _UNCHECKED * abs(found.value)
    if found.is_dear_on(space) and doubt < _BEARABLE * (path.value - found.value):
        return replace(found, gain=path.value - found.value, error_estimate=max(doubt, found.error_estimate))
    with closing(_Tied(path, space, VALUING, tasks)) as tied:
        trial = tied.at(levels, is_abrupt=found.is_abrupt)
    if not np.isfinite(trial.value):
        return None
    gain, change = path.value - trial.value, abs(trial.value - found.value)
    is_misled = may_search and change > max(_MISLEADING * path.value_scale, _MISLEADING_GAIN * abs(gain))
    if is_misled and (again := _searched(path, space, levels, tasks)):
        return _valued(again, path, space, tasks, may_search=False)
    return replace(found, value=trial.value, gain=gain, exhausts=tied.leaves_less(trial, _GONE), error_estimate=change)


def revalued(found: BestConstant, path: Solution) -> BestConstant:
    """What was found beside a coarser path, beside this one.

    The two values share most of a mesh's error, so the coarse gain stands unless that error is a sizeable part of it.
    It also stands where a collapse would have to be simulated on many nodes. Its error estimate then counts that error.
    """
    change, space = abs(path.value - found.value - found.gain), path.problem.space
    is_dear = found.is_dear_on(space)
    if change > _SHARED_ERROR * abs(found.gain) and not is_dear and (finer := _valued(found, path, space, TaskPool())):
        return finer
    return replace(found, value=path.value - found.gain, error_estimate=found.error_estimate + change)
