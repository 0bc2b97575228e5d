"""Time series for ParaView. However many ranks there are, they write into the same files."""

import html
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, on_root
from fe_harvest.numerics.patch import Numbering
from fe_harvest.output.grids import Grid, thinned, with_time_as_space
from fe_harvest.output.store.shared_file import Encoded, write_shared
from fe_harvest.problem.outcome import Fields, WholeSeries
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import write_text

type SeriesWriter = Callable[[Comm, Path, WholeSeries], None]

#: Frames and ages are thinned so that a series holds about this many points in all.
MOST_POINTS = 6e6
_TYPES = {"float64": "Float64", "int32": "Int32", "int64": "Int64", "uint8": "UInt8"}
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
    # Without space every rank holds the same grid, which rank 0 writes.
    writers = comm if has_water else MPI.COMM_SELF
    numbering = grid.numbering(writers)
    for frame in frames:
        journal.poll(comm)
        write = partial(_write_frame, writers, folder / name / f"{frame}.vtu", grid, numbering, frame)
        if has_water:
            write()
        else:
            on_root(comm, write)
    sets = "".join(
        f'<DataSet timestep="{float(fields.frames[f])!r}" part="0" file="{name}/{f}.vtu"/>\n' for f in frames
    )
    collection = f"{_HEAD.format('Collection')}<Collection>\n{sets}</Collection></VTKFile>\n"
    on_root(comm, lambda: write_text(folder / f"{name}.pvd", collection))
    if has_water:
        whole = WholeSeries(grid.points, numbering, grid.cells, grid.cell_type, fields.frames, grid.arrays)
        write_whole(comm, folder / f"{name}.bp", whole)


def _write_frame(comm: Comm, path: Path, grid: Grid, numbering: Numbering, frame: int) -> None:
    """Write one piece, in which each point stands once. ParaView would show the border of two pieces as a wall."""
    owned = numbering.owned
    count, corners = grid.cells.shape
    points = comm.allreduce(owned)
    cells = comm.allreduce(count)
    index = np.int32 if max(points, cells * corners) < 2**31 else np.int64
    ends = ((comm.exscan(count) or 0) + np.arange(1, count + 1)) * corners
    parts: list[str | Encoded] = [
        _HEAD.format("UnstructuredGrid"),
        f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}"><Points>',
        *_data_array(comm, 'NumberOfComponents="3"', grid.points[:owned]),
        "</Points><Cells>",
        *_data_array(comm, 'Name="connectivity"', numbering.numbers[grid.cells].astype(index)),
        *_data_array(comm, 'Name="offsets"', ends.astype(index)),
        *_data_array(comm, 'Name="types"', np.full(count, grid.cell_type, dtype=np.uint8)),
        "</Cells><PointData>",
    ]
    for name, values in grid.arrays(frame).items():
        parts += _data_array(comm, f'Name="{html.escape(name)}"', values[:owned].astype(float))
    write_shared(comm, path, [*parts, "</PointData></Piece></UnstructuredGrid></VTKFile>\n"])


def _data_array(comm: Comm, attribute: str, values: Array) -> list[str | Encoded]:
    """Return an array in Base64, after its number of bytes.

    Raw appended data are smaller, but ParaView 5.11 cannot read those with a recent Expat.
    """
    header = np.uint64(comm.allreduce(values.nbytes)).tobytes() * (comm.rank == 0)
    opening = f'<DataArray type="{_TYPES[values.dtype.name]}" {attribute} format="binary">'
    return [opening, Encoded(header + values.tobytes()), "</DataArray>"]
