"""The stock under an effort that never changes, and its reference points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fe_harvest.cohort.stock import Stock
from fe_harvest.errors import InputError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array

#: Spawning biomasses among which an equilibrium is looked for.
BIOMASSES = np.geomspace(1e-12, 1e18, 301)


def per_recruit(stock: Stock, effort: Any) -> dict[str, Any]:
    fish = stock.per_fish(effort)
    numbers = np.cumprod(
        np.concatenate([np.ones_like(fish.survival[..., :1]), fish.survival[..., :-1]], axis=-1), axis=-1
    )
    if stock.plus_group:
        numbers[..., -1] /= 1 - fish.survival[..., -1]
    sums = {"ssb": fish.spawning, "yield": fish.catch, "revenue": fish.revenue}
    return {"numbers": numbers} | {name: (numbers * values).sum(axis=-1) for name, values in sums.items()}


def _recruits(stock: Stock, spawning: Any) -> Any:
    """At the largest biomass that replaces itself, or none if the stock cannot persist."""
    law, spawning = stock.recruitment, np.asarray(spawning)
    if law is None:
        return np.full(spawning.shape, stock.recruits)
    grows = spawning[..., None] * law(BIOMASSES) > BIOMASSES
    if grows[..., -1].any():
        raise InputError("recruitment rises with ssb without limit, so the stock has no equilibrium")
    last = len(BIOMASSES) - 1 - np.argmax(grows[..., ::-1], axis=-1)
    low, high = BIOMASSES[last], BIOMASSES[np.minimum(last + 1, len(BIOMASSES) - 1)]
    for _ in range(52):
        middle = (low + high) / 2
        above = spawning * law(middle) > middle
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(grows.any(axis=-1), law(low), 0.0)


def equilibrium(stock: Stock, effort: Any) -> dict[str, Any]:
    each = per_recruit(stock, effort)
    recruits = _recruits(stock, each["ssb"])
    state = {name: recruits * each[name] for name in ("yield", "revenue", "ssb")}
    cost = stock.cost(np.asarray(effort, dtype=float))
    return state | {
        "recruits": recruits,
        "cost": cost,
        "profit": state["revenue"] - cost,
        "numbers": recruits[..., None] * each["numbers"],
    }


def efforts_up_to(limit: float) -> Array:
    return np.append(0.0, np.geomspace(1e-5 * limit, limit, 240))


def falling_roots(function: Callable[[Any], Any], efforts: Array) -> list[float]:
    """Where `function` passes from positive to not positive."""
    values = function(efforts)
    crossings = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
    return [
        brentq(lambda e: float(function(np.float64(e))), efforts[i], efforts[i + 1], xtol=1e-14, rtol=1e-12)
        for i in crossings
    ]


def _peak(curve: Callable[[Any], Any], efforts: Array) -> float | None:
    """The effort of the curve's highest point, unless that is at an end."""
    values = curve(efforts)
    top = int(np.argmax(values))
    if top == 0 or values[top] <= values[-1] + 1e-9 * abs(values[top]):
        return None
    roots = falling_roots(lambda e: curve(e * (1 + 1e-5) + 1e-12) - curve(e * (1 - 1e-5)), efforts[top - 1 : top + 2])
    return roots[0] if roots else float(efforts[top])


def crash_effort(stock: Stock) -> float | None:
    if stock.recruitment is None:
        return None
    best = np.max(stock.recruitment(BIOMASSES) / BIOMASSES)
    # A law that still gives recruits without spawners has no crash.
    if stock.recruitment(np.float64(0)) > 0:
        return None
    roots = falling_roots(lambda e: per_recruit(stock, e)["ssb"] * best - 1, efforts_up_to(100 / stock.exposure.max()))
    return roots[0] if roots else None


def reference_points(stock: Stock) -> dict[str, float | None]:
    """Each is an effort, or None, with a note, if it does not exist."""
    efforts = efforts_up_to(100 / stock.exposure.max())

    def slope(effort: Any) -> Any:
        return 1e30 * per_recruit(stock, effort + 1e-30j)["yield"].imag

    def first(function: Callable[[Any], Any]) -> float | None:
        return next(iter(falling_roots(function, efforts)), None)

    points = {
        "f_max": _peak(lambda e: per_recruit(stock, e)["yield"], efforts),
        "f_0_1": first(lambda e: slope(e) - 0.1 * slope(0.0)),
    }
    reasons = {
        "f_max": "yield per recruit rises with effort for ever",
        "f_0_1": "yield per recruit never flattens enough",
    }
    unfished = per_recruit(stock, 0.0)["ssb"]
    for percent in dict.fromkeys((30.0, 40.0, *stock.spawning_ratios)):
        name = f"f_{percent:g}".replace(".", "_")
        points[name] = first(lambda e, p=percent: per_recruit(stock, e)["ssb"] - p / 100 * unfished)  # type: ignore[misc]
        reasons[name] = "no effort brings spawning that low" if unfished else "the table has no maturity"
    if stock.recruitment is not None:
        crash = crash_effort(stock)
        living = efforts_up_to(crash) if crash else efforts
        points["f_msy"] = _peak(lambda e: equilibrium(stock, e)["yield"], living)
        points["f_mey"] = _peak(lambda e: equilibrium(stock, e)["profit"], living)
        points["f_crash"] = crash
        reasons |= {
            "f_msy": "the yield curve has no maximum",
            "f_mey": "profit has no maximum at a positive effort",
            "f_crash": "no effort ends the stock",
        }
    for name in (name for name, effort in points.items() if effort is None):
        journal.note(f"{name} does not exist: {reasons[name]}.")
    return points


def curves(stock: Stock, limit: float) -> dict[str, Array]:
    efforts = np.linspace(0, limit, 201)
    each, state = per_recruit(stock, efforts), equilibrium(stock, efforts)
    columns = {"effort": efforts, "yield_per_recruit": each["yield"], "ssb_per_recruit": each["ssb"]}
    return columns | {name: state[name] for name in ("recruits", "yield", "ssb", "profit")}
