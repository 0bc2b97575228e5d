"""Time series for ParaView: each rank writes its own piece of each frame."""

import html
from pathlib import Path

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, together
from fe_harvest.numerics.storage import replacing, write_text
from fe_harvest.outcome import Fields
from fe_harvest.output.grids import Grid, thinned, with_time_as_space

#: Frames and ages are thinned so that a series holds about this many points in all.
MOST_POINTS = 6e6
_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{}" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64">\n'
)


def write_series(comm: Comm, folder: Path, name: str, fields: Fields) -> None:
    """Write `name`.pvd, and its pieces in the folder `name`."""
    ranks = comm.size if fields.patch.dimension else 1
    fields = with_time_as_space(fields)
    nodes = comm.allreduce(len(fields.patch.points))
    grid = Grid(fields, max(11, int(MOST_POINTS / nodes / min(len(fields.frames), 20))))
    frames = thinned(len(fields.frames), max(20, int(MOST_POINTS / comm.allreduce(len(grid.points)))))
    with together(comm):
        for frame in frames if comm.rank < ranks else ():
            arrays = grid.arrays(frame)
            _write_piece(folder / name / f"{frame}-{comm.rank}.vtu", grid, arrays)
            if comm.rank == 0 and ranks > 1:
                data = "".join(f'<PDataArray type="Float64" Name="{html.escape(label)}"/>' for label in arrays)
                pieces = "".join(f'<Piece Source="{frame}-{rank}.vtu"/>' for rank in range(ranks))
                points = '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
                body = (
                    "<PUnstructuredGrid "
                    f'GhostLevel="0"><PPointData>{data}</PPointData>{points}{pieces}</PUnstructuredGrid>'
                )
                write_text(folder / name / f"{frame}.pvtu", f"{_HEAD.format('PUnstructuredGrid')}{body}</VTKFile>\n")
        if comm.rank == 0:
            ending = ".pvtu" if ranks > 1 else "-0.vtu"
            sets = "".join(
                f'<DataSet timestep="{float(fields.frames[f])!r}" part="0" file="{name}/{f}{ending}"/>\n'
                for f in frames
            )
            write_text(
                folder / f"{name}.pvd", f"{_HEAD.format('Collection')}<Collection>\n{sets}</Collection></VTKFile>\n"
            )


def _write_piece(path: Path, grid: Grid, arrays: dict[str, Array]) -> None:
    blocks: list[Array] = []

    def element(values: Array, attributes: str) -> str:
        offset = sum(8 + block.nbytes for block in blocks)
        blocks.append(np.ascontiguousarray(values))
        return f'<DataArray type="{_TYPES[values.dtype.name]}" {attributes} format="appended" offset="{offset}"/>'

    count, corners = grid.cells.shape
    points = element(grid.points, 'NumberOfComponents="3"')
    cells = element(grid.cells.astype(np.int32), 'Name="connectivity"')
    cells += element(np.arange(1, count + 1, dtype=np.int32) * corners, 'Name="offsets"')
    cells += element(np.full(count, grid.cell_type, dtype=np.uint8), 'Name="types"')
    data = "".join(element(values.astype(float), f'Name="{html.escape(name)}"') for name, values in arrays.items())
    head = (
        f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid><Piece "
        f'NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">'
        f"<Points>{points}</Points><Cells>{cells}</Cells><PointData>{data}</PointData>"
        '</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    )
    with replacing(path) as file:
        file.write(head.encode())
        for block in blocks:
            file.write(np.uint64(block.nbytes).tobytes())
            file.write(block.tobytes())
        file.write(b"\n</AppendedData></VTKFile>\n")
