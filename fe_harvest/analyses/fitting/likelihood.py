"""Minus the log likelihood of the observations, with its gradient by the adjoint.

A lognormal error is a normal one of the logarithms. A zero has no logarithm, so it counts as anything below the least
value that the series has seen. A given catch that the stock cannot yield is penalised, which leads the search away.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from scipy import sparse

from fe_harvest.analyses.fitting.past import Past
from fe_harvest.analyses.fitting.predictions import Prediction
from fe_harvest.analyses.fitting.problem import LOG_ROOT_TWO_PI, Series
from fe_harvest.analyses.periods import Course
from fe_harvest.numerics.formulas import add_to
from fe_harvest.numerics.kernel import Kernel, Numbers, Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.tracing import TRACED, with_pullback

#: The penalty is that of an observed catch with an error of this share.
CATCH_ERROR = 0.01
_LEAST_PREDICTION = 1e-300


class Latent(NamedTuple):
    """The most likely noise at some parameters, its derivative in them, and its covariance given them."""

    mode: Array
    slopes: Array
    covariance: Array


class Fitted(NamedTuple):
    """One series at the estimates."""

    predicted: Array
    sd: Array
    #: In standard deviations.
    residuals: Array


class Likelihood(ABC):
    past: Past
    #: Whether a batch costs hardly more than one point, so that Hessians are cheap; and their step.
    is_cheap: bool
    difference: float = 1e-5

    @abstractmethod
    def __call__(self, points: Array, cutoffs: Array) -> tuple[Array, Array]:
        """Return the objective, priors included, and its gradient. Each point counts the data before its cutoff."""

    @abstractmethod
    def fitted(self, x: Array) -> list[Fitted]: ...

    def latent(self, x: Array, cutoff: float = np.inf) -> Latent:
        count = self.past.noise_size
        return Latent(np.zeros(count), np.zeros((count, len(x))), np.zeros((count, count)))


@primitive
def _log_normal_below(z: Array) -> Array:
    from scipy.special import log_ndtr

    return np.asarray(log_ndtr(z))


defvjp(_log_normal_below, lambda log, z: lambda g: g * np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI - log))


class JointLikelihood(Likelihood):
    """That of the observations and of the noise, which its points hold too."""

    def __init__(self, past: Past) -> None:
        self.past = past
        self.is_cheap = past.simulator.is_cheap
        self.difference = 1e-5 if self.is_cheap else 1e-4
        if past.is_relaxed:
            # The small error of the catches makes the curvature steep, and no inner iteration blurs the gradient.
            self.difference = 1e-7
        periods = past.periods
        self.predictions: list[Prediction] = []
        for series in past.problem.series:
            self.predictions.append(
                Prediction(series, periods, self.predictions[-1].span.stop if self.predictions else 0)
            )
        periods.sampling = {
            name: [
                sparse.vstack([each.sampling(name, number) for each in self.predictions], format="csr")
                for number in range(periods.count)
            ]
            for name in periods.drive.local
        }
        self._deviations = [Kernel([each.sd]) for each in past.problem.series]
        self._whole = sorted({name for each in self.predictions for name in each.whole})

    def _results(self, course: Course) -> Values:
        results = {f"readings {name}": course.readings[name] for name in self._whole}
        return results | {f"samples {name}": each for name, each in course.samples.items()} | {"misses": course.misses}

    def _compared(self, points: Numbers, results: Values) -> list[Fitted]:
        parameters = {**self.past.simulator.parameters, **self.past.coordinates.values(points)}
        readings, samples = (_of_kind(results, kind) for kind in ("readings", "samples"))
        found = []
        for prediction, deviation in zip(self.predictions, self._deviations, strict=True):
            series = prediction.series
            predicted = prediction(parameters, readings, samples, np.shape(points)[1])
            columns = {name: each[:, None] for name, each in series.columns.items()}
            sd = deviation(parameters | columns, TRACED)[0] + np.zeros(np.shape(predicted))
            if series.error == "normal":
                errors = series.values[:, None] - predicted
            else:
                errors = np.log(_at_least_seen(series))[:, None] - anp.log(anp.maximum(predicted, _LEAST_PREDICTION))
            found.append(Fitted(predicted, sd, errors / sd))
        return found

    def _loss(self, given: Values, cutoffs: Array) -> Values:
        past = self.past
        points = given["points"]
        noise = points[len(past.coordinates.names) :]
        loss = past.coordinates.penalty(past.coordinates.values(points)) + anp.sum(
            noise**2 / 2 + LOG_ROOT_TWO_PI, axis=0
        )
        for series, fitted in zip(past.problem.series, self._compared(points, given), strict=True):
            terms = fitted.residuals**2 / 2 + anp.log(fitted.sd) + LOG_ROOT_TWO_PI
            if series.error == "lognormal" and not series.values.all():
                terms = anp.where(series.values[:, None] > 0, terms, -_log_normal_below(fitted.residuals))
            loss = loss + anp.sum(anp.where(series.times[:, None] < cutoffs, terms, 0.0), axis=0)
        starts = past.dynamics.period * np.arange(past.periods.count)
        counts = (starts[:, None] < np.minimum(cutoffs, past.problem.periods * past.dynamics.period))[:, None]
        return {"loss": loss + anp.sum(counts * (given["misses"] / CATCH_ERROR) ** 2 / 2, axis=(0, 1))}

    def _batch(self, points: Array, cutoffs: Array) -> Values:
        past = self.past
        values, to_points = with_pullback(lambda given: past.values(given["points"]), {"points": points})
        inputs = past.inputs(values)
        course = past.periods.simulated(inputs, keep=True)
        found, to_results = with_pullback(
            lambda given: self._loss(given, cutoffs), self._results(course) | {"points": points}
        )
        weights = to_results({"loss": 1.0})
        by_kind = {kind: _of_kind(weights, kind) for kind in ("readings", "samples")}
        derivatives = past.periods.gradient(inputs, course, {**by_kind, "misses": weights["misses"]})
        pulled = to_points(add_to(derivatives.fixed, derivatives.by_period))
        return found | {"gradient": weights["points"] + pulled["points"]}

    def __call__(self, points: Array, cutoffs: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            found = self.past.mapped(lambda columns: self._batch(points[:, columns], cutoffs[columns]), len(cutoffs))
        return found.get("loss", np.nan * np.ones(len(cutoffs))), found.get("gradient", np.nan * points)

    def fitted(self, x: Array) -> list[Fitted]:
        point = x[:, None]
        course = self.past.simulated(self.past.periods, point)
        with np.errstate(all="ignore"):
            return [Fitted(*(each[:, 0] for each in found)) for found in self._compared(point, self._results(course))]


def _of_kind(results: Values, kind: str) -> Values:
    return {name.removeprefix(f"{kind} "): each for name, each in results.items() if name.startswith(f"{kind} ")}


def _at_least_seen(series: Series) -> Array:
    return np.where(series.values > 0, series.values, series.values[series.values > 0].min())
