import zipfile

from mpi4py import MPI

import meshio
import numpy as np
import pyogrio.raw
import pytest
import shapely
from dolfinx import io, mesh
from gis import AREA, ISLAND, LAKE, OUTER, SHORE, geojson, gis_file, meshed
from helpers import SHARED, cli, needs_shared, refusal, summary_of

import fe_harvest as fh

SHAPES = {
    "clockwise": LAKE.reverse(),
    "repeated points": shapely.Polygon([p for p in OUTER for _ in range(2)], [ISLAND]),
    "heights": shapely.force_3d(LAKE, 400),
    "with a sliver": shapely.MultiPolygon([LAKE, shapely.box(10.3, 60, 10.30001, 60.00001)]),
    "closed lines": LAKE.boundary,
    "self-crossing": shapely.Polygon([(10, 60), (10.2001, 60), (10.2, 59.9999), *OUTER[2:]], [ISLAND]),
}


@pytest.mark.parametrize("how", SHAPES)
def test_outlines_as_people_have_them(how, tmp_path):
    summary = meshed(geojson(tmp_path / "lake.geojson", SHAPES[how]))
    assert (summary["measure"], summary["boundaries"]["shore"]) == pytest.approx((AREA, SHORE), rel=1e-3)
    assert summary["boundaries"]["islands"] + summary["boundaries"]["mainland"] == pytest.approx(SHORE, rel=1e-3)
    assert any("repaired" in note for note in summary["notes"]) == (how == "self-crossing")


@pytest.mark.parametrize(
    ("suffix", "crs"),
    [
        ("shp", "EPSG:3857"),
        ("gpkg", "EPSG:3035"),
        ("gpkg", "EPSG:4326"),
        ("kml", "EPSG:4326"),
        ("geojson", "EPSG:32632"),
    ],
)
def test_formats_and_coordinate_systems(suffix, crs, tmp_path):
    assert meshed(gis_file(tmp_path / f"lake.{suffix}", crs))["measure"] == pytest.approx(AREA, rel=1e-4)


def test_zipped_shapefiles_and_a_missing_projection(tmp_path):
    shapefile = gis_file(tmp_path / "lake.shp", "EPSG:32632")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("lake.*"):
            archive.write(part, f"folder/{part.name}")
        archive.writestr("metadata.json", "{}")
    assert meshed(tmp_path / "all.zip")["measure"] == pytest.approx(AREA, rel=1e-4)
    (tmp_path / "lake.prj").unlink()
    assert "domain.crs" in refusal(meshed, shapefile)
    assert meshed(shapefile, crs="EPSG:32632")["measure"] == pytest.approx(AREA, rel=1e-4)


def test_one_lake_of_several(tmp_path):
    file = geojson(tmp_path / "lakes.geojson", shapely.box(11, 60, 11.1, 60.1), LAKE)
    assert "1: Lake A; 2: Lake B" in refusal(meshed, file)
    assert (
        meshed(file, feature="lake b")["measure"] == meshed(file, feature=2)["measure"] == pytest.approx(AREA, rel=1e-4)
    )


def test_a_large_crossing_is_not_repaired(tmp_path):
    bow_tie = shapely.Polygon([(10, 60), (10.2, 60.1), (10.2, 60), (10, 60.12)])
    assert "too large to repair" in refusal(meshed, geojson(tmp_path / "lake.geojson", bow_tie))


def test_a_ragged_shore_is_simplified_and_the_change_reported(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    radius = 0.1 + 2e-5 * np.random.default_rng(0).normal(size=3000)
    summary = meshed(
        geojson(
            tmp_path / "lake.geojson",
            shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])),
        )
    )
    facts = summary["mesh"]["shoreline"]
    assert summary["boundaries"]["shore"] == pytest.approx(facts["length_in_file"] * (1 + facts["length_change"]))
    assert summary["mesh"]["cells"] < 20_000
    assert any("simplified" in note for note in summary["notes"])


def test_harbours_and_reserves_have_their_true_sizes(tmp_path):
    boundaries = {"harbour": {"near": [10.1, 60], "radius": 1.5}, "rest": "1 - harbour"}
    zones = {"reserve": {"near": [10.05, 60.08], "radius": 1}, "open": "1 - reserve"}
    summary = meshed(geojson(tmp_path / "lake.geojson", LAKE), boundaries=boundaries, zones=zones)
    assert (summary["boundaries"]["harbour"], summary["boundaries"]["rest"]) == pytest.approx((3, SHORE - 3), rel=2e-3)
    assert (summary["zones"]["reserve"], summary["zones"]["open"]) == pytest.approx((np.pi, AREA - np.pi), rel=1e-2)


