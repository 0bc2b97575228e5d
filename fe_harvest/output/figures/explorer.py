"""The data of a report's interactive maps, which explorer.js draws with Plotly."""

import base64
import functools
import gzip
import hashlib
import importlib.util
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, NotRequired, TypedDict

import numpy as np

from fe_harvest.errors import StorageError
from fe_harvest.numerics.parallel import Array, Comm, gathered
from fe_harvest.output.figures.frames import first_stop, series_of, slider_frames
from fe_harvest.output.figures.map_layers import MOST_NAMED, named_stretches
from fe_harvest.output.figures.maps import Pictures
from fe_harvest.output.figures.regions import label_place, rings_of
from fe_harvest.output.labels import capital, split
from fe_harvest.output.run import Run
from fe_harvest.runtime.storage import cache_folder, write_text

if TYPE_CHECKING:
    from shapely import Geometry

#: The values of all maps at all times. At under three bytes each in the page, they keep it well below 5 MB.
_MOST_VALUES = 400_000
#: The most pixels along a map, and the points along a line and along a shore.
_MOST_PIXELS = 200
_LINE_POINTS = 240
_SHORE_POINTS = 900
#: The outline that is drawn may stray by one part in this many of its extent.
_OUTLINE_PARTS = 3000
#: A value is stored as one of this many steps from its field's least to its greatest.
_STEPS = 65_535


class Field(TypedDict):
    title: str
    label: str
    kind: Literal["map", "shore", "line"]
    #: Whether it is a switching function, whose sign matters most.
    signed: bool
    #: The least and the greatest value at any time.
    low: float
    high: float
    x: list[float]
    y: list[float]
    #: In base 64: a byte for each point or pixel that is 1 in the water; and 16 bits for each frame and such point.
    wet: str
    steps: str
    #: Where the field's gear is forbidden: its outline, and a byte for each pixel as in `wet`.
    closed: NotRequired["Outline"]
    closed_pixels: NotRequired[str]


#: The x and the y of some lines, with None between them.
type Outline = list[list[float | None]]


class NamedPart(TypedDict):
    name: str
    is_zone: bool
    outline: Outline
    #: Where its name is written.
    place: list[float]


class Explorer(TypedDict):
    captions: list[str]
    #: The stop at which the slider begins.
    first: int
    x_label: str
    y_label: str
    length_unit: str
    #: The shore, and the land round it as far as the pixels reach.
    outline: Outline
    land: Outline
    parts: list[NamedPart]
    fields: list[Field]


class Scripts(NamedTuple):
    #: Plotly, compressed and in base 64, and the script that unpacks it and draws.
    library: str
    loader: str
    #: What the page's content security policy must allow.
    hashes: str


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


@functools.cache
def _library_file() -> Path | None:
    """Find Plotly's script without importing Plotly, of which only this file is used."""
    package = importlib.util.find_spec("plotly")
    file = Path(package.origin).parent / "package_data" / "plotly.min.js" if package and package.origin else None
    return file if file and file.is_file() else None


def _script_hash(script: bytes) -> str:
    return f"'sha256-{_base64(hashlib.sha256(script).digest())}'"


def _packed(file: Path) -> list[str]:
    """Return a script's hash, and the script compressed and in base 64. They are cached, since that takes a while."""
    status = file.stat()
    cached = cache_folder() / f"plotly-{status.st_size}-{status.st_mtime_ns}.txt"
    with suppress(OSError, ValueError):
        digest, packed = cached.read_text(encoding="ascii").split()
        return [digest, packed]
    script = file.read_bytes()
    made = [_script_hash(script), _base64(gzip.compress(script, compresslevel=1, mtime=0))]
    with suppress(StorageError):
        write_text(cached, " ".join(made), durable=True)
    return made


@functools.cache
def scripts() -> Scripts:
    file = _library_file()
    assert file is not None
    digest, library = _packed(file)
    loader = Path(__file__).with_name("explorer.js").read_text(encoding="utf-8")
    return Scripts(library, loader, f"{digest} {_script_hash(loader.encode())}")


