"""A stock of yearly age classes, and what one year's effort does to it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.families.cohort.formulas import Cost, Recruitment, Year
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: f′(x) = Im f(x + i h) / h to rounding for so small an h, since nothing is subtracted.
COMPLEX_STEP = 1e-30
#: Below this total mortality (1 − exp(−Z)) / Z loses digits, and 1 − Z / 2 is as exact.
_SMALL_MORTALITY = 1e-5
#: A fishing mortality that leaves next to nothing: exp(−20) = 2e-9.
_EXHAUSTING_MORTALITY = 20


@dataclass(frozen=True)
class Limits:
    min_ssb: float | None = None
    max_catch_change: float | None = None
    last_catch: float | None = None


@dataclass(frozen=True)
class PerFish:
    """What becomes of one fish of each age (the last axis) in a year."""

    survival: Array
    #: Its spawning biomass, its landed weight, and what that weight sells for.
    spawning: Array
    catch: Array
    revenue: Array
    #: Its weight at the start of the year.
    biomass: Array

    def weighted(self, weights: Year) -> Array:
        """Return what it adds to a weighted sum of the year's catch, revenue, spawning biomass and biomass."""
        return (
            np.asarray(weights.catch)[..., None] * self.catch
            + np.asarray(weights.revenue)[..., None] * self.revenue
            + np.asarray(weights.ssb)[..., None] * self.spawning
            + np.asarray(weights.biomass)[..., None] * self.biomass
        )

    def summed(self, effort: Numbers, numbers: Array) -> Year:
        """Return the year of a stock with these numbers at age."""
        each = (self.catch, self.revenue, self.spawning, self.biomass)
        return Year(effort, *(np.einsum("...a,...a->...", numbers, values) for values in each))


@dataclass(frozen=True, eq=False)
class Stock:
    ages: Array
    mortality: Array
    weight: Array
    selectivity: Array
    discard_selectivity: Array
    catch_weight: Array
    price: Array
    maturity: Array
    fishing_before_spawning: Array
    mortality_before_spawning: Array
    abundance: Array | None
    plus_group: bool
    recruitment: Recruitment | None
    cost: Cost
    discount_factor: float
    max_effort: float | None
    horizon: int | None = None
    spawning_ratios: tuple[float, ...] = ()
    limits: Limits = Limits()

    @functools.cached_property
    def exposure(self) -> Array:
        return self.selectivity + self.discard_selectivity

    @functools.cached_property
    def ageing(self) -> Array:
        """The matrix that takes a year's survivors to their ages in the next, as `survivors @ ageing`."""
        matrix = np.eye(len(self.ages), k=1)
        matrix[-1, -1] = self.plus_group
        return matrix

    @property
    def lag(self) -> int:
        """The years from spawning until the young are recruits."""
        return int(self.ages[0])

    @property
    def recruits(self) -> float:
        """Each year's, if there is no recruitment law."""
        return 1.0 if self.abundance is None else float(self.abundance[0])

    @property
    def effort_limit(self) -> float:
        """The greatest effort. Without `max_effort` it is one that leaves next to nothing of the most exposed age."""
        return self.max_effort if self.max_effort is not None else _EXHAUSTING_MORTALITY / float(self.exposure.max())

    def rounded(self, share: float) -> "Stock":
        """Return the stock with the kinks of its cost and recruitment rounded, or itself if it has none."""
        law = self.recruitment
        if not (self.cost.has_kinks or (law and law.has_kinks)):
            return self
        return replace(self, cost=self.cost.rounded(share), recruitment=law and law.rounded(share))

    def per_fish(self, effort: Numbers) -> PerFish:
        """With Z = mortality + effort · exposure, exp(−Z) survive and effort · selectivity · (1 − exp(−Z)) / Z land.

        That is Baranov's catch equation. The effort may be complex.
        """
        effort = np.asarray(effort)[..., None]
        fishing = effort * self.exposure
        deaths = self.mortality + fishing
        small = abs(deaths) < _SMALL_MORTALITY
        dying = np.where(small, 1 - deaths / 2, (1 - np.exp(-deaths)) / np.where(small, 1, deaths))
        catch = effort * self.selectivity * dying * self.catch_weight
        before = self.fishing_before_spawning * fishing + self.mortality_before_spawning * self.mortality
        spawning = self.maturity * self.weight * np.exp(-before)
        return PerFish(np.exp(-deaths), spawning, catch, catch * self.price, self.weight)

    def per_fish_derivative(self, effort: Numbers) -> PerFish:
        """Return the derivative of `per_fish` in the effort."""
        shifted = self.per_fish(np.asarray(effort) + 1j * COMPLEX_STEP)
        return PerFish(*(value.imag / COMPLEX_STEP for value in vars(shifted).values()))

    def profit_gradient(self, year: Year) -> Year:
        """Return the derivative of revenue − cost in each of the year's results."""
        cost = self.cost.gradient(year)
        return Year(-cost.effort, -cost.catch, 1 - cost.revenue, -cost.ssb, -cost.biomass)
