"""The age cells of a model with seasons. The time step is one cell, so it must divide both the period and the ages."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.model.fishery import Model
from fe_harvest.model.turning_points import turning_points
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class SeasonSettings:
    """How many steps a period gets."""

    #: The greatest age must be a whole number of periods, or of parts of one that are no smaller than one in so many.
    most_parts: int = 12
    #: Coarser levels halve the steps up to twice, and in a well-mixed model once.
    multiple: int = 4
    multiple_without_water: int = 2
    #: By default a period has at least so many steps.
    fewest_steps: int = 12
    fewest_without_water: int = 24
    #: To end steps where seasons end, the default may be raised by up to this factor.
    leeway: float = 1.7


_SETTINGS = SeasonSettings()


def cells_for_seasons(model: Model, wanted: int) -> int:
    """Return at least as many age cells as are wanted, such that each level has a whole number of steps in a period."""
    period = model.period
    assert period is not None
    oldest = model.number(model.oldest_age)
    periods = Fraction(oldest / period).limit_denominator(_SETTINGS.most_parts)
    if not math.isclose(periods, oldest / period, rel_tol=1e-6):
        raise InputError(
            f"age.max is {oldest / period:.6g} periods. The time step is one age cell and must divide the period, so "
            f"make it a whole number of periods, such as {period * math.ceil(oldest / period):g}"
        )
    multiple = _SETTINGS.multiple if model.domain else _SETTINGS.multiple_without_water
    unit = periods.denominator * multiple
    fewest = _SETTINGS.fewest_steps if model.domain else _SETTINGS.fewest_without_water
    least = math.ceil(max(float(wanted / periods), 0 if model.age_cells else fewest) / unit)
    if model.age_cells:
        cells = int(least * unit * periods)
        if cells != wanted:
            journal.note(f"age.cells was raised to {cells}, so that the time steps divide the period.")
        return cells
    ends = turning_points(model, "@t", period) / period

    def misfit(steps: int) -> float:
        """Return how far, in periods, the ends of seasons lie from those of steps on the last two levels."""
        return round(sum(np.sum(abs((ends * n + 0.5) % 1 - 0.5)) / n for n in (steps, steps // 2)), 3)

    return int(min(range(least * unit, int(_SETTINGS.leeway * least * unit) + 1, unit), key=misfit) * periods)
