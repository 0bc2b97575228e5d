"""The likelihood of an assessment's recruits, given its spawners and a recruitment formula.

If the formula holds a noise, each year's value of it follows from that year's recruits R. The likelihood of ln R is
then that of the noise, times |∂noise/∂ln R|. Without one the error is lognormal, with the deviation that fits best.
A kink, such as a hockey stick's, is rounded, and less so on each finer level.
"""

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np
import ufl
from autograd.tracer import getval

from fe_harvest.analyses.fitting.likelihood import Fitted, Likelihood
from fe_harvest.analyses.fitting.past import Past
from fe_harvest.analyses.fitting.problem import LOG_ROOT_TWO_PI, Spawning
from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import Expr, Kernel, Numbers, Values, derivative, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.numerics.tracing import TRACED, with_pullback

#: The most steps of Newton's method for a year's noise, and the change of ln R at which it ends.
_MOST_STEPS = 40
_TOLERANCE = 1e-11


class RecruitLikelihood(Likelihood):
    is_cheap = True
    difference = 1e-7

    def __init__(self, past: Past, rounded: Callable[[Expr], Expr]) -> None:
        self.past = past
        self._laws = []
        for spawning in past.problem.spawnings:
            noises = [each for each in past.problem.noises if each.name in names_in(spawning.law)]
            if len(noises) > 1:
                raise InputError(
                    f"the recruits of {spawning.stock} cannot tell {noises[0].name} from {noises[1].name}: keep one"
                )
            law = ufl.ln(rounded(spawning.law))
            kernel = Kernel([law, *(derivative(law, each.name) for each in noises)])
            self._laws.append((spawning, noises[0] if noises else None, kernel))

    def _terms(self, number: int, points: Numbers, cutoffs: Array) -> tuple[Fitted, Numbers]:
        """Return one stock's fit, and each year's part of the objective."""
        spawning, noise, kernel = self._laws[number]
        zeros = np.zeros((len(spawning.times), len(cutoffs)))
        parameters = {**self.past.simulator.parameters, **self.past.coordinates.values(points)}
        known = parameters | dict.fromkeys(TIMES, spawning.times[:, None]) | {"ssb": spawning.ssb[:, None]}
        observed = np.log(spawning.recruits)[:, None]
        usual = kernel(known, TRACED)[0] + zeros
        counts = spawning.times[:, None] < cutoffs
        if noise is None:
            sd = anp.sqrt(anp.sum(counts * (observed - usual) ** 2, axis=0) / counts.sum(axis=0)) + zeros
            residuals = (observed - usual) / sd
            return Fitted(anp.exp(usual), sd, residuals), counts * (residuals**2 / 2 + anp.log(sd) + LOG_ROOT_TWO_PI)
        value = _noise_of(kernel, {name: getval(each) for name, each in known.items()}, noise.name, observed + zeros)
        # One more step of Newton's method carries the noise's derivative.
        logarithm, slope = kernel(known | {noise.name: value}, TRACED)
        value = value + (observed - logarithm) / getval(slope)
        slope = kernel(known | {noise.name: value}, TRACED)[1] + zeros
        sd, correlation = noise.moments(parameters)
        memory = (correlation + zeros[1:]) ** _gaps(spawning)
        fresh = anp.concatenate([sd + zeros[:1], sd * anp.sqrt(1 - memory**2)])
        residuals = anp.concatenate([value[:1], value[1:] - memory * value[:-1]]) / fresh
        terms = residuals**2 / 2 + anp.log(fresh * anp.abs(slope)) + LOG_ROOT_TWO_PI
        return Fitted(anp.exp(usual), sd * anp.abs(slope), residuals), counts * terms

    def __call__(self, points: Array, cutoffs: Array) -> tuple[Array, Array]:
        coordinates = self.past.coordinates

        def loss(given: Values) -> Values:
            stocks = (anp.sum(self._terms(i, given["x"], cutoffs)[1], axis=0) for i in range(len(self._laws)))
            return {"loss": sum(stocks, coordinates.penalty(coordinates.values(given["x"])))}

        found, pullback = with_pullback(loss, {"x": points})
        return found["loss"], pullback({"loss": 1.0})["x"]

    def fitted(self, x: Array) -> list[Fitted]:
        found = (self._terms(i, x[:, None], np.array([np.inf]))[0] for i in range(len(self._laws)))
        return [Fitted(*(each[:, 0] for each in fitted)) for fitted in found]


def _gaps(spawning: Spawning) -> Array:
    return np.diff(spawning.times).round().astype(int)[:, None]


def _noise_of(kernel: Kernel, known: Values, name: str, observed: Array) -> Array:
    """Return the noise that gives these logarithms of the recruits, or NaN where none does."""
    value = np.zeros(observed.shape)
    step = value
    for _ in range(_MOST_STEPS):
        logarithm, slope = kernel(known | {name: value})
        # A step that has left the formula's range is halved.
        step = np.where(np.isfinite(logarithm), (observed - logarithm) / slope, -abs(step) / 2 * np.sign(value))
        value = value + step
        is_solved = abs(observed - logarithm) < _TOLERANCE
        if is_solved.all():
            break
    return np.where(is_solved, value, np.nan)
