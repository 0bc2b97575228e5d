"""The verbs of the age family."""

from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np

from fe_harvest.age import describe
from fe_harvest.age.branches import StationaryFamily
from fe_harvest.age.checkpoints import checkpointed_state
from fe_harvest.age.forms import AgeForms, build_forms
from fe_harvest.age.habitat import hierarchy_for
from fe_harvest.age.optimum import Optimum, recorded, switches
from fe_harvest.age.periodic import Properness, best_cycle
from fe_harvest.age.plan import Planner, first_horizon
from fe_harvest.age.record import Record
from fe_harvest.age.resolution import Resolution
from fe_harvest.age.scheme import Scheme
from fe_harvest.age.stationary import best_state, intensity_curve
from fe_harvest.age.trajectory import Trajectory
from fe_harvest.diagram import describe_branches, describe_sweep
from fe_harvest.errors import InputError, SolverError
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model import Model
from fe_harvest.numerics import journal
from fe_harvest.numerics.arrays import resampled
from fe_harvest.numerics.bifurcation import turning_points
from fe_harvest.numerics.branch_following import BranchFollower
from fe_harvest.numerics.continuation import Tracer
from fe_harvest.numerics.kernel import Expr
from fe_harvest.numerics.parallel import Array, Comm, anywhere
from fe_harvest.outcome import Outcome, Saved, Summary, table_of

#: What a node of a bare mesh takes, in bytes.
_MESH_BYTES = 500.0
#: The most values of one field of a path that are kept, unless that leaves fewer frames than this.
_MOST_VALUES, _FEWEST_FRAMES = 3e7, 10
#: An endless simulation lasts until the discount leaves exp(−12), but at most so many lifetimes; without one, fewer.
_DISCOUNTING, _DISCOUNTED_LIFETIMES, _MEAN_LIFETIMES = 12, 40, 30
#: A policy that passes a bound by less than this share of the control's unit does so by rounding.
_BOUND_ROUNDING = 1e-9
#: A cycle that gains less than this share of the profit in play is not reported.
_LEAST_GAIN = 1e-6


class PeriodTest(TypedDict):
    period: float
    second_derivative: float
    control: str
    interior: bool


def meshes(model: Model, comm: Comm) -> MeshHierarchy:
    if model.domain is None:
        raise InputError("this case has no [domain], so there is no mesh to build")
    return hierarchy_for(model, comm, _MESH_BYTES)


def forms(model: Model, comm: Comm) -> AgeForms:
    """On the mesh and the age cells that `steady` ends on."""
    resolution = Resolution.stationary(model, comm)
    water = resolution.hierarchy.space(resolution.top) if resolution.hierarchy else None
    return build_forms(model, water, resolution.cells)


def _require_autonomous(model: Model) -> None:
    if key := model.depends_on_time():
        raise InputError(f"{key} depends on the time t, so there is no steady state: use `solve` or `simulate`")


def _steady_state(resolution: Resolution, discount: float) -> tuple[Optimum, float]:
    """The state on the finest scheme, and how far its profit is from that on the one before."""
    _require_autonomous(resolution.model)
    state, change = None, np.nan
    for scheme in resolution.schemes():
        finer = best_state(scheme, discount, state)
        state, change = finer, abs(finer.value - state.value) if state else np.nan
    assert state is not None
    return state, change


def steady(model: Model, comm: Comm, curves: bool = True) -> Outcome:
    state, change = _steady_state(Resolution.stationary(model, comm), model.discount)
    summary, record = describe.state_summary(state, model.discount)
    scheme, tables = state.functional.scheme, {"profile": describe.profile(record)}
    summary |= {"profit_error_estimate": change, "mesh": describe.resolution(scheme)}
    if curves:
        tables["intensity"], summary["collapse_effort"] = intensity_curve(state)
    return Outcome(summary, tables, {"states": describe.as_fields(scheme, [0], record.fields, "state")})


def _saved_stock(saved: Saved) -> Callable[[Scheme], list[Array]]:
    def stocks(scheme: Scheme) -> list[Array]:
        centres = (np.arange(scheme.cells) + 0.5) * scheme.step
        return [
            resampled(saved.at(f"stock_{name}", scheme.habitat.x)[..., -1], 1, np.asarray(saved.ages), centres)
            for name in scheme.names
        ]

    return stocks


def _saved_controls(saved: Saved, path: Trajectory) -> list[Array]:
    arrays = [
        saved.at(f"effort_{s.control.name}", path.scheme.habitat.x).transpose(2, 0, 1) for s in path.layout.blocks
    ]
    arrays = [
        a if "space" in s.control.varies else path.scheme.mean_over(s.control.on, a)[:, None]
        for a, s in zip(arrays, path.layout.blocks, strict=True)
    ]
    if period := saved.facts.get("period"):
        arrays = [resampled(a, 0, saved.frames, path.times % period, period) for a in arrays]
    return path.layout.fitted(arrays, path.times if period else saved.frames, np.asarray(saved.ages))


