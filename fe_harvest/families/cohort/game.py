"""Competing fleets of a cohort model: the open-loop Nash equilibrium, and open access."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.cohort import describe, verbs
from fe_harvest.families.cohort.discretisation import FINISH
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.limited import Constraints, PricedLimits
from fe_harvest.families.cohort.open_access import entering_efforts
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.families.cohort.players import Player, players_in
from fe_harvest.families.cohort.pulse_search import QUICK, PulseSearch
from fe_harvest.families.cohort.simulation import followed, note_broken_limits, shown, simulated_years
from fe_harvest.families.cohort.years import Years, discounts
from fe_harvest.model.profit_shares import key_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Outcome
from fe_harvest.problem.summaries import Check
from fe_harvest.runtime import journal
from fe_harvest.solvers.augmented_lagrangian import Multipliers, within_limits
from fe_harvest.solvers.best_replies import settled_replies


@dataclass(frozen=True)
class GameSettings:
    """When efforts count as an equilibrium."""

    #: Each player's residual, and the share by which a limit may be missed.
    tolerance: float = 1e-6
    feasibility: float = 1e-5
    #: No player may gain more than this share of the revenue by deviating.
    deviation: float = 1e-4
    #: The replies start again from a player's better plan at most so often.
    restarts: int = 4
    #: Open access is followed until the discount leaves this share.
    negligible: float = 1e-6
    #: A stock has collapsed below this share of its first spawning biomass.
    collapsed: float = 1e-3


_SETTINGS = GameSettings()


class _Game:
    """The unknowns are those of the sole owner's plan. All players pay the same price for a limit."""

    def __init__(self, plan: EffortPlan, players: Sequence[Player]) -> None:
        self.players = players
        self.limits: PricedLimits | None = None
        self.start = plan.repeated(plan.constant_efforts)
        self.scale = plan.revenue_scale(self.start)
        if plan.fishery.has_limits:
            constraints = Constraints(plan)
            self.start = constraints.constant
            self.limits = PricedLimits(constraints, constraints.first_multipliers())
            plan = constraints.open_plan()
        self.plan = plan
        self._views = [player.fishery.rounded(FINISH.roundings[-1]) for player in players]

    def _own_plan(self, number: int, unknowns: Array) -> EffortPlan:
        plan = self.plan.holding(~self.players[number].fleets, self.plan.years(unknowns).efforts[:, 0])
        plan.fishery = self._views[number]
        plan.penalty = self.limits
        return plan

    def _with_reply(self, number: int, unknowns: Array, reply: Array) -> Array:
        return np.where(np.tile(self.players[number].fleets, self.plan.rows), reply, unknowns)

    def _replies(self, unknowns: Array) -> tuple[Array, bool]:
        unknowns = np.clip(unknowns, self.plan.lower, self.plan.upper)
        is_settled = True
        for number in range(len(self.players)):
            own = self._own_plan(number, unknowns)
            if own.residual(np.clip(unknowns, own.lower, own.upper)) > _SETTINGS.tolerance:
                is_settled = False
            unknowns = self._with_reply(number, unknowns, own.local_optimum(unknowns).unknowns)
        return unknowns, is_settled

    def _settled(self, start: Array) -> Array:
        latest = [start]

        def settle(multipliers: Multipliers | None) -> Array:
            if self.limits and multipliers:
                self.limits.multipliers = multipliers
            latest[0] = settled_replies(MPI.COMM_SELF, self._replies, latest[0], self.plan.scale**2)
            return self.limits.constraints.slack(latest[0]) if self.limits else np.zeros(0)

        if self.limits:
            within_limits(self.limits.multipliers, settle, _SETTINGS.feasibility)
        else:
            settle(None)
        return latest[0]

    def equilibrium(self) -> tuple[Array, list[float]]:
        """Return the unknowns, and what each player gains by the best plan that a search for pulses finds."""
        unknowns = self.start
        for _ in range(_SETTINGS.restarts):
            unknowns = self._settled(unknowns)
            gains = []
            deviations = []
            for number in range(len(self.players)):
                own = self._own_plan(number, unknowns)
                better = PulseSearch(own, own, QUICK).best()
                gains.append(max(better.value - own.forward(unknowns), 0.0))
                deviations.append(self._with_reply(number, unknowns, better.unknowns))
            if max(gains) <= _SETTINGS.deviation * self.scale:
                return unknowns, gains
            unknowns = deviations[int(np.argmax(gains))]
        raise SolverError(
            f"no equilibrium was found: wherever the replies settled, a player gained by other pulses, at last "
            f"{self.players[int(np.argmax(gains))].name} by {max(gains):.4g}"
        )


