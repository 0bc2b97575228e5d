"""The oldest releases of libraries that work. pip cannot enforce those that come with DOLFINx."""

import re

from fe_harvest.errors import InputError

OLDEST = {"petsc4py": "3.23.5", "VTK": "9.4"}


def require_release(library: str, found: str) -> None:
    if _numbers(found) < _numbers(OLDEST[library]):
        raise InputError(
            f"{library} {found} is too old: fe-harvest needs {OLDEST[library]} or newer. See docs/install.md"
        )


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]
