"""`solve` on seeded random models, against oracles that share no code with it.

    python benchmarks/random_models.py well-mixed 0-299 --cache well-mixed.json
    python benchmarks/random_models.py spatial 0-9,42 --not-right
    python benchmarks/random_models.py spatial 42 --case > case.toml

A well-mixed answer is wrong if it differs from the global optimum by more than both error estimates together. The oracle
in 1D gives a lower bound, and an answer is beaten if it lies below that by more than both estimates together.
"""

import argparse
import hashlib
import json
import signal
import sys
import time
from pathlib import Path
from types import FrameType
from typing import Any

import tomli_w

import fe_harvest as fh

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from oracles import Estimate, dynamic_programming, models

KINDS = {"well-mixed": (models.well_mixed, dynamic_programming.optimum)}
CACHE_FORMAT = 1


class OutOfTime(BaseException):
    """Not an Exception, so that the solver cannot take it for a failed step and go on."""


def out_of_time(number: int, frame: FrameType | None) -> None:
    raise OutOfTime


def seed_list(text: str) -> list[int]:
    ranges = [part.split("-") for part in text.split(",")]
    return [seed for ends in ranges for seed in range(int(ends[0]), int(ends[-1]) + 1)]


def read_cache(cache: Path | None) -> dict[str, Any]:
    stored = json.loads(cache.read_text()) if cache and cache.exists() else {}
    return stored["values"] if stored.get("format") == CACHE_FORMAT else {}


def oracle_value(kind: str, seed: int, model: Any, cache: Path | None) -> Estimate:
    """A cached value counts only for the very case that it was computed for."""
    key = f"{seed} {hashlib.sha256(tomli_w.dumps(model.case).encode()).hexdigest()[:12]}"
    if known := read_cache(cache).get(key):
        return Estimate(*known)
    estimate = KINDS[kind][1](model)
    if cache:
        cache.parent.mkdir(parents=True, exist_ok=True)
        draft = cache.with_suffix(f".{seed}.part")
        draft.write_text(json.dumps({"format": CACHE_FORMAT, "values": read_cache(cache) | {key: estimate}}))
        draft.replace(cache)
    return estimate


def solved(case: dict[str, Any], seconds: float) -> Estimate | str:
    """The solver's answer, or why there is none."""
    signal.signal(signal.SIGALRM, out_of_time)
    try:
        try:
            # It repeats, since an exception raised inside a destructor is dropped.
            signal.setitimer(signal.ITIMER_REAL, seconds, 1)
            summary = fh.solve(fh.Case(**case)).summary
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except OutOfTime:
        return f"no answer in {seconds:g} s"
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".split())
    return Estimate(summary["value"], summary["error_estimate"])


def verdict(kind: str, answer: Estimate, oracle: Estimate) -> str:
    excess, allowed = answer.value - oracle.value, answer.error + oracle.error
    if kind == "well-mixed":
        return "right" if abs(excess) <= allowed else "wrong"
    return "right" if excess >= -allowed else "beaten"


def shown(estimate: Estimate) -> str:
    return f"{estimate.value:.8g} ± {estimate.error:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("seeds", type=seed_list, help="such as 0-99 or 3,7,20-29")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the oracle's values")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of each solve (default 60)")
    parser.add_argument("--not-right", action="store_true", help="print only the models that are not right")
    parser.add_argument("--case", action="store_true", help="print the cases as TOML, and solve nothing")
    parser.add_argument("--oracle-only", action="store_true", help="run the oracle alone, to fill the cache")
    options = parser.parse_args()
    seeds_by_verdict: dict[str, list[int]] = {}
    for seed in options.seeds:
        model = KINDS[options.kind][0](seed)
        if options.case:
            print(f"# {options.kind} {seed}: {model.description}\n{tomli_w.dumps(model.case)}")
            continue
        began = time.perf_counter()
        oracle = oracle_value(options.kind, seed, model, options.cache)
        line = f"{seed:3} {model.description:72} oracle {shown(oracle):24}"
        if options.oracle_only:
            print(f"{line} {time.perf_counter() - began:5.1f} s", flush=True)
            continue
        began = time.perf_counter()
        answer = solved(model.case, options.seconds)
        if isinstance(answer, str):
            word, value, remark = "failed", "", answer
        else:
            word, value = verdict(options.kind, answer, oracle), shown(answer)
            remark = f"{answer.value / oracle.value - 1:+.1e} of the oracle's" if oracle.value else ""
        seeds_by_verdict.setdefault(word, []).append(seed)
        if word != "right" or not options.not_right:
            print(f"{line} solve {value:24} {time.perf_counter() - began:5.1f} s  {word}  {remark}", flush=True)
    if seeds_by_verdict:
        for word in ("right", "wrong" if options.kind == "well-mixed" else "beaten", "failed"):
            seeds = seeds_by_verdict.get(word, [])
            print(f"{word}: {len(seeds)}", f"({','.join(map(str, seeds))})" if seeds and word != "right" else "")
    return int(bool(seeds_by_verdict.keys() - {"right"}))


if __name__ == "__main__":
    sys.exit(main())
