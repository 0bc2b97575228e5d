"""The age-structured system as one Lagrangian in UFL. Everything that the age family solves is derived from it.

On the water Ω and the ages 0 < a < A, each species n obeys

    ∂n/∂t + ∂n/∂a + ∇·j = −mortality · n − Σ removal,        with the flux j and the edges of `transport.py`,
    n = B  at a = 0,                                          B = ∫ fertility · n da + Σ stocking,

and any term may use the totals P = ∫ p da at its place, and the totals T = ∬ q da dx of the whole water. The controls
maximise the discounted profit(T) + ∫ Σ (∫ profit da − cost) dx.

The current-value Lagrangian adds to that profit each equation, tested with its multiplier. Its derivative in the
shadow price λ is the weak state equation, whose birth condition is the inflow through the face a = 0. Its derivative
in n is the costate equation, with λ = 0 at a = A. Its derivative in a control is the switching function.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import ufl

from fe_harvest.model import spatial_form
from fe_harvest.model.fishery import Control, Model, Share, Species
from fe_harvest.model.transport import Setting, transport
from fe_harvest.numerics.kernel import ZERO, Expr, is_zero

#: The function 1 / A. With it, what counts once for each place is written as an integral over all ages.
PER_AGE = "@per age"


class AgeSetting(Setting, Protocol):
    """A setting on water × age, in which `measure` covers a part of the water at all ages."""

    def face(self, is_oldest: bool) -> ufl.Measure:
        """Return the water at age 0, or at the greatest age."""

    def along_age(self, function: Expr) -> Expr:
        """Return ∂/∂a."""

    def within_water(self, form: ufl.Form) -> ufl.Form:
        """Return the form with gradients that leave out the age."""


def shadow_price(name: str) -> str:
    """Return the name of the multiplier of the equation for a species or for an integral over age."""
    return f"@shadow price {name}"


def births(species: str) -> str:
    return f"@births {species}"


def running(integral: str) -> str:
    """Return the name of an integral over age that has got as far as the age a."""
    return f"@running {integral}"


def newborn_price(species: str) -> str:
    return shadow_price(running(births(species)))


def integrals_over_age(model: Model) -> list[str]:
    return [*model.totals, *(births(species.name) for species in model.species)]


def lagrangian(model: Model, on: AgeSetting) -> ufl.Form:
    """Return the Lagrangian without the term −∫ λ ∂n/∂t, so that its derivative in λ is the weak form of ∂n/∂t."""
    forms = [*nature(model, on), *(form for control in model.controls for form in harvest(control, on))]
    forms += market(model, on)
    forms += [form for species in model.species for form in ageing(species, on)]
    forms += [form for species in model.species if model.domain for form in movement(species, on)]
    forms += [form for name in integrals_over_age(model) for form in integration(name, on)]
    return sum(forms)


def nature(model: Model, on: Setting) -> Iterator[ufl.Form]:
    """Yield deaths, births and totals. The price of a running integral multiplies its integrand."""
    dx = on.measure("domain")
    for species in model.species:
        n = on.function(species.name)
        price = on.function(shadow_price(species.name))
        of_newborn = on.function(newborn_price(species.name))
        yield from _integral(-price * (on.formula(species.mortality) * n), dx)
        yield from _integral(of_newborn * (on.formula(species.fertility) * n), dx)
    for name, integrand in model.totals.items():
        yield from _integral(on.function(shadow_price(running(name))) * on.formula(integrand), dx)


def market(model: Model, on: Setting) -> Iterator[ufl.Form]:
    """Yield what is earned once for the whole water, and the equation of each of its totals."""
    once = on.function(spatial_form.PER_VOLUME) * on.function(PER_AGE)
    yield from _integral(once * on.formula(model.profit), on.measure("domain"))
    for name, shares in model.integrals.items():
        yield -once * on.function(spatial_form.price(name)) * on.function(name) * on.measure("domain")
        yield from whole_total(shares, on, on.function(spatial_form.price(name)))


def whole_total(shares: Iterable[Share], on: Setting, factor: Expr = 1) -> Iterator[ufl.Form]:
    """Yield the integrals whose sum is a total for the whole water, times a factor."""
    for part, within, density in shares:
        inside = 1 if within == part else on.function(spatial_form.share(within))
        yield from _integral(factor * on.formula(density) * inside, on.measure(part))


def harvest(control: Control, on: Setting) -> Iterator[ufl.Form]:
    """Yield what one control earns, takes and stocks, in a zone or on a shore."""
    yield from _integral(harvest_density(control, on.function, on.formula), on.measure(control.on))


def harvest_density(control: Control, function: Callable[[str], Expr], formula: Callable[[Expr], Expr]) -> Expr:
    """Return one control's part of the Hamiltonian, for each unit of water and of age."""
    taken = sum((function(shadow_price(s)) * formula(term) for s, term in control.removal.items()), ZERO)
    stocked = sum((function(newborn_price(s)) * formula(term) for s, term in control.stocking.items()), ZERO)
    return formula(control.profit) - taken + function(PER_AGE) * (stocked - formula(control.cost))


def ageing(species: Species, on: AgeSetting) -> Iterator[ufl.Form]:
    """Yield −∂n/∂a by parts, with the newborn flowing in and the oldest out."""
    n = on.function(species.name)
    price = on.function(shadow_price(species.name))
    yield n * on.along_age(price) * on.measure("domain")
    yield price * on.function(births(species.name)) * on.face(is_oldest=False)
    yield -price * n * on.face(is_oldest=True)


def movement(species: Species, on: AgeSetting) -> Iterator[ufl.Form]:
    """Yield −∇·j, which has no part along the age."""
    n = on.function(species.name)
    price = on.function(shadow_price(species.name))
    padded = replace(species, flow=(*species.flow, ZERO)) if species.flow else species
    return map(on.within_water, transport(padded, n, price, on))


def integration(name: str, on: AgeSetting) -> Iterator[ufl.Form]:
    """Make I(x) = ∫ f da local, so that it can be assembled.

    That is ∂C/∂a = f with C(0) = 0, and ∂I/∂a = 0 with I(A) = C(A).

    The term in f is with the formula that it comes from.
    """
    whole = on.function(name)
    part = on.function(running(name))
    whole_price = on.function(shadow_price(name))
    part_price = on.function(shadow_price(running(name)))
    yield (whole_price * on.along_age(whole) - part_price * on.along_age(part)) * on.measure("domain")
    yield -part_price * part * on.face(is_oldest=False)
    yield whole_price * (part - whole) * on.face(is_oldest=True)


def _integral(integrand: Expr, measure: ufl.Measure) -> list[ufl.Form]:
    return [] if is_zero(integrand) else [integrand * measure]
