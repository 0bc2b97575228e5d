"""`compete` for an age model, on ever finer grids and beside a sole owner's optimum."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age import describe, verbs
from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.games.branch import UNOWNED, branch
from fe_harvest.families.age.games.nash import DEVIATION, Play, with_stakes
from fe_harvest.families.age.games.open_access import Entry
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_stock
from fe_harvest.model.fishery import Model
from fe_harvest.model.profit_shares import key_of
from fe_harvest.model.stakes import players_of
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Saved, Summary
from fe_harvest.problem.summaries import Check, Player
from fe_harvest.runtime import journal

__all__ = ["branch", "compete"]


@dataclass(frozen=True)
class GameLength:
    """How long an endless game is followed."""

    #: It is followed for so many discount times, which leave 3e-4. The last `shaped_lifetimes` are not shown.
    discounting: float = 8.0
    shaped_lifetimes: float = 2.0


_SETTINGS = GameLength()
#: A stock below this share of its first size is gone.
_GONE = 1e-3


def compete(model: Model, comm: Comm, open_access: bool, start: Saved | None) -> Outcome:
    players_of(model, required=not open_access)
    journal.say("finding what a sole owner would do")
    with journal.under_prefix("together-"):
        together, optimum = verbs.solved(model, comm, start)
    horizon = model.horizon or _SETTINGS.discounting / model.discount
    if model.period and not model.horizon:
        horizon = model.period * np.ceil(horizon / model.period)
    resolution = Resolution.evolving(with_stakes(model), comm, horizon, copies=False)
    resolution.optimising = not open_access

    plays: list[Play[Trajectory]] = []
    for cells, level in resolution.refinements():
        scheme = resolution.scheme(cells, level)
        journal.say(f"finding the equilibrium on {cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        stock = saved_stock(start)(scheme) if start else None
        make = partial(Trajectory, horizon=horizon, start=stock)
        if open_access:
            entered = Entry(scheme, horizon, stock).efforts()
            plays.append(Play.on(scheme, make, lambda _, efforts=entered: efforts))  # type: ignore[misc]
            continue
        plays.append(Play.on(scheme, make, plays[-1].efforts_for if plays else optimum.efforts_for))
        with plays[-1].joint.naming_failures():
            plays[-1].settle()
    outcome = _described(plays, open_access)
    summary = outcome.summary
    if summary["players"]:
        owners = Play.on(scheme.on(scheme.grid), make, optimum.efforts_for)
        for name, value in _earnings(owners).items():
            summary["players"][name]["value_together"] = value
    if not open_access:
        _add_deviations(summary, plays[0])
    summary |= {"together": together.summary, "rent_lost": together.summary["value"] - summary["value"]}
    outcome.tables["together"] = together.tables["path"]
    return outcome


def _earned(path: Trajectory, controls: list[Array]) -> float:
    path.value(controls, keep=False)
    return path.earned


def _earnings(play: Play[Trajectory]) -> dict[str, float]:
    return {player: _earned(path, play.controls) for player, path in play.own.items()}


def _add_deviations(summary: Summary, play: Play[Trajectory]) -> None:
    found = play.deviation_gains()
    gains = {player: gain for player, gain in found.items() if gain is not None}
    for player, gain in gains.items():
        if gain > DEVIATION.allowed * play.profit_scale:
            raise SolverError(f"the best replies settled, but {player} gains {gain:.3g} by quite other efforts")
        summary["players"][player]["deviation_gain"] = gain
    says = (
        f"With the others' efforts held fixed, each player was optimised from {len(DEVIATION.starts)} further first "
        f"guesses on {play.joint.scheme.cells} age cells."
    )
    if gains:
        summary["deviation_gain"] = max(gains.values())
        says += f" The most that anyone gains is {summary['deviation_gain']:.2g}."
    if untried := [player for player in found if player not in gains]:
        says += f" For {' and '.join(untried)} none of them converged."
    summary["checks"] = [Check(name="deviation", holds=None if untried else True, says=says)]


def _described(plays: list[Play[Trajectory]], open_access: bool) -> Outcome:
    play = plays[-1]
    path = play.joint
    model = path.scheme.model
    coarser, values = (_earnings(each) for each in plays[-2:])
    coarser_value, value = (_earned(each.joint, each.controls) for each in plays[-2:])
    shown = len(path.times)
    if not model.horizon and not open_access:
        shown -= min(int(_SETTINGS.shaped_lifetimes * path.scheme.cells), shown // 2)
    kept = describe.kept_steps(path)
    kept = np.arange(shown) if kept is None else kept[kept < shown]
    record = recorded(path, play.controls, kept)
    table = describe.history(record, path.times)
    table |= {f"earnings_{key_of(player)}": own.profits for player, own in play.own.items()}
    # The shadow prices and switching functions of the record are those of a sole owner under these efforts.
    # Under open access a race keeps the limits, so they have no price.
    left_out = (*UNOWNED, "limit_price") if open_access else UNOWNED
    table = {header: column[:shown] for header, column in table.items() if not header.startswith(left_out)}
    fields = {name: each for name, each in record.fields.items() if not name.startswith(UNOWNED)}
    errors = {
        "grid": sum(abs(values[player] - coarser[player]) for player in values) or abs(value - coarser_value),
        "horizon": 0.0 if model.horizon else 2 * float(np.exp(-model.discount * path.horizon)) * path.turnover,
    }
    stocks = {name: table[f"stock_{name}"] for name in path.scheme.names}
    summary = {
        "value": value,
        "is_mean": False,
        "open_access": open_access,
        "error_estimate": sum(errors.values()),
        "errors": errors,
        "players": {name: Player(value=each, value_together=np.nan) for name, each in values.items()},
        "target": None,
        "exhausts": [name for name, stock in stocks.items() if stock[-1] < _GONE * stock[0]],
        "horizon": model.horizon or float(path.times[shown - 1]),
        "time_steps": len(path.times),
        "mesh": describe.resolution(path.scheme),
    }
    return Outcome(
        summary, {"path": table}, {"path": describe.as_fields(path.scheme, path.times[kept], fields, "time")}
    )
