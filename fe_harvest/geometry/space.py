"""Lagrange elements on a water: quadrature over its parts, and its transport operators.

Matrices here are each rank's own cells' contributions, over its owned and ghost nodes.
`Halo.sum` completes a product with them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fe_harvest.errors import InputError
from fe_harvest.geometry.compiler import compiled
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Halo, anywhere, total
from fe_harvest.numerics.patch import Patch

_SIMPLICES = (basix.CellType.triangle, basix.CellType.tetrahedron)


@dataclass(frozen=True, eq=False)
class Points:
    """Places at which terms are evaluated, and their quadrature weights."""

    space: "Space"
    x: Array
    weights: Array
    #: Which node each point is, or else the basis functions' values at the points.
    nodes: Array | None = None
    basis: Any = None
    #: For points that are not nodes: runs of (cells, reference points).
    runs: tuple[tuple[Array, Array], ...] = ()

    @functools.cached_property
    def matrix(self) -> Any:
        if self.nodes is None:
            return self.basis
        count = len(self.nodes)
        entries = (np.ones(count), self.nodes, np.arange(count + 1))
        return sparse.csr_array(entries, shape=(count, self.space.halo.size))

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @property
    def _are_all_nodes(self) -> bool:
        return self.nodes is not None and len(self.nodes) == self.space.halo.size

    def gather(self, local: Array) -> Array:
        """Values at the points, from values at owned and ghost nodes."""
        if self.nodes is None:
            return multiply(self.basis, local)
        return local if self._are_all_nodes else local[self.nodes]

    def spread(self, values: Array, local: Array) -> None:
        """Add to `local` the transpose of `gather` applied to `values`."""
        if self.nodes is None and len(self.x) > len(local) / 4:
            local += multiply(self._transpose, values)
        elif self.nodes is None:
            local[self._touched[0]] += multiply(self._touched[1], values)
        elif self._are_all_nodes:
            local += values
        else:
            local[self.nodes] += values

    @functools.cached_property
    def _touched(self) -> tuple[Array, Any]:
        nodes = np.unique(self.basis.indices)
        return nodes, self.basis[:, nodes].T.tocsr()

    def products(self, values: Array) -> tuple[Array, Array, Array]:
        """Rows, columns and entries of Σ value · φᵢ φⱼ, for each column of `values`. Entries repeat."""
        if self.nodes is not None:
            return self.nodes, self.nodes, values
        rows, columns, entries, first = [], [], [], 0
        for cells, tabulated, pairs in self._pairs:
            count = len(cells) * tabulated.shape[1]
            there = values[first : first + count].reshape(len(cells), tabulated.shape[1], values.shape[1])
            rows.append(self.space.dofs[cells][:, pairs[0]].ravel())
            columns.append(self.space.dofs[cells][:, pairs[1]].ravel())
            entries.append((tabulated @ there).reshape(-1, values.shape[1]))
            first += count
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)

    @functools.cached_property
    def _pairs(self) -> list[tuple[Array, Array, tuple[Array, ...]]]:
        tables = []
        for cells, at in self.runs:
            values = self.space.element.tabulate(0, at)[0, ..., 0]
            products = np.einsum("qi,qj->ijq", values, values)
            pairs = np.nonzero(abs(products).max(axis=2) > 1e-13)
            tables.append((cells, products[pairs], pairs))
        return tables

    def integral(self, values: Array) -> Any:
        return total(self.space.comm, np.tensordot(self.weights, values, 1)[()])

    def evaluate(self, expression: Any) -> Array:
        """A UFL expression on the user's own mesh, at the points."""
        mesh = self.space.tagged.mesh
        if self.nodes is not None:
            dofs = self.space.dofs
            reference = self.space.element.points
            local = np.zeros(self.space.halo.size)
            local[dofs] = self.space.expression(expression, reference).eval(mesh, self.space.cells)
            return self.space.halo.fill(local[: self.space.halo.owned])[self.nodes]
        parts = [self.space.expression(expression, at).eval(mesh, cells) for cells, at in self.runs]
        return np.concatenate([part.ravel() for part in parts])


