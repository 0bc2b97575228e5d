"""The Lagrangian of a spatial fishery, in UFL. Every equation that the family solves is a derivative of it.

At each time, in current value, with stocks v, costates λ, controls u, totals T and their prices π:

    L = Σ controls ∫ profit − Σ λ·removal                    over the control's zone (dx) or shore (ds)
      + Σ species  ∫ λ (growth − ∂v/∂t) + j·∇λ dx − ∫ λ j·n ds    the flux j and the edges: transport.py
      + profit(T) + Σ totals π (∫ formula − T)
      + Σ inequalities ∫ multiplier · slack

∂L/∂λ = 0 is the state equation and ∂L/∂u = 0 the control law. ∂L/∂v = 0, once the closure in time has moved ∂/∂t onto
λ, is the costate equation; the `ds` of a shore control gives it its Robin condition.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import ufl

from fe_harvest.model.fishery import Control, Limit, Model
from fe_harvest.model.transport import Setting, transport
from fe_harvest.numerics.kernel import Expr, is_zero, symbol

#: Symbols: one over the measure of the water; a spike at the horizon; exp(discount · the time within the period).
PER_VOLUME = "@per volume"
FINAL = "@final"
ACCRUAL = "@accrual"

#: Whether an unknown has a value at each time, one for each period, or one for ever.
type Timing = Literal["time", "period", "constant"]


def costate(species: str) -> str:
    return f"@costate {species}"


def rate(species: str) -> str:
    """Return the symbol of ∂v/∂t."""
    return f"@rate {species}"


def price(total: str) -> str:
    return f"@price {total}"


def share(part: str) -> str:
    """Return the symbol for how much of a place lies in a part."""
    return f"@share {part}"


def leeway(name: str) -> str:
    """Return the symbol for a sliver that is added to the range of a control or a stock, to give it an inside."""
    return f"@leeway {name}"


@dataclass(frozen=True, eq=False)
class Inequality:
    """slack ≥ 0 on `part`, where `key` is the case's key and `subject` the control, stock or total that it bounds."""

    key: str
    subject: str
    side: Literal["min", "max"]
    slack: Expr
    part: str = "domain"
    varies_in_space: bool = True
    timing: Timing = "time"
    #: Whether it holds for the water as a whole, rather than for each unit of it.
    is_whole: bool = False

    @property
    def multiplier(self) -> str:
        return f"@multiplier {self.key}"

    @property
    def is_bound(self) -> bool:
        """Whether it bounds a control."""
        return self.key.startswith("controls.")

    @property
    def inward(self) -> int:
        """The sign of a change of its subject that widens the slack."""
        return 1 if self.side == "min" else -1


def lagrangian(model: Model, on: Setting, inequalities: Sequence[Inequality] = ()) -> ufl.Form:
    dx = on.measure
    f = on.function
    formula = on.formula
    integrals = []

    def add(integrand: Expr, part: str = "domain") -> None:
        integrals.extend([] if is_zero(integrand) else [integrand * dx(part)])

    for control in model.controls:
        removed = sum(f(costate(name)) * formula(removal) for name, removal in control.removal.items())
        add(formula(control.profit) - removed, control.on)
    for species in model.species:
        v = f(species.name)
        lam = f(costate(species.name))
        add(lam * formula(species.growth))
        add(-lam * f(rate(species.name)))
        if on.dimension and species.logarithm_unit:
            density = species.logarithm_unit * ufl.exp(v)
            integrals += transport(species, density, lam / density, on)
        elif on.dimension:
            integrals += transport(species, v, lam, on)
    add(f(PER_VOLUME) * formula(model.profit))
    add(f(FINAL) * formula(model.terminal))
    for name, shares in model.integrals.items():
        add(-f(PER_VOLUME) * f(price(name)) * f(name))
        for part, within, density in shares:
            add(f(price(name)) * formula(density) * (1 if within == part else f(share(within))), part)
    for each in inequalities:
        add(f(each.multiplier) * formula(each.slack) * (f(PER_VOLUME) if each.is_whole else 1), each.part)
    return sum(integrals[1:], integrals[0])


def inequalities(model: Model, floors: dict[str, Expr]) -> Iterator[Inequality]:
    """Yield the controls' bounds, these floors on stocks, and the limits on totals."""
    for control in model.controls:
        yield from _bounds(model, control)
    for name, floor in floors.items():
        yield Inequality(f"species.{name}.min", name, "min", symbol(name) - floor + symbol(leeway(name)))
    for limit in model.limits:
        yield _limit(model, limit)


def varies_in_space(model: Model, control: Control) -> bool:
    return model.domain is None or "space" in control.varies


def timing(control: Control) -> Timing:
    return "time" if "time" in control.varies else "constant"


def _bounds(model: Model, control: Control) -> Iterator[Inequality]:
    name = control.name
    u = symbol(control.name)
    where = (control.on, varies_in_space(model, control), timing(control))
    if control.lower is not None:
        yield Inequality(f"controls.{name}.min", name, "min", u - control.lower, *where)
    if control.upper is not None:
        yield Inequality(f"controls.{name}.max", name, "max", control.upper + symbol(leeway(name)) - u, *where)


def _limit(model: Model, limit: Limit) -> Inequality:
    """The accrual undoes the discount, so that a sum over a period counts early and late alike."""
    level = limit.level / model.terms["period"] if limit.per_period else limit.level
    slack = (symbol(limit.total) - level) * (1 if limit.side == "min" else -1)
    when: Timing = "period" if limit.per_period else "time"
    slack = symbol(ACCRUAL) * slack if limit.per_period else slack
    return Inequality(f"limits.{limit.total}.{limit.side}", limit.total, limit.side, slack, "domain", False, when, True)
