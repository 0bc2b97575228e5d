"""A distributed mesh with named boundaries and zones."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes

from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import Projection, box_in_words
from fe_harvest.geometry.domain import Domain, Drawn, Entities, Near, Selector, Tagged
from fe_harvest.numerics.parallel import Array, Comm, anywhere, smallest
from fe_harvest.problem.summaries import MeshFacts


@dataclass(frozen=True, eq=False)
class Part:
    """This rank's own facets or cells of a boundary or zone, and the share of each within it."""

    is_boundary: bool
    entities: Array
    shares: Array | float = 1.0

    @property
    def share_of_each(self) -> Array:
        return np.broadcast_to(self.shares, self.entities.shape)


@dataclass(eq=False)
class TaggedMesh:
    mesh: Any
    domain: Domain
    #: The parts that came with the mesh.
    groups: dict[str, Part] = field(default_factory=dict)
    #: The name of the group that has a number in the mesh file, for boundaries and for zones.
    numbers: dict[tuple[bool, int], str] = field(default_factory=dict)
    projection: Projection | None = None
    #: How far the meshed shore may lie from the shore in the file.
    shore_slack: float = 0.0
    facts: MeshFacts = field(default_factory=MeshFacts)
    #: The mesh whose halving this is, and the cell of it that each own cell lies in.
    parent: "TaggedMesh | None" = None
    parent_cells: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int32))
    #: Where that halving put the mesh's nodes, if they have been moved since.
    unmoved: Array | None = None
    _selected: dict[str, Part] = field(default_factory=dict)

    def __post_init__(self) -> None:
        top = self.mesh.topology
        top.create_entities(top.dim - 1)
        top.create_connectivity(top.dim - 1, top.dim)
        top.create_connectivity(top.dim, top.dim - 1)
        self.comm: Comm = self.mesh.comm
        self.cell_type = self.mesh.basix_cell()
        cells = Part(False, np.arange(top.index_map(top.dim).size_local, dtype=np.int32))
        shore = Part(True, _outer_facets(top))
        # Groups may hold ghosts and inner facets; only one's own outer facets are shore.
        self.groups = {
            name: Part(p.is_boundary, np.intersect1d(p.entities, (shore if p.is_boundary else cells).entities))
            for name, p in self.groups.items()
        }
        self.groups = {n: p for n, p in self.groups.items() if anywhere(self.comm, len(p.entities))}
        self.groups |= {"domain": cells, "shore": shore}

    @property
    def dimension(self) -> int:
        return int(self.mesh.topology.dim)

    @property
    def cell_count(self) -> int:
        return int(self.mesh.topology.index_map(self.dimension).size_global)

    @property
    def can_be_refined(self) -> bool:
        """A user's own mesh cannot, since its facets, cells and functions would not follow."""
        is_straight = self.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        return self.domain.mesh is None and is_straight and len(basix.geometry(self.cell_type)) == self.dimension + 1

    def names(self) -> list[str]:
        return list({**self.groups, **self.domain.boundaries, **self.domain.zones})

    def part(self, name: str) -> Part:
        if name not in self.domain.boundaries and name not in self.domain.zones:
            return self.groups[name]
        if name not in self._selected:
            self._selected[name] = self._select(name)
        return self._selected[name]

    def drawn_parts(self) -> dict[str, Part]:
        """Return the named parts, without putting them in use. One that is faulty is left out: no model uses it."""
        found = {name: part for name, part in self.groups.items() if name not in ("domain", "shore")}
        for name in (*self.domain.boundaries, *self.domain.zones):
            with suppress(InputError):
                found[name] = self._selected.get(name) or self._select(name)
        return found

    def _select(self, name: str) -> Part:
        """Cut cells count by their share, so a part's measure does not depend on the mesh."""
        is_boundary = name in self.domain.boundaries
        entities = self.groups["shore" if is_boundary else "domain"].entities
        dimension = self.dimension - is_boundary
        kind = basix.cell.subentity_types(self.cell_type)[dimension][0]
        samples = even_samples(kind)
        shares = np.zeros(len(entities))
        # One empty chunk still runs, so that a mistake is raised on every rank alike.
        for chunk in np.array_split(np.arange(len(entities)), len(entities) // 5000 + 1):
            points = self.place(is_boundary, entities[chunk], samples)
            flat = points.reshape(-1, points.shape[-1])
            owners = np.repeat(entities[chunk], len(samples))
            inside = Indicator(self, flat, owners, is_boundary)(name)
            shares[chunk] = inside.reshape(len(chunk), len(samples)).mean(axis=1)
        if not anywhere(self.comm, shares):
            table = "boundaries" if is_boundary else "zones"
            raise InputError(f"domain.{table}.{name} selects nothing: {self._why_empty(name, is_boundary)}")
        return Part(is_boundary, entities[shares > 0], shares[shares > 0])

    def cut_cells(self) -> Array:
        """Return whether the edge of a part that is in use runs through each own cell, or ends on its side."""
        is_cut = np.zeros(len(self.groups["domain"].entities), dtype=bool)
        for part in self._selected.values():
            entities = part.entities[part.share_of_each < 1]
            is_cut[self.sides(entities)[0] if part.is_boundary else entities] = True
        return is_cut

    def _why_empty(self, name: str, is_boundary: bool) -> str:
        selector = self.domain.boundaries.get(name) or self.domain.zones.get(name)
        if isinstance(selector, Drawn):
            drawn = box_in_words(selector.bounds(self.projection))
            water = box_in_words(self.extent())
            return f"its file draws within {drawn}, and the water lies within {water}. Check its `crs` and `radius`"
        if not isinstance(selector, Near):
            return "check its formula or place"
        entities = self.groups["shore" if is_boundary else "domain"].entities
        middles = meshes.compute_midpoints(self.mesh, self.dimension - is_boundary, entities)[:, : len(selector.centre)]
        distance = smallest(self.comm, distances(name, selector, middles, self.projection))
        unit, order = (" km", " `near` is a longitude and then a latitude.") if self.projection else ("", "")
        return (
            f"the {'shore' if is_boundary else 'water'} is about {distance:.3g}{unit} away, "
            f"and the radius is {selector.radius:g}.{order}"
        )

    def sides(self, facets: Array) -> tuple[Array, Array]:
        """Return the cell behind each outer facet, and which of its sides the facet is."""
        top = self.mesh.topology
        dim = self.dimension
        behind = top.connectivity(dim - 1, dim)
        cells = behind.array[behind.offsets[facets]]
        count = len(basix.topology(self.cell_type)[dim - 1])
        around = top.connectivity(dim, dim - 1).array.reshape(-1, count)[cells]
        return cells, np.argmax(around == facets[:, None], axis=1)

    def side_frame(self, side: int) -> tuple[Array, Array]:
        """Return the origin and edge vectors (rows) of a side of the reference cell."""
        corners = basix.geometry(self.cell_type)[basix.topology(self.cell_type)[-2][side]]
        return corners[0], corners[1 : self.dimension] - corners[0]

    def shape_functions(self, reference: Array) -> Array:
        """Return the geometry's basis at points of the reference cell: values, then derivatives."""
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return element.tabulate(1, np.ascontiguousarray(reference))[..., 0]

    def corners(self, cells: Array) -> Array:
        geometry = self.mesh.geometry
        return geometry.x[geometry.dofmaps[0][cells], : geometry.dim]

    def jacobians(self, cells: Array, reference: Array) -> Array:
        """Return the derivative of the place in the reference coordinates: (cell, point, axis, reference axis)."""
        return np.einsum("rqn,cnx->cqxr", self.shape_functions(reference)[1:], self.corners(cells))

    def normals(self, cells: Array, side: int, reference: Array) -> Array:
        """Return the outward unit normal at reference points on one side of the cells: (cell, point, axis)."""
        outward = basix.cell.facet_outward_normals(self.cell_type)[side]
        normals = np.einsum("r,cqrx->cqx", outward, np.linalg.inv(self.jacobians(cells, reference)))
        return normals / np.linalg.norm(normals, axis=-1, keepdims=True)

    def cell_sizes(self) -> tuple[Array, Array]:
        """Return each own cell's longest edge, and its least height, as the least stretch of the reference cell."""
        cells = self.groups["domain"].entities
        middle = basix.geometry(self.cell_type).mean(axis=0, keepdims=True)
        longest = self._longest_edges(self.corners(cells))
        return longest, np.linalg.svd(self.jacobians(cells, middle)[:, 0], compute_uv=False)[:, -1]

    def aspect_ratios(self) -> Array:
        """Return each own cell's longest edge over its height on that edge, in a plane."""
        corners = self.corners(self.groups["domain"].entities)
        return np.asarray(self._longest_edges(corners) ** 2 / abs(np.linalg.det(corners[:, 1:3] - corners[:, :1])))

    def _longest_edges(self, corners: Array) -> Array:
        ends = corners[:, np.array(basix.topology(self.cell_type)[1])]
        return np.asarray(np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1).max(axis=1))

    def walls(self, open_parts: list[str]) -> Array:
        """Return the sum of the outward normals of each own cell's sides on the shore, but not on these parts."""
        closed = self.groups["shore"].entities
        for name in open_parts:
            closed = np.setdiff1d(closed, self.part(name).entities)
        cells, sides = self.sides(closed)
        summed = np.zeros((len(self.groups["domain"].entities), self.dimension))
        for side in np.unique(sides):
            origin = self.side_frame(side)[0][None]
            summed[cells[sides == side]] += self.normals(cells[sides == side], side, origin)[:, 0]
        return summed

    def place(self, is_boundary: bool, entities: Array, reference: Array) -> Array:
        """Return the coordinates of reference points in each entity: (entity, point, axis)."""
        if not is_boundary:
            return self.shape_functions(reference)[0] @ self.corners(entities)
        cells, sides = self.sides(entities)
        points = np.empty((len(cells), len(reference), self.mesh.geometry.dim))
        for side in np.unique(sides):
            origin, edges = self.side_frame(side)
            points[sides == side] = self.place(False, cells[sides == side], origin + reference @ edges)
        return points

    def refined(self, edges: Array | None = None) -> "TaggedMesh":
        """Return the mesh with these edges or all halved, on the ranks that hold them."""
        self.mesh.topology.create_entities(1)
        option = meshes.RefinementOption.parent_cell_and_facet
        if self.dimension == 1:
            option = meshes.RefinementOption.parent_cell
        fine, parent_cell, parent_facet = meshes.refine(self.mesh, edges, partitioner=None, option=option)
        fine.topology.create_entities(self.dimension - 1)
        fine.topology.create_connectivity(self.dimension, self.dimension - 1)
        groups = {}
        for name, part in self.groups.items():
            if name in ("domain", "shore"):
                continue
            if part.is_boundary and self.dimension == 1:
                ends = self.place(True, part.entities, np.zeros((1, 0))).ravel()
                entities = meshes.locate_entities_boundary(fine, 0, lambda x, e=ends: np.isin(x[0], e))
            else:
                ones = np.ones(len(part.entities), dtype=np.int32)
                tags = meshes.meshtags(self.mesh, self.dimension - part.is_boundary, part.entities, ones)
                entities = meshes.transfer_meshtag(tags, fine, parent_cell, parent_facet).indices
            groups[name] = Part(part.is_boundary, entities.astype(np.int32))
        cells = self.groups["domain"].entities
        numbered = meshes.meshtags(self.mesh, self.dimension, cells, cells)
        parents = np.array(meshes.transfer_meshtag(numbered, fine, parent_cell, parent_facet).values)
        return replace(self, mesh=fine, groups=groups, parent=self, parent_cells=parents, unmoved=None, _selected={})

    def extent(self) -> Array:
        x = self.mesh.geometry.x[:, : self.mesh.geometry.dim]
        bounds = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return bounds * [[-1], [1]]


