"""Linear profit, horizons, seasons, edges, markets and limits, against closed forms."""

import numpy as np
import pytest
from helpers import ROOT, refusal, summary_of
from scipy.integrate import quad, solve_bvp
from scipy.optimize import minimize_scalar

import fe_harvest as fh

CASES = ROOT / "tests" / "cases"


def logistic(changes=None, **keys):
    case = {
        "model": "biomass",
        "discount": 0.1,
        "parameters": {"p": 1, "c": 0.2},
        "species": {"v": {"growth": "v * (1 - v)", "initial": 1}},
        "controls": {"e": {"min": 0, "max": 2, "removal": {"v": "e * v"}, "profit": "p * e * v - c * e"}},
    }
    return fh.Case(**{key: value for key, value in (case | keys).items() if value is not None}).set(changes or {})


def golden_rule(rho, c):
    b = 1 + c - rho
    return (b + np.sqrt(b * b + 8 * c * rho)) / 4


def most_rapid_approach(rho=0.1, c=0.2):
    """The value and the switch time: an effort of 2 gives v = 1 / (2 exp(t) − 1)."""
    v = golden_rule(rho, c)
    switch = np.log((1 / v + 1) / 2)
    first = quad(lambda t: np.exp(-rho * t) * 2 * (1 / (2 * np.exp(t) - 1) - c), 0, switch)[0]
    return first + np.exp(-rho * switch) * (v - c) * (1 - v) / rho, switch


def test_linear_profit_takes_the_most_rapid_approach_to_the_golden_rule():
    summary, (value, switch) = fh.solve(logistic()).summary, most_rapid_approach()
    assert abs(summary["value"] - value) <= summary["error_estimate"] < 1e-5 * value
    assert summary["target"]["species"]["v"]["mean"] == pytest.approx(golden_rule(0.1, 0.2), rel=1e-6)
    (found,) = summary["switches"]["e"]
    assert (found["from"], found["to"]) == ("max", "singular")
    assert abs(found["time"] - switch) <= found["error_estimate"] < 0.01
    exact = (most_rapid_approach(c=0.2001)[0] - most_rapid_approach(c=0.1999)[0]) / 2e-4
    assert summary["sensitivities"]["c"] == pytest.approx(exact, rel=1e-4)


def test_without_a_discount_the_long_run_mean_is_the_greatest_rent():
    run = fh.solve(logistic(discount=None))
    assert run.summary["is_mean"]
    assert run.value == pytest.approx(0.8**2 / 4, rel=1e-6)


def test_a_finite_horizon_with_a_terminal_value_matches_the_riccati_solution():
    """With v′ = −u, the costs v² + u² and the terminal cost s v², the value is −tanh(T + artanh s)."""
    case = fh.Case(
        model="spatial",
        horizon=0.8,
        terminal="-0.3 * v^2",
        species={"v": {"growth": 0, "initial": 1}},
        controls={"u": {"removal": {"v": "u"}, "profit": "-v^2 - u^2"}},
    )
    summary = fh.solve(case).summary
    assert abs(summary["value"] + np.tanh(0.8 + np.arctanh(0.3))) <= summary["error_estimate"] + 1e-12 < 1e-5


def test_a_cycle_follows_a_seasonal_price():
    """The catch u = (p(t) − λ) / 2 leaves a stock that earns 1 and decays at the rate 1, so λ = 1 / (1 + ρ)."""
    case = fh.Case(
        model="spatial",
        discount=0.25,
        period=2,
        species={"v": {"growth": "3 - v", "initial": 1}},
        controls={"u": {"removal": {"v": "u"}, "profit": "(2 + sin(pi * t)) * u - u^2 + v"}},
    )
    price = 0.8
    mean = (4.5 - price**2) / 4 + 3 - (2 - price) / 2
    assert fh.steady(case).summary["profit"] == pytest.approx(mean, rel=1e-6)


def test_a_quota_costs_its_price():
    """A catch of q earns q (1 − c / v), from the larger stock that yields it."""

    def rent(q):
        return q * (1 - 0.2 / (0.5 + np.sqrt(0.25 - q)))

    state = fh.steady(logistic(discount=None, totals={"landed": "e * v"}, limits={"landed": {"max": 0.16}})).summary
    assert state["profit"] == pytest.approx(rent(0.16), rel=1e-7)
    assert state["limits"]["landed"]["price"] == pytest.approx((rent(0.16001) - rent(0.15999)) / 2e-5, rel=1e-5)


def test_a_yearly_quota_is_taken_when_the_price_is_high():
    """The catch is (p(t) − price) / 2, where the quota's price makes it sum to 1."""
    case = fh.Case(
        model="spatial",
        period=2,
        totals={"landed": "u"},
        limits={"landed": {"max": 1, "per": "period"}},
        species={"v": {"growth": "3 - v", "initial": 1}},
        controls={"u": {"min": 0, "removal": {"v": "u"}, "profit": "(2 + sin(pi * t)) * u - u^2"}},
    )
    state = fh.steady(case).summary
    assert state["profit"] == pytest.approx((4.5 - 1) / 4, rel=1e-5)
    assert state["totals"]["landed"]["mean"] == pytest.approx(0.5, rel=1e-6)


def test_a_capacity_may_follow_the_stock():
    case = logistic({"controls.e.max": "0.5 * v", "c": 0}, discount=None)
    assert fh.steady(case).summary["profit"] == pytest.approx(2 / 9, rel=1e-6)


def test_a_limit_that_cannot_be_met_and_a_control_without_a_bound_are_named():
    floor = logistic(totals={"biomass": "v"}, limits={"biomass": {"min": 1.5}})
    assert "limits.biomass.min cannot be met" in refusal(fh.steady, floor)
    assert "limits.biomass.min cannot be met" in refusal(fh.solve, floor)
    unbounded = logistic(controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - c * e"}})
    assert "controls.e has no `max`" in refusal(fh.solve, unbounded)


def lethal_pond(**control):
    return fh.Case(
        model="spatial",
        parameters={"r": 1},
        domain={"interval": [0, 6]},
        species={"v": {"diffusion": 1, "growth": "r * v * (1 - v)", "initial": 0.5, "fixed": {"shore": 0}}},
        controls={"e": {"min": 0, "max": 1, "removal": {"v": "e * v"}, "profit": "e * v", **control}},
    )


def test_one_effort_for_a_pond_with_lethal_edges_matches_a_boundary_value_solver():
    def loss(e):
        x = np.linspace(0, 6, 61)
        guess = np.array([0.5 * np.sin(np.pi * x / 6), 0.25 * np.cos(np.pi * x / 6)])
        found = solve_bvp(lambda _, y: [y[1], -y[0] * (1 - e - y[0])], lambda a, b: [a[0], b[0]], x, guess, tol=1e-8)
        return -e * quad(lambda x: found.sol(x)[0], 0, 6)[0]

    exact, state = minimize_scalar(loss, bounds=(0.2, 0.5)), fh.steady(lethal_pond(varies=["time"])).summary
    assert state["profit"] == pytest.approx(-exact.fun, rel=1e-6)
    assert state["controls"]["e"]["min"] == state["controls"]["e"]["max"] == pytest.approx(exact.x, rel=1e-4)


@pytest.mark.slow
def test_tying_a_control_never_earns_more():
    case = lethal_pond(profit="e * v - 0.1 * e^2").set({"horizon": 3, "domain.size": 0.5})
    free, in_time, in_space, constant = (
        fh.solve(case.set({"controls.e.varies": varies})) for varies in (["space", "time"], ["time"], ["space"], [])
    )
    assert free.value > in_time.value > constant.value
    assert free.value > in_space.value > constant.value
    assert free.summary["best_constant"]["value"] == pytest.approx(constant.value, rel=3e-4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("diffusion", [1e-2, 1e-6])
def test_a_swift_flow_leaves_no_wiggles(diffusion, degree):
    """Upstream of the layer at the lethal edge the density is exp(−x)."""
    case = fh.Case(
        model="spatial",
        horizon=30,
        domain={"interval": [0, 2], "size": 0.1, "degree": degree},
        species={
            "v": {"diffusion": diffusion, "flow": [1], "growth": "-v", "initial": 0, "fixed": {"left": 1, "right": 0}}
        },
        controls={"u": {"min": 0, "removal": {"v": "u * v"}, "profit": "-u^2"}},
    )
    x = np.linspace(0, 2, 41)
    density = fh.simulate(case, {"u": 0}).sample("stock_v", x)[:, 0, -1]
    assert np.all(np.diff(density) < 1e-9)
    assert density[:-2] == pytest.approx(np.exp(-x[:-2]), abs=0.05 if degree == 1 else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "case", "name"),
    [
        (fh.steady, fh.load("coast", {"domain.size": 0.5}), "gamma"),
        (fh.steady, lethal_pond(profit="e * v - 0.05 * e").set({"discount": 0.1}), "r"),
        (fh.steady, fh.load(CASES / "port.toml", {"limits.biomass.min": 7}), "slope"),
        (fh.solve, fh.load("coast", {"domain.size": 0.5}), "rho"),
    ],
    ids=["shore", "linear", "floor", "discount"],
)
def test_sensitivities_match_differences(verb, case, name):
    at = case._data["parameters"][name]
    above, below = (verb(case.set({name: at * factor})).value for factor in (1.002, 0.998))
    assert verb(case).summary["sensitivities"][name] == pytest.approx((above - below) / (0.004 * at), rel=2e-3)


@pytest.mark.slow
def test_optimise_places_a_zone_where_the_fish_are():
    case = lethal_pond(on="ground", profit="e * v - 0.5 * e^2").set(
        {"parameters.centre": 2, "domain.zones": {"ground": "abs(x - centre) < 0.75"}}
    )
    best = fh.steady(case, optimise=("centre", 2.2, 4.2)).summary["optimised"]
    assert best["at"] == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_edges_flow_and_a_quota_give_the_same_on_one_and_three_ranks(tmp_path):
    """A vertex between two ranks is no shore, which a lethal edge would show."""
    changes = ("species.v.fixed.shore=0", "species.v.flow=[0.2]", "limits.landings.max=1.2", "domain.size=0.5")
    words = ("steady", CASES / "port.toml", "--no-report", *(word for change in changes for word in ("--set", change)))
    one, three = (summary_of(*words, out=tmp_path / str(ranks), ranks=ranks) for ranks in (1, 3))
    assert three["value"] == pytest.approx(one["value"], rel=1e-5)
    assert three["limits"]["landings"] == pytest.approx(one["limits"]["landings"], rel=1e-5)
