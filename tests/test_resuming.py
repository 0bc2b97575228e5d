"""A job that is stopped again and again still advances, in every verb, and ends with the same answer."""

import itertools
import json
import signal

import numpy as np
import pytest
from helpers import ROOT, cli, on_ranks, refusal

import fe_harvest as fh
from fe_harvest.errors import Interrupted
from fe_harvest.runtime import iterations, journal

slow = pytest.mark.slow
ROUGH = {"domain.size": 1}
TWO_STATES = {"species.P.initial": 0.7, "domain.size": 2, "b": 0.65}
UNSELECTIVE = {"age.cells": 40, "first_age": 0}
FEW_AGES = {"age.cells": 20}
#: Each has its verb, its case, its further arguments, and the count that measures its work.
RUNS = {
    "solve": ("solve", ("coast", ROUGH), {}, "newton_steps"),
    "solve with limits": ("solve", (ROOT / "tests/cases/loose-quota.toml", {}), {}, "newton_steps"),
    "solve with pulses": ("solve", (ROOT / "tests/cases/fixed-cost.toml", {}), {}, "newton_steps"),
    "solve a lake": ("solve", ("lake", {}), {}, "newton_steps"),
    "steady": ("steady", ("coast", ROUGH), {"search": True}, "newton_steps"),
    "steady with seasons": ("steady", ("bay", {}), {}, "newton_steps"),
    "optimise": ("steady", ("coast", ROUGH), {"optimise": ("c", 0.1, 1)}, "newton_steps"),
    "simulate": ("simulate", ("coast", ROUGH), {"controls": {"k": 0.08}}, "newton_steps"),
    "compete": ("compete", ("two-shores", {"domain.size": 0.25}), {}, "newton_steps"),
    "branch": ("branch", ("coast", ROUGH), {"parameter": "c", "to": 0.5}, "newton_steps"),
    "skiba": ("skiba", ("shallow-lake", TWO_STATES), {"parameter": "species.P.initial", "to": 1.0}, "newton_steps"),
    "solve with ages": ("solve", ("prey-predator", FEW_AGES), {}, "adjoint_sweeps"),
    "periodic with ages": ("periodic", ("selective", UNSELECTIVE), {"period": 8}, "adjoint_sweeps"),
    "simulate with ages": ("simulate", ("pond-effort", FEW_AGES), {"controls": {"s": 1}}, "simulated_steps"),
    "solve cohorts": ("solve", ("hake", {"horizon": 20}), {}, "adjoint_sweeps"),
    "periodic cohorts": ("periodic", ("hake", {}), {}, "adjoint_sweeps"),
}
QUICK = ("solve with limits", "simulate", "simulate with ages", "solve cohorts")


def number_of(summary):
    """Return a figure that the whole run bears on."""
    part = summary.get("end") or summary.get("cycle") or summary
    return next(part[key] for key in ("at", "value", "profit") if part.get(key) is not None)


def in_pieces(name, folder, pieces=5):
    """Return an unbroken run's number and work, those of one that is stopped after each share of it, and its stops."""
    verb, case, arguments, count = RUNS[name]

    def attempt(**options):
        return getattr(fh, verb)(fh.load(*case), **arguments, report=False, **options).summary

    whole = attempt()
    budget = whole["work"][count] // pieces + 1
    real_poll = journal.poll
    first = journal.WORK[count]
    try:
        for stops in itertools.count():
            assert stops < 3 * pieces, "it does not advance"
            last = journal.WORK[count] + budget

            def poll(*among, last=last):
                if journal.WORK[count] > last and not journal.is_stop_requested():
                    signal.raise_signal(signal.SIGUSR1)
                real_poll(*among)

            journal.poll = poll
            try:
                resumed = attempt(out=folder, resume=True)
            except Interrupted:
                continue
            return number_of(whole), whole["work"][count], number_of(resumed), journal.WORK[count] - first, stops
    finally:
        journal.poll = real_poll


@pytest.mark.parametrize("name", [name if name in QUICK else pytest.param(name, marks=slow) for name in RUNS])
def test_a_run_that_is_stopped_again_and_again_loses_little_each_time(name, tmp_path, monkeypatch):
    real = iterations._looked_up
    first_logs = {}
    begun_twice = 0

    def watched(log, *arguments):
        nonlocal begun_twice
        method, fingerprint, earlier = real(log, *arguments)
        begun_twice += first_logs.setdefault((method, fingerprint.tobytes()), log) is not log and earlier is None
        return method, fingerprint, earlier

    monkeypatch.setattr(iterations, "_looked_up", watched)
    expected, unbroken, found, spent, stops = in_pieces(name, tmp_path)
    is_newton = RUNS[name][-1] == "newton_steps"
    assert stops >= 3
    assert found == pytest.approx(expected, rel=1e-8 if is_newton else 1e-6)
    if name in ("skiba", "solve"):
        # A resumed solve may end a little elsewhere. At a branch point, or where a constant effort collapses the stock,
        # that decides the course, and the solves on another course are new. So count those that were begun twice.
        assert begun_twice <= stops
        assert spent <= 1.2 * unbroken
    elif is_newton:
        assert spent <= unbroken + 3 * stops
    else:
        # A quasi-Newton method loses its memory too, and each earlier ascent is evaluated again.
        assert stops <= 10


@slow
def test_ranks_that_share_a_solve_go_on_with_it(tmp_path):
    code = f"""
import json, test_resuming
from mpi4py import MPI
names = ("simulate", "compete", "solve with ages")
found = [test_resuming.in_pieces(name, f"{tmp_path}/{{name}}", 4) for name in names]
MPI.COMM_WORLD.rank or print(json.dumps(found))
"""
    for expected, unbroken, found, spent, stops in on_ranks(2, code):
        assert stops >= 2
        assert found == pytest.approx(expected, rel=1e-6)
        assert spent <= 1.2 * unbroken + 4 * stops


def test_a_finished_run_is_resumed_without_a_step_and_overwritten_with_all(tmp_path):
    case = fh.load(ROOT / "tests/cases/loose-quota.toml")
    first = fh.solve(case, out=tmp_path, report=False).summary
    resumed = fh.solve(case, out=tmp_path, report=False, resume=True).summary
    assert (resumed["work"]["newton_steps"], resumed["value"]) == (0, pytest.approx(first["value"], rel=1e-12))
    assert not list(tmp_path.rglob("*.under-way.npz"))
    assert fh.solve(case, out=tmp_path, report=False, overwrite=True).summary["work"] == first["work"]


@slow
def test_a_failure_is_not_repeated_from_the_log_under_other_options(tmp_path):
    words = ("steady", "coast", "--set", "domain.size=2", "--out", tmp_path, "--checkpoint-seconds", 0, "--no-report")
    assert cli(*words, env={"PETSC_OPTIONS": "-snes_max_it 1"}).returncode == 1
    assert cli(*words, "--resume").returncode == 0


def test_a_log_that_is_damaged_or_too_new_is_named(tmp_path):
    case = fh.load("coast", {"domain.size": 2})
    fh.steady(case, out=tmp_path, report=False)
    file = next(tmp_path.rglob("*.ended.npz"))
    np.savez(file, index=np.frombuffer(json.dumps({"format": 2}).encode(), dtype=np.uint8))
    assert "upgrade fe-harvest" in refusal(fh.steady, case, out=tmp_path, resume=True)
    file.write_bytes(file.read_bytes()[:50])
    assert f"{file.name}: it is missing or damaged" in refusal(fh.steady, case, out=tmp_path, resume=True)
