"""Meshes as meshio writes them, meshes in parts, and resuming after an input has changed."""

import h5py
import meshio
import numpy as np
import pytest
from gis import LAKE, UTM, gis_file, meshed, noted
from helpers import refusal

import fe_harvest as fh

SQUARE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], dtype=float)
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
CUBE = np.concatenate([SQUARE, SQUARE + np.array([0, 0, 1])])


def tagged_square():
    cells = [("triangle", TRIANGLES), ("line", np.array([[3, 0], [1, 2]]))]
    return meshio.Mesh(SQUARE, cells, cell_data={"gmsh:physical": [np.array([1, 2]), np.array([7, 8])]})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.xdmf", {}),
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "Binary"}),
        ("m.vtu", {}),
        ("m.vtk", {}),
        ("m.mesh", {}),
        ("m.msh", {"file_format": "gmsh22"}),
        ("m.msh", {"file_format": "gmsh22", "binary": False}),
    ],
)
def test_cells_and_tagged_facets_in_one_file(name, options, tmp_path):
    tagged_square().write(tmp_path / name, **options)
    summary = meshed(tmp_path / name, size=0.5)
    assert summary["boundaries"] == pytest.approx({"7": 1, "8": 1, "shore": 4})
    assert summary["zones"] == pytest.approx({"1": 0.5, "2": 0.5})


@pytest.mark.parametrize("name", ["m.msh", "gmsh.msh", "m.stl", "m.ply", "m.obj", "m.off", "m.inp", "m.med", "m.xml"])
def test_plain_meshes(name, tmp_path):
    meshio.Mesh(SQUARE, {"triangle": TRIANGLES}).write(tmp_path / name, "gmsh" if name == "gmsh.msh" else None)
    summary = meshed(tmp_path / name)
    assert (summary["measure"], summary["boundaries"]["shore"]) == pytest.approx((1, 4))


def test_named_sets_and_damaged_files(tmp_path):
    meshio.Mesh(SQUARE, {"triangle": TRIANGLES}, cell_sets={"reserve": [np.array([1])]}).write(tmp_path / "m.inp")
    assert meshed(tmp_path / "m.inp")["zones"] == pytest.approx({"reserve": 0.5})
    (tmp_path / "m.vtu").write_text("<VTKFile")
    assert "cannot read" in refusal(meshed, tmp_path / "m.vtu")


def pair(path, kind, points, cells, shift, scale=1):
    both = np.concatenate([points, scale * points + shift])
    meshio.write_points_cells(path, both, {kind: np.concatenate([cells, np.add(cells, len(points))])})
    return path


@pytest.mark.parametrize(
    ("kind", "points", "cells", "shore"),
    [
        ("line", SQUARE[:2], [[0, 1]], 2),
        ("triangle", SQUARE, TRIANGLES, 6),
        ("quad", SQUARE, [[0, 1, 2, 3]], 6),
        ("hexahedron", CUBE, [list(range(8))], 10),
    ],
)
def test_parts_that_touch_have_no_shore_between_them(kind, points, cells, shore, tmp_path):
    summary = meshed(pair(tmp_path / "m.vtu", kind, points, cells, [1 + 1e-7, 0, 0]))
    assert (summary["measure"], summary["boundaries"]["shore"]) == pytest.approx((2, shore))
    assert noted(summary, "were joined")
    if kind != "line":
        assert "without sharing" in refusal(meshed, pair(tmp_path / "m.vtu", kind, points, cells, [1, 0, 0], 0.7))


def test_parts_that_overlap_or_only_come_close(tmp_path):
    file = tmp_path / "m.vtu"
    assert "touch or overlap" in refusal(meshed, pair(file, "triangle", SQUARE, TRIANGLES, [0.7, 0.1, 0]))
    for shift in ([1.01, 0, 0], [1, 1, 0]):
        summary = meshed(pair(file, "triangle", SQUARE, TRIANGLES, shift), degree=1)
        assert (summary["boundaries"]["shore"], summary["mesh"]["nodes"]) == pytest.approx((8, 8))


def test_the_skin_of_a_solid_is_no_lake_bed(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.3, 0.3, 1)]
    meshio.write_points_cells(tmp_path / "m.vtu", points, {"triangle": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [2, 0, 3]]})
    assert "do not lie in x and y" in refusal(meshed, tmp_path / "m.vtu")


def assert_resumes_until(change, case, out, name, verb=fh.mesh):
    verb(case, out=out, overwrite=True, report=False)
    verb(case, out=out, resume=True, report=False)
    change()
    before = (out / "summary.json").read_bytes()
    assert f"has changed: {name}" in refusal(verb, case, out=out, resume=True)
    assert (out / "summary.json").read_bytes() == before


def test_a_changed_h5_or_facet_file_is_not_resumed(tmp_path):
    def write_facets(tag):
        meshio.write_points_cells(tmp_path / "f.xdmf", SQUARE, {"line": [[3, 0]]}, cell_data={"tag": [[tag]]})

    def stretch():
        for name in ("m.h5", "f.h5"):
            with h5py.File(tmp_path / name, "r+") as file:
                file["data0"][...] = 2 * SQUARE

    meshio.write_points_cells(tmp_path / "m.xdmf", SQUARE, {"triangle": TRIANGLES})
    write_facets(1)
    domain = {"file": tmp_path / "m.xdmf", "facets": tmp_path / "f.xdmf"}
    case, out = fh.load("coast", {"domain": domain, "controls.k.on": "shore"}), tmp_path / "run"
    assert_resumes_until(lambda: write_facets(2), case, out, "f.h5 (domain.facets)")
    assert_resumes_until(stretch, case, out, "f.h5 (domain.facets), m.h5 (domain.file)")
    assert fh.mesh(case, out=out, resume=True, overwrite=True, report=False).summary["measure"] == pytest.approx(4)


def test_a_changed_sidecar_zone_or_assessment_is_not_resumed(tmp_path):
    lake, zone = gis_file(tmp_path / "lake.shp", UTM), gis_file(tmp_path / "zone.geojson", UTM)
    domain = {"file": lake, "size": 4, "zones": {"all": {"file": zone}}}
    case, out = fh.load("coast", {"domain": domain, "controls.k.on": "shore"}), tmp_path / "run"
    assert_resumes_until(lambda: gis_file(zone, UTM, [LAKE.envelope]), case, out, "zone.geojson")
    assert_resumes_until(lambda: (tmp_path / "lake.prj").write_text(""), case, out, "lake.prj")

    def write(name, value):
        (tmp_path / name).write_text(f"Invented\n1 2\n2000 2001\n1 3\n3\n{value}\n")

    for name in ("nm.dat", "sw.dat", "f.dat"):
        write(name, 0.2)
    case = fh.Case(model="cohort", assessment={"folder": tmp_path, "files": {"fishing_mortality": "f.dat"}})
    assert_resumes_until(lambda: write("mo.dat", 1), case, out, "mo.dat", fh.steady)
