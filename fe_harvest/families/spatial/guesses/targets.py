"""The paths from one stock to each steady state that can be a target, on one mesh."""

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.approach import Approach
from fe_harvest.families.spatial.optimisation.local_solve import solved
from fe_harvest.families.spatial.optimisation.steps import CollocationSteps
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.solutions.structure import breaks_floor
from fe_harvest.families.spatial.steady.search import SteadySearch
from fe_harvest.families.spatial.steady.states import SteadyState, first_state
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.search import Found, NoSuchPlan
from fe_harvest.problem.summaries import Rival
from fe_harvest.runtime import journal
from fe_harvest.solvers.refinement import with_steps_resolved


@dataclass(frozen=True)
class ShortestSteps:
    """The shortest steps of the continuation in the initial stock."""

    #: This holds when every target is tried.
    long_step: float = 0.1
    #: This holds for the promising targets.
    short_step: float = 0.02
    #: This holds when direct ascent has found no plan either.
    shortest_step: float = 5e-4


_SETTINGS = ShortestSteps()


@dataclass
class TargetPaths:
    """The paths to the steady states of defect 0, and for those not reached the reason."""

    paths: dict[SteadyState, Solution] = field(default_factory=dict)
    missed: dict[SteadyState, str] = field(default_factory=dict)
    #: Whether each path's time steps are checked by halving them. The one that becomes an answer is checked later.
    is_checked: bool = False

    @classmethod
    def of(
        cls,
        search: SteadySearch,
        start: Array,
        is_persistent: bool,
        last_resort: bool = False,
        is_checked: bool = False,
    ) -> "TargetPaths":
        """Seek the paths from this stock. The best comes first."""
        found = cls(is_checked=is_checked)
        # Long steps come first for every target, since one out of reach would take many short ones.
        for target in search.nearest_first(start):
            if target.defect == 0:
                found._seek(target, start, _SETTINGS.long_step, last_resort)
        # A better state than any that was reached is worth the short steps.
        reached = max((target.value for target in found.paths), default=-np.inf)
        better = [target for target in found.missed if target.value - 1e-9 * abs(target.value) > reached]
        for target in sorted(better, key=lambda state: -state.value)[: 1 if found.paths else 3]:
            found._seek(target, start, _SETTINGS.shortest_step if is_persistent else _SETTINGS.short_step, last_resort)

        def rank(entry: tuple[SteadyState, Solution]) -> tuple[bool, float]:
            return not search.problem.is_physical(entry[1].unknowns), -entry[1].value

        found.paths = dict(sorted(found.paths.items(), key=rank))
        return found

    def _seek(self, target: SteadyState, start: Array, shortest: float, last_resort: bool) -> None:
        journal.say(f"seeking a path to the steady state of value {target.value:.6g}")
        try:
            with closing(Approach(target, last_resort)) as approach:
                path = solved(approach.find(start, shortest=shortest))
            steps = CollocationSteps.on(path.problem.space, is_checked=self.is_checked)
            self.paths[target], _ = with_steps_resolved(steps, path)
            self.missed.pop(target, None)
        except SolverError as error:
            self.missed[target] = str(error)


def path_to_first_target(problem: DiscreteProblem, start: Array) -> Solution:
    """Return the path to the first steady state that is found, if paths can end in that and long steps lead there.

    Its tail is still the target, since refining it solves it under the endless closure anyway.
    """
    try:
        target = first_state(problem)
        if target.defect:
            raise SolverError("the first steady state has a positive defect")
        with closing(Approach(target)) as approach:
            path = approach.find(start, shortest=_SETTINGS.long_step)
    except SolverError as error:
        raise NoSuchPlan(str(error)) from None
    if breaks_floor(path) or not problem.is_physical(path.unknowns):
        raise NoSuchPlan("the path to the first steady state takes more than there is")
    return path


def path_to_best_target(problem: DiscreteProblem, start: Array, thorough: bool, is_persistent: bool) -> Found[Solution]:
    """Search for steady states, and return the best path to one.

    If it `is_persistent`, a thorough search follows where the quick one gives no path.
    """
    journal.say(f"looking for steady states on {problem.space.size} nodes")
    try:
        search = SteadySearch(problem)
    except SolverError as error:
        raise NoSuchPlan(str(error)) from None
    if thorough:
        search.search()
    else:
        search.look_around(start)
    found = TargetPaths.of(search.completed_near(start), start, is_persistent or thorough)
    if not found.paths and is_persistent:
        if not thorough:
            search.search().completed_near(start)
        found = TargetPaths.of(search, start, is_persistent=True, last_resort=True)
    if not found.paths:
        tried = "; ".join(list(found.missed.values())[:3]) or "every state found has a positive defect"
        count = len(search.states)
        raise NoSuchPlan(f"no path from the initial stock reaches any of the {count} steady states found: {tried}")
    (target, best), *others = found.paths.items()
    if breaks_floor(best):
        raise NoSuchPlan("the best path to a steady state takes more than there is")
    rivals = [Rival(target_value=state.value, value=path.value) for state, path in others]
    rivals += [Rival(target_value=state.value, value=None, reason=reason) for state, reason in found.missed.items()]
    return Found(best, tuple(rivals), any(state.defect and state.value > target.value for state in search.states))
