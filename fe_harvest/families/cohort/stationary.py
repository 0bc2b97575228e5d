"""The stationary optimum by the Lerner rule, and whether it can be optimal."""

from typing import TypedDict

import numpy as np

from fe_harvest.families.cohort.adjoint import effort_derivatives, stationary
from fe_harvest.families.cohort.equilibrium import crash_effort, efforts_up_to, equilibrium, falling_roots
from fe_harvest.families.cohort.formulas import Year
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.families.cohort.years import Years, discounts, memory_of
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.problem.outcome import Summary
from fe_harvest.runtime import journal

#: The search stops this share short of the crash effort, where there is no stock to take derivatives at.
_SHORT_OF_CRASH = 1e-6
#: The relative step of the central difference of exact gradients that gives the curvature.
_CURVATURE_STEP = 1e-4


class SecondOrder(TypedDict):
    curvature: float
    per_recruit: float
    can_be_optimal: bool


def marginal_value(stock: Stock, effort: Numbers) -> Numbers:
    """Return what one year's extra effort gains now, less what it costs all later years."""
    state = equilibrium(stock, np.atleast_1d(effort))
    weights = Year(*(part[:, None] for part in stock.profit_gradient(state.year)))
    margins = effort_derivatives(stock, state.year, state.numbers, weights, stationary(stock.discount_factor))
    return margins.reshape(np.shape(effort))


def stationary_effort(stock: Stock) -> float:
    crash = crash_effort(stock)
    limit = min(stock.effort_limit, crash * (1 - _SHORT_OF_CRASH) if crash else np.inf)
    candidates = falling_roots(lambda effort: marginal_value(stock, effort), efforts_up_to(limit)) if limit else []
    candidates += [0.0] * bool(marginal_value(stock, 0.0) <= 0) + [limit] * bool(marginal_value(stock, limit) > 0)
    return float(max(candidates, key=lambda effort: equilibrium(stock, effort).profit))


def second_order(stock: Stock, effort: float) -> SecondOrder:
    """Return the curvature of the value in one year's effort, which must not be positive at an optimum."""
    state = equilibrium(stock, effort)
    years = memory_of(stock) + 1
    step = _CURVATURE_STEP * (effort or 1.0)
    efforts = np.full((years + 1, 2), effort)
    efforts[1] += (step, -step)
    # The second year is varied, since the first year's recruits are already born.
    weights = discounts(stock, years + 1)[:, None]
    gradients = [Years(stock, each[:, None], state.numbers).gradient(weights)[1, 0] for each in efforts.T]
    curvature = float(gradients[0] - gradients[1]) / (2 * step * stock.discount_factor)
    interior = 0 < effort < stock.effort_limit
    return {
        "curvature": curvature,
        "per_recruit": curvature / (float(state.recruits) or 1.0),
        "can_be_optimal": curvature < 0 or not interior,
    }


def stationary_state(stock: Stock) -> Summary:
    effort = stationary_effort(stock)
    beta = stock.discount_factor
    state = {name: float(value) for name, value in equilibrium(stock, effort).columns().items()}
    crash = crash_effort(stock)
    if crash and effort > crash * (1 - 10 * _SHORT_OF_CRASH):
        # Under a hockey stick the stock is still whole there.
        if state["ssb"] > np.sqrt(_SHORT_OF_CRASH) * equilibrium(stock, 0.0).year.ssb:
            more = " At this discount it may pay to fish it out: `solve` tells." if beta < 1 else ""
            journal.note(f"The stationary effort is at the edge of collapse: any more ends the stock.{more}")
        else:
            journal.note(
                "At this discount it pays to fish the stock out: the stationary effort is the one at which it crashes."
            )
    elif effort == stock.effort_limit and stock.max_effort is None:
        journal.note("Profit rises with effort for ever, so there is no stationary optimum: set max_effort, or a cost.")
    return {
        "effort": effort,
        **state,
        "mean_price": state["revenue"] / state["yield"] if state["yield"] else None,
        "value": state["profit"] / (1 - beta) if beta < 1 else None,
        "second_order": second_order(stock, effort),
    }
