"""Defaults that libraries read from the environment as they load. A user's own setting always stands.

This is imported with the package, so it loads nothing but the standard library.
"""

import os
import sys
from glob import glob

TRANSPORT_VARIABLE = "MPIR_CVAR_CH4_NETMOD"
#: MPICH reads each of its settings under three names.
_TRANSPORT_NAMES = (TRANSPORT_VARIABLE, "MPIR_PARAM_CH4_NETMOD", "MPICH_CH4_NETMOD")
TRANSPORT_CURE = f"set {TRANSPORT_VARIABLE}=ofi, since MPICH's UCX transport can hang between hosts"


def set_defaults() -> None:
    # Ranks fill the cores, so the threads of BLAS and of MUMPS would only fight.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, threads)
    # MPICH's waiting ranks spin. With more ranks than cores they must nap, or they starve the others.
    if _number("MPI_LOCALNRANKS") > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
    if needs_transport() and not _has_mpi_started():
        os.environ[TRANSPORT_VARIABLE] = "ofi"


def needs_transport() -> bool:
    """Return whether this job would send between hosts by a transport that nobody chose, and that may hang.

    Over TCP, the default of pip's MPICH, UCX, never completes some receives from any source. Its libfabric transport
    does. Any other MPICH may lack that one, and is left alone.
    """
    is_chosen = any(name in os.environ for name in _TRANSPORT_NAMES)
    return not is_chosen and _spans_hosts() and _mpich_from_pip() is not None


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _spans_hosts() -> bool:
    if "MPI_LOCALNRANKS" not in os.environ:
        return _number("SLURM_STEP_NUM_NODES") > 1
    # With this setting MPICH treats the ranks of one host as if each had its own.
    return _number("MPI_LOCALNRANKS") < _number("PMI_SIZE") or "MPIR_CVAR_NOLOCAL" in os.environ


def _has_mpi_started() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and bool(mpi.Is_initialized())


def packaged_mpich() -> str | None:
    """Return the release of the MPICH from pip or conda beside this Python, unless another MPI was asked for."""
    return _mpich_from_pip() or _release_among([os.path.join(sys.prefix, "conda-meta")], "json")


def _mpich_from_pip() -> str | None:
    return _release_among([folder or os.curdir for folder in sys.path], "dist-info")


def _release_among(folders: list[str], ending: str) -> str | None:
    """Return MPICH's release from the name of the record that its installer has left in one of these folders."""
    if "MPI4PY_MPIABI" in os.environ or "MPI4PY_LIBMPI" in os.environ:
        return None
    names = (name for folder in folders for name in glob(f"mpich-[0-9]*.{ending}", root_dir=folder))
    # conda's "external" builds are empty, and stand for the site's own MPICH.
    return next((name.removesuffix(f".{ending}").split("-")[1] for name in names if "external" not in name), None)
