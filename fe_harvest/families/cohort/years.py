"""The stocks through a sequence of efforts.

Arrays are shaped (year, sequence, …): many sequences run at once.
"""

import functools
from typing import NamedTuple

import numpy as np

from fe_harvest.families.cohort.adjoint import Course, effort_derivatives, in_sequence
from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.numerics.parallel import Array

#: Years beyond one lifetime in which a plus group or a recruitment law still carries the start along.
_LONG_MEMORY = 150


class Start(NamedTuple):
    """The stocks at the start of a year."""

    numbers: Array
    #: The recruits of the next years, shaped (year, stock). Those that are not yet spawned do not count.
    coming: Array
    year: int = 0

    @classmethod
    def of(cls, fishery: Fishery, numbers: Array) -> "Start":
        """Take the year classes that were spawned before today to be as large as the youngest one."""
        stocks = fishery.stocks
        youngest = [numbers[stock.classes.start] if stock.recruitment else stock.recruits for stock in stocks]
        return cls(numbers, np.tile(youngest, (max(stock.lag for stock in stocks) + 1, 1)))


@functools.lru_cache(maxsize=8)
def today(fishery: Fishery) -> Start:
    """Return each stock's abundance, or else the unfished stock."""
    numbers = np.zeros(fishery.stocks[-1].classes.stop)
    if unknown := [s for s, stock in enumerate(fishery.stocks) if stock.abundance is None]:
        numbers = equilibrium(fishery, np.zeros(len(fishery.fleets)), time=0.0, stocks=unknown).numbers
    for stock in (stock for stock in fishery.stocks if stock.abundance is not None):
        numbers[stock.classes] = stock.abundance
    return Start.of(fishery, numbers)


class Years:
    """Recruits of the first age come from the spawning that many years before."""

    def __init__(self, fishery: Fishery, efforts: Array, start: Start | None = None) -> None:
        start = start or today(fishery)
        count = len(efforts)
        self.fishery = fishery
        self.efforts = efforts
        self.times = start.year + np.arange(count, dtype=float)
        self.table = table = fishery.table_in(self.times)
        fish = table.per_fish(efforts @ table.exposure)
        goes_to, lives_on = fishery.successors
        is_oldest = goes_to == np.arange(len(goes_to))
        ageing = (fish.survival * ~is_oldest)[..., :-1]
        staying = fish.survival * (is_oldest * lives_on) if lives_on[is_oldest].any() else None
        self._youngest = np.array([stock.classes.start for stock in fishery.stocks])
        self._waiting = len(start.coming)
        numbers = np.zeros((count + self._waiting + 1, *fish.survival.shape[1:]))
        numbers[0] = start.numbers
        numbers[1:, :, self._youngest] = start.coming[np.minimum(np.arange(len(numbers) - 1), self._waiting - 1), None]
        lags = np.array([stock.lag for stock in fishery.stocks])
        laws = [(stocks, law, lags[stocks], self._youngest[stocks]) for stocks, law in fishery.laws]
        for year, time in enumerate(self.times):
            now = numbers[year]
            for stocks, law, lag, youngest in laws:
                ssb = (now * fish.spawning[year]) @ table.membership
                numbers[year + lag, :, youngest] = law(ssb[:, stocks], time).T
            if not time:
                # Today's fish of age 0 are already there.
                now[:] = start.numbers
            numbers[year + 1, :, 1:] += now[:, :-1] * ageing[year]
            if staying is not None:
                numbers[year + 1] += now * staying[year]
        self._numbers = numbers
        self.numbers = numbers[:count]
        self.results = fishery.layout.summed(table, efforts, fish, self.numbers)

    @functools.cached_property
    def profit(self) -> Array:
        return self.fishery.profit(self.results, self.times[:, None])[..., 0]

    @functools.cached_property
    def slacks(self) -> Array:
        """How far each limit is from being broken, shaped (year, sequence, limit)."""
        return self.fishery.slacks(self.results, self.times[:, None])

    @property
    def catch(self) -> Array:
        return self.fishery.layout.of(self.results, "yield")

    def after(self, years: int, sequence: int = 0) -> Start:
        """Return the stocks of one sequence so many years after its start."""
        later = self._numbers[years : years + self._waiting + 1, sequence]
        return Start(later[0], later[1:, self._youngest], int(self.times[0]) + years)

    def profit_weights(self, counts: Array) -> Array:
        """Return the `gradient`'s weights for the first sequence's profits, each of which counts so much."""
        return counts[:, None, None] * self.fishery.profit.gradient(self.results[:, 0], self.times)

    def gradient(self, weights: Array) -> Array:
        """Return the derivatives in the efforts of weighted sums of the first sequence's results.

        The weights are shaped (year, objective, result), and the derivatives (year, objective, fleet).
        """
        course = Course(self.table, self.times, self.results[:, 0], self.numbers[:, 0])
        return effort_derivatives(self.fishery, course, weights, in_sequence)


def memory_of(fishery: Fishery) -> int:
    """Return the years after which the stocks have all but forgotten where they started."""
    return max(len(s.ages) + _LONG_MEMORY * (s.plus_group or s.recruitment is not None) for s in fishery.stocks)


def trend_years(fishery: Fishery, most: float) -> int:
    """Return the years for which formulas go on changing, but no more than `most`."""
    return int(np.ceil(min(fishery.settling_time, most)))


def discounts(fishery: Fishery, years: int, period: int = 0) -> Array:
    """Return what each year's profit counts. With a `period` the last such years repeat for ever."""
    beta = fishery.discount_factor
    if beta == 1 and period:
        return (np.arange(years) >= years - period) / period
    weights = beta ** np.arange(years, dtype=float)
    if period:
        weights[-period:] /= 1 - beta**period
    return weights
