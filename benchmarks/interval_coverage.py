"""How often a fit's 95% intervals hold the truth: python benchmarks/interval_coverage.py [FIRST_SEED [COUNT]].

Each data set is a survey of four ages over twelve years of known efforts, simulated here with lognormal errors.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import fe_harvest as fh

TRUTH = {"m": 0.3, "q": 0.5, "sigma": 0.25}
YEARS = 2000 + np.arange(12)
AGES = np.arange(1, 5)
FIRST_NUMBERS = [100.0, 60.0, 30.0, 20.0]


def table(path: Path, **columns: np.ndarray) -> str:
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return str(path)


def covered(seed: int, folder: Path) -> list[str]:
    """Return the names whose interval holds the truth."""
    random = np.random.default_rng(seed)
    efforts = random.uniform(0.1, 1.2, len(YEARS))
    numbers = [np.array(FIRST_NUMBERS)]
    for effort in efforts:
        numbers.append(np.append(FIRST_NUMBERS[0], numbers[-1][:-1] * np.exp(-TRUTH["m"] - TRUTH["q"] * effort)))
    seen = np.ravel(numbers[:-1]) * np.exp(TRUTH["sigma"] * random.standard_normal(len(YEARS) * len(AGES)))
    survey = table(folder / "survey.csv", year=np.repeat(YEARS, len(AGES)), age=np.tile(AGES, len(YEARS)), seen=seen)
    case = fh.Case(
        model="cohort",
        first_year=int(YEARS[0]),
        parameters={"m": 0.5, "q": 1, "sigma": 0.5},
        fields={"days": {"file": table(folder / "days.csv", year=YEARS, days=efforts)}},
        at_age={"age": AGES.tolist(), "mortality": "m", "weight": "a", "selectivity": "q", "abundance": FIRST_NUMBERS},
        history={"until": int(YEARS[-1]) + 1, "controls": {"effort": "days"}},
        observations={"seen": {"file": survey, "predicted": "numbers", "sd": "sigma"}},
        estimate={"m": [0.01, 2], "q": [0.01, 5], "sigma": [0.01, 2]},
    )
    summary = fh.fit(case).summary
    intervals = summary["estimates"] | summary["derived"]
    truth = TRUTH | {"stock_today": numbers[-1] @ AGES}
    return [name for name, value in truth.items() if intervals[name]["low"] <= value <= intervals[name]["high"]]


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    with tempfile.TemporaryDirectory() as folder:
        counts = Counter(name for seed in range(first, first + count) for name in covered(seed, Path(folder)))
    print(f"Of {count} data sets: {dict(counts)}")
