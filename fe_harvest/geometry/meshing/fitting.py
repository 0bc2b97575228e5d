"""Fitting a mesh of straight simplices to the known outlines of its parts.

A node that lies near an outline moves onto it, unless it is on the shore, on a group's edge or on an earlier outline.
Each edge that the outline still crosses is split there. So the water and its groups keep their shapes exactly.
At last the nodes on a curved outline move out by the sag of their facets, which gives a zone its true measure.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import mesh as meshes

from fe_harvest.errors import InputError
from fe_harvest.geometry.meshing.distribution import nodes_of, reassembled
from fe_harvest.geometry.meshing.known_outlines import Outline, known_outline
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, Halo, anywhere
from fe_harvest.numerics.patch import Patch

#: A node moves onto an outline that crosses one of its edges within this share of that edge.
_NEAR = 0.3
#: A move must leave each cell this share of its volume.
_LEAST_VOLUME = 0.15
#: An edge is not split within this share of its length from an end, and a node so near an outline is on it.
_SHORTEST = 0.02
#: Beside a corner an edge may be crossed twice, so edges are split in so many rounds.
_ROUNDS = 2
#: By dimension: a facet's mean gap from a sphere through its corners, over the gap at the middles of its edges.
_MEAN_GAP = {1: 0.0, 2: 2 / 3, 3: 1.0}
#: Lengths and places are compared to this many digits, so that all ranks split the edges in one order.
_DIGITS = 9


def fitted(tagged: TaggedMesh, splits: bool = True) -> TaggedMesh:
    """It takes over `tagged`. Without `splits` the nodes only move, so that a halving stays within its parent."""
    zones, harbours = (_outlines(tagged, names) for names in (tagged.domain.zones, tagged.domain.boundaries))
    graph = _Graph(tagged)
    unmoved = np.array(tagged.mesh.geometry.x)
    for index, outline in enumerate([*zones, *harbours]):
        is_zone = index < len(zones)
        if is_zone:
            graph.move(_goals(graph, outline), _held_nodes(graph, zones[:index]))
        for _ in range(_ROUNDS * splits):
            if (split := _split_edges(graph, outline, on_shore=not is_zone)) is None:
                break
            graph = _Graph(split)
    graph.move(graph.x + sum(_sag(graph, outline) for outline in zones), _held_nodes(graph, []))
    return replace(graph.tagged, _selected={}, unmoved=None if splits else unmoved)


def _outlines(tagged: TaggedMesh, names: Iterable[str]) -> list[Outline]:
    found = []
    for name in names:
        # A mistake in a part is reported where the part is used.
        with suppress(InputError):
            found.append(known_outline(tagged, name))
    return [outline for outline in found if outline]


def _halo(index_map: Any, tagged: TaggedMesh) -> Halo:
    return Halo(tagged.comm, index_map.size_local, np.array(index_map.ghosts), np.array(index_map.owners))


class _Graph:
    """This rank's nodes and edges, with their ghosts."""

    def __init__(self, tagged: TaggedMesh) -> None:
        topology = tagged.mesh.topology
        geometry = tagged.mesh.geometry
        topology.create_entities(1)
        topology.create_connectivity(1, tagged.dimension)
        self.tagged = tagged
        self.x = geometry.x[:, : tagged.dimension]
        self.nodes = _halo(geometry.index_map(), tagged)
        self.edges = _halo(topology.index_map(1), tagged)
        self.ends = meshes.entities_to_geometry(tagged.mesh, 1, np.arange(self.edges.size, dtype=np.int32))
        self.cells = nodes_of(tagged, False, tagged.groups["domain"].entities)
        own = self.ends[: self.edges.owned]
        lengths = np.linalg.norm(self.x[own[:, 1]] - self.x[own[:, 0]], axis=1)
        #: The mean length of each node's edges.
        self.sizes = self._summed(own, np.repeat(lengths, 2)) / self._summed(own)

    def _summed(self, nodes: Array, amounts: Array | None = None) -> Array:
        return self.nodes.fill(self.nodes.sum(1.0 * np.bincount(nodes.ravel(), amounts, self.nodes.size)))

    def among(self, nodes: Array) -> Array:
        """Return whether any rank names each node."""
        return self._summed(nodes) > 0

    def means(self, nodes: Array, values: Array) -> Array:
        """Return for each node the mean of the rows of `values` that any rank gives it, or zero."""
        sums = np.column_stack([self._summed(nodes, column) for column in values.T])
        return np.asarray(sums / np.maximum(self._summed(nodes), 1)[:, None])

    def is_on(self, outline: Outline) -> Array:
        return np.asarray(np.linalg.norm(outline.nearest(self.x) - self.x, axis=1) < _SHORTEST * self.sizes)

    def crossings(self, outline: Outline) -> Array:
        """Return the share of each edge at which it is crossed, or NaN."""
        return outline.crossings(*self.x[self.ends.T])

    def edges_of(self, dimension: int, entities: Array) -> Array:
        """Return whether each edge belongs to one of any rank's cells or facets."""
        topology = self.tagged.mesh.topology
        topology.create_connectivity(dimension, 1)
        edges = meshes.compute_incident_entities(topology, entities.astype(np.int32), dimension, 1)
        return self.edges.fill(self.edges.sum(1.0 * np.bincount(edges, minlength=self.edges.size))) > 0

    def _volumes(self, x: Array) -> Array:
        return np.asarray(np.linalg.det(x[self.cells[:, 1:]] - x[self.cells[:, :1]]))

    def move(self, goals: Array, is_held: Array) -> None:
        """Of a cell that would shrink too much, the node that moves furthest stays."""
        volumes = self._volumes(self.x)
        while True:
            moved = np.where(is_held[:, None], self.x, goals)
            spoilt = self.cells[self._volumes(moved) / volumes < _LEAST_VOLUME]
            if not anywhere(self.tagged.comm, len(spoilt)):
                break
            shifts = np.linalg.norm(moved - self.x, axis=1)[spoilt]
            is_held = is_held | self.among(spoilt[shifts >= (1 - _SHORTEST) * shifts.max(axis=1, keepdims=True)])
        self.x[:] = moved


