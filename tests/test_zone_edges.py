"""Meshes follow the edges of discs and drawn zones, and a lake's the straight edges of formulas too."""

from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import shapely
from gis import AREA, LAKE, geojson, true_area
from helpers import on_ranks, problem_of
from scipy.spatial import Delaunay
from test_adaptivity import logistic

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, hierarchy_for
from fe_harvest.numerics.parallel import smallest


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


@pytest.mark.slow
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


RECTANGLE = {"rectangle": [[0, 0], [3, 2]]}
DISC = {"near": [1.43, 0.93], "radius": 0.7}


def with_reserve(domain, reserve):
    return logistic(domain | {"zones": {"reserve": reserve, "open": "1 - reserve"}}, on="open")


def rectangle_file(folder):
    """With cells tagged 1 left of x = 1, and 2 right of it."""
    points = np.reshape(np.meshgrid(np.linspace(0, 3, 10), np.linspace(0, 2, 7)), (2, -1)).T
    cells = Delaunay(points).simplices
    tags = 1 + (points[cells, 0].mean(axis=1) > 1)
    meshio.write_points_cells(folder / "water.xdmf", points, {"triangle": cells}, cell_data={"tags": [tags]})
    return str(folder / "water.xdmf")


@pytest.mark.parametrize("water", ["rectangle", "file", "box"])
def test_no_cell_of_a_shape_or_a_mesh_file_lies_partly_in_a_disc(water, tmp_path):
    domain = {"rectangle": RECTANGLE, "file": {"file": rectangle_file(tmp_path)}, "box": {"box": [[0] * 3, [3, 2, 2]]}}
    reserve = DISC | {"near": [1.43, 0.93, 0.9]} if water == "box" else {"near": [2, 0.93], "radius": 0.7}
    space = problem_of(with_reserve(domain[water] | {"size": 0.15, "degree": 1}, reserve)).space
    assert cut_share(space, "reserve") < 0.03
    measure = np.pi * 0.7**2 * (4 / 3 * 0.7 if water == "box" else 1)
    assert space.measure("reserve") == pytest.approx(measure, rel=2e-3 if water == "box" else 2e-4)
    assert space.measure() == pytest.approx(12 if water == "box" else 6, rel=1e-12)


@pytest.mark.parametrize("water", ["rectangle", "file"])
def test_a_drawn_zone_is_followed_to_its_corners_and_the_groups_keep_their_shapes(water, tmp_path):
    drawn = shapely.Polygon([(-0.5, 0.3), (2.45, 0.52), (1.77, 1.13), (2.2, 1.6), (-0.5, 1.37)])
    domain = RECTANGLE if water == "rectangle" else {"file": rectangle_file(tmp_path)}
    reserve = {"file": str(geojson(tmp_path / "reserve.geojson", drawn))}
    space = problem_of(with_reserve(domain | {"size": 0.15}, reserve)).space
    assert cut_share(space, "reserve") == 0
    # An edge is not split within a fiftieth of its length from a node that may not move.
    assert space.measure("reserve") == pytest.approx((drawn & shapely.box(0, 0, 3, 2)).area, abs=0.3**2 / 50)
    assert space.measure("left" if water == "rectangle" else "1") == pytest.approx(2, rel=1e-12)


def test_a_curved_drawing_keeps_its_area(tmp_path):
    ring = shapely.Point(1.5, 1).buffer(0.8) - shapely.Point(1.5, 1).buffer(0.3)
    reserve = {"file": str(geojson(tmp_path / "ring.geojson", ring))}
    space = problem_of(with_reserve(RECTANGLE | {"size": 0.25}, reserve)).space
    # Nodes on the outline itself would lose 1.4%.
    assert (cut_share(space, "reserve"), space.measure("reserve")) == (0, pytest.approx(ring.area, rel=3e-3))


def test_a_mesh_file_gets_nodes_where_a_harbour_ends(tmp_path):
    domain = {"file": rectangle_file(tmp_path), "boundaries": {"harbour": {"near": [3, 1.17], "radius": 0.4321}}}
    space = problem_of(logistic(domain, on="harbour")).space
    assert np.all(space.tagged.part("harbour").shares == 1)
    assert space.measure("harbour") == pytest.approx(0.8642, rel=1e-8)


@pytest.mark.slow
def test_a_disc_in_a_rectangle_costs_little_accuracy():
    """On the grid, with cut cells, these two profits differ by over 1e-4."""
    coarse, fine = (fh.steady(with_reserve(RECTANGLE | {"size": size}, DISC)).summary for size in (0.25, 0.1))
    assert abs(coarse["profit"] - fine["profit"]) < min(coarse["profit_error_estimate"], 2e-5 * fine["profit"])


def fitted_anywhere(seed, folder):
    """Measures and the worst cell of a shape with zones that cross each other and its sides."""
    random, dimension = np.random.default_rng(seed), 3 if seed % 4 == 3 else 2
    corners = [[0] * dimension, [3, 2, 1][:dimension]]
    drawn = shapely.MultiPoint(random.uniform([-0.5, -0.5], [3.5, 2.5], (5, 2))).convex_hull
    zones = {"drawn": {"file": str(geojson(Path(folder) / f"{seed}-{MPI.COMM_WORLD.rank}.geojson", drawn))}}
    discs = [{"near": random.uniform(*corners).tolist(), "radius": random.uniform(0.1, 1.5)} for _ in range(3)]
    harbour = discs[2] | {"near": [0, *discs[2]["near"][1:]]}
    domain = {("rectangle", "box")[dimension - 2]: corners, "size": 0.25, "degree": 1}
    domain |= {"zones": zones | {"a": discs[0], "b": discs[1]}, "boundaries": {"harbour": harbour}}
    space = problem_of(logistic(domain)).space
    longest, least_height = space.tagged.cell_sizes()
    measures = [space.measure(name) for name in ("domain", "shore", "drawn", "a", "b", "harbour")]
    return [*measures, space.size, smallest(space.comm, least_height / longest)], (drawn & shapely.box(0, 0, 3, 2)).area


@pytest.mark.parametrize("seed", range(8))
def test_zones_anywhere_leave_a_shape_whole(seed, tmp_path):
    (volume, shore, drawn, *_, worst), area = fitted_anywhere(seed, tmp_path)
    # Pieces that did not fit would count as shore.
    assert (volume, shore) == pytest.approx((6, 22 if seed % 4 == 3 else 10), rel=1e-12)
    assert drawn == pytest.approx(area, abs=0.01)
    assert worst > 1e-5


@pytest.mark.slow
def test_three_ranks_fit_the_mesh_of_one(tmp_path):
    code = (
        "import json; from mpi4py import MPI; from test_zone_edges import fitted_anywhere\n"
        f"found = [fitted_anywhere(seed, {str(tmp_path)!r})[0][:-1] for seed in (0, 3)]\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(found))"
    )
    alone = [pytest.approx(fitted_anywhere(seed, tmp_path)[0][:-1], rel=1e-6) for seed in (0, 3)]
    assert on_ranks(3, code, timeout=60) == alone
