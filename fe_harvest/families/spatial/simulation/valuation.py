"""What other policies earn from the stock that an optimal path starts with: constant ones, and its own replayed."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.analyses.restatement import PULSES, pulses, round_period
from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.magnitudes import magnitudes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.simulation.adaptive import AdaptiveSimulation, StepControl
from fe_harvest.families.spatial.simulation.collocation import AllAtOnce, Collocation, Policy
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.limits import slacks
from fe_harvest.families.spatial.solutions.solution import Solution, moved, tail_gap
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.discretisation import ConstantEfforts, Trial
from fe_harvest.problem.time_grid import along_time
from fe_harvest.runtime.tasks import TaskPool

#: The simulation of a value that is reported.
VALUING = StepControl(tolerance=3e-3)
#: The simulations of a search. They last as long as a stock may linger before it collapses.
SEARCHING = StepControl(tolerance=3e-2, discount_times=8.0, newton_reduction=0.1)


@dataclass(frozen=True)
class ValuationSettings:
    """When the path's own time steps serve for another policy, and what is made of the stock that it leaves."""

    #: Newton's tolerance for all times at once, as a share of a step's tolerance, and the most GMRES iterations.
    newton_share: float = 5e-4
    patience: int = 30
    #: That solution stands if no discounted squared jump of the stock, in a step or beyond the horizon, is above this
    #: share of the tolerance. An adaptive simulation lets each of its steps have at least as much.
    smooth: float = 1 / 300
    #: The path's horizon is lengthened to that of a search, unless it spans fewer discount times than this.
    least_spent: float = 0.02
    #: Below this share of what the optimum keeps a stock is exhausted, and below `depleted` it falls abruptly.
    exhausted: float = 1e-3
    depleted: float = 0.25


_SETTINGS = ValuationSettings()


class Valuation:
    """It values policies on a space, on the path's time steps where those suffice. Close it to free its solvers."""

    def __init__(self, path: Solution, space: Space, control: StepControl, model: Model | None = None) -> None:
        """The policies are those of `model`, which has the path's stocks, or else those of the path's own."""
        source = path.problem
        model = model or source.model
        sizes = source.magnitudes if model is source.model else magnitudes(model, space)
        #: What the optimal policy leaves of each stock.
        self._kept = _last_stocks(source.model, path.accounts)
        while path.closure.tail == 1 and _SETTINGS.least_spent < _spent(path) < SEARCHING.discount_times:
            path = path.under(time_grids.lengthened(path.closure))
        like = source if model is source.model else sizes
        self.problem = DiscreteProblem(model, space, "given", sizes.exhaustible, like, scarcity=control.tolerance)
        self._control = control
        assert path.start is not None
        columns = source.formulation.columns("stock", "total")[: len(self.problem.blocks)]
        unknowns = moved(source, path.unknowns[:, : columns[-1] + 1], self.problem)[:, columns]
        start = moved(source, path.start, self.problem)
        guess = Solution(self.problem, path.closure, unknowns, start)
        self._sizes = self.problem.scales(unknowns, start)[: source.count]
        self._at_once = AllAtOnce(
            guess, _SETTINGS.newton_share * control.tolerance, SolverPolicy(patience=_SETTINGS.patience)
        )
        self._step_solvers = SolverPolicy()
        #: The simulation of the latest trial, and the stocks that it left.
        self.latest: Collocation = self._at_once
        self._left = self._kept

    def close(self) -> None:
        self._at_once.solvers.close()
        self._step_solvers.close()

    def at_once(self, policy: Policy) -> Trial | None:
        """Value the policy on the path's own time steps, if they can follow the stock."""
        problem = self.problem
        simulation = self._at_once
        try:
            value = simulation.forward(policy)
        except SolverError:
            return None
        step = simulation.kept[0]
        path = replace(simulation.guess, unknowns=step.unknowns)
        beyond = np.exp(-_spent(path)) * tail_gap(path) ** 2
        is_smooth = time_grids.step_errors(path)[1:].max(initial=beyond) <= _SETTINGS.smooth * self._control.tolerance
        if not is_smooth or not problem.is_physical(step.unknowns):
            return None
        simulation.guess = path
        self.latest = simulation
        return self._trial(value, step.accounts, step.closure.times, step.closure.mean)

    def in_steps(self, policy: Policy, switches: Array | None = None, keep: bool = False) -> Trial:
        """Value the policy with adaptive steps. The adjoint can follow only if they are to `keep`."""
        simulation = AdaptiveSimulation(self.problem, self._at_once.start, self._step_solvers, self._control, switches)
        self.latest = simulation
        try:
            course = simulation.course(policy, keep)
        except SolverError:
            return Trial(-np.inf, is_abrupt=True)
        return replace(self._trial(course.value, *course.stage_accounts()), is_abrupt=True)

    def left_less(self, share: float) -> bool:
        """Return whether the latest policy leaves less than this share of a stock that the optimum keeps."""
        is_kept = self._kept > _SETTINGS.exhausted * self._sizes
        return bool(np.any((self._left < share * self._kept) & is_kept))

    def _trial(self, value: float, accounts: dict[str, Array], times: Array, weights: Array) -> Trial:
        model = self.problem.model
        self._left = _last_stocks(model, accounts)
        slack = min(slacks(model, accounts, times, weights).values(), default=1.0)
        return Trial(value, slack, self.left_less(_SETTINGS.exhausted))