def _earnings(players: Sequence[Player], years: Years) -> dict[str, Array]:
    return {each.name: each.fishery.profit(years.results[:, 0], years.times)[:, 0] for each in players}


def compete(fishery: Fishery, open_access: bool) -> Outcome:
    players = players_in(fishery, required=not open_access)
    verbs.require_end(fishery, "compete")
    journal.say("finding what a sole owner would do")
    with journal.without_notes():
        together = verbs.solve(fishery, None)
    outcome, years, weights = _open_access(fishery) if open_access else _nash(fishery, players)
    owner = together.tables["path"]
    efforts = np.column_stack([column for header, column in owner.items() if header.startswith("effort")])
    owned = _earnings(players, Years(fishery, efforts[:, None]))
    counts = discounts(fishery, len(efforts), 0 if fishery.horizon else 1)
    summary = outcome.summary
    gains = summary.pop("gains", {})
    summary["players"] = {}
    for name, earned in _earnings(players, years).items():
        outcome.tables["path"][f"earnings_{key_of(name)}"] = earned[: len(outcome.tables["path"]["year"])]
        player = {"value": float(weights @ earned), "value_together": float(counts @ owned[name])}
        summary["players"][name] = player | ({"deviation_gain": gains[name]} if gains else {})
    spawners = years.results[:, 0, fishery.layout.ssb]
    is_gone = spawners[-1] < _SETTINGS.collapsed * spawners[0]
    value = float(weights @ years.profit[:, 0])
    outcome.tables["together"] = owner
    outcome.summary = (
        {"value": value, "is_mean": False, "open_access": open_access}
        | summary
        | {
            "error_estimate": sum(summary["errors"].values()),
            "exhausts": [stock.name for stock, gone in zip(fishery.stocks, is_gone, strict=True) if gone],
            "together": together.summary,
            "rent_lost": together.summary["value"] - value,
        }
    )
    return outcome


def _nash(fishery: Fishery, players: Sequence[Player]) -> tuple[Outcome, Years, Array]:
    game = _Game(EffortPlan.of_plan(fishery, *verbs.HORIZONS.free_years), players)
    journal.say("finding the equilibrium")
    unknowns, gains = game.equilibrium()
    plan = game.plan
    years = plan.years(unknowns)
    path = describe.history(years)
    if game.limits:
        constraints = game.limits.constraints
        yearly = constraints.yearly_prices(game.limits.multipliers.pull(constraints.slack(unknowns)))
        path |= {f"limit_price_{name}": price for name, price in describe.by_total(fishery, yearly).items()}
    says = (
        "With the others' efforts held fixed, each player was optimised from constant efforts and from pulses. "
        f"The most that anyone gains is {max(gains):.2g}."
    )
    of_tail = 0.0 if fishery.horizon else game.scale * fishery.discount_factor ** (plan.rows - 1)
    summary = {
        "errors": {"horizon": of_tail},
        "efforts": describe.named_efforts(fishery, unknowns.reshape(plan.rows, -1)),
        "target": None,
        "gains": {player.name: gain for player, gain in zip(players, gains, strict=True)},
        "deviation_gain": max(gains),
        "checks": [Check(name="deviation", holds=True, says=says)],
    }
    return Outcome(summary, {"path": path, "numbers": describe.numbers_at_age(years)}), years, plan.weights


def _open_access(fishery: Fishery) -> tuple[Outcome, Years, Array]:
    weights = simulated_years(fishery, _SETTINGS.negligible)
    years = followed(fishery, len(weights), entering_efforts(fishery))
    note_broken_limits(years, "Open access")
    of_tail = 0.0 if fishery.horizon else float(weights[-1] * abs(years.profit).max())
    # Free entry leaves no profit but rounding, which must not pass for a value.
    of_entry = _SETTINGS.tolerance * float(weights @ abs(fishery.layout.of(years.results[:, 0], "revenue")))
    summary = {"errors": {"horizon": of_tail, "entry": of_entry}, "target": None}
    return Outcome(summary, shown(years)), years, weights
