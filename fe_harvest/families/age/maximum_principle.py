"""Pontryagin's maximum principle along a path of an age model, over each control's whole range."""

import numpy as np
import ufl

from fe_harvest.analyses.checks import maximum_principle_check
from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.restating import typical_of
from fe_harvest.families.age.scheme.terms import averaged
from fe_harvest.families.age.scheme.window import Window
from fe_harvest.model.age_form import PER_AGE, harvest_density, newborn_price, shadow_price
from fe_harvest.model.fishery import Control, Model
from fe_harvest.model.restating.formulas import with_others_mixed
from fe_harvest.model.restating.shape import Shape, tried_levels
from fe_harvest.model.spatial_form import price, share
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, evaluate, symbol
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.summaries import Check

#: The Hamiltonian is compared at so many time steps at most.
_SAMPLED_STEPS = 24


def maximum_principle(path: Trajectory, controls: list[Array], value_scale: float, allowance: float) -> Check:
    """Try other levels of each control that is not concave. For the others a small residual settles it."""
    scheme = path.scheme
    model = scheme.model.with_stated_controls
    typical = typical_of(scheme.with_stated_controls())
    doubtful = [c for c in model.controls if "time" in c.varies and Shape(model, c, typical).bends()[0].any()]
    if not doubtful:
        return maximum_principle_check({}, value_scale, allowance)

    steps = np.unique(np.linspace(0, len(path.times) - 1, _SAMPLED_STEPS).astype(int))
    record = recorded(path, controls, steps)
    fields = record.fields
    values = scheme.known(Window(path.times[steps])) | {PER_AGE: 1 / scheme.oldest}
    values |= {name: fields[f"total_{name}"] for name in model.totals}
    values |= {name: record.columns[f"total_{name}"][steps, None, None] for name in model.integrals}
    values |= {price(name): evaluate(derivative(model.profit, name), values) for name in model.whole_totals}
    for limit, worth in zip(model.limits, path.limits.prices()[steps].T if path.limits else (), strict=True):
        values[price(limit.total)] = values[price(limit.total)] + worth[:, None, None] * (-1) ** (limit.side == "max")
    values |= {each.name: fields[f"effort_{each.name}"] for each in scheme.model.controls}
    for name in scheme.names:
        prices = fields[f"shadow_price_{name}"]
        values |= {name: fields[f"stock_{name}"], shadow_price(name): prices, newborn_price(name): prices[..., :1]}
    by_step = path.step_weights[steps] * path.step_weights.sum() / path.step_weights[steps].sum()
    by_age = scheme.age_rule(1.0).weights

    gains = {}
    for control in doubtful:
        by_node = scheme.habitat.volumes * scheme.habitat.shares[control.on]
        tried, taken, _ = with_others_mixed(scheme.model, control.name, _hamiltonian(model, control))
        here = evaluate(taken, values)
        best = np.zeros(())
        for level in tried_levels(tried, control, typical.sizes[control.name], values, stride=4):
            gain = (evaluate(tried, values | {control.name: level}) - here) * by_age
            gain = np.broadcast_to(gain, (len(steps), scheme.nodes, len(by_age))) * by_node[:, None]
            if "age" not in control.varies:
                gain = gain.sum(axis=2, keepdims=True)
            if "space" not in control.varies:
                gain = total(scheme.comm, gain.sum(axis=1, keepdims=True)) / scheme.comm.size
            best = np.fmax(best, gain)
        gains[control.name] = float(total(scheme.comm, by_step @ best.sum(axis=(1, 2))))
    return maximum_principle_check(gains, value_scale, allowance)


def _hamiltonian(model: Model, control: Control) -> Expr:
    """Return what the controls on this one's part earn, take and stock for each unit of age.

    Totals are held, and what the controls add to one for the whole water counts at its price.
    """
    terms = sum((harvest_density(each, symbol, ufl.as_ufl) for each in model.controls if each.on == control.on), ZERO)
    for name, shares in model.whole_totals.items():
        for part, within, density in (each for each in shares if each.on == control.on):
            terms += symbol(price(name)) * density * (1 if within == part else symbol(share(within)))
    names = {*(s.name for s in model.species), *(c.name for c in model.controls), *model.totals, *model.integrals}
    return averaged(terms, names)
