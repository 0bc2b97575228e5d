"""A lake's mesh follows the edges of discs and drawn zones."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from gis import AREA, LAKE, geojson, true_area

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.spatial.meshes import hierarchy_for


def finest(folder, zones, size=1.0):
    changes = {"domain.file": str(geojson(folder / "lake.geojson", LAKE)), "domain.size": size, "domain.zones": zones}
    hierarchy = hierarchy_for(ModelBuilder(fh.load("lake", changes)).model, MPI.COMM_SELF, 1)
    return hierarchy.space(hierarchy.top, 1)


def cut_share(space, name):
    """The most of any cell that lies on the other side of the zone's edge."""
    shares = space.tagged.part(name).share_of_each
    return max(np.minimum(shares, 1 - shares))


def test_no_cell_lies_partly_in_a_reserve_that_crosses_the_shore_an_island_and_another_zone(tmp_path):
    reserve = shapely.Polygon([(9.9, 60.015), (10.11, 60.025), (10.09, 60.085), (9.9, 60.07)])
    zones = {
        "reserve": {"file": str(geojson(tmp_path / "reserve.geojson", reserve))},
        "disc": {"near": [10.05, 60.075], "radius": 1.5},
    }
    space = finest(tmp_path, zones)
    assert cut_share(space, "reserve") == 0
    # The disc is followed as a polygon.
    assert cut_share(space, "disc") < 0.2
    assert space.measure("reserve") == pytest.approx(true_area(reserve & LAKE), rel=2e-3)
    assert space.measure("disc") == pytest.approx(np.pi * 1.5**2, rel=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_zones_anywhere_leave_the_lake_whole_and_its_cells_sound(seed, tmp_path):
    random, zones, drawn = np.random.default_rng(seed), {}, {}

    def place(count):
        return np.array([9.97, 59.99]) + random.random((count, 2)) * [0.26, 0.14]

    for name in ("a", "b"):
        # Two corners are the shore's own, as when a zone is traced along it.
        corners = shapely.get_coordinates(LAKE.exterior)[random.integers(4) :][:2] + random.normal(0, 1e-4) * (seed % 2)
        drawn[name] = shapely.MultiPoint(np.vstack([place(3), corners])).convex_hull
        zones[name] = {"file": str(geojson(tmp_path / f"{name}.geojson", drawn[name]))}
        zones[f"disc_{name}"] = {"near": place(1)[0].tolist(), "radius": random.uniform(0.1, 6)}
    space = finest(tmp_path, zones)
    longest, least_height = space.tagged.cell_sizes()
    assert space.measure() == pytest.approx(AREA, rel=1e-3)
    assert min(least_height / longest) > 0.005
    for name, polygon in drawn.items():
        assert space.measure(name) == pytest.approx(true_area(polygon & LAKE), abs=2e-3 * AREA)
