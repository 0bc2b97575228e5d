"""Which restatements a model needs, and what its results are in the terms of the case."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations

import ufl

from fe_harvest.model.fishery import Model, Phase, Reported
from fe_harvest.model.restating.formulas import restatement_of
from fe_harvest.model.restating.kinks import split
from fe_harvest.model.restating.mixing import high_level_of, low_level_of, mixed, ranges_for
from fe_harvest.model.restating.shape import Shape, Typical
from fe_harvest.numerics.kernel import ZERO, Expr

type Change = Callable[[Model], Model]

#: The kinds of the columns that describe a mixture: how evenly it is mixed, and that times its share and levels.
MIXING = ("mixing_weight", "mixing_share", "mixing_low", "mixing_high")
#: Two levels that differ by less than this share are one.
_ALIKE = 0.01


def restated(model: Model, typical_of: Callable[[Model], Typical], changes: list[Change]) -> Model:
    """Return the model with these changes of its stocks, and with each control mixed or split where it must be.

    A model that needs none of that is returned itself.
    """
    changes = list(changes)
    current = _changed(model, changes)
    typical = typical_of(current)

    def make(change: Change) -> None:
        nonlocal current, typical
        changes.append(change)
        current = change(current)
        typical = typical_of(current)

    def shape_of(name: str) -> Shape:
        return Shape(current, next(each for each in current.controls if each.name == name), typical)

    waiting = [control.name for control in current.controls]
    beyond_bends = set()
    while waiting:
        name = waiting.pop(0)
        if ranges := ranges_for(shape_of(name)):
            make(partial(mixed, name=name, ranges=ranges))
            waiting += [low_level_of(name)] * ranges.mixes_low
            beyond_bends |= set() if ranges.is_capped else {high_level_of(name)}
    for name in [control.name for control in current.controls]:
        if change := _splitting(shape_of(name), name in beyond_bends):
            make(change)
    return _finished(current, model, changes) if changes else model


def _splitting(shape: Shape, is_beyond_bend: bool) -> Change | None:
    """Return the split of a concave control at its kinks, if it has any.

    A level that `is_beyond_bend` may begin with the last sliver of that bend. It is steepest there, which is harmless.
    A level that a limit may cap ranges over the whole bend, and only its kinks need be concave.
    """
    breaks = [each for each in shape.breaks() if each.share > 0]
    if not breaks:
        return None
    if is_beyond_bend or not shape.bends()[0].any():
        return partial(split, name=shape.control.name, breaks=breaks)
    is_level = shape.control.name in restatement_of(shape.model).levels
    if is_level and all(map(shape.is_concave_kink, breaks)):
        return partial(split, name=shape.control.name, breaks=breaks, has_bend=True)
    return None


def _changed(model: Model, changes: list[Change]) -> Model:
    for change in changes:
        model = change(model)
    return model


def _mixing_weight(low: Phase, high: Phase) -> Expr:
    """Return how evenly two levels share the time, from 0 to 1. It is 0 if they are one, as where a limit caps both."""
    are_alike = ufl.lt(abs(high.effort - low.effort), _ALIKE * abs(high.effort))
    return ufl.conditional(are_alike, 0, 4 * low.share * high.share)


def _finished(model: Model, stated: Model, changes: list[Change]) -> Model:
    """Add the mean effort of each control that was replaced, and what describes each mixture."""
    assert model.restatement is not None
    reported = list(model.restatement.reported)
    for control in stated.controls:
        phases = model.restatement.phases.get(control.name, ())
        if phases:
            mean = sum((phase.share * phase.effort for phase in phases), ZERO)
            reported.append(Reported(f"effort_{control.name}", control.on, mean))
        # However many levels there are, an optimum alternates between two at a time.
        pairs = [(_mixing_weight(low, high), low, high) for low, high in combinations(phases, 2)]
        terms = [[weight * each for each in (1, high.share, low.effort, high.effort)] for weight, low, high in pairs]
        for kind, parts in zip(MIXING, zip(*terms, strict=True), strict=False):
            reported.append(Reported(f"{kind}_{control.name}", control.on, sum(parts, ZERO)))

    def rebuilt(name: str, value: float) -> Model:
        assert stated.rebuilt is not None
        return _changed(stated.rebuilt(name, value), changes)

    return replace(model, restatement=replace(model.restatement, reported=tuple(reported)), rebuilt=rebuilt)
