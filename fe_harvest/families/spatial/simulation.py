"""The stock and its value under a given policy, by collocation with adaptive steps."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions.time_grids import landmarks
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings

#: The rules of each part, at these times.
type Policy = Callable[[Array], list[Given]]

#: An endless simulation ends after this many discount times, and holds its last profit for ever.
DISCOUNT_TIMES = 18.0
#: Without a discount it lasts this many of the stock's own times. With seasons it lasts at most this many years.
_OWN_TIMES, _MOST_YEARS = 1000.0, 400
#: Seasons have settled when a year changes the stock by less than this share of the tolerance.
_REPEATS = 0.1
#: Steps in units of the stock's own time: the first, as a multiple of the tolerance; one that is taken whatever its
#: error; one that is a breakdown.
_FIRST_STEP, _ALWAYS_TAKEN, _BREAKDOWN = 10.0, 1e-8, 1e-10
#: A step is refused if its error is this many times the tolerance. Errors grow with the cube of the step.
_REFUSED, _ORDER = 2.0, 3
#: The next step is this share of the one that would just meet the tolerance, within these factors of the last.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.2, 3.0
#: Newton's tolerance as a share of the step's, and its most steps.
_NEWTON_SHARE, _NEWTON_STEPS = 3e-3, 16
#: Like the step's, it grows with the root of the discount, up to this factor.
_MOST_LOOSENED = 5.0
#: A step in which Newton's method fails is shortened by the first factor. Later ones grow by the second at most.
_AFTER_FAILURE, _RECOVERY = 0.4, 1.3
#: Without a discount no step is longer than this share of the whole, unless a rough tolerance and a horizon allow it.
_LONGEST_SHARE = 1 / 40
_MOST_STEPS = 20_000


class Step(NamedTuple):
    closure: Closure
    #: Shaped (owned node, column, stage).
    stages: Array
    accounts: dict[str, Array]


@dataclass
class Simulation:
    steps: list[Step]
    #: The stocks and totals at time 0, shaped (owned node, column).
    first: Array
    value: float

    @property
    def times(self) -> Array:
        return np.array([0.0, *(step.closure.times[-1] for step in self.steps)])

    def stage_accounts(self) -> tuple[dict[str, Array], Array, Array]:
        """The accounts at all stages, their times, and their weights in a plain integral."""
        steps = self.steps
        accounts = {header: np.concatenate([step.accounts[header] for step in steps]) for header in steps[0].accounts}
        weights = [step.closure.mean * length for step, length in zip(steps, np.diff(self.times), strict=True)]
        return accounts, np.concatenate([step.closure.times for step in steps]), np.concatenate(weights)

    @property
    def unknowns(self) -> Array:
        return np.stack([self.first, *(step.stages[..., -1] for step in self.steps)], axis=-1)


def simulate(
    problem: DiscreteProblem,
    policy: Policy,
    start: Array,
    tolerance: float = 1e-4,
    switches: Array | None = None,
    discount_times: float = DISCOUNT_TIMES,
) -> Simulation:
    """`switches` are times at which the policy may jump. After the last it repeats with the seasons."""
    model, rho = problem.model, problem.discount
    end = model.horizon or (discount_times / rho if rho else _OWN_TIMES / problem.rate)
    if model.period and not model.horizon:
        end = model.period * min(np.ceil(end / model.period), _MOST_YEARS)
    switches = np.zeros(1) if switches is None else switches
    first = _with_totals(problem, policy, start)
    steps, year, last_year = [], 0, first
    for step in _march(problem, policy, first, np.union1d(landmarks(model, end), switches[switches < end]), tolerance):
        steps.append(step._replace(stages=step.stages[..., -1:]))
        now, stock = step.closure.times[-1], step.stages[..., -1]
        if model.period and not model.horizon and now >= (year + 1) * model.period * (1 - 1e-12):
            if now >= switches[-1] and problem.distance(stock, last_year) < _REPEATS * tolerance:
                break
            year, last_year = year + 1, stock
    return Simulation(steps, first, _value(problem, policy, steps))


def _value(problem: DiscreteProblem, policy: Policy, steps: list[Step]) -> float:
    model, rho, last = problem.model, problem.discount, steps[-1]
    times, weights = (np.concatenate([getattr(s.closure, name) for s in steps]) for name in ("times", "weights"))
    profit, end = np.concatenate([step.accounts["profit"] for step in steps]), times[-1]
    if model.horizon:
        now = closures.instants(times[-1:], model.period)
        rule, values = next(problem.evaluated(policy(now.times)[:1], last.stages, now))
        points = rule.terms.points
        left = points.integral(np.broadcast_to(evaluate(model.terminal, values), (len(points.x), 1)))
        return float(weights @ profit + np.exp(-rho * end) * left[0])
    late = times > end - model.period * (1 - 1e-9) if model.period else times == end
    if rho:
        return float(weights @ profit + np.exp(-rho * end) / rho * np.average(profit[late], weights=weights[late]))
    # A smooth window gives the mean of a cycle without knowing its period.
    window = late if model.period else np.sin(np.pi * np.maximum(2 * times / end - 1, 0)) ** 4
    return float(np.average(profit, weights=weights * window))


def _with_totals(problem: DiscreteProblem, policy: Policy, stock: Array) -> Array:
    unknowns, now = problem.starting_from(stock)[..., None], closures.steady(0.0)
    if totals := problem.formulation.columns("total"):
        system = OptimalitySystem(problem, now, problem.scales(unknowns), rules=policy(now.times))
        # One total may use another.
        for _ in range(len(totals) + 1):
            unknowns[:, totals] -= total(problem.comm, system.rows(unknowns)[:, totals].sum(axis=0))
    return unknowns[..., 0]


def _stopping_at_zero(old: Array, new: Array) -> Array:
    """A harvest bends sharply where its stock ends. Newton's method must look there before it goes on below."""
    return np.where((old > 0) & (new < 0), 0.0, new)


