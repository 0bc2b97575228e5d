"""The players of a game in any family, and how a profit that is stated for the whole fishery is divided among them.

What landings or efforts add to that profit is paid out at its average for each unit of them. Totals that are sold as
one weighted sum share its price.
"""

import re
from collections.abc import Mapping
from itertools import permutations

import numpy as np
import ufl

from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, evaluate, names_in, substitute, symbol

#: Stands for a total of nothing, where zero itself would divide.
_NEXT_TO_NOTHING = 1e-30


def key_of(player: str) -> str:
    """Return a player's name as it stands in the headers of tables and files."""
    return re.sub(r"\W", "_", player)


def players_of(owners: Mapping[str, str | None], required: bool = True) -> list[str]:
    """Return the players in the order of the case, from that of each control. Unless `required` there may be none."""
    players = list(dict.fromkeys(player for player in owners.values() if player))
    unowned = [control for control, player in owners.items() if not player]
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


def undivided(reason: str) -> InputError:
    return InputError(
        f"the top-level `profit` cannot be divided among the controls: {reason}. Write each control's revenue in "
        'its own `profit` or `cost`, which may use totals, such as "(2 - landings) * e * v"'
    )


def without(term: Expr, names: list[str]) -> Expr:
    try:
        return substitute(term, dict.fromkeys(names, ZERO))
    except (ValueError, ZeroDivisionError):
        raise undivided(f"it is no number where {' and '.join(names)} is 0") from None


def average_revenues(profit: Expr, landed: list[str], parameters: Mapping[str, float]) -> dict[str, Expr]:
    """Return for each landed total (profit(S) − profit(0)) / S, where S is it with all that are sold on its market."""
    averages = {}
    for total in landed:
        weights = _sold_with(profit, total, landed, parameters)
        sold = symbol(total) + sum(weight * symbol(other) for other, weight in weights.items())
        amount = ufl.conditional(ufl.eq(sold, 0), _NEXT_TO_NOTHING, sold)
        alone = without(profit, [other for other in landed if other != total])
        averages[total] = (substitute(alone, {total: amount}) - without(profit, landed)) / amount
    return averages


def _sold_with(profit: Expr, total: str, landed: list[str], parameters: Mapping[str, float]) -> dict[str, Expr]:
    """Return the other totals that change what this one earns, each with how much of this one a unit of it equals.

    That is the ratio of their marginal revenues, which on one market is the same whatever is landed.
    """
    margin = derivative(profit, total)
    others = [other for other in landed if other != total and other in names_in(margin)]
    symbols = sorted(names_in(profit) - set(parameters))
    samples = dict(zip(symbols, np.random.default_rng(0).uniform(0.1, 1, (len(symbols), 8)), strict=True))
    weights = {}
    for other in others:
        ratio = derivative(profit, other) / margin
        weights[other] = substitute(ratio, {name: ufl.as_ufl(samples[name][0]) for name in landed if name in samples})
        values = {**parameters, **samples}
        if not np.allclose(evaluate(ratio, values), evaluate(weights[other], values), rtol=1e-9, atol=0):
            raise undivided(f"what {total} earns depends on {other}, and not just on a sum of the two")
    return weights
