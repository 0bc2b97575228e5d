"""Refining a mesh where it spoils the value, by the dual-weighted residual.

The value is the Lagrangian L at a stationary point. So from the solution x on a mesh to the solution y on its halving,

    value(y) − value(x) ≈ ½ L′(x) (y − I y),

where I interpolates on the first mesh. That weighs each state equation's residual by the costate's finer detail, and
each costate equation's by the stock's. The cells with the largest terms are refined. The result is then halved
everywhere, so that the error estimate still compares a mesh with its halving.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.local_refinement import Nesting, refined_at
from fe_harvest.geometry.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm, largest, total
from fe_harvest.spatial.solution import Solution

#: Halving a cell is taken to remove this share of its error, as it does for elements of degree 1.
_REMOVED = 0.75
#: A round aims at this share of the error allowed.
_AIM = 0.7
#: The refined cells hold between these shares of the error.
_LEAST_MARKED, _MOST_MARKED = 0.4, 0.9
#: The threshold for refining is bisected so often, between the largest error and this share of it.
_BISECTIONS, _SMALLEST = 30, 1e-12


def allowed_to_mesh(errors: dict[str, float], tolerance: float, value_scale: float) -> float:
    """What a tolerance leaves for the mesh's error, beside the other parts of an error estimate."""
    allowed = tolerance * value_scale - sum(error for part, error in errors.items() if part != "mesh")
    if allowed < 0:
        raise SolverError(f"the time grid cannot reach a tolerance of {tolerance:g}: ask for a larger one")
    return allowed


def can_adapt(solution: Solution) -> bool:
    """DOLFINx refines only simplices locally, and only an optimum's costates weigh its residual."""
    space = solution.problem.space
    return bool(space.dimension) and space.tagged.can_be_refined and solution.problem.formulation.is_optimisation


@dataclass
class AdaptiveRefinement[T]:
    """T is a solver's own record of a solution."""

    hierarchy: MeshHierarchy | None
    #: Solves on a space, with a solution on another as the guess.
    solve_on: Callable[[T, Space], T]
    as_solution: Callable[[T], Solution]
    _coarse: T | None = None

    def next_pair(self, latest: T, allowed: float) -> tuple[T, T]:
        """The solutions on a better mesh and on its halving, whose values should differ by less than `allowed`."""
        assert self.hierarchy is not None
        fine = self.as_solution(latest)
        space = fine.problem.space

        def alike(tagged: TaggedMesh) -> Space:
            return Space(tagged, space.degree, space.smooth)

        if space.tagged.parent is not None:
            coarse = self.as_solution(self._coarse or self.solve_on(latest, alike(space.tagged.parent)))
            change = abs(fine.value - coarse.value)
            share = np.clip((1 - _AIM * allowed / max(change, allowed)) / _REMOVED, _LEAST_MARKED, _MOST_MARKED)
            cells = worst_cells(space.comm, cell_errors(coarse, fine), share)
            latest = self.solve_on(latest, alike(refined_at(space.tagged.parent, cells)))
        self._coarse = latest
        halved = self.hierarchy.halved(self.as_solution(latest).problem.space.tagged, space.degree)
        return latest, self.solve_on(latest, alike(halved))


def cell_errors(coarse: Solution, fine: Solution) -> Array:
    """For each own cell of the coarse mesh, the size of its part in the value's error."""
    problem, old, new = fine.problem, coarse.problem.space, fine.problem.space
    nesting, owned = Nesting(old, new), slice(new.halo.owned)
    fields = problem.formulation.columns("stock", "costate")
    duals = [problem.formulation.column[problem.blocks[column].dual] for column in fields]
    unknowns = coarse.on(problem).unknowns
    unknowns[:, fields] = nesting.prolonged(old.halo.fill(coarse.unknowns[:, fields]))[owned]
    with np.errstate(all="ignore"):
        residual = np.nan_to_num(replace(fine, unknowns=unknowns).system().rows(unknowns)[:, fields])
    weight = nesting.detail(new.halo.fill(fine.unknowns[:, duals]))[owned]
    errors = nesting.by_coarse_cell(abs(np.einsum("nct,nct,t->n", residual, weight, fine.closure.weights)) / 2)
    # The residual does not show the error of quadrature, so that is what remains of the change.
    remainder = max(abs(fine.value - coarse.value) - total(old.comm, errors.sum()), 0.0)
    return np.asarray(errors + remainder * _shares_of_quadrature_error(old))


def _shares_of_quadrature_error(space: Space) -> Array:
    """A cell's goes with its volume if a part's edge cuts it, and else with that times the square of its size."""
    sizes = space.tagged.cell_sizes()[0] / space.measure() ** (1 / space.dimension)
    orders = sizes**space.dimension * np.where(space.tagged.cut_cells(), 1.0, sizes**2)
    return np.asarray(orders / total(space.comm, orders.sum()))


def worst_cells(comm: Comm, errors: Array, share: float) -> Array:
    """The fewest cells that hold this share of all ranks' errors (Dörfler's marking)."""
    wanted, high = share * total(comm, errors.sum()), largest(comm, errors)
    low = _SMALLEST * high
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if total(comm, errors[errors >= middle].sum()) >= wanted else (low, middle)
    return np.flatnonzero(errors >= low)
