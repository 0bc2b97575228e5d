"""The fast scheme against its weak form, assembled by DOLFINx on a mesh of water × age."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import on_ranks, refusal
from plain_age import case_of, integral, solved

import fe_harvest as fh

RIVER = {
    "diffusion": "0.05 + 0.05 * x",
    "flow": [0.2],
    "outflow": {"right": "0.3 * n - 0.1 * a"},
}


def at_nodes(forms, run, field):
    """The fast solution's field, as a function on the tensor mesh."""
    function = fem.Function(forms.controls["u"].function_space)
    x, ages = function.function_space.tabulate_dof_coordinates(), run.axes()["ages"]
    has_water = forms.mesh.topology.dim > 1
    rows = run.sample(field, x[:, 0]) if has_water else np.repeat(run.sample(field), len(x), axis=0)
    function.x.array[:] = [np.interp(a, ages, row[:, 0]) for a, row in zip(x[:, int(has_water)], rows, strict=True)]
    return function


def gaps(case):
    """The relative distance in L¹ of the stock and of its shadow price, and that of the profit."""
    forms, run = solved(case), fh.steady(case)
    dx = ufl.dx(metadata={"quadrature_degree": 3})
    pairs = ((forms.state[0], "stock_n"), (forms.costate[0], "shadow_price_n"))
    found = [
        integral(forms, abs(plain - at_nodes(forms, run, name)) * dx) / integral(forms, abs(plain) * dx)
        for plain, name in pairs
    ]
    return np.array([*found, abs(integral(forms, forms.profit) / run.summary["profit"] - 1)])


@pytest.mark.slow
def test_without_water_the_forms_have_the_fast_steady_state_to_second_order():
    coarse, fine = gaps(case_of(40)), gaps(case_of(80))
    assert fine.max() < 1e-3
    assert np.log2(coarse / fine).min() > 1.8


@pytest.mark.slow
@pytest.mark.parametrize(("fixed", "order"), [({}, 1.75), ({"left": 0}, 1.5)])
def test_in_a_river_the_forms_have_the_fast_steady_state(fixed, order):
    """Stocking right up to a lethal edge makes a singular corner, where neither solution is of second order."""
    coarse, fine = (gaps(case_of(n, {"interval": [0, 1], "size": 1 / n}, fixed=fixed, **RIVER)) for n in (24, 48))
    assert fine.max() < 3e-3
    assert np.log2(coarse / fine).min() > order


def test_the_switching_function_is_the_derivative_in_the_control():
    case = case_of(80)
    forms, profile = solved(case), fh.steady(case).tables["profile"]
    one = fem.Function(forms.controls["u"].function_space)
    one.x.array[:] = 1
    fast = np.trapezoid(profile["switching_u"], profile["age"])
    assert integral(forms, ufl.action(forms.switching["u"], one)) == pytest.approx(fast, rel=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_in_two_dimensions_the_forms_have_the_fast_profit(cell):
    domain = {"mesh": mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType[cell])}
    case = case_of(16, domain, diffusion=0.2, flow=[0.3, "0.2 * x"], outflow={"shore": "0.2 * x * n"})
    forms = solved(case, costate=False)
    assert integral(forms, forms.profit) == pytest.approx(fh.steady(case).summary["profit"], rel=1e-2)


@pytest.mark.slow
def test_zones_and_shores_reach_over_all_ages_on_three_ranks():
    assert on_ranks(3, "import plain_age; plain_age.main()") == pytest.approx([2 * 0.375, 2 * 2.0, 10], rel=1e-12)


def test_a_water_of_three_dimensions_has_no_forms():
    assert "at most 2 dimensions" in refusal(fh.forms, case_of(4, {"box": [[0, 0, 0], [1, 1, 1]], "size": 0.5}))
