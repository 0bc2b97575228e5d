"""Iterative solves that go on where an earlier attempt at the run left them.

A resumed run takes the same course as before, so it meets the same solves again. Each looks itself up in the run's
`IterationLog`, and starts from the iterate that is there. So no verb needs a checkpoint of its own to advance.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.runtime import journal
from fe_harvest.runtime.iteration_log import Entry, Iterate, IterationLog
from fe_harvest.version import __version__

#: Gives the arrays that tell one solve from all others of its method. It is called only if the run has a log.
type Given = Callable[[], Sequence[Array | float]]

#: Two solves are the same if what they are given agrees to this share. An iterate only serves as a first guess, which
#: the method tests, and so it may be of a solve that rounding has made a little different. A result is taken on trust.
SAME_FOR_AN_ITERATE = 1e-6
_SAME_FOR_A_RESULT = 1e-10
_DIRECTION_SIZE = 2**14


@dataclass
class Iteration:
    """One solve's view of the log."""

    #: Takes a function that gives the present iterate. That is called at a checkpoint, and when the solve ends.
    offer: Callable[[Callable[[], Iterate]], None] = lambda _: None
    #: Whether the solve ended in an earlier attempt, and the message if it failed.
    has_ended: bool = False
    failure: str | None = None
    _earlier: Iterate | None = None

    def take_earlier(self) -> Iterate | None:
        """Return the iterate that an earlier attempt came to. It is given once, so that its memory can be freed."""
        earlier = self._earlier
        self._earlier = None
        return earlier

    def repeat_failure(self) -> None:
        """Fail as the earlier attempt did, if it did."""
        if self.failure:
            raise SolverError(self.failure)


@functools.cache
def _direction(rank: int) -> Array:
    return np.random.default_rng(rank).random(_DIRECTION_SIZE) - 0.5


def _projection(flat: Array, rank: int) -> float:
    """Project on a random direction. For a long array that is the tensor product of one direction with itself."""
    direction = _direction(rank)
    rows, rest = divmod(len(flat), _DIRECTION_SIZE)
    of_rest = flat[len(flat) - rest :] @ direction[:rest]
    if not rows:
        return float(of_rest)
    return float(of_rest + np.resize(direction, rows) @ (flat[: len(flat) - rest].reshape(rows, -1) @ direction))


def _fingerprint(comm: Comm, arrays: Sequence[Array | float]) -> Array:
    """Return the norm of each array, and its projection on a fixed random direction."""
    flat = (np.ravel(array) for array in arrays)
    with np.errstate(all="ignore"):
        sums = total(comm, np.array([(a @ a, _projection(a, comm.rank)) for a in flat], dtype=float))
    return np.column_stack([np.sqrt(sums[:, 0]), sums[:, 1]])


def _looked_up(
    log: IterationLog, comm: Comm, method: str, given: Given, closeness: float
) -> tuple[str, Array, Entry | None]:
    """Return the solve's name in the log, its fingerprint, and its entry from an earlier attempt."""
    arrays = given()
    sizes = total(comm, np.array([np.size(array) for array in arrays], dtype=float))
    name = f"{method}, of sizes {sizes.astype(int).tolist()}, on {comm.size} ranks"
    fingerprint = _fingerprint(comm, arrays)
    earlier = log.find(comm, name, fingerprint, closeness)
    if earlier and not log.has_served:
        journal.say("resuming from the checkpoint's log of iterations")
        log.has_served = True
    return name, fingerprint, earlier


@contextmanager
def logged(comm: Comm, method: str, given: Given) -> Iterator[Iteration]:
    """Enclose an iterative solve by these ranks. `method` names it, with all settings that bear on how it ends.

    Solves within it are parts of its steps, and are not logged themselves.
    """
    log = journal.iteration_log()
    if log is None or log.is_busy:
        yield Iteration()
        return
    latest: Callable[[], Iterate] | None = None
    steps_to_end = None

    def entry(has_ended: bool = False, failure: str | None = None) -> Entry:
        assert latest is not None
        return Entry(name, comm.size > 1, fingerprint, latest(), has_ended, failure)

    def offer(iterate: Callable[[], Iterate]) -> None:
        nonlocal latest
        latest = iterate
        log.under_way = entry

    def end(failure: str | None = None) -> None:
        if latest is None:
            return
        last = entry(True, failure)
        if last.iterate.steps != steps_to_end:
            log.add(last)

    log.is_busy = True
    try:
        name, fingerprint, earlier = _looked_up(log, comm, method, given, SAME_FOR_AN_ITERATE)
        iteration = Iteration(offer)
        if earlier:
            iteration = Iteration(offer, earlier.has_ended, earlier.failure, earlier.iterate)
            # A solve that is only like the earlier one gets an entry of its own, so that the next attempt is exact.
            if earlier.has_ended and np.array_equal(earlier.fingerprint, fingerprint):
                steps_to_end = earlier.iterate.steps
        del earlier
        yield iteration
        end()
    except SolverError as error:
        end(str(error))
        raise
    finally:
        log.is_busy = False
        log.under_way = None


def probe(comm: Comm, size: int) -> Array:
    """Return a fixed vector, by whose image an operator can be told from others."""
    return np.random.default_rng([1, comm.rank]).random(size)


def recalled(
    comm: Comm,
    method: str,
    given: Given,
    compute: Callable[[], Sequence[Array]],
    is_one_step: bool = True,
    accuracy: float = 0.0,
) -> Sequence[Array]:
    """Return what these ranks compute, or what they did in an earlier attempt by the same release.

    Unless it `is_one_step`, the solves within it are logged until the result takes their place. A result that has only
    this relative `accuracy` serves as well for what differs by less.
    """
    log = journal.iteration_log()
    if log is None or log.is_busy:
        return compute()
    closeness = float(np.clip(accuracy, _SAME_FOR_A_RESULT, SAME_FOR_AN_ITERATE))
    name, fingerprint, earlier = _looked_up(log, comm, f"{method} {__version__}", given, closeness)
    if earlier:
        return list(earlier.iterate.arrays.values())
    before = set() if is_one_step else set(log.unsaved)
    log.is_busy = is_one_step
    try:
        results = compute()
    finally:
        log.is_busy = False
    if not is_one_step:
        log.forget_all_but(before)
    arrays = {str(number): np.array(result) for number, result in enumerate(results)}
    log.add(Entry(name, comm.size > 1, fingerprint, Iterate(1, arrays), has_ended=True))
    return results
