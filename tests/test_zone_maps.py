"""An effort is zero outside its part in every sample, map and export, however the mesh meets the zone."""

import json

import numpy as np
import pyogrio
import pytest
import pyvista
import shapely
from helpers import on_ranks
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import fe_harvest as fh
from fe_harvest.numerics.patch import Patch, combine
from fe_harvest.numerics.subdivision import edges_of, split_edges
from fe_harvest.output.report import panels

RADIUS = 0.31
ZONES = {"reserve": f"(x - 0.55)^2 + (y - 0.45)^2 < {RADIUS}^2", "open": "1 - reserve"}
CASE = {
    "model": "spatial",
    "horizon": 0.1,
    "domain": {"rectangle": [[0, 0], [1.5, 1]], "size": 0.25, "degree": 1, "zones": ZONES},
    "species": {"v": {"initial": 1}},
    "controls": {"e": {"on": "open", "profit": "e"}, "k": {"on": "bottom", "profit": "k"}},
}
POLICY = {"e": "1 + x", "k": 2}
#: The integral of 1 + x over the open water.
EFFORT = 1.5 * 1.75 - np.pi * RADIUS**2 * 1.55


def distances(points):
    return np.linalg.norm(points[:, :2] - [0.55, 0.45], axis=1)


@pytest.fixture(scope="module", params=[1, 3])
def folder(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("zone")
    on_ranks(
        request.param,
        f"import fe_harvest as fh; r = fh.simulate(fh.Case(**{CASE}), {POLICY}, out='{out}', report=False); "
        "r._comm.rank or print(1)",
    )
    return out


def test_a_sample_jumps_at_the_edge_of_the_zone_and_a_shore_effort_stays_on_the_shore(folder):
    run = fh.open_run(folder)
    points = np.random.default_rng(0).uniform(size=(4000, 2)) * [1.5, 1]
    points = points[abs(distances(points) - RADIUS) > 1e-3]
    expected = (1 + points[:, 0]) * (distances(points) > RADIUS)
    assert run.sample("effort_e", points)[:, 0, 0] == pytest.approx(expected, abs=1e-9)
    assert run.sample("stock_v", points)[:, 0, 0] == pytest.approx(1)
    assert run.sample("effort_k", [[0.3, 0], [0.3, 0.01], [0, 0.05]])[:, 0, 0] == pytest.approx([2, 0, 0])


def test_paraview_and_the_exports_hold_the_effort_of_the_open_water_and_no_more(folder, tmp_path):
    grid = pyvista.read(folder / "fields/path/0.vtu")
    integrals = grid.integrate_data()
    assert integrals["effort_e"][0] == pytest.approx(EFFORT, rel=3e-4)
    assert integrals["Area"][0] == pytest.approx(1.5, rel=1e-12)
    assert len(np.unique(grid.cell_connectivity)) == grid.n_points
    run = fh.open_run(folder)
    run.export(tmp_path / "run.gpkg")
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "run.gpkg", layer="water")
    effort = columns[list(meta["fields"]).index("effort_e")]
    assert shapely.area(shapely.from_wkb(shapes)) @ effort == pytest.approx(EFFORT, rel=3e-4)
    gridded = run.to_xarray(cells=300)["effort_e"][0]
    assert float(gridded.mean()) * 1.5 == pytest.approx(EFFORT, rel=2e-3)


def test_the_map_tells_closed_water_and_names_the_zones(folder):
    run = fh.open_run(folder)
    maps = {panel.title.split(",")[0]: panel for panel in panels(run._comm, run._run)}
    effort = maps["Effort e"]
    assert effort.closed.area == pytest.approx(np.pi * RADIUS**2, rel=1e-3)
    assert effort.regions.water.area == pytest.approx(1.5)
    assert effort.regions.zones["reserve"].symmetric_difference(effort.closed).area < 1e-6
    assert maps["Stock of v"].closed is None


@pytest.mark.parametrize(
    ("domain", "zone", "inside", "outside"),
    [
        ({"interval": [0, 1], "size": 0.25}, "x > 0.37", [0.371], [0.369]),
        ({"box": [[0, 0, 0], [1, 1, 1]], "size": 0.5}, "x + y + z > 1.3", [0.44, 0.44, 0.43], [0.43, 0.43, 0.43]),
    ],
)
def test_it_is_so_in_one_and_three_dimensions(domain, zone, inside, outside):
    case = CASE | {"domain": domain | {"zones": {"open": zone}}, "controls": {"e": CASE["controls"]["e"]}}
    found = fh.simulate(fh.Case(**case), {"e": "1 + x"}).sample("effort_e", [inside, outside])
    assert found[:, 0, 0] == pytest.approx([1 + inside[0], 0])


