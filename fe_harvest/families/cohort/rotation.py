"""The plans that a rotation between grounds is compared with."""

from dataclasses import dataclass

import numpy as np

from fe_harvest.families.cohort.discretisation import FINISH
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.families.cohort.pulse_search import QUICK, THOROUGH, PulseSearch, SearchSettings
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.summaries import Rotation
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class Unrotated:
    """The unknowns of the best plans that do not take turns."""

    plan: EffortPlan
    #: The same effort on every ground in each year.
    equal: Array
    #: For each fleet, its best plan while the others rest. Its own column is all that counts.
    alone: list[Array]

    @property
    def each_alone(self) -> Array:
        """Every ground under the pulses that would be best if it were the only one."""
        return np.column_stack(self.alone).ravel()

    def starts(self) -> dict[str, Array]:
        return {"equal efforts": self.equal, "each ground's pulses": self.each_alone}

    def summary(self, value: float) -> Rotation:
        plan = self.plan
        equal, each_alone = plan.values(np.column_stack([self.equal, self.each_alone])).tolist()
        only = [np.outer(own, unit).ravel() for own, unit in zip(self.alone, np.eye(plan.width), strict=True)]
        names = [fleet.name for fleet in plan.fishery.fleets]
        return Rotation(
            equal_efforts=equal,
            gain_over_equal_efforts=max(value - equal, 0.0),
            separate_pulses=each_alone,
            gain_over_separate_pulses=max(value - each_alone, 0.0),
            alone=dict(zip(names, plan.values(np.column_stack(only)).tolist(), strict=True)),
        )


def unrotated(plan: EffortPlan) -> Unrotated | None:
    """Return them if there are several fleets, no two of which catch the same stock."""
    if plan.width < 2 or np.any(plan.fishery.grounds.sum(axis=0) > 1):
        return None

    def best(tied: EffortPlan, settings: SearchSettings) -> Array:
        return PulseSearch(tied, tied.rounded(FINISH.roundings[0]), settings).best().unknowns

    journal.say("searching for the best plans without a rotation")
    equal = np.repeat(best(plan.tied(), THOROUGH), plan.width)
    others = ~np.eye(plan.width, dtype=bool)
    return Unrotated(plan, equal, [best(plan.holding(rest, plan.bounds.lower).tied(), QUICK) for rest in others])
