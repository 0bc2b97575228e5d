"""Reductions and exchanges over MPI ranks. Distributed arrays have owned nodes on axis 0."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from fe_harvest.errors import InputError, SolverError, StorageError

type Array = np.ndarray[Any, Any]
type Comm = MPI.Intracomm


def total(comm: Comm, local: Any) -> Any:
    """Return the sum over ranks of a number or an array."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed if summed.ndim else float(summed)


def largest(comm: Comm, values: Any) -> float:
    """Return the maximum over all entries on all ranks. NaN counts as infinite."""
    local = float(np.max(values, initial=-np.inf))
    local = math.inf if math.isnan(local) else local
    return float(comm.allreduce(local, MPI.MAX)) if comm.size > 1 else local


def smallest(comm: Comm, values: Any) -> float:
    return -largest(comm, -np.asarray(values))


def anywhere(comm: Comm, condition: Any) -> bool:
    local = condition if isinstance(condition, bool) else bool(np.any(condition))
    return bool(comm.allreduce(local, MPI.LOR)) if comm.size > 1 else local


def dot(comm: Comm, left: Array, right: Array) -> float:
    return float(total(comm, np.vdot(left, right)))


def unlimited(comm: Comm) -> Comm:
    """Return a communicator for objects that grow with the mesh.

    Before MPI 4, a plain communicator stops at 2 GB in all.
    """
    return pkl5.Intracomm(comm) if comm.size > 1 else comm


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    # Other kinds of error may not survive pickling.
    portable = isinstance(failure, InputError | SolverError | StorageError | MemoryError | None)
    for first in comm.allgather(failure if portable else RuntimeError(f"rank {comm.rank}: {failure!r}")):
        if first is not None:
            raise failure or first


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 and share its small result, or its failure."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


class Halo:
    """Moves values between the owners of nodes and their ghost copies, many columns at once."""

    def __init__(self, comm: Comm, owned: int, ghosts: Array, owners: Array) -> None:
        self.comm = comm
        self.owned = owned
        first = comm.exscan(owned) or 0
        self.global_index = np.concatenate([first + np.arange(owned), ghosts]).astype(np.int64)
        self.size = len(self.global_index)
        wanted = comm.alltoall([ghosts[owners == rank] for rank in range(comm.size)])
        self._lent = {rank: nodes - first for rank, nodes in enumerate(wanted) if len(nodes)}
        self._borrowed = {int(r): owned + np.flatnonzero(owners == r) for r in np.unique(owners)}

    def fill(self, values: Array) -> Array:
        """Return the owned values followed by their ghosts' values."""
        if self.comm.size == 1:
            return values
        local = np.empty((self.size, *values.shape[1:]))
        local[: self.owned] = values
        for nodes, received in self._swap(local, self._lent, self._borrowed):
            local[nodes] = received
        return local

    def sum(self, local: Array) -> Array:
        """Return the owned values plus what their ghosts hold. This overwrites `local`."""
        for nodes, received in self._swap(local, self._borrowed, self._lent):
            local[nodes] += received
        return local[: self.owned]

    def _swap(self, local: Array, send: dict[int, Array], receive: dict[int, Array]) -> list[tuple[Array, Array]]:
        outgoing = {rank: np.ascontiguousarray(local[nodes]) for rank, nodes in send.items()}
        incoming = {r: np.empty((len(nodes), *local.shape[1:])) for r, nodes in receive.items()}
        requests = [self.comm.Irecv(buffer, rank, _HALO_TAG) for rank, buffer in incoming.items()]
        requests += [self.comm.Isend(buffer, rank, _HALO_TAG) for rank, buffer in outgoing.items()]
        MPI.Request.Waitall(requests)
        return [(receive[rank], buffer) for rank, buffer in incoming.items()]


_HALO_TAG = 7311


def gathered(comm: Comm, local: Array) -> Array:
    """Return the rows of all ranks on rank 0, for a picture or a file. The others keep their own."""
    return np.concatenate(unlimited(comm).gather(local) or [local])
