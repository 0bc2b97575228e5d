"""The files that hold where each iterative solve of a run stood or ended.

An entry is found again by its method and by a fingerprint of what the solve was given. Each rank writes files of its
own, which appear whole or not at all. A solve that one rank did alone serves any rank of a later run. One that ranks
shared serves only the same rank among as many.
"""

import json
import os
import time
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array, Comm, on_root, together
from fe_harvest.runtime.storage import plain, replacing
from fe_harvest.version import __version__

LOG_FORMAT = 1
LOG_FOLDER = "iterations"
#: Ended solves are written before a checkpoint is due if they take more memory than this.
_MOST_UNSAVED_BYTES = 2**24
#: Of the files of solves under way, each rank keeps so many. A kill may come when only some ranks have the newest.
_KEPT_UNDER_WAY = 2


class Iterate(NamedTuple):
    """Where a solve stands. The method gives the facts and arrays their meaning."""

    steps: int
    arrays: Mapping[str, Array]
    facts: Mapping[str, Any] = {}


@dataclass(eq=False)
class Entry:
    method: str
    is_shared: bool
    #: A row for each array that the solve was given: its norm, and its projection on a fixed direction.
    fingerprint: Array
    iterate: Iterate
    has_ended: bool = False
    #: The message with which it failed, if it did.
    failure: str | None = None

    @property
    def size(self) -> int:
        return sum(array.nbytes for array in self.iterate.arrays.values())

    @property
    def identity(self) -> tuple[bytes, bool, int]:
        """What the entries of all ranks for one iterate have in common. The greater of two is the further on."""
        return self.fingerprint.tobytes(), self.has_ended, self.iterate.steps


@dataclass
class _Earlier:
    """The entries of one method from earlier attempts, without their arrays, and where those are."""

    entries: list[Entry] = field(default_factory=list)
    places: list[tuple[Path, int]] = field(default_factory=list)
    fingerprints: Array | None = None


def _solver() -> list[str]:
    return [__version__, os.environ.get("PETSC_OPTIONS", "")]


