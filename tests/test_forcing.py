"""Fields that change in time, and calendar years, in all three families."""

import numpy as np
import pytest
from helpers import SHARED, needs_shared, refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import netcdf_file

import fe_harvest as fh
from fe_harvest.case.bundled import FOLDER
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.case.readers.calendar import decimal_year, parsed_date
from fe_harvest.geometry.crs import Projection
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.timeline import ELAPSED

#: The best effort is the price, which earns half its square.
PRICED = fh.Case(
    model="spatial",
    discount=0.1,
    first_year=2020,
    species={"v": {"growth": "v * (1 - v)", "initial": 1}},
    controls={"u": {"min": 0, "removal": {"v": "0.01 * u * v"}, "profit": "price * u - u^2 / 2"}},
)
YEARLY = "year,price\n2020,1\n2021,3\n2022,2\n"


def priced(tmp_path, table, case=PRICED, **keys):
    (tmp_path / "price.csv").write_text(table)
    return case.set({"fields.price": {"file": tmp_path / "price.csv", **keys}})


def price_at(case, times):
    model = ModelBuilder(case).model
    return evaluate(model.controls[0].profit, {"u": 1.0, ELAPSED: np.array(times), "@t": np.array(times)}) + 0.5


def discounted(density, end=300):
    times = (np.arange(end * 1000) + 0.5) / 1000
    return np.exp(-0.1 * times) @ density(times) / 1000


def yearly(times):
    return np.select([times < 1, times < 2], [1, 3], 2)


def test_a_yearly_value_holds_through_its_year_and_the_last_for_ever(tmp_path):
    run = fh.solve(priced(tmp_path, YEARLY), out=tmp_path / "run")
    assert run.value == pytest.approx(discounted(lambda t: yearly(t) ** 2 / 2), rel=1e-5)
    assert run.tables["path"]["year"] == pytest.approx(2020 + run.tables["path"]["time"])
    assert run.summary["target"]["profit"] == pytest.approx(2, rel=1e-5)
    assert fh.steady(priced(tmp_path, YEARLY)).summary["profit"] == pytest.approx(2, rel=1e-5)
    simulated = fh.simulate(priced(tmp_path, YEARLY), {"u": 1}).value
    assert simulated == pytest.approx(discounted(lambda t: yearly(t) - 0.5), rel=1e-5)


def test_a_trend_combines_with_seasons_and_an_endless_horizon():
    case = PRICED.set({"period": 1, "definitions.price": "(1 + (t < 0.5)) * (1 + (year > 2033))"})
    expected = discounted(lambda t: ((1 + (t % 1 < 0.5)) * (1 + (t > 13))) ** 2 / 2)
    assert fh.solve(case).value == pytest.approx(expected, rel=1e-5)
    assert fh.simulate(case, {"u": "price"}).value == pytest.approx(expected, rel=1e-5)


def test_a_trend_that_never_ends_has_a_value_and_no_long_run():
    case = PRICED.set({"definitions.price": "1 + 0.02 * (year - 2020)"})
    summary = fh.solve(case).summary
    assert abs(summary["value"] - discounted(lambda t: (1 + 0.02 * t) ** 2 / 2)) < summary["error_estimate"] < 0.03
    assert "goes on changing with the years" in refusal(fh.steady, case)


@pytest.mark.slow
def test_an_age_model_follows_a_table(tmp_path):
    species = {"n": {"mortality": 0.2, "fertility": "2 / (1 + all)", "initial": 1}}
    effort = {"varies": ["time"], "min": 0, "max": 5, "removal": {"n": "0.01 * u * n"}, "cost": "u^2 / 2 - price * u"}
    keys = {"age": {"max": 2, "cells": 16}, "totals": {"all": "n"}, "species": species, "controls": {"u": effort}}
    case = priced(tmp_path, YEARLY, fh.Case(model="age", discount=0.1, first_year=2020, **keys))
    assert fh.solve(case).value == pytest.approx(discounted(lambda t: yearly(t) ** 2 / 2), rel=1e-4)