def _frames(path: Trajectory) -> Array | None:
    """All steps, unless their fields would be too large to keep."""
    scheme = path.scheme
    most = max(_FEWEST_FRAMES, int(_MOST_VALUES / (scheme.comm.allreduce(scheme.nodes) * scheme.cells)))
    return None if len(path.times) <= most else np.unique(np.linspace(0, len(path.times) - 1, most).astype(int))


def solve(
    model: Model, comm: Comm, tolerance: float | None = None, start: Saved | None = None, seed: Saved | None = None
) -> Outcome:
    if model.horizon is None and not model.discount:
        raise InputError("`solve` needs a `horizon` or a `discount`. For the long-run mean use `steady` and `periodic`")
    resolution = Resolution.evolving(model, comm, first_horizon(model))
    planner = Planner(
        model,
        (lambda path: _saved_controls(seed, path)) if seed else None,
        _saved_stock(start) if start else None,
    )
    for scheme, is_final in resolution.refinements():
        plan = planner.refine(scheme)
        best, errors = plan.best, {"grid": plan.grid_error, "horizon": plan.horizon_error}
        if is_final:
            if tolerance is None or sum(errors.values()) <= tolerance * abs(best.value):
                break
            if plan.horizon_error > tolerance * abs(best.value):
                raise SolverError(
                    f"the endless horizon cannot be cut to within {tolerance:g}: set a `horizon`, or ask for less"
                )
    assert isinstance(best.functional, Trajectory)
    path, kept = best.functional, _frames(best.functional)
    record = recorded(path, best.controls, kept)
    summary = {
        "value": best.value,
        "error_estimate": sum(errors.values()),
        "errors": errors,
        "residual": best.residual,
        "complementarity": describe.complementarity(record),
        "iterations": list(plan.iterations),
        "best_constant": plan.best_constant,
        "horizon": path.horizon,
        "time_steps": len(path.times),
        "recomputed": path.stride > 1,
        "target": describe.state_summary(plan.target, model.discount)[0] if plan.target else None,
        "mesh": describe.resolution(path.scheme),
    }
    fields = describe.as_fields(path.scheme, path.times[np.s_[:] if kept is None else kept], record.fields, "time")
    return Outcome(summary, {"path": describe.history(record, path.times)}, {"path": fields})


def simulate(
    model: Model, comm: Comm, formulas: Mapping[str, Expr], policy: Saved | None = None, start: Saved | None = None
) -> Outcome:
    rate, oldest = model.discount, model.number(model.oldest_age)
    horizon = model.horizon or (
        min(_DISCOUNTING / rate, _DISCOUNTED_LIFETIMES * oldest) if rate else _MEAN_LIFETIMES * oldest
    )
    scheme = Resolution.evolving(model, comm, horizon, optimising=False).finest()
    path = Trajectory(scheme, horizon, start=_saved_stock(start)(scheme) if start else None)
    layout = path.layout
    model.check(scheme.comm, layout.known, "the policy")
    given, arrays = layout.given(formulas), _saved_controls(policy, path) if policy else layout.start()
    for i, block in enumerate(layout.blocks):
        if block.control.name in given:
            asked = given[block.control.name]
            if asked.shape[2] > 1 and "age" not in block.control.varies:
                raise InputError(
                    f"the policy for {block.control.name} depends on age, but the control does not vary with age"
                )
            arrays[i] = np.clip(asked, block.lower, block.upper)
            if anywhere(scheme.comm, abs(arrays[i] - asked) > _BOUND_ROUNDING * block.unit):
                journal.note("The policy went beyond a control's bounds and was held within them.")
    record = Record(scheme, len(path.times), _frames(path))
    with path.naming_failures():
        value = path.value(arrays, record, keep=False)
    if model.horizon is None:
        # A smooth window gives the mean of a cycle without knowing its period.
        late = np.sin(np.pi * np.maximum(2 * path.times / horizon - 1, 0)) ** 4
        mean = float(late @ path.profits / late.sum())
        value = value + np.exp(-rate * horizon) * mean / rate if rate else mean
    summary: Summary = {
        "value": value,
        "horizon": horizon,
        "time_steps": len(path.times),
        "mesh": describe.resolution(scheme),
    }
    summary["cut"] = {}
    for name in (name for name in scheme.names if f"cut_{name}" in record.columns):
        cut, caught = (float(record.columns[f"{kind}_{name}"].mean() * horizon) for kind in ("cut", "catch"))
        summary["cut"][name] = {"amount": cut, "share": cut / (cut + caught) if cut else 0.0}
    times = path.times[np.s_[:] if record.kept is None else record.kept]
    return Outcome(
        summary,
        {"path": describe.history(record, path.times)},
        {"path": describe.as_fields(scheme, times, record.fields, "time")},
    )


