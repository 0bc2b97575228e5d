"""The best constant effort, against which an optimal path is measured.

It is the model with every control tied in space and in time. That leaves a few numbers to choose, so the stock is
eliminated by solving for it, and the value is maximised over those numbers. An effort may collapse the stock.
"""

from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.space import Space
from fe_harvest.numerics.line_search import coordinate_ascent
from fe_harvest.numerics.parallel import Array, largest, smallest
from fe_harvest.outcome import Summary
from fe_harvest.spatial import time_grids
from fe_harvest.spatial.control_rules import Given
from fe_harvest.spatial.limits import broken_limits
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.simulation import simulate
from fe_harvest.spatial.solution import Solution, moved
from fe_harvest.spatial.solver_policy import SolverPolicy
from fe_harvest.spatial.system import OptimalitySystem

#: The tolerance of a simulation's steps in the search, and in valuing what it found.
_SEARCHING, _VALUING = 3e-2, 3e-3
#: All times are solved at once if that takes at most this many Newton steps to this residual, and GMRES this many.
_NEWTON_STEPS, _NEWTON_TOLERANCE, _PATIENCE = 7, 1e-5, 30
#: That solution stands if the squared jumps of the stock, discounted, sum to less than this. Else the stock collapses
#: faster than those steps can follow, and is simulated.
_SMOOTH = 1e-5
#: The search starts from this share of the optimal policy's mean effort, and falls by the factor until limits are met.
_FIRST_SHARE, _FALL, _MOST_FALLS = 0.9, 0.6, 10
#: The stock is exhausted below this share of what the optimal policy keeps.
_GONE = 1e-3
#: The value found on a coarse mesh stands if refining moved the optimal value by less than this share of the gain.
_SHARED_ERROR = 0.003


@dataclass(frozen=True)
class BestConstant:
    value: float
    controls: dict[str, float]
    gain: float
    exhausts: bool = False

    def summary(self) -> Summary:
        return asdict(self)


@dataclass(frozen=True)
class _Trial:
    value: float
    meets_limits: bool
    #: Each species' last mean stock.
    left: Array


class _Tied:
    """Efforts that are the same everywhere and always, as far as their bounds allow."""

    def __init__(self, path: Solution, space: Space, tolerance: float) -> None:
        source, closure = path.problem, path.closure
        floors = source.magnitudes.exhaustible
        self.problem = problem = DiscreteProblem(source.model, space, "given", floors, like=source)
        assert path.start is not None
        self.start, self.tolerance = moved(source, path.start, problem), tolerance
        self.closure = closure
        kept = source.formulation.columns("stock", "total")
        self.guess = moved(source, path.unknowns[:, : kept[-1] + 1], problem)[:, kept]
        self.scales, self.solvers = problem.scales(self.guess, self.start), SolverPolicy(patience=_PATIENCE)
        self._trials: dict[tuple[float, ...], _Trial] = {}

    def close(self) -> None:
        self.solvers.close()

    def trial(self, levels: Array) -> _Trial:
        if tuple(levels) not in self._trials:
            given = {control.name: level for control, level in zip(self.problem.model.controls, levels, strict=True)}
            rules = [Given(terms, dict(given)) for terms in self.problem.parts.values()]
            found = _Trial(-np.inf, True, np.zeros(0))
            with suppress(SolverError):
                found = self._at_once(rules) or self._simulated(rules)
            self._trials[tuple(levels)] = found
        return self._trials[tuple(levels)]

    def _at_once(self, rules: list[Given]) -> _Trial | None:
        problem, closure = self.problem, self.closure
        system = OptimalitySystem(problem, closure, self.scales, self.start, rules=rules, policy=self.solvers)
        try:
            unknowns = system.solve(self.guess, _NEWTON_TOLERANCE, _NEWTON_STEPS, hasty=True)
        except SolverError:
            return None
        path = Solution(problem, closure, unknowns, self.start)
        drift = problem.distance(unknowns[..., -1], unknowns[..., -1 - closure.tail]) ** 2
        beyond = np.exp(-closure.discount * closure.times[-1]) * drift
        if time_grids.step_errors(path)[1:].sum() + beyond > _SMOOTH * self.tolerance / _VALUING:
            return None
        if not problem.is_physical(unknowns):
            return None
        self.guess, accounts = unknowns, problem.accounts(unknowns, closure, rules)
        value = float(closure.weights @ system.objective(unknowns))
        return self._trial(value, accounts, closure.times, closure.mean)

    def _simulated(self, rules: list[Given]) -> _Trial:
        run = simulate(self.problem, lambda _: rules, self.start, self.tolerance)
        return self._trial(run.value, *run.stage_accounts())

    def _trial(self, value: float, accounts: dict[str, Array], times: Array, weights: Array) -> _Trial:
        model = self.problem.model
        left = np.array([accounts[f"stock_{species.name}"][-1] for species in model.species])
        return _Trial(value, not broken_limits(model, accounts, times, weights), left)


