"""Refining a mesh where it spoils the value, by the dual-weighted residual.

The value is the Lagrangian L at a stationary point. So from the solution x on a mesh to the solution y on its halving,

    value(y) − value(x) ≈ ½ L′(x) (y − I y),

where I interpolates on the first mesh. That weighs each state equation's residual by the costate's finer detail, and
each costate equation's by the stock's. The cells with the largest terms are refined. The result is then halved
everywhere, so that the error estimate still compares a mesh with its halving.

A rectangle or a box is refined in whole slabs of cells. Each cell's term is first divided among the axes, by the detail
that halving along one axis alone would add. So a layer along one shore gains no lines across it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.local_refinement import Nesting, refined_at, refined_between
from fe_harvest.geometry.shapes import grid_lines, is_grid, slabs_of
from fe_harvest.geometry.space import Space
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, Comm, anywhere, largest, total
from fe_harvest.spatial.solution import Solution

#: Halving a cell is taken to remove this share of its error, as it does for elements of degree 1.
_REMOVED = 0.75
#: A round aims at this share of the error allowed.
_AIM = 0.7
#: The refined cells hold between these shares of the error.
_LEAST_MARKED, _MOST_MARKED = 0.4, 0.9
#: The threshold for refining is bisected so often, between the largest error and this share of it.
_BISECTIONS, _SMALLEST = 30, 1e-12
#: In a layer that is not yet resolved, the residual may understate the error by this factor.
_UNDERESTIMATE = 100.0
#: Slabs whose errors differ by less than this share are alike.
_ALIKE = 1e-3


def allowed_to_mesh(errors: dict[str, float], tolerance: float, value_scale: float) -> float:
    """What a tolerance leaves for the mesh's error, beside the other parts of an error estimate."""
    allowed = tolerance * value_scale - sum(error for part, error in errors.items() if part != "mesh")
    if allowed < 0:
        raise SolverError(f"the time grid cannot reach a tolerance of {tolerance:g}: ask for a larger one")
    return allowed


def can_adapt(solution: Solution) -> bool:
    """Only an optimum's costates weigh its residual."""
    space = solution.problem.space
    is_refinable = bool(space.dimension) and (space.tagged.can_be_refined or is_grid(space.tagged))
    return is_refinable and solution.problem.formulation.is_optimisation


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
            latest = self.solve_on(latest, alike(_adapted(coarse, fine, share)))
        self._coarse = latest
        halved = self.hierarchy.halved(self.as_solution(latest).problem.space.tagged, space.degree)
        return latest, self.solve_on(latest, alike(halved))


def _adapted(coarse: Solution, fine: Solution, share: float) -> TaggedMesh:
    """The coarse mesh, refined where it holds this share of the error."""
    nesting, tagged = Nesting(coarse.problem.space, fine.problem.space), coarse.problem.space.tagged
    errors = cell_errors(coarse, fine, nesting)
    if not is_grid(tagged):
        return refined_at(tagged, worst_cells(tagged.comm, errors, share))
    lines = grid_lines(tagged)
    by_axis = zip(slabs_of(tagged, lines), errors * _shares_of_axes(fine, nesting), lines, strict=True)
    by_slab = [total(tagged.comm, np.bincount(slabs, part, len(along) - 1)) for slabs, part, along in by_axis]
    # Mirror images are refined alike, whatever the rounding.
    least = (1 - _ALIKE) * _threshold(MPI.COMM_SELF, np.concatenate(by_slab), share)
    return refined_between(tagged, [np.flatnonzero(each >= least) for each in by_slab])


def _shares_of_axes(fine: Solution, nesting: Nesting) -> Array:
    """Shaped (axis, own cell of the coarse grid). A node counts for an axis if it is new along that one alone."""
    problem, space = fine.problem, nesting.fine
    fields, owned = problem.formulation.columns("stock", "costate"), slice(space.halo.owned)
    scaled = fine.unknowns[:, fields] / problem.scales(fine.unknowns)[fields, None]
    detail = np.einsum("nct,t->n", nesting.detail(space.halo.fill(scaled))[owned] ** 2, fine.closure.weights)
    is_new = nesting.is_new_along()[:, owned]
    parts = np.array([nesting.by_coarse_cell(detail * new * (is_new.sum(axis=0) == 1)) for new in is_new]) ** 0.5 + TINY
    return np.asarray(parts / parts.sum(axis=0))


def cell_errors(coarse: Solution, fine: Solution, nesting: Nesting) -> Array:
    """For each own cell of the coarse mesh, the size of its part in the value's error."""
    problem, old, new = fine.problem, coarse.problem.space, fine.problem.space
    owned = slice(new.halo.owned)
    fields = problem.formulation.columns("stock", "costate")
    duals = [problem.formulation.column[problem.blocks[column].dual] for column in fields]
    unknowns = coarse.on(problem).unknowns
    unknowns[:, fields] = nesting.prolonged(old.halo.fill(coarse.unknowns[:, fields]))[owned]
    with np.errstate(all="ignore"):
        residual = np.nan_to_num(replace(fine, unknowns=unknowns).system().rows(unknowns)[:, fields])
    weight = nesting.detail(new.halo.fill(fine.unknowns[:, duals]))[owned]
    errors = nesting.by_coarse_cell(abs(np.einsum("nct,nct,t->n", residual, weight, fine.closure.weights)) / 2)
    # The residual does not show the error of quadrature, so that is what remains of the change.
    explained = total(old.comm, errors.sum()) * (1 if anywhere(old.comm, old.tagged.cut_cells()) else _UNDERESTIMATE)
    remainder = max(abs(fine.value - coarse.value) - explained, 0.0)
    return np.asarray(errors + remainder * _shares_of_quadrature_error(old))


def _shares_of_quadrature_error(space: Space) -> Array:
    """A cell's goes with its volume if a part's edge cuts it, and else with that times the square of its size."""
    sizes = space.tagged.cell_sizes()[0] / space.measure() ** (1 / space.dimension)
    orders = sizes**space.dimension * np.where(space.tagged.cut_cells(), 1.0, sizes**2)
    return np.asarray(orders / total(space.comm, orders.sum()))


def worst_cells(comm: Comm, errors: Array, share: float) -> Array:
    """The fewest cells that hold this share of all ranks' errors (Dörfler's marking)."""
    return np.flatnonzero(errors >= _threshold(comm, errors, share))


def _threshold(comm: Comm, errors: Array, share: float) -> float:
    wanted, high = share * total(comm, errors.sum()), largest(comm, errors)
    low = _SMALLEST * high
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if total(comm, errors[errors >= middle].sum()) >= wanted else (low, middle)
    return float(low)