def _march(problem: DiscreteProblem, policy: Policy, state: Array, stops: Array, tolerance: float) -> Iterator[Step]:
    """Steps that end at each of the `stops`, up to the last."""
    rho, rate, count, period = problem.discount, problem.rate, problem.count, problem.model.period
    now, wanted, scales, richest, before = 0.0, _FIRST_STEP * tolerance / rate, problem.scales(state), 1e-300, None
    # Each step's guess follows the trend of the last, for as long as that lasted.
    trend, reach = np.zeros_like(state), 0.0
    solvable, share_of_whole = np.inf, _LONGEST_SHARE
    if problem.model.horizon:
        share_of_whole = max(share_of_whole, tolerance ** (1 / _ORDER) / 4)
    with closing(SolverPolicy()) as solvers:
        for _ in range(_MOST_STEPS):
            stop = stops[np.searchsorted(stops, now * (1 + 1e-12), side="right")]
            end = stop if now + 1.1 * wanted >= stop else now + wanted
            grid, length = TimeGrid(np.array([now, end]), rho), end - now
            closure, rules = closures.collocation_step(grid, period), policy(grid.times)
            system = OptimalitySystem(problem, closure, scales, state[:, :count], rules=rules)
            try:
                guess = state[..., None] + trend[..., None] * np.minimum(grid.times - now, reach)
                loosened = min(np.exp(rho * now / 2), _MOST_LOOSENED)
                guess = _stopping_at_zero(state[..., None], guess)
                stages = root_of(
                    system,
                    guess,
                    NewtonSettings(_NEWTON_SHARE * tolerance * loosened, _NEWTON_STEPS),
                    solvers,
                    limit=_stopping_at_zero,
                )
            except SolverError as error:
                wanted, solvable = length * _AFTER_FAILURE, length * _AFTER_FAILURE
                if wanted * rate < _BREAKDOWN:
                    raise SolverError(f"the simulation broke down at time {now:.6g} ({error})") from None
                continue
            accounts = problem.accounts(stages, closure, rules)
            profit = accounts["profit"]
            if not np.isfinite(profit).all():
                raise SolverError(f"the profit under this policy is not a finite number at time {now:.6g}")
            jumps = (grid.jumps(state[:, :count], stages[:, :count])[..., 0] / scales[:count]) ** 2
            in_stock = np.sqrt(total(problem.comm, problem.space.volumes @ jumps.sum(axis=1)) / problem.space.measure())
            # The profit may jump at a stop, and elsewhere counts by the step's share of the value.
            in_profit = 0.0 if before is None else abs(grid.jumps(before, profit)[0]) / max(richest, *abs(profit))
            in_profit *= min(1, 10 * length * max(rho, 1 / stops[-1]))
            excess = max(in_stock, in_profit, 1e-9 * tolerance) * np.exp(-rho * now / 2) / tolerance
            factor = np.clip(_SAFETY * excess ** (-1 / _ORDER), _MOST_SHRINKING, _MOST_GROWTH)
            if excess > _REFUSED and length * rate > _ALWAYS_TAKEN:
                wanted = length * factor
                continue
            yield Step(closure, stages, accounts)
            if end == stops[-1]:
                return
            trend, reach = (stages[..., -1] - stages[..., -2]) / (end - grid.times[-2]), length
            now, state, richest = end, stages[..., -1], max(richest, *abs(profit))
            before, scales = None if end == stop else profit[-1], np.maximum(scales, problem.scales(state))
            journal.poll()
            journal.say(f"simulating: time {now:.4g}", routine=True)
            longest = (1 + rho * now) / rho / 4 if rho else stops[-1] * share_of_whole
            solvable *= _RECOVERY
            wanted = min(max(length * factor, wanted * (end == stop)), longest, solvable, (period or np.inf) / 4)
    raise SolverError(f"the simulation needs more than {_MOST_STEPS} time steps: the policy changes too fast")
