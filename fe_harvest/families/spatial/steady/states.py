"""Steady states of the canonical system, reached without a guess of the costates."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given, Maximising
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.equations.hamiltonian import PENALTY
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions.solution import Solution, moved
from fe_harvest.families.spatial.steady.defect import canonical_spectrum
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.systems import Spectrum
from fe_harvest.solvers.newton import NewtonSettings

#: Newton's method for a state that only leads to others.
ROUGH_NEWTON = NewtonSettings(tolerance=1e-6, most_steps=10)
#: Newton's method for a state that is reported.
EXACT_NEWTON = NewtonSettings(tolerance=1e-11, most_steps=20)


@dataclass(frozen=True)
class SettlingSettings:
    """How a steady state is reached: the stock in pseudo-time, and then the efforts by lowering a penalty."""

    #: Each of the two takes at most so many steps.
    most_steps: int = 80
    #: A step in pseudo-time is refused if it changes a stock by more than this share.
    refused: float = 0.5
    #: One that changes it by less than this is followed by a much longer one.
    calm: float = 0.05
    #: Step × rate of growth stays below this. Beyond 1 a step would lead back to a threshold.
    growing: float = 0.5
    #: A stock that has grown by this factor will not settle.
    unbounded: float = 1e7
    #: The stock has settled when it changes by less than this share in a discount time.
    settled: float = 1e-3
    #: Without a discount, this share of the stock's own rate stands in for it.
    slowest: float = 0.03
    #: The first penalty, in units of the Hamiltonian's own curvature.
    first_penalty: float = 400.0
    #: The residual at which a step under a penalty ends. A looser one lets patterns drift to a worse state.
    on_the_way: float = 1e-5
    #: Below this penalty a step without any is tried.
    small_penalty: float = 10.0
    #: Beyond this one the controls have not moved at all.
    hopeless_penalty: float = 1e14
    #: The penalty falls by this factor at first, and later by one from `least_ratio` to `most_ratio`.
    first_ratio: float = 4.0
    least_ratio: float = 1.03
    most_ratio: float = 10.0
    #: A step may change the stock by at most this share.
    most_change: float = 0.2
    #: After a change below this the next step is longer.
    easy_change: float = 0.08
    #: After a change below this the penalty is dropped, which may change the stock by `most_leap`.
    last_change: float = 0.03
    most_leap: float = 0.1
    #: The shares of each control's range that the continuation starts from, in turn.
    first_shares: tuple[float, float, float] = (1e-6, 0.1, 1.0)


_SETTINGS = SettlingSettings()


#: If all fail, Newton's method starts from these multiples of the initial stock, with costates of either sign.
_LAST_SEEDS = tuple(product((1.0, 2.0, 0.5, 4.0), (1.0, -1.0)))


@dataclass(eq=False)
class SteadyState:
    problem: DiscreteProblem
    #: Shaped (owned node, column).
    fields: Array

    @functools.cached_property
    def solution(self) -> Solution:
        return Solution(self.problem, closures.steady(self.problem.discount), self.fields[..., None])

    @property
    def value(self) -> float:
        """The worth of its profit for ever, or without a discount that profit."""
        return self.solution.means["profit"] / (self.problem.discount or 1.0)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return canonical_spectrum(self.solution)

    @property
    def defect(self) -> int:
        return self.spectrum.index

    def on(self, other: DiscreteProblem) -> "SteadyState":
        """Return the same state, solved again on another mesh."""
        return solve_steady(other, moved(self.problem, self.fields, other))


def steady_system(problem: DiscreteProblem, scales: Array, rules: Sequence[Given] | None = None) -> OptimalitySystem:
    return OptimalitySystem(problem, closures.steady(problem.discount), scales, rules=rules)


def solve_steady(
    problem: DiscreteProblem,
    guess: Array,
    rules: Sequence[Given] | None = None,
    settings: NewtonSettings = EXACT_NEWTON,
    policy: SolverPolicy | None = None,
) -> SteadyState:
    system = steady_system(problem, problem.scales(guess), rules)
    return SteadyState(problem, root_of(system, guess[..., None], settings, policy)[..., 0])


def relax(problem: DiscreteProblem, stock: Array, efforts: list[list[Array]]) -> Array:
    """Return a steady stock under fixed efforts."""
    given = problem.given()
    by_part = zip(given.parts.values(), efforts, strict=True)
    rules = [Given(terms, dict(zip(terms.hamiltonian.efforts, fixed, strict=True))) for terms, fixed in by_part]
    *_, (_, settled) = relaxation_steps(given, stock, rules, closures.steady(0.0))
    return settled


def relaxation_steps(
    given: DiscreteProblem,
    stock: Array,
    rules: Sequence[Given],
    now: Closure,
    tolerance: float = ROUGH_NEWTON.tolerance,
) -> Iterator[tuple[float, Array]]:
    """Yield times and stocks, by implicit steps that grow to infinity, until the stock settles.

    Formulas stay at `now`.
    """
    unknowns = given.starting_from(stock)
    pace = given.rate
    count = given.count
    time = 0.0
    scales = first_scales = given.scales(unknowns)
    speed = 0.0
    newton = replace(ROUGH_NEWTON, tolerance=tolerance)
    with closing(SolverPolicy(shares_sweeps=False)) as solvers:
        for _ in range(_SETTINGS.most_steps):
            system = OptimalitySystem(given, closures.implicit_step(1 / pace, now), scales, stock, rules=rules)
            try:
                after = root_of(system, unknowns[..., None], newton, solvers)[..., 0]
                change = largest(given.comm, abs(after[:, :count] - stock) / np.maximum(scales[:count], abs(stock)))
            except SolverError:
                change = np.inf
            if change > _SETTINGS.refused or not given.is_physical(after):
                pace *= 4
                continue
            unknowns = after
            stock = after[:, :count]
            scales = np.maximum(scales, given.scales(after))
            time += 1 / pace
            yield time, stock
            if np.any(scales[:count] > _SETTINGS.unbounded * first_scales[:count]):
                raise SolverError("the stock grows without bound under the guessed effort")
            # A stock at a threshold lingers too, but its pace then grows.
            last_speed = speed
            speed = change * pace
            if speed < _SETTINGS.settled * (given.discount or _SETTINGS.slowest * given.rate) and (
                speed < last_speed or change < ROUGH_NEWTON.tolerance
            ):
                return
            # An implicit step of length h multiplies a mode that grows at the rate g by 1 / (1 − h g).
            growth = pace * (1 - last_speed / speed) if speed > last_speed else 0.0
            pace = max(pace / (8 if change < _SETTINGS.calm else 2), min(growth / _SETTINGS.growing, pace))
    raise SolverError("the stock does not settle under the guessed effort")


def penalty_continuation(
    problem: DiscreteProblem, stock: Array, efforts: list[list[Array]], policy: SolverPolicy
) -> SteadyState:
    """Go from fixed efforts to optimal ones, by lowering a penalty on leaving them to zero.

    Each step is an optimum of its own, so it can hold a stock that a fixed effort would collapse.
    """

    def penalised(penalty: float) -> list[Maximising]:
        by_part = zip(problem.parts.values(), efforts, latest, strict=True)
        return [Maximising(terms, penalty=penalty, anchors=fixed, last=last) for terms, fixed, last in by_part]

    #: The controls of the latest step, from which those of the next are sought.
    latest: list[list[Array] | None] = [None] * len(efforts)
    fields = problem.starting_from(relax(problem, stock, efforts))
    fields = solve_steady(problem, fields, penalised(np.inf), replace(ROUGH_NEWTON, most_steps=20)).fields

    def attempt(penalty: float, reach: float) -> tuple[Array, float] | None:
        rules = penalised(penalty)
        try:
            newton = replace(ROUGH_NEWTON, tolerance=_SETTINGS.on_the_way if penalty else EXACT_NEWTON.tolerance)
            trial = solve_steady(problem, fields, rules, newton, policy).fields
        except SolverError:
            return None
        change = largest(problem.comm, (abs(trial - fields) / problem.scales(trial, fields))[:, : problem.count])
        if not (change < reach and problem.is_physical(trial)):
            return None
        latest[:] = [rule.last for rule in rules]
        return trial, change

    curvature = _curvature(problem, penalised(np.inf), fields)
    penalty = _SETTINGS.first_penalty * curvature
    ratio = _SETTINGS.first_ratio
    moved_off = False
    for step in range(_SETTINGS.most_steps):
        journal.say(f"approaching a steady state, step {step + 1}", routine=True)
        if (result := attempt(penalty / ratio, _SETTINGS.most_change)) is None:
            penalty, ratio = (penalty, ratio**0.5) if moved_off else (10 * penalty, ratio)
            if ratio < _SETTINGS.least_ratio or penalty > _SETTINGS.hopeless_penalty * curvature:
                break
            continue
        fields, change = result
        penalty = penalty / ratio
        moved_off = True
        ratio = min(ratio**1.5, _SETTINGS.most_ratio) if change < _SETTINGS.easy_change else ratio
        if (
            change < _SETTINGS.last_change
            and penalty < _SETTINGS.small_penalty * curvature
            and (result := attempt(0.0, _SETTINGS.most_leap))
        ):
            return SteadyState(problem, result[0])
    # The states that were followed ended in a fold. Another may lie beyond it.
    if result := attempt(0.0, np.inf):
        return SteadyState(problem, result[0])
    raise SolverError("the continuation from little harvest towards the optimum stalled")


def _curvature(problem: DiscreteProblem, held: list[Maximising], fields: Array) -> float:
    curvatures = [0.0]
    for rule, values in problem.evaluated(held, fields[..., None], closures.steady(0.0)):
        h = rule.terms.hamiltonian
        guesses = rule.terms.guess(values, _SETTINGS.first_shares[1])
        values |= {PENALTY: 0.0} | dict(zip(h.efforts, guesses, strict=True))
        found = (np.nan_to_num(abs(kernel(values)[1]), posinf=0.0) for kernel in h.margin_and_curvature)
        curvatures += [largest(problem.comm, each) for each in found]
    return max(curvatures) or 1.0


def first_state(problem: DiscreteProblem) -> SteadyState:
    """Return the state that is reached from the initial stock and the guessed effort, or next to none."""
    attempts = []
    for share in _SETTINGS.first_shares:
        try:
            efforts = [terms.guess(terms.known, share) for terms in problem.parts.values()]
            with closing(SolverPolicy(shares_sweeps=False)) as policy:
                return penalty_continuation(problem, problem.initial, efforts, policy)
        except SolverError as error:
            attempts.append(str(error))
            if all(control.guess is not None for control in problem.model.controls):
                break
    for factor, price in _LAST_SEEDS:
        with suppress(SolverError):
            seed = problem.starting_from(factor * problem.initial)
            seed[:, problem.formulation.columns("costate")] = price
            state = solve_steady(problem, seed)
            if problem.is_physical(state.fields):
                return state
    raise SolverError(f"no optimal steady state was found: {'; '.join(dict.fromkeys(attempts))}")
