"""Ever finer discretisations of one water. Coarse ones start fine ones and measure their error."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import DEGREES, Projection, converted, parsed
from fe_harvest.geometry.domain import Domain, Drawn, Near
from fe_harvest.geometry.meshing.distribution import (
    MOST_COPIED_CELLS,
    Distributed,
    are_too_few,
    assembled,
    copied,
    distribute,
    require_cells,
)
from fe_harvest.geometry.meshing.shapes import halved_grid, in_simplices, is_cut, is_grid, shape
from fe_harvest.geometry.rawmesh import RawMesh
from fe_harvest.geometry.readers.coverage import check_coverage
from fe_harvest.geometry.readers.meshfiles import is_mesh_file, read_mesh
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm, largest
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_memory


@dataclass(frozen=True)
class BytesPerNode:
    """The peak memory of some work, by the degree of its elements."""

    linear: float
    quadratic: float
    #: Quadratic elements take this many times as much in three dimensions, where they have more quadrature points.
    in_three_dimensions: float = 1.0

    def times(self, factor: float) -> "BytesPerNode":
        return replace(self, linear=factor * self.linear, quadratic=factor * self.quadratic)

    def of(self, degree: int, dimension: int) -> float:
        if degree == 1:
            return self.linear
        return self.quadratic * (self.in_three_dimensions if dimension == 3 else 1.0)


@dataclass(frozen=True)
class MeshNeeds:
    """What a model asks of its mesh."""

    #: The parts that controls live on, each with the key that names it.
    parts: dict[str, str]
    degree: int
    #: Cells along the longest side of a shape in 1, 2 and 3 dimensions, unless `length` asks more.
    cells: tuple[int, int, int]
    #: The shortest length over which the stock changes, given sample points and their projection.
    length: Callable[[Array, Projection | None], float]
    bytes_per_node: BytesPerNode
    #: Whether coefficients are continuous, so that they may be sampled on cell edges.
    smooth: bool = True
    #: The highest degree that it can use on triangles and tetrahedra.
    simplex_degree: int = 2


#: Default meshes stop at about this many nodes, in 1, 2 and 3 dimensions.
_DEFAULT_NODES = (4000, 30_000, 30_000)
#: Up to this many nodes one rank solves a mesh about as fast as several.
_MOST_COPIED_NODES = (10_000, 10_000, 5000)


class MeshHierarchy:
    """Levels 0 to `top` have cells halving to the size asked for. Higher levels go on halving.

    Level 0 is the coarsest mesh that has cells for all ranks.
    """

    def __init__(self, comm: Comm, domain: Domain, needs: MeshNeeds) -> None:
        self.comm = comm
        self.domain = domain
        self.needs = needs
        self.degree = domain.degree or needs.degree
        #: By level: before they are fitted to the outlines of parts, and after.
        self._meshes: dict[int, TaggedMesh] = {}
        self._fitted: dict[int, TaggedMesh] = {}
        self._spaces: dict[tuple[int, int, bool], Space] = {}
        self._counts: Array | None = None
        #: How many levels are left out, and the coarsest of all if it was read or meshed, and is small.
        self.skipped = 0
        self._coarsest: RawMesh | None = None
        if domain.corners is not None:
            self.top = self._plan_shape(domain.corners)
        elif domain.file is not None and not comm.bcast(is_mesh_file(domain.file)):
            self.top = self._plan_shoreline()
        else:
            self.top = self._plan_given()
        journal.skip_levels(self.skipped)
        self._fits = self._needs_fitting()
        tagged = self.tagged(0)
        for name, key in needs.parts.items():
            if name not in tagged.names():
                raise InputError(f"{key}: there is no boundary or zone '{name}'. {suggestion(name, tagged.names())}")
        check_coverage(tagged)

    def own_copy(self, degree: int) -> "MeshHierarchy | None":
        """Return the hierarchy on this rank alone, with the levels that are left out here.

        None if elements of this degree on the coarsest mesh have many nodes.
        """
        first = self.tagged(0)
        coarsest = self._nodes(first.cell_count / 2 ** (first.dimension * self.skipped), first.dimension, degree)
        if self._counts is not None:
            coarsest = float(np.prod(np.ceil(self._counts / 2 ** (self.top + self.skipped)) * degree + 1))
        if coarsest > _MOST_COPIED_NODES[first.dimension - 1] or (self._counts is None and not self._coarsest):
            return None
        own = copy.copy(self)
        own.comm = MPI.COMM_SELF
        own.top = self.top + self.skipped
        own.skipped = 0
        own._meshes = {}
        own._fitted = {}
        own._spaces = {}
        if self._coarsest:
            own._meshes[0] = whole = assembled(own.comm, self.domain, self._coarsest)
            whole.projection = first.projection
            whole.shore_slack = first.shore_slack
        return own

    def space(self, level: int, degree: int | None = None, nodal: bool = False) -> Space:
        """With `nodal`, terms are integrated at the nodes if the elements allow it, even where they jump."""
        key = (level, degree or self.degree, nodal or self.needs.smooth)
        if key not in self._spaces:
            self._spaces[key] = Space(self.tagged(level, degree), *key[1:])
        return self._spaces[key]

    def richer(self) -> Space:
        """Return a space to measure the error of a mesh that has no coarser level."""
        return self.space(self.top, self.degree + 1)

    def tagged(self, level: int, degree: int | None = None) -> TaggedMesh:
        """`degree` is that of the elements which must fit in memory, if it is not the hierarchy's."""
        if not self._fits:
            return self._plain(level, degree)
        if level not in self._fitted:
            from fe_harvest.geometry.meshing.fitting import fitted

            plain = self._plain(level, degree)
            self._fitted[level] = fitted(in_simplices(plain) if is_grid(plain) else copied(plain))
        return self._fitted[level]

    def _plain(self, level: int, degree: int | None = None) -> TaggedMesh:
        if level not in self._meshes:
            if self._counts is not None and self.domain.corners is not None:
                counts = np.ceil(self._counts * 2.0 ** (level - self.top))
                self._require(float(np.prod(counts * self.degree + 1)), len(counts))
                require_cells(self.comm, int(np.prod(counts)))
                self._meshes[level] = shape(self.comm, self.domain, self.domain.corners, counts)
                self._meshes[level].facts = self._meshes[0].facts if 0 in self._meshes else {}
            else:
                self._meshes[level] = self._halved(self._plain(level - 1, degree), degree)
        return self._meshes[level]

    def _needs_fitting(self) -> bool:
        """Return whether outlines cut the cells. Gmsh has fitted a shoreline's mesh already."""
        selectors = {**self.domain.zones, **self.domain.boundaries}
        outlined = [name for name, selector in selectors.items() if isinstance(selector, Near | Drawn)]
        if not outlined:
            return False
        if self.domain.corners is None:
            return self._plain(0).can_be_refined and "shoreline" not in self._plain(0).facts
        return self.degree <= self.needs.simplex_degree and any(is_cut(self._plain(self.top), n) for n in outlined)

    def halved(self, coarse: TaggedMesh, degree: int | None = None) -> TaggedMesh:
        """It is refused if elements of that degree on it would not fit in memory."""
        fine = self._halved(coarse, degree)
        if not self._fits:
            return fine
        from fe_harvest.geometry.meshing.fitting import fitted

        return fitted(fine, splits=False)

    def _halved(self, coarse: TaggedMesh, degree: int | None) -> TaggedMesh:
        if self.domain.mesh is not None:
            raise InputError(
                "your own DOLFINx mesh is not refined, since its facets, cells and functions would not "
                "follow: refine it yourself, and leave out domain.size and tolerance"
            )
        if is_grid(coarse):
            self._require(
                coarse.cell_count * (2 * (degree or self.degree)) ** coarse.dimension, coarse.dimension, degree
            )
            return halved_grid(coarse)
        self._require_simplices(coarse.cell_count * 2**coarse.dimension, coarse.dimension, degree)
        if not coarse.can_be_refined:
            raise InputError("only meshes of straight triangles or tetrahedra can be refined: give a finer mesh")
        return coarse.refined()

    def _nodes(self, simplices: float, dimension: int, degree: int | None = None) -> float:
        return float(simplices * (degree or self.degree) ** dimension / (1, 2, 5)[dimension - 1])

    def _require_simplices(self, count: float, dimension: int, degree: int | None = None) -> None:
        self._require(self._nodes(count, dimension, degree), dimension, degree)

    def _require(self, nodes: float, dimension: int, degree: int | None = None) -> None:
        needed = nodes * self.needs.bytes_per_node.of(degree or self.degree, dimension)
        require_memory(self.comm, needed, f"a mesh of about {nodes:.2g} nodes", "Raise domain.size.")

    def _plan_shape(self, corners: Array) -> int:
        sides = corners[1] - corners[0]
        dimension = len(sides)
        samples = corners[0] + np.random.default_rng(0).random((200, dimension)) * sides
        resolved = self.needs.length(samples, None) * self.degree / (12, 6, 4)[dimension - 1]
        affordable = self.degree * (np.prod(sides) / _DEFAULT_NODES[dimension - 1]) ** (1 / dimension)
        natural = min(sides.max() / self.needs.cells[dimension - 1], max(resolved, affordable))
        if self.domain.size is None:
            self._counts = 2 * np.ceil(sides / natural / 2 - 1e-9)
        else:
            self._counts = np.maximum(np.ceil(sides / self.domain.size - 1e-9), 1)
        with np.errstate(over="ignore"):
            self._require(float(np.prod(self._counts * self.degree + 1)), dimension)
        halvings = max(1, round(np.log2(2 * natural / (self.domain.size or natural))))
        top = halvings = halvings if self._counts.max() > 1 else 0
        while top and are_too_few(self.comm, np.prod(np.ceil(self._counts / 2**top))):
            top -= 1
        self.skipped = halvings - top
        return top

    def _plan_given(self) -> int:
        domain = self.domain
        if domain.mesh is not None and domain.mesh.geometry.dim != domain.mesh.topology.dim:
            raise InputError(
                f"domain.mesh must have as many coordinates as dimensions: make it with gdim={domain.mesh.topology.dim}"
            )
        tagged = self._take(self._read(domain.file) if domain.file else Distributed(TaggedMesh(domain.mesh, domain)))
        self._require_simplices(tagged.cell_count, tagged.dimension)
        halvings = self._halvings(tagged)
        growth = 2.0 ** min(halvings * tagged.dimension, 500)
        self._require_simplices(tagged.cell_count * growth, tagged.dimension)
        return halvings

    def _halvings(self, tagged: TaggedMesh) -> int:
        """Return how many halvings take a given mesh to the size that was asked for."""
        if self.domain.size is None:
            return 0
        longest = largest(tagged.comm, tagged.mesh.h(tagged.dimension, tagged.part("domain").entities))
        return max(0, int(np.ceil(np.log2(longest / self.domain.size) - 1e-9)))

    def _take(self, first: Distributed) -> TaggedMesh:
        self._meshes[0], self.skipped, self._coarsest = first
        return first.tagged

    def _read(self, file: Path) -> Distributed:
        from fe_harvest.geometry.readers.conformity import conforming
        from fe_harvest.geometry.readers.parallel_xdmf import sound_share

        comm = self.comm
        domain = self.domain
        in_degrees = bool(domain.crs and parsed(domain.crs).is_geographic)
        projections: list[Projection] = []
        if not in_degrees and (share := sound_share(comm, file, domain.facets)):
            cells = comm.allreduce(len(share.cells))
            # A small mesh that will be refined is needed whole.
            if domain.size is None or (cells > MOST_COPIED_CELLS and not are_too_few(comm, cells)):
                return Distributed(assembled(comm, domain, share))

        def read() -> tuple[RawMesh, int]:
            raw = read_mesh(file, domain.facets)
            if in_degrees:
                raw, projection = _projected(raw, str(domain.crs))
                projections.append(projection)
            raw = conforming(raw)
            if not are_too_few(comm, len(raw.cells)):
                return raw, 0
            whole = assembled(MPI.COMM_SELF, domain, raw)
            return raw, self._halvings(whole) * whole.can_be_refined

        first = distribute(comm, domain, read)
        for projection in comm.bcast(projections):
            first.tagged.projection = projection
            first.tagged.facts["projection"] = projection.definition
        return first

    def _plan_shoreline(self) -> int:
        from fe_harvest.geometry.meshing.lake_mesh import mesh_shoreline

        def require(triangles: float) -> None:
            self._require_simplices(triangles, 2)

        parts = set(self.needs.parts)
        length = self.needs.length
        first, halvings = mesh_shoreline(self.comm, self.domain, parts, length, self.degree, require)
        self._take(first)
        return halvings


def _projected(raw: RawMesh, crs: str) -> tuple[RawMesh, Projection]:
    """Return a mesh that is given in degrees in kilometres, as a shoreline is."""
    raw = raw.tidied()
    if raw.dimension != 2 or not np.all(abs(raw.points[:, :2]) <= [360, 90]):
        raise InputError(f"domain.crs says {crs[:40]}, and the mesh is no surface in longitudes and latitudes")
    degrees = converted(raw.points[:, :2], crs, DEGREES)
    projection = Projection.centred_on(degrees)
    return replace(raw, points=np.column_stack([projection(degrees), np.zeros(len(degrees))])), projection
