"""Which cells of a mesh are refined, given what a solution on its halving says of their errors.

A rectangle or a box is refined in whole slabs of cells. Each cell's error is first divided among the axes, by the
detail that halving along one axis alone would add. So a layer along one shore gains no lines across it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fe_harvest.geometry.meshing.local_refinement import Nesting, refined_at, refined_between
from fe_harvest.geometry.meshing.shapes import grid_lines, is_grid, slabs_of
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, Comm, largest, total

#: Halving a cell is taken to remove this share of its error, as it does for elements of degree 1.
_REMOVED = 0.75
#: A round aims at this share of the error allowed.
_AIM = 0.7
#: The refined cells hold between these shares of the error.
_LEAST_MARKED = 0.4
_MOST_MARKED = 0.9
#: The threshold for refining is bisected so often, between the largest error and this share of it.
_BISECTIONS = 30
_SMALLEST = 1e-12
#: In a layer that is not yet resolved, the residual may understate the error by this factor.
_UNDERESTIMATE = 100.0
#: Slabs whose errors differ by less than this share are alike.
_ALIKE = 1e-3


class NodalErrors(NamedTuple):
    """At each owned node of the halved mesh."""

    #: The size of its part in the value's error, by the dual-weighted residual.
    weighted_residual: Array
    #: The square of what the coarse mesh lacks of the solution there, relative to the solution's size.
    squared_detail: Array


def can_be_adapted(space: Space) -> bool:
    return bool(space.dimension) and (space.tagged.can_be_refined or is_grid(space.tagged))


def adapted(nesting: Nesting, nodal: NodalErrors, change: float, allowed: float) -> TaggedMesh:
    """Refine the coarse mesh, so that halving it should move the value by less than `allowed`, and not by `change`."""
    share = float(np.clip((1 - _AIM * allowed / max(change, allowed)) / _REMOVED, _LEAST_MARKED, _MOST_MARKED))
    tagged = nesting.coarse.tagged
    errors = _cell_errors(nesting, nodal.weighted_residual, change)
    if not is_grid(tagged):
        return refined_at(tagged, worst_cells(tagged.comm, errors, share))
    lines = grid_lines(tagged)
    by_axis = zip(slabs_of(tagged, lines), errors * _shares_of_axes(nesting, nodal.squared_detail), lines, strict=True)
    by_slab = [total(tagged.comm, np.bincount(slabs, part, len(along) - 1)) for slabs, part, along in by_axis]
    # Mirror images are refined alike, whatever the rounding.
    least = (1 - _ALIKE) * _threshold(MPI.COMM_SELF, np.concatenate(by_slab), share)
    return refined_between(tagged, [np.flatnonzero(each >= least) for each in by_slab])


def _shares_of_axes(nesting: Nesting, detail: Array) -> Array:
    """Return the shares, shaped (axis, own cell of the coarse grid).

    A node counts for an axis if it is new along that one alone.
    """
    is_new = nesting.is_new_along()[:, : len(detail)]
    parts = np.array([nesting.by_coarse_cell(detail * new * (is_new.sum(axis=0) == 1)) for new in is_new]) ** 0.5 + TINY
    return np.asarray(parts / parts.sum(axis=0))


def _cell_errors(nesting: Nesting, weighted_residual: Array, change: float) -> Array:
    """Return for each own cell of the coarse mesh the size of its part in the value's error."""
    space = nesting.coarse
    errors = nesting.by_coarse_cell(weighted_residual)
    # The residual does not show the error of quadrature, so that is what remains of the change.
    explained = total(space.comm, errors.sum())
    is_cut = space.tagged.cut_cells()
    remainders = np.maximum(change - explained * np.where(is_cut, 1.0, _UNDERESTIMATE), 0.0)
    # A cell's part goes with its volume if a part's edge cuts it, and else with that times the square of its size.
    sizes = space.tagged.cell_sizes()[0] / space.measure() ** (1 / space.dimension)
    orders = sizes**space.dimension * np.where(is_cut, 1.0, sizes**2)
    return np.asarray(errors + remainders * orders / total(space.comm, orders.sum()))


def worst_cells(comm: Comm, errors: Array, share: float) -> Array:
    """Return the fewest cells that hold this share of all ranks' errors (Dörfler's marking)."""
    return np.flatnonzero(errors >= _threshold(comm, errors, share))


def _threshold(comm: Comm, errors: Array, share: float) -> float:
    wanted = share * total(comm, errors.sum())
    high = largest(comm, errors)
    low = _SMALLEST * high
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if total(comm, errors[errors >= middle].sum()) >= wanted else (low, middle)
    return float(low)
