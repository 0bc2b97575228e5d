"""A plan year by year: each year's mean efforts, its summed catches and earnings, and the stocks at its start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.labels import split
from fe_harvest.output.run import Columns, Run
from fe_harvest.problem.time_grid import STAGES, TimeGrid

#: The most years that are summed.
_MOST_YEARS = 20
#: A plan that is short of a whole number of years by less than this lasts that many.
_ROUNDING = 1e-6
_STOCKS = ("stock", "ssb")
_RATES = ("effort", "catch", "yield", "profit", "total")


class Years(NamedTuple):
    """With seasons a year is their period, whatever its length."""

    #: The calendar years, or else 1, 2, …
    names: Array
    #: By the headers of the path. Stocks have one more entry, for the end of the last year if that is known.
    columns: Columns


def by_year(run: Run) -> Years | None:
    """Return None unless the run has a path of at least one year, and the case says how long a year is."""
    path = run.tables.get("path", {})
    kept = [header for header in path if split(header)[0] in (*_STOCKS, *_RATES)]
    words = run.words
    if run.summary["model"] == "cohort" and path:
        columns = {header: path[header][: _MOST_YEARS + (split(header)[0] in _STOCKS)] for header in kept}
        return Years(path["year"][:_MOST_YEARS], columns)
    length = run.seasons or words.year
    facts = run.fields["path"].facts if "path" in run.fields else {}
    if not (length and "time" in path and ("edges" in facts or run.summary["model"] == "age")):
        return None
    edges, interpolation = _on_grid(run) if "edges" in facts else _at_midpoints(path["time"])
    count = min(int(edges[-1] / length + _ROUNDING), _MOST_YEARS)
    if not count:
        return None
    ends = length * np.arange(count + 1)
    pieces = np.union1d(ends, edges[edges < ends[-1]])
    nodes, weights = legendre.leggauss(STAGES)
    halves = np.diff(pieces)[:, None] / 2
    times = (pieces[:-1, None] + halves * (nodes + 1)).ravel()
    years = np.minimum(times // length, count - 1).astype(int)
    columns = {}
    for header in kept:
        if split(header)[0] in _STOCKS:
            columns[header] = _stocks_at(run, path[header], ends, interpolation)
        else:
            summed = np.bincount(years, (halves * weights).ravel() * interpolation(path[header], times), count)
            columns[header] = summed if is_summed(run, header) else summed / length
    first = words.first_year
    return Years(np.arange(1, count + 1) if first is None or length != 1 else first + ends[:-1], columns)


def is_summed(run: Run, header: str) -> bool:
    """Return whether a year has the sum of a column, and not its mean."""
    kind, name = split(header)
    return kind in ("catch", "yield", "profit") or (kind == "total" and "per" in run.limits.get(name, {}))


type _Interpolation = Callable[[Array, Array], Array]


def _on_grid(run: Run) -> tuple[Array, _Interpolation]:
    """A spatial model's path is a polynomial in each step. The table's first row, time 0, is no time of the grid."""
    facts = run.fields["path"].facts
    grid = TimeGrid(np.asarray(facts["edges"]), facts["discount"])
    return grid.edges, lambda column, times: grid.interpolation(times) @ column[1:]


def _at_midpoints(middles: Array) -> tuple[Array, _Interpolation]:
    """An age model's rates are constant in each step."""
    edges = np.concatenate([[0.0], (middles[1:] + middles[:-1]) / 2, [middles[-1] + middles[0]]])
    return edges, lambda column, times: column[np.searchsorted(edges[1:-1], times)]


def _stocks_at(run: Run, column: Array, times: Array, interpolation: _Interpolation) -> Array:
    if run.summary["model"] == "spatial":
        return np.append(column[0], interpolation(column, times[1:]))
    middles = run.tables["path"]["time"]
    # The line through the first two steps runs on to the start.
    today = max(column[0] - np.diff(column[:2]).sum() / 2, 0.0)
    return np.asarray(np.interp(times, np.append(0.0, middles), np.append(today, column)))
