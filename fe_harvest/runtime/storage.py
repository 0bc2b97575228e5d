"""Files that are whole or absent, and distributed arrays stored in them."""

import errno
import json
import os
import tempfile
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from fe_harvest.errors import InputError, StorageError
from fe_harvest.numerics.parallel import Array, Comm, anywhere, on_root, together
from fe_harvest.numerics.patch import Patch, around

#: The formats of a run's stored fields and of its checkpoints.
DATA_FORMAT = 1
CHECKPOINT_FORMAT = 2
#: A network file system may take so long to show one machine the new file of another.
SECONDS_TO_APPEAR = 10.0


def cache_folder() -> Path:
    """Return the folder for what is dear to make and the same for all runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fe-harvest"


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only when all is written."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str, durable: bool = False) -> None:
    with replacing(path, durable) as file:
        file.write(text.encode(errors="replace"))


def require_room(path: Path, size: int) -> None:
    """Claim so many bytes beside `path` and give them back. Unlike the disk's free space, this sees quotas."""
    try:
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            probe.truncate(size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(probe.fileno(), 0, size)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StorageError(f"cannot write {path}: {error.strerror}") from error


def require_shared(comm: Comm, folder: Path, what: str) -> None:
    """Every rank must find a file that rank 0 has just put in `folder`."""
    if comm.size == 1:
        return
    probe = folder / comm.bcast(f".{uuid.uuid4().hex}.probe")
    on_root(comm, lambda: write_text(probe, "", durable=True))
    deadline = time.monotonic() + SECONDS_TO_APPEAR
    while not os.path.exists(probe) and time.monotonic() < deadline:
        time.sleep(0.05)
    apart = comm.allgather(None if os.path.exists(probe) else f"rank {comm.rank} on {os.uname().nodename}")
    on_root(comm, probe.unlink)
    if first := next(filter(None, apart), None):
        raise InputError(f"{first} does not see {what} that rank 0 writes to: put it on a file system that all share")


def plain(value: Any) -> Any:
    """Return `value` with NumPy's types made JSON's; a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        too_new = content["format"] > newest_format
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: it is missing or damaged ({error})") from error
    if too_new:
        raise InputError(f"{path} has format {content['format']}: upgrade fe-harvest to read it")
    return content


class Store:
    """Named entries in a folder: facts as JSON, and nodal values in one file for each rank.

    The JSON file is replaced last, so a run killed at any moment leaves the entry before.
    """

    def __init__(self, comm: Comm, folder: Path, format: int = DATA_FORMAT) -> None:
        """It writes entries of this format, and reads those of any up to it."""
        self.comm = comm
        self.folder = folder
        self.format = format

    def put(self, name: str, facts: dict[str, Any], patch: Patch, is_whole: bool = False, /, **arrays: Array) -> None:
        """`is_whole` says that every rank holds the whole water, as it does if there is no space."""
        token = self.comm.bcast(uuid.uuid4().hex[:8])
        piece = f"{name}.{token}.{self.comm.rank}.npz"
        writes = (patch.dimension > 0 and not is_whole) or self.comm.rank == 0
        with together(self.comm):
            if writes:
                with replacing(self.folder / piece, durable=True) as file:
                    np.savez(file, points=patch.points, cells=patch.cells, **arrays)  # type: ignore[arg-type]
        pieces = [piece for piece in self.comm.allgather(piece if writes else None) if piece]
        entry = {"format": self.format, "pieces": pieces, "facts": plain(facts)}

        def commit() -> None:
            write_text(self.folder / f"{name}.json", json.dumps(entry), durable=True)
            for old in self.folder.glob(f"{name}.*.npz"):
                if old.name not in pieces:
                    old.unlink(missing_ok=True)

        on_root(self.comm, commit)

    def entry(self, name: str) -> dict[str, Any] | None:
        path = self.folder / f"{name}.json"
        return on_root(self.comm, lambda: read_json(path, self.format) if path.exists() else None)

    def piece(self, file: str, keys: list[str] | None = None) -> tuple[Patch, dict[str, Array]]:
        path = self.folder / Path(file).name
        try:
            with np.load(path, allow_pickle=False) as archive:
                keys = sorted(set(archive) - {"points", "cells"}) if keys is None else keys
                return Patch(archive["points"], archive["cells"]), {k: archive[k] for k in keys}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"cannot read {path}: it is missing or damaged ({error})") from error

    def values(self, entry: dict[str, Any], key: str, targets: Array) -> Array:
        """Return a stored array, interpolated at this rank's `targets`.

        Each piece is read by one rank, which shares it.
        """
        comm = self.comm
        has_space = targets.shape[1] > 0
        with together(comm):
            files = entry["pieces"][comm.rank :: comm.size] if has_space else entry["pieces"]
            pieces = [(patch, arrays[key]) for patch, arrays in (self.piece(file, [key]) for file in files)]
            if any(patch.dimension != targets.shape[1] for patch, _ in pieces):
                raise InputError(f"{self.folder} is of a water with another dimension")
        patch, values = around(comm, pieces, targets) if has_space else pieces[0]
        if anywhere(comm, len(targets) and not len(patch.cells)):
            raise InputError(f"{self.folder} is of a water that does not cover this one")
        return patch.interpolate(values, targets)
