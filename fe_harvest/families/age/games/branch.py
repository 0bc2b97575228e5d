"""`branch` on the equilibrium of an age model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.diagram import Second
from fe_harvest.errors import SolverError
from fe_harvest.families.age import describe
from fe_harvest.families.age.branch_diagram import Diagram, Frame
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.games.conditions import EntryConditions, NashConditions
from fe_harvest.families.age.games.nash import Play, with_stakes
from fe_harvest.families.age.games.open_access import Entry
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.model.fishery import Model
from fe_harvest.model.stakes import players_of
from fe_harvest.numerics.parallel import Array, Comm, largest, total
from fe_harvest.problem.outcome import Outcome, Summary
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class GameBranchSettings:
    """Where an equilibrium is solved, and when free entry has come to rest."""

    #: The points of a sweep, where continuation cannot follow.
    points: int = 11
    #: The age cells, unless the case gives them.
    cells: int = 60
    #: Free entry is followed until a lifetime changes the stock by less than this share, for at most `lifetimes`.
    settled: float = 1e-4
    lifetimes: int = 60


_SETTINGS = GameBranchSettings()
#: The starts of the names of what is known only for a sole owner.
UNOWNED = ("shadow_price", "switching", "multiplier", "complementarity", "residual")


def branch(
    model: Model, comm: Comm, parameter: str, to: float, open_access: bool, second: Second | None, switch: bool
) -> Outcome:
    model.require_long_run()
    players_of(model, required=not open_access)
    game = with_stakes(model)
    resolution = Resolution(game, comm, model.age_cells or _SETTINGS.cells, 1, not open_access, copies=False)
    scheme_at = resolution.varying(resolution.finest(), parameter)
    rest_of = _entry_at_rest() if open_access else _nash_at_rest()
    left_out = (*UNOWNED, "limits") if open_access else UNOWNED

    def described(state: Optimum) -> tuple[Summary, Frame]:
        summary, record = describe.state_summary(state, state.functional.scheme.model.discount)
        fields = {name: each for name, each in record.fields.items() if not name.startswith(UNOWNED)}
        return {key: each for key, each in summary.items() if not key.startswith(left_out)}, fields

    diagram = Diagram(rest_of(scheme_at(model.parameters[parameter])), scheme_at, parameter, to, described)
    outcome = None
    # A race keeps the limits of an open fishery, and has no equations at rest.
    if not (open_access and model.limits):
        outcome = diagram.continued(EntryConditions if open_access else NashConditions, second, switch)
    outcome = outcome or diagram.swept(rest_of, _SETTINGS.points)
    outcome.summary["game"] = "open access" if open_access else "nash"
    if not open_access:
        journal.note("No player gains by a small change. Run `compete` to try quite other efforts.")
    return outcome


def _nash_at_rest() -> Callable[[Scheme], Optimum]:
    """Return the function that solves each equilibrium from the last, and the first from a sole owner's state."""
    plays: list[Play[Cycle]] = []

    def rest_of(scheme: Scheme) -> Optimum:
        first = plays.pop().efforts_for if plays else lambda _: best_state(scheme, scheme.model.discount).controls
        play = Play.on(scheme, Cycle, first)
        play.settle()
        plays.append(play)
        return Optimum(play.joint, play.controls, np.nan, 0.0, 0, play.profit_scale)

    return rest_of


def _entry_at_rest() -> Callable[[Scheme], Optimum]:
    """Return the function that lets effort enter until the stock repeats, each time from where it last rested."""
    stock: list[Array] | None = None
    efforts: list[Array] | None = None

    def rest_of(scheme: Scheme) -> Optimum:
        nonlocal stock, efforts
        steps = scheme.period_steps * int(np.ceil(scheme.cells / scheme.period_steps))
        for _ in range(_SETTINGS.lifetimes):
            entry = Entry(scheme, steps * scheme.step, stock, is_long_run=True)
            efforts = entry.efforts(efforts)
            pairs = zip(entry.start, entry.leaving, strict=True)
            changes = [
                largest(scheme.comm, abs(b - a)) / max(largest(scheme.comm, b), scheme.size / 1e3) for a, b in pairs
            ]
            stock = entry.leaving
            if max(changes) < _SETTINGS.settled:
                cycle = Cycle(scheme)
                # The race keeps the limits, so they have no price.
                cycle.limits = None
                at_rest = [array[-scheme.period_steps :] for array in efforts]
                return Optimum(cycle, at_rest, np.nan, 0.0, 0, _profit_in_play(scheme))
        raise SolverError(
            f"under free entry the stock still changes by {max(changes):.1%} in a lifetime, after "
            f"{_SETTINGS.lifetimes} of them. It may cycle for ever, which `compete --open-access` shows"
        )

    return rest_of


def _profit_in_play(scheme: Scheme) -> float:
    """Return what the controls' units would earn from the initial stock. Free entry itself leaves no profit."""
    conditions = EntryConditions(scheme)
    cycle = conditions.cycle
    idle = cycle.layout.start(guessed=False)
    cycle.unknowns = scheme.guess(cycle.window, scheme.seed_stocks(), idle)
    margins = zip(conditions.margins(idle), cycle.layout.blocks, strict=True)
    return float(total(scheme.comm, sum(abs(margin).sum() * block.unit for margin, block in margins))) or 1.0
