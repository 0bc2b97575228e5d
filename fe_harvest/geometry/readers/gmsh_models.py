"""Everything that needs Gmsh: reading its files, and meshing a lake."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.geometry.rawmesh import Group, RawMesh
from fe_harvest.geometry.readers.meshio_files import raw_mesh, read_with_meshio
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime.signals import keeping_handlers
from fe_harvest.runtime.text import read_text

MISSING_LIBRARIES = (
    "Gmsh could not load ({error}). It needs OpenGL and X libraries even without a screen. "
    "Debian or Ubuntu: apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 "
    "libxrender1 libgomp1. Fedora or RHEL: dnf install mesa-libGLU libXcursor libXft libXinerama"
)
_CELL_TYPES = {
    1: ("interval", 1),
    8: ("interval", 2),
    2: ("triangle", 1),
    9: ("triangle", 2),
    21: ("triangle", 3),
    3: ("quadrilateral", 1),
    10: ("quadrilateral", 2),
    4: ("tetrahedron", 1),
    11: ("tetrahedron", 2),
    5: ("hexahedron", 1),
}
#: Gmsh's options are global, and the caller may be using it too.
_OPTIONS = {
    "ElementOrder": 1,
    "RecombineAll": 0,
    "MeshSizeFactor": 1,
    "MeshSizeMin": 0,
    "MeshSizeMax": 1e22,
    "MeshSizeFromPoints": 0,
    "MeshSizeExtendFromBoundary": 0,
    "LcIntegrationPrecision": 1e-3,
}


@contextmanager
def _gmsh() -> Iterator[ModuleType]:
    try:
        import gmsh
    except (OSError, ImportError) as error:
        raise InputError(MISSING_LIBRARIES.format(error=error)) from error
    ours = not gmsh.isInitialized()
    if ours:
        with keeping_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    callers = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in _OPTIONS}
    gmsh.model.add("fe-harvest")
    try:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        for name, value in callers.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        with keeping_handlers():
            gmsh.finalize() if ours else gmsh.model.remove()


def _elements(gmsh: ModuleType, dimension: int, entity: int = -1) -> dict[int, Array]:
    kinds, tags, nodes = gmsh.model.mesh.getElements(dimension, entity)
    return {k: n.reshape(len(t), -1) for k, t, n in zip(kinds, tags, nodes, strict=True) if len(t)}


def _group_name(gmsh: ModuleType, dimension: int, number: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dimension, number))
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def _extract(gmsh: ModuleType) -> RawMesh:
    dimension = max((d for d in (1, 2, 3) if _elements(gmsh, d)), default=0)
    if not dimension:
        raise InputError("the mesh has no cells")
    cells = _elements(gmsh, dimension)
    if len(cells) > 1 or not set(cells) <= set(_CELL_TYPES):
        kinds = ", ".join(gmsh.model.mesh.getElementProperties(k)[0] for k in cells)
        raise InputError(
            f"the mesh has cells of the kinds: {kinds}. It must be all segments, triangles, "
            "quadrilaterals, tetrahedra or hexahedra: mesh it again with one kind"
        )
    tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)

    def indices(nodes: Array) -> Array:
        return order[np.searchsorted(tags[order], nodes)]

    groups = []
    for dim, number in gmsh.model.getPhysicalGroups():
        entities = gmsh.model.getEntitiesForPhysicalGroup(dim, number)
        blocks = [indices(nodes) for e in entities for nodes in _elements(gmsh, dim, e).values()]
        if dim >= dimension - 1 and blocks:
            name = _group_name(gmsh, dim, number) or str(number)
            groups.append(Group(name, number, dim < dimension, np.concatenate(blocks)))
    ((kind, nodes),) = cells.items()
    return RawMesh(points.reshape(-1, 3), indices(nodes), *_CELL_TYPES[kind], groups, "gmsh")


def read_msh(path: Path) -> RawMesh:
    # Gmsh runs any other text, and an .opt file beside a mesh, as a script. So it gets a lone
    # copy that starts as a mesh does.
    with tempfile.TemporaryDirectory() as folder, _gmsh() as gmsh:
        copy = Path(folder) / "mesh.msh"
        with path.open("rb") as source, copy.open("wb") as target:
            head = source.read(64).removeprefix(b"\xef\xbb\xbf").lstrip()
            # Text that an editor or PowerShell saved, which Gmsh would refuse or read in part.
            if head[:2] in (b"\xff\xfe", b"\xfe\xff") or re.match(rb"\$MeshFormat\s+\S+ 0 ", head):
                head = read_text(path, "mesh").lstrip().encode()
                source.seek(0, os.SEEK_END)
            if not head.startswith(b"$MeshFormat"):
                raise InputError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
            target.write(head)
            shutil.copyfileobj(source, target)
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            reason = str(error).replace(str(copy), path.name)
            raise InputError(f"Gmsh cannot read {path}: {reason}") from error
        mesh = _extract(gmsh)
        # Format 2 tags each element, but Gmsh tags whole entities, and meshio puts all elements into one.
        is_shared = any(len(gmsh.model.getPhysicalGroupsForEntity(*each)) > 1 for each in gmsh.model.getEntities())
        if is_shared and mesh.degree <= 2 and re.match(rb"\$MeshFormat\s+2", head):
            # What meshio cannot read, it did not write.
            with suppress(InputError):
                mesh = raw_mesh(read_with_meshio(copy, "gmsh"))
            mesh.groups = [group for group in mesh.groups if group.number]
        return mesh


def mesh_lake(
    basins: list[list[Array]],
    followed: list[list[Array]],
    fished: Array,
    size: float,
    shore_size: float,
    grading: float,
) -> RawMesh:
    """Triangulate each basin's rings (mainland, then islands), with sides of cells along its `followed` lines.

    Cells grow by `grading` times the distance from the points `fished`.
    """
    with _gmsh() as gmsh:
        geo = gmsh.model.geo
        lines: dict[str, list[int]] = {"mainland": [], "islands": []}
        embedded: dict[int, list[int]] = {}
        for rings, inner in zip(basins, followed, strict=True):
            loops = []
            numbers: dict[tuple[float, ...], int] = {}
            for number, ring in enumerate(rings):
                corners = [geo.addPoint(x, y, 0) for x, y in ring]
                numbers |= dict(zip(map(tuple, ring), corners, strict=True))
                edges = [geo.addLine(*ends) for ends in zip(corners, np.roll(corners, -1), strict=True)]
                lines["islands" if number else "mainland"] += edges
                loops.append(geo.addCurveLoop(edges))
            for point in (tuple(point) for line in inner for point in line):
                numbers[point] = numbers.get(point) or geo.addPoint(*point, 0)
            sides = ((numbers[tuple(a)], numbers[tuple(b)]) for line in inner for a, b in pairwise(line))
            embedded[geo.addPlaneSurface(loops)] = [geo.addLine(a, b) for a, b in sides if a != b]
        anchors = [geo.addPoint(x, y, 0) for x, y in fished]
        geo.synchronize()
        for surface, edges in embedded.items():
            gmsh.model.mesh.embed(1, edges, 2, surface)
        for name, edges in lines.items():
            if edges:
                gmsh.model.addPhysicalGroup(1, edges, name=name)
        if anchors and shore_size < size:
            fields = gmsh.model.mesh.field
            distance = fields.add("Distance")
            graded = fields.add("Threshold")
            fields.setNumbers(distance, "PointsList", anchors)
            reach = shore_size / 2 + (size - shore_size) / grading
            settings = {"InField": distance, "SizeMin": shore_size, "SizeMax": size}
            for key, value in (settings | {"DistMin": shore_size / 2, "DistMax": reach}).items():
                fields.setNumber(graded, key, value)
            fields.setAsBackgroundMesh(graded)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        try:
            gmsh.model.mesh.generate(2)
        except Exception as error:
            raise SolverError(f"Gmsh could not mesh the shoreline ({error}): try a larger domain.simplify") from error
        return _extract(gmsh)
