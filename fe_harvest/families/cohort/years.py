"""The stock through a sequence of efforts.

Arrays are shaped (year, sequence, age): many sequences run at once.
"""

import numpy as np

from fe_harvest.families.cohort.adjoint import effort_derivatives, in_sequence
from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.formulas import Year
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: Years beyond one lifetime in which a plus group or a recruitment law still carries the start along.
_LONG_MEMORY = 150


def starting_numbers(stock: Stock) -> Array:
    """Return today's abundance, or else the unfished stock."""
    return equilibrium(stock, 0.0).numbers if stock.abundance is None else stock.abundance


class Years:
    """Recruits of the first age come from the spawning that many years before."""

    def __init__(self, stock: Stock, efforts: Array, start: Array | None = None) -> None:
        self.stock = stock
        self.efforts = efforts
        self.fish = stock.per_fish(efforts)
        law = stock.recruitment
        survival = self.fish.survival
        numbers = self.numbers = np.zeros(survival.shape)
        numbers[0] = starting_numbers(stock) if start is None else start
        # Year classes that were spawned before today are as large as the youngest one.
        numbers[1:, :, 0] = stock.recruits if law is None else numbers[0, :, 0]
        for year in range(len(efforts)):
            if year:
                numbers[year] += (numbers[year - 1] * survival[year - 1]) @ stock.ageing
            if law and 0 < year + stock.lag < len(efforts):
                numbers[year + stock.lag, :, 0] = law((numbers[year] * self.fish.spawning[year]).sum(axis=-1))
        self.results = self.fish.summed(efforts, numbers)
        self.ssb = self.results.ssb
        self.catch = self.results.catch
        self.revenue = self.results.revenue
        self.profit = self.revenue - stock.cost(self.results)

    def gradient(self, profit: Numbers = 0.0, ssb: Numbers = 0.0, catch: Numbers = 0.0) -> Array:
        """Return the derivative in each effort of the first sequence's results, summed with these weights.

        The weights and the derivatives are shaped (year, objective).
        """
        results = Year(*(each[:, :1] for each in self.results))
        zeros = np.zeros(np.broadcast_shapes(results.effort.shape, np.shape(profit), np.shape(ssb), np.shape(catch)))
        weights = Year(*(zeros + profit * part for part in self.stock.profit_gradient(results)))
        weights = weights._replace(ssb=weights.ssb + ssb, catch=weights.catch + catch)
        yearly = Year(*(each[:, 0] for each in results))
        return effort_derivatives(self.stock, yearly, self.numbers[:, 0], weights, in_sequence)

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
    """Return the years after which the stock has all but forgotten where it started."""
    return len(stock.ages) + _LONG_MEMORY * (stock.plus_group or stock.recruitment is not None)


def discounts(stock: Stock, years: int, period: int = 0) -> Array:
    """Return what each year's profit counts. With a `period` the last such years repeat for ever."""
    beta = stock.discount_factor
    if beta == 1 and period:
        return (np.arange(years) >= years - period) / period
    weights = beta ** np.arange(years, dtype=float)
    if period:
        weights[-period:] /= 1 - beta**period
    return weights
