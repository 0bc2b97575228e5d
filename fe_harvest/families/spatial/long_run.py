"""The best steady states or cycles of a model, by the method that suits it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial.discrete.meshes import Meshes, lone_mesh_error
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import FIRST_GUESSES, FirstGuess, first_guess, patterned_guesses
from fe_harvest.families.spatial.optimisation.barrier_problem import COLD, interior_point
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible, no_optimum
from fe_harvest.families.spatial.optimisation.local_solve import (
    BARRIER_ON_THE_WAY,
    GeneralSolver,
    first_problem,
    last_barrier,
    solved,
)
from fe_harvest.families.spatial.solutions import describe, saved, time_grids
from fe_harvest.families.spatial.solutions.second_order import is_concave
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.solutions.structure import breaks_floor, has_control_law
from fe_harvest.families.spatial.steady.defect import canonical_spectrum
from fe_harvest.families.spatial.steady.search import SAME_STATE, SteadySearch
from fe_harvest.families.spatial.steady.states import SteadyState, first_state, solve_steady
from fe_harvest.model.fishery import Model
from fe_harvest.problem import closure as closures
from fe_harvest.problem.outcome import Saved, Summary
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal

#: Patterns need more resolution than smooth states, so a search starts on the second mesh if the first is this small.
_CHEAP_MESH = 1500
#: Optima whose values differ by less than this share are the same.
_SAME_VALUE = 1e-4
#: An optimum rivals the best if it is behind by less than this share.
_RIVALLING = 0.3
#: The patterned first guesses, and the most optima that are refined unless all are asked for.
_PATTERNS, _MOST_REFINED = 6, 4
#: A tail that lies further than this from the steady state found from it does not lead there.
_NEAR_TARGET = 0.05


@dataclass(frozen=True)
class LongRun:
    solution: Solution
    #: None for a cycle, and for a game.
    defect: int | None
    #: That of the profit, from coarser grids.
    error_estimate: float | None = None

    @classmethod
    def of(cls, solution: Solution, error_estimate: float | None = None) -> "LongRun":
        has_defect = not solution.closure.grid and solution.problem.formulation.is_optimisation
        return cls(solution, canonical_spectrum(solution).index if has_defect else None, error_estimate)

    def summary(self) -> Summary:
        return describe.state_summary(self.solution, self.defect)


def long_runs(model: Model, meshes: Meshes, search: bool = False, seed: Saved | None = None) -> list[LongRun]:
    """The best first."""
    if model.period is None and (key := model.depends_on_time()):
        raise InputError(
            f"{key} depends on the time t and the case has no `period`, so there is no steady state: "
            "use `solve` or `simulate`"
        )
    meshes = meshes.with_copies()
    coarse, roots, failure = DiscreteProblem(model, meshes.space(0)), [], ""
    if has_control_law(coarse):
        try:
            states, coarser = _roots(coarse, meshes, search, seed)
            roots = [
                LongRun(state.solution, state.defect, _mesh_error(state, coarser, meshes))
                for state in states
                if not breaks_floor(state.solution)
            ]
        except SolverError as error:
            failure = f"{error}; and "
        if roots and not exhausted(roots[0].solution) and not roots[0].defect:
            return roots
    try:
        found = _optima(model, meshes, search, seed)
    except SolverError as error:
        if roots:
            return roots
        raise error.refusal() if isinstance(error, Infeasible) else SolverError(f"{failure}{error}") from None
    return roots if roots and roots[0].solution.value >= found[0].solution.value - _tie(found[0]) else found


def _tie(found: LongRun) -> float:
    return (found.error_estimate or 0.0) + 1e-6 * found.solution.value_scale


def _mesh_error(state: SteadyState, coarser: list[SteadyState], meshes: Meshes) -> float | None:
    """How far the profit moved from the mesh before."""
    profit, model = state.solution.means["profit"], state.problem.model
    if coarser:
        return min(abs(profit - other.solution.means["profit"]) for other in coarser)
    return lone_mesh_error(meshes, profit, lambda on: state.on(DiscreteProblem(model, on)).solution.means["profit"])


def _optima(model: Model, meshes: Meshes, search: bool, seed: Saved | None) -> list[LongRun]:
    problem, firsts = first_problem(model, meshes), []
    found: list[LongRun] = []
    if seed:
        with suppress(SolverError):
            firsts = [GeneralSolver(problem, meshes).seeded(seed)]
    firsts, margin = firsts or _once(meshes, problem, partial(_from_guesses, problem, search)), np.inf
    for first in firsts:
        # The first mesh may rank two optima wrongly, by up to what it errs.
        if found and not search and (len(found) == _MOST_REFINED or first.value < firsts[0].value - margin):
            break
        solver = GeneralSolver(problem, meshes)
        solution = solver.run(first)
        found.append(LongRun.of(solution, sum(solver.errors(solution).values())))
        margin = abs(found[0].solution.value - firsts[0].value)
    return sorted(found, key=lambda each: -each.solution.value)[: None if search else 1]


def _from_guesses(problem: DiscreteProblem, thorough: bool) -> list[Solution]:
    """The distinct optima that first guesses lead to, best first. Patterns are tried too if those have rivals."""
    closure, failures = time_grids.long_run_closure(problem), []
    found: list[Solution] = []
    journal.say(f"optimising on {problem.space.size} nodes × {len(closure.times)} times")

    def ascend(guess: FirstGuess) -> None:
        try:
            optimum = interior_point(first_guess(problem, closure, None, guess), BARRIER_ON_THE_WAY, COLD)
        except SolverError as error:
            failures.append(error)
            return
        is_new = all(abs(optimum.value - other.value) > _SAME_VALUE * optimum.value_scale for other in found)
        if is_new and problem.is_physical(optimum.unknowns):
            found.append(optimum)

    def kept() -> list[Solution]:
        return [each for each in found if not exhausted(each)]

    for guess in FIRST_GUESSES:
        ascend(guess)
        if not thorough and kept() and is_concave(kept()[0]):
            break
    best = max(found, key=lambda each: each.value, default=None)
    rivals = [each for each in kept() if best and best.value - each.value < _RIVALLING * best.value_scale]
    patterns = patterned_guesses(problem, _PATTERNS) if thorough or len(rivals) > 1 else []
    for guess in patterns:
        ascend(guess)
    if not found:
        raise no_optimum(failures, len(FIRST_GUESSES) + len(patterns))
    return sorted(found, key=lambda each: -each.value)


def target_of(path: Solution, model: Model) -> LongRun | None:
    """The steady state or cycle that an endless path leads to, solved from its tail."""
    problem, tail, grid, period = path.problem.varied(model), path.closure.tail, path.closure.grid, model.period
    assert grid is not None
    closure = closures.steady(model.discount)
    if period:
        edges = grid.edges[-1 - tail // grid.stages :]
        closure = closures.periodic(TimeGrid(np.append(edges[:-1] - edges[0], period), model.discount))
    guess = Solution(problem, closure, path.unknowns[..., -tail:], barrier=path.barrier)
    # What holds for all time was chosen for the whole path, and an exhausted stock has no shadow price of its own.
    if any(block.timing == "constant" for block in problem.blocks) or exhausted(path):
        return LongRun(guess, None)
    with suppress(SolverError):
        if period or problem.formulation.controls == "kept":
            state = solved(guess, last_barrier(problem, closure))
        else:
            state = solve_steady(problem, guess.unknowns[..., 0]).solution
        if problem.distance(state.unknowns[..., -1], guess.unknowns[..., -1]) < _NEAR_TARGET:
            return LongRun.of(state)
    return None


def _roots(
    problem: DiscreteProblem, meshes: Meshes, thorough: bool, seed: Saved | None
) -> tuple[list[SteadyState], list[SteadyState]]:
    """Roots of the canonical system: found on a coarse mesh, solved again on the finer ones, and ranked.

    Those on the mesh before the last come with them.
    """
    model, count = problem.model, meshes.count()
    first = min(1, count - 1) if thorough and problem.space.size < _CHEAP_MESH else 0
    for level in range(first, count):
        problem = DiscreteProblem(model, meshes.space(level)) if level else problem
        journal.say(f"looking for steady states on {problem.space.size} nodes")
        root = partial(solve_steady, problem, saved.unknowns(seed, problem)[..., -1]) if seed else None
        try:
            found = _once(meshes, problem, root or partial(first_state, problem))
            break
        except SolverError:
            if level >= min(1, count - 1):
                raise
    states, coarser = _once(meshes, problem, partial(_searched, found, thorough, bool(seed))), []
    for space in map(meshes.space, range(level + 1, count)):
        problem = DiscreteProblem(model, space, like=problem)
        journal.say(f"refining to {space.size} nodes")
        states, coarser = _once(meshes, problem, partial(_carried, states, problem)), states
    journal.say("counting the defect")
    return SteadySearch(problem, states).ranked(), coarser


def _once[T](meshes: Meshes, problem: DiscreteProblem, task: Callable[[], T]) -> T:
    tasks = meshes.tasks_on(problem.space)
    tasks.known(problem.model)
    tasks.known(problem)
    return tasks.once(task)


def _searched(first: SteadyState, thorough: bool, is_seeded: bool) -> list[SteadyState]:
    search = SteadySearch(first.problem, [first])
    if thorough:
        return search.search().ranked()
    if not is_seeded:
        search.look_around(first.problem.initial)
    return search.ranked()[:1]


def _carried(states: list[SteadyState], finer: DiscreteProblem) -> list[SteadyState]:
    """Those that remain on a finer mesh, and remain distinct."""
    found: list[SteadyState] = []
    for state in states:
        with suppress(SolverError):
            state = state.on(finer)
            if all(finer.distance(state.fields, other.fields) > SAME_STATE for other in found):
                found.append(state)
    return found or [first_state(finer)]
