"""The kinds of figure in a report, and their drawing."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

COLOURS = ("#1f6f9f", "#d9652b", "#3c8d4f", "#9a4f9e", "#b8961e", "#5d6b75", "#c2405a", "#2aa5a5")
FORMATS = ("pdf", "svg", "png")
#: The resolution of a picture within a PDF or an SVG, and the most letters beside a bar.
_PRINT_DPI = 300
_LONGEST_NAME = 16
_MARKERS = {"fold": "o", "branch": "s", "hopf": "^"}
#: The colours behind stretches of an axis, by their labels.
_SHADES = {"at its min": "#dcefdc", "at its max": "#fbe2d2", "singular": "#e3e9f7", "closed": "#e2e2e2"}


class Span(NamedTuple):
    """A shaded stretch of the x axis."""

    start: float
    end: float
    label: str


@dataclass
class Line:
    x: Array | Sequence[float]
    y: Array | Sequence[float]
    label: str = ""
    #: "-", "--", ":", "bars", "faint", or a kind of special point.
    style: str = "-"
    colour: int | None = None


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    lines: list[Line] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    #: A picture: its x and y, and values shaped (y, x).
    image: tuple[Array, Array, Array] | None = None
    #: Segments (segment, end, axis): drawn plain, and drawn coloured by their values.
    shore: Array | None = None
    edges: Array | None = None
    coloured: tuple[Array, Array] | None = None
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


def _colour_range(panels: list[Panel]) -> tuple[float, float]:
    arrays = [each.image[2] if each.image else each.coloured[1] if each.coloured else np.zeros(0) for each in panels]
    finite = np.concatenate([values[np.isfinite(values)] for values in arrays])
    return (float(finite.min()), float(finite.max())) if finite.size else (0, 1)


def on_one_scale(panels: list[Panel]) -> list[Panel]:
    return [replace(panel, colour_range=_colour_range(panels)) for panel in panels]


def draw(panel: Panel, kind: str = "png") -> bytes:
    """Draw it as a file of one of the `FORMATS`."""
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    # Users' names must not be read as mathematics.
    style = {
        "text.parse_math": False,
        "font.size": 10,
        # No figure has a title, so none needs a place to be found for it.
        "axes.titley": 1.0,
        "axes.formatter.limits": (-3, 5),
        "axes.formatter.useoffset": False,
        # Publishers ask for text that can be edited.
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
    }
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        figure = Figure(figsize=(5.2, 3.6), dpi=130)
        has_scale = panel.image is not None or panel.coloured is not None
        axes = figure.add_axes((0.145, 0.145, 0.645, 0.79) if has_scale else (0.19, 0.145, 0.775, 0.79))
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        if kind == "png":
            # In the report the labels line up from figure to figure, and their places need not be sought.
            middle = axes.get_position().get_points().mean(axis=0)
            axes.xaxis.set_label_coords(middle[0], 0.068, figure.transFigure)
            axes.yaxis.set_label_coords(0.038, middle[1], figure.transFigure)
        # With more, long labels run into each other. Ticks are also the dearest part of a figure.
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        if (shown := _draw_picture(axes, panel)) is not None:
            figure.colorbar(shown, cax=figure.add_axes((0.805, 0.145, 0.025, 0.79)), label=panel.scale_label)
        _draw_lines(axes, panel)
        if panel.log_from:
            axes.set_xscale("symlog", linthresh=panel.log_from, linscale=0.6)
            axes.set(xlim=(0, None), xlabel=f"{panel.x_label} (logarithmic from {panel.log_from:g})")
            axes.xaxis.set_major_formatter("{x:g}")
        if panel.ranking:
            _draw_ranking(axes, panel.ranking)
        file = io.BytesIO()
        if kind == "png":
            pixels, size = FigureCanvasAgg(figure).print_to_buffer()
            Image.frombytes("RGBA", size, pixels).convert("RGB").save(file, "png", compress_level=2)
        else:
            figure.savefig(file, format=kind, dpi=_PRINT_DPI, bbox_inches="tight", metadata={"Title": panel.title})
    return file.getvalue()


def _draw_ranking(axes: "Axes", ranking: dict[str, float]) -> None:
    names = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in ranking]
    colours = [COLOURS[value < 0] for value in ranking.values()]
    bars = axes.barh(range(len(names)), list(ranking.values()), height=0.6, color=colours, tick_label=names)
    axes.bar_label(bars, fmt="{:+.2g}", padding=3, fontsize=8)
    axes.axvline(0, color="#33414a", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)
    axes.set(ylim=(max(len(names), 4) - 0.4, -0.6), position=(0.28, 0.145, 0.685, 0.79))


def _draw_picture(axes: "Axes", panel: Panel) -> "ScalarMappable | None":
    from matplotlib.collections import LineCollection

    shown: ScalarMappable | None = None
    low, high = panel.colour_range or _colour_range([panel])
    colours = "coolwarm_r" if panel.is_signed else "viridis"
    if panel.is_signed:
        low, high = min(low, -high), max(-low, high)
    # Rounding must not look like a pattern.
    margin = max(0.0, 1e-3 * max(abs(low), abs(high), 1e-9) - (high - low))
    limits = (low - margin, high + margin)
    if panel.image:
        shown = axes.pcolormesh(*panel.image, shading="nearest", cmap=colours, clim=limits, rasterized=True)
    for segments, width, colour in ((panel.edges, 0.25, "#7a99ad"), (panel.shore, 0.8, "#33414a")):
        if segments is not None:
            axes.add_collection(LineCollection(list(segments), linewidths=width, colors=colour))
    if panel.coloured:
        segments, values = panel.coloured
        lines = LineCollection(
            list(segments),
            array=values,
            cmap=colours if panel.is_signed else "plasma",
            linewidths=3,
            capstyle="round",
            clim=limits,
        )
        shown = axes.add_collection(lines)
    if panel.is_map:
        axes.use_sticky_edges = False
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
    return shown


def _draw_lines(axes: "Axes", panel: Panel) -> None:
    handles: dict[str, Artist | tuple[Artist, ...]] = {}
    handle: Artist | tuple[Artist, ...]
    for i, line in enumerate(panel.lines):
        colour = COLOURS[(i if line.colour is None else line.colour) % len(COLOURS)]
        if line.style == "bars":
            handle = axes.bar(line.x, line.y, color=colour)
        elif line.style == "faint":
            (handle,) = axes.plot(line.x, line.y, color="#c5ccd1", linewidth=0.7, zorder=1)
        elif line.style in ("-", "--", ":"):
            (handle,) = axes.plot(line.x, line.y, color=colour, linewidth=1.7, linestyle=line.style)
        else:
            fill = "white" if line.style in _MARKERS else colour
            (handle,) = axes.plot(
                line.x,
                line.y,
                _MARKERS.get(line.style, "o"),
                color=fill,
                markeredgecolor="#222",
                markersize=5,
                zorder=4,
            )
        if line.label and (len(panel.lines) > 1 or panel.is_map):
            handles.setdefault(line.label, handle)
    for span in panel.spans:
        handles.setdefault(span.label, axes.axvspan(span.start, span.end, color=_SHADES[span.label], lw=0, zorder=0))
    if panel.lines and not panel.is_map:
        axes.grid(color="#e8ebed")
        axes.set_axisbelow(True)
        low, high = panel.y_range or axes.get_ylim()
        margin = max(0.0, 1e-3 * max(abs(low), abs(high)) - (high - low))
        axes.set_ylim(low - margin, high + margin)
    if len(handles) > 1 or (handles and (panel.is_map or panel.spans)):
        axes.legend(
            list(handles.values())[:12], [f" {label}"[:40] for label in handles][:12], fontsize=8, framealpha=0.85
        )
