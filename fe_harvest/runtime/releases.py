"""The releases and builds of libraries that work. pip cannot enforce those that come with DOLFINx."""

import importlib
import re

from fe_harvest.errors import InputError
from fe_harvest.runtime.signals import keeping_handlers

OLDEST = {"petsc4py": "3.23.5", "VTK": "9.4"}
#: Each release of DOLFINx changes its interface.
DOLFINX = "0.11"


def require_release(library: str, found: str) -> None:
    if _numbers(found) < _numbers(OLDEST[library]):
        raise InputError(
            f"{library} {found} is too old: fe-harvest needs {OLDEST[library]} or newer. See docs/install.md"
        )


def require_stack() -> None:
    """Load DOLFINx and PETSc, and refuse those that fe-harvest cannot use before any of its code meets them."""
    with keeping_handlers():
        # The DOLFINx wheel finds its MPI library only if mpi4py has loaded it.
        importlib.import_module("mpi4py.MPI")
        found = importlib.import_module("dolfinx").__version__
        if _numbers(found)[:2] != _numbers(DOLFINX):
            raise InputError(f"this is DOLFINx {found}, and fe-harvest needs DOLFINx {DOLFINX}. See docs/install.md")
        require_release("petsc4py", importlib.import_module("petsc4py").__version__)
        petsc = importlib.import_module("petsc4py.PETSc")
    scalars = petsc.ScalarType(0).dtype.name
    if scalars != "float64":
        kind = "complex" if scalars.startswith("complex") else "single-precision"
        raise InputError(
            f"this PETSc has {kind} numbers ({scalars}), and fe-harvest needs a real PETSc in double precision. With "
            "conda, ask for 'petsc=*=real_*'. In the official image, run `source dolfinx-real-mode`"
        )


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]
