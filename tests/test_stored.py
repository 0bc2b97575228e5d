"""Runs that commit 2ac557e stored, without their ParaView files. Their checkpoints resume as seeds."""

import json
import shutil

import pytest
from helpers import ROOT

import fe_harvest as fh

STORED = ROOT / "tests/stored/second-release"
RUNS = ["well-mixed", "linear", "cohort", "game", pytest.param("age", marks=pytest.mark.slow)]


@pytest.mark.parametrize("name", sorted(folder.name for folder in STORED.iterdir()))
def test_a_stored_run_opens_whole(name):
    run = fh.open_run(STORED / name)
    assert run.summary == json.loads((STORED / name / "summary.json").read_text())
    assert set(run.tables) == {file.stem for file in (STORED / name / "tables").iterdir()}
    assert "worth" in str(run)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(name, capfd, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    old = fh.open_run(folder).summary
    verb = getattr(fh, old["verb"])
    new = verb(folder / "case.toml", out=folder, resume=True, progress=True, report=False).summary
    assert "resuming" in capfd.readouterr().err
    assert new["value"] == pytest.approx(old["value"], rel=1e-4)
    assert set(old) <= set(new)
