"""Branches of steady states, and curves of their special points, as a summary and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import LimitNotMet, SolverError
from fe_harvest.problem.outcome import Outcome, Summary, Table, state_row, table_of
from fe_harvest.problem.summaries import CurveSummary, Cusp, SpecialPoint
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Branch, Point, Tracer
from fe_harvest.solvers.continuation.curves import CurveTracer

UNFINISHED = {"steps": "reached the limit of points", "stalled": "could not be continued"}
type RowOf = Callable[[Summary], Mapping[str, object]]


@dataclass(frozen=True)
class DiagramSettings:
    """How exactly the points of a branch are placed and told apart."""

    #: Where only a limit's price moves, the parameter stays within this share of its range.
    standing: float = 1e-6
    #: Between two even steps, a change in the limits that bind is placed by so many halvings.
    halvings: int = 10
    #: A curve that ends this near a special point of the branch, as a share of its range, is that point's too.
    same_point: float = 1e-4


_SETTINGS = DiagramSettings()


class Second(NamedTuple):
    """A second parameter, with the ends of its range."""

    name: str
    start: float
    end: float


class UnfinishedBranch(SolverError):
    """A branch that broke off. `points` has those before that, each of which converged."""

    def __init__(self, message: str, points: Table) -> None:
        super().__init__(message)
        self.points = points


@contextmanager
def _keeping(rows: Sequence[Mapping[str, object]], at: float) -> Iterator[None]:
    """A solver's failure at this value of the parameter takes the `rows` before it along."""
    try:
        yield
    except SolverError as error:
        if not rows:
            raise
        raise UnfinishedBranch(
            f"the branch broke off at {at:.7g}, after {len(rows)} points: {error}", table_of(rows)
        ) from None


def describe_branches(
    tracer: Tracer,
    main: Branch,
    sides: list[tuple[Point, Branch]],
    measure: Callable[[int, Point], Summary],
    row_of: RowOf = state_row,
) -> Outcome:
    """`measure` gives the state's summary at a point of the branch with that number."""
    outcome = Outcome({"points": [], "branches": []})
    at_ends = []
    for number, (origin, branch) in enumerate([(None, main), *sides]):
        last = tracer.parameter(branch.points[-1].state)
        if branch.ended in UNFINISHED and number > 0:
            journal.note(f"Side branch {number} {UNFINISHED[branch.ended]} at {last:.7g}, and ends there.")
        rows: list[Mapping[str, object]] = []
        for point in _shown(branch):
            at = tracer.parameter(point.state)
            with _keeping(rows, at) if number == 0 else nullcontext():
                state = measure(number, point)
            if at in (tracer.start, tracer.end):
                at_ends.append(state | {"at": at, "branch": number, "point": len(rows)})
            rows.append({"parameter": at, "kind": point.kind, **row_of(state)})
            if point.kind:
                special = SpecialPoint(
                    kind=point.kind, at=at, branch=number, profit=state["profit"], multiplicity=point.multiplicity
                )
                outcome.summary["points"].append(
                    special | ({"limit": point.limit, "binds": point.binds} if point.limit else {})
                )
        if branch.ended in UNFINISHED and number == 0:
            raise UnfinishedBranch(
                f"the branch {UNFINISHED[branch.ended]} at {last:.7g}, after {len(rows)} points. "
                "End it before that value",
                table_of(rows),
            )
        outcome.tables[f"branch-{number}"] = table_of(rows)
        begins = None if origin is None else tracer.parameter(origin.state)
        extent = {"from": begins, "to": at, "ended": branch.ended, "points": len(rows)}
        if branch.ended == "limit":
            extent["limit"] = tracer.problem.unmet(branch.points[-1].x, last)
        outcome.summary["branches"].append(extent)
        outcome.summary.setdefault("end", state | {"at": at})
    outcome.summary["best"] = best_at_ends(at_ends)
    return outcome


def _shown(branch: Branch) -> list[Point]:
    """Leave out the last points of a branch that ends at a limit, in which only that limit's price still grows."""
    if branch.ended != "limit":
        return branch.points
    levels = np.array([point.state[-1] for point in branch.points])
    moving = np.flatnonzero(abs(levels - levels[-1]) > _SETTINGS.standing)
    return branch.points[: moving[-1] + 2 if len(moving) else 1]


