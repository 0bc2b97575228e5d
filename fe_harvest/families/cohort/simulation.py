"""What a given policy earns and leaves, when fishing stops in each year as soon as a limit is reached."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.cohort import describe
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.years import Start, Years, discounts, memory_of, today, trend_years
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Outcome, Table
from fe_harvest.runtime import journal

#: Gives the efforts of some years, shaped (year, fleet).
type Policy = Callable[[Array], Array]


@dataclass(frozen=True)
class SimulationSettings:
    """How many years are followed when there is no horizon, and how efforts are cut to the limits."""

    #: A simulation runs until the discount leaves this share, for at most `longest` years.
    negligible: float = 1e-12
    longest: int = 20_000
    #: A long-run mean is taken over so many years, which hold a whole number of cycles of every length up to ten.
    mean_years: int = 2520
    #: The table has at most so many years.
    shown_years: int = 1000
    #: A cut is placed by so many scans, each of `scanned` factors.
    scans: int = 5
    scanned: int = 33
    #: A policy may pass a limit by this share of its level, as an optimum does.
    grace: float = 1e-5


_SETTINGS = SimulationSettings()


def simulated_years(fishery: Fishery, negligible: float = _SETTINGS.negligible) -> Array:
    """Return how much each year counts that a simulation follows."""
    beta = fishery.discount_factor
    if fishery.horizon:
        return discounts(fishery, fishery.horizon)
    if beta < 1:
        return discounts(fishery, int(min(np.log(negligible) / np.log(beta), _SETTINGS.longest)) + 2, 1)
    fishery.require_long_run()
    years = trend_years(fishery, _SETTINGS.longest) + memory_of(fishery) + _SETTINGS.mean_years
    return discounts(fishery, years, _SETTINGS.mean_years)


def simulate(fishery: Fishery, policy: Policy) -> Outcome:
    weights = simulated_years(fishery)
    times = np.arange(len(weights), dtype=float)
    asked = policy(times)
    for year, fleet in np.argwhere(~np.isfinite(asked))[:1]:
        raise InputError(f"the policy for {fishery.fleets[fleet].name} is not a number in year {year}")
    lower, upper = fishery.bounds(times)
    efforts = np.clip(asked, lower, np.where([fleet.upper is None for fleet in fishery.fleets], np.inf, upper))
    if np.any(efforts != asked):
        bounds = "0 or max_effort" if fishery.is_plain else "a fleet's bounds"
        journal.note(f"The policy went beyond {bounds} and was held within them.")
    free = run = Years(fishery, efforts[:, None])
    summary = {}
    if broken_limits(free):
        run = followed(fishery, len(times), lambda start: efforts[start.year])
        if len(cut := np.flatnonzero(np.any(run.efforts != free.efforts, axis=(1, 2)))):
            summary["value_without_limits"] = float(weights @ free.profit[:, 0])
            journal.note(
                f"To keep the limits, the policy's efforts were cut in {len(cut)} of {len(times)} years, first in year "
                f"{describe.calendar_year(fishery, cut[0]):g}. Uncut it is worth {summary['value_without_limits']:.7g}."
            )
        note_broken_limits(run, "This policy")
    return Outcome({"value": float(weights @ run.profit[:, 0]), **summary}, shown(run))


def shown(years: Years) -> dict[str, Table]:
    path = {header: column[: _SETTINGS.shown_years] for header, column in describe.history(years).items()}
    return {"path": path, "numbers": describe.numbers_at_age(years, _SETTINGS.shown_years)}


def _grace(years: Years) -> Array:
    fishery = years.fishery
    levels = fishery.formulas(*(limit.level for limit in fishery.limits))(years.results[:, 0], years.times)
    return _SETTINGS.grace * abs(levels)


def broken_limits(years: Years) -> dict[str, float]:
    """Return the first year in which the first sequence breaks each limit, by its key."""
    fishery = years.fishery
    is_broken = dict(zip((each.key for each in fishery.limits), (years.slacks[:, 0] < -_grace(years)).T, strict=True))
    if change := fishery.catch_change:
        catch = years.catch[:, 0]
        before = np.append(catch[0] if change.last_catch is None else change.last_catch, catch[:-1])
        allowed = change.share * before + _SETTINGS.grace * catch.mean()
        is_broken["limits.max_catch_change"] = (before > 0) & (abs(catch - before) > allowed)
    return {key: describe.calendar_year(fishery, int(np.argmax(each))) for key, each in is_broken.items() if each.any()}


def note_broken_limits(years: Years, subject: str) -> None:
    for key, year in broken_limits(years).items():
        journal.note(f"{subject} breaks {key}, first in year {year:g}.")


def followed(fishery: Fishery, count: int, choose: Callable[[Start], Array]) -> Years:
    """Follow efforts that are chosen at the start of each year, and cut where they would break a limit."""
    lookahead = max(len(stock.ages) + stock.lag for stock in fishery.stocks) if fishery.limits else 1
    least = fishery.bounds(np.arange(count + lookahead, dtype=float)).lower
    start = today(fishery)
    last_catch = fishery.catch_change and fishery.catch_change.last_catch
    efforts = np.zeros((count, 1, len(fishery.fleets)))
    for year in range(count):
        journal.poll()
        efforts[year] = choose(start)
        if fishery.has_limits:
            efforts[year] = _cut(fishery, start, efforts[year, 0], least[year:count][:lookahead], last_catch)
        one = Years(fishery, efforts[year : year + 1], start)
        last_catch = float(one.catch[0, 0])
        start = one.after(1)
    return Years(fishery, efforts)


def _cut(fishery: Fishery, start: Start, asked: Array, least: Array, last_catch: float | None) -> Array:
    """Cut the fleets that bear on a broken limit by one factor, until it holds or is broken no more than it must be.

    A floor on a later year counts as broken if it would be with the `least` efforts from the next year on.
    """

    def slacks(efforts: Array) -> Array:
        """Return a row for each row of this year's efforts."""
        sequences = np.repeat(least[:, None], len(efforts), axis=1)
        sequences[0] = efforts
        years = Years(fishery, sequences, start)
        rows = [years.slacks.swapaxes(0, 1).reshape(len(efforts), -1)]
        if fishery.catch_change and last_catch:
            rows.append((1 + fishery.catch_change.share) * last_catch - years.catch[0, :, None])
        return np.hstack(rows)

    resting = np.where(np.eye(len(asked)), least[0], asked)
    given, idle, *without = slacks(np.vstack([asked, least[0], resting]))
    needed = np.minimum(idle, 0.0)
    if not (is_broken := given < needed).any():
        return asked
    is_cut = np.any((without - given)[:, is_broken] > 0, axis=1)
    floor = np.where(is_cut | ~is_cut.any(), least[0], asked)
    low = 0.0
    width = 1.0
    for _ in range(_SETTINGS.scans):
        factors = low + width * np.linspace(0, 1, _SETTINGS.scanned)
        keeps = np.all(slacks(floor + factors[:, None] * (asked - floor)) >= needed, axis=1)
        low = float(factors[max(int(np.cumprod(keeps).sum()) - 1, 0)])
        width /= _SETTINGS.scanned - 1
    return np.asarray(floor + low * (asked - floor))
