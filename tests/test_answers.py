"""What the answer, the tables and the report say of each kind of spatial case."""

import html
from dataclasses import replace

import numpy as np
import pytest
from helpers import on_ranks, refusal

import fe_harvest as fh
from fe_harvest.output.report import panels
from fe_harvest.output.words.answer import answer
from fe_harvest.output.words.listings import listings

# The halibut example, and the stock of its golden rule.
R, K, Q, MOST, GOLDEN = 0.71, 80.5e6, 1e-6, 1e6, 47_216_065


def logistic_time(rate, capacity, start, end):
    return np.log(end / (capacity - end) * (capacity - start) / start) / rate


def titles(result):
    return [panel.title for panel in panels(result._comm, result._run)]


@pytest.fixture(scope="module")
def halibut():
    return fh.solve("halibut")


def test_fishing_down_ends_when_the_closed_form_says(halibut):
    rate, lower = R - Q * MOST, fh.solve(fh.load("halibut", {"species.fish.initial": 70e6}))
    for start, result in ((K, halibut), (70e6, lower)):
        (switch,) = result.summary["switches"]["effort"]
        assert switch["time"] == pytest.approx(logistic_time(rate, K * rate / R, start, GOLDEN), rel=3e-3)
    assert "at its max until t = 0.64" in repr(halibut)
    path = halibut.tables["path"]
    assert np.all(path["switching_effort"][path["time"] < 0.55] > 0)


@pytest.mark.parametrize("start", [10e6, 20e6, 30e6])
def test_rebuilding_ends_when_the_closed_form_says(start):
    (switch,) = fh.solve(fh.load("halibut", {"species.fish.initial": start})).summary["switches"]["effort"]
    assert (switch["from"], switch["to"]) == ("min", "singular")
    assert switch["time"] == pytest.approx(logistic_time(R, K, start, GOLDEN), rel=5e-3)


def test_the_figure_shows_no_pause_between_fishing_down_and_holding_the_stock(halibut):
    (effort,) = panels(halibut._comm, halibut._run)[0].lines
    assert min(effort.y) == pytest.approx(R * (1 - GOLDEN / K) / Q, rel=0.02)


def test_labels_and_units_reach_the_answer_the_listings_and_the_axes(halibut):
    assert "Start with fishing effort at" in repr(halibut)
    assert " dollars" in repr(halibut)
    axes = {label for panel in panels(halibut._comm, halibut._run) for label in (panel.x_label, panel.y_label)}
    assert {"time (years)", "stock of halibut (kg)", "profit (dollars per year)"} <= axes
    assert "shadow price of halibut (dollars per kg)" in [
        row[0] for each in listings(halibut._run) for row in each.rows
    ]


def test_a_well_mixed_state_is_no_picture(halibut):
    assert "is one number" in refusal(halibut.plot, series="target")


def test_checks_and_the_cost_of_keeping_a_stock_are_spelt_out(halibut):
    checks = [
        {"name": "replay", "holds": True, "says": "The replayed policy earns its value."},
        {"name": "concavity", "holds": None, "says": "Profit is not concave."},
        {"name": "rivals", "holds": False, "says": "A <rival> earns more."},
    ]
    more = {"checks": checks, "exhausts": ["fish"], "keeping_value": halibut.value - 5e6}
    result = fh.Result(halibut._comm, replace(halibut._outcome, summary=halibut.summary | more), halibut._case)
    for words in ("Exhausting the stock of halibut earns most", "5,000,000 dollars less", "passed: replay", "<rival>"):
        assert words in repr(result)
    page = html.unescape(result._repr_html_())
    assert "What was checked" in page
    assert "Profit is not concave." in page
    assert "<rival>" not in page
    none_kept = replace(result._run, summary=result.summary | {"keeping_value": None})
    assert "No policy that keeps the stock was found." in answer(none_kept)


@pytest.mark.slow
def test_the_reserve_is_the_same_on_one_rank_and_on_three():
    """Direct transcription closes 54% of the water."""
    result = fh.steady("reserve")
    reserve = result.summary["reserves"]["h"]
    assert reserve["share"] == pytest.approx(0.54, abs=0.005)
    assert np.diff(reserve["intervals"]).sum() == pytest.approx(5 * reserve["share"], rel=0.01)
    assert "54% of the water is best left as a reserve" in repr(result)
    code = (
        "import fe_harvest as fh; r = fh.steady('reserve'); r._comm.rank or print(r.summary['reserves']['h']['share'])"
    )
    assert on_ranks(3, code) == pytest.approx(reserve["share"], abs=1e-3)


