"""Continuation with limits and for cohorts, curves in two parameters, and optimal cycles, against closed forms."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT, on_ranks, refusal
from scipy.optimize import brentq

import fe_harvest as fh
from fe_harvest.analyses.diagram import Second, add_curves, describe_sweep
from fe_harvest.case.cohorts import FisheryBuilder
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.errors import LimitNotMet
from fe_harvest.families.age.long_run import steady_state
from fe_harvest.families.age.periodic import Properness
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.problem.outcome import Outcome
from fe_harvest.solvers.continuation.arclength import Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower
from fe_harvest.solvers.continuation.systems import ParametrisedSystem, net_crossings

MUDDY = fh.load(ROOT / "tests/cases/muddy.toml")
EMISSIONS = fh.load(ROOT / "tests/cases/emissions.toml")
LOGISTIC = fh.Case(
    model="spatial",
    discount=0.1,
    parameters={"floor": 0.3},
    species={"v": {"growth": "v * (1 - v)", "initial": 0.8}},
    controls={"u": {"min": 0, "max": 2, "removal": {"v": "u * v"}, "profit": "u * v"}},
    totals={"stock": "v"},
    limits={"stock": {"min": "floor"}},
)


@pytest.mark.slow
def test_a_floor_starts_to_bind_at_the_golden_rule_and_ends_the_branch_at_the_capacity():
    run = fh.branch(LOGISTIC, "floor", 1.3)
    (point,) = run.summary["points"]
    assert (point["kind"], point["limit"], point["binds"]) == ("limit", "limits.stock.min", True)
    assert point["at"] == pytest.approx((1 - 0.1) / 2, abs=1e-5)
    assert run.summary["branches"][0]["ended"] == "limit"
    assert run.summary["end"]["at"] == pytest.approx(1, abs=1e-4)
    table = run.tables["branch-0"]
    stock = np.clip(table["parameter"], 0.45, 1)
    assert table["profit"] == pytest.approx(stock * (1 - stock), abs=1e-4)
    assert "cannot be met" in repr(run)


def test_a_sweep_in_even_steps_places_a_limit_and_ends_where_it_cannot_be_met():
    def state_at(floor):
        if floor > 0.77:
            raise LimitNotMet("limits.stock.min cannot be met")
        return {"profit": 1.0, "limits": {"stock": {"price": max(floor - 0.33, 0)}}}

    summary = describe_sweep(np.linspace(0, 1, 11), state_at).summary
    assert [point["at"] for point in summary["points"]] == pytest.approx([0.33], abs=1e-4)
    assert summary["branches"][0]["limit"] == "limits.stock.min"
    assert summary["end"]["at"] == pytest.approx(0.77, abs=1e-4)


def muddy_condition(stock, b, rho):
    """The steady states of the lake are the roots of this, by hand."""
    return rho + b - 2 * stock / (1 + stock**2) ** 2 - stock * (b * stock - stock**2 / (1 + stock**2))


class Cubic(ParametrisedSystem):
    """x³ − q x = p − q / 10, whose folds meet in a cusp at p = q = 0."""

    comm, tolerance, weights, q = MPI.COMM_SELF, 1e-12, np.ones(1), 1.0

    def residual(self, x, p):
        return x**3 - self.q * x - p + self.q / 10

    def linearise(self, x, p):
        return SimpleNamespace(solve=lambda b, rtol=0: b / (3 * x**2 - self.q), close=lambda: None)

    def with_parameter(self, name, value):
        other = Cubic()
        other.q = value
        return other


def test_a_curve_of_folds_turns_at_its_cusp_and_returns_as_the_other_fold():
    tracer = Tracer(Cubic(), -1, 1)
    start = np.array([brentq(lambda x: Cubic().residual(x, -1), -2, -1)])
    branch = BranchFollower(tracer).complete("branch", lambda: tracer.begin(start, -1, 1))
    outcome = Outcome({})
    add_curves(outcome, tracer, branch, Second("q", 1.0, -0.5))
    (curve,) = outcome.summary["curves"]
    fold = 2 / 27**0.5
    assert (curve["begins"], curve["at"], curve["second"]) == pytest.approx((0.1 + fold, 0.1 - fold, 1), abs=1e-6)
    assert curve["cusps"] == [pytest.approx({"at": 0, "second": 0}, abs=1e-6)]
    p, q = (np.array(outcome.tables["curve-0"][key]) for key in ("parameter", "second"))
    assert 27 * (p - q / 10) ** 2 == pytest.approx(4 * q**3, abs=1e-5)


def test_the_answer_names_the_best_state_at_an_end_and_tells_states_apart():
    from fe_harvest.output.figures.frames import slider_frames

    run = fh.branch(MUDDY.set(b=0.7), "b", 0.8)
    (best,) = run.summary["best"]
    assert (best["at"], best["defect"], run.summary["end"]["defect"]) == (0.7, 0, 1)
    assert best["species"]["P"]["mean"] == pytest.approx(brentq(muddy_condition, 0.3, 0.55, (0.7, 0.03)), rel=1e-7)
    assert "the best of the 2 states found" in repr(run)
    captions = slider_frames(run._run, "branch-0")[1]
    assert len(set(captions)) == len(captions)
    assert "must be another" in refusal(fh.branch, MUDDY, "b", 0.8, second="b", second_to=1)
    assert "together" in refusal(fh.branch, MUDDY, "b", 0.8, second="c")


@pytest.mark.slow
def test_a_curve_of_hopf_points_keeps_imaginary_eigenvalues():
    (curve,) = fh.branch(EMISSIONS, "rho", 0.7, second="damage", second_to=0.21).summary["curves"]
    rho, damage = curve["at"], curve["second"]
    # The canonical system by hand, in emissions, stock and their shadow prices.
    slope = rho - damage / (1 + rho)
    jacobian = [[0, 0, 1 / 300, 0], [1, slope, 0, 0], [0, 0, rho, -1], [0, 2 * (1 + rho), 0, rho - slope]]
    assert (curve["kind"], damage) == ("hopf", 0.21)
    assert abs(np.linalg.eigvals(jacobian).real).min() < 1e-6


@pytest.mark.slow
def test_cycles_on_a_uniform_coast_on_two_ranks_are_those_of_the_well_mixed_stock():
    code = """
