"""First guesses for the interior-point method: a simple policy, and the stock that it leaves.

The stock must roughly obey its equation. One that is merely drawn may be unstable, and its shadow prices then mislead.
"""

import functools
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.local_terms import LocalTerms, clock
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.formulation import Controls, Formulation
from fe_harvest.families.spatial.simulation.adaptive import Course, StepControl, simulated
from fe_harvest.families.spatial.solutions.solution import Solution, with_totals
from fe_harvest.families.spatial.steady.states import relaxation_steps
from fe_harvest.model.fishery import inside
from fe_harvest.numerics.kernel import Values, evaluate, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure


@dataclass(frozen=True)
class GuessSettings:
    """How the stock under a simple policy is guessed."""

    #: A stock that stays positive is guessed to keep this share of its first size.
    least_stock: float = 1e-4
    #: Bounds are looked at so many times in a period or a horizon.
    sampled_times: int = 24
    #: This share of a control's size takes nothing that counts, even from a very small stock.
    no_effort: float = 1e-10
    #: In the rough simulation of a guess, a stock is scarce below this share of its size.
    scarcity: float = 0.05
    #: Newton's method ends there at this residual.
    tolerance: float = 1e-3


_SETTINGS = GuessSettings()


@dataclass(frozen=True)
class SimplePolicy:
    name: str
    #: The share of each control's typical size.
    effort: float
    #: Whether it is meant to find an optimum of one kind. If not, the case's own `guess` takes its place.
    is_aimed: bool = True
    #: A cosine pattern in the effort: its axis, and its number of half waves, negative for the opposite phase.
    pattern: tuple[int, int] | None = None
    #: A level for each control of the case, in the place of `effort`.
    levels: tuple[float, ...] | None = None


class History(NamedTuple):
    times: Array
    #: Shaped (owned node, species, time).
    stocks: Array


REBUILDING = SimplePolicy("rebuilding", 1e-4)
FISHING_OUT = SimplePolicy("fishing out", 0.8)
MODEST = SimplePolicy("a modest effort", 0.1, is_aimed=False)
SIMPLE_POLICIES = (REBUILDING, FISHING_OUT, MODEST)


def patterned_guesses(problem: DiscreteProblem, count: int) -> list[SimplePolicy]:
    """Return ever shorter waves along the water's long axes."""
    if not problem.space.dimension:
        return []
    low, high = problem.space.tagged.extent()
    axes = np.flatnonzero(high - low > 0.5 * max(high - low)).tolist()
    patterns = [(axis, sign * waves) for waves in range(1, count) for axis in axes for sign in (1, -1)]
    return [SimplePolicy(f"pattern {i + 1}", 0.5, pattern=pattern) for i, pattern in enumerate(patterns[:count])]


@functools.lru_cache(maxsize=1)
def _state_equations(problem: DiscreteProblem) -> DiscreteProblem:
    """A control that could empty the water falls in proportion to the stock, once that is below its first size."""
    model = problem.model
    space = problem.space
    policy = {}
    for control, name in problem.magnitudes.emptying.items():
        policy[control] = symbol(control) * ufl.min_value(symbol(name) / problem.magnitudes.sizes[name], 1)
    lowered: Controls | Formulation = (
        Formulation(model, space.dimension, space.degree, "given", (), policy) if policy else "given"
    )
    return DiscreteProblem(model, space, lowered, like=problem, scarcity=_SETTINGS.scarcity)


def _rules(problem: DiscreteProblem, start: Array, policy: SimplePolicy) -> list[Given]:
    given = _state_equations(problem)
    return [Given(terms, _efforts(given, terms, start, policy)) for terms in given.parts.values()]


def stock_under(problem: DiscreteProblem, start: Array, policy: SimplePolicy) -> History:
    """Follow the stock until it settles or can be followed no further."""
    now = closures.at_rest((problem.model.period or problem.model.horizon or 0.0) / 2)
    # A stock that is left alone may creep away from a threshold, which a loose solve would not see.
    history = [(0.0, start)]
    tolerance = min(_SETTINGS.tolerance, policy.effort**2)
    with suppress(SolverError):
        for step in relaxation_steps(_state_equations(problem), start, _rules(problem, start, policy), now, tolerance):
            history.append(step)
    return History(np.array([time for time, _ in history]), np.stack([stock for _, stock in history], axis=-1))


def left_alone(problem: DiscreteProblem, start: Array) -> Course:
    """Follow the stock under next to no effort as `stock_under` does, but true in its times."""
    rules = _rules(problem, start, SimplePolicy("waiting", _SETTINGS.no_effort))
    return simulated(_state_equations(problem), lambda _: rules, start, StepControl(_SETTINGS.tolerance))


def first_guess(
    problem: DiscreteProblem,
    closure: Closure,
    start: Array | None,
    policy: SimplePolicy,
    history: History | None = None,
) -> Solution:
    """Without a `start` it is the stock that settles. `history` is the stock under the guess, if that is known."""
    given = _state_equations(problem)
    count = problem.count
    times = closure.times
    first = problem.initial if start is None else start
    known, stocks = history or stock_under(problem, first, policy)
    wanted = times + (known[-1] if start is None else 0)
    blend = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
    unknowns = np.repeat(problem.starting_from(first)[..., None], len(times), axis=2)
    unknowns[:, :count] = stocks @ blend
    for name in problem.magnitudes.positive:
        stock = unknowns[:, problem.formulation.column[name]]
        np.maximum(stock, _SETTINGS.least_stock * problem.magnitudes.sizes[name], out=stock)
    states = unknowns[:, problem.formulation.columns("stock", "total")]
    for rule, values in given.evaluated(_rules(problem, first, policy), states, closure):
        h = rule.terms.hamiltonian
        for name, effort in zip(h.efforts, h.applied(values), strict=True):
            unknowns[rule.terms.points.nodes, problem.formulation.column[name]] = effort
    return Solution(problem, closure, with_totals(problem, unknowns, closure), start)


def _efforts(given: DiscreteProblem, terms: LocalTerms, stock: Array, policy: SimplePolicy) -> Values:
    """Return the efforts at the points of one part. Bounds that change are applied later, so the widest count here."""
    model = given.model
    space = given.space
    share = np.full((len(terms.points.x), 1), policy.effort)
    if policy.pattern:
        axis, waves = policy.pattern
        low, high = space.tagged.extent()
        along = ((terms.points.x - low) / (high - low))[:, axis : axis + 1]
        share *= (1.01 + np.sign(waves) * np.cos(waves * np.pi * along)) / 2
    span = model.period or model.horizon or 0.0
    times = closures.instants(np.linspace(0, span, _SETTINGS.sampled_times), model.period)
    values = terms.values(terms.points.gather(space.halo.fill(given.starting_from(stock)[..., None])), clock(times))
    efforts: Values = {}
    for control, (lower, upper) in zip(terms.hamiltonian.controls, terms.bounds(values), strict=True):
        size = given.magnitudes.sizes[control.name]
        effort = inside(lower, np.minimum(upper, np.maximum(lower, 0) + size), share, size)
        if control.guess is not None and not policy.is_aimed:
            effort = evaluate(control.guess, values) + 0 * share
        if policy.levels:
            stated = dict(zip((each.name for each in model.stated.controls), policy.levels, strict=True))
            effort = evaluate(model.from_stated(control.name), values | stated) + 0 * share
        efforts[control.name] = effort.max(axis=1, keepdims=True)
    return efforts
