"""Exhaustion, rival optima, and the evidence that comes with an answer."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from helpers import ROOT, on_ranks, problem_of
from scipy.optimize import brentq

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discretisation import SpatialDiscretisation
from fe_harvest.families.spatial.guesses.policies import REBUILDING, first_guess
from fe_harvest.families.spatial.optimisation.local_solve import solved
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.solutions.second_order import uphill_directions
from fe_harvest.families.spatial.solutions.time_grids import path_closure
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.multistart import Multistart

CASES = ROOT / "tests" / "cases"


def verdicts(summary):
    return {check["name"]: check["holds"] for check in summary["checks"]}


def hotelling(stock, rho=0.1):
    """The value of a mine with the profit h − h²/2, whose catch is 1 − exp(ρ (t − T)) until it is empty at T."""
    end = brentq(lambda end: end + np.expm1(-rho * end) / rho - stock, 0, 100)
    return np.expm1(-rho * end) ** 2 / (2 * rho)


def mine(initial=2):
    return fh.Case(
        model="spatial",
        discount=0.1,
        species={"v": {"growth": 0, "initial": initial}},
        controls={"h": {"min": 0, "removal": {"v": "h"}, "profit": "h - h^2 / 2"}},
    )


def test_a_stock_that_does_not_grow_is_exhausted_by_hotellings_rule():
    summary = fh.solve(mine()).summary
    assert abs(summary["value"] - hotelling(2)) <= summary["error_estimate"] < 1e-4
    assert summary["exhausts"] == ["v"]
    assert summary["keeping_value"] == pytest.approx(hotelling(2 * (1 - summary["keeping_share"])), rel=1e-5)
    names = ("rivals", "constant efforts", "second order", "replay", "maximum principle", "concavity")
    assert verdicts(summary) == dict.fromkeys(names, True)


def test_a_simulated_catch_ends_with_the_stock_unless_the_floor_is_lifted():
    run = fh.simulate(mine(), {"h": 0.5})
    assert run.value == pytest.approx(0.375 * -np.expm1(-0.4) / 0.1, rel=1e-4)
    assert run.tables["path"]["stock_v"].min() > -1e-4
    assert fh.simulate(mine().set({"species.v.min": -np.inf}), {"h": 0.5}).value == pytest.approx(3.75, rel=1e-6)


@pytest.mark.parametrize(
    "water", [{}, pytest.param({"domain": {"interval": [0, 1], "size": 0.25}, "species.v.diffusion": 0.1}, id="coast")]
)
@pytest.mark.parametrize(
    ("profit", "earned"),
    [
        ("h - 0.1 * (h > 0)", lambda h: h - 0.1),
        ("h - 0.1 * (1 - exp(-h / 0.001))", lambda h: h - 0.1),
        ("sqrt(h)", np.sqrt),
    ],
)
def test_a_catch_costs_and_earns_nothing_once_the_stock_is_gone(profit, earned, water):
    case = mine().set({"controls.h.profit": profit, **water})
    for catch in (0.3, 0.64, 0.81):
        until_empty = -np.expm1(-0.1 * 2 / catch) / 0.1
        assert fh.simulate(case, {"h": catch}).value == pytest.approx(earned(catch) * until_empty, rel=5e-4)


def test_a_catch_that_is_cut_to_an_inflow_earns_what_that_lesser_catch_does():
    run = fh.simulate(mine().set({"species.v.growth": 0.1}), {"h": 0.6})
    until_empty = -np.expm1(-0.1 * 2 / 0.5) / 0.1
    assert run.value == pytest.approx(0.42 * until_empty + 0.095 * (10 - until_empty), rel=5e-4)


@pytest.mark.slow
def test_fishing_out_is_compared_with_rebuilding():
    summary = fh.solve(fh.load(CASES / "depensation.toml")).summary
    assert (summary["value"], summary["keeping_value"]) == pytest.approx((0.046428, 0.0347), rel=1e-3)
    assert summary["keeping_share"] is None
    assert verdicts(summary)["concavity"] is None


def uphill_from_rest(reward):
    """With v′ = −u from rest, ∫ a v² − u² on (0, 1.5) curves upwards for each (k − ½) π / 1.5 below √a."""
    case = fh.Case(
        model="spatial",
        horizon=1.5,
        domain={"interval": [0, 0.01], "size": 0.002},
        species={"v": {"diffusion": 1, "growth": 0, "initial": 0}},
        controls={"u": {"min": -1, "max": 1, "removal": {"v": "u"}, "profit": f"{reward} * v^2 - u^2"}},
    )
    plain = problem_of(case)
    problem = DiscreteProblem(plain.model, plain.space, "kept")
    guess = first_guess(problem, path_closure(problem), problem.initial, REBUILDING)
    guess.unknowns[:] = 0
    return uphill_directions(solved(guess))


def test_uphill_directions_count_the_conjugate_points():
    assert [uphill_from_rest(reward) for reward in (0.5, 4, 16)] == [0, 1, 2]


@pytest.mark.slow
def test_uphill_directions_are_the_same_on_two_ranks():
    code = (
        "from mpi4py import MPI; from test_trust import uphill_from_rest\n"
        "found = [uphill_from_rest(reward) for reward in (0.5, 16)]\n"
        "MPI.COMM_WORLD.rank or print(found)"
    )
    assert on_ranks(2, code) == [0, 2]


def test_the_error_on_a_mesh_without_a_coarser_one_is_covered(tmp_path):
    """Across a strip the coast is the same as in one dimension, where collocation gives its steady value."""
    gmsh.initialize(interruptible=False)
    gmsh.open(str(ROOT / "meshes/coast.geo"))
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "strip.msh"))
    gmsh.finalize()
    summary = fh.steady(fh.load("coast", {"domain.file": tmp_path / "strip.msh", "domain.degree": 1})).summary
    error = abs(summary["profit"] - 5 * 0.03 * 4.094872)
    assert 1e-5 < error <= summary["profit_error_estimate"] < 10 * error


def test_a_switch_at_the_end_of_a_slow_approach_is_placed():
    """The largest catch is little above the greatest growth, and takes the stock down to the golden rule's."""
    r, rho, most, start = 0.941, 0.159, 0.2565, 1.48
    case = mine(start).set({"discount": rho, "species.v.growth": f"{r} * v * (1 - v)"})
    summary = fh.solve(case.set({"controls.h.profit": "h", "controls.h.max": most})).summary
    golden, excess = (1 - rho / r) / 2, most - r / 4
    arrival = -np.diff(np.arctan((np.array([start, golden]) - 0.5) * np.sqrt(r / excess)))[0] / np.sqrt(r * excess)
    value = (most - (most - r * golden * (1 - golden)) * np.exp(-rho * arrival)) / rho
    (switch,) = summary["switches"]["h"]
    assert abs(switch["time"] - arrival) <= switch["error_estimate"] < 0.1
    assert abs(summary["value"] - value) <= summary["error_estimate"] < 1e-4


