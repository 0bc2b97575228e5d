"""The maximum of the likelihood: from several starts on the first grid, and then on finer ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.analyses.fitting.likelihood import Likelihood
from fe_harvest.analyses.fitting.problem import FitProblem
from fe_harvest.errors import SolverError
from fe_harvest.numerics.arrays import latin_hypercube
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.batched_newton import Minimum, Objective, TrustSettings, differenced, minimised


@dataclass(frozen=True)
class FitSettings:
    """How widely the maximum is sought, and how fine a grid it needs. Shifts are in standard errors."""

    #: So many starts are drawn within `reach` of the case's own values, if simulations are cheap and if they are not.
    starts: tuple[int, int] = (11, 3)
    reach: float = 1.5
    #: The time steps are halved, at most `most_halvings` times, until that shifts the estimates by less than this.
    resolved: float = 0.03
    most_halvings: int = 5
    #: Uncertainties are measured on the first mesh from which the finest shifts the estimates by less than this.
    comparable: float = 1.0
    #: From a relaxed optimum, the exact one is sought in so many steps. It may be at most `tightening` worse.
    tightening_steps: int = 8
    tightening: float = 0.5
    #: No direction has a variance above the inverse of this.
    least_curvature: float = 1e-4


_SETTINGS = FitSettings()


@dataclass(eq=False)
class Optimum:
    """The maximum of one likelihood."""

    likelihood: Likelihood
    best: Minimum

    @property
    def covariance(self) -> Array:
        """The inverse Hessian, with the parameters that end on a bound held there."""
        coordinates = self.likelihood.past.coordinates
        best = self.best
        assert best.hessian is not None
        is_free = (best.x > coordinates.lower) & (best.x < coordinates.upper)
        curvatures, axes = np.linalg.eigh(best.hessian[is_free][:, is_free])
        covariance = np.zeros(best.hessian.shape)
        covariance[np.ix_(is_free, is_free)] = (axes / np.maximum(curvatures, _SETTINGS.least_curvature)) @ axes.T
        return covariance

    def shift_to(self, other: "Optimum") -> float:
        """Return the distance to another optimum, in standard errors."""
        assert self.best.hessian is not None
        step = other.best.x - self.best.x
        return float(np.sqrt(abs(step @ self.best.hessian @ step)))


def trust_settings(likelihood: Likelihood) -> TrustSettings:
    tolerance = 1e-7 if likelihood.is_cheap else 1e-5
    return TrustSettings(tolerance, is_exact=likelihood.is_cheap, difference=likelihood.difference)


def whole(likelihood: Likelihood) -> Objective:
    """Return the objective of all the data."""
    return lambda points, problems: likelihood(points, np.full(len(problems), np.inf))


def first_points(problem: FitProblem, is_cheap: bool) -> Array:
    """Return the case's own values and others near them, as columns."""
    coordinates = problem.coordinates
    low = np.maximum(coordinates.lower, coordinates.start - _SETTINGS.reach)
    high = np.minimum(coordinates.upper, coordinates.start + _SETTINGS.reach)
    if problem.spawnings:
        # No simulation can fail, so the whole range is tried.
        low = coordinates.lower
        high = coordinates.upper
    count = _SETTINGS.starts[not is_cheap] * (4 if problem.spawnings else 1)
    shares = latin_hypercube(count, len(low))
    return np.column_stack([coordinates.start, *(low + shares * (high - low))])


def searched(likelihood: Likelihood, points: Array) -> tuple[Optimum, list[float]]:
    """Return the best optimum from these starts, and the objectives of the other local ones that were found."""
    coordinates = likelihood.past.coordinates
    starts = [Minimum(x) for x in points.T]
    journal.say(f"fitting from {len(starts)} starts")
    settings = replace(trust_settings(likelihood), are_rivals=True)
    found = sorted(
        minimised(whole(likelihood), starts, coordinates.lower, coordinates.upper, settings),
        key=lambda each: each.value,
    )
    if not np.isfinite(found[0].value):
        raise SolverError(
            "the past could not be simulated from any start, or some prediction or deviation is no number. Give "
            "[parameters] nearer to the truth, and check that each `sd` is positive"
        )
    best = found[0] if found[0].is_converged else polished(likelihood, found[0]).best
    others = [each.value for each in found[1:] if each.is_converged and each.value > best.value + 1e-3]
    return Optimum(likelihood, best), others


def polished(likelihood: Likelihood, start: Minimum) -> Optimum:
    """Return the optimum near a start."""
    coordinates = likelihood.past.coordinates
    (best,) = minimised(whole(likelihood), [start], coordinates.lower, coordinates.upper, trust_settings(likelihood))
    if not best.is_converged:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in coordinates.values(best.x).items())
        raise SolverError(f"the search for the best fit did not converge. It stopped at {values}")
    return Optimum(likelihood, best)


def tightened(relaxed: Optimum, exact: Likelihood) -> Optimum | None:
    """Return the optimum with the given totals met exactly, if there is one close by."""
    coordinates = exact.past.coordinates
    settings = replace(trust_settings(exact), most_steps=_SETTINGS.tightening_steps)
    start = Minimum(relaxed.best.x[: len(coordinates.names)])
    exact.past.periods.remembered = {}
    (best,) = minimised(whole(exact), [start], coordinates.lower, coordinates.upper, settings)
    return (
        Optimum(exact, best) if best.is_converged and best.value < relaxed.best.value + _SETTINGS.tightening else None
    )


def with_exact_hessian(optimum: Optimum) -> Optimum:
    likelihood = optimum.likelihood
    if likelihood.is_cheap:
        return optimum
    upper = likelihood.past.coordinates.upper
    hessian = differenced(whole(likelihood), optimum.best.x[:, None], np.zeros(1), upper, likelihood.difference)[2][0]
    if not np.isfinite(hessian).all():
        raise SolverError("the likelihood has no curvature at the best fit: the simulations beside it fail")
    return Optimum(likelihood, replace(optimum.best, hessian=hessian))


def refined(first: Optimum, on: Callable[[int, int], Likelihood], has_steps: bool) -> tuple[Optimum, Optimum, float]:
    """Return the optimum on which uncertainties are measured, that on the finest grid, and the shift by the steps."""
    working = final = with_exact_hessian(first)
    shift = 0.0
    for halvings in range(first.likelihood.past.halvings + 1, _SETTINGS.most_halvings + 1) if has_steps else ():
        journal.say("checking the fit on shorter steps")
        working = final
        final = polished(on(0, halvings), working.best)
        if (shift := working.shift_to(final)) < _SETTINGS.resolved:
            break
    meshes = first.likelihood.past.simulator.mesh_sizes()
    if len(meshes) > 1:
        halvings = working.likelihood.past.halvings
        journal.say(f"fitting on {meshes[-1]} nodes")
        final = polished(on(len(meshes) - 1, halvings), working.best)
        for mesh in range(1, len(meshes)):
            if working.shift_to(final) < _SETTINGS.comparable:
                break
            working = polished(on(mesh, halvings), final.best)
    return (with_exact_hessian(working) if working.likelihood is not first.likelihood else working), final, shift
