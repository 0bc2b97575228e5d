"""A whole series of fields in one file, through DOLFINx's parallel VTX writer."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, on_root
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


def write_vtx(
    comm: Comm,
    path: Path,
    points: Array,
    cells: Array,
    cell_type: int,
    times: Array,
    arrays_at: Callable[[int], dict[str, Array]],
) -> None:
    """Each rank gives its own cells, and each frame's values at its points. A DOLFINx without ADIOS2 writes nothing."""
    import dolfinx
    from dolfinx import fem, io

    if not dolfinx.has_adios2:
        return
    from fe_harvest.geometry.own_cells import mesh_of_own_cells

    kind, dimension, corners = _CELLS[cell_type]
    first = comm.exscan(len(points)) or 0
    grid = mesh_of_own_cells(comm, kind, cells[:, corners].astype(np.int64) + first, points[:, :dimension])
    space = fem.functionspace(grid, ("Lagrange", 1))
    point_of_dof = np.zeros(space.dofmap.index_map.size_local, dtype=np.int64)
    point_of_dof[space.dofmap.list] = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]] - first
    functions = {name: fem.Function(space, name=name) for name in arrays_at(0)}
    # ADIOS2 ends the process when the disk fills. Each frame also holds two numbers about each point.
    numbers = comm.allreduce(len(times) * len(points) * (len(functions) + 2) + points.size + 2 * cells.size)
    on_root(comm, lambda: require_room(path, 8 * numbers + _BYTES_A_BLOCK * comm.size * len(times) * len(functions)))
    with io.VTXWriter(comm, path, list(functions.values()), "BP4", io.VTXMeshPolicy.reuse) as writer:
        for frame, time in enumerate(times):
            journal.poll(comm)
            for name, values in arrays_at(frame).items():
                functions[name].x.array[:] = values[point_of_dof]
            writer.write(float(time))
