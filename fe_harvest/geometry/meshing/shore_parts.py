"""Where the parts that a model uses lie along a shoreline, before there is a mesh."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.geometry.domain import Domain, Drawn, Near
from fe_harvest.geometry.readers.shoreline import Shoreline
from fe_harvest.geometry.tagged_mesh import distances
from fe_harvest.numerics.bisection import crossings
from fe_harvest.numerics.parallel import Array

#: Parts may be defined through each other this deep.
_DEEPEST = 20
#: The ends of a part are sought between points this many to a cell.
_SAMPLES = 8
#: An end gets no corner of its own within this share of a cell of another, where it would make a sliver.
_NEAREST = 0.02


@dataclass(frozen=True)
class ShoreParts:
    lake: Shoreline
    domain: Domain
    names: set[str]

    def near_any(self, shore: Array) -> Array:
        """Return which points of the shore lie on a part or next to one. In doubt that is all of them."""
        # A harbour may be smaller than the spacing of the points.
        spacing = 3 * np.ptp(shore, axis=0).max() / len(shore)
        try:
            inside = [self.contains(name, shore, spacing) for name in self.names]
        except LookupError:
            return np.ones(len(shore), dtype=bool)
        return np.any([np.zeros(len(shore), dtype=bool), *inside], axis=0)

    def with_ends(self, ring: Array, cell: float) -> Array:
        """Give a ring of the shore a corner wherever a part ends, so that no side of a cell is fished in part."""
        closed = np.vstack([ring, ring[:1]])
        corners = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))

        def points_at(lengths: Array) -> Array:
            return np.column_stack([np.interp(lengths, corners, axis) for axis in closed.T])

        def contains(name: str, lengths: Array) -> Array:
            return self.contains(name, points_at(lengths))

        samples = np.union1d(corners, np.arange(0, corners[-1], cell / _SAMPLES))
        kept = corners
        for name in sorted(self.names):
            # The parts that come with a mesh, such as `islands`, end at corners.
            with suppress(LookupError):
                inside = contains(name, samples)
                before = np.flatnonzero(inside[:-1] != inside[1:])
                for end in crossings(partial(contains, name), samples[before], samples[before + 1]):
                    kept = np.append(kept, end) if abs(kept - end).min() > _NEAREST * cell else kept
        return points_at(np.sort(kept)[:-1])

    def contains(self, name: str, points: Array, margin: float = 0.0, depth: int = 0) -> Array:
        """A LookupError says that only a mesh can tell."""
        selector = self.domain.boundaries.get(name) or self.domain.zones.get(name)
        if isinstance(selector, Near):
            return distances(name, selector, points, self.lake.projection) <= selector.radius + margin
        if isinstance(selector, Drawn):
            return selector.contains(points, self.lake.projection, self.lake.slack + margin)
        if callable(selector) and depth < _DEEPEST:
            return selector(points, lambda other: self.contains(other, points, depth=depth + 1))
        raise LookupError(name)
