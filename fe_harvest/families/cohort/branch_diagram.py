"""The verb `branch` for cohorts: by continuation, or in even steps where the stationary state has cliffs."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fe_harvest.analyses.diagram import Second, add_curves, best_at_ends, describe_branches, describe_sweep
from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort import describe
from fe_harvest.families.cohort.branches import Changed, StationaryFamily
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.players import players_in, with_earnings_of
from fe_harvest.families.cohort.reference_points import reference_points
from fe_harvest.families.cohort.rest_point import Conditions, RestPoint, entry_point, rest_point
from fe_harvest.families.cohort.stationary import described_state, stationary_point
from fe_harvest.problem.outcome import Outcome, Summary, state_row
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Point, Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower

#: Who chooses the efforts, if no sole owner does.
type Game = Literal["nash", "open access"] | None

#: The most points of a continued branch, and the points of a sweep.
_MOST_POINTS = 150
_SWEPT_POINTS = 41
#: A state that a search finds is another than the branch's if it earns more by this share.
_BETTER = 1e-6


def _owners(fishery: Fishery, game: Game) -> Sequence[Fishery]:
    fleets = range(len(fishery.fleets))
    if game == "nash":
        players = players_in(fishery, required=True)
        return [next(each.fishery for each in players if each.fleets[f]) for f in fleets]
    return [with_earnings_of(fishery, [fleet], 0.0) for fleet in fleets] if game else []


def _point(fishery: Fishery, game: Game) -> RestPoint:
    fishery.require_long_run()
    if game is None:
        return stationary_point(fishery)
    return (rest_point if game == "nash" else entry_point)(fishery, _owners(fishery, game))


def _state(fishery: Fishery, game: Game, point: RestPoint | None = None) -> Summary:
    return (describe.state_summary if game else described_state)(fishery, point or _point(fishery, game))


def _row(state: Summary) -> Summary:
    if "second_order" not in state:
        return state_row(state) | {name: state[name] for name in ("effort", "yield", "ssb") if name in state}
    row = {name: state[name] for name in ("effort", "yield", "ssb", "profit", "defect") if name in state}
    prices = {f"limit_price_{name}": limit["price"] for name, limit in state.get("limits", {}).items()}
    return row | {"curvature": state["second_order"]["curvature"]} | prices


def branch(changed: Changed, parameter: str, to: float, second: Second | None = None, game: Game = None) -> Outcome:
    begin = changed({}).parameters[parameter]
    outcome = None
    # A sweep that was stopped goes on as one.
    if not journal.checkpoint("sweep", of_any_format=True):
        try:
            outcome = _continued(changed, parameter, to, second, game)
        except SolverError as error:
            reason = str(error).removesuffix(". End it before that value")
            journal.note(f"The parameter was swept in even steps, since continuation cannot follow it: {reason}.")
    if outcome is None:
        stage = journal.Stages("sweep")
        values = np.linspace(begin, to, _SWEPT_POINTS)
        outcome = describe_sweep(values, lambda p: stage(_state, changed({parameter: p}), game), _row)
    if (last := changed({parameter: outcome.summary["end"]["at"]})).is_plain:
        outcome.summary["end"]["reference_points"] = reference_points(last)
    if game:
        outcome.summary["game"] = game
    if game == "nash":
        journal.note("No player gains by a small change in one year. Run `compete` to try other plans and pulses.")
    return outcome


def _continued(changed: Changed, parameter: str, to: float, second: Second | None, game: Game) -> Outcome:
    fishery = changed({})
    begin = fishery.parameters[parameter]
    first = Conditions(fishery, _owners(fishery, game), is_open=game == "open access")
    # A limit's level may move far, so its slack is measured against how far the efforts can move it.
    first.sizes = np.maximum(first.sizes, np.ptp(first.state(first.scan).slacks, axis=0))
    family = StationaryFamily(changed, parameter, first, _point(fishery, game), lambda each: _owners(each, game))
    tracer = Tracer(family, begin, to)
    start = tracer.land(np.append(family.start, 0.0), float(begin > to))[:-1]
    follower = BranchFollower(tracer, journal.NOWHERE, family, _MOST_POINTS)
    main = follower.complete("branch-0", lambda: tracer.begin(start, begin, to - begin))

    def measure(_: int, point: Point) -> Summary:
        at = tracer.parameter(point.state)
        state = _state(family.conditions(at).fishery, game, family.point(point.x, at))
        if not state.get("ssb", 1) and fishery.stocks[0].recruitment:
            raise SolverError("the stock collapses")
        return state | {"defect": point.index}

    outcome = describe_branches(tracer, main, [], measure, _row)
    if game is None:
        _add_searched_end(outcome, changed({parameter: to}), to)
    if second:
        add_curves(outcome, tracer, main, second)
    return outcome


def _add_searched_end(outcome: Outcome, fishery: Fishery, to: float) -> None:
    """A branch may turn back, or be overtaken by another, so the best state at its end is also sought afresh."""
    try:
        searched = _state(fishery, None) | {"at": to, "branch": None, "point": None}
    except (SolverError, InputError):
        return
    best = outcome.summary["best"]
    reached = [state["profit"] for state in best if state["at"] == to]
    if not reached or searched["profit"] > reached[0] + _BETTER * abs(reached[0]):
        outcome.summary["best"] = best_at_ends([*(state for state in best if state["at"] != to), searched])
