"""Ending all ranks when only some of them fail, since the others would wait for those for ever."""

import os
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING

from fe_harvest.errors import InputError, Interrupted, SolverError, StorageError
from fe_harvest.runtime.terminal import print_message

if TYPE_CHECKING:
    from fe_harvest.numerics.parallel import Comm

#: How long a rank that failed waits for the others to fail too. Solvers recover from a SolverError, and a stop has
#: been agreed by all ranks, so there a rank that is merely slow must not end the run.
_GRACE_SECONDS = 5.0
_LONG_GRACE_SECONDS = 30.0
#: Each rank waits this much longer than the one before, up to the second figure: of several, only the first speaks.
_STAGGER_SECONDS = 1.0
_LONGEST_STAGGER = 20.0
_NAP_SECONDS = 1e-4


class Caught(IntEnum):
    """Where an error was caught, as an MPI tag. Ranks can go on together only from the same place."""

    IN_CALLBACK = 7312
    IN_API = 7313
    IN_COMMAND = 7314


def explained(error: BaseException) -> tuple[int, str]:
    """Return the exit code and the message."""
    if isinstance(error, InputError):
        return 2, f"error: {error}"
    if isinstance(error, SolverError | StorageError):
        return 1, f"failed: {error}"
    if isinstance(error, KeyboardInterrupt):
        return 130, f"stopped: {error}" if isinstance(error, Interrupted) else "stopped"
    if isinstance(error, MemoryError):
        return 1, "failed: out of memory. Raise domain.size, lower age.cells, or use more machines"
    if isinstance(error, ImportError):
        return 1, f"failed: {error}. Run `fe-harvest doctor`; docs/install.md says how to get DOLFINx"
    if type(error).__module__.startswith("petsc4py") and os.environ.get("PETSC_OPTIONS"):
        return 1, f"failed: PETSc stopped, perhaps because of PETSC_OPTIONS: {str(error).splitlines()[-1]}"
    return 1, "".join(
        traceback.format_exception(error)
    ) + "failed: this is a fault in fe-harvest; please report it with the case"


def abort_unless_shared(comm: "Comm", error: BaseException, place: Caught) -> None:
    """Return if every rank has failed at this place. Otherwise print the error and end the job."""
    grace = _LONG_GRACE_SECONDS if isinstance(error, SolverError | Interrupted) else _GRACE_SECONDS
    stagger = comm.rank * min(_STAGGER_SECONDS, _LONGEST_STAGGER / comm.size)
    if _all_arrive(comm, place, time.monotonic() + grace + stagger):
        return
    code, message = explained(error)
    print_message(f"fe-harvest (rank {comm.rank}): {message}")
    # The launcher needs a moment to pass the message on.
    time.sleep(0.2)
    comm.Abort(code)


def _all_arrive(comm: "Comm", tag: int, deadline: float) -> bool:
    """Wait at a dissemination barrier.

    MPI's own would be matched with whatever collective call the other ranks are in.
    """
    for doubling in range((comm.size - 1).bit_length()):
        after, before = ((comm.rank + sign * 2**doubling) % comm.size for sign in (1, -1))
        for request in (comm.Isend(b"", after, tag), comm.Irecv(bytearray(), before, tag)):
            while not request.Test():
                if time.monotonic() > deadline:
                    return False
                time.sleep(_NAP_SECONDS)
    return True


@contextmanager
def failing_as_one(comm: "Comm") -> Iterator[None]:
    """Raise an error of the block if all ranks meet one, and end the job if only some do. All ranks must call it."""
    # A rank that comes late from the user's own work must not look like one that did not fail.
    comm.Barrier()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        abort_unless_shared(comm, error, Caught.IN_API)
        raise
