"""A stock of yearly age classes, and what one year's effort does to it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import Expr, Kernel, derivative
from fe_harvest.numerics.parallel import Array


class Curve:
    """A formula in one variable, with its slope."""

    def __init__(self, key: str, formula: Expr, variable: str, parameters: Mapping[str, float]) -> None:
        self.key, self.variable, self.parameters = key, variable, dict(parameters)
        self._value, self._slope = Kernel([formula]), Kernel([derivative(formula, variable)])

    def __call__(self, x: Any) -> Any:
        return self._value({**self.parameters, self.variable: x})[0] + 0 * x

    def slope(self, x: Any) -> Any:
        # A root's slope at zero is infinite; a steep one points the same way.
        return self._slope({**self.parameters, self.variable: np.where(x == 0, 1e-12, x)})[0] + 0 * x

    def check(self, x: Array) -> None:
        wrong = np.isnan(self(x))
        if wrong.any():
            raise InputError(f"{self.key} is not a number (NaN) at {self.variable} = {x[np.argmax(wrong)]:.6g}")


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
    recruitment: Curve | None
    cost: Curve
    discount_factor: float
    max_effort: float | None
    horizon: int | None = None
    spawning_ratios: tuple[float, ...] = ()
    limits: Limits = Limits()

    @functools.cached_property
    def exposure(self) -> Array:
        return self.selectivity + self.discard_selectivity

    @property
    def recruits(self) -> float:
        """Each year's, if there is no recruitment law."""
        return 1.0 if self.abundance is None else float(self.abundance[0])

    @property
    def effort_limit(self) -> float:
        """Without `max_effort`, one that leaves next to nothing of the most exposed age."""
        return self.max_effort if self.max_effort is not None else 20 / float(self.exposure.max())

    def per_fish(self, effort: Any) -> PerFish:
        """Baranov's catch. Complex efforts give derivatives without rounding."""
        effort = np.asarray(effort)[..., None]
        fishing = effort * self.exposure
        deaths = self.mortality + fishing
        small = abs(deaths) < 1e-5
        dying = np.where(small, 1 - deaths / 2, (1 - np.exp(-deaths)) / np.where(small, 1, deaths))
        catch = effort * self.selectivity * dying * self.catch_weight
        before = self.fishing_before_spawning * fishing + self.mortality_before_spawning * self.mortality
        return PerFish(np.exp(-deaths), self.maturity * self.weight * np.exp(-before), catch, catch * self.price)

    def per_fish_slopes(self, effort: Any) -> PerFish:
        shifted = self.per_fish(np.asarray(effort) + 1e-30j)
        return PerFish(*(1e30 * value.imag for value in vars(shifted).values()))
