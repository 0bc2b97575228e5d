"""The mesh formats that meshio reads."""

import contextlib
import importlib
import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import DIMENSIONS, Group, RawMesh, groups_by_tag

if TYPE_CHECKING:
    import meshio

_CELL_TYPES = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
}


def read_with_meshio(path: Path, kind: str) -> "meshio.Mesh":
    """`kind` is meshio's module for the format."""
    # `meshio.read` ends the process on a bad file, and the readers raise errors of every kind.
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            return importlib.import_module(f"meshio.{kind}").read(str(path))
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {path} as a mesh in {kind} format: {type(error).__name__} {error}") from error


def raw_mesh(mesh: "meshio.Mesh", facets: "meshio.Mesh | None" = None) -> RawMesh:
    """`facets` may hold the boundary tags, on the same nodes."""
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if not dimension:
        raise InputError("the mesh has no cells")
    blocks = [block for block in mesh.cells if block.dim == dimension and len(block)]
    if len(kinds := sorted({block.type for block in blocks})) > 1 or kinds[0] not in _CELL_TYPES:
        raise InputError(
            f"the mesh has cells of the kinds: {', '.join(kinds)}. It must be all segments, triangles, "
            "quadrilaterals, tetrahedra or hexahedra: mesh it again with one kind"
        )
    cells = np.concatenate([block.data for block in blocks]).astype(np.int64)
    groups = _groups(mesh, dimension, dimension) + _groups(mesh, dimension - 1, dimension)
    if facets is not None:
        if not np.array_equal(facets.points, mesh.points):
            raise InputError(
                "the tags in domain.facets are on other nodes than the mesh: write both with the same points"
            )
        groups += _groups(facets, dimension - 1, dimension)
    return RawMesh(np.array(mesh.points, dtype=float), cells, *_CELL_TYPES[kinds[0]], groups)


def _groups(mesh: "meshio.Mesh", dimension: int, of_water: int) -> list[Group]:
    """Return the groups from the first cell data that are tags, and from named sets of cells."""
    found = [i for i, b in enumerate(mesh.cells) if DIMENSIONS.get(_CELL_TYPES.get(b.type, "?")[0]) == dimension]
    if len({mesh.cells[i].type for i in found}) != 1:
        return []
    cells = np.concatenate([mesh.cells[i].data for i in found]).astype(np.int64)
    is_boundary = dimension < of_water
    # Gmsh's names come as name: (number, dimension).
    pairs = {name: np.ravel(pair) for name, pair in mesh.field_data.items() if np.size(pair) == 2}
    names = {int(pair[0]): name for name, pair in pairs.items() if pair[1] == dimension}
    groups: list[Group] = []
    for name in sorted(mesh.cell_data, key=lambda name: "physical" not in name.lower()):
        tags = np.concatenate([mesh.cell_data[name][i] for i in found])
        groups = groups or groups_by_tag(cells, tags, is_boundary, names)
    first = 1 + max((group.number for group in groups), default=0)
    for number, (name, members) in enumerate(mesh.cell_sets.items(), first):
        chosen = [mesh.cells[i].data[members[i]] for i in found if i < len(members) and np.size(members[i])]
        if chosen and name not in names.values():
            groups.append(Group(name, number, is_boundary, np.concatenate(chosen).astype(np.int64)))
    return groups
