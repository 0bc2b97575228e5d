"""Progress messages and checkpoints of the run in hand.

A search `hold`s the result of each stage, in a form that any number of ranks can read. Within a stage, the solves keep
a log of their iterates (see `iterations`). Both are written when a checkpoint is due or a signal came.
"""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import Interrupted
from fe_harvest.numerics.parallel import Array, Comm, Halo, anywhere, on_root, together
from fe_harvest.numerics.patch import Patch
from fe_harvest.runtime.iteration_log import IterationLog
from fe_harvest.runtime.storage import Store, plain
from fe_harvest.runtime.terminal import print_message

#: Work done so far by this process, for summaries and benchmarks.
WORK: Counter[str] = Counter()

type Snapshot = tuple[dict[str, Any], Array]


class Nodes(Protocol):
    """Where the rows of a distributed array lie."""

    @property
    def patch(self) -> Patch: ...
    @property
    def halo(self) -> Halo: ...


class FixedNodes(NamedTuple):
    """Nodes as they lie now, even if their mesh is stretched later."""

    patch: Patch
    halo: Halo


@dataclass
class Journal:
    comm: Comm | None = None
    _: KW_ONLY
    store: Store | None = None
    log: IterationLog | None = None
    resume: bool = False
    #: How many of the coarsest meshes were left out, because they have too few cells for the ranks.
    skipped_levels: int = 0
    #: What the names of checkpoints start with, while another model than the case's own is solved.
    prefix: str = ""
    verbose: bool = False
    #: Takes each message and whether it is routine, in place of the printed lines.
    display: Callable[[str, bool], None] | None = None
    seconds_between_saves: float = 10.0
    stop_requested: bool = False
    #: While the ranks work apart, this takes the place of the collective `poll`.
    poll_apart: Callable[[], None] | None = None
    #: The run that this work is a trial within.
    outer: "Journal | None" = None
    notes: list[str] = field(default_factory=list)
    held: dict[str, tuple[Nodes, Callable[[], Snapshot]]] = field(default_factory=dict)
    started: float = field(default_factory=time.monotonic)
    last_save: float = field(default_factory=time.monotonic)
    last_message: float = 0.0


_stack = [Journal()]


@contextmanager
def recording(journal: Journal) -> Iterator[Journal]:
    _stack.append(journal)
    try:
        yield journal
    finally:
        _stack.pop()


def trial() -> AbstractContextManager[Journal]:
    """Return a journal for inner work that shows, notes and saves nothing, but stops when the run is told to."""
    return recording(Journal(outer=_stack[-1].outer or _stack[-1]))


def say(message: str, routine: bool = False) -> None:
    """Show progress from rank 0. Routine messages come at most every two seconds."""
    journal = _stack[-1]
    now = time.monotonic()
    speaks = journal.verbose and journal.comm is not None and journal.comm.rank == 0
    if journal.display:
        journal.display(message, routine)
    elif speaks and (not routine or now - journal.last_message > 2):
        print_message(f"[{now - journal.started:6.1f} s] {message}")
        journal.last_message = now


def show(message: str) -> None:
    """Show a routine message for a live display only. In a log it would be noise."""
    if display := _stack[-1].display:
        display(message, True)


def note(message: str) -> None:
    """Tell the user something that belongs in the summary too."""
    if message not in _stack[-1].notes:
        _stack[-1].notes.append(message)


@contextmanager
def without_notes() -> Iterator[None]:
    """Drop the notes of inner work, whose remarks would mean nothing to the user."""
    made = notes()
    count = len(notes())
    try:
        yield
    finally:
        del made[count:]


@contextmanager
def working_apart(own_poll: Callable[[], None]) -> Iterator[list[str]]:
    """Enclose work that differs from rank to rank.

    Nothing is held, and its notes are set aside for the caller to share.
    """
    run = _stack[-1].outer or _stack[-1]
    inner = _stack[-1]
    run.poll_apart = own_poll
    earlier = inner.notes
    inner.notes = []
    try:
        yield inner.notes
    finally:
        run.poll_apart = None
        inner.notes = earlier


def notes() -> list[str]:
    return _stack[-1].notes


def is_stop_requested() -> bool:
    return (_stack[-1].outer or _stack[-1]).stop_requested


def skip_levels(count: int) -> None:
    _stack[-1].skipped_levels = count


@contextmanager
def under_prefix(prefix: str) -> Iterator[None]:
    """Keep the block's checkpoints apart from all others. If it fails, its notes are dropped."""
    journal = _stack[-1]
    count = len(journal.notes)
    outer = journal.prefix
    journal.prefix += prefix
    try:
        yield
    except Exception:
        del journal.notes[count:]
        raise
    finally:
        journal.prefix = outer


def _entry_name(stage: str) -> str:
    """Stages are named by the level of their mesh, which means another mesh when levels are skipped."""
    skipped = _stack[-1].skipped_levels
    stage = _stack[-1].prefix + stage
    return f"{stage}-skipping-{skipped}" if skipped else stage