def _ranges(path: Solution) -> Array:
    """For each control the least and the greatest value that its bounds allow anywhere."""
    problem, found = path.problem, {}
    for rule, values in problem.evaluated(
        [Given(terms) for terms in problem.parts.values()], path.unknowns, path.closure
    ):
        for name, (low, high) in zip(rule.terms.hamiltonian.efforts, rule.terms.bounds(values), strict=True):
            found[name] = (smallest(problem.comm, low), largest(problem.comm, high))
    return np.array([found[control.name] for control in problem.model.controls])


def best_constant(path: Solution, search_on: Space) -> BestConstant | None:
    """Sought on the space `search_on`, and valued on the path's own."""
    model, ranges = path.problem.model, _ranges(path)
    efforts = np.array([path.accounts[f"effort_{control.name}"] for control in model.controls])
    means, late = efforts @ path.closure.weights / path.closure.weights.sum(), efforts[:, -max(path.closure.tail, 1) :]
    # One effort must suit the weakest place and the long run, so start low.
    first = _FIRST_SHARE * np.where(late.mean(axis=1) > 0.1 * means, np.minimum(means, late.mean(axis=1)), means)
    with closing(_Tied(path, search_on, _SEARCHING)) as tied:
        starts = (np.clip(first * _FALL**k, *ranges.T) for k in range(_MOST_FALLS))
        levels = next((x for x in starts if tied.trial(x).meets_limits and np.isfinite(tied.trial(x).value)), None)
        if levels is None:
            return None
        levels, _ = coordinate_ascent(
            lambda x: tied.trial(x).value, lambda x: tied.trial(x).meets_limits, levels, ranges
        )
    controls = {control.name: float(level) for control, level in zip(model.controls, levels, strict=True)}
    return _valued(BestConstant(np.nan, controls, np.nan), path)


def _valued(found: BestConstant, path: Solution) -> BestConstant | None:
    with closing(_Tied(path, path.problem.space, _VALUING)) as tied:
        trial = tied.trial(np.array([found.controls[control.name] for control in path.problem.model.controls]))
    if not np.isfinite(trial.value):
        return None
    kept = np.array([path.accounts[f"stock_{species.name}"][-1] for species in path.problem.model.species])
    exhausts = np.any((trial.left < _GONE * kept) & (kept > _GONE * tied.scales[: len(kept)]))
    return replace(found, value=trial.value, gain=path.value - trial.value, exhausts=bool(exhausts))


def revalued(found: BestConstant, path: Solution) -> BestConstant:
    """What was found beside a coarser path, beside this one.

    The two values share most of a mesh's error, so the coarse gain stands unless that error is a sizeable part of it.
    """
    if abs(path.value - found.value - found.gain) > _SHARED_ERROR * abs(found.gain) and (finer := _valued(found, path)):
        return finer
    return replace(found, value=path.value - found.gain)
