"""Finding and reading the files of a stock assessment: a folder, a Lowestoft index, or FLR's table."""

from pathlib import Path

from fe_harvest.case.readers.lowestoft import USUAL_NAMES, beside, listed_files, read_index, read_lowestoft
from fe_harvest.case.readers.year_tables import FLR_SLOTS, TABLE_SUFFIXES, YearsByAges, read_flr_stock, read_year_table
from fe_harvest.case.schema import Assessment
from fe_harvest.errors import InputError, suggestion

ROLES = tuple(dict.fromkeys([*USUAL_NAMES, *FLR_SLOTS.values()]))
REQUIRED = ("fishing_mortality", "mortality", "weight")


def source_of(spec: Assessment) -> str:
    if (spec.folder is None) == (spec.file is None):
        raise InputError("assessment needs either a `folder`, or a `file`: a Lowestoft index or FLR's table")
    return spec.folder or spec.file or "."


def files_of(source: Path, spec: Assessment) -> list[Path]:
    """Return every file that may be read."""
    if spec.folder is not None:
        return [beside(source, name) for name in (USUAL_NAMES | spec.files).values()]
    listed = [] if _is_table(source) else listed_files(source)
    return [source, *listed, *(beside(source.parent, name) for name in spec.files.values())]


def read_roles(source: Path, spec: Assessment) -> dict[str, YearsByAges]:
    for role in spec.files:
        if role not in ROLES:
            raise InputError(f"unknown key 'assessment.files.{role}'. {suggestion(role, ROLES)}")
    if spec.folder is not None and not source.is_dir():
        raise InputError(f"assessment.folder: {source} is not a folder. An index or a table goes in assessment.file")
    folder = source if spec.folder is not None else source.parent
    paths = {role: beside(folder, name) for role, name in spec.files.items()}
    data: dict[str, YearsByAges] = {}
    if spec.folder is not None:
        usual = {role: beside(folder, name) for role, name in USUAL_NAMES.items()}
        paths = {role: path for role, path in usual.items() if path.exists() or role in REQUIRED} | paths
    elif _is_table(source):
        data = read_flr_stock(source)
    else:
        paths = read_index(source, paths)
    data |= {role: read_year_table(p, role) if _is_table(p) else read_lowestoft(p) for role, p in paths.items()}
    for role in REQUIRED:
        if role not in data:
            raise InputError(f"{source} gives no {role}: name a file that does with assessment.files.{role}")
    return data


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES
