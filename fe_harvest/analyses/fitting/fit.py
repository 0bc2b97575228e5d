"""The verb `fit`, for any family: the search, the uncertainty, and the summary and tables."""

import functools
from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from fe_harvest.analyses.fitting import search
from fe_harvest.analyses.fitting.laplace import LaplaceLikelihood
from fe_harvest.analyses.fitting.likelihood import CATCH_ERROR, JointLikelihood, Likelihood
from fe_harvest.analyses.fitting.past import Past
from fe_harvest.analyses.fitting.problem import FitProblem
from fe_harvest.analyses.fitting.profiles import BetterFit
from fe_harvest.analyses.fitting.recruitment import RecruitLikelihood
from fe_harvest.analyses.fitting.uncertainty import Uncertainty
from fe_harvest.analyses.policies import GivenTotal
from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import Expr, Values, names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.dynamics import Simulator, reading
from fe_harvest.problem.outcome import Outcome, Summary, Table
from fe_harvest.runtime import journal
from fe_harvest.solvers.batched_newton import Minimum

#: A given catch that the best fit misses by more than this share cannot have been taken.
_MISSED = 3 * CATCH_ERROR
#: The search starts again at most so often from a better point that a profile has met.
_RESTARTS = 4
#: The share over which a kink in the recruitment is rounded at first, and by what each finer level divides it.
_FIRST_ROUNDING = 1e-2
_SHARPENING = 8.0
#: Another local optimum is mentioned if its log likelihood is within this of the best.
_RIVALLING = 2.0


def fit(
    simulator: Simulator, problem: FitProblem, comm: Comm, rounded: Callable[[Expr, float], Expr] | None = None
) -> Outcome:
    """`rounded` rounds the kinks of a recruitment formula over a share of the spawners."""
    with ExitStack() as grids:

        def past_on(mesh: int, halvings: int, is_fished: Array | None = None) -> Past:
            return grids.enter_context(closing(Past(simulator, problem, comm, mesh, halvings, is_fished)))

        starts = search.first_points(problem, simulator.is_cheap and not (problem.noises and problem.series))
        is_fished = None
        has_totals = any(isinstance(each, GivenTotal) for each in problem.policies.values())
        if has_totals and simulator.is_cheap and not problem.noises:
            factors = past_on(0, 0).first_factors(starts)
            is_fished = factors.any(axis=-1)
            starts = np.vstack([starts, np.log(factors.swapaxes(0, 1)[is_fished.T].clip(TINY))])

        @functools.cache
        def on(mesh: int, halvings: int) -> Likelihood:
            past = past_on(mesh, halvings, is_fished)
            if rounded and problem.spawnings:
                return RecruitLikelihood(past, lambda law: rounded(law, _FIRST_ROUNDING / _SHARPENING**halvings))
            return LaplaceLikelihood(JointLikelihood(past)) if problem.noises else JointLikelihood(past)

        if any(each.places is not None for each in problem.series):
            _require_water(on(len(simulator.mesh_sizes()) - 1, 0))
        stages = journal.Stages("fit")

        def first_search() -> Summary:
            optimum, others = search.searched(on(0, 0), starts)
            return {"x": optimum.best.x, "hessian": optimum.best.hessian, "others": others}

        found = stages(first_search)
        start = Minimum(np.array(found["x"]), hessian=np.array(found["hessian"]))
        has_steps = bool(problem.spawnings) or not simulator.is_yearly
        for _ in range(_RESTARTS):
            first = search.polished(on(0, 0), start)
            _require_catches(first)
            working, final, shift = search.refined(first, on, has_steps)
            exact = None
            if is_fished is not None:
                exact = search.tightened(final, JointLikelihood(past_on(0, final.likelihood.past.halvings)))
            try:
                outcome = _described(Uncertainty(working, exact or final))
            except BetterFit as better:
                start = Minimum(better.x)
                continue
            rivals = [each - first.best.value for each in found["others"]]
            if close := [each for each in rivals if 0 < each < _RIVALLING]:
                journal.note(
                    f"Other parameters fit nearly as well: a second local optimum is only {min(close):.2g} behind."
                )
            if is_fished is not None and not exact:
                journal.note(
                    f"The stock's past is so sensitive to the given totals that they were taken as known to "
                    f"{CATCH_ERROR:.0%}, and not exactly."
                )
            outcome.summary["step_shift"] = shift
            return outcome
    raise SolverError(f"the profiles kept finding better fits than the best, {_RESTARTS} times running")