def best_at_ends(states: Sequence[Summary]) -> list[Summary]:
    """Return for each value of the parameter the best of these states: of those that paths can reach, if any can."""
    places = dict.fromkeys(state["at"] for state in states)
    groups = ([state for state in states if state["at"] == at] for at in places)
    return [max(group, key=lambda state: (not state.get("defect"), state["profit"])) for group in groups]


def add_curves(outcome: Outcome, tracer: Tracer, branch: Branch, second: Second) -> None:
    """Follow each fold, branch point and Hopf point of a branch in a second parameter."""
    follower = CurveTracer(tracer, *second)
    curves: list[CurveSummary] = []
    for origin in (point for point in branch.points if point.kind in ("fold", "branch", "hopf")):
        begins = tracer.parameter(origin.state)
        returned = (each["at"] for each in curves if (each["kind"], each["second"]) == (origin.kind, second.start))
        if any(abs(at - begins) < _SETTINGS.same_point * tracer.span for at in returned):
            continue
        curve = follower.follow(origin)
        places = [follower.parameters(point.state) for point in curve.points]
        kinds = ["cusp" if point.is_cusp else curve.kind for point in curve.points]
        at, reached = places[-1]
        if curve.ended in UNFINISHED:
            journal.note(
                f"The curve of the {curve.kind} at {begins:.7g} {UNFINISHED[curve.ended]} at {at:.7g} and "
                f"{reached:.7g}, and ends there. It may meet another kind of point."
            )
        outcome.tables[f"curve-{len(curves)}"] = {
            "parameter": [place[0] for place in places],
            "second": [place[1] for place in places],
            "kind": kinds,
        }
        cusps = [Cusp(at=p, second=q) for (p, q), kind in zip(places, kinds, strict=True) if kind == "cusp"]
        curves.append(
            CurveSummary(kind=curve.kind, begins=begins, at=at, second=reached, ended=curve.ended, cusps=cusps)
        )
    outcome.summary["curves"] = curves


def describe_sweep(
    values: Sequence[float] | np.ndarray,
    state_at: Callable[[float], Summary],
    row_of: RowOf = state_row,
    keep: Callable[[], None] = lambda: None,
) -> Outcome:
    """Follow one optimum after another, where continuation cannot. `keep` is called after each that gets a row.

    Between two steps, halving finds where a limit starts or stops binding, and where it can no longer be met.
    """
    rows: list[Mapping[str, object]] = []
    states: list[Summary] = []
    points = []
    extent: Summary = {"from": None, "ended": "range"}

    def add(value: float, state: Summary) -> None:
        rows.append({"parameter": value, "kind": "", **row_of(state)})
        states.append(state | {"at": value, "branch": 0, "point": len(states)})
        keep()

    def binding_at(value: float) -> set[str] | None:
        try:
            return _binding(state_at(value))
        except (LimitNotMet, SolverError):
            return None

    for value in values:
        journal.say(f"sweeping: {value:.6g}", routine=True)
        journal.poll()
        with _keeping(rows, value):
            try:
                add(value, state_at(value))
            except LimitNotMet as error:
                if not rows:
                    raise
                value = _last_where(lambda p: binding_at(p) is not None, states[-1]["at"], value)
                add(value, state_at(value))
                extent |= {"ended": "limit", "limit": str(error).split()[0]}
            before = _binding(states[max(len(states) - 2, 0)])
            for name in sorted(before ^ _binding(states[-1])):
                binds = name not in before

                def is_as_before(p: float, name: str = name, binds: bool = binds) -> bool:
                    return (name in (binding_at(p) or ())) != binds

                at = _last_where(is_as_before, states[-2]["at"], value)
                special = SpecialPoint(kind="limit", at=at, branch=0, profit=state_at(at)["profit"], multiplicity=1)
                points.append(special | {"limit": f"limits.{name}", "binds": binds})
        if extent["ended"] == "limit":
            break
    extent |= {"to": value, "points": len(rows)}
    best = [states[0], *[states[-1]] * (extent["ended"] == "range")]
    end = {key: each for key, each in states[-1].items() if key not in ("branch", "point")}
    summary = {"points": points, "branches": [extent], "end": end, "best": best, "swept": True}
    return Outcome(summary, {"branch-0": table_of(rows)})


def _binding(state: Summary) -> set[str]:
    return {name for name, limit in state.get("limits", {}).items() if limit["price"] > 0}


def _last_where(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return about the last value from `inside` towards `outside` at which a condition holds."""
    for _ in range(_SETTINGS.halvings):
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside
