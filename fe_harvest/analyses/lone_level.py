"""Where to try next, in the search for the best level of a lone control.

Each trial is a whole simulation, so all that the earlier ones tell is used. While the stock changes smoothly, the next
level is the top of the parabola through the best trial and its neighbours, or the root of the secant of a limit's
slack if that comes first. Beside a collapse the value has cliffs, and a side of the bracket is halved: that of
the collapse first, and else the wider.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fe_harvest.problem.discretisation import Trial


@dataclass(frozen=True)
class LoneLevelSettings:
    """The lengths of the steps, as shares of the best level."""

    first_step: float = 0.1
    #: A parabola is followed for at most so many times the distance of its farthest trial.
    reach: float = 4.0
    #: A step that would cover more than this share of the way to a worse trial covers half of it.
    crowded: float = 0.9
    #: A kink may hide this many times the gain that is negligible.
    hidden: float = 10.0
    #: Beside a cliff the search ends when the trials on both sides are this near, and a limit within a tenth of that.
    resolution: float = 0.025


SETTINGS = LoneLevelSettings()


class _Side(NamedTuple):
    """What is known on one side of the best level."""

    sign: int
    #: The distances of the trials there, nearest first.
    tried: list[float]
    #: The distances to the end of the range, and to where a limit is expected to bind.
    to_end: float
    to_limit: float
    #: Whether a stock is exhausted either at the best level or at the nearest trial, but not at both.
    has_collapse: bool


@dataclass(frozen=True)
class LoneLevel:
    trials: Mapping[float, Trial]
    #: The best level so far that keeps the limits, and the least and the greatest that are allowed.
    best: float
    range: tuple[float, float]
    #: The size of a level, where the best is 0.
    unit: float
    #: The gain that is not worth a trial.
    negligible: float
    #: The slack that is aimed at where a limit binds.
    least_slack: float

    def next(self) -> float | None:
        """Return the level to try, or None if the best is a local maximum."""
        sides = [self._side(1), self._side(-1)]
        step = self._on_parabola(sides) if self.is_smooth else self._halving(sides)
        level = min(max(self.best + step, self.range[0]), self.range[1])
        return None if level in self.trials else level

    @property
    def is_smooth(self) -> bool:
        near = (self.trials[level] for level in (self.best, *self._nearest))
        return not any(trial.is_abrupt or not math.isfinite(trial.value) for trial in near)

    @property
    def _size(self) -> float:
        return abs(self.best) or self.unit

    @property
    def _nearest(self) -> list[float]:
        """The two other levels that tell most about the best: its neighbours, or else the two nearest."""
        below = sorted((level for level in self.trials if level < self.best), reverse=True)
        above = sorted(level for level in self.trials if level > self.best)
        return [below[0], above[0]] if below and above else (below or above)[:2]

    def _side(self, sign: int) -> _Side:
        distances = {level: sign * (level - self.best) for level in self.trials if level != self.best}
        slack = self.trials[self.best].slack
        to_limit = math.inf
        has_collapse = False
        if distances:
            other = min(distances, key=lambda level: (distances[level] < 0, abs(distances[level])))
            has_collapse = distances[other] > 0 and self.trials[other].exhausts != self.trials[self.best].exhausts
            fall = (slack - self.trials[other].slack) / distances[other]
            if fall > 0 and math.isfinite(self.trials[other].value):
                to_limit = max(slack - self.least_slack, 0.0) / fall
        tried = sorted(distance for distance in distances.values() if distance > 0)
        return _Side(sign, tried, abs(self.range[sign > 0] - self.best), to_limit, has_collapse)

    def _on_parabola(self, sides: list[_Side]) -> float:
        offsets = [level - self.best for level in self._nearest]
        if not offsets:
            return self._halving(sides)
        rises = [self.trials[level].value - self.trials[self.best].value for level in self._nearest]
        slope = rises[0] / offsets[0]
        bend = (slope - rises[1] / offsets[1]) / (offsets[1] - offsets[0]) if len(offsets) > 1 else 0.0
        slope += bend * offsets[0]
        side = sides[1] if slope < 0 else sides[0]
        to_top = abs(slope) / (2 * bend) if bend > 0 else math.inf
        step = min(to_top, side.to_limit, side.to_end, SETTINGS.reach * max(map(abs, offsets)))
        if step * (abs(slope) - bend * step) <= self.negligible:
            if len(offsets) == 1:
                return self._beside_lone_neighbour(offsets[0])
            # The top is misplaced by about this, since the value is no parabola.
            doubt = abs(offsets[0] * offsets[1]) / self._size
            if bend <= 0 or bend * (doubt - max(to_top - step, 0.0)) * doubt <= self.negligible:
                return self._towards_kink(sides)
            step = max(step, math.sqrt(self.negligible / bend))
            side = max(sides, key=lambda each: (min(each.to_limit, each.to_end, step), each is side))
            step = min(step, side.to_limit)
        if side.tried and step > SETTINGS.crowded * side.tried[0] and step != side.to_limit:
            step = side.tried[0] / 2
        return side.sign * step

    def _towards_kink(self, sides: list[_Side]) -> float:
        """Return a step to where a kink could hide a gain, if there is such a place.

        A concave value rises beyond the best level no faster than it rose towards it.
        """
        for side, other in (sides, sides[::-1]):
            if side.tried and other.tried:
                behind = min(self.trials, key=lambda level: abs(self.best + other.sign * other.tried[0] - level))
                slope = (self.trials[self.best].value - self.trials[behind].value) / other.tried[0]
                hidden = SETTINGS.hidden * self.negligible
                if slope * min(side.tried[0], side.to_limit) > hidden:
                    return side.sign * min(side.tried[0], hidden / slope) / 2
        return 0.0

    def _beside_lone_neighbour(self, offset: float) -> float:
        """A top may lie between two trials, whatever their values. A third tells, if the second was not near."""
        return 0.0 if abs(offset) <= SETTINGS.resolution * self._size else offset / 2

    def _halving(self, sides: list[_Side]) -> float:
        finest = SETTINGS.resolution * self._size
        steps = []
        for side, other in (sides, sides[::-1]):
            if side.tried:
                step = side.tried[0] / 2 if side.tried[0] > finest else 0.0
            else:
                step = SETTINGS.first_step * self._size * 2 ** max(len(other.tried) - 1, 0)
            if side.to_limit < (side.tried[0] if side.tried else step):
                step = side.to_limit if side.to_limit > finest / 10 else 0.0
            step = min(step, side.to_end)
            steps.append((side.has_collapse and step > 0, step, side.sign))
        _, step, sign = max(steps)
        return sign * step