class IterationLog:
    def __init__(self, comm: Comm, checkpoints: Path, resume: bool, seconds_between_saves: float) -> None:
        """All ranks must call it. Its other methods wait for no other rank unless they say so."""
        self.comm = comm
        self.folder = checkpoints / LOG_FOLDER
        self.seconds_between_saves = seconds_between_saves
        #: The solves that have ended since the last save.
        self.unsaved: list[Entry] = []
        #: Gives the entry of the solve under way, once that has an iterate that is not saved.
        self.under_way: Callable[[], Entry] | None = None
        #: Whether a solve is under way, to whose steps all solves within it belong.
        self.is_busy = False
        #: Whether an entry of an earlier attempt has been used.
        self.has_served = False
        self._writers = {False: f"alone-{comm.rank}", True: f"shared-{comm.rank}-of-{comm.size}"}
        self._unsaved_bytes = 0
        self._files_under_way: list[Path] = []
        self._last_save = time.monotonic()
        self._earlier: defaultdict[str, _Earlier] = defaultdict(_Earlier)
        self._open: tuple[Path, Any] | None = None
        names = on_root(comm, self._pruned) if resume else []
        with together(comm):
            for name in names:
                if name.startswith(("alone-", f"{self._writers[True]}.")):
                    self._read_index(self.folder / name)

    def _pruned(self) -> list[str]:
        """Remove each writer's outdated files of solves under way, and return the names of all that are left."""
        by_writer = defaultdict(list)
        for file in sorted(self.folder.glob("*.under-way.npz")):
            by_writer[file.name.split(".")[0]].append(file)
        for files in by_writer.values():
            for file in files[:-_KEPT_UNDER_WAY]:
                file.unlink()
        return sorted(file.name for file in self.folder.glob("*.npz"))

    def _member(self, file: Path, name: str) -> Array:
        try:
            if self._open is None or self._open[0] != file:
                self.close()
                self._open = (file, np.load(file, allow_pickle=False))
            return np.asarray(self._open[1][name])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"cannot read {file}: it is missing or damaged ({error})") from error

    def close(self) -> None:
        if self._open:
            self._open[1].close()
        self._open = None

    def _read_index(self, file: Path) -> None:
        index = json.loads(self._member(file, "index").tobytes())
        if index["format"] > LOG_FORMAT:
            raise InputError(f"{file} has format {index['format']}: upgrade fe-harvest to read it")
        for number, each in enumerate(index["entries"]):
            # Another release, or other options of PETSc, may succeed where that attempt failed.
            if each["failure"] and index["solver"] != _solver():
                continue
            iterate = Iterate(each["steps"], dict.fromkeys(each["arrays"], np.zeros(0)), each["facts"])
            fingerprint = np.array(each["fingerprint"], dtype=float)
            entry = Entry(each["method"], each["is_shared"], fingerprint, iterate, each["has_ended"], each["failure"])
            self._earlier[entry.method].entries.append(entry)
            self._earlier[entry.method].places.append((file, number))

    def find(self, comm: Comm, method: str, fingerprint: Array, closeness: float) -> Entry | None:
        """Return how far an earlier attempt came with this solve. All ranks that share the solve must call it.

        The fingerprints may differ by the share `closeness` of the norms, and the nearest is taken.
        """
        earlier = self._earlier[method]
        near = {}
        if earlier.entries:
            if earlier.fingerprints is None:
                earlier.fingerprints = np.array([entry.fingerprint for entry in earlier.entries])
            distances = np.max(abs(earlier.fingerprints - fingerprint) / (fingerprint[:, :1] + 1e-300), axis=(1, 2))
            near = {earlier.entries[i].identity: (distances[i], i) for i in np.flatnonzero(distances <= closeness)}
        common = set.intersection(*comm.allgather(set(near))) if comm.size > 1 else set(near)
        if not common:
            return None
        _, chosen = near[max(common, key=lambda identity: (-near[identity][0], identity))]
        entry = earlier.entries[chosen]
        file, number = earlier.places[chosen]
        with together(comm):
            arrays = {name: self._member(file, f"{number}-{i}") for i, name in enumerate(entry.iterate.arrays)}
        iterate = entry.iterate._replace(arrays=arrays)
        return replace(entry, iterate=iterate)

    def add(self, entry: Entry) -> None:
        """Take the entry of a solve that has ended."""
        self.unsaved.append(entry)
        self._unsaved_bytes += entry.size
        if self._unsaved_bytes > _MOST_UNSAVED_BYTES:
            self._save_ended()

    def forget_all_but(self, entries: Collection[Entry]) -> None:
        """Drop the other entries that are not saved yet."""
        self.unsaved = [entry for entry in self.unsaved if entry in entries]
        self._unsaved_bytes = sum(entry.size for entry in self.unsaved)

    @property
    def is_due(self) -> bool:
        has_news = bool(self.unsaved) or self.under_way is not None
        return has_news and time.monotonic() - self._last_save >= self.seconds_between_saves

    def save(self) -> None:
        self._save_ended()
        if self.under_way:
            entry = self.under_way()
            self.under_way = None
            self._files_under_way.append(self._write([entry], "under-way"))
            if len(self._files_under_way) > _KEPT_UNDER_WAY:
                self._files_under_way.pop(0).unlink(missing_ok=True)
        self._last_save = time.monotonic()

    def finish(self) -> None:
        """Save the solves that have ended, and remove this rank's files of those that were under way."""
        self._save_ended()
        for writer in self._writers.values():
            for file in self.folder.glob(f"{writer}.*.under-way.npz"):
                file.unlink(missing_ok=True)

    def _save_ended(self) -> None:
        for is_shared in self._writers:
            if entries := [entry for entry in self.unsaved if entry.is_shared == is_shared]:
                self._write(entries, "ended")
        self.forget_all_but(())

    def _write(self, entries: Sequence[Entry], kind: str) -> Path:
        described = [
            {
                "method": entry.method,
                "is_shared": entry.is_shared,
                "fingerprint": entry.fingerprint,
                "has_ended": entry.has_ended,
                "failure": entry.failure,
                "steps": entry.iterate.steps,
                "facts": dict(entry.iterate.facts),
                "arrays": list(entry.iterate.arrays),
            }
            for entry in entries
        ]
        index = json.dumps(plain({"format": LOG_FORMAT, "solver": _solver(), "entries": described}))
        members = {"index": np.frombuffer(index.encode(), dtype=np.uint8)}
        for number, entry in enumerate(entries):
            members |= {f"{number}-{i}": array for i, array in enumerate(entry.iterate.arrays.values())}
        writer = self._writers[entries[0].is_shared]
        path = self.folder / f"{writer}.{time.time_ns():020}-{uuid.uuid4().hex[:8]}.{kind}.npz"
        with replacing(path, durable=True) as file:
            np.savez(file, **members)  # type: ignore[arg-type]
        return path
