"""Time series for ParaView. However many ranks there are, they write into the same files."""

import html
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from fe_harvest.errors import StorageError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, Comm, on_root, together
from fe_harvest.numerics.storage import write_text
from fe_harvest.outcome import Fields
from fe_harvest.output.grids import Grid, thinned, with_time_as_space

#: Takes a file, this rank's points and cells, VTK's number for the cells, the times, and a frame's arrays.
type SeriesWriter = Callable[[Comm, Path, Array, Array, int, Array, Callable[[int], dict[str, Array]]], None]

#: Frames and ages are thinned so that a series holds about this many points in all.
MOST_POINTS = 6e6
#: No two ranks write into the same so many bytes of a file, since a network file system caches whole pages.
_PAGE = 4096
_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{}" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64">\n'
)
_TAIL = b"\n</AppendedData></VTKFile>\n"


def write_series(comm: Comm, folder: Path, name: str, fields: Fields, write_whole: SeriesWriter) -> None:
    """Write `name`.pvd with a file for each of its frames in the folder `name`, and all frames in `name`.bp."""
    has_water = fields.patch.dimension > 0
    fields = with_time_as_space(fields)
    nodes = comm.allreduce(len(fields.patch.points))
    grid = Grid(fields, max(11, int(MOST_POINTS / nodes / min(len(fields.frames), 20))))
    frames = thinned(len(fields.frames), max(20, int(MOST_POINTS / comm.allreduce(len(grid.points)))))
    # Without space every rank holds the same grid.
    has_piece = len(grid.cells) > 0 and (has_water or comm.rank == 0)
    for frame in frames:
        journal.poll(comm)
        _write_frame(comm, folder / name / f"{frame}.vtu", grid, grid.arrays(frame) if has_piece else None)
    sets = "".join(
        f'<DataSet timestep="{float(fields.frames[f])!r}" part="0" file="{name}/{f}.vtu"/>\n' for f in frames
    )
    collection = f"{_HEAD.format('Collection')}<Collection>\n{sets}</Collection></VTKFile>\n"
    on_root(comm, lambda: write_text(folder / f"{name}.pvd", collection))
    if has_water:
        write_whole(comm, folder / f"{name}.bp", grid.points, grid.cells, grid.cell_type, fields.frames, grid.arrays)


def _write_frame(comm: Comm, path: Path, grid: Grid, arrays: dict[str, Array] | None) -> None:
    """One file with a piece for each rank: the XML of all, and then each one's numbers."""
    blocks = _blocks(grid, arrays) if arrays is not None else []
    size = sum(8 + block.nbytes for _, block in blocks)
    start = comm.exscan(size + -size % _PAGE) or 0
    pieces = comm.gather(_piece(grid, blocks, start) if blocks else "") or []
    end = comm.allreduce(start + size if blocks else 0, max)
    head = f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>\n".encode()
    opening = b'<AppendedData encoding="raw">\n_'
    head += b" " * (-len(head + opening) % _PAGE) + opening
    # Rank 0 makes the file before the others open it.
    origin = on_root(comm, lambda: _write_at(path, 0, [head]))
    with together(comm):
        if blocks:
            parts = [part for _, block in blocks for part in (np.uint64(block.nbytes).tobytes(), block.data)]
            _write_at(path, origin + start, [*parts, _TAIL * (start + size == end)])


def _blocks(grid: Grid, arrays: dict[str, Array]) -> list[tuple[str, Array]]:
    """The points, three arrays for the cells, and the fields, each with its XML attribute."""
    count, corners = grid.cells.shape
    blocks = [
        ('NumberOfComponents="3"', grid.points),
        ('Name="connectivity"', grid.cells.astype(np.int32)),
        ('Name="offsets"', np.arange(1, count + 1, dtype=np.int32) * corners),
        ('Name="types"', np.full(count, grid.cell_type, dtype=np.uint8)),
        *((f'Name="{html.escape(name)}"', values.astype(float)) for name, values in arrays.items()),
    ]
    return [(attribute, np.ascontiguousarray(values)) for attribute, values in blocks]


def _piece(grid: Grid, blocks: list[tuple[str, Array]], start: int) -> str:
    offsets = start + np.cumsum([0, *(8 + block.nbytes for _, block in blocks[:-1])])
    points, *others = (
        f'<DataArray type="{_TYPES[block.dtype.name]}" {attribute} format="appended" offset="{offset}"/>'
        for (attribute, block), offset in zip(blocks, offsets, strict=True)
    )
    return (
        f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.cells)}"><Points>{points}</Points>'
        f"<Cells>{''.join(others[:3])}</Cells><PointData>{''.join(others[3:])}</PointData></Piece>"
    )


def _write_at(path: Path, offset: int, parts: Iterable[bytes | memoryview]) -> int:
    """Leaves the rest of the file as it is, and returns where the parts end."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(offset)
            file.writelines(parts)
            return file.tell()
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error