def _held_nodes(graph: _Graph, earlier: list[Outline]) -> Array:
    tagged = graph.tagged
    is_held = graph.among(nodes_of(tagged, True, tagged.groups["shore"].entities))
    for part in (part for part in tagged.groups.values() if not part.is_boundary):
        is_held |= graph.among(graph.cells[part.entities]) & graph.among(np.delete(graph.cells, part.entities, axis=0))
    for outline in earlier:
        is_held |= graph.is_on(outline)
    return is_held


def _goals(graph: _Graph, outline: Outline) -> Array:
    """Return where each node would go. A corner takes the node of its cell that has most weight there."""
    x = graph.x
    shares = graph.crossings(outline)
    is_near = graph.among(graph.ends[np.column_stack([shares, 1 - shares]) < _NEAR])
    goals = np.where(is_near[:, None], outline.nearest(x), x)
    if len(outline.corners):
        nodes, weights, is_within = Patch(x, graph.cells).locate(outline.corners)
        taken = nodes[np.arange(len(nodes)), weights.argmax(axis=1)][is_within]
        goals = np.where(graph.among(taken)[:, None], graph.means(taken, outline.corners[is_within]), goals)
    return goals


def _sag(graph: _Graph, outline: Outline) -> Array:
    """Return how far the facets along a curved outline lie from it on average, around each node: Σ ℓ · gap / Σ ℓ."""
    x = graph.x
    dimension = graph.tagged.dimension
    is_inside = outline.contains(x[graph.cells].mean(axis=1))
    is_between = graph.edges_of(dimension, np.flatnonzero(is_inside))
    is_between &= graph.edges_of(dimension, np.flatnonzero(~is_inside)) & graph.is_on(outline)[graph.ends].all(axis=1)
    chords = graph.ends[: graph.edges.owned][is_between[: graph.edges.owned]]
    middles = x[chords].mean(axis=1)
    lengths = np.linalg.norm(x[chords[:, 1]] - x[chords[:, 0]], axis=1, keepdims=True)
    gaps = _MEAN_GAP[dimension] * (outline.nearest(middles) - middles)
    means = graph.means(chords.ravel(), np.repeat(np.hstack([lengths * gaps, lengths]), 2, axis=0))
    return np.asarray(means[:, :-1] / (means[:, -1:] + TINY))


def _split_edges(graph: _Graph, outline: Outline, on_shore: bool) -> TaggedMesh | None:
    tagged = graph.tagged
    x = graph.x
    ends = graph.ends
    comm = graph.tagged.comm
    shares = graph.crossings(outline)
    # The owner decides, since rounding may differ with an edge's direction.
    is_split = graph.edges.fill(1.0 * (abs(shares - 0.5) < 0.5 - _SHORTEST)[: graph.edges.owned]) > 0
    if on_shore:
        is_split &= graph.edges_of(tagged.dimension - 1, tagged.groups["shore"].entities)
    if not anywhere(comm, is_split):
        return None
    pairs = ends[is_split]
    along = x[pairs[:, 1]] - x[pairs[:, 0]]
    cuts = x[pairs[:, 0]] + shares[is_split, None] * along
    lengths = np.linalg.norm(along, axis=1)

    # Each rank gives its own nodes, and then those on its own edges.
    old = graph.nodes.owned
    new = np.count_nonzero(is_split[: graph.edges.owned])
    first = comm.exscan(old + new) or 0
    of_edges = first + old - 1 + np.cumsum(is_split[: graph.edges.owned])
    numbers = np.append(graph.nodes.fill(first + np.arange(old)), graph.edges.fill(of_edges)[is_split]).astype(np.int64)
    keys = np.round(np.column_stack([cuts, -lengths]) / np.ptp(tagged.extent(), axis=0).max(), _DIGITS)
    turns = np.argsort(np.lexsort(keys.T))

    def pieces(simplices: Array) -> Array:
        return numbers[_split(simplices, pairs, turns, len(x))]

    return reassembled(tagged, np.vstack([x[:old], cuts[:new]]), pieces)


def _split(simplices: Array, edges: Array, turns: Array, nodes: int) -> Array:
    """Edge i gets the node `nodes` + i. Neighbours split their edges in the same `turns`, so their pieces fit."""
    if not len(edges) or simplices.shape[1] < 2:
        return simplices

    def keys(ends: Array) -> Array:
        return np.asarray(ends.min(axis=-1).astype(np.int64) * (nodes + len(edges)) + ends.max(axis=-1))

    sides = np.array(list(combinations(range(simplices.shape[1]), 2)))
    known = keys(edges)
    order = np.argsort(known)
    done = []
    while len(simplices):
        own = keys(simplices[:, sides])
        edge = order[np.searchsorted(known, own, sorter=order).clip(max=len(edges) - 1)]
        turn = np.where(known[edge] == own, turns[edge], len(edges))
        is_split = turn.min(axis=1) < len(edges)
        done.append(simplices[~is_split])
        side = turn[is_split].argmin(axis=1)
        rows = np.arange(np.count_nonzero(is_split))
        halves = np.array([simplices[is_split]] * 2)
        for half, end in zip(halves, sides[side].T, strict=True):
            half[rows, end] = nodes + edge[is_split][rows, side]
        simplices = np.concatenate(halves)
    return np.concatenate([simplices, *done])