def periodic(model: Model, comm: Comm, period: float | None = None, max_period: float | None = None) -> Outcome:
    if model.discount or model.horizon:
        journal.note("Cycles are compared by their long-run mean profit; the discount and the horizon play no part.")
    resolution = Resolution.stationary(model, comm)
    constant, _ = _steady_state(resolution, 0.0)
    scheme = constant.functional.scheme
    timed = [i for i, control in enumerate(model.controls) if "time" in control.varies]
    if not timed:
        raise InputError("no control varies with time, so there is no cycle to compare")
    longest = None if period else max_period or scheme.oldest
    if (period or longest or 0) < 8 * scheme.step or (period or longest or 0) > 20 * scheme.oldest:
        raise InputError(
            f"the period must be between {8 * scheme.step:.3g} (eight age cells) and {20 * scheme.oldest:.3g}"
        )
    periods = (
        np.linspace(max(longest / 20, 8 * scheme.step), longest, 39 if model.domain is None else 10)
        if longest
        else np.array([period])
    )
    test: list[PeriodTest] = []
    for index in timed:
        properness = Properness(constant, index)
        journal.say(f"testing {len(periods)} periods of {model.controls[index].name}")
        name, interior = model.controls[index].name, properness.interior
        test += [
            PeriodTest(period=float(p), second_derivative=properness(p), control=name, interior=interior)
            for p in periods
        ]
    coarse, fine = resolution.for_cycles(period or longest or 0, exact=period is not None)
    best, tried = best_cycle(coarse, fine, constant, _promising(test[: len(periods)]), longest)
    outcome = Outcome(
        {"test": test, "mesh": describe.resolution(scheme)},
        {"test": table_of([dict(row) for row in test]), "periods": table_of([dict(row) for row in tried])},
    )
    outcome.summary["constant"], record = describe.state_summary(constant, 0.0)
    outcome.fields["states"] = describe.as_fields(scheme, [0], record.fields, "state")
    cycle = {"found": False, "period": None, "profit": constant.value, "gain": 0.0}
    gain = best.value - best_state(fine, 0.0, constant).value if best else 0.0
    # A gain that the grid made shrinks with the step. A real one stays.
    if best and gain > max(_LEAST_GAIN * constant.profit_scale, max(row["gain"] for row in tried) / 2):
        length = len(best.functional.times) * fine.step
        cycle = {"found": True, "period": length, "profit": best.value, "gain": gain, "residual": best.residual}
        record = recorded(best.functional, best.controls)
        outcome.tables["cycle"] = describe.history(record, best.functional.times)
        outcome.fields["cycle"] = describe.as_fields(fine, best.functional.times, record.fields, "time")
        outcome.fields["cycle"].facts["period"] = length
    outcome.summary["cycle"] = cycle
    return outcome


def _promising(test: list[PeriodTest]) -> list[float]:
    """The periods of the highest peaks of the test, and the longest."""
    heights = np.array([-np.inf, *(entry["second_derivative"] for entry in test), -np.inf])
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    highest: list[int] = peaks[np.argsort(-heights[peaks + 1])[:3]].tolist()
    return [test[i]["period"] for i in dict.fromkeys([*highest, len(test) - 1])]


def branch(model: Model, comm: Comm, parameter: str, to: float) -> Outcome:
    resolution, begin = Resolution.stationary(model, comm), model.parameters[parameter]
    finest = resolution.finest()
    origin = checkpointed_state("origin", finest, lambda: _steady_state(resolution, model.discount)[0])
    scheme_at, frames = resolution.varying(origin.functional.scheme, parameter), []

    def summary_of(state: Optimum) -> Summary:
        summary, record = describe.state_summary(state, state.functional.scheme.model.discount)
        frames.append(record.fields)
        return summary

    outcome = None
    if not switches(origin.functional):
        family = StationaryFamily(origin, scheme_at)
        tracer = Tracer(family, begin, to)
        try:
            main = BranchFollower(tracer, finest.habitat, family, turning_points, most_points=150).complete(
                "branch-0", lambda: tracer.begin(family.start, begin, to - begin)
            )
            outcome = describe_branches(
                tracer, main, [], lambda _, point: summary_of(family.state(point.x, tracer.parameter(point.state)))
            )
        except SolverError as error:
            journal.note(f"Continuation failed ({error}), so the parameter was swept; folds would not show.")
    if outcome is None:
        frames.clear()
        latest = [origin]

        def state_at(value: float) -> Summary:
            scheme = scheme_at(value)
            latest[0] = checkpointed_state(
                f"point-{len(frames)}", scheme, lambda: best_state(scheme, scheme.model.discount, latest[0])
            )
            return summary_of(latest[0])

        outcome = describe_sweep(np.linspace(begin, to, 21), state_at)
    stacked = {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
    outcome.fields["branch-0"] = describe.as_fields(origin.functional.scheme, np.arange(len(frames)), stacked, "point")
    outcome.summary["mesh"] = describe.resolution(origin.functional.scheme)
    return outcome
