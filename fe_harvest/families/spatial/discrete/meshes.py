"""The meshes that a spatial model is solved on, coarsest first."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_harvest.geometry.crs import Projection
from fe_harvest.geometry.hierarchy import BytesPerNode, MeshHierarchy, MeshNeeds
from fe_harvest.geometry.levels import Levels
from fe_harvest.geometry.meshing.shapes import is_grid
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.spaces.well_mixed import WellMixed
from fe_harvest.model.fishery import Model, inside
from fe_harvest.numerics.kernel import ZERO, derivative, evaluate
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: Measured on large lakes, for each species.
MESH_BYTES = BytesPerNode(500, 500)
STEADY_BYTES = BytesPerNode(3e3, 3e3)
PATH_BYTES = BytesPerNode(1.5e4, 1.5e4, in_three_dimensions=2.0)


@dataclass(frozen=True)
class MeshDefaults:
    """How fine the meshes are when the case does not say, and how coarse the first may be."""

    #: The default cells along a shape's longest side, in 1, 2 and 3 dimensions.
    cells: tuple[int, int, int] = (96, 32, 16)
    #: A flow's boundary layer is resolved over this many times diffusion / speed.
    layer: int = 4
    #: A layer is not resolved if it is below this share of the distance over which the stock grows.
    thinnest: float = 0.05
    #: A shape gets a coarser level for the interior-point method if that leaves this many cells along a side.
    fewest_cells: int = 8
    #: An interval without zones gets yet another, with at least so many cells.
    fewest_in_a_line: int = 24
    #: That level is at most so many halvings coarser.
    most_spare: int = 2
    #: A mesh of more cells than this is large if it is the only one.
    large_alone: int = 10_000
    #: The coarsest of several is large from this many.
    large_coarsest: int = 5000


_SETTINGS = MeshDefaults()


class Meshes:
    """Kept controls live at the nodes, so they take `nodal` spaces, whose quadrature points are their nodes.

    On triangles and tetrahedra those are linear elements, with one more halving in the place of degree 2.
    """

    def __init__(self, model: Model, comm: Comm, bytes_per_node: BytesPerNode) -> None:
        self.hierarchy = hierarchy_for(model, comm, bytes_per_node) if model.domain else None
        self._levels = Levels(self.hierarchy) if self.hierarchy else None
        self._well_mixed = WellMixed()

    def with_copies(self) -> "Meshes":
        """Each rank has the coarsest meshes whole, if they are small. See `tasks_on`."""
        if not self.hierarchy or not (levels := Levels.with_copies(self.hierarchy)).has_copies:
            return self
        journal.skip_levels(0)
        return self._on(levels)

    def first_nodal_with_tasks(self) -> tuple[Space, TaskPool]:
        """Return the first mesh as a copy if it is small, even where the other meshes are all distributed."""
        meshes = self
        hierarchy = self.hierarchy
        if hierarchy and hierarchy.comm.size > 1 and self._levels and not self._levels.has_copies:
            meshes = self._on(Levels(hierarchy, hierarchy.own_copy(self._nodal[1])))
        return meshes.first_nodal(), meshes.tasks_on(meshes.first_nodal())

    def _on(self, levels: Levels) -> "Meshes":
        other = copy.copy(self)
        other._levels = levels
        return other

    def tasks_on(self, space: Space) -> TaskPool:
        """Every iteration on a copy must go through this."""
        tasks = self._levels.tasks_on(space) if self._levels else TaskPool()
        tasks.known(space)
        return tasks

    @property
    def _standard(self) -> list[tuple[int, int | None]]:
        """The levels of the hierarchy, with their degrees. A large coarsest P2 mesh starts from P1."""
        if self._levels is None:
            return [(0, None)]
        hierarchy = self._levels.counted
        cells = hierarchy.tagged(0).cell_count
        is_large_alone = hierarchy.top == 0 and cells > _SETTINGS.large_alone
        is_large_coarsest = hierarchy.top > 0 and cells > _SETTINGS.large_coarsest and not hierarchy.skipped
        is_large = hierarchy.degree == 2 and (is_large_alone or is_large_coarsest)
        return [*([(0, 1)] if is_large else []), *((level, None) for level in range(hierarchy.top + 1))]

    @property
    def _nodal(self) -> tuple[Sequence[int], int]:
        """The levels of the hierarchy, and the degree."""
        assert self._levels is not None
        hierarchy = self._levels.counted
        tagged = hierarchy.tagged(0)
        domain = hierarchy.domain
        if domain.corners is not None and (tagged.dimension == 1 or is_grid(tagged)):
            per_side = tagged.cell_count ** (1 / tagged.dimension) / 2
            is_large = per_side >= _SETTINGS.fewest_cells and per_side**tagged.dimension >= 4 * tagged.comm.size
            levels = list(range(-is_large, hierarchy.top + 1))
            fewest = max(_SETTINGS.fewest_in_a_line, 4 * tagged.comm.size)
            spare = int(np.log2(per_side / fewest).clip(0, _SETTINGS.most_spare))
            if spare and tagged.dimension == 1 and not domain.zones:
                levels.insert(0, levels[0] - spare)
            return levels, hierarchy.degree
        if hierarchy.degree == 1 or not hierarchy.space(0, 1).is_simplex:
            return range(hierarchy.top + 1), hierarchy.degree
        return range(hierarchy.top + 1 + tagged.can_be_refined), 1

    def count(self, nodal: bool = False) -> int:
        return len(self._nodal[0] if nodal and self.hierarchy else self._standard)

    def space(self, level: int, nodal: bool = False) -> Space:
        """Levels beyond the last go on halving."""
        if self._levels is None:
            return self._well_mixed
        hierarchy = self._levels.counted
        at = self._levels.space
        beyond = level - len(self._standard) + 1
        if not nodal:
            return at(*self._standard[level]) if beyond <= 0 else at(hierarchy.top + beyond)
        levels, degree = self._nodal
        if level and hierarchy.domain.degree not in (None, degree):
            journal.note("This model's controls live at the nodes, so it is solved with elements of degree 1.")
        return at(levels[level] if level < len(levels) else hierarchy.top + level - len(levels) + 1, degree, nodal=True)

    def level_of(self, space: Space, nodal: bool = False) -> int:
        """Return the number of one of the levels' spaces."""
        return next(level for level in range(self.count(nodal)) if self.space(level, nodal) is space)

    def first_nodal(self) -> Space:
        return self.space(0, nodal=True)

    def finest(self, nodal: bool = False) -> Space:
        return self.space(self.count(nodal) - 1, nodal)


