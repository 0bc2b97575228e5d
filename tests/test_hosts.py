"""Runs on two test hosts, which are network namespaces of this machine, with both stacks and under a real Slurm."""

import fcntl
import json
import os
import shlex
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from importlib.metadata import distributions
from pathlib import Path

import pytest
from helpers import OFFICIAL_STACK, ROOT, execute

import fe_harvest as fh

pytestmark = pytest.mark.slow
HOSTS = str(ROOT / "tests/cluster/hosts")
SLURM = str(ROOT / "tests/cluster/slurm")
STACKS = {"wheel": Path(sys.prefix), "official": OFFICIAL_STACK}
#: How each stack's launcher starts one rank on each host.
ON_BOTH = {
    "wheel": ["-launcher", "ssh", "-launcher-exec", HOSTS, "-hosts", "hca,hcb", "-n", "2"],
    "official": ["--prtemca", "plm_ssh_agent", HOSTS, "--host", "hca,hcb", "-n", "2"],
}


def programs_of(stack):
    """Return the folder of a stack's programs, or skip the test if it is not here."""
    if stack == "wheel" and not any(distributions(name="mpich")):
        pytest.skip("this Python's MPI is not the wheel's")
    if not (STACKS[stack] / "bin/fe-harvest").exists():
        pytest.skip(f"the {stack} stack is absent: docker/cluster-stack.sh builds it")
    return STACKS[stack] / "bin"


def require_programs(*names):
    for name in names:
        if not shutil.which(name):
            pytest.skip(f"{name} is absent")


@contextmanager
def running(script, env):
    try:
        done = execute([script, "up"], env)
        assert done.returncode == 0, done.stderr
        yield
    finally:
        execute([script, "down"], env)


@pytest.fixture
def on_host():
    """Runs a command on the first host. The hosts' names are the whole machine's, so one test has them at a time."""
    if os.geteuid():
        pytest.skip("the test hosts need root")
    require_programs("ip", "nsenter", "unshare")
    # The paths of Slurm's sockets must be short.
    with open(Path(tempfile.gettempdir()) / "fe-harvest-hosts.lock", "w") as lock, tempfile.TemporaryDirectory() as top:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if execute(["unshare", "--net", "--mount", "true"]).returncode:
            pytest.skip("this machine lets nobody make namespaces")
        env = {"CLUSTER": top, "SLURM_CONF": f"{top}/slurm/slurm.conf", "PYTHONPATH": str(ROOT)}

        def run(*words, more=None, **options):
            return execute([HOSTS, "hca", shlex.join(map(str, words))], env | (more or {}), **options)

        run.env = env
        with running(HOSTS, env):
            yield run


@pytest.fixture
def under_slurm(on_host):
    require_programs("slurmctld", "slurmd", "munged", "sbatch")
    with running(SLURM, on_host.env):
        yield on_host


@pytest.fixture(scope="module")
def value_of_the_lake():
    return fh.solve("lake").value


@pytest.mark.parametrize("stack", STACKS)
def test_a_lake_on_two_hosts_is_worth_what_it_is_on_one_rank(stack, on_host, value_of_the_lake, tmp_path):
    programs = programs_of(stack)
    solve = [programs / "fe-harvest", "solve", "lake", "--json", "--out", tmp_path / "run"]
    done = on_host(programs / "mpirun", *ON_BOTH[stack], *solve, timeout=200)
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert (summary["ranks"], summary["value"]) == (2, pytest.approx(value_of_the_lake, rel=1e-8))


def test_a_users_own_transport_stands_and_a_script_that_starts_mpi_first_is_warned(on_host):
    programs = programs_of("wheel")
    code = "import os, fe_harvest; print(os.environ['MPIR_CVAR_CH4_NETMOD'], os.uname().nodename)"
    both = [programs / "mpirun", *ON_BOTH["wheel"], programs / "python"]
    assert sorted(on_host(*both, "-c", code).stdout.split()) == ["hca", "hcb", "ofi", "ofi"]
    assert on_host(*both, "-c", code, more={"MPIR_CVAR_CH4_NETMOD": "ucx"}).stdout.count("ucx") == 2
    # In the environment that `./run` makes, the default is set before any script. This undoes that.
    late = "import os; os.environ.pop('MPIR_CVAR_CH4_NETMOD', 0); from mpi4py import MPI; import fe_harvest as f; "
    late += "from fe_harvest.api.running import require_libraries; require_libraries(f.load('lake'), MPI.COMM_WORLD)"
    assert on_host(*both, "-c", late, timeout=60).stderr.count("set MPIR_CVAR_CH4_NETMOD=ofi") == 1


def waited_for(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it took too long"
        time.sleep(0.2)


@pytest.mark.parametrize(("stack", "signalled"), [("wheel", []), ("official", ["--batch"])])
def test_a_slurm_job_is_signalled_requeued_and_finished(stack, signalled, under_slurm, value_of_the_lake, tmp_path):
    path = {"PATH": f"{programs_of(stack)}:/usr/bin:/bin"}
    log = tmp_path / "job.log"
    script = [ROOT / "docker/solve.slurm", "lake", "--no-report"]
    job = under_slurm("sbatch", "--parsable", "-N2", "-n2", "-o", log, *script, more=path, cwd=tmp_path).stdout.strip()

    def has_said(words):
        return log.exists() and words in log.read_text()

    def state():
        return under_slurm("squeue", "-h", "-t", "all", "-j", job, "-o", "%T").stdout.strip()

    waited_for(lambda: has_said("refining to") or state() not in ("PENDING", "RUNNING"), 150)
    under_slurm("scancel", "--signal=USR1", *signalled, job)
    waited_for(lambda: state() not in ("RUNNING", "COMPLETING"), 100)
    assert has_said("checkpoint is saved") and state() == "PENDING", log.read_text()
    waited_for(lambda: state() not in ("PENDING", "RUNNING", "COMPLETING"), 200)
    assert state() == "COMPLETED", log.read_text()
    summary = json.loads((tmp_path / "runs/lake/summary.json").read_text())
    assert (summary["ranks"], summary["value"]) == (2, pytest.approx(value_of_the_lake, rel=1e-8))
    assert has_said("resuming")


def test_doctor_tries_an_exchange_between_the_nodes_of_a_job(under_slurm):
    doctor = ["salloc", "-N2", programs_of("wheel") / "fe-harvest", "doctor"]
    assert "ok    an exchange between hosts: it ends, on hca and hcb" in under_slurm(*doctor).stdout
    hung = under_slurm(*doctor, more={"MPIR_CVAR_CH4_NETMOD": "ucx"})
    if "ok    an exchange between hosts: it ends" in hung.stdout:
        pytest.skip("UCX hangs by a race, which did not show this time")
    assert (hung.returncode, "FAIL  an exchange between hosts" in hung.stdout) == (1, True)
    assert "set MPIR_CVAR_CH4_NETMOD=ofi" in hung.stdout


@pytest.mark.parametrize("plugin", ["pmix", "none"])
def test_the_wrong_plugin_of_slurm_is_named_once(plugin, under_slurm, tmp_path):
    steady = [programs_of("wheel") / "fe-harvest", "steady", "hake", "--out", tmp_path / "run"]
    done = under_slurm("srun", "-N2", f"--mpi={plugin}", *steady)
    assert (done.returncode, done.stderr.count("srun --mpi=pmi2")) == (2, 1), done.stderr
