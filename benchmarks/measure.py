"""Timing whole processes, with the memory of all their ranks."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

SHORT = 20


@dataclass
class Measured:
    seconds: float
    gigabytes: float
    #: What the process printed as JSON. None if it failed or ran out of time.
    output: Any


def launcher(ranks: int) -> list[str]:
    return [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []


@contextmanager
def release(commit: str) -> Iterator[dict[str, str]]:
    """Yield the environment in which Python runs the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "-C", str(Path(__file__).parent.parent), "archive", commit, "fe_harvest"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.run(git, check=True, capture_output=True).stdout)) as archive:
            archive.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield {"PYTHONPATH": folder, "PYTHONSAFEPATH": "1"}


def measure(
    words: list[Any],
    ranks: int = 1,
    limit: float = 900,
    env: dict[str, str] | None = None,
    repeats: int = 3,
    is_on_one_core: bool = False,
) -> Measured:
    """Run Python with these arguments. Of short runs, which vary most, take the median of so many `repeats`."""
    command = [*launcher(ranks), sys.executable, *map(str, words)]
    if is_on_one_core:
        command = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *command]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (env or {})
    first = once(command, environment, limit)
    if first.seconds > SHORT:
        return first
    runs = [first, *(once(command, environment, limit) for _ in range(repeats - 1))]
    return _median(runs)


def _median(runs: Sequence[Measured]) -> Measured:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def in_turns(*works: Callable[[], Measured], rounds: int = 3) -> list[Measured]:
    """Return the median run of each work. They take turns, so that a shared machine's slow minutes fall on all."""
    runs = [[work() for work in works] for _ in range(rounds)]
    return [_median(own) for own in zip(*runs, strict=True)]


def once(command: list[str], environment: dict[str, str], limit: float = 900) -> Measured:
    """Memory is the peak of the ranks' summed resident sets."""
    peak = 0
    ended = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not ended.wait(0.1):
            with suppress(psutil.Error):
                parent = psutil.Process(job.pid)
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
                if time.perf_counter() - start > limit:
                    for process in reversed(family):
                        process.kill()

    start = time.perf_counter()
    job = subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, stdin=subprocess.DEVNULL)
    threading.Thread(target=watch, daemon=True).start()
    printed, _ = job.communicate()
    seconds = time.perf_counter() - start
    ended.set()
    try:
        return Measured(seconds, peak / 1e9, json.loads(printed))
    except ValueError:
        return Measured(seconds, peak / 1e9, None)


def product(verb: str, case: Any, changes: dict[str, Any], ranks: int = 1, own: str = "", **options: Any) -> Measured:
    """The command, report and ParaView files included. `own` holds the verb's own flags."""
    sets = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as out:
        flags = ["--json", "--quiet", "--out", out, "--overwrite"]
        return measure(["-m", "fe_harvest", *verb.split(), case, *own.split(), *sets, *flags], ranks, **options)
