"""What a cluster does to a run: signals, failing ranks, separate disks, Slurm and old libraries."""

import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import petsc4py
import pytest
from helpers import ROOT, execute, launcher, refusal
from test_install import script

import fe_harvest as fh
from fe_harvest.cli import doctor
from fe_harvest.errors import Interrupted, SolverError
from fe_harvest.runtime import environment, journal
from fe_harvest.runtime.launcher import slurm_launcher
from fe_harvest.runtime.resources import cgroup_limit, memory_available, pooled_memory, require_memory


def signalling(monkeypatch, owner, name, at_call):
    """Send SIGUSR1 in this call of a function. The list that is returned grows by one with each call."""
    real, calls = getattr(owner, name), []

    def counted(*arguments, **keywords):
        calls.append(name)
        if len(calls) == at_call:
            signal.raise_signal(signal.SIGUSR1)
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_sigusr1_saves_a_cohort_branch_which_goes_on_where_it_stopped(tmp_path, monkeypatch):
    from fe_harvest.families.cohort.branches import StationaryFamily

    calls = signalling(monkeypatch, StationaryFamily, "spectrum", at_call=5)
    with pytest.raises(Interrupted, match="checkpoint is saved"):
        fh.branch("hake", "discount_factor", 0.8, out=tmp_path, report=False)
    assert len(calls) == 5
    resumed = fh.branch("hake", "discount_factor", 0.8, out=tmp_path, report=False, resume=True)
    assert len(calls) == len(resumed.tables["branch-0"]["effort"])


def test_a_stop_is_heeded_among_cycles_and_within_the_trials_of_a_parameter(tmp_path, monkeypatch):
    from fe_harvest.api import optimising
    from fe_harvest.families.cohort import pulses

    periods = signalling(monkeypatch, pulses, "pulse_patterns", at_call=1)
    with pytest.raises(Interrupted):
        fh.periodic("hake", out=tmp_path / "cycles")
    trials = signalling(monkeypatch, optimising, "family_of", at_call=1)
    with pytest.raises(Interrupted):
        fh.steady("coast", optimise=("c", 0.1, 1), out=tmp_path / "trials")
    assert (len(periods), len(trials)) == (1, 1)


def test_a_stop_is_heeded_within_a_krylov_solve(tmp_path):
    from mpi4py import MPI

    import numpy as np

    from fe_harvest.runtime.storage import Store
    from fe_harvest.solvers.linear.ksp import Krylov

    book, products = journal.Journal(MPI.COMM_SELF, store=Store(MPI.COMM_SELF, tmp_path)), []

    def apply(x):
        products.append(x.copy())
        book.stop_requested = len(products) >= 3
        return np.arange(1, 101) * x

    solver = Krylov(MPI.COMM_SELF, 100, apply)
    with journal.recording(book), pytest.raises(Interrupted):
        solver.solve(np.ones(100))
    solver.close()
    assert len(products) == 3


@pytest.mark.parametrize("error", [Interrupted, SolverError])
def test_a_search_for_eigenvalues_ends_cleanly_at_a_stop_or_a_singular_operator(error):
    from mpi4py import MPI

    import numpy as np

    from fe_harvest.solvers.linear.spectra import eigenvalues_near

    products = []

    def inverse(x):
        products.append(x.copy())
        if len(products) == 3 and error is Interrupted:
            raise Interrupted
        return x / np.arange(1, 101) * (np.nan if len(products) == 3 else 1)

    with pytest.raises(error):
        eigenvalues_near(MPI.COMM_SELF, 100, inverse, 0.0, lambda _: True)
    assert len(products) == 3


def test_a_continued_branch_keeps_the_points_before_one_that_fails(tmp_path, monkeypatch):
    from fe_harvest.families.spatial.steady.branches import SteadyFamily

    real, calls = SteadyFamily.state, []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) > 3:
            raise SolverError("singular")
        return real(*arguments)

    monkeypatch.setattr(SteadyFamily, "state", failing)
    with pytest.raises(SolverError, match="after 3 points: singular"):
        fh.branch(fh.load("coast", {"domain.size": 2}), "rho", 0.031, out=tmp_path)
    assert len(next(tmp_path.rglob("branch-0.csv")).read_text().splitlines()) == 1 + 3


