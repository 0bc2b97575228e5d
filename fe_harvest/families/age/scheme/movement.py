"""How one species moves among the nodes in a given time: diffusion, flow and the edges of the water.

With the lumped mass M and the matrix K of `transport.py`, each age obeys  M n′ = −K n + inflow,  and n is given at
the fixed nodes. The exact exponential keeps densities non-negative at any step, which no rational scheme of second
order does.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.errors import InputError
from fe_harvest.families.assembly.coefficients import transport_matrix
from fe_harvest.geometry.domain import AXES
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, Species, as_written
from fe_harvest.numerics.kernel import (
    Expr,
    Numbers,
    comparisons_in,
    derivative,
    evaluate,
    is_zero,
    names_in,
    substitute,
    symbol,
)
from fe_harvest.numerics.parallel import Array, Comm, anywhere, largest
from fe_harvest.solvers.linear.exponential import Exponential, RowMatrix, owned_rows

#: How many products with K a solve with its factors is worth, in 1, 2 and 3 dimensions. In 3 they fill the memory.
_SOLVE_COSTS = (3, 50, np.inf)
#: A formula that is zero on an edge comes out below that by rounding: by at most this, or this share of its largest.
_ROUNDING = 1e-12


def _is_negative(comm: Comm, values: Array) -> bool:
    return anywhere(comm, values < -_ROUNDING * max(1.0, largest(comm, values)))


def moves(species: Species) -> bool:
    return bool(species.taxis) or not all(map(is_zero, (species.diffusion, *species.flow)))


class Transport:
    """The movement of fish under coefficients that depend on the place alone."""

    def __init__(
        self, model: Model, species: Species, space: Space, shares: dict[str, Array], is_reused: bool = True
    ) -> None:
        """`shares` gives, for each part, its measure at each node over the node's volume."""
        self._species = species
        self._comm = space.comm
        self._volumes = space.volumes[:, None]
        self._shares = {edge: shares[edge][:, None] for edge in (*species.fixed, *species.outflow)}
        #: How many fixed edges each node lies on, as a column.
        self._holders = sum((self._shares[edge] > 0 for edge in species.fixed), np.zeros(self._volumes.shape))
        #: Whether the density is given at each node, as a column.
        self.is_fixed = self._holders > 0
        free = 1.0 * ~self.is_fixed[:, 0]
        matrices = [RowMatrix.of(space.halo, rows) for rows in _stiffness(model, species, space)]
        self.stiffness = matrices[0]
        self._from_fixed = self.stiffness.scaled(-free / space.volumes, 1 - free)
        cost = _SOLVE_COSTS[space.dimension - 1]
        scaled = (each.scaled(free / space.volumes, free) for each in matrices)
        operators = [Exponential(each, len(matrices) == 1, cost, is_reused) for each in scaled]
        self._forward = operators[0]
        self._backward = operators[-1]

    def __call__(self, stock: Array, time: float) -> Array:
        """Return what becomes of `stock`, shaped (node, column), if nothing comes in over the edges."""
        return self._forward(self._on_free_nodes(stock), time)

    def transposed(self, gradient: Array, time: float) -> Array:
        return self._volumes * self._backward(self._on_free_nodes(gradient / self._volumes), time)

    def _on_free_nodes(self, values: Array) -> Array:
        return values * ~self.is_fixed if self._species.fixed else values

    def felt(self, shore: Array, step: float) -> Array:
        """Return the part of a catch from a shore that is still missing at its node when the middle of a step is due.

        The scheme takes a step's catch q from the shore's nodes at once, and lets it spread afterwards. A steady catch
        would have spread all along, so the density at the shore is that before the catch less R q, with

            R = ∫ exp(−s A) ds − step Σₖ exp(−k step A),      k = 1, 2, …

        applied to the shore's measure at each node, which `shore` gives. Without movement R is half a step. Two terms
        of the sum, with the integral up to the middle between the second and the third, give it to 0.3%.
        """
        once = self(shore, step)
        response = self._forward.integral(self._on_free_nodes(shore), 2.5 * step) - step * (once + self(once, step))
        is_fished = (shore > 0) & ~self.is_fixed
        # A flow carries the gap that a catch leaves to other nodes, where it must not exceed the stock.
        least = largest(self._comm, self(1.0 * is_fished, step))
        return np.where(is_fished, np.clip(2 * response / (step * np.where(is_fished, shore, 1.0)), least, 1.0), 1.0)

    def fixed_density(self, sample: Callable[[Expr], Numbers]) -> Array:
        """Return the density at the fixed nodes, and zero elsewhere. `sample` evaluates a formula by (node, age)."""
        densities = np.zeros(self._volumes.shape)
        for edge, formula in self._species.fixed.items():
            density = np.where(self._shares[edge] > 0, sample(formula), 0.0)
            if _is_negative(self._comm, density):
                raise InputError(f"species.{self._species.name}.fixed.{edge} is negative somewhere")
            densities = densities + np.maximum(density, 0.0)
        return densities / np.maximum(self._holders, 1)

    def immigration(self, sample: Callable[[Expr], Numbers], time: float) -> Array | None:
        """Return what the edges add in this time, by (node, age), if they add anything."""
        name = self._species.name
        held = self.fixed_density(sample)
        source = self._from_fixed @ held
        for edge, outflow in self._species.outflow.items():
            inflow = np.where(self._shares[edge] > 0, -sample(substitute(outflow, {name: 0.0})), 0.0)
            if _is_negative(self._comm, inflow):
                raise InputError(
                    f"species.{name}.outflow.{edge} takes {name} where there is none, which would make it negative. "
                    f"Make it proportional to {name}"
                )
            source = source + self._on_free_nodes(self._shares[edge] * inflow)
        if not anywhere(self._comm, np.any(held) or np.any(source)):
            return None
        return self._forward.integral(source, time) + held


