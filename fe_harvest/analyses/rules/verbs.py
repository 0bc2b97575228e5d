"""`simulate` under a rule or under chance, and `tune`, for any family."""

from contextlib import ExitStack, closing

import numpy as np

from fe_harvest.analyses.policies import INTENSITY, OTHERS, FreeShape, Policies, level
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.foresight import foresight
from fe_harvest.analyses.rules.free_shape import Knots
from fe_harvest.analyses.rules.futures import Futures, resolved
from fe_harvest.analyses.rules.options import catch_options, trade_off
from fe_harvest.analyses.rules.performance import Mean, Tally, tallied
from fe_harvest.analyses.rules.problem import RuleProblem
from fe_harvest.analyses.rules.search import Found, Search
from fe_harvest.numerics.kernel import Expr, evaluate, names_in
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.dynamics import Simulator
from fe_harvest.problem.outcome import Outcome, Summary
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_memory

#: Constant efforts are scanned in so many geometric steps, over this span below the upper bound or about 1.
_LEVELS = 12
_SPAN = (1e3, 1e6)
#: An effort is then sought up to so many times the best of that scan.
_REACH = 6.0
_CONSTANT_REPLICATES = 500
#: A rule of free shape gets its knots anew so many times, from so many replicates.
_PLACINGS = 2
_PLACING_REPLICATES = 200
#: The most periods that the table of the rule shows.
_SHOWN = 600
#: A tuned parameter this near an end of its range, as a share of it, is on that end.
_ON_END = 1e-6


def _futures(simulator: Simulator, problem: RuleProblem, comm: Comm) -> Futures:
    shapes = {name: each for name, each in problem.policies.items() if isinstance(each, FreeShape)}
    stated = {
        name: Knots(name).formula(each.sees) if isinstance(each, FreeShape) else each
        for name, each in problem.policies.items()
    }
    policies = Policies.of(stated, simulator.vocabulary, problem.rules, problem.live)
    policies.held |= {Knots(name).seen: each.sees for name, each in shapes.items()}
    knots = {symbol for name in shapes for symbol in Knots(name).constant(0.0)}
    return Futures(simulator, problem, policies, comm, {*problem.ranges, *knots})


def simulate(simulator: Simulator, problem: RuleProblem, comm: Comm) -> Outcome:
    futures, change = resolved(_futures(simulator, problem, comm), {})
    with closing(futures):
        return _described(tallied(futures, Stream.REPORTED, problem.replicates, {}), {}, change)


def _described(tally: Tally, settings: dict[str, float], step_change: float) -> Outcome:
    futures = tally.futures
    problem = futures.problem
    vocabulary = futures.simulator.vocabulary
    for target in futures.periods.policies.targets:
        if short := float(tally.mean(f"short {target.total}").mean()):
            journal.note(f"In {short:.2%} of the periods the stock or a bound did not allow the given {target.total}.")
    summary: Summary = {
        **tally.performance(),
        "is_mean": futures.is_mean,
        "replicates": 0 if problem.chance.is_certain else problem.replicates,
        "random_seed": problem.chance.seed,
        "periods": futures.count,
        "step_change": step_change,
        "catch_variability": tally.catch_variability,
        "collapsed": {name: float(tally.mean(f"collapsed {name}")) for name in vocabulary.species},
    }
    summary |= {"mesh": facts} if (facts := futures.dynamics.facts()) else {}
    summary |= {} if problem.first_year is None else {"first_year": problem.first_year}
    outcome = Outcome(summary, {"futures": tally.table()})
    headers = [header for header in tally.kept[0].columns if header.startswith(("stock_", "effort_", "catch_"))]
    outcome.tables["rule"] = {header: tally.sample(header)[:30].T.ravel()[:_SHOWN] for header in headers}
    if vocabulary.harvests and problem.rules:
        outcome.tables["trade-off"] = trade_off(futures, settings)
    if futures.simulator.is_yearly and futures.count > 1:
        outcome.tables["options"] = catch_options(futures, settings)
    return outcome


def _bounds(simulator: Simulator, control: str) -> tuple[float, float]:
    """Return a control's bounds as far as they are numbers. The family holds an effort within any others."""

    def number(bound: Expr | None, otherwise: float) -> float:
        is_number = bound is not None and names_in(bound) <= set(simulator.parameters)
        return float(evaluate(bound, simulator.parameters)) if is_number else otherwise

    lower, upper = simulator.bounds(control)
    return number(lower, -np.inf if lower is None else 0.0), number(upper, np.inf)


