"""The example cases that ship with the package."""

import shutil
import tomllib
from pathlib import Path

from fe_harvest.errors import InputError, StorageError, suggestion

FOLDER = Path(__file__).parent / "examples"


def examples() -> dict[str, str]:
    """Return each example's name and title."""
    cases = sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for path in cases}


def find(case: str | Path) -> Path:
    """Return the file of that name, or else the example."""
    path = Path(case)
    try:
        if path.is_file():
            return path
    except OSError as error:
        raise InputError(f"cannot open {case}: {error.strerror}") from error
    if str(case) in examples():
        return FOLDER / f"{case}.toml"
    raise InputError(f"'{case}' is neither a file nor a bundled example. {suggestion(path.stem, examples())}")


def copy(name: str, folder: Path) -> list[Path]:
    """Copy an example, and the files that it reads, without replacing anything."""
    if name not in examples():
        raise InputError(f"there is no example '{name}'. {suggestion(name, examples())}")
    source = FOLDER / f"{name}.toml"
    case = tomllib.loads(source.read_text(encoding="utf-8"))
    named = [each.get("table") for each in (case, *case.get("species", {}).values())]
    tables = (*case.get("fields", {}).values(), *case.get("observations", {}).values())
    named += [each.get("file") for each in (case.get("domain", {}), case.get("assessment", {}), *tables)]
    data = [FOLDER / file for file in dict.fromkeys(named) if file]
    for file in (source, *data):
        target = folder / file.name
        if target.exists() and (file == source or target.read_bytes() != file.read_bytes()):
            raise InputError(f"{target} exists already: move it, or copy elsewhere with --to")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(file, folder / file.name)) for file in (source, *data)]
    except OSError as error:
        raise StorageError(f"cannot write to {folder}: {error.strerror}") from error
