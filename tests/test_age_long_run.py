import numpy as np
import pytest
from helpers import summary_of
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

import fe_harvest as fh


def survival(a):
    return np.exp(-0.05 * a - 0.01 * a * a)


def test_rate_control_has_the_closed_form_profile():
    run = fh.steady("pond-rate")
    ((start, stop),) = run.summary["harvest_ages"]["u"]
    assert (start, stop) == pytest.approx((3.214, 4.931), abs=0.01)
    profile = run.tables["profile"]
    exact = [
        max(0, survival(a) * (1 - 0.4 * quad(lambda s: 1 / survival(s), 3.214, max(a, 3.214))[0]))
        for a in profile["age"]
    ]
    assert profile["stock_fish"] == pytest.approx(exact, abs=4e-3)
    assert np.all(profile["multiplier_fish"] >= 0)
    assert profile["multiplier_fish"][profile["age"] < 4.8].max() == 0
    # Where the pond is empty and a fish would be taken at once, η = (r + μ) price − price′.
    a = 8.0
    multiplier = (0.1 + 0.02 * a) * 4 * a * a / (9 + a * a) - 72 * a / (9 + a * a) ** 2
    assert np.interp(a, profile["age"], profile["multiplier_fish"]) == pytest.approx(multiplier, rel=0.02)
    assert run.summary["complementarity"] < 1e-3


def test_effort_control_has_the_nonlocal_term_and_the_closed_form_profile():
    run = fh.steady("pond-effort")
    start, crowd = run.summary["harvest_ages"]["w"][0][0], 0.02 * run.summary["totals"]["E"]["mean"]
    assert start == pytest.approx(2.633, abs=0.015)
    profile = run.tables["profile"]
    a = profile["age"]
    assert profile["stock_fish"][1:] == pytest.approx(
        (survival(a) * np.exp(-crowd * a - np.maximum(a - start, 0)))[1:], abs=3e-3
    )
    assert np.all((profile["switching_w"] > 0)[abs(a - start) > 0.03] == (a > start)[abs(a - start) > 0.03])


def selective_profit(effort, first_age):
    """The stationary profile in closed form, with its integrals by quadrature."""

    def integral(weight, crowding, low, high):
        density = lambda a: weight(a) * np.exp(-(0.005 + crowding) * a - effort * max(a - first_age, 0))  # noqa: E731
        return quad(density, low, high, points=[np.clip(first_age, low, high)], epsrel=1e-12)[0]

    crowding = brentq(lambda m: integral(lambda a: 0.16, m, 10, 20) - 1, -1, 1, xtol=1e-14)
    births = 1000 * crowding / integral(lambda a: a / (10 + a), crowding, 0, 30)
    return effort * (births * integral(lambda a: a / (10 + a), crowding, first_age, 30) - 2)


@pytest.mark.slow
def test_a_knife_edge_between_nodes_costs_no_accuracy():
    def error(first_age):
        best = minimize_scalar(lambda v: -selective_profit(v, first_age), bounds=(0.01, 0.1), options={"xatol": 1e-9})
        return abs(
            fh.steady(fh.load("selective", {"age.cells": 300}, first_age=first_age)).summary["profit"] + best.fun
        )

    on_a_node = error(12.0)
    assert on_a_node < 1e-4 * 0.4
    assert max(error(12.03), error(12.077)) < 1.1 * on_a_node


@pytest.mark.slow
def test_collapse_and_optima_at_the_bounds():
    case = fh.load("selective", {"age.cells": 150}, first_age=0)
    collapse = brentq(lambda v: quad(lambda a: 0.16 * np.exp(-(0.005 + v) * a), 10, 20)[0] - 1, 0, 1)
    assert fh.steady(case).summary["collapse_effort"] == pytest.approx(collapse, rel=1e-3)
    assert fh.steady(case.set(c=100)).summary["controls"]["v"]["mean"] == 0
    assert fh.steady(case.set({"controls.v.max": 0.005})).summary["controls"]["v"]["mean"] == pytest.approx(0.005)


@pytest.mark.slow
def test_a_discounted_steady_state_converges_below_the_noise_of_its_values():
    caught = "F * n / (1 + exp(18 - 3 * a))"
    case = fh.Case(
        model="age",
        discount=0.05,
        age={"max": 15},
        definitions={"w": "0.001 * (1 - exp(-0.3 * a))^3", "caught": caught},
        totals={"ssb": "w * n * (a > 3)"},
        species={
            "n": {
                "mortality": 0.25,
                "fertility": "w * (a > 3) * 8000 / (1 + ssb / 500)",
                "initial": "2e6 * exp(-a / 2)",
            }
        },
        controls={
            "F": {
                "min": 0,
                "max": 2,
                "removal": {"n": "caught"},
                "profit": "4000 * w * caught",
                "cost": "2e5 * (F + F^2)",
            }
        },
    )
    steady, path = fh.steady(case).summary, fh.solve(case.set({"age.cells": 30})).tables["path"]
    assert steady["residual"] <= 1e-6
    assert steady["controls"]["F"]["mean"] == pytest.approx(path["effort_F"][-10], rel=0.02)


