"""The meshes of hydrodynamic models: ADCIRC's fort.14, SCHISM's gr3, SMS's 2dm and UGRID.

The depth that a file gives becomes the z of its nodes. Quadrilaterals are cut into triangles. Open boundaries are
called open_1, open_2, … and together `open`. The node strings of a 2dm file count as those.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import Group, RawMesh
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime.text import read_text

_DEPTHS = re.compile(r"(?i)(.*_)?(depth|bathy.*|bed_?level|node_z|h)")


def _mesh(numbers: Sequence[int], points: Array, faces: Sequence[Sequence[int]], strings: list[list[int]]) -> RawMesh:
    """The faces and strings name the nodes by the file's `numbers`."""
    row = {number: i for i, number in enumerate(numbers)}
    triangles = [[row[face[0]], row[one], row[other]] for face in faces for one, other in pairwise(face[1:])]
    if not triangles:
        raise InputError("the mesh has no cells")
    edges = {f"open_{i}": list(pairwise(row[node] for node in each)) for i, each in enumerate(strings, 1)}
    edges |= {"open": [edge for each in edges.values() for edge in each]}
    groups = [Group(name, i, True, np.array(each)) for i, (name, each) in enumerate(edges.items(), 1) if each]
    return RawMesh(points, np.array(triangles, dtype=np.int64), "triangle", groups=groups)


class _Lines:
    """The words of a text file's lines that are not empty, and the number of the last that was read."""

    def __init__(self, path: Path, has_title: bool) -> None:
        lines = read_text(path, "mesh").splitlines()
        self._rest = ((number, line) for number, line in enumerate(lines, 1) if line.strip() and number > has_title)
        self.number = 0

    def __iter__(self) -> Iterator[list[str]]:
        return self

    def __next__(self) -> list[str]:
        self.number, line = next(self._rest)
        return re.split(r"[\s,=!]+", line.strip())


def _real(word: str) -> float:
    """Fortran may write an exponent with a D."""
    return float(word.lower().replace("d", "e"))


def _adcirc(lines: _Lines) -> RawMesh:
    face_count, node_count = map(int, next(lines)[:2])
    numbers = []
    points = []
    for _ in range(node_count):
        number, x, y, depth = next(lines)[:4]
        numbers.append(int(number))
        points.append([_real(x), _real(y), _real(depth)])
    faces = []
    for _ in range(face_count):
        _, corners, *nodes = next(lines)
        faces.append([int(nodes[i]) for i in range(int(corners))])
    strings = []
    if count := int(next(lines, ["0"])[0]):
        next(lines)
        for _ in range(count):
            length = int(next(lines)[0])
            strings.append([int(next(lines)[0]) for _ in range(length)])
    return _mesh(numbers, np.array(points), faces, strings)


def _sms(lines: _Lines) -> RawMesh:
    numbers = []
    points = []
    faces = []
    strings: list[list[int]] = [[]]
    # The corners of each kind of element, among its nodes.
    corners = {"E3T": (0, 1, 2), "E4Q": (0, 1, 2, 3), "E6T": (0, 2, 4), "E8Q": (0, 2, 4, 6), "E9Q": (0, 2, 4, 6)}
    for card, *words in lines:
        if card == "ND":
            numbers.append(int(words[0]))
            points.append([_real(words[i]) for i in (1, 2, 3)])
        elif card in corners:
            faces.append([int(words[1 + i]) for i in corners[card]])
        for word in words if card == "NS" else ():
            strings[-1].append(abs(int(word)))
            # A minus sign marks the last node of a string, and its name may follow.
            if int(word) < 0:
                strings.append([])
                break
    return _mesh(numbers, np.array(points), faces, [each for each in strings if each])


def read_text_mesh(path: Path, kind: str) -> RawMesh:
    lines = _Lines(path, has_title=kind == "adcirc")
    try:
        return _adcirc(lines) if kind == "adcirc" else _sms(lines)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} uses node {error}, and does not list it") from None
    except StopIteration:
        raise InputError(f"{path} ends at line {lines.number}, before all that it announces") from None
    except (ValueError, IndexError):
        raise InputError(f"{path}, line {lines.number}: this is not what a mesh in {kind} format has there") from None


def is_ugrid(path: Path) -> bool:
    with suppress(InputError):
        return _ugrid(path) is not None
    return False


def _ugrid(path: Path) -> tuple[RawMesh, dict[str, Array]] | None:
    import h5py
    import xarray

    try:
        engine = "h5netcdf" if h5py.is_hdf5(path) else "scipy"
        with xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            variables = dataset.variables
            topology = next((each.attrs for each in variables.values() if "face_node_connectivity" in each.attrs), None)
            if topology is None:
                return None
            x, y = (variables[name] for name in topology["node_coordinates"].split()[:2])
            table = variables[topology["face_node_connectivity"]]
            faces = table.values.T if topology.get("face_dimension") == table.dims[1] else table.values
            first = int(table.attrs.get("start_index", 0))
            data = {str(name): each.values for name, each in variables.items() if each.dims == x.dims}
            depth = next((each for name, each in data.items() if _DEPTHS.fullmatch(name)), np.zeros(x.shape))
            corners = [[int(node) for node in face if node >= first] for face in faces]
            points = np.column_stack([x.values, y.values, np.nan_to_num(depth)]).astype(float)
            return _mesh(range(first, first + len(points)), points, corners, []), data
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"cannot read {path} as a UGRID mesh: {type(error).__name__} {error}") from error


def read_ugrid(path: Path) -> tuple[RawMesh, dict[str, Array]]:
    """Return the mesh, and the variables at its nodes."""
    if (found := _ugrid(path)) is None:
        raise InputError(f"{path} holds no UGRID mesh: no variable has a face_node_connectivity")
    return found