def _spent(path: Solution) -> float:
    """Return the path's horizon in discount times."""
    return float(path.closure.discount * path.closure.times[-1])


def _last_stocks(model: Model, accounts: dict[str, Array]) -> Array:
    return np.array([accounts[f"stock_{species.name}"][-1] for species in model.species])


class TiedEfforts(ConstantEfforts):
    """Efforts that are the same everywhere and always, from the stock that this path starts with."""

    def __init__(self, path: Solution, space: Space, control: StepControl, tasks: TaskPool) -> None:
        model = path.problem.model.with_stated_controls
        self._valuation = Valuation(path, space, control, model)
        names = [each.name for each in model.controls]
        first = _first_levels(path)
        sizes = np.array([self._valuation.problem.magnitudes.sizes[name] for name in names])
        units = np.where(abs(first) > 1e-4 * sizes, abs(first), 0.1 * sizes)
        super().__init__(names, _ranges(path), first, units, sizes, 3e-5, bool(model.limits), tasks)
        self.comm = space.comm
        self.grids = f"on {space.size} nodes, {control}"
        #: The levels under which the stock was found to change abruptly. More effort collapses it no less abruptly.
        self._abrupt: list[Array] = []
        #: The greatest levels under which it changed smoothly.
        self._smooth: Array | None = None
        self._is_first = True

    def _policy(self, levels: Array) -> Policy:
        given = dict(zip(self.names, levels, strict=True))
        rules = [Given(terms, dict(given)) for terms in self._valuation.problem.parts.values()]
        return lambda _: rules

    def trial(self, levels: Array, like: Trial | None = None) -> Trial:
        valuation = self._valuation
        policy = self._policy(levels)
        in_steps = partial(valuation.in_steps, policy, keep=like is None)
        is_first = self._is_first
        self._is_first = False
        if like.is_abrupt if like else any(all(levels >= lower) for lower in self._abrupt):
            return in_steps()
        if is_first and not like and valuation.problem.space.dimension > 1:
            # In a lake a failure to solve all times at once is dear, so the first trial decides. Without seasons a
            # simulation has few steps, and shows for less whether the stock collapses.
            simulated = None if valuation.problem.model.period else in_steps()
            if not valuation.left_less(_SETTINGS.depleted) and (smooth := valuation.at_once(policy)):
                return smooth
            self._abrupt.append(self.ranges[:, 0])
            return simulated or in_steps()
        if smooth := valuation.at_once(policy):
            self._smooth = levels if self._smooth is None else np.maximum(self._smooth, levels)
            return smooth
        if self._abrupt and self._smooth is not None:
            # The search is closing in on a collapse, and beside that a stock lingers for longer than the path lasts.
            self._abrupt.append(np.nextafter(self._smooth, np.inf))
        self._abrupt.append(levels)
        return in_steps()

    def gradient(self, levels: Array) -> Array:
        # Exactly at a bound the derivative of the clipped effort would be that of the bound.
        margin = np.minimum(1e-6 * self.units, np.ptp(self.ranges, axis=1) / 2)
        inside = np.clip(levels, self.ranges[:, 0] + margin, self.ranges[:, 1] - margin)
        by_step = self._valuation.latest.backward(self._policy(inside))
        sums = np.array([sum(each.sum() for each in by_step[name]) for name in self.names])
        return np.nan_to_num(total(self._valuation.problem.comm, sums), posinf=0.0, neginf=0.0)

    def close(self) -> None:
        self._valuation.close()


