"""Optimal harvesting of spatial, age-structured and cohort stocks. See docs/python-api.md."""

import importlib
from typing import TYPE_CHECKING, Any

from fe_harvest.runtime.environment import set_defaults as _set_defaults
from fe_harvest.version import __version__ as __version__

_set_defaults()

if TYPE_CHECKING:
    from fe_harvest.api.forms import forms
    from fe_harvest.api.result import Result, open_run
    from fe_harvest.api.sweeping import sweep
    from fe_harvest.api.verbs import branch, compete, fit, mesh, periodic, simulate, skiba, solve, steady, tune
    from fe_harvest.case.case import Case, load
    from fe_harvest.errors import InputError, SolverError

__all__ = [
    "Case",
    "InputError",
    "Result",
    "SolverError",
    "branch",
    "compete",
    "fit",
    "forms",
    "load",
    "mesh",
    "open_run",
    "periodic",
    "simulate",
    "skiba",
    "solve",
    "steady",
    "sweep",
    "tune",
]
_HOMES = {
    "Case": "case.case",
    "load": "case.case",
    "forms": "api.forms",
    "sweep": "api.sweeping",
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
