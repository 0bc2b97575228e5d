"""Making any number of a case a parameter, to follow or to optimise it."""

import numbers
from collections.abc import Mapping

from fe_harvest.analyses.diagram import Second
from fe_harvest.api.arguments import require_number
from fe_harvest.case.case import Case, path_of, value_at
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import Expr, names_in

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


def as_second(case: Case, first: str, key: str | None, to: float | None) -> tuple[Case, Second | None]:
    """Return the case with a second key given by a parameter too, and that parameter with its range."""
    if key is None and to is None:
        return case, None
    if key is None or to is None:
        raise InputError("give `second` and `second_to` together")
    require_number("second_to", to)
    varied, name, begin = as_parameter(case, key)
    if name == first or value_at(case, key) == first:
        raise InputError(f"the second parameter must be another than the first, and both are {key}")
    if to == begin:
        raise InputError(f"{key} is {begin:g} already: the curve needs another end")
    return varied, Second(name, begin, float(to))


def require_effect(terms: Mapping[str, Expr], name: str, key: str) -> None:
    users = [used for used, term in terms.items() if name in names_in(term)]
    if fixed := [used for used in users if used.startswith(_FIXED)]:
        raise InputError(f"'{key}' changes {fixed[0]}, which must stay fixed here: make a run for each value")
    if not users:
        raise InputError(f"nothing in the case depends on '{key}'")
