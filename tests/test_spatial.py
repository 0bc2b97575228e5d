from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import ROOT, cli, needs_shared, on_ranks, problem_of, refusal, summary_of
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are
from scipy.optimize import minimize_scalar

import fe_harvest as fh
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.approach import Approach
from fe_harvest.families.spatial.guesses.targets import path_to_best_target
from fe_harvest.families.spatial.linear.inversion import linearised
from fe_harvest.families.spatial.optimisation.grids import SpatialGrids
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.problem import closure as closures
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.ksp import default_options
from fe_harvest.solvers.newton import NewtonSettings
from fe_harvest.solvers.refinement import refined

RHO, GROWTH, DIFFUSION = 0.1, 0.2, 0.3


def quadratic(domain, initial="1 + cos(pi * x)"):
    """Linear dynamics and quadratic costs: each cosine mode has its own Riccati equation."""
    return fh.Case(
        model="spatial",
        discount=RHO,
        domain=domain,
        species={"v": {"diffusion": DIFFUSION, "growth": f"{GROWTH} * v", "initial": initial}},
        controls={"u": {"removal": {"v": "u"}, "profit": "-v^2 - u^2"}},
    )


def riccati(wavenumber):
    a = GROWTH - DIFFUSION * wavenumber**2 - RHO / 2
    return a + np.sqrt(a * a + 1)


EXACT = -riccati(0) - riccati(np.pi) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_order_in_space_and_an_honest_estimate(degree, order):
    sizes = (1 / 16, 1 / 32) if degree == 1 else (1 / 3, 1 / 6)
    runs = [fh.solve(quadratic({"interval": [0, 1], "size": size, "degree": degree})) for size in sizes]
    errors = [abs(run.value - EXACT) for run in runs]
    assert np.log2(errors[0] / errors[1]) > order - 0.2
    assert all(error <= run.summary["error_estimate"] for error, run in zip(errors, runs, strict=True))


def test_order_in_time():
    from fe_harvest.case.continuous import ModelBuilder
    from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, hierarchy_for
    from fe_harvest.families.spatial.discrete.problem import DiscreteProblem

    pass
    from fe_harvest.families.spatial.steady.states import first_state
    from fe_harvest.problem.time_grid import TimeGrid

    model = ModelBuilder(quadratic({"interval": [0, 1], "size": 0.25}, initial=1)).model
    problem = DiscreteProblem(model, hierarchy_for(model, MPI.COMM_WORLD, MESH_BYTES).space(0))
    solver, errors = Approach(first_state(problem)), []
    for steps in (16, 32):
        grid = TimeGrid(np.linspace(0, 16, steps + 1), RHO)
        guess = Solution(
            problem, closures.endless(grid), np.zeros((len(problem.initial), 2, 3 * steps + 1)), problem.initial
        )
        path = solver.solve(guess, NewtonSettings(1e-10))
        errors.append(abs(path.value + riccati(0)))
    solver.close()
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.5)


@pytest.mark.slow
def test_tolerance_refines_until_it_is_met():
    run = fh.solve(quadratic({"interval": [0, 1], "size": 0.25, "degree": 1}), tolerance=1e-4)
    assert abs(run.value - EXACT) <= run.summary["error_estimate"] <= 1e-4 * abs(run.value)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ufl_terms_on_the_users_own_simplices(dimension):
    water = (
        mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
        if dimension == 2
        else mesh.create_unit_cube(MPI.COMM_WORLD, 4, 1, 1)
    )
    x, growth = ufl.SpatialCoordinate(water), fem.Constant(water, GROWTH)
    case = quadratic({"mesh": water}, initial=1 + ufl.cos(np.pi * x[0])).set({"species.v.growth": lambda v: growth * v})
    run = fh.solve(case)
    assert abs(run.value - EXACT) <= run.summary["error_estimate"] < 2e-3
    assert run.function("stock_v", 0).x.array.max() == pytest.approx(2)


def test_the_sweeps_feedback_is_a_share_of_the_riccati_gain():
    from fe_harvest.families.spatial.linear import feedback
    from fe_harvest.families.spatial.steady.states import steady_system

    problem = problem_of(quadratic({"interval": [0, 1], "size": 0.25}))
    fields = np.ones((len(problem.initial), 2, 1))
    system = steady_system(problem, np.ones(2))
    entries = linearised(system, system.pack(fields)).pointwise
    gain = feedback.feedback(problem, problem.transports, entries, fields[:, 1:, 0])
    assert gain.item() == pytest.approx(-2 * riccati(0) * feedback._CAUTION)


