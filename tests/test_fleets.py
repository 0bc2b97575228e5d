"""Several stocks under several fleets, against stocks that are stepped here age by age."""

import numpy as np
import pytest
from helpers import refusal
from scipy.optimize import brentq, fsolve, minimize

import fe_harvest as fh
from fe_harvest.case.bundled import FOLDER

WEIGHTS = {"cod": np.array([1.0, 2, 4, 5]), "ray": np.array([1.0, 3, 4])}
STARTS = {"cod": np.array([100.0, 60, 30, 10]), "ray": np.array([20.0, 15, 30])}
LANDED = {"cod": np.array([[0.2, 0.6, 1, 1], [0, 0, 0.5, 0.5]]), "ray": np.array([[0.3] * 3, [0.05] * 3])}
CASE = fh.Case(
    model="cohort",
    discount_factor=0.9,
    horizon=5,
    parameters={"cap": 1e3, "c": 200},
    profit="-0.001 * landed^2",
    species={
        "cod": {"at_age": {"mortality": 0.2, "price": 2, "weight": [1, 2, 4, 5], "abundance": [100, 60, 30, 10]}},
        "ray": {
            "plus_group": True,
            "recruitment": "40 * ssb / (100 + ssb)",
            "at_age": {"mortality": 0.15, "weight": [1, 3, 4], "maturity": "a > 1", "abundance": [20, 15, 30]},
        },
    },
    controls={
        "trawls": {
            "max": 2,
            "cost": "c * trawls^2",
            "player": "north",
            "selectivity": {"cod": "min(1, 0.4 * a - 0.2)", "ray": 0.3},
            "discard_selectivity": {"cod": "0.1 * (a < 2)"},
        },
        "lines": {
            "max": 2,
            "cost": "150 * lines^2",
            "player": "south",
            "selectivity": {"cod": "0.5 * (a > 2)", "ray": 0.05},
        },
    },
    totals={"landed": "yield_cod + yield_ray", "bycatch": "yield_ray"},
)
QUOTA = CASE.set({"limits.bycatch.max": "cap", "cap": 15})


def stepped(efforts):
    """Each year's earnings of each fleet, the ray's yield, and its spawning biomass."""
    numbers = dict(STARTS)
    rows = []
    for effort in np.reshape(efforts, (-1, 2)):
        yields = {}
        ssb = numbers["ray"][1:] @ WEIGHTS["ray"][1:]
        for name, mortality, discards in (("cod", 0.2, np.array([0.1, 0, 0, 0])), ("ray", 0.15, 0)):
            deaths = mortality + effort @ LANDED[name] + effort[0] * discards
            yields[name] = effort * (LANDED[name] @ (numbers[name] * WEIGHTS[name] * -np.expm1(-deaths) / deaths))
            left = numbers[name] * np.exp(-deaths)
            numbers[name] = np.r_[100 if name == "cod" else 40 * ssb / (100 + ssb), left[:-1]]
        numbers["ray"][-1] += left[-1]
        own = yields["cod"] + yields["ray"]
        earned = 2 * yields["cod"] + yields["ray"] - 0.001 * own.sum() * own - [200, 150] * effort**2
        rows.append([*earned, yields["ray"].sum(), ssb])
    return np.array(rows).T


def values(efforts):
    earned = stepped(efforts)[:2]
    return earned @ 0.9 ** np.arange(earned.shape[1])


def plan_of(run):
    return np.column_stack(list(run.summary["efforts"].values()))


def test_a_simulation_earns_what_the_stepped_stocks_do():
    run = fh.simulate(CASE, {"trawls": [0.2, 0.7], "lines": "0.1 * t"})
    efforts = np.column_stack([[0.2, 0.7, 0.2, 0.7, 0.2], 0.1 * np.arange(5)])
    assert run.value == pytest.approx(values(efforts).sum(), rel=1e-12)
    path = run.tables["path"]
    assert np.array([path["total_bycatch"], path["ssb_ray"]]) == pytest.approx(stepped(efforts)[2:])
    assert path["landings_ray_for_trawls"] + path["landings_ray_for_lines"] == pytest.approx(path["yield_ray"])


