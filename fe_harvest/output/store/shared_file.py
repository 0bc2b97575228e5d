"""One file that all ranks write, of text and of distributed arrays in Base64."""

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fe_harvest.errors import StorageError
from fe_harvest.numerics.parallel import Comm, on_root, together, unlimited

#: No two ranks write into the same so many bytes of a file, since a network file system caches whole pages.
_PAGE = 4096


class Encoded(NamedTuple):
    """This rank's share of bytes. The shares of all ranks, in their order, are written as one text in Base64."""

    share: bytes


class _Segment(NamedTuple):
    offset: int
    content: bytes


def write_shared(comm: Comm, path: Path, parts: Sequence[str | Encoded]) -> None:
    """Write these parts in turn. A text is the same on all ranks, and is written once."""
    segments, size = _segments(comm, parts)
    if comm.size > 1:
        span = -(-size // (comm.size * _PAGE)) * _PAGE
        for_each = [_within(segments, rank * span, (rank + 1) * span) for rank in range(comm.size)]
        segments = [segment for received in unlimited(comm).alltoall(for_each) for segment in received]
    # Rank 0 makes the file before the others open it.
    on_root(comm, lambda: _write(path, []))
    with together(comm):
        _write(path, sorted(segments))


def _segments(comm: Comm, parts: Sequence[str | Encoded]) -> tuple[list[_Segment], int]:
    """Return what this rank contributes to the file, and the file's size.

    Base64 turns three bytes into four letters. A rank encodes the triples that begin in its share, for which it needs
    up to two bytes of the shares after it.
    """
    outlines = comm.allgather([(len(part.share), part.share[:2]) for part in parts if isinstance(part, Encoded)])
    by_part = zip(*outlines, strict=True)
    segments = []
    offset = 0
    for part in parts:
        if isinstance(part, str):
            text = part.encode()
            segments += [_Segment(offset, text)] * (comm.rank == 0)
            offset += len(text)
            continue
        lengths, heads = zip(*next(by_part), strict=True)
        start = sum(lengths[: comm.rank])
        first = -(-start // 3)
        last = -(-(start + len(part.share)) // 3)
        content = (part.share + b"".join(heads[comm.rank + 1 :])[:2])[3 * first - start : 3 * last - start]
        segments.append(_Segment(offset + 4 * first, base64.b64encode(content)))
        offset += 4 * -(-sum(lengths) // 3)
    return segments, offset


def _within(segments: Sequence[_Segment], start: int, end: int) -> list[_Segment]:
    return [
        _Segment(max(offset, start), content[max(start - offset, 0) : end - offset])
        for offset, content in segments
        if offset < end and offset + len(content) > start
    ]


def _write(path: Path, segments: Sequence[_Segment]) -> None:
    """Write at these places in the file, and leave the rest as it is."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            for offset, content in segments:
                file.seek(offset)
                file.write(content)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error
