"""What the answer and the report say of next year, and of each year after it."""

from dataclasses import replace

import numpy as np
import pytest

import fe_harvest as fh
from fe_harvest.output.figures.frames import first_stop, slider_frames, still_frames
from fe_harvest.output.labels import Wording
from fe_harvest.output.report import panels
from fe_harvest.output.words.answer import answer
from fe_harvest.output.words.answer_states import cycle_of
from fe_harvest.output.words.outlook import Outlook
from fe_harvest.output.yearly import by_year

# The effort that maximises p e − e² is p / 2, and the stock decays by itself.
PLAIN = {
    "model": "spatial",
    "horizon": 3,
    "first_year": 2030,
    "units": {"time": "year", "money": "EUR"},
    "species": {"v": {"unit": "t", "growth": "-0.5 * v", "initial": 8}},
    "controls": {"e": {"label": "netting", "profit": "2 * (1 + t) * e - e^2"}},
}
SEASONAL = {
    "model": "spatial",
    "discount": 0.1,
    "period": 1,
    "units": {"time": "year", "money": "EUR"},
    "species": {"v": {"unit": "t", "growth": "v * (1 - v / 10)", "initial": 10}},
    "controls": {
        "e": {"min": 0, "max": "5 * (1 - (0.25 < t < 0.75))", "removal": {"v": "e * v"}, "profit": "e * v - e^2"}
    },
    "totals": {"landings": "e * v"},
    "limits": {"landings": {"max": 1.5, "per": "period"}},
}


@pytest.mark.parametrize(("unit", "length"), [("year", 1), ("month", 12)])
def test_the_years_have_the_means_sums_and_stocks_of_the_closed_form(unit, length):
    changes = {"horizon": 3 * length, "units.time": unit, "species.v.growth": f"-0.5 / {length} * v"}
    columns = by_year(fh.solve(fh.Case(**PLAIN).set(changes))._run).columns
    ends = 1 + length * np.arange(4)
    assert columns["effort_e"] == pytest.approx((ends[1:] + ends[:-1]) / 2, rel=1e-6)
    assert columns["profit"] == pytest.approx(np.diff(ends**3) / 3, rel=1e-6)
    assert columns["stock_v"] == pytest.approx(8 * np.exp(-0.5 * np.arange(4)), rel=1e-3)


def test_the_answer_and_the_report_lead_with_next_year(tmp_path):
    result = fh.solve(fh.Case(**PLAIN), out=tmp_path)
    assert answer(result._run)[:2] == [
        "Next year (2030), netting averages 1.5 and earnings are 2.33 EUR.",
        "The stock of v goes from 8 t today to 4.85 t a year later.",
    ]
    next_year, years = Outlook.of(result._run).listings()
    assert next_year.rows == [["netting", "–", "1.5"], ["earnings (EUR)", "–", "2.33"], ["stock of v (t)", "8", "4.85"]]
    assert years.rows[2] == ["2032", "3.5", "12.3", "2.94"]
    page = (tmp_path / "report.html").read_text()
    order = [page.index(text) for text in ("Next year (2030)", "<h2>Year by year", "Checks passed", "<h2>Evidence")]
    assert order == sorted(order)


def test_an_age_model_has_the_same_years():
    case = PLAIN | {"model": "age", "age": {"max": 4, "cells": 70}}
    case["species"] = {"v": {"mortality": 0.5, "initial": "8 * (a < 1)"}}
    case["controls"] = {"e": {"varies": ["time"], "profit": "e / 4"}}
    columns = by_year(fh.simulate(fh.Case(**case), {"e": "1 + t"})._run).columns
    assert columns["profit"] == pytest.approx([1.5, 2.5, 3.5], rel=2e-3)
    assert columns["stock_v"][:3] / columns["stock_v"][0] == pytest.approx(np.exp(-0.5 * np.arange(3)), rel=2e-3)


