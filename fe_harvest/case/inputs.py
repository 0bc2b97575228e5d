"""Every file that a case reads, so that a run is resumed only on the same data."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fe_harvest.case.case import Case, locate
from fe_harvest.case.readers.assessment_files import files_of, source_of
from fe_harvest.case.schema import CohortCase
from fe_harvest.errors import InputError
from fe_harvest.geometry.readers.xdmf import heavy_files
from fe_harvest.runtime import journal

#: What GDAL reads beside a file, in place of its suffix or after it.
_SIDECARS = {".prj", ".dbf", ".shx", ".cpg", ".tfw", ".tifw", ".wld", ".hdr", ".aux.xml", ".msk", ".ovr", "-wal"}
_MAPINFO_SIDECARS = {".dat", ".map", ".id", ".mid"}


def digests(case: Case) -> dict[str, str]:
    """Return the SHA-256 of each file that `fingerprint` leaves out, by its name and the key that leads to it."""
    found = {}
    for key, files in _inputs(case):
        for file in files:
            # A file that cannot be read is for its reader to report.
            with suppress(OSError, ValueError):
                if file.is_file():
                    with file.open("rb") as content:
                        found[f"{file.name} ({key})"] = hashlib.file_digest(content, "sha256").hexdigest()
    return found


def _inputs(case: Case) -> Iterator[tuple[str, list[Path]]]:
    spec = case._checked
    for name, series in spec.observations.items():
        yield f"observations.{name}.file", [locate(case, series.file)]
    if isinstance(spec, CohortCase):
        for prefix, stock in {"": spec, **{f"species.{name}.": each for name, each in spec.species.items()}}.items():
            if stock.assessment is not None:
                source = locate(case, source_of(stock.assessment))
                files = []
                with suppress(InputError, OSError), journal.without_notes():
                    files = files_of(source, stock.assessment)
                yield f"{prefix}assessment", files
            if prefix and stock.table:
                yield f"{prefix}table", [locate(case, stock.table)]
        return
    named: dict[str, str | None] = {f"fields.{name}.file": field.file for name, field in spec.fields.items()}
    if domain := spec.domain:
        named |= {"domain.file": domain.file, "domain.facets": domain.facets}
        for table, parts in (("boundaries", domain.boundaries), ("zones", domain.zones)):
            named |= {f"domain.{table}.{name}.file": part.file for name, part in parts.items()}
    for key, file in named.items():
        if file is not None:
            path = locate(case, file)
            is_in_fingerprint = key == "domain.file" or key.startswith("fields.")
            yield key, _companions(path) + [path] * (not is_in_fingerprint)


def _companions(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        return heavy_files(path)
    endings = _SIDECARS | (_MAPINFO_SIDECARS if suffix in (".tab", ".mif") else set())
    names = {(start + ending).casefold() for start in (path.stem, path.name) for ending in endings}
    with suppress(OSError):
        if path.is_dir():
            return sorted(file for file in path.iterdir() if file.suffix != ".lock")
        return sorted(file for file in path.parent.iterdir() if file.name.casefold() in names)
    return []
