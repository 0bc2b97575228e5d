"""The water and its zones as polygons, for the maps of a distributed field."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, gathered
from fe_harvest.numerics.subdivision import edges_of, ends_of
from fe_harvest.output.figures.probe import Probe
from fe_harvest.problem.outcome import Fields

if TYPE_CHECKING:
    from shapely import Geometry

#: Corners are rounded to this share of the water's extent, so that the ranks' copies of one agree.
_ROUNDING = 1e-7


class Regions(NamedTuple):
    water: "Geometry"
    zones: "dict[str, Geometry]"


def regions_of(comm: Comm, fields: Fields, extent: float) -> Regions:
    """Return the regions of `shown` fields in 2D, which are whole on rank 0. All ranks must call it.

    The sides that belong to one cell only enclose faces. A point of each face tells what it is.
    """
    import shapely

    zones = fields.subdivision.zones if fields.subdivision else {}
    sides = fields.outlines["shore"]
    if zones:
        edges, counts = np.unique(edges_of(fields.patch.cells), return_counts=True)
        sides = ends_of(edges[counts == 1])
    segments = gathered(comm, fields.patch.points[sides])
    faces = np.array([], dtype=object)
    if comm.rank == 0:
        network = shapely.union_all(shapely.linestrings(segments), grid_size=_ROUNDING * extent)
        faces = shapely.get_parts(shapely.polygonize([network]))
    probe = Probe(comm, fields, comm.bcast(shapely.get_coordinates(shapely.point_on_surface(faces))))

    def joined(is_member: Array) -> "Geometry":
        return shapely.union_all(faces[is_member[: len(faces)]])

    return Regions(joined(probe.count > 0), {name: joined(probe(each * 1.0) > 0.5) for name, each in zones.items()})


def rings_of(region: "Geometry") -> list[Array]:
    """Return the outlines of a region anticlockwise, and those of its holes clockwise."""
    import shapely

    polygons = [shapely.geometry.polygon.orient(each) for each in shapely.get_parts(region) if each.area]
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)] if polygons else []


def label_place(region: "Geometry") -> Array:
    """Return the point of a region that is farthest from its edge."""
    from shapely import get_coordinates, get_parts
    from shapely.ops import polylabel

    largest = max(get_parts(region), key=lambda each: each.area)
    tolerance = np.sqrt(largest.area) / 30
    return np.asarray(get_coordinates(polylabel(largest.simplify(tolerance), tolerance))[0])
