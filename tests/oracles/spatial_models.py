"""Seeded random models on an interval, each stated as a case for the solver and as NumPy functions for an oracle.

Every control is an effort, so no policy can make a stock negative.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .models import Draw, short


@dataclass(frozen=True)
class Gear:
    """The effort 0 ≤ u ≤ limit removes q·u·v of each species, which is worth R = Σ price·q·u·v.

    Its profit is R − saturation·R² − cost·u − crowding·u².
    """

    on: str  # "domain", "left" or "right"
    catchabilities: tuple
    prices: tuple
    limit: float = np.inf
    cost: float = 0.0
    crowding: float = 0.0
    saturation: float = 0.0

    def profit(self, revenue_per_effort, u):
        revenue = revenue_per_effort * u
        return revenue - self.saturation * revenue**2 - self.cost * u - self.crowding * u**2

    def slopes(self, revenue_per_effort, u):
        """The derivatives of the profit by its two arguments."""
        margin = 1 - 2 * self.saturation * revenue_per_effort * u
        return margin * u, margin * revenue_per_effort - self.cost - 2 * self.crowding * u


@dataclass(frozen=True)
class Spatial:
    """∂v/∂t = diffusion·∂²v/∂x² + growth − removal on 0 < x < length. An edge is closed, fished or lethal."""

    length: float
    diffusions: tuple
    growth: Callable  # (stocks by species, x) → growth by species; it must take complex stocks too
    initial: Callable  # x → stocks by species
    gears: tuple
    discount: float
    lethal: tuple = ()  # of "left" and "right"
    rate: float = 1.0  # how fast growth acts, which sets the time step
    case: dict | None = None
    description: str = ""

    @property
    def worth(self):
        """About the capacity at its price: the scale against which a value counts as 0."""
        return self.length * max(max(gear.prices) for gear in self.gears)


def spatial(seed):
    draw = Draw(1, seed)
    r, diffusion = draw.log_between(0.3, 1.5), draw.log_between(0.2, 3)
    law = draw.one_of(logistic=25, patchy=12, depensatory=9, allee=14, predation=22, competition=18)
    place = draw.one_of(water=5, shore=4, both=1)
    edges = draw.one_of(none=6, right=2, shore=2 * (place == "water"))
    lethal = {"none": (), "right": ("right",), "shore": ("left", "right")}[edges]
    # Lengths are counted in √(diffusion/r). A logistic stock needs π/2 of them for each lethal edge.
    span = draw.between(2, 8) + len(lethal) * (3 if law in ("depensatory", "allee") else 1.5)
    length = short(span * np.sqrt(diffusion / r))
    formulas, growth = _growth(draw, law, r, length)
    names = ["v", "w"][: len(formulas)]
    diffusions = (diffusion, short(diffusion * draw.log_between(0.3, 4)))[: len(names)]
    starts = [_start(draw, length, edges, largest) for largest in (1.2, 0.8)[: len(names)]]
    discount = short(r * (draw.between(0.6, 1.5) if draw.chance(0.15) else draw.log_between(0.05, 0.5)))
    shape = draw.one_of(linear=4, quadratic=4, demand=2)
    parts = {"water": ["domain"], "shore": ["left"], "both": ["domain", "left"]}[place]
    targets = [(1,)] if len(names) == 1 else _targets(draw)
    prices = (1.0, draw.log_between(0.4, 3))[: len(names)]
    # The effort that matters is r in the water, and the speed √(diffusion·r) on a shore.
    efforts = {"domain": r, "left": np.sqrt(diffusion * r)}
    gears = tuple(_gear(draw, shape, on, efforts[on], target, prices) for on in parts for target in targets)
    edge = {"fixed": {edges: 0}} if lethal else {}
    case = {
        "model": "spatial",
        "discount": discount,
        "domain": {"interval": [0, length]},
        "species": {
            name: {"diffusion": spread, "growth": formula, "initial": start, **edge}
            for name, spread, formula, (start, _) in zip(names, diffusions, formulas, starts, strict=True)
        },
        "controls": {f"u{number}": _control(gear, f"u{number}", names) for number, gear in enumerate(gears, 1)},
    }
    description = f"{law}, {place}, {shape}, {len(gears)} gear, {len(lethal)} lethal, discount/r {discount / r:.2g}"

    def initial(x):
        return np.array([profile(x) for _, profile in starts])

    return Spatial(length, diffusions, growth, initial, gears, discount, lethal, r, case, description)


def _growth(draw, law, r, length):
    threshold, swing, wave = draw.between(0.05, 0.3), draw.between(0.3, 0.9), short(draw.between(2, 7) / length)
    s, a, b = short(r * draw.between(0.4, 1)), draw.between(0.3, 1.2), draw.between(0.2, 0.7)
    return {
        "logistic": ([f"{r}*v*(1 - v)"], lambda v, x: r * v * (1 - v)),
        "patchy": (
            [f"{r}*v*(0.8 + {swing}*cos({wave}*x) - v)"],
            lambda v, x: r * v * (0.8 + swing * np.cos(wave * x) - v),
        ),
        "depensatory": ([f"2*{r}*v^2*(1 - v)"], lambda v, x: 2 * r * v**2 * (1 - v)),
        "allee": ([f"2*{r}*v*(v - {threshold})*(1 - v)"], lambda v, x: 2 * r * v * (v - threshold) * (1 - v)),
        "predation": (
            [f"{r}*v*(1 - v - {a}*w)", f"{s}*w*(v - {b})"],
            lambda v, x: np.array([r * v[0] * (1 - v[0] - a * v[1]), s * v[1] * (v[0] - b)]),
        ),
        "competition": (
            [f"{r}*v*(1 - v - {a}*w)", f"{s}*w*(1 - w - 2*{b}*v)"],
            lambda v, x: np.array([r * v[0] * (1 - v[0] - a * v[1]), s * v[1] * (1 - v[1] - 2 * b * v[0])]),
        ),
    }[law]


def _start(draw, length, edges, largest):
    """The initial stock as a formula and as a function. It is 0 on a lethal edge."""
    level = draw.log_between(0.03, 0.3) if draw.chance(0.25) else draw.between(0.3, largest)
    if edges == "shore":
        return f"{level}*sin(pi*x/{length})", lambda x: level * np.sin(np.pi * x / length)
    if edges == "right":
        return f"{level}*(1 - (x/{length})^2)", lambda x: level * (1 - (x / length) ** 2)
    if draw.chance(0.5):
        return level, lambda x: np.full_like(x, level)
    tilt = draw.between(-0.6, 0.6)
    return f"{level}*(1 + ({tilt})*cos(pi*x/{length}))", lambda x: level * (1 + tilt * np.cos(np.pi * x / length))


def _targets(draw):
    """The catchabilities of each gear for two species."""
    choices = {"first": [(1, 0)], "second": [(0, 1)], "each": [(1, 0), (0, 1)], "mixed": [(1, draw.between(0.2, 1))]}
    return choices[draw.one_of(first=2, second=1, each=4, mixed=3)]


def _gear(draw, shape, on, effort, catchabilities, prices):
    price = np.dot(catchabilities, prices)
    cost = short(price * draw.between(0.03, 0.25)) if draw.chance(0.65) else 0.0
    # Only a quadratic cost bounds the effort by itself as the stock falls to 0.
    limit = short(effort * draw.log_between(0.4, 3)) if shape != "quadratic" or draw.chance(0.3) else np.inf
    crowding = short(price / (2 * effort * draw.log_between(0.7, 10))) if shape == "quadratic" else 0.0
    saturation = short(1 / (price * effort * draw.log_between(1, 6))) if shape == "demand" else 0.0
    return Gear(on, catchabilities, prices, limit, cost, crowding, saturation)


def _control(gear, u, names):
    caught = [(name, q, p) for name, q, p in zip(names, gear.catchabilities, gear.prices, strict=True) if q]
    revenue = " + ".join(f"{p}*{q}*{u}*{name}" for name, q, p in caught)
    charges = [(gear.saturation, f"({revenue})^2"), (gear.cost, u), (gear.crowding, f"{u}^2")]
    return {
        "on": gear.on,
        "min": 0,
        **({"max": gear.limit} if np.isfinite(gear.limit) else {}),
        "removal": {name: f"{q}*{u}*{name}" for name, q, _ in caught},
        "profit": revenue + "".join(f" - {factor}*{term}" for factor, term in charges if factor),
    }
