"""A control with kinks, as a sum of controls without.

If a formula F of the control u changes its branch at k, then u = u₀ + u₁ with u₀ ≤ k and u₁ ≥ 0, and

    F(u) = F_below(u₀) + F_above(k + u₁) − F_above(k).

That holds if u₁ is used only once u₀ is at k. An optimum sees to that by itself where the kink is concave, as the
higher cost of overtime is.
"""

from dataclasses import replace
from itertools import pairwise

import ufl

from fe_harvest.model.fishery import Control, Model, Phase
from fe_harvest.model.restating.formulas import mapped, restatement_of, with_control_replaced, with_terms_mapped
from fe_harvest.model.restating.shape import Break, between
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, substitute, symbol


def split(model: Model, name: str, breaks: list[Break], has_bend: bool = False) -> Model:
    """Return the model with one control for each stretch between these breaks of the control `name`.

    If a mixture's level `has_bend`, an optimum would use u₁ alone and skip that convex stretch. So F_below takes the
    whole u₀ + u₁ then, and only what the kinks add to it, F − F_below, is split.
    """
    control = next(each for each in model.controls if each.name == name)
    levels = [each.level if control.upper is None else ufl.min_value(each.level, control.upper) for each in breaks]
    names = [f"{name} (below its kink)", *(f"{name} (above kink {number})" for number in range(1, len(breaks) + 1))]

    def piece(term: Expr, number: int) -> Expr:
        """Return what one piece adds to a formula."""
        if name not in names_in(term):
            return ZERO if number else term
        smooth = between(term, breaks, number)
        if not number:
            return substitute(smooth, {name: symbol(names[0])})
        start = levels[number - 1]
        return substitute(smooth, {name: start + symbol(names[number])}) - substitute(smooth, {name: start})

    effort = sum(map(symbol, names), ZERO)

    def in_pieces(term: Expr) -> Expr:
        return sum((piece(term, number) for number in range(len(names))), ZERO)

    def whole(term: Expr) -> Expr:
        if not has_bend:
            return in_pieces(term)
        below = between(term, breaks, 0)
        return substitute(below, {name: effort}) + (ZERO if below == term else in_pieces(term - below))

    def piece_control(number: int, lower: Expr | None, upper: Expr | None) -> Control:
        own = with_terms_mapped(control, lambda term: piece(term, number))
        return replace(own, name=names[number], lower=lower, upper=upper, guess=None if number else control.guess)

    pieces = [piece_control(0, control.lower, levels[0])]
    for number, (start, end) in enumerate(pairwise([*levels, control.upper]), 1):
        pieces.append(piece_control(number, ZERO, None if end is None else ufl.max_value(end - start, 0)))

    before = restatement_of(model)
    phases = {
        stated: tuple(phase._replace(effort=substitute(phase.effort, {name: effort})) for phase in own)
        for stated, own in before.phases.items()
    }
    if name not in before.from_stated:
        phases[name] = (Phase(ufl.as_ufl(1.0), effort),)
    source = model.from_stated(name)
    from_stated = {piece: source - start for piece, start in zip(names, [ZERO, *levels], strict=True)}
    reported = tuple(each._replace(density=whole(each.density)) for each in before.reported)
    restatement = replace(
        before,
        phases=phases,
        from_stated={**before.from_stated, **from_stated},
        reported=reported,
        levels=before.levels.union(names if name in before.levels else ()),
    )
    return replace(with_control_replaced(mapped(model, whole), name, pieces), restatement=restatement)
