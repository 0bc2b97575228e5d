"""The command: run a verb, print its answer, and end all ranks with one message if it fails."""

import argparse
import gc
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fe_harvest.cli.arguments import parse
from fe_harvest.runtime import launcher
from fe_harvest.runtime.failures import Caught, abort_unless_shared, explained
from fe_harvest.runtime.signals import postpone_stop
from fe_harvest.runtime.terminal import print_anything, print_message

if TYPE_CHECKING:
    from fe_harvest.numerics.parallel import Comm

_WITHOUT_MPI = ("doctor", "schema", "examples")
_MODULES_OF_A_LIBRARY = 30


def main(words: list[str] | None = None) -> int:
    comm = None
    print_anything()
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.verb in _WITHOUT_MPI:
            return _tool(arguments)
        launcher.require_startable_mpi()
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        launcher.require_matching_launcher()
        from fe_harvest.cli.actions import act

        act(arguments, comm)
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, comm)


@dataclass
class _SparingLibraries:
    """A hook of the garbage collector, which exempts all objects from it whenever a large library has been loaded."""

    modules: int = 0

    def __call__(self, phase: str, _: object) -> None:
        if phase == "start" and len(sys.modules) > self.modules + _MODULES_OF_A_LIBRARY:
            self.modules = len(sys.modules)
            gc.freeze()


def command() -> int:
    """Run `main` for a process that does nothing else."""
    postpone_stop()
    # Pydantic would search all installed packages for plug-ins, none of which has a say in a case file.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # The libraries make a million lasting objects. Searching them for garbage costs a sixth of a short run.
    gc.set_threshold(50_000, 5, 20)
    gc.callbacks.append(_SparingLibraries())
    if (code := main()) or "dolfinx" not in sys.modules:
        # A traceback or a cycle that is never freed makes Basix print a page about leaks, unless DOLFINx is loaded.
        gc.callbacks.clear()
        gc.unfreeze()
        gc.collect()
    gc.freeze()
    return code


def _tool(arguments: argparse.Namespace) -> int:
    if arguments.verb == "doctor":
        from fe_harvest.cli.doctor import doctor

        return doctor()
    if arguments.verb == "schema":
        from fe_harvest.case.schema import json_schema

        print_message(json.dumps(json_schema(), indent=2), sys.stdout)
        return 0
    from fe_harvest.case import bundled

    if arguments.name:
        print("Copied", " and ".join(map(str, bundled.copy(arguments.name, Path(arguments.to)))))
    else:
        print_message("\n".join(f"{name:20}{title}" for name, title in bundled.examples().items()), sys.stdout)
    return 0


def _fail(error: BaseException, comm: "Comm | None") -> int:
    code, message = explained(error)
    speaks = launcher.launched_rank() == 0
    if comm is not None and comm.size > 1:
        abort_unless_shared(comm, error, Caught.IN_COMMAND)
        speaks = comm.rank == 0
    elif not speaks:
        # The first exit makes the launcher kill the rest, perhaps before rank 0 has spoken.
        time.sleep(1)
    if speaks:
        print_message(f"fe-harvest: {message}")
    return code
