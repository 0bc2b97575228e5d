"""Time series for ParaView. However many ranks there are, they write into the same files."""

import base64
import html
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from fe_harvest.errors import StorageError
from fe_harvest.numerics.parallel import Array, Comm, on_root, together
from fe_harvest.output.grids import Grid, thinned, with_time_as_space
from fe_harvest.problem.outcome import Fields
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import write_text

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
    """Write one file, in which each rank writes a piece."""
    parts = _piece(grid, arrays) if arrays is not None else []
    if comm.rank == 0:
        parts.insert(0, f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>".encode())
    if comm.rank == comm.size - 1:
        parts.append(b"</UnstructuredGrid></VTKFile>\n")
    else:
        parts.append(b" " * (-sum(map(len, parts)) % _PAGE))
    start = comm.exscan(sum(map(len, parts))) or 0
    # Rank 0 makes the file before the others open it.
    on_root(comm, lambda: _write_at(path, 0, []))
    with together(comm):
        _write_at(path, start, parts)


def _piece(grid: Grid, arrays: dict[str, Array]) -> list[bytes]:
    count, corners = grid.cells.shape
    return [
        f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}"><Points>'.encode(),
        _data_array('NumberOfComponents="3"', grid.points),
        b"</Points><Cells>",
        _data_array('Name="connectivity"', grid.cells.astype(np.int32)),
        _data_array('Name="offsets"', np.arange(1, count + 1, dtype=np.int32) * corners),
        _data_array('Name="types"', np.full(count, grid.cell_type, dtype=np.uint8)),
        b"</Cells><PointData>",
        *(_data_array(f'Name="{html.escape(name)}"', values.astype(float)) for name, values in arrays.items()),
        b"</PointData></Piece>\n",
    ]


def _data_array(attribute: str, values: Array) -> bytes:
    """Write an array in Base64.

    Raw appended data are smaller, but ParaView 5.11 cannot read those with a recent Expat.
    """
    opening = f'<DataArray type="{_TYPES[values.dtype.name]}" {attribute} format="binary">'
    return opening.encode() + base64.b64encode(np.uint64(values.nbytes).tobytes() + values.tobytes()) + b"</DataArray>"


def _write_at(path: Path, offset: int, parts: Iterable[bytes]) -> None:
    """Write at a place in the file, and leave the rest as it is."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(offset)
            file.writelines(parts)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error
