"""The referee: direct ascent on the value from several first guesses, on the coarsest mesh and with no target.

It shares the equations with the search for steady states and paths to them, but not the route: it finds plans that
exhaust a stock, that cycle, or that end in a state which that search missed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import (
    FIRST_GUESSES,
    FirstGuess,
    History,
    first_guess,
    patterned_guesses,
    stock_under,
)
from fe_harvest.families.spatial.guesses.recovery import Recovery
from fe_harvest.families.spatial.guesses.waiting import after_waiting
from fe_harvest.families.spatial.optimisation.barrier_problem import COLD, GUIDED, SEEDED, interior_point
from fe_harvest.families.spatial.optimisation.infeasibility import no_optimum
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.leaps import without_leaps
from fe_harvest.families.spatial.solutions.second_order import is_concave, uphill_directions
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted, moved
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.closure import Closure
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: The barrier at which optima are told apart, and the one at which distinct ones are valued.
_ROUGH_BARRIER = 1e-3
#: Without space, and with it, where the time steps are rough.
_VALUING_BARRIERS = (1e-6, 1e-4)
#: Plans are the same if their stocks never differ by more than this share: on like grids, and on unlike ones.
_SAME_PLAN, _SAME_ACROSS_GRIDS = 0.02, 0.15
#: The most times that steps are shortened because a stock leaps.
_MOST_REGRIDDINGS = 3
#: What happens after this many discount times tells no plans apart.
_COUNTED = 8.0
#: Patterned guesses are tried until this many in a row have found nothing better, and at most the second number.
_FRUITLESS, _MOST_PATTERNS = 4, 12
#: In space an ascent ends once it is behind by the first share of the value, and its latest steps have moved it by less
#: than the second share of that gap. Only iterates with a residual below the last number count.
_FAR_BEHIND, _CATCHING_UP, _LATEST, _NEARLY_FEASIBLE = 0.1, 0.05, 4, 3.0
#: It also ends there if its residual then grows to this, as when the shadow price of a collapsing stock has no bound.
_DIVERGING = 30.0


class LeftBehind(Exception):
    """Ends an ascent that will not catch up, at the value that is its argument."""


class _Ascent(NamedTuple):
    end: Solution | LeftBehind | SolverError
    #: The time steps that it needed, if the referee's were too long.
    finer: Closure | None


@dataclass
class Referee:
    """`problem` keeps its controls. `start` is the initial stock on its mesh."""

    problem: DiscreteProblem
    start: Array
    tasks: TaskPool = field(default_factory=TaskPool)
    #: The distinct local optima, best first.
    optima: list[Solution] = field(default_factory=list)
    #: The first guesses that were tried, and why some led nowhere.
    tried: list[str] = field(default_factory=list)
    failures: list[SolverError] = field(default_factory=list)
    #: The ascents that were ended far behind the best, with the value that each had reached.
    left_behind: dict[FirstGuess, float] = field(default_factory=dict)
    recovery: Recovery | None = None
    #: Whether the first ascents leave room for a better, patterned plan.
    is_in_doubt: bool = False
    _rough: list[Solution] = field(default_factory=list)
    _histories: dict[FirstGuess, History] = field(default_factory=dict)
    _uphill: dict[Solution, int | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.closure: Closure = time_grids.path_closure(self.problem, is_rough=self.problem.space.dimension > 0)

    def searched(self, thorough: bool = False) -> "Referee":
        """From the two extremes, and from between them too unless that has left no doubt. This is one task."""
        journal.say(f"direct ascent from several starts, on {self.problem.space.size} nodes")
        rebuilding, fishing_out, modest = FIRST_GUESSES
        self.recovery = Recovery.of(self.problem, self._history(rebuilding))
        if self.recovery:
            self.closure = self.recovery.resolved_by(self.closure)
        self._ascend(rebuilding)
        if self.recovery and all(exhausted(each) for each in self.optima):
            self._wait(self.recovery)
        self._ascend(fishing_out)
        close = [each for each in self.optima if not _is_far_behind(each.value, self.optima[0])]
        is_doubtful = bool(self.failures or len(close) != 1 or self.uphill_directions(self.optima[0]) != 0)
        has_guess = any(control.guess is not None for control in self.problem.model.controls)
        if thorough or is_doubtful or has_guess or not self.problem.space.dimension:
            self._ascend(modest)
        self.is_in_doubt = thorough or is_doubtful
        return self

    def search_patterns(self) -> None:
        """Unless concavity shows that there is nothing better to find."""
        if self.optima and is_concave(self.optima[0]):
            return
        waiting = [guess for guess in patterned_guesses(self.problem, _MOST_PATTERNS) if guess.name not in self.tried]
        fruitless = 0
        while waiting and fruitless < _FRUITLESS:
            best = self.optima[:1]
            for ascent in self.tasks.map([partial(self._ascent, guess) for guess in waiting]):
                self._record(waiting.pop(0), ascent)
                fruitless = fruitless + 1 if self.optima[:1] == best else 0
                # Ascents that other ranks began meanwhile are out of date after a better plan or finer steps.
                if not 0 < fruitless < _FRUITLESS or ascent.finer:
                    break

    def reconsider(self, best: Solution) -> None:
        """Finish the ascents that are not far behind this plan, since rough steps may have flattered it."""
        for guess, value in list(self.left_behind.items()):
            if not _is_far_behind(value, best):
                del self.left_behind[guess]
                self._ascend(guess, to_the_end=True)

    def _ascend(self, guess: FirstGuess, to_the_end: bool = False) -> None:
        self._record(guess, self.tasks.once(partial(self._ascent, guess, to_the_end)))

    def _ascent(self, guess: FirstGuess, to_the_end: bool = False) -> _Ascent:
        may_end, finest = bool(self.optima and self.problem.space.dimension and not to_the_end), None
        try:
            found = self._optimum(guess, self.closure, may_end)
            for _ in range(_MOST_REGRIDDINGS):
                if (finer := without_leaps(found)) is None:
                    break
                found = self._optimum(guess, finest := finer, may_end)
        except (LeftBehind, SolverError) as ended:
            return _Ascent(ended, finest)
        return _Ascent(found, finest)

    def _record(self, guess: FirstGuess, ascent: _Ascent) -> None:
        self.tried += [guess.name] * (guess.name not in self.tried)
        self.closure = ascent.finer or self.closure
        if isinstance(ascent.end, LeftBehind):
            self.left_behind[guess] = ascent.end.args[0]
        elif isinstance(ascent.end, SolverError):
            self.failures.append(ascent.end)
        else:
            self._add(ascent.end)

    def _optimum(self, guess: FirstGuess, closure: Closure, may_end: bool) -> Solution:
        watch = ending_if_behind(self.optima[0]) if may_end else None
        first = first_guess(self.problem, closure, self.start, guess, self._history(guess))
        settings = GUIDED if guess.is_aimed else COLD
        if self.recovery and guess == FIRST_GUESSES[0]:
            first = replace(first, problem=self.recovery.problem)
            settings = replace(settings, first=settings.first * self.recovery.worth)
        return interior_point(first, min(_ROUGH_BARRIER, settings.first), settings, watch)

    def _history(self, guess: FirstGuess) -> History:
        if guess not in self._histories:
            self._histories[guess] = stock_under(self.problem, self.start, guess)
        return self._histories[guess]

    def _wait(self, recovery: Recovery) -> None:
        if self.problem.model.horizon or self.problem.model.period:
            return
        self.tried.append("waiting")
        try:
            if found := after_waiting(recovery, self.start):
                self._add(found)
        except SolverError as error:
            self.failures.append(error)

    def _add(self, found: Solution) -> None:
        if not all(self.are_distinct(found, other) for other in self._rough):
            return
        self._rough.append(found)
        found = self.tasks.once(partial(_valued, found))
        if self.problem.is_physical(found.unknowns) and all(self.are_distinct(found, other) for other in self.optima):
            self.optima = sorted([*self.optima, found], key=lambda each: -each.value)

    def _distance(self, path: Solution, other: Solution) -> float:
        """The greatest difference of their stocks, on the referee's mesh."""
        problem, times = self.problem, self.closure.times
        times = times[self.closure.discount * times < _COUNTED]
        a, b = (moved(each.problem, each.at(times)[:, : problem.count], problem) for each in (path, other))
        scales = problem.scales(a, b, self.start)
        return max(problem.distance(a[..., t], b[..., t], scales) for t in range(len(times)))

    def own(self, path: Solution) -> Solution | None:
        """The referee's optimum that is this path."""
        distances = {each: self._distance(path, each) for each in self.optima}
        nearest = min(distances, key=distances.__getitem__, default=None)
        return nearest if nearest and distances[nearest] < _SAME_ACROSS_GRIDS else None

    def are_distinct(self, path: Solution, other: Solution) -> bool:
        return path is not other and self._distance(path, other) > _SAME_PLAN

    def uphill_directions(self, optimum: Solution) -> int | None:
        """None if the Hessian is singular."""
        if optimum not in self._uphill:
            self._uphill[optimum] = None
            with suppress(SolverError):
                self._uphill[optimum] = self.tasks.once(partial(uphill_directions, optimum))
        return self._uphill[optimum]

    def failure(self) -> Exception:
        return no_optimum(self.failures, len(self.tried))


def ending_if_behind(best: Solution) -> Callable[[Solution, float], None]:
    """A watch for one ascent, which raises `LeftBehind` once it will not catch up with `best`."""
    values: list[float] = []

    def watch(iterate: Solution, residual: float) -> None:
        if residual < _NEARLY_FEASIBLE:
            values.append(iterate.objective)
        if _is_hopeless(values, residual, best):
            raise LeftBehind(max(values[-_LATEST:]))

    return watch


def _is_far_behind(value: float, best: Solution) -> bool:
    return value < best.value - _FAR_BEHIND * best.value_scale


def _is_hopeless(values: list[float], residual: float, best: Solution) -> bool:
    if len(latest := values[-_LATEST:]) < _LATEST:
        return False
    gap = best.value - max(latest)
    is_slow = max(latest) - min(latest) < _CATCHING_UP * gap
    return (is_slow or residual > _DIVERGING) and _is_far_behind(max(latest), best)


def _valued(optimum: Solution) -> Solution:
    barrier = _VALUING_BARRIERS[optimum.problem.space.dimension > 0]
    if optimum.barrier > barrier:
        with suppress(SolverError):
            return interior_point(optimum, barrier, replace(SEEDED, first=optimum.barrier, regularisation=0))
    return optimum
