"""The meshes on which one spatial optimum is refined, and its checkpoints."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.optimisation.adaptivity import AdaptiveRefinement
from fe_harvest.families.spatial.optimisation.local_solve import ACCURACY, last_barrier, solved
from fe_harvest.families.spatial.optimisation.steps import CollocationSteps
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.leaps import without_last_leap
from fe_harvest.families.spatial.solutions.solution import Solution, tail_gap
from fe_harvest.families.spatial.solutions.structure import breaks_floor, needs_inequalities
from fe_harvest.families.spatial.steady.states import solve_steady
from fe_harvest.geometry.meshing.marking import can_be_adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.grids import Changes, Grids, Hold
from fe_harvest.problem.time_grid import STAGES, TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_memory
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.refinement import with_horizon_settled

#: Gives the initial stock on a problem's mesh.
type Start = Callable[[DiscreteProblem], Array]


@dataclass(frozen=True)
class EndSettings:
    """When a horizon is long enough, and a barrier small enough."""

    #: A plan has arrived when its tail is this near its last stock. With seasons, where each year costs alike, it has
    #: once the square of that gap is below what the time steps may err by.
    arrived: float = 1e-3
    #: Nothing is worth anything after this many discount times.
    worthless: float = 20.0
    #: A horizon of more periods than this is not doubled.
    most_years: int = 40
    #: The barrier is at most this share of a tolerance.
    barrier_share: float = 0.02


_SETTINGS = EndSettings()
#: The least that an unknown at one node and time was measured to take, with the vectors and factors of its solve.
_BYTES_AN_UNKNOWN = 130


@dataclass
class SpatialGrids(Grids[Solution]):
    """The levels of a path, or without a `start` those of a steady state or a cycle."""

    #: The problem of the rough optimum, whose magnitudes and floors all levels share.
    first: DiscreteProblem
    meshes: Meshes
    #: Whether the controls are kept as unknowns, or else eliminated.
    keeps: bool
    start: Start | None = None
    tolerance: float | None = None
    #: Finds a plan again on a finer mesh, from a guess from which Newton's method failed there.
    rescue: Callable[[Solution], Solution] | None = None
    #: Whether the solves are made that serve only the error estimate.
    estimates: bool = True

    def __post_init__(self) -> None:
        is_own = self.keeps == (self.first.formulation.controls == "kept")
        #: How many of the coarsest meshes the rough optimum has left out.
        self._skipped = self.meshes.level_of(self.first.space, self.keeps) if is_own else 0
        self.count = self.meshes.count(self.keeps) - self._skipped
        self._latest_level = self.count - 1
        self._coarse: Solution | None = None
        self._adaptive: AdaptiveRefinement | None = None
        #: How much further lowering the barrier moved the value than the barrier explains.
        self._drift = 0.0
        #: The error of a mesh without a coarser one. It is None if that could not be estimated.
        self.lone_mesh_error: float | None = 0.0

    def _space(self, level: int) -> Space:
        return self.meshes.space(level + self._skipped, self.keeps)

    def _guess_on(self, plan: Solution, space: Space) -> Solution:
        if space is plan.problem.space and self.keeps == (plan.problem.formulation.controls == "kept"):
            return plan
        problem = problem_like(self.first, space, self.keeps, self.meshes)
        return plan.on(problem, self.start(problem) if self.start else None)

    def collocated(self, rough: Solution) -> Solution:
        """Return a rough optimum solved again on its own mesh, by collocation and to its horizon."""

        def task() -> Solution:
            plan = rough
            grid = rough.closure.grid
            if grid and grid.stages != STAGES:
                plan = solved(rough.under(time_grids.collocating(time_grids.path_closure(self.first), grid)))
            return with_horizon_settled(self, self._at_barrier(plan, ACCURACY.barrier_on_the_way))[0]

        return self.meshes.tasks_on(rough.problem.space).once(task)

    def on_first_level(self, rough: Solution) -> tuple[TaskPool, Callable[[], Solution]]:
        plan = self.collocated(rough)
        guess = self._guess_on(plan, self._space(0))
        return self.meshes.tasks_on(guess.problem.space), lambda: plan if guess is plan else solved(guess)

    def starts_from(self, coarse: Solution) -> None:
        self._coarse = coarse

    def carried(self, plan: Solution, level: int, hold: Hold[Solution]) -> Solution:
        return self._solved_on(plan, self._space(level), is_answer=level == self.count - 1, hold=hold)

    def _solved_on(
        self, plan: Solution, space: Space, is_answer: bool = True, hold: Hold[Solution] | None = None
    ) -> Solution:
        times = f" × {len(plan.closure.times)} times" if plan.closure.grid else ""
        journal.say(f"refining to {space.size} nodes{times}")
        if self.keeps or plan.closure.period:
            # The meshes were planned for a smooth path, which has few times and no multipliers.
            needed = _BYTES_AN_UNKNOWN * space.size * np.prod(plan.unknowns.shape[1:], dtype=float)
            what = f"a plan on {space.size} nodes{times}, with its seasons, bounds and limits,"
            require_memory(space.comm, needed, what, "Raise domain.size.")
        guess = self._guess_on(plan, space)
        barrier = min(last_barrier(guess), self._most_barrier) if is_answer else None

        def task() -> Solution:
            try:
                return solved(guess, barrier, hold, self._coarse, polishes=self.estimates)
            except SolverError:
                if self.rescue is None:
                    raise
                return solved(self.rescue(guess), barrier)

        solution = self.meshes.tasks_on(space).once(task)
        if not self.keeps and breaks_floor(solution):
            raise SolverError("the plan takes more than there is")
        return solution

    def finished(self, plan: Solution) -> Solution:
        if self.count > 1:
            return plan
        plan = self._at_barrier(plan, last_barrier(plan)) if self.keeps else solved(plan, last_barrier(plan))
        self.lone_mesh_error = self._error_of_lone_mesh(plan) if self.estimates else None
        return plan

    def _error_of_lone_mesh(self, plan: Solution) -> float | None:
        """Return twice the change with elements of one degree more, or where controls are kept with a halving."""
        if self.meshes.hierarchy is None:
            return 0.0
        journal.say("estimating the mesh's error on a richer space")
        try:
            space = self._space(1) if self.keeps else self.meshes.hierarchy.richer()
            if self.rescue is None:
                return 2 * abs(self._solved_on(plan, space, is_answer=False).value - plan.value)
            with suppress(SolverError):
                return 2 * abs(self._solved_on(plan, space, is_answer=False).value - plan.value)
            states = (
                solve_steady(each.problem, each.unknowns[..., -1]) for each in (plan, self._guess_on(plan, space))
            )
            error = 2 * float(np.ptp([state.value for state in states]))
        except (InputError, SolverError) as failure:
            journal.note(f"The mesh's own error is not estimated, so compare with a finer mesh: {failure}.")
            return None
        journal.note(
            "The path was not found again with richer elements, so it may hinge on the exact initial stock. "
            "The mesh's error is estimated from the target alone, and may be larger."
        )
        return error

    @property
    def _most_barrier(self) -> float:
        return _SETTINGS.barrier_share * (self.tolerance or np.inf)

    def _at_barrier(self, plan: Solution, barrier: float) -> Solution:
        barrier = min(barrier, self._most_barrier)
        if plan.barrier <= barrier:
            return plan
        lower = solved(plan, barrier)
        if self.count == 1 and barrier < ACCURACY.barrier_on_the_way:
            self._drift = max(abs(lower.value - plan.value) - plan.barrier_error, 0.0)
        return lower

    def horizon_suffices(self, plan: Solution) -> bool:
        closure = plan.closure
        is_worthless = closure.discount * closure.times[-1] > _SETTINGS.worthless
        return bool(tail_gap(plan) < self._arrived(plan) or is_worthless or closure.years[-1] > _SETTINGS.most_years)

    def _arrived(self, plan: Solution) -> float:
        if not plan.closure.period:
            return _SETTINGS.arrived
        return max(_SETTINGS.arrived, float(np.sqrt(CollocationSteps.on(plan.problem.space, self.tolerance).tolerance)))

    def _periods_to_arrive(self, plan: Solution) -> float:
        """Return after how many more periods the gap should be half of what is allowed, if it falls as it last did."""
        closure = plan.closure
        ends = np.flatnonzero(np.diff(closure.years))[-3:]
        if len(ends) < 3 or plan.problem.model.trend:
            return np.inf
        before, last = (plan.problem.distance(*(plan.unknowns[..., t] for t in pair)) for pair in pairwise(ends))
        if not 0 < last < before:
            return np.inf
        return float(np.ceil(np.log(2 * tail_gap(plan) / self._arrived(plan)) / np.log(before / last)))

    def with_longer_horizon(self, plan: Solution) -> tuple[Solution, float]:
        closure = plan.closure
        longer = solved(without_last_leap(plan).under(time_grids.lengthened(closure, self._periods_to_arrive(plan))))
        return longer, float(np.exp(-closure.discount * closure.times[-1]))

    def time_steps(self, plan: Solution) -> CollocationSteps | None:
        return CollocationSteps.on(plan.problem.space, self.tolerance, self.estimates) if plan.closure.grid else None

    def adapted(self, plan: Solution, changes: Changes, allowed: float) -> list[Solution]:
        if self.meshes.hierarchy and can_be_adapted(plan.problem.space):
            self._adaptive = self._adaptive or AdaptiveRefinement(self.meshes.hierarchy, self._solved_on)
            return self._adaptive.next_pair(plan, allowed)
        self._latest_level += 1
        return [self._solved_on(plan, self._space(self._latest_level))]

    def errors(self, plan: Solution, changes: Changes) -> dict[str, float]:
        closure = plan.closure
        if len(changes.values) > 1:
            of_mesh = abs(changes.values[-1] - changes.values[-2])
        elif self.lone_mesh_error is None:
            of_mesh = np.inf if self.tolerance else 0.0
        else:
            of_mesh = self.lone_mesh_error
        beyond = np.exp(-closure.discount * closure.times[-1 - closure.tail]) if closure.tail else 0.0
        of_horizon = float(beyond * tail_gap(plan) ** 2 * plan.value_scale)
        if closure.tail and plan.problem.model.settling_time > closure.times[-1]:
            # The tail takes a trend to have ended that has not.
            of_horizon += float(beyond * abs(plan.accounts["profit"]).max() / closure.discount)
        errors = {"time_step": 2 * changes.time_step, "horizon": of_horizon, "mesh": of_mesh}
        if plan.barrier:
            errors["barrier"] = plan.barrier_error + 2 * self._drift
        return errors


def problem_like(first: DiscreteProblem, space: Space, keeps: bool, meshes: Meshes) -> DiscreteProblem:
    """Return the same model on another space, where the controls are kept or else eliminated."""
    if keeps:
        problem = DiscreteProblem(first.model, space, "kept", first.floors, like=first)
    else:
        problem = DiscreteProblem(first.model, space, "eliminated", like=first)
    return meshes.tasks_on(space).known(problem)


def grids_of(
    first: DiscreteProblem,
    meshes: Meshes,
    start: Start | None = None,
    tolerance: float | None = None,
    estimates: bool = True,
) -> list[SpatialGrids]:
    """Return the ways to refine an optimum that keeps its controls.

    Eliminating them is faster. But the control law fails where the curvature is slight, and keeping them does not.
    """
    choices = [True] if needs_inequalities(first) else [False, True]
    return [SpatialGrids(first, meshes, keeps, start, tolerance, estimates=estimates) for keeps in choices]


@dataclass
class PathStorage:
    """The checkpoints of paths on the levels of these meshes."""

    first: DiscreteProblem
    meshes: Meshes
    start: Start
    #: Gives the first problem with the magnitudes of a recovered stock, for a plan that was solved with those.
    recovered: Callable[[], DiscreteProblem] | None = None

    def nodes(self, plan: Solution) -> Space:
        return plan.problem.space

    def snapshot(self, plan: Solution) -> journal.Snapshot:
        problem = plan.problem
        grid = plan.closure.grid
        assert grid is not None
        keeps = problem.formulation.controls == "kept"
        facts = {
            "level": self.meshes.level_of(problem.space, keeps),
            "keeps": keeps,
            "is_recovered": problem.magnitudes.is_recovered,
            "edges": grid.edges,
            "stages": grid.stages,
            "barrier": plan.barrier,
        }
        return facts, plan.unknowns

    def restored(self, checkpoint: journal.Checkpoint) -> Solution:
        """Return the saved path. One of format 1 names no level that is sure to exist, so it comes on the first."""
        facts = checkpoint.facts
        keeps = facts.get("keeps", False)
        first = self.recovered() if facts.get("is_recovered") and self.recovered else self.first
        space = self.meshes.space(facts.get("level", 0), keeps)
        problem = first if keeps and space is first.space else problem_like(first, space, keeps, self.meshes)
        model = problem.model
        grid = TimeGrid(np.array(facts["edges"]), problem.discount, facts.get("stages", STAGES))
        closure = closures.finite(grid, model.period) if model.horizon else closures.endless(grid, model.period)
        return Solution(problem, closure, checkpoint.rows(space), self.start(problem), facts.get("barrier", 0.0))