def test_with_linear_costs_the_discounted_steady_state_is_where_a_blip_of_effort_gains_nothing():
    case = fh.Case(
        model="age",
        discount=0.075,
        age={"max": 23, "cells": 92},
        definitions={"w": "0.92 * (1 - exp(-0.13 * a))^3", "caught": "F * n / (1 + exp(8 - 3.3 * a))"},
        totals={"ssb": "w * n * (a > 5)"},
        species={
            "n": {
                "mortality": 0.117,
                "fertility": "w * (a > 5) * 6.2 / (1 + 0.123 * ssb)",
                "initial": "30 * exp(-a / 5)",
            }
        },
        controls={
            "F": {"min": 0, "max": 1.6, "removal": {"n": "caught"}, "profit": "125 * w * caught", "cost": "2300 * F"}
        },
    )
    state = fh.steady(case)
    best = state.summary["controls"]["F"]["mean"]
    more, less = (fh.simulate(case, {"F": f"{best} + {blip} * (t < 1)"}, start=state).value for blip in (0.01, -0.01))
    assert abs(more - less) / 0.02 < 0.01 * 2300


@pytest.mark.slow
def test_no_cycle_beats_constant_effort_with_unselective_gear():
    summary = fh.periodic(fh.load("selective", {"age.cells": 120}, first_age=0), max_period=10).summary
    assert not summary["cycle"]["found"]
    assert max(entry["second_derivative"] for entry in summary["test"]) < 1e-3


def selective_cycle_profit(efforts, period, substeps):
    """The mean profit of a repeated effort once the stock has settled, by a first-order scheme."""
    efforts = np.repeat(efforts, substeps)
    step = period / len(efforts)
    age = np.arange(step / 2, 30, step)
    size, fertility, stock = age / (10 + age), 0.16 * ((age > 10) & (age < 20)), np.ones_like(age)
    for _ in range(60):
        profit = 0.0
        for effort in efforts:
            mortality = 0.005 + 0.001 * step * size @ stock
            caught = stock * (1 - np.exp(-step * effort * (age > 10)))
            profit += step * (size @ caught - 2 * effort)
            stock = (stock - caught) * np.exp(-step * mortality)
            stock = np.r_[step * fertility @ stock, stock[:-1]]
    return profit / period


@pytest.mark.slow
def test_a_cycle_of_one_generation_earns_its_profit_in_another_scheme():
    run = fh.periodic("selective", period=15.6)
    coarse, fine = (selective_cycle_profit(run.tables["cycle"]["effort_v"], 15.6, n) for n in (3, 6))
    assert run.summary["cycle"]["profit"] == pytest.approx(2 * fine - coarse, rel=3e-3)
    assert run.summary["cycle"]["profit"] > 1.3 * run.summary["constant"]["profit"]


@pytest.mark.slow
def test_the_second_derivative_agrees_with_simulation():
    case = fh.load("selective", {"age.cells": 120})
    summary = fh.periodic(case, period=6.25).summary
    level, swing = summary["constant"]["controls"]["v"]["mean"], 0.01
    wavy, flat = (fh.simulate(case, {"v": f"{level} + {e} * sin(2 * pi * t / 6.25)"}).value for e in (swing, 0))
    assert 2 * (wavy - flat) / swing**2 == pytest.approx(summary["test"][0]["second_derivative"], rel=0.01)


@pytest.mark.slow
def test_the_first_age_is_optimised_with_the_effort():
    def best(first_age):
        return -minimize_scalar(lambda v: -selective_profit(v, first_age), bounds=(0.01, 1)).fun

    summary = fh.steady(fh.load("selective", {"age.cells": 150}), optimise=("first_age", 14, 26)).summary
    exact = minimize_scalar(lambda a: -best(a), bounds=(14, 26), options={"xatol": 0.01})
    assert summary["profit"] == pytest.approx(-exact.fun, rel=1e-3)
    assert summary["optimised"]["at"] == pytest.approx(exact.x, abs=0.3)


@pytest.mark.slow
def test_a_uniform_water_has_the_steady_state_of_no_water(tmp_path):
    flat = fh.steady(fh.load("selective", {"age.cells": 12})).summary["profit"]
    changes = (
        "age.cells=12",
        "domain.interval=[0,2]",
        "domain.size=0.5",
        "species.n.diffusion=0.01",
        'controls.v.varies=["space"]',
    )
    summary = summary_of(
        "steady", "selective", *(word for change in changes for word in ("--set", change)), out=tmp_path
    )
    assert summary["profit"] == pytest.approx(2 * flat, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key", "to"), [("selective", "c", 8), ("pond-effort", "crowding", 0.05)])
def test_branches_end_in_the_steady_state(name, key, to):
    case = fh.load(name, {"age.cells": 60})
    summary = fh.branch(case, key, to).summary
    # The pond's effort is on or off by age.
    assert summary.get("swept", False) == (name == "pond-effort")
    assert summary["end"]["profit"] == pytest.approx(fh.steady(case.set({key: to})).summary["profit"], rel=1e-4)
