import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import pytest

import fe_harvest as fh
from fe_harvest.cli.main import main

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data folder is absent")
#: `.ci/run` builds these two.
OFFICIAL_STACK = ROOT / ".cluster"
PVBATCH = shutil.which("pvbatch", path=f"{ROOT / '.paraview/bin'}:{os.environ['PATH']}")
needs_paraview = pytest.mark.skipif(not (PVBATCH and shutil.which("xvfb-run")), reason="pvbatch or xvfb-run is absent")


def pvbatch(script, arguments, folder):
    (folder / "script.py").write_text(script)
    # ParaView takes the first Python on the path for its own.
    path = f"{Path(PVBATCH).parent}:/usr/bin:/bin"
    return execute(["xvfb-run", "-a", PVBATCH, folder / "script.py", *arguments], {"PATH": path, "PYTHONPATH": ""})


def launcher(ranks):
    beside = Path(sys.executable).with_name("mpirun")
    return [str(beside) if beside.exists() else "mpirun", "-n", str(ranks)] if ranks > 1 else []


def command(*words, ranks=1):
    return [*launcher(ranks), sys.executable, "-m", "fe_harvest", *map(str, words)]


def execute(words, env=None, cwd=None, timeout=600):
    # MPICH ends its ranks itself when this runs out.
    env = {**os.environ, "MPIEXEC_TIMEOUT": str(timeout), **(env or {})}
    return subprocess.run(
        words, capture_output=True, text=True, env=env, cwd=cwd, timeout=timeout + 10, stdin=subprocess.DEVNULL
    )


def cli(*words, ranks=1, **options):
    return execute(command(*words, ranks=ranks), **options)


def cli_here(*words, cwd="."):
    """The command on one rank, in this process, which saves loading the libraries again."""
    out, err = io.StringIO(), io.StringIO()
    with chdir(cwd), redirect_stdout(out), redirect_stderr(err):
        code = main(list(map(str, words)))
    return subprocess.CompletedProcess(words, code, out.getvalue(), err.getvalue())


def summary_of(*words, out, **options):
    is_plain = options.get("ranks", 1) == 1 and not options.keys() - {"ranks"}
    words = (*words, "--json", "--out", out)
    done = cli_here(*words) if is_plain else cli(*words, **options)
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


def on_ranks(ranks, code, **options):
    """Run Python code under MPI, and return the JSON that it prints."""
    done = execute([*launcher(ranks), sys.executable, "-m", "mpi4py", "-c", code], cwd=ROOT / "tests", **options)
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


def refusal(call, *arguments, **keywords):
    with pytest.raises(fh.InputError) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


def problem_of(case):
    from fe_harvest.case.continuous import ModelBuilder
    from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
    from fe_harvest.families.spatial.discrete.problem import DiscreteProblem

    model = ModelBuilder(case).model
    return DiscreteProblem(model, Meshes(model, MPI.COMM_WORLD, MESH_BYTES).finest())


def stock_of(case):
    """The one stock of a cohort case, with its columns."""
    from fe_harvest.case.cohorts import FisheryBuilder

    fishery = FisheryBuilder(case).fishery
    gear = {name: getattr(fishery.table, name)[0] for name in ("selectivity", "discard_selectivity")}
    return SimpleNamespace(**vars(fishery.stocks[0]), **vars(fishery.table) | gear)
