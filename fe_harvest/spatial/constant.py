"""The best constant effort, against which an optimal path is measured.

It is the model with every control tied in space and in time. That leaves a few numbers to choose, so the stock is
eliminated by solving for it, and the value is maximised over those numbers. An effort may collapse the stock.
"""

from contextlib import closing
from dataclasses import asdict, dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.space import Space
from fe_harvest.numerics.line_search import coordinate_ascent
from fe_harvest.numerics.parallel import Array, largest, smallest
from fe_harvest.outcome import Summary
from fe_harvest.spatial.control_rules import Given
from fe_harvest.spatial.solution import Solution
from fe_harvest.spatial.valuation import VALUING, Trial, Valuation

#: The tolerance of a simulation's steps in the search.
_SEARCHING = 3e-2
#: The search starts from this share of the optimal policy's mean effort, and falls by the factor until limits are met.
_FIRST_SHARE, _FALL, _MOST_FALLS = 0.9, 0.6, 10
#: The stock is exhausted below this share of what the optimal policy keeps.
_GONE = 1e-3
#: The value found on a coarse mesh stands if refining moved the optimal value by less than this share of the gain.
_SHARED_ERROR = 0.003
#: The mesh of the search misled it if the value moves by more than these shares of itself and of the gain.
_MISLEADING, _MISLEADING_GAIN = 5e-3, 0.1
#: The search and the simulation may miss by the first share of the value. A loss beyond the second is a contradiction.
_UNSOUGHT, _CONTRADICTION = 3e-4, 2e-3
#: The effort at which a stock collapses moves with the mesh, so beside it the search may miss by this share.
_UNSOUGHT_AT_COLLAPSE = 3e-3


@dataclass(frozen=True)
class BestConstant:
    value: float
    controls: dict[str, float]
    gain: float
    exhausts: bool = False
    #: That of the gain.
    error_estimate: float = 0.0

    def within(self, error: float, scale: float) -> "BestConstant":
        """Beside a path whose value has this error and this scale."""
        error += self.error_estimate + (_UNSOUGHT_AT_COLLAPSE if self.exhausts else _UNSOUGHT) * scale
        if self.gain < -error - _CONTRADICTION * scale:
            raise SolverError(
                f"a constant effort earns {self.value:.6g}, more than the best plan that was found "
                f"({self.value + self.gain:.6g}), so that plan is no optimum"
            )
        return replace(self, gain=max(self.gain, 0.0), error_estimate=max(error, -self.gain))

    def summary(self) -> Summary:
        return asdict(self)


class _Tied(Valuation):
    """Efforts that are the same everywhere and always, as far as their bounds allow."""

    def __init__(self, path: Solution, space: Space, tolerance: float) -> None:
        super().__init__(path, space, tolerance)
        self._trials: dict[tuple[float, ...], Trial] = {}

    def at(self, levels: Array, is_abrupt: bool = False) -> Trial:
        if tuple(levels) not in self._trials:
            given = {control.name: level for control, level in zip(self.problem.model.controls, levels, strict=True)}
            rules = [Given(terms, dict(given)) for terms in self.problem.parts.values()]
            # More effort collapses a stock no less abruptly.
            is_abrupt |= any(each.is_simulated and all(levels >= lower) for lower, each in self._trials.items())
            self._trials[tuple(levels)] = self.trial(lambda _: rules, is_abrupt=is_abrupt)
        return self._trials[tuple(levels)]


def _ranges(path: Solution) -> Array:
    """For each control the least and the greatest value that its bounds allow anywhere."""
    problem, found = path.problem, {}
    for rule, values in problem.evaluated(
        [Given(terms) for terms in problem.parts.values()], path.unknowns, path.closure
    ):
        for name, (low, high) in zip(rule.terms.hamiltonian.efforts, rule.terms.bounds(values), strict=True):
            found[name] = (smallest(problem.comm, low), largest(problem.comm, high))
    return np.array([found[control.name] for control in problem.model.controls])


def best_constant(path: Solution, search_on: Space) -> BestConstant | None:
    """Sought on the space `search_on`, and valued on the path's own."""
    model = path.problem.model
    efforts = np.array([path.accounts[f"effort_{control.name}"] for control in model.controls])
    means, late = efforts @ path.closure.weights / path.closure.weights.sum(), efforts[:, -max(path.closure.tail, 1) :]
    # One effort must suit the weakest place and the long run, so start low.
    first = _FIRST_SHARE * np.where(late.mean(axis=1) > 0.1 * means, np.minimum(means, late.mean(axis=1)), means)
    found = _searched(path, search_on, first)
    return found and _valued(found, path)


def _searched(path: Solution, space: Space, first: Array) -> BestConstant | None:
    ranges = _ranges(path)
    with closing(_Tied(path, space, _SEARCHING)) as tied:
        starts = (np.clip(first * _FALL**k, *ranges.T) for k in range(_MOST_FALLS))
        levels = next((x for x in starts if tied.at(x).meets_limits and np.isfinite(tied.at(x).value)), None)
        if levels is None:
            return None
        levels, value = coordinate_ascent(lambda x: tied.at(x).value, lambda x: tied.at(x).meets_limits, levels, ranges)
    names = [control.name for control in path.problem.model.controls]
    return BestConstant(value, dict(zip(names, levels.tolist(), strict=True)), np.nan, _exhausts(tied, levels, path))


def _valued(found: BestConstant, path: Solution, may_search: bool = True) -> BestConstant | None:
    """On the path's own space. If the value there is far from the one that was found, the search is repeated there."""
    levels, space = np.array(list(found.controls.values())), path.problem.space
    with closing(_Tied(path, space, VALUING)) as tied:
        trial = tied.at(levels, is_abrupt=found.exhausts)
    if not np.isfinite(trial.value):
        return None
    gain, change = path.value - trial.value, abs(trial.value - found.value)
    is_misled = may_search and change > max(_MISLEADING * path.value_scale, _MISLEADING_GAIN * abs(gain))
    if is_misled and (again := _searched(path, space, levels)):
        return _valued(again, path, may_search=False)
    return replace(found, value=trial.value, gain=gain, exhausts=_exhausts(tied, levels, path), error_estimate=change)


def _exhausts(tied: _Tied, levels: Array, path: Solution) -> bool:
    kept = np.array([path.accounts[f"stock_{species.name}"][-1] for species in path.problem.model.species])
    return bool(np.any((tied.at(levels).left < _GONE * kept) & (kept > _GONE * tied.scales[: len(kept)])))


def revalued(found: BestConstant, path: Solution) -> BestConstant:
    """What was found beside a coarser path, beside this one.

    The two values share most of a mesh's error, so the coarse gain stands unless that error is a sizeable part of it.
    """
    if abs(path.value - found.value - found.gain) > _SHARED_ERROR * abs(found.gain) and (finer := _valued(found, path)):
        return finer
    change = abs(path.value - found.value - found.gain)
    return replace(found, value=path.value - found.gain, error_estimate=found.error_estimate + change)
