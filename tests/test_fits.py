"""Fits, on data that plain SciPy has simulated."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, cli_here, refusal
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import fe_harvest as fh
from fe_harvest.case import bundled

SURVEY = np.genfromtxt(bundled.FOLDER / "surveyed.csv", delimiter=",", names=True)


def schaefer(r, capacity):
    """Return the yearly mean stocks under the catches of `surveyed`, and the last stock, from the closed form."""
    stock = capacity
    means = []
    for catch in SURVEY["catch"]:
        effort = catch / stock
        for _ in range(60):
            rate = r - effort
            mean = capacity / r * np.log1p(r * stock / capacity * np.expm1(rate) / rate)
            effort = catch / mean
        means.append(mean)
        stock *= np.exp(rate - r * mean / capacity)
    return np.array(means), stock


@pytest.mark.slow
def test_a_first_case_from_a_table_fits_as_least_squares_do_and_leads_to_a_policy(tmp_path):
    bundled.copy("surveyed", tmp_path)
    assert cli_here("init", "surveyed.csv", "--to", "own.toml", cwd=tmp_path).returncode == 0
    result = fh.fit(tmp_path / "own.toml", out=tmp_path / "fit")
    plain = least_squares(
        lambda x: np.log(SURVEY["index"] / schaefer(*np.exp(x[:2]))[0]) - x[2],
        np.log([0.45, 5000, 0.002]),
        x_scale=1e-3,
        xtol=1e-12,
    )
    sigma = np.sqrt(np.mean(plain.fun**2))
    r, capacity, _ = np.exp(plain.x)
    estimates = result.summary["estimates"]
    assert [estimates[name]["value"] for name in ("r", "K", "q", "sigma")] == pytest.approx(
        [*np.exp(plain.x), sigma], rel=1e-3
    )
    errors = sigma * np.sqrt(np.diag(np.linalg.inv(plain.jac.T @ plain.jac)))
    assert estimates["K"]["standard_error"] == pytest.approx(capacity * errors[1], rel=0.1)
    derived = [result.summary["derived"][name]["value"] for name in ("stock_today", "msy", "stock_at_msy")]
    assert derived == pytest.approx([schaefer(r, capacity)[1], r * capacity / 4, capacity / 2], rel=1e-3)
    assert "Kobe plot" in (tmp_path / "fit/report.html").read_text()
    futures = fh.simulate(
        fh.load(tmp_path / "own.toml", {"horizon": 2}), {"F": 0.1}, fit=tmp_path / "fit", replicates=1000
    )
    table = futures.tables["futures"]
    today = result.summary["derived"]["stock_today"]
    assert (table["year"][0], table["q50_stock_fish"][0]) == pytest.approx((2026, today["value"]), rel=0.02)
    spread = np.log(table["q95_stock_fish"][0] / table["q05_stock_fish"][0]) / (2 * 1.645)
    assert spread == pytest.approx(today["standard_error"] / today["value"], rel=0.1)


def table(path, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="", fmt="%.10g")
    return str(path)


@pytest.mark.slow
def test_numbers_at_age_give_back_a_cohorts_mortality_and_catchability(tmp_path):
    efforts = np.array([0.2, 0.9, 0.4, 1.2, 0.1, 0.7])
    numbers = [np.array([100.0, 60, 30, 20])]
    for effort in efforts[:-1]:
        numbers.append(np.append(100, numbers[-1][:-1] * np.exp(-0.3 - 0.5 * effort)))
    years, ages = np.meshgrid(2000 + np.arange(6), np.arange(1, 5), indexing="ij")
    case = fh.Case(
        model="cohort",
        first_year=2000,
        parameters={"m": 0.5, "q": 1},
        fields={"days": {"file": table(tmp_path / "days.csv", year=years[:, 0], days=efforts)}},
        at_age={
            "age": [1, 2, 3, 4],
            "mortality": "m",
            "weight": "a",
            "selectivity": "q",
            "abundance": list(numbers[0]),
        },
        history={"until": 2006, "controls": {"effort": "days"}},
        observations={
            "seen": {
                "file": table(tmp_path / "n.csv", year=years.ravel(), age=ages.ravel(), seen=np.ravel(numbers)),
                "predicted": "numbers",
                "sd": 0.1,
            }
        },
        estimate={"m": [0.01, 2], "q": [0.01, 5]},
    )
    estimates = fh.fit(case).summary["estimates"]
    assert [each["value"] for each in estimates.values()] == pytest.approx([0.3, 0.5], rel=1e-4)


@pytest.mark.slow
def test_an_index_gives_back_an_age_models_mortality(tmp_path):
    def total(time):
        """The stock is 1 at each age at first, and none are born."""
        return (4 - time) * np.exp(-0.5 * time)

    times = np.array([1.0, 2, 3])
    case = fh.Case(
        model="age",
        discount=0.05,
        age={"max": 4},
        parameters={"m": 0.2},
        species={"n": {"mortality": "m", "initial": 1}},
        controls={"u": {"min": 0, "max": 1, "removal": {"n": "u * n"}, "profit": "u * n"}},
        totals={"stock": "n"},
        history={"until": 3, "controls": {"u": 0.1}},
        observations={
            "seen": {"file": table(tmp_path / "n.csv", time=times, seen=total(times)), "predicted": "stock", "sd": 0.05}
        },
        estimate={"m": [0.01, 2]},
    )
    assert fh.fit(case).summary["estimates"]["m"]["value"] == pytest.approx(0.4, rel=3e-3)


def test_the_closed_form_that_these_tests_use_solves_the_equation():
    means, _ = schaefer(0.45, 5000)
    effort = SURVEY["catch"][0] / means[0]
    year = solve_ivp(lambda _, y: [0.45 * y[0] * (1 - y[0] / 5000) - effort * y[0], y[0]], (0, 1), [5000, 0], rtol=1e-9)
    assert year.y[1, -1] == pytest.approx(means[0])


def test_data_that_cannot_be_used_are_named_with_their_line(tmp_path):
    assert "surveyed.csv, line 26: its year lies outside" in refusal(
        fh.fit, fh.load("surveyed", {"history.until": 2025})
    )
    stations = table(tmp_path / "s.csv", year=[2002, 2003], x=[0.5, 7], index=[1, 1])
    coast = {"domain.interval": [0, 1], "species.fish.diffusion": 1, "observations.index.predicted": "fish"}
    message = refusal(fh.fit, fh.load("surveyed", {**coast, "observations.index.file": stations}))
    assert "s.csv, line 3: the station lies on land" in message


@pytest.mark.slow
def test_a_catch_that_no_stock_could_give_is_named_with_its_line(tmp_path):
    catches = np.where(SURVEY["year"] == 2003, 1e7, SURVEY["catch"])
    changes = {"fields.landed.file": table(tmp_path / "c.csv", year=SURVEY["year"], catch=catches)}
    assert "c.csv, line 4: the catch of 2003 is out of reach" in refusal(fh.fit, fh.load("surveyed", changes))


@pytest.mark.slow
def test_the_interval_of_a_stock_does_not_end_short_on_a_ridge(tmp_path):
    """In this data set the truth lies 0.6 standard errors above the estimate, while two mortalities trade off."""
    benchmark = runpy.run_path(str(ROOT / "benchmarks/interval_coverage.py"))
    assert "stock_today" in benchmark["covered"](1, tmp_path)
