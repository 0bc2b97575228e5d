"""Refining an age model to a tolerance: the age cells evenly, and the mesh where it spoils the value.

Each round solves on a mesh with half the age cells, then on its halving, and then on that with all age cells. The two
changes tell the mesh's error from that of ages and time. Only what errs by over half of the tolerance is refined.

With the stock n, its shadow price λ, the transport matrix K and the interpolant I on the coarser mesh, the
costate-weighted residual of transport is

    ∬ e^(−ρt) (λ − I λ) · K (n − I n) da dt.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fe_harvest.families.age.functionals.optimum import Optimum, recorded
from fe_harvest.families.age.plan import Plan, Planner
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.meshing.local_refinement import Nesting
from fe_harvest.geometry.meshing.marking import NodalErrors, adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.runtime import journal

#: The residual is sampled at so many time steps.
_SAMPLED_STEPS = 12
#: At a fished shore a finer mesh adds to the error of the time step. The mesh's change is its own only if it is over so
#: many times that of the age cells.
_CONFOUNDED = 2.0


def ever_finer(resolution: Resolution, planner: Planner, tolerance: float | None) -> Iterator[Plan]:
    """The plan on the scheme that the case asks for, and then those on finer ones."""
    for scheme in resolution.schemes():
        plan = planner.refine(scheme, resolution.tasks_on(scheme))
    if resolution.halves_in_turn:
        plan = _with_mesh_change(plan, planner)
    yield plan
    assert tolerance
    # The first release's checkpoints are of evenly halved schemes.
    if resolution.hierarchy and not journal.resumes_first_release():
        yield from _adapted_plans(resolution, resolution.hierarchy, planner, plan, tolerance)
    for above in itertools.count(1):
        scheme = resolution.scheme(resolution.cells << above, resolution.top + above)
        yield planner.refine(scheme, resolution.tasks_on(scheme))


def _with_mesh_change(plan: Plan, planner: Planner) -> Plan:
    """Where the mesh was halved before the age cells were."""
    coarse, halved, _ = planner.progress.values[-3:]
    return replace(plan, mesh_change=abs(halved - coarse))


def _adapted_plans(
    resolution: Resolution, hierarchy: MeshHierarchy, planner: Planner, plan: Plan, tolerance: float
) -> Iterator[Plan]:
    coarse, cells = hierarchy.space(max(0, hierarchy.top - 1)), plan.best.functional.scheme.cells
    while True:
        fine = Space(hierarchy.halved(coarse.tagged), coarse.degree, coarse.smooth)
        for count, space in ((max(2, cells // 2), coarse), (max(2, cells // 2), fine), (cells, fine)):
            scheme = resolution.scheme_on(count, space)
            plan = planner.refine(scheme, resolution.tasks_on(scheme), is_saved=False)
        yield (plan := _with_mesh_change(plan, planner))
        allowed = (tolerance * abs(plan.best.value) - plan.horizon_error) / 2
        of_ages = plan.grid_error - plan.mesh_change
        refines_mesh = plan.mesh_change > max(allowed, _CONFOUNDED * of_ages * resolution.fishes_shore)
        if refines_mesh:
            nesting = Nesting(coarse, fine)
            better = adapted(nesting, _nodal_errors(plan.best, nesting), plan.mesh_change, allowed)
            coarse = Space(better, coarse.degree, coarse.smooth)
        if of_ages > allowed or not refines_mesh:
            cells *= 2


def _nodal_errors(best: Optimum, nesting: Nesting) -> NodalErrors:
    path, scheme, fine = best.functional, best.functional.scheme, nesting.fine
    spans = np.array_split(np.arange(len(path.times)), min(_SAMPLED_STEPS, len(path.times)))
    fields = recorded(path, best.controls, np.array([span[len(span) // 2] for span in spans])).fields
    weights = np.outer([path.step_weights[span].sum() for span in spans], scheme.age_rule(1.0).weights).ravel()
    owned = fine.halo.owned

    def detail_of(name: str) -> tuple[Array, float]:
        """Shaped (owned node, step and age), and the size of the whole field."""
        values = fields[name].swapaxes(0, 1).reshape(scheme.nodes, len(weights))
        return nesting.detail(fine.halo.fill(values))[:owned], largest(scheme.comm, abs(values)) + TINY

    residual, squares = np.zeros(owned), np.zeros(owned)
    for name, movement in zip(scheme.names, scheme.habitat.movements, strict=True):
        (stock, stock_size), (price, price_size) = detail_of(f"stock_{name}"), detail_of(f"shadow_price_{name}")
        squares += ((stock / stock_size) ** 2 + (price / price_size) ** 2) @ weights
        if movement:
            residual += abs(price * (movement.stiffness @ stock)) @ weights
    return NodalErrors(residual, squares)