@pytest.mark.parametrize(("start", "rho", "cost"), [(1, 0.1, 0.5), (0.1, 0.1, 0.5), (0.2, 0.1, 0.01), (1, 3, 0.05)])
def test_the_best_constant_effort_matches_the_logistic_closed_form(start, rho, cost):
    def loss(e):
        def stock(t):
            return 1 / (np.exp((e - 1) * t) / start - np.expm1((e - 1) * t) / (1 - e))

        return (cost * e * e + e / 10) / rho - quad(lambda t: np.exp(-rho * t) * e * stock(t), 0, 30 / rho)[0]

    exact = minimize_scalar(loss, bounds=(0, 0.9 if rho < 1 else 5))
    case = fh.Case(
        model="spatial",
        discount=rho,
        domain={"interval": [0, 1], "size": 0.25},
        species={"v": {"diffusion": 1, "growth": "v * (1 - v)", "initial": start}},
        controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": f"e * v - {cost} * e^2 - e / 10"}},
    )
    found = fh.solve(case).summary["best_constant"]
    assert found["value"] == pytest.approx(-exact.fun, rel=3e-4)
    assert found["controls"]["e"] == pytest.approx(exact.x, rel=0.03)
    assert found["exhausts"] == (exact.x > 1)


def test_the_best_constant_effort_earns_its_value_where_the_mesh_matters():
    case = fh.Case(
        model="spatial",
        discount=0.05,
        domain={"interval": [0, 20], "size": 1, "degree": 1, "zones": {"open": "x < 7.3"}},
        species={"v": {"diffusion": 1, "growth": "v * (1 - v)", "initial": 1}},
        controls={"e": {"on": "open", "min": 0, "removal": {"v": "e * v"}, "profit": "e * v - 0.3 * e^2"}},
    )
    found = fh.solve(case).summary["best_constant"]
    assert fh.simulate(case, found["controls"]).value == pytest.approx(found["value"], rel=2e-5)


def test_coupled_controls_and_species_match_the_matrix_riccati_equation():
    case = fh.Case(
        model="spatial",
        discount=RHO,
        domain={"interval": [0, 1], "size": 0.25},
        species={
            "p": {"diffusion": 1, "growth": "-p + 0.5 * q", "initial": 1},
            "q": {"diffusion": 1, "growth": "-0.3 * p - 0.2 * q", "initial": 2},
        },
        controls={
            "u": {"removal": {"p": "u"}, "profit": "-p^2 - u^2 - 1.8 * u * w"},
            "w": {"removal": {"q": "w"}, "profit": "-q^2 - w^2"},
        },
    )
    cost = solve_continuous_are(
        np.array([[-1, 0.5], [-0.3, -0.2]]) - RHO / 2 * np.eye(2), -np.eye(2), np.eye(2), [[1, 0.9], [0.9, 1]]
    )
    assert fh.solve(case).value == pytest.approx(-np.array([1, 2]) @ cost @ [1, 2], rel=2e-5)


def test_flow_and_varying_diffusion_settle_to_the_closed_form():
    """Without flux, (1 + x) v′ = 2 v, so v is a multiple of (1 + x)²."""
    case = quadratic({"interval": [0, 1]}, initial=1).set(
        {"species.v.growth": 0, "species.v.diffusion": "1 + x", "species.v.flow": [2]}
    )
    x = np.linspace(0, 1, 5)
    assert fh.simulate(case, {"u": 0}).sample("stock_v", x)[:, 0, -1] == pytest.approx((1 + x) ** 2 * 3 / 7, rel=1e-6)


@pytest.mark.slow
def test_a_river_with_flow_a_zone_and_a_bound_earns_its_value():
    case = fh.Case(
        model="spatial",
        discount=0.05,
        domain={"rectangle": [[0, 0], [10, 2]], "size": 1, "zones": {"reserve": "x < 3", "open": "1 - reserve"}},
        species={"v": {"diffusion": 0.5, "flow": [0.2, 0], "growth": "v * (1 - v / 5e4)", "initial": 5e4}},
        controls={
            "e": {"on": "open", "min": 0, "max": 0.6, "removal": {"v": "e * v"}, "profit": "2 * e * v - 1e4 * e^2"}
        },
    )
    run = fh.solve(case)
    assert run.summary["target"]["controls"]["e"]["max"] == 0.6
    assert run.sample("effort_e", [[1, 1]]).max() == 0
    assert fh.simulate(case, policy=run).value == pytest.approx(run.value, rel=1e-4)
    assert run.summary["best_constant"]["value"] < run.value


@pytest.fixture(scope="module")
def coast():
    return fh.solve("coast")


def test_the_optimal_policy_earns_its_value_and_perturbed_ones_less(coast):
    assert fh.simulate("coast", policy=coast).value == pytest.approx(coast.value, rel=2e-5)
    effort = coast._outcome.fields["path"].values["effort_k"]
    times, original = coast.axes()["frames"], effort.copy()
    for factor in (0.9, 1 + 0.1 * (times < 1), 1 - 0.2 * (times < 1)):
        effort[:] = original * factor
        assert fh.simulate("coast", policy=coast).value < coast.value - 1e-4
    effort[:] = original


