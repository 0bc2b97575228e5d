"""A field on the grid of an ocean model, which may be curved, staggered and turned against north, and have times."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fe_harvest.case.readers import netcdf
from fe_harvest.case.readers.calendar import Calendar
from fe_harvest.case.readers.netcdf import Variable
from fe_harvest.case.readers.soundings import Placement
from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import Projection
from fe_harvest.geometry.domain import Support, WaterSample
from fe_harvest.model.forcing import Forcing
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import Timeline
from fe_harvest.runtime import journal

#: A point's row and column are corrected so often. Each correction gains about as much as a cell is distorted.
_CORRECTIONS = 6
#: The nodes around a point, as offsets in row and column.
_AROUND = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
#: The samplers of so many sets of points are kept.
_KEPT = 24
#: A gradient is a difference over this share of a cell.
_DIFFERENCE = 0.25


class _Stencil(NamedTuple):
    """For each point: four nodes as rows and columns, their weights, and the direction of the grid's x."""

    nodes: Array
    weights: Array
    along_x: Array
    support: Support


class _PlacedGrid:
    """A variable's nodes in the coordinates of the water."""

    def __init__(self, variable: Variable, placement: Placement, projection: Projection | None) -> None:
        from scipy.spatial import KDTree

        placement.require_known_water(projection)
        self.variable = variable
        shape = variable.nodes.shape
        with np.errstate(invalid="ignore"):
            self.places = placement.to_water(variable.nodes.reshape(-1, 2), projection).reshape(shape)
        self.has_value = ~np.isnan(variable.read(times=slice(1))[0]) & np.isfinite(self.places).all(axis=2)
        if min(shape[:2]) < 2 or not self.has_value.any():
            raise InputError(f"{placement.key}: {variable.path} holds only missing values, or only one row")
        self._nodes = np.argwhere(self.has_value)
        self._tree = KDTree(self.places[self.has_value])

    def _around(self, indices: Array) -> tuple[Array, Array]:
        """Return the nodes around fractional rows and columns, and their bilinear weights."""
        first = np.minimum(indices.astype(int), np.array(self.has_value.shape) - 2)
        within = (indices - first)[:, None]
        return first[:, None] + _AROUND, np.where(_AROUND, within, 1 - within).prod(axis=2)

    def stencil(self, x: Array) -> _Stencil:
        """Invert the bilinear map from rows and columns to places by Newton's method, from the nearest node."""
        distances, found = self._tree.query(x)
        nearest = self._nodes[found]
        indices = nearest.astype(float)
        for _ in range(_CORRECTIONS):
            nodes, weights = self._around(indices)
            corners = np.nan_to_num(self.places[nodes[..., 0], nodes[..., 1]], posinf=0.0, neginf=0.0)
            by_row = (corners[:, 1] - corners[:, 0] + corners[:, 3] - corners[:, 2]) / 2
            by_column = (corners[:, 2] - corners[:, 0] + corners[:, 3] - corners[:, 1]) / 2
            miss = x - np.einsum("pk,pkd->pd", weights, corners)
            step = np.einsum("pid,pd->pi", np.linalg.pinv(np.stack([by_row, by_column], axis=2)), miss)
            indices = np.clip(indices + step, 0, np.array(self.has_value.shape) - 1)
        nodes, weights = self._around(indices)
        weights = weights * self.has_value[nodes[..., 0], nodes[..., 1]]
        is_ashore = weights.sum(axis=1) <= 0
        nodes[is_ashore] = nearest[is_ashore, None]
        weights[is_ashore] = 1.0
        along_x = self.variable.direction * by_column / np.linalg.norm(by_column, axis=1, keepdims=True)
        is_inside = ~is_ashore & np.all(abs(step) <= 0.5, axis=1)
        return _Stencil(nodes, weights / weights.sum(axis=1, keepdims=True), along_x, Support(is_inside, distances))

    @functools.cached_property
    def cell_size(self) -> float:
        return float(np.median(self._tree.query(self._tree.data[:: len(self._nodes) // 100 + 1], k=2)[0][:, 1]))


class _Sampler(NamedTuple):
    """The values at some points are `weights` @ `values`, whose columns are the times."""

    weights: Any
    values: Array


@dataclass(eq=False)
class ModelGrid:
    """One variable, or one component of a vector that two variables give along the grid's axes."""

    placement: Placement
    variables: tuple[Variable, ...]
    #: For a vector: 0 for its east component, and 1 for its north component.
    component: int | None
    is_linear: bool
    _grids: dict[Projection | None, list[_PlacedGrid]] = field(default_factory=dict)

    def grids(self, projection: Projection | None) -> list[_PlacedGrid]:
        if projection not in self._grids:
            self._grids[projection] = [_PlacedGrid(each, self.placement, projection) for each in self.variables]
        return self._grids[projection]

    def sampler(self, x: Array, projection: Projection | None) -> _Sampler:
        """Read only the rows and columns under these points."""
        if x.shape[1] < 2:
            raise InputError(f"{self.placement.key}: a raster needs water of two or three dimensions")
        matrices = []
        windows = []
        for axis, grid in enumerate(self.grids(projection)):
            nodes, weights, along_x, _ = grid.stencil(x[:, :2])
            if not self.is_linear:
                weights = np.eye(len(_AROUND))[weights.argmax(axis=1)]
            if self.component is not None:
                along = along_x if axis == 0 else along_x[:, ::-1] * [-1, 1]
                weights = weights * along[:, self.component, None]
            used, columns = np.unique(nodes.reshape(-1, 2), axis=0, return_inverse=True)
            rows = np.repeat(np.arange(len(x)), len(_AROUND))
            matrices.append(sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(len(x), len(used))))
            windows.append(_values_at(grid.variable, used))
        return _Sampler(sparse.hstack(matrices, format="csr"), np.concatenate(windows))

    def __call__(self, x: Array, projection: Projection | None) -> Array:
        weights, values = self.sampler(x, projection)
        return np.asarray(weights @ values[:, 0])

    def support(self, water: WaterSample) -> Support:
        if water.x.shape[1] < 2:
            raise InputError(f"{self.placement.key}: a raster needs water of two or three dimensions")
        return self.grids(water.projection)[0].stencil(water.x[:, :2]).support

    def advice(self, water: WaterSample) -> str:
        nodes = self.variables[0].nodes.reshape(-1, 2)
        return self.placement.advice(np.array([np.nanmin(nodes, axis=0), np.nanmax(nodes, axis=0)]), water)


def _values_at(variable: Variable, nodes: Array) -> Array:
    """Return the values as (node, time). A node that has none at some time, as when it falls dry, takes its mean."""
    low, high = (nodes.min(axis=0), nodes.max(axis=0) + 1) if len(nodes) else (np.zeros(2, int), np.ones(2, int))
    window = variable.read(slice(low[0], high[0]), slice(low[1], high[1]))
    values = window[:, nodes[:, 0] - low[0], nodes[:, 1] - low[1]].T
    is_gap = np.isnan(values)
    means = np.nansum(values, axis=1, keepdims=True) / np.maximum(np.sum(~is_gap, axis=1, keepdims=True), 1)
    return np.where(is_gap, means, values)


class GridSeries(Forcing):
    """A model's grid by time. With a `slope` it gives the derivative along that axis."""

    axes = ("@x", "@y")

    def __init__(self, grid: ModelGrid, timeline: Timeline, entries: Array, slope: int | None = None) -> None:
        self.grid = grid
        self.timeline = timeline
        self._entries = entries
        self._slope = slope
        self._projection: Projection | None = None
        self._sampler: Callable[[bytes, Projection | None], _Sampler] = functools.lru_cache(_KEPT)(self._new_sampler)

    def gradient(self) -> list["GridSeries"]:
        return [GridSeries(self.grid, self.timeline, self._entries, axis) for axis in range(2)]

    def place(self, projection: Projection | None) -> None:
        self._projection = projection

    def _new_sampler(self, points: bytes, projection: Projection | None) -> _Sampler:
        x = np.frombuffer(points).reshape(-1, 2)
        if self._slope is None:
            return self.grid.sampler(x, projection)
        step = _DIFFERENCE * self.grid.grids(projection)[0].cell_size
        aside = step * np.eye(2)[self._slope]
        weights, values = self.grid.sampler(np.concatenate([x + aside, x - aside]), projection)
        return _Sampler((weights[: len(x)] - weights[len(x) :]) / (2 * step), values)

    def __call__(self, *arguments: Numbers) -> Numbers:
        x, y = np.broadcast_arrays(*arguments[:2])
        weights, values = self._sampler(np.stack([x, y], axis=-1, dtype=float).tobytes(), self._projection)
        times = np.asarray(arguments[2])
        before, after, share = self.timeline.at(times.ravel())
        blended = (1 - share) * values[:, self._entries[before]] + share * values[:, self._entries[after]]
        return (weights @ blended)[np.arange(x.size).reshape(x.shape), np.arange(times.size).reshape(times.shape)]


def read_model_grid(
    name: str, path: Path, spec: MeasuredField, calendar: Calendar, water_crs: str | None
) -> ModelGrid | GridSeries | None:
    """Return the field of a NetCDF file, unless it is a plain raster."""
    with netcdf.opened(path) as dataset:
        own = netcdf.variable_named(name, path, spec, dataset)
        data = dataset[own]
        pair = netcdf.components_of(dataset, own) if spec.rotate else None
        # A band counts times and levels together, as GDAL does.
        if spec.band and not pair and netcdf.is_evenly_spaced(dataset, data.dims[-2:]):
            return None
        variable = netcdf.variable_of(path, own, spec, dataset)
        stamps = None
        if variable.time and data.sizes[variable.time] > 1:
            stamps = netcdf.stamps_of(path, dataset[variable.time])
        variables: tuple[Variable, ...] = (variable,)
        if pair and not variable.is_aligned:
            with journal.without_notes():
                variables = tuple(netcdf.variable_of(path, each, spec, dataset) for each in pair)
        elif variable.is_even and stamps is None and data.size == variable.is_water.size:
            return None
        unit = data.attrs.get("units")
    component = None
    if pair and len(variables) == 2:
        component = pair.index(own)
        journal.note(
            f"{pair[0]} and {pair[1]} in {path.name} follow the grid's axes, and were turned: {name} is the "
            f"{('east', 'north')[component]}ward component{f', in {unit}' * bool(unit)}."
        )
    placement = Placement(f"fields.{name}", variable.crs, water_crs)
    grid = ModelGrid(placement, variables, component, spec.interpolation != "nearest")
    return grid if stamps is None else GridSeries(grid, *calendar.timeline(name, path, spec, stamps))
