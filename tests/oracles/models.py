"""Seeded random models. Each is stated twice: as a case for the solver, and as NumPy functions for an oracle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


class Draw:
    """Random numbers of three digits, so that a printed case is short and exact."""

    def __init__(self, *seed):
        self.random = np.random.default_rng(seed)

    def between(self, low, high):
        return short(self.random.uniform(low, high))

    def log_between(self, low, high):
        return short(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def one_of(self, **weights):
        shares = np.array(list(weights.values()))
        return str(self.random.choice(list(weights), p=shares / shares.sum()))


def short(number):
    return float(f"{number:.3g}")


@dataclass(frozen=True)
class Fishing:
    """A control 0 ≤ u ≤ limit that removes catchability(v)·u and earns profit(v, u), which is concave in u."""

    catchability: Callable
    profit: Callable
    best: Callable  # (v, price) → the u that maximises profit − price·removal, bounds aside; ±inf if linear
    limit: float = np.inf


@dataclass(frozen=True)
class WellMixed:
    """dv/dt = growth(v) − removal, v ≥ 0. Growth is 0 at 0 and at the capacity, and negative above it."""

    growth: Callable
    capacity: float
    fishing: Fishing
    discount: float
    initial: float
    case: dict | None = None
    description: str = ""
    worth: float = 1.0  # the capacity at its price: the scale against which a value counts as 0


def quadratic_fishing(catchability, margin, curvature, limit=np.inf):
    """Profit margin(v)·u − curvature(v)·u², or linear if the curvature is None."""

    def profit(v, u):
        return margin(v) * u - (curvature(v) * u**2 if curvature else 0)

    def best(v, price):
        gain = margin(v) - price * catchability(v)
        return gain / (2 * curvature(v)) if curvature else np.where(gain > 0, np.inf, -np.inf)

    return Fishing(catchability, profit, best, limit)


def isoelastic_fishing(p, power):
    """Profit p·u^power from the catch u."""
    lowest_price = 1e-9 * p  # keeps the catch finite while a trial value function is still flat

    def best(v, price):
        return (p * power / np.maximum(price, lowest_price)) ** (1 / (1 - power))

    return Fishing(np.ones_like, lambda v, u: p * u**power, best)


def well_mixed(seed):
    draw = Draw(0, seed)
    real_units = draw.chance(0.25)
    K, p, q = (draw.log_between(*span) if real_units else 1.0 for span in [(10, 1e7), (0.5, 500), (1e-5, 0.1)])
    r, A = draw.log_between(0.08, 1.5), draw.between(0.05, 0.4)
    law = draw.one_of(logistic=4, depensatory=3, allee=3)
    formula, growth = {
        "logistic": ("r*v*(1 - v/K)", lambda v: r * v * (1 - v / K)),
        "depensatory": ("r*v^2/K*(1 - v/K)", lambda v: r * v**2 / K * (1 - v / K)),
        "allee": (f"r*v*(v/K - {A})*(1 - v/K)", lambda v: r * v * (v / K - A) * (1 - v / K)),
    }[law]
    stocks = np.linspace(0, K, 1001)[1:]
    rate, top_yield = (growth(stocks) / stocks).max(), growth(stocks).max()
    impatient = draw.chance(0.3)
    discount = short(rate * (draw.between(1.05, 3) if impatient else draw.log_between(0.04, 0.95)))
    start = draw.one_of(tiny=2, low=3, high=3, above=2)
    share = draw.log_between(*{"tiny": (1e-3, 0.05), "low": (0.05, 0.4), "high": (0.4, 1), "above": (1, 1.6)}[start])
    initial = short(share * K)
    if draw.chance(0.5):
        words, control, fishing = _catch(draw, K, p, top_yield)
    else:
        words, control, fishing = _effort(draw, K, p, q, rate, top_yield)
    if np.isfinite(fishing.limit):
        control["max"] = fishing.limit
    case = {
        "model": "spatial",
        "discount": discount,
        "parameters": {"r": r, "K": K},
        "species": {"v": {"growth": formula, "initial": initial}},
        "controls": {"u": {"min": 0, **control}},
    }
    description = f"{law}, {words}, discount/rate {discount / rate:.2g}, start {share:.2g}" + real_units * ", units"
    return WellMixed(growth, K, fishing, discount, initial, case, description, p * K)


def _catch(draw, K, p, top_yield):
    shape = draw.one_of(linear=4, quadratic=5, isoelastic=1)
    if shape == "isoelastic":
        power = draw.between(0.3, 0.8)
        return "catch, isoelastic", {"removal": {"v": "u"}, "profit": f"{p}*u^{power}"}, isoelastic_fishing(p, power)
    # The unit cost c/(v + s) stays finite at an empty stock, and meets the price at a tenth to a half of the capacity.
    costly = draw.chance(0.5)
    s = short(K * draw.between(0.02, 0.2))
    c = short(p * (K * draw.between(0.1, 0.5) + s)) if costly else 0
    w = short(p / (2 * top_yield * draw.log_between(0.7, 10)))
    limit = short(top_yield * draw.log_between(0.7, 8)) if shape == "linear" or draw.chance(0.25) else np.inf
    profit = (f"({p} - {c}/(v + {s}))*u" if costly else f"{p}*u") + (shape == "quadratic") * f" - {w}*u^2"
    curvature = (lambda v: w) if shape == "quadratic" else None
    fishing = quadratic_fishing(np.ones_like, lambda v: p - c / (v + s), curvature, limit)
    return f"catch, {shape}" + costly * ", cost", {"removal": {"v": "u"}, "profit": profit}, fishing


def _effort(draw, K, p, q, rate, top_yield):
    shape = draw.one_of(linear=4, quadratic=4, demand=2)
    costly = draw.chance(0.6)
    c = short(p * q * K * draw.between(0.05, 0.5)) if costly else 0
    w = short(p * q**2 * K / (2 * rate * draw.log_between(0.7, 10)))
    slope = short(p / (2 * top_yield * draw.log_between(1, 10)))
    # Only a quadratic cost of effort bounds the effort by itself as the stock falls to 0.
    limit = short(rate / q * draw.log_between(0.5, 6)) if shape != "quadratic" or draw.chance(0.25) else np.inf
    term, curvature = {
        "linear": ("", None),
        "quadratic": (f" - {w}*u^2", lambda v: w),
        "demand": (f" - {slope}*({q}*u*v)^2", lambda v: slope * (q * v) ** 2),
    }[shape]
    control = {"removal": {"v": f"{q}*u*v"}, "profit": f"{p}*{q}*u*v" + costly * f" - {c}*u" + term}
    fishing = quadratic_fishing(lambda v: q * v, lambda v: p * q * v - c, curvature, limit)
    return f"effort, {shape}" + costly * ", cost", control, fishing
