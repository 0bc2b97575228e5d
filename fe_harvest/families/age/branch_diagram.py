"""The verb `branch`: steady states along a parameter, by continuation or by a sweep."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.diagram import Second, add_curves, describe_branches, describe_sweep
from fe_harvest.errors import SolverError
from fe_harvest.families.age import describe
from fe_harvest.families.age.checkpoints import checkpointed_state
from fe_harvest.families.age.functionals.optimum import Optimum, switches
from fe_harvest.families.age.long_run import steady_state
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.branches import StationaryFamily
from fe_harvest.families.age.steady.conditions import MakeConditions, OwnersConditions
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.families.age.steady.swings import can_swing, has_few_efforts
from fe_harvest.families.age.steady.switching import with_jumps_resolved
from fe_harvest.model.fishery import Model, moves_parts
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Summary
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Point, Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower

#: The most points of a continued branch, and the points of a sweep.
_MOST_POINTS = 150
_SWEEP_POINTS = 21

#: Fields by name, shaped (step, node, age).
type Frame = dict[str, Array]


@dataclass
class Diagram:
    """The states of one model from `origin` until a parameter has the value `to`."""

    origin: Optimum
    scheme_at: Callable[..., Scheme]
    parameter: str
    to: float
    #: Gives a state's summary and its fields.
    described: Callable[[Optimum], tuple[Summary, Frame]]

    @property
    def _begin(self) -> float:
        return self.origin.functional.scheme.model.parameters[self.parameter]

    def continued(self, make: MakeConditions, second: Second | None, switch: bool) -> Outcome | None:
        """Return None, with a note, where continuation cannot follow the states.

        Hopf points of efforts that vary by place or age are dear to find, and are sought only with `switch`.
        """
        scheme = self.origin.functional.scheme
        if switches(self.origin.functional):
            reason = "an effort is on or off from cell to cell, which makes a branch of stairs"
        else:
            try:
                outcome = self._continued(StationaryFamily(self.origin, self.scheme_at, make, switch), second)
                if can_swing(scheme) and not (switch or has_few_efforts(scheme)):
                    journal.note(
                        "Hopf points were not sought. Add --switch to seek them, which takes many times as long."
                    )
                return outcome
            except SolverError as error:
                reason = str(error).removesuffix(". End it before that value")
        journal.note(f"The parameter was swept in even steps, since continuation cannot follow it: {reason}.")
        return None

    def _continued(self, family: StationaryFamily, second: Second | None) -> Outcome:
        begin = self._begin
        tracer = Tracer(family, begin, self.to)
        start = tracer.land(np.append(family.start, 0.0), float(begin > self.to))[:-1]
        follower = BranchFollower(tracer, self.origin.functional.scheme.habitat, family, most_points=_MOST_POINTS)
        main = follower.complete("branch-0", lambda: tracer.begin(start, begin, self.to - begin))
        frames = []

        def measure(_: int, point: Point) -> Summary:
            summary, frame = self.described(family.state(point.x, tracer.parameter(point.state)))
            frames.append(_mean_of(frame))
            return summary | ({"defect": point.index} if family.has_spectrum else {})

        outcome = describe_branches(tracer, main, [], measure)
        if second:
            add_curves(outcome, tracer, main, second)
        return self._with_fields(outcome, frames)

    def swept(self, solve: Callable[[Scheme], Optimum], points: int) -> Outcome:
        """Solve a state on the scheme of each of some even steps."""
        latest: Frame = {}
        frames: list[Frame] = []

        def state_at(value: float) -> Summary:
            summary, frame = self.described(solve(self.scheme_at(value)))
            latest.update(_mean_of(frame))
            return summary

        values = np.linspace(self._begin, self.to, points)
        return self._with_fields(describe_sweep(values, state_at, keep=lambda: frames.append(latest.copy())), frames)

    def _with_fields(self, outcome: Outcome, frames: list[Frame]) -> Outcome:
        scheme = self.origin.functional.scheme
        stacked = {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
        outcome.fields["branch-0"] = describe.as_fields(scheme, np.arange(len(frames)), stacked, "point")
        if moves_parts(scheme.model, self.parameter):
            # The zones of one point are not those of the next.
            outcome.fields["branch-0"].subdivision = None
        outcome.summary["mesh"] = describe.resolution(scheme)
        return outcome


def _mean_of(frame: Frame) -> Frame:
    return {name: each.mean(axis=0, keepdims=True) for name, each in frame.items()}


def _described(state: Optimum) -> tuple[Summary, Frame]:
    """The frames share one age axis, so they keep the equal cells."""
    discount = state.functional.scheme.model.discount
    summary, record = describe.state_summary(state, discount)
    resolved = with_jumps_resolved(state, discount).state
    return summary if resolved is state else describe.state_summary(resolved, discount)[0], record.fields


def branch(
    model: Model, comm: Comm, parameter: str, to: float, second: Second | None = None, switch: bool = False
) -> Outcome:
    resolution = Resolution.stationary(model, comm)
    origin = checkpointed_state(
        "origin", resolution.finest(), lambda: steady_state(resolution, model.discount, splits=False)[0]
    )
    diagram = Diagram(origin, resolution.varying(origin.functional.scheme, parameter), parameter, to, _described)
    latest = origin
    count = 0

    def from_neighbour(scheme: Scheme) -> Optimum:
        nonlocal latest, count
        latest = checkpointed_state(f"point-{count}", scheme, lambda: best_state(scheme, scheme.model.discount, latest))
        count += 1
        return latest

    return diagram.continued(OwnersConditions, second, switch) or diagram.swept(from_neighbour, _SWEEP_POINTS)
