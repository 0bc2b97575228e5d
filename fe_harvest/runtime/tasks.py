"""Independent tasks, one for each rank.

A small mesh is solved faster by one rank than by many. So each rank holds a copy of it, a task on that copy is done by
one rank, and all get its result. No rank repeats another's iteration, whose rounding could lead it elsewhere.
"""

import io
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import batched
from typing import Any, NamedTuple

from mpi4py import MPI

from fe_harvest.errors import InputError, Interrupted, SolverError, StorageError
from fe_harvest.numerics.parallel import Comm, unlimited
from fe_harvest.runtime import journal

#: These errors of a task are raised on every rank. Any other ends the job.
_SHARED_ERRORS = (InputError, SolverError, StorageError, MemoryError, Interrupted)
_STOP_TAG = 7315
_NAP_SECONDS = 5e-4


class _Report(NamedTuple):
    #: The task's result and its error, pickled.
    outcome: bytes
    notes: list[str]
    work: Counter[str]
    #: Whether this rank has told those with a task to stop.
    has_told: bool = False


class TaskPool:
    """On one rank, and within a task, the tasks simply run in turn. All methods are collective."""

    def __init__(self, comm: Comm = MPI.COMM_SELF) -> None:
        self.comm = comm
        self._known: list[object] = [self]
        self._is_busy = False

    @property
    def is_alone(self) -> bool:
        return self.comm.size == 1 or self._is_busy

    def known[T](self, thing: T) -> T:
        """Declare that every rank has its own `thing`, so that a result refers to it and does not carry it."""
        if not self.is_alone and not any(each is thing for each in self._known):
            self._known.append(thing)
        return thing

    def once[T](self, task: Callable[[], T]) -> T:
        """Return the result of one task, which one rank does."""
        return next(self.map([task]))

    def map[T](self, tasks: Sequence[Callable[[], T]]) -> Iterator[T]:
        """Yield the results of the tasks in order, from as many ranks as there are.

        Tasks start when the first result of their batch is asked for, so a loop may end early. What a task changes
        is changed on one rank only: it must return all that the others need.
        """
        if self.is_alone:
            yield from (task() for task in tasks)
            return
        for batch in batched(tasks, self.comm.size):
            yield from (_result(report, self._known) for report in self._reports(batch))

    def _reports(self, batch: Sequence[Callable[[], object]]) -> list[_Report]:
        comm = self.comm
        before = journal.WORK.copy()
        stop = _Stop(self.comm, len(batch))
        with journal.working_apart(stop.heed) as notes:
            outcome = _pickled(self._outcome(batch[comm.rank]) if comm.rank < len(batch) else None, self._known)
            arrival = comm.Ibarrier()
            while not arrival.Test():
                stop.tell()
                journal.save_own_iterations()
                time.sleep(_NAP_SECONDS)
        reports: list[_Report] = unlimited(comm).allgather(
            _Report(outcome, notes, journal.WORK - before, stop.has_told)
        )
        stop.receive([rank for rank, report in enumerate(reports) if report.has_told])
        for report in reports[: comm.rank] + reports[comm.rank + 1 :]:
            journal.WORK.update(report.work)
        journal.poll()
        return reports[: len(batch)]

    def _outcome(self, task: Callable[[], object]) -> tuple[object, BaseException | None]:
        self._is_busy = True
        try:
            return task(), None
        except _SHARED_ERRORS as error:
            return None, error
        finally:
            self._is_busy = False


def _pickled(outcome: object, known: Sequence[object]) -> bytes:
    numbers = {id(thing): number for number, thing in enumerate(known)}
    file = io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, thing: object) -> int | None:
            return numbers.get(id(thing))

    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(outcome)
    return file.getvalue()


def _result(report: _Report, known: Sequence[object]) -> Any:
    """Return a task's result, with its notes made and its error raised as if it had been done here."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return known[number]

    for note in report.notes:
        journal.note(note)
    result, error = Unpickler(io.BytesIO(report.outcome)).load()
    if error:
        raise error
    return result


class _Stop:
    """Passes a signal that reached only some ranks on to the first `workers`, which have the tasks."""

    def __init__(self, comm: Comm, workers: int) -> None:
        self.comm = comm
        self.workers = workers
        self.has_told = False
        self._sent: list[MPI.Request] = []

    def tell(self) -> None:
        if journal.is_stop_requested() and not self.has_told:
            self._sent = [self.comm.Isend(b"", worker, _STOP_TAG) for worker in range(self.workers)]
            self.has_told = True

    def heed(self) -> None:
        self.tell()
        if self.has_told or self.comm.Iprobe(tag=_STOP_TAG):
            raise Interrupted

    def receive(self, tellers: list[int]) -> None:
        for teller in tellers if self.comm.rank < self.workers else ():
            self.comm.Recv(bytearray(), teller, _STOP_TAG)
        MPI.Request.Waitall(self._sent)
