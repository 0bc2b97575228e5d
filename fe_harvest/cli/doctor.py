"""Checks of the installation. Each runs in a process of its own, since a broken library can crash."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

from fe_harvest.cli.exchange import HANG, SECONDS
from fe_harvest.runtime.environment import TRANSPORT_CURE
from fe_harvest.runtime.launcher import SIZE_VARIABLES, launched_rank, slurm_launcher
from fe_harvest.runtime.terminal import print_message

_PYTHON = [sys.executable, "-c"]
_SECONDS_TO_END = 5
#: With these, two ranks on one host talk over TCP: for MPICH, and for Open MPI.
_AS_IF_APART = {
    "MPIR_CVAR_NOLOCAL": "1",
    "UCX_TLS": "tcp,self",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
_RANKS = (
    "from mpi4py import MPI; c = MPI.COMM_WORLD; assert c.allreduce(1) == 2, 'each process is "
    "alone'; c.rank or print('two ranks talk to each other')"
)
_SOLVE = (
    "import fe_harvest as f; v = f.steady('coast').value; assert abs(v - 4.094872) < 1e-4, "
    "v; print('the coast example gives its reference value')"
)
_RELEASE = "from fe_harvest.runtime.releases import require_release; require_release"
_STACK = "from fe_harvest.runtime.releases import require_stack; require_stack()"
_LIBRARY = "from mpi4py import MPI; print(*MPI.Get_library_version().split()[:3])"
#: What is checked, whether fe-harvest needs it, how, and what to do if it fails.
_CHECKS = [
    (
        "MPI",
        True,
        _LIBRARY,
        "install mpi4py and an MPI library",
    ),
    (
        "DOLFINx",
        True,
        f"{_STACK}; import dolfinx; print(dolfinx.__version__)",
        "install DOLFINx 0.11 on a real PETSc. Its wheel needs glibc 2.34: see docs/install.md",
    ),
    (
        "PETSc",
        True,
        f"{_STACK}; from petsc4py import PETSc as P; assert P.Sys.hasExternalPackage('mumps'), 'no MUMPS'; "
        "print('.'.join(map(str, P.Sys.getVersion())), 'with hypre' * P.Sys.hasExternalPackage('hypre'))",
        "use a real-valued PETSc with MUMPS, and no petsc4py from PyPI beside the DOLFINx wheel",
    ),
    (
        "petsc4py",
        True,
        f"import petsc4py; v = petsc4py.__version__; {_RELEASE}('petsc4py', v); print(v)",
        "use a DOLFINx that is built on a newer PETSc",
    ),
    (
        "SLEPc",
        True,
        "from mpi4py import MPI; import dolfinx; from slepc4py import SLEPc; print(*SLEPc.Sys.getVersion(), sep='.')",
        "install slepc4py with DOLFINx",
    ),
    (
        "C compiler",
        True,
        "from fe_harvest.geometry.spaces.compiler import c_compiler; c = c_compiler(); assert c, 'not found'; print(c)",
        "install gcc, or set CC",
    ),
    ("a small solve", True, _SOLVE, "mend the faults above; forms also need Python's headers (python3-dev)"),
    (
        "Gmsh",
        True,
        "import gmsh; print(gmsh.__version__)",
        "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1",
    ),
    (
        "GIS files",
        True,
        "import pyogrio, pyproj, rasterio, shapely; print('GDAL', pyogrio.__gdal_version_string__)",
        "pip install pyogrio pyproj rasterio shapely",
    ),
    (
        "VTK",
        False,
        f"import vtkmodules; v = vtkmodules.__version__; {_RELEASE}('VTK', v); print(v)",
        "for Result.plot: pip install --upgrade vtk",
    ),
    (
        "PyVista",
        False,
        "import pyvista as p; s = p.Plotter(off_screen=True); s.add_mesh(p.Sphere()); "
        "s.screenshot(); print('renders without a screen')",
        "for Result.plot: apt-get install libosmesa6",
    ),
]


class _Check(NamedTuple):
    name: str
    #: Whether fe-harvest cannot do without it.
    is_needed: bool
    command: list[str]
    advice: str
    seconds: float = 120
    #: Defaults for its environment.
    variables: Mapping[str, str] = {}


def _attempt(check: _Check) -> tuple[bool, str]:
    """Return whether it worked, and the last line that it printed."""
    environment = {**check.variables, **os.environ}
    try:
        job = subprocess.Popen(check.command, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, text=True, env=environment)
    except OSError as error:
        return False, str(error)[-200:]
    try:
        out, err = job.communicate(timeout=check.seconds)
    except subprocess.TimeoutExpired:
        # A launcher ends its ranks if it is asked to end, and leaves them if it is killed.
        job.terminate()
        with suppress(subprocess.TimeoutExpired):
            job.communicate(timeout=_SECONDS_TO_END)
        job.kill()
        return False, f"no end after {check.seconds:g} s"
    if job.returncode and HANG in err:
        return False, HANG
    lines = [line.strip() for line in (err if job.returncode else out).splitlines() if line.strip("- ")]
    return job.returncode == 0, lines[-1] if lines else f"exit code {job.returncode}"


def _launcher_checks() -> list[_Check]:
    two_ranks = ["-n", "2", *_PYTHON, _RANKS]
    beside = Path(sys.executable).with_name("mpirun")
    on_path = shutil.which("mpirun")
    library = _attempt(_Check("MPI", True, [*_PYTHON, _LIBRARY], ""))[1]
    srun = slurm_launcher(library)
    is_in_job = "SLURM_JOB_ID" in os.environ
    if not (beside.exists() or on_path) and shutil.which("srun"):
        advice = "run `fe-harvest doctor` in a job of two tasks (salloc -n 2); `srun --mpi=list` shows the plug-ins"
        # Outside a job srun would queue one, so it is not tried.
        untried = [*_PYTHON, "raise SystemExit('not tried outside a job')"]
        checks = [_Check(" ".join(srun), False, [*srun, *two_ranks] if is_in_job else untried, advice)]
        return checks + [_exchange(srun, srun, library)] * is_in_job
    launcher = str(beside) if beside.exists() else on_path or "mpirun"
    checks = [_Check(launcher, True, [launcher, *two_ranks], "use the mpirun of the MPI that mpi4py loads")]
    if on_path and not Path(on_path).samefile(launcher):
        advice = f"it does not work with this MPI: use {launcher}"
        checks.append(_Check(f"{on_path} on PATH", False, [on_path, *two_ranks], advice))
    return [*checks, _exchange([launcher], srun, library)]


def _exchange(launcher: list[str], srun: list[str], library: str) -> _Check:
    """Return the exchange between two nodes of a Slurm job, or else between two ranks that talk over TCP."""
    program = ["-n", "2", sys.executable, "-m", "fe_harvest.cli.exchange"]
    advice = "check the network settings of this MPI" if "Open MPI" in library else TRANSPORT_CURE
    if os.environ.get("SLURM_JOB_NUM_NODES", "1") not in ("", "1") and shutil.which("srun"):
        return _Check("an exchange between hosts", True, [*srun, "-N", "2", *program], advice, 6 * SECONDS)
    return _Check("an exchange as between hosts", False, [*launcher, *program], advice, 3 * SECONDS, _AS_IF_APART)


def doctor() -> int:
    if any(os.environ.get(variable, "") not in ("", "1") for variable in SIZE_VARIABLES):
        if launched_rank() == 0:
            print_message("Run `fe-harvest doctor` without mpirun or srun: it starts its own ranks.")
        return 2
    checks = [_Check(name, needed, [*_PYTHON, code], advice) for name, needed, code, advice in _CHECKS]
    healthy = True
    for check in checks + _launcher_checks():
        works, words = _attempt(check)
        # A hang is a fault wherever it shows, even if a check that cannot be made here is none.
        fails = not works and (check.is_needed or words == HANG)
        healthy = healthy and not fails
        verdict = "ok  " if works else "FAIL" if fails else "warn"
        print_message(f"{verdict}  {check.name}: {words}" + ("" if works else f"\n      {check.advice}"), sys.stdout)
    return 0 if healthy else 1
