"""Lakes, reserves and harbours as GIS files draw them, against geodesic areas and lengths."""

import io
import json
import re
import shutil
import sys

import numpy as np
import pytest
import shapely
from gis import AREA, ISLAND, LAKE, OUTER, SHORE, UTM, geojson, gis_file, meshed, noted, true_area, true_length
from helpers import cli, execute, refusal, summary_of
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import LinearRing, LineString, MultiLineString, MultiPolygon, Point, Polygon, box

import fe_harvest as fh
from fe_harvest.geometry.readers.outlines import joined

WEST, EAST = LAKE & box(9, 59, 10.05, 61), LAKE & box(10.05, 59, 11, 61)
HALVES = LineString(OUTER[:3]), LineString([*OUTER[2:], OUTER[0]])
RIVER = LineString([(9.9, 60.05), (10, 60.05)])
DRAWN = {
    "shore in two lines": (*HALVES, LinearRing(ISLAND)),
    "island first, lines reversed": (LinearRing(ISLAND), HALVES[0].reverse(), HALVES[1]),
    "island in two lines": (LinearRing(OUTER), LineString(ISLAND[:3]), LineString([*ISLAND[2:], ISLAND[0]])),
    "island with half the shore": (MultiLineString([HALVES[0], LinearRing(ISLAND)]), HALVES[1]),
    "a small gap": (LineString([*OUTER, (10, 60.0001)]), LinearRing(ISLAND)),
    "an overshoot": (LineString([(9.9999, 60), *OUTER[1:], (10, 59.9999)]), LinearRing(ISLAND)),
    "lines and a river": (*HALVES, LinearRing(ISLAND), RIVER),
    "a polygon, a river and a label": (RIVER, Point(10.1, 60.1), LAKE),
    "island as a second part": (MultiPolygon([Polygon(OUTER), Polygon(ISLAND)]),),
    "island as the first ring": (Polygon(ISLAND, [OUTER]),),
    "parts that touch": (MultiPolygon([WEST, EAST]),),
    "parts that overlap": (MultiPolygon([LAKE & box(9, 59, 10.06, 61), EAST]),),
    "a bay drawn again": (MultiPolygon([LAKE, LAKE & box(9, 59, 10.05, 60.05)]),),
    "a part drawn twice": (MultiPolygon([LAKE, LAKE]),),
    "features that touch": (WEST, EAST),
    "features cut through the island": (LAKE & box(9, 59, 11, 60.05), LAKE & box(9, 60.05, 11, 61)),
    "features a hair apart": (WEST, LAKE & box(10.05001, 59, 11, 60.03), LAKE & box(10.05001, 60.03, 11, 61)),
}


def measures(summary):
    return summary["measure"], summary["boundaries"]["shore"]


@pytest.mark.parametrize("how", DRAWN)
def test_one_lake_however_it_is_drawn(how, tmp_path):
    summary = meshed(geojson(tmp_path / "lake.geojson", *DRAWN[how]), size=3)
    assert measures(summary) == pytest.approx((AREA, SHORE), rel=3e-4)
    assert summary["boundaries"]["islands"] == pytest.approx(true_length(LinearRing(ISLAND)), rel=3e-4)


def test_a_lake_on_the_date_line_has_no_shore_along_it(tmp_path):
    halves = MultiPolygon([box(179.9, 60, 180, 60.1), box(-180, 60, -179.9, 60.1)])
    whole = box(9.9, 60, 10.1, 60.1)
    summary = meshed(geojson(tmp_path / "lake.geojson", halves))
    assert measures(summary) == pytest.approx((true_area(whole), true_length(whole.boundary)), rel=3e-4)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1, max_size=15))
def test_tiles_join_into_their_union(cells):
    lake = joined([box(i, j, i + 1, j + 1) for i, j in cells], hairline=1e-3).area
    shared = sum((i + 1, j) in cells for i, j in set(cells)) + sum((i, j + 1) in cells for i, j in set(cells))
    assert (lake.area, lake.length) == pytest.approx((len(set(cells)), 4 * len(set(cells)) - 2 * shared))


def test_an_island_never_passes_for_the_lake(tmp_path):
    file = geojson(tmp_path / "lake.geojson", LineString(OUTER), LinearRing(ISLAND))
    assert "loose ends at (10, 60) and (10, 60.1)" in refusal(meshed, file)
    for shore in (HALVES, [Polygon(OUTER)], [LAKE]):
        assert "domain.feature" in refusal(meshed, geojson(file, *shore, Polygon(ISLAND)))