def hierarchy_for(model: Model, comm: Comm, bytes_per_node: BytesPerNode) -> MeshHierarchy:
    def length(x: Array, projection: Projection | None) -> float:
        """Return the shortest length over which a stock changes."""
        values = model.values_near(x, projection) | dict.fromkeys(model.integrals, 1.0)
        values |= dict.fromkeys(["@t", ELAPSED], (model.period or model.horizon or 0.0) / 3)
        values |= {s.name: evaluate(s.initial, values) for s in model.species}
        values |= {c.name: inside(*model.bounds(c, values), 0.1) for c in model.controls}
        in_water = [control for control in model.controls if control.on == "domain"]
        changes = [
            (s.growth - sum((c.removal.get(s.name, ZERO) for c in in_water), ZERO), s.name) for s in model.species
        ]
        rates = (np.max(np.nan_to_num(abs(evaluate(derivative(*each), values)), posinf=0.0)) for each in changes)
        rate = model.discount + max(rates)
        lengths = [np.inf]
        for species in model.species:
            diffusion = np.mean(evaluate(species.diffusion, values))
            speed = max((np.max(abs(evaluate(part, values))) for part in species.flow), default=0.0)
            if diffusion > 0 and rate > 0:
                lengths.append(max(np.sqrt(diffusion / rate), _SETTINGS.thinnest * speed / rate))
            if diffusion > 0 and speed > 0:
                thinnest = _SETTINGS.thinnest * speed / rate if rate else 0.0
                lengths.append(max(_SETTINGS.layer * diffusion / speed, thinnest))
        return float(min(lengths))

    assert model.domain is not None
    needs = MeshNeeds(
        model.parts(), 2, _SETTINGS.cells, length, bytes_per_node.times(len(model.species)), model.is_continuous()
    )
    return MeshHierarchy(comm, model.domain, needs)
