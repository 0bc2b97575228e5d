"""Competing fleets, against closed forms and against equations that are written out by hand."""

import numpy as np
import pytest
from helpers import cli_here, refusal, summary_of
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import fe_harvest as fh

RHO = 0.05
COSTS = {"a": 0.1, "b": 0.2}
LINEAR = {"profit": "(v - {c}) * {u}", "max": 1}
LANDINGS = {"landings": "(a + b) * v"}


def pond(costs=COSTS, gear=(), stock=(), **keys):
    """A logistic stock, and for each cost a player with an effort of the same name."""
    controls = {}
    for name, cost in costs.items():
        control = {"player": name, "min": 0, "removal": {"v": f"{name} * v"}, "profit": "{u} * v - {c} * {u}^2"}
        control |= dict(gear)
        controls[name] = control | {"profit": control["profit"].format(u=name, c=cost)}
    species = {"v": {"growth": "v * (1 - v)", "initial": 1} | dict(stock)}
    return fh.Case(**{"model": "spatial", "discount": RHO, "species": species, "controls": controls} | keys)


def rest_point(cost, players):
    """Of equal players with linear profit: λ = 1 − c / v, and (ρ + v) λ is each one's effort."""
    return brentq(lambda v: (1 - cost / v) * (RHO + v) - (1 - v) / players, cost, 1)


def test_one_player_does_what_solve_finds():
    case = pond({"a": 0.1}, horizon=3, terminal="0.3 * v")
    game, optimum = fh.compete(case).summary, fh.solve(case)
    assert game["value"] == pytest.approx(optimum.value, rel=1e-5)
    assert game["together"]["value"] == pytest.approx(optimum.value, rel=1e-6)
    assert game["players"]["a"]["value_together"] == pytest.approx(optimum.value, rel=1e-6)
    assert "taxes" not in game


def test_equal_players_reach_the_closed_form():
    run = fh.compete(pond(dict.fromkeys("ab", 0.2), LINEAR))
    summary, stock = run.summary, rest_point(0.2, 2)
    assert summary["target"]["species"]["v"]["mean"] == pytest.approx(stock, rel=1e-6)
    assert summary["players"]["b"]["target_profit"] == pytest.approx((stock - 0.2) * (1 - stock) / 2, rel=1e-6)
    assert summary["together"]["target"]["species"]["v"]["mean"] == pytest.approx(rest_point(0.2, 1), rel=1e-6)
    assert summary["deviation_gain"] < 1e-6 < summary["rent_lost"]
    assert "open-loop" in str(run)
    assert "There may be other equilibria" in str(run)


def test_a_path_solves_the_players_canonical_system():
    """The terminal value and the worth of the standing stock are shared equally."""
    costs, horizon, left, standing = np.array([[0.1], [0.2]]), 3, 0.3, 0.2

    def rates(t, y):
        v, prices = y[0], y[1:3]
        efforts = v * (1 - prices) / (2 * costs)
        profits = efforts * v - costs * efforts**2 + standing * v / 2
        by_stock = efforts + standing / 2 + prices * (1 - 2 * v - efforts.sum(axis=0))
        return np.vstack([v * (1 - v - efforts.sum(axis=0)), RHO * prices - by_stock, np.exp(-RHO * t) * profits])

    def ends(first, last):
        return np.array([first[0] - 1, *(last[1:3] - left / 2), *first[3:]])

    exact = solve_bvp(rates, ends, np.linspace(0, horizon, 50), np.full((5, 50), 0.5), tol=1e-7, max_nodes=5000)
    assert exact.success
    values = exact.y[3:, -1] + np.exp(-RHO * horizon) * left / 2 * exact.y[0, -1]
    run = fh.compete(pond(horizon=horizon, terminal=f"{left} * v", totals={"B": "v"}, profit=f"{standing} * B"))
    assert [run.summary["players"][name]["value"] for name in COSTS] == pytest.approx(values, rel=1e-5)
    assert run.tables["path"]["stock_v"] == pytest.approx(exact.sol(run.tables["path"]["time"])[0], abs=1e-3)


