"""Drawing the panels of a report with Matplotlib."""

import io
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.output.figures.map_layers import draw_in_water, draw_parts
from fe_harvest.output.figures.panels import COLOURS, Panel, colour_range_of
from fe_harvest.output.labels import shortened

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar

#: The resolution of a picture within a PDF or an SVG, and the most letters beside a bar.
_PRINT_DPI = 300
_LONGEST_NAME = 16
_LONGEST_ROW = 22
_MARKERS = {"fold": "o", "branch": "s", "hopf": "^", "limit": "D", "cusp": "v"}
#: The colours behind stretches of an axis, by their labels.
_SHADES = {"at its min": "#dcefdc", "at its max": "#fbe2d2", "singular": "#e3e9f7"}
_SHADES |= dict.fromkeys(["closed", "closed season"], "#e2e2e2")
_STYLE = {
    # Users' names must not be read as mathematics.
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


def draw(panel: Panel, kind: str = "png") -> bytes:
    """Draw it as a file of one of the `FORMATS`."""
    return draw_all([panel], kind)[0]


def draw_all(panels: Sequence[Panel], kind: str = "png") -> list[bytes]:
    """Draw each as `draw` does. Panels of one layout use the same axes in turn, since making those is half the work."""
    import matplotlib

    files = []
    sheets: dict[object, _Sheet] = {}
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        for panel in panels:
            layout = _layout_of(panel)
            if layout not in sheets:
                sheets[layout] = _Sheet(panel, kind)
            files.append(sheets[layout].file_of(panel))
    return files


def _has_scale(panel: Panel) -> bool:
    return panel.image is not None or panel.coloured is not None


def _layout_of(panel: Panel) -> object:
    """Return what panels must have in common to share their axes. A ranking or an empty panel shares with none."""
    has_curve = any((np.isfinite(line.x) & np.isfinite(line.y)).any() for line in panel.lines)
    if panel.ranking or panel.rows or not (has_curve or _has_scale(panel)):
        return object()
    return _has_scale(panel), panel.is_map, panel.log_from, bool(panel.lines)


class _Sheet:
    """A figure with axes that are laid out like this panel's."""

    def __init__(self, like: Panel, kind: str) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        self.kind = kind
        self.figure = Figure(figsize=(5.2, 3.6), dpi=130)
        self.canvas = FigureCanvasAgg(self.figure)
        place = (0.145, 0.145, 0.645, 0.79) if _has_scale(like) else (0.19, 0.145, 0.775, 0.79)
        self.axes = self.figure.add_axes(place)
        self.scale: Colorbar | None = None
        if kind == "png":
            # In the report the labels line up from figure to figure, and their places need not be sought.
            middle = self.axes.get_position().get_points().mean(axis=0)
            self.axes.xaxis.set_label_coords(middle[0], 0.068, self.figure.transFigure)
            self.axes.yaxis.set_label_coords(0.038, middle[1], self.figure.transFigure)
        # With more, long labels run into each other.
        self.axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        if like.log_from:
            self.axes.set_xscale("symlog", linthresh=like.log_from, linscale=0.6)
            self.axes.xaxis.set_major_formatter("{x:g}")

    def file_of(self, panel: Panel) -> bytes:
        self._fill(panel)
        file = self._saved(panel.title)
        self._empty()
        return file

    def _fill(self, panel: Panel) -> None:
        axes = self.axes
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        if (shown := _draw_picture(axes, panel)) is not None:
            if self.scale is None:
                self.scale = self.figure.colorbar(shown, cax=self.figure.add_axes((0.805, 0.145, 0.025, 0.79)))
            else:
                self.scale.update_normal(shown)
            self.scale.set_label(panel.scale_label)
        _draw_lines(axes, panel)
        if panel.log_from:
            axes.set(xlim=(0, None), xlabel=f"{panel.x_label} (logarithmic from {panel.log_from:g})")
        if panel.ranking:
            _draw_ranking(axes, panel.ranking)
        if panel.rows:
            names = [shortened(name, _LONGEST_ROW) for name in panel.rows]
            axes.set_yticks(range(len(names)), names, fontsize=8)
            axes.set(ylim=(len(names) - 0.5, -0.5), position=(0.27, 0.145, 0.52, 0.79))

    def _saved(self, title: str) -> bytes:
        from PIL import Image

        file = io.BytesIO()
        if self.kind == "png":
            self.canvas.draw()
            picture = Image.frombuffer("RGBX", self.canvas.get_width_height(), self.canvas.buffer_rgba())
            # A figure is mostly runs of one colour, which this kind of compression finds fastest.
            picture.convert("RGB").save(file, "png", compress_type=zlib.Z_RLE)
        else:
            self.figure.savefig(file, format=self.kind, dpi=_PRINT_DPI, bbox_inches="tight", metadata={"Title": title})
        return file.getvalue()

    def _empty(self) -> None:
        axes = self.axes
        drawn = (*axes.lines, *axes.patches, *axes.collections, *axes.images, *axes.texts)
        for artist in (*drawn, *filter(None, [axes.get_legend()])):
            artist.remove()
        axes.containers.clear()
        axes.relim()
        axes.set_autoscale_on(True)


def _draw_ranking(axes: "Axes", ranking: dict[str, float]) -> None:
    names = [shortened(name, _LONGEST_NAME) for name in ranking]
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
    low, high = panel.colour_range or colour_range_of([panel])
    colours = "coolwarm_r" if panel.is_signed else "viridis"
    if panel.is_signed:
        low, high = min(low, -high), max(-low, high)
    # Rounding must not look like a pattern.
    margin = max(0.0, 1e-3 * max(abs(low), abs(high), 1e-9) - (high - low))
    limits = (low - margin, high + margin)
    if panel.image:
        if panel.regions:
            shown = draw_in_water(axes, panel.image, panel.regions.water, colours, limits)
        else:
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
        draw_parts(axes, panel)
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
        elif line.style == "cloud":
            (handle,) = axes.plot(line.x, line.y, ".", color=colour, alpha=0.45, markersize=4)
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
        if line.label and (len(panel.lines) > 1 or panel.is_map or panel.bands):
            handles.setdefault(line.label, handle)
    for depth, band in enumerate(panel.bands):
        shade = axes.fill_between(band.x, band.low, band.high, color=COLOURS[0], alpha=0.15 + 0.1 * depth, linewidth=0)
        handles.setdefault(band.label, shade)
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
