"""A space's nodal values as fields that end where their zones do."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import Indicator
from fe_harvest.numerics.bisection import crossings
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.numerics.patch import Numbering
from fe_harvest.numerics.subdivision import Subdivision, edges_of, ends_of, split_edges
from fe_harvest.problem.outcome import Fields


@dataclass(frozen=True)
class CutSettings:
    """How closely the cells of a picture follow a zone's edge."""

    #: By dimension: cells at an edge are first halved until the water is about so many of them across.
    cells_across: tuple[int, int, int] = (1000, 100, 8)
    #: That stops once a field, at all its ages and frames, has so many values for each cell.
    most_values: float = 1e7
    #: A corner is tested this share of the way to its cell's centre, since it may lie on the edge itself.
    inset: float = 1e-6
    #: An edge of a cell is not split within this share of its ends.
    sliver: float = 1e-4


_SETTINGS = CutSettings()


def fields_on(
    space: Space, frames: Array, values: dict[str, Array], axis: str, parts: dict[str, str], ages: Array | None = None
) -> Fields:
    """Return these values as fields, of which those in `parts` are confined to a zone or a boundary."""
    parts = {name: part for name, part in parts.items() if part != "domain" and name in values}
    boundaries = [part for part in dict.fromkeys(parts.values()) if space.is_boundary(part)]
    zones = [part for part in dict.fromkeys(parts.values()) if part not in boundaries]
    outlines = space.outlines(parts)
    if space.dimension == 2:
        # A map also names the parts that confine nothing.
        named = space.tagged.drawn_parts()
        zones = [name for name, part in named.items() if not part.is_boundary]
        stretches = {name: part for name, part in named.items() if name in space.tagged.domain.boundaries}
        outlines |= {f"boundary_{name}": space.outline(part) for name, part in stretches.items()}
    fields = Fields(space.patch, np.asarray(frames, dtype=float), values, axis, ages, outlines, space.functions)
    if zones or boundaries:
        fields.parts = parts
        size = max(int(np.prod(each.shape[1:])) for each in values.values())
        fields.subdivision = _subdivided(space, zones, boundaries, size) if zones else _uncut(space, boundaries)
    return fields


def _uncut(space: Space, boundaries: list[str]) -> Subdivision:
    nodes = np.arange(space.halo.size)
    members = {name: np.isin(nodes, np.asarray(space.nodes(name).nodes)) for name in boundaries}
    return Subdivision(sparse.eye_array(len(nodes), format="csr"), space.patch.cells[:0], nodes, {}, members)


