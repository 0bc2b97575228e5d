"""The setting in which the age system's weak form is written for DOLFINx to assemble."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands

from fe_harvest.errors import InputError
from fe_harvest.families.age.forms.tensor_mesh import Facets, TensorMesh
from fe_harvest.families.assembly.coefficients import cell_properties
from fe_harvest.families.assembly.data_in_time import DataInTime
from fe_harvest.families.assembly.mesh_setting import SharedMeasure
from fe_harvest.geometry.domain import AXES
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.age_form import PER_AGE
from fe_harvest.model.fishery import Model
from fe_harvest.model.spatial_form import share
from fe_harvest.model.transport import wall
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, rewrite, substitute
from fe_harvest.numerics.parallel import Array, anywhere


class TensorSetting:
    """`functions` gives each unknown by name. Parameters and the time become constants, and the rest functions."""

    def __init__(self, model: Model, water: Space | None, tensor: TensorMesh, functions: dict[str, Expr]) -> None:
        self._water = water
        self._tensor = tensor
        self.mesh = tensor.mesh
        self.dimension = self.mesh.topology.dim
        self.degree = water.degree if water else 1
        self.normal = ufl.FacetNormal(self.mesh)
        self._by_cell = fem.functionspace(self.mesh, ("DG", 0))
        for forcing in model.forcings if water and water.projection else ():
            forcing.place(water and water.projection)
        self.data = DataInTime(model, self.mesh, [*AXES[: self.dimension - 1], "@a"], self.degree)
        self.constants = {name: fem.Constant(self.mesh, float(p)) for name, p in model.parameters.items()}
        self.constants |= self.data.clocks
        x = ufl.SpatialCoordinate(self.mesh)
        age = self.dimension - 1
        self._named: dict[str, Expr] = {name: x[axis] if axis < age else ZERO for axis, name in enumerate(AXES)}
        self._named |= {"@a": x[age], PER_AGE: fem.Constant(self.mesh, 1 / model.number(model.oldest_age))}
        self._named |= {name: self._measured(model, name) for name in model.measured}
        if water:
            cells = np.arange(len(tensor.parents))
            self._named |= {
                n: self._cellwise(cells, v[tensor.parents]) for n, v in cell_properties(model, water).items()
            }
            self._named |= {wall(species.name, age): ZERO for species in model.species}
        self._named |= {share(part): self._share(part) for part in model.parts()}
        self._named |= self.constants | self.data.functions | functions
        # DOLFINx wants one list of tagged entities for each kind of integral.
        self._entities: dict[str, list[tuple[int, Array]]] = {"dx": [], "ds": []}
        self._measures: dict[str | bool, SharedMeasure] = {}

    def function(self, name: str) -> Expr:
        return self._named[name]

    def formula(self, term: Expr) -> Expr:
        return substitute(term, {name: self._named[name] for name in names_in(term)} | self.data.functions)

    def along_age(self, function: Expr) -> Expr:
        return function.dx(self.dimension - 1)

    def within_water(self, form: ufl.Form) -> ufl.Form:
        projection = ufl.as_matrix(np.diag([1.0] * (self.dimension - 1) + [0.0]).tolist())

        def rule(node: Expr) -> Expr:
            return ufl.dot(node, projection) if isinstance(node, ufl.classes.Grad) else node

        return map_integrands(lambda integrand: rewrite(integrand, rule), form)

    def measure(self, part: str) -> Any:
        if part not in self._measures:
            if self._water and self._water.is_boundary(part):
                self._measures[part] = self._over(self._tensor.over_boundary(part))
            else:
                shares = self._tensor.over_zone(part)
                cells = np.flatnonzero(shares)
                self._measures[part] = SharedMeasure([self._piece("dx", cells, cells, shares[cells])])
        return self._measures[part]

    flux_measure = measure

    def face(self, is_oldest: bool) -> Any:
        if is_oldest not in self._measures:
            self._measures[is_oldest] = self._over(self._tensor.face(is_oldest))
        return self._measures[is_oldest]

    def _share(self, part: str) -> Expr:
        """Return how much of each cell a zone covers, or of a cell's facets on the shore a boundary does."""
        if self._water and self._water.is_boundary(part):
            facets = self._tensor.over_boundary(part)
            return self._cellwise(facets.cells, facets.shares)
        shares = self._tensor.over_zone(part)
        return self._cellwise(np.arange(len(shares)), shares)

    def _over(self, facets: Facets) -> SharedMeasure:
        """Return one piece for each side of the reference cell, so that shares are by cell."""
        pairs = np.column_stack([facets.cells, facets.sides])
        sides = [facets.sides == side for side in range(self.mesh.ufl_cell().num_facets)]
        sides = [chosen for chosen in sides if anywhere(self.mesh.comm, chosen)]
        return SharedMeasure([self._piece("ds", pairs[c].ravel(), facets.cells[c], facets.shares[c]) for c in sides])

    def _piece(self, kind: str, entities: Array, cells: Array, shares: Array) -> tuple[Expr, ufl.Measure]:
        number = len(self._entities[kind])
        rule = {"quadrature_degree": 2 * self.degree + 1}
        self._entities[kind].append((number, entities.astype(np.int32)))
        return self._cellwise(cells, shares), ufl.Measure(kind, self.mesh, number, rule, self._entities[kind])

    def _cellwise(self, cells: Array, values: Array) -> Expr:
        function = fem.Function(self._by_cell)
        function.x.array[self._by_cell.dofmap.list[cells, 0]] = values
        return function

    def _measured(self, model: Model, name: str) -> Expr:
        data = model.measured[name]
        age = self.dimension - 1
        function = fem.Function(fem.functionspace(self.mesh, ("Lagrange", self.degree)))
        x = function.function_space.tabulate_dof_coordinates()
        if data.over_age:
            function.x.array[:] = data.over_age(x[:, age])
        elif data.over_space and self._water:
            function.x.array[:] = data.over_space(x[:, :age], self._water.projection)
        else:
            raise InputError("`forms` of an age model cannot take a UFL term on your own mesh, which has no age axis")
        return function
