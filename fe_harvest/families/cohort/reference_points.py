"""The reference points of one stock under one effort."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fe_harvest.families.cohort.equilibrium import BIOMASSES, Equilibrium, equilibrium, per_recruit
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.results import Kind
from fe_harvest.families.cohort.stock import COMPLEX_STEP
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

_PER_RECRUIT: tuple[Kind, ...] = ("yield", "ssb")


@dataclass(frozen=True)
class EffortScan:
    """How reference points are sought among the constant efforts."""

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


def under(fishery: Fishery, effort: Numbers) -> Equilibrium:
    """Return the equilibrium under each level of the one effort."""
    return equilibrium(fishery, np.asarray(effort, dtype=float)[..., None])


def _per_recruit(fishery: Fishery, effort: Numbers, kind: Kind) -> Numbers:
    return fishery.layout.of(per_recruit(fishery, np.asarray(effort)[..., None]), kind)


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


def crash_effort(fishery: Fishery) -> float | None:
    law = fishery.stocks[0].recruitment
    if law is None:
        return None
    best = np.max(law(BIOMASSES) / BIOMASSES)
    # A law that still gives recruits without spawners has no crash.
    if law(np.float64(0)) > 0:
        return None
    efforts = efforts_up_to(_SETTINGS.highest_mortality / fishery.sensitivity[0])
    roots = falling_roots(lambda e: _per_recruit(fishery, e, "ssb") * best - 1, efforts)
    return roots[0] if roots else None


def reference_points(fishery: Fishery) -> dict[str, float | None]:
    """Each is an effort, or None, with a note, if it does not exist."""
    efforts = efforts_up_to(_SETTINGS.highest_mortality / fishery.sensitivity[0])

    def marginal_yield(effort: Numbers) -> Numbers:
        return _per_recruit(fishery, effort + 1j * COMPLEX_STEP, "yield").imag / COMPLEX_STEP

    def first(function: Callable[[Numbers], Numbers]) -> float | None:
        return next(iter(falling_roots(function, efforts)), None)

    points = {
        "f_max": _peak(lambda e: _per_recruit(fishery, e, "yield"), efforts),
        "f_0_1": first(lambda e: marginal_yield(e) - 0.1 * marginal_yield(0.0)),
    }
    reasons = {
        "f_max": "yield per recruit rises with effort for ever",
        "f_0_1": "yield per recruit never flattens enough",
    }
    if (peak := points["f_max"]) and _per_recruit(fishery, efforts[-1], "yield") > _per_recruit(fishery, peak, "yield"):
        journal.note("f_max is a local peak: yield per recruit dips after it, and is higher still at extreme efforts.")
    unfished = _per_recruit(fishery, 0.0, "ssb")
    for percent in dict.fromkeys((30.0, 40.0, *fishery.spawning_ratios)):
        name = f"f_{percent:g}".replace(".", "_")
        points[name] = first(lambda e, p=percent: _per_recruit(fishery, e, "ssb") - p / 100 * unfished)  # type: ignore[misc]
        reasons[name] = "no effort brings spawning that low" if unfished else "the table has no maturity"
    if fishery.stocks[0].recruitment is not None:
        crash = crash_effort(fishery)
        living = efforts
        if crash:
            # Under a hockey stick the yield may rise all the way to the crash, and drop to nothing there.
            living = np.append(efforts_up_to(crash * (1 - _SETTINGS.level)), crash * (1 + _SETTINGS.level))
        points["f_msy"] = _peak(lambda e: under(fishery, e).columns()["yield"], living)
        points["f_mey"] = _peak(lambda e: under(fishery, e).profit, living)
        points["f_crash"] = crash
        reasons |= {
            "f_msy": "the yield curve has no maximum",
            "f_mey": "profit has no maximum at a positive effort",
            "f_crash": "no effort ends the stock",
        }
    for name in (name for name, effort in points.items() if effort is None):
        journal.note(f"{name} does not exist: {reasons[name]}.")
    return points


def curves(fishery: Fishery, limit: float) -> dict[str, Array]:
    efforts = np.linspace(0, limit, 201)
    state = under(fishery, efforts).columns()
    columns = {"effort": efforts} | {
        f"{kind}_per_recruit": _per_recruit(fishery, efforts, kind) for kind in _PER_RECRUIT
    }
    return columns | {name: state[name] for name in ("recruits", "yield", "ssb", "profit")}
