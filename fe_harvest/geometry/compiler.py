"""Compiling forms so that a killed compilation leaves nothing behind that blocks the next."""

import fcntl
import os
import shutil
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_harvest.errors import InputError, StorageError
from fe_harvest.numerics.parallel import Comm, together


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fe-harvest"


def c_compiler() -> str | None:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return shutil.which(command.split()[0])


def compiled[T](comm: Comm, build: Callable[[Comm, dict[str, Any]], T]) -> T:
    """Call `build` with a communicator and JIT options: on rank 0, then from its cache."""
    options = {"cache_dir": cache_folder(), "timeout": 120}
    with together(comm):
        if comm.rank == 0:
            result = _compile_locked(build, options)
    return result if comm.rank == 0 else build(MPI.COMM_SELF, options)


def _compile_locked[T](build: Callable[[Comm, dict[str, Any]], T], options: dict[str, Any]) -> T:
    folder = options["cache_dir"]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise StorageError(
            f"cannot write the form cache {folder} ({error.strerror}): set XDG_CACHE_HOME to a writable folder"
        ) from error
    with lock:
        # The lock dies with its process, so a source without its mark has no living compiler.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            return build(MPI.COMM_SELF, options)
        except Exception as error:
            if c_compiler() is None:
                raise InputError("no C compiler was found to compile forms: install gcc, or set CC") from error
            raise
