"""Meshes of the size that was asked for, refused in time, and read by all ranks."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh
from gis import geojson, meshed, true_area
from helpers import on_ranks, refusal
from shapely import Polygon

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import Store


@pytest.fixture
def ragged(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    radius = 0.1 + 0.002 * np.cos(50 * angle)
    lake = Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    return geojson(tmp_path / "lake.geojson", lake), true_area(lake)


def test_a_stated_size_is_kept_where_one_halving_would_overshoot(ragged):
    file, area = ragged
    cells = meshed(file, size=0.6, shore_size=0.6, simplify=0, degree=1)["mesh"]["cells"]
    assert 1 < cells / (area / (3**0.5 / 4 * 0.6**2)) < 2


def test_cells_that_the_shore_forces_are_refused_before_any_solve(ragged, monkeypatch):
    from fe_harvest.families.spatial.discrete.meshes import PATH_BYTES
    from fe_harvest.geometry import hierarchy

    case = fh.load("lake", {"domain.file": str(ragged[0]), "domain.size": 20, "domain.simplify": 0})
    summary = fh.mesh(case).summary
    assert any("domain.simplify gives fewer" in note for note in summary["notes"])
    # Enough for the cells that the size calls for, and half of what a path takes on those that there are.
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", str(summary["mesh"]["nodes"] * PATH_BYTES.quadratic / 2e9))
    monkeypatch.delattr(hierarchy, "Space")
    assert "Raise domain.size" in refusal(fh.solve, case)


READ_BY_ALL = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import fe_harvest as fh
from fe_harvest.geometry.readers.parallel_xdmf import sound_share
found = {}
for file in sorted(Path(%r).glob("*.xdmf")):
    share = sound_share(MPI.COMM_WORLD, file, None)
    try:
        summary = fh.mesh(fh.load("lake", {"domain.file": str(file), "domain.degree": 1})).summary
        measures = [summary["mesh"]["nodes"], summary["measure"], summary["boundaries"], summary["zones"]]
    except fh.InputError as error:
        measures = str(error)
    found[file.stem] = [share and MPI.COMM_WORLD.allgather(len(share.cells)), measures]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_ranks_read_shares_of_a_sound_xdmf_mesh_and_leave_the_others_to_rank_0(tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    square.topology.create_connectivity(1, 2)
    with io.XDMFFile(square.comm, tmp_path / "tagged.xdmf", "w") as file:
        file.write_mesh(square)
        for dimension, where in ((1, lambda x: x[0] < 0.01), (2, lambda x: x[1] < 0.51)):
            entities = mesh.locate_entities(square, dimension, where)
            tags = mesh.meshtags(square, dimension, entities, np.full(len(entities), 6 + dimension, dtype=np.int32))
            tags.name = f"tags_{dimension}"
            file.write_meshtags(tags, square.geometry)
    points, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    both = np.vstack([cells, cells + len(points)])
    for name, (nodes, triangles) in {
        "unused": (np.vstack([[[9, 9]], points]), cells + 1),
        "repeated": (points, np.vstack([cells, cells[:1]])),
        "touching": (np.vstack([points, points + np.array([1 + 1e-5, 0])]), both),
        "overlapping": (np.vstack([points, 0.4 + points / 7]), both),
    }.items():
        meshio.write_points_cells(tmp_path / f"{name}.xdmf", nodes, {"triangle": triangles})
    found = on_ranks(3, READ_BY_ALL % str(tmp_path), timeout=60)
    assert [shares for shares, _ in found.values()] == [None, None, [24] * 3, None, [24] * 3]
    assert "without sharing" in found.pop("overlapping")[1]
    measures = {name: [nodes, area, shores["shore"]] for name, (_, (nodes, area, shores, _)) in found.items()}
    assert measures.pop("touching") == pytest.approx([91, 2, 6], rel=1e-4)
    assert list(measures.values()) == [pytest.approx([49, 1, 4])] * 3
    shores, zones = found["tagged"][1][2:]
    assert (shores["7"], zones["8"]) == pytest.approx((1, 0.5))


@pytest.mark.parametrize(("name", "size"), [("coast", 0.25), ("lake", 3)])
def test_coarse_meshes_with_too_few_cells_for_the_ranks_are_left_out(name, size, monkeypatch):
    from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, hierarchy_for
    from fe_harvest.geometry import hierarchy
    from fe_harvest.geometry.describe import describe_mesh
    from fe_harvest.geometry.meshing import distribution

    model = ModelBuilder(fh.load(name, {"domain.size": size})).model
    whole = hierarchy_for(model, MPI.COMM_SELF, MESH_BYTES)
    for module in (hierarchy, distribution):
        monkeypatch.setattr(module, "are_too_few", lambda _, cells: cells <= whole.tagged(0).cell_count)
    monkeypatch.setattr(distribution, "require_cells", lambda *_: None)
    with journal.recording(journal.Journal()) as book:
        shorter = hierarchy_for(model, MPI.COMM_SELF, MESH_BYTES)
    assert (shorter.top, book.skipped_levels) == (whole.top - 1, 1)
    wanted, found = (describe_mesh(each.space(each.top, 1)).summary for each in (whole, shorter))
    assert (found["mesh"], found["boundaries"]) == (wanted["mesh"], pytest.approx(wanted["boundaries"]))


def test_a_checkpoint_is_not_taken_for_that_of_another_mesh_when_levels_are_left_out(tmp_path):
    book = journal.Journal(MPI.COMM_SELF, store=Store(MPI.COMM_SELF, tmp_path), resume=True, seconds_between_saves=0)
    with journal.recording(book):
        journal.Stages("path-0")(lambda: 1)
        assert journal.checkpoint("path-0")
        journal.skip_levels(1)
        assert not journal.checkpoint("path-0")


def test_the_memory_guard_counts_the_degree(monkeypatch):
    from fe_harvest.families.spatial.discrete.meshes import PATH_BYTES, hierarchy_for

    def planned(dimension, degree):
        shape = {"rectangle": [[0, 0], [1, 1]]} if dimension == 2 else {"box": [[0, 0, 0], [1, 1, 1]]}
        domain = shape | {"size": degree / 1e6 ** (1 / dimension), "degree": degree}
        return hierarchy_for(ModelBuilder(fh.load("coast", {"domain": domain})).model, MPI.COMM_SELF, PATH_BYTES)

    # A million nodes fit in this, unless they are of quadratic elements in three dimensions.
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", "16")
    assert all(planned(*each).top > 0 for each in [(2, 1), (2, 2), (3, 1)])
    assert "Raise domain.size" in refusal(planned, 3, 2)
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", "12")
    assert "Raise domain.size" in refusal(planned, 2, 2)
