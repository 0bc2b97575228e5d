"""Steady states beside the empty sea, against those of the total stock's own equation.

With rates that are the same at all ages, the total P grows at the rate r with 1 = fertility ∫ exp(−(r + μ) a) da.
"""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import fe_harvest as fh

OLDEST = 10


def case_of(mortality, fertility, initial, discount=None, cells=60, **effort):
    return fh.Case(
        model="age",
        discount=discount,
        age={"max": OLDEST, "cells": cells},
        totals={"P": "n"},
        species={"n": {"mortality": mortality, "fertility": fertility, "initial": initial}},
        controls={"u": {"min": 0, "max": 2, "varies": ["time"], "removal": {"n": "u * n"}, "profit": "u * n"} | effort},
    )


def bearable(fertility):
    """The death rate at which a stock just replaces itself."""
    return brentq(lambda z: fertility * -np.expm1(-z * OLDEST) / z - 1, 1e-6, 10)


def covered(summary, exact):
    return abs(summary["profit"] - exact) < summary["profit_error_estimate"] < 0.02 * exact


@pytest.mark.parametrize(("initial", "effort"), [(1, {"guess": 1.5}), (1e-9, {}), (1e9, {}), (0, {"max": 300})])
def test_neither_the_initial_stock_nor_a_ruinous_guess_changes_the_steady_state(initial, effort):
    summary = fh.steady(case_of("0.2 + 0.05 * P", 0.8, initial, **effort)).summary
    assert covered(summary, (bearable(0.8) - 0.2) ** 2 / (4 * 0.05))


@pytest.mark.parametrize("initial", [1e-3, 0.03, 1])
def test_with_an_allee_effect_the_living_state_is_found_from_any_start(initial):
    best = minimize_scalar(lambda P: -P * (bearable(4 * P / (4 + P**2)) - 0.2), bounds=(2, 15))
    assert covered(fh.steady(case_of(0.2, "4 * P / (4 + P^2)", initial)).summary, -best.fun)


@pytest.mark.slow
def test_a_discount_just_below_the_growth_rate_keeps_a_small_stock():
    """The golden rule r − 2 · 0.05 P = discount. It leaves out the few fish that die of age."""
    rate = bearable(0.8) - 0.2
    summary = fh.steady(case_of("0.2 + 0.05 * P", 0.8, 1, discount=0.5, cells=120)).summary
    assert summary["totals"]["P"]["mean"] == pytest.approx((rate - 0.5) / 0.1, rel=0.03)
    assert summary["notes"] == []


@pytest.mark.slow
def test_a_discount_above_the_growth_rate_empties_the_sea_and_says_what_is_forgone():
    summary = fh.steady(case_of("0.2 + 0.05 * P", 0.8, 1, discount=0.9, cells=16)).summary
    assert summary["profit"] == pytest.approx(0, abs=1e-5)
    assert "does not pay to keep n" in summary["notes"][0]
    assert "earns 1.7" in summary["notes"][0]


def test_only_a_stock_that_was_seen_to_grow_without_end_is_said_to():
    with pytest.raises(fh.SolverError, match="births of n grew"):
        fh.steady(case_of(0.2, 0.8, 1, cells=8, max=0.1))
