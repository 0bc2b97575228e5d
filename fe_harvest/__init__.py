"""Optimal harvesting of spatial, age-structured and cohort stocks. See docs/python-api.md."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from fe_harvest.version import __version__ as __version__

# Ranks fill the cores, so BLAS threads would only fight. This acts if NumPy is not yet imported.
for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, os.environ.get("OMP_NUM_THREADS", "1"))

# MPICH's waiting ranks spin. With more ranks than cores they must nap, or they starve the others.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

if TYPE_CHECKING:
    from fe_harvest.api.forms import forms
    from fe_harvest.api.result import Result, open_run
    from fe_harvest.api.verbs import branch, compete, mesh, periodic, simulate, skiba, solve, steady
    from fe_harvest.case.case import Case, load
    from fe_harvest.errors import InputError, SolverError

__all__ = [
    "Case",
    "InputError",
    "Result",
    "SolverError",
    "branch",
    "compete",
    "forms",
    "load",
    "mesh",
    "open_run",
    "periodic",
    "simulate",
    "skiba",
    "solve",
    "steady",
]
_HOMES = {
    "Case": "case.case",
    "load": "case.case",
    "forms": "api.forms",
    "InputError": "errors",
    "SolverError": "errors",
    "Result": "api.result",
    "open_run": "api.result",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `--help` is quick."""
    if name not in __all__:
        raise AttributeError(f"module 'fe_harvest' has no attribute '{name}'")
    importlib.import_module("fe_harvest.runtime.launcher").require_startable_mpi()
    return getattr(importlib.import_module(f"fe_harvest.{_HOMES.get(name, 'api.verbs')}"), name)


def __dir__() -> list[str]:
    return __all__