def test_it_is_so_with_ages():
    case = CASE | {"model": "age", "age": {"max": 1, "cells": 5}, "horizon": 0.4}
    case["controls"] = {"e": CASE["controls"]["e"] | {"varies": ["space", "time"]}}
    found = fh.simulate(fh.Case(**case), {"e": "1 + x"}).sample("effort_e", [[0.55, 0.765], [0.55, 0.755]])
    assert found[:, 0, 0] == pytest.approx([1.55, 0])


def test_a_zone_that_selects_nothing_is_no_error_if_nothing_uses_it():
    domain = CASE["domain"] | {"zones": ZONES | {"far": "x > 9"}}
    run = fh.simulate(fh.Case(**CASE | {"domain": domain}), POLICY)
    assert set(panels(run._comm, run._run)[0].regions.zones) == set(ZONES)


def test_a_run_that_was_stored_without_its_zones_still_opens_and_is_drawn(folder, tmp_path):
    fh.open_run(folder).save(tmp_path)
    entry = json.loads((tmp_path / "data/path.json").read_text())
    entry["facts"] = {key: each for key, each in entry["facts"].items() if key not in ("parts", "zones", "boundaries")}
    (tmp_path / "data/path.json").write_text(json.dumps(entry))
    run = fh.open_run(tmp_path)
    assert run.sample("effort_e", [[1.2, 0.5]])[0, 0, 0] == pytest.approx(2.2)
    assert panels(run._comm, run._run)[0].regions.water.area == pytest.approx(1.5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_split_simplices_fill_the_same_space_and_meet_face_to_face(seed, dimension):
    random = np.random.default_rng(seed)
    points = random.uniform(size=(12, dimension))
    cells = Delaunay(points).simplices
    edges = random.permutation(np.unique(edges_of(cells)))[: random.integers(20)]
    points = np.concatenate([points, (points[edges >> 32] + 2 * points[edges % 2**32]) / 3])
    pieces, origins = split_edges(cells, edges, 12)

    def sizes(simplices):
        spans = points[simplices[:, 1:]] - points[simplices[:, :1]]
        return np.sqrt(abs(np.linalg.det(spans @ spans.swapaxes(1, 2))))

    def surface(simplices):
        faces = np.concatenate([np.sort(np.delete(simplices, i, axis=1)) for i in range(dimension + 1)])
        faces, counts = np.unique(faces, axis=0, return_counts=True)
        return sizes(faces[counts == 1]).sum()

    assert np.bincount(origins, sizes(pieces)) == pytest.approx(sizes(cells), abs=1e-7)
    assert surface(pieces) == pytest.approx(surface(cells))


def test_a_point_is_found_in_a_large_cell_beside_many_small_ones():
    random = np.random.default_rng(0)
    points = np.concatenate([[[0, 0], [1, 0], [0, 1], [1, 1]], 0.5 + 0.01 * random.normal(size=(500, 2))])
    targets = random.uniform(size=(2000, 2))
    nodes, weights, is_inside = Patch(points, Delaunay(points).simplices).locate(targets)
    assert is_inside.all()
    assert combine(points, nodes, weights) == pytest.approx(targets)


@pytest.mark.slow
def test_an_on_off_effort_by_time_in_a_zone_has_the_same_value_on_one_rank_and_on_two():
    gear = {"on": "open", "varies": ["time"], "min": 0, "max": 2, "cost": "0.05 * e"}
    case = {
        "model": "age",
        "horizon": 2,
        "discount": 0.05,
        "age": {"max": 3, "cells": 12},
        "domain": {"interval": [0, 1], "size": 0.125, "degree": 1, "zones": {"open": "x > 0.43"}},
        "species": {"n": {"diffusion": 0.05, "mortality": 0.3, "fertility": "0.5 * a", "initial": "exp(-a)"}},
        "controls": {"e": gear | {"removal": {"n": "e * n * (a > 1)"}, "profit": "a * e * n * (a > 1)"}},
    }
    code = f"import fe_harvest as fh; r = fh.solve(fh.Case(**{case})); r._comm.rank or print(r.value)"
    assert on_ranks(2, code) == pytest.approx(fh.solve(fh.Case(**case)).value, rel=1e-5)
