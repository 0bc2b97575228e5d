"""The verbs of the spatial family."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fe_harvest.analyses.diagram import Second
from fe_harvest.analyses.restatement import in_unknowns_of, mixtures, optimum_of
from fe_harvest.errors import InputError
from fe_harvest.families.spatial.branching.diagram import Course, diagram
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, PATH_BYTES, STEADY_BYTES, Meshes, hierarchy_for
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.long_run import LongRun, long_runs
from fe_harvest.families.spatial.optimal_path import path_outcome
from fe_harvest.families.spatial.optimisation.steps import followed
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.restating import restated_on
from fe_harvest.families.spatial.sensitivities import sensitivities_of
from fe_harvest.families.spatial.simulate import simulate
from fe_harvest.families.spatial.skiba import indifference, tie_curve
from fe_harvest.families.spatial.solutions import describe, variation
from fe_harvest.families.spatial.solutions.maximum_principle import maximum_principle
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.solutions.structure import breaks_floor, has_control_law
from fe_harvest.families.spatial.steady.states import solve_steady
from fe_harvest.families.spatial.user_forms import forms
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model.fishery import Model, moves_parts
from fe_harvest.numerics.kernel import names_in
from fe_harvest.numerics.parallel import Comm, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.outcome import Outcome, Saved, state_row, table_of
from fe_harvest.runtime import journal

__all__ = ["Course", "branch", "fixed_totals", "forms", "meshes", "simulate", "skiba", "solve", "steady"]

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
    if not search and model.restatement is None:
        outcome.onward = partial(_steady_near, best, None)
    return outcome


def _steady_near(last: Solution, before: Solution | None, parameters: Mapping[str, float]) -> Outcome | None:
    """Solve the state at other parameters from the `last`, on its mesh.

    If the step is the same as that from the state `before`, the first guess goes on in a straight line.
    """
    state = last
    model = state.problem.model
    if any(moves_parts(model, name) or model.shape_depends_on(name) for name in parameters):
        return None
    for name, value in parameters.items():
        state = variation.at_parameter(state, name, value)
    if before and state.problem.formulation.controls == "eliminated":
        steps = np.diff([list(each.problem.model.parameters.values()) for each in (before, last, state)], axis=0)
        if np.allclose(steps[0], steps[1], atol=0):
            state = replace(state, unknowns=2 * last.unknowns - before.unknowns)
    found = LongRun.of(followed(state))
    state = found.solution
    is_physical = state.problem.is_physical(state.unknowns) and not breaks_floor(state)
    if found.defect or exhausted(state) or not is_physical or maximum_principle(state)["holds"] is False:
        return None
    return Outcome(found.summary() | {"mesh": state.problem.space.facts()}, onward=partial(_steady_near, state, last))


def fixed_totals(model: Model, comm: Comm) -> dict[str, float]:
    """Return the totals at the start, with no effort. Those that are made of parameters alone never change."""
    problem = DiscreteProblem(model, Meshes(model, comm, MESH_BYTES).finest(), "given")
    now = closures.at_rest(0.0)
    idle = [Given(terms, dict.fromkeys(terms.hamiltonian.efforts, 0.0)) for terms in problem.parts.values()]
    unknowns = problem.starting_from(problem.initial)[..., None]
    totals = problem.formulation.columns("total")
    unknowns[:, totals] = 0.0
    rows = OptimalitySystem(problem, now, problem.typical, rules=idle).rows(unknowns)
    return dict(zip(model.integrals, -total(problem.comm, rows[:, totals, 0].sum(axis=0)), strict=True))


def solve(
    model: Model,
    comm: Comm,
    tolerance: float | None = None,
    search: bool = False,
    start: Saved | None = None,
    seed: Saved | None = None,
    quick: bool = False,
) -> Outcome:
    levels = Meshes(model, comm, PATH_BYTES).with_copies()

    def optimise(each: Model) -> Outcome:
        request = Request(
            each, levels, tolerance, search, in_unknowns_of(each, start), in_unknowns_of(each, seed), quick=quick
        )
        return path_outcome(request)

    outcome = optimum_of(restated_on(model, levels), optimise)
    if not outcome.summary["best_constant"] and not outcome.summary["is_mean"] and not quick:
        journal.note("No constant effort was found to compare this policy with. `simulate` values any that you give.")
    return outcome


def branch(model: Model, comm: Comm, course: Course, seed: Saved | None = None) -> Outcome:
    needed = PATH_BYTES if model.period else STEADY_BYTES.times(_STATES_OF_A_BRANCH)
    return diagram(long_runs(model, Meshes(model, comm, needed), seed=seed)[0], course)


def skiba(model: Model, comm: Comm, parameter: str, low: float, high: float, second: Second | None = None) -> Outcome:
    for name in (parameter, *([second.name] if second else [])):
        users = [key for key, term in model.terms.items() if name in names_in(term)]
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
    if second:
        outcome.tables["ties"] = ties = table_of(tie_curve(paths, levels, parameter, at, high - low, second))
        outcome.summary["curve"] = {"at": ties["parameter"][-1], "second": ties["second"][-1]}
    for number, path in enumerate(paths, 1):
        outcome.tables[f"path-{number}"], outcome.fields[f"path-{number}"] = describe.over_time(path)
    return outcome
