"""The verbs of the age family."""

import numpy as np

from fe_harvest.analyses.best_path import BestPath, best_path
from fe_harvest.analyses.restatement import in_unknowns_of, mixtures, optimum_of
from fe_harvest.analyses.sensitivities import sensitivities
from fe_harvest.errors import InputError
from fe_harvest.families.age import describe
from fe_harvest.families.age.branch_diagram import branch
from fe_harvest.families.age.discretisation import AgeDiscretisation
from fe_harvest.families.age.forms.user_forms import AgeForms, build_forms
from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.grids import AgePath, first_horizon
from fe_harvest.families.age.long_run import note_exhaustion, steady_state
from fe_harvest.families.age.periodic_comparison import periodic
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.restating import pulsed, restated_on
from fe_harvest.families.age.scheme.habitat import hierarchy_for
from fe_harvest.families.age.sensitivities import PathEnvelope, RestPointValue, SteadyEnvelope
from fe_harvest.families.age.simulation import simulate
from fe_harvest.families.age.steady.intensity import intensity_curve
from fe_harvest.families.age.steady.switching import with_jumps_resolved
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model.fishery import Model
from fe_harvest.model.restating.mixing import shares_of
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome, Saved

__all__ = ["branch", "forms", "meshes", "periodic", "simulate", "solve", "steady"]

#: What a node of a bare mesh takes, in bytes.
_MESH_BYTES = 500.0


def meshes(model: Model, comm: Comm) -> MeshHierarchy:
    if model.domain is None:
        raise InputError("this case has no [domain], so there is no mesh to build")
    return hierarchy_for(model, comm, _MESH_BYTES)


def forms(model: Model, comm: Comm) -> AgeForms:
    """Return the forms on the mesh and the age cells that `steady` ends on."""
    resolution = Resolution.stationary(model, comm)
    water = resolution.levels.space(resolution.top) if resolution.levels else None
    return build_forms(model, water, resolution.cells)


def steady(model: Model, comm: Comm, curves: bool = True, thorough: bool = False) -> Outcome:
    """Find the optimal steady state. Without `curves` only its summary is wanted."""
    model.require_long_run()
    resolution = Resolution.stationary(model, comm)
    return optimum_of(restated_on(resolution), lambda each: _steady(resolution.of_model(each), curves, thorough))


def _steady(resolution: Resolution, curves: bool, thorough: bool) -> Outcome:
    model = resolution.model
    state, error = steady_state(resolution, model.discount)
    note_exhaustion(state)
    summary, record = describe.state_summary(state, model.discount)
    scheme = state.functional.scheme
    tables = {"profile": describe.profile(record)}
    summary |= {"profit_error_estimate": error, "mesh": describe.resolution(scheme)}
    if mixing := mixtures(model, {header: float(column.mean()) for header, column in record.columns.items()}):
        summary["mixing"] = mixing
    if curves:
        if model.restatement is None and not model.period:
            tables["intensity"], summary["collapse_effort"] = intensity_curve(state)
        if not model.parameters:
            summary["sensitivities"] = {}
        elif not model.discount:
            summary["sensitivities"] = sensitivities(SteadyEnvelope(resolution, state))
        elif thorough:
            summary["sensitivities"] = sensitivities(RestPointValue(resolution, state))
    if model.period:
        times = state.functional.times
        cycle = describe.as_fields(scheme, times, record.fields, "time")
        cycle.facts["period"] = model.period
        return Outcome(summary, tables | {"cycle": describe.history(record, times)}, {"cycle": cycle})
    return Outcome(summary, tables, {"states": describe.as_fields(scheme, [0], record.fields, "state")})


def solve(
    model: Model,
    comm: Comm,
    tolerance: float | None = None,
    start: Saved | None = None,
    seed: Saved | None = None,
    thorough: bool = False,
    quick: bool = False,
) -> Outcome:
    resolution = _evolving(model, comm)

    def optimise(each: Model) -> Outcome:
        discretisation = AgeDiscretisation(resolution.of_model(each), start, in_unknowns_of(each, seed), thorough)
        found = best_path(discretisation, tolerance, quick=quick)
        return _path_outcome(discretisation, found, keeps_start=start is not None)

    return optimum_of(restated_on(resolution), optimise)


def _evolving(model: Model, comm: Comm) -> Resolution:
    if model.horizon is None and not model.discount:
        raise InputError("a plan needs a `horizon` or a `discount`. For the long-run mean use `steady` and `periodic`")
    return Resolution.evolving(model, comm, first_horizon(model))


def solved(model: Model, comm: Comm, start: Saved | None) -> tuple[Outcome, AgePath]:
    """Return the optimum in the case's own controls, with its plan."""
    discretisation = AgeDiscretisation(_evolving(model, comm), start)
    found = best_path(discretisation, compares=False)
    return _path_outcome(discretisation, found, keeps_start=start is not None), found.best.plan


def _path_outcome(discretisation: AgeDiscretisation, found: BestPath[AgePath], keeps_start: bool) -> Outcome:
    resolution = discretisation.levels.resolution
    model = resolution.model
    plan = found.best.plan
    path = plan.trajectory
    kept = describe.kept_steps(path)
    record = recorded(path, plan.controls, kept)
    derivatives = sensitivities(PathEnvelope(resolution, plan, keeps_start)) if model.parameters else {}
    target = with_jumps_resolved(plan.target, model.discount).state if plan.target else None
    if target:
        note_exhaustion(target)
    summary = found.summary() | {
        "sensitivities": derivatives,
        "residual": plan.residual,
        "complementarity": describe.complementarity(record),
        "iterations": list(plan.iterations),
        "horizon": path.horizon,
        "time_steps": len(path.times),
        "recomputed": path.stride > 1,
        "target": describe.state_summary(target, model.discount)[0] if target else None,
        "mesh": describe.resolution(path.scheme),
    }
    weights = path.step_weights / path.step_weights.sum()
    if mixing := mixtures(model, {header: float(weights @ column) for header, column in record.columns.items()}):
        shares = [share for name in mixing for share in shares_of(path.scheme.model, name)]
        period, loss = pulsed(path, plan.controls, shares)
        practical = {"pulse_period": period, "pulse_value": plan.value - loss}
        summary["mixing"] = {name: each | practical for name, each in mixing.items()}
    fields = describe.as_fields(path.scheme, path.times[np.s_[:] if kept is None else kept], record.fields, "time")
    return Outcome(summary, {"path": describe.history(record, path.times)}, {"path": fields})
