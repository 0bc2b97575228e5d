"""A harvest rule, the chance that it meets, and the risks that it may take."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fe_harvest.analyses.fitting.problem import Prior
from fe_harvest.analyses.noise import Noise
from fe_harvest.analyses.policies import Policy
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Saved


class FittedScatter(NamedTuple):
    """The errors of a fit: in these parameters or their logarithms, and then in the logarithms of today's stocks."""

    names: list[str]
    is_logarithm: list[bool]
    ranges: list[list[float]]
    species: list[str]
    covariance: Array


@dataclass(frozen=True, eq=False)
class Chance:
    noises: list[Noise] = field(default_factory=list)
    #: By parameter: its distribution, or the values that are equally likely.
    uncertain: dict[str, Prior | Array] = field(default_factory=dict)
    fitted: FittedScatter | None = None
    seed: int = 0

    @property
    def parameters(self) -> set[str]:
        """Those that are drawn."""
        return {*self.uncertain, *(self.fitted.names if self.fitted else ())}

    @property
    def is_certain(self) -> bool:
        return not (self.noises or self.uncertain or self.fitted)


@dataclass(frozen=True, eq=False)
class RuleProblem:
    policies: dict[str, Policy]
    #: The controls whose policies are held through each period, but for their use of the `live` names.
    rules: set[str]
    live: set[str]
    chance: Chance
    replicates: int
    #: By total: the greatest share of periods that may start beyond its limits.
    allowed: dict[str, float]
    #: The symbols of what a rule may look back on, with their values before the first period.
    first_values: dict[str, float]
    first_year: float | None = None
    start: Saved | None = None
    #: The parameters that are tuned, with their ranges.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
