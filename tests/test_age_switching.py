"""Error estimates where a control jumps, against the plantation's optimum by quadrature."""

import pytest
from plantation import Plantation
from scipy.optimize import minimize_scalar

import fe_harvest as fh

STANDS = [
    (Plantation(discount=0.03, growth=0.03, fastest_cut=5, mortality=0), 120),
    (Plantation(discount=0.046, growth=0.077, fastest_cut=0.1, mortality=0), 47),
    (Plantation(discount=0.061, growth=0.052, fastest_cut=20, mortality=0.03), 60),
    (Plantation(discount=0.021, growth=0.078, fastest_cut=2, mortality=0.01), 30),
]


@pytest.mark.parametrize(("stand", "cells"), STANDS)
def test_the_estimate_covers_the_error_of_a_discounted_steady_profit(stand, cells):
    summary, exact = fh.steady(stand.case(cells)).summary, stand.steady_profit()
    assert abs(summary["profit"] - exact) < min(summary["profit_error_estimate"], 1e-3 * exact)
    assert summary["profit_error_estimate"] < 2e-2 * exact
    assert summary["harvest_ages"]["cut"][0][0] == pytest.approx(stand.cutting_age(), abs=0.1)


@pytest.mark.slow
def test_a_stand_that_does_not_repay_its_planting_is_given_up_and_said_to_be():
    stand = Plantation(discount=0.081, growth=0.029, fastest_cut=0.5, mortality=0.01)
    summary = fh.steady(stand.case(24)).summary
    assert summary["profit"] == pytest.approx(stand.steady_profit(), abs=1e-8)
    assert "does not pay to keep n" in summary["notes"][0]


@pytest.mark.parametrize(
    ("stand", "cells", "horizon"),
    [
        (Plantation(discount=0.079, growth=0.035, fastest_cut=20, mortality=0.01), 40, 70),
        (Plantation(discount=0.034, growth=0.024, fastest_cut=2, mortality=0), 24, 100),
        (Plantation(discount=0.042, growth=0.025, fastest_cut=0.1, mortality=0), 40, None),
    ],
)
def test_the_estimate_covers_the_error_of_a_path(stand, cells, horizon):
    summary = fh.solve(stand.case(cells, horizon=horizon)).summary
    error = abs(summary["value"] - stand.value(horizon))
    assert error < summary["error_estimate"] < 10 * error


def test_the_estimate_covers_the_error_of_the_gain_over_constant_effort():
    stand = Plantation(discount=0.042, growth=0.025, fastest_cut=0.3, mortality=0)
    summary = fh.solve(stand.case(60)).summary
    best = minimize_scalar(lambda cut: -max(stand.constant_value(cut, planted) for planted in (0, 1)), bounds=(0, 0.3))
    assert summary["best_constant"]["value"] == pytest.approx(-best.fun, rel=2e-3)
    assert abs(summary["best_constant"]["gain"] - (stand.value() + best.fun)) < summary["error_estimate"]
