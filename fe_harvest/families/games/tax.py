"""The tax under which the players choose the sole owner's policy.

Player i pays τᵢ = λ − λᵢ for each unit of a stock that i's controls remove: what it is worth to all, less what it is
worth to i. So i counts the owner's price λ on its own removals, and its taxed Lagrangian is

    Lᵢ + Σ (λᵢ − λ) · removal     over i's controls.

Along the owner's path, its derivative in the stock is a linear equation for λᵢ. Its derivative in i's control is then
the owner's, unless that control also harms the others in another way than by removal: by crowding them, by lowering
their price, or by slowing growth. A fee on each unit of effort makes up that difference.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fe_harvest.families.games.equations import OWNER, Game, as_game, game_of, own
from fe_harvest.families.spatial.discrete.local_terms import clock
from fe_harvest.families.spatial.equations.hamiltonian import Hamiltonian
from fe_harvest.families.spatial.solutions import describe
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.spatial_form import costate
from fe_harvest.numerics.kernel import Expr, evaluate, is_zero, symbol
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem.outcome import Fields, Table
from fe_harvest.problem.summaries import Charge, Taxes

#: The share of the residual that the solve for the players' costates leaves.
_ACCURACY = 1e-8
#: A fee below this share of the profit in play, for each unit of effort, is none.
_NO_FEE = 1e-6


class Taxed(Game):
    """The owner chooses every control, and each player has costates beside the owner's."""

    def _choosers(self) -> dict[str, str]:
        return dict.fromkeys((control.name for control in self.model.controls), OWNER)

    def _priced(self) -> list[str]:
        return [OWNER, *self.players]

    def hamiltonian(self, player: str, whole: Hamiltonian) -> Expr:
        taxed = super().hamiltonian(player, whole)
        for control in (control for control in whole.controls if control.player == player):
            for name, removal in control.removal.items():
                taxed += (symbol(own(costate(name), player)) - symbol(costate(name))) * self.softened(removal)
        return taxed


def among_players(optimum: Solution) -> Solution:
    """Return the sole owner's solution, with room for the players' costates and prices."""
    problem = as_game(optimum.problem, Taxed)
    unknowns = np.zeros((len(optimum.unknowns), len(problem.blocks), len(optimum.closure.times)))
    unknowns[:, [problem.formulation.column[block.name] for block in optimum.problem.blocks]] = optimum.unknowns
    return replace(optimum, problem=problem, unknowns=unknowns)


def _priced(shared: Solution) -> Solution:
    """Return the solution with the taxed players' costates and prices.

    Nothing else depends on them, so one linear solve finds them.
    """
    theirs = [c for c, b in enumerate(shared.problem.blocks) if b.player and b.kind in ("costate", "price")]
    unknowns = shared.unknowns.copy()
    with closing(barrier_jacobian(shared)) as jacobian:
        rows = np.zeros_like(unknowns)
        rows[:, theirs] = jacobian.system.rows(unknowns)[:, theirs]
        unknowns[:, theirs] += jacobian.step(rows, _ACCURACY * jacobian.system.norm(rows))[:, theirs]
    return replace(shared, unknowns=unknowns)


def _charges(solution: Solution) -> dict[tuple[str, str | None], Array]:
    """Return the charges by control and species, or None for the fee.

    Each is shaped (node with ghosts, time), and is 0 off the control's part.
    """
    problem = solution.problem
    game = game_of(solution.problem)
    found = {}
    local = problem.space.halo.fill(solution.unknowns)
    now = clock(solution.closure)
    for control in problem.model.controls:
        player = control.player or OWNER
        nodes = problem.space.nodes(control.on)
        part = game.parts[control.on]
        values = problem.rule(problem.terms_at(control.on, nodes)).values(nodes.gather(local), now)
        charges: dict[str | None, Array] = {
            name: values[costate(name)] - values[own(costate(name), player)]
            for name, removal in control.removal.items()
            if not is_zero(removal)
        }
        # A margin may be infinite at an effort of nothing, which then stays nothing whatever the fee.
        fee = evaluate(part.margin(player, control.name) - part.margin(OWNER, control.name), values)
        fee = np.nan_to_num(fee, posinf=0.0, neginf=0.0)
        margin = problem.magnitudes.profit / problem.space.measure(control.on) / problem.magnitudes.sizes[control.name]
        if largest(problem.comm, abs(fee)) > _NO_FEE * margin:
            charges[None] = fee
        for species, charge in charges.items():
            found[control.name, species] = np.zeros_like(local[:, 0])
            found[control.name, species][nodes.nodes] = charge
    return found


def taxes(shared: Solution) -> tuple[dict[str, Taxes], Table, Fields]:
    """Return the summary, the means over each control's part, and the fields, from a path of `among_players`."""
    shown = describe.as_shown(_priced(shared))
    problem = shown.problem
    space = shown.problem.space
    times = shown.closure.times
    grid = shown.closure.grid
    assert grid is not None
    parts = {control.name: control.on for control in problem.model.controls}
    summary = {name: Taxes(landings={}) for name in parts}
    table: Table = {"time": times}
    values = {}
    outlined = {}
    for (name, species), charge in _charges(shown).items():
        header = f"tax_{species}_for_{name}" if species else f"fee_{name}"
        part = parts[name]
        weights = space.nodal_weights(space.points(part))
        table[header] = mean = total(problem.comm, weights @ charge[: len(weights)]) / space.measure(part)
        there = charge[space.nodes(part).nodes]
        low = smallest(problem.comm, there)
        high = largest(problem.comm, there)
        levels = Charge(first=float(mean[0]), last=float(mean[-1]), min=low, max=high)
        if species:
            summary[name]["landings"][species] = levels
        else:
            summary[name]["effort"] = levels
        values[header] = charge[:, None]
        outlined[header] = part
    fields = describe.as_fields(problem, times, values, "time", outlined)
    fields.facts = {"edges": grid.edges, "discount": grid.discount}
    return summary, table, fields