def fitted(values, times, places=None):
    """A polynomial in t, and in x if there are places, as a formula."""
    t, x = np.meshgrid(times, [0.0] if places is None else places)
    powers = [(i, j) for i in range(8) for j in range(1 if places is None else 5)]
    basis = np.stack([(t**i * x**j).ravel() for i, j in powers], axis=1)
    factors = np.linalg.lstsq(basis, np.ravel(values))[0]
    terms = (
        f"{k:+.12f}{f' * t^{i}' * bool(i)}{f' * x^{j}' * bool(j)}" for k, (i, j) in zip(factors, powers, strict=True)
    )
    return f"(0 {' '.join(terms)})"


def assert_cooperates(case, run, profits):
    """With these profits after tax, the players do what the sole owner did."""
    taxed = fh.compete(case.set({f"controls.{name}.profit": profit for name, profit in profits.items()})).tables["path"]
    owner, untaxed = run.tables["together"], run.tables["path"]
    for header in ("stock_v", "effort_a", "effort_b"):
        wanted = owner[header][1:]
        assert np.interp(owner["time"][1:], taxed["time"], taxed[header]) == pytest.approx(wanted, rel=5e-3)
        assert np.interp(owner["time"][1:], untaxed["time"], untaxed[header]) != pytest.approx(wanted, rel=5e-2)


@pytest.mark.slow
def test_under_the_tax_and_the_fee_players_on_one_market_cooperate():
    market = {"totals": LANDINGS, "profit": "(1 - 0.3 * landings) * landings"}
    case = pond(gear={"profit": "-{c} * {u}^2"}, horizon=1, **market)
    run = fh.compete(case)
    table = run.tables["tax"]
    tax, fee = ({u: fitted(table[kind + u], table["time"]) for u in COSTS} for kind in ("tax_v_for_", "fee_"))
    assert_cooperates(case, run, {u: f"-({tax[u]} * v + {fee[u]} + {COSTS[u]} * {u}) * {u}" for u in COSTS})


@pytest.mark.slow
def test_under_the_tax_by_place_and_time_the_players_cooperate():
    costs, water = {"a": "(0.3 + x)", "b": "(1.5 - x)"}, {"interval": [0, 1], "size": 0.25}
    case = pond(costs, stock={"diffusion": 0.1}, domain=water, horizon=1)
    run, places = fh.compete(case), np.linspace(0, 1, 9)
    times = run.axes(series="tax")["frames"]
    tax = {u: fitted(run.sample(f"tax_v_for_{u}", places, series="tax")[:, 0], times, places) for u in costs}
    assert_cooperates(case, run, {u: f"(1 - {tax[u]}) * {u} * v - {costs[u]} * {u}^2" for u in costs})


@pytest.mark.slow
def test_a_quota_has_one_price():
    """At rest, with the quota's price π: 2 c u = v (1 − π − λ), and (ρ + v) λ = u − π Σu."""
    quota, stock = 0.2, (1 + np.sqrt(0.2)) / 2

    def efforts(price):
        margin = 1 - price + price * quota / stock / (RHO + stock)
        return [stock * margin / (2 * cost + stock / (RHO + stock)) for cost in COSTS.values()]

    price = brentq(lambda price: sum(efforts(price)) * stock - quota, 0, 2)
    target = fh.compete(pond(totals=LANDINGS, limits={"landings": {"max": quota}})).summary["target"]
    assert target["limits"]["landings"]["price"] == pytest.approx(price, rel=1e-5)
    assert [target["controls"][name]["mean"] for name in COSTS] == pytest.approx(efforts(price), rel=1e-5)


@pytest.mark.slow
def test_no_player_crosses_a_stock_that_a_yearly_quota_protects():
    """Between stocks of 0.28 and 0.72 the growth exceeds the quota."""
    run = fh.compete(pond(period=1, totals=LANDINGS, limits={"landings": {"max": 0.2, "per": "period"}}))
    assert run.summary["target"]["catch"]["v"] == pytest.approx(0.2, rel=1e-5)
    assert run.summary["target"]["species"]["v"]["mean"] == pytest.approx(0.7236, rel=1e-3)
    assert "In this equilibrium the fleets move into a cycle" in str(run)


