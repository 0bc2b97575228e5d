"""XDMF meshes as DOLFINx and meshio write them, with their cell and facet tags."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import CORNERS, DIMENSIONS, Group, RawMesh, groups_by_tag
from fe_harvest.numerics.parallel import Array, Comm, anywhere, together

_CELL_TYPES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 1),
    "edge_3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle_6": ("triangle", 2),
    "quadrilateral": ("quadrilateral", 1),
    "quadrilateral_9": ("quadrilateral", 2),
    "tetrahedron": ("tetrahedron", 1),
    "tetrahedron_10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
}
type Element = ElementTree.Element


def _elements(path: Path, tag: str) -> list[Element]:
    """Return no elements of a file that cannot be read; `read_xdmf` says why."""
    try:
        return list(ElementTree.parse(path).getroot().iter(tag))
    except (ElementTree.ParseError, OSError, ValueError, LookupError):
        return []


def needs_meshio(path: Path) -> bool:
    """meshio writes cells and facets together as one mixed topology, and may store data as raw bytes."""
    is_mixed = any("Mixed" in topology.attrib.values() for topology in _elements(path, "Topology"))
    return is_mixed or any(item.get("Format") == "Binary" for item in _elements(path, "DataItem"))


def heavy_files(path: Path) -> list[Path]:
    """Return the files that hold the numbers."""
    items = [(item.get("Format"), (item.text or "").strip()) for item in _elements(path, "DataItem")]
    names = [text.rpartition(":")[0] if kind == "HDF" else text for kind, text in items if kind in ("HDF", "Binary")]
    return [path.parent / name for name in dict.fromkeys(names)]


def read_xdmf(path: Path, facets: Path | None, comm: Comm = MPI.COMM_SELF) -> RawMesh:
    """Return the mesh in `path`, of which each rank reads its share of the rows.

    `facets` may hold the boundary tags.
    """
    grids = []
    for file in [path, facets] if facets else [path]:
        with together(comm), _reading(file):
            root = ElementTree.parse(file).getroot()
        grids += [(file, grid, root) for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError(f"{path} holds no mesh")
    file, grid, _ = max(grids, key=lambda item: DIMENSIONS[_cell_type(item[1])[0]])
    mesh = RawMesh(_data(comm, file, grid, "Geometry").astype(float), _cells(comm, file, grid), *_cell_type(grid))
    for file, grid, root in grids:
        depth = DIMENSIONS[mesh.cell_type] - DIMENSIONS[_cell_type(grid)[0]]
        if grid.find("Geometry/DataItem") is not None and anywhere(
            comm, not np.array_equal(_data(comm, file, grid, "Geometry"), mesh.points)
        ):
            raise InputError(f"the tags in {file} are on other nodes than the mesh: write both with the same points")
        if depth <= 1:
            with _reading(file):
                mesh.groups += _groups(comm, file, grid, root, is_boundary=depth == 1)
    return mesh


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"cannot read the XDMF mesh {file}: {error}") from error


def _cell_type(grid: Element) -> tuple[str, int]:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType") or topology.get("Type") or ""
    if name.lower() not in _CELL_TYPES:
        raise InputError(
            f"the XDMF mesh has cells of the kind '{name}'. Write one kind of cell to a grid; "
            "facet tags may go in a second file, named by domain.facets"
        )
    return _CELL_TYPES[name.lower()]


def _data(comm: Comm, file: Path, parent: Element, child: str = ".", width: int | None = None) -> Array:
    """Return this rank's rows. Data of one dimension are cut into rows of `width`."""

    def share(stored: Any) -> Array:
        shape = tuple(int(n) for n in item.get("Dimensions", "-1").split())
        shape = (-1, width) if width and len(shape) == 1 else shape
        rows = stored if stored.shape == shape else np.reshape(stored[()], shape)
        return np.asarray(rows[len(rows) * comm.rank // comm.size : len(rows) * (comm.rank + 1) // comm.size])

    with together(comm), _reading(file):
        item = parent.findall(f"{child}/DataItem")[0]
        if item.get("Format", "XML") == "XML":
            return share(np.array((item.text or "").split(), dtype=float))
        if item.get("Format") != "HDF":
            raise InputError(f"{file} stores its data as {item.get('Format')}; use HDF5 or XML")
        import h5py

        name, _, dataset = (item.text or "").strip().rpartition(":")
        with h5py.File(file.parent / name, "r") as heavy:
            return share(heavy[dataset])


def _cells(comm: Comm, file: Path, grid: Element) -> Array:
    return _data(comm, file, grid, "Topology", CORNERS[_cell_type(grid)[0]]).astype(np.int64)


def _groups(comm: Comm, file: Path, grid: Element, root: Element, is_boundary: bool) -> list[Group]:
    # meshio keeps Gmsh's names as <map key="name" dim="…">number</map>, quoted as text.
    names: dict[int, str] = {}
    dimension = DIMENSIONS[_cell_type(grid)[0]]
    for information in root.iter("Information"):
        if (information.text or "").lstrip().startswith("<"):
            entries = ElementTree.fromstring(information.text or "").iter("map")
            names |= {int(e.text or 0): e.get("key", "") for e in entries if int(e.get("dim", -1)) == dimension}
    attributes = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
    for attribute in sorted(attributes, key=lambda a: "physical" not in a.get("Name", "").lower()):
        if groups := groups_by_tag(_cells(comm, file, grid), _data(comm, file, attribute), is_boundary, names, comm):
            return groups
    return []
