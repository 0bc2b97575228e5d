"""What a case says about its water, before any mesh exists."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from fe_harvest.geometry.crs import Projection
from fe_harvest.numerics.parallel import Array

#: Takes coordinates (one row a point) and other parts' indicators; gives this part's indicator.
type Formula = Callable[[Array, Callable[[str], Array]], Array]

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
AXES = ("@x", "@y", "@z")

#: A name, a number or "*"; a list of these; or columns and their values.
type FeatureChoice = str | int | list[str | int] | dict[str, str | int]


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


@runtime_checkable
class Drawn(Protocol):
    """What a GIS file draws."""

    def contains(self, points: Array, projection: Projection | None, slack: float) -> Array:
        """Return whether each point lies in it, or within `slack` of it."""

    def region(self, projection: Projection | None, slack: float = 0.0) -> Any:
        """Return it as a Shapely area, widened by `slack`."""

    def bounds(self, projection: Projection | None) -> Array:
        """Return its lowest and highest coordinates."""

    def fault_within(self, box: Array, projection: Projection | None) -> str | None:
        """Return what is wrong with any shape that was left out and reaches into this box."""

    def traced_length(self, projection: Projection | None) -> float | None:
        """Return the length of its lines, if they are meant to follow the shore."""


type Selector = Formula | Near | Tagged | Entities | Drawn


@dataclass(frozen=True)
class WaterSample:
    """This rank's points, spread evenly over the water."""

    x: Array
    projection: Projection | None
    #: The lowest and highest coordinates of the whole water.
    bounds: Array

    @property
    def extent(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))


class Support(NamedTuple):
    """How well measurements support a field at some points."""

    #: Whether each point lies among the measurements, and how far it is from the nearest.
    is_surrounded: Array
    distances: Array


class Survey(Protocol):
    """Measurements over space."""

    def support(self, water: WaterSample) -> Support: ...

    def advice(self, water: WaterSample) -> str:
        """Return where the measurements lie, and what might bring them to the water."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Exactly one of `corners`, `file` and `mesh` is set."""

    corners: Array | None = None
    file: Path | None = None
    mesh: Any = None
    facets: Path | None = None
    feature: FeatureChoice | None = None
    crs: str | None = None
    simplify: float | None = None
    size: float | None = None
    shore_size: float | None = None
    degree: int | None = None
    boundaries: Mapping[str, Selector] = field(default_factory=dict)
    zones: Mapping[str, Selector] = field(default_factory=dict)
    #: The measured fields, which must cover the water.
    surveys: Mapping[str, Survey] = field(default_factory=dict)


def coordinates(points: Array, axes: int = 0) -> dict[str, Array | float]:
    """Return the values of x, y and z at `points`, with `axes` further axes of length one."""
    shape = (len(points), *[1] * axes)
    return {name: points[:, i].reshape(shape) if i < points.shape[1] else 0.0 for i, name in enumerate(AXES)}
