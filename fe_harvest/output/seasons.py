"""The closed seasons of a run's controls, from their bounds as the case states them."""

import numpy as np

from fe_harvest.numerics.kernel import evaluate, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.output.equations.formulas import Formulas, Unwritable
from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import Term

#: A period is looked at in so many equal parts.
_PARTS = 10_000


def evaluated(run: Run, term: Term, times: Array) -> Array | None:
    """Return a term at these values of t, or None unless it is made of parameters and t alone."""
    try:
        formula = Formulas(run.case).read(term)
    except Unwritable:
        return None
    known = {name: each for name, each in run.parameters.items() if isinstance(each, int | float)} | {"t": times}
    return evaluate(formula, known) + np.zeros(len(times)) if names_in(formula) <= set(known) else None


def closed_seasons(run: Run) -> dict[str, Array]:
    """Return for each control that has any the times of the period, as rows (from, until), when its `max` is 0."""
    found = {}
    edges = np.linspace(0, run.seasons or 0, _PARTS + 1)
    for name, control in run.case.get("controls", {}).items() if run.seasons else ():
        upper = evaluated(run, control["max"], (edges[1:] + edges[:-1]) / 2) if "max" in control else None
        if upper is not None and np.any(upper == 0) and np.any(upper > 0):
            found[name] = edges[np.flatnonzero(np.diff(np.r_[False, upper == 0, False]))].reshape(-1, 2)
    return found


def closed_at(run: Run, times: Array) -> list[list[str]]:
    """Return for each time the controls whose season is closed. A frame at a jump belongs to the step before it."""
    seasons = closed_seasons(run)
    moments = (np.maximum(times - (run.seasons or 0) / _PARTS / 2, 0) % (run.seasons or 1))[:, None]
    is_closed = {name: ((spans[:, 0] <= moments) & (moments < spans[:, 1])).any(1) for name, spans in seasons.items()}
    return [[name for name in seasons if is_closed[name][row]] for row in range(len(times))]