class _Cutter:
    """The simplices of a space's patch, while they are being split."""

    def __init__(self, space: Space) -> None:
        self.tagged = space.tagged
        self.points = space.patch.points
        self.cells = space.patch.cells
        #: The mesh's cell that each lies in.
        self.owners = np.repeat(space.cells, len(self.cells) // max(len(space.cells), 1))
        self.interpolation = sparse.eye_array(len(self.points), format="csr")

    def inside(self, zone: str, rows: Array, weights: Array) -> Array:
        """Return whether the points with these barycentric `weights` in some cells lie in a zone: (cell, point)."""
        places = weights @ self.points[self.cells[rows]]
        owners = np.repeat(self.owners[rows], len(weights))
        found = Indicator(self.tagged, places.reshape(-1, places.shape[-1]), owners, False)(zone)
        return np.asarray(found, dtype=bool).reshape(len(rows), len(weights))

    def split(self, edges: Array, shares: Array) -> Array:
        """Put a node at a share of each edge, the longest first. Return the cell that each new one came from."""
        ends = ends_of(edges)
        order = np.argsort(-np.linalg.norm(np.diff(self.points[ends], axis=1), axis=(1, 2)), kind="stable")
        weights = np.column_stack([1 - shares, shares])[order].ravel()
        starts = 2 * np.arange(len(edges) + 1)
        between = sparse.csr_array((weights, ends[order].ravel(), starts), (len(edges), len(self.points)))
        self.cells, origins = split_edges(self.cells, edges[order], len(self.points))
        self.owners = self.owners[origins]
        self.points = np.concatenate([self.points, between @ self.points])
        self.interpolation = sparse.vstack([self.interpolation, between @ self.interpolation], format="csr")
        return origins

    def cut(self, zone: str, rows: Array, corners: Array) -> Array:
        """Split the edges of these cells where they cross the zone's edge, and return as `split` does."""
        pairs = np.array(list(combinations(range(len(corners)), 2)))
        cells, sides = np.nonzero(np.diff(self.inside(zone, rows, corners)[:, pairs], axis=2)[..., 0])
        edges, first = np.unique(edges_of(self.cells[rows])[cells, sides], return_index=True)
        crossed = rows[cells[first]]
        ends = np.take_along_axis(corners @ self.points[self.cells[crossed]], pairs[sides[first], :, None], axis=1)

        def contains(points: Array) -> Array:
            return np.asarray(Indicator(self.tagged, points, self.owners[crossed], False)(zone), dtype=bool)

        low, high = self.points[ends_of(edges).T]
        along = high - low
        shares = np.sum((crossings(contains, ends[:, 0], ends[:, 1]) - low) * along, axis=1) / np.sum(along**2, axis=1)
        is_within = np.minimum(shares, 1 - shares) > _SETTINGS.sliver
        return self.split(edges[is_within], shares[is_within])


def _subdivided(space: Space, zones: list[str], boundaries: list[str], values_a_node: int) -> Subdivision:
    cutter = _Cutter(space)
    count = space.dimension + 1
    centre = np.full((1, count), 1 / count)
    corners = (1 - _SETTINGS.inset) * np.eye(count) + _SETTINGS.inset * centre
    samples = np.vstack([corners, centre, *((one + other) / 2 for one, other in combinations(corners, 2))])
    finest = np.ptp(space.tagged.extent(), axis=0).max() / _SETTINGS.cells_across[space.dimension - 1]

    def are_cut(rows: Array) -> Array:
        found = np.zeros(len(rows), dtype=bool)
        for zone in zones:
            found |= np.diff(cutter.inside(zone, rows, samples), axis=1).any(axis=1)
        return found

    # The solver's own samples may have met a feature between these.
    is_cut = are_cut(np.arange(len(cutter.cells))) | np.isin(cutter.owners, np.flatnonzero(space.tagged.cut_cells()))
    while space.comm.allreduce(len(cutter.cells)) * values_a_node < _SETTINGS.most_values:
        edges = np.unique(edges_of(cutter.cells[is_cut]))
        lengths = np.linalg.norm(np.diff(cutter.points[ends_of(edges)], axis=1), axis=(1, 2))
        if largest(space.comm, lengths) <= finest:
            break
        is_cut = is_cut[cutter.split(edges[lengths > finest], np.full(np.sum(lengths > finest), 0.5))]
        is_cut[is_cut] = are_cut(np.flatnonzero(is_cut))
    for zone in zones:
        is_cut = is_cut[cutter.cut(zone, np.flatnonzero(is_cut), corners)]
    rows = np.arange(len(cutter.cells))
    return _parted(space, cutter, {zone: cutter.inside(zone, rows, centre)[:, 0] for zone in zones}, boundaries)


def _parted(space: Space, cutter: _Cutter, inside: dict[str, Array], boundaries: list[str]) -> Subdivision:
    """Give a node one copy for each region round it. A region is the cells that lie in the same zones."""
    comm = space.comm
    halo = space.halo
    regions = np.zeros(len(cutter.cells), dtype=np.int64)
    for is_inside in inside.values():
        _, first, regions = np.unique(2 * regions + is_inside, return_index=True, return_inverse=True)
    own_kinds = np.column_stack([is_inside[first] for is_inside in inside.values()])
    kinds = np.unique(np.concatenate(comm.allgather(own_kinds)), axis=0)
    regions = (own_kinds[:, None] == kinds).all(axis=2).argmax(axis=1)[regions]
    touches = np.zeros((len(cutter.points), len(kinds)))
    touches[cutter.cells, regions[:, None]] = 1
    # Every rank lets the same copy stand for a node of the space, so that their shares still join.
    chosen = (halo.fill(halo.sum(touches[: halo.size])) > 0).argmax(axis=1)
    originals = np.arange(halo.size) * len(kinds) + chosen
    copies = cutter.cells.astype(np.int64) * len(kinds) + regions[:, None]
    added = np.setdiff1d(copies, originals)
    listed = np.concatenate([originals[: halo.owned], added, originals[halo.owned :]])
    order = np.argsort(listed)
    nodes, regions = np.divmod(listed, len(kinds))
    interpolation = cutter.interpolation[nodes]

    def on(boundary: str) -> Array:
        is_off = np.ones(halo.size)
        is_off[space.nodes(boundary).nodes] = 0
        return np.asarray(interpolation @ is_off == 0)

    return Subdivision(
        interpolation,
        order[np.searchsorted(listed, copies, sorter=order)].astype(np.int32),
        order[np.searchsorted(listed, originals, sorter=order)],
        dict(zip(inside, kinds[regions].T, strict=True)),
        {name: on(name) for name in boundaries},
        _numbering(space, len(added)),
    )


def _numbering(space: Space, added: int) -> Numbering:
    """Each rank's added nodes follow its own nodes of the space."""
    halo = space.halo
    owned_until, added_until = np.cumsum(space.comm.allgather((halo.owned, added)), axis=0).T
    added_before = np.append(0, added_until)
    numbers = halo.global_index + added_before[np.searchsorted(owned_until, halo.global_index, side="right")]
    rank = space.comm.rank
    new = owned_until[rank] + added_before[rank] + np.arange(added)
    return Numbering(np.concatenate([numbers[: halo.owned], new, numbers[halo.owned :]]), halo.owned + added)
