"""Refining an age model to a tolerance: the age cells evenly, and the mesh where it spoils the value.

The error estimate compares a mesh and its age cells with the halving of both. A third solution, on that mesh with the
halved age cells, tells how much of the change is the mesh's. Only what errs by over half of the tolerance is refined.

With the stock n, its shadow price λ, the transport matrix K and the interpolant I on the coarser mesh, the
costate-weighted residual of transport is

    ∬ e^(−ρt) (λ − I λ) · K (n − I n) da dt.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from fe_harvest.age.habitat import Habitat
from fe_harvest.age.optimum import Optimum, recorded
from fe_harvest.age.plan import Plan, Planner
from fe_harvest.age.resolution import Resolution
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.local_refinement import Nesting
from fe_harvest.geometry.marking import NodalErrors, adapted, can_be_adapted
from fe_harvest.geometry.space import Space
from fe_harvest.numerics import journal
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.numerics.patch import transfer

#: The residual is sampled at so many time steps.
_SAMPLED_STEPS = 12


def ever_finer(resolution: Resolution, planner: Planner, tolerance: float | None) -> Iterator[Plan]:
    """The plan on the scheme that the case asks for, and then those on finer ones."""
    for scheme in resolution.schemes():
        plan = planner.refine(scheme, resolution.tasks_on(scheme))
    yield plan
    assert tolerance
    hierarchy = resolution.hierarchy
    for above in itertools.count(1):
        # The first release's checkpoints are of evenly halved schemes.
        if hierarchy and not journal.resumes_first_release():
            coarser = hierarchy.top + above - 2
            if coarser >= 0 and can_be_adapted(space := hierarchy.space(coarser)):
                yield from _adapted_plans(resolution, hierarchy, planner, plan, space, tolerance)
        scheme = resolution.scheme(resolution.cells << above, resolution.top + above)
        yield (plan := planner.refine(scheme, resolution.tasks_on(scheme)))


def _adapted_plans(
    resolution: Resolution, hierarchy: MeshHierarchy, planner: Planner, plan: Plan, coarse: Space, tolerance: float
) -> Iterator[Plan]:
    """`plan` is the planner's last. The one before it was on the mesh `coarse`, with half the age cells."""

    def solved(cells: int, space: Space) -> Plan:
        scheme = resolution.scheme_on(cells, space)
        return planner.refine(scheme, resolution.tasks_on(scheme), is_saved=False)

    def halved(space: Space) -> Space:
        return Space(hierarchy.halved(space.tagged), space.degree, space.smooth)

    fine = halved(coarse)
    while True:
        best, before, cells = plan.best, planner.progress.values[-2], plan.best.functional.scheme.cells
        allowed = (tolerance * abs(best.value) - plan.horizon_error) / 2
        nesting = Nesting(coarse, fine)
        nodal, between = _nodal_errors(best, nesting), solved(cells, coarse).best.value
        of_mesh = abs(best.value - between)
        # What the estimate adds to the change is for jumps and steep catches, which finer age cells resolve.
        of_ages = abs(between - before) + plan.grid_error - plan.grid_change
        if of_mesh > allowed:
            coarse = Space(adapted(nesting, nodal, of_mesh, allowed), coarse.degree, coarse.smooth)
            fine = halved(coarse)
        cells *= 2 if of_ages > allowed or of_mesh <= allowed else 1
        if of_mesh > allowed:
            solved(max(2, cells // 2), coarse)
        yield (plan := solved(cells, fine))


def _nodal_errors(best: Optimum, nesting: Nesting) -> NodalErrors:
    """The mesh of `best` is about as fine as the halved one, but need not be it."""
    path, scheme, fine = best.functional, best.functional.scheme, nesting.fine
    spans = np.array_split(np.arange(len(path.times)), min(_SAMPLED_STEPS, len(path.times)))
    fields = recorded(path, best.controls, np.array([span[len(span) // 2] for span in spans])).fields
    weights = np.outer([path.step_weights[span].sum() for span in spans], scheme.age_rule(1.0).weights).ravel()
    own, owned = scheme.habitat, fine.halo.owned
    habitat = own if own.space is fine else Habitat(scheme.model, fine)

    def detail_of(name: str) -> tuple[Array, float]:
        """Shaped (owned node, step and age), and the size of the whole field."""
        values = fields[name].swapaxes(0, 1).reshape(scheme.nodes, len(weights))
        if habitat is not own:
            values = transfer(scheme.comm, own.patch, own.halo.fill(values), habitat.x)
        return nesting.detail(fine.halo.fill(values))[:owned], largest(scheme.comm, abs(values)) + TINY

    residual, squares = np.zeros(owned), np.zeros(owned)
    for name, movement in zip(scheme.names, habitat.movements, strict=True):
        (stock, stock_size), (price, price_size) = detail_of(f"stock_{name}"), detail_of(f"shadow_price_{name}")
        squares += ((stock / stock_size) ** 2 + (price / price_size) ** 2) @ weights
        if movement:
            residual += abs(price * (movement.stiffness @ stock)) @ weights
    return NodalErrors(residual, squares)
