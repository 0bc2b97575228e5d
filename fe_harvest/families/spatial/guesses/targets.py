"""The paths from one stock to each steady state that can be a target, on one mesh."""

from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import NotRequired, TypedDict

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.guesses.approach import Path, PathSolver
from fe_harvest.families.spatial.steady.search import SteadySearch
from fe_harvest.families.spatial.steady.states import SteadyState
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: A path with its time error, or the reason why none was found.
type Attempt = tuple[Path, float] | str

#: The shortest steps of the continuation in the initial stock: for every target, and then for the promising ones.
#: The last is for when direct ascent has found no plan either.
_LONG_STEP, _SHORT_STEP, _SHORTEST_STEP = 0.1, 0.02, 5e-4


class Rival(TypedDict):
    """Another plan: the worth of where it ends, and its value or the reason why none was found."""

    target_value: float | None
    value: float | None
    reason: NotRequired[str]


@dataclass
class Targets:
    search: SteadySearch
    #: Those with long steps that have been made already.
    attempts: dict[SteadyState, Attempt] = field(default_factory=dict)

    def reachable(self, start: Array) -> list[SteadyState]:
        return [state for state in self.search.nearest_first(start) if state.defect == 0]

    def with_nearest_tried(self, start: Array, tolerance: float) -> "Targets":
        """For a task that would otherwise end long before the one beside it."""
        nearest = self.reachable(start)[:1]
        return Targets(self.search, {each: _attempt(each, start, tolerance, _LONG_STEP, False) for each in nearest})


def _attempt(target: SteadyState, start: Array, tolerance: float, shortest: float, last_resort: bool) -> Attempt:
    journal.say(f"seeking a path to the steady state of value {target.value:.6g}")
    try:
        with closing(PathSolver(target)) as solver:
            solver.policy.last_resort = last_resort
            return solver.resolve(solver.find(start, shortest=shortest), tolerance)
    except SolverError as error:
        return str(error)


def rank_paths(
    known: Targets,
    start: Array,
    tolerance: float,
    tasks: TaskPool,
    last_resort: bool = False,
    is_persistent: bool = True,
) -> tuple[list[tuple[Path, float]], list[Rival]]:
    """Paths to the states of defect 0 with their time errors, best first, and the states not reached."""
    problem, targets = known.search.problem, known.reachable(start)

    def attempt_at(target: SteadyState, shortest: float) -> Attempt:
        if shortest == _LONG_STEP and not last_resort and target in known.attempts:
            return known.attempts[target]
        return _attempt(target, start, tolerance, shortest, last_resort)

    paths: list[tuple[Path, float]] = []
    missed: dict[SteadyState, str] = {}
    # Long steps first for every target, since one out of reach would take many short ones.
    for shortest in (_LONG_STEP, _SHORTEST_STEP if is_persistent else _SHORT_STEP):
        attempts = tasks.map([partial(attempt_at, target, shortest) for target in targets])
        for target, attempt in zip(targets, attempts, strict=True):
            if isinstance(attempt, str):
                missed[target] = attempt
            else:
                paths.append(attempt)
                missed.pop(target, None)
        # A better state than any reached is worth the short steps.
        targets = [t for t in missed if all(t.value > path.target.value + 1e-9 * abs(t.value) for path, _ in paths)]
        targets = sorted(targets, key=lambda state: -state.value)[: 1 if paths else 3]
    paths.sort(key=lambda entry: (not problem.is_physical(entry[0].fields), -entry[0].value))
    return paths, [{"target_value": t.value, "value": None, "reason": reason} for t, reason in missed.items()]
