"""The case that `fe-harvest init` writes."""

import re
import shutil

import pytest

import fe_harvest as fh
from fe_harvest.case.bundled import FOLDER
from fe_harvest.cli.main import main


@pytest.mark.slow
def test_the_first_case_solves_and_so_do_its_suggestions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = 'my "lake" #1'
    shutil.copy(FOLDER / "lake.geojson", f"{name}.geojson")
    assert main(["init", f"{name}.geojson"]) == 0
    assert f"fe-harvest solve '{name}.toml'" in capsys.readouterr().out
    file, coarse = tmp_path / f"{name}.toml", {"domain.size": 3}
    free = fh.steady(fh.load(file, coarse)).summary
    # No fishery on the shore takes more than the highest sustained yield, r K / 4 for each of the 183 km².
    assert (free["title"], 0.5 < free["catch"]["fish"] / (0.25 * 183.4) < 1) == (name, True)

    edited = re.sub(r"^# (\[|\w+ = )", r"\1", file.read_text(encoding="utf-8"), flags=re.MULTILINE)
    file.write_text(edited, encoding="utf-8")
    limited = fh.steady(fh.load(file, coarse)).summary
    assert limited["catch"]["fish"] == pytest.approx(23, rel=1e-5)
    assert fh.mesh(fh.load(file, coarse)).summary["boundaries"]["west"] > 20
    assert main(["init", f"{name}.geojson"]) == 2
    assert file.read_text(encoding="utf-8") == edited


def test_no_case_is_written_for_a_file_that_is_no_lake(tmp_path, capsys):
    (tmp_path / "notes.geojson").write_text("my notes")
    assert main(["init", str(tmp_path / "notes.geojson"), "--to", str(tmp_path / "case.toml")]) == 2
    assert "notes.geojson" in capsys.readouterr().err
    assert not (tmp_path / "case.toml").exists()
