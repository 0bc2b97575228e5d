"""What the data say of the parameters, of the stock's past, and of MSY."""

from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.analyses.fitting.profiles import QUANTILE, End, interval_ends
from fe_harvest.analyses.fitting.search import Optimum, trust_settings, whole
from fe_harvest.analyses.fitting.sustained_yield import SustainedYield
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import reading
from fe_harvest.problem.summaries import Estimate
from fe_harvest.runtime import journal
from fe_harvest.solvers.batched_newton import Minimum, minimised


@dataclass(frozen=True)
class UncertaintySettings:
    """The steps of differences, and the years of the retrospective."""

    of_stock: float = 1e-4
    of_yield: float = 1e-2
    peels: int = 5


_SETTINGS = UncertaintySettings()
DERIVED = ("stock_today", "msy", "stock_at_msy")


class Uncertainty:
    """It is measured about the `working` optimum, and moved to the `final` one, which may be on a finer grid."""

    def __init__(self, working: Optimum, final: Optimum) -> None:
        self.working = working
        self.final = final
        self.past = past = working.likelihood.past
        self.covariance = working.covariance
        x = working.best.x
        latent = working.likelihood.latent(x)
        self._point = np.append(x, latent.mode)
        directions = np.vstack([np.eye(len(x)), latent.slopes])
        steps = np.column_stack(
            [0 * self._point, directions, np.eye(len(self._point))[:, len(x) :] * latent.covariance.any()]
        )
        courses = past.courses(self._point[:, None] + _SETTINGS.of_stock * steps)
        stocks = {name: courses[reading("stock", name)] for name in past.simulator.vocabulary.species}
        #: By species, and by None for all: the logarithm's derivatives by period in the parameters, and in the noise.
        self._slopes: dict[str | None, list[Array]] = {}
        for name, each in [*stocks.items(), (None, np.sum(list(stocks.values()), axis=0))]:
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num((each[:, 1:] / each[:, :1] - 1) / _SETTINGS.of_stock, posinf=0.0, neginf=0.0)
            self._slopes[name] = np.split(slopes, [len(x)], axis=1)
        self._of_noise = latent.covariance
        journal.say("finding MSY")
        self._yield = SustainedYield(past, self._point)

    def _stock_covariance(self, slopes: list[Array]) -> Array:
        by_parameter, by_noise = slopes
        return np.asarray(by_parameter @ self.covariance @ by_parameter.T + by_noise @ self._of_noise @ by_noise.T)

    def band(self, species: str) -> Array:
        """Return by period the factor between a stock and the ends of its 95% band, by the delta method."""
        return np.exp(
            np.minimum(QUANTILE * np.sqrt(np.diag(self._stock_covariance(self._slopes[species])).clip(0)), 50)
        )

    def joint_covariance(self) -> Array:
        """Return that of the parameters, or of their logarithms, and then of the logarithms of today's stocks."""
        coordinates = self.past.coordinates
        size = len(coordinates.stated)
        today = [
            np.array([self._slopes[name][kind][-1] for name in self.past.simulator.vocabulary.species])
            for kind in (0, 1)
        ]
        return self._stock_covariance(
            [np.vstack([np.diag(coordinates.units)[:size], today[0]]), np.pad(today[1], ((size, 0), (0, 0)))]
        )

    def _today(self, x: Array) -> Array:
        likelihood = self.working.likelihood
        modes = np.column_stack([likelihood.latent(each).mode for each in x.T])
        courses = self.past.courses(np.vstack([x, modes]))
        stocks = (
            courses.get(reading("stock", name), np.nan * x)[-1] for name in self.past.simulator.vocabulary.species
        )
        return np.asarray(sum(stocks))

    def _yield_slopes(self, x: Array) -> tuple[Array, Array]:
        """Return MSY and its stock, and the derivatives of their logarithms."""
        size = len(self.past.coordinates.stated)
        steps = np.where(x + _SETTINGS.of_yield > self.past.coordinates.upper, -1, 1) * _SETTINGS.of_yield
        found = self._yield(x[:, None] + np.column_stack([0 * x, np.diag(steps)[:, :size]]))
        with np.errstate(all="ignore"):
            return found[:, 0], np.pad(np.log(found[:, 1:] / found[:, :1]) / steps[:size], ((0, 0), (0, len(x) - size)))

    def intervals(self, today: float) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        """Return the estimates of the parameters, and of what is derived from them. `today` is the final stock."""
        past = self.past
        coordinates = past.coordinates
        x = self.working.best.x
        size = len(coordinates.stated)
        shift = np.pad(self.final.best.x[:size] - x[:size], (0, len(x) - size))
        levels, slopes = self._yield_slopes(x)
        gradients = dict(zip(DERIVED, [self._slopes[None][0][-1], *slopes], strict=True))
        gradients = {
            name: each for name, each in gradients.items() if np.isfinite(each).all() and abs(each).max() > 1e-3
        }
        directions = [sign * each for each in (*np.eye(size, len(x)), *gradients.values()) for sign in (-1, 1)]
        likelihood = self.working.likelihood
        bounds = (coordinates.lower, coordinates.upper)
        ends = interval_ends(
            whole(likelihood), self.working.best, self.covariance, directions, bounds, trust_settings(likelihood)
        )
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        estimates = {name: self._of_parameter(i, pairs[i], shift) for i, name in enumerate(coordinates.stated)}
        points = np.column_stack([x, *(end.x for end in ends[2 * size :])])
        reached = np.vstack([self._today(points), self._yield(points)])
        values = np.append(today, levels)
        if (final := self.final.likelihood) is not likelihood and np.isfinite(levels).all():
            values[1:] = self._yield.on(final.past, np.append(self.final.best.x, final.latent(self.final.best.x).mode))
        derived = {}
        for row, (name, value) in enumerate(zip(DERIVED, values, strict=True)):
            if name not in gradients:
                continue
            place = list(gradients).index(name)
            with np.errstate(all="ignore"):
                widths = np.log(reached[row, 1 + 2 * place : 3 + 2 * place] / reached[row, 0])
            noise = self._slopes[None][1][-1] * (name == "stock_today")
            of_noise = float(noise @ self._of_noise @ noise)
            low, high = value * np.exp(np.array([-1, 1]) * np.sqrt(widths**2 + QUANTILE**2 * of_noise))
            is_closed = [
                end.is_closed and np.isfinite(width) for end, width in zip(pairs[size + place], widths, strict=True)
            ]
            error = np.sqrt(gradients[name] @ self.covariance @ gradients[name] + of_noise)
            if of_noise > error**2 / 2:
                # The last years' noise decides it more than any parameter does, so a profile in those says little.
                low, high = value * np.exp(np.array([-1, 1]) * QUANTILE * error)
                is_closed = [True]
            elif all(is_closed) and error < 1:
                # The profile is that of a linearisation, which ends short where the quantity bends along a ridge.
                low = min(low, value * np.exp(-QUANTILE * error))
                high = max(high, value * np.exp(QUANTILE * error))
            derived[name] = Estimate(
                value=value,
                standard_error=value * error,
                low=low,
                high=high,
                is_determined=bool(all(is_closed)),
            )
        return estimates, derived

    def _of_parameter(self, i: int, ends: tuple[End, End], shift: Array) -> Estimate:
        coordinates = self.past.coordinates
        stated = coordinates.parameters[i]
        x = self.final.best.x
        value = float(np.clip(self.past.problem.coordinates.values(x)[stated.name], stated.low, stated.high))
        low, high = (
            float(np.clip(coordinates.values(end.x + shift)[stated.name], stated.low, stated.high))
            if end.is_closed
            else bound
            for end, bound in zip(ends, (stated.low, stated.high), strict=True)
        )
        error = np.sqrt(self.covariance[i, i]) * coordinates.units[i] * (value if coordinates.is_logarithm[i] else 1.0)
        at_bound = "min" if x[i] <= coordinates.lower[i] else "max" if x[i] >= coordinates.upper[i] else None
        estimate = Estimate(
            value=value,
            standard_error=None if at_bound else float(error),
            low=low,
            high=high,
            is_determined=all(end.is_closed for end in ends) and not at_bound,
        )
        if at_bound:
            estimate["at_bound"] = at_bound
        return estimate

    def retrospective(self) -> tuple[Array, Values]:
        """Fit again without the data of the last one, two, … years. Return the cutoffs, and those fits' courses."""
        past = self.past
        likelihood = self.working.likelihood
        problem = past.problem
        times = np.concatenate([each.times for each in problem.series] + [each.times for each in problem.spawnings])
        length = past.dynamics.period
        cutoffs = length * (np.floor(times.max() / length + 1e-9) - np.arange(_SETTINGS.peels))
        cutoffs = cutoffs[[np.sum(times < each) > 2 * len(past.coordinates.stated) for each in cutoffs]]
        if not len(cutoffs):
            return cutoffs, {}
        journal.say("fitting without the last years")
        starts = [Minimum(self.working.best.x, hessian=self.working.best.hessian) for _ in cutoffs]
        settings = replace(trust_settings(likelihood), tolerance=1e-3, noise=30)
        bounds = (past.coordinates.lower, past.coordinates.upper)
        found = minimised(lambda points, problems: likelihood(points, cutoffs[problems]), starts, *bounds, settings)
        fits = [(each.x, cutoff) for each, cutoff in zip(found, cutoffs, strict=True) if each.is_converged]
        if len(fits) < len(cutoffs):
            journal.note(
                f"{len(cutoffs) - len(fits)} of the fits without the last years did not converge, and are left out."
            )
        points = np.column_stack(
            [self._point, *(np.append(x, likelihood.latent(x, cutoff).mode) for x, cutoff in fits)]
        )
        parameters = past.coordinates.values(points)
        return np.array([cutoff for _, cutoff in fits]), past.courses(points) | parameters
