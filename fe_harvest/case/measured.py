"""Coefficients measured at scattered points, or at ages."""

from pathlib import Path
from typing import Any

import numpy as np

from fe_harvest.case.schema import MeasuredField
from fe_harvest.case.tables import Table, plain_header, read_table
from fe_harvest.errors import InputError
from fe_harvest.model import Measured
from fe_harvest.numerics.parallel import Array

_DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))


def measured_field(name: str, path: Path, spec: MeasuredField, has_ages: bool, has_space: bool) -> Measured:
    column = spec.column or name
    headers = {"age", "x", "y", "z", plain_header(column), *(h for pair in _DEGREES for h in pair)}
    table = read_table(path, headers.__contains__, spec.sheet)
    values = table.numbers(column)
    degrees = next((pair for pair in _DEGREES if all(map(table.has, pair))), None)
    axes = degrees or [axis for axis in "xyz" if table.has(axis)]
    if bool(axes) == table.has("age"):
        raise InputError(f"{path} needs either a column age, or x, y, z, or longitude and latitude")
    if not (has_space if axes else has_ages):
        raise InputError(f"{path} gives values by {'place' if axes else 'age'}, which this model does not have")
    if not axes:
        ages = np.array([[table.number(str(c).strip().rstrip("+"), n, "age")] for n, c in table.cells("age")])
        ages, values = _distinct(table, ages, values)
        return Measured(over_age=lambda a: np.interp(a, ages[:, 0], values))
    places, values = _distinct(table, np.column_stack([table.numbers(axis) for axis in axes]), values)

    def over_space(x: Array, projection: Any) -> Array:
        if degrees and projection is None:
            raise InputError(f"fields.{name}: longitudes and latitudes need a shoreline; give x and y")
        columns = [0, 1] if degrees else ["xyz".index(axis) for axis in axes]
        if max(columns) >= x.shape[1]:
            raise InputError(f"fields.{name}: {path} has a column {axes[-1]}, but the water is {x.shape[1]}D")
        return _interpolate(projection(places) if degrees else places, values, x[:, columns])

    return Measured(over_space=over_space)


def _distinct(table: Table, places: Array, values: Array) -> tuple[Array, Array]:
    """Sorted, and without repeats. Two values at one place are refused."""
    unique, first, inverse = np.unique(places, axis=0, return_index=True, return_inverse=True)
    conflicts = np.flatnonzero(values != values[first][inverse.ravel()])
    if len(conflicts):
        raise InputError(
            f"{table.path}, line {table.rows[conflicts[0]][0]}: a second, different value at one place or age"
        )
    return unique, values[first]


def _interpolate(places: Array, values: Array, x: Array) -> Array:
    """Linear between the measurements, and the nearest one beyond them."""
    if places.shape[1] == 1:
        return np.interp(x[:, 0], places[:, 0], values)
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    nearest = values[KDTree(places).query(x)[1]]
    try:
        linear = LinearNDInterpolator(places, values)(x)
    except QhullError:
        return nearest
    return np.where(np.isnan(linear), nearest, linear)
