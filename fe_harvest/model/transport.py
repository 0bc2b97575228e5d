"""Diffusion, flow and the edges of the water as weak forms, which the spatial and the age family share.

A density v moves with the flux  j = −D ∇v + b v + Σ χ v ∇w.  Tested with λ, the term −∇·j of its equation is

    ∫ j·∇λ dx − ∫ λ j·n ds,

and the edge decides what j·n is: nothing by default, a given outflow, or whatever holds v at a fixed density.
"""

from collections.abc import Iterator
from typing import Protocol

import ufl
from ufl import dot, grad, max_value, min_value

from fe_harvest.model.fishery import Species
from fe_harvest.numerics.kernel import Expr, is_zero

#: Symbols that each cell has one value of: its longest edge, and its least height.
CELL_LENGTH = "@cell length"
CELL_HEIGHT = "@cell height"
#: Nitsche's method is stable if its penalty exceeds about dimension × degree² × diffusion / height. This is the margin.
_NITSCHE_MARGIN = 4
#: Keeps the direction of the flow defined where the water stands still.
_STILL = 1e-100


def wall(species: str, axis: int) -> str:
    """Return the symbol of a component of a cell's outward normal, summed over the sides that hold this species."""
    return f"@wall {axis} {species}"


class Setting(Protocol):
    """What a weak form is written on: placeholders for lowering, or a DOLFINx mesh for assembly."""

    @property
    def dimension(self) -> int: ...
    @property
    def degree(self) -> int: ...
    @property
    def normal(self) -> Expr: ...

    def function(self, name: str) -> Expr:
        """Return an unknown, a measured field, or a property of the cells."""

    def formula(self, term: Expr) -> Expr:
        """Return a formula of the case, in these functions."""

    def measure(self, part: str) -> ufl.Measure:
        """Return `dx` over a zone or `ds` over a boundary, for terms without derivatives."""

    def flux_measure(self, part: str) -> ufl.Measure:
        """Return the same for terms with derivatives, which may take another quadrature rule."""


def transport(species: Species, v: Expr, test: Expr, on: Setting) -> Iterator[ufl.Form]:
    """Yield the integrals whose sum is the weak form of −∇·j."""
    diffusion = on.formula(species.diffusion)
    flow = ufl.as_vector([on.formula(part) for part in species.flow] or [0.0] * on.dimension)
    pulls = (on.formula(strength) * grad(on.function(other)) for other, strength in species.taxis.items())
    drift = sum(pulls, flow)
    if not (is_zero(diffusion) and is_zero(drift)):
        yield dot(-diffusion * grad(v) + drift * v, grad(test)) * on.flux_measure("domain")
    if not is_zero(flow):
        walls = ufl.as_vector([on.function(wall(species.name, axis)) for axis in range(on.dimension)])
        yield -_stabilisation(v, test, diffusion, flow, walls, on) * on.flux_measure("domain")
    for edge, outflow in species.outflow.items():
        if not is_zero(outflow):
            yield -test * on.formula(outflow) * on.measure(edge)
    for edge, density in species.fixed.items():
        if not (is_zero(diffusion) and is_zero(drift)):
            yield _held_at(on.formula(density), v, test, diffusion, drift, on) * on.flux_measure(edge)


def _held_at(density: Expr, v: Expr, test: Expr, diffusion: Expr, drift: Expr, on: Setting) -> Expr:
    """Return Nitsche's symmetric terms for v = density, with the flow taken from upwind.

    Where the water leaves too fast for a cell to resolve the layer before the edge, the diffusive terms fade out, so
    that the layer causes no wiggles.
    """
    n = on.normal
    excess = v - density
    height = on.function(CELL_HEIGHT)
    penalty = _NITSCHE_MARGIN * on.dimension * on.degree**2 / height
    outward = dot(drift, n)
    # Whole up to a Péclet number of 3, and nothing from 6 on.
    holding = max_value(0, min_value(diffusion, 2 * diffusion - max_value(outward, 0) * height / 3))
    carried = max_value(outward, 0) * v + min_value(outward, 0) * density
    flux = holding * (penalty * excess - dot(grad(v), n)) + carried
    return -test * flux + holding * dot(grad(test), n) * excess


def _stabilisation(v: Expr, test: Expr, diffusion: Expr, flow: Expr, walls: Expr, on: Setting) -> Expr:
    """Return a diffusion that is added only where the cell Péclet number |b| h / D is high.

    It is symmetric, so it serves the costate too.

    Linear elements get the streamline diffusion |b| h / 2 − D of upwinding. Higher ones get |b| h / 6 − D on the part
    of the gradient that varies within a cell (local projection), which in 1D makes the vertices exact as D → 0 and
    keeps third order. In a cell where the flow piles the stock against a wall they get |b·n| h / 3 − D as well,
    with which the pile has no undershoot.
    """
    h = on.function(CELL_LENGTH)
    speed = ufl.sqrt(dot(flow, flow) + _STILL)
    direction = flow / speed
    if on.degree == 1:
        return max_value(speed * h / 2 - diffusion, 0) * dot(direction, grad(v)) * dot(direction, grad(test))

    def bend(f: Expr) -> Expr:
        return dot(direction, grad(grad(f)) * direction)

    within_cells = max_value(speed * h / 6 - diffusion, 0) * h**2 / 12 * bend(v) * bend(test)
    at_walls = max_value(dot(flow, walls) * h / 3 - diffusion, 0) * dot(walls, grad(v)) * dot(walls, grad(test))
    return within_cells + at_walls
