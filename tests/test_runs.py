"""Run folders, checkpoints, signals and failures under MPI."""

import json
import os
import selectors
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib.metadata import distributions
from pathlib import Path

import pytest
from helpers import cli, cli_here, command, execute, launcher, refusal, summary_of

import fe_harvest as fh
from fe_harvest.errors import StorageError
from fe_harvest.runtime import storage

SOLVE = ("solve", "coast", "--set", "domain.size=0.4", "--set", "domain.degree=1", "--set", "c=1")
# Along this branch the mesh is stretched, too.
BRANCH = (
    "branch",
    "shallow-lake",
    "--set",
    "domain.size=2",
    "--set",
    "species.P.growth=0.001*x-b*P+P^2/(1+P^2)",
    "--parameter",
    "L",
    "--to",
    16,
)
AGE = ("solve", "prey-predator", "--set", "age.cells=40", "--set", "species.p1.initial=3+x")
AGE_BRANCH = ("branch", "selective", "--set", "age.cells=30", "--parameter", "first_age", "--to", 12)
AGE_SWEEP = ("branch", "pond-rate", "--set", "age.cells=20", "--parameter", "age.max", "--to", 9)


def descendants(pid):
    children = [int(c) for task in Path(f"/proc/{pid}/task").glob("*") for c in (task / "children").read_text().split()]
    return [pid, *(d for child in children for d in descendants(child))]


def kill_and_wait(job):
    """Kill every process of a job, and wait for each, since a killed rank holds its lock longer than mpirun lives."""
    processes = [os.pidfd_open(pid) for pid in reversed(descendants(job.pid))]
    for process in processes:
        # The launcher ends the other ranks when it sees one die.
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(process, signal.SIGKILL)
    for process in processes:
        with selectors.DefaultSelector() as ended:
            ended.register(process, selectors.EVENT_READ)
            assert ended.select(timeout=60), "a killed process did not end"
        os.close(process)
    job.communicate()