def _best_constant(futures: Futures, settings: dict[str, float]) -> tuple[Found, dict[str, tuple[float, float]]]:
    """Return the best constant efforts within the risks, and the ranges in which efforts are worth seeking."""
    journal.say("finding the best constant effort")
    simulator = futures.simulator
    bounds = {level(name): _bounds(simulator, name) for name in simulator.vocabulary.controls}
    fixed = (
        settings | {INTENSITY: 0.0, OTHERS: 0.0} | {name: low for name, (low, high) in bounds.items() if low >= high}
    )
    bounds = {name: each for name, each in bounds.items() if name not in fixed}
    if not bounds:
        return Found(fixed, True), {}
    low, high = np.array(list(bounds.values())).T
    origin = np.clip(0.0, low, high)
    span = _SPAN[not np.isfinite(high).all()]
    top = np.where(np.isfinite(high), high, origin + np.sqrt(span))
    wide = Search(
        futures, dict(zip(bounds, zip(origin, np.maximum(top, origin + 1e-9), strict=True), strict=True)), fixed
    )
    share = wide.scan(np.geomspace(1 / span, 1, _LEVELS)[:, None] * np.ones(len(bounds)))
    reach = _REACH * share * np.maximum(top - origin, origin - np.maximum(low, origin - 1))
    ranges = dict(
        zip(bounds, zip(np.maximum(low, origin - reach), np.minimum(high, origin + reach), strict=True), strict=True)
    )
    search = Search(futures, ranges, fixed)
    candidates = np.vstack([search.shares(wide.settings(share)), search.spread_out()])
    return search.best(candidates, min(futures.problem.replicates, _CONSTANT_REPLICATES)), ranges


def _best_rule(futures: Futures, settings: dict[str, float], ranges: dict[str, tuple[float, float]]) -> Found:
    """`ranges` are those of the constant efforts."""
    journal.say("finding the best rule")
    problem = futures.problem
    shapes = {name: Knots(name) for name, each in problem.policies.items() if isinstance(each, FreeShape)}
    of_knots = {
        knot: ranges[level(name)] for name, each in shapes.items() for knot in each.efforts if level(name) in ranges
    }
    found = Found(settings, True)
    for _ in range(_PLACINGS if shapes else 1):
        settings = dict(found.settings)
        if shapes:
            seen = tallied(futures, Stream.SEARCHED, min(problem.replicates, _PLACING_REPLICATES), settings)
            for knots in shapes.values():
                settings |= knots.placed(settings, seen.sample(knots.seen))
        search = Search(futures, problem.ranges | of_knots, settings)
        start = search.shares(settings)
        found = search.best(start[None] if shapes else np.vstack([start, search.spread_out()]), problem.replicates)
    return found


def tune(simulator: Simulator, problem: RuleProblem, comm: Comm) -> Outcome:
    shapes = {name: Knots(name) for name, each in problem.policies.items() if isinstance(each, FreeShape)}
    settings = {name: float(np.clip(simulator.parameters[name], *ends)) for name, ends in problem.ranges.items()}
    for name, knots in shapes.items():
        settings |= knots.constant(float(np.clip(0.0, *_bounds(simulator, name))))
    stages = journal.Stages("tune")
    with ExitStack() as grids:
        first = _futures(simulator, problem, comm)
        futures = grids.enter_context(closing(resolved(first, settings)[0]))
        needed = futures.count * futures.dynamics.bytes_kept * futures.batch_size * futures.sharing.size
        require_memory(comm, needed, "the adjoint of one replicate", "Shorten the horizon, or coarsen the mesh")
        (constant, is_safe), stated_ranges = stages(_best_constant, futures, settings)
        ranges = {name: (low, high) for name, (low, high) in stated_ranges.items()}
        for name, knots in shapes.items():
            settings |= knots.constant(constant[level(name)])
        best, meets_risks = stages(_best_rule, futures, settings, ranges)
        journal.say("trying the rule on fresh replicates")
        futures, change = resolved(first, best)
        grids.enter_context(closing(futures))
        tally = tallied(futures, Stream.REPORTED, problem.replicates, best)
        outcome = _described(tally, best, change)
        outcome.summary |= {"tuned": {name: best[name] for name in problem.ranges}, "meets_risks": meets_risks}
        outcome.summary["best_constant"] = _beside(tally, constant, is_safe)
        bounds = {name: _bounds(simulator, name) for name in simulator.vocabulary.controls}
        outcome.summary["foresight"] = foresight(tally, best, bounds)
    for number, (name, knots) in enumerate(shapes.items()):
        outcome.tables[f"shape-{number}"] = dict(zip(("sees", f"effort_{name}"), knots.shape(best), strict=True))
    for name, (low, high) in problem.ranges.items():
        if min(best[name] - low, high - best[name]) <= _ON_END * (high - low):
            journal.note(f"{name} ends on a bound of its range under [tune], so a wider range may do better.")
    return outcome


def _beside(rule: Tally, constant: dict[str, float], meets_risks: bool) -> Summary:
    """Return what the constant efforts do in the rule's own replicates."""
    futures = rule.futures
    tally = tallied(futures, Stream.REPORTED, futures.problem.replicates, constant)
    paired = Mean()
    paired.add(rule.first_values - tally.first_values)
    return {
        **tally.performance(),
        "controls": {name: constant[level(name)] for name in futures.simulator.vocabulary.controls},
        "meets_risks": meets_risks,
        "gain": rule.value.mean - tally.value.mean,
        "gain_standard_error": paired.error and paired.error * np.sqrt(paired.count / rule.value.count),
    }
