"""The outlines of the parts that are discs, balls or drawings, in the mesh's coordinates."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import shapely

from fe_harvest.geometry.domain import Drawn, Near
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.parallel import Array

#: A drawn outline has a corner where it turns by more than this angle.
_SHARP = np.radians(20)
#: Sides below this share of a ring's length only round a corner off.
_ROUNDED = 1e-6
#: A point is on a sphere within this share of its radius. A segment runs along a side within this angle.
_ROUNDING = 1e-9
_PARALLEL = 1e-3


class Outline(Protocol):
    @property
    def corners(self) -> Array: ...

    def nearest(self, points: Array) -> Array:
        """Return the nearest point of the outline to each."""

    def crossings(self, starts: Array, ends: Array) -> Array:
        """Return at what share of its length each segment crosses it, or NaN. Of several, the middlemost counts."""

    def contains(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class _Sphere:
    centre: Array
    radius: float

    @property
    def corners(self) -> Array:
        return np.zeros((0, len(self.centre)))

    def nearest(self, points: Array) -> Array:
        offsets = points - self.centre
        # From the centre itself any direction will do.
        offsets[~offsets.any(axis=1), 0] = self.radius
        return self.centre + offsets * (self.radius / np.linalg.norm(offsets, axis=1, keepdims=True))

    def crossings(self, starts: Array, ends: Array) -> Array:
        """A segment with an end on the sphere, or with both outside, only grazes it."""
        first, last = (np.linalg.norm(x - self.centre, axis=1) / self.radius - 1 for x in (starts, ends))
        along = ends - starts
        offsets = starts - self.centre
        squares = np.sum(along**2, axis=1)
        closest = -np.sum(offsets * along, axis=1) / squares
        half = np.sqrt(abs(closest**2 - (np.sum(offsets**2, axis=1) - self.radius**2) / squares))
        is_crossed = (first * last < 0) & (np.minimum(abs(first), abs(last)) > _ROUNDING)
        return np.where(is_crossed, closest - np.sign(first) * half, np.nan)

    def contains(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points - self.centre, axis=1) <= self.radius)


class _Drawing:
    """In three dimensions it reaches through all depths."""

    def __init__(self, region: Any, dimension: int) -> None:
        self._region = region
        shapely.prepare(region)
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(region))]
        self._sides = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
        self._tree = shapely.STRtree(shapely.linestrings(self._sides))
        self.corners = np.concatenate(list(map(_corners, rings))) if dimension == 2 else np.zeros((0, dimension))

    def nearest(self, points: Array) -> Array:
        flat = shapely.points(points[:, :2])
        lines = shapely.shortest_line(self._tree.geometries[self._tree.nearest(flat)], flat)
        return np.column_stack([shapely.get_coordinates(lines)[::2], points[:, 2:]])

    def crossings(self, starts: Array, ends: Array) -> Array:
        segments, sides = self._tree.query(shapely.linestrings(np.stack([starts, ends], axis=1)[..., :2]), "intersects")
        along = (ends - starts)[segments, :2]
        first, last = self._sides[sides].swapaxes(0, 1)
        normals = (last - first) @ [[0, 1], [-1, 0]]
        slopes = np.sum(along * normals, axis=1)
        is_across = abs(slopes) > _PARALLEL * np.linalg.norm(along, axis=1) * np.linalg.norm(normals, axis=1)
        shares = np.sum((first - starts[segments, :2]) * normals, axis=1)[is_across] / slopes[is_across]
        found = np.full(len(starts), np.nan)
        order = np.argsort(-abs(shares - 0.5))
        found[segments[is_across][order]] = shares[order]
        return found

    def contains(self, points: Array) -> Array:
        return np.asarray(shapely.contains_xy(self._region, points[:, 0], points[:, 1]))


def _corners(ring: Array) -> Array:
    sides = np.diff(ring, axis=0)
    lengths = np.linalg.norm(sides, axis=1)
    is_long = lengths > _ROUNDED * lengths.sum()
    after = sides[is_long] / lengths[is_long, None]
    return np.asarray(ring[:-1][is_long][np.sum(after * np.roll(after, 1, axis=0), axis=1) < np.cos(_SHARP)])


def known_outline(tagged: TaggedMesh, name: str) -> Outline | None:
    """Return None for a formula or a group, and for a mistake, which is reported where the part is used."""
    is_boundary = name in tagged.domain.boundaries
    dimension = tagged.dimension
    selector = (tagged.domain.boundaries if is_boundary else tagged.domain.zones)[name]
    if dimension == is_boundary:
        return None
    if isinstance(selector, Near) and len(selector.centre) == dimension and selector.radius > 0:
        return _Sphere(np.array(selector.centre, dtype=float), selector.radius)
    if isinstance(selector, Drawn) and dimension > 1 and (region := selector.region(None)).area:
        return _Drawing(region, dimension)
    return None
