"""A control in which the Hamiltonian is not concave, as a mixture of two levels.

Alternating ever faster between a low and a high effort, for the share p of the time at the high one, turns each formula
F(u) into (1 − p) F(low) + p F(high). The optimum of this relaxed problem (Warga's, or Gamkrelidze's) is the supremum of
the stated one. It is linear in p and concave in each level. Where p is 0 or 1 it is an ordinary policy. If the
curve has several convex stretches, the low level is mixed in its turn.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl.constantvalue import Zero

from fe_harvest.model.fishery import Control, Limit, Model, Phase, Restatement, Share
from fe_harvest.model.restating.formulas import (
    mapped,
    mean_over,
    restatement_of,
    totals_following,
    with_control_replaced,
    written_out,
)
from fe_harvest.model.restating.shape import SAMPLING, Shape
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, substitute, symbol

#: A level keeps this share of the control's range clear of a break, so that its formulas are on one branch.
_CLEARANCE = 1e-7
#: The norm of this order stands in smoothly for the greatest of several shares.
_NORM = 4


class Ranges(NamedTuple):
    """Where the low level ends and the high one begins. None holds a level at the control's own bound."""

    low_end: Expr | None
    high_start: Expr | None
    #: Whether a limit may hold the high level below its start.
    is_capped: bool = False
    #: Whether the low level's own range has a convex stretch, so that it must be mixed in its turn.
    mixes_low: bool = False


def share_of(control: str) -> str:
    return f"{control} (share of the time at its high level)"


def low_level_of(control: str) -> str:
    return f"{control} (low)"


def high_level_of(control: str) -> str:
    return f"{control} (high)"


def shares_of(model: Model, control: str) -> list[str]:
    """Return the controls of a relaxed model that say how the time is shared among the levels of this one."""
    names = {each.name for each in model.controls}
    found = []
    while share_of(control) in names:
        found.append(share_of(control))
        control = low_level_of(control)
    return found


def ranges_for(shape: Shape) -> Ranges | None:
    """Return the ranges to either side of the last convex stretch, or None if the control needs no mixing."""
    control = shape.control
    convex, concave = shape.bends()
    if not convex.any() or not _can_mix(shape.model, control):
        return None
    is_convex = convex.any(axis=1)
    last = np.flatnonzero(is_convex)[-1]
    first = max(np.flatnonzero((~is_convex & concave.any(axis=1))[:last]), default=-1) + 1
    has_earlier_bend = bool(is_convex[:first].any())
    convex[:first] = False
    has_bend = convex.any(axis=0)
    # The bend at the inner sample i is measured from the sample i to i + 2.
    begins = np.argmax(convex, axis=0)[has_bend]
    ends = len(convex) + 1 - np.argmax(convex[::-1], axis=0)[has_bend]
    shares = SAMPLING.shares
    if (control.upper is None and ends.max() == SAMPLING.count) or (control.lower is None and begins.min() == 0):
        return None
    width = shape.upper - shape.lower
    low_end = shape.lower + float(shares[begins.max() + 2]) * width
    high_start = shape.lower + float(shares[ends.min() - 2]) * width
    reach = shares[[max(int(begins.min()) - 1, 0), int(ends.max())]]
    breaks = [each for each in shape.breaks() if reach[0] <= each.share <= reach[1]]
    # A break ends a range only where the convex stretch begins or ends with it.
    if breaks and breaks[0].share <= shares[begins.max() + 2]:
        level = ufl.min_value(breaks[0].level, shape.upper - 2 * _CLEARANCE * width)
        low_end = ufl.max_value(level - _CLEARANCE * width, shape.lower)
    starts_at_break = bool(breaks) and breaks[-1].share >= shares[max(int(ends.min()) - 3, 0)]
    if starts_at_break:
        high_start = ufl.min_value(breaks[-1].level, shape.upper - 2 * _CLEARANCE * width) + _CLEARANCE * width
    # Where the curve is nowhere concave before or after the bend, the best level on that side is the bound.
    is_low_free = control.lower is None or concave[: begins.max()].any()
    is_high_free = control.upper is None or concave[ends.min() - 2 :].any()
    # A limit that both levels must keep may push either of them into the convex stretch.
    sides = {limit.side for limit in _limits_on_levels(shape.model, control.name)}
    may_sink = "max" in sides and (not starts_at_break or shape.is_concave_kink(breaks[-1]))
    return Ranges(
        shape.upper if "min" in sides else low_end if is_low_free else None,
        high_start if is_high_free or "max" in sides else None,
        is_capped=may_sink and control.lower is not None,
        mixes_low=has_earlier_bend and "min" not in sides,
    )


def _pulsing_totals(model: Model, name: str) -> list[str]:
    """Return the totals of a well-mixed stock without ages that follow this control. They can be written out."""
    return totals_following(model, name) if model.domain is None and not model.has_ages else []