def _outer_facets(topology: Any) -> Array:
    """Return this rank's facets with a cell on one side only.

    In 1D DOLFINx would count the vertices between ranks too.
    """
    if topology.dim > 1:
        return np.asarray(meshes.exterior_facet_indices(topology))
    ends = topology.connectivity(1, 0).array.reshape(-1, 2)[: topology.index_map(1).size_local]
    cells_around = la.vector(topology.index_map(0))
    np.add.at(cells_around.array, ends, 1)
    cells_around.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells_around.array[: topology.index_map(0).size_local] == 1).astype(np.int32)


def even_samples(kind: Any) -> Array:
    """Return points spread evenly over a reference cell, whichever way its corners are numbered."""
    dimension = len(basix.topology(kind)) - 1
    if dimension == 0:
        return np.zeros((1, 0))
    n = {1: 256, 2: 6, 3: 4}[dimension]
    lattice = np.array(list(product(range(n), repeat=dimension)))
    if kind not in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return (lattice + 0.5) / n
    # The centres of the upright and the inverted cells of a regular subdivision.
    layers = range(1, dimension + 1)
    return np.concatenate([(lattice[lattice.sum(1) <= n - k] + k / (dimension + 1)) / n for k in layers])


@dataclass
class Indicator:
    """Whether points, which lie in the given facets or cells, belong to a named part."""

    tagged: TaggedMesh
    points: Array
    entities: Array
    on_boundary: bool
    _open: tuple[str, ...] = ()

    def __call__(self, name: str) -> Array:
        domain = self.tagged.domain
        selector: Selector | None = domain.boundaries.get(name) or domain.zones.get(name)
        if name in self._open:
            raise InputError(f"the part '{name}' of the domain is defined through itself")
        if selector is None:
            if name not in self.tagged.groups:
                within = f" in the formula of '{self._open[-1]}'" if self._open else ""
                raise InputError(f"unknown name '{name}'{within}. {suggestion(name, self.tagged.names())}")
            return self._member(name, self.tagged.groups[name])
        is_boundary = name in domain.boundaries
        if isinstance(selector, Entities):
            return self._member(name, Part(is_boundary, selector.indices))
        if isinstance(selector, Tagged):
            return np.any([self._tagged(name, is_boundary, n) for n in selector.numbers], axis=0)
        if isinstance(selector, Near):
            return distances(name, selector, self.points, self.tagged.projection) <= selector.radius
        if isinstance(selector, Drawn):
            return selector.contains(self.points, self.tagged.projection, self.tagged.shore_slack * self.on_boundary)
        return selector(self.points, replace(self, _open=(*self._open, name)))

    def _tagged(self, name: str, is_boundary: bool, number: int) -> Array:
        group = self.tagged.groups.get(self.tagged.numbers.get((is_boundary, number), ""))
        if group is None:
            known = [str(n) for kind, n in self.tagged.numbers if kind == is_boundary]
            raise InputError(f"'{name}': the mesh has no such tag {number}. {suggestion(str(number), known)}")
        return self._member(name, group)

    def _member(self, name: str, part: Part) -> Array:
        if part.is_boundary and not self.on_boundary:
            raise InputError(f"the zone '{self._open[0]}' cannot be made of the boundary '{name}'")
        behind = self.on_boundary and not part.is_boundary
        return np.isin(self.tagged.sides(self.entities)[0] if behind else self.entities, part.entities)


def distances(name: str, near: Near, points: Array, projection: Projection | None) -> Array:
    if len(near.centre) != points.shape[1]:
        raise InputError(f"'{name}': `near` needs {points.shape[1]} coordinates")
    centre = np.array([near.centre])
    centre = projection(centre) if projection else centre
    return np.linalg.norm(points - centre, axis=1)