@pytest.mark.slow
def test_the_error_covers_a_trickle_from_an_empty_sea():
    """The stock is doomed, and the first fish is worth infinitely much. The value is dynamic programming's."""
    changes = {"species.v.growth": "0.237 * v * (v - 0.298) * (1 - v)", "controls.h.profit": "h^0.426"}
    summary = fh.solve(mine(0.192).set(changes | {"discount": 0.00263})).summary
    assert abs(summary["value"] - 3.07978) <= summary["error_estimate"]


@pytest.mark.slow
def test_a_stock_that_would_grow_without_bound_is_kept_at_a_price():
    """v′ = a v − u at the cost v² + u² is worth −p v², where p² − (2 a − ρ) p = 1."""
    changes = {"species.v.growth": "0.3 * v", "controls.h": {"removal": {"v": "h"}, "profit": "-v^2 - h^2"}}
    summary = fh.solve(mine(1).set(changes)).summary
    assert summary["value"] == pytest.approx(-(0.25 + np.sqrt(0.25**2 + 1)), rel=1e-5)
    assert summary["value"] - 0.2 < summary["keeping_value"] < summary["value"]


@pytest.mark.slow
def test_an_ascent_from_far_beyond_a_quota_soon_joins_the_one_from_rebuilding():
    model = ModelBuilder(fh.load("perch")).model
    perch = SpatialDiscretisation(Request(model, Meshes(model, MPI.COMM_WORLD, MESH_BYTES)))
    before = WORK["multigrid_cycles"]
    multistart = Multistart(perch.are_same, perch.polished)
    search = multistart.search
    for starts in perch.first_guesses(search):
        multistart.run(starts)
    assert (len(search.optima), search.failures, search.left_behind) == (1, [], {})
    assert 0 < WORK["multigrid_cycles"] - before < 200
