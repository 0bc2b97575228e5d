"""Compiling forms so that a killed compilation leaves nothing behind that blocks the next."""

import fcntl
import os
import shutil
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from fe_harvest.errors import InputError, StorageError
from fe_harvest.numerics.parallel import Comm, together
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import cache_folder


def c_compiler() -> str | None:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return shutil.which(command.split()[0])


def compiled[T](comm: Comm, build: Callable[[Comm, dict[str, Any]], T]) -> T:
    """Call `build` with a communicator and JIT options: on rank 0, then on the others, which may share its cache."""
    journal.poll(comm)
    for has_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if has_turn:
                result = _compile_locked(build, is_first=comm.rank == 0)
    return result


def _compile_locked[T](build: Callable[[Comm, dict[str, Any]], T], is_first: bool) -> T:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w+")
    except OSError as error:
        raise StorageError(
            f"cannot write the form cache {folder} ({error.strerror}): set XDG_CACHE_HOME to a writable folder"
        ) from error
    with lock:
        # A lock dies with its process, so whoever holds it alone knows that no compiler is at work. On a file system
        # without locks only rank 0 may tidy, since the others would remove each other's work.
        if (is_first or _unfinished(folder)) and (_locked(lock, fcntl.LOCK_EX) or is_first):
            for file in _unfinished(folder):
                file.unlink(missing_ok=True)
        if not is_first:
            _locked(lock, fcntl.LOCK_SH)
        try:
            return build(MPI.COMM_SELF, {"cache_dir": folder, "timeout": 120})
        except Exception as error:
            if c_compiler() is None:
                raise InputError("no C compiler was found to compile forms: install gcc, or set CC") from error
            raise


def _locked(lock: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(lock, kind)
    except OSError:
        return False
    return True


def _unfinished(folder: Path) -> list[Path]:
    """Return the sources and marks of forms that lack their source, mark or library.

    FFCx would wait for them, or fail.
    """
    names = os.listdir(folder)
    sources, marks, libraries = (
        {name.partition(".")[0] for name in names if name.endswith(ending)} for ending in (".c", ".c.cached", ".so")
    )
    broken = (sources | marks) - (sources & marks & libraries)
    return [folder / f"{form}{ending}" for form in broken for ending in (".c", ".c.cached")]
