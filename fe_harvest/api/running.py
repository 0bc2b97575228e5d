"""What surrounds every verb: ranks, the run folder, checkpoints, and the summary's common keys."""

import importlib
import platform
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict, cast

from mpi4py import MPI

import numpy as np

from fe_harvest.analyses.diagram import UnfinishedBranch
from fe_harvest.api.progress import live_progress
from fe_harvest.api.result import Result
from fe_harvest.case.case import Case, fingerprint, load, resolved
from fe_harvest.case.inputs import digests
from fe_harvest.errors import InputError, Interrupted, suggestion
from fe_harvest.geometry.spaces.vtx import write_vtx
from fe_harvest.numerics.parallel import Comm, on_root
from fe_harvest.output.stated_case import StatedCase
from fe_harvest.output.store.folder import RUN_FORMAT, RunFolder
from fe_harvest.problem.outcome import Outcome
from fe_harvest.runtime import journal
from fe_harvest.runtime.failures import failing_as_one
from fe_harvest.runtime.iteration_log import IterationLog
from fe_harvest.runtime.launcher import require_matching_launcher
from fe_harvest.runtime.releases import require_release
from fe_harvest.runtime.storage import CHECKPOINT_FORMAT, Store
from fe_harvest.version import __version__

type CaseLike = Case | str | Path

#: Open MPI's launcher kills its ranks soon after SIGTERM, but only passes SIGUSR1 on.
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class RunOptions(TypedDict, total=False):
    """The keywords that every verb takes.

    Attributes:
        out: The run folder. Without it nothing is written and nothing is checkpointed.
        resume: Go on from the folder's checkpoint.
        overwrite: Replace the run that the folder holds. Without this or `resume` it is left alone.
        checkpoint_seconds: The time between checkpoints; by default 10.
        progress: Show progress on standard error.
        report: Draw the run folder's report; by default true.
        comm: The ranks to use. By default those of the case's own mesh, or else all.
    """

    out: str | Path | None
    resume: bool
    overwrite: bool
    checkpoint_seconds: float
    progress: bool
    report: bool
    comm: Comm | None


def versions() -> dict[str, str]:
    found = {"fe-harvest": __version__, "python": platform.python_version(), "numpy": np.__version__}
    return found | {
        name: sys.modules[name].__version__ for name in ("dolfinx", "petsc4py", "slepc4py") if name in sys.modules
    }


def as_case(case: CaseLike) -> Case:
    return case if isinstance(case, Case) else load(case)


def communicator(case: Case, options: RunOptions) -> Comm:
    mesh = getattr(getattr(case._checked, "domain", None), "mesh", None)
    if mesh is not None and not hasattr(mesh, "topology"):
        raise InputError("domain.mesh must be a DOLFINx mesh; for a mesh file use domain.file")
    return mesh.comm if mesh is not None else options.get("comm") or MPI.COMM_WORLD


@contextmanager
def _saving_on_signals(book: journal.Journal) -> Iterator[None]:
    """The first signal asks for a checkpoint and a stop. A second Ctrl-C stops at once."""
    if book.store is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def request_stop(number: int, _: object) -> None:
        if book.stop_requested and number == signal.SIGINT:
            raise KeyboardInterrupt
        book.stop_requested = True

    before = {number: signal.signal(number, request_stop) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(
    verb: str, case: Case, arguments: Mapping[str, object], work: Callable[[Comm], Outcome], options: RunOptions
) -> Result:
    for name in options:
        if name not in RunOptions.__annotations__:
            raise TypeError(
                f"{verb}() has no keyword '{name}'. {suggestion(name, [*RunOptions.__annotations__, *arguments])}"
            )
    comm = communicator(case, options)
    # A model without space that writes nothing never waits for another rank.
    is_shared = getattr(case._checked, "domain", None) is not None or options.get("out") is not None
    with failing_as_one(comm if is_shared else MPI.COMM_SELF):
        return _run(comm, verb, case, arguments, work, options)


def _run(
    comm: Comm,
    verb: str,
    case: Case,
    arguments: Mapping[str, object],
    work: Callable[[Comm], Outcome],
    options: RunOptions,
) -> Result:
    # PETSc takes over the signals when it is imported, so that must come before our handlers.
    importlib.import_module(f"fe_harvest.families.{case._checked.model}.verbs")
    if case._checked.model != "cohort":
        require_release("petsc4py", sys.modules["petsc4py"].__version__)
    out = options.get("out")
    folder = None
    book = journal.Journal(
        comm, resume=options.get("resume", False), verbose=options.get("progress", False), notes=list(case._notes)
    )
    book.seconds_between_saves = options.get("checkpoint_seconds", book.seconds_between_saves)
    if out is not None:
        require_matching_launcher()
        folder = RunFolder(comm, Path(out), *on_root(comm, lambda: (fingerprint(case, verb, arguments), digests(case))))
        folder.claim(book.resume, options.get("overwrite", False))
        book.store = Store(comm, folder.checkpoints, CHECKPOINT_FORMAT)
        book.log = IterationLog(comm, folder.checkpoints, book.resume, book.seconds_between_saves)
    elif book.resume:
        raise InputError("resume needs the run folder: give `out`")
    stated = cast(StatedCase, resolved(case))
    try:
        with journal.recording(book), _saving_on_signals(book), live_progress(book):
            before = journal.WORK.copy()
            outcome = work(comm)
            outcome.tables = {name: table for name, table in outcome.tables.items() if table}
            head = {
                "format": RUN_FORMAT,
                "verb": verb,
                "model": case._checked.model,
                "title": case._checked.title or case._name,
            }
            outcome.summary = (
                head
                | outcome.summary
                | {
                    "notes": book.notes,
                    "tables": list(outcome.tables),
                    "fields": list(outcome.fields),
                    "work": dict.fromkeys(["newton_steps"] if book.resume else [], 0) | dict(journal.WORK - before),
                    "ranks": comm.size,
                    "versions": versions(),
                }
            )
            if folder:
                journal.flush()
                journal.say("writing the run folder")
                folder.publish(outcome, stated, write_vtx, options.get("report", True))
                assert book.log is not None
                book.log.finish()
    except UnfinishedBranch as error:
        if folder:
            with journal.recording(book):
                journal.flush()
            error.args = (f"{error}. Those points are in {folder.keep_unfinished(error.points)}",)
        raise
    except BaseException as error:
        if folder and not isinstance(error, Interrupted):
            folder.release()
        raise
    finally:
        if book.log:
            book.log.close()
    return Result(comm, outcome, stated)
