"""What is to be fitted: the parameters, the past, and the series that were observed in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import autograd.numpy as anp
import numpy as np

from fe_harvest.analyses.noise import Noise
from fe_harvest.analyses.policies import GivenTotal
from fe_harvest.numerics.kernel import Expr, Numbers, Values
from fe_harvest.numerics.parallel import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Prior(NamedTuple):
    """A normal distribution of the parameter, or of its logarithm."""

    mean: float
    sd: float
    is_of_logarithm: bool


class Estimated(NamedTuple):
    name: str
    start: float
    low: float
    high: float
    prior: Prior | None = None


class Coordinates:
    """The unknowns of the search: the logarithm of each positive parameter, in units that suit its range."""

    def __init__(self, parameters: Sequence[Estimated]) -> None:
        self.parameters = parameters
        self.names = [each.name for each in parameters]
        #: The case's own parameters, which come before any unknowns that the method adds.
        self.stated = [name for name in self.names if not name.startswith("@")]
        self.is_logarithm = np.array([each.low > 0 for each in parameters])
        low, high, start = (
            self._unscaled(np.array([getattr(each, key) for each in parameters])) for key in ("low", "high", "start")
        )
        self.units = np.where(self.is_logarithm, np.minimum((high - low) / 4, 1.0), (high - low) / 4)
        self.lower = low / self.units
        self.upper = high / self.units
        self.start = start / self.units

    def _unscaled(self, values: Array) -> Array:
        return np.log(values, where=self.is_logarithm, out=values.astype(float))

    def values(self, x: Numbers) -> Values:
        """Return the case's own parameters at one point, or at points that are columns."""
        scaled = zip(self.stated, self.units, self.is_logarithm, strict=False)
        return {name: anp.exp(unit * x[i]) if is_log else unit * x[i] for i, (name, unit, is_log) in enumerate(scaled)}

    def penalty(self, values: Values) -> Numbers:
        """Return minus the logarithm of the priors."""
        penalty = 0.0
        for name, prior in ((each.name, each.prior) for each in self.parameters if each.prior):
            value = anp.log(values[name]) if prior.is_of_logarithm else values[name]
            penalty = penalty + ((value - prior.mean) / prior.sd) ** 2 / 2 + np.log(prior.sd) + LOG_ROOT_TWO_PI
        return penalty


@dataclass(frozen=True, eq=False)
class Series:
    """One table of observations. Times count from the start."""

    name: str
    #: The file, and the line of each row.
    source: str
    lines: Array
    times: Array
    values: Array
    predicted: Expr
    sd: Expr
    error: Literal["lognormal", "normal"]
    #: How long after its time each value is a mean over. It is 0 for an instant.
    span: float = 0.0
    #: The file's other columns that formulas use, by their symbols.
    columns: Values = field(default_factory=dict)
    #: In the water's coordinates, a row each.
    places: Array | None = None
    #: Each row's age, and the age that a class ends at, or NaN if it is no class.
    ages: Array | None = None
    class_ends: Array | None = None


class Spawning(NamedTuple):
    """An assessment's spawners by year, and the recruits that came of them."""

    stock: str
    law: Expr
    times: Array
    ssb: Array
    recruits: Array


@dataclass(frozen=True, eq=False)
class FitProblem:
    coordinates: Coordinates
    #: The periods of the past, and the policies that were followed.
    periods: int
    policies: dict[str, Expr | GivenTotal]
    series: list[Series]
    noises: list[Noise]
    first_year: float
    #: If there are no series: the data.
    spawnings: list[Spawning] = field(default_factory=list)
    #: Gives the file and line of a control's given total at a time, if it comes from one.
    source_of: Callable[[str, float], str | None] = lambda *_: None
