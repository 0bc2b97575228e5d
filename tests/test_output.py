import csv
import json
import shutil
import tomllib

import jsonschema
import numpy as np
import pytest
import pyvista
from helpers import ROOT, cli, needs_paraview, on_ranks, pvbatch, summary_of
from PIL import Image

import fe_harvest as fh
from fe_harvest.case import bundled

SMALL = ("--set", "age.cells=6")
RUNS = {
    "line": (1, "solve", "coast", "--set", "domain.size=1"),
    "lake": (2, "steady", "lake", "--set", "domain.size=4"),
    "line-age": (2, "solve", "prey-predator", *SMALL, "--set", "species.p1.initial=3+x"),
    "plane-age": (
        1,
        "solve",
        "prey-predator",
        *SMALL,
        "--set",
        "domain.rectangle=[[0,0],[2,1]]",
        "--set",
        "domain.size=0.5",
    ),
    "box-age": (
        2,
        "solve",
        "prey-predator",
        *SMALL,
        "--set",
        "domain.box=[[0,0,0],[1,1,1]]",
        "--set",
        "domain.size=0.25",
    ),
    "pond": (1, "simulate", "pond-effort", *SMALL, "--set", "horizon=5", "--control", "s=1"),
    "branch": (1, "branch", "coast", "--set", "domain.size=1", "--parameter", "c", "--to", 0.15),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, (ranks, *words) in RUNS.items():
        summary_of(*words, out=folder / name, ranks=ranks)
    return folder


def expected_series(folder):
    """For each ParaView file: its times, and the range of each field in its last frame."""
    run = fh.open_run(folder)
    for series, fields in run._outcome.fields.items():
        flat = not fields.patch.dimension
        ranges = {name: (v if flat else v[..., -1]) for name, v in fields.values.items()}
        ranges = {} if fields.patch.dimension == 3 else {name: [v.min(), v.max()] for name, v in ranges.items()}
        yield folder / "fields" / f"{series}.pvd", [0.0] if flat else list(fields.frames), set(fields.values), ranges


@pytest.mark.parametrize("name", RUNS)
def test_every_file_reads_back(runs, name):
    run = fh.open_run(runs / name)
    assert run.summary == json.loads((runs / name / "summary.json").read_text())
    assert run.summary["ranks"] == RUNS[name][0]
    assert fh.load(runs / name / "case.toml")._data == run._case
    assert {path.stem for path in (runs / name / "tables").iterdir()} == set(run.tables)
    for file, times, names, ranges in expected_series(runs / name):
        reader = pyvista.get_reader(file)
        assert reader.time_values == times
        reader.set_active_time_point(len(times) - 1)
        grid = reader.read()[0]
        assert names <= set(grid.point_data)
        assert all(list(grid.get_data_range(field)) == pytest.approx(span) for field, span in ranges.items())


def test_age_is_a_mesh_axis_with_cells_the_right_way_out(runs):
    grid = pyvista.get_reader(runs / "plane-age/fields/path.pvd").read()[0]
    assert grid.volume == pytest.approx(2 * np.ptp(grid.points[:, 2]))
    assert any("_at_age_" in name for name in pyvista.get_reader(runs / "box-age/fields/path.pvd").read()[0].point_data)


PARAVIEW = """
import json, sys
from paraview.simple import OpenDataFile
found = {}
for file in sys.argv[1:]:
    source = OpenDataFile(file)
    times = source.TimestepValues
    times = list(times) if hasattr(times, "__len__") else [times]
    source.UpdatePipeline(times[-1] if times else 0)
    found[file] = [times or [0.0], {array.GetName(): array.GetRange() for array in source.PointData}]
print(json.dumps(found))
"""


@needs_paraview
def test_paraview_opens_every_kind_of_output(runs, tmp_path):
    expected = [series for name in RUNS for series in expected_series(runs / name)]
    done = pvbatch(PARAVIEW, [series[0] for series in expected], tmp_path)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    for file, times, names, ranges in expected:
        assert found[str(file)][0] == pytest.approx(times)
        assert names <= set(found[str(file)][1])
        assert all(found[str(file)][1][field] == pytest.approx(span) for field, span in ranges.items())


@pytest.mark.parametrize("name", ["line", "lake", "plane-age", "box-age", "pond"])
def test_one_call_plots_any_result(runs, name, tmp_path):
    fh.open_run(runs / name).plot(file=tmp_path / "plot.png")
    assert np.asarray(Image.open(tmp_path / "plot.png").convert("L")).std() > 5


@pytest.mark.slow
def test_effort_on_a_shore_is_plain_to_see_from_two_ranks(runs, tmp_path):
    plot = f"fh.open_run('{runs / 'lake'}').plot('effort_k', file='{tmp_path / 'plot.png'}')"
    assert on_ranks(2, f"import fe_harvest as fh; {plot} and print(1)")
    above_the_scale = np.asarray(Image.open(tmp_path / "plot.png").convert("RGB"))[:550]
    assert (np.ptp(above_the_scale, axis=2) > 50).sum() > 4000


@pytest.mark.slow
def test_animation_and_a_renderer_that_crashes(runs, tmp_path, monkeypatch):
    run = fh.open_run(runs / "line-age")
    run.animate(tmp_path / "path.gif")
    assert Image.open(tmp_path / "path.gif").n_frames == len(run.axes()["frames"])
    with pytest.raises(fh.InputError, match="GIF"):
        run.animate(tmp_path / "path.mp4")
    monkeypatch.setattr("sys.executable", "/bin/false")
    with pytest.warns(UserWarning, match="could not render"):
        assert run.plot() is None


@pytest.mark.parametrize("name", ["<b>cod</b>", "=cod", '$\\cod$ "&'])
def test_users_names_stay_text(name, tmp_path):
    species = {name: {"initial": 1, "mortality": 0.1}}
    case = fh.Case(
        model="age",
        title=name,
        horizon=1,
        age={"max": 1, "cells": 8},
        domain={"interval": [0, 1], "size": 0.25, "zones": {name: "x < 0.5"}},
        species=species,
        controls={"u": {"min": 0, "max": 1, "removal": {name: "0.1 * u"}, "profit": "u - u^2"}},
    )
    run = fh.solve(case, out=tmp_path / "solve")
    fh.mesh(case, out=tmp_path / "mesh")
    assert (
        "<b>"
        not in (tmp_path / "solve/report.html").read_text()
        + (tmp_path / "mesh/report.html").read_text()
        + run._repr_html_()
    )
    for table in tmp_path.rglob("*.csv"):
        assert not any(cell.startswith("=") for row in csv.reader(table.read_text().splitlines()) for cell in row)
    assert name in fh.open_run(tmp_path / "mesh").tables["parts"]["name"]
    assert f"stock_{name}" in pyvista.get_reader(tmp_path / "solve/fields/path.pvd").read()[0].point_data


def test_reports_need_no_other_file_and_open_with_the_answer(runs):
    page = (runs / "line/report.html").read_text()
    assert page.count("src=") == page.count('src="data:image/png') > 4
    assert (
        page.index("is worth")
        < page.index("best constant")
        < page.index("<img")
        < page.index("Estimated error")
        < page.index("<math")
    )


@pytest.mark.slow
def test_examples_copy_out_and_fit_the_schema(tmp_path):
    schema = json.loads(cli("schema").stdout)
    for name in bundled.examples():
        assert all(file.parent == tmp_path for file in bundled.copy(name, tmp_path))
        jsonschema.validate(tomllib.loads((tmp_path / f"{name}.toml").read_text()), schema)
    assert cli("examples", "hake", "--to", tmp_path).returncode == 2
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"model": "cohort", "tabel": "x"}, schema)


@pytest.mark.slow
def test_runs_of_format_1_still_open_and_resume(tmp_path):
    run = fh.open_run(ROOT / "tests/stored/format-1")
    assert run.value == pytest.approx(4.634, rel=1e-2)
    assert run.sample("stock_v", [20.0])[0, 0, 0] == 1
    assert run.tables["path"]["time"][0] == 0
    shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / "run")
    done = cli("solve", "coast", "--set", "domain.size=1.25", "--out", tmp_path / "run", "--resume", "--json")
    assert "resuming" in done.stderr
    assert json.loads(done.stdout)["value"] == pytest.approx(run.value, rel=1e-8)
