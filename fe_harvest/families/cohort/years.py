"""The stock through a sequence of efforts, and exact derivatives by a sweep back through them.

Arrays are shaped (year, sequence, age): many sequences run at once.
"""

import numpy as np

from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.formulas import Year
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: Years beyond one lifetime in which a plus group or a recruitment law still carries the start along.
_LONG_MEMORY = 150


def starting_numbers(stock: Stock) -> Array:
    """Today's abundance, or else the unfished stock."""
    return equilibrium(stock, 0.0).numbers if stock.abundance is None else stock.abundance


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
        self.results = self.fish.summed(efforts, numbers)
        self.ssb, self.catch, self.revenue = self.results.ssb, self.results.catch, self.results.revenue
        self.profit = self.revenue - stock.cost(self.results)

    def gradient(self, profit: Numbers = 0.0, ssb: Numbers = 0.0, catch: Numbers = 0.0) -> Array:
        """The derivative in each effort of the sum of the years' results times these weights.

        The shadow price of a fish is what it adds to that sum in its year, plus survival times the price of a fish
        one year older a year later, plus its spawning times recruitment′ times the price of those recruits.
        """
        stock, fish, law = self.stock, self.fish, self.stock.recruitment
        shape = np.broadcast_shapes(self.efforts.shape, np.shape(profit), np.shape(ssb), np.shape(catch))
        weights = Year(*(np.zeros(shape) + profit * part for part in stock.profit_gradient(self.results)))
        weights = weights._replace(ssb=weights.ssb + ssb, catch=weights.catch + catch)
        prices = fish.weighted(weights)
        later, response = np.zeros(prices.shape), law.derivative(self.ssb) if law else None
        for year in reversed(range(shape[0])):
            if year + 1 < shape[0]:
                later[year, :, :-1] = prices[year + 1, :, 1:]
                later[year, :, -1] = prices[year + 1, :, -1] * stock.plus_group
                prices[year] += later[year] * fish.survival[year]
            if response is not None and 0 < year + self.lag < shape[0]:
                spawner_price = prices[year + self.lag, :, 0] * response[year]
                weights.ssb[year] += spawner_price
                prices[year] += spawner_price[:, None] * fish.spawning[year]
        change = stock.per_fish_derivative(self.efforts)
        return (self.numbers * (change.weighted(weights) + later * change.survival)).sum(axis=-1) + weights.effort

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
    return len(stock.ages) + _LONG_MEMORY * (stock.plus_group or stock.recruitment is not None)


def discounts(stock: Stock, years: int, period: int = 0) -> Array:
    """What each year's profit counts. With a `period` the last such years repeat for ever."""
    beta = stock.discount_factor
    if beta == 1 and period:
        return (np.arange(years) >= years - period) / period
    weights = beta ** np.arange(years, dtype=float)
    if period:
        weights[-period:] /= 1 - beta**period
    return weights