def test_a_closed_season_and_a_yearly_quota():
    changes = {
        "period": 1,
        "controls.effort.max": "1e6 * (t > 0.25)",
        "totals.landings": "q * effort * fish",
        "limits.landings": {"max": 1e7, "per": "period"},
    }
    case = fh.load("halibut", changes)
    cycle = fh.steady(case)
    assert "In each year it is closed until t = 0.25 years" in repr(cycle)
    assert "on landings (at most 10,000,000 kg per year) binds" in repr(cycle)
    assert "Fishing effort through one cycle" in titles(cycle)


def test_a_limit_has_a_price_that_a_looser_limit_earns():
    case = fh.load("river", {"discount": 0, "totals.landings": "e * v", "limits.landings.max": 1.2})
    tight, loose = (fh.steady(case.set({"limits.landings.max": quota})) for quota in (1.2, 1.21))
    prices = [result.summary["limits"]["landings"]["price"] for result in (tight, loose)]
    assert np.mean(prices) == pytest.approx((loose.summary["profit"] - tight.summary["profit"]) / 0.01, rel=1e-2)
    assert f"would earn {prices[0]:.4g} thousand EUR per year" in repr(tight)


def test_catch_and_shadow_price_take_their_unit_from_the_density():
    result = fh.steady("river")
    assert f"the catch is {result.summary['catch']['v']:.4g} t per year" in repr(result)
    assert "shadow price of fish (thousand EUR per t)" in [
        row[0] for each in listings(result._run) for row in each.rows
    ]
    for unit in ("t/ha", "t/km²", "t"):
        other = replace(result._run, case=result._run.case | {"species": {"v": {"unit": unit}}})
        assert other.words.unit("catch_v") == ""


def test_a_seasonal_path_gives_the_mean_effort_of_its_first_periods():
    """A stock that fishing does not touch: the effort is 1 + sin(2πt) outside the closure, and its mean 0.5 − 1/π."""
    gear = {"min": 0, "max": "9 * (t > 0.5)", "profit": "(1 + sin(2 * pi * t)) * e * v - e^2 / 2"}
    stock = {"growth": "v * (1 - v)", "initial": 1}
    result = fh.solve(fh.Case(model="spatial", discount=0.5, period=1, species={"v": stock}, controls={"e": gear}))
    assert "In the first 4 periods, e averages 0.18, 0.18, 0.18 and 0.18." in repr(result)


def test_an_exhaustion_says_when_fishing_stops_and_how_much_its_rival_keeps():
    result = fh.solve(fh.load("exhaustion", {"domain.size": 0.5}))
    assert "and stop at about time 12." in repr(result)
    assert "keeps at least 10% of today's stock" in repr(result)
    assert not any(panel.log_from for panel in panels(result._comm, result._run))


def test_a_gain_within_its_error_is_not_claimed(halibut):
    constant = halibut.summary["best_constant"]
    unsure = constant | {"error_estimate": 2 * constant["gain"]}
    assert "more than the best constant effort" in repr(halibut)
    said = answer(replace(halibut._run, summary=halibut.summary | {"best_constant": unsure}))
    assert "about as much as the best constant effort" in " ".join(said)


@pytest.mark.slow
def test_perch_keeps_to_its_closure_its_reserve_and_its_quota():
    result = fh.steady("perch")
    effort, times = result.sample("effort_boats", [[-3, -6], [9, -3]])[:, 0], result.axes()["frames"]
    assert effort[0] == pytest.approx(0, abs=1e-6)
    assert effort[1, (times > 0.26) & (times < 0.41)] == pytest.approx(0, abs=1e-6)
    assert effort[1, times > 0.45].min() > 1
    assert result.summary["catch"]["perch"] == pytest.approx(40, rel=1e-3)
    assert "(at most 40 t per year) binds" in repr(result)


@pytest.mark.slow
def test_perch_rebuilds_to_its_quota():
    summary = fh.solve("perch").summary
    assert summary["target"]["catch"]["perch"] == pytest.approx(40, rel=1e-3)
    assert not [check for check in summary["checks"] if check["holds"] is False]
    assert summary["best_constant"]["value"] < summary["value"]
