"""Refining a mesh where it spoils the value, by the dual-weighted residual.

The value is the Lagrangian L at a stationary point. So from the solution x on a mesh to the solution y on its halving,

    value(y) − value(x) ≈ ½ L′(x) (y − I y),

where I interpolates on the first mesh. That weighs each state equation's residual by the costate's finer detail, and
each costate equation's by the stock's. The cells with the largest terms are refined. The result is then halved
everywhere, so that the error estimate still compares a mesh with its halving.

A game sums this over the players' Lagrangians. That leaves out how they react to each other's errors, so it only says
where to refine. Under open access there are no costates, and the stock's detail at a typical price serves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.meshing.local_refinement import Nesting
from fe_harvest.geometry.meshing.marking import NodalErrors, adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.model.spatial_form import costate


def allowed_to_mesh(errors: dict[str, float], tolerance: float, value_scale: float) -> float:
    """What a tolerance leaves for the mesh's error, beside the other parts of an error estimate."""
    allowed = tolerance * value_scale - sum(error for part, error in errors.items() if part != "mesh")
    if allowed < 0:
        raise SolverError(f"the time grid cannot reach a tolerance of {tolerance:g}: ask for a larger one")
    return allowed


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
            nesting = Nesting(coarse.problem.space, space)
            better = adapted(nesting, _nodal_errors(coarse, fine, nesting), abs(fine.value - coarse.value), allowed)
            latest = self.solve_on(latest, alike(better))
        self._coarse = latest
        halved = self.hierarchy.halved(self.as_solution(latest).problem.space.tagged, space.degree)
        return latest, self.solve_on(latest, alike(halved))


def _nodal_errors(coarse: Solution, fine: Solution, nesting: Nesting) -> NodalErrors:
    problem, weights, owned = fine.problem, fine.closure.weights, slice(nesting.fine.halo.owned)
    # The fields are the leading columns.
    fields, column = problem.formulation.columns("stock", "costate"), problem.formulation.column
    unknowns = coarse.on(problem).unknowns
    unknowns[:, fields] = nesting.prolonged(nesting.coarse.halo.fill(coarse.unknowns[:, fields]))[owned]
    with np.errstate(all="ignore"):
        residual = np.nan_to_num(replace(fine, unknowns=unknowns).system().rows(unknowns)[:, fields])
    detail = nesting.detail(nesting.fine.halo.fill(fine.unknowns[:, fields]))[owned]
    products = np.zeros((len(detail), len(weights)))
    for price in problem.formulation.columns("costate"):
        stock = column[problem.blocks[price].dual]
        products += residual[:, stock] * detail[:, price] + residual[:, price] * detail[:, stock]
    if not problem.formulation.looks_ahead:
        sizes = problem.magnitudes.sizes
        for stock, species in enumerate(problem.model.species):
            products += abs(residual[:, stock] * detail[:, stock]) * sizes[costate(species.name)] / sizes[species.name]
    relative = detail / problem.scales(fine.unknowns)[fields, None]
    return NodalErrors(abs(products @ weights) / 2, np.einsum("nct,t->n", relative**2, weights))
