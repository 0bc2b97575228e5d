"""Random cases from the whole case language, judged as `tests/oracles/relations.py` does.

    python benchmarks/wide_models.py 1000-1299 --processes 2
    python benchmarks/wide_models.py 42 --case > case.toml

A case is wrong if an oracle, a simulated policy or a variant of the case contradicts its answer. It warns if none
does, but one of the answer's own checks failed.
"""

import argparse
import multiprocessing
import os
import signal
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import tomli_w
from random_models import seed_list

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from oracles.wide_models import wide


class Row(NamedTuple):
    seed: int
    verdict: str
    tests: list[str]
    line: str


class OutOfTime(BaseException):
    """No handler in the solvers may take it for a failed step."""


def _out_of_time(*_: object) -> None:
    raise OutOfTime


def row_of(seed: int, seconds: float) -> Row:
    from oracles.relations import judged

    model = wide(seed)
    began = time.process_time()
    signal.signal(signal.SIGPROF, _out_of_time)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    tests = []
    try:
        answer, faults, tests, unsolved, warns = judged(model, seed)
        verdict = "wrong" if faults else "variant unsolved" if unsolved else "warns" if warns else "right"
        remark = f"{answer.value:.7g} ± {answer.error:.1e}  {'; '.join(faults)} {unsolved}"
    except (Exception, OutOfTime) as error:
        verdict = "failed"
        remark = " ".join(f"{type(error).__name__}: {error}".split())
    signal.setitimer(signal.ITIMER_PROF, 0)
    line = f"{seed:4} {verdict:6} {time.process_time() - began:5.1f} s  {model.description}: {remark}"
    return Row(seed, verdict, [model.features[0], *tests], line)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", type=seed_list, help="such as 0-99 or 3,7,20-29")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=180, help="the limit on a seed's CPU time (default 180)")
    parser.add_argument("--case", action="store_true", help="print the cases as TOML, and solve nothing")
    options = parser.parse_args()
    if options.case:
        for model in map(wide, options.seeds):
            print(f"# {model.verb}: {model.description}\n{tomli_w.dumps(model.case)}")
        return 0
    rows = []
    # The oracles load NumPy before the product can limit its threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for row in pool.imap_unordered(partial(row_of, seconds=options.seconds), options.seeds):
            print(row.line, flush=True)
            rows.append(row)
        # PETSc would take the pool's own way of ending its processes for a crash.
        pool.close()
        pool.join()
    print(dict(Counter(row.verdict for row in rows)), dict(Counter(test for row in rows for test in row.tests)))
    return int(any(row.verdict == "wrong" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
