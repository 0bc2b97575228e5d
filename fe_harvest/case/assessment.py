"""Stock assessments in the Lowestoft format, averaged into one row for each age."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fe_harvest.case.schema import Assessment
from fe_harvest.case.tables import read_table
from fe_harvest.errors import InputError, suggestion
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array
from fe_harvest.text import read_text

FILES = {
    "fishing_mortality": "f_at_age.csv",
    "mortality": "nm.dat",
    "weight": "sw.dat",
    "maturity": "mo.dat",
    "catch_weight": "cw.dat",
    "landings_weight": "lw.dat",
    "landed_fraction": "lf.dat",
    "catch_numbers": "cn.dat",
    "fishing_before_spawning": "pf.dat",
    "mortality_before_spawning": "pm.dat",
}
_REQUIRED = ("fishing_mortality", "mortality", "weight")


@dataclass
class Matrix:
    path: Path
    years: Array
    ages: Array
    values: Array

    def over(self, first: int, last: int) -> Array:
        if first < self.years[0] or last > self.years[-1]:
            raise InputError(
                f"assessment.years is {first} to {last}, but {self.path} covers {self.years[0]} to {self.years[-1]}"
            )
        return self.values[(first <= self.years) & (self.years <= last)]


def read_lowestoft(path: Path) -> Matrix:
    """A title; a type code, which is unreliable and ignored; years; ages; a layout code; values."""
    lines = list(enumerate(read_text(path, "table").lstrip("\n").split("\n"), 1))[1:]
    rows = []
    for number, line in lines:
        line = line.split("#")[0].strip().rstrip(",")
        if re.search(r"\d,\d", line) and re.search(r"\d\s+\d", line):
            raise InputError(f"{path}, line {number}: a comma inside a number; this format takes decimal points")
        try:
            rows += [[float(word) for word in re.split(r"[\s,]+", line)]] if line else []
        except ValueError:
            raise InputError(f"{path}, line {number}: '{line[:60]}' is not a row of numbers") from None
    if len(rows) < 5 or len(rows[1]) != 2 or len(rows[2]) != 2 or not all(0 <= n < 5000 for n in rows[1] + rows[2]):
        raise InputError(
            f"{path} is not in the Lowestoft format: lines 3 and 4 must give the first and last year, and age"
        )
    years, ages = (np.arange(int(first), int(last) + 1) for first, last in rows[1:3])
    shapes = {1.0: (len(years), len(ages)), 2.0: (1, len(ages)), 3.0: (1, 1), 5.0: (len(years), 1)}
    shape, values = shapes.get(rows[3][0]), np.array([value for row in rows[4:] for value in row])
    if shape is None:
        raise InputError(f"{path}: the layout code on line 5 is {rows[3][0]:g}, not 1, 2, 3 or 5")
    if values.size != shape[0] * shape[1] or not np.isfinite(values).all():
        raise InputError(
            f"{path} should hold {shape[0]} × {shape[1]} finite values, and holds {np.isfinite(values).sum()}"
        )
    return Matrix(path, years, ages, np.broadcast_to(values.reshape(shape), (len(years), len(ages))))


def _read_by_year(path: Path) -> Matrix:
    table = read_table(path, lambda header: header == "year")
    columns = sorted((int(m[1]), h) for h in table.headers if (m := re.fullmatch(r"\D*(\d+)\+?", h)))
    known = {header for _, header in columns}
    if unread := [h for h in table.headers if re.search(r"\d", h) and h not in known]:
        raise InputError(f"{path}: the header '{unread[0]}' is not a whole age")
    years = table.numbers("year").astype(int)
    order = np.argsort(years)
    if not columns or np.any(np.diff(years[order]) != 1):
        raise InputError(f"{path} needs a column for each age, headed by the age, and one row for each year")
    values = np.column_stack([table.numbers(header) for _, header in columns])
    return Matrix(path, years[order], np.array([age for age, _ in columns]), values[order])


def read_assessment(folder: Path, spec: Assessment) -> dict[str, Array]:
    for role in spec.files:
        if role not in FILES:
            raise InputError(f"unknown key 'assessment.files.{role}'. {suggestion(role, FILES)}")
    if not folder.is_dir():
        raise InputError(f"assessment.folder: {folder} is not a folder")
    present = {path.name.casefold(): path for path in folder.iterdir()}
    data = {}
    for role, name in (FILES | spec.files).items():
        if name.casefold() in present or role in spec.files or role in _REQUIRED:
            path = present.get(name.casefold(), folder / name)
            data[role] = _read_by_year(path) if path.suffix.lower() in (".csv", ".xlsx") else read_lowestoft(path)
    ages = data["fishing_mortality"].ages
    for matrix in data.values():
        if not np.array_equal(matrix.ages, ages):
            raise InputError(
                f"{matrix.path} has ages {matrix.ages[0]} to {matrix.ages[-1]}, "
                f"but F at age has {ages[0]} to {ages[-1]}"
            )
    latest = min(int(matrix.years[-1]) for matrix in data.values())
    first, last = spec.years or (max(latest - 2, *(int(m.years[0]) for m in data.values())), latest)
    young, old = spec.mean_ages or (ages[0], ages[-1])
    if first > last or not ages[0] <= young <= old <= ages[-1]:
        raise InputError(
            f"assessment: years and mean_ages run from first to last, and the ages are {ages[0]} to {ages[-1]}"
        )
    yearly = {role: matrix.over(first, last) for role, matrix in data.items()}
    mean = {role: values.mean(axis=0) for role, values in yearly.items()}
    fishing, landed = mean.pop("fishing_mortality"), mean.pop("landed_fraction", 1.0)
    level = fishing[(young <= ages) & (ages <= old)].mean()
    if not level > 0:
        raise InputError(f"assessment: F is zero at ages {young} to {old} in {first} to {last}")
    journal.note(
        f"Averaged over {first} to {last}. Effort is the mean F of ages {young} to {old}, which was {level:.4g} then."
    )
    if "landings_weight" in mean:
        mean["catch_weight"] = mean.pop("landings_weight")
    if mean.pop("catch_numbers", None) is not None:
        mean |= _abundance(yearly, last)
    return mean | {
        "age": ages,
        "selectivity": fishing / level * landed,
        "discard_selectivity": fishing / level * (1 - landed),
    }


def _abundance(yearly: dict[str, Array], last: int) -> dict[str, Array]:
    """Baranov's equation, solved for the numbers, and carried to the start of the next year."""
    fishing, catch = yearly["fishing_mortality"], yearly["catch_numbers"]
    if not (np.all(fishing > 0) and np.all(catch[:, 0] > 0)):
        journal.note("Some age was not caught, so no abundance follows from the catches; results are for each recruit.")
        return {}
    deaths = fishing + yearly["mortality"]
    numbers = catch * deaths / fishing / -np.expm1(-deaths)
    survivors = numbers[-1] * np.exp(-deaths[-1])
    abundance = np.append(np.exp(np.log(numbers[:, 0]).mean()), survivors[:-1])
    abundance[-1] += survivors[-1]
    journal.note(
        f"The abundance is that at the start of {last + 1}, from catches and F; recruits "
        "are their geometric mean over those years."
    )
    return {"abundance": abundance}