FAILS_ALONE = """
from mpi4py import MPI
import numpy as np, fe_harvest as fh
from fe_harvest.runtime import failures
failures._GRACE_SECONDS = failures._STAGGER_SECONDS = 0.1
comm = MPI.COMM_WORLD
def halved(x):
    if comm.rank:
        raise MemoryError
    return comm.allreduce(1) * x / 4
"""
PLACES = {
    "krylov": "from fe_harvest.solvers.linear.ksp import Krylov; Krylov(comm, 3, halved).solve(np.ones(3))",
    "tao": "from fe_harvest.solvers.reduced_space import Ascent; one = np.ones(3)\n"
    "ascent = Ascent(comm, lambda x: (0.0, one), one / 6, -one, one, 1e-9); ascent.begin(0 * one)\n"
    "ascent.objective = lambda x: (1.0, halved(x)); ascent.quasi_newton(5)",
    "api": (
        "from fe_harvest.families.cohort import verbs; "
        "verbs.steady = lambda *_: halved(1); fh.steady('hake', out='run')"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
def test_an_error_on_one_rank_ends_a_script(place, tmp_path):
    done = execute([*launcher(2), sys.executable, "-c", FAILS_ALONE + PLACES[place]], cwd=tmp_path, timeout=60)
    assert (done.returncode != 0, done.stderr.count("(rank 1): failed: out of memory")) == (True, 1)


SEPARATE_DISKS = """
import os
from mpi4py import MPI
import fe_harvest as fh
from fe_harvest.runtime import storage
storage.SECONDS_TO_APPEAR = 0.1
os.chdir(f"node-{MPI.COMM_WORLD.rank}")
os.environ["XDG_CACHE_HOME"] = os.getcwd()
try:
    fh.steady("hake", out="run")
except fh.InputError as error:
    print(error)

import ufl
from dolfinx import fem, mesh
from fe_harvest.geometry.spaces.compiler import cache_folder, compiled
length = 1 * ufl.dx(mesh.create_unit_interval(MPI.COMM_WORLD, 8))
def build(comm, options):
    return fem.form(length, jit_options=options, jit_comm=comm)
if MPI.COMM_WORLD.rank:
    # A killed compiler leaves a source without its mark.
    compiled(MPI.COMM_SELF, build)
    next(cache_folder().glob("*.cached")).unlink()
form = compiled(MPI.COMM_WORLD, build)
print("length", round(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)), 9))
"""


@pytest.mark.slow
def test_on_separate_disks_the_run_folder_is_refused_and_a_stale_form_is_compiled_again(tmp_path):
    for rank in range(2):
        (tmp_path / f"node-{rank}").mkdir()
    done = execute([*launcher(2), sys.executable, "-m", "mpi4py", "-c", SEPARATE_DISKS], cwd=tmp_path, timeout=60)
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("does not see the run folder"), done.stdout.count("1.0")) == (2, 2)
    assert not list(tmp_path.glob("*/run"))


@pytest.mark.parametrize(
    ("line", "tree", "file", "unlimited"),
    [
        ("0::", "", "memory.max", "max"),
        ("0::", "", "memory.high", "max"),
        ("7:cpu,memory:", "memory", "memory.limit_in_bytes", str(2**63)),
    ],
)
def test_the_memory_limit_of_a_slurm_job_is_found(line, tree, file, unlimited, tmp_path):
    script(tmp_path / "proc/self/cgroup", "").write_text(f"{line}/slurm/job_7/step_0/task_1\n")
    for group, limit in {"": unlimited, "slurm/job_7": 4000, "slurm/job_7/step_0/task_1": unlimited}.items():
        script(tmp_path / "sys/fs/cgroup" / tree / group / file, "").write_text(f"{limit}\n")
    assert cgroup_limit(tmp_path) == ("slurm/job_7", 4000)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": "300"}, 300),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "4"}, 400),
        ({"MEM_PER_GPU": "100", "GPUS_ON_NODE": "2"}, 200),
    ],
)
def test_the_memory_that_slurm_grants_is_all_that_there_is(variables, mebibytes, monkeypatch):
    from mpi4py import MPI

    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_available(MPI.COMM_SELF) == mebibytes * 2**20
    monkeypatch.setenv(f"SLURM_{next(iter(variables))}", "0")
    assert memory_available(MPI.COMM_SELF) > 2**30


