"""A whole series of fields in one file, through DOLFINx's parallel VTX writer."""

from pathlib import Path

import numpy as np

from fe_harvest.numerics.parallel import Comm, on_root
from fe_harvest.problem.outcome import WholeSeries
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import require_room

#: For VTK's number of a kind of cell: DOLFINx's name, the dimension, and the corners in DOLFINx's order.
_CELLS = {
    3: ("interval", 1, [0, 1]),
    5: ("triangle", 2, [0, 1, 2]),
    9: ("quadrilateral", 2, [0, 1, 3, 2]),
    10: ("tetrahedron", 3, [0, 1, 2, 3]),
}
#: A generous bound on what ADIOS2 records about one array of one rank.
_BYTES_A_BLOCK = 2000


def write_vtx(comm: Comm, path: Path, series: WholeSeries) -> None:
    """Write all frames into one data set. A DOLFINx without ADIOS2 writes nothing."""
    import dolfinx
    from dolfinx import fem, io

    if not dolfinx.has_adios2:
        return
    from fe_harvest.geometry.own_cells import mesh_of_own_cells

    kind, dimension, corners = _CELLS[series.cell_type]
    numbers, owned = series.numbering
    cells = numbers[series.cells[:, corners]].astype(np.int64)
    grid = mesh_of_own_cells(comm, kind, cells, series.points[:owned, :dimension])
    space = fem.functionspace(grid, ("Lagrange", 1))
    nodes = space.dofmap.index_map
    order = np.argsort(numbers)
    corner_numbers = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]]
    point_of_dof = np.zeros(nodes.size_local + nodes.num_ghosts, dtype=np.int64)
    point_of_dof[space.dofmap.list] = order[np.searchsorted(numbers, corner_numbers, sorter=order)]
    functions = {name: fem.Function(space, name=name) for name in series.arrays_at(0)}
    # ADIOS2 ends the process when the disk fills. A frame holds five more numbers about each point, and the cells.
    in_a_frame = 8 * comm.allreduce(len(numbers) * (len(functions) + 5) + cells.size + len(cells))
    size = len(series.times) * (in_a_frame + _BYTES_A_BLOCK * comm.size * (len(functions) + 5))
    on_root(comm, lambda: require_room(path, size))
    # Each frame has its own copy of the mesh. Otherwise a reader finds none unless it begins with the first frame.
    with io.VTXWriter(comm, path, list(functions.values()), "BP4", io.VTXMeshPolicy.update) as writer:
        for frame, time in enumerate(series.times):
            journal.poll(comm)
            for name, values in series.arrays_at(frame).items():
                functions[name].x.array[:] = values[point_of_dof]
            writer.write(float(time))
