"""The stationary optimum by the Lerner rule, and whether it can be optimal."""

from typing import Any

import numpy as np

from fe_harvest.cohort.equilibrium import crash_effort, efforts_up_to, equilibrium, falling_roots
from fe_harvest.cohort.stock import Stock
from fe_harvest.cohort.years import Years, discounts, memory_of
from fe_harvest.numerics import journal


def marginal_value(stock: Stock, effort: Any) -> Any:
    """What one year's extra effort gains now, less what it costs all later years."""
    beta, state = stock.discount_factor, equilibrium(stock, effort)
    fish, change = stock.per_fish(effort), stock.per_fish_slopes(effort)
    # What a fish of each age will yet earn and spawn, discounted, from next year on.
    futures = []
    for stream in (fish.revenue, fish.spawning):
        worth = stream.copy()
        worth[..., -1] /= 1 - beta * fish.survival[..., -1] * stock.plus_group
        for age in reversed(range(len(stock.ages) - 1)):
            worth[..., age] += beta * fish.survival[..., age] * worth[..., age + 1]
        futures.append(worth)
    earns, spawns = futures
    spawner = np.zeros(np.shape(effort))
    if stock.recruitment is not None:
        bred = beta ** stock.ages[0] * stock.recruitment.slope(state["ssb"])
        spawner = bred * earns[..., 0] / (1 - bred * spawns[..., 0])
    worth = earns + spawner[..., None] * spawns
    later = beta * np.concatenate([worth[..., 1:], worth[..., -1:] * stock.plus_group], axis=-1)
    per_fish = change.revenue + spawner[..., None] * change.spawning + later * change.survival
    return (state["numbers"] * per_fish).sum(axis=-1) - stock.cost.slope(np.asarray(effort, dtype=float))


def stationary_effort(stock: Stock) -> float:
    crash = crash_effort(stock)
    limit = min(stock.effort_limit, crash * (1 - 1e-6) if crash else np.inf)
    candidates = falling_roots(lambda effort: marginal_value(stock, effort), efforts_up_to(limit)) if limit else []
    candidates += [0.0] * bool(marginal_value(stock, 0.0) <= 0) + [limit] * bool(marginal_value(stock, limit) > 0)
    return float(max(candidates, key=lambda effort: equilibrium(stock, effort)["profit"]))


def second_order(stock: Stock, effort: float) -> dict[str, Any]:
    """The curvature of the value in one year's effort, which must not be positive at an optimum."""
    state, years, step = equilibrium(stock, effort), memory_of(stock) + 1, 1e-4 * (effort or 1.0)
    efforts = np.full((years + 1, 2), effort)
    efforts[1] += (step, -step)
    # The second year is varied, since the first year's recruits are already born.
    slopes = Years(stock, efforts, state["numbers"]).slopes(discounts(stock, years + 1)[:, None])[1]
    curvature = float(slopes[0] - slopes[1]) / (2 * step * stock.discount_factor)
    interior = 0 < effort < stock.effort_limit
    return {
        "curvature": curvature,
        "per_recruit": curvature / (float(state["recruits"]) or 1.0),
        "can_be_optimal": curvature < 0 or not interior,
    }


def stationary_state(stock: Stock) -> dict[str, Any]:
    effort, beta = stationary_effort(stock), stock.discount_factor
    state = {name: float(value) for name, value in equilibrium(stock, effort).items() if name != "numbers"}
    crash = crash_effort(stock)
    if crash and effort > crash * (1 - 1e-5):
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
