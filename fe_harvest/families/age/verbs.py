"""The verbs of the age family."""

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.age import describe
from fe_harvest.families.age.adaptivity import ever_finer
from fe_harvest.families.age.branch_diagram import branch
from fe_harvest.families.age.constant import on_final_grid
from fe_harvest.families.age.forms.user_forms import AgeForms, build_forms
from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.long_run import note_exhaustion, steady_state
from fe_harvest.families.age.periodic_comparison import periodic
from fe_harvest.families.age.plan import Planner, first_horizon
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_controls, saved_stock
from fe_harvest.families.age.scheme.habitat import hierarchy_for
from fe_harvest.families.age.simulation import simulate
from fe_harvest.families.age.steady.intensity import intensity_curve
from fe_harvest.families.age.steady.switching import with_jumps_resolved
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model.fishery import Model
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
    """On the mesh and the age cells that `steady` ends on."""
    resolution = Resolution.stationary(model, comm)
    water = resolution.levels.space(resolution.top) if resolution.levels else None
    return build_forms(model, water, resolution.cells)


def steady(model: Model, comm: Comm, curves: bool = True) -> Outcome:
    state, error = steady_state(Resolution.stationary(model, comm), model.discount)
    summary, record = describe.state_summary(state, model.discount)
    record.note_long_steps()
    scheme, tables = state.functional.scheme, {"profile": describe.profile(record)}
    summary |= {"profit_error_estimate": error, "mesh": describe.resolution(scheme)}
    if curves:
        tables["intensity"], summary["collapse_effort"] = intensity_curve(state)
    return Outcome(summary, tables, {"states": describe.as_fields(scheme, [0], record.fields, "state")})


def solve(
    model: Model, comm: Comm, tolerance: float | None = None, start: Saved | None = None, seed: Saved | None = None
) -> Outcome:
    if model.horizon is None and not model.discount:
        raise InputError("`solve` needs a `horizon` or a `discount`. For the long-run mean use `steady` and `periodic`")
    resolution = Resolution.evolving(model, comm, first_horizon(model))
    planner = Planner(
        model,
        (lambda path: saved_controls(seed, path)) if seed else None,
        saved_stock(start) if start else None,
    )
    for plan in ever_finer(resolution, planner, tolerance):
        best, errors = plan.best, {"grid": plan.grid_error, "horizon": plan.horizon_error}
        if tolerance is None or sum(errors.values()) <= tolerance * abs(best.value):
            break
        if plan.horizon_error > tolerance * abs(best.value):
            raise SolverError(
                f"the endless horizon cannot be cut to within {tolerance:g}: set a `horizon`, or ask for less"
            )
    assert isinstance(best.functional, Trajectory)
    path, kept = best.functional, describe.kept_steps(best.functional)
    record = recorded(path, best.controls, kept)
    record.note_long_steps()
    target = with_jumps_resolved(plan.target, model.discount).state if plan.target else None
    if target:
        note_exhaustion(target)
    summary = {
        "value": best.value,
        "error_estimate": sum(errors.values()),
        "errors": errors,
        "residual": best.residual,
        "complementarity": describe.complementarity(record),
        "iterations": list(plan.iterations),
        "best_constant": on_final_grid(plan.best_constant, best),
        "horizon": path.horizon,
        "time_steps": len(path.times),
        "recomputed": path.stride > 1,
        "target": describe.state_summary(target, model.discount)[0] if target else None,
        "mesh": describe.resolution(path.scheme),
    }
    fields = describe.as_fields(path.scheme, path.times[np.s_[:] if kept is None else kept], record.fields, "time")
    return Outcome(summary, {"path": describe.history(record, path.times)}, {"path": fields})