@pytest.mark.slow
def test_three_ranks_agree_with_one(tmp_path):
    changes = ("--set", "domain.size=0.08", "--set", "horizon=0.3", "--no-report")
    one, three = (summary_of("compete", "two-shores", *changes, out=tmp_path / f"{n}", ranks=n) for n in (1, 3))
    for name, control in (("west", "kw"), ("east", "ke")):
        assert three["players"][name] == pytest.approx(one["players"][name], rel=1e-6, abs=1e-7)
        tax = three["taxes"][control]["landings"]["v"]
        assert tax == pytest.approx(one["taxes"][control]["landings"]["v"], abs=1e-5)


def test_free_entry_can_collapse_a_stock():
    """Effort breaks even at a stock of 0.1, and none below 0.3 recovers."""
    run = fh.compete(pond({"a": 0.1}, LINEAR, {"growth": "v * (1 - v) * (v - 0.3)"}), open_access=True)
    path = run.tables["path"]
    assert run.summary["exhausts"] == ["v"]
    assert run.summary["together"]["exhausts"] == []
    assert path["effort_a"][path["stock_v"] > 0.11] == pytest.approx(1, abs=1e-3)
    assert path["effort_a"][path["stock_v"] < 0.09] == pytest.approx(0, abs=1e-3)
    assert "collapses" in str(run)


def test_a_floor_rations_free_entry():
    """Above the floor each effort is v / c, so ∂v/∂t = v (1 − 16 v). On it the efforts sum to 1 − v."""
    run = fh.compete(pond(stock={"min": 0.3}), open_access=True)
    times, stock = run.tables["path"]["time"], run.tables["path"]["stock_v"]
    assert stock == pytest.approx(np.maximum(1 / (16 - 15 * np.exp(-times)), 0.3), abs=3e-3)
    assert run.summary["target"]["controls"]["a"]["mean"] == pytest.approx(0.7 * 2 / 3, rel=1e-5)


@pytest.mark.slow
def test_a_branch_follows_the_equilibrium():
    case = pond(dict.fromkeys("ab", "c"), LINEAR, parameters={"c": 0.2})
    points = fh.branch(case, "c", 0.4, compete=True).tables["branch-0"]
    assert points["stock_v"] == pytest.approx([rest_point(cost, 2) for cost in points["parameter"]], rel=1e-5)


def test_a_branch_follows_the_rest_point_of_free_entry(tmp_path):
    end = summary_of("branch", "halibut", "--open-access", "--parameter", "c", "--to", 200, "--no-report", out=tmp_path)
    assert end["end"]["species"]["fish"]["mean"] == pytest.approx(200 / (5 * 1e-6), rel=1e-6)
    assert end["end"]["profit"] == 0


def test_a_case_without_players_says_what_to_add(tmp_path):
    done = cli_here("compete", "coast", "--out", tmp_path / "run")
    assert done.returncode == 2
    assert 'player = "west"' in done.stderr
    assert "--open-access" in done.stderr


def test_what_is_no_game_is_refused():
    assert "has no players" in refusal(fh.compete, "selective")
    assert "controls.ke has no `player`" in refusal(fh.compete, fh.load("two-shores", {"controls.ke.player": ""}))
    assert "cannot be divided" in refusal(fh.compete, pond(totals={"both": "a * b"}, profit="-both"))
    assert "looks ahead" in refusal(fh.compete, pond(totals={"B": "v"}, limits={"B": {"min": 0.4}}), open_access=True)


def test_a_floor_that_needs_foresight_fails_under_free_entry():
    """From 0.2 the stock dies out by itself."""
    case = pond({"a": 0.1}, LINEAR, {"min": 0.2, "growth": "v * (1 - v) * (v - 0.3)"}, horizon=3)
    with pytest.raises(fh.SolverError, match="falls below its `min`"):
        fh.compete(case, open_access=True)
