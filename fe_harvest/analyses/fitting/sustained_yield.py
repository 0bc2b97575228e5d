"""MSY and the stock at MSY, for many values of the parameters at once.

The last period of the past is repeated until the stock has settled, with its efforts multiplied by one factor. MSY is
the greatest catch over that factor. If nobody fished then, each control that takes fish gets the same effort.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.fitting.past import Past
from fe_harvest.analyses.policies import INTENSITY, level
from fe_harvest.numerics.kernel import Values, evaluate, names_in
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.dynamics import reading


@dataclass(frozen=True)
class YieldSettings:
    """How the greatest lasting catch is found. Factors are in logarithms."""

    #: The first scan has so many factors, this far apart. The best is then placed by parabolas through three.
    scanned: int = 9
    spacing: float = 0.7
    close: float = 0.02
    most_parabolas: int = 14
    #: The stock has settled once a period changes it by less than this share. It has so many periods for that.
    settled: float = 1e-6
    most_periods: int = 300
    #: Three periods whose changes are this parallel are extrapolated (Aitken), by at most this factor on the stock.
    parallel: float = 0.98
    leap: float = 3.0


_SETTINGS = YieldSettings()


class SustainedYield:
    """`point` holds the estimates and their noise, whose past gives the pattern of the efforts and a first stock."""

    def __init__(self, past: Past, point: Array, factor: float | None = None) -> None:
        """If the best `factor` is known from another grid, no scan is made."""
        self.past = past
        self._periods = periods = past.until_today
        course = past.simulated(periods, point[:, None])
        harvests = past.simulator.vocabulary.harvests
        is_idle = not any(course.readings[reading("effort", name)][periods.spans[-1]].any() for name in harvests)
        self._scaled = [level(name) for name in harvests] if is_idle else [INTENSITY]
        self._factors = {
            each.factor: factor for each, factor in zip(periods.policies.targets, course.factors[-1], strict=True)
        }
        self._state = course.state
        self._x = point[: len(past.coordinates.names), None]
        self.factor = 0.0
        if is_idle:
            uppers = [past.simulator.bounds(name)[1] for name in harvests]
            known = [each for each in uppers if each is not None and names_in(each) <= set(past.simulator.parameters)]
            self.factor = float(
                np.log(min((evaluate(each, past.simulator.parameters) for each in known), default=1.0) / 5)
            )
        if factor is not None:
            self.factor = factor
        self._found = factor is not None or self._scan()

    def on(self, past: Past, point: Array) -> Array:
        """Return MSY and its stock on another grid, at that grid's estimates."""
        other = SustainedYield(past, point, self.factor)
        return np.asarray(other(other._x)[:, 0])

    def _scan(self) -> bool:
        """Find the estimates' own factor. A scan whose best lies at an end moves on that way."""
        offsets = _SETTINGS.spacing * (np.arange(_SETTINGS.scanned) - _SETTINGS.scanned // 2)
        for _ in range(4):
            catches = np.nan_to_num(
                self._settled(np.repeat(self._x, len(offsets), axis=1), self.factor + offsets)[0], nan=-np.inf
            )
            # Beyond a bound the catch stays the same, so the least of equal factors counts.
            best = int(np.argmax(catches >= catches.max() - _SETTINGS.settled * 100 * abs(catches.max())))
            self.factor += offsets[best]
            if 0 < best < len(offsets) - 1:
                self.factor = float(self._placed(self._x, _SETTINGS.spacing / 2)[2][0])
                return bool(np.isfinite(self.factor))
        return False

    def __call__(self, x: Array) -> Array:
        """Return MSY for each unit of time and the stock at MSY, as two rows. They are NaN where none was found."""
        return self._placed(x, _SETTINGS.close)[:2] if self._found else np.full((2, x.shape[1]), np.nan)

    def _placed(self, x: Array, width: float) -> Array:
        """Return MSY, its stock and its factor."""
        count = x.shape[1]
        found = np.full((3, count), np.nan)
        factors = np.full(count, self.factor)
        widths = np.full(count, width)
        rows = np.arange(count)
        for _ in range(_SETTINGS.most_parabolas):
            tried = factors[rows, None] + widths[rows, None] * np.array([-1, 0, 1])
            below, here, above = (
                self._settled(np.repeat(x[:, rows], 3, axis=1), tried.ravel()).reshape(2, -1, 3).transpose(2, 0, 1)
            )
            slopes = (above - below) / 2
            bends = above - 2 * here + below
            with np.errstate(all="ignore"):
                shifts = np.where(bends[0] < 0, -slopes[0] / bends[0], np.sign(slopes[0]) * np.inf)
            shifts = np.where(here[0] > 0, np.nan_to_num(shifts, nan=-1.0, posinf=1e3, neginf=-1e3), -1e3)
            is_done = (abs(shifts) <= 1) & (widths[rows] <= _SETTINGS.close)
            found[:2, rows[is_done]] = (here + shifts * slopes + shifts**2 * bends / 2)[:, is_done]
            moves = np.clip(shifts * widths[rows], -_SETTINGS.spacing, _SETTINGS.spacing)
            factors[rows] += moves
            found[2, rows[is_done]] = factors[rows[is_done]]
            widths[rows] = np.where(abs(shifts) <= 1, np.maximum(widths[rows] / 5, _SETTINGS.close), widths[rows])
            if not len(rows := rows[~is_done]):
                break
        return found

    def _settled(self, x: Array, factors: Array) -> Array:
        """Return the lasting catch and mean stock as two rows."""
        found = self.past.mapped(lambda columns: self._batch(x[:, columns], factors[columns]), len(factors))
        return np.asarray(found.get("lasting", np.full((2, len(factors)), np.nan)))

    def _batch(self, x: Array, factors: Array) -> Values:
        past = self.past
        periods = self._periods
        dynamics = past.dynamics
        dynamics.close()
        number = periods.count - 1
        ones = np.ones(len(factors))
        values = periods.values_in(past.inputs(past.values(np.pad(x, ((0, past.noise_size), (0, 0))))), number)
        values |= {name: each * ones for name, each in self._factors.items()} | dict.fromkeys(
            self._scaled, np.exp(factors)
        )
        # A stock that the past has brought low might be caught below a threshold, so the larger one starts.
        states = [np.maximum(self._state * ones, dynamics.start(values, len(factors))[0])]

        def inner(a: Array, b: Array) -> Array:
            return np.asarray(total(dynamics.comm, (a * b).reshape(-1, len(factors)).sum(axis=0)))

        size = inner(states[0], states[0])
        with np.errstate(all="ignore"):
            for _ in range(_SETTINGS.most_periods):
                period = periods.period(states[-1], number, values, {}, None).period
                change = period.state - states[-1]
                is_open = inner(change, change) > _SETTINGS.settled**2 * np.maximum(
                    inner(period.state, period.state), size / 1e4
                )
                if not is_open.any():
                    break
                states = [*states[-2:], period.state]
                if len(states) == 3:
                    before = states[1] - states[0]
                    ratio = inner(change, before) / inner(before, before)
                    is_regular = (ratio < 1) & (
                        ratio > _SETTINGS.parallel * np.sqrt(inner(change, change) / inner(before, before))
                    )
                    leapt = period.state + change * np.where(is_regular, ratio / (1 - ratio), 0.0)
                    if is_regular[is_open].mean() > 0.5:
                        states = [
                            np.clip(
                                leapt, *np.sort([period.state / _SETTINGS.leap, period.state * _SETTINGS.leap], axis=0)
                            )
                        ]
        means = periods.quadratures[number].weights / dynamics.period
        stocks = [reading("stock", name) for name in past.simulator.vocabulary.species]
        lasting = [sum(means @ period.readings[name] for name in names) for names in (past.catch_names(), stocks)]
        return {"lasting": np.where(is_open, np.nan, lasting)}