def test_the_best_plan_is_that_of_a_plain_search(tmp_path):
    found = minimize(lambda e: -values(e).sum(), np.full(10, 0.5), bounds=[(0, 2)] * 10, options={"ftol": 1e-14})
    run = fh.solve(CASE, out=tmp_path)
    assert run.value == pytest.approx(-found.fun, rel=1e-8)
    assert fh.simulate(CASE, policy=tmp_path).value == pytest.approx(run.value, rel=1e-12)
    assert "Who fishes where in which year" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_quota_has_its_price_and_names_the_choke(tmp_path):
    def best(caps):
        quota = {"type": "ineq", "fun": lambda e: caps - stepped(e)[2]}
        return (
            -minimize(
                lambda e: -values(e).sum() / 100, np.full(10, 0.1), bounds=[(0, 2)] * 10, constraints=quota, tol=1e-12
            ).fun
            * 100
        )

    run = fh.solve(QUOTA, out=tmp_path)
    assert run.value == pytest.approx(best(15), rel=1e-6)
    assert run.summary["limits"]["choke"] == "ray"
    change = 0.01 * (np.arange(5) == 2)
    price = (best(15 + change) - best(15 - change)) / 0.02 / 0.9**2
    assert run.tables["path"]["limit_price_bycatch"][2] == pytest.approx(price, rel=1e-3)
    assert run.summary["sensitivities"]["cap"] == pytest.approx((best(15.01) - best(14.99)) / 0.02, rel=1e-3)
    assert "The choke stock is ray" in (tmp_path / "report.html").read_text()


def blip_gains(efforts, price=0.0):
    """What each player, and the quota at this price, gain by a blip of each fleet once the stocks are at rest."""
    gains = []
    for blip in 1e-5 * np.eye(2):
        up, down = (stepped(efforts + sign * np.outer(np.arange(330) == 180, blip))[:, 180:] for sign in (1, -1))
        north, south, bycatch, _ = (up - down) @ 0.9 ** np.arange(150) / 2e-5
        gains.append([north - price * bycatch, south - price * bycatch, north + south - price * bycatch])
    return np.array(gains)


def test_no_blip_gains_in_the_stationary_state(tmp_path):
    for case in (CASE, QUOTA):
        state = fh.steady(case, out=tmp_path, overwrite=True).summary
        efforts = np.array([spread["mean"] for spread in state["controls"].values()])
        price = state.get("limits", {}).get("bycatch", {}).get("price", 0.0)
        assert np.minimum(efforts, -blip_gains(efforts, price)[:, 2]) == pytest.approx(0, abs=1e-3)
        assert state["profit"] == pytest.approx(stepped(np.tile(efforts, (300, 1)))[:2, -1].sum(), rel=1e-8)
    assert state["catch"]["ray"] == pytest.approx(15, rel=1e-6)
    assert price > 0


@pytest.mark.parametrize("case", [CASE, pytest.param(QUOTA, marks=pytest.mark.slow)], ids=["free", "quota"])
def test_the_equilibrium_meets_each_players_conditions(case, tmp_path):
    run = fh.compete(case, out=tmp_path)
    efforts = plan_of(run)
    prices = run.tables["path"].get("limit_price_bycatch", np.zeros(5)) * 0.9 ** np.arange(5)
    assert [each["value"] for each in run.summary["players"].values()] == pytest.approx(values(efforts), rel=1e-10)
    for year, fleet in np.ndindex(efforts.shape):
        blip = np.zeros(efforts.shape)
        blip[year, fleet] = 1e-6
        up, down = (values(e)[fleet] - prices @ stepped(e)[2] for e in (efforts + blip, efforts - blip))
        assert (up - down) / 2e-6 == pytest.approx(0, abs=0.02)
    assert stepped(efforts)[2].max() <= 15.001 or case is CASE
    assert run.summary["rent_lost"] > 0


@pytest.mark.slow
def test_the_branch_of_an_equilibrium():
    end = fh.branch(CASE, "c", 300, compete=True).summary["end"]
    start = fh.branch(CASE.set(c=300), "c", 200, compete=True).summary["end"]
    root = fsolve(lambda efforts: np.diag(blip_gains(efforts)), [0.5, 0.5])
    assert [each["mean"] for each in start["controls"].values()] == pytest.approx(root, rel=1e-4)
    assert end["controls"]["trawls"]["mean"] < root[0]


@pytest.mark.slow
def test_free_entry_leaves_no_profit(tmp_path):
    path = fh.compete(
        CASE.set({"controls.trawls.max": 5, "controls.lines.max": 5}), open_access=True, out=tmp_path
    ).tables["path"]
    efforts = np.column_stack([path["effort_trawls"], path["effort_lines"]])
    assert efforts.min() > 0.05
    assert stepped(efforts)[:2] == pytest.approx(0, abs=1e-4)


