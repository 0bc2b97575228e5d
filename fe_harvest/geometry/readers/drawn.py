"""Zones and stretches of shore that a GIS file draws."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely
from shapely import Geometry

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import DEGREES, Projection, converted, metres_per_unit, on_earth, parsed, water_crs
from fe_harvest.geometry.domain import FeatureChoice
from fe_harvest.geometry.readers import outlines
from fe_harvest.geometry.readers.gisfiles import Feature, chosen, parts_of, read_features
from fe_harvest.geometry.readers.lakes import drawing_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: A line marks the shore within this share of its own extent, unless the case gives a radius.
_REACH = 0.01
#: An edge is cut into pieces of this share of the extent, so that it bends as the coordinates change.
_PIECES = 0.01
#: It is at most this long, and shapes count only so far from the water's centre.
_LONGEST_KM = 10.0
_NEAR_KM = 4000.0
#: The World Database on Protected Areas gives a reserve of unknown outline as a point, with its km² in this column.
_AREA = "REP_AREA"
_CIRCLE_SIDES = 128
#: Rounding, as a share of the extent.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class DrawnShapes:
    """Areas, and lines and points with what lies within `radius` of them."""

    key: str
    shapes: list[Geometry]
    crs: str | None
    stated_water_crs: str | None
    radius: float | None
    #: The boxes round the polygons that could not be repaired, each with its fault. They matter only at the water.
    faults: list[tuple[Geometry, str]] = field(default_factory=list)
    _regions: dict[tuple[Projection | None, float], Geometry] = field(default_factory=dict)

    def contains(self, points: Array, projection: Projection | None, slack: float) -> Array:
        if points.shape[1] < 2:
            raise InputError(f"{self.key}: a GIS file cannot mark a part of a 1D water")
        if (projection, slack) not in self._regions:
            self._regions[projection, slack] = self.region(projection, slack)
            shapely.prepare(self._regions[projection, slack])
        return np.asarray(shapely.contains_xy(self._regions[projection, slack], points[:, 0], points[:, 1]))

    def bounds(self, projection: Projection | None) -> Array:
        return np.reshape(shapely.total_bounds(self._placed(projection)), (2, 2))

    def fault_within(self, box: Array, projection: Projection | None) -> str | None:
        water = shapely.box(*box[:, :2].ravel())
        placed = ((replace(self, shapes=[shape])._placed(projection), fault) for shape, fault in self.faults)
        return next((fault for shapes, fault in placed if shapely.intersects(shapes, water).any()), None)

    def _near(self, projection: Projection) -> list[Geometry]:
        """Return what lies on the water's side of the earth. A projection turns a far shape inside out."""
        assert self.crs is not None
        reach = 1e3 * _NEAR_KM / metres_per_unit(self.crs)
        if not parsed(self.crs).is_geographic:
            centre = converted(np.zeros((1, 2)), projection.definition, self.crs)[0]
            windows = [shapely.box(*(centre - reach), *(centre + reach))] if np.isfinite(centre).all() else []
        else:
            # Near a pole all longitudes are near.
            across = 180.0 if abs(projection.latitude) + reach > 90 else min(180.0, 2 * reach)
            middles = (projection.longitude + turn for turn in (-360, 0, 360))
            south = projection.latitude - reach
            windows = [shapely.box(each - across, south, each + across, south + 2 * reach) for each in middles]
        pieces = (shape if window.covers(shape) else shape & window for shape in self.shapes for window in windows)
        return [each for each in pieces if not each.is_empty] or self._as_one_point()

    def _as_one_point(self) -> list[Geometry]:
        """If all shapes are far away, a corner of one shows the user where, and marks nothing."""
        return [shapely.Point(shapely.get_coordinates(self.shapes[0])[0])]

    def traced_length(self, projection: Projection | None) -> float | None:
        shapes = self._placed(projection)
        are_lines = self.radius is None and all(shapely.get_dimensions(shapes) == 1)
        return float(shapely.union_all(shapes).length) if are_lines else None

    def _placed(self, projection: Projection | None) -> list[Geometry]:
        target = water_crs(projection, self.stated_water_crs)
        if projection and self.crs is None:
            raise InputError(f"{self.key}: its file does not say what its coordinates mean. Give {self.key}.crs")
        if target is None and self.crs and parsed(self.crs).is_geographic:
            journal.note(
                f"{self.key}: there is no domain.crs, so the file's coordinates were taken as the water's own."
            )
        shapes = self._near(projection) if projection else self.shapes
        step = _PIECES * outlines.extent(shapes)
        if projection and self.crs:
            step = min(step, 1e3 * _LONGEST_KM / metres_per_unit(self.crs))
        fine = shapely.segmentize(shapes, step or 1)
        placed = shapely.transform(fine, lambda xy: converted(xy, self.crs, target))
        if not np.isfinite(shapely.get_coordinates(placed)).all():
            raise InputError(f"{self.key}: the file's coordinates are not valid in its system. Give {self.key}.crs")
        return list(shapely.make_valid(placed, method="structure"))

    def region(self, projection: Projection | None, slack: float = 0.0) -> Geometry:
        shapes = self._placed(projection)
        if self.radius is not None:
            return shapely.union_all(shapely.buffer(shapes, self.radius, quad_segs=32))
        margin = slack + _ROUNDING * outlines.extent(shapes)
        lines = parts_of(shapely.line_merge(shapely.union_all(parts_of(shapes, 1))), 1)
        # Flat ends keep a stretch of shore as long as its line.
        strips = [line.buffer(margin + _REACH * outlines.extent(line), cap_style="flat") for line in lines]
        return shapely.union_all([*strips, *(area.buffer(margin) for area in parts_of(shapes, 2))])


