"""A field from a raster. Each rank reads only the tiles under its own points, so a world's grid will do."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.case.readers.raster_files import Grid, opened, read_pixels
from fe_harvest.case.readers.soundings import Placement
from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import Projection, parsed
from fe_harvest.geometry.domain import Support, WaterSample
from fe_harvest.numerics.parallel import Array

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

#: The side of a tile, in pixels.
_TILE = 512
#: The margin in which the nearest value is sought grows by this factor, and starts at as many pixels.
_WIDENING = 4
#: Stands for the coordinates of a place that the raster's system cannot show.
_NOWHERE = 1e30
#: The pixels around a point, as offsets in column and row.
_AROUND = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


@dataclass(frozen=True, eq=False)
class Raster:
    placement: Placement
    grid: Grid

    def __call__(self, x: Array, projection: Projection | None) -> Array:
        values = self._sampled(x, projection)[0]
        if np.isnan(values).any():
            raise InputError(f"{self.placement.key}: {self.grid.path} holds only missing values")
        return values

    def support(self, water: WaterSample) -> Support:
        _, is_inside, pixels = self._sampled(water.x, water.projection)
        there = self.placement.to_water(pixels @ self.grid.affine[:, :2].T + self.grid.affine[:, 2], water.projection)
        distances = np.nan_to_num(np.linalg.norm(there - water.x[:, :2], axis=1), nan=np.inf, posinf=np.inf)
        span = np.linalg.norm(np.diff(self._bounds(), axis=0)) / water.extent
        pixel = np.linalg.norm(self.grid.affine[:, :2], axis=0).min() / water.extent
        self.placement.require_like_units(water, span, is_sparse=bool(pixel > 1), bounds=self._bounds())
        return Support(is_inside, distances)

    def advice(self, water: WaterSample) -> str:
        return self.placement.advice(self._bounds(), water)

    def _bounds(self) -> Array:
        corners = (_AROUND * self.grid.size) @ self.grid.affine[:, :2].T + self.grid.affine[:, 2]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def _sampled(self, x: Array, projection: Projection | None) -> tuple[Array, Array, Array]:
        """Return the values, whether each point has valid pixels around it, and where it took its own value."""
        if x.shape[1] < 2:
            raise InputError(f"{self.placement.key}: a raster needs water of two or three dimensions")
        self.placement.require_known_water(projection)
        there = np.nan_to_num(
            self.placement.from_water(x[:, :2], projection), nan=_NOWHERE, posinf=_NOWHERE, neginf=_NOWHERE
        )
        if self.placement.crs and parsed(self.placement.crs).is_geographic:
            # Longitudes may run from 0 to 360.
            middle = self._bounds()[:, 0].mean()
            there[:, 0] = (there[:, 0] - middle + 180) % 360 + middle - 180
        exact = np.linalg.solve(self.grid.affine[:, :2], (there - self.grid.affine[:, 2]).T).T
        pixels = np.clip(exact, 0.5, self.grid.size - 0.5)
        values = np.zeros(len(x))
        is_inside = np.all(abs(exact - pixels) <= 0.5, axis=1)
        tiles, tile_of = np.unique(pixels.astype(int) // _TILE, axis=0, return_inverse=True)
        with opened(self.grid.path, self.grid.source) as dataset:
            for number, tile in enumerate(tiles):
                own = np.flatnonzero(tile_of.ravel() == number)
                values[own] = self._interpolated(dataset, tile, pixels[own])
                if len(gaps := own[np.isnan(values[own])]):
                    values[gaps], pixels[gaps] = self._nearest(dataset, tile, pixels[gaps])
                    is_inside[gaps] = False
            scale = dataset.scales[self.grid.band - 1]
            offset = dataset.offsets[self.grid.band - 1]
        return values * scale + offset, is_inside, pixels

    def _window(self, dataset: "DatasetReader", tile: Array, margin: int) -> tuple[Array, Array, Array]:
        """Return a tile with a margin as [column, row], its first pixel, and how many pixels each entry spans."""
        low = np.maximum(tile * _TILE - margin, 0)
        high = np.minimum((tile + 1) * _TILE + margin, self.grid.size)
        values = read_pixels(dataset, self.grid.band, low, high)
        is_gap = self.grid.is_gap(values)
        return np.where(is_gap, np.nan, values), low, (high - low) / values.shape

    def _interpolated(self, dataset: "DatasetReader", tile: Array, pixels: Array) -> Array:
        """Interpolate bilinearly between the centres of those of the four pixels around that have a value."""
        block, low, _ = self._window(dataset, tile, 1)
        if not self.grid.is_linear:
            return block[tuple((pixels - low).astype(int).T)]
        first, within = np.divmod(pixels - low - 0.5, 1)
        around = np.minimum(first.astype(int)[:, None] + _AROUND, np.array(block.shape) - 1)
        values = block[around[..., 0], around[..., 1]]
        weights = np.where(_AROUND, within[:, None], 1 - within[:, None]).prod(axis=2) * ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(weights * values, axis=1) / weights.sum(axis=1))

    def _nearest(self, dataset: "DatasetReader", tile: Array, pixels: Array) -> tuple[Array, Array]:
        """Return the value and centre of the nearest pixel that has one.

        It depends on the point alone, not on the rank.
        """
        from scipy.ndimage import binary_dilation
        from scipy.spatial import KDTree

        values = np.full(len(pixels), np.nan)
        places = pixels.copy()
        margin = 1
        while len(sought := np.flatnonzero(np.isnan(values))) and margin < self.grid.size.max():
            margin *= _WIDENING
            block, low, step = self._window(dataset, tile, margin)
            rim = np.argwhere(~np.isnan(block) & binary_dilation(np.isnan(block), border_value=1))
            if len(rim):
                centres = low + (rim + 0.5) * step
                distances, nearest = KDTree(centres).query(pixels[sought])
                found = (distances <= margin) | (margin >= self.grid.size.max())
                values[sought[found]] = block[tuple(rim[nearest[found]].T)]
                places[sought[found]] = centres[nearest[found]]
        return values, places
