"""Optima under any closure and any constraints: from a plain guess on a coarse mesh to the finest.

The interior-point method finds the optimum on the coarsest mesh. The horizon and the time steps are settled there.
A model that needs no inequalities then goes on by Newton's method, with its controls eliminated.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.meshes import MOST_LEVELS, Meshes, lone_mesh_error
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.adaptivity import AdaptiveRefinement, allowed_to_mesh
from fe_harvest.families.spatial.optimisation.barrier_problem import SEEDED, WARM, interior_point
from fe_harvest.families.spatial.solutions import saved, switching, time_grids
from fe_harvest.families.spatial.solutions.leaps import without_last_leap
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.solutions.structure import needs_inequalities, require_optimum
from fe_harvest.geometry.meshing.marking import can_be_adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.outcome import Saved
from fe_harvest.problem.time_grid import STAGES, TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings

#: The last barrier: of a solve that only leads to another, and of the answer at one time and at many.
BARRIER_ON_THE_WAY, _BARRIER_STEADY, _BARRIER_PATH = 1e-6, 1e-10, 1e-8
#: Meshes err more than this barrier does. In one dimension it would blur the switches of a linear control.
_BARRIER_LAKE = 1e-6
#: The barrier is at most this share of a tolerance.
_BARRIER_SHARE = 0.02
#: Newton's tolerance where the controls are eliminated, and the most steps.
_NEWTON_TOLERANCE, _NEWTON_STEPS = 1e-7, 25
#: The relative error allowed to the time steps, by dimension.
_TIME_TOLERANCES = (2e-6, 1e-5, 1e-4, 1e-4)
#: Steps are split if their error indicator is above this share of the largest, in at most so many rounds.
_MARKED, _MOST_ROUNDS = 0.1, 10
#: The most times that steps are fitted to the switches, and the longest step beside one, in the stock's own time.
_MOST_ALIGNMENTS, _BESIDE_SWITCH = 6, 1.5
#: Refinement stops at this many times for each first one, or after this many steps of the solver, as where an effort
#: chatters and every finer grid has a new optimum.
_MOST_GROWTH, _MOST_SOLVER_STEPS = 8, 150
#: The indicators overstate the error by at least about this factor.
_TRUST = 10.0
#: A plan has arrived when its tail is this near its last stock, and is worthless after this many discount times.
_ARRIVED, _WORTHLESS = 1e-3, 20.0
_MOST_DOUBLINGS, _MOST_YEARS = 12, 80


@dataclass
class Progress:
    """What is known of the errors so far. It is checkpointed with the solution."""

    #: The value on each mesh.
    values: list[float] = field(default_factory=list)
    #: How far halving every time step moved the value.
    time_change: float = 0.0
    #: How much further lowering the barrier moved the value than the barrier explains.
    drift: float = 0.0
    #: Of a mesh without a coarser one.
    lone_mesh_error: float = 0.0


def solved(guess: Solution, barrier: float | None = None) -> Solution:
    """From a guess that is near. By default the barrier is that of a solve on the way, or the guess's if lower."""
    if guess.problem.formulation.controls == "kept":
        barrier = barrier or min(guess.barrier or np.inf, BARRIER_ON_THE_WAY)
        with suppress(SolverError):
            return interior_point(guess, barrier, WARM)
        return interior_point(guess, barrier, SEEDED)
    with closing(SolverPolicy(last_resort=True)) as policy:
        return replace(
            guess,
            unknowns=root_of(guess.system(), guess.unknowns, NewtonSettings(_NEWTON_TOLERANCE, _NEWTON_STEPS), policy),
        )


def last_barrier(problem: DiscreteProblem, closure: Closure) -> float:
    if closure.grid is None:
        return _BARRIER_STEADY if problem.space.dimension < 2 else _BARRIER_PATH
    has_switches = bool(problem.magnitudes.linear or problem.model.limits)
    return _BARRIER_PATH if problem.space.dimension < 1 + has_switches else _BARRIER_LAKE


