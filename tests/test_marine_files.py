"""Files as marine agencies and hydrodynamic models publish them, and results as a GIS takes them."""

import json
import zipfile

import numpy as np
import openpyxl
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray
from helpers import ROOT, cli, cli_here, refusal

import fe_harvest as fh

FILES = ROOT / "tests/cases/files"
BAY = FILES / "mesh-gr3/case.toml"


def area_of(west, south, east, north):
    """The area in km² between two meridians and two parallels."""
    return (
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(west, south, east, north).segmentize(0.01))[0]
        / 1e6
    )


def drawn(path, *rings):
    features = [
        {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[*each, each[0]]]}} for each in rings
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def test_a_valid_range_is_kept_to():
    case = fh.load(FILES / "netcdf-missing-value/case.toml", {"fields.depth.file": "valid_max.nc"})
    assert fh.steady(case).summary["species"]["v"]["mean"] == pytest.approx(190, rel=3e-3)


def test_a_sea_and_its_reserve_may_cross_the_date_line(tmp_path):
    sea = drawn(
        tmp_path / "sea.geojson", [[179.5, -17, 0, 5], [-179.5, -17, 0, 6], [-179.5, -16, 0, 7], [179.5, -16, 0, 8]]
    )
    zone = drawn(tmp_path / "zone.geojson", [[-179.8, -16.8], [179.9, -16.8], [179.9, -16.2], [-179.8, -16.2]])
    changes = {"domain.file": sea, "domain.zones.reserve": {"file": zone}, "domain.size": 20}
    summary = fh.mesh(fh.load(FILES / "zone-at-antipode/case.toml", changes)).summary
    assert summary["measure"] == pytest.approx(area_of(179.5, -17, 180.5, -16), rel=1e-3)
    assert summary["zones"]["reserve"] == pytest.approx(area_of(179.9, -16.8, 180.2, -16.2), rel=5e-3)


def test_a_fault_at_the_water_is_refused_and_lone_points_are_noted(tmp_path):
    square = [[-9.4, 42.1], [-9.2, 42.1], [-9.2, 42.3], [-9.4, 42.3]]
    zone = drawn(tmp_path / "zone.geojson", square, [[-9.5, 42.35], [-9.1, 42.45], [-9.1, 42.35], [-9.5, 42.42]])
    case = fh.load(FILES / "zone-points-dropped/case.toml")
    assert "has a fault" in refusal(fh.mesh, case.set({"domain.zones.reserve": {"file": zone}}))
    marked = json.loads((FILES / "zone-points-dropped/z.geojson").read_text())
    del marked["features"][1]["properties"]["REP_AREA"]
    (tmp_path / "zone.geojson").write_text(json.dumps(marked))
    notes = fh.mesh(case.set({"domain.zones.reserve": {"file": zone}})).summary["notes"]
    assert any("1 points of zone.geojson lie in none" in note for note in notes)


def test_a_reserve_that_is_a_point_with_a_reported_area_is_a_circle_of_that_area():
    summary = fh.mesh(FILES / "zone-points-dropped/case.toml").summary
    assert summary["zones"]["reserve"] == pytest.approx(area_of(-9.4, 42.1, -9.2, 42.3) + 50, rel=5e-3)
    assert any("circles of their REP_AREA" in note for note in summary["notes"])


def bay_files(folder):
    """Write a square of two quadrilaterals, 0.2° by 0.1°, with a depth that is 10 + 100 times the eastward degrees."""
    x, y = np.array([[10, 10.1, 10.2] * 2, [59] * 3 + [59.1] * 3])
    depth = 10 + 100 * (x - 10)
    nodes = [f"{i + 1} {x[i]} {y[i]} {depth[i]}" for i in range(6)]
    (folder / "fort.14").write_text(
        "\n".join(["bay", "2 6", *nodes, "1 4 1 2 5 4", "2 4 2 3 6 5", "1", "2", "2", "1", "4"])
    )
    cards = ["MESH2D", "E4Q 1 1 2 5 4 1", "E4Q 2 2 3 6 5 1", *(f"ND {each}" for each in nodes), "NS 1 -4 west"]
    (folder / "bay.2dm").write_text("\n".join(cards))
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "faces"}
    faces = np.array([[1, 2, 5, 4], [2, 3, 6, -1], [2, 6, 5, -1]], dtype="int32")
    variables = {"lon": ("node", x), "lat": ("node", y), "depth": ("node", depth), "mesh": ((), 0, topology)}
    variables["faces"] = (("face", "corner"), faces, {"start_index": 1, "_FillValue": -1})
    xarray.Dataset(variables).to_netcdf(folder / "bay.nc", engine="scipy")


