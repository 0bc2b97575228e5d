"""A case's Hamiltonian, term by term and place by place, from its stated formulas.

    H = profit + Σ species λ (growth − removal − outflow) + Σ totals π formula

With ages, growth is −mortality · n, and the births fertility · n are worth the shadow price at age 0.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from fe_harvest.numerics.kernel import ZERO, Expr, derivative, is_zero, names_in, symbol
from fe_harvest.output.equations.formulas import Formulas, written
from fe_harvest.output.stated_case import StatedCase, Term


class Price(NamedTuple):
    """What a term is multiplied by. Profit has the price 1."""

    of: Literal["profit", "species", "births", "total"]
    name: str = ""


#: The parts of the water or of its edge that a term lies in. It is empty for the whole water.
type Place = tuple[str, ...]


def total_of(case: StatedCase, name: str) -> tuple[Term, str]:
    """Its formula, and the part that it is integrated over."""
    total = case["totals"][name]
    return (total["formula"], total.get("on", "domain")) if isinstance(total, dict) else (total, "domain")


def _place(*parts: str) -> Place:
    return tuple(part for part in dict.fromkeys(parts) if part != "domain")


def _terms(case: StatedCase, formulas: Formulas) -> Iterator[tuple[Place, Price, Expr]]:
    read, parts = formulas.read, {name: control.get("on", "domain") for name, control in case["controls"].items()}
    for name, control in case["controls"].items():
        yield _place(parts[name]), Price("profit"), read(control.get("profit", 0))
    for name, species in case["species"].items():
        own = Price("species", name)
        yield (), own, read(species.get("growth", 0)) - read(species.get("mortality", 0)) * symbol(name)
        yield (), Price("births", name), read(species.get("fertility", 0)) * symbol(name)
        yield from ((_place(edge), own, -read(flux)) for edge, flux in species.get("outflow", {}).items())
    for name, control in case["controls"].items():
        for removed, removal in control.get("removal", {}).items():
            yield _place(parts[name]), Price("species", removed), -read(removal)
    for name in case.get("totals", {}):
        # A control is zero where it does not act, so what it adds to a total lies in its own part.
        formula, on = total_of(case, name)
        used = {control: parts[control] for control in parts if control in names_in(read(formula))}
        elsewhere = [control for control, part in used.items() if part not in (on, "domain")]
        base = read(formula, without=elsewhere)
        yield _place(on), Price("total", name), base
        for part in dict.fromkeys(used[control] for control in elsewhere):
            others = [control for control in elsewhere if used[control] != part]
            yield _place(part, on), Price("total", name), read(formula, without=others) - base


def marginal(case: StatedCase, formulas: Formulas, name: str) -> dict[Place, dict[Price, str]]:
    """∂H/∂name: at each place, the formula that each price multiplies. Those that are zero are left out."""
    sums: dict[Place, dict[Price, Expr]] = {}
    for place, price, term in _terms(case, formulas):
        if not is_zero(change := derivative(term, name)):
            there = sums.setdefault(place, {})
            there[price] = there.get(price, ZERO) + change
    return {place: {price: written(term) for price, term in there.items()} for place, there in sums.items()}
