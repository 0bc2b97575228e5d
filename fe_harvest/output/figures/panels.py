"""The kinds of figure in a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.figures.regions import Regions

if TYPE_CHECKING:
    from shapely import Geometry

COLOURS = ("#1f6f9f", "#d9652b", "#3c8d4f", "#9a4f9e", "#b8961e", "#5d6b75", "#c2405a", "#2aa5a5")
FORMATS = ("pdf", "svg", "png")


class Span(NamedTuple):
    """A shaded stretch of the x axis."""

    start: float
    end: float
    label: str


class Band(NamedTuple):
    """A shaded range about a curve. Bands that overlap are darker."""

    x: Array
    low: Array
    high: Array
    label: str = ""


@dataclass
class Line:
    x: Array | Sequence[float]
    y: Array | Sequence[float]
    label: str = ""
    #: "-", "--", ":", "bars", "faint", "cloud", or a kind of special point.
    style: str = "-"
    colour: int | None = None


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    lines: list[Line] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    bands: list[Band] = field(default_factory=list)
    #: A picture: its x and y, and values shaped (y, x).
    image: tuple[Array, Array, Array] | None = None
    #: If the rows of the picture are no quantity: their names, from the top down.
    rows: Sequence[str] = ()
    #: Segments (segment, end, axis): drawn plain, and drawn coloured by their values.
    shore: Array | None = None
    edges: Array | None = None
    coloured: tuple[Array, Array] | None = None
    #: On a map: the water and its zones, where the effort that is shown is forbidden, and the named boundaries.
    regions: Regions | None = None
    closed: "Geometry | None" = None
    boundaries: dict[str, Array] = field(default_factory=dict)
    scale_label: str = ""
    colour_range: tuple[float, float] | None = None
    #: Whether the colours are centred on zero.
    is_signed: bool = False
    #: Named numbers, drawn as bars from the top down.
    ranking: dict[str, float] = field(default_factory=dict)
    is_map: bool = False
    #: Below this the x axis is linear and above it logarithmic, if it is set.
    log_from: float | None = None
    y_range: tuple[float, float] | None = None
    #: Whether it holds a total against its limit.
    shows_limit: bool = False


def colour_range_of(panels: list[Panel]) -> tuple[float, float]:
    arrays = [each.image[2] if each.image else each.coloured[1] if each.coloured else np.zeros(0) for each in panels]
    finite = np.concatenate([values[np.isfinite(values)] for values in arrays])
    return (float(finite.min()), float(finite.max())) if finite.size else (0, 1)


def on_one_scale(panels: list[Panel]) -> list[Panel]:
    return [replace(panel, colour_range=colour_range_of(panels)) for panel in panels]
