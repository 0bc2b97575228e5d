"""Costs that use the yield and the stock, against a stock that is stepped here fish by fish."""

import numpy as np
import pytest
from helpers import refusal
from scipy.optimize import brentq, minimize, minimize_scalar

import fe_harvest as fh

WEIGHT, SELECTIVITY = np.array([1.0, 2, 4, 5]), np.array([0.2, 0.6, 1, 1])
MATURITY, START = np.array([0.0, 0.5, 1, 1]), np.array([100.0, 60, 30, 10])
CASE = fh.Case(
    model="cohort",
    discount_factor=0.9,
    max_effort=2,
    parameters={"c": 60},
    recruitment="150 * ssb / (100 + ssb)",
    cost="c * yield / biomass + 0.002 * yield^2 + 3000 * effort / ssb + 0.1 * revenue",
    at_age={
        "mortality": 0.2,
        "price": 2,
        "weight": list(WEIGHT),
        "selectivity": list(SELECTIVITY),
        "maturity": list(MATURITY),
        "abundance": list(START),
    },
)


def profits(efforts, c=60):
    numbers, found = START, []
    for effort in efforts:
        deaths = 0.2 + effort * SELECTIVITY
        landed = WEIGHT @ (numbers * effort * SELECTIVITY / deaths * (1 - np.exp(-deaths)))
        ssb = numbers @ (MATURITY * WEIGHT)
        found.append(1.8 * landed - c * landed / (numbers @ WEIGHT) - 0.002 * landed**2 - 3000 * effort / ssb)
        numbers = np.r_[150 * ssb / (100 + ssb), (numbers * np.exp(-deaths))[:-1]]
    return np.array(found)


def value(efforts):
    return profits(efforts) @ 0.9 ** np.arange(len(efforts))


def stationary_effort(c):
    """Where a blip in year 150, when the stock is at rest, gains nothing."""

    def gain(effort):
        blip = 1e-5 * (np.arange(400) == 150)
        return (profits(effort + blip, c) - profits(effort - blip, c))[150:] @ 0.9 ** np.arange(250)

    return brentq(gain, 0.1, 0.9, xtol=1e-9)


def test_a_simulation_pays_the_cost():
    assert fh.simulate(CASE, {"effort": [0.2, 0.7]}).value == pytest.approx(value([0.2, 0.7] * 150), rel=1e-10)


@pytest.mark.slow
def test_the_stationary_optimum_and_its_branch():
    summary = fh.steady(CASE).summary
    assert summary["effort"] == pytest.approx(stationary_effort(60), rel=1e-6)
    assert summary["profit"] == pytest.approx(profits([summary["effort"]] * 300)[-1], rel=1e-9)
    richest = minimize_scalar(lambda e: -profits([e] * 300)[-1], bounds=(0.1, 0.9), options={"xatol": 1e-8})
    assert summary["reference_points"]["f_mey"] == pytest.approx(richest.x, rel=1e-5)
    assert fh.branch(CASE, "c", 200).summary["end"]["effort"] == pytest.approx(stationary_effort(200), rel=1e-6)


def test_the_best_plan_is_that_of_a_plain_search():
    found = minimize(lambda e: -value(e), np.full(6, 0.5), bounds=[(0, 2)] * 6, options={"ftol": 1e-14})
    run = fh.solve(CASE.set(horizon=6))
    assert run.value == pytest.approx(-found.fun, rel=1e-8)
    assert run.summary["efforts"] == pytest.approx(found.x, abs=1e-3)
    limited = fh.solve(CASE.set({"horizon": 6, "limits.min_ssb": 250}))
    assert limited.value == pytest.approx(value(limited.summary["efforts"]), rel=1e-10)
    assert limited.value < run.value


def test_the_best_cycle_is_that_of_a_plain_search():
    found = minimize(lambda e: -value(np.tile(e, 130)), [0.2, 0.6], bounds=[(0, 1)] * 2)
    assert fh.periodic(CASE, period=2).summary["cycle"]["value"] == pytest.approx(-found.fun, rel=1e-7)


def test_a_cost_for_each_tonne_is_a_lower_price():
    cheaper = fh.steady(CASE.set({"cost": 0, "at_age.price": 1.5})).summary
    for cost in ("0.5 * yield", lambda catch: 0.5 * catch):
        summary = fh.steady(CASE.set(cost=cost)).summary
        assert (summary["effort"], summary["profit"]) == pytest.approx((cheaper["effort"], cheaper["profit"]))


def test_a_crashed_stock_may_divide_the_yield():
    case = CASE.set({"cost": "c * yield / biomass", "max_effort": 30})
    assert np.isfinite(fh.steady(case).tables["curves"]["profit"]).all()
    assert np.isfinite(fh.simulate(case.set(discount_factor=1), {"effort": 30}).value)


def test_parameters_and_definitions_keep_these_names():
    keys = CASE._data | {"parameters": {"yield": 5, "revenue": 2}, "definitions": {"biomass": "3 * effort"}}
    own = fh.steady(fh.Case(**keys | {"cost": "yield * revenue * biomass"})).summary
    assert own["profit"] == pytest.approx(fh.steady(CASE.set(cost="30 * effort")).summary["profit"], rel=1e-12)


def test_a_cost_that_cannot_be_had_is_refused():
    assert "cost is not a number (NaN) at ssb = " in refusal(fh.steady, CASE.set(cost="sqrt(ssb - 200)"))
    no_spawners = fh.Case(model="cohort", cost="ssb", at_age={"mortality": [0.2] * 2, "weight": 1, "selectivity": 1})
    assert "needs a maturity column" in refusal(fh.steady, no_spawners)
    assert "recruitment cannot depend on 'yield'" in refusal(fh.steady, CASE.set(recruitment="yield"))
