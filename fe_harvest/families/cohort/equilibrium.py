"""The stock under an effort that never changes, and its reference points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fe_harvest.errors import InputError
from fe_harvest.families.cohort.formulas import Year
from fe_harvest.families.cohort.stock import COMPLEX_STEP, Stock
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: Spawning biomasses among which an equilibrium is looked for.
BIOMASSES = np.geomspace(1e-12, 1e18, 301)


@dataclass(frozen=True)
class EffortScan:
    """How reference points are sought among the constant efforts."""

    #: So many halvings take a bracket to the last bit of a float.
    bisections: int = 52
    #: Reference points are sought up to this fishing mortality of the most exposed age.
    highest_mortality: int = 100
    #: Efforts are scanned in this many equal ratios, from `lowest_share` of the highest: 5% apart.
    scanned_efforts: int = 240
    lowest_share: float = 1e-5
    #: A curve whose top is within this share of its last value only levels off.
    level: float = 1e-9
    #: The relative step of the central difference that places a top: about the cube root of rounding.
    difference: float = 1e-5
    #: The absolute accuracy of an effort that is a root, and then the relative one.
    root_absolute: float = 1e-14
    root_relative: float = 1e-12


_SETTINGS = EffortScan()
#: The recruits at which a crashed stock's cost is taken, so that a ratio such as yield / biomass has its limit.
_VANISHING = 1e-100


class Equilibrium(NamedTuple):
    recruits: Numbers
    #: By age, on the last axis.
    numbers: Array
    year: Year
    cost: Numbers

    @property
    def profit(self) -> Numbers:
        return self.year.revenue - self.cost

    def columns(self) -> dict[str, Numbers]:
        """Return the results by the names that summaries and tables use."""
        year = self.year
        sums = {"yield": year.catch, "recruits": self.recruits, "ssb": year.ssb, "revenue": year.revenue}
        return sums | {"cost": self.cost, "profit": self.profit}


def _survivorship(stock: Stock, survival: Array) -> Array:
    """Return the numbers at age that one recruit a year keeps up."""
    numbers = np.cumprod(np.concatenate([np.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1), axis=-1)
    if stock.plus_group:
        numbers[..., -1] /= 1 - survival[..., -1]
    return numbers


def per_recruit(stock: Stock, effort: Numbers) -> Year:
    fish = stock.per_fish(effort)
    return fish.summed(effort, _survivorship(stock, fish.survival))


def _recruits(stock: Stock, spawning: Numbers) -> Numbers:
    """Return the recruits at the largest biomass that replaces itself, or none if the stock cannot persist."""
    law = stock.recruitment
    spawning = np.asarray(spawning)
    if law is None:
        return np.full(spawning.shape, stock.recruits)
    grows = spawning[..., None] * law(BIOMASSES) > BIOMASSES
    if grows[..., -1].any():
        raise InputError("recruitment rises with ssb without limit, so the stock has no equilibrium")
    last = len(BIOMASSES) - 1 - np.argmax(grows[..., ::-1], axis=-1)
    low = BIOMASSES[last]
    high = BIOMASSES[np.minimum(last + 1, len(BIOMASSES) - 1)]
    for _ in range(_SETTINGS.bisections):
        middle = (low + high) / 2
        above = spawning * law(middle) > middle
        low = np.where(above, middle, low)
        high = np.where(above, high, middle)
    return np.where(grows.any(axis=-1), law(low), 0.0)


def equilibrium(stock: Stock, effort: Numbers) -> Equilibrium:
    """Recruits R solve R = recruitment(R · ssb per recruit), and all else is R times its value per recruit."""
    fish = stock.per_fish(effort)
    effort = np.asarray(effort, dtype=float)
    survivorship = _survivorship(stock, fish.survival)
    each = fish.summed(effort, survivorship)

    def year_of(recruits: Numbers) -> Year:
        return Year(effort, *(recruits * result for result in each[1:]))

    recruits = _recruits(stock, each.ssb)
    cost = stock.cost(year_of(np.maximum(recruits, _VANISHING)))
    return Equilibrium(recruits, recruits[..., None] * survivorship, year_of(recruits), cost)


def efforts_up_to(limit: float) -> Array:
    return np.append(0.0, np.geomspace(_SETTINGS.lowest_share * limit, limit, _SETTINGS.scanned_efforts))


def falling_roots(function: Callable[[Numbers], Numbers], efforts: Array) -> list[float]:
    """Return where `function` passes from positive to not positive."""
    values = function(efforts)
    crossings = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
    accuracy = {"xtol": _SETTINGS.root_absolute, "rtol": _SETTINGS.root_relative}
    return [brentq(lambda e: float(function(np.float64(e))), *efforts[i : i + 2], **accuracy) for i in crossings]


def _peak(curve: Callable[[Numbers], Numbers], efforts: Array) -> float | None:
    """Return the effort of the curve's highest peak, even if it dips and then climbs higher for ever."""
    values = curve(efforts)
    lowest_after = np.minimum.accumulate(values[::-1])[::-1]
    is_peak = (values >= np.roll(values, 1)) & (values >= np.roll(values, -1)) & (values > values[0])
    is_peak &= values > lowest_after + _SETTINGS.level * abs(values)
    if not is_peak.any():
        return None
    top = int(np.argmax(np.where(is_peak, values, -np.inf)))

    def rise(effort: Numbers) -> Numbers:
        above = effort * (1 + _SETTINGS.difference) + _SETTINGS.root_relative
        return curve(above) - curve(effort * (1 - _SETTINGS.difference))

    roots = falling_roots(rise, efforts[top - 1 : top + 2])
    # At a corner or a cliff the difference misplaces the top.
    return max([*roots[:1], float(efforts[top])], key=lambda effort: curve(np.float64(effort)))


