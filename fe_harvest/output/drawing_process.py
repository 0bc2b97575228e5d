"""A second process that loads Matplotlib while the command solves, and then draws the figures on all free cores.

That is a third of a short run. It never starts MPI, so it may fork. Importing this loads neither NumPy nor MPI.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fe_harvest.output.panels import Panel

_waiting: list["subprocess.Popen[bytes]"] = []


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def standing_by() -> Iterator[None]:
    """Within the block, that process takes the first call of `start_drawing`, if there is a core for it."""
    if _cores() == 1:
        yield
        return
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # In a group of its own it misses the Ctrl-C that asks this process to save and stop.
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, process_group=0
    )
    _waiting.append(process)
    try:
        yield
    finally:
        _waiting.clear()
        with suppress(OSError), process:
            os.killpg(process.pid, signal.SIGKILL)


def start_drawing(panels: list["Panel"], kind: str) -> Callable[[], list[bytes]]:
    """A function that waits for the panels' files. If the other process fails they are drawn here, to show why."""
    from fe_harvest.output.panels import draw

    def here() -> list[bytes]:
        return [draw(panel, kind) for panel in panels]

    if not _waiting or not panels:
        return here
    process = _waiting.pop()

    def collect() -> list[bytes]:
        assert process.stdout is not None
        try:
            return list(pickle.load(process.stdout))
        except (EOFError, pickle.UnpicklingError):
            return here()

    assert process.stdin is not None
    try:
        pickle.dump((panels, kind), process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
    except BrokenPipeError:
        return here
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
    with ProcessPoolExecutor(min(_cores(), len(panels)), get_context("fork")) as pool:
        pickle.dump(list(pool.map(draw, panels, repeat(kind))), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
