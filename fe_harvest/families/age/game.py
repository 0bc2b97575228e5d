"""`compete` for an age model: the open-loop Nash equilibrium, by best replies in turn on ever finer grids."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.age import describe, verbs
from fe_harvest.families.age.functionals.optimum import ascended, feasibility, recorded, tolerance_for
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_stock
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.model.fishery import Model
from fe_harvest.model.profit_shares import key_of
from fe_harvest.model.stakes import COMMON, players_of, stake, staked
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Saved
from fe_harvest.problem.summaries import Check, Player
from fe_harvest.runtime import journal
from fe_harvest.solvers.augmented_lagrangian import Multipliers, within_limits
from fe_harvest.solvers.best_replies import settled_replies


@dataclass(frozen=True)
class GameSettings:
    """How long an endless game is followed, and how its equilibrium is checked."""

    #: It is followed for so many discount times, which leave 3e-4. The last `shaped_lifetimes` are not shown.
    discounting: float = 8.0
    shaped_lifetimes: float = 2.0
    #: Each player also replies from these shares of the ranges of their efforts, to this residual.
    deviation_starts: tuple[float, ...] = (0.0, 0.9)
    deviation_residual: float = 1e-3
    #: No player may gain more than this share of the profit in play.
    deviation: float = 1e-3


_SETTINGS = GameSettings()


@dataclass(eq=False)
class _Play:
    """The efforts of all players on one scheme. Each player's trajectory counts that player's earnings alone."""

    joint: Trajectory
    own: dict[str, Trajectory]
    controls: list[Array]
    profit_scale: float

    def efforts_for(self, other: Trajectory) -> list[Array]:
        return other.layout.taken_from(self.joint.layout, self.controls)

    def earnings(self, controls: list[Array]) -> dict[str, float]:
        for path in self.own.values():
            path.value(controls, keep=False)
        return {player: path.earned for player, path in self.own.items()}

    def _hold_others(self, player: str, controls: list[Array]) -> Trajectory:
        path = self.own[player]
        path.layout.hold([each.name for each in path.scheme.model.controls if each.player != player], controls)
        if path.limits and self.joint.limits:
            path.limits.multipliers = self.joint.limits.multipliers
        return path

    def _replies(self, tolerance: float, flat: Array) -> tuple[Array, bool]:
        layout = self.joint.layout
        controls = layout.unpack(np.clip(flat, *layout.bounds()))
        steps = 0
        for player in self.own:
            reply = ascended(self._hold_others(player, controls), controls, self.profit_scale, tolerance)
            controls = reply.controls
            steps += reply.iterations
        return layout.pack(controls), steps == 0

    def settled(self) -> "_Play":
        """Return the equilibrium. All players pay the same price for a limit."""
        joint = self.joint
        layout = joint.layout
        tolerance = tolerance_for(joint)

        def settle(multipliers: Multipliers | None = None) -> Array:
            if joint.limits:
                joint.limits.multipliers = multipliers
            replies = partial(self._replies, tolerance)
            self.controls = layout.unpack(
                settled_replies(joint.comm, replies, layout.pack(self.controls), layout.weights())
            )
            joint.value(self.controls)
            return joint.limits.slacks if joint.limits else np.zeros(0)

        with joint.naming_failures():
            if joint.limits:
                within_limits(joint.limits.begin(self.profit_scale), settle, feasibility(tolerance))
            else:
                settle()
        return self

    def deviation_gains(self) -> dict[str, float]:
        """Return what each player gains by the best reply from quite other efforts."""
        gains = {}
        for player in self.own:
            path = self._hold_others(player, self.controls)
            values = [path.value(self.controls, keep=False)]
            for share in _SETTINGS.deviation_starts:
                with suppress(SolverError):
                    start = path.layout.start(share, guessed=False)
                    values.append(ascended(path, start, self.profit_scale, _SETTINGS.deviation_residual).value)
            gains[player] = max(values) - values[0]
        return gains


def _play(
    scheme: Scheme, horizon: float, start: list[Array] | None, efforts: Callable[[Trajectory], list[Array]]
) -> _Play:
    model = scheme.model
    players = players_of(model)
    own = {}
    for player in players:
        stakes = {stake(control.name): float(control.player == player) for control in model.controls}
        view = replace(model, parameters={**model.parameters, **stakes, COMMON: 1 / len(players)})
        own[player] = Trajectory(Scheme(view, scheme.habitat, scheme.grid, terms=scheme.terms), horizon, start=start)
    joint = Trajectory(scheme, horizon, start=start)
    controls = efforts(joint)
    joint.value(controls, keep=False)
    return _Play(joint, own, controls, joint.turnover or 1.0)


def compete(model: Model, comm: Comm, open_access: bool, start: Saved | None) -> Outcome:
    if open_access:
        raise InputError("open access is not solved for age models. Give the controls players, or use yearly cohorts")
    players_of(model)
    stakes = dict.fromkeys([COMMON, *(stake(control.name) for control in model.controls)], 1.0)
    game = replace(staked(model, divides_revenue=True), parameters={**model.parameters, **stakes})
    journal.say("finding what a sole owner would do")
    with journal.under_prefix("together-"):
        together, optimum = verbs.solved(model, comm, start)
    horizon = model.horizon or _SETTINGS.discounting / model.discount
    if model.period and not model.horizon:
        horizon = model.period * np.ceil(horizon / model.period)
    resolution = Resolution.evolving(game, comm, horizon, copies=False)
    stock: Callable[[Scheme], list[Array] | None] = saved_stock(start) if start else lambda _: None

    plays: list[_Play] = []
    for cells, level in resolution.refinements():
        scheme = resolution.scheme(cells, level)
        journal.say(f"finding the equilibrium on {cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        play = _play(scheme, horizon, stock(scheme), plays[-1].efforts_for if plays else optimum.efforts_for)
        if plays and play.joint.limits and plays[-1].joint.limits:
            play.joint.limits.take_from(plays[-1].joint.limits)
        plays.append(play.settled())
    gains = plays[0].deviation_gains()
    if max(gains.values()) > _SETTINGS.deviation * plays[0].profit_scale:
        player = max(gains, key=gains.__getitem__)
        raise SolverError(f"the best replies settled, but {player} gains {gains[player]:.3g} by quite other efforts")
    outcome = _described(plays, gains, optimum.efforts_for(plays[-1].joint))
    outcome.summary |= {"together": together.summary, "rent_lost": together.summary["value"] - outcome.summary["value"]}
    outcome.tables["together"] = together.tables["path"]
    return outcome


def _described(plays: list[_Play], gains: dict[str, float], owners: list[Array]) -> Outcome:
    play = plays[-1]
    path = play.joint
    model = path.scheme.model
    together = play.earnings(owners)
    coarser = plays[-2].earnings(plays[-2].controls)
    values = play.earnings(play.controls)
    shown = len(path.times)
    if not model.horizon:
        shown -= min(int(_SETTINGS.shaped_lifetimes * path.scheme.cells), shown // 2)
    kept = describe.kept_steps(path)
    kept = np.arange(shown) if kept is None else kept[kept < shown]
    record = recorded(path, play.controls, kept)
    table = describe.history(record, path.times)
    table |= {f"earnings_{key_of(player)}": own.profits for player, own in play.own.items()}
    # The shadow prices and switching functions of the record are those of a sole owner under these efforts.
    unowned = ("shadow_price_", "switching_", "multiplier_")
    table = {header: column[:shown] for header, column in table.items() if not header.startswith(unowned)}
    fields = {name: each for name, each in record.fields.items() if not name.startswith(unowned)}
    errors = {
        "grid": sum(abs(values[player] - coarser[player]) for player in values),
        "horizon": 0.0 if model.horizon else 2 * float(np.exp(-model.discount * path.horizon)) * path.turnover,
    }
    says = (
        f"With the others' efforts held fixed, each player was optimised from {len(_SETTINGS.deviation_starts)} "
        f"further first guesses on {plays[0].joint.scheme.cells} age cells. The most that anyone gains is "
        f"{max(gains.values()):.2g}."
    )
    summary = {
        "value": sum(values.values()),
        "is_mean": False,
        "open_access": False,
        "error_estimate": sum(errors.values()),
        "errors": errors,
        "players": {
            name: Player(value=value, value_together=together[name], deviation_gain=gains[name])
            for name, value in values.items()
        },
        "deviation_gain": max(gains.values()),
        "checks": [Check(name="deviation", holds=True, says=says)],
        "target": None,
        "exhausts": [],
        "horizon": model.horizon or float(path.times[shown - 1]),
        "time_steps": len(path.times),
        "mesh": describe.resolution(path.scheme),
    }
    return Outcome(
        summary, {"path": table}, {"path": describe.as_fields(path.scheme, path.times[kept], fields, "time")}
    )
