"""Lagrange elements on a water: quadrature over its parts, and the assembly of linear terms.

Matrices here are each rank's own cells' contributions, over its owned and ghost nodes.
`Halo.sum` completes a product with them.
"""

import functools
from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fe_harvest.errors import InputError
from fe_harvest.geometry.spaces.compiler import compiled
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.simplices import simplices
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Halo, anywhere, total
from fe_harvest.numerics.patch import Numbering, Patch
from fe_harvest.problem.summaries import MeshFacts

#: The partial derivatives of a test and of a trial function that one coefficient multiplies.
type Pairs = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]

_SIMPLICES = (basix.CellType.triangle, basix.CellType.tetrahedron)


def _gauss(kind: Any, degree: int) -> tuple[Array, Array]:
    if kind == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    # Basix's default rules of degree 3 on simplices have a negative weight; 2·degree never asks.
    points, weights = basix.make_quadrature(kind, 2 * degree)
    return np.asarray(points), np.asarray(weights)


class Space:
    """Where the nodes make a quadrature rule of full order, terms are integrated by it."""

    def __init__(self, tagged: TaggedMesh, degree: int, smooth: bool = True) -> None:
        self.tagged = tagged
        self.degree = degree
        self.smooth = smooth
        self.comm = tagged.comm
        self.functions = fem.functionspace(tagged.mesh, ("Lagrange", degree))
        self.element = self.functions.ufl_element().basix_element
        self.cells = tagged.part("domain").entities
        self.dofs = self.functions.dofmap.list[self.cells]
        index = self.functions.dofmap.index_map
        self.halo = Halo(self.comm, index.size_local, np.array(index.ghosts), np.array(index.owners))
        self.size = int(index.size_global)
        self.x = self.functions.tabulate_dof_coordinates()[:, : tagged.dimension].copy()
        self.is_simplex = tagged.cell_type in _SIMPLICES
        self.lumpable = degree == 1 or not self.is_simplex
        self.lumped = self.lumpable and smooth
        self.dimension = tagged.dimension
        self.projection = tagged.projection
        self._points: dict[str, Points] = {}
        self._measures: dict[str, float] = {}
        self._flux_points: dict[str, Points] = {}
        self._forms: dict[tuple[Pairs, ...], tuple[Any, list[Any]]] = {}

    @functools.cached_property
    def patch(self) -> Patch:
        cells = simplices(self.element.points, self.dofs, self.x)
        return Patch(self.x, cells, Numbering(self.halo.global_index, self.halo.owned))

    def outlines(self, parts: dict[str, str]) -> dict[str, Array]:
        """Return the shore of a 2D water and each of `parts` that is a boundary, as pairs of nodes."""
        parts = {"shore": "shore", **parts} if self.tagged.dimension == 2 else {}
        return {label: self.outline(self.tagged.part(name)) for label, name in parts.items() if self.is_boundary(name)}

    def outline(self, boundary: Part) -> Array:
        cells, sides = self.tagged.sides(boundary.entities)
        segments = [np.zeros((0, 2), dtype=np.int32)]
        for side, closure in enumerate(self.element.entity_closure_dofs[1]):
            along = [closure[0], *closure[2:], closure[1]]
            nodes = self.dofs[cells[sides == side]][:, along]
            segments.append(np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2))
        return np.concatenate(segments)

    def is_boundary(self, name: str) -> bool:
        return self.tagged.part(name).is_boundary

    def points(self, name: str = "domain") -> Points:
        if name not in self._points:
            self._points[name] = self._quadrature(self.tagged.part(name))
        return self._points[name]

    def nodes(self, name: str = "domain") -> Points:
        """Return all owned and ghost nodes that touch a part, without weights."""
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

    def flux_points(self, name: str = "domain") -> Points:
        """Return the points for terms with derivatives. Each lies in one cell, since a gradient jumps between cells."""
        if name not in self._flux_points:
            self._flux_points[name] = self._quadrature(self.tagged.part(name), for_fluxes=True)
        return self._flux_points[name]

    def owned_points(self, name: str = "domain") -> Points:
        """Return a nodal rule in which each node counts once, on the rank that owns it."""
        if (key := f"@owned {name}") not in self._points:
            weights = self.nodal_weights(self.points(name))
            nodes = np.flatnonzero(weights)
            self._points[key] = Points(self, self.x[nodes], weights[nodes], nodes)
        return self._points[key]

    def share(self, points: Points, on: str, within: str) -> Array:
        """Return how much of the weight of the `points` of the part `on` lies in the part `within` too."""
        outer = self.tagged.part(on)
        inner = self.tagged.part(within)
        _, here, there = np.intersect1d(outer.entities, inner.entities, return_indices=True)
        shares = np.zeros(len(outer.entities))
        shares[here] = np.minimum(outer.share_of_each[here], inner.share_of_each[there])
        overlap = self._quadrature(Part(outer.is_boundary, outer.entities, shares))
        if points.nodes is None:
            return overlap.weights / points.weights
        sizes = (abs(each.matrix).T @ each.weights for each in (overlap, self.points(on)))
        part, whole = (self.halo.fill(self.halo.sum(size)) for size in sizes)
        return part[points.nodes] / np.maximum(whole[points.nodes], 1e-300)

    def nodal_weights(self, points: Points) -> Array:
        """Return each owned node's share of the points' weights."""
        return self.halo.sum(points.matrix.T @ points.weights)

    def _quadrature(self, part: Part, for_fluxes: bool = False) -> Points:
        tagged = self.tagged
        shares = part.share_of_each
        lumped = self.lumped and not for_fluxes
        kind = basix.cell.subentity_types(tagged.cell_type)[tagged.dimension - part.is_boundary][0]
        reference, rule = self.flux_rule if for_fluxes and not part.is_boundary else _gauss(kind, self.degree)
        if part.is_boundary:
            cells, sides = tagged.sides(part.entities)
            frames = [tagged.side_frame(s) for s in range(len(basix.topology(tagged.cell_type)[-2]))]
        else:
            cells = part.entities
            sides = np.zeros(len(part.entities), dtype=int)
            frames = [(np.zeros(tagged.dimension), np.eye(tagged.dimension))]
        runs = []
        weights = []
        lumps = np.zeros(self.halo.size)
        bases = []
        places = []
        normals = []
        for side, (origin, edges) in enumerate(frames):
            run = cells[sides == side]
            at = origin + reference @ edges
            weight = self._stretch(run, at, edges) * rule * shares[sides == side, None]
            values = self.element.tabulate(0, at)[0, ..., 0]
            values[abs(values) < 1e-13] = 0
            if lumped:
                lumps += np.bincount(self.dofs[run].ravel(), (weight @ values).ravel(), len(lumps))
                continue
            runs.append((run, at))
            weights.append(weight.ravel())
            places.append(tagged.place(False, run, at).reshape(-1, tagged.dimension))
            bases.append(self.basis_matrix(run, values))
            bases[-1].eliminate_zeros()
            if for_fluxes and part.is_boundary:
                normals.append(tagged.normals(run, side, at).reshape(-1, tagged.dimension))
        if lumped:
            nodes = np.flatnonzero(lumps)
            return Points(self, self.x[nodes], lumps[nodes], nodes)
        basis = sparse.vstack(bases, format="csr")
        outward = np.concatenate(normals) if normals else None
        return Points(self, np.concatenate(places), np.concatenate(weights), None, basis, tuple(runs), outward)

    def _stretch(self, cells: Array, at: Array, edges: Array) -> Array:
        """Return how much the mesh magnifies the reference measure along `edges`: (cell, point)."""
        if not len(edges):
            return np.ones((len(cells), len(at)))
        gradients = np.einsum("ed,dqn->qen", edges, self.tagged.shape_functions(at)[1:])
        gradients = gradients[:1] if np.allclose(gradients, gradients[0]) else gradients
        stretch = np.empty((len(cells), len(gradients)))
        for chunk in np.array_split(np.arange(len(cells)), len(cells) // 20_000 + 1):
            tangents = np.einsum("qen,cnx->cqex", gradients, self.tagged.corners(cells[chunk]), optimize=True)
            stretch[chunk] = np.sqrt(abs(np.linalg.det(tangents @ np.swapaxes(tangents, 2, 3))))
        if anywhere(self.comm, stretch == 0):
            raise InputError("the mesh has a cell without any size")
        return np.broadcast_to(stretch, (len(cells), len(at)))

    def basis_matrix(self, cells: Array, values: Array) -> Any:
        """Return a row for each point of each cell, from basis values shaped (point, node) or (cell, point, node)."""
        count = len(cells)
        points, width = values.shape[-2:]
        columns = np.repeat(self.dofs[cells], points, axis=0).ravel()
        data = np.broadcast_to(values, (count, points, width)).flatten()
        starts = np.arange(0, len(data) + 1, width, dtype=sparse.get_index_dtype(maxval=len(data)))
        return sparse.csr_array((data, columns, starts), (count * points, self.halo.size))

    def expression(self, expression: Any, reference: Array) -> Any:
        return compiled(self.comm, lambda comm, jit: fem.Expression(expression, reference, comm, jit_options=jit))

    @functools.cached_property
    def flux_rule(self) -> tuple[Array, Array]:
        if self.is_simplex or not self.lumped:
            return _gauss(self.tagged.cell_type, self.degree)
        # On tensor cells the nodal rule couples nodes along grid lines only.
        points, weights = _gauss(self.tagged.cell_type, self.degree)
        return self.element.points, weights @ self.element.tabulate(0, points)[0, ..., 0]

    def flux_samples(self) -> Points:
        """Return the places of the domain's `flux_points` alone, for the coefficients that `assemble` takes."""
        reference = self.flux_rule[0]
        x = self.tagged.place(False, self.cells, reference).reshape(-1, self.dimension)
        return Points(self, x, np.zeros(0), runs=((self.cells, reference),))

    def assemble(self, terms: Sequence[tuple[Array, Pairs]]) -> Any:
        """Return the matrix of ∫ Σ coefficient · ∂φᵢ ∂φⱼ dx, by DOLFINx. Coefficients are given at the `flux_samples`.

        They are functions on the quadrature points, so a new formula compiles nothing.
        """
        structure = tuple(pairs for _, pairs in terms)
        if structure not in self._forms:
            self._forms[structure] = self._form(structure)
        form, coefficients = self._forms[structure]
        for function, (values, _) in zip(coefficients, terms, strict=True):
            function.x.array[function.function_space.dofmap.list[self.cells].ravel()] = values
        size = self.halo.size
        matrix = sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[:size, :size].copy()
        typical = np.repeat(abs(matrix.diagonal()), np.diff(matrix.indptr))
        matrix.data[abs(matrix.data) < 1e-13 * typical] = 0
        matrix.eliminate_zeros()
        return matrix

    def _form(self, structure: tuple[Pairs, ...]) -> tuple[Any, list[Any]]:
        points, weights = self.flux_rule
        element = basix.ufl.quadrature_element(self.tagged.cell_type, (), points=points, weights=weights)
        samples = fem.functionspace(self.tagged.mesh, element)
        coefficients = [fem.Function(samples) for _ in structure]
        trial = ufl.TrialFunction(self.functions)
        test = ufl.TestFunction(self.functions)

        def partial(function: Any, axes: tuple[int, ...]) -> Any:
            return function.dx(*axes) if axes else function

        integrand = sum(
            coefficient * sum(partial(test, of_test) * partial(trial, of_trial) for of_test, of_trial in pairs)
            for coefficient, pairs in zip(coefficients, structure, strict=True)
        )
        form = integrand * ufl.dx
        return compiled(self.comm, lambda comm, jit: fem.form(form, jit_options=jit, jit_comm=comm)), coefficients

    @functools.cached_property
    def laplacian(self) -> Any:
        """The Laplacian with a trace of mass, which makes it definite."""
        stiffness = self.assemble([(np.ones(1), tuple(((axis,), (axis,)) for axis in range(self.dimension)))])
        return stiffness + self.mass * (1e-3 / self.measure() ** (2 / self.dimension))

    def remeasure(self) -> None:
        """Forget what depends on the nodes' places, after the mesh has been stretched."""
        self.x = self.functions.tabulate_dof_coordinates()[:, : self.tagged.dimension].copy()
        self._points.clear()
        self._flux_points.clear()
        self._measures.clear()
        for name in ("patch", "mass", "volumes", "laplacian"):
            vars(self).pop(name, None)

    def facts(self) -> MeshFacts:
        tagged = self.tagged
        own = MeshFacts(dimension=tagged.dimension, cells=tagged.cell_count, degree=self.degree, nodes=self.size)
        return own | tagged.facts
