"""Pulses and rotations, and changes of a plan that no gradient sees.

Efforts are shaped (year, fleet), and a set of them (year, fleet, member).
"""

import numpy as np

from fe_harvest.numerics.parallel import Array


def pulse_patterns(years: int, periods: list[int], limits: Array, in_turn: bool = False) -> Array:
    """Return one to three fishing years in each period, at every phase: for all fleets at once, or for each in turn."""
    year = np.arange(years)[:, None]
    turns = np.arange(len(limits)) / len(limits) * in_turn
    patterns = [
        level * ((year - phase - np.round(period * turns)) % period < width)
        for period in periods
        for phase in range(period)
        for width in range(1, min(3, period - 1) + 1)
        for level in (limits, limits / 4)
    ]
    return np.moveaxis(np.reshape(patterns, (-1, years, len(limits))), 0, -1)


def neighbours(efforts: Array, years: int, limits: Array) -> Array:
    """Return changes that no gradient sees: the later plan a year earlier or later, or a year switched."""
    changed = []
    for year in range(min(years, len(efforts) - 1)):
        if year and not efforts[year - 1 : year + 1].any():
            continue
        changed.append(np.vstack([np.delete(efforts, year, axis=0), efforts[-1:]]))
        changed += [np.insert(efforts, year, inserted, axis=0)[:-1] for inserted in (0.0, efforts[year])]
        changed += [efforts.copy(), efforts.copy()]
        changed[-1][year : year + 2] = efforts[year : year + 2][::-1]
        changed[-2][year] = 0.0 if efforts[year].any() else limits
    return np.stack(changed or [efforts], axis=-1)


def for_one_fleet(efforts: Array, fleet: int, own: Array) -> Array:
    """Return the efforts with each member of a set for one fleet in the place of that fleet's."""
    combined = np.repeat(efforts[..., None], own.shape[-1], axis=-1)
    combined[:, fleet] = own[:, 0]
    return combined


def exchanges(efforts: Array, years: int) -> Array:
    """Return the plans in which, from some year on, each fleet takes over the efforts of the next."""
    rolled = np.roll(efforts, 1, axis=1)
    is_later = np.arange(len(efforts))[:, None, None] >= np.arange(min(years, len(efforts)))
    return np.where(is_later, rolled[..., None], efforts[..., None])


def openings(efforts: Array, years: int) -> Array:
    """Return the plans in which, in just one of the first years, each fleet takes over the effort of the next."""
    is_exchanged = np.arange(len(efforts))[:, None, None] == np.arange(years)
    return np.where(is_exchanged, np.roll(efforts, 1, axis=1)[..., None], efforts[..., None])