def test_a_yearly_quota_is_held_against_the_sum_of_each_year_and_the_closed_season_is_named():
    result = fh.solve(fh.Case(**SEASONAL))
    (against,) = (panel for panel in panels(result._comm, result._run) if panel.shows_limit)
    bars, limit = against.lines
    assert bars.y == pytest.approx(1.5, rel=1e-4)
    assert list(limit.y) == [1.5, 1.5]
    assert result.tables["path"]["total_landings"].max() > 2.9
    said = repr(result)
    assert "the limit on landings (at most 1.5 t per year) binds: easing it by 1 t per year would earn" in said
    assert "In each year the season for e is closed from t = 0.25 years to 0.75 years." in said
    assert "period" not in said


def test_maps_open_on_a_time_with_fishing_and_name_a_closed_season():
    case = SEASONAL | {"horizon": 2, "domain": {"rectangle": [[0, 0], [1, 1]], "size": 1, "degree": 1}}
    run = fh.simulate(fh.Case(**case), {"e": "0.1 * (1 - (0.25 < t < 0.75))"})._run
    frames, captions = slider_frames(run, "path")
    efforts = run.fields["path"].values["effort_e"][0, 0]
    assert efforts[frames[first_stop(run, "path", frames)]] > 0
    assert all(efforts[still_frames(run, "path")[0]] > 0)
    away = abs(abs(run.fields["path"].frames[frames] % 1 - 0.5) - 0.25) > 1e-3
    assert list(np.array(["closed season" in each for each in captions])[away]) == list(efforts[frames][away] == 0)


def test_the_last_map_of_a_plan_without_seasons_is_its_end_however_low_the_effort_has_fallen():
    case = PLAIN | {"domain": {"rectangle": [[0, 0], [1, 1]], "size": 1, "degree": 1}}
    run = fh.simulate(fh.Case(**case), {"e": "exp(-5 * t)"})._run
    assert run.fields["path"].frames[still_frames(run, "path")[0][-1]] == pytest.approx(3)


def test_the_period_of_an_optimal_cycle_is_not_taken_for_a_year():
    run = fh.solve(fh.Case(**PLAIN))._run
    cycling = replace(run, summary=run.summary | {"target": {"profit": 1.0, "period": 1.5, "controls": {}}})
    assert by_year(cycling).columns["effort_e"] == pytest.approx([1.5, 2.5, 3.5])
    assert cycle_of(cycling.state, run.words) == "cycle of period 1.5 years"


def test_amounts_have_the_digits_that_their_error_leaves():
    words = Wording({}, "spatial")
    assert [words.money_within(584_731.26, error) for error in (6223, 31, 0.2)] == ["585,000", "584,730", "584731.3"]


@pytest.mark.slow
def test_a_cohort_plan_has_a_long_run_only_if_it_settles():
    said = [
        " ".join(Outlook.of(fh.solve(fh.load("hake", {"cost": cost}))._run).sentences())
        for cost in (0, "1e5 * effort^2")
    ]
    assert ["In the long run" in each for each in said] == [False, True]


def test_a_cohort_run_gives_numbers_at_age_that_decay_as_they_are_fished():
    at_age = {"age": [1, 2, 3], "weight": [1, 2, 3], "selectivity": [0.5, 1, 1], "mortality": 0.2, "maturity": 1}
    at_age |= {"price": 1, "abundance": [100, 50, 20]}
    result = fh.simulate(fh.Case(model="cohort", discount_factor=0.9, horizon=4, at_age=at_age), {"effort": 0.4})
    table = result.to_pandas("numbers").set_index(["year", "age"])
    assert list(table.loc[0, "numbers"]) == [100, 50, 20]
    assert list(table.loc[1, "fishing_mortality"]) == pytest.approx([0.2, 0.4, 0.4])
    assert table.loc[(2, 3), "numbers"] == pytest.approx(100 * np.exp(-0.4 - 0.6))
