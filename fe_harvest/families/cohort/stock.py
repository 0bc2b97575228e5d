"""Stocks of yearly age classes, and what one year's fishing does to them."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.families.cohort.formulas import Recruitment
from fe_harvest.numerics.kernel import Expr, Values
from fe_harvest.numerics.parallel import Array

#: f′(x) = Im f(x + i h) / h to rounding for so small an h, since nothing is subtracted.
COMPLEX_STEP = 1e-30
#: Below this total mortality (1 − exp(−Z)) / Z loses digits, and 1 − Z / 2 is as exact.
_SMALL_MORTALITY = 1e-5


@dataclass(frozen=True, eq=False)
class Stock:
    name: str
    ages: Array
    #: Where its ages lie among the age classes of all stocks.
    classes: slice
    abundance: Array | None
    plus_group: bool
    recruitment: Recruitment | None

    @property
    def lag(self) -> int:
        """The years from spawning until the young are recruits."""
        return int(self.ages[0])

    @property
    def recruits(self) -> float:
        """Each year's, if there is no recruitment law."""
        return 1.0 if self.abundance is None else float(self.abundance[0])


class ColumnFormulas(NamedTuple):
    """One stock's columns, for simulations in which some parameters vary."""

    #: All columns as they are at the start. Those that vary are given as lists of formulas, or as one formula.
    fixed: dict[str, Array]
    items: dict[str, list[Expr]]
    formulas: dict[str, Expr]
    #: What those formulas may use, and the names of the columns that the case has no other use for.
    known: Values
    names: set[str]


class PerFish(NamedTuple):
    """What becomes of one fish of each age class (the last axis) in a year."""

    survival: Array
    #: Its spawning biomass, and its landed weight for each unit of the fishing mortality that lands it.
    spawning: Array
    landed: Array


@dataclass(frozen=True, eq=False)
class AgeTable:
    """The columns of all stocks side by side, shaped (class), or (year, 1, class) if they change with the years."""

    mortality: Array
    weight: Array
    catch_weight: Array
    price: Array
    maturity: Array
    fishing_before_spawning: Array
    mortality_before_spawning: Array
    #: The fishing mortality of one effort that is landed, and that which is thrown back: ([year,] fleet, class).
    selectivity: Array
    discard_selectivity: Array
    #: Which stock each class belongs to, as ones in a matrix shaped (class, stock).
    membership: Array

    @functools.cached_property
    def exposure(self) -> Array:
        return self.selectivity + self.discard_selectivity

    @functools.cached_property
    def landings(self) -> Array:
        """The matrix that takes `landed` · numbers to each fleet's catch and revenue of each stock, for one effort."""
        both = np.stack(np.broadcast_arrays(self.selectivity, self.selectivity * self.price), axis=-3)
        by_stock = np.einsum("...kfc,cs->...ckfs", both, self.membership)
        return np.asarray(by_stock.reshape(*by_stock.shape[:-3], -1))

    def per_fish(self, fishing: Array) -> PerFish:
        """With Z = mortality + fishing, exp(−Z) survive, and a fishing mortality F takes F (1 − exp(−Z)) / Z.

        That is Baranov's catch equation. The fishing mortality may be complex.
        """
        deaths = self.mortality + fishing
        survival = np.exp(-deaths)
        small = abs(deaths) < _SMALL_MORTALITY
        dying = np.where(small, 1 - deaths / 2, (1 - survival) / np.where(small, 1, deaths))
        spawning = self.maturity * self.weight * np.exp(-self.mortality_before_spawning * self.mortality)
        if self.fishing_before_spawning.any():
            spawning = spawning * np.exp(-self.fishing_before_spawning * fishing)
        return PerFish(survival, np.broadcast_to(spawning, survival.shape), dying * self.catch_weight)

    def per_fish_derivative(self, fishing: Array) -> PerFish:
        """Return the derivative of `per_fish` in the fishing mortality of each class."""
        return PerFish(*(value.imag / COMPLEX_STEP for value in self.per_fish(fishing + 1j * COMPLEX_STEP)))
