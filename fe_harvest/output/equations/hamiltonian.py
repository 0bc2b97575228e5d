"""A case's Hamiltonian, term by term and place by place, for the report.

It is the Lagrangian that the solver is given, without the terms that move fish. A stored run has only its stated
formulas and not its input files, so the model is built here from those formulas alone.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from fe_harvest.case.market import shares_of
from fe_harvest.model import age_form, spatial_form
from fe_harvest.model.fishery import Control, Model, Species
from fe_harvest.model.setting import SymbolicSetting
from fe_harvest.model.transport import transport
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, is_zero, names_in, substitute
from fe_harvest.output.equations.formulas import Formulas, written
from fe_harvest.output.stated_case import StatedCase, Term


class Price(NamedTuple):
    """What a term is multiplied by. Profit has the price 1."""

    of: Literal["profit", "species", "births", "total"]
    name: str = ""


#: The parts of the water or of its edge that a term lies in. It is empty for the whole water.
type Place = tuple[str, ...]


def total_of(case: StatedCase, name: str) -> tuple[Term, str]:
    """Return its formula, and the part that it is integrated over."""
    total = case["totals"][name]
    return (total["formula"], total.get("on", "domain")) if isinstance(total, dict) else (total, "domain")


def _model(case: StatedCase, formulas: Formulas) -> Model:
    read = formulas.read
    species = tuple(
        Species(
            name,
            ZERO,
            growth=read(stated.get("growth", 0)),
            mortality=read(stated.get("mortality", 0)),
            fertility=read(stated.get("fertility", 0)),
            outflow={edge: read(flux) for edge, flux in stated.get("outflow", {}).items()},
        )
        for name, stated in case["species"].items()
    )
    controls = tuple(
        Control(
            name,
            stated.get("on", "domain"),
            lower=None,
            upper=None,
            guess=None,
            removal={stock: read(removal) for stock, removal in stated.get("removal", {}).items()},
            profit=read(stated.get("profit", 0)),
        )
        for name, stated in case["controls"].items()
    )
    model = Model(species, controls, {}, {}, {}, None, None, None)
    totals = {name: total_of(case, name) for name in case.get("totals", {})}
    return replace(
        model,
        totals={name: read(formula) for name, (formula, _) in totals.items()},
        integrals={name: tuple(shares_of(model, name, read(formula), on)) for name, (formula, on) in totals.items()},
    )


class PrintedHamiltonian:
    def __init__(self, case: StatedCase, formulas: Formulas, has_ages: bool = False) -> None:
        model = _model(case, formulas)
        setting = SymbolicSetting(model, 1, 1)
        stocks = [species.name for species in model.species]
        if has_ages:
            is_whole = {name: isinstance(each, dict) and "on" in each for name, each in case.get("totals", {}).items()}
            model = replace(
                model,
                totals={name: term for name, term in model.totals.items() if not is_whole[name]},
                integrals={name: shares for name, shares in model.integrals.items() if is_whole[name]},
            )
            forms = [*age_form.nature(model, setting), *age_form.market(model, setting)]
            forms += [form for control in model.controls for form in age_form.harvest(control, setting)]
            for species in model.species:
                price = setting.function(age_form.shadow_price(species.name))
                forms += transport(species, setting.function(species.name), price, setting)
            self._prices = {age_form.shadow_price(name): Price("species", name) for name in stocks}
            summed = {age_form.births(name): Price("births", name) for name in stocks}
            summed |= {name: Price("total", name) for name in model.totals}
            self._prices |= {age_form.shadow_price(age_form.running(name)): each for name, each in summed.items()}
        else:
            forms = [spatial_form.lagrangian(model, setting)]
            self._prices = {spatial_form.costate(name): Price("species", name) for name in stocks}
        self._prices |= {spatial_form.price(name): Price("total", name) for name in model.integrals}
        self._integrands = [integrand for form in forms for integrand in setting.lower(form)]
        self._zones = {spatial_form.share(part): part for part in model.parts()}

    def marginal(self, name: str) -> dict[Place, dict[Price, str]]:
        """Return ∂H/∂name: at each place, the formula that each price multiplies. Those that are zero are left out."""
        sums: dict[Place, dict[Price, Expr]] = {}
        for integrand in self._integrands:
            change = derivative(integrand.expression, name)
            within = [part for share, part in self._zones.items() if share in names_in(change)]
            place = tuple(part for part in dict.fromkeys([integrand.part, *within]) if part != "domain")
            change = substitute(change, dict.fromkeys(self._zones, 1.0))
            terms = {Price("profit"): substitute(change, dict.fromkeys(self._prices, ZERO))}
            terms |= {price: derivative(change, symbol) for symbol, price in self._prices.items()}
            for price, term in terms.items():
                if not is_zero(term):
                    there = sums.setdefault(place, {})
                    there[price] = there.get(price, ZERO) + term
        return {place: {price: written(term) for price, term in there.items()} for place, there in sums.items()}
