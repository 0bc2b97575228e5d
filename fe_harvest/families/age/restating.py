"""The restatement of an age model that its optimum is sought in, and practical pulses for a relaxed one."""

from collections.abc import Sequence

import numpy as np

from fe_harvest.analyses.restatement import PULSES, pulses
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.model.fishery import Model
from fe_harvest.model.restating.restated import restated
from fe_harvest.model.restating.shape import Typical
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array

#: The shape of the Hamiltonian is judged at so many times, places and ages.
_TYPICAL_SHAPE = (3, 4, 24)


def typical_of(scheme: Scheme) -> Typical:
    model = scheme.model
    values = {}
    for name, each in scheme.probe().items():
        each = np.array(each, ndmin=3)
        counts = np.minimum(each.shape, _TYPICAL_SHAPE)
        picks = (np.linspace(0, size - 1, count).astype(int) for size, count in zip(each.shape, counts, strict=True))
        values[name] = each[np.ix_(*picks)]
    sizes = dict.fromkeys(scheme.names, scheme.size)
    for control in model.controls:
        guess = 0.0 if control.guess is None else evaluate(control.guess, values)
        sizes[control.name] = float(np.max(np.abs(guess))) or 1.0
    return Typical({control.on: values for control in model.controls}, sizes)


def restated_on(resolution: Resolution) -> Model:
    scheme = resolution.rough_scheme()
    return restated(resolution.model, lambda model: typical_of(scheme.of_model(model)), [])


def pulsed(path: Trajectory, controls: list[Array], shares: Sequence[str]) -> tuple[float, float]:
    """Return a practical period, and what a relaxed path loses if these controls have one pulse in each such."""
    count = len(path.times) // PULSES.slots
    steps = count * PULSES.slots
    arrays = [each.copy() for each in controls]
    for array, block in zip(arrays, path.layout.blocks, strict=True):
        if block.control.name in shares:
            means = array[:steps].reshape(count, PULSES.slots, *array.shape[1:]).mean(axis=1)
            array[:steps] = np.moveaxis(pulses(np.moveaxis(means, 0, -1), PULSES.slots), -1, 0)
    again = path.like()
    return PULSES.slots * path.scheme.step, again.value(controls, keep=False) - again.value(arrays, keep=False)
