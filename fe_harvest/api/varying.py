"""Making any number of a case a parameter, to follow or to optimise."""

import math
import numbers
from collections.abc import Callable, Mapping

import numpy as np

from fe_harvest.api.families import Choices, family_of
from fe_harvest.case.case import Case, path_of, value_at
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.kernel import Expr, names_in
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome, Table
from fe_harvest.runtime import journal

#: A parameter or a dotted key, and the ends of its range.
type Range = tuple[str, float, float]

#: The values of a range that are scanned, and the share of it to which the best one is then placed.
_SCANNED = 9
_PLACED = 1e-4
#: Keys that set the discretisation or the time span rather than the fishery.
_FIXED = (
    "domain.size",
    "domain.shore_size",
    "domain.simplify",
    "domain.degree",
    "domain.zones",
    "domain.boundaries",
    "age.cells",
    "horizon",
    "first_year",
    "format",
)


def as_parameter(case: Case, key: str) -> tuple[Case, str, float]:
    """Return the case with `key` given by a numeric parameter, that parameter's name, and its value."""
    term = value_at(case, key)
    path = path_of(case._data, key)
    checked = case._checked
    if (
        (key.startswith(_FIXED) and path[0] != "parameters")
        or not isinstance(term, numbers.Real | str)
        or isinstance(term, bool)
    ):
        raise InputError(f"'{key}' cannot be varied: name a parameter, or a key that holds one number of the model")
    value = Scope(checked.parameters, checked.definitions).number(key, term)
    if path[0] == "parameters":
        return case.set({key: value}), path[1], value
    name = "varied"
    while name in repr(case._data):
        name += "_"
    return case.set({f"parameters.{name}": value, key: name}), name, value


def require_effect(terms: Mapping[str, Expr], name: str, key: str) -> None:
    users = [used for used, term in terms.items() if name in names_in(term)]
    if fixed := [used for used in users if used.startswith(_FIXED)]:
        raise InputError(f"'{key}' changes {fixed[0]}, which must stay fixed here: make a run for each value")
    if not users:
        raise InputError(f"nothing in the case depends on '{key}'")


def at_best_parameter(case: Case, comm: Comm, optimise: Range | None, verb: Callable[[Case], Outcome]) -> Outcome:
    """Run `verb` at the parameter value that gives the steady state of most profit."""
    if optimise is None:
        return verb(case)
    key, low, high = optimise
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError(f"the range of '{key}' must run from a smaller number to a larger one")
    varied, name, _ = as_parameter(case, key)

    def profit_at(value: float) -> float:
        with journal.trial():
            return float(family_of(varied.set({name: value}), comm).steady(Choices(curves=False)).summary["profit"])

    best, table = _best_parameter(profit_at, low, high)
    outcome = verb(varied.set({name: best}))
    outcome.summary["optimised"] = {"parameter": key, "at": best}
    outcome.tables["optimised"] = table
    if best in (low, high):
        journal.note(f"The best {key} is at an end of its range.")
    return outcome


def _best_parameter(profit_at: Callable[[float], float], low: float, high: float) -> tuple[float, Table]:
    """Scan the range, since profit may have several peaks, and then use Brent's method around the highest."""
    from scipy.optimize import minimize_scalar

    tried: dict[float, float] = {}

    def loss(value: float) -> float:
        try:
            tried[value] = profit_at(value)
        except SolverError as error:
            raise SolverError(f"at the parameter value {value:g}: {error}") from error
        journal.say(f"at {value:.6g} the profit is {tried[value]:.8g}", routine=True)
        return -tried[value]

    grid = np.linspace(low, high, _SCANNED)
    top = int(np.argmin([loss(float(value)) for value in grid]))
    minimize_scalar(
        loss,
        bounds=(grid[max(top - 1, 0)], grid[min(top + 1, _SCANNED - 1)]),
        method="bounded",
        options={"xatol": _PLACED * (high - low)},
    )
    return float(max(tried, key=tried.__getitem__)), {
        "parameter": sorted(tried),
        "profit": [tried[value] for value in sorted(tried)],
    }
