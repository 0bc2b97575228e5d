"""A lake's mesh follows the edges of discs and drawn zones, and the straight edges of formulas."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from gis import AREA, LAKE, geojson, true_area

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.spatial.meshes import MESH_BYTES, hierarchy_for


def finest(folder, zones, size=1.0):
    changes = {"domain.file": str(geojson(folder / "lake.geojson", LAKE)), "domain.size": size, "domain.zones": zones}
    hierarchy = hierarchy_for(ModelBuilder(fh.load("lake", changes)).model, MPI.COMM_SELF, MESH_BYTES)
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


def test_the_straight_edges_of_formulas_are_followed_to_their_corners(tmp_path):
    zones = {"box": "(abs(x + 3.1) < 1.2) * (y > -5.05) * (y < x)", "rest": "1 - box", "east": "x > 3.3"}
    space = finest(tmp_path, zones)
    assert [cut_share(space, name) for name in zones] == [0, 0, 0]
    assert space.measure("box") == pytest.approx(2.4 * (5.05 - 3.1), rel=1e-6)


def test_a_reserve_costs_little_accuracy_on_a_coarse_mesh(tmp_path):
    """With cut cells these two profits differ by over 1%."""
    changes = {
        "domain.file": str(geojson(tmp_path / "lake.geojson", LAKE)),
        "domain.zones": {"reserve": {"near": [10.05, 60.085], "radius": 2}, "open": "(1 - reserve) * (x < 3.3)"},
        "species.v": {"growth": "v * (1 - v)", "diffusion": 0.3, "initial": 1},
        "controls.k": {"on": "open", "min": 0, "removal": {"v": "k * v"}, "profit": "k * v - 0.1 * k^2"},
    }
    coarse, fine = (fh.steady(fh.load("lake", changes | {"domain.size": size})).summary for size in (1.2, 0.4))
    assert abs(coarse["profit"] - fine["profit"]) < min(coarse["profit_error_estimate"], 1e-3 * fine["profit"])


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
    (a, b), (c, d) = random.normal(size=(2, 2))
    zones["formula"] = f"({a} * x + {b} * y < 1) * ({c} * x + {d} * y < 1) + (x^2 + (y - 3)^2 < 4) > 0"
    space = finest(tmp_path, zones)
    longest, least_height = space.tagged.cell_sizes()
    assert space.measure() == pytest.approx(AREA, rel=1e-3)
    assert min(least_height / longest) > 0.005
    for name, polygon in drawn.items():
        assert space.measure(name) == pytest.approx(true_area(polygon & LAKE), abs=2e-3 * AREA)