def explorer(comm: Comm, run: Run) -> Explorer | None:
    """Return the explorer on rank 0, or None without a water to map or without Plotly. All ranks must call it."""
    series = series_of(run)
    if series is None or series == "mesh" or not run.fields[series].patch.dimension:
        return None
    if not comm.bcast(_library_file() is not None):
        return None
    words = run.words
    pictures = Pictures(comm, run.fields[series], words)
    fields = pictures.fields
    extent = pictures.extent
    frames, captions = slider_frames(run, series)
    names = [name for name in pictures.names if fields.ages is None or split(name)[0] != "switching"]
    names = list(filter(pictures.acts_in_water, names))
    maps = max(1, sum(name not in fields.outlines for name in names))
    axes, probe = pictures.raster_of(_pixels(pictures, _MOST_VALUES / maps / len(frames)))
    found = []
    for name in names:
        values = pictures.mapped(name)[:, frames]
        segments = pictures.segments(name)
        if segments is None:
            found.append(_field(pictures, name, "map" if len(axes) > 1 else "line", axes, probe(values)))
            if (closed := pictures.closed_to(name)) is not None and fields.subdivision:
                is_closed = probe(1.0 * fields.subdivision.zones[fields.parts[name]]) < 0.5
                found[-1]["closed"] = _outline(closed, extent)
                found[-1]["closed_pixels"] = _base64(is_closed.tobytes())
        elif len(ends := gathered(comm, values[fields.outlines[name]])):
            places, along = _evenly_along(segments, ends)
            found.append(_field(pictures, name, "shore", list(places.T), along))
    regions = pictures.regions
    return Explorer(
        captions=captions,
        first=first_stop(run, series, frames),
        x_label=words.axis("x"),
        y_label=words.axis("y"),
        length_unit=words.length,
        outline=_outline(regions.water, extent) if regions else [[], []],
        land=_outline(_around(axes) - regions.water, extent) if regions else [[], []],
        parts=_parts(pictures, extent),
        fields=found,
    )


def _pixels(pictures: Pictures, area: float) -> int:
    """Return the pixels along the longer side of a map of that many pixels."""
    if pictures.dimension == 1:
        return _LINE_POINTS
    shorter, longer = sorted(high - low for low, high in pictures.box[:2])
    return min(_MOST_PIXELS, int(np.sqrt(area * longer / shorter)))


def _rounded(coordinates: Array) -> list[float]:
    return [float(f"{coordinate:.7g}") for coordinate in coordinates]


def _field(
    pictures: Pictures, name: str, kind: Literal["map", "shore", "line"], axes: list[Array], values: Array
) -> Field:
    """`values` are shaped (point, frame), and NaN outside the water."""
    wet = np.isfinite(values).all(axis=1)
    low, high = (float(values[wet].min()), float(values[wet].max())) if wet.any() else (0.0, 0.0)
    steps = np.round((values[wet].T - low) / (high - low or 1) * _STEPS).astype("<u2")
    return Field(
        title=capital(pictures.words.axis(name)) + pictures.qualifier(name),
        label=pictures.words.axis(name),
        kind=kind,
        signed=split(name)[0] == "switching",
        low=low,
        high=high,
        x=_rounded(axes[0]),
        y=_rounded(axes[1]) if len(axes) > 1 else [],
        wet=_base64(wet.tobytes()),
        steps=_base64(steps.tobytes()),
    )


def _evenly_along(segments: Array, ends: Array) -> tuple[Array, Array]:
    """Return places at even distances on segments (segment, end, axis), and the values there from those at the ends."""
    reached = np.append(0, np.cumsum(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)))
    position = np.interp((np.arange(_SHORE_POINTS) + 0.5) / _SHORE_POINTS * reached[-1], reached, range(len(reached)))
    segment = position.astype(int)
    share = (position % 1)[:, None]
    places, values = (at[segment, 0] * (1 - share) + at[segment, 1] * share for at in (segments, ends))
    return places, values


def _around(axes: list[Array]) -> "Geometry":
    import shapely

    x, y = axes
    return shapely.box(2 * x[0] - x[1], 2 * y[0] - y[1], 2 * x[-1] - x[-2], 2 * y[-1] - y[-2])


def _joined(lines: list[Array]) -> Outline:
    return [[value for points in lines for value in (*_rounded(points[:, axis]), None)] for axis in (0, 1)]


def _outline(region: "Geometry", extent: float) -> Outline:
    return _joined(rings_of(region.simplify(extent / _OUTLINE_PARTS)))


def _parts(pictures: Pictures, extent: float) -> list[NamedPart]:
    zones = [each for each in (pictures.regions.zones if pictures.regions else {}).items() if each[1].area]
    found = [
        NamedPart(name=name, is_zone=True, outline=_outline(zone, extent), place=_rounded(label_place(zone)))
        for name, zone in zones[:MOST_NAMED]
    ]
    return found + [
        NamedPart(name=name, is_zone=False, outline=_joined(list(pictures.boundaries[name])), place=_rounded(place))
        for name, place in named_stretches(pictures.boundaries).items()
    ]
