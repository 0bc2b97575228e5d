"""Dates and years in files, and where they lie on a case's own time axis."""

import calendar
import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import Timeline
from fe_harvest.runtime import journal

#: Dates are yearly if they lie a whole number of years apart, to within this many years.
_YEARLY = 0.02
#: Times that differ by less than this share of a period have the same phase.
_SAME_PHASE = 1e-6


class Stamps(NamedTuple):
    """The times of a file's entries, which increase. Dates are given as decimal years."""

    times: Array
    kind: Literal["year", "date", "time"]


def decimal_year(moment: datetime.date) -> float:
    days = moment.timetuple().tm_yday - 1.0
    if isinstance(moment, datetime.datetime):
        days += (moment.hour + moment.minute / 60 + moment.second / 3600) / 24
    return moment.year + days / (365 + calendar.isleap(moment.year))


def parsed_date(cell: object) -> float | None:
    """Return the decimal year of a date whose order of day and month is beyond doubt. A month stands for its middle."""
    if isinstance(cell, datetime.date):
        return decimal_year(cell)
    text = str(cell).strip()
    with suppress(ValueError):
        if month := re.fullmatch(r"(\d{4})[-/](\d\d?)", text):
            return decimal_year(datetime.datetime(int(month[1]), int(month[2]), 16))
        if dotted := re.fullmatch(r"(\d\d?)\.(\d\d?)\.(\d{4})", text):
            return decimal_year(datetime.date(int(dotted[3]), int(dotted[2]), int(dotted[1])))
        if parts := re.fullmatch(r"(\d{4})[-/](\d\d?)[-/](\d\d?)", text):
            return decimal_year(datetime.date(int(parts[1]), int(parts[2]), int(parts[3])))
        return decimal_year(datetime.datetime.fromisoformat(text))
    return None


@dataclass(frozen=True)
class Calendar:
    """A case's time axis."""

    first_year: float | None
    period: float | None = None
    #: The unit of time, if the case names one.
    unit: str | None = None

    def timeline(self, name: str, path: Path, spec: MeasuredField, stamps: Stamps) -> tuple[Timeline, Array]:
        """Return the times of a field's data, and the entry of the file that belongs to each."""
        times = stamps.times
        if stamps.kind != "time" and self.unit and not re.fullmatch("(?i)y(ea)?r?s?|a", self.unit):
            raise InputError(
                f"{path} counts in years, and units.time is '{self.unit}'. Give it a column `time` in that unit"
            )
        is_yearly = _is_yearly(stamps)
        if is_yearly:
            times = np.floor(times)
        is_stepped = is_yearly if spec.interpolation is None else spec.interpolation == "nearest"
        if is_yearly and not is_stepped:
            times = times + 0.5
        elif is_stepped and not is_yearly:
            times = np.append(times[0], (times[1:] + times[:-1]) / 2)
        if spec.repeat:
            return self._repeating(name, path, times, is_stepped)
        if is_yearly and is_stepped and np.any(np.diff(times) > 1):
            journal.note(
                f"{path.name} leaves out years, through which the value before holds. "
                f'To blend them, set fields.{name}.interpolation = "linear".'
            )
        elapsed = times - self._origin(name, path, stamps)
        return Timeline(elapsed, is_stepped), np.arange(len(times))

    def _origin(self, name: str, path: Path, stamps: Stamps) -> float:
        """Return the file's own time at the start, which its entries must reach back to."""
        first, last = stamps.times[[0, -1]]
        origin = self.first_year or 0.0
        if stamps.kind == "time" and last < origin / 2:
            journal.note(f"The times of {path.name} are no calendar years, so they count from the start.")
            origin = 0.0
        spacing = np.max(np.diff(stamps.times), initial=0.0)
        reach = {"year": 0.0, "date": max(spacing, 1.0), "time": spacing}[stamps.kind]
        if first - reach > origin:
            advice = (
                "Give a later `first_year`" if self.first_year else "Give the calendar time of t = 0 as `first_year`"
            )
            raise InputError(
                f"{path} begins at {first:.6g}, after the start at {origin:g}. {advice}, "
                f"or set fields.{name}.repeat = true if it holds the seasons of any year"
            )
        if last + (stamps.kind == "year") <= origin:
            journal.note(f"{path.name} ends at {last:.6g}, before the start, so its last value holds throughout.")
        return origin

    def _repeating(self, name: str, path: Path, times: Array, is_stepped: bool) -> tuple[Timeline, Array]:
        period = self.period
        if period is None:
            raise InputError(f"fields.{name}.repeat needs a `period`, after which the data start again")
        span = times[-1] - times[0]
        if span > period * (1 + _SAME_PHASE):
            raise InputError(f"{path} spans {span:.4g}, more than the period of {period:g} that it is to repeat with")
        # A last entry that is one period after the first says the same again.
        count = len(times) - int(span > period * (1 - _SAME_PHASE))
        phases = (times[:count] - (self.first_year or 0.0)) % period
        order = np.argsort(phases)
        if span + 2 * np.max(np.diff(times), initial=0.0) < period / 2:
            journal.note(f"{path.name} covers only {span:.3g} of the period of {period:g}. The rest is interpolated.")
        return Timeline(phases[order], is_stepped, period), order


def _is_yearly(stamps: Stamps) -> bool:
    if stamps.kind == "year":
        return bool(np.all(stamps.times % 1 == 0))
    gaps = np.diff(stamps.times)
    is_whole = np.all(abs(gaps - np.round(gaps)) < _YEARLY) and np.all(np.diff(np.floor(stamps.times)) > 0)
    return bool(stamps.kind == "date" and len(gaps) and is_whole)
