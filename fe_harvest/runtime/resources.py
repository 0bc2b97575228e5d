"""Refusing, before anything is built, what cannot fit in memory."""

import ctypes
import math
import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm

LARGEST_FILE = {"case": 2**20, "table": 2**26, "shoreline": 2**29, "GIS": 2**29, "mesh": 2**32, "raster": 2**34}
#: What each further rank takes for its own Python and libraries, measured on 2 to 16 ranks.
_RANK_BYTES = 1e8


def memory_available(comm: Comm) -> float:
    """Return the bytes on all the machines of this run, or what FE_HARVEST_MEMORY_GB says."""
    if stated := os.environ.get("FE_HARVEST_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"FE_HARVEST_MEMORY_GB is '{stated}', not a number") from None
    here = min(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), slurm_limit())
    return pooled_memory(comm.allgather((os.uname().nodename, here, *cgroup_limit())))


def slurm_limit() -> float:
    """Return the bytes that Slurm has granted this job on this machine, whether or not it enforces that."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    mebibytes = (
        number("MEM_PER_NODE")
        or number("MEM_PER_CPU") * max(number("CPUS_ON_NODE"), 1)
        or number("MEM_PER_GPU") * max(number("GPUS_ON_NODE"), 1)
    )
    # Zero asks for all of a machine's memory.
    return mebibytes * 2.0**20 or math.inf


def pooled_memory(ranks: list[tuple[str, float, str, float]]) -> float:
    """Sum each rank's machine with its memory, or control group with its limit. What ranks share counts once."""
    groups: defaultdict[tuple[str, float], dict[str, float]] = defaultdict(dict)
    for machine, memory, group, limit in ranks:
        groups[machine, memory][group] = limit
    return sum(min(memory, sum(limits.values())) for (_, memory), limits in groups.items())


def cgroup_limit(root: Path = Path("/")) -> tuple[str, float]:
    """Return the control group with the tightest limit on this process's memory, and that limit.

    A container limits the top group. Slurm limits the job's, which lies somewhere above the process's own.
    """
    own = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path)
    tightest = ("", math.inf)
    # Version 2 of control groups has no name for its controller; version 1 has a tree for each.
    # Above memory.high a process is not killed, but slowed to a crawl.
    for controller, file in (("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")):
        group = Path(own[controller].lstrip("/"))
        for above in (group, *group.parents):
            with suppress(OSError, ValueError):
                limit = float((root / "sys/fs/cgroup" / controller / above / file).read_text())
                if limit <= tightest[1]:
                    tightest = (str(above), limit)
    return tightest


def require_memory(comm: Comm, needed: float, what: str, advice: str) -> None:
    available = memory_available(comm)
    for_ranks = (comm.size - 1) * _RANK_BYTES
    if needed <= available < needed + for_ranks:
        advice = f"Of that, {for_ranks / 1e9:.3g} GB is for running on {comm.size} ranks: use fewer. {advice}"
    needed += for_ranks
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


def return_free_memory() -> None:
    """The GNU C library keeps the gaps between arrays that are in use, unless it is told to give them back."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
