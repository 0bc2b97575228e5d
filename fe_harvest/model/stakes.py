"""Who earns what in a game on a spatial or an age model.

A control's profit and cost go to its player. What landings or efforts add to the top-level profit goes to the controls,
each by its part of the total. The rest of the top-level profit, and the terminal value, are shared equally.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.model import profit_shares
from fe_harvest.model.fishery import Model
from fe_harvest.model.profit_shares import average_revenues, undivided, without
from fe_harvest.model.spatial_form import share
from fe_harvest.numerics.kernel import ZERO, Expr, Values, derivative, evaluate, is_zero, names_in, symbol
from fe_harvest.numerics.parallel import Comm, anywhere

#: The symbol of a player's share in what belongs to no control.
COMMON = "@common stake"


def stake(control: str) -> str:
    """Return the symbol of a player's share in this control's profit."""
    return f"@stake {control}"


def players_of(model: Model, required: bool = True) -> list[str]:
    return profit_shares.players_of({control.name: control.player for control in model.controls}, required)


def staked(model: Model, divides_revenue: bool) -> Model:
    """Return the model with each profit multiplied by the symbol of a stake in it.

    The top-level profit is held in common, and each control's revenue is moved from there to its own stake. With stakes
    of 1 nothing is moved, so the Lagrangian is the case's own and the prices of totals are the sole owner's.
    """
    common = symbol(COMMON)
    landed = _landed_totals(model) if divides_revenue else []
    profits = {control.name: symbol(stake(control.name)) * control.profit for control in model.controls}
    for total, average in average_revenues(model.profit, landed, model.parameters).items():
        for name, density in _contributions(model, total).items():
            profits[name] += (symbol(stake(name)) - common) * average * density
    controls = tuple(
        replace(control, profit=profits[control.name], cost=symbol(stake(control.name)) * control.cost)
        for control in model.controls
    )
    return replace(model, controls=controls, profit=common * model.profit, terminal=common * model.terminal)


def used_by(model: Model, total: str) -> set[str]:
    return names_in(*(each.density for each in model.whole_totals[total]))


def follows_effort(model: Model, total: str, seen: frozenset[str] = frozenset()) -> bool:
    """Return whether a control changes this total at once, itself or through another total."""
    used = used_by(model, total)
    seen = seen | {total}
    through = (follows_effort(model, other, seen) for other in used & set(model.whole_totals) - seen)
    return any(control.name in used for control in model.controls) or any(through)


def _landed_totals(model: Model) -> list[str]:
    """Return the totals in the top-level profit that controls add to."""
    return [name for name in model.whole_totals if name in names_in(model.profit) and follows_effort(model, name)]


def _contributions(model: Model, total: str) -> dict[str, Expr]:
    """Return by control the density of what it adds to the total where it acts."""
    found: dict[str, Expr] = {}
    for part, within, density in model.whole_totals[total]:
        acting = [control.name for control in model.controls if control.name in names_in(density)]
        is_mixed = any(other in names_in(derivative(density, one)) for one, other in permutations(acting, 2))
        if is_mixed or not is_zero(without(density, acting)):
            raise undivided(f"totals.{total} is no sum of what each control adds")
        for name in acting:
            own = without(density, [other for other in acting if other != name])
            found[name] = found.get(name, ZERO) + own * (1 if within == part else symbol(share(within)))
    return found


def require_free_entry(model: Model, comm: Comm, values: Values, part: str | None = None) -> None:
    """Refuse a case in which free entry has no meaning. `values` are typical ones, on one part or on all."""
    for limit in (limit for limit in model.limits if not follows_effort(model, limit.total)):
        raise InputError(
            f"limits.{limit.total} bounds a total that no control changes at once, and under open access nobody looks "
            "ahead to keep it. Limit the catch or the effort instead"
            + ", or give the species a `min`"
            * (not model.has_ages)
        )
    for control in (control for control in model.controls if part in (None, control.on)):
        if anywhere(comm, np.less(model.bounds(control, values)[0], 0)):
            raise InputError(f"controls.{control.name} needs a `min` of 0 or more: it is effort that enters freely")
        for key, term in (("profit", control.profit), ("cost", control.cost)):
            if anywhere(comm, evaluate(term, values | {control.name: 0.0}) != 0):
                raise InputError(
                    f"controls.{control.name}.{key} is not 0 where {control.name} is, so what each unit of effort "
                    "earns is unknown. Move what does not depend on the effort to a total and the top-level `profit`"
                )
