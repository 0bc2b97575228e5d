"""The signals that stop a run, and keeping libraries from taking them over."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Open MPI's launcher kills its ranks soon after SIGTERM, but only passes SIGUSR1 on.
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def postpone_stop() -> None:
    """Keep SIGUSR1 waiting until a run can heed it. Call this before any thread starts, since threads inherit it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """Put Python's handlers back after a library has started.

    PETSc, and the PETSc inside Gmsh, replace them behind Python's back. SIGTERM would then end a run unsaved, and a
    closed pipe would be reported as a crash.
    """
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    try:
        yield
    finally:
        for number, handler in handlers.items() if _is_main_thread() else ():
            if handler is not None and (handler != signal.SIG_DFL or number in _STOP_SIGNALS):
                signal.signal(number, handler)


@contextmanager
def stopping_on_signals(request_stop: Callable[[], bool]) -> Iterator[None]:
    """Let a signal call `request_stop`, which returns whether one came before. A second Ctrl-C stops at once."""
    if not _is_main_thread():
        yield
        return

    def handle(number: int, _: object) -> None:
        if request_stop() and number == signal.SIGINT:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, handle) for number in _STOP_SIGNALS}
    mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in before.items():
            signal.signal(number, handler)
