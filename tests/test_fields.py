"""A sloping lake bed as soundings, rasters and meshes, against the plane that they were made from."""

import meshio
import numpy as np
import pytest
import rasterio
import shapely
from gis import LAKE, UTM, geojson, gis_file, noted, transformed
from helpers import refusal, summary_of
from rasterio.transform import Affine
from scipy.io import netcdf_file

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.case.readers.missing import codes_for, is_missing
from fe_harvest.geometry.crs import Projection

PLANE = Projection(10.1, 60.06)
PROBES = np.random.default_rng(0).uniform([10, 60], [10.2, 60.12], (200, 2))
GRID = np.array([(x, y) for x in np.linspace(9.98, 10.22, 7) for y in np.linspace(59.99, 60.13, 6)])


def bed(degrees):
    return 10 + 100 * (degrees[..., 0] - 10) + 50 * (degrees[..., 1] - 60)


def case_of(file, domain=None, **keys):
    domain = domain or {"file": geojson(file.parent / "lake.geojson", LAKE), "size": 4}
    changes = {"domain": domain, "controls.k.on": "shore", "fields.depth": {"file": file, **keys}}
    return fh.load("coast", changes | {"species.v.diffusion": "depth"})


def sampled(case, x, projection=None):
    return ModelBuilder(case).model.measured["depth"].over_space(x, projection)


def assert_is_the_bed(file, **keys):
    case = case_of(file, **keys)
    summary = fh.mesh(case).summary
    assert summary["mesh"]["coverage"]["depth"]["share"] == pytest.approx(1)
    assert sampled(case, PLANE(PROBES), PLANE) == pytest.approx(bed(PROBES), abs=0.02)
    return summary


def table(header, places, *more, separator=","):
    rows = [*np.column_stack([places, bed(GRID)]).round(9).tolist(), *more]
    return "\n".join([header] * bool(header) + [separator.join(map(str, row)) for row in rows]) + "\n"


METRES = transformed(GRID, "EPSG:4326", UTM)
TABLES = {
    "degrees": ("d.csv", table("Longitude,Latitude,Depth (m)", GRID), {}, ""),
    "UTM": ("d.csv", table("Easting,Northing,depth", METRES), {"crs": UTM}, ""),
    "depth in z": ("d.csv", table("x,y,z", PLANE(GRID)), {"column": "z"}, ""),
    "z unasked": ("d.csv", table("lon,lat,z", GRID), {}, "its column z"),
    "repeats": ("d.csv", table("lon,lat,depth", GRID, [10.1, 60.05, 22], [10.1, 60.05, 23]), {}, "their mean: 1"),
    "no place": ("d.csv", table("lon,lat,depth", GRID, ["", "", 5], [-9999, -9999, 5]), {}, "without a place"),
    "an own code": ("d.csv", table("lon,lat,depth", GRID, [10.1, 60.05, 0]), {"missing": [0]}, "(0)"),
    "xyz": ("d.xyz", table("", METRES, separator="   "), {"crs": UTM}, ""),
    "xyz with a gap": ("d.xyz", table("", GRID, [10.1, 60.05, "NA"], separator="\t"), {"crs": "EPSG:4326"}, "1 of 43"),
    "xyz with decimal commas": ("d.xyz", table("", METRES, separator=" ").replace(".", ","), {"crs": UTM}, ""),
    "xyz with headers": ("d.xyz", table("X Y Z", METRES, separator=" "), {"crs": UTM}, "its column z"),
    **{
        f"a gap of '{gap}'": ("d.csv", table("lon,lat,depth", GRID, [10.1, 60.05, gap]), {}, "skipped: 1 of 43")
        for gap in (-1, -99, -9999, 9999, -3.4e38, "NA", "")
    },
}


@pytest.mark.parametrize("how", TABLES)
def test_soundings_as_surveys_have_them(how, tmp_path):
    name, text, keys, words = TABLES[how]
    (tmp_path / name).write_text(text)
    summary = assert_is_the_bed(tmp_path / name, **keys)
    assert noted(summary, words) if words else not noted(summary, name)


