"""The verb `branch`: steady states and seasonal cycles along a parameter, with what grows from their special points."""

from typing import NamedTuple

import numpy as np

from fe_harvest.analyses.diagram import (
    UNFINISHED,
    Second,
    UnfinishedBranch,
    add_curves,
    describe_branches,
    describe_sweep,
)
from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial.branching import cycles
from fe_harvest.families.spatial.branching.kept import KeptFamily
from fe_harvest.families.spatial.long_run import LongRun
from fe_harvest.families.spatial.optimisation.barrier_solve import interior_point
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible
from fe_harvest.families.spatial.optimisation.local_solve import last_barrier, solved
from fe_harvest.families.spatial.optimisation.steps import followed
from fe_harvest.families.spatial.solutions import describe, variation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.solutions.structure import has_control_law
from fe_harvest.families.spatial.steady.branches import SteadyFamily, eigenvalue_unit
from fe_harvest.families.spatial.steady.states import SteadyState
from fe_harvest.model.fishery import moves_parts
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Outcome, Summary, state_row, table_of
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Point, Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower

#: The points of a branch that is swept in even steps, and the most of one with corners.
_SWEPT_POINTS = 21
_MOST_CORNERED_POINTS = 200
#: A branch of stairs is followed at this barrier, which rounds them. Its ordinary points are then solved without it.
_ROUNDING_BARRIER = 1e-3

type _Frames = list[list[dict[str, Array]]]


class Course(NamedTuple):
    """Where a branch goes, and what is followed from it."""

    parameter: str
    to: float
    switch: bool = False
    second: Second | None = None


def diagram(origin: LongRun, course: Course) -> Outcome:
    """Follow a state by pseudo-arclength continuation, or where that cannot be done in even steps."""
    problem = origin.solution.problem
    second = course.second.name if course.second else course.parameter
    with variation.restoring_shape(problem, course.parameter), variation.restoring_shape(problem, second):
        if problem.formulation.controls == "eliminated" and has_control_law(problem) and origin.defect is not None:
            steady = SteadyFamily(state := SteadyState(problem, origin.solution.unknowns[..., 0]), course.parameter)
            outcome, frames = _continued(steady, steady.pack(state), course)
        else:
            outcome, frames = _with_corners(origin, course)
    for number, values in enumerate(frames):
        outcome.fields[f"branch-{number}"] = fields = describe.stacked(problem, values, "point")
        if moves_parts(problem.model, course.parameter):
            # The zones of one point are not those of the next.
            fields.subdivision = None
    outcome.summary["mesh"] = problem.space.facts()
    return outcome


def _has_stairs(state: Solution) -> bool:
    """Return whether a linear control jumps from node to node or from time to time as a parameter moves."""
    return bool(state.problem.magnitudes.linear and (state.problem.space.dimension or state.closure.grid))


def _with_corners(origin: LongRun, course: Course) -> tuple[Outcome, _Frames]:
    solution = origin.solution
    problem = solution.problem
    if moves_parts(problem.model, course.parameter):
        reason = f"{course.parameter} moves a part of the water"
    else:
        try:
            if _has_stairs(solution):
                solution = interior_point(solution, _ROUNDING_BARRIER)
            kept = KeptFamily(solution, course.parameter)
            return _continued(kept, kept.start, course)
        except SolverError as error:
            reason = str(error).removesuffix(". End it before that value")
    journal.note(f"The parameter was swept in even steps, since continuation cannot follow it: {reason}.")
    return _swept(origin, course.parameter, course.to)


def _continued(family: SteadyFamily | KeptFamily, start: Array, course: Course) -> tuple[Outcome, _Frames]:
    is_smooth = isinstance(family, SteadyFamily)
    problem = family.origin if isinstance(family, SteadyFamily) else family.origin.problem
    begin = problem.model.parameters[course.parameter]
    tracer = Tracer(family, begin, course.to)
    nodes = journal.FixedNodes(problem.space.patch, problem.space.halo)
    follower = BranchFollower(tracer, nodes, family)
    if not is_smooth:
        follower.most_points = _MOST_CORNERED_POINTS
        start = tracer.land(np.append(start, 0.0), float(begin > course.to))[:-1]
    main = follower.complete("branch-0", lambda: tracer.begin(start, begin, course.to - begin))
    if main.ended in UNFINISHED and not is_smooth:
        raise UnfinishedBranch(
            f"the branch {UNFINISHED[main.ended]} at {tracer.parameter(main.points[-1].state):.7g}", {}
        )
    sides = follower.sides(main) if course.switch else []
    frames: _Frames = [[] for _ in range(1 + len(sides))]

    def solution_at(point: Point) -> Solution:
        if isinstance(family, SteadyFamily):
            return family.state(tracer, point).solution
        solution = family.solution(point.x, tracer.parameter(point.state))
        # The time steps of a cycle are those of the start, so the answer at the end gets its own.
        if solution.closure.grid and point.state[-1] == float(begin < course.to):
            return followed(solution)
        return solved(solution, last_barrier(solution)) if _has_stairs(solution) and not point.kind else solution

    def measure(number: int, point: Point) -> Summary:
        solution = solution_at(point)
        if not solution.problem.is_physical(solution.unknowns) and not is_smooth:
            raise SolverError("a stock becomes negative")
        frames[number].append(describe.mean_values(solution))
        return describe.state_summary(solution, point.index if family.has_spectrum else None)

    outcome = describe_branches(tracer, main, sides, measure)
    if outcome.summary["points"] and isinstance(family, KeptFamily) and _has_stairs(family.origin):
        journal.note("The jumps of the linear control were rounded, so the special points have about three digits.")
    if course.second:
        add_curves(outcome, tracer, main, course.second)
    if course.switch and (hopf_points := [point for point in main.points if point.kind == "hopf"]):
        if problem.model.shape_depends_on(course.parameter):
            raise InputError("cycles cannot be followed in a parameter that stretches the water: leave out --switch")
        outcome.summary["cycles"] = []
        for point in hopf_points:
            _add_cycles(outcome, solution_at(point), point, course.parameter, tracer, nodes)
    return outcome, frames


def _add_cycles(
    outcome: Outcome, state: Solution, hopf: Point, parameter: str, span: Tracer, nodes: journal.Nodes
) -> None:
    """Follow the cycles from one Hopf point. If they shrink to another, the branch ends there."""
    name = f"cycles-{len(outcome.summary['cycles'])}"
    begins = span.parameter(hopf.state)
    try:
        frequency = hopf.critical.imag / eigenvalue_unit(state.problem)
        family, tracer, first = cycles.from_hopf_point(state, frequency, parameter, span)
    except SolverError as error:
        journal.note(f"No cycle was found beside the Hopf point at {begins:.7g}: {error}.")
        return
    branch = BranchFollower(tracer, nodes, family, _MOST_CORNERED_POINTS).complete(name, lambda: first)
    rows = []
    for point in branch.points:
        at = tracer.parameter(point.state)
        cycle = family.solution(point.x, at)
        summary = cycles.cycle_summary(cycle)
        swings = {
            f"{side}_{kind}_{subject}": spread[side]
            for group, kind in (("species", "stock"), ("controls", "effort"))
            for subject, spread in summary[group].items()
            for side in ("min", "max")
        }
        rows.append({"parameter": at, "kind": point.kind, "period": summary["period"], **state_row(summary), **swings})
    if branch.ended in UNFINISHED:
        journal.note(f"The cycles from the Hopf point at {begins:.7g} {UNFINISHED[branch.ended]} at {at:.7g}.")
    if cycle.barrier and "limit" in (point.kind for point in branch.points):
        journal.note(
            "The limits were rounded along the cycles, so their table and their folds have two or three digits."
        )
    finer = cycle
    try:
        finer = cycles.with_finer_steps(cycle) if branch.ended == "range" else cycle
    except SolverError as error:
        journal.note(f"The cycle at {at:.7g} was not found again on shorter steps, so its error is unknown: {error}.")
    folds = [row["parameter"] for row in rows if row["kind"] == "fold"]
    end = cycles.cycle_summary(finer) | {"at": at, "hopf": begins, "ended": branch.ended, "folds": folds}
    of_period = None if finer is cycle else abs(end["period"] - summary["period"])
    outcome.summary["cycles"].append(end | {"period_error_estimate": of_period})
    outcome.tables[name] = table_of(rows)
    outcome.tables[f"last-of-{name}"], outcome.fields[name] = describe.over_time(finer)


def _swept(origin: LongRun, parameter: str, to: float) -> tuple[Outcome, _Frames]:
    """Solve each point from the one before."""
    latest = [origin.solution]
    frames = []

    def state_at(value: float) -> Summary:
        try:
            latest[0] = followed(variation.at_parameter(latest[0], parameter, value))
        except Infeasible as error:
            raise error.refusal() from None
        return LongRun.of(latest[0]).summary()

    values = np.linspace(origin.solution.problem.model.parameters[parameter], to, _SWEPT_POINTS)
    return describe_sweep(values, state_at, keep=lambda: frames.append(describe.mean_values(latest[0]))), [frames]
