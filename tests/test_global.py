"""Models in which a local method would give a wrong answer: pulses, kinks, pests, empty waters and cycles."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT, refusal, summary_of
from hypothesis import given
from hypothesis import strategies as st
from oracles.relations import judged
from oracles.wide_models import wide
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import fe_harvest as fh
from fe_harvest.analyses.restatement import pulses
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.restating import restated_on

CASES = ROOT / "tests/cases"
slow = pytest.mark.slow
COAST = {"domain": {"interval": [0, 2], "size": 0.5}, "species.v.diffusion": 1}


def failed_checks(run):
    return [check["name"] for check in run.summary.get("checks", []) if check["holds"] is False]


def test_pulses_are_advised_with_their_levels_and_what_a_practical_one_earns():
    run = fh.solve(CASES / "fixed-cost.toml")
    mixing = run.summary["mixing"]["e"]
    # The high effort has the least cost for each unit of effort.
    high = minimize_scalar(lambda e: 0.3 * e + 0.04 * (1 - np.exp(-e / 0.02)) / e, bounds=(0.1, 1), method="bounded").x
    assert (mixing["low"], mixing["high"]) == pytest.approx((0, high), abs=1e-4)
    assert run.summary["target"]["controls"]["e"]["mean"] == pytest.approx(mixing["share"] * high, rel=1e-4)
    assert run.summary["best_constant"]["value"] < 1.41038 < mixing["pulse_value"] < run.value
    assert mixing["pulse_value"] == pytest.approx(run.value, rel=0.01)
    assert "Alternate between 0 and 0.365" in str(run) and not failed_checks(run)
    assert set(run.tables["path"]) >= {"effort_e", "mixing_share_e"}
    assert not [name for name in (*run.tables["path"], *run.axes()["names"]) if "(" in name]


def test_the_steady_state_pulses_too():
    # With a fixed cost F and a quadratic one c, the effort √(F / c) costs 2 √(F c) a unit.
    case = fh.load(CASES / "fixed-cost.toml", {"discount": 0, "controls.e.profit": "e*v - 0.25*e^2 - 0.04*(e > 0)"})
    summary = fh.steady(case).summary
    assert summary["profit"] == pytest.approx(0.5 * (1 - 0.2) ** 2 / 4, rel=1e-6)
    assert summary["mixing"]["e"] == pytest.approx({"low": 0, "high": 0.4, "share": 0.5}, abs=1e-4)


@slow
@pytest.mark.parametrize(("name", "value"), [("fixed-cost", 1.528405), ("overtime", 2.362104), ("pest", -1.064212)])
def test_a_uniform_coast_is_worth_its_length_in_ponds_on_one_rank_and_three(name, value, tmp_path):
    species = "pest" if name == "pest" else "v"
    words = ["solve", CASES / f"{name}.toml", "--no-report", "--set", "domain={interval=[0,2], size=0.25, degree=1}"]
    words += ["--set", f"species.{species}.diffusion=1"]
    one, three = (summary_of(*words, out=tmp_path / str(ranks), ranks=ranks)["value"] for ranks in (1, 3))
    assert one == pytest.approx(2 * value, rel=1e-4)
    assert three == pytest.approx(one, rel=1e-6)


def test_a_gain_from_pulses_that_is_not_taken_leads_the_answer():
    """One effort for the whole coast cannot pulse out of step, and its landings have a price that falls."""
    market = {"totals": {"H": "e * v"}, "profit": "-0.01 * H^2", "controls.e.varies": ["time"]}
    run = fh.solve(fh.load(CASES / "fixed-cost.toml", COAST | market))
    assert "maximum principle" in failed_checks(run)
    assert "Warning: the check 'maximum principle' failed" in str(run).split("Start with")[0]
    # Without the market, pulses approach twice the pond's 1.528405. The market takes less than 0.01 of that.
    assert run.value < 3.0 < run.value + run.summary["errors"]["pulses"] + 0.05


@slow
def test_a_kink_within_a_convex_stretch_is_a_level_of_its_own():
    run = fh.solve(fh.Case(**wide(1160).case))
    # Dynamic programming gives 0.58000 ± 0.00015. Pulses from no effort at all approach only 0.5779.
    assert run.value == pytest.approx(0.58, abs=1.5e-4)
    assert run.summary["mixing"]["e"]["low"] == pytest.approx(0.303, abs=1e-5)


def test_an_empty_pond_is_stocked_just_before_the_horizon():
    # A fish that is stocked a time τ before the horizon is worth 0.41 exp(−(0.232 + 0.0582) τ), and none is caught.
    def earned(before):
        margin = max(0.41 * np.exp(-0.2902 * before) - 0.331, 0)
        return np.exp(-0.0582 * (29.2 - before)) * margin**2 / (4 * 0.862)

    assert fh.solve(fh.Case(**wide(2008).case)).value == pytest.approx(quad(earned, 0, 1)[0], rel=2e-3)


def test_the_maximum_principle_is_checked_at_a_kink(monkeypatch):
    from fe_harvest.model.restating import restated

    real = restated.ranges_for
    monkeypatch.setattr(restated, "ranges_for", lambda shape: real(shape)._replace(low_end=None, mixes_low=False))
    run = fh.solve(fh.Case(**wide(1160).case))
    assert failed_checks(run) == ["maximum principle"]
    assert run.value < 0.579 < 0.58 < run.value + run.summary["error_estimate"]


@slow
@pytest.mark.parametrize("most", [0.15, 0.3])
def test_a_limit_on_the_catch_caps_the_high_level_as_a_bound_would(most):
    """Pulses pay the fixed cost for the share e / most of the time, so the relaxed problem is linear in e."""
    rate = {"controls.e.removal.v": "e", "controls.e.max": 0.5, "species.v.initial": 0.2}
    fixed = {"controls.e.profit": "e - 0.04 * (e > 0)", "totals": {"H": "e"}, "limits": {"H": {"max": most}}}
    linear = {"controls.e.profit": f"e - 0.04 * e / {most}", "controls.e.max": most}
    limited, bounded = (fh.solve(fh.load(CASES / "fixed-cost.toml", rate | each)) for each in (fixed, linear))
    assert limited.value == pytest.approx(bounded.value, rel=1e-5)
    assert not failed_checks(limited)


def capped_sigmoid(cost, most):
    catch = "v * e^2 / (0.42 + e^2 / 0.85)"
    sigmoid = {"controls.e.removal.v": catch, "controls.e.profit": f"{catch} - 0.06 * e - {cost}"}
    return fh.load(CASES / "fixed-cost.toml", {**sigmoid, "totals": {"H": catch}, "limits": {"H": {"max": most}}})


@slow
def test_a_kink_in_a_capped_level_costs_the_same_however_it_is_written():
    costs = ("0.4 * max(e - 0.2, 0)", "0.4 * (e > 0.2) * (e - 0.2)", "0")
    by_maximum, by_comparison, free = (fh.solve(capped_sigmoid(cost, 0.15)).value for cost in costs)
    assert by_comparison == pytest.approx(by_maximum, rel=1e-5)
    assert by_maximum < 0.9 * free


@slow
@pytest.mark.parametrize(
    ("cost", "is_split"), [("0.4 * max(e - 0.3, 0)", True), ("0.1 * min(e, 0.3)", False), ("0.02 * (e > 0.3)", False)]
)
def test_a_capped_level_is_split_at_a_concave_kink_but_not_at_a_rebate_or_a_jump(cost, is_split):
    model = ModelBuilder(capped_sigmoid(cost, 0.1)).model
    names = [control.name for control in restated_on(model, Meshes(model, MPI.COMM_WORLD, MESH_BYTES)).controls]
    assert ("e (high) (above kink 1)" in names) == is_split


@slow
def test_two_levels_that_a_limit_caps_alike_are_not_advised_as_pulses():
    run = fh.solve(fh.Case(**wide(9279).case))
    assert not run.summary.get("mixing") and "Alternate" not in str(run)
    assert run.value > run.summary["best_constant"]["value"] > 1.2


@slow
def test_a_pest_is_reported_as_a_density_and_seeds_another_run():
    run = fh.solve(CASES / "pest.toml")
    target = run.summary["target"]
    held = 0.05 * 0.05 / (2 - 0.05 * 0.8)
    assert target["species"]["pest"]["mean"] == pytest.approx(held, rel=1e-3)
    assert target["shadow_prices"]["pest"]["mean"] == pytest.approx(-0.05 / held, rel=1e-3)
    assert target["catch"]["pest"] == pytest.approx(0.8 * held * (1 - held), rel=1e-3)
    assert run.tables["path"]["stock_pest"][0] == pytest.approx(0.05)
    assert fh.solve(CASES / "pest.toml", seed=run).value == pytest.approx(run.value, rel=1e-5)
    assert fh.solve(CASES / "pest.toml", start=run).value == pytest.approx(target["value"], rel=1e-4)


@slow
def test_a_kink_is_reported_as_one_effort_and_has_a_sensitivity():
    changes = {"parameters.k": 0.2, "controls.e.profit": "e * v - 0.05 * e - 0.3 * max(e - k, 0)"}
    case = fh.load(CASES / "overtime.toml", changes)
    run = fh.solve(case)
    assert fh.simulate(case, policy=run).value == pytest.approx(run.value, rel=1e-4)
    low, high = (fh.solve(case.set(k=k), seed=run).value for k in (0.198, 0.202))
    assert run.summary["sensitivities"]["k"] == pytest.approx((high - low) / 0.004, rel=5e-3)


def test_an_empty_pond_is_stocked_in_any_units():
    changes = {"controls.s.removal.v": "-5000 * s", "controls.e.profit": "e * v / 5000 - 0.2 * e"}
    assert fh.solve(fh.load(CASES / "put-and-take.toml", changes)).value == pytest.approx(4.8975, rel=1e-4)


@slow
def test_a_predator_cycle_is_steered_to_rest_and_the_answer_warns():
    run = fh.solve(CASES / "predator-cycle.toml")
    # At full effort the steady state has one predator.
    assert run.value == pytest.approx(0.09, abs=run.summary["error_estimate"]) and run.summary["error_estimate"] < 1e-3
    assert "spiral away" in " ".join(run.summary["notes"]) and str(run).startswith("Warning")


def test_an_error_estimate_near_the_value_leads_the_answer():
    run = fh.solve(fh.load(CASES / "age-closed-season.toml", {"age.cells": 20}))
    assert str(run).startswith("Warning: the check 'accuracy' failed")


def test_a_total_of_totals_keeps_its_meaning_and_shows_how_to_add():
    summary = fh.steady(CASES / "sum-of-totals.toml").summary
    totals = {name: spread["mean"] for name, spread in summary["totals"].items()}
    assert totals["landings"] == pytest.approx(10 * (totals["l1"] + totals["l2"]))
    assert 'landings = "(a1 * v) + (a2 * v)"' in summary["notes"][0]
    added = fh.steady(fh.load(CASES / "sum-of-totals.toml", {"totals.landings": "(a1 * v) + (a2 * v)"})).summary
    assert added["totals"]["l1"]["mean"] + added["totals"]["l2"]["mean"] == pytest.approx(0.5, rel=1e-6)
    assert not added["notes"]


def test_a_horizon_of_too_many_periods_is_refused_by_simulate_too():
    assert "1e+07 periods" in refusal(fh.simulate, CASES / "endless-seasons.toml", {"e": 0.1})


def test_two_markets_that_are_not_one_sum_are_still_refused():
    assert "not just on a sum" in refusal(fh.compete, fh.load(CASES / "one-market.toml", {"profit": "Ha * Hb"}))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.integers(1, 12))
def test_pulses_keep_the_mean_effort_to_half_a_slot(shares, slots):
    is_on = pulses(np.array(shares), slots).reshape(len(shares), slots)
    assert abs(np.cumsum(is_on.sum(axis=1)) - slots * np.cumsum(shares)).max() <= 0.5 + 1e-9
    assert (np.diff(is_on, prepend=0) > 0).sum(axis=1).max() <= 1


@pytest.mark.parametrize(
    "seed", [7, *(pytest.param(seed, marks=slow) for seed in (0, 3, 4, 8, 72, 114, 185, 1228, 3104, 7017))]
)
def test_random_cases_from_the_whole_language(seed):
    verdict = judged(wide(seed), seed)
    assert (verdict.faults, verdict.unsolved) == ([], "")


@slow
@pytest.mark.parametrize("seed", [9035, 9211, 9279, 9294, 9309, 9319, 9322, 9361])
def test_pulses_are_found_where_a_share_and_its_level_make_saddles(seed):
    verdict = judged(wide(seed), seed)
    assert (verdict.faults, verdict.unsolved, verdict.warns) == ([], "", False)
