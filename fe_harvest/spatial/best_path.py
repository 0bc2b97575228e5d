"""The optimal path of a model, by the method that suits it, with what is known of its errors and its rivals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.model import Model
from fe_harvest.numerics import closure as closures
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.outcome import Saved
from fe_harvest.spatial import saved
from fe_harvest.spatial.constant import BestConstant, best_constant, revalued
from fe_harvest.spatial.general import GeneralSolver, last_barrier, solved, tail_gap
from fe_harvest.spatial.long_run import LongRun
from fe_harvest.spatial.meshes import Meshes
from fe_harvest.spatial.plan import Planner, Rival
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.solution import Solution, exhausted
from fe_harvest.spatial.steady import solve_steady
from fe_harvest.spatial.structure import breaks_floor, has_control_law

#: Without a discount or a horizon, the path is that for a discount of this share of the stock's own rate. It is
#: the path that in the end overtakes all others.
_VANISHING_DISCOUNT = 1e-6
#: A tail that lies further than this from the steady state found from it does not lead there.
_NEAR_TARGET = 0.05


@dataclass
class Request:
    model: Model
    meshes: Meshes
    tolerance: float | None = None
    thorough: bool = False
    start: Saved | None = None
    seed: Saved | None = None

    def first_stock(self, problem: DiscreteProblem) -> Array:
        return saved.stock(self.start, problem) if self.start else problem.initial


@dataclass
class BestPath:
    solution: Solution
    errors: dict[str, float]
    #: Where it leads, and how far from there it is at its horizon.
    target: LongRun | None = None
    gap: float | None = None
    best_constant: BestConstant | None = None
    rivals: list[Rival] = field(default_factory=list)
    #: How much more it is worth than the best rival.
    lead: float | None = None
    #: Whether the objective is the long-run mean, which is the target's profit.
    is_mean: bool = False


def best_path(request: Request) -> BestPath:
    model, failure = request.model, ""
    if request.seed:
        saved.edges(request.seed)
    coarse = DiscreteProblem(model, request.meshes.space(0))
    if not model.discount and not model.horizon:
        return _overtaking(request, coarse.rate)
    if has_control_law(coarse) and not model.horizon:
        try:
            found = _towards_target(request)
            if not breaks_floor(found.solution):
                return found
        except SolverError as error:
            if request.tolerance and "tolerance" in str(error):
                raise
            failure = f"{error}; and "
    try:
        return _general(request)
    except SolverError as error:
        raise SolverError(f"{failure}{error}") from None


def _towards_target(request: Request) -> BestPath:
    start: Callable[[DiscreteProblem], Array] | None = request.first_stock if request.start else None
    planner = Planner(request.model, request.meshes, request.tolerance, request.thorough, start)
    if seed := request.seed:
        planner.seed = lambda problem: (saved.edges(seed), saved.unknowns(seed, problem))
    path = planner.run()
    target, found = LongRun(path.target.solution, path.target.defect), planner.findings
    return BestPath(
        path.solution(), planner.errors(path), target, path.gap, found.best_constant, found.rivals, found.lead
    )


def _solver(request: Request) -> GeneralSolver:
    solver = GeneralSolver(request.model, request.meshes, request.first_stock, request.tolerance, request.thorough)
    if seed := request.seed:
        solver.seed = lambda problem, closure: saved.guess(seed, problem, closure, request.first_stock(problem))
    return solver


def _general(request: Request) -> BestPath:
    solver = _solver(request)
    solution = solver.run()
    found = BestPath(solution, solver.errors(solution))
    if solution.closure.tail:
        found.target, found.gap = _target(solution, request.model), tail_gap(solution)
    assert solver.coarse is not None
    if constant := best_constant(solver.coarse, request.meshes.first_nodal()):
        found.best_constant = constant if solver.coarse is solution else revalued(constant, solution)
    return found


def _overtaking(request: Request, rate: float) -> BestPath:
    model = request.model
    solver = _solver(replace(request, model=model.discounted(_VANISHING_DISCOUNT * rate)))
    solution = solver.run()
    if (target := _target(solution, model)) is None:
        raise SolverError("the best path settles into no steady state or cycle, so it has no long-run mean")
    errors = {name: error * solution.problem.discount for name, error in solver.errors(solution).items()}
    return BestPath(solution, errors, target, tail_gap(solution), is_mean=True)


def _target(path: Solution, model: Model) -> LongRun | None:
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
    try:
        if period or problem.formulation.controls == "kept":
            state = solved(guess, last_barrier(problem, closure))
        else:
            state = solve_steady(problem, guess.unknowns[..., 0]).solution
        if problem.distance(state.unknowns[..., -1], guess.unknowns[..., -1]) < _NEAR_TARGET:
            return LongRun.of(state)
    except SolverError:
        pass
    journal.note("The path has not settled when the discount has made the rest worthless, so it has no target.")
    return None
