"""Coefficients from files that change in time, and what a model's formulas do as the years pass."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fe_harvest.numerics.kernel import Expr, Lookup, Numbers, evaluate, lookups_in, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import ELAPSED, LONG_RUN, Timeline

#: The times at which it is tried whether a formula has stopped changing, half a percent apart.
_PROBES = np.append(0.0, np.geomspace(1e-2, LONG_RUN, 4000))
#: It has stopped once it stays within this share of its range from its last value.
_SETTLED = 1e-6


class Forcing(ABC):
    """Data by time. A formula refers to it through a `Lookup`, whose last argument is the time."""

    timeline: Timeline
    #: The symbols besides the time that its values depend on.
    axes: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, *arguments: Numbers) -> Numbers:
        """Return the values at these `axes` and times, which broadcast together."""

    def place(self, projection: Any) -> None:  # noqa: B027
        """Take the projection of the water, which is known only once its shoreline has been read."""

    def gradient(self) -> "Sequence[Forcing]":
        """Return its derivatives along x and y, if it depends on the place."""
        return []

    def lookup(self, name: str) -> Lookup:
        return Lookup(f"@forcing {name}", (*self.axes, self.timeline.clock), self)


@dataclass(frozen=True, eq=False)
class Series(Forcing):
    """One value at each time."""

    timeline: Timeline
    values: Array

    def __call__(self, *arguments: Numbers) -> Numbers:
        before, after, share = self.timeline.at(arguments[0])
        return (1 - share) * self.values[before] + share * self.values[after]


@dataclass(frozen=True, eq=False)
class SeriesByAge(Forcing):
    """Values shaped (time, age), which are linear between the ages."""

    timeline: Timeline
    ages: Array
    values: Array
    axes = ("@a",)

    def __call__(self, *arguments: Numbers) -> Numbers:
        younger, older, of_older = Timeline(self.ages).at(arguments[0])
        before, after, share = self.timeline.at(arguments[1])

        def at_ages(entries: Array) -> Array:
            return (1 - of_older) * self.values[entries, younger] + of_older * self.values[entries, older]

        return (1 - share) * at_ages(before) + share * at_ages(after)


def timelines_in(terms: Iterable[Expr]) -> list[Timeline]:
    """Return those of the data that these formulas use."""
    return [each.function.timeline for each in lookups_in(*terms) if isinstance(each.function, Forcing)]


def parts_in(term: Expr, variables: Collection[str], constants: Collection[str]) -> list[Expr]:
    """Return the largest parts of a formula that use some of these variables, and else only these constants."""
    used = names_in(term)
    if not used & set(variables):
        return []
    if used <= {*variables, *constants} and not isinstance(term, ufl.classes.Condition):
        return [term]
    if isinstance(term, ufl.classes.Condition) and used <= {*variables, *constants}:
        return [ufl.conditional(term, 1.0, 0.0)]
    return list(dict.fromkeys(part for each in term.ufl_operands for part in parts_in(each, variables, constants)))


def settling_time(terms: Iterable[Expr], parameters: Mapping[str, float]) -> float:
    """Return the time from which these formulas no longer change with the years. It is infinite if they always do."""
    trending = [ufl.as_ufl(term) for term in terms if ELAPSED in names_in(term)]
    times = [0.0, *(each.times[-1] for each in timelines_in(trending) if not each.period)]
    for part in dict.fromkeys(part for term in trending for part in parts_in(term, [ELAPSED], parameters)):
        values = evaluate(part, {**parameters, ELAPSED: _PROBES}) + np.zeros(len(_PROBES))
        with np.errstate(invalid="ignore"):
            moving = np.flatnonzero(~(abs(values - values[-1]) <= _SETTLED * np.ptp(values)))
        if len(moving):
            times.append(_PROBES[moving[-1] + 1] if _PROBES[moving[-1]] < LONG_RUN / 2 else np.inf)
    return float(max(times))
