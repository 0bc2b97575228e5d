"""`solve` on seeded random models, against oracles that share no code with it.

    python benchmarks/random_models.py well-mixed 0-299 --cache well-mixed.json
    python benchmarks/random_models.py spatial 0-9,42 --not-right
    python benchmarks/random_models.py spatial 42 --case > case.toml

A well-mixed answer is wrong if it differs from the global optimum by more than both error estimates together.
The oracle in 1D gives a lower bound: an answer is wrong if it lies below that by more than both estimates together.
"""

import argparse
import hashlib
import json
import multiprocessing
import signal
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from oracles import Estimate
from oracles.kinds import KINDS

CACHE_FORMAT = 1
WALL_TIME_FACTOR = 10  # a solve that hangs uses no CPU, so it also ends at this multiple of its limit on the clock
START_SECONDS = 60  # on the clock, for a new process to import the solver


class Attempt(NamedTuple):
    answer: Estimate | str  # or why there is none
    seconds: float


def serve(connection: Connection, seconds: float) -> None:
    """Solve the cases that arrive. The timer's signal ends this process, even inside a compiled library."""
    from fe_harvest import Case, solve

    while (case := connection.recv()) is not None:
        began = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            summary = solve(Case(**case)).summary
            answer = Estimate(float(summary["value"]), float(summary["error_estimate"]))
        except Exception as error:
            answer = " ".join(f"{type(error).__name__}: {error}".split())
        signal.setitimer(signal.ITIMER_PROF, 0)
        connection.send((answer, time.process_time() - began))


class Worker:
    """A process that solves cases, and is replaced when one of them crashes it or runs out of time."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.process: Any = None

    def solve(self, case: dict[str, Any]) -> Attempt:
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, far_end = context.Pipe()
            self.process = context.Process(target=serve, args=(far_end, self.seconds), daemon=True)
            self.process.start()
            far_end.close()
        self.connection.send(case)
        try:
            if self.connection.poll(START_SECONDS + WALL_TIME_FACTOR * self.seconds):
                return Attempt(*self.connection.recv())
            self.process.kill()
        except (EOFError, ConnectionResetError):
            pass
        self.process.join()
        code = self.process.exitcode
        self.process = None
        if code == -signal.SIGPROF:
            return Attempt(f"no answer in {self.seconds:g} s of CPU", self.seconds)
        return Attempt(f"the process hung or crashed (exit code {code})", float("nan"))

    def close(self) -> None:
        if self.process is not None:
            self.connection.send(None)
            self.process.join()


def seed_list(text: str) -> list[int]:
    ranges = [part.split("-") for part in text.split(",")]
    return [seed for ends in ranges for seed in range(int(ends[0]), int(ends[-1]) + 1)]


def read_cache(cache: Path | None) -> dict[str, list[float]]:
    stored = json.loads(cache.read_text()) if cache and cache.exists() else {}
    return stored["values"] if stored.get("format") == CACHE_FORMAT else {}


def oracle_value(kind: str, seed: int, model: Any, cache: Path | None) -> Estimate:
    """A cached value counts only for the very case that it was computed for."""
    key = f"{seed} {hashlib.sha256(tomli_w.dumps(model.case).encode()).hexdigest()[:12]}"
    if known := read_cache(cache).get(key):
        return Estimate(*known)
    estimate = KINDS[kind].optimum(model)
    if cache:
        cache.parent.mkdir(parents=True, exist_ok=True)
        draft = cache.with_suffix(f".{seed}.part")
        draft.write_text(json.dumps({"format": CACHE_FORMAT, "values": read_cache(cache) | {key: estimate}}))
        draft.replace(cache)
    return estimate


def shown(estimate: Estimate) -> str:
    return f"{estimate.value:.8g} ± {estimate.error:.1e}"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("seeds", type=seed_list, help="such as 0-99 or 3,7,20-29")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the oracle's values")
    parser.add_argument("--seconds", type=float, default=60, help="the limit on each solve's CPU time (default 60)")
    parser.add_argument("--not-right", action="store_true", help="print only the models that are not right")
    parser.add_argument("--case", action="store_true", help="print one seed's case as TOML, and solve nothing")
    parser.add_argument("--oracle-only", action="store_true", help="run the oracle alone, to fill the cache")
    options = parser.parse_args()
    if options.case and len(options.seeds) != 1:
        parser.error("--case takes one seed")
    return options


def main() -> int:
    options = arguments()
    kind = KINDS[options.kind]
    worker = Worker(options.seconds)
    verdicts: dict[str, list[int]] = {"right": [], "wrong": [], "failed": []}
    for seed in options.seeds:
        model = kind.draw(seed)
        if options.case:
            print(f"# {options.kind} {seed}: {model.description}\n{tomli_w.dumps(model.case)}")
            return 0
        began = time.process_time()
        oracle = oracle_value(options.kind, seed, model, options.cache)
        line = f"{seed:3} {options.kind}: {model.description:72} oracle {shown(oracle):24}"
        if options.oracle_only:
            print(f"{line} {time.process_time() - began:5.1f} s", flush=True)
            continue
        answer, seconds = worker.solve(model.case)
        if isinstance(answer, str):
            verdict = "failed"
            value = ""
            remark = answer
        else:
            verdict = "right" if kind.is_right(model, answer, oracle) else "wrong"
            value = shown(answer)
            remark = f"{(answer.value - oracle.value) / abs(oracle.value):+.1e} of the oracle's" if oracle.value else ""
        verdicts[verdict].append(seed)
        if verdict != "right" or not options.not_right:
            print(f"{line} solve {value:24} {seconds:5.1f} s  {verdict}  {remark}", flush=True)
    worker.close()
    if not options.oracle_only:
        for verdict, seeds in verdicts.items():
            listed = f" ({','.join(map(str, seeds))})" if seeds and verdict != "right" else ""
            print(f"{verdict}: {len(seeds)}{listed}")
    return int(bool(verdicts["wrong"] or verdicts["failed"]))


if __name__ == "__main__":
    sys.exit(main())
