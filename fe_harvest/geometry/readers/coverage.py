"""Checking that what other files measure or draw lies on the water."""

import basix
import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import Drawn, Survey, WaterSample
from fe_harvest.geometry.tagged_mesh import TaggedMesh, even_samples
from fe_harvest.numerics.parallel import Array, largest, smallest, together, total
from fe_harvest.runtime import journal

#: A mesh of fewer cells than this is sampled at many points in each.
_FEW_CELLS = 3000
#: Measurements within this share of the water's extent are at the water.
_AT_THE_WATER = 0.02
#: Water beyond the measurements gets a note if it is farther from them than this share of the extent.
_FAR = 0.05
#: A stretch of shore may differ from the line that traces it by this share of its length.
_TRACED = 0.2


def check_coverage(tagged: TaggedMesh) -> None:
    """Check that the data cover the water. All ranks must call it."""
    if tagged.domain.surveys:
        water, weights = _sample(tagged)
        for name, survey in tagged.domain.surveys.items():
            _check_survey(tagged, name, survey, water, weights)
    for selector in (*tagged.domain.zones.values(), *tagged.domain.boundaries.values()):
        if isinstance(selector, Drawn) and tagged.dimension > 1:
            axes = tagged.mesh.geometry.x.T
            box = np.array([[end(tagged.comm, each) for each in axes] for end in (smallest, largest)])
            if fault := selector.fault_within(box, tagged.projection):
                raise InputError(fault)
    for name, selector in tagged.domain.boundaries.items():
        if isinstance(selector, Drawn) and tagged.dimension == 2:
            _check_trace(tagged, name, selector.traced_length(tagged.projection))


def _sample(tagged: TaggedMesh) -> tuple[WaterSample, Array]:
    """Return points in the water, and the measure that each stands for."""
    cells = tagged.part("domain").entities
    reference = even_samples(tagged.cell_type)
    if tagged.cell_count > _FEW_CELLS:
        reference = reference.mean(axis=0, keepdims=True)
    weights = abs(np.linalg.det(tagged.jacobians(cells, reference))) * basix.cell.volume(tagged.cell_type)
    x = tagged.place(False, cells, reference).reshape(-1, tagged.dimension)
    return WaterSample(x, tagged.projection, tagged.extent()), weights.ravel() / len(reference)


def _check_survey(tagged: TaggedMesh, name: str, survey: Survey, water: WaterSample, weights: Array) -> None:
    comm = tagged.comm
    unit = " km" * (tagged.projection is not None)
    with together(comm):
        is_surrounded, distances = survey.support(water)
    share = total(comm, weights[is_surrounded].sum()) / total(comm, weights.sum())
    gap = smallest(comm, distances - weights ** (1 / tagged.dimension))
    if share == 0 and gap > _AT_THE_WATER * water.extent:
        raise InputError(f"fields.{name}: the measurements miss the water. {survey.advice(water)}")
    farthest = max(0.0, largest(comm, distances[~is_surrounded]))
    tagged.facts.setdefault("coverage", {})[name] = {"share": float(share), "farthest": farthest}
    if farthest > _FAR * water.extent:
        journal.note(
            f"The measurements of {name} cover {share:.0%} of the water. The rest takes the nearest, "
            f"which is up to {farthest:.3g}{unit} away."
        )


def _check_trace(tagged: TaggedMesh, name: str, traced: float | None) -> None:
    if traced is None:
        return
    part = tagged.part(name)
    ends = tagged.place(True, part.entities, np.array([[0.0], [1.0]]))
    marked = total(tagged.comm, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) @ part.share_of_each)
    if abs(marked / traced - 1) > _TRACED:
        raise InputError(
            f"domain.boundaries.{name}: its lines are {traced:.4g} long, but {marked:.4g} of shore lie along them. "
            "Give a `radius` within which the shore counts, or draw a polygon around the stretch"
        )