def test_what_lies_inside_a_chosen_lake(tmp_path):
    file = geojson(tmp_path / "lake.geojson", *HALVES, LinearRing(ISLAND), name=["Mere", "Mere", "Holm"])
    assert meshed(file, feature="mere")["measure"] == pytest.approx(AREA, rel=1e-4)
    geojson(file, Polygon(OUTER), Polygon(ISLAND), name=["Mere", "Holm"])
    assert noted(meshed(file, feature="Mere"), "taken as water: 2: Holm")
    assert meshed(file, feature=["Mere", "Holm"])["measure"] == pytest.approx(AREA, rel=1e-4)
    geojson(file, LinearRing(OUTER), LinearRing(ISLAND), depth=[0, 10])
    assert meshed(file)["measure"] == pytest.approx(true_area(Polygon(OUTER)), rel=1e-4)


def test_choosing_by_id_by_column_and_by_a_shared_name(tmp_path):
    far = box(11, 60, 11.1, 60.1)
    columns = {"name": ["Tarn", "Mere", "Mere", "Tarn"], "lake_id": [3, 1407, 1407, 9]}
    file = gis_file(tmp_path / "lakes.shp", UTM, [far, WEST, EAST, box(12, 60, 12.1, 60.1)], **columns)
    for choice in (1407, "1407", "Mere", [2, 3], {"LAKE_ID": 1407}):
        assert measures(meshed(file, feature=choice, size=3)) == pytest.approx((AREA, SHORE), rel=3e-4)
    assert meshed(file, feature={"lake_id": 3})["measure"] == pytest.approx(true_area(far), rel=1e-4)
    assert noted(meshed(file, feature=3), "domain.feature = { lake_id = 3 }")
    assert "several lakes are called" in refusal(meshed, file, feature="Tarn")
    assert "Did you mean 'lake_id'" in refusal(meshed, file, feature={"lakeid": 3})


@pytest.mark.parametrize(
    ("name", "driver"),
    [("a.fgb", None), ("a.gml", "GML"), ("a.tab", "MapInfo File"), ("a.gdb", "OpenFileGDB"), ("a.sqlite", "SQLite")],
)
def test_whatever_gdal_opens(name, driver, tmp_path):
    file = gis_file(tmp_path / name, UTM, driver=driver, name=["Mere"])
    before = set(tmp_path.iterdir())
    assert meshed(file)["measure"] == pytest.approx(AREA, rel=1e-4)
    assert set(tmp_path.iterdir()) == before
    if file.is_dir():
        zipped = shutil.make_archive(tmp_path / "all", "zip", tmp_path, name)
        assert meshed(zipped)["measure"] == pytest.approx(AREA, rel=1e-4)


def test_esri_json_and_files_that_hold_no_shapes(tmp_path):
    rings = [list(ring.coords) for ring in shapely.get_rings(shapely.orient_polygons(LAKE, exterior_cw=True))]
    head = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 4326}, "fields": []}
    (tmp_path / "a.json").write_text(
        json.dumps(head | {"features": [{"attributes": {}, "geometry": {"rings": rings}}]})
    )
    assert meshed(tmp_path / "a.json")["measure"] == pytest.approx(AREA, rel=1e-4)
    (tmp_path / "a.vrt").write_text("<OGRVRTDataSource></OGRVRTDataSource>")
    assert "points to data elsewhere" in refusal(meshed, tmp_path / "a.vrt")
    (tmp_path / "a.doc").write_text("A letter")
    assert "cannot read" in refusal(meshed, tmp_path / "a.doc")


def test_islets_keep_their_shore_or_the_note_counts_it(tmp_path):
    places = [(x, y) for x in np.linspace(10.01, 10.07, 9) for y in np.linspace(60.01, 60.09, 8)]
    islets = [Polygon([(x, y), (x + 2e-4, y), (x, y + 1e-4)]) for x, y in places]
    lake = Polygon(OUTER, [ISLAND, *(islet.exterior for islet in islets)])
    file, shore = geojson(tmp_path / "lake.geojson", lake), true_length(lake.boundary)
    assert shore > 1.04 * SHORE
    for keys, least in (({}, -0.005), ({"simplify": 0.01}, -0.05)):
        summary = meshed(file, **keys)
        change = summary["boundaries"]["shore"] / shore - 1
        assert least < change < least / 5
        assert summary["mesh"]["shoreline"]["length_change"] == pytest.approx(change, abs=1e-5)
        stated = re.search(r"shore's length by (\S+)%", " ".join(summary["notes"]))[1]
        assert float(stated) / 100 == pytest.approx(change, abs=2e-5)


