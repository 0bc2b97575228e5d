"""Harvest rules under chance, against plain simulations and dynamic programming that share no code with them."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import cli_here, on_ranks, refusal

import fe_harvest as fh
from fe_harvest.analyses.noise import Noise
from fe_harvest.analyses.rules import verbs
from fe_harvest.analyses.rules.draws import Draws, Stream
from fe_harvest.analyses.rules.problem import Chance
from fe_harvest.analyses.rules.request import Request
from fe_harvest.api.simulators import simulated
from fe_harvest.case.rules import rule_problem
from fe_harvest.numerics.kernel import ZERO

SHORT = fh.load("good-years", {"horizon": 6})
COAST = {"domain": {"interval": [0, 1], "size": 0.25}, "species.v.diffusion": 0.1}
AGES = fh.Case(
    model="age",
    discount=0.05,
    period=1,
    horizon=3,
    age={"max": 4, "cells": 16},
    parameters={"slope": 0.2, "refuge": 0.3},
    noise={"luck": {"sd": 0.3}},
    species={"n": {"mortality": "0.3 + 0.1 * stock", "fertility": "0.5 * exp(luck)", "initial": "exp(-0.4 * a)"}},
    controls={"u": {"min": 0, "max": 2, "varies": ["time"], "removal": {"n": "u * n"}, "profit": "a * u * n - u^2"}},
    totals={"stock": {"formula": "n", "on": "domain"}},
    rule={"u": "slope * max(0, stock - refuge)"},
    tune={"slope": [0, 3], "refuge": [0, 1]},
)


def luck(count, replicates, sd=0.3, correlation=0.0, stream=Stream.REPORTED):
    noise = Noise("luck", sd + ZERO, correlation + ZERO)
    return Draws(Chance(), stream, range(replicates)).noise(noise, count, {}, np.zeros((1, 0)))


def logistic_year(stock, effort, noise):
    """Return the stock after a year of `good-years`, and its discounted profit, from the closed form."""
    points, weights = np.polynomial.legendre.leggauss(6)
    rate = 0.8 + noise - effort + 1e-12

    def at(time):
        return stock * np.exp(rate * time) / (1 + 0.8 * stock * np.expm1(rate * time) / rate)

    times = (points + 1) / 2
    profits = (
        w / 2 * np.exp(-0.05 * t) * effort * (at(t) - 0.1 - 0.2 * effort) for t, w in zip(times, weights, strict=True)
    )
    return at(1.0), sum(profits)


def followed(rule, noises):
    stocks = [np.full(noises.shape[1], 0.3)]
    value = 0.0
    for year, noise in enumerate(noises):
        stock, profit = logistic_year(stocks[-1], rule(stocks[-1]), noise)
        stocks.append(stock)
        value = value + np.exp(-0.05 * year) * profit
    return value, np.array(stocks[:-1])


def test_value_risk_and_quantiles_are_those_of_the_closed_form():
    result = fh.simulate(SHORT.set({"limits.stock": {"min": 0.4}}), replicates=120)
    values, stocks = followed(lambda stock: 0.4 * np.maximum(stock - 0.1, 0), luck(6, 120))
    assert result.value == pytest.approx(values.mean(), rel=1e-4)
    assert result.summary["standard_error"] == pytest.approx(values.std(ddof=1) / np.sqrt(120), rel=1e-3)
    assert result.summary["limits"]["stock"]["risk"] == pytest.approx(np.mean(stocks < 0.4))
    assert result.tables["futures"]["q05_stock_v"] == pytest.approx(np.percentile(stocks, 5, axis=1), rel=1e-3)


def test_noise_has_its_deviation_and_its_correlations_in_time_and_space():
    series = luck(3, 20000, 0.5, 0.6)
    assert series.std(axis=1) == pytest.approx([0.5] * 3, rel=0.02)
    assert np.corrcoef(series)[0, 1:] == pytest.approx([0.6, 0.36], abs=0.02)
    assert np.array_equal(luck(5, 70, 0.5, 0.6)[:3], series[:, :70])
    draws = Draws(Chance(), Stream.REPORTED, range(100))
    field = draws.noise(Noise("f", 1 + ZERO, ZERO, 2.0), 50, {}, np.array([[0.0, 0], [0, 1], [2, 0]]))
    field = field.swapaxes(0, 1).reshape(3, -1)
    assert np.cov(field)[0] == pytest.approx(np.exp([0, -0.25, -1]), abs=0.05)


@pytest.mark.parametrize(
    ("case", "control", "tolerance"),
    [
        (SHORT, "u", 1e-4),
        (fh.load("hake", {"horizon": 12}), "effort", 1e-10),
        (fh.load("hake"), "effort", 1e-4),
        pytest.param(AGES.set({"age.cells": 64}), "u", 3e-3, marks=pytest.mark.slow),
    ],
)
def test_without_noise_a_rule_is_worth_what_simulate_says(case, control, tolerance):
    ruled = fh.simulate(case.set({"rule": {control: "0.3"}}))
    assert ruled.summary["replicates"] == 0
    assert ruled.value == pytest.approx(fh.simulate(case, {control: 0.3}).value, rel=tolerance)


def test_a_uniform_coast_is_the_well_mixed_stock():
    assert fh.simulate(SHORT.set(COAST), replicates=5).value == pytest.approx(
        fh.simulate(SHORT, replicates=5).value, rel=1e-5
    )


def test_a_rule_for_the_catch_looks_back_and_meets_its_cap():
    rule = {"total": "catch", "equals": "max(0.9 * last_catch, min(1.1 * last_catch, 0.3 * stock))"}
    case = SHORT.set({"totals.catch": "u * v", "rule.u": rule})
    assert "under [last]" in refusal(fh.simulate, case)
    catches = fh.simulate(case.set({"last.catch": 0.05})).tables["futures"]["catch_v"]
    assert catches == pytest.approx(0.05 * 1.1 ** np.arange(1, 7), rel=1e-5)


def test_uncertain_parameters_are_drawn_once_for_each_replicate():
    case = SHORT.set({"noise.luck.sd": 0, "uncertain.r": {"values": [0.6, 1.0]}})
    table = fh.simulate(case, replicates=60).tables["futures"]
    ends = [fh.simulate(SHORT.set(r=r)).tables["futures"]["stock_v"] for r in (0.6, 1.0)]
    assert np.array([table["q05_stock_v"], table["q95_stock_v"]]) == pytest.approx(np.array(ends), rel=1e-4)


LOOKING_BACK = {"total": "catch", "equals": "0.5 * last_catch + slope * (stock - refuge) / 4"}


@pytest.mark.parametrize(
    "case",
    [
        SHORT.set({"totals.catch": "u * v", "rule.u": LOOKING_BACK, "last.catch": 0.03, "terminal": "v^2"}),
        SHORT.set({**COAST, "noise.luck.range": 0.5, "rule.u": "slope * v + refuge * stock", "horizon": 2}),
        AGES,
        pytest.param(
            AGES.set({"domain": COAST["domain"], "species.n.diffusion": 0.1, "species.n.initial": "1 + x"}),
            marks=pytest.mark.slow,
        ),
        fh.load("assessed", {"horizon": 8, "tune.trigger": [0, 2e4], "trigger": 12000}),
    ],
    ids=["catch rule", "coast", "ages", "ages on a coast", "cohorts"],
)
def test_the_adjoint_gives_the_gradients_of_value_and_margins(case):
    case = case if case._checked.model == "cohort" else case.set({"limits.stock": {"min": "refuge"}})
    simulator, scope, first_year, _ = simulated(case, MPI.COMM_SELF)
    problem = rule_problem(case, scope, simulator, first_year, Request({}, 1, 0, None, True))
    futures = verbs._futures(simulator, problem, MPI.COMM_SELF)
    (limit,) = problem.allowed
    stated = {name: simulator.parameters[name] for name in problem.ranges}

    def results(step):
        inputs = futures.inputs(Stream.REPORTED, range(1), {name: each * (1 + step) for name, each in stated.items()})
        course = futures.attempt(inputs, keep=True)
        return (
            np.array([futures.values(course)[0], futures.margins(inputs, course)[limit].margins.sum()]),
            inputs,
            course,
        )

    differences = (results(1e-3)[0] - results(-1e-3)[0]) / 2e-3
    _, inputs, course = results(0)
    of_value = futures.periods.gradient(inputs, course, futures.value_weights(1)).fixed
    of_margins = futures.margin_gradient(inputs, course, limit, np.ones((futures.count, 1)))
    futures.close()
    slopes = [sum(each[name][0] * stated[name] for name in stated) for each in (of_value, of_margins)]
    assert slopes == pytest.approx(differences, rel=2e-3)


@pytest.mark.slow
def test_a_rule_of_free_shape_comes_near_dynamic_programming():
    stocks = np.linspace(0.01, 2, 200)
    efforts = np.linspace(0, 1.5, 151)
    points, weights = np.polynomial.hermite_e.hermegauss(11)
    after, profit = logistic_year(stocks[:, None, None], efforts[:, None], 0.3 * points)
    value = 0 * stocks
    for _ in range(60):
        choices = (profit + np.exp(-0.05) * np.interp(after, stocks, value)) @ weights / weights.sum()
        value = choices.max(axis=1)
    best, _ = followed(lambda stock: np.interp(stock, stocks, efforts[choices.argmax(axis=1)]), luck(200, 200))
    summary = fh.tune(fh.load("good-years", {"rule.u": {"sees": "stock"}, "tune": {}}), replicates=200).summary
    assert summary["value"] == pytest.approx(best.mean(), rel=3e-3)
    assert summary["best_constant"]["value"] < summary["value"] < summary["foresight"]["value"]


@pytest.mark.slow
def test_with_nothing_to_foresee_foresight_comes_near_the_optimum_on_a_coast():
    coast = {
        **COAST,
        "species.v.initial": "0.1 + x",
        "species.v.diffusion": 0.01,
        "rule.u": "slope * max(0, v - refuge)",
    }
    case = SHORT.set({**coast, "horizon": 2, "period": 0.25, "noise.luck.sd": 0})
    summary = fh.tune(case, replicates=2).summary
    assert summary["value"] < summary["foresight"]["value"] == pytest.approx(fh.solve(case, quick=True).value, rel=5e-3)


@pytest.mark.slow
def test_a_risk_that_no_rule_meets_is_said_first():
    case = SHORT.set({"limits.stock": {"min": 0.5, "risk": 0.01}})
    result = fh.tune(case, replicates=50)
    assert not result.summary["meets_risks"]
    assert "no rule within the ranges" in repr(result).split(".")[0]
    unfished = fh.simulate(case.set(slope=0), replicates=50)
    assert result.summary["limits"]["stock"]["risk"] == pytest.approx(
        unfished.summary["limits"]["stock"]["risk"], abs=0.01
    )


@pytest.mark.slow
def test_three_ranks_meet_the_same_years():
    code = (
        "import json, fe_harvest as fh; from mpi4py import MPI\n"
        "s = fh.simulate(fh.load('good-years', {'horizon': 6}), replicates=2500, random_seed=7).summary\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(s['value']))"
    )
    assert on_ranks(3, code) == fh.simulate(SHORT, replicates=2500, random_seed=7).value


def test_a_replicate_that_cannot_be_solved_is_an_error():
    case = SHORT.set({"species.v.growth": "v * sqrt(r + 3 * luck) * (1 - v)", "horizon": 2})
    with pytest.raises(fh.SolverError, match=r"\d+ of 20 replicates could not be simulated"):
        fh.simulate(case, replicates=20)


@pytest.mark.parametrize("water", [{}, {"species.v.min": 0}, COAST], ids=["well mixed", "floor", "coast"])
def test_a_stock_that_a_fixed_catch_empties_counts_with_all_that_it_gave(water):
    rate = {"controls.u.removal.v": "u", "controls.u.profit": "u", "rule.u": "0.2 * exp(luck)", "discount": 0}
    summary = fh.simulate(SHORT.set({**water, **rate, "species.v.growth": 0}), replicates=8).summary
    assert summary["collapsed"]["v"] == 1
    assert summary["value"] == pytest.approx(0.3, rel=1e-3)


def test_a_fixed_cost_ends_with_the_stock_that_a_rule_empties():
    rate = {"controls.u.removal.v": "u", "controls.u.profit": "u - 0.05 * (u > 0)", "rule.u": "0.2 + 0 * luck"}
    case = SHORT.set({**rate, "discount": 0, "species.v.growth": 0})
    # The stock lasts for 1.5 periods, and the cost is paid to the end of the time step in which it runs out.
    assert fh.simulate(case, replicates=2).value == pytest.approx(0.3 - 0.05 * 1.5, abs=0.05 * 0.25)


def test_requests_without_a_meaning_are_refused():
    timeless = fh.load("halibut", {"noise.luck.sd": 0.1})
    assert "no `period`" in refusal(
        fh.simulate, timeless, {next(iter(timeless._checked.controls)): "luck"}, replicates=9
    )
    assert "GB of memory" in refusal(fh.simulate, SHORT.set({"horizon": 10**9}), replicates=9)
    assert "whole number" in refusal(fh.simulate, SHORT, replicates=0)
    assert "[tune]" in refusal(fh.tune, SHORT.set({"tune": {}}))
    assert "`tune` finds them" in refusal(fh.simulate, SHORT.set({"rule.u": {"sees": "stock"}}))


@pytest.mark.slow
def test_compare_takes_runs_of_rules(tmp_path):
    runs = [
        fh.simulate(SHORT.set(slope=each), replicates=20, out=tmp_path / f"{each}", report=False) for each in (0.4, 0.8)
    ]
    done = cli_here("compare", "0.4", "0.8", cwd=tmp_path)
    assert f"is worth {runs[1].value - runs[0].value:.3g}" in done.stdout
