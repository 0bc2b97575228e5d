"""The straight edges of a region that is known only by a test of points, as a formula is."""

from collections.abc import Callable
from itertools import pairwise

import contourpy
import numpy as np
import shapely

from fe_harvest.numerics.bisection import crossings
from fe_harvest.numerics.parallel import Array

#: The most samples along an axis.
_MOST_SAMPLES = 500
#: An edge is straight to within the first number of sample spacings, and is longer than the second.
_STRAIGHT = 1e-3
_SHORTEST = 4.0
#: Two edges meet in a corner if that lies within this many spacings of their ends.
_CORNER = 4.0


def straight_edges(contains: Callable[[Array], Array], bounds: Array, spacing: float) -> list[Array]:
    """Return each edge as its two ends, by marching squares. `bounds` holds the lowest and the highest coordinates."""
    spacing = max(spacing, np.ptp(bounds, axis=0).max() / _MOST_SAMPLES)
    first = bounds[0] - 2 * spacing
    counts = np.ceil(np.ptp(bounds, axis=0) / spacing).astype(int) + 5
    samples = np.stack(np.meshgrid(*map(np.arange, counts)), axis=-1)
    inside = contains(first + spacing * samples.reshape(-1, 2)).reshape(samples.shape[:2])
    edges = []
    for line in contourpy.contour_generator(z=inside.astype(float), line_type="Separate").lines(0.5):
        # Each of the contour's points lies half-way between two samples.
        middles = np.asarray(line)
        low, high = (first + spacing * rounded(middles.round(6)) for rounded in (np.floor, np.ceil))
        corners = shapely.get_coordinates(
            shapely.LineString(crossings(contains, low, high)).simplify(_STRAIGHT * spacing)
        )
        sides = [np.array(side) for side in pairwise(corners) if np.hypot(*(side[1] - side[0])) > _SHORTEST * spacing]
        for before, after in pairwise([*sides, *sides[:1]]):
            _join(before, after, _CORNER * spacing)
        edges += sides
    return edges


def _join(before: Array, after: Array, reach: float) -> None:
    """Move the end of one edge and the start of the next to where their lines cross, which the samples cut off."""
    directions = np.column_stack([before[1] - before[0], after[0] - after[1]])
    shares = np.linalg.lstsq(directions, after[0] - before[1])[0]
    corner = before[1] + shares[0] * directions[:, 0]
    if max(np.hypot(*(corner - before[1])), np.hypot(*(corner - after[0]))) < reach:
        before[1] = after[0] = corner