def test_the_size_is_honoured_on_a_shore_of_short_edges(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    radius = 0.1 + 0.004 * np.cos(15 * angle)
    lake = Polygon(np.column_stack([2 * radius * np.cos(angle), radius * np.sin(angle) / 2]))
    summary = meshed(geojson(tmp_path / "lake.geojson", lake), size=0.25, shore_size=0.25, degree=1)
    assert 1 < summary["mesh"]["cells"] / (true_area(lake) / (3**0.5 / 4 * 0.25**2)) < 2


def test_a_reserve_and_a_harbour_from_a_managers_file(tmp_path):
    reserve, quay = box(9.9, 59.9, 10.05, 60.05), LineString([(10.12, 60.0002), (10.18, 59.9999)])
    clipped = LAKE & box(10.15, 60.02, 11, 60.08)
    areas = gis_file(tmp_path / "areas.gpkg", "EPSG:3035", [reserve, clipped], name=["Reserve", "Clipped"])
    marks = geojson(tmp_path / "marks.geojson", quay, Point(10.05, 60.08), LinearRing(clipped.exterior))
    zones = {
        "reserve": {"file": areas, "feature": "Reserve"},
        "both": {"file": areas},
        "buoy": {"file": marks, "feature": 2, "radius": 1},
        "fenced": {"file": marks, "feature": 3},
        "open": "1 - reserve",
    }
    boundaries = {"quay": {"file": marks, "feature": 1}, "east": {"file": areas, "feature": 2}, "closed": "reserve"}
    lake = geojson(tmp_path / "lake.geojson", LAKE)
    summary, inside, east = (
        meshed(lake, zones=zones, boundaries=boundaries),
        true_area(LAKE & reserve),
        true_area(clipped),
    )
    expected = {"reserve": inside, "both": inside + east, "buoy": np.pi, "fenced": east, "open": AREA - inside}
    assert summary["zones"] == pytest.approx(expected, rel=5e-3)
    lengths = [true_length(line) for line in (quay, LAKE.boundary & clipped, LAKE.boundary & reserve)]
    assert [summary["boundaries"][name] for name in boundaries] == pytest.approx(lengths, rel=5e-3)


def test_drawn_parts_that_miss_are_refused(tmp_path):
    lake, file = geojson(tmp_path / "lake.geojson", LAKE), tmp_path / "part.geojson"
    for table, shape, words in (
        ("zones", box(11, 60, 11.1, 60.1), "selects nothing: its file draws within"),
        ("zones", Point(10.05, 60.08), "need a `radius`"),
        ("zones", HALVES[0], "do not close"),
        ("boundaries", LineString([(10.12, 60), (10.18, 60.005)]), "of shore lie along them"),
    ):
        assert words in refusal(meshed, lake, **{table: {"part": {"file": geojson(file, shape)}}})
    gis_file(tmp_path / "part.shp", "EPSG:4326").with_suffix(".prj").unlink()
    assert "Give domain.zones.part.crs" in refusal(meshed, lake, zones={"part": {"file": tmp_path / "part.shp"}})


@pytest.mark.slow
def test_a_drawn_zone_on_three_ranks(tmp_path):
    lake, zone = geojson(tmp_path / "lake.geojson", *DRAWN["shore in two lines"]), geojson(tmp_path / "z.geojson", WEST)
    words = ["--set", f"domain.file={lake}", "--set", f"domain.zones.west.file={zone}", "--set", "controls.k.on=shore"]
    summary = summary_of("mesh", "coast", *words, out=tmp_path / "run", ranks=3)
    assert summary["zones"]["west"] == pytest.approx(true_area(WEST), rel=2e-3)
    assert noted(summary, "taken as islands: 1")


def test_meshing_leaves_the_signal_handlers(tmp_path):
    code = """
import os, signal, fe_harvest as fh
import fe_harvest.families.spatial.verbs
for number in (signal.SIGTERM, signal.SIGHUP):
    signal.signal(number, lambda *_: print("handled"))
fh.mesh(fh.load("lake"))
for number in (signal.SIGTERM, signal.SIGHUP):
    signal.raise_signal(number)
"""
    done = execute([sys.executable, "-c", code])
    assert (done.returncode, done.stdout.split()) == (0, ["handled"] * 2)


@pytest.mark.slow
def test_the_answer_prints_in_an_ascii_locale(tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = cli("mesh", "lake", "--out", tmp_path, env=ascii_only)
    assert (done.returncode, "km2" in done.stdout) == (0, True), done.stderr


def test_a_result_prints_to_an_ascii_stream(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    print(fh.mesh("lake"), flush=True)
    assert b"km2" in sys.stdout.buffer.getvalue()