def test_fishing_stops_when_a_quota_is_taken():
    run = fh.simulate(QUOTA, {"trawls": 1, "lines": 1})
    factor = brentq(lambda share: stepped([share, share])[2, 0] - 15, 0, 1)
    assert run.tables["path"]["effort_lines"][0] == pytest.approx(factor, rel=1e-6)
    assert run.tables["path"]["total_bycatch"] == pytest.approx(15, rel=1e-6)
    assert run.summary["value_without_limits"] == pytest.approx(values(np.ones(10)).sum())


@pytest.mark.slow
def test_a_cycle_keeps_the_quota(tmp_path):
    cycle = fh.periodic(QUOTA, period=2, out=tmp_path).summary["cycle"]
    efforts = np.tile(np.column_stack(list(cycle["efforts"].values())), (150, 1))
    assert stepped(efforts)[2, -2:].max() == pytest.approx(15, rel=1e-4)


@pytest.mark.slow
def test_one_stock_keeps_its_floor_in_every_verb():
    case = fh.load("hake", {"limits.min_ssb": 1.7e5}, discount_factor=0.9)
    assert fh.steady(case.set({"limits.min_ssb": 1})).summary["ssb"] < 1.6e5
    assert fh.steady(case).summary["ssb"] == pytest.approx(1.7e5, rel=1e-6)
    assert fh.periodic(case, period=3).summary["cycle"]["lowest_ssb"] == pytest.approx(1.7e5, rel=1e-5)
    assert fh.simulate(case, {"effort": 3}).tables["path"]["ssb"][5:].min() == pytest.approx(1.7e5, rel=1e-5)


@pytest.mark.slow
def test_a_floor_may_start_in_a_later_year():
    case = fh.load("hake", horizon=10, first_year=2025, cost="1e5 * effort^2")
    assert '"300000 * (year >= 202' in refusal(fh.solve, case.set({"limits.ssb.min": 3e5}))
    run = fh.solve(case.set({"limits.ssb.min": "3e5 * (year >= 2031)"}))
    path = run.tables["path"]
    assert list(path["year"]) == list(range(2025, 2035))
    assert path["effort"][0] > 0
    assert path["ssb"][6:].min() == pytest.approx(3e5, rel=1e-6)
    assert "in 2025" in str(run)


def test_a_plain_case_is_one_named_stock_under_one_named_fleet():
    plain = fh.load("hake", horizon=6, cost="1e5 * effort^2")
    table = FOLDER / "hake.csv"
    fleets = {"boats": {"max": 5, "cost": "1e5 * boats^2"}}
    named = fh.Case(
        model="cohort", horizon=6, discount_factor=0.95, species={"hake": {"table": table}}, controls=fleets
    )
    assert fh.solve(named).value == pytest.approx(fh.solve(plain).value, rel=1e-9)
    assert fh.steady(named).summary["controls"]["boats"]["mean"] == pytest.approx(
        fh.steady(plain).summary["effort"], rel=1e-6
    )


@pytest.mark.slow
def test_grounds_that_share_no_cost_gain_nothing_over_their_own_pulses():
    run = fh.solve(fh.load("rotation", profit=0, horizon=8))
    assert run.value == pytest.approx(2 * fh.solve(fh.load("hake", horizon=8)).value, rel=1e-8)
    assert run.summary["rotation"]["gain_over_separate_pulses"] == pytest.approx(0, abs=1e-6 * run.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"table": "hake.csv"}, "give it under [species.NAME]"),
        ({"controls.lines.selectivity.rays": 1}, "Did you mean 'ray'"),
        ({"controls.lines.selectivity.ray": -1}, "controls.lines.selectivity.ray at age 1 is -1"),
        ({"limits.bycach.max": 1}, "Did you mean 'bycatch'"),
        ({"limits.ssb_cod.min": 1}, "needs a maturity column"),
        ({"limits.min_sb": 1}, "Did you mean 'min_ssb'"),
        ({"controls.lines.min": 3}, "0 ≤ min ≤ max"),
        pytest.param({"limits.bycatch.min": 1e4}, "limits.bycatch.min cannot be met", marks=pytest.mark.slow),
        ({"totals.landed": "bycatch + landed"}, "defined through itself"),
    ],
)
def test_slips_are_named(changes, words):
    assert words in refusal(lambda: fh.solve(CASE.set(changes)))
