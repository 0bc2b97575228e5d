"""What surrounds every verb: ranks, the run folder, checkpoints, and the summary's common keys."""

import importlib
import platform
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TypedDict, cast

from mpi4py import MPI

import numpy as np

from fe_harvest.analyses.diagram import UnfinishedBranch
from fe_harvest.api.fitting import fitted
from fe_harvest.api.progress import live_progress
from fe_harvest.api.result import Result
from fe_harvest.case.case import Case, fingerprint, load, resolved
from fe_harvest.case.inputs import digests
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, Interrupted, suggestion
from fe_harvest.geometry.spaces.vtx import write_vtx
from fe_harvest.numerics.parallel import Comm, on_root
from fe_harvest.output.stated_case import StatedCase
from fe_harvest.output.store.folder import RUN_FORMAT, RunFolder
from fe_harvest.problem.outcome import Outcome
from fe_harvest.runtime import journal
from fe_harvest.runtime.environment import TRANSPORT_CURE, needs_transport
from fe_harvest.runtime.failures import failing_as_one
from fe_harvest.runtime.iteration_log import IterationLog
from fe_harvest.runtime.launcher import require_matching_launcher
from fe_harvest.runtime.releases import require_stack
from fe_harvest.runtime.signals import stopping_on_signals
from fe_harvest.runtime.storage import CHECKPOINT_FORMAT, Store
from fe_harvest.runtime.terminal import print_message
from fe_harvest.version import __version__

type CaseLike = Case | str | Path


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
        fit: A result or run folder of `fit`, whose parameters and today's stock take the place of the case's.
    """

    out: str | Path | None
    resume: bool
    overwrite: bool
    checkpoint_seconds: float
    progress: bool
    report: bool
    comm: Comm | None
    fit: Result | str | Path | None


def versions() -> dict[str, str]:
    found = {"fe-harvest": __version__, "python": platform.python_version(), "numpy": np.__version__}
    return found | {
        name: sys.modules[name].__version__ for name in ("dolfinx", "petsc4py", "slepc4py") if name in sys.modules
    }


def as_case(case: CaseLike, options: RunOptions | None = None) -> Case:
    """Return the case, with the fit that the options name."""
    case = case if isinstance(case, Case) else load(case)
    if options and (source := options.get("fit")) is not None:
        comm = communicator(case, options)
        with failing_as_one(comm):
            return fitted(case, source, comm)
    return case


def communicator(case: Case, options: RunOptions) -> Comm:
    mesh = getattr(getattr(case._checked, "domain", None), "mesh", None)
    if mesh is not None and not hasattr(mesh, "topology"):
        raise InputError("domain.mesh must be a DOLFINx mesh; for a mesh file use domain.file")
    return mesh.comm if mesh is not None else options.get("comm") or MPI.COMM_WORLD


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
    require_libraries(case, comm)
    if verb not in ("fit", "tune"):
        importlib.import_module(f"fe_harvest.families.{case._checked.model}.verbs")
    book = journal.Journal(
        comm, resume=options.get("resume", False), verbose=options.get("progress", False), notes=list(case._notes)
    )
    book.seconds_between_saves = options.get("checkpoint_seconds", book.seconds_between_saves)
    stated = cast(StatedCase, resolved(case))
    out = options.get("out")
    if out is None:
        if book.resume:
            raise InputError("resume needs the run folder: give `out`")
        with journal.recording(book), live_progress(book):
            return Result(comm, _summarised(verb, case, partial(work, comm), book), stated)

    require_matching_launcher()
    folder = RunFolder(comm, Path(out), *on_root(comm, lambda: (fingerprint(case, verb, arguments), digests(case))))
    with _writing_to(folder, book, options.get("overwrite", False)), live_progress(book):
        outcome = _summarised(verb, case, partial(work, comm), book)
        journal.flush()
        journal.say("writing the run folder")
        folder.publish(outcome, stated, write_vtx, options.get("report", True))
    return Result(comm, outcome, stated)


def require_libraries(case: Case, comm: Comm) -> None:
    """Refuse a DOLFINx or a PETSc that the case cannot be solved with, and warn of an MPI transport that may hang."""
    if case._checked.model == "cohort":
        return
    require_stack()
    if comm.rank == 0 and comm.size > 1 and needs_transport():
        advice = f"Import that first, or {TRANSPORT_CURE}"
        print_message(f"fe-harvest: warning: MPI was started before fe_harvest was imported. {advice}")


@contextmanager
def _writing_to(folder: RunFolder, book: journal.Journal, overwrite: bool) -> Iterator[None]:
    """Enclose a run that has a folder, saves checkpoints there, and stops after saving if a signal asks for that."""

    def request_stop() -> bool:
        was_requested = book.stop_requested
        book.stop_requested = True
        return was_requested

    has_failed = True
    try:
        folder.claim(book.resume, overwrite)
        book.store = Store(folder.comm, folder.checkpoints, CHECKPOINT_FORMAT)
        book.log = IterationLog(folder.comm, folder.checkpoints, book.resume, book.seconds_between_saves)
        with closing(book.log), journal.recording(book), stopping_on_signals(request_stop):
            yield
            book.log.finish()
        has_failed = False
    except UnfinishedBranch as error:
        with journal.recording(book):
            journal.flush()
        error.args = (f"{error}. Those points are in {folder.keep_unfinished(error.points)}",)
        raise
    except Interrupted:
        has_failed = False
        raise
    finally:
        folder.close(has_failed)


def _summarised(verb: str, case: Case, work: Callable[[], Outcome], book: journal.Journal) -> Outcome:
    """Do the work, and give its summary the keys that all verbs have."""
    assert book.comm is not None
    before = journal.WORK.copy()
    outcome = work()
    if verb not in ("fit", "mesh", "sweep") and not outcome.summary.get("replicates"):
        _note_chance(verb, case)
    outcome.tables = {name: table for name, table in outcome.tables.items() if table}
    head = {
        "format": RUN_FORMAT,
        "verb": verb,
        "model": case._checked.model,
        "title": case._checked.title or case._name,
    }
    if (first_year := _first_year(case, outcome)) is not None:
        head["first_year"] = first_year
        for name in ("path", "together", "tax"):
            if "time" in (table := outcome.tables.get(name, {})):
                outcome.tables[name] = {"time": table["time"], "year": first_year + np.asarray(table["time"])} | table
    # A resumed run may have had no step left to take.
    counts = dict.fromkeys(["newton_steps"] if book.resume else [], 0) | dict(journal.WORK - before)
    tail = {
        "notes": book.notes,
        "tables": list(outcome.tables),
        "fields": list(outcome.fields),
        "work": counts,
        "ranks": book.comm.size,
        "versions": versions(),
    }
    outcome.summary = head | outcome.summary | tail
    return outcome


def _note_chance(verb: str, case: Case) -> None:
    """Say what a verb without chance has made of the keys for it."""
    checked = case._checked
    if checked.noise and verb != "tune":
        journal.note("The noise was taken as 0. `simulate --replicates N` and `tune` draw it.")
    limits = (value for _, value in dict(checked.limits).items())
    if verb not in ("simulate", "tune") and any(getattr(limit, "risk", None) for limit in limits):
        journal.note("A limit's `risk` is for rules under chance. Here the limit holds at all times.")


def _first_year(case: Case, outcome: Outcome) -> float | None:
    """Return the calendar time of the start: the case's own, or that which an assessment gave to the path."""
    checked = case._checked
    if checked.first_year is not None:
        return Scope(checked.parameters, checked.definitions).number("first_year", checked.first_year)
    return float(outcome.tables.get("path", {}).get("year", [0])[0]) or None
