"""The verbs of the spatial family."""

import numpy as np

from fe_harvest.analyses.diagram import describe_branches, describe_sweep
from fe_harvest.analyses.restatement import in_unknowns_of, mixtures, optimum_of
from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, PATH_BYTES, STEADY_BYTES, Meshes, hierarchy_for
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.long_run import LongRun, long_runs
from fe_harvest.families.spatial.optimal_path import path_outcome
from fe_harvest.families.spatial.optimisation.steps import followed
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.restating import restated_on
from fe_harvest.families.spatial.sensitivities import sensitivities_of
from fe_harvest.families.spatial.simulate import simulate
from fe_harvest.families.spatial.skiba import indifference
from fe_harvest.families.spatial.solutions import describe, variation
from fe_harvest.families.spatial.solutions.maximum_principle import maximum_principle
from fe_harvest.families.spatial.solutions.structure import has_control_law
from fe_harvest.families.spatial.steady.branches import SteadyFamily
from fe_harvest.families.spatial.steady.states import SteadyState, solve_steady
from fe_harvest.families.spatial.user_forms import forms
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Saved, Summary, state_row, table_of
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Point, Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower

__all__ = ["branch", "forms", "meshes", "simulate", "skiba", "solve", "steady"]

#: The points of a branch that is swept in even steps.
_SWEPT_POINTS = 21
#: A branch takes the memory of so many steady states.
_STATES_OF_A_BRANCH = 10


def meshes(model: Model, comm: Comm) -> MeshHierarchy:
    if model.domain is None:
        raise InputError("this case has no [domain], so there is no mesh to build")
    return hierarchy_for(model, comm, MESH_BYTES)


def steady(model: Model, comm: Comm, search: bool = False, seed: Saved | None = None, curves: bool = True) -> Outcome:
    """Without `curves` only the summary is wanted, and no sensitivities."""
    levels = Meshes(model, comm, PATH_BYTES if model.period else STEADY_BYTES)
    return optimum_of(restated_on(model, levels), lambda each: _steady(each, levels, search, seed, curves))


def _steady(model: Model, levels: Meshes, search: bool, seed: Saved | None, curves: bool) -> Outcome:
    states = long_runs(model, levels, search, in_unknowns_of(model, seed))
    summaries = [state.summary() for state in states]
    best = states[0].solution
    summary = summaries[0] | {"profit_error_estimate": states[0].error_estimate, "mesh": best.problem.space.facts()}
    if not curves:
        return Outcome(summary)
    summary["sensitivities"] = sensitivities_of(best)
    if mixing := mixtures(model, best.means):
        summary["mixing"] = mixing
    if (check := maximum_principle(best))["holds"] is False:
        summary["checks"] = [check]
    if search:
        summary["states"] = summaries
        journal.note("The search may have missed steady states: the list is not known to be complete.")
    if states[0].defect:
        journal.note("No steady state of defect 0 was found, so no optimal path is known to end in this one.")
    if model.horizon:
        journal.note("This is the long run: the horizon and the terminal value play no part.")
    solutions = [state.solution for state in states]
    table = table_of([{"state": i, **state_row(entry)} for i, entry in enumerate(summaries)])
    outcome = Outcome(summary, {"states": table, "potential": describe.potential(solutions)})
    if model.period:
        outcome.tables["cycle"], outcome.fields["cycle"] = describe.over_time(best)
    outcome.fields["states"] = describe.states_fields(solutions)
    return outcome


def solve(
    model: Model,
    comm: Comm,
    tolerance: float | None = None,
    search: bool = False,
    start: Saved | None = None,
    seed: Saved | None = None,
) -> Outcome:
    levels = Meshes(model, comm, PATH_BYTES).with_copies()

    def optimise(each: Model) -> Outcome:
        request = Request(each, levels, tolerance, search, in_unknowns_of(each, start), in_unknowns_of(each, seed))
        return path_outcome(request)

    outcome = optimum_of(restated_on(model, levels), optimise)
    if not outcome.summary["best_constant"] and not outcome.summary["is_mean"]:
        journal.note("No constant effort was found to compare this policy with. `simulate` values any that you give.")
    return outcome


