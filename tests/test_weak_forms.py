"""The fast residual and Jacobian against the same weak form assembled by DOLFINx."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import problem_of, refusal

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.guesses.policies import MODEST, first_guess
from fe_harvest.families.spatial.linear.factorisation import Factorisation
from fe_harvest.families.spatial.linear.inversion import linearised
from fe_harvest.families.spatial.optimisation.local_solve import first_problem
from fe_harvest.families.spatial.solutions.time_grids import path_closure
from fe_harvest.families.spatial.user_forms import forms_on
from fe_harvest.problem import closure as closures

DOMAINS = {
    1: {"interval": [0, 2], "size": 0.5},
    2: {"rectangle": [[0, 0], [2, 1]], "size": 0.5},
    3: {"box": [[0, 0, 0], [2, 1, 1]], "size": 1},
}


def two_species(dimension):
    """A shore control, a water control, flow, a fixed and an open edge, nonlinear diffusion and taxis."""
    return fh.Case(
        model="spatial",
        discount=0.07,
        domain=DOMAINS[dimension] | {"boundaries": {"west": "x < 1e-9", "east": "x > 2 - 1e-9"}},
        species={
            "v": {
                "diffusion": "0.02 + 0.01 * x",
                "flow": [0.7, 0.1, 0][:dimension],
                "growth": "v * (1 - v - w)",
                "initial": 1,
                "fixed": {"east": 0.2},
            },
            "w": {
                "diffusion": "0.3 + w",
                "taxis": {"v": 0.4},
                "growth": "w * (v - 0.3)",
                "initial": 1,
                "outflow": {"east": "0.5 * w^2"},
            },
        },
        controls={
            "k": {"on": "west", "min": 0, "removal": {"v": "k * v^2"}, "profit": "k * v^2 - k^2"},
            "e": {"min": 0, "removal": {"w": "e * w"}, "profit": "2 * e * w - e^2"},
        },
    )


@pytest.mark.parametrize(
    "dimension", [1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
def test_the_fast_path_is_the_weak_form(dimension):
    problem, random = problem_of(two_species(dimension)), np.random.default_rng(dimension)
    forms, size = forms_on(problem.model, problem.space), problem.space.size
    unknowns, direction = random.uniform(0.5, 1, (2, size, 4, 1))
    efforts = {name: random.uniform(0.1, 1, size) for name in forms.controls}

    def mixed(values):
        function, scalar = fem.Function(forms.space), fem.Function(forms.scalar_space)
        for column in range(4):
            scalar.x.array[:] = values[:, column, 0]
            function.sub(column).interpolate(scalar)
        return function

    places = np.argsort(np.rint(mixed(np.arange(4.0 * size).reshape(size, 4, 1)).x.array))

    def assembled(form):
        return fem.assemble_vector(fem.form(form)).array[places].reshape(size, 4, 1)

    forms.unknowns.x.array[:] = mixed(unknowns).x.array
    for name, effort in efforts.items():
        forms.controls[name].x.array[:] = effort
    rules = [
        Given(terms, {name: terms.points.gather(efforts[name][:, None]) for name in terms.hamiltonian.efforts})
        for terms in problem.parts.values()
    ]
    system = OptimalitySystem(problem, closures.steady(problem.discount), np.ones(4), rules=rules)
    assert system.rows(unknowns) == pytest.approx(assembled(forms.residual), abs=1e-12)

    jacobian, expected = linearised(system, system.pack(unknowns)), ufl.action(forms.jacobian, mixed(direction))
    product = jacobian.apply(system.pack(direction))
    assert system.unweigh(product) == pytest.approx(assembled(expected), abs=1e-11)
    # The matrix is first filled for another state, so that filling it again is tested too.
    with closing(Factorisation(linearised(system, system.pack(unknowns + 0.1)))) as whole:
        assert whole.takes(jacobian)
        assert whole.apply(system.pack(direction)) == pytest.approx(product, rel=1e-10, abs=1e-10)


def test_the_control_law_of_a_cobb_douglas_catch():
    problem = problem_of(fh.load("coast", {"domain.size": 5, "c": 0.8}))
    unknowns = np.random.default_rng(0).uniform(0.1, 0.9, (problem.space.size, 2, 3))
    *_, (_, at_shore) = problem.evaluated(problem.rules(), unknowns, closures.instants(np.zeros(3)))
    expected = at_shore["v"] * (0.7 * (1 - at_shore["@costate v"]) / 0.8) ** (1 / 0.3)
    assert at_shore["k"] == pytest.approx(expected, rel=1e-9)


def test_a_case_without_water_has_no_forms():
    assert "no [domain]" in refusal(fh.forms, "halibut")


@pytest.mark.parametrize("varies", [["space", "time"], ["space"], ["time"], []])
def test_the_assembled_jacobian_agrees_where_values_hold_for_several_times_or_places(varies):
    case = fh.load(
        "perch", {"domain.size": 12, "horizon": 2, "controls.boats.max": 100, "controls.boats.varies": varies}
    )
    model = ModelBuilder(case).model
    problem = first_problem(model, Meshes(model, MPI.COMM_WORLD, MESH_BYTES))
    closure, random = path_closure(problem, is_rough=True), np.random.default_rng(0)
    system = first_guess(problem, closure, problem.initial, MODEST).system()
    unknowns = random.uniform(0.5, 1, system.packing.shape) * system.scales[:, None]
    diagonal = {c: -np.ones(unknowns[:, c].shape) for c in problem.formulation.columns("multiplier")}
    jacobian, direction = Jacobian(system, unknowns, diagonal), random.normal(size=system.packing.size)
    with closing(Factorisation(jacobian)) as whole:
        assert whole.apply(direction) == pytest.approx(jacobian.apply(direction), rel=1e-8, abs=1e-10)
