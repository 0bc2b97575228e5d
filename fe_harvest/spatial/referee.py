"""The referee: direct ascent on the value from several first guesses, on the coarsest mesh and with no target.

It shares the equations with the search for steady states and paths to them, but not the route: it finds plans that
exhaust a stock, that cycle, or that end in a state which that search missed.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.closure import Closure
from fe_harvest.numerics.parallel import Array
from fe_harvest.spatial import time_grids
from fe_harvest.spatial.guesses import FIRST_GUESSES, FirstGuess, first_guess, patterned_guesses
from fe_harvest.spatial.interior import COLD, GUIDED, interior_point, no_optimum
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.second_order import uphill_directions
from fe_harvest.spatial.solution import Solution, moved

#: The barrier at which optima are told apart, and the one at which distinct ones are valued.
_ROUGH_BARRIER, _VALUING_BARRIER = 1e-3, 1e-6
#: Plans are the same if their stocks never differ by more than this share: on one mesh, and between meshes.
_SAME_PLAN, _SAME_ACROSS_MESHES = 0.02, 0.1
#: What happens after this many discount times tells no plans apart.
_COUNTED = 8.0
#: Patterned guesses are tried until this many in a row have found nothing better, and at most the second number.
_FRUITLESS, _MOST_PATTERNS = 4, 12
#: In space an ascent ends once it is behind by the first share of the value, and its latest steps have moved it by less
#: than the second share of that gap. Only iterates with a residual below the last number count.
_FAR_BEHIND, _CATCHING_UP, _LATEST, _NEARLY_FEASIBLE = 0.1, 0.05, 4, 3.0


class _LeftBehind(Exception):
    """Ends an ascent that will not catch up."""


@dataclass
class Referee:
    """`problem` keeps its controls. `start` is the initial stock on its mesh."""

    problem: DiscreteProblem
    start: Array
    #: The distinct local optima, best first.
    optima: list[Solution] = field(default_factory=list)
    #: The first guesses that were tried, and why some led nowhere.
    tried: list[str] = field(default_factory=list)
    failures: list[SolverError] = field(default_factory=list)
    #: How many ascents were ended far behind the best.
    left_behind: int = 0
    _rough: list[Solution] = field(default_factory=list)
    _uphill: dict[Solution, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.closure: Closure = time_grids.path_closure(self.problem, is_rough=self.problem.space.dimension > 0)

    def search(self, thorough: bool = False) -> None:
        """From the two extremes, and from between them too unless that has left no doubt."""
        journal.say(f"direct ascent from several starts, on {self.problem.space.size} nodes")
        *extremes, modest = FIRST_GUESSES
        for guess in extremes:
            self._ascend(guess)
        is_doubtful = bool(self.failures or len(self.optima) != 1 or self.uphill_directions(self.optima[0]))
        has_guess = any(control.guess is not None for control in self.problem.model.controls)
        if thorough or is_doubtful or has_guess or not self.problem.space.dimension:
            self._ascend(modest)
        if thorough or is_doubtful:
            self.search_patterns()

    def search_patterns(self) -> None:
        fruitless = 0
        for guess in patterned_guesses(self.problem, _MOST_PATTERNS):
            if fruitless < _FRUITLESS and guess.name not in self.tried:
                best = self.optima[:1]
                self._ascend(guess)
                fruitless = fruitless + 1 if self.optima[:1] == best else 0

    def _ascend(self, guess: FirstGuess) -> None:
        self.tried.append(guess.name)
        values: list[float] = []

        def watch(iterate: Solution, residual: float) -> None:
            if self.optima and self.problem.space.dimension and residual < _NEARLY_FEASIBLE:
                values.append(iterate.value)
                if _is_hopeless(values, self.optima[0]):
                    raise _LeftBehind

        try:
            first = first_guess(self.problem, self.closure, self.start, guess)
            found = interior_point(first, _ROUGH_BARRIER, GUIDED if guess.is_aimed else COLD, watch)
        except _LeftBehind:
            self.left_behind += 1
            return
        except SolverError as error:
            self.failures.append(error)
            return
        if any(self._distance(found.unknowns, other) < _SAME_PLAN for other in self._rough):
            return
        self._rough.append(found)
        optima = [*self.optima, found]
        if len(optima) > 1 or not self.problem.is_physical(found.unknowns):
            optima = sorted(map(_valued, optima), key=lambda each: -each.value)
        self.optima = []
        for each in (each for each in optima if self.problem.is_physical(each.unknowns)):
            if all(self._distance(each.unknowns, other) > _SAME_PLAN for other in self.optima):
                self.optima.append(each)

    def _distance(self, stocks: Array, other: Solution) -> float:
        counted = np.flatnonzero(self.closure.discount * self.closure.times < _COUNTED)
        scales = self.problem.scales(stocks, other.unknowns, self.start)
        return max(self.problem.distance(stocks[..., t], other.unknowns[..., t], scales) for t in counted)

    def _here(self, path: Solution) -> Solution:
        """Its stocks on the referee's mesh and time steps."""
        stocks = moved(path.problem, path.at(self.closure.times)[:, : self.problem.count], self.problem)
        return Solution(self.problem, self.closure, stocks)

    def own(self, path: Solution) -> Solution | None:
        """The referee's optimum that is this path."""
        stocks = self._here(path).unknowns
        distances = {each: self._distance(stocks, each) for each in self.optima}
        nearest = min(distances, key=distances.__getitem__, default=None)
        return nearest if nearest and distances[nearest] < _SAME_ACROSS_MESHES else None

    def are_distinct(self, path: Solution, other: Solution) -> bool:
        return path is not other and self._distance(self._here(path).unknowns, self._here(other)) > _SAME_PLAN

    def uphill_directions(self, optimum: Solution) -> int:
        if optimum not in self._uphill:
            self._uphill[optimum] = uphill_directions(optimum)
        return self._uphill[optimum]

    def failure(self) -> Exception:
        return no_optimum(self.failures, len(self.tried))


def _is_hopeless(values: list[float], best: Solution) -> bool:
    latest = values[-_LATEST:]
    gap = best.value - max(latest)
    return len(latest) == _LATEST and gap > _FAR_BEHIND * best.value_scale and np.ptp(latest) < _CATCHING_UP * gap


def _valued(optimum: Solution) -> Solution:
    if optimum.barrier > _VALUING_BARRIER:
        with suppress(SolverError):
            return interior_point(
                optimum, _VALUING_BARRIER, replace(GUIDED, first=optimum.barrier, regularisation=0, is_guess=False)
            )
    return optimum
