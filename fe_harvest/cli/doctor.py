"""Checks of the installation. Each runs in a process of its own, since a broken library can crash."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from fe_harvest.runtime.launcher import SIZE_VARIABLES, slurm_launcher

_PYTHON = [sys.executable, "-c"]
_RANKS = (
    "from mpi4py import MPI; c = MPI.COMM_WORLD; assert c.allreduce(1) == 2, 'each process is "
    "alone'; c.rank or print('two ranks talk to each other')"
)
_SOLVE = (
    "import fe_harvest as f; v = f.steady('coast').value; assert abs(v - 4.094872) < 1e-4, "
    "v; print('the coast example gives its reference value')"
)
_RELEASE = "from fe_harvest.runtime.releases import require_release; require_release"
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
        "from mpi4py import MPI; import dolfinx; v = dolfinx.__version__; assert v.startswith('0.11'), v; print(v)",
        "install DOLFINx 0.11, whose wheel needs glibc 2.34: see docs/install.md",
    ),
    (
        "PETSc",
        True,
        "from mpi4py import MPI; import dolfinx; from petsc4py import PETSc as P; assert "
        "P.Sys.hasExternalPackage('mumps'), 'no MUMPS'; "
        "assert P.ScalarType is P.RealType, 'complex scalars'; print(*P.Sys.getVersion(), sep='.')",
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


def _attempt(command: list[str]) -> tuple[bool, str]:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)[-200:]
    printed = done.stderr if done.returncode else done.stdout
    lines = [line.strip() for line in printed.splitlines() if line.strip("- ")]
    return done.returncode == 0, lines[-1] if lines else f"exit code {done.returncode}"


def _launcher_checks() -> list[tuple[str, bool, list[str], str]]:
    two_ranks = ["-n", "2", *_PYTHON, _RANKS]
    beside = Path(sys.executable).with_name("mpirun")
    on_path = shutil.which("mpirun")
    if not (beside.exists() or on_path) and shutil.which("srun"):
        srun = slurm_launcher(_attempt([*_PYTHON, _LIBRARY])[1])
        advice = "run `fe-harvest doctor` in a job of two tasks (salloc -n 2); `srun --mpi=list` shows the plug-ins"
        # Outside a job srun would queue one, so it is not tried.
        untried = [*_PYTHON, "raise SystemExit('not tried outside a job')"]
        is_in_job = "SLURM_JOB_ID" in os.environ
        return [(" ".join(srun), False, [*srun, *two_ranks] if is_in_job else untried, advice)]
    launcher = str(beside) if beside.exists() else on_path or "mpirun"
    checks = [(launcher, True, [launcher, *two_ranks], "use the mpirun of the MPI that mpi4py loads")]
    if on_path and not Path(on_path).samefile(launcher):
        advice = f"it does not work with this MPI: use {launcher}"
        checks.append((f"{on_path} on PATH", False, [on_path, *two_ranks], advice))
    return checks


def doctor() -> int:
    if any(os.environ.get(variable, "") not in ("", "1") for variable in SIZE_VARIABLES):
        print("Run `fe-harvest doctor` without mpirun or srun: it starts its own ranks.", file=sys.stderr)
        return 2
    checks = [(name, needed, [*_PYTHON, code], advice) for name, needed, code, advice in _CHECKS] + _launcher_checks()
    healthy = True
    for name, needed, command, advice in checks:
        works, words = _attempt(command)
        healthy = healthy and (works or not needed)
        print(
            f"{'ok  ' if works else 'FAIL' if needed else 'warn'}  {name}: {words}"
            + ("" if works else f"\n      {advice}"),
            flush=True,
        )
    return 0 if healthy else 1
