"""`compete`, and `branch` on its equilibrium."""

from dataclasses import replace

from fe_harvest.errors import SolverError
from fe_harvest.families.games import earnings, tax
from fe_harvest.families.games.equilibrium import Equilibrium, equilibrium, first_problems
from fe_harvest.families.spatial.branching.diagram import Course, diagram
from fe_harvest.families.spatial.discrete.meshes import PATH_BYTES, Meshes
from fe_harvest.families.spatial.optimal_path import OptimalPath, optimal_path
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.solutions import describe, switching
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted, tail_gap
from fe_harvest.model.fishery import Model
from fe_harvest.model.profit_shares import key_of
from fe_harvest.model.stakes import players_of
from fe_harvest.numerics.kernel import ZERO
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome, Saved
from fe_harvest.problem.summaries import Check, Player
from fe_harvest.runtime import journal


def _meshes(model: Model, comm: Comm, open_access: bool) -> Meshes:
    """A path holds the stocks and the owner's costates, and the tax adds each player's."""
    players = players_of(model, required=not open_access)
    return Meshes(model, comm, PATH_BYTES.times(1 + len(players) / 2 * (not open_access))).with_copies()


def compete(
    model: Model, comm: Comm, open_access: bool = False, tolerance: float | None = None, start: Saved | None = None
) -> Outcome:
    request = Request(model, _meshes(model, comm, open_access), tolerance, start=start, compares=False)
    problems = first_problems(request, open_access)
    journal.say("finding what a sole owner would do")
    optimum = optimal_path(request)
    found = equilibrium(request, problems, optimum.found.best.coarse)
    together = optimum.outcome()
    outcome = _described(found)
    summary = outcome.summary
    summary |= {
        "open_access": open_access,
        "players": _players(found, optimum),
        "together": together.summary,
        "rent_lost": together.summary["value"] - summary["value"],
    }
    outcome.tables["together"] = together.tables["path"]
    if not open_access:
        summary["deviation_gain"] = max(reply.gain for reply in found.deviations) * found.per_value
        summary["checks"] = [_deviation_check(found)]
    if not open_access and len(summary["players"]) > 1:
        journal.say("finding the tax")
        try:
            shared = tax.among_players(optimum.path)
            summary["taxes"], outcome.tables["tax"], outcome.fields["tax"] = tax.taxes(shared)
        except SolverError as error:
            journal.note(f"The tax that leads to the sole owner's policy was not found: {error}.")
    return outcome


def _described(found: Equilibrium) -> Outcome:
    path = found.path
    target = found.target
    grid = found.path.closure.grid
    assert grid is not None
    if path.closure.tail and not target:
        journal.note("The equilibrium has not settled when the discount has made the rest worthless.")
    errors = {name: error * found.per_value for name, error in found.errors.items()}
    outcome = Outcome(
        {
            "value": sum(earnings.values(found.valued).values()) or found.valued.value,
            "is_mean": found.is_mean,
            "error_estimate": sum(errors.values()),
            "errors": errors,
            "target": target and target.summary(),
            "exhausts": exhausted(path),
            "switches": switching.switches(switching.snapped(path)) if path.problem.magnitudes.linear else {},
            "horizon": grid.edges[-1],
            "time_steps": len(grid.edges) - 1,
            "distance_to_target": tail_gap(path) if path.closure.tail else None,
            "mesh": path.problem.space.facts(),
        }
    )
    outcome.tables["path"], outcome.fields["path"] = describe.over_time(path)
    for player, earned in earnings.earnings(describe.as_shown(path)).items():
        outcome.tables["path"][f"earnings_{key_of(player)}"] = earned
    if target:
        outcome.fields["target"] = describe.states_fields([target.solution])
    return outcome


def _players(found: Equilibrium, optimum: OptimalPath) -> dict[str, Player]:
    if not (values := earnings.values(found.valued)):
        return {}
    shares = _shares(optimum.valued)
    players = {name: Player(value=value, value_together=shares[name]) for name, value in values.items()}
    for name, profit in earnings.values(found.target.solution).items() if found.target else ():
        players[name]["target_profit"] = profit
    for reply in found.deviations:
        players[reply.player]["deviation_gain"] = reply.gain * found.per_value
    return players


def _shares(optimum: Solution) -> dict[str, float]:
    """Return the players' shares of the sole owner's value.

    That is corrected for the solver's residual, and each share takes its part of it.
    """
    earned = earnings.values(tax.among_players(optimum))
    correction = optimum.value - sum(earned.values())
    size = sum(map(abs, earned.values())) or 1.0
    return {player: value + correction * abs(value) / size for player, value in earned.items()}


def _deviation_check(found: Equilibrium) -> Check:
    replies = found.deviations
    space = found.deviations[0].played.problem.space
    gain = max(reply.gain for reply in replies) * found.per_value
    failures = sum(reply.failures for reply in replies)
    says = (
        f"With the others' efforts held fixed, each player was optimised from {replies[0].ascents} first guesses"
        f"{f' on {space.size} nodes' * bool(space.dimension)}. The most that anyone gains is {gain:.2g}."
    )
    return Check(name="deviation", holds=True, says=says + f" {failures} of the ascents failed." * bool(failures))


def branch(model: Model, comm: Comm, course: Course, open_access: bool) -> Outcome:
    """Follow the branch from the steady state or cycle that the equilibrium path leads to."""
    model.require_long_run()
    if model.horizon:
        journal.note("This is the long run: the horizon and the terminal value play no part.")
        terms = {key: term for key, term in model.terms.items() if key not in ("horizon", "terminal")}
        model = replace(model, horizon=None, terminal=ZERO, terms=terms)
    request = Request(model, _meshes(model, comm, open_access), compares=False)
    problems = first_problems(request, open_access)
    # From the same guess as `compete`, so that it is the same equilibrium.
    found = equilibrium(request, problems, None if open_access else optimal_path(request).found.best.coarse)
    if found.target is None or exhausted(found.path):
        why = "exhausts the stock" if found.target else "does not settle"
        raise SolverError(
            f"the equilibrium {why} at the start, so there is nothing to follow: start from another value"
        )
    outcome = diagram(found.target, course)
    outcome.summary["game"] = "open access" if open_access else "nash"
    if not open_access:
        journal.note("Deviations were checked at the start alone. Run `compete` to check another value.")
    return outcome
