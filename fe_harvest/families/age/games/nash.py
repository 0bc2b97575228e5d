"""The open-loop Nash equilibrium of an age model, by best replies in turn: on a path, or in the long run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, ascended, ascent_on, feasibility, tolerance_for
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.rest_point import rest_point
from fe_harvest.model.fishery import Model
from fe_harvest.model.stakes import COMMON, players_of, stake, staked
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.augmented_lagrangian import Multipliers, within_limits
from fe_harvest.solvers.best_replies import settled_replies


@dataclass(frozen=True)
class DeviationSettings:
    """How an equilibrium is checked."""

    #: Each player also replies from these shares of the ranges of their efforts, to this residual.
    starts: tuple[float, ...] = (0.0, 0.9)
    residual: float = 1e-3
    #: No player may gain more than this share of the profit in play.
    allowed: float = 1e-3


DEVIATION = DeviationSettings()


def with_stakes(model: Model) -> Model:
    """Return the model in which each profit has a stake as a parameter. All are 1, as for a sole owner."""
    stakes = dict.fromkeys([COMMON, *(stake(control.name) for control in model.controls)], 1.0)
    return replace(staked(model, divides_revenue=True), parameters={**model.parameters, **stakes})


def views_of(scheme: Scheme) -> dict[str, Scheme]:
    """Return for each player the scheme that counts that player's earnings alone."""
    model = scheme.model
    players = players_of(model, required=False)
    views = {}
    for player in players:
        stakes = {stake(control.name): float(control.player == player) for control in model.controls}
        view = replace(model, parameters={**model.parameters, **stakes, COMMON: 1 / len(players)})
        views[player] = Scheme(view, scheme.habitat, scheme.grid, scheme.is_optimising, scheme.terms, scheme.multiples)
    return views


@dataclass(eq=False)
class Play[F: (Trajectory, Cycle)]:
    """The efforts of all players on one scheme. Each player's functional counts that player's earnings alone."""

    joint: F
    own: dict[str, F]
    controls: list[Array]
    profit_scale: float

    @classmethod
    def on(cls, scheme: Scheme, make: Callable[[Scheme], F], efforts: Callable[[F], list[Array]]) -> "Play[F]":
        """Return the play from these efforts, on the functionals that `make` gives."""
        joint = make(scheme)
        controls = efforts(joint)
        joint.value(controls)
        own = {player: make(view) for player, view in views_of(scheme).items()}
        return cls(joint, own, controls, joint.turnover or 1.0)

    def efforts_for(self, other: F) -> list[Array]:
        """Return these efforts on another functional's grid, which also takes over the prices of the limits."""
        if other.limits and self.joint.limits:
            other.limits.take_from(self.joint.limits)
        return other.layout.taken_from(self.joint.layout, self.controls)

    def _hold_others(self, player: str, controls: list[Array]) -> F:
        own = self.own[player]
        own.layout.hold([each.name for each in own.scheme.model.controls if each.player != player], controls)
        if own.limits and self.joint.limits:
            own.limits.multipliers = self.joint.limits.multipliers
        return own

    def _replies(self, tolerance: float, flat: Array) -> tuple[Array, bool]:
        layout = self.joint.layout
        controls = layout.unpack(np.clip(flat, *layout.bounds()))
        steps = 0
        for player in self.own:
            reply = _reply(self._hold_others(player, controls), controls, self.profit_scale, tolerance)
            controls = reply.controls
            steps += reply.iterations
        return layout.pack(controls), steps == 0

    def settle(self) -> None:
        """Move the efforts to the equilibrium. All players pay the same price for a limit."""
        joint = self.joint
        layout = joint.layout
        tolerance = tolerance_for(joint)

        def at_prices(multipliers: Multipliers | None = None) -> Array:
            if joint.limits:
                joint.limits.multipliers = multipliers
            replies = partial(self._replies, tolerance)
            self.controls = layout.unpack(
                settled_replies(joint.comm, replies, layout.pack(self.controls), layout.weights())
            )
            joint.value(self.controls)
            return joint.limits.slacks if joint.limits else np.zeros(0)

        if joint.limits:
            within_limits(joint.limits.begin(self.profit_scale), at_prices, feasibility(tolerance))
        else:
            at_prices()

    def deviation_gains(self) -> dict[str, float | None]:
        """Return what each player gains by the best reply from quite other efforts, or None if none was found."""
        gains: dict[str, float | None] = {}
        for player in self.own:
            own = self._hold_others(player, self.controls)
            played = own.value(self.controls)
            values = []
            for share in DEVIATION.starts:
                with suppress(SolverError):
                    start = own.layout.start(share, guessed=False)
                    values.append(ascended(own, start, self.profit_scale, DEVIATION.residual).value)
            gains[player] = max(played, *values) - played if values else None
        return gains


def _reply(own: Trajectory | Cycle, controls: list[Array], profit_scale: float, tolerance: float) -> Optimum:
    """Return a player's best reply. It takes no iteration if the player is content already."""
    if isinstance(own, Trajectory):
        return ascended(own, controls, profit_scale, tolerance)
    discount = own.scheme.model.discount
    own.rent = None
    own.discount = discount
    here = ascent_on(own, profit_scale, tolerance).evaluate(own.layout.pack(controls))
    if here.residual <= tolerance:
        return Optimum(own, controls, here.value * profit_scale, here.residual, 0, profit_scale)
    return rest_point(own, controls, discount, profit_scale, tolerance / 3, ascended)