def _require_water(likelihood: Likelihood) -> None:
    assert isinstance(likelihood, JointLikelihood)
    for prediction in (each for each in likelihood.predictions if each.on_land):
        (line, distance), *others = prediction.on_land
        raise InputError(
            f"{prediction.series.source}, line {line}: the station lies on land, about {distance:.3g} from the water"
            + f". So do {len(others)} more" * bool(others)
            + f". Correct it, or name the places' system with observations.{prediction.series.name}.crs"
        )


def _point_of(optimum: search.Optimum) -> Array:
    return np.append(optimum.best.x, optimum.likelihood.latent(optimum.best.x).mode)[:, None]


def _require_catches(optimum: search.Optimum) -> None:
    past = optimum.likelihood.past
    if not (targets := past.periods.policies.targets):
        return
    misses = past.courses(_point_of(optimum))["misses"][..., 0]
    number, target = np.unravel_index(np.argmax(abs(misses)), misses.shape)
    if misses[number, target]:
        time = number * past.dynamics.period
        control, total, *_ = targets[target]
        source = past.problem.source_of(control, float(time))
        where = f"{source}: " if source else ""
        words = (
            f"{where}the {total} of {past.problem.first_year + time:g} is out of reach. The best "
            f"fit within the bounds gives {np.exp(misses[number, target]):.1%} of it"
        )
        if abs(misses[number, target]) > _MISSED:
            raise InputError(f"{words}. Check that value, the ranges under [estimate], and the bounds of {control}")
        if not past.is_relaxed:
            journal.note(f"A bound of {control} holds the estimates. {words}.")


def _described(uncertainty: Uncertainty) -> Outcome:
    final = uncertainty.final
    past = final.likelihood.past
    problem = past.problem
    coordinates = problem.coordinates
    size = len(coordinates.names)
    species = past.simulator.vocabulary.species
    point = _point_of(final)
    courses = {name: each[..., 0] for name, each in past.courses(point).items()}
    estimates, derived = uncertainty.intervals(sum(float(courses[reading("stock", name)][-1]) for name in species))
    if "msy" not in derived and not problem.spawnings:
        journal.note(
            "No MSY was found that the estimates bear on: under constant effort the catch has no settled peak."
        )
    inputs = past.inputs(past.values(point))
    values = past.until_today.values_in(inputs, max(problem.periods - 1, 0))
    state = past.simulated(past.until_today, point).state if problem.periods else past.dynamics.start(values, 1)[0]
    outcome = past.dynamics.described(state, problem.periods, values)
    log_likelihood = float(coordinates.penalty(coordinates.values(final.best.x))) - final.best.value
    free_deviations = sum(
        not any(noise.name in names_in(each.law) for noise in problem.noises) for each in problem.spawnings
    )
    covariance = uncertainty.covariance[:size, :size]
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlations = covariance / np.outer(deviations, deviations)
    outcome.summary = {
        "estimates": estimates,
        "derived": derived,
        "correlations": {
            name: dict(zip(coordinates.names, row, strict=True))
            for name, row in zip(coordinates.names, correlations, strict=True)
        },
        "log_likelihood": log_likelihood,
        "aic": 2 * (len(estimates) + free_deviations - log_likelihood),
        "today": outcome.summary,
        "first_year": problem.first_year,
        "covariance": {
            "parameters": coordinates.names,
            "is_logarithm": coordinates.is_logarithm,
            "ranges": [[each.low, each.high] for each in coordinates.parameters],
            "species": species,
            "matrix": uncertainty.joint_covariance(),
        },
        "series": _add_series(outcome, final),
    } | ({"mesh": facts} if (facts := past.dynamics.facts()) else {})
    if any(each.prior for each in coordinates.parameters):
        outcome.summary["log_posterior"] = -final.best.value
    if problem.periods:
        last = {name: float(courses[reading("effort", name)][-1]) for name in past.simulator.vocabulary.controls}
        last |= {each.total: float(courses[each.total][-1]) for each in past.periods.policies.targets}
        outcome.summary |= {"until": problem.first_year + problem.periods * past.dynamics.period, "last": last}
        noises = {each.name: inputs.by_period[each.name] for each in problem.noises}
        outcome.tables["history"] = _history(uncertainty, courses, noises)
    _add_retrospective(outcome, uncertainty)
    return outcome