@pytest.mark.parametrize("name", ["fort.14", "bay.2dm", "bay.nc"])
def test_hydrodynamic_meshes_bring_their_depths_and_open_boundaries(name, tmp_path):
    bay_files(tmp_path)
    file = str(tmp_path / name)
    case = fh.Case(
        model="spatial",
        discount=0.05,
        domain={"file": file, "crs": "EPSG:4326", "size": 4, "degree": 1},
        fields={"depth": {"file": file}},
        species={"v": {"diffusion": 1, "growth": "depth - v", "initial": 1}},
        controls={"u": {"min": 0, "removal": {"v": "u * v"}, "profit": "-u - u^2"}},
    )
    summary = fh.mesh(case).summary
    assert summary["measure"] == pytest.approx(area_of(10, 59, 10.2, 59.1), rel=1e-3)
    assert name == "bay.nc" or summary["boundaries"]["open"] == pytest.approx(11.14, rel=1e-3)
    assert fh.steady(case).summary["species"]["v"]["mean"] == pytest.approx(20, rel=2e-3)


def test_a_mesh_that_breaks_off_names_its_line(tmp_path):
    (tmp_path / "cut.gr3").write_text("".join((FILES / "mesh-gr3/hgrid.gr3").read_text().splitlines(True)[:30]))
    assert "ends at line 30" in refusal(fh.mesh, fh.load(BAY, {"domain.file": str(tmp_path / "cut.gr3")}))


def test_a_raster_may_be_zipped(tmp_path):
    with zipfile.ZipFile(tmp_path / "depth.zip", "w") as archive:
        archive.writestr(
            "grid/depth.asc", "ncols 2\nnrows 2\nxllcorner 9\nyllcorner 54\ncellsize 2\n77.5 77.5\n77.5 77.5\n"
        )
    changes = {"fields.depth.file": str(tmp_path / "depth.zip"), "fields.depth.crs": "EPSG:4326"}
    assert fh.steady(fh.load(FILES / "csv-units-row/case.toml", changes)).summary["species"]["v"][
        "mean"
    ] == pytest.approx(77.5)


@pytest.fixture(scope="module")
def sea(tmp_path_factory):
    """A run whose stock is the depth that `csv-units-row` gives, and the shoreline that it was made from."""
    folder = tmp_path_factory.mktemp("sea") / "run"
    result = fh.steady(fh.load(FILES / "csv-units-row/case.toml", {"title": "=1+1"}), out=folder, report=False)
    shoreline = shapely.from_geojson((FILES / "csv-units-row/sea.geojson").read_text()).geoms[0]
    return folder, result, shoreline


def test_a_geotiff_lies_on_the_shoreline(sea, tmp_path):
    folder, result, shoreline = sea
    assert cli_here("export", folder, "--to", tmp_path / "sea.tif", "--cells", 150).returncode == 0
    assert cli_here("export", folder, "--to", tmp_path / "sea.tif").returncode == 2
    with rasterio.open(tmp_path / "sea.tif") as raster:
        stock = raster.read(1 + raster.descriptions.index("stock_v"))
        x, y = raster.xy(*np.nonzero(np.isfinite(stock)))
        degrees = pyproj.Transformer.from_crs(raster.crs, 4326, always_xy=True).transform(x, y)
        assert len(x) * raster.res[0] ** 2 / 1e6 == pytest.approx(area_of(*shoreline.bounds), rel=0.02)
    assert shapely.contains_xy(shoreline.buffer(1e-3), *degrees).all()
    assert stock[np.isfinite(stock)] == pytest.approx(result.sample("stock_v", np.c_[x, y] / 1e3)[:, 0, 0], rel=1e-6)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_geopackage_covers_the_water(sea, tmp_path, ranks):
    folder, result, shoreline = sea
    words = ("export", folder, "--to", tmp_path / "sea.gpkg")
    assert (cli_here(*words) if ranks == 1 else cli(*words, ranks=ranks)).returncode == 0
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "sea.gpkg", layer="water")
    triangles = shapely.from_wkb(shapes)
    assert shapely.union_all(triangles).symmetric_difference(shoreline).area < 2e-3 * shoreline.area
    assert shapely.area(triangles).sum() == pytest.approx(shoreline.area, rel=2e-3)
    mean = np.average(columns[list(meta["fields"]).index("stock_v")], weights=shapely.area(triangles))
    assert mean == pytest.approx(result.summary["species"]["v"]["mean"], rel=2e-3)


def test_netcdf_is_read_back_as_a_measured_field(sea, tmp_path):
    _, result, _ = sea
    result.export(tmp_path / "sea.nc")
    with xarray.open_dataset(tmp_path / "sea.nc") as dataset:
        assert dataset["stock_v"].equals(result.to_xarray()["stock_v"])
    again = fh.load(
        FILES / "csv-units-row/case.toml", {"fields.depth": {"file": str(tmp_path / "sea.nc"), "column": "stock_v"}}
    )
    assert fh.steady(again).summary["species"]["v"] == pytest.approx(result.summary["species"]["v"], rel=0.05)


def test_a_workbook_keeps_text_as_text(sea, tmp_path):
    _, result, _ = sea
    result.export(tmp_path / "sea.xlsx")
    book = openpyxl.load_workbook(tmp_path / "sea.xlsx")
    assert (book["answer"]["A1"].value, book["answer"]["A1"].data_type) == ("=1+1", "s")
    headers, first = book["states"].values
    assert dict(zip(headers, first, strict=True)) == pytest.approx(dict(result.to_pandas("states").iloc[0]))