def followed(guess: Solution) -> Solution:
    """From the solution at a nearby value of a parameter."""
    tolerance = _TIME_TOLERANCES[guess.problem.space.dimension]
    return solved(resolved_in_time(solved(guess), tolerance)[0], last_barrier(guess.problem, guess.closure))


def first_problem(model: Model, meshes: Meshes) -> DiscreteProblem:
    """On the coarsest mesh, with the controls kept and every floor that can be reached."""
    probe = DiscreteProblem(model, meshes.first_nodal())
    require_optimum(probe)
    floors = dict.fromkeys((*probe.magnitudes.exhaustible, *probe.magnitudes.emptying.values()))
    return DiscreteProblem(model, probe.space, "kept", tuple(floors), like=probe)


def tail_gap(solution: Solution) -> float:
    """How far the stock of an endless plan still moves after its horizon."""
    x, tail = solution.unknowns, solution.closure.tail
    return solution.problem.distance(x[..., -1], x[..., -1 - tail]) if tail else 0.0


def arrived(solution: Solution) -> Solution:
    """With a horizon after which the stock has settled, or nothing is worth anything."""
    for _ in range(_MOST_DOUBLINGS):
        closure = solution.closure
        spent = closure.discount * closure.times[-1]
        if tail_gap(solution) < _ARRIVED or spent > _WORTHLESS or closure.years[-1] > _MOST_YEARS / 2:
            break
        solution = solved(without_last_leap(solution).under(time_grids.lengthened(closure)))
    return solution


def resolved_in_time(solution: Solution, tolerance: float) -> tuple[Solution, float]:
    """Refined until halving every step moves the value by less than `tolerance` of it, and by how much."""
    closure, most = solution.closure, _MOST_GROWTH * max(len(solution.closure.times), 60)
    if closure.grid is None:
        return solution, 0.0

    def split(source: Solution, steps: Array | slice) -> Solution:
        assert solution.closure.grid is not None
        return solved(source.under(time_grids.regridded(closure, solution.closure.grid.split(steps), closure.period)))

    # An indicator of one is the profit that is in play while the stock turns over once.
    span = 1 / closure.times[-1] if solution.start is None else 1.0
    unit = solution.problem.magnitudes.profit / solution.problem.rate * span
    values, steps_before = [], journal.WORK["newton_steps"]
    for attempt in range(_MOST_ROUNDS + 1):
        values.append(solution.value)
        errors, allowed = time_grids.step_errors(solution), tolerance * solution.value_scale
        is_spent = journal.WORK["newton_steps"] - steps_before > _MOST_SOLVER_STEPS
        is_last, source = attempt == _MOST_ROUNDS or len(solution.closure.times) > most or is_spent, solution
        try:
            if is_last or unit * errors.sum() <= _TRUST * allowed:
                source = split(solution, slice(None))
                change = abs(source.value - solution.value)
                if is_last or change <= allowed:
                    break
            solution = split(source, errors > _MARKED * errors.max())
        except SolverError:
            if not attempt or solution.problem.formulation.controls != "kept":
                raise
            # On short steps the timing of a catch may hardly matter. The last grid stands, with its whole indicator.
            return solution, max(_TRUST * abs(values[-1] - values[-2]), unit * float(errors.sum()))
    # Halving may leave a switch no better placed, by chance.
    return solution, max(change, unit * float(errors.sum()) / _TRUST)


def aligned(solution: Solution) -> Solution:
    """With the edge of a step at each time when a linear control jumps everywhere. Elsewhere the effort would ring.

    The steps beside such a time are first made short, since a long one misplaces it.
    """
    problem, closure = solution.problem, solution.closure
    for _ in range(_MOST_ALIGNMENTS * bool(closure.grid and problem.magnitudes.linear)):
        assert solution.closure.grid is not None
        found = switching.switches(switching.snapped(solution)).values()
        jumps = [each["time"] for switches in found for each in switches if "mixed" not in (each["from"], each["to"])]
        grid = time_grids.shortened_around(solution.closure.grid, jumps, _BESIDE_SWITCH / problem.rate)
        if (grid := grid or time_grids.with_edges_at(solution.closure.grid, jumps, problem.model)) is None:
            break
        try:
            solution = solved(solution.under(time_grids.regridded(closure, grid, closure.period)))
        except SolverError:
            break
    return solution