def test_catch_balances_growth_in_the_steady_state():
    state, x = fh.steady("coast"), np.linspace(0, 20, 4001)
    v = state.sample("stock_v", x).ravel()
    assert np.trapezoid(-v * (v - 0.6) * (v - 1), x) == pytest.approx(state.summary["catch"]["v"], rel=1e-3)


def test_an_effort_that_empties_the_shore_can_be_simulated():
    run = fh.simulate(fh.load("coast", {"domain.size": 0.5}), {"k": 0.3})
    assert run.tables["path"]["stock_v"][-1] < 1e-3
    assert run.value < 4


def test_linear_profit_without_a_bound_is_refused_with_advice():
    case = fh.load("coast", {"definitions.catch": "k * v"})
    assert "quadratic cost" in refusal(fh.steady, case)


def refined_path_to_target(model):
    meshes = Meshes(model, MPI.COMM_WORLD, MESH_BYTES)
    problem = DiscreteProblem(model, meshes.space(0))
    rough = path_to_best_target(problem, problem.initial, thorough=False, is_persistent=True).plan
    return refined([SpatialGrids(problem, meshes, keeps=False, start=lambda each: each.initial)], rough).plan


def path_on_the_lake():
    """Its value, its target's profit, and its stock at two places."""
    from fe_harvest.case.continuous import ModelBuilder

    pass
    from fe_harvest.numerics.patch import transfer

    model = ModelBuilder(fh.load("lake", {"domain.size": 4, "domain.degree": 1})).model
    path = refined_path_to_target(model)
    space, places = path.problem.space, np.array([[-5.0, 0], [8, -2]])
    stock = transfer(space.comm, space.patch, space.halo.fill(path.unknowns[:, 0]), places)
    return [path.value, path.accounts["profit"][-1], *stock.ravel().tolist()]


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    code = "from test_spatial import *; x = path_on_the_lake(); MPI.COMM_WORLD.rank or print(list(map(float, x)))"
    assert on_ranks(3, code) == pytest.approx(path_on_the_lake(), rel=1e-8, abs=1e-8)


def test_multigrid_gives_what_factorisation_gives():
    case = fh.load("lake", {"domain.size": 3})
    direct = fh.steady(case).summary
    with default_options("", {"harvest_direct_limit": 0, "harvest_factorised_limit": 0}):
        iterative = fh.steady(case).summary
    assert (iterative["value"], iterative["defect"]) == (pytest.approx(direct["value"], rel=1e-9), direct["defect"])


@pytest.mark.slow
def test_users_petsc_options_win(tmp_path):
    done = cli("steady", "coast", "--out", tmp_path / "a", env={"PETSC_OPTIONS": "-snes_max_it 0"})
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    options = {"PETSC_OPTIONS": "-snes_monitor -pc_factor_mat_solver_type superlu_dist"}
    assert summary_of("steady", "coast", out=tmp_path / "b", env=options)["value"] == pytest.approx(4.094872, rel=1e-6)


@pytest.mark.slow
@needs_shared
def test_cheap_effort_on_lake_constance(tmp_path):
    words = ("solve", ROOT / "tests/cases/constance.toml", "--set", "c=0.1", "--set", "domain.size=4")
    summary = summary_of(*words, "--no-report", out=tmp_path)
    assert summary["target"]["defect"] == 0
    assert summary["value"] > summary["target"]["value"] > 229.7


def test_a_users_own_mesh_is_never_refined_behind_their_back():
    case = quadratic({"mesh": mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), "size": 0.1})
    assert "refine it yourself" in refusal(fh.steady, case)


@pytest.mark.slow
def test_symmetric_and_incomplete_factors_precondition_a_path_as_well_as_whole_ones(monkeypatch):
    from fe_harvest.case.continuous import ModelBuilder
    from fe_harvest.families.spatial.linear import stage_inverses

    def solved():
        model, before = ModelBuilder(fh.load("lake", {"domain.size": 3})).model, WORK["krylov_iterations"]
        path = refined_path_to_target(model)
        return path.value, WORK["krylov_iterations"] - before

    value, iterations = solved()
    monkeypatch.setattr(stage_inverses, "_SETTINGS", stage_inverses.StageCosts(lean_factors=0))
    assert iterations > 0
    # Without this, such a matrix of degree 2 would go to multigrid.
    with default_options("", {"harvest_factorised_limit": 10**6}):
        assert solved() == (pytest.approx(value, rel=1e-9), pytest.approx(iterations, rel=0.1))
