"""What the scheme computes, read from the Lagrangian of `model/age_form.py`.

Each equation is the factor of one shadow price. That of a species gives its losses and what flows in at age 0, and that
of a running integral gives its integrand. The scheme then ages the stock by an exact shift, sums the integrals, and
leaves movement to the exponential of the same form's transport.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.classes import Product, RealValue

from fe_harvest.model import age_form
from fe_harvest.model.age_form import PER_AGE, integrals_over_age, running, shadow_price
from fe_harvest.model.fishery import Model
from fe_harvest.model.setting import SymbolicSetting
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, rewrite, substitute

#: The name of the objective among the integrals over age.
PROFIT = "@profit"
#: The parts that the faces of water × age are lowered on.
_YOUNGEST = "@age 0"
_OLDEST = "@greatest age"


class Integrand(NamedTuple):
    """An integral over age is ∫ `by_age` da + `once`."""

    by_age: Expr
    once: Expr


@dataclass(frozen=True)
class Pointwise:
    """What some terms of the Lagrangian add at a point."""

    #: The fish that each species loses, by age.
    losses: list[Expr]
    #: By the name of the integral: the totals, each species' births, and the profit.
    integrands: dict[str, Integrand]


@dataclass(frozen=True)
class Lowered:
    nature: Pointwise
    #: The terms of each control, on the part where it acts.
    harvests: list[Pointwise]
    #: For each species, its density at age 0 in terms of the integrals.
    inflows: list[Expr]


class _SymbolicAges(SymbolicSetting):
    """A well-mixed water, whose one coordinate is the age."""

    def face(self, is_oldest: bool) -> ufl.Measure:
        return self._placeholders.measure(_OLDEST if is_oldest else _YOUNGEST, is_boundary=True)

    def along_age(self, function: Expr) -> Expr:
        return function.dx(0)

    def within_water(self, form: ufl.Form) -> ufl.Form:
        return form


def lower(model: Model) -> Lowered:
    setting = _SymbolicAges(model, 0, 1)
    prices = [shadow_price(species.name) for species in model.species]
    integral_prices = {name: shadow_price(running(name)) for name in integrals_over_age(model)}
    unpriced = dict.fromkeys([*prices, *integral_prices.values()], 0.0)

    def density(forms: Iterable[ufl.Form], part: str | None = None) -> Expr:
        integrands = (integrand for form in forms for integrand in setting.lower(form))
        return sum((each.expression for each in integrands if part in (None, each.part)), ZERO)

    def pointwise(forms: Iterable[ufl.Form]) -> Pointwise:
        whole = density(forms)
        both = Integrand(substitute(whole, {PER_AGE: 0.0}), derivative(whole, PER_AGE))
        integrands = {
            name: Integrand(*(_folded(derivative(each, price)) for each in both))
            for name, price in integral_prices.items()
        }
        integrands[PROFIT] = Integrand(*(_folded(substitute(each, unpriced)) for each in both))
        return Pointwise([_folded(derivative(-both.by_age, price)) for price in prices], integrands)

    at_birth = density((form for species in model.species for form in age_form.ageing(species, setting)), _YOUNGEST)
    return Lowered(
        pointwise(age_form.nature(model, setting)),
        [pointwise(age_form.harvest(control, setting)) for control in model.controls],
        [derivative(at_birth, price) for price in prices],
    )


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