def crash_effort(stock: Stock) -> float | None:
    if stock.recruitment is None:
        return None
    best = np.max(stock.recruitment(BIOMASSES) / BIOMASSES)
    # A law that still gives recruits without spawners has no crash.
    if stock.recruitment(np.float64(0)) > 0:
        return None
    efforts = efforts_up_to(_SETTINGS.highest_mortality / stock.exposure.max())
    roots = falling_roots(lambda e: per_recruit(stock, e).ssb * best - 1, efforts)
    return roots[0] if roots else None


def reference_points(stock: Stock) -> dict[str, float | None]:
    """Each is an effort, or None, with a note, if it does not exist."""
    efforts = efforts_up_to(_SETTINGS.highest_mortality / stock.exposure.max())

    def marginal_yield(effort: Numbers) -> Numbers:
        return per_recruit(stock, effort + 1j * COMPLEX_STEP).catch.imag / COMPLEX_STEP

    def first(function: Callable[[Numbers], Numbers]) -> float | None:
        return next(iter(falling_roots(function, efforts)), None)

    points = {
        "f_max": _peak(lambda e: per_recruit(stock, e).catch, efforts),
        "f_0_1": first(lambda e: marginal_yield(e) - 0.1 * marginal_yield(0.0)),
    }
    reasons = {
        "f_max": "yield per recruit rises with effort for ever",
        "f_0_1": "yield per recruit never flattens enough",
    }
    if (peak := points["f_max"]) and per_recruit(stock, efforts[-1]).catch > per_recruit(stock, peak).catch:
        journal.note("f_max is a local peak: yield per recruit dips after it, and is higher still at extreme efforts.")
    unfished = per_recruit(stock, 0.0).ssb
    for percent in dict.fromkeys((30.0, 40.0, *stock.spawning_ratios)):
        name = f"f_{percent:g}".replace(".", "_")
        points[name] = first(lambda e, p=percent: per_recruit(stock, e).ssb - p / 100 * unfished)  # type: ignore[misc]
        reasons[name] = "no effort brings spawning that low" if unfished else "the table has no maturity"
    if stock.recruitment is not None:
        crash = crash_effort(stock)
        living = efforts
        if crash:
            # Under a hockey stick the yield may rise all the way to the crash, and drop to nothing there.
            living = np.append(efforts_up_to(crash * (1 - _SETTINGS.level)), crash * (1 + _SETTINGS.level))
        points["f_msy"] = _peak(lambda e: equilibrium(stock, e).year.catch, living)
        points["f_mey"] = _peak(lambda e: equilibrium(stock, e).profit, living)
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
    each = per_recruit(stock, efforts)
    state = equilibrium(stock, efforts).columns()
    columns = {"effort": efforts, "yield_per_recruit": each.catch, "ssb_per_recruit": each.ssb}
    return columns | {name: state[name] for name in ("recruits", "yield", "ssb", "profit")}