@dataclass
class GeneralSolver:
    """`start` gives the initial stock of a path on a mesh. Without it the long run is sought."""

    #: That of `first_problem`.
    first: DiscreteProblem
    meshes: Meshes
    start: Callable[[DiscreteProblem], Array] | None = None
    tolerance: float | None = None
    #: Of its checkpoints.
    name: str = "plan"
    progress: Progress = field(default_factory=Progress)
    #: The solution on the first mesh of the answer's own kind.
    coarse: Solution | None = None

    def __post_init__(self) -> None:
        self.model = self.first.model
        #: Whether the controls are kept as unknowns on all meshes.
        self.keeps = needs_inequalities(self.first)

    def _problem(self, level: int) -> DiscreteProblem:
        return self._on(self.meshes.space(level, nodal=self.keeps))

    def _on(self, space: Space) -> DiscreteProblem:
        if self.keeps and space is self.first.space:
            return self.first
        controls = ("kept", self.first.floors) if self.keeps else ("eliminated", ())
        problem = DiscreteProblem(self.model, space, *controls, like=self.first)  # type: ignore[arg-type]
        return self.meshes.tasks_on(space).known(problem)

    def _start(self, problem: DiscreteProblem) -> Array | None:
        return self.start(problem) if self.start else None

    def _closure(self) -> Closure:
        return time_grids.path_closure(self.first) if self.start else time_grids.long_run_closure(self.first)

    def seeded(self, seed: Saved) -> Solution:
        """The optimum on the first mesh that an earlier run leads to."""
        guess = saved.guess(seed, self.first, self._closure(), self._start(self.first))
        tasks = self.meshes.tasks_on(self.first.space)
        tasks.known(self.first)
        return tasks.once(partial(interior_point, guess, BARRIER_ON_THE_WAY, SEEDED))

    def on_first_mesh(self, first: Solution) -> Solution:
        """A rough optimum, solved again by collocation and to its horizon. Its time steps are not yet refined."""
        return self.meshes.tasks_on(first.problem.space).once(partial(self._collocated, first))

    def _collocated(self, first: Solution) -> Solution:
        if first.closure.grid and first.closure.grid.stages != STAGES:
            first = solved(first.under(time_grids.collocating(self._closure(), first.closure.grid)))
        return arrived(self._at_barrier(first, BARRIER_ON_THE_WAY))

    def run(self, first: Solution) -> Solution:
        """From an optimum on the first mesh, which may be rough."""
        if resumed := self._resumed():
            return self._refined(*resumed)
        first = self.on_first_mesh(first)
        if not self.keeps:
            # The control law fails where the curvature is slight, and the interior-point method does not.
            with suppress(SolverError):
                return self._refined(0, self._settled(first))
            self.keeps = True
        return self._refined(0, self._settled(first))

    def _settled(self, first: Solution) -> Solution:
        problem = self._problem(0)
        in_time = partial(self._in_time, first, problem, self._start(problem))
        solution, self.progress = self.meshes.tasks_on(problem.space).once(in_time)
        self._hold(0, solution)
        return solution

    def _in_time(self, first: Solution, problem: DiscreteProblem, start: Array | None) -> tuple[Solution, Progress]:
        solution = first if problem is first.problem else solved(first.on(problem, start))
        tolerance = min(_TIME_TOLERANCES[problem.space.dimension], (self.tolerance or 1) / 8)
        solution, change = resolved_in_time(solution, tolerance)
        unaligned, solution = solution.value, aligned(solution)
        return solution, Progress([solution.value], max(change, abs(solution.value - unaligned) / 2))

    def _refined(self, level: int, solution: Solution) -> Solution:
        self.coarse, top = solution, self.meshes.count(nodal=self.keeps) - 1
        if level >= top:
            solution = self._at_barrier(solution, last_barrier(solution.problem, solution.closure))
        adaptive = AdaptiveRefinement[Solution](self.meshes.hierarchy, self._carried, lambda each: each)
        while level < top or self._wants_finer(solution):
            if level >= top and can_be_adapted(solution.problem.space):
                coarse, solution = adaptive.next_pair(solution, self._allowed_to_mesh(solution))
                self.progress.values += [coarse.value, solution.value]
            else:
                level += 1
                solution = self._carried(solution, self.meshes.space(level, nodal=self.keeps), is_answer=level >= top)
                self.progress.values.append(solution.value)
                self._hold(level, solution)
        if len(self.progress.values) == 1:
            self.progress.lone_mesh_error = self._lone_mesh_error(solution)
        return solution

    def _carried(self, solution: Solution, space: Space, is_answer: bool = True) -> Solution:
        problem = self._on(space)
        journal.say(f"refining to {space.size} nodes × {len(solution.closure.times)} times")
        barrier = min(last_barrier(problem, solution.closure), self._most_barrier) if is_answer else None
        return self.meshes.tasks_on(space).once(partial(solved, solution.on(problem, self._start(problem)), barrier))

    def _lone_mesh_error(self, solution: Solution) -> float:
        def value_on(space: Space) -> float:
            return self._carried(solution, space, is_answer=False).value

        return lone_mesh_error(self.meshes, solution.value, value_on, nodal=self.keeps) or 0.0

    @property
    def _most_barrier(self) -> float:
        return _BARRIER_SHARE * (self.tolerance or np.inf)

    def _at_barrier(self, solution: Solution, barrier: float) -> Solution:
        barrier = min(barrier, self._most_barrier)
        if solution.barrier <= barrier:
            return solution
        lower = solved(solution, barrier)
        self.progress.drift = max(abs(lower.value - solution.value) - solution.barrier_error, 0.0)
        return lower

    def errors(self, solution: Solution) -> dict[str, float]:
        closure, values = solution.closure, self.progress.values
        beyond = np.exp(-closure.discount * closure.times[-1 - closure.tail]) if closure.tail else 0.0
        errors = {
            "time_step": 2 * self.progress.time_change,
            "horizon": float(beyond * tail_gap(solution) ** 2 * solution.value_scale),
            "mesh": abs(values[-1] - values[-2]) if len(values) > 1 else self.progress.lone_mesh_error,
        }
        return errors | ({"barrier": solution.barrier_error + 2 * self.progress.drift} if solution.barrier else {})

    def _wants_finer(self, solution: Solution) -> bool:
        if self.tolerance is None:
            return False
        is_unknown = len(self.progress.values) == 1 and solution.problem.space.dimension > 0
        return self.errors(solution)["mesh"] > self._allowed_to_mesh(solution) or is_unknown

    def _allowed_to_mesh(self, solution: Solution) -> float:
        assert self.tolerance
        return allowed_to_mesh(self.errors(solution), self.tolerance, solution.value_scale)

    def _hold(self, level: int, solution: Solution) -> None:
        grid = solution.closure.grid
        facts = {
            "values": list(self.progress.values),
            "time_change": self.progress.time_change,
            "edges": grid and grid.edges,
            "barrier": solution.barrier,
            "keeps": self.keeps,
        }
        if self.start:
            journal.hold(
                f"{self.name}-{level}-{self.keeps:d}", solution.problem.space, lambda: (facts, solution.unknowns)
            )

    def _resumed(self) -> tuple[int, Solution] | None:
        names = [(level, keeps) for keeps in (True, False) for level in range(MOST_LEVELS, -1, -1)]
        for level, keeps in (
            name for name in names if self.start and journal.has("{}-{}-{:d}".format(self.name, *name))
        ):
            self.keeps = keeps
            problem = self._problem(level)
            facts, unknowns = journal.recall(f"{self.name}-{level}-{keeps:d}", problem.space) or ({}, np.zeros(0))
            grid = TimeGrid(np.array(facts["edges"]), problem.discount)
            closure = (closures.finite if self.model.horizon else closures.endless)(grid, self.model.period)
            self.progress = Progress(facts["values"], facts["time_change"])
            return level, Solution(problem, closure, unknowns, self._start(problem), facts["barrier"])
        return None
