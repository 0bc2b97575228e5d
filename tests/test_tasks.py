"""Ranks that take independent tasks on their own copies of the coarsest meshes."""

import meshio
import numpy as np
import pytest
from helpers import ROOT, on_ranks, summary_of

import fe_harvest as fh

DEALT = """
import json, time
from pathlib import Path
from mpi4py import MPI
from fe_harvest.errors import Interrupted, SolverError
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import Store
from fe_harvest.runtime.tasks import TaskPool
comm = MPI.COMM_WORLD
pool, found = TaskPool(comm), {}
own = pool.known(lambda: "no pickle could carry this")

def task():
    journal.note(f"from {comm.rank}")
    journal.WORK["tasks"] += 1
    return comm.rank, own, pool.once(lambda: comm.rank)

def failing():
    raise SolverError(f"on {comm.rank}")

def endless():
    while True:
        journal.poll()

with journal.recording(journal.Journal(comm, store=Store(comm, Path(%r)))) as book:
    results = list(pool.map([task] * 5))
    found["ranks"] = [(rank, inner) for rank, thing, inner in results if thing is own]
    found["notes"], found["work"] = book.notes, journal.WORK["tasks"]
    pair = pool.map([lambda: 7, failing])
    first = next(pair)
    try:
        next(pair)
    except SolverError as error:
        found["pair"] = [first, str(error)]
    book.stop_requested = comm.rank == 2
    try:
        next(pool.map([endless, endless]))
    except Interrupted as stop:
        found["stop"] = str(stop)
found = comm.gather(found)
if found:
    print(json.dumps(found))
"""


def test_all_ranks_get_the_results_notes_and_errors_of_tasks_and_heed_a_stop_that_one_idle_rank_got(tmp_path):
    expected = {
        "ranks": [[rank, rank] for rank in (0, 1, 2, 0, 1)],
        "notes": ["from 0", "from 1", "from 2"],
        "work": 5,
        "pair": [7, "on 1"],
        "stop": "nothing was worth saving yet",
    }
    assert on_ranks(3, DEALT % str(tmp_path), timeout=60) == [expected] * 3


def two_cells(folder):
    corners = np.array([[0, 0], [4, 0], [4, 3], [0, 3.0]])
    meshio.write_points_cells(folder / "two.xdmf", corners, {"triangle": [[0, 1, 2], [0, 2, 3]]})
    return folder / "two.xdmf"


@pytest.mark.slow
def test_a_file_of_two_cells_is_solved_on_three_ranks_as_on_one(tmp_path):
    changes = {"domain.file": str(two_cells(tmp_path)), "domain.size": 1.3, "species.v.growth": "v * (1 - v)"}
    alone = fh.solve(fh.load("lake", changes)).summary
    words = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    shared = summary_of("solve", "lake", *words, "--no-report", out=tmp_path / "run", ranks=3)
    assert (shared["mesh"], shared["checks"]) == (alone["mesh"], alone["checks"])
    assert shared["value"] == pytest.approx(alone["value"], rel=1e-9)
    assert shared["error_estimate"] == pytest.approx(alone["error_estimate"], rel=1e-4)
    assert shared["best_constant"]["value"] == pytest.approx(alone["best_constant"]["value"], rel=1e-7)


def figures_of_all_verbs(file):
    """On a mesh that is too coarse for two ranks until it is halved."""
    water = {"domain": {"file": file, "size": 1.3, "boundaries": {"left": "x < 0.01", "right": "x > 3.99"}}}
    ages = fh.load(ROOT / "tests/cases/patchy.toml", water | {"age.cells": 12})
    lake = fh.load("lake", {"domain.file": file, "domain.size": 1.3, "species.v.growth": "v * (1 - v)"})
    pond = fh.load("selective", {"domain": {"file": file, "size": 2.6}, "age.cells": 32})
    state, plan, path = fh.steady(lake), fh.solve(ages), fh.solve(lake)
    paths = [
        fh.compete(fh.load("two-shores", water | {"horizon": 0.5})),
        fh.solve(lake, seed=path),
        fh.solve(lake.set({"discount": 0.1}), start=state),
        fh.solve(ages, seed=plan, start=plan),
    ]
    states = [fh.steady(lake, seed=state), fh.steady(pond)]
    figures = [run.summary[key] for run in paths for key in ("value", "error_estimate")]
    figures += [run.summary[key] for run in states for key in ("profit", "profit_error_estimate")]
    shallow = fh.load("shallow-lake", {"b": 0.65, "domain.size": 4})
    figures.append(fh.skiba(shallow, "species.P.initial", 1.2).summary["value"])
    return [*figures, fh.periodic(pond, period=15).summary["cycle"]["profit"]]


@pytest.mark.slow
def test_games_ages_and_seeded_runs_use_the_same_coarse_meshes_on_two_ranks_as_on_one(tmp_path):
    file = str(two_cells(tmp_path))
    code = (
        "import json; from mpi4py import MPI; from test_tasks import figures_of_all_verbs\n"
        f"figures = figures_of_all_verbs({file!r})\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(figures))"
    )
    assert on_ranks(2, code) == pytest.approx(figures_of_all_verbs(file), rel=1e-6)