import json, fe_harvest as fh
from mpi4py import MPI
coast = {"domain.interval": [0, 1], "domain.size": 0.25, "species.stock.diffusion": 1, "species.emissions.diffusion": 1}
summary = fh.branch(fh.load("cases/emissions.toml", coast, rho=0.57), "rho", 0.6, switch=True).summary
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summary["cycles"]))
"""
    (cycle,) = on_ranks(2, code)
    # Below the Hopf point the smaller of the two cycles repels.
    assert (cycle["at"], cycle["defect"]) == (0.57, 1)
    assert cycle["period"] == pytest.approx(37.165, abs=1e-3)


@pytest.mark.slow
def test_solve_takes_a_cycle_as_its_target():
    target = fh.solve(EMISSIONS.set(rho=0.6)).summary["target"]
    assert (target["period"], target["profit"], target["defect"]) == pytest.approx((41.57788, 0.0699791, 0), rel=1e-5)


TWO_AGES = fh.Case(
    model="cohort",
    discount_factor=0.9,
    max_effort=5,
    parameters={"c": 0.2, "floor": 0.0},
    cost="c * effort",
    at_age={"mortality": [0.2, 0.2], "weight": [1, 1], "selectivity": [1, 0], "maturity": [0, 1]},
)


@pytest.mark.slow
def test_a_cohort_floor_binds_from_the_free_optimum_until_no_fishing_is_left():
    summary = fh.branch(TWO_AGES.set({"limits.ssb.min": "floor", "floor": 0.1}), "floor", 1.0).summary
    free = brentq(lambda f: slope(f) - 0.2, 0.1, 4)
    assert "swept" not in summary
    assert [point["at"] for point in summary["points"]] == pytest.approx([np.exp(-0.2 - free)], abs=1e-6)
    assert (summary["branches"][0]["ended"], summary["end"]["at"]) == ("limit", pytest.approx(np.exp(-0.2), abs=1e-5))


def catch(effort):
    return effort * (1 - np.exp(-effort - 0.2)) / (effort + 0.2)


def slope(effort):
    return catch(effort + 1e-20j).imag / 1e-20


def test_free_entry_of_cohorts_rests_where_effort_earns_nothing():
    summary = fh.branch(TWO_AGES, "c", 0.5, open_access=True).summary
    assert summary["game"] == "open access"
    assert summary["end"]["effort"] == pytest.approx(brentq(lambda f: catch(f) - 0.5 * f, 0.1, 5), rel=1e-6)


@pytest.mark.slow
def test_a_cohort_optimum_starts_to_swing_where_a_long_plan_stops_being_concave():
    case = fh.load("hake", {"parameters.c": 3e4, "cost": "c * effort^2", "discount_factor": 0.999})
    (point,) = fh.branch(case, "c", 1e4).summary["points"]
    assert point["kind"] == "hopf"

    def greatest_curvature(c):
        plan = EffortPlan.of_plan(FisheryBuilder(case.set(c=c, horizon=120)).fishery, 0, 0)
        level = np.full(120, fh.steady(case.set(c=c)).summary["effort"])
        gradient = plan.scaled_objective(1.0)
        above, here = (gradient((level + h * (np.arange(120) == 60)) * plan.scale)[1] for h in (1e-5, 0))
        return np.fft.fft(np.roll(above - here, -60)).real.max()

    assert greatest_curvature(1.2 * point["at"]) < 0 < greatest_curvature(0.8 * point["at"])


def test_a_parameter_within_a_list_by_age_has_its_sensitivity():
    case = TWO_AGES.set({"parameters.w": 1.0, "at_age.weight": ["w", 1], "discount_factor": 1})
    state = fh.steady(case).summary
    assert state["sensitivities"]["w"] == pytest.approx(catch(state["effort"]), rel=1e-4)


AGES = fh.Case(
    model="age",
    parameters={"c": 0.15, "floor": 1.0},
    age={"max": 10, "cells": 24},
    definitions={"w": "(1 - exp(-0.4 * a))^3"},
    totals={"S": "w * n * (a > 3)"},
    species={"n": {"mortality": 0.2, "fertility": "4 * w * (a > 3) / (1 + 2 * S)", "initial": "exp(-0.3 * a)"}},
    controls={
        "e": {
            "varies": ["time"],
            "min": 0,
            "max": 1,
            "removal": {"n": "e * n"},
            "profit": "w * e * n",
            "cost": "c * e^2",
        }
    },
)


@pytest.mark.slow
def test_an_age_model_starts_to_swing_where_the_properness_test_changes_its_sign():
    point, *_ = fh.branch(AGES, "c", 0.11).summary["points"]
    assert point["kind"] == "hopf"
    state, _ = steady_state(Resolution.stationary(ModelBuilder(AGES.set(c=point["at"])).model, MPI.COMM_SELF), 0.0)
    curvatures = [Properness(state, 0)(period) for period in np.linspace(5, 11, 13)]
    # The cost alone would give −c.
    assert abs(max(curvatures)) < 0.01 * point["at"]


@pytest.mark.slow
def test_a_floor_of_an_age_model_binds_from_the_free_optimum_until_no_fishing_is_left():
    case = AGES.set({"controls.e.cost": 0, "discount": 0.05})
    summary = fh.branch(case.set({"limits.S.min": "floor", "floor": 0.4}), "floor", 3).summary
    free, unfished = (fh.steady(case.set({"controls.e.max": top})).summary["totals"]["S"]["mean"] for top in (1, 0))
    assert "swept" not in summary
    assert [point["at"] for point in summary["points"]] == pytest.approx([free], rel=1e-4)
    assert (summary["branches"][0]["ended"], summary["end"]["at"]) == ("limit", pytest.approx(unfished, rel=1e-4))


@pytest.mark.slow
def test_a_seasonal_age_model_is_continued_under_a_yearly_quota():
    quota = {"period": 2, "totals.landed": "w * e * n", "limits.landed": {"max": "floor", "per": "period"}}
    case = AGES.set({**quota, "age.cells": 10, "discount": 0.05, "controls.e.cost": "(2 + sin(pi * t)) * e^2"})
    summary = fh.branch(case.set(floor=0.27), "floor", 0.2).summary
    assert "swept" not in summary
    assert [point["kind"] for point in summary["points"]] == ["limit"]
    assert summary["end"]["profit"] == pytest.approx(fh.steady(case.set(floor=0.2)).summary["profit"], rel=1e-3)


@pytest.mark.slow
def test_a_linear_effort_in_a_water_is_continued_to_its_steady_state():
    case = fh.load("reserve", {"domain.size": 0.25})
    summary = fh.branch(case, "cost", 0.3).summary
    assert "swept" not in summary
    assert summary["end"]["profit"] == pytest.approx(fh.steady(case.set(cost=0.3)).summary["profit"], rel=1e-6)


def on_a_coast(case, *species, size=0.25):
    """The same stocks, alike all along a coast."""
    return case.set({"domain.interval": [0, 1], "domain.size": size} | {f"species.{s}.diffusion": 1 for s in species})


PREDATORS = fh.Case(
    model="spatial",
    discount=0.05,
    parameters={"K": 1.0},
    species={
        "prey": {"growth": "prey * (1 - prey / K) - 2 * prey * cod / (1 + prey)", "initial": 0.5},
        "cod": {"growth": "2 * prey * cod / (1 + prey) - 0.4 * cod", "initial": 0.4},
    },
    controls={"u": {"min": 0, "removal": {"cod": "u * cod"}, "profit": "u * cod - 3 * u^2"}},
)


@pytest.mark.slow
@pytest.mark.parametrize("case", [PREDATORS, on_a_coast(PREDATORS, "prey", "cod")], ids=["well mixed", "coast"])
def test_free_entry_starts_to_cycle_where_the_trace_of_its_jacobian_vanishes(case):
    def trace(capacity):
        # Free entry gives u = cod / 3.
        def cod(prey):
            return (1 - prey / capacity) * (1 + prey) / 2

        prey = brentq(lambda prey: 2 * prey / (1 + prey) - 0.4 - cod(prey) / 3, 0.01, capacity)
        return 1 - 2 * prey / capacity - 2 * cod(prey) / (1 + prey) ** 2 - cod(prey) / 3

    (point,) = fh.branch(case, "K", 8, open_access=True).summary["points"]
    assert (point["kind"], point["at"]) == ("hopf", pytest.approx(brentq(trace, 1, 8), rel=1e-5))


def emitter(player):
    profit = f"(emissions - damage * stock) / 2 - {player} - 300 * {player}^2"
    return {"guess": 0, "player": player, "removal": {"emissions": player}, "profit": profit}


@pytest.mark.slow
def test_two_players_on_two_ranks_start_to_cycle_where_their_joint_flow_has_imaginary_eigenvalues():
    code = f"""
