"""Pulse patterns, and changes of a plan that no gradient sees."""

import numpy as np

from fe_harvest.numerics.parallel import Array


def pulse_patterns(years: int, periods: list[int], limit: float) -> Array:
    """Return columns of one to three fishing years in each period, at every phase."""
    year = np.arange(years)
    patterns = [
        level * ((year - phase) % period < width)
        for period in periods
        for phase in range(period)
        for width in range(1, min(3, period - 1) + 1)
        for level in (limit, limit / 4)
    ]
    return np.reshape(patterns, (-1, years)).T


def neighbours(efforts: Array, years: int, limit: float) -> Array:
    """Return changes that no gradient sees: the later plan a year earlier or later, or a year switched."""
    changed = []
    for year in range(min(years, len(efforts) - 1)):
        if year and efforts[year] == efforts[year - 1] == 0:
            continue
        changed += [np.append(np.delete(efforts, year), efforts[-1]), np.insert(efforts, year, 0.0)[:-1]]
        changed += [np.insert(efforts, year, efforts[year])[:-1], efforts.copy(), efforts.copy()]
        changed[-1][year : year + 2] = efforts[year : year + 2][::-1]
        changed[-2][year] = 0.0 if efforts[year] else limit
    return np.transpose(changed) if changed else efforts[:, None]
