"""Meshes that conform to harbours, and `tolerance` refining where the value's error arises."""

import json

import numpy as np
import pytest
from helpers import ROOT, on_ranks, problem_of

import fe_harvest as fh
from fe_harvest.geometry.meshing.local_refinement import Nesting, refined_at, refined_between
from fe_harvest.geometry.meshing.shapes import grid_lines, halved_grid
from fe_harvest.geometry.spaces.space import Space


def simplices(path, dimension):
    """A unit square or cube of a few cells, as a file."""
    import meshio
    from scipy.spatial import Delaunay

    points = np.reshape(np.meshgrid(*[[0, 0.5, 1]] * dimension), (dimension, -1)).T
    is_inner = (points > 0) & (points < 1) & (dimension == 3)
    points = points + 0.05 * is_inner * np.random.default_rng(0).random(points.shape)
    cells = Delaunay(points).simplices
    cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]
    meshio.write(path, meshio.Mesh(points, [(("triangle", "tetra")[dimension - 2], cells)]))
    return path


def logistic(domain, on="domain"):
    return fh.Case(
        model="spatial",
        discount=0.1,
        domain=domain,
        species={"v": {"diffusion": 1, "growth": "v * (1 - v)", "initial": 1}},
        controls={"e": {"on": on, "min": 0, "removal": {"v": "e * v"}, "profit": "e * v - 0.05 * e^2"}},
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_halved_mesh_holds_the_coarse_quadratics(dimension, tmp_path):
    domain = {"file": simplices(tmp_path / "unit.xdmf", dimension)} if dimension > 1 else {"interval": [0, 1]}
    tagged = refined_at(problem_of(logistic(domain)).space.tagged, np.array([0, 3]))
    nesting = Nesting(Space(tagged, 2), Space(tagged.refined(), 2))
    coarse, fine = (space.x.sum(axis=1) ** 2 for space in (nesting.coarse, nesting.fine))
    assert nesting.prolonged(coarse) == pytest.approx(fine, abs=1e-12)
    assert abs(nesting.detail(fine)).max() < 1e-12 < abs(nesting.detail(fine**2)).max()
    assert nesting.by_coarse_cell(fine).sum() == pytest.approx(fine.sum())


@pytest.mark.parametrize("kind", ["rectangle", "box"])
def test_a_halved_grid_holds_the_coarse_quadratics(kind):
    corners = {"rectangle": [[0, 0], [3, 2]], "box": [[0, 0, 0], [3, 2, 1]]}[kind]
    tagged = problem_of(logistic({kind: corners, "size": 1})).space.tagged
    tagged = refined_between(tagged, [np.array([0])] * tagged.dimension)
    nesting = Nesting(Space(tagged, 2), Space(halved_grid(tagged), 2))
    coarse, fine = (space.x.prod(axis=1) ** 2 for space in (nesting.coarse, nesting.fine))
    assert nesting.prolonged(coarse) == pytest.approx(fine, abs=1e-12)
    assert nesting.fine.measure("left") == pytest.approx(2)
    is_new = ~np.isin(nesting.fine.x[:, 1].round(9), nesting.coarse.x[:, 1].round(9))
    assert np.array_equal(nesting.is_new_along()[1], is_new)


@pytest.mark.parametrize(
    ("domain", "measure"),
    [
        ({"interval": [0, 3], "zones": {"part": "abs(x - 1.5) < 0.777"}}, 1.554),
        ({"rectangle": [[0, 0], [3, 2]], "zones": {"part": "(x > 0.4321) * (y < 1.234)"}}, 2.5679 * 1.234),
        ({"rectangle": [[0, 0], [3, 2]], "boundaries": {"part": {"near": [3, 1], "radius": 0.4321}}}, 0.8642),
        ({"box": [[0, 0, 0], [3, 2, 1]], "boundaries": {"part": "left * (z > 0.4321)"}}, 2 * 0.5679),
    ],
)
def test_the_grid_lines_of_a_shape_follow_the_edges_of_its_parts(domain, measure):
    space = problem_of(logistic(domain | {"size": 0.25}, on="part")).space
    assert np.all(space.tagged.part("part").shares == 1)
    assert space.measure("part") == pytest.approx(measure, rel=1e-8)


def test_the_formula_of_a_disc_moves_no_grid_line():
    domain = {"rectangle": [[0, 0], [3, 2]], "size": 0.25, "zones": {"part": "(x - 1.625)^2 + (y - 1.125)^2 < 0.49"}}
    for lines in grid_lines(problem_of(logistic(domain, on="part")).space.tagged):
        assert np.ptp(np.diff(lines)) < 1e-12


def thin_layer(domain):
    """The stock falls steeply towards the left side, and is the same all along it."""
    return logistic(domain, on="left").set({"species.v.diffusion": 0.01})


@pytest.mark.slow
def test_a_rectangle_is_refined_only_across_a_layer():
    tolerance, value = 1e-4, fh.solve(thin_layer({"interval": [0, 4], "size": 0.01})).summary["value"]
    code = (
        "import json, numpy as np, fe_harvest as fh; from mpi4py import MPI; from test_adaptivity import thin_layer\n"
        f"result = fh.solve(thin_layer(dict(rectangle=[[0, 0], [4, 1]], size=0.5)), tolerance={tolerance})\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(result.summary))"
    )
    found = on_ranks(2, code)
    assert abs(found["value"] - value) <= found["error_estimate"] <= tolerance * value
    # An interval needs cells of 1 / 32 by the shore. Even squares of that size have 16,705 nodes.
    assert found["mesh"]["nodes"] < 1000


def test_a_shoreline_has_corners_where_a_harbour_ends(tmp_path):
    ring = [[500_000 + 1000 * x, 5_000_000 + 1000 * y] for x, y in [(0, 0), (9, 0), (9, 7), (0, 7), (0, 0)]]
    (tmp_path / "pond.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    domain = {"file": tmp_path / "pond.geojson", "crs": "EPSG:32632", "boundaries": {"north": "y > 1.2345"}}
    tagged = problem_of(logistic(domain, on="north")).space.tagged
    assert np.all(tagged.part("north").shares == 1)
    assert np.sum(abs(tagged.mesh.geometry.x[:, 1] - 1.2345) < 1e-7) == 2


def half_fished(mesh):
    """Half of one side is fished, and the stock's gradient is infinite where that half ends."""
    domain = {"file": mesh, "boundaries": {"harbour": "(x < 0.001) * (y < 0.5)"}}
    return logistic(domain, on="harbour").set({"species.v.diffusion": 0.1})


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_tolerance_is_met_on_fewer_nodes_than_even_halving_needs(ranks, tmp_path):
    # Squares halved evenly need these nodes for this tolerance. Aitken's extrapolation of them gives the value.
    even_nodes, tolerance, value = 4225, 1e-3, 1.04659
    case = f"half_fished({str(simplices(tmp_path / 'unit.xdmf', 2))!r})"
    code = (
        "import json, fe_harvest as fh; from mpi4py import MPI; from test_adaptivity import half_fished\n"
        f"summary = fh.solve({case}, tolerance={tolerance}).summary\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(summary))"
    )
    found = on_ranks(ranks, code)
    assert abs(found["value"] - value) <= found["error_estimate"] <= tolerance * value
    assert found["mesh"]["nodes"] < even_nodes / 3


@pytest.mark.slow
def test_refining_one_corner_leaves_the_ranks_balanced_and_the_groups_whole():
    code = """
import json, numpy as np, fe_harvest as fh
from helpers import problem_of
from fe_harvest.geometry.meshing.local_refinement import refined_at
from fe_harvest.geometry.spaces.space import Space

first = tagged = problem_of(fh.load("lake")).space.tagged
for _ in range(2):
    cells = tagged.part("domain").entities
    tagged = refined_at(tagged, cells[: len(cells) * (tagged.comm.rank == 0)])
counts = tagged.comm.allgather(len(tagged.part("domain").entities))
lengths = [Space(mesh, 1).measure("islands") for mesh in (first, tagged)]
tagged.comm.rank or print(json.dumps([counts, lengths]))
"""
    counts, lengths = on_ranks(2, code)
    assert max(counts) < 1.25 * min(counts)
    assert lengths[1] == pytest.approx(lengths[0], rel=1e-12)


@pytest.mark.slow
def test_kept_controls_meet_a_tolerance():
    case = fh.load(ROOT / "tests/cases/lease.toml", {"domain.size": 1, "domain.degree": 1})
    found = fh.solve(case, tolerance=2e-5).summary
    assert abs(found["value"] - 10.11447) <= found["error_estimate"] <= 2e-5 * found["value"]


@pytest.mark.slow
def test_a_game_meets_a_tolerance_with_fine_cells_by_its_shores_alone():
    def game(size):
        changes = {"domain": {"interval": [0, 4], "size": size}, "species.v.diffusion": 0.01, "horizon": 2}
        return fh.load("two-shores", changes)

    found, even = fh.compete(game(0.5), tolerance=1e-4).summary, fh.compete(game(1 / 64)).summary
    assert abs(found["value"] - even["value"]) <= found["error_estimate"] + even["error_estimate"]
    assert found["error_estimate"] <= 1e-4 * found["value"]
    # Even halving needs 257.
    assert found["mesh"]["nodes"] < 120


def aged_by_a_sink(domain):
    """Fish die at the left side, so the stock has a layer there."""
    return fh.Case(
        model="age",
        horizon=1,
        age={"max": 1, "cells": 24},
        domain=domain,
        species={"n": {"diffusion": 0.01, "mortality": 0.2, "fertility": 1.2, "initial": 1, "fixed": {"left": 0}}},
        controls={"e": {"min": 0, "max": 5, "removal": {"n": "e * n"}, "profit": "e * n - e^2"}},
    )


@pytest.mark.slow
def test_an_age_model_meets_a_tolerance_with_fine_cells_in_its_layer_alone():
    found = fh.solve(aged_by_a_sink({"interval": [0, 4], "size": 0.25}), tolerance=2e-3).summary
    even = fh.solve(aged_by_a_sink({"interval": [0, 4], "size": 1 / 64})).summary
    assert abs(found["value"] - even["value"]) <= found["error_estimate"] <= 2e-3 * even["value"]
    # Halving everything needs 65 nodes and 96 age cells.
    assert (found["mesh"]["nodes"] < 30, found["mesh"]["age_cells"]) == (True, 24)


@pytest.mark.slow
def test_a_disc_stays_followed_while_a_tolerance_refines_on_two_ranks():
    code = (
        "import json, fe_harvest as fh; from mpi4py import MPI; from test_zone_edges import *\n"
        "case = with_reserve(RECTANGLE | dict(size=0.5), DISC).set({'species.v.diffusion': 0.1})\n"
        "found, even = fh.solve(case, tolerance=1e-4), fh.solve(case.set({'domain.size': 0.1}))\n"
        "MPI.COMM_WORLD.rank or print(json.dumps([found.summary, even.summary]))"
    )
    found, even = on_ranks(2, code)
    assert abs(found["value"] - even["value"]) <= found["error_estimate"] + even["error_estimate"]
    assert found["error_estimate"] <= 1e-4 * found["value"]
