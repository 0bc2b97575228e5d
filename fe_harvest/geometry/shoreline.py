"""A lake's outline in kilometres: projected, repaired and simplified for meshing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.gisfiles import read_lake
from fe_harvest.numerics.parallel import Array

#: Parts and islands below this share of the lake's area are dropped.
SLIVER = 1e-6
#: A repair may change the area by at most this share.
SMALL_REPAIR = 0.01


@dataclass(frozen=True)
class EqualArea:
    """Longitude and latitude to kilometres east and north of a lake's centre."""

    longitude: float
    latitude: float

    @property
    def definition(self) -> str:
        return f"+proj=laea +lon_0={self.longitude} +lat_0={self.latitude} +ellps=WGS84 +units=km"

    def __call__(self, degrees: Array) -> Array:
        if np.any(np.abs(degrees[:, 1]) > 90):
            raise InputError("a latitude is beyond ±90°: give longitude first, then latitude")
        return np.column_stack(pyproj.Proj(self.definition)(degrees[:, 0], degrees[:, 1]))


@dataclass(frozen=True)
class Shoreline:
    outline: Any
    projection: EqualArea
    notes: tuple[str, ...]

    def rings(self) -> list[list[Array]]:
        return [
            [np.array(ring.coords)[:-1] for ring in (polygon.exterior, *polygon.interiors)]
            for polygon in shapely.get_parts(self.outline)
        ]

    def points(self, spacing: float) -> Array:
        return np.unique(shapely.get_coordinates(shapely.segmentize(self.outline, spacing)), axis=0)

    def simplified(self, cell: float, tolerance: float | None) -> "Shoreline":
        """Unless told a tolerance, smooth only a shore with more corners than cells, and gently."""
        before = self.outline
        if tolerance is None and shapely.get_num_coordinates(before) <= 1.2 * before.length / cell:
            tolerance = 1e-4 * cell
        for attempt in [tolerance] if tolerance is not None else cell / 4 ** np.arange(1, 4):
            after = shapely.simplify(before, attempt, preserve_topology=True)
            area, length = after.area / before.area - 1, after.length / before.length - 1
            if abs(area) < 1e-3 and abs(length) < 5e-3:
                break
        if max(abs(area), abs(length)) < 1e-7:
            return Shoreline(after, self.projection, self.notes)
        note = (
            f"The shore was simplified to within {attempt:.3g} km, which changed the area by "
            f"{area:+.3%} and the shore's length by {length:+.3%}."
        )
        return Shoreline(after, self.projection, (*self.notes, note))


def read_shoreline(domain: Domain) -> Shoreline:
    assert domain.file is not None
    feature = read_lake(domain.file, domain.feature)
    raw = shapely.MultiPolygon(feature.polygons)
    if not np.isfinite(shapely.get_coordinates(raw)).all():
        raise InputError(f"{domain.file} has coordinates that are not numbers")
    notes: list[str] = []
    degrees = _in_degrees(raw, domain.crs or feature.crs, domain)
    # Averaged as directions, so that a lake on the date line has its centre in the lake.
    radians = np.radians(shapely.get_coordinates(degrees))
    anchor = np.angle(np.exp(1j * radians[:, 0]).mean())
    radians[:, 0] = anchor + np.angle(np.exp(1j * (radians[:, 0] - anchor)))
    longitude, latitude = np.degrees(radians.min(axis=0) + radians.max(axis=0)) / 2
    projection = EqualArea(round(float(longitude), 4), round(float(latitude), 4))
    outline = _repaired(shapely.transform(degrees, projection), domain, notes)
    return Shoreline(shapely.normalize(_without_slivers(outline, notes)), projection, tuple(notes))


def _in_degrees(outline: Any, crs: str | None, domain: Domain) -> Any:
    ask = 'Name its coordinate system in the case, such as domain.crs = "EPSG:32632"'
    if crs is None:
        raise InputError(f"{domain.file} does not say what its coordinates mean (no .prj file?). {ask}")
    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"the coordinate system of {domain.file} is unknown ({error}). {ask}") from error
    degrees = shapely.transform(outline, lambda xy: np.column_stack(transformer.transform(*xy.T)))
    if not np.all(np.abs(shapely.get_coordinates(degrees)) <= [360, 90]):
        raise InputError(f"the coordinates in {domain.file} are not valid in {crs[:40]}. {ask}")
    return degrees


def _repaired(outline: Any, domain: Domain, notes: list[str]) -> Any:
    if outline.is_valid:
        return shapely.remove_repeated_points(outline)
    fault = shapely.is_valid_reason(outline).split("[")[0].lower()
    mended = shapely.make_valid(outline, method="structure", keep_collapsed=False)
    parts = [shapely.make_valid(p, method="structure", keep_collapsed=False) for p in outline.geoms]
    change = sum(part.area for part in parts) / max(outline.area, 1e-300) - 1
    if mended.is_empty or abs(change) > SMALL_REPAIR:
        raise InputError(
            f"the outline in {domain.file} has a fault ({fault}) too large to repair safely: mend it in a GIS"
        )
    notes.append(f"The outline had a fault ({fault}) and was repaired; its area changed by {change:+.3%}.")
    # The loop of a crossing becomes a scrap that touches the lake in one point.
    pieces = sorted(shapely.get_parts(mended), key=lambda piece: -piece.area)
    scraps = [p for p in pieces[1:] if p.area < SMALL_REPAIR * mended.area and p.intersects(pieces[0])]
    return shapely.MultiPolygon([piece for piece in pieces if piece not in scraps])


def _without_slivers(outline: Any, notes: list[str]) -> Any:
    least, parts = SLIVER * outline.area, shapely.get_parts(outline)
    kept = shapely.MultiPolygon(
        [
            shapely.Polygon(p.exterior, [r for r in p.interiors if shapely.Polygon(r).area >= least])
            for p in parts
            if p.area >= least
        ]
    )
    dropped = len(shapely.get_rings(parts)) - len(shapely.get_rings(kept.geoms))
    if dropped:
        notes.append(f"Slivers dropped, each below {least * 1e6:.3g} m²: {dropped}.")
    if len(kept.geoms) > 1:
        notes.append(f"The lake has {len(kept.geoms)} separate basins; no stock passes between them.")
    return kept
