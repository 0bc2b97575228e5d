"""The restatement of a spatial model that its optimum is sought in."""

import math
from functools import cache, partial

from fe_harvest.families.spatial.discrete.magnitudes import typical_values
from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import check_parts
from fe_harvest.model.fishery import Model
from fe_harvest.model.restating.logarithms import in_logarithms
from fe_harvest.model.restating.restated import Change, restated

#: A pest's logarithm starts this far below zero at most, which sets the scale of its changes.
_FIRST_LOGARITHM = 2.0


def restated_on(model: Model, meshes: Meshes) -> Model:
    space = meshes.space(0)
    check_parts(model, space)
    measured = cache(partial(typical_values, space=space))
    _, magnitudes = measured(model)
    changes: list[Change] = [
        partial(in_logarithms, name=name, unit=magnitudes.sizes[name] * math.exp(_FIRST_LOGARITHM))
        for name in magnitudes.pests
    ]
    return restated(model, lambda each: measured(each)[0], changes)
