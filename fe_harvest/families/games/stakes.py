"""Who the players are, and who earns what.

A control's profit goes to its player. What landings or efforts add to the top-level profit goes to the controls, each
by its part of the total. Totals that are sold as one weighted sum share its price. The rest of the top-level profit,
and the terminal value, are shared equally.
"""

import re
from dataclasses import replace
from itertools import permutations

import numpy as np
import ufl

from fe_harvest.errors import InputError
from fe_harvest.model.fishery import Model
from fe_harvest.model.spatial_form import share
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, evaluate, is_zero, names_in, substitute, symbol

#: The symbol of a player's share in what belongs to no control.
COMMON = "@common stake"
#: Stands for a total of nothing, where zero itself would divide.
_NEXT_TO_NOTHING = 1e-30


def stake(control: str) -> str:
    """Return the symbol of a player's share in this control's profit."""
    return f"@stake {control}"


def key_of(player: str) -> str:
    """Return a player's name as it stands in the headers of tables and files."""
    return re.sub(r"\W", "_", player)


def players_of(model: Model, required: bool = True) -> list[str]:
    """Return the players in the order of the case. Unless they are `required` there may be none."""
    players = list(dict.fromkeys(control.player for control in model.controls if control.player))
    unowned = [control.name for control in model.controls if not control.player]
    if required and not players:
        raise InputError(
            f'this case has no players. Say whose each control is, such as player = "west" under '
            f"[controls.{unowned[0]}], or ask for free entry with --open-access"
        )
    if players and unowned:
        raise InputError(f"controls.{unowned[0]} has no `player`. Once one control has a player, each needs one")
    for one, other in permutations(players, 2):
        if key_of(one) == key_of(other):
            raise InputError(f"the players '{one}' and '{other}' must differ in a letter or a digit")
    return players


def staked(model: Model, divides_revenue: bool) -> Model:
    """Return the model with each profit multiplied by the symbol of a stake in it.

    The top-level profit is held in common, and each control's revenue is moved from there to its own stake. With stakes
    of 1 nothing is moved, so the Lagrangian is the case's own and the prices of totals are the sole owner's.
    """
    common = symbol(COMMON)
    landed = _landed_totals(model) if divides_revenue else []
    profits = {control.name: symbol(stake(control.name)) * control.profit for control in model.controls}
    for total in landed:
        average = _average_revenue(model, total, landed)
        for name, density in _contributions(model, total).items():
            profits[name] += (symbol(stake(name)) - common) * average * density
    controls = tuple(replace(control, profit=profits[control.name]) for control in model.controls)
    return replace(model, controls=controls, profit=common * model.profit, terminal=common * model.terminal)


def used_by(model: Model, total: str) -> set[str]:
    return names_in(*(each.density for each in model.integrals[total]))


def follows_effort(model: Model, total: str, seen: frozenset[str] = frozenset()) -> bool:
    """Return whether a control changes this total at once, itself or through another total."""
    used = used_by(model, total)
    seen = seen | {total}
    through = (follows_effort(model, other, seen) for other in used & set(model.integrals) - seen)
    return any(control.name in used for control in model.controls) or any(through)


def _undivided(reason: str) -> InputError:
    return InputError(
        f"the top-level `profit` cannot be divided among the controls: {reason}. Write each control's revenue in "
        'its own `profit`, which may use totals, such as "(2 - landings) * e * v"'
    )


def _landed_totals(model: Model) -> list[str]:
    """Return the totals in the top-level profit that controls add to."""
    return [name for name in model.integrals if name in names_in(model.profit) and follows_effort(model, name)]


def _without(term: Expr, names: list[str]) -> Expr:
    try:
        return substitute(term, dict.fromkeys(names, ZERO))
    except (ValueError, ZeroDivisionError):
        raise _undivided(f"it is no number where {' and '.join(names)} is 0") from None


def _average_revenue(model: Model, total: str, landed: list[str]) -> Expr:
    """Return (profit(S) − profit(0)) / S, where S is this total with all that are sold on the same market."""
    sold = symbol(total) + sum(weight * symbol(other) for other, weight in _sold_with(model, total, landed).items())
    amount = ufl.conditional(ufl.eq(sold, 0), _NEXT_TO_NOTHING, sold)
    alone = _without(model.profit, [other for other in landed if other != total])
    return (substitute(alone, {total: amount}) - _without(model.profit, landed)) / amount


def _sold_with(model: Model, total: str, landed: list[str]) -> dict[str, Expr]:
    """Return the other totals that change what this one earns, each with how much of this one a unit of it equals.

    That is the ratio of their marginal revenues, which on one market is the same whatever is landed.
    """
    margin = derivative(model.profit, total)
    others = [other for other in landed if other != total and other in names_in(margin)]
    symbols = sorted(names_in(model.profit) - set(model.parameters))
    samples = dict(zip(symbols, np.random.default_rng(0).uniform(0.1, 1, (len(symbols), 8)), strict=True))
    weights = {}
    for other in others:
        ratio = derivative(model.profit, other) / margin
        weights[other] = substitute(ratio, {name: ufl.as_ufl(samples[name][0]) for name in landed if name in samples})
        values = {**model.parameters, **samples}
        if not np.allclose(evaluate(ratio, values), evaluate(weights[other], values), rtol=1e-9, atol=0):
            raise _undivided(f"what {total} earns depends on {other}, and not just on a sum of the two")
    return weights


def _contributions(model: Model, total: str) -> dict[str, Expr]:
    """Return by control the density of what it adds to the total where it acts."""
    found: dict[str, Expr] = {}
    for part, within, density in model.integrals[total]:
        acting = [control.name for control in model.controls if control.name in names_in(density)]
        is_mixed = any(other in names_in(derivative(density, one)) for one, other in permutations(acting, 2))
        if is_mixed or not is_zero(_without(density, acting)):
            raise _undivided(f"totals.{total} is no sum of what each control adds")
        for name in acting:
            own = _without(density, [other for other in acting if other != name])
            found[name] = found.get(name, ZERO) + own * (1 if within == part else symbol(share(within)))
    return found