def test_cohorts_follow_a_table_by_year_and_one_by_year_and_age(tmp_path):
    (tmp_path / "m.csv").write_text("year,age,m\n2020,1,0.1\n2020,2,0.2\n2021,1,0.3\n2021,2,0.4\n")
    at_age = {"mortality": "m", "weight": [1, 1], "selectivity": 1, "abundance": [10, 20]}
    keys = {"at_age": at_age, "recruitment": "5 * price", "fields": {"m": {"file": tmp_path / "m.csv"}}}
    case = priced(tmp_path, YEARLY, fh.Case(model="cohort", horizon=3, first_year=2020, **keys))
    numbers = np.array([[10, 20], [5, 10 * np.exp(-1.1)], [15, 5 * np.exp(-1.3)]])
    deaths = 1 + np.array([[0.1, 0.2], [0.3, 0.4], [0.3, 0.4]])
    assert fh.simulate(case, {"effort": 1}).value == pytest.approx(np.sum(numbers * -np.expm1(-deaths) / deaths))
    assert fh.steady(case.set(max_effort=1)).summary["recruits"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("date;price\n1.1.2020;1,0\n2.7.2020;3,0\n", {}, [1, 2, 3]),
        ("Date,Price (EUR)\n2020-07-02,3\n2020-01-01,1\n2020-03-01,NA\n", {}, [1, 2, 3]),
        ("time,price\n0,1\n0.5,3\n", {}, [1, 2, 3]),
        ("year,month,day,price\n2020,1,1,1\n2020,7,2,3\n", {}, [1, 2, 3]),
        ("year,price\n2019,0\n2020,4\n", {"interpolation": "linear"}, [2, 3, 4]),
        ("date,price\n1988-01-01,1\n1988-07-02,3\n", {"repeat": True}, [1, 2, 2]),
    ],
)
def test_tables_by_time_as_people_write_them(table, keys, expected, tmp_path):
    assert price_at(priced(tmp_path, table, PRICED.set(period=1), **keys), [0, 0.25, 0.75]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("year,price\n2030,1\n2031,2\n", {}, "begins at 2030, after the start at 2020"),
        ("year,price\n2020,1\n2020,2\n", {}, "two different values at the year 2020"),
        ("date,price\n03/04/2020,1\n", {}, "line 2: '03/04/2020' is no date"),
        (YEARLY, {"repeat": True}, "needs a `period`"),
    ],
)
def test_tables_by_time_that_are_refused(table, keys, words, tmp_path):
    assert words in refusal(fh.solve, priced(tmp_path, table, **keys))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.dates())
def test_every_way_to_write_a_date_gives_its_decimal_year(date):
    assert date.year <= decimal_year(date) < date.year + 1
    assert {parsed_date(date.isoformat()), parsed_date(f"{date.day}.{date.month}.{date.year:04}")} == {
        decimal_year(date)
    }


def test_a_case_keeps_its_own_year():
    assert fh.steady(PRICED.set({"parameters.year": 2, "definitions.price": "year"})).summary[
        "profit"
    ] == pytest.approx(2, rel=1e-5)


LAKE = Projection(-30.0, 45.0)


def turned_grid(path, months):
    """Write a grid that is turned by 30°, with a current towards the east that grows to the north and by the month."""
    import pyproj

    rows, columns = np.mgrid[-15:16, -15:16] * 2.0
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    x, y = cos * columns - sin * rows, sin * columns + cos * rows
    east = (1 + 0.01 * y) * np.arange(1, months + 1)[:, None, None]
    variables = dict(zip(("lon", "lat"), pyproj.Proj(LAKE.definition)(x, y, inverse=True), strict=True))
    with netcdf_file(path, "w") as file:
        for name, size in (("time", months), ("eta", 31), ("xi", 31)):
            file.createDimension(name, size)
        time = file.createVariable("time", "d", ("time",))
        time[:] = 15 + 30 * np.arange(months)
        time.units = "days since 2020-01-01"
        time.calendar = "360_day"
        for name, values in (variables | {"u": cos * east, "v": -sin * east}).items():
            file.createVariable(name, "d", ("time", "eta", "xi")[-values.ndim :])[:] = values


