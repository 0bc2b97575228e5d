"""Simple policies that owe nothing to an optimum of an age model, and what each earns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.model.fishery import inside
from fe_harvest.numerics.kernel import evaluate, names_in
from fe_harvest.numerics.parallel import Array

CONSTANT = "the best constant effort"
PULSES = "pulses"


@dataclass(frozen=True)
class RivalSettings:
    """The pulses that are tried. Stocking comes at the start of each period, and harvests at its end."""

    #: The periods as shares of a lifetime: in a quick look, and in a wide one.
    few_periods: tuple[float, ...] = (0.25, 0.5)
    many_periods: tuple[float, ...] = (0.1, 0.15, 0.2, 0.25, 0.35, 0.5, 0.6, 0.75, 0.85, 1.0)
    #: A pulse lasts one of these shares of its period, and a quick look takes the first.
    lengths: tuple[float, ...] = (0.25, 0.1)
    #: The best pulses of so many periods are rivals.
    kept: int = 3
    #: Where no constant effort pays, this share of each control's range stands in for it.
    modest: float = 0.3


_SETTINGS = RivalSettings()


class SimpleRival(NamedTuple):
    controls: list[Array]
    #: It is −∞ if the stock could not be computed.
    value: float


def simple_rivals(like: Trajectory, constant: Mapping[str, float], is_wide: bool) -> dict[str, SimpleRival]:
    """Return by name the best constant effort, the case's guess, and the best of some pulses."""
    path = like.like()
    model = path.scheme.model
    layout = path.layout
    blocks = layout.blocks

    def valued(arrays: list[Array]) -> SimpleRival:
        arrays = [np.clip(each, b.lower, b.upper) + np.zeros(b.shape) for each, b in zip(arrays, blocks, strict=True)]
        try:
            return SimpleRival(arrays, path.value(arrays, keep=False))
        except SolverError:
            return SimpleRival(arrays, -np.inf)

    terms = [model.from_stated(block.control.name) for block in blocks]
    known = dict.fromkeys(names_in(*terms), 1.0) | layout.known | dict(constant)
    levels = [np.asarray(evaluate(term, known)) for term in terms]
    rivals = {CONSTANT: valued(levels)}
    if any(block.control.guess is not None for block in blocks):
        rivals["the guess"] = valued(layout.start())
    if not any(constant.values()):
        levels = [inside(block.lower, block.upper, _SETTINGS.modest, block.unit) for block in blocks]
        rivals["a modest effort"] = valued(levels)

    def pulses(period: float, length: float) -> SimpleRival:
        """Raise each level by as much as its pulse is short, as far as its bounds allow."""
        phase = (path.times / period % 1)[:, None, None]
        arrays = []
        for level, block in zip(levels, blocks, strict=True):
            is_on = phase < length if block.control.stocking else phase > 1 - length
            arrays.append(level * is_on / length if block.shape[0] > 1 else level)
        return valued(arrays)

    periods = path.scheme.oldest * np.array(_SETTINGS.many_periods if is_wide else _SETTINGS.few_periods)
    if model.horizon:
        # The last period should end with the horizon.
        periods = np.unique(model.horizon / np.maximum(np.round(model.horizon / periods), 1))
    lengths = _SETTINGS.lengths if is_wide else _SETTINGS.lengths[:1]
    best = {period: max((pulses(period, each) for each in lengths), key=_value) for period in periods}
    ranked = sorted(best, key=lambda period: -best[period].value)[: _SETTINGS.kept]
    return rivals | {f"{PULSES} every {period:.3g}": best[period] for period in ranked}


def _value(rival: SimpleRival) -> float:
    return rival.value