@pytest.mark.parametrize(
    ("header", "places", "keys", "words"),
    [
        ("x,y,depth", METRES, {}, 'fields.depth.crs = "EPSG:32632"'),
        ("x,y,depth", METRES, {"crs": "EPSG:32633"}, "miss the water"),
        ("x,y,depth", METRES[:, ::-1], {"crs": UTM}, "exchanged"),
        ("lon,lat,depth", GRID[:, ::-1], {}, "exchanged"),
        ("x,y,depth", GRID, {}, "look like longitudes and latitudes"),
        ("x,y,depth", 1000 * PLANE(GRID), {}, "other units"),
        ("x,y,depth", GRID - [10, 60], {}, "other units"),
        ("lon,lat,depth", METRES, {}, "outside its coordinate system"),
        ("x,y,depth", METRES, {"crs": "UTM 32"}, "is unknown"),
        ("lon,lat,depth", GRID, {"missing": bed(GRID).round(9).tolist()}, "only missing values"),
    ],
)
def test_soundings_that_miss_the_lake_are_refused(header, places, keys, words, tmp_path):
    (tmp_path / "d.csv").write_text(table(header, places))
    assert words in refusal(lambda: fh.mesh(case_of(tmp_path / "d.csv", **keys)))


def test_partial_coverage_is_measured_and_noted(tmp_path):
    (tmp_path / "d.csv").write_text("x,y,depth\n0,0,1\n5,0,2\n0,2,1\n5,2,2\n")
    summary = fh.mesh(case_of(tmp_path / "d.csv", {"rectangle": [[0, 0], [20, 2]]})).summary
    assert summary["mesh"]["coverage"]["depth"] == pytest.approx({"share": 0.25, "farthest": 15}, rel=0.01)
    assert noted(summary, "cover 25% of the water")
    assert "miss the water" in refusal(fh.mesh, case_of(tmp_path / "d.csv", {"rectangle": [[9, 0], [20, 2]]}))


@pytest.mark.parametrize(
    ("values", "count"),
    [([-1, 0, 1], 0), ([-1, -2.5, 4], 0), ([-99, -80, -120], 0), ([10, 99], 0), ([-9999, -80, -3], 1), ([-1, 2, 9], 1)],
)
def test_only_numbers_that_stand_apart_are_codes(values, count):
    values = np.array(values, dtype=float)
    assert is_missing(values, codes_for(values)).sum() == count


def test_soundings_in_a_gis_file_and_on_a_mesh_with_a_crs(tmp_path):
    assert_is_the_bed(gis_file(tmp_path / "d.shp", UTM, shapely.points(GRID), DEPTH=bed(GRID)))
    assert_is_the_bed(geojson(tmp_path / "d.geojson", *shapely.points(*GRID.T, bed(GRID)), n=range(len(GRID))))
    corners, inner = [[557_000, 6_653_000], [565_000, 6_661_000]], np.array([[560_000.0, 6_655_000]])
    case = case_of(tmp_path / "d.geojson", {"rectangle": corners, "crs": UTM})
    assert sampled(case, inner) == pytest.approx(bed(transformed(inner, UTM, "EPSG:4326")), abs=0.02)


def raster(path, crs=UTM, shape=(60, 50), edit=lambda values: values, **profile):
    (west, south), (east, north) = (f(transformed(GRID, "EPSG:4326", crs), axis=0) for f in (np.min, np.max))
    affine = Affine((east - west) / shape[1], 0, west, 0, (south - north) / shape[0], north)
    rows, columns = np.indices(shape).reshape(2, -1) + 0.5
    centres = np.column_stack([west + columns * affine.a, north + rows * affine.e])
    values = edit(bed(transformed(centres, crs, "EPSG:4326")).reshape(1, *shape))
    profile = {"driver": "GTiff", "crs": crs, "transform": affine, "dtype": values.dtype} | profile
    with rasterio.open(path, "w", height=shape[0], width=shape[1], count=len(values), **profile) as file:
        file.write(values)
    return path


def test_geotiff_and_esri_grids(tmp_path):
    assert_is_the_bed(raster(tmp_path / "tiles.tif", shape=(40, 1200)))
    assert_is_the_bed(raster(tmp_path / "degrees.tif", "EPSG:4326"))
    assert_is_the_bed(raster(tmp_path / "d.asc", driver="AAIGrid"))
    bare = raster(tmp_path / "bare.tif", "EPSG:4326").with_suffix(".txt")
    raster(bare, "EPSG:4326", driver="AAIGrid").with_suffix(".prj").unlink()
    assert "look like longitudes" in refusal(fh.mesh, case_of(bare))
    assert_is_the_bed(bare, crs="EPSG:4326")
    assert "miss the water" in refusal(fh.mesh, case_of(tmp_path / "tiles.tif", crs="EPSG:32633"))
    two = raster(tmp_path / "two.tif", edit=lambda values: np.concatenate([0 * values, values]))
    assert "choose one with `band`" in refusal(fh.mesh, case_of(two))
    assert_is_the_bed(two, band=2)


