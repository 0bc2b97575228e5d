"""Which restatements a model needs, and what its results are in the terms of the case."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fe_harvest.model.fishery import Model, Reported
from fe_harvest.model.restating.kinks import split
from fe_harvest.model.restating.mixing import mixed, ranges_for
from fe_harvest.model.restating.shape import Shape, Typical
from fe_harvest.numerics.kernel import ZERO

type Change = Callable[[Model], Model]

#: The kinds of the columns that describe a mixture: how evenly it is mixed, and that times its share and levels.
MIXING = ("mixing_weight", "mixing_share", "mixing_low", "mixing_high")


def restated(model: Model, typical_of: Callable[[Model], Typical], changes: list[Change]) -> Model:
    """Return the model with these changes of its stocks, and with each control mixed or split where it must be.

    A model that needs none of that is returned itself.
    """
    changes = list(changes)
    current = _changed(model, changes)
    typical = typical_of(current)
    for find in (_mixing, _splitting):
        for name in [control.name for control in current.controls]:
            control = next(each for each in current.controls if each.name == name)
            if change := find(Shape(current, control, typical)):
                changes.append(change)
                current = change(current)
                typical = typical_of(current)
    return _finished(current, model, changes) if changes else model


def _mixing(shape: Shape) -> Change | None:
    ranges = ranges_for(shape)
    return ranges and partial(mixed, name=shape.control.name, ranges=ranges)


def _splitting(shape: Shape) -> Change | None:
    breaks = [each for each in shape.breaks() if each.share > 0]
    if not breaks or shape.bends()[0].any():
        return None
    return partial(split, name=shape.control.name, breaks=breaks)


def _changed(model: Model, changes: list[Change]) -> Model:
    for change in changes:
        model = change(model)
    return model


def _finished(model: Model, stated: Model, changes: list[Change]) -> Model:
    """Add the mean effort of each control that was replaced, and what describes each mixture."""
    assert model.restatement is not None
    reported = list(model.restatement.reported)
    for control in stated.controls:
        phases = model.restatement.phases.get(control.name, ())
        if phases:
            mean = sum((phase.share * phase.effort for phase in phases), ZERO)
            reported.append(Reported(f"effort_{control.name}", control.on, mean))
        if len(phases) == 2:
            low, high = phases
            weight = 4 * low.share * high.share
            for kind, factor in zip(MIXING, (1, high.share, low.effort, high.effort), strict=True):
                reported.append(Reported(f"{kind}_{control.name}", control.on, weight * factor))

    def rebuilt(name: str, value: float) -> Model:
        assert stated.rebuilt is not None
        return _changed(stated.rebuilt(name, value), changes)

    return replace(model, restatement=replace(model.restatement, reported=tuple(reported)), rebuilt=rebuilt)