import json, fe_harvest as fh
from mpi4py import MPI
coast = {{"domain.interval": [0, 1], "domain.size": 0.25}}
coast |= {{"species.stock.diffusion": 1, "species.emissions.diffusion": 1}}
case = fh.load("cases/emissions.toml", coast | {{"controls": { {name: emitter(name) for name in "ab"} }}}, rho=0.2)
summary = fh.branch(case, "rho", 0.6, compete=True).summary
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summary["points"]))
"""
    (point,) = on_ranks(2, code)
    rho = point["at"]
    # By hand, with both players' shadow prices alike. Each has half of the gains and the whole cost of its own change.
    slope = rho - 0.1 / (0.5 + rho)
    jacobian = [[0, 0, 1 / 300, 0], [1, slope, 0, 0], [0, 0, rho, -1], [0, 2 * (0.5 + rho), 0, rho - slope]]
    assert point["kind"] == "hopf"
    assert abs(np.linalg.eigvals(jacobian).real).min() < 1e-6


def test_an_eigenvalue_that_leaves_the_far_end_of_a_spectrum_is_no_crossing():
    near = np.array([-0.01 + 1j, -0.01 - 1j, 1.5, -2, 3.0])
    assert net_crossings(np.append(near, -9), np.append(near + 0.005, 9)) == 0
    assert net_crossings(np.append(near, -9), np.append(near + 0.02, 9)) == 2
    assert net_crossings(np.array([-1, 0.1, np.inf]), np.array([-1, -0.1, np.inf])) == 1


def capped(level, **changes):
    return EMISSIONS.set({"totals.P": "stock", "limits.P.max": level, **changes})


@pytest.mark.slow
def test_a_limit_that_never_binds_leaves_the_cycles_as_they_are():
    (cycle,) = fh.branch(capped(3, rho=0.57), "rho", 0.6, switch=True).summary["cycles"]
    assert (cycle["at"], cycle["defect"]) == (0.57, 1)
    assert cycle["period"] == pytest.approx(37.165, abs=2e-3)


@pytest.mark.slow
def test_cycles_grow_until_they_meet_a_limit_and_then_keep_it():
    run = fh.branch(capped(0.745, rho=0.57), "rho", 0.59, switch=True)
    (cycle,) = run.summary["cycles"]
    assert "limit" in list(run.tables["cycles-0"]["kind"])
    assert cycle["species"]["stock"]["max"] == pytest.approx(0.745, abs=2e-5)
    # The steady state, at 0.732, solves the same equations.
    assert (cycle["species"]["stock"]["min"] < 0.72, cycle["defect"]) == (True, 0)


@pytest.mark.slow
def test_solve_takes_a_cycle_under_a_limit_as_its_target():
    run = fh.solve(capped(0.8, rho=0.6))
    target = run.summary["target"]
    assert (target["species"]["stock"]["max"], target["defect"]) == (pytest.approx(0.8, abs=1e-5), 0)
    cycle = run.tables["cycle"]
    # The stock's own equation, summed over one period.
    growth = cycle["stock_emissions"] - cycle["stock_stock"] * (1 - cycle["stock_stock"])
    assert np.trapezoid(growth, cycle["time"]) / target["period"] == pytest.approx(0, abs=1e-4)
    assert target["species"]["stock"]["min"] < 0.6


@pytest.mark.slow
def test_an_age_model_on_a_uniform_coast_starts_to_swing_where_the_well_mixed_one_does():
    case = on_a_coast(AGES, "n", size=0.5).set({"controls.e.varies": ["time", "space"]})
    (point,) = fh.branch(case, "c", 0.147, switch=True).summary["points"]
    (mixed,) = fh.branch(AGES, "c", 0.147).summary["points"]
    assert (point["kind"], point["at"]) == ("hopf", pytest.approx(mixed["at"], rel=1e-4))


def test_a_limit_that_is_slack_leaves_the_steady_state_of_a_stock_without_growth_as_it_is():
    limited = fh.steady(EMISSIONS.set({"totals.change": "k", "limits.change.max": 0.003})).summary
    assert limited["species"]["stock"]["mean"] == pytest.approx((1 + 0.5 - 0.2 / 1.5) / 2, rel=1e-6)
