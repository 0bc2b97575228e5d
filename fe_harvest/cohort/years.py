"""The stock through a sequence of efforts, and exact derivatives by a sweep back through them.

Arrays are shaped (year, sequence, age): many sequences run at once.
"""

from typing import Any

import numpy as np

from fe_harvest.cohort.equilibrium import equilibrium
from fe_harvest.cohort.stock import Stock
from fe_harvest.numerics.parallel import Array


def starting_numbers(stock: Stock) -> Array:
    """Today's abundance, or else the unfished stock."""
    return equilibrium(stock, 0.0)["numbers"] if stock.abundance is None else stock.abundance


class Years:
    """Recruits of the first age come from the spawning that many years before."""

    def __init__(self, stock: Stock, efforts: Array, start: Array | None = None) -> None:
        self.stock, self.efforts, self.fish = stock, efforts, stock.per_fish(efforts)
        self.lag = int(stock.ages[0])
        law, survival = stock.recruitment, self.fish.survival
        numbers = self.numbers = np.zeros(survival.shape)
        numbers[0] = starting_numbers(stock) if start is None else start
        # Year classes that were spawned before today are as large as the youngest one.
        numbers[1:, :, 0] = stock.recruits if law is None else numbers[0, :, 0]
        for year in range(len(efforts)):
            if year:
                numbers[year, :, 1:] = numbers[year - 1, :, :-1] * survival[year - 1, :, :-1]
                if stock.plus_group:
                    numbers[year, :, -1] += numbers[year - 1, :, -1] * survival[year - 1, :, -1]
            if law and 0 < year + self.lag < len(efforts):
                numbers[year + self.lag, :, 0] = law((numbers[year] * self.fish.spawning[year]).sum(axis=-1))
        self.ssb = (numbers * self.fish.spawning).sum(axis=-1)
        self.catch = (numbers * self.fish.catch).sum(axis=-1)
        self.revenue = (numbers * self.fish.revenue).sum(axis=-1)
        self.profit = self.revenue - stock.cost(efforts)

    def slopes(self, profit: Any = 0.0, ssb: Any = 0.0, catch: Any = 0.0) -> Array:
        """The derivative in each effort of the sum of the years' results times these weights."""
        stock, fish, law = self.stock, self.fish, self.stock.recruitment
        shape = np.broadcast_shapes(self.efforts.shape, np.shape(profit), np.shape(ssb), np.shape(catch))
        profit, ssb, catch = (np.zeros(shape) + weight for weight in (profit, ssb, catch))
        worth = profit[..., None] * fish.revenue + catch[..., None] * fish.catch + ssb[..., None] * fish.spawning
        later, response = np.zeros(worth.shape), law.slope(self.ssb) if law else None
        for year in reversed(range(shape[0])):
            if year + 1 < shape[0]:
                later[year, :, :-1] = worth[year + 1, :, 1:]
                later[year, :, -1] = worth[year + 1, :, -1] * stock.plus_group
                worth[year] += later[year] * fish.survival[year]
            if response is not None and 0 < year + self.lag < shape[0]:
                bred = worth[year + self.lag, :, 0] * response[year]
                ssb[year] += bred
                worth[year] += bred[:, None] * fish.spawning[year]
        change = stock.per_fish_slopes(self.efforts)
        direct = profit[..., None] * change.revenue + catch[..., None] * change.catch + ssb[..., None] * change.spawning
        return (self.numbers * (direct + later * change.survival)).sum(axis=-1) - profit * stock.cost.slope(
            self.efforts
        )

    def table(self) -> dict[str, Array]:
        columns = {
            "effort": self.efforts,
            "yield": self.catch,
            "revenue": self.revenue,
            "profit": self.profit,
            "ssb": self.ssb,
        }
        return (
            {"year": np.arange(len(self.efforts))}
            | {name: column[:, 0] for name, column in columns.items()}
            | {"recruits": self.numbers[:, 0, 0]}
        )


def memory_of(stock: Stock) -> int:
    """The years after which the stock has all but forgotten where it started."""
    return len(stock.ages) + 150 * (stock.plus_group or stock.recruitment is not None)


def discounts(stock: Stock, years: int, period: int = 0) -> Array:
    """What each year's profit counts. With a `period` the last such years repeat for ever."""
    beta = stock.discount_factor
    if beta == 1 and period:
        return (np.arange(years) >= years - period) / period
    weights = beta ** np.arange(years, dtype=float)
    if period:
        weights[-period:] /= 1 - beta**period
    return weights