# A unit square at z = 0, with an unused node and a side that is in two groups.
MSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 1 "left"\n1 2 "banks"\n2 3 "south"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 0.5 0.5 0\n9 7 7 7\n$EndNodes\n$Elements\n7
1 1 2 1 1 4 1\n2 1 2 2 1 4 1\n3 1 2 2 2 2 3
4 2 2 3 1 1 2 5\n5 2 2 4 2 2 3 5\n6 2 2 4 2 3 4 5\n7 2 2 4 2 4 1 5\n$EndElements\n"""


@pytest.mark.slow
def test_gmsh_groups_survive_refinement_on_two_ranks(tmp_path):
    (tmp_path / "m.msh").write_text(MSH)
    summary = summary_of(
        "mesh",
        "coast",
        "--set",
        f"domain.file={tmp_path}/m.msh",
        "--set",
        "domain.size=0.2",
        out=tmp_path / "run",
        ranks=2,
    )
    assert summary["mesh"]["cells"] == 256
    assert summary["boundaries"] == pytest.approx({"left": 1, "banks": 2, "shore": 4})
    assert summary["zones"] == pytest.approx({"south": 0.25, "4": 0.75})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_meshes_and_kml_saved_on_windows(encoding, tmp_path):
    (tmp_path / "m.msh").write_text(MSH.replace("banks", "côte"), encoding=encoding, newline="\r\n")
    assert meshed(tmp_path / "m.msh")["boundaries"]["côte"] == pytest.approx(2)
    kml = gis_file(tmp_path / "lake.kml", "EPSG:4326")
    text = kml.read_text().replace("utf-8", encoding).replace("<Polygon>", "<name>Léman</name><Polygon>")
    kml.write_text(text, encoding=encoding, newline="\r\n")
    assert meshed(kml, feature="Le\u0301man")["measure"] == pytest.approx(AREA, rel=1e-4)


def test_a_callers_gmsh_options_neither_act_nor_change(tmp_path):
    import gmsh

    file = geojson(tmp_path / "lake.geojson", LAKE)
    cells = meshed(file)["mesh"]["cells"]
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 5)
        assert (meshed(file)["mesh"]["cells"], gmsh.option.getNumber("Mesh.MeshSizeFactor")) == (cells, 5)
    finally:
        gmsh.finalize()


@pytest.mark.slow
def test_more_ranks_than_cells_is_refused(tmp_path):
    done = cli("steady", "coast", "--set", "domain.size=10", "--out", tmp_path, ranks=3)
    assert (done.returncode, done.stderr.count("too few for 3 ranks")) == (2, 1)


def test_a_script_is_not_run_as_a_mesh(tmp_path):
    (tmp_path / "m.msh").write_text(f'Printf("ran") > "{tmp_path}/proof";\n')
    assert "not a Gmsh mesh" in refusal(meshed, tmp_path / "m.msh")
    assert not (tmp_path / "proof").exists()


def test_xdmf_from_dolfinx_with_tags(tmp_path):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    facets = mesh.locate_entities_boundary(cube, 2, lambda x: x[2] > 0.99)
    with io.XDMFFile(cube.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, facets, 7), cube.geometry)
    summary = meshed(tmp_path / "m.xdmf", boundaries={"surface": {"tags": [7]}})
    assert summary["boundaries"] == pytest.approx({"7": 1, "shore": 6, "surface": 1})


def test_xdmf_from_meshio_with_a_facet_file_and_curved_cells(tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (0.5, -0.15), (0.5, 0.5), (0, 0.5)]
    meshio.write_points_cells(tmp_path / "m.xdmf", points, {"triangle6": [[0, 1, 2, 3, 4, 5]]})
    meshio.write_points_cells(tmp_path / "f.xdmf", points, {"line3": [[2, 0, 5]]}, cell_data={"tag": [[5]]})
    summary = meshed(tmp_path / "m.xdmf", facets=tmp_path / "f.xdmf")
    assert (summary["measure"], summary["boundaries"]["5"]) == pytest.approx((0.5 + 2 / 3 * 0.15, 1))
    meshio.write_points_cells(tmp_path / "f.xdmf", points[::-1], {"line3": [[2, 0, 5]]}, cell_data={"tag": [[5]]})
    assert "other nodes" in refusal(meshed, tmp_path / "m.xdmf", facets=tmp_path / "f.xdmf")


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "annulus",
        pytest.param("box", marks=pytest.mark.slow),
        "cylinder_stokes",
        "quadratic_tri",
        "square",
        "square_bin_physnames",
    ],
)
def test_other_peoples_meshes_solve(name):
    """A uniform logistic stock has the same optimum for each unit of water on any mesh."""
    case = fh.Case(
        model="spatial",
        discount=0.1,
        domain={"file": SHARED / f"meshes/{name}.msh"},
        species={"v": {"diffusion": 1, "growth": "v * (1 - v)", "initial": 1}},
        controls={"h": {"min": 0, "removal": {"v": "h"}, "profit": "sqrt(h)"}},
    )
    assert fh.steady(case).summary["profit"] == pytest.approx(
        fh.mesh(case).summary["measure"] * (0.45 * 0.55) ** 0.5, rel=1e-8
    )


@needs_shared
def test_true_area_from_mercator():
    file = SHARED / "lakes/adirondack/lake_polygons.shp"
    areas = pyogrio.raw.read(file, columns=["AREASQKM"])[3][0]
    assert meshed(file, feature=3)["measure"] == pytest.approx(areas[2], rel=0.01)
