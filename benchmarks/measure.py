"""Timing whole processes, with the memory of all their ranks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass
class Measured:
    seconds: float
    gigabytes: float
    #: What the process printed as JSON. None if it failed or ran out of time.
    output: Any


def launcher(ranks: int) -> list[str]:
    return [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []


def measure(words: list[Any], ranks: int = 1, limit: float = 900, env: dict[str, str] | None = None) -> Measured:
    """Run Python with these arguments. Memory is the peak of the ranks' summed resident sets."""
    command = [*launcher(ranks), sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as printed:
        start, peak = time.perf_counter(), 0
        job = psutil.Popen(
            command,
            stdout=printed,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (env or {}),
            stdin=subprocess.DEVNULL,
        )
        while job.poll() is None:
            with suppress(psutil.Error):
                family = [job, *job.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
                if time.perf_counter() - start > limit:
                    for process in reversed(family):
                        process.kill()
            time.sleep(min(0.25, 0.01 + (time.perf_counter() - start) / 50))
        seconds = time.perf_counter() - start
        printed.seek(0)
        try:
            return Measured(seconds, peak / 1e9, json.load(printed))
        except ValueError:
            return Measured(seconds, peak / 1e9, None)


def product(verb: str, case: Any, changes: dict[str, Any], ranks: int = 1, **options: Any) -> Measured:
    """The command, report and ParaView files included."""
    sets = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as out:
        return measure(["-m", "fe_harvest", verb, case, *sets, "--json", "--quiet", "--out", out], ranks, **options)
