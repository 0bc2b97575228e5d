"""The measured fields of a case of any family, as names for its formulas."""

from dataclasses import dataclass, field

from fe_harvest.case.case import Case, locate
from fe_harvest.case.scope import Scope, located
from fe_harvest.geometry.domain import Survey
from fe_harvest.model.fishery import Measured
from fe_harvest.model.forcing import Forcing
from fe_harvest.numerics.kernel import Expr


@dataclass
class Fields:
    #: By name: those that must cover the water, and those that change in time.
    surveys: dict[str, Survey] = field(default_factory=dict)
    forcings: dict[str, Forcing] = field(default_factory=dict)

    def gradient(self, name: str) -> list[Expr]:
        """Return the slopes along x and y of a field that changes in place and time."""
        slopes = {f"@slope {axis} {name}": each for axis, each in enumerate(self.forcings[name].gradient())}
        return [self.forcings.setdefault(key, each).lookup(key) for key, each in slopes.items()]


def read_fields(case: Case, scope: Scope, first_year: float | None, period: float | None) -> Fields:
    """Read each field's file, and give its name a meaning in the scope."""
    checked = case._checked
    found = Fields()
    for name, spec in checked.fields.items():
        # The readers are loaded late, since most cases have no measured field.
        from fe_harvest.case.measured import ByAge, measured_field
        from fe_harvest.case.readers.calendar import Calendar
        from fe_harvest.case.readers.model_grids import GridSeries

        calendar = Calendar(first_year, period, checked.units.time)
        has_ages = checked.model != "spatial"
        with located(f"fields.{name}"):
            data = measured_field(
                name, locate(case, spec.file), spec, has_ages, getattr(checked, "domain", None), calendar
            )
        if isinstance(data, Forcing):
            found.forcings[name] = data
            scope.define("fields", name, data.lookup(name))
            if isinstance(data, GridSeries):
                found.surveys[name] = data.grid
            continue
        scope.declare("fields", [name])
        if isinstance(data, ByAge):
            scope.measured[name] = Measured(over_age=data)
        else:
            scope.measured[name] = Measured(over_space=data)
            found.surveys[name] = data
    return found
