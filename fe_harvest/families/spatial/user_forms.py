"""The spatial family's weak forms on a real mesh, for DOLFINx to assemble."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fe_harvest.errors import InputError
from fe_harvest.families.assembly.coefficients import check_edges
from fe_harvest.families.assembly.mesh_setting import MeshSetting
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model import spatial_form
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr, evaluate
from fe_harvest.numerics.parallel import Comm
from fe_harvest.numerics.timeline import ELAPSED


@dataclass(frozen=True)
class SpatialForms:
    """The equations at one time. Bounds, floors and limits are not in them."""

    mesh: Any
    #: The Lagrange space of one density, and the mixed space of all stocks followed by their costates.
    scalar_space: Any
    space: Any
    #: A function on `space`, at first the initial stocks with costates of zero, and its components by species.
    unknowns: Any
    stocks: dict[str, Expr]
    costates: dict[str, Expr]
    #: The time derivative of `unknowns`, at first zero.
    rates: Any
    #: Functions on `scalar_space`.
    controls: dict[str, Any]
    #: Constants: each total, its price, each parameter, the time t, and the time since the start.
    totals: dict[str, Any]
    prices: dict[str, Any]
    parameters: dict[str, Any]
    time: Any
    elapsed: Any
    #: Takes the time since the start, and sets both of those and all data by time.
    set_time: Callable[[float], None]
    #: The current-value Lagrangian, and the profit per unit of time within it.
    lagrangian: ufl.Form
    profit: ufl.Form
    #: The state equations and then the costate equations, and their derivative in `unknowns` at fixed controls.
    residual: ufl.Form
    jacobian: ufl.Form
    #: The derivative of the Lagrangian in each control. It is zero wherever an optimal control is off its bounds.
    margins: dict[str, ufl.Form]


def forms(model: Model, comm: Comm) -> SpatialForms:
    if model.domain is None:
        raise InputError("this case has no [domain], so its equations have no weak form")
    return forms_on(model, Meshes(model, comm, MESH_BYTES).finest())


def forms_on(model: Model, space: Space) -> SpatialForms:
    check_edges(model, space)
    mesh = space.tagged.mesh
    names = [species.name for species in model.species]
    count = len(names)
    mixed = fem.functionspace(mesh, basix.ufl.mixed_element([space.functions.ufl_element()] * 2 * count))
    unknowns = fem.Function(mixed, name="unknowns")
    rates = fem.Function(mixed, name="rates")
    controls = {control.name: fem.Function(space.functions, name=control.name) for control in model.controls}
    totals, prices = ({name: fem.Constant(mesh, 0.0) for name in model.integrals} for _ in range(2))
    named: dict[str, Expr] = {spatial_form.PER_VOLUME: fem.Constant(mesh, 1 / space.measure()), spatial_form.FINAL: 0.0}
    named |= controls | totals | {spatial_form.price(name): price for name, price in prices.items()}
    for s, name in enumerate(names):
        named |= {name: unknowns[s], spatial_form.costate(name): unknowns[count + s], spatial_form.rate(name): rates[s]}
    on = MeshSetting(model, space, named)
    on.define({spatial_form.share(part): on.share(part) for part in model.parts()})
    lagrangian = spatial_form.lagrangian(model, on)

    # A stock's equation is the derivative in its costate, and the other way round. Integrating λ ∂v/∂t by parts under
    # the discount leaves (discount · λ − ∂λ/∂t) in the costate's.
    test = ufl.TestFunction(mixed)
    swapped = ufl.as_vector([test[(i + count) % (2 * count)] for i in range(2 * count)])
    discount = on.formula(model.discount_rate if model.discount_rate is not None else ufl.as_ufl(0.0))
    interest = sum((discount * unknowns[i] - rates[i]) * test[i] for i in range(count, 2 * count))
    residual = interest * on.measure("domain") - ufl.derivative(lagrangian, unknowns, swapped)

    at_nodes = model.values_at(Points(space, space.x, np.zeros(0), np.arange(space.halo.size)))
    for s, species in enumerate(model.species):
        initial = fem.Function(space.functions)
        initial.x.array[:] = evaluate(species.initial, at_nodes)
        unknowns.sub(s).interpolate(initial)
    profits = [(on.formula(control.profit), control.on) for control in model.controls]
    profits.append((named[spatial_form.PER_VOLUME] * on.formula(model.profit), "domain"))
    return SpatialForms(
        mesh=mesh,
        scalar_space=space.functions,
        space=mixed,
        unknowns=unknowns,
        stocks={name: named[name] for name in names},
        costates={name: named[spatial_form.costate(name)] for name in names},
        rates=rates,
        controls=controls,
        totals=totals,
        prices=prices,
        parameters={name: on.constants[name] for name in model.parameters},
        time=on.constants["@t"],
        elapsed=on.constants[ELAPSED],
        set_time=on.data.set_time,
        lagrangian=lagrangian,
        profit=sum(density * on.measure(part) for density, part in profits),
        residual=residual,
        jacobian=ufl.derivative(residual, unknowns),
        margins={name: ufl.derivative(lagrangian, control) for name, control in controls.items()},
    )
