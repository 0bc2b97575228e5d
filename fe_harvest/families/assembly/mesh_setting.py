"""The setting in which a weak form is written for DOLFINx to assemble: real functions and measures on a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_harvest.families.assembly.coefficients import cell_properties
from fe_harvest.families.assembly.data_in_time import DataInTime
from fe_harvest.geometry.domain import AXES
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr, names_in, substitute
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class SharedMeasure:
    """Measures in which a cell or facet that a part cuts counts by its share."""

    pieces: list[tuple[Expr, ufl.Measure]]

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        return sum(share * integrand * measure for share, measure in self.pieces)


class MeshSetting:
    """`functions` gives each unknown by name. Parameters and the time become constants, and the rest functions.

    Its quadrature rules are those of the fast path, so the two agree to rounding.
    """

    def __init__(self, model: Model, space: Space, functions: dict[str, Expr]) -> None:
        self.space = space
        self.mesh = space.tagged.mesh
        self.normal = ufl.FacetNormal(self.mesh)
        self.degree = space.degree
        self.dimension = space.dimension
        self._by_cell = fem.functionspace(self.mesh, ("DG", 0))
        for forcing in model.forcings if space.projection else ():
            forcing.place(space.projection)
        self.data = DataInTime(model, self.mesh, AXES, self.degree)
        self.constants = {name: fem.Constant(self.mesh, float(p)) for name, p in model.parameters.items()}
        self.constants |= self.data.clocks
        x = ufl.SpatialCoordinate(self.mesh)
        self._named: dict[str, Expr] = {
            name: x[axis] if axis < self.dimension else 0.0 for axis, name in enumerate(AXES)
        }
        self._named |= {name: self._cellwise(space.cells, v) for name, v in cell_properties(model, space).items()}
        for name, measured in model.measured.items():
            self._named[name] = fem.Function(space.functions) if measured.on_mesh is None else measured.on_mesh
            if measured.over_space:
                self._named[name].x.array[:] = measured.over_space(space.x, space.projection)
        self._named |= self.constants | self.data.functions | functions
        # DOLFINx wants one list of tagged entities for each kind of integral.
        self._entities: dict[str, list[tuple[int, Array]]] = {"dx": [], "ds": []}
        self._pieces: dict[str, list[tuple[Expr, str, int]]] = {}

    def define(self, functions: dict[str, Expr]) -> None:
        self._named |= functions

    def function(self, name: str) -> Expr:
        return self._named[name]

    def formula(self, term: Expr) -> Expr:
        return substitute(term, {name: self._named[name] for name in names_in(term)} | self.data.functions)

    def measure(self, part: str) -> Any:
        return self._measure(part, self.space.lumped)

    def flux_measure(self, part: str) -> Any:
        return self._measure(part, self.space.lumped and not self.space.is_boundary(part) and not self.space.is_simplex)

    def share(self, part: str) -> Expr:
        """Return how much of each cell a zone covers, or of a cell's facets on the shore a boundary does."""
        found = self.space.tagged.part(part)
        cells = self.space.tagged.sides(found.entities)[0] if found.is_boundary else found.entities
        return self._cellwise(cells, found.share_of_each)

    def _cellwise(self, cells: Array, values: Array) -> Expr:
        function = fem.Function(self._by_cell)
        function.x.array[self._by_cell.dofmap.list[cells, 0]] = values
        return function

    def _measure(self, part: str, at_nodes: bool) -> SharedMeasure:
        rule = {"quadrature_degree": 2 * self.degree}
        if at_nodes and not (self.dimension == 1 and self.space.is_boundary(part)):
            scheme = "vertex" if self.space.is_simplex else "GLL"
            rule = {"quadrature_rule": scheme, "quadrature_degree": 2 * self.degree - 1}  # type: ignore[dict-item]
        if part not in self._pieces:
            self._pieces[part] = self._tagged(part)
        return SharedMeasure(
            [
                (share, ufl.Measure(kind, self.mesh, number, rule, self._entities[kind]))
                for share, kind, number in self._pieces[part]
            ]
        )

    def _tagged(self, name: str) -> list[tuple[Expr, str, int]]:
        """Return a zone is one piece.

        A boundary has one for each side of the reference cell, so that shares are by cell.
        """
        tagged = self.space.tagged
        part = self.space.tagged.part(name)
        kind = "ds" if part.is_boundary else "dx"
        groups = [(part.entities, part.entities, part.share_of_each)]
        if part.is_boundary:
            cells, sides = tagged.sides(part.entities)
            count = self.mesh.ufl_cell().num_facets
            chosen = [sides == side for side in range(count)]
            groups = [(np.column_stack([cells[c], sides[c]]).ravel(), cells[c], part.share_of_each[c]) for c in chosen]
        pieces = []
        for entities, cells, shares in groups:
            self._entities[kind].append((len(self._entities[kind]), entities.astype(np.int32)))
            pieces.append((self._cellwise(cells, shares), kind, len(self._entities[kind]) - 1))
        return pieces