def require_solvable(model: Model, species: Species, space: Space) -> None:
    """The edges must be linear in the stock, and the same at all times."""
    name = species.name
    key = f"species.{species.name}"
    if not moves(species):
        raise InputError(f"{key} has a `fixed` edge or an `outflow`, but no diffusion or flow that takes it there")
    if (species.flow or species.taxis) and space.degree > 1:
        drift = "flow" if species.flow else "taxis"
        raise InputError(f"domain.degree: with {key}.{drift} an age model takes degree 1, which keeps it non-negative")
    over_age = {field for field, data in model.measured.items() if data.over_age}
    of_place = {*AXES, *model.parameters, *model.measured} - over_age

    def require(term: Expr, allowed: set[str], rule: str) -> None:
        if stray := sorted(names_in(term) - allowed):
            raise InputError(f"{rule}, and not on '{as_written(stray[0])}'")

    of_place_and_age = {*of_place, *over_age, "@a"}
    for edge, density in species.fixed.items():
        require(density, of_place_and_age, f"{key}.fixed.{edge}: in an age model it may depend on place and age")
    for edge, outflow in species.outflow.items():
        form = f"{key}.outflow.{edge}: in an age model it must be rate * {name} - inflow"
        rate = derivative(outflow, name)
        points = space.points(edge)
        # A jump in the stock has no derivative, and would pass for a part of the inflow.
        if name in names_in(*comparisons_in(outflow)):
            raise InputError(f"{form}, with no comparison in {name}")
        require(rate, of_place, f"{form}, where the rate may depend on the place")
        require(outflow, {name, *of_place_and_age}, f"{form}, where the inflow may depend on place and age")
        rates = evaluate(rate, model.values_at(points)) + np.zeros(len(points.x))
        if anywhere(space.comm, ~np.isfinite(rates)) or _is_negative(space.comm, rates):
            raise InputError(f"{form}, with a rate that is a number and not negative")


@functools.lru_cache(maxsize=64)
def _linear_parts(species: Species) -> tuple[Species, Species]:
    """Return the species without what its edges add, and that without a drift. They are lowered only once."""
    outflow = {edge: derivative(term, species.name) * symbol(species.name) for edge, term in species.outflow.items()}
    linear = replace(species, fixed={}, outflow=outflow)
    return linear, replace(linear, flow=(), taxis={})


def _stiffness(model: Model, species: Species, space: Space) -> list[Any]:
    """Return this rank's rows of K, with no regard to fixed edges, and those of its transpose if that differs."""
    linear, resting = _linear_parts(species)
    still = owned_rows(space.halo, transport_matrix(model, resting, space)[0])
    if not species.taxis and all(map(is_zero, species.flow)):
        return [still]
    local = transport_matrix(model, linear, space)[0]
    whole = owned_rows(space.halo, local)
    if not anywhere(space.comm, (whole - still).data != 0):
        return [still]
    transposed = owned_rows(space.halo, local.T)
    upwinding = _upwinding(still, whole - still, transposed - still, space.comm.exscan(space.halo.owned) or 0)
    return [whole + upwinding, transposed + upwinding]


def _upwinding(diffusion: Any, flow: Any, flow_transposed: Any, first_row: int) -> Any:
    """Return the least symmetric diffusion between nodes with which no off-diagonal entry is positive.

    Between i and j it is max(0, max(flowᵢⱼ, flowⱼᵢ) + min(diffusionᵢⱼ, 0)). Its rows and columns sum to zero, so it
    conserves the stock, and it vanishes where diffusion resolves the flow.
    """
    exchange = (flow.maximum(flow_transposed) + diffusion.minimum(0)).maximum(0)
    # What `exchange` has on its diagonal cancels here.
    return sparse.diags_array(exchange.sum(axis=1), offsets=first_row, shape=exchange.shape) - exchange
