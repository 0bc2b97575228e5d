"""The command: run a verb, print its answer, and end all ranks with one message if it fails."""

import argparse
import gc
import json
import os
import sys
import time
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from fe_harvest.cli.arguments import parse
from fe_harvest.errors import InputError, Interrupted, SolverError, StorageError
from fe_harvest.numerics import launcher
from fe_harvest.terminal import print_anything

if TYPE_CHECKING:
    from fe_harvest.numerics.parallel import Comm

#: How long a rank that failed waits for the others to fail too, before it ends them.
_GRACE_SECONDS = 5.0
_WITHOUT_MPI = ("doctor", "schema", "examples")


def main(words: list[str] | None = None) -> int:
    failures = None
    print_anything()
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.verb in _WITHOUT_MPI:
            return _tool(arguments)
        launcher.require_startable_mpi()
        from mpi4py import MPI

        failures = MPI.COMM_WORLD.Dup()
        launcher.require_matching_launcher()
        from fe_harvest.cli.actions import act

        act(arguments, MPI.COMM_WORLD)
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, failures)


def command() -> int:
    """`main` for a process that does nothing else."""
    # The libraries make a million lasting objects. Searching them for garbage costs a sixth of a short run.
    gc.set_threshold(50_000, 5, 20)
    if code := main():
        # A traceback that is never freed makes Basix print a page about leaks.
        gc.collect()
    gc.freeze()
    return code


def _tool(arguments: argparse.Namespace) -> int:
    if arguments.verb == "doctor":
        from fe_harvest.cli.doctor import doctor

        return doctor()
    if arguments.verb == "schema":
        from fe_harvest.case.schema import json_schema

        print(json.dumps(json_schema(), indent=2))
        return 0
    from fe_harvest.case import bundled

    if arguments.name:
        print("Copied", " and ".join(map(str, bundled.copy(arguments.name, Path(arguments.to)))))
    else:
        print("\n".join(f"{name:20}{title}" for name, title in bundled.examples().items()))
    return 0


def _explained(error: BaseException) -> tuple[int, str]:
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


def _fail(error: BaseException, comm: "Comm | None") -> int:
    code, message = _explained(error)
    speaks, alone = launcher.launched_rank() == 0, False
    if comm is not None and comm.size > 1:
        # Later ranks wait longer, so that of several that failed only the first speaks.
        everyone, deadline = comm.Ibarrier(), time.monotonic() + _GRACE_SECONDS + 20 * comm.rank / max(comm.size, 20)
        while (alone := not everyone.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
        speaks = alone or comm.rank == 0
    elif not speaks:
        # The first exit makes the launcher kill the rest, perhaps before rank 0 has spoken.
        time.sleep(1)
    if speaks:
        print(f"fe-harvest{f' (rank {comm.rank})' if alone and comm else ''}: {message}", file=sys.stderr, flush=True)
    if alone and comm is not None:
        # The launcher needs a moment to pass the message on.
        time.sleep(0.2)
        comm.Abort(code)
    return code
