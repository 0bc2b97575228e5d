"""The best path over all known targets, carried from the coarsest mesh to the finest."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field, fields
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.meshes import MOST_LEVELS, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.approach import EXACT, ROUGH, Path, PathSolver, value_scale
from fe_harvest.families.spatial.guesses.targets import Rival, Targets, rank_paths
from fe_harvest.families.spatial.optimisation.adaptivity import AdaptiveRefinement, allowed_to_mesh
from fe_harvest.families.spatial.solutions.solution import Solution, moved
from fe_harvest.families.spatial.solutions.structure import breaks_floor
from fe_harvest.families.spatial.steady.search import SteadySearch
from fe_harvest.families.spatial.steady.states import solve_steady
from fe_harvest.geometry.meshing.marking import can_be_adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: The relative error allowed to the time steps by dimension, since meshes err more in each.
TIME_TOLERANCES = (2e-7, 5e-6, 3e-5, 3e-5)
#: A path from a saved state is sought on the finest mesh alone if that has at most this many nodes.
_SMALL_MESH = 2000
#: If the coarsest mesh has no solution the next is tried, up to this many nodes.
_SECOND_TRY = 50_000
#: Newton's tolerance for a path that only leads to a finer one, or checks one. Its value is still accurate.
_PASSING = ROUGH / 10
#: It also ends the answer on more nodes than this. Going on would double the time, and move the value by 1e-12.
_POLISHED = 3000


@dataclass
class Findings:
    """What is known beside the path itself. It is checkpointed with the path."""

    #: How far halving every time step moved the value.
    time_change: float = 0.0
    rivals: list[Rival] = field(default_factory=list)
    #: Whether a steady state with a defect is worth more than the target.
    met_defect: bool = False
    #: The value on each mesh.
    values: list[float] = field(default_factory=list)
    #: For a mesh without a coarser one: from elements of one degree more.
    mesh_error: float | None = None


def _final_tolerance(space: Space) -> float:
    return _PASSING if space.size > _POLISHED else EXACT


def _above_floors(path: Path) -> Path:
    if breaks_floor(path.solution()):
        raise SolverError("the best path to a steady state takes more than there is")
    return path


@dataclass
class Planner:
    model: Model
    meshes: Meshes
    tolerance: float | None = None
    thorough: bool = False
    #: The initial stock on a mesh, if it is not the model's.
    start: Callable[[DiscreteProblem], Array] | None = None
    #: An earlier run's path on a mesh, to take in place of a search.
    seed: Callable[[DiscreteProblem], tuple[Array, Array]] | None = None
    #: Whether a thorough search follows if the quick one gives no path.
    is_persistent: bool = True
    #: Gives the result of `search_task`, where that has been begun beside other work.
    first_search: Callable[[], Targets] | None = None
    #: The path on the first mesh, if finer ones follow, and who is told of it before they do.
    coarse: Solution | None = None
    on_coarse: Callable[[Solution], None] | None = None
    findings: Findings = field(default_factory=Findings)

    def __post_init__(self) -> None:
        # A saved state may sit on a ridge, from which its copy on a coarser mesh falls the other way.
        self._skipped = self.meshes.count() - 1 if self.start and self.meshes.finest().size <= _SMALL_MESH else 0
        self._top = self.meshes.count() - 1 - self._skipped
        self._problems: dict[int, DiscreteProblem] = {}

    def _space(self, level: int) -> Space:
        return self.meshes.space(level + self._skipped)

    def problem(self, level: int) -> DiscreteProblem:
        if level not in self._problems:
            problem = DiscreteProblem(self.model, self._space(level))
            self._problems[level] = self._tasks(problem).known(problem)
        return self._problems[level]

    def _tasks(self, problem: DiscreteProblem) -> TaskPool:
        return self.meshes.tasks_on(problem.space)

    def _start(self, problem: DiscreteProblem) -> Array:
        return self.start(problem) if self.start else problem.initial

    def run(self) -> Path:
        level, path = self._resumed() or self._first()
        first, self.coarse = path, path.solution()
        if self.on_coarse and level < self._top:
            self.on_coarse(self.coarse)
        adaptive = AdaptiveRefinement(self.meshes.hierarchy, self._on_adapted, Path.solution)
        while level < self._top or self._wants_finer(path):
            if level >= self._top and can_be_adapted(path.target.problem.space):
                coarse, path = adaptive.next_pair(path, self._allowed_to_mesh(path))
                self.findings.values = [*self.findings.values, coarse.value, path.value]
            else:
                level += 1
                path = self._carried(path, self.problem(level), level, self._newton_tolerance(level))
                self._problems.pop(level - 1, None)
        self.coarse = None if path is first else self.coarse
        if len(self.findings.values) == 1:
            self._check_on_richer_space(path)
        return _above_floors(path)

    def _on_adapted(self, path: Path, space: Space) -> Path:
        return self._carried(path, DiscreteProblem(self.model, space), None, _final_tolerance(space))

    def _check_on_richer_space(self, path: Path) -> None:
        if self.meshes.hierarchy is None:
            return
        journal.say("estimating the mesh's error with elements of one degree more")
        problem = DiscreteProblem(self.model, self.meshes.hierarchy.richer())
        try:
            self.findings.mesh_error = 2 * abs(self._carried(path, problem, None, _PASSING).value - path.value)
        except SolverError:
            self.findings.mesh_error = 2 * abs(path.target.on(problem).value - path.target.value)
            journal.note(
                "The path was not found again with richer elements, so it may hinge on the exact initial stock. "
                "The mesh's error is estimated from the target alone, and may be larger."
            )

    def errors(self, path: Path) -> dict[str, float]:
        values = self.findings.values
        mesh = abs(values[-1] - values[-2]) if len(values) > 1 else self.findings.mesh_error or 0.0
        horizon = np.exp(-path.grid.discount * path.grid.edges[-1]) * path.gap * value_scale(path)
        # Halving may leave a kink no better placed, by chance, so no less is claimed than was asked for.
        asked = min(TIME_TOLERANCES[1], (self.tolerance or 1) / 8) * value_scale(path)
        return {"time_step": max(2 * self.findings.time_change, asked), "horizon": float(horizon), "mesh": mesh}

    def _wants_finer(self, path: Path) -> bool:
        if not self.tolerance:
            return False
        if len(self.findings.values) == 1:
            self._check_on_richer_space(path)
        return self.errors(path)["mesh"] > self._allowed_to_mesh(path)

    def _allowed_to_mesh(self, path: Path) -> float:
        assert self.tolerance
        return allowed_to_mesh(self.errors(path), self.tolerance, value_scale(path))

    def _newton_tolerance(self, level: int) -> float:
        return _PASSING if level < self._top else _final_tolerance(self._space(level))

    def _time_tolerance(self, problem: DiscreteProblem) -> float:
        return min(TIME_TOLERANCES[problem.space.dimension], (self.tolerance or 1) / 8)

    def _first(self) -> tuple[int, Path]:
        """A mesh may be too coarse to have a solution, so the next is tried before giving up."""
        for level in range(min(1, self._top) + 1):
            problem = self.problem(level)
            try:
                path = self._seeded(problem) if self.seed else self._searched(problem, level)
                break
            except SolverError:
                if level == min(1, self._top) or not self.is_persistent or self._space(level + 1).size > _SECOND_TRY:
                    raise
        path = _above_floors(self._tasks(problem).once(partial(self._completed, path, level)))
        self.findings.values = []
        return level, self._recorded(path, level)

    def _completed(self, path: Path, level: int) -> Path:
        with closing(PathSolver(path.target)) as solver:
            while self.tolerance and np.exp(-path.grid.discount * path.grid.edges[-1]) * path.gap > self.tolerance / 8:
                path = solver.solve(path.start, path.grid.extended(), path.on(path.grid.extended()))
            return (
                solver.solve(path.start, path.grid, path.fields, self._newton_tolerance(level))
                if level == self._top
                else path
            )

    def search_task(self) -> Callable[[], Targets]:
        """The search for steady states, and for a path to the nearest. It needs no other rank if its mesh is a copy."""
        problem = self.problem(0)
        start, tolerance = self._start(problem), self._time_tolerance(problem)
        return lambda: Targets(self._search(problem)).with_nearest_tried(start, tolerance)

    def _search(self, problem: DiscreteProblem) -> SteadySearch:
        journal.say(f"looking for steady states on {problem.space.size} nodes")
        search, start = SteadySearch(problem), self._start(problem)
        search.search() if self.thorough else search.look_around(start)
        return search.completed_near(start)

    def _targets(self, problem: DiscreteProblem, level: int) -> Targets:
        name, tasks, start = f"states-{level}", self._tasks(problem), self._start(problem)
        if saved := journal.recall(name, problem.space):
            guesses = np.moveaxis(saved[1], 2, 0)

            def solved_again() -> SteadySearch:
                return SteadySearch(problem, [solve_steady(problem, each) for each in guesses]).completed_near(start)

            return Targets(tasks.once(solved_again))
        if self.first_search and not level:
            targets = self.first_search()
        else:
            targets = Targets(tasks.once(partial(self._search, problem)))
        states = np.stack([state.fields for state in targets.search.states], axis=-1)
        journal.hold(name, problem.space, lambda: ({}, states))
        return targets

    def _searched(self, problem: DiscreteProblem, level: int) -> Path:
        start, targets, tasks = self._start(problem), self._targets(problem, level), self._tasks(problem)
        is_persistent, tolerance = self.is_persistent or self.thorough, self._time_tolerance(problem)
        search = targets.search
        paths, missed = rank_paths(targets, start, tolerance, tasks, is_persistent=is_persistent)
        if not paths and self.is_persistent:
            if not self.thorough:
                search = tasks.once(lambda: search.search().completed_near(start))
            paths, missed = rank_paths(Targets(search), start, tolerance, tasks, last_resort=True)
        if not paths:
            tried = "; ".join(miss["reason"] for miss in missed[:3]) or "every state found has a positive defect"
            raise SolverError(
                f"no path from the initial stock reaches any of the {len(search.states)} steady states found: {tried}"
            )
        (best, change), *others = paths
        rivals: list[Rival] = [{"target_value": path.target.value, "value": path.value} for path, _ in others]
        self.findings = Findings(
            change, rivals + missed, any(s.defect and s.value > best.target.value for s in search.states)
        )
        return best

    def _seeded(self, problem: DiscreteProblem) -> Path:
        assert self.seed is not None
        (edges, fields), start = self.seed(problem), self._start(problem)

        def solved() -> tuple[Path, float]:
            with closing(PathSolver(solve_steady(problem, fields[..., -1]))) as solver:
                grid = TimeGrid(edges, problem.discount)
                saved = Path(solver.target, fields[:, : problem.count, 0], grid, fields[..., 1:])
                return solver.resolve(solver.find(start, near=saved), self._time_tolerance(problem))

        path, change = self._tasks(problem).once(solved)
        self.findings = Findings(change)
        return path

    def _carried(self, path: Path, problem: DiscreteProblem, level: int | None, tolerance: float) -> Path:
        journal.say(f"refining to {problem.space.size} nodes × {len(path.grid.times)} times")
        start = self._start(problem)

        def solved() -> Path:
            fields = moved(path.target.problem, path.fields, problem)
            return self._solved(Path(path.target.on(problem), start, path.grid, fields), level, tolerance)

        return self._recorded(self._tasks(problem).once(solved), level)

    def _solved(self, guess: Path, level: int | None, tolerance: float) -> Path:
        """A path on a `level` of the hierarchy is checkpointed."""
        name = None if level is None else f"path-{level}"

        def watch(fields: Array) -> None:
            if name:
                self._hold(name, guess, fields, done=False)

        with closing(PathSolver(guess.target)) as solver:
            try:
                path = solver.solve(guess.start, guess.grid, guess.fields, tolerance, watch=watch)
            except SolverError:
                solver.policy.last_resort = True
                path = solver.find(guess.start)
                path = solver.solve(guess.start, guess.grid, path.on(guess.grid), tolerance, max_steps=25)
        return path

    def _recorded(self, path: Path, level: int | None) -> Path:
        if level is not None:
            self.findings.values = [*self.findings.values, path.value]
            self._hold(f"path-{level}", path, path.fields, done=True)
        return path

    def _hold(self, name: str, path: Path, fields: Array, done: bool) -> None:
        facts = asdict(self.findings) | {"edges": path.grid.edges, "done": done}
        target, space = path.target.fields, path.target.problem.space
        journal.hold(name, space, lambda: (facts, np.concatenate([fields, target[..., None]], axis=2)))

    def _resumed(self) -> tuple[int, Path] | None:
        level = next((level for level in range(MOST_LEVELS, -1, -1) if journal.has(f"path-{level}")), None)
        saved = None if level is None else journal.recall(f"path-{level}", self._space(level))
        if level is None or saved is None:
            return None
        (facts, values), problem = saved, self.problem(level)
        grid, done = TimeGrid(np.array(facts["edges"]), problem.discount), facts["done"]
        self.findings = Findings(**{each.name: facts[each.name] for each in fields(Findings) if each.name in facts})
        target = self._tasks(problem).once(partial(solve_steady, problem, values[..., -1]))
        path = Path(target, self._start(problem), grid, values[..., :-1], self.findings.values[-1])
        if done:
            return level, path
        solved = self._tasks(problem).once(partial(self._solved, path, level, self._newton_tolerance(level)))
        return level, self._recorded(solved, level)