@pytest.mark.parametrize(("order", "south_first", "turn"), [("yx", True, 0), ("yx", False, 360), ("xy", True, 0)])
def test_netcdf_with_packed_values_and_several_variables(order, south_first, turn, tmp_path):
    axes = {"lon": np.linspace(9.9, 10.3, 41), "lat": np.linspace(59.9, 60.2, 31)[:: 1 if south_first else -1]}
    values = bed(np.stack(np.meshgrid(*axes.values()), axis=-1))
    with netcdf_file(tmp_path / "d.nc", "w") as file:
        for (name, axis), unit in zip(axes.items(), ("degrees_east", "degrees_north"), strict=True):
            file.createDimension(name, len(axis))
            variable = file.createVariable(name, "d", (name,))
            variable[:], variable.units = axis - turn * (name == "lon"), unit
        for name in ("error", "bed"):
            variable = file.createVariable(name, "h", ("lat", "lon") if order == "yx" else ("lon", "lat"))
            variable[:] = np.round(((values if order == "yx" else values.T) - 20) * 100) * (name == "bed")
            variable.scale_factor, variable.add_offset = 0.01, 20.0
    assert "Valid names: bed, error" in refusal(fh.mesh, case_of(tmp_path / "d.nc"))
    assert_is_the_bed(tmp_path / "d.nc", column="bed")


@pytest.mark.parametrize("declared", [-9999, None])
def test_pixels_without_a_value_take_the_nearest_on_any_rank(declared, tmp_path):
    def west_only(values):
        return np.where(np.arange(1200) < 400, values, -9999)

    file = raster(tmp_path / "d.tif", "EPSG:4326", (300, 1200), west_only, nodata=declared)
    case, edge = case_of(file), 9.98 + 0.24 / 3
    values = sampled(case, PLANE(PROBES), PLANE)
    assert values == pytest.approx(bed(np.minimum(PROBES, [edge, 90])), abs=0.05)
    assert np.array_equal(values[:7], sampled(case, PLANE(PROBES[:7]), PLANE))
    share = (LAKE & shapely.box(9, 59, edge, 61)).area / LAKE.area
    assert fh.mesh(case).summary["mesh"]["coverage"]["depth"]["share"] == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_an_esri_grid_is_counted_and_its_words_are_no_zeros(encoding, tmp_path):
    def middle(body):
        head = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value NA\n"
        (tmp_path / "d.asc").write_text(head + body, encoding=encoding, newline="\r\n")
        return sampled(case_of(tmp_path / "d.asc", {"rectangle": [[0, 0], [3, 2]]}), np.array([[1.5, 1.0]]))[0]

    assert [middle(body) for body in ("1 2,5 3\n4 5 6", "1 NA 3\n4 5 6", "1 0 3\n4 5 6")] == [3.75, 5, 2.5]
    assert "line 7: 'x'" in refusal(middle, "1 x 3\n4 5 6\n")
    assert "and holds 5" in refusal(middle, "1 2 3\n4 5\n")
    assert "and holds 8" in refusal(middle, "1 2 3 9\n4 5 6 9\n")


def test_habitat_classes_are_not_blended(tmp_path):
    file = raster(tmp_path / "d.tif", edit=lambda values: np.where(values > 22, 3, 1).astype("uint8"))
    assert set(sampled(case_of(file), PLANE(PROBES), PLANE)) == {1, 3}
    assert len(set(sampled(case_of(file, interpolation="linear"), PLANE(PROBES), PLANE))) > 2


def test_a_mesh_with_the_depth_in_z_is_water_and_field(tmp_path):
    points, cells = [(0, 0, -1), (4, 0, -5), (4, 2, -5), (0, 2, -1)], {"triangle": [[0, 1, 2], [0, 2, 3]]}
    meshio.write_points_cells(file := tmp_path / "m.vtu", points, cells, point_data={"mud": [0.0, 0, 2, 2]})
    summary = fh.mesh(case := case_of(file, {"file": file})).summary
    assert (summary["measure"], summary["boundaries"]["shore"]) == pytest.approx((8, 12))
    assert sampled(case, np.array([[1.0, 0.5]])) == pytest.approx([-2])
    assert sampled(case.set({"fields.depth.column": "mud"}), np.array([[1.0, 0.5]])) == pytest.approx([0.5])


@pytest.mark.slow
def test_a_raster_gives_one_answer_on_one_rank_and_three(tmp_path):
    file = raster(tmp_path / "d.tif", edit=lambda values: np.where(values < 25, values, np.nan))
    alone = fh.steady(case_of(file), out=tmp_path / "one").summary
    shared = summary_of("steady", tmp_path / "one/case.toml", "--no-report", out=tmp_path / "three", ranks=3)
    assert shared["value"] == pytest.approx(alone["value"], rel=1e-7)
    assert shared["mesh"]["coverage"]["depth"] == pytest.approx(alone["mesh"]["coverage"]["depth"])