def multiply(matrix: Any, values: Array) -> Array:
    """A sparse matrix times the first axis of `values`."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


def _gauss(kind: Any, degree: int) -> tuple[Array, Array]:
    if kind == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    # Basix's default rules of degree 3 on simplices have a negative weight; 2·degree never asks.
    points, weights = basix.make_quadrature(kind, 2 * degree)
    return np.asarray(points), np.asarray(weights)


class Space:
    """Where the nodes make a quadrature rule of full order, terms are integrated by it."""

    def __init__(self, tagged: TaggedMesh, degree: int, smooth: bool = True) -> None:
        self.tagged, self.degree, self.smooth, self.comm = tagged, degree, smooth, tagged.comm
        self.functions = fem.functionspace(tagged.mesh, ("Lagrange", degree))
        self.element = self.functions.ufl_element().basix_element
        self.cells = tagged.part("domain").entities
        self.dofs = self.functions.dofmap.list[self.cells]
        index = self.functions.dofmap.index_map
        self.halo = Halo(self.comm, index.size_local, np.array(index.ghosts), np.array(index.owners))
        self.size = int(index.size_global)
        self.x = self.functions.tabulate_dof_coordinates()[:, : tagged.dimension].copy()
        self.lumpable = degree == 1 or tagged.cell_type not in _SIMPLICES
        self.lumped = self.lumpable and smooth
        self.dimension, self.projection = tagged.dimension, tagged.projection
        self._points: dict[str, Points] = {}
        self._measures: dict[str, float] = {}
        self._form: tuple[Any, Any, Any] | None = None

    @functools.cached_property
    def patch(self) -> Patch:
        pieces = _simplices(self.element.points)
        return Patch(self.x, self.dofs[:, pieces].reshape(-1, pieces.shape[1]))

    def outlines(self, parts: dict[str, str]) -> dict[str, Array]:
        """In 2D, the shore and each of `parts` that is a boundary, as pairs of nodes."""
        parts = {"shore": "shore", **parts} if self.tagged.dimension == 2 else {}
        return {label: self._outline(part) for label, part in parts.items() if self.tagged.part(part).is_boundary}

    def _outline(self, name: str) -> Array:
        cells, sides = self.tagged.sides(self.tagged.part(name).entities)
        segments = [np.zeros((0, 2), dtype=np.int32)]
        for side, closure in enumerate(self.element.entity_closure_dofs[1]):
            along = [closure[0], *closure[2:], closure[1]]
            nodes = self.dofs[cells[sides == side]][:, along]
            segments.append(np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2))
        return np.concatenate(segments)

    def points(self, name: str = "domain") -> Points:
        if name not in self._points:
            self._points[name] = self._quadrature(self.tagged.part(name))
        return self._points[name]

    def nodes(self, name: str = "domain") -> Points:
        """All owned and ghost nodes that touch a part, without weights."""
        touched = self.halo.fill(self.halo.sum(abs(self.points(name).matrix).sum(axis=0))) > 0
        return Points(self, self.x[touched], np.zeros(touched.sum()), np.flatnonzero(touched))

    def measure(self, name: str = "domain") -> float:
        if name not in self._measures:
            self._measures[name] = float(total(self.comm, self.points(name).weights.sum()))
        return self._measures[name]

    @functools.cached_property
    def mass(self) -> Any:
        points = self.points()
        return (points.matrix.T @ (sparse.diags_array(points.weights) @ points.matrix)).tocsr()

    @functools.cached_property
    def volumes(self) -> Array:
        """A positive share of the domain for each owned node, for norms."""
        diagonal = self.halo.sum(self.mass.diagonal())
        return diagonal * (self.measure() / total(self.comm, diagonal.sum()))

    def _quadrature(self, part: Part) -> Points:
        tagged = self.tagged
        shares = np.broadcast_to(part.shares, part.entities.shape)
        kind = basix.cell.subentity_types(tagged.cell_type)[tagged.dimension - part.is_boundary][0]
        reference, rule = _gauss(kind, self.degree)
        if part.is_boundary:
            cells, sides = tagged.sides(part.entities)
            frames = [tagged.side_frame(s) for s in range(len(basix.topology(tagged.cell_type)[-2]))]
        else:
            cells, sides = part.entities, np.zeros(len(part.entities), dtype=int)
            frames = [(np.zeros(tagged.dimension), np.eye(tagged.dimension))]
        runs, weights, lumps, bases, places = [], [], np.zeros(self.halo.size), [], []
        for side, (origin, edges) in enumerate(frames):
            run, at = cells[sides == side], origin + reference @ edges
            weight = self._stretch(run, at, edges) * rule * shares[sides == side, None]
            values = self.element.tabulate(0, at)[0, ..., 0]
            values[abs(values) < 1e-13] = 0
            if self.lumped:
                lumps += np.bincount(self.dofs[run].ravel(), (weight @ values).ravel(), len(lumps))
                continue
            runs.append((run, at))
            weights.append(weight.ravel())
            places.append(tagged.place(False, run, at).reshape(-1, tagged.dimension))
            bases.append(self._basis(run, values))
        if self.lumped:
            nodes = np.flatnonzero(lumps)
            return Points(self, self.x[nodes], lumps[nodes], nodes)
        basis = sparse.vstack(bases, format="csr")
        return Points(self, np.concatenate(places), np.concatenate(weights), None, basis, tuple(runs))

    def _stretch(self, cells: Array, at: Array, edges: Array) -> Array:
        """How much the mesh magnifies the reference measure along `edges`: (cell, point)."""
        if not len(edges):
            return np.ones((len(cells), len(at)))
        slopes = np.einsum("ed,dqn->qen", edges, self.tagged.shape_functions(at)[1:])
        slopes = slopes[:1] if np.allclose(slopes, slopes[0]) else slopes
        stretch = np.empty((len(cells), len(slopes)))
        for chunk in np.array_split(np.arange(len(cells)), len(cells) // 20_000 + 1):
            tangents = np.einsum("qen,cnx->cqex", slopes, self.tagged.corners(cells[chunk]), optimize=True)
            stretch[chunk] = np.sqrt(abs(np.linalg.det(tangents @ np.swapaxes(tangents, 2, 3))))
        if anywhere(self.comm, stretch == 0):
            raise InputError("the mesh has a cell without any size")
        return np.broadcast_to(stretch, (len(cells), len(at)))

    def _basis(self, cells: Array, values: Array) -> Any:
        count, (points, width) = len(cells), values.shape
        columns = np.repeat(self.dofs[cells], points, axis=0).ravel()
        entries = (np.tile(values.ravel(), count), columns, np.arange(count * points + 1) * width)
        basis = sparse.csr_array(entries, shape=(count * points, self.halo.size))
        basis.eliminate_zeros()
        return basis

    def expression(self, expression: Any, reference: Array) -> Any:
        return compiled(self.comm, lambda comm, jit: fem.Expression(expression, reference, comm, jit_options=jit))

    @functools.cached_property
    def _transport_rule(self) -> tuple[Array, Array]:
        if self.tagged.cell_type in _SIMPLICES or not self.lumped:
            return _gauss(self.tagged.cell_type, self.degree)
        # On tensor cells the nodal rule couples nodes along grid lines only.
        points, weights = _gauss(self.tagged.cell_type, self.degree)
        return self.element.points, weights @ self.element.tabulate(0, points)[0, ..., 0]

    def transport(self, coefficients: Callable[[Points], tuple[Array, list[Array]]]) -> Any:
        """The matrix of −∇·(diffusion ∇v − flow v), with no flux through the shore.

        `coefficients` gives the diffusion and the flow's components (or none) at points.
        """
        tagged, (reference, weights) = self.tagged, self._transport_rule
        x = tagged.place(False, self.cells, reference).reshape(-1, tagged.dimension)
        diffusion, flow = coefficients(Points(self, x, np.zeros(0), runs=((self.cells, reference),)))
        if self._form is None:
            self._form = self._transport_form(reference, weights)
        form, diffusivity, velocity = self._form
        slots = diffusivity.function_space.dofmap.list[self.cells].ravel()
        diffusivity.x.array[slots] = diffusion
        velocity.x.array[:] = 0
        for axis, component in enumerate(flow):
            velocity.x.array[slots * tagged.dimension + axis] = component
        size = self.halo.size
        matrix = sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[:size, :size].copy()
        typical = np.repeat(abs(matrix.diagonal()), np.diff(matrix.indptr))
        matrix.data[abs(matrix.data) < 1e-13 * typical] = 0
        matrix.eliminate_zeros()
        return matrix

    def _transport_form(self, points: Array, weights: Array) -> tuple[Any, Any, Any]:
        mesh = self.tagged.mesh

        def coefficient(*shape: int) -> Any:
            element = basix.ufl.quadrature_element(self.tagged.cell_type, shape, points=points, weights=weights)
            return fem.Function(fem.functionspace(mesh, element))

        diffusion, flow = coefficient(), coefficient(self.tagged.dimension)
        v, w = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        form = ufl.dot(diffusion * ufl.grad(v) - flow * v, ufl.grad(w)) * ufl.dx
        return compiled(self.comm, lambda comm, jit: fem.form(form, jit_options=jit, jit_comm=comm)), diffusion, flow

    def remeasure(self) -> None:
        """Forget what depends on the nodes' places, after the mesh has been stretched."""
        self.x = self.functions.tabulate_dof_coordinates()[:, : self.tagged.dimension].copy()
        self._points.clear()
        self._measures.clear()
        for name in ("patch", "mass", "volumes"):
            vars(self).pop(name, None)

    def facts(self) -> dict[str, Any]:
        tagged = self.tagged
        return {
            "dimension": tagged.dimension,
            "cells": tagged.cell_count,
            "degree": self.degree,
            "nodes": self.size,
        } | tagged.facts


def _simplices(points: Array) -> Array:
    """Straight simplices that tile a reference cell and have its nodes as corners."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    from scipy.spatial import Delaunay

    simplices = Delaunay(points).simplices
    volumes = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])
    return simplices[abs(volumes) > 1e-10]