def iteration_log() -> IterationLog | None:
    return (_stack[-1].outer or _stack[-1]).log


def is_saving() -> bool:
    """Return whether what is held now would be written."""
    return _stack[-1].store is not None and not _stack[-1].poll_apart


def hold(name: str, nodes: Nodes, state: Callable[[], Snapshot]) -> None:
    """Offer the state from which the stage `name` can go on. All ranks must call it."""
    if is_saving():
        _stack[-1].held[_entry_name(name)] = (nodes, state)
    poll()


def poll(among: Comm | None = None) -> None:
    """Save what is held if that is due, and stop if a signal asked for it. All ranks must call it.

    A loop that only the ranks `among` go through names them, and is passed over unless they are all of the run's.
    """
    journal = _stack[-1].outer or _stack[-1]
    if journal.poll_apart:
        save_own_iterations()
        try:
            journal.poll_apart()
        except Interrupted:
            save_own_iterations(at_once=True)
            raise
        return
    if journal.comm is None or journal.store is None:
        return
    if among is not None and among.size < journal.comm.size:
        save_own_iterations()
        return
    due = bool(journal.held) and time.monotonic() - journal.last_save >= journal.seconds_between_saves
    if not anywhere(journal.comm, due or journal.stop_requested or bool(journal.log and journal.log.is_due)):
        return
    with recording(journal):
        flush()
    if anywhere(journal.comm, journal.stop_requested):
        saved = any(journal.store.folder.glob("*.json")) or any(journal.store.folder.glob("*/*.npz"))
        raise Interrupted("the checkpoint is saved; add --resume to go on" if saved else "nothing was worth saving yet")


def save_own_iterations(at_once: bool = False) -> None:
    """Save the log of this rank if that is due, while it works without the others."""
    log = iteration_log()
    if log and (at_once or log.is_due):
        log.save()


def flush() -> None:
    """Save what is held. All ranks must call it."""
    journal = _stack[-1]
    for name, (nodes, state) in journal.held.items():
        assert journal.store is not None
        facts, values = state()
        journal.store.put(name, facts, nodes.patch, nodes.halo.comm.size == 1, values=nodes.halo.fill(values))
        journal.last_save = time.monotonic()
    journal.held.clear()
    if journal.log:
        with together(journal.log.comm):
            journal.log.save()


@dataclass(frozen=True)
class Checkpoint:
    """What an earlier attempt at this run last saved for one stage."""

    facts: dict[str, Any]
    #: Gives the saved array at these nodes, which may be those of another mesh. All ranks must call it.
    rows: Callable[[Nodes], Array]
    #: Whether it is of an earlier format. Its mesh may then be none of today's, so it serves only as a first guess.
    is_seed: bool


def checkpoint(name: str, of_any_format: bool = False) -> Checkpoint | None:
    """Return the checkpoint of this stage, if the run is resumed and has one. All ranks must call this."""
    journal = _stack[-1]
    store = journal.store
    entry = store.entry(_entry_name(name)) if store and journal.resume and not journal.poll_apart else None
    if store is None or entry is None or not (of_any_format or entry["format"] == store.format):
        return None

    def rows(nodes: Nodes) -> Array:
        say(f"resuming from the checkpoint '{name}'")
        return store.values(entry, "values", nodes.patch.points[: nodes.halo.owned])

    return Checkpoint(entry["facts"], rows, entry["format"] < store.format)


def old_checkpoint(pattern: str) -> Checkpoint | None:
    """Return the checkpoint of an earlier format whose name matches this regular expression and sorts last."""
    journal = _stack[-1]
    store = journal.store
    if store is None or not journal.resume:
        return None
    names = on_root(store.comm, lambda: sorted(file.stem for file in store.folder.glob("*.json")))
    with recording(replace(journal, skipped_levels=0)):
        found = [checkpoint(name, of_any_format=True) for name in names if re.match(pattern, name)]
    return next((each for each in reversed(found) if each and each.is_seed), None)


#: The nodes of work without a mesh.
NOWHERE = FixedNodes(Patch.point(), Halo(MPI.COMM_SELF, 1, np.zeros(0, dtype=int), np.zeros(0, dtype=int)))


class Stages:
    """Checkpoints for work without a mesh, done in stages whose results are plain numbers, lists and dicts."""

    def __init__(self, name: str) -> None:
        saved = checkpoint(name, of_any_format=True)
        if saved:
            say(f"resuming from the checkpoint '{name}'")
        self._name = name
        self._next = 0
        self._results: list[Any] = saved.facts["results"] if saved else []

    def __call__(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Return the next stage's result, which an earlier attempt may have saved."""
        if self._next == len(self._results):
            self._results.append(plain(work(*arguments)))
            hold(self._name, NOWHERE, lambda: ({"results": self._results}, np.zeros(1)))
        self._next += 1
        return self._results[self._next - 1]
