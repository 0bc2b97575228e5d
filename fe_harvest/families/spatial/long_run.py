"""The best steady states or cycles of a model, by the method that suits it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import SIMPLE_POLICIES, SimplePolicy, first_guess, patterned_guesses
from fe_harvest.families.spatial.optimisation.barrier_solve import COLD, SEEDED, interior_point
from fe_harvest.families.spatial.optimisation.grids import SpatialGrids, grids_of, problem_like
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible, no_optimum
from fe_harvest.families.spatial.optimisation.local_solve import ACCURACY, first_problem, last_barrier, solved
from fe_harvest.families.spatial.solutions import describe, saved, time_grids
from fe_harvest.families.spatial.solutions.second_order import is_concave
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.solutions.structure import breaks_floor, has_control_law
from fe_harvest.families.spatial.steady.defect import canonical_spectrum, is_clear
from fe_harvest.families.spatial.steady.search import SAME_STATE, SteadySearch, rank_of
from fe_harvest.families.spatial.steady.states import SteadyState, first_state, solve_steady
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.outcome import Saved, Summary
from fe_harvest.problem.search import FirstGuess, Starts
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.continuation.systems import Spectrum
from fe_harvest.solvers.multistart import Multistart
from fe_harvest.solvers.refinement import refined


@dataclass(frozen=True)
class LongRunSettings:
    """How steady states and cycles are sought and told apart."""

    #: Patterns need more resolution than smooth states, so a search skips a first mesh that is this small.
    cheap_mesh: int = 1500
    #: Optima whose values differ by less than this share are the same.
    same_value: float = 1e-4
    #: An optimum rivals the best if it is behind by less than this share.
    rivalling: float = 0.3
    #: So many patterned first guesses are tried.
    patterns: int = 6
    #: At most so many optima are refined, unless all are asked for.
    most_refined: int = 4
    #: A tail that lies further than this from the steady state found from it does not lead there.
    near_target: float = 0.05
    #: This keeps the first of Newton's steps to a rest point regular, where a guess has no shadow prices.
    regularisation: float = 1e-3
    #: On more nodes than this the eigenvalues would cost more than all else.
    large: int = 50_000


_SETTINGS = LongRunSettings()


@dataclass(frozen=True)
class LongRun:
    solution: Solution
    #: None for a cycle, and for a game.
    defect: int | None
    #: That of the profit, from coarser grids.
    error_estimate: float | None = None

    @classmethod
    def of(cls, solution: Solution, error_estimate: float | None = None, meshes: Meshes | None = None) -> "LongRun":
        """Count the defect. With the `meshes`, that of a large one may come from a smaller one."""
        if solution.closure.grid or not solution.problem.formulation.is_optimisation:
            return cls(solution, None, error_estimate)
        spectrum = _clear_on_smaller_mesh(solution, meshes) if meshes else None
        return cls(solution, (spectrum or canonical_spectrum(solution)).index, error_estimate)

    def summary(self) -> Summary:
        return describe.state_summary(self.solution, self.defect)


def long_runs(model: Model, meshes: Meshes, search: bool = False, seed: Saved | None = None) -> list[LongRun]:
    """Return the optimal steady states or cycles, the best first."""
    model.require_long_run()
    meshes = meshes.with_copies()
    coarse = DiscreteProblem(model, meshes.space(0))
    roots = []
    failure = ""
    if has_control_law(coarse):
        try:
            roots = _roots(coarse, meshes, search, seed)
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


def _clear_on_smaller_mesh(state: Solution, meshes: Meshes) -> Spectrum | None:
    """Return the spectrum on the last mesh that is not large, if it is so clear that no finer mesh would change it."""
    problem = state.problem
    if problem.space.size <= _SETTINGS.large or problem.formulation.controls == "kept":
        return None
    small = [space for space in map(meshes.space, range(meshes.count())) if space.size <= _SETTINGS.large]
    if not small or small[-1].comm.size < problem.comm.size:
        return None
    smaller = SteadyState(problem, state.unknowns[..., 0]).on(problem_like(problem, small[-1], False, meshes))
    return smaller.spectrum if is_clear(smaller.spectrum, problem) else None


def _optima(model: Model, meshes: Meshes, search: bool, seed: Saved | None) -> list[LongRun]:
    """Return the optima that the interior-point method finds, refined and best first."""
    problem = first_problem(model, meshes)
    firsts = _from_guesses(problem, meshes, search, seed)
    found: list[LongRun] = []
    margin = np.inf
    for first in firsts:
        # The first mesh may rank two optima wrongly, by up to what it errs.
        if found and not search and (len(found) == _SETTINGS.most_refined or first.value < firsts[0].value - margin):
            break
        optimum = refined(grids_of(problem, meshes), first)
        found.append(LongRun.of(optimum.plan, optimum.error, meshes))
        margin = abs(found[0].solution.value - firsts[0].value)
    return sorted(found, key=lambda each: -each.solution.value)[: None if search else 1]


def _from_guesses(problem: DiscreteProblem, meshes: Meshes, thorough: bool, seed: Saved | None) -> list[Solution]:
    """Return the distinct optima on the first mesh, best first. Patterns are tried too if the best has rivals."""
    closure = time_grids.long_run_closure(problem)
    tasks = _tasks_for(problem, meshes)
    journal.say(f"optimising on {problem.space.size} nodes × {len(closure.times)} times")
    multistart = Multistart[Solution](
        are_same=lambda one, other: abs(one.value - other.value) <= _SETTINGS.same_value * one.value_scale,
        polished=lambda optimum: optimum if problem.is_physical(optimum.unknowns) else None,
    )
    search = multistart.search

    def ascended(policy: SimplePolicy) -> Solution:
        return interior_point(first_guess(problem, closure, None, policy), ACCURACY.barrier_on_the_way, COLD)

    def rest_point(policy: SimplePolicy) -> Solution:
        """Under a discount a steady state maximises nothing, so steps towards it need not lead uphill."""
        guess = first_guess(problem, closure, None, policy)
        newton = replace(COLD, ascends=False, regularisation=_SETTINGS.regularisation, is_guess=False)
        found = interior_point(guess, ACCURACY.barrier_on_the_way, newton)
        if canonical_spectrum(found).index % 2:
            raise SolverError("a steady state was found, but optimal paths lead away from it to either side")
        return found

    def ascend(policies: Sequence[SimplePolicy], optimum: Callable[[SimplePolicy], Solution] = ascended) -> None:
        multistart.run(Starts([FirstGuess(policy.name, partial(optimum, policy)) for policy in policies], tasks))

    def keeping() -> list[Solution]:
        return [optimum for optimum in search.optima if not exhausted(optimum)]

    if seed:
        seeded = partial(interior_point, saved.guess(seed, problem, closure, None), ACCURACY.barrier_on_the_way, SEEDED)
        if multistart.run(Starts([FirstGuess("the seed", seeded)], tasks)).optima:
            return search.optima
    for policy in SIMPLE_POLICIES:
        ascend([policy])
        if not thorough and any(map(is_concave, keeping()[:1])):
            break
    best = search.optima[:1]
    rivals = [each for each in keeping() if best[0].value - each.value < _SETTINGS.rivalling * best[0].value_scale]
    if thorough or len(rivals) > 1:
        ascend(patterned_guesses(problem, _SETTINGS.patterns))
    if not search.optima:
        failure = no_optimum(search.failures, len(search.tried))
        if problem.discount and closure.grid is None and not isinstance(failure, Infeasible):
            ascend(SIMPLE_POLICIES, rest_point)
        if not search.optima:
            raise failure
    return search.optima


def target_of(path: Solution, model: Model, meshes: Meshes) -> LongRun | None:
    """Return the steady state or cycle that an endless path leads to, solved from its tail."""
    if model.trend and model.settling_time > path.closure.times[-1]:
        return None
    problem = path.problem.varied(model)
    tail = path.closure.tail
    grid = path.closure.grid
    period = model.period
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
        state = solved(guess, last_barrier(guess))
        if problem.distance(state.unknowns[..., -1], guess.unknowns[..., -1]) < _SETTINGS.near_target:
            return LongRun.of(state, meshes=meshes)
    return None


def _roots(problem: DiscreteProblem, meshes: Meshes, thorough: bool, seed: Saved | None) -> list[LongRun]:
    """Return the roots of the canonical system, which are found on a coarse mesh and then refined.

    Those that paths can reach come first, each group by value. An empty sea comes last.
    """
    states = _coarse_roots(problem, meshes, thorough, seed)
    roots: list[LongRun] = []
    for state in states:
        with suppress(SolverError):
            root = _refined_root(state, meshes)
            fields = root.solution.unknowns[..., 0]
            distances = (root.solution.problem.distance(fields, other.solution.unknowns[..., 0]) for other in roots)
            if all(distance > SAME_STATE for distance in distances):
                roots.append(root)
    if not roots and states[0].problem.space is not meshes.finest():
        roots = [_refined_root(first_state(DiscreteProblem(problem.model, meshes.finest())), meshes)]
    return sorted(
        (root for root in roots if not breaks_floor(root.solution)),
        key=lambda root: rank_of(root.solution, root.defect),
    )


def _refined_root(state: SteadyState, meshes: Meshes) -> LongRun:
    grids = SpatialGrids(state.problem, meshes, keeps=False)
    root = refined([grids], state.solution)
    error = None if grids.lone_mesh_error is None else root.error
    if grids.count == 1:
        return LongRun(root.plan, state.defect, error)
    return LongRun.of(root.plan, error, meshes)


def _coarse_roots(problem: DiscreteProblem, meshes: Meshes, thorough: bool, seed: Saved | None) -> list[SteadyState]:
    """Search the coarsest mesh, or the next if that one has no root or is too small for patterns."""
    second = min(1, meshes.count() - 1)
    first = second if thorough and problem.space.size < _SETTINGS.cheap_mesh else 0
    for level in range(first, second + 1):
        there = DiscreteProblem(problem.model, meshes.space(level)) if level else problem
        journal.say(f"looking for steady states on {there.space.size} nodes")
        guess = saved.unknowns(seed, there)[..., -1] if seed else None
        try:
            return _tasks_for(there, meshes).once(partial(_searched, there, guess, thorough))
        except SolverError as error:
            failure = error
    raise failure


def _tasks_for(problem: DiscreteProblem, meshes: Meshes) -> TaskPool:
    tasks = meshes.tasks_on(problem.space)
    tasks.known(problem.model)
    tasks.known(problem)
    return tasks


def _searched(problem: DiscreteProblem, guess: Array | None, thorough: bool) -> list[SteadyState]:
    search = SteadySearch(problem, None if guess is None else [solve_steady(problem, guess)])
    if thorough:
        return search.search().ranked()
    if guess is None:
        search.look_around(problem.initial)
    return search.ranked()[:1]