def _limits_on_levels(model: Model, name: str) -> list[Limit]:
    """Return the limits of a well-mixed model that hold at all times on a total that pulses with the control."""
    following = _pulsing_totals(model, name)
    return [limit for limit in model.limits if not limit.per_period and limit.total in following]


def _can_mix(model: Model, control: Control) -> bool:
    """Return whether a mixture stands for policies that the case allows.

    A total has no mean of its own while a control pulses. But a control that is free in space can pulse out of step
    from place to place, and a well-mixed model's totals can be written out.
    """
    if "time" not in control.varies:
        return False
    following = set(totals_following(model, control.name))
    if model.has_ages and "space" in control.varies:
        following -= set(model.integrals)
    elif not model.has_ages and (model.domain is None or "space" in control.varies):
        return True
    used = names_in(*(term for key, term in model.terms.items() if not key.startswith("totals.")))
    return not following & (used | {limit.total for limit in model.limits if not limit.per_period})


def mixed(model: Model, name: str, ranges: Ranges) -> Model:
    """Return the relaxed model, in which a share and up to two levels take the place of the control `name`."""
    control = next(each for each in model.controls if each.name == name)
    bare = replace(control, removal={}, stocking={}, profit=ZERO, cost=ZERO, guess=None)
    levels = []
    low = control.lower
    high = control.upper
    if ranges.low_end is not None:
        levels.append(replace(bare, name=low_level_of(name), upper=ranges.low_end))
        low = symbol(levels[-1].name)
    if ranges.high_start is not None:
        # Without a bound, its guess tells its size.
        guess = ranges.high_start if control.upper is None else None
        lower = control.lower if ranges.is_capped else ranges.high_start
        levels.append(replace(bare, name=high_level_of(name), lower=lower, guess=guess))
        high = symbol(levels[-1].name)
    share = symbol(share_of(name))
    phases = (Phase(1 - share, low), Phase(share, high))
    following = _pulsing_totals(model, name)

    def mean(term: Expr) -> Expr:
        return mean_over(written_out(term, model, following), name, phases)

    relaxed = mapped(model, mean)
    carrier = next(each for each in relaxed.controls if each.name == name)
    carrier = replace(carrier, name=share_of(name), lower=ZERO, upper=ufl.as_ufl(1.0), guess=None)
    relaxed = with_control_replaced(relaxed, name, [carrier, *levels])

    # A limit that holds at all times must hold at both levels.
    integrals = dict(relaxed.integrals)
    on_levels = _limits_on_levels(model, name)
    limits = [limit for limit in model.limits if limit not in on_levels]
    shares_of_caps = []
    for limit in on_levels:
        for which, phase in zip(("low", "high"), phases, strict=True):
            density = substitute(written_out(symbol(limit.total), model, following), {name: phase.effort})
            integrals[f"{limit.total} ({name} {which})"] = (Share("domain", "domain", density),)
            limits.append(replace(limit, total=f"{limit.total} ({name} {which})"))
        if limit.side == "max" and not isinstance(limit.level, Zero):
            shares_of_caps.append(density / limit.level)
    if ranges.is_capped:
        assert high is not None and control.lower is not None and ranges.high_start is not None
        # The high level reaches its start or a cap. Left free, it would sink to the low one wherever it is out of use.
        shares = [(high - control.lower) / (ranges.high_start - control.lower), *shares_of_caps]
        reach = sum(each**_NORM for each in shares) ** (1 / _NORM)
        integrals[f"{name} (reach)"] = (Share("domain", "domain", reach),)
        limits.append(Limit(f"{name} (reach)", "min", ufl.as_ufl(1.0), per_period=False))

    before = restatement_of(model)
    source = model.from_stated(name)
    is_high = ufl.conditional(ufl.gt(source, control.lower if ranges.low_end is None else ranges.low_end), 1.0, 0.0)
    from_stated = {share_of(name): is_high} | {level.name: source for level in levels}
    new_levels = [level.name for level in levels] + [share_of(name)] * (name in before.levels)
    restatement = replace(
        before,
        phases=_with_phases(before, name, phases),
        from_stated={**before.from_stated, **from_stated},
        reported=tuple(each._replace(density=mean(each.density)) for each in before.reported),
        levels=before.levels.union(new_levels, set(integrals) - set(relaxed.integrals)),
    )
    return replace(relaxed, integrals=integrals, limits=tuple(limits), restatement=restatement)


def _with_phases(before: Restatement, name: str, phases: tuple[Phase, ...]) -> dict[str, tuple[Phase, ...]]:
    """Return the phases of the case's controls. Those of a level that is mixed divide its own phase among them."""
    if name not in before.levels:
        return {**before.phases, name: phases}

    def divided(outer: Phase) -> list[Phase]:
        if name not in names_in(outer.effort):
            return [outer]
        return [Phase(outer.share * inner.share, inner.effort) for inner in phases]

    return {stated: tuple(each for phase in own for each in divided(phase)) for stated, own in before.phases.items()}
