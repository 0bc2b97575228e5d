"""Refusing, before anything is built, what cannot fit in memory."""

import os
from pathlib import Path

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm

LARGEST_FILE = {"case": 2**20, "table": 2**26, "shoreline": 2**29, "GIS": 2**29, "mesh": 2**32, "raster": 2**34}


def memory_available(comm: Comm) -> float:
    """Bytes on all the machines of this run, or what FE_HARVEST_MEMORY_GB says."""
    if stated := os.environ.get("FE_HARVEST_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"FE_HARVEST_MEMORY_GB is '{stated}', not a number") from None
    here = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            here = min(here, float(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return float(sum(dict(comm.allgather((os.uname().nodename, here))).values()))


def require_memory(comm: Comm, needed: float, what: str, advice: str) -> None:
    available = memory_available(comm)
    if not needed <= available:
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB. {advice}"
        )


def require_file(path: Path, kind: str) -> None:
    try:
        if not path.is_file():
            raise InputError(f"the {kind} file {path} does not exist")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot open the {kind} file {path}: {error}") from error
    if size == 0:
        raise InputError(f"the {kind} file {path} is empty")
    if size > LARGEST_FILE[kind]:
        raise InputError(f"{path} is larger than the {LARGEST_FILE[kind] >> 20} MB that a {kind} file may be")
