"""The oracles against closed forms and reference values, and `solve` against the oracles on random models."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from oracles import Estimate, dynamic_programming, replay, transcription
from oracles.kinds import KINDS
from oracles.models import WellMixed, isoelastic_fishing, quadratic_fishing
from oracles.spatial_models import Gear, Spatial
from scipy.integrate import quad

import fe_harvest as fh

BENCHMARK = Path(__file__).parent.parent / "benchmarks" / "random_models.py"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def logistic(v, x=None):
    return v * (1 - v)


def even(level):
    return lambda x: np.full((1, len(x)), level)


def assert_covers(estimate, exact, sharpness):
    assert abs(estimate.value - exact) <= estimate.error <= sharpness * abs(exact)


@pytest.mark.parametrize("initial", [80.5e6, 20e6, 1e5])
def test_dynamic_programming_finds_the_most_rapid_approach_to_the_golden_rule(initial):
    r, K, q, p, c, limit, discount = 0.71, 80.5e6, 1e-6, 5, 87.5, 1e6, 0.05
    fishing = quadratic_fishing(lambda v: q * v, lambda v: p * q * v - c, None, limit)
    break_even = c / (p * q * K)
    b = break_even + 1 - discount / r
    target = K / 4 * (b + np.sqrt(b**2 + 8 * break_even * discount / r))
    # Under constant effort the stock is logistic, with another rate and capacity.
    effort = limit * (initial > target)
    rate = r - q * effort
    capacity = K * rate / r
    arrival = np.log((capacity / initial - 1) / (capacity / target - 1)) / rate

    def profit(t):
        return np.exp(-discount * t) * fishing.profit(
            capacity / (1 + (capacity / initial - 1) / np.exp(rate * t)), effort
        )

    at_target = fishing.profit(target, r / q * (1 - target / K)) / discount
    exact = quad(profit, 0, arrival)[0] + np.exp(-discount * arrival) * at_target
    model = WellMixed(lambda v: r * v * (1 - v / K), K, fishing, discount, initial)
    assert_covers(dynamic_programming.optimum(model), exact, 1e-5)


def test_dynamic_programming_mines_a_stock_by_hotellings_rule():
    # The marginal profit 1 − u grows at the discount rate until the stock is gone at time T.
    discount, T = 0.1, 8
    stock = T - (1 - np.exp(-discount * T)) / discount
    exact = (1 - np.exp(-discount * T)) ** 2 / (2 * discount)
    fishing = quadratic_fishing(np.ones_like, np.ones_like, lambda v: 0.5)
    assert_covers(dynamic_programming.optimum(WellMixed(np.zeros_like, stock, fishing, discount, stock)), exact, 1e-6)


def test_dynamic_programming_takes_a_constant_share_under_isoelastic_profit():
    discount, power, decay = 0.1, 0.4, 0.3
    share = (discount + power * decay) / (1 - power)
    model = WellMixed(lambda v: -decay * v, 1, isoelastic_fishing(1, power), discount, 1)
    assert_covers(dynamic_programming.optimum(model), share ** (power - 1), 1e-5)


@pytest.mark.parametrize(
    ("growth", "curvature", "initial", "reference"),
    [(lambda v: v * logistic(v), 0.5, 0.05, 0.0464), (lambda v: 0.08 * logistic(v), 2, 1, 0.4822)],
    ids=["depensation", "exhaustion"],
)
def test_dynamic_programming_fishes_out_where_that_pays(growth, curvature, initial, reference):
    model = WellMixed(growth, 1, quadratic_fishing(np.ones_like, np.ones_like, lambda v: curvature), 0.15, initial)
    assert dynamic_programming.optimum(model).value == pytest.approx(reference, abs=1e-4)


def test_replay_of_a_decaying_wave_between_lethal_edges():
    # sin x decays at the rate diffusion + effort − growth, and its integral is 2. Fishing starts at t = 1.
    gear = Gear("domain", (1,), (1,))
    model = Spatial(np.pi, (0.5,), lambda v, x: 0.2 * v, lambda x: np.sin(x)[None], (gear,), 0.1, ("left", "right"))
    policy = replay.Policy(np.array([0, 1]), [np.outer([0, 0.7], np.ones(33))], 32)
    assert_covers(replay.earned(model, policy), 2 * 0.7 * np.exp(-0.4) / 1.1, 1e-5)


def test_replay_of_a_decaying_wave_at_a_fished_shore():
    # cos(1 − x) meets the shore's condition ∂v/∂x = effort·v if the effort is tan 1, and decays at the rate 1.
    model = Spatial(1, (1,), lambda v, x: 0 * v, lambda x: np.cos(1 - x)[None], (Gear("left", (1,), (1,)),), 0.1)
    policy = replay.Policy(np.zeros(1), [np.array([[np.tan(1)]])], 32)
    assert_covers(replay.earned(model, policy), np.sin(1) / 1.1, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_adjoint_gives_the_gradient_of_the_transcription(seed):
    problem = transcription.Transcription(KINDS["spatial"].draw(seed), 1)
    point = problem.starts()[1]
    step = 1e-5 * np.random.default_rng(seed).random(len(point))
    change = (problem.value_and_gradient(point + step)[0] - problem.value_and_gradient(point - step)[0]) / 2
    assert problem.value_and_gradient(point)[1] @ step == pytest.approx(change, rel=1e-6)


@pytest.mark.slow
def test_transcription_lies_just_below_dynamic_programming_in_even_water():
    fishing = quadratic_fishing(lambda v: v, lambda v: v - 0.1, lambda v: 0.3)
    optimum = dynamic_programming.optimum(WellMixed(logistic, 1, fishing, 0.1, 0.1)).value
    gear = Gear("domain", (1,), (1,), cost=0.1, crowding=0.3)
    found = transcription.optimum(Spatial(1, (1,), logistic, even(0.1), (gear,), 0.1))
    assert optimum * (1 - 2e-4) < found.value <= optimum + found.error


SHORE = Spatial(10, (1,), logistic, even(1.0), (Gear("left", (1,), (1,), limit=3, cost=0.1),), 0.05)
RESERVE = Spatial(
    5,
    (1,),
    logistic,
    lambda x: 0.6 * np.sin(np.pi * x / 5)[None],
    (Gear("domain", (1,), (1,), 2),),
    0.1,
    ("left", "right"),
)


@pytest.mark.parametrize(
    ("model", "reference"),
    [slow(SHORE, 7.29550), pytest.param(RESERVE, 5.6808, marks=pytest.mark.slow)],
    ids=["shore", "reserve"],
)
def test_transcription_lies_just_below_an_interior_point_method(model, reference):
    """The references are extrapolated transcriptions, solved by IPOPT."""
    assert reference * (1 - 5e-4) < transcription.optimum(model).value < reference


def evaluated(formula, **names):
    return eval(str(formula).replace("^", "**"), {"sin": np.sin, "cos": np.cos, "pi": np.pi}, names)


def test_a_well_mixed_case_states_the_model_of_its_oracle():
    for model in map(KINDS["well-mixed"].draw, range(300)):
        v, u = model.capacity * np.array([0.1, 0.7, 1.3]), np.array([0.2, 1.1, 3.0])
        names = {"v": v, "u": u, **model.case["parameters"]}
        species, control = model.case["species"]["v"], model.case["controls"]["u"]
        assert evaluated(species["growth"], **names) == pytest.approx(model.growth(v))
        assert evaluated(control["profit"], **names) == pytest.approx(model.fishing.profit(v, u))
        assert evaluated(control["removal"]["v"], **names) == pytest.approx(model.fishing.catchability(v) * u)
        assert control.get("max", np.inf) == model.fishing.limit


def test_a_spatial_case_states_the_model_of_its_oracle():
    for model in map(KINDS["spatial"].draw, range(100)):
        species, controls = model.case["species"], model.case["controls"]
        x, u = model.length * np.array([0.1, 0.5, 0.8]), np.array([0.2, 1.1, 3.0])
        stocks = np.array([[0.1, 0.7, 1.3], [0.9, 0.2, 0.4]])[: len(species)]
        names = {"x": x, **dict(zip(species, stocks, strict=True)), **dict.fromkeys(controls, u)}
        for stated, growth, initial in zip(species.values(), model.growth(stocks, x), model.initial(x), strict=True):
            assert evaluated(stated["growth"], **names) == pytest.approx(growth)
            assert evaluated(stated["initial"], **names) == pytest.approx(initial)
        for stated, gear in zip(controls.values(), model.gears, strict=True):
            profit = gear.profit(np.multiply(gear.catchabilities, gear.prices) @ stocks, u)
            assert evaluated(stated["profit"], **names) == pytest.approx(profit)
            for name, q, stock in zip(species, gear.catchabilities, stocks, strict=True):
                assert evaluated(stated["removal"].get(name, 0), **names) == pytest.approx(q * u * stock)


@pytest.mark.parametrize(("kind", "excess_is_right"), [("well-mixed", False), ("spatial", True)])
def test_only_a_lower_bound_may_be_exceeded(kind, excess_is_right):
    def is_right(value):
        return KINDS[kind].is_right(KINDS[kind].draw(0), Estimate(value, 0.01), Estimate(1, 0.01))

    assert [is_right(value) for value in (0.97, 0.985, 1.015, 1.03, np.nan)] == [
        False,
        True,
        True,
        excess_is_right,
        False,
    ]


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("well-mixed", 0),
        ("well-mixed", 2),
        ("well-mixed", 8),
        slow("spatial", 2),
        slow("well-mixed", 14),
        # A start just above a threshold; a recovery from under a hundredth; a leap beyond the horizon.
        ("well-mixed", 149),
        slow("well-mixed", 190),
        slow("well-mixed", 234),
        # A steep profit values the trickle that the barrier lets through an empty sea.
        slow("well-mixed", 36),
        slow("well-mixed", 90),
        pytest.param("spatial", 21, marks=pytest.mark.slow),
    ],
)
def test_solve_agrees_with_the_oracle(kind, seed):
    model = KINDS[kind].draw(seed)
    summary = fh.solve(fh.Case(**model.case)).summary
    answer, oracle = Estimate(summary["value"], summary["error_estimate"]), KINDS[kind].optimum(model)
    assert KINDS[kind].is_right(model, answer, oracle)
    assert answer.value == pytest.approx(oracle.value, rel=1e-3)


def benchmark(*arguments):
    return subprocess.run([sys.executable, BENCHMARK, *map(str, arguments)], capture_output=True, text=True)


def test_the_benchmark_writes_a_case():
    assert tomllib.loads(benchmark("spatial", 4, "--case").stdout) == KINDS["spatial"].draw(4).case


@pytest.mark.slow
def test_the_benchmark_goes_on_after_a_solve_runs_out_of_time():
    run = benchmark("well-mixed", "0-1", "--seconds", 0.02)
    assert (run.returncode, run.stdout.splitlines()[-1]) == (1, "failed: 2 (0,1)")