def started(words, out, entry, ranks, seconds=0):
    """A running job that has just saved this checkpoint."""
    job = subprocess.Popen(
        command(*words, "--out", out, "--checkpoint-seconds", seconds, ranks=ranks),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    deadline = time.monotonic() + 120
    while not list(out.glob(f"checkpoint/{entry}")):
        assert job.poll() is None and time.monotonic() < deadline, "the job ended before its checkpoint"
        time.sleep(0.005)
    return job


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "entry", "ranks"),
    [
        (SOLVE, "*/path-start-0.*.npz", 1),
        (SOLVE, "*/path-[!s]*-0.json", 1),
        ((*SOLVE, "--set", "domain.rectangle=[[0,0],[12,2]]"), "*/path-[!s]*-1.json", 3),
        (BRANCH, "*/branch-0.json", 1),
        (AGE, "*/path-[!s]*-1.json", 3),
        (AGE_BRANCH, "*/branch-0.json", 1),
        (AGE_SWEEP, "*/point-3.json", 1),
        (("solve", "hake", "--set", "horizon=20"), "*/path-start-0.json", 1),
    ],
)
def test_killed_on_two_ranks_and_resumed_on_another_number(words, entry, ranks, tmp_path):
    words = (*words, "--no-report")
    job = started(words, tmp_path / "run", entry, ranks=2)
    kill_and_wait(job)
    assert not (tmp_path / "run/summary.json").exists()
    again = (*words, "--out", tmp_path / "run", "--resume", "--json")
    done = cli(*again, ranks=ranks) if ranks > 1 else cli_here(*again)
    assert done.returncode == 0, done.stderr
    assert "resuming" in done.stderr or entry.endswith("npz")
    resumed, whole = json.loads(done.stdout), summary_of(*words, out=tmp_path / "whole")
    ends = [run["end"]["profit"] if "end" in run else run["value"] for run in (resumed, whole)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_signals_save_first(number, ranks, tmp_path):
    job = started(
        ("branch", "shallow-lake", "--parameter", "b", "--to", 0.8, "--switch"), tmp_path, "*", ranks, seconds=1000
    )
    while ": point" not in job.stderr.readline():
        assert job.poll() is None
    job.send_signal(number)
    assert "checkpoint is saved" in job.communicate(timeout=60)[1]
    assert list(tmp_path.glob("checkpoint/*/branch-*.json"))


def test_an_earlier_run_is_kept_unless_asked(tmp_path):
    first = fh.steady("hake", out=tmp_path)
    other = fh.load("hake", discount_factor=0.5)
    assert "--overwrite" in refusal(fh.steady, "hake", out=tmp_path)
    assert fh.steady("hake", out=tmp_path, resume=True).value == first.value
    assert "--overwrite" in refusal(fh.steady, other, out=tmp_path)
    assert "cannot be resumed" in refusal(fh.steady, other, out=tmp_path, resume=True)
    refusal(fh.steady, fh.load("hake", discount_factor=2), out=tmp_path, overwrite=True)
    assert fh.open_run(tmp_path).value == first.value
    (tmp_path / "mine.txt").write_text("keep")
    assert fh.steady(other, out=tmp_path, overwrite=True).value == fh.open_run(tmp_path).value != first.value
    assert (tmp_path / "mine.txt").exists()


@pytest.mark.slow
def test_a_full_disk_is_reported_and_spares_the_last_checkpoint(tmp_path, monkeypatch):
    case, real, calls = fh.load("coast", {"domain.size": 1}), storage.np.savez, []

    def fills_up(file, **arrays):
        calls.extend([file] * ("points" in arrays))
        if len(calls) > 3:
            file.write(b"half a file")
            raise OSError(28, "No space left on device")
        real(file, **arrays)

    with monkeypatch.context() as patched, pytest.raises(StorageError, match="No space left"):
        patched.setattr(storage.np, "savez", fills_up)
        fh.solve(case, out=tmp_path, checkpoint_seconds=0)
    assert not list(tmp_path.rglob("*.part"))
    assert list(tmp_path.rglob("path-start-2.json"))
    assert fh.solve(case, out=tmp_path, resume=True).value == pytest.approx(fh.solve(case).value, rel=1e-10)


@pytest.mark.slow
def test_an_unwritable_folder_is_reported_at_once(tmp_path):
    (tmp_path / "file").touch()
    done = cli("solve", "lake", "--out", tmp_path / "file/run", ranks=2)
    assert (done.returncode, done.stderr.count("cannot write"), "meshing" in done.stderr) == (1, 1, False)


@pytest.mark.slow
def test_a_finished_run_seeds_a_finer_mesh(tmp_path):
    fh.solve(fh.load("coast", {"domain.size": 1}), out=tmp_path)
    assert fh.solve("coast", seed=tmp_path).value == pytest.approx(4.63401, rel=1e-5)


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all_with_one_message(tmp_path):
    code = (
        "import sys; from mpi4py import MPI; from fe_harvest.cli.main import "
        "main; from fe_harvest.families.spatial import long_run\n"
        "def starved(*_): raise MemoryError\n"
        "if MPI.COMM_WORLD.rank: long_run._refined_root = starved\n"
        f"sys.exit(main(['steady', 'coast', '--out', {str(tmp_path)!r}]))"
    )
    done = execute([*launcher(3), sys.executable, "-c", code], timeout=60)
    assert (done.returncode != 0, done.stderr.count("out of memory")) == (True, 1)


def test_a_foreign_launcher_is_refused(tmp_path):
    done = cli(
        "steady", "hake", "--out", tmp_path / "run", env={"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    )
    assert (done.returncode, "each is alone" in done.stderr, (tmp_path / "run").exists()) == (2, True, False)


@pytest.mark.skipif(not any(distributions(name="mpich")), reason="the MPI is not the one from pip")
@pytest.mark.parametrize("rank", [0, 1])
def test_a_pmix_launcher_is_refused_before_mpich_can_abort(rank, tmp_path):
    done = cli("steady", "hake", "--out", tmp_path, env={"PMIX_NAMESPACE": "job", "PMIX_RANK": str(rank)})
    assert (done.returncode, done.stderr.count("launcher does not belong")) == (2, 1 - rank)


@pytest.mark.slow
def test_a_killed_compilation_does_no_harm_and_parameters_compile_nothing(tmp_path):
    env, cache = {"XDG_CACHE_HOME": str(tmp_path)}, tmp_path / "fe-harvest"
    summary_of("steady", "coast", out=tmp_path / "a", env=env)
    for built in [*cache.glob("*.cached"), *cache.glob("*.so")]:
        built.unlink()
    summary_of("steady", "coast", out=tmp_path / "b", env=env, timeout=60)
    before = {path: path.stat().st_mtime for path in cache.glob("*.so")}
    summary_of("steady", "coast", "--set", "c=0.3", "--set", "species.v.diffusion=2+x", out=tmp_path / "c", env=env)
    assert before and before == {path: path.stat().st_mtime for path in cache.glob("*.so")}


@pytest.mark.slow
def test_doctor_finds_a_healthy_installation_and_a_missing_compiler():
    healthy = cli("doctor")
    assert (healthy.returncode, "ok    an exchange as between hosts" in healthy.stdout) == (0, True)
    done = cli("doctor", env={"CC": "no-such-compiler"})
    assert (done.returncode, "FAIL  C compiler" in done.stdout) == (1, True)


@pytest.mark.slow
def test_a_folder_is_refused_while_another_run_writes_to_it(tmp_path, monkeypatch):
    from fe_harvest.families.cohort import verbs

    real = verbs.steady
    refusals = []

    def interrupted(*arguments):
        refusals.append(cli("steady", "hake", "--set", "discount_factor=0.5", "--out", tmp_path, "--overwrite"))
        return real(*arguments)

    monkeypatch.setattr(verbs, "steady", interrupted)
    first = fh.steady("hake", out=tmp_path, overwrite=True, report=False)
    assert refusals[0].returncode == 2
    assert f"in use by a run that has not ended (process {os.getpid()}" in refusals[0].stderr
    assert fh.open_run(tmp_path).value == first.value
    first.save(tmp_path, overwrite=True)
    assert not (tmp_path / ".lock").exists()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_sigusr1_during_start_up_is_a_clean_stop(ranks, tmp_path):
    # The signal comes as UFL is imported, and so before PETSc starts.
    code = f"""
import signal, sys
from fe_harvest.cli.main import command
sys.addaudithook(lambda event, args: event == "import" and args[0] == "ufl" and signal.raise_signal(signal.SIGUSR1))
sys.argv[1:] = ["solve", "coast", "--out", {str(tmp_path)!r}]
sys.exit(command())
"""
    done = execute([*launcher(ranks), sys.executable, "-c", code], timeout=60)
    assert (done.returncode, done.stderr.count("fe-harvest: stopped: ")) == (130, 1)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--json"]])
def test_a_run_ends_well_although_its_reader_has_gone(more, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = command("steady", "coast", "--out", tmp_path, *more)
    assert subprocess.run(words, stdout=writer, stderr=writer).returncode == 0
    unread = subprocess.run([*words, "--overwrite", "--quiet"], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (unread.returncode, unread.stderr, (tmp_path / "report.html").exists()) == (0, "", True)