def test_memory_that_ranks_share_counts_once():
    assert pooled_memory([("a", 64, "job", 4), ("a", 64, "job", 4), ("b", 64, "job", 4)]) == 8
    assert pooled_memory([("a", 64, "task_0", 4), ("a", 64, "task_1", 4), ("b", 2, "", float("inf"))]) == 10


def test_the_memory_guard_counts_the_ranks(monkeypatch):
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", "8")
    require_memory(SimpleNamespace(size=8), 5e9, "a mesh", "")
    message = refusal(require_memory, SimpleNamespace(size=64), 5e9, "a mesh", "")
    assert "about 11.3 GB" in message
    assert "6.3 GB is for running on 64 ranks" in message
    assert "ranks" not in refusal(require_memory, SimpleNamespace(size=2), 9e9, "a mesh", "")


def test_doctor_uses_srun_where_there_is_no_mpirun(tmp_path, monkeypatch, capsys):
    assert slurm_launcher("Open MPI v5.0.3,") == ["srun", "--mpi=pmix"]
    script(tmp_path / "srun", 'echo "started with $1 $2 $3"')
    script(tmp_path / "python", "echo MPICH; case $2 in raise*) exit 1;; esac")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(doctor, "_PYTHON", [sys.executable, "-c"])
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert (doctor.doctor(), "warn  srun" in capsys.readouterr().out) == (0, True)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert (doctor.doctor(), "started with --mpi=pmi2 -n 2" in capsys.readouterr().out) == (0, True)


def test_old_libraries_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(petsc4py, "__version__", "3.23.4")
    assert "needs 3.23.5 or newer" in refusal(fh.steady, "coast")
    script(tmp_path / "bin/uname", "echo Linux x86_64")
    script(tmp_path / "bin/getconf", "echo glibc 2.28")
    done = execute([shutil.copy(ROOT / "run", tmp_path)], {"PATH": f"{tmp_path / 'bin'}:/usr/bin:/bin"})
    assert (done.returncode, "needs glibc 2.34" in done.stderr) == (1, True)


VERBS = {
    "solve": lambda: fh.solve("coast"),
    "steady": lambda: fh.steady("selective"),
    "branch": lambda: fh.branch("coast", "c", 0.2),
    "compete": lambda: fh.compete("two-shores"),
    "periodic": lambda: fh.periodic("selective"),
    "simulate": lambda: fh.simulate("coast", {"k": 0.1}),
    "skiba": lambda: fh.skiba("shallow-lake", "species.P.initial", 1),
    "mesh": lambda: fh.mesh("lake"),
    "forms": lambda: fh.forms("coast"),
}


@pytest.mark.parametrize("verb", VERBS)
def test_another_dolfinx_and_a_complex_petsc_are_refused_by_name(verb, monkeypatch):
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    assert "complex numbers (complex128)" in refusal(VERBS[verb])
    monkeypatch.setattr(dolfinx, "__version__", "0.10.0.post2")
    assert "this is DOLFINx 0.10.0.post2, and fe-harvest needs DOLFINx 0.11" in refusal(VERBS[verb])


@pytest.mark.parametrize(("name", "release"), [("4.3.2-h23078de_100", "4.3.2"), ("4.3.2-external_0", None)])
def test_the_mpich_of_conda_is_known_before_it_starts(name, release, tmp_path, monkeypatch):
    script(tmp_path / f"conda-meta/mpich-{name}.json", "")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(sys, "path", [])
    assert environment.packaged_mpich() == release


@pytest.mark.parametrize(("stated", "threads"), [({}, "1 1"), ({"OMP_NUM_THREADS": "3"}, "3 3")])
def test_each_rank_has_one_thread_unless_the_user_asks_for_more(stated, threads):
    code = "import os, fe_harvest; print(os.environ['OMP_NUM_THREADS'], os.environ['OPENBLAS_NUM_THREADS'])"
    done = subprocess.run([sys.executable, "-c", code], env=stated, cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == threads