def _add_series(outcome: Outcome, final: search.Optimum) -> list[Summary]:
    problem = final.likelihood.past.problem
    fits = final.likelihood.fitted(final.best.x)
    tables: list[tuple[str, str, Table]] = []
    for spawning in problem.spawnings:
        table = {"year": problem.first_year + spawning.times, "ssb": spawning.ssb, "observed": spawning.recruits}
        tables.append(
            (f"recruits of {spawning.stock}" if len(problem.spawnings) > 1 else "recruits", "lognormal", table)
        )
    for series in problem.series:
        table = {"year": problem.first_year + series.times}
        table |= {} if series.places is None else dict(zip("xyz", series.places.T, strict=False))
        table |= {} if series.ages is None else {"age": series.ages}
        tables.append((series.name, series.error, table | {"observed": series.values}))
    found = []
    for number, ((name, error, table), fitted) in enumerate(zip(tables, fits, strict=True)):
        outcome.tables[f"series-{number}"] = table | {
            "predicted": fitted.predicted,
            "sd": fitted.sd,
            "residual": fitted.residuals,
        }
        # The mean residual of each time, whose correlation shows runs of good or bad years.
        _, time_of = np.unique(table["year"], return_inverse=True)
        means = np.bincount(time_of, fitted.residuals) / np.bincount(time_of)
        lagged = float(means[1:] @ means[:-1] / (means @ means or 1.0))
        found.append(
            {"name": name, "error": error, "count": len(fitted.sd), "times": len(means), "autocorrelation": lagged}
        )
    return found


def _history(uncertainty: Uncertainty, courses: Values, noises: Values) -> Table:
    """The last row is today, which has a stock and no catch yet."""
    past = uncertainty.past
    count = past.problem.periods
    vocabulary = past.simulator.vocabulary
    table: Table = {"year": past.problem.first_year + past.dynamics.period * np.arange(count + 1)}
    for name in vocabulary.species:
        stock = courses[reading("stock", name)]
        band = uncertainty.band(name)
        table |= {f"stock_{name}": stock, f"low_stock_{name}": stock / band, f"high_stock_{name}": stock * band}
    by_period = {f"catch_{name}": courses[reading("catch", name)] for name in vocabulary.species}
    by_period |= {f"effort_{name}": courses[reading("effort", name)] for name in vocabulary.controls}
    by_period |= {f"noise_{name}": each[:count, 0] for name, each in noises.items()}
    by_period["mean_stock"] = courses["mean stock"]
    by_period["harvest_rate"] = (
        sum(courses[name] for name in past.catch_names()) / past.dynamics.period / courses["mean stock"]
    )
    return table | {header: np.append(column, np.nan) for header, column in by_period.items()}


def _add_retrospective(outcome: Outcome, uncertainty: Uncertainty) -> None:
    """Mohn's rho is the mean share by which a fit's last stock differs from what all the data say of that year."""
    past = uncertainty.past
    problem = past.problem
    cutoffs, courses = uncertainty.retrospective()
    if not len(cutoffs):
        return
    table = {"data_before": problem.first_year + cutoffs} | {
        name: courses[name][1:] for name in past.coordinates.stated
    }
    outcome.tables["retrospective-estimates"] = table
    if not problem.periods:
        return
    stocks = np.sum([courses[reading("stock", name)] for name in past.simulator.vocabulary.species], axis=0)
    ends = np.round(cutoffs / past.dynamics.period).astype(int)
    rows = np.arange(len(stocks))
    table = {"year": outcome.tables["history"]["year"], "all the data": stocks[:, 0]}
    for column, (end, year) in enumerate(zip(ends, problem.first_year + cutoffs, strict=True), 1):
        table[f"data before {year:g}"] = np.where(rows <= end, stocks[:, column], np.nan)
    outcome.tables["retrospective"] = table
    outcome.summary["mohns_rho"] = float(np.mean(stocks[ends, 1 + np.arange(len(ends))] / stocks[ends, 0] - 1))
