"""What a case says about its water, before any mesh exists."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fe_harvest.numerics.parallel import Array

#: Takes coordinates (one row a point) and other parts' indicators; gives this part's indicator.
type Formula = Callable[[Array, Callable[[str], Array]], Array]

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
AXES = ("@x", "@y", "@z")
MESH_SUFFIXES = (".msh", ".xdmf")


@dataclass(frozen=True)
class Near:
    """Within `radius` of `centre`, which on a shoreline is a longitude and a latitude."""

    centre: tuple[float, ...]
    radius: float


@dataclass(frozen=True)
class Tagged:
    """The mesh file's groups with these numbers."""

    numbers: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Entities:
    """This rank's facets or cells of the user's own mesh."""

    indices: Array


type Selector = Formula | Near | Tagged | Entities


@dataclass(frozen=True, eq=False)
class Domain:
    """Exactly one of `corners`, `file` and `mesh` is set."""

    corners: Array | None = None
    file: Path | None = None
    mesh: Any = None
    facets: Path | None = None
    feature: str | int | None = None
    crs: str | None = None
    simplify: float | None = None
    size: float | None = None
    shore_size: float | None = None
    degree: int | None = None
    boundaries: Mapping[str, Selector] = field(default_factory=dict)
    zones: Mapping[str, Selector] = field(default_factory=dict)


def coordinates(points: Array, axes: int = 0) -> dict[str, Any]:
    """The values of x, y and z at `points`, with `axes` further axes of length one."""
    shape = (len(points), *[1] * axes)
    return {name: points[:, i].reshape(shape) if i < points.shape[1] else 0.0 for i, name in enumerate(AXES)}
