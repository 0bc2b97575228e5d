"""Branches of steady states as a summary and tables."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from fe_harvest.errors import SolverError
from fe_harvest.problem.outcome import Outcome, Summary, Table, state_row, table_of
from fe_harvest.runtime import journal

if TYPE_CHECKING:
    from fe_harvest.solvers.continuation.arclength import Branch, Point, Tracer

_UNFINISHED = {"steps": "reached the limit of points", "stalled": "could not be continued"}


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
    tracer: "Tracer",
    main: "Branch",
    sides: "list[tuple[Point, Branch]]",
    measure: "Callable[[int, Point], Summary]",
) -> Outcome:
    """`measure` gives the state's summary at a point of the branch with that number."""
    outcome = Outcome({"points": [], "branches": []})
    for number, (origin, branch) in enumerate([(None, main), *sides]):
        last = tracer.parameter(branch.points[-1].state)
        if branch.ended in _UNFINISHED and number > 0:
            journal.note(f"Side branch {number} {_UNFINISHED[branch.ended]} at {last:.7g}, and ends there.")
        rows: list[Mapping[str, object]] = []
        for point in branch.points:
            at = tracer.parameter(point.state)
            with _keeping(rows, at) if number == 0 else nullcontext():
                state = measure(number, point)
            rows.append({"parameter": at, "kind": point.kind, **state_row(state)})
            if point.kind:
                special = {
                    "kind": point.kind,
                    "at": at,
                    "branch": number,
                    "profit": state["profit"],
                    "multiplicity": point.multiplicity,
                }
                outcome.summary["points"].append(special)
        if branch.ended in _UNFINISHED and number == 0:
            raise UnfinishedBranch(
                f"the branch {_UNFINISHED[branch.ended]} at {last:.7g}, after {len(rows)} points. "
                "End it before that value",
                table_of(rows),
            )
        outcome.tables[f"branch-{number}"] = table_of(rows)
        begins = None if origin is None else tracer.parameter(origin.state)
        outcome.summary["branches"].append({"from": begins, "to": last, "ended": branch.ended, "points": len(rows)})
        outcome.summary.setdefault("end", state | {"at": last})
    return outcome


def describe_sweep(
    values: Iterable[float],
    state_at: Callable[[float], Summary],
    row_of: Callable[[Summary], Mapping[str, object]] = state_row,
) -> Outcome:
    """Follow one optimum after another, where the optimum has corners that continuation cannot follow."""
    rows: list[Mapping[str, object]] = []
    for value in values:
        journal.say(f"sweeping: {value:.6g}", routine=True)
        journal.poll()
        with _keeping(rows, value):
            state = state_at(value)
        rows.append({"parameter": value, "kind": "", **row_of(state)})
    branch = {"from": None, "to": value, "ended": "range", "points": len(rows)}
    summary = {"points": [], "branches": [branch], "end": state | {"at": value}, "swept": True}
    return Outcome(summary, {"branch-0": table_of(rows)})