def branch(
    model: Model, comm: Comm, parameter: str, to: float, switch: bool = False, seed: Saved | None = None
) -> Outcome:
    needed = PATH_BYTES if model.period else STEADY_BYTES.times(_STATES_OF_A_BRANCH)
    origin = long_runs(model, Meshes(model, comm, needed), seed=seed)[0]
    problem = origin.solution.problem
    with variation.restoring_shape(problem, parameter):
        if problem.formulation.controls == "eliminated" and has_control_law(problem):
            outcome, frames = _continued(SteadyState(problem, origin.solution.unknowns[..., 0]), parameter, to, switch)
        else:
            outcome, frames = swept(origin, parameter, to)
            if switch:
                journal.note("This model is swept in even steps, which finds no side branches.")
    for number, values in enumerate(frames):
        outcome.fields[f"branch-{number}"] = describe.stacked(problem, values, "point")
    outcome.summary["mesh"] = problem.space.facts()
    return outcome


type _Frames = list[list[dict[str, Array]]]


def _continued(origin: SteadyState, parameter: str, to: float, switch: bool) -> tuple[Outcome, _Frames]:
    family = SteadyFamily(origin, parameter)
    begin = origin.problem.model.parameters[parameter]
    space = origin.problem.space
    tracer = Tracer(family, begin, to)
    follower = BranchFollower(tracer, journal.FixedNodes(space.patch, space.halo), family)
    main = follower.complete("branch-0", lambda: tracer.begin(family.pack(origin), begin, to - begin))
    sides = follower.sides(main) if switch else []
    frames: _Frames = [[] for _ in range(1 + len(sides))]

    def measure(number: int, point: Point) -> Summary:
        state = family.state(tracer, point)
        frames[number].append(describe.mean_values(state.solution))
        return describe.state_summary(state.solution, state.defect)

    return describe_branches(tracer, main, sides, measure), frames


def swept(origin: LongRun, parameter: str, to: float) -> tuple[Outcome, _Frames]:
    """An optimum with inequalities or seasons has corners, so each point is solved from the one before."""
    latest = [origin.solution]
    frames = []

    def state_at(value: float) -> Summary:
        latest[0] = followed(variation.at_parameter(latest[0], parameter, value))
        frames.append(describe.mean_values(latest[0]))
        return LongRun.of(latest[0]).summary()

    begin = origin.solution.problem.model.parameters[parameter]
    return describe_sweep(np.linspace(begin, to, _SWEPT_POINTS), state_at), [frames]


def skiba(model: Model, comm: Comm, parameter: str, low: float, high: float) -> Outcome:
    users = [key for key, term in model.terms.items() if parameter in names_in(term)]
    if not users or any(not key.endswith(".initial") for key in users):
        raise InputError(
            "the parameter must change the initial stock and nothing else; it is "
            f"used in: {', '.join(users) or 'nothing'}"
        )
    levels = Meshes(model, comm, PATH_BYTES.times(2)).with_copies()
    problems = [DiscreteProblem(model, levels.space(level)) for level in range(levels.count())]
    if not has_control_law(problems[0]) or model.horizon or not model.discount:
        raise InputError(
            "`skiba` compares paths to steady states. It needs a discount, profit that is curved in each control, "
            "and no horizon, period, limit, floor or tied control"
        )
    at, paths, rows = indifference(problems, levels, parameter, low, high)
    outcome = Outcome(
        {
            "at": at,
            "value": max(path.value for path in paths),
            "values": [path.value for path in paths],
            "targets": [
                LongRun.of(solve_steady(path.problem, path.unknowns[..., -1]).solution).summary() for path in paths
            ],
            "mesh": problems[-1].space.facts(),
        },
        {"values": table_of(rows)},
    )
    for number, path in enumerate(paths, 1):
        outcome.tables[f"path-{number}"], outcome.fields[f"path-{number}"] = describe.over_time(path)
    return outcome
