"""A task in a forked copy of this process, so that a command without `mpirun` still uses a second core.

MPI does not promise to work after a fork. So only a lone process forks: it has no message under way, and sends none to
another. If the copy ends without a result, the task is done here after all.
"""

import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from select import select

from fe_harvest.numerics import journal

_POLL_SECONDS = 0.1
#: The copies that have not been waited for. None outside `forking`.
_copies: set[int] | None = None


@contextmanager
def forking() -> Iterator[None]:
    """Allow forks in the block, and end those whose results were not asked for."""
    global _copies
    _copies = copies = set[int]()
    try:
        yield
    finally:
        _copies = None
        for copy in copies:
            os.kill(copy, signal.SIGKILL)
            os.waitpid(copy, 0)


def may_fork() -> bool:
    return _copies is not None


def forked(task: Callable[[], bytes]) -> Callable[[], bytes | None]:
    """Begin the task. The function that is returned waits for its result, and gives None if there is none."""
    copies, parent = _copies, os.getpid()
    assert copies is not None
    source, sink = os.pipe()
    try:
        # The other threads only show progress, which the copy does not.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            copy = os.fork()
    except OSError:
        copy = -1
    if not copy:
        os.close(source)
        _serve(task, sink, parent)
    os.close(sink)
    if copy < 0:
        os.close(source)
        return lambda: None
    copies.add(copy)

    def result() -> bytes | None:
        with open(source, "rb") as pipe:
            while not select([pipe], [], [], _POLL_SECONDS)[0]:
                journal.poll()
            content = pipe.read()
        copies.remove(copy)
        return None if os.waitpid(copy, 0)[1] else content

    return result


def _serve(task: Callable[[], bytes], sink: int, parent: int) -> None:
    """It never returns, so that the copy neither finalises MPI nor goes on with the command."""
    global _copies
    _copies, code = None, 1

    def end_if_orphaned() -> None:
        if os.getppid() != parent:
            os._exit(1)

    try:
        with suppress(BaseException), journal.unheard(end_if_orphaned), open(sink, "wb") as pipe:
            pipe.write(task())
            pipe.flush()
            code = 0
    finally:
        os._exit(code)
