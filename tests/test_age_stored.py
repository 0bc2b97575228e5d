"""Age and cohort runs that the first release stored, and branches that break off."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT

import fe_harvest as fh
from fe_harvest.output.store.sheets import read_csv

STORED = ROOT / "tests/stored"


def resumed(folder, capfd, tmp_path, verb, *arguments):
    """The stored summary, and that of the same run taken up from its checkpoints."""
    shutil.copytree(STORED / folder, tmp_path / "run")
    run = verb(*arguments, out=tmp_path / "run", resume=True, progress=True, report=False)
    assert "resuming" in capfd.readouterr().err
    return json.loads((STORED / folder / "summary.json").read_text()), run.summary


@pytest.mark.slow
def test_a_stored_path_opens_and_resumes(capfd, tmp_path):
    run = fh.open_run(STORED / "format-1-age/solve")
    assert run.sample("stock_fish").shape == (1, 13, run.summary["time_steps"])
    case = fh.load("pond-effort", {"age.cells": 12})
    old, new = resumed("format-1-age/solve", capfd, tmp_path, fh.solve, case)
    assert new["value"] == pytest.approx(old["value"], rel=1e-8)
    assert new["best_constant"]["controls"] == pytest.approx(old["best_constant"]["controls"], rel=1e-3)
    # The stored run valued those levels on a coarser grid than its path.
    simulated = fh.simulate(case, new["best_constant"]["controls"])
    assert new["best_constant"]["value"] == pytest.approx(simulated.value, rel=1e-4)


def test_a_stored_age_branch_opens_and_resumes(capfd, tmp_path):
    assert fh.open_run(STORED / "format-1-age/branch").tables["branch-0"]["parameter"][-1] == 3
    old, new = resumed(
        "format-1-age/branch", capfd, tmp_path, fh.branch, fh.load("selective", {"age.cells": 12}), "c", 3.0
    )
    assert new["branches"] == old["branches"]
    assert new["end"]["profit"] == pytest.approx(old["end"]["profit"], rel=1e-8)


def test_a_stored_cohort_branch_resumes(capfd, tmp_path):
    old, new = resumed("format-1-cohort", capfd, tmp_path, fh.branch, "hake", "discount_factor", 0.9)
    assert new["end"]["effort"] == old["end"]["effort"]


@pytest.mark.slow
def test_a_branch_that_breaks_off_is_an_error_that_keeps_its_points(tmp_path):
    """With a linear cost and no bound, the best stocking is infinite once it costs less than the 0.632 it yields."""
    case = fh.Case(
        model="age",
        parameters={"cost": 1},
        age={"max": 1, "cells": 8},
        species={"n": {"initial": 1}},
        controls={
            "u": {"min": 0, "max": 1, "removal": {"n": "u * n"}, "profit": "u * n"},
            "s": {"min": 1, "stocking": {"n": "s"}, "cost": "cost * s"},
        },
    )
    with pytest.raises(fh.SolverError, match=r"broke off at 0\.6.* It has no `max`.* Those points are in") as caught:
        fh.branch(case, "cost", 0.5, out=tmp_path)
    points = read_csv(next(tmp_path.glob("checkpoint/*/branch-0.csv")))
    assert points["profit"] == pytest.approx(1 - np.exp(-1) - points["parameter"], abs=1e-3)
    assert f"after {len(points['profit'])} points" in str(caught.value)
    assert not (tmp_path / "summary.json").exists()