def _first_levels(path: Solution) -> Array:
    """Return levels a little below the optimum's. One effort must suit the weakest place and the long run."""
    closure = path.closure
    efforts = np.array([path.accounts[f"effort_{control.name}"] for control in path.problem.model.stated.controls])
    means = efforts @ closure.weights / closure.weights.sum()
    late = efforts[:, -max(closure.tail, 1) :].mean(axis=1)
    return 0.9 * np.where(late > 0.1 * means, np.minimum(means, late), means)


def _ranges(path: Solution) -> Array:
    """Return for each control the least and the greatest value that its bounds allow anywhere."""
    problem = path.problem
    model = problem.model.with_stated_controls
    rules = [Given(terms) for terms in problem.parts.values()]
    values = {rule.terms.part: each for rule, each in problem.evaluated(rules, path.unknowns, path.closure)}
    bounds = (model.bounds(control, values[control.on]) for control in model.controls)
    return np.array([(smallest(problem.comm, low), largest(problem.comm, high)) for low, high in bounds])


def _efforts_at(path: Solution, times: Array) -> dict[str, Values]:
    """Return the path's controls at these times, by the part at whose points they are."""
    problem = path.problem
    closure = path.closure
    grid = closure.grid
    assert grid is not None
    unknowns = along_time(grid.interpolation(grid.folded(times, closure.period)), path.unknowns[..., : len(grid.times)])
    if closure.tail == 1:
        unknowns[..., times > grid.edges[-1]] = path.unknowns[..., -1:]
    optimal = problem.evaluated(problem.rules(), unknowns, closures.instants(times, closure.period))
    return {rule.terms.part: {u: values[u] for u in rule.terms.hamiltonian.efforts} for rule, values in optimal}


def replayed(path: Solution) -> float:
    """Return what the path's efforts earn when they are applied as they stand, on steps of half the length."""
    closure = path.closure
    grid = closure.grid
    assert grid is not None

    def policy(times: Array) -> list[Given]:
        return [Given(valuation.problem.parts[part], efforts) for part, efforts in _efforts_at(path, times).items()]

    halved = path.under(time_grids.regridded(closure, grid.split(), closure.period))
    with closing(Valuation(halved, path.problem.space, VALUING)) as valuation:
        return (valuation.at_once(policy) or valuation.in_steps(policy, grid.edges)).value


def pulsed(path: Solution, shares: Sequence[str]) -> tuple[float, float]:
    """Return a practical period, and what a relaxed path loses if these controls have one pulse in each such."""
    problem = path.problem
    model = problem.model
    grid = path.closure.grid
    assert grid is not None
    period = round_period(PULSES.period / problem.rate)
    whole = model.horizon or PULSES.discount_times / problem.discount
    count = int(np.clip(whole // period, 1, PULSES.most_pulses))
    period = min(period, whole)
    edges = period / PULSES.slots * np.arange(count * PULSES.slots + 1)
    planned = {u: each for part in _efforts_at(path, (edges[1:] + edges[:-1]) / 2).values() for u, each in part.items()}
    is_on = {u: pulses(planned[u].reshape(-1, count, PULSES.slots).mean(axis=2), PULSES.slots) for u in shares}
    changes = total(problem.comm, sum(abs(np.diff(each, prepend=2, append=2)).sum(axis=0) for each in is_on.values()))

    def policy(times: Array, names: Sequence[str]) -> list[Given]:
        slots = np.searchsorted(edges, times * (1 - 1e-12)) - 1
        rules = []
        for part, efforts in _efforts_at(path, times).items():
            for name in set(names) & set(efforts):
                pulsing = is_on[name][:, slots.clip(0, len(edges) - 2)]
                efforts[name] = np.where(slots < len(edges) - 1, pulsing, efforts[name])
            rules.append(Given(valuation.problem.parts[part], efforts))
        return rules

    with closing(Valuation(path, problem.space, VALUING)) as valuation:
        relaxed = valuation.in_steps(partial(policy, names=()), grid.edges).value
        practical = valuation.in_steps(partial(policy, names=shares), np.union1d(grid.edges, edges[changes > 0])).value
    spans = np.array([edges[-1], model.horizon or np.inf])
    simulated, all_time = -np.expm1(-problem.discount * spans) if problem.discount else spans
    return period, float((relaxed - practical) * all_time / simulated)