def _circles(feature: Feature) -> list[Geometry]:
    """Return circles round a feature's points that together have its reported area, or none if it has none."""
    area = 0.0
    with suppress(ValueError):
        area = next((float(value) for column, value in feature.attributes if column.upper() == _AREA), 0.0)
    crs = on_earth(feature.crs)
    points = parts_of(feature.geometry, 0)
    if not (0 < area < np.inf and crs and points) or feature.geometry.area:
        return []
    turns = np.exp(2j * np.pi * np.arange(_CIRCLE_SIDES) / _CIRCLE_SIDES)
    ring = np.column_stack([turns.real, turns.imag])
    ring *= np.sqrt(area / len(points) / shapely.Polygon(ring).area)
    circles = []
    for longitude, latitude in converted(shapely.get_coordinates(points), crs, DEGREES):
        corners = converted(ring, Projection(longitude, latitude).definition, crs)
        if parsed(crs).is_geographic:
            corners[:, 0] = longitude + (corners[:, 0] - longitude + 180) % 360 - 180
        if not (np.isfinite(corners).all() and (circle := shapely.Polygon(corners)).is_valid):
            return []
        circles.append(circle)
    return circles


def read_shapes(
    key: str, path: Path, wanted: FeatureChoice | None, crs: str | None, is_zone: bool, has_radius: bool
) -> tuple[list[Geometry], str | None, list[tuple[Geometry, str]]]:
    """Return the chosen features, their system and their faults. A zone's lines stand for what they enclose."""
    features = read_features(path, crs)
    if wanted is not None:
        features = [features[i] for i in chosen(features, wanted, f"{key}.feature", path)]
    geometries = [feature.geometry for feature in features]
    points = parts_of(geometries, 0)
    lines = parts_of(geometries, 1)
    each = [parts_of(geometry, 2) for geometry in geometries]
    if is_zone and lines:
        drawing = drawing_of(features, path)
        rings = [p for candidate in drawing.candidates if candidate.is_drawn_in_lines for p in candidate.polygons]
        each = [*each, rings]
        lines = drawing.open_lines
    faults: list[tuple[Geometry, str]] = []

    def repaired(polygon: Geometry) -> list[Geometry]:
        try:
            return list(outlines.repaired(polygon, path))
        except InputError as error:
            if not np.isfinite(shapely.get_coordinates(polygon)).all():
                raise
            faults.append((polygon.envelope, str(error)))
            return []

    valid = [[p for polygon in polygons for p in repaired(polygon)] for polygons in each]
    areas = [outlines.joined(polygons, 0).area for polygons in valid if polygons]
    if has_radius:
        shapes = [*areas, *lines, *points]
    elif is_zone and sum(line.length for line in lines) > outlines.SMALL_GAP * sum(area.length for area in areas):
        raise InputError(f"{key}: {path} has lines that do not close. Close them, choose a feature, or give a radius")
    else:
        circles = [circle for feature in features for circle in _circles(feature)]
        if circles:
            journal.note(f"{key}: {len(circles)} points of {path.name} were taken as circles of their {_AREA}.")
        areas += circles
        # Points beside an outline are its labels.
        shapes = areas if is_zone else [*areas, *lines]
        if loose := sum(not any(area.intersects(point) for area in areas) for point in points) * bool(shapes):
            journal.note(
                f"{key}: {loose} points of {path.name} lie in none of its areas, and were left out. If they stand for "
                "areas, choose them as a part of their own with `feature` and a `radius`."
            )
    if faults and not shapes:
        raise InputError(faults[0][1])
    if not shapes:
        raise InputError(f"{key}: {path} holds {'only points, which need a `radius`' if points else 'no shape'}")
    return shapes, on_earth(features[0].crs), faults
