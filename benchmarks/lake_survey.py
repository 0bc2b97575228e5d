"""Simulate 500 hauls over 15 years on the example lake, and write the case that fits five parameters to them.

python benchmarks/lake_survey.py FOLDER
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

import fe_harvest as fh
from fe_harvest.case import bundled

TRUTH = {"r": 0.8, "capacity": 1.5, "spread": 1.0, "gamma": 1.0, "sigma": 0.15}
FIRST_GUESS = {"r": 0.5, "capacity": 2.0, "spread": 2.0, "gamma": 0.6, "sigma": 0.3}
HAULS = 500
YEARS = 15
EFFORT = "0.05 + 0.01 * t"


def write_case(folder: Path) -> Path:
    bundled.copy("lake", folder)
    file = folder / "lake.toml"
    case = tomllib.loads(file.read_text())
    case["species"]["v"] |= {"diffusion": "spread", "growth": "r * v * (1 - v / capacity)", "initial": "capacity"}
    case["parameters"] |= TRUTH
    file.write_text(tomli_w.dumps(case))
    past = fh.simulate(fh.load(file, {"horizon": YEARS}), {"k": EFFORT})

    random = np.random.default_rng(0)
    places = random.uniform(-15, 15, (20 * HAULS, 2))
    stocks = past.sample("stock_v", places)[:, 0]
    wet = np.flatnonzero(np.isfinite(stocks[:, 0]))[:HAULS]
    # Hauls are made at the simulation's own times, so that nothing is interpolated.
    times = past.axes()["frames"]
    frames = np.abs(times[:-1, None] - random.uniform(0, YEARS, HAULS)).argmin(axis=0)
    seen = stocks[wet, frames] * np.exp(TRUTH["sigma"] * random.standard_normal(HAULS))
    rows = np.column_stack([times[frames], places[wet], seen])
    np.savetxt(folder / "hauls.csv", rows, delimiter=",", header="time,x,y,density", comments="")

    case["parameters"] |= FIRST_GUESS
    case["history"] = {"until": YEARS, "controls": {"k": EFFORT}}
    case["observations"] = {"density": {"file": "hauls.csv", "predicted": "v", "sd": "sigma"}}
    case["estimate"] = {name: [value / 20, 20 * value] for name, value in TRUTH.items()}
    file.write_text(tomli_w.dumps(case))
    return file


if __name__ == "__main__":
    print(write_case(Path(sys.argv[1])))