def flow_of(path, projection, x, time, **keys):
    fields = {name: {"file": path, "column": name, **keys} for name in "uv"}
    species = {"n": {"initial": 1, "flow": ["u", "v"]}}
    lake = {"domain": {"file": FOLDER / "lake.geojson"}, "period": 1, "first_year": 2020}
    model = ModelBuilder(fh.Case(model="spatial", **lake, fields=fields, species=species, controls={"k": {}})).model
    values = model.values_near(np.array(x), projection) | {"@t": time, ELAPSED: time}
    return np.array([evaluate(each, values) for each in model.species[0].flow])


def test_monthly_currents_on_a_turned_grid_point_east(tmp_path):
    turned_grid(tmp_path / "roms.nc", 12)
    x = [[0.3, -4.1], [7.7, 5.2]]
    expected = np.array([[0.959, 1.052], [0, 0]])
    assert flow_of(tmp_path / "roms.nc", LAKE, x, 2.75 / 12) == pytest.approx(3.25 * expected, abs=1e-6)
    assert flow_of(tmp_path / "roms.nc", LAKE, x, 0.0, repeat=True) == pytest.approx(6.5 * expected, abs=1e-6)
    assert flow_of(tmp_path / "roms.nc", LAKE, x, 0.0, band=2) == pytest.approx(2 * expected, abs=1e-6)
    assert flow_of(tmp_path / "roms.nc", LAKE, x, 0.0, rotate=False)[1] == pytest.approx(-expected[0] / 2, abs=1e-6)


@pytest.mark.parametrize("family", ["spatial", "age"])
def test_a_file_of_currents_carries_a_stock_as_its_formula_does(family, tmp_path):
    turned_grid(tmp_path / "roms.nc", 2)
    species = {"initial": 1, "diffusion": 10, "flow": ["u", "v"]}
    keys = {"age": {"max": 0.25, "cells": 24}} if family == "age" else {}
    domain = {"file": FOLDER / "lake.geojson", "size": 3, "degree": 1}
    controls = {"k": {"min": 0, "max": 0, "profit": "n * x"}}
    case = fh.Case(
        model=family, first_year=2020, horizon=0.25, domain=domain, species={"n": species}, controls=controls, **keys
    )
    read = case.set(fields={name: {"file": tmp_path / "roms.nc", "column": name} for name in "uv"})
    stated = case.set(definitions={"u": "(1 + 0.01 * y) * max(1, min(2, 12 * t + 0.5))", "v": 0})
    still = case.set(definitions={"u": 0, "v": 0})
    of_file, of_formula, unmoved = (fh.simulate(each, {"k": 0}).value for each in (read, stated, still))
    assert of_file - unmoved == pytest.approx(of_formula - unmoved, rel=1e-2)


@pytest.mark.slow
@needs_shared
def test_a_staggered_roms_grid_is_turned_by_its_own_angle():
    import xarray

    path = SHARED / "currents/Nordic_subset_day1.nc"
    with xarray.open_dataset(path, engine="h5netcdf", decode_times=False) as data:
        row, column = np.argwhere(data.mask_rho.rolling(eta_rho=3, xi_rho=3, center=True).min().values > 0.5)[40]
        along = (
            data.u[0, -1, row, column - 1 : column + 1].mean() + 1j * data.v[0, -1, row - 1 : row + 1, column].mean()
        )
        expected = complex(along * np.exp(1j * data.angle[row, column]))
        there = Projection(float(data.lon_rho[row, column]), float(data.lat_rho[row, column]))
    assert complex(*flow_of(path, there, [[0.0, 0.0]], 0.0)[:, 0]) == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_the_memory_guard_counts_the_times_of_a_seasonal_plan(monkeypatch):
    case = fh.Case(
        model="spatial",
        horizon=30,
        period=1,
        domain={"interval": [0, 1], "size": 0.005, "degree": 1},
        species={"v": {"diffusion": 1, "growth": "v * (1 + sin(2 * pi * t) - v)", "initial": 1}},
        controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - e^2"}},
    )
    # That is enough for a smooth path on these 201 nodes.
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", "0.01")
    assert "times, with its seasons, bounds and limits, would need about" in refusal(fh.solve, case)
