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

from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.meshing.local_refinement import Nesting
from fe_harvest.geometry.meshing.marking import NodalErrors, adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.model.spatial_form import costate


@dataclass
class AdaptiveRefinement:
    hierarchy: MeshHierarchy
    #: Solves on a space, with a solution on another as the guess.
    solve_on: Callable[[Solution, Space], Solution]
    _coarse: Solution | None = None

    def next_pair(self, fine: Solution, allowed: float) -> list[Solution]:
        """Return the solutions on a better mesh and on its halving, whose values should differ by under `allowed`."""
        space = fine.problem.space

        def alike(tagged: TaggedMesh) -> Space:
            return Space(tagged, space.degree, space.smooth)

        better = fine
        if space.tagged.parent is not None:
            coarse = self._coarse or self.solve_on(fine, alike(space.tagged.parent))
            nesting = Nesting(coarse.problem.space, space)
            mesh = adapted(nesting, _nodal_errors(coarse, fine, nesting), abs(fine.value - coarse.value), allowed)
            better = self.solve_on(fine, alike(mesh))
        self._coarse = better
        halved = self.hierarchy.halved(better.problem.space.tagged, space.degree)
        return [better, self.solve_on(better, alike(halved))]


def _nodal_errors(coarse: Solution, fine: Solution, nesting: Nesting) -> NodalErrors:
    problem = fine.problem
    weights = fine.closure.weights
    owned = slice(nesting.fine.halo.owned)
    # The fields are the leading columns.
    fields = problem.formulation.columns("stock", "costate")
    column = problem.formulation.column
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
