"""The times of a series of data, and which of its entries count at any other time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: The symbol of the time since the start. Unlike @t it does not start again with each period.
ELAPSED = "@elapsed"
TIMES = ("@t", ELAPSED)
#: The elapsed time that stands for the long run, by which every trend that ends has ended.
LONG_RUN = 1e6


class Blend(NamedTuple):
    """The value at a time is (1 − share) · the entry `before` + share · the entry `after`."""

    before: Array
    after: Array
    share: Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """Before the first time the first entry holds, and after the last the last, unless the series repeats."""

    #: They increase. They count from the start, or for a series that repeats from the start of a period.
    times: Array
    #: Whether each entry holds until the next, rather than changing linearly into it.
    is_stepped: bool = False
    period: float | None = None

    @property
    def clock(self) -> str:
        """The symbol of the time that it follows."""
        return "@t" if self.period else ELAPSED

    def at(self, time: Numbers) -> Blend:
        times = self.times
        entries = np.arange(len(times))
        if self.period:
            times = np.concatenate([times[-1:] - self.period, times, times[:1] + self.period])
            entries = np.concatenate([entries[-1:], entries, entries[:1]])
        place = np.interp(time, times, np.arange(len(times)))
        below = np.floor(place).astype(int)
        above = np.minimum(below + 1, len(times) - 1)
        return Blend(entries[below], entries[above], (place - below) * (not self.is_stepped))
