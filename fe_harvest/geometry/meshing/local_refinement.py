"""Refining chosen cells of a mesh, and relating a space to the one on its halved mesh."""

from dataclasses import replace
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as meshes
from scipy import sparse

from fe_harvest.geometry.meshing.distribution import copied
from fe_harvest.geometry.meshing.shapes import grid_lines, on_lines
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.parallel import Array

#: A mesh is partitioned again if a rank holds more than this many times its share of the cells.
_IMBALANCE = 1.1
#: A basis function's value that differs from 0 or 1 by less than this is that number.
_ROUNDING = 1e-6


def refined_at(tagged: TaggedMesh, cells: Array) -> TaggedMesh:
    """Return the mesh with these of each rank's own cells halved, and their neighbours split to fit."""
    top = tagged.mesh.topology
    top.create_entities(1)
    top.create_connectivity(tagged.dimension, 1)
    edges = meshes.compute_incident_entities(top, cells.astype(np.int32), tagged.dimension, 1)
    return _balanced(replace(tagged.refined(edges), parent=None))


def refined_between(tagged: TaggedMesh, slabs: list[Array]) -> TaggedMesh:
    """Return a grid with a new line through each of these slabs of cells, which are numbered along each axis."""
    lines = [np.union1d(at, (at[each] + at[each + 1]) / 2) for at, each in zip(grid_lines(tagged), slabs, strict=True)]
    return replace(on_lines(tagged.comm, tagged.domain, lines), facts=tagged.facts)


def _balanced(tagged: TaggedMesh) -> TaggedMesh:
    most = max(tagged.comm.allgather(len(tagged.part("domain").entities)))
    return tagged if most <= _IMBALANCE * tagged.cell_count / tagged.comm.size else copied(tagged)


class Nesting:
    """A space on straight simplices or on a grid, within the same elements on its halving. Arrays include ghosts."""

    def __init__(self, coarse: Space, fine: Space) -> None:
        self.coarse = coarse
        self.fine = fine
        self._parents = fine.tagged.parent_cells
        #: Gives a coarse function's values at the fine nodes.
        self.prolongation = self._prolongation()

    def _prolongation(self) -> Any:
        coarse = self.coarse
        fine = self.fine
        nodes, first = np.unique(fine.dofs, return_index=True)
        parents = self._parents[first // fine.dofs.shape[1]]
        corners = coarse.tagged.corners(parents)
        on_axes = basix.geometry(coarse.tagged.cell_type).sum(axis=1) == 1
        edges = np.swapaxes(corners[:, on_axes] - corners[:, :1], 1, 2)
        reference = np.linalg.solve(edges, (self._unmoved_nodes()[first] - corners[:, 0])[..., None])[..., 0]
        basis = coarse.element.tabulate(0, reference)[0, ..., 0]
        rows, columns = np.nonzero(abs(basis) > _ROUNDING)
        places = (nodes[rows], coarse.dofs[parents[rows], columns])
        return sparse.csr_array((basis[rows, columns], places), (fine.halo.size, coarse.halo.size))

    def _unmoved_nodes(self) -> Array:
        """Return the nodes of each fine cell in turn, as halving left them.

        Some may have moved onto an outline since.
        """
        fine = self.fine
        tagged = self.fine.tagged
        if tagged.unmoved is None:
            return np.asarray(fine.x[fine.dofs.ravel()])
        corners = tagged.unmoved[tagged.mesh.geometry.dofmaps[0][fine.cells], : fine.dimension]
        return np.reshape(tagged.shape_functions(fine.element.points)[0] @ corners, (-1, fine.dimension))

    def detail(self, values: Array) -> Array:
        """Return a fine function less its interpolant in the coarse space."""
        entries = self.prolongation.tocoo()
        is_shared = abs(entries.data - 1) < _ROUNDING
        at_coarse_nodes = np.zeros((self.coarse.halo.size, *values.shape[1:]))
        at_coarse_nodes[entries.col[is_shared]] = values[entries.row[is_shared]]
        return values - self.prolonged(at_coarse_nodes)

    def is_new_along(self) -> Array:
        """Return for each axis and fine node of a grid whether no coarse node has that coordinate."""
        # Such a node takes its value from coarse nodes on both sides.
        entries = self.prolongation.tocoo()
        x = self.fine.x
        apart = abs(self.coarse.x[entries.col] - x[entries.row]) > _ROUNDING * np.ptp(x[self.fine.dofs], axis=1).min()
        return np.array([np.bincount(entries.row, each, len(x)) > 0 for each in apart.T])

    def prolonged(self, values: Array) -> Array:
        return np.reshape(self.prolongation @ values.reshape(len(values), -1), (-1, *values.shape[1:]))

    def by_coarse_cell(self, amounts: Array) -> Array:
        """Share amounts at the owned fine nodes among the cells around each, and sum them over each own coarse cell."""
        halo = self.fine.halo
        dofs = self.fine.dofs
        cells_around = halo.sum(1.0 * np.bincount(dofs.ravel(), minlength=halo.size))
        by_fine_cell = halo.fill(amounts / cells_around)[dofs].sum(axis=1)
        return np.bincount(self._parents, by_fine_cell, len(self.coarse.cells))
