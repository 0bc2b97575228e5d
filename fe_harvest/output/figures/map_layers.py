"""What Matplotlib draws on a map: a field that ends at the shore, closed water, and the names of the parts."""

from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.figures.panels import Panel
from fe_harvest.output.figures.regions import label_place, rings_of
from fe_harvest.output.labels import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from matplotlib.path import Path
    from shapely import Geometry

#: The most zones, and the most boundaries, that are named, and the most letters of a name.
MOST_NAMED = 12
_LONGEST_NAME = 20
_HARBOUR = "#e0218a"


def _path_of(region: "Geometry") -> "Path":
    from matplotlib.path import Path

    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings_of(region)))


def draw_in_water(
    axes: "Axes", image: tuple[Array, Array, Array], water: "Geometry", colours: str, limits: tuple[float, float]
) -> "AxesImage":
    """Each pixel on land takes the nearest value, and the picture is then cut out along the shore."""
    from scipy.ndimage import distance_transform_edt

    x, y, values = image
    nearest = distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    half_x, half_y = ((axis[1] - axis[0]) / 2 for axis in (x, y))
    extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
    filled = values[tuple(nearest)] if np.isfinite(values).any() else values
    shown = axes.imshow(filled, colours, origin="lower", extent=extent, interpolation="bilinear", clim=limits)
    shown.set_clip_path(_path_of(water), axes.transData)
    return shown


def draw_parts(axes: "Axes", panel: Panel) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import PathPatch

    def name_at(name: str, place: Array, colour: str = "#1d2a32", side: str = "center") -> None:
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "boxstyle": "round,pad=0.15"}
        text = shortened(name, _LONGEST_NAME)
        label = axes.annotate(text, tuple(place), (0, 4 * (side == "bottom")), textcoords="offset points", bbox=box)
        label.set(fontsize=8, ha="center", va=side, color=colour, zorder=5)

    if panel.closed is not None and panel.closed.area:
        style = {"facecolor": "#f1f1f1", "edgecolor": "#8a949b", "hatch": "////", "linewidth": 0}
        hatched = axes.add_patch(PathPatch(_path_of(panel.closed), zorder=1, **style))
        corner = {"bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0, "borderpad": 0.2}
        axes.legend([hatched], ["closed to this gear"], fontsize=8, loc="lower right", **corner)
    zones = {name: zone for name, zone in (panel.regions.zones if panel.regions else {}).items() if zone.area}
    for name, zone in zones.items():
        # A dark dash on a light line shows on every colour.
        for colour, dashes in (("white", "-"), ("#1d2a32", (0, (3, 2)))):
            style = {"fill": False, "edgecolor": colour, "linestyle": dashes, "linewidth": 0.8}
            axes.add_patch(PathPatch(_path_of(zone), zorder=1.5, **style))
        if len(zones) <= MOST_NAMED:
            name_at(name, label_place(zone))
    for name, place in named_stretches(panel.boundaries).items():
        if not panel.coloured:
            segments = list(panel.boundaries[name])
            axes.add_collection(LineCollection(segments, linewidths=2.5, colors=_HARBOUR, capstyle="round"))
        name_at(name, place, _HARBOUR, "bottom")


def named_stretches(boundaries: dict[str, Array]) -> dict[str, Array]:
    """Return where to write the name of each boundary: beside its longest stretch that no shorter boundary has."""
    import shapely

    found = {}
    taken: set[bytes] = set()
    for name in sorted(boundaries, key=lambda name: len(boundaries[name]))[:MOST_NAMED]:
        own = [segment for segment in boundaries[name] if segment.tobytes() not in taken]
        taken |= {segment.tobytes() for segment in own}
        if own:
            stretches = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(np.round(own, 9))))
            longest = max(stretches, key=lambda stretch: stretch.length)
            found[name] = shapely.get_coordinates(longest.interpolate(0.5, normalized=True))[0]
    return found
