"""A case of any family as the `Simulator` on which fits and harvest rules work."""

from typing import TYPE_CHECKING, NamedTuple

from fe_harvest.case.case import Case
from fe_harvest.case.scope import Scope
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.dynamics import Simulator

if TYPE_CHECKING:
    from fe_harvest.families.cohort.fishery import Fishery


class Simulated(NamedTuple):
    simulator: Simulator
    scope: Scope
    first_year: float | None
    #: For cohorts.
    fishery: "Fishery | None" = None


def simulated(case: Case, comm: Comm, with_noise: bool = True) -> Simulated:
    """Each family is imported late, since cohorts must start without DOLFINx."""
    if case._checked.model == "cohort":
        from fe_harvest.case.cohorts import FisheryBuilder
        from fe_harvest.families.cohort.batches import CohortSimulator

        cohorts = FisheryBuilder(case, with_noise)
        fields = {name: data.over_age for name, data in cohorts.scope.measured.items() if data.over_age}
        simulator = CohortSimulator(cohorts.fishery, cohorts.columns, fields)
        return Simulated(simulator, cohorts.scope, cohorts.first_year, cohorts.fishery)
    from fe_harvest.case.continuous import ModelBuilder

    builder = ModelBuilder(case, with_noise)
    if case._checked.model == "age":
        from fe_harvest.families.age.batches import AgeSimulator

        return Simulated(AgeSimulator(builder.model, comm), builder.scope, builder.first_year)
    from fe_harvest.families.spatial.batches.simulator import SpatialSimulator

    return Simulated(SpatialSimulator(builder.model, comm), builder.scope, builder.first_year)
