"""A pest in the logarithm of its density.

A cull in proportion to the stock never ends it, and the best one may hold it at a thousandth of its size. In the
density itself a time step can reach zero or less, which an optimiser would take for a lasting gain. In w = ln(v / unit)
no step can: ∂w/∂t = (growth − removal) / v, and the shadow price of w is v times that of v.
"""

from dataclasses import replace

import ufl

from fe_harvest.model.fishery import Model, Reported
from fe_harvest.model.restating.formulas import mapped, restatement_of
from fe_harvest.model.spatial_form import costate
from fe_harvest.numerics.kernel import ZERO, substitute, symbol


def logarithm_of(species: str) -> str:
    return f"ln({species})"


def in_logarithms(model: Model, name: str, unit: float) -> Model:
    """Return the model with the logarithm of the species `name` in its place. Controls must be restated after it."""
    unknown = logarithm_of(name)
    density = unit * ufl.exp(symbol(unknown))
    changed = mapped(model, lambda term: substitute(term, {name: density}))

    species = list(changed.species)
    place = [each.name for each in species].index(name)
    pest = species[place]
    species[place] = replace(
        pest,
        name=unknown,
        initial=ufl.ln(pest.initial / unit),
        growth=pest.growth / density,
        floor_is_lifted=True,
        logarithm_unit=unit,
    )
    controls = []
    catches = dict.fromkeys((control.on for control in changed.controls), ZERO)
    for control in changed.controls:
        removal = dict(control.removal)
        if name in removal:
            catches[control.on] += removal[name]
            removal[unknown] = removal.pop(name) / density
        controls.append(replace(control, removal=removal))

    before = restatement_of(model)
    reported = (
        *(each._replace(density=substitute(each.density, {name: density})) for each in before.reported),
        Reported(f"stock_{name}", "domain", density),
        Reported(f"shadow_price_{name}", "domain", symbol(costate(unknown)) / density),
        *(Reported(f"catch_{name}", part, catch) for part, catch in catches.items()),
    )
    changed = replace(changed, species=tuple(species), controls=tuple(controls))
    plain = replace(changed, restatement=None)
    return replace(changed, restatement=replace(before, with_stated_controls=plain, reported=reported))
