"""The pointwise terms of the weak form, as the expressions that multiply each shadow price.

The scheme solves the other terms exactly: ageing by a shift, transport by an exponential, integrals over age by sums.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import ufl
from ufl.classes import Product, RealValue

from fe_harvest.model import age_form
from fe_harvest.model.age_form import PER_AGE, births, integrals_over_age, running, shadow_price
from fe_harvest.model.fishery import Model
from fe_harvest.model.setting import SymbolicSetting
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, rewrite, substitute


@dataclass(frozen=True)
class Pointwise:
    """What some terms of the Lagrangian add at a point. The lists follow the species, or else the totals."""

    #: By age: the fish lost, the newborn, the integrands of the totals, and the profit.
    losses: list[Expr]
    births: list[Expr]
    totals: list[Expr]
    profit: Expr
    #: Once for all ages.
    stocking: list[Expr]
    cost: Expr


def lower(model: Model) -> tuple[Pointwise, list[Pointwise]]:
    """Nature's terms, and those of each control on the part where it acts."""
    setting = SymbolicSetting(model, 0, 1)
    names = [species.name for species in model.species]
    unpriced = {shadow_price(name): 0.0 for name in (*names, *map(running, integrals_over_age(model)))}

    def pointwise(forms: Iterable[ufl.Form]) -> Pointwise:
        density = sum((integrand.expression for form in forms for integrand in setting.lower(form)), ZERO)
        by_age, once = substitute(density, {PER_AGE: 0.0}), derivative(density, PER_AGE)

        def factors(expression: Expr, equations: Iterable[str]) -> list[Expr]:
            return [_folded(derivative(expression, shadow_price(name))) for name in equations]

        newborn = [running(births(name)) for name in names]
        return Pointwise(
            losses=factors(-by_age, names),
            births=factors(by_age, newborn),
            totals=factors(by_age, map(running, model.totals)),
            profit=_folded(substitute(by_age, unpriced)),
            stocking=factors(once, newborn),
            cost=_folded(-substitute(once, unpriced)),
        )

    harvests = [pointwise(age_form.harvest(control, setting)) for control in model.controls]
    return pointwise(age_form.nature(model, setting)), harvests


def _folded(expression: Expr) -> Expr:
    """UFL keeps −1 · (−1 · x), and each product would be a pass over all points."""

    def rule(node: Expr) -> Expr:
        if isinstance(node, Product):
            outer, rest = node.ufl_operands
            if isinstance(outer, RealValue) and isinstance(rest, Product):
                inner, factor = rest.ufl_operands
                if isinstance(inner, RealValue):
                    return float(outer) * float(inner) * factor
        return node

    return rewrite(expression, rule)
