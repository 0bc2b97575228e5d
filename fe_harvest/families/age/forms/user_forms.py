"""An age model's equations on a DOLFINx mesh of water × age, for users to assemble and solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fe_harvest.errors import InputError
from fe_harvest.families.age.forms.tensor_mesh import TensorMesh
from fe_harvest.families.age.forms.tensor_setting import TensorSetting
from fe_harvest.families.assembly.coefficients import check_edges
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model import age_form, spatial_form
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import ZERO, Expr
from fe_harvest.numerics.timeline import ELAPSED


@dataclass(frozen=True)
class AgeForms:
    """With m = `mass`, a path obeys  m(∂state/∂t) = `state_equation`  and  m(∂costate/∂t) = −`costate_equation`.

    Both forms are zero at a steady state. All functions start at zero.
    """

    #: The water's coordinates come first, and the age last.
    mesh: Any
    #: A mixed space with these components: the species, the totals, each species' births, and their running integrals.
    space: Any
    components: tuple[str, ...]
    #: Functions in `space`: the components, and the current-value shadow price of each.
    state: fem.Function
    costate: fem.Function
    #: A function for each control, free in place and age. Its bounds, its `varies` and the cut of a rate are left out.
    controls: dict[str, fem.Function]
    parameters: dict[str, fem.Constant]
    #: The time t of the formulas, and the time since the start, which `year` counts.
    time: fem.Constant
    elapsed: fem.Constant
    #: Takes the time since the start, and sets both of those and all data by time.
    set_time: Callable[[float], None]
    #: Constants for each total of the whole water and for its price, and the integral that the total must equal.
    totals: dict[str, fem.Constant]
    prices: dict[str, fem.Constant]
    integrals: dict[str, ufl.Form]
    #: What the state is worth at the horizon.
    terminal: ufl.Form
    #: Each species at time 0.
    initial: dict[str, Expr]
    #: The profit per unit of time, and the Lagrangian that adds the equations to it.
    profit: ufl.Form
    lagrangian: ufl.Form
    #: The Lagrangian's derivative in the costate; in the state, less the interest on the prices; and in each control.
    state_equation: ufl.Form
    costate_equation: ufl.Form
    switching: dict[str, ufl.Form]
    #: The bilinear form of the time derivative, which only the species have.
    mass: ufl.Form


def build_forms(model: Model, water: Space | None, cells: int) -> AgeForms:
    if water and water.dimension == 3:
        raise InputError(
            "`forms` of an age model needs a water of at most 2 dimensions: the age adds one, and DOLFINx has three"
        )
    if water:
        check_edges(model, water)
    tensor = TensorMesh(water.tagged if water else None, np.linspace(0, model.number(model.oldest_age), cells + 1))
    element = basix.ufl.element("Lagrange", tensor.mesh.basix_cell(), water.degree if water else 1)
    species = [each.name for each in model.species]
    integrals = age_form.integrals_over_age(model)
    names = [*species, *integrals, *map(age_form.running, integrals)]
    space = fem.functionspace(tensor.mesh, basix.ufl.mixed_element([element] * len(names)))
    scalars = fem.functionspace(tensor.mesh, element)
    state = fem.Function(space, name="state")
    costate = fem.Function(space, name="costate")
    controls = {control.name: fem.Function(scalars, name=control.name) for control in model.controls}
    functions = {name: state[i] for i, name in enumerate(names)} | controls
    functions |= {age_form.shadow_price(name): costate[i] for i, name in enumerate(names)}
    totals, prices = ({name: fem.Constant(tensor.mesh, 0.0) for name in model.integrals} for _ in range(2))
    functions |= totals | {spatial_form.price(name): price for name, price in prices.items()}
    functions[spatial_form.PER_VOLUME] = fem.Constant(tensor.mesh, 1 / water.measure() if water else 1.0)
    on = TensorSetting(model, water, tensor, functions)

    lagrangian = age_form.lagrangian(model, on)
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    mass = sum(trial[i] * test[i] for i in range(len(species))) * on.measure("domain")
    discount = on.formula(ZERO if model.discount_rate is None else model.discount_rate)
    return AgeForms(
        tensor.mesh,
        space,
        tuple(name.replace("@", "") for name in names),
        state,
        costate,
        controls,
        {name: on.constants[name] for name in model.parameters},
        on.constants["@t"],
        on.constants[ELAPSED],
        on.data.set_time,
        totals,
        prices,
        {name: sum(age_form.whole_total(shares, on)) for name, shares in model.integrals.items()},
        (on.formula(model.terminal) + fem.Constant(tensor.mesh, 0.0)) * on.measure("domain"),
        {each.name: on.formula(each.initial) for each in model.species},
        ufl.replace(lagrangian, {costate: ufl.zero(len(names))} | dict.fromkeys(prices.values(), ZERO)),
        lagrangian,
        ufl.derivative(lagrangian, costate, test),
        ufl.derivative(lagrangian, state, test) - ufl.replace(mass, {trial: discount * costate}),
        {name: ufl.derivative(lagrangian, control) for name, control in controls.items()},
        mass,
    )
