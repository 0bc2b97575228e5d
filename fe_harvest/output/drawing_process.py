"""A second process that loads Matplotlib while the command solves, and then draws the figures on all free cores.

That is a third of a short run. It never starts MPI, so it may fork. Importing this loads neither NumPy nor MPI.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from fe_harvest.numerics.cores import usable_cores

if TYPE_CHECKING:
    from fe_harvest.output.panels import Panel

#: PETSc makes SIGPIPE fatal, and the other process may have ended.
_NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)
#: The connection to that process, until it has been given its work.
_waiting: list[socket.socket] = []


@contextmanager
def standing_by() -> Iterator[int]:
    """Within the block that process takes the first call of `start_drawing`. This gives its number."""
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ours, theirs = socket.socketpair()
    with theirs:
        end = theirs.fileno()
        # In a group of its own it misses the Ctrl-C that asks this process to save and stop.
        process = subprocess.Popen(
            command, stdin=end, stdout=end, stderr=subprocess.DEVNULL, env=environment, process_group=0
        )
    _waiting.append(ours)
    try:
        yield process.pid
    finally:
        _waiting.clear()
        with suppress(OSError), ours, process:
            os.killpg(process.pid, signal.SIGKILL)


def start_drawing(panels: list["Panel"], kind: str) -> Callable[[], list[bytes]]:
    """A function that waits for the panels' files. If the other process fails they are drawn here, to show why."""
    from fe_harvest.output.panels import draw

    def here() -> list[bytes]:
        return [draw(panel, kind) for panel in panels]

    if not _waiting or not panels:
        return here
    connection = _waiting.pop()

    def collect() -> list[bytes]:
        with suppress(OSError, EOFError, pickle.UnpicklingError), connection.makefile("rb") as answer:
            return list(pickle.load(answer))
        return here()

    with suppress(OSError):
        connection.sendall(pickle.dumps((panels, kind)), _NO_SIGNAL)
    return collect


def _serve() -> None:
    import gc
    from concurrent.futures import ProcessPoolExecutor
    from itertools import repeat
    from multiprocessing import get_context

    from fe_harvest.output.panels import Line, Panel, draw

    gc.disable()
    # The first figure loads the fonts.
    draw(Panel("", "x", "y", [Line([0, 1], [0, 1])]))
    panels, kind = pickle.load(sys.stdin.buffer)
    gc.freeze()
    gc.enable()
    with ProcessPoolExecutor(min(usable_cores(), len(panels)), get_context("fork")) as pool:
        pickle.dump(list(pool.map(draw, panels, repeat(kind))), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
