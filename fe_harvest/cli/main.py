"""The command: run a verb, print its answer, and end all ranks with one message if it fails."""

import argparse
import gc
import itertools
import json
import os
import re
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fe_harvest.cli.arguments import VERBS, parse
from fe_harvest.errors import InputError, Interrupted, SolverError, StorageError
from fe_harvest.numerics import launcher
from fe_harvest.terminal import print_anything

#: How long a rank that failed waits for the others to fail too, before it ends them.
_GRACE_SECONDS = 5.0


def main(words: list[str] | None = None) -> int:
    failures = None
    print_anything()
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.verb not in VERBS:
            return _tool(arguments)
        launcher.require_startable_mpi()
        from mpi4py import MPI

        failures = MPI.COMM_WORLD.Dup()
        _run(arguments, MPI.COMM_WORLD)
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


def _run(arguments: argparse.Namespace, comm: Any) -> None:
    from fe_harvest.api import verbs
    from fe_harvest.case.case import load
    from fe_harvest.numerics.parallel import on_root

    launcher.require_matching_launcher()
    keywords = vars(arguments).copy()
    verb, as_json = keywords.pop("verb"), keywords.pop("json")
    case = load(keywords.pop("case"), dict(keywords.pop("set")))
    keywords["progress"] = not keywords.pop("quiet")
    if "controls" in keywords:
        keywords["controls"] = dict(keywords["controls"] or ())
    if keywords["out"] is None:
        keywords["out"] = on_root(
            comm, lambda: _default_folder(case._name, verb, arguments.resume or arguments.overwrite)
        )
    with _output_on_stderr(as_json):
        result = getattr(verbs, verb)(case, **keywords)
    if comm.rank == 0:
        print(
            json.dumps(result.summary, indent=2)
            if as_json
            else f"{result!r}\nReport: {Path(keywords['out']) / 'report.html'}",
            flush=True,
        )


def _default_folder(name: str, verb: str, latest: bool) -> Path:
    """The first unused name, or the last used one."""
    stem = re.sub(r"[^\w.-]", "_", name).lstrip(".-")[:80] or "case"
    before = None
    for number in itertools.count(1):
        folder = Path("runs") / (f"{stem}-{verb}" + f"-{number}" * (number > 1))
        if not folder.exists():
            break
        before = folder
    return before if latest and before else folder


@contextmanager
def _output_on_stderr(active: bool) -> Iterator[None]:
    """PETSc's monitors print from C, so the file descriptor itself is moved."""
    if not active:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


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


def _fail(error: BaseException, comm: Any) -> int:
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
        print(f"fe-harvest{f' (rank {comm.rank})' if alone else ''}: {message}", file=sys.stderr, flush=True)
    if alone:
        # The launcher needs a moment to pass the message on.
        time.sleep(0.2)
        comm.Abort(code)
    return code
