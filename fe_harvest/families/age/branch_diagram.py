"""The verb `branch`: steady states along a parameter, by continuation or by a sweep."""

import numpy as np

from fe_harvest.analyses.diagram import Second, add_curves, describe_branches, describe_sweep
from fe_harvest.errors import SolverError
from fe_harvest.families.age import describe
from fe_harvest.families.age.checkpoints import checkpointed_state
from fe_harvest.families.age.functionals.optimum import Optimum, switches
from fe_harvest.families.age.long_run import steady_state
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.steady.branches import StationaryFamily
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.families.age.steady.switching import with_jumps_resolved
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Summary
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower

#: The most points of a continued branch, and the points of a sweep.
_MOST_POINTS = 150
_SWEEP_POINTS = 21


def branch(model: Model, comm: Comm, parameter: str, to: float, second: Second | None = None) -> Outcome:
    resolution = Resolution.stationary(model, comm)
    begin = model.parameters[parameter]
    finest = resolution.finest()
    origin = checkpointed_state("origin", finest, lambda: steady_state(resolution, model.discount, splits=False)[0])
    scheme_at = resolution.varying(origin.functional.scheme, parameter)
    frames: list[dict[str, Array]] = []

    def summary_of(state: Optimum) -> Summary:
        discount = state.functional.scheme.model.discount
        summary, record = describe.state_summary(state, discount)
        # The frames share one age axis, so they keep the equal cells.
        frames.append({name: each.mean(axis=0, keepdims=True) for name, each in record.fields.items()})
        resolved = with_jumps_resolved(state, discount).state
        return summary if resolved is state else describe.state_summary(resolved, discount)[0]

    outcome = None
    if not (switches(origin.functional) or model.limits or model.period):
        family = StationaryFamily(origin, scheme_at)
        tracer = Tracer(family, begin, to)
        try:
            main = BranchFollower(tracer, finest.habitat, family, most_points=_MOST_POINTS).complete(
                "branch-0", lambda: tracer.begin(family.start, begin, to - begin)
            )
            outcome = describe_branches(
                tracer, main, [], lambda _, point: summary_of(family.state(point.x, tracer.parameter(point.state)))
            )
            if second:
                add_curves(outcome, tracer, main, second)
        except SolverError as error:
            journal.note(f"Continuation failed ({error}), so the parameter was swept; folds would not show.")
    if outcome is None:
        frames.clear()
        latest = [origin]
        kept: list[dict[str, Array]] = []

        def state_at(value: float) -> Summary:
            scheme = scheme_at(value)
            latest[0] = checkpointed_state(
                f"point-{len(frames)}", scheme, lambda: best_state(scheme, scheme.model.discount, latest[0])
            )
            return summary_of(latest[0])

        outcome = describe_sweep(np.linspace(begin, to, _SWEEP_POINTS), state_at, keep=lambda: kept.append(frames[-1]))
        frames = kept
    stacked = {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
    outcome.fields["branch-0"] = describe.as_fields(origin.functional.scheme, np.arange(len(frames)), stacked, "point")
    outcome.summary["mesh"] = describe.resolution(origin.functional.scheme)
    return outcome
