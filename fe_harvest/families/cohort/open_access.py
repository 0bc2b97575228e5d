"""Open access to cohort stocks: in each year every fleet grows until it earns nothing, or meets a bound."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.players import with_earnings_of
from fe_harvest.families.cohort.years import Start
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.best_replies import settled_replies


@dataclass(frozen=True)
class EntrySettings:
    """How the effort at which a fleet earns nothing is placed."""

    #: The first scan runs through these shares of its range, and each of so many further `scans` has as many levels.
    first_shares: tuple[float, ...] = (0.0, *np.geomspace(1e-6, 1, 64))
    scans: int = 5
    #: The fleets have settled once none changes its fishing mortality by more than this.
    tolerance: float = 1e-8


_SETTINGS = EntrySettings()


def entering_efforts(fishery: Fishery) -> Callable[[Start], Array]:
    """Return the function that gives a year's efforts: for each fleet, the greatest at which it earns anything."""
    count = len(fishery.fleets)
    earnings = [with_earnings_of(fishery, [fleet], 0.0).profit for fleet in range(count)]
    latest = [np.zeros(count)]

    def in_year(start: Start) -> Array:
        table = fishery.table_in(float(start.year))
        lower, upper = (bound[0] for bound in fishery.bounds(np.array([float(start.year)])))

        def entry(fleet: int, efforts: Array) -> float:
            levels = lower[fleet] + (upper[fleet] - lower[fleet]) * np.array(_SETTINGS.first_shares)
            for _ in range(_SETTINGS.scans + 1):
                tried = np.where(np.arange(count) == fleet, levels[:, None], efforts)
                numbers = np.tile(start.numbers, (len(levels), 1))
                results = fishery.layout.summed(table, tried, table.per_fish(tried @ table.exposure), numbers)
                pays = np.flatnonzero(earnings[fleet](results, float(start.year))[:, 0] > 0)
                last = pays[-1] if len(pays) else 0
                levels = np.linspace(levels[last], levels[min(last + 1, len(levels) - 1)], len(levels))
            return float(levels[0])

        def replies(efforts: Array) -> tuple[Array, bool]:
            replied = np.clip(efforts, lower, upper)
            for fleet in range(count):
                replied[fleet] = entry(fleet, replied)
            return replied, count == 1 or bool(
                np.all(abs(replied - efforts) * fishery.sensitivity < _SETTINGS.tolerance)
            )

        latest[0] = settled_replies(MPI.COMM_SELF, replies, latest[0], fishery.sensitivity**2)
        return latest[0]

    return in_year
