"""Lowered integrands on one mesh: the coefficients that they need, and the matrices of those that are linear."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.errors import InputError
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.space import Pairs, Space
from fe_harvest.model.fishery import Model, Species
from fe_harvest.model.setting import SymbolicSetting
from fe_harvest.model.transport import CELL_HEIGHT, CELL_LENGTH, transport, wall
from fe_harvest.numerics.kernel import Expr, Values, derivative, evaluate, is_zero, names_in, substitute
from fe_harvest.numerics.lowering import Axes, Integrand, Partial, normal
from fe_harvest.numerics.parallel import Array, anywhere

_TEST = "@test"

#: What multiplies each product of a derivative of a test function and one of a trial function.
type Products = dict[tuple[Axes, Axes], Expr]


def check_edges(model: Model, space: Space) -> None:
    for species in model.species:
        if len(species.flow) not in (0, space.dimension):
            raise InputError(f"species.{species.name}.flow needs {space.dimension} components")
        edges = [(kind, edge) for kind in ("fixed", "outflow") for edge in getattr(species, kind)]
        for i, (kind, edge) in enumerate(edges):
            key = f"species.{species.name}.{kind}.{edge}"
            if not space.is_boundary(edge):
                raise InputError(f"{key}: '{edge}' is a zone, and `{kind}` needs a boundary")
            for other in (other for _, other in edges[:i]):
                one = space.tagged.part(edge)
                two = space.tagged.part(other)
                _, here, there = np.intersect1d(one.entities, two.entities, return_indices=True)
                if anywhere(space.comm, one.share_of_each[here] + two.share_of_each[there] > 1 + 1e-9):
                    raise InputError(f"{key}: '{edge}' overlaps '{other}', and an edge can have only one condition")


def cell_properties(model: Model, space: Space) -> dict[str, Array]:
    """Return the symbols of `transport.py` that have one value in each own cell."""
    properties = dict(zip((CELL_LENGTH, CELL_HEIGHT), space.tagged.cell_sizes(), strict=True))
    for species in (species for species in model.species if species.flow):
        walls = space.tagged.walls([*species.fixed, *species.outflow])
        properties |= {wall(species.name, axis): walls[:, axis] for axis in range(space.dimension)}
    return properties


def coefficients_at(model: Model, points: Points, needed: set[str], axes: int = 0) -> Values:
    """Return parameters, places and measured fields, and the `needed` cell properties, normals and gradients."""
    space = points.space
    values = model.values_at(points, axes)
    more = {}
    if any(name.startswith(("@cell", "@wall")) for name in needed):
        more = {name: each[points.cells] for name, each in cell_properties(model, space).items()}
    if points.normals is not None:
        more |= {normal(axis): points.normals[:, axis] for axis in range(space.dimension)}
    for name, along in (Partial.labelled(label) for label in sorted(needed)):
        if along and name in model.measured:
            nodes = Points(space, space.x, np.zeros(0), np.arange(space.halo.size))
            more[Partial(name, along).label] = points.partial(along) @ model.values_at(nodes)[name]
    return values | {name: each.reshape(-1, *[1] * axes) for name, each in more.items()}


def partials_of(name: str, expression: Expr) -> list[Partial]:
    """Return the value and the derivatives of one function that occur in an expression."""
    return sorted(each for each in map(Partial.labelled, names_in(expression)) if each.name == name)


def bilinear_coefficients(expression: Expr, test: str, trial: str) -> dict[tuple[Axes, Axes], Expr]:
    """Return what multiplies each product of a derivative of `test` and one of `trial`."""
    by_test = {each.axes: derivative(expression, each.label) for each in partials_of(test, expression)}
    products = {
        (axes, each.axes): derivative(factor, each.label)
        for axes, factor in by_test.items()
        for each in partials_of(trial, factor)
    }
    return {pair: factor for pair, factor in products.items() if not is_zero(factor)}


def constant_matrix(model: Model, space: Space, coefficients: dict[tuple[Axes, Axes], Expr], key: str) -> Any:
    """Return this rank's matrix of a bilinear integral over the domain. `key` names the formulas to check."""
    points = space.flux_samples()
    values = coefficients_at(model, points, names_in(*coefficients.values()))
    model.check(space.comm, values, key)
    grouped: dict[Expr, Pairs] = {}
    for pair, factor in coefficients.items():
        grouped[factor] = (*grouped.get(factor, ()), pair)
    terms = [(evaluate(factor, values), pairs) for factor, pairs in grouped.items()]
    terms = [term for term in terms if anywhere(space.comm, term[0] != 0)]
    return space.assemble(terms) if terms else sparse.csr_array((space.halo.size,) * 2)


@functools.lru_cache(maxsize=64)
def _lowered_transport(species: Species, dimension: int, degree: int) -> list[tuple[Integrand, Products]]:
    setting = SymbolicSetting(Model((species,), (), {}, {}, {}, None, None, None), dimension, degree)
    forms = transport(species, setting.function(species.name), setting.function(_TEST), setting)
    integrands = (integrand for form in forms for integrand in setting.lower(form))
    return [(each, bilinear_coefficients(-each.expression, _TEST, species.name)) for each in integrands]


def transport_matrix(model: Model, species: Species, space: Space) -> tuple[Any, Array]:
    """Return K and f of this rank's cells, where mass · ∂v/∂t = f − K v, for transport that is linear and constant."""
    size = space.halo.size
    matrix = sparse.csr_array((size, size))
    source = np.zeros(size)
    for integrand, products in _lowered_transport(species, space.dimension, space.degree):
        if integrand.part == "domain" and not any(each.name in model.measured for each in _gradients(integrand)):
            matrix = matrix + constant_matrix(model, space, products, f"species.{species.name}.")
            continue
        points = (space.flux_points if integrand.has_derivatives else space.points)(integrand.part)
        values = coefficients_at(model, points, names_in(integrand.expression))
        for (test, trial), factor in products.items():
            weights = sparse.diags_array(points.weights * evaluate(factor, values))
            matrix = matrix + points.partial(test).T @ weights @ points.partial(trial)
        empty = substitute(
            integrand.expression, {p.label: 0.0 for p in partials_of(species.name, integrand.expression)}
        )
        for each in partials_of(_TEST, empty):
            source += points.partial(each.axes).T @ (points.weights * evaluate(derivative(empty, each.label), values))
    return sparse.csr_array(matrix), source


def _gradients(integrand: Integrand) -> list[Partial]:
    return [each for each in map(Partial.labelled, names_in(integrand.expression)) if each.axes]
