"""The setting in which a weak form is written in order to be lowered to kernels."""

import ufl

from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr
from fe_harvest.numerics.lowering import Integrand, Placeholders


class SymbolicSetting:
    """Formulas keep their symbols. A well-mixed stock has dimension 0, and its forms hold no derivative."""

    def __init__(self, model: Model, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.degree = degree
        self._placeholders = Placeholders(max(dimension, 1))
        self.normal = ufl.FacetNormal(self._placeholders.mesh)
        self._edges = {edge for species in model.species for edge in species.fixed}

    def function(self, name: str) -> Expr:
        return self._placeholders.function(name)

    def formula(self, term: Expr) -> Expr:
        return ufl.as_ufl(term)

    def measure(self, part: str) -> ufl.Measure:
        return self._placeholders.measure(part, part in self._edges)

    flux_measure = measure

    def lower(self, form: ufl.Form) -> list[Integrand]:
        return self._placeholders.lower(form)
