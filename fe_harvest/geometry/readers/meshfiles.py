"""Which reader takes a mesh file."""

import contextlib
from pathlib import Path

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import RawMesh
from fe_harvest.geometry.readers.gmsh_models import read_msh
from fe_harvest.geometry.readers.hydrodynamic import read_text_mesh, read_ugrid
from fe_harvest.geometry.readers.meshio_files import raw_mesh, read_with_meshio
from fe_harvest.geometry.readers.xdmf import needs_meshio, read_xdmf
from fe_harvest.runtime.resources import require_file

#: The module of meshio for each suffix.
_FORMATS = {
    **{f".{name}": name for name in ("vtu", "vtk", "med", "ply", "stl", "obj", "off", "su2", "ugrid", "mdpa", "hmf")},
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf"),
    **dict.fromkeys((".mesh", ".meshb"), "medit"),
    **dict.fromkeys((".bdf", ".nas", ".fem"), "nastran"),
    ".msh": "ansys",
    ".inp": "abaqus",
    ".avs": "avsucd",
    ".vol": "netgen",
    ".h5m": "h5m",
    ".tec": "tecplot",
    ".xml": "dolfin",
    # These have readers of their own.
    **dict.fromkeys((".14", ".gr3", ".ll"), "adcirc"),
    ".2dm": "sms",
    ".nc": "netcdf",
}


def is_mesh_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in _FORMATS and (suffix != ".xml" or b"<dolfin" in _head(path))


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(1024)
    return b""


def format_of(path: Path) -> str:
    require_file(path, "mesh")
    if not is_mesh_file(path):
        raise InputError(f"{path} must end in one of {', '.join(_FORMATS)}")
    kind = _FORMATS[path.suffix.lower()]
    # Unless it is told otherwise, meshio writes a .msh file in Ansys's format, which starts with a bracket.
    return "gmsh" if kind == "ansys" and not _head(path).lstrip().startswith(b"(") else kind


def read_mesh(path: Path, facets: Path | None = None) -> RawMesh:
    kind = format_of(path)
    if kind == "gmsh":
        return read_msh(path)
    if kind in ("adcirc", "sms"):
        return read_text_mesh(path, kind)
    if kind == "netcdf":
        return read_ugrid(path)[0]
    if kind == "xdmf" and not needs_meshio(path):
        return read_xdmf(path, facets)
    return raw_mesh(read_with_meshio(path, kind), read_with_meshio(facets, format_of(facets)) if facets else None)
