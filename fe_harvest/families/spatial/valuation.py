"""What a given policy earns from the stock that a known path starts with. Only the state equations are used."""

from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.simulation import DISCOUNT_TIMES, Policy, simulate
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.limits import broken_limits
from fe_harvest.families.spatial.solutions.solution import Solution, moved
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import along_time
from fe_harvest.solvers.newton import NewtonSettings

#: The tolerance of a simulation's steps, for a value that is reported.
VALUING = 3e-3
#: All times are solved at once if that takes at most this many Newton steps to this share of the tolerance,
#: and GMRES this many.
_NEWTON_STEPS, _NEWTON_SHARE, _PATIENCE = 7, 5e-4, 30
#: That solution stands if the squared jumps of the stock, discounted, sum to less than this. Else the stock collapses
#: faster than those steps can follow, and is simulated.
_SMOOTH = 1e-5
#: Those steps reach this many discount times, since a stock may linger before it collapses. So does a rough
#: simulation.
_DISCOUNT_TIMES = 8.0
#: With a discount that takes less than this over the whole path, they cannot.
_LEAST_SPENT = 0.02


@dataclass(frozen=True)
class Trial:
    #: −∞ if the stock could not be computed.
    value: float
    meets_limits: bool
    #: Each species' last mean stock.
    left: Array
    #: Whether the path's own time steps could not follow the stock.
    is_simulated: bool = True


class Valuation:
    """On the space given and, where they suffice, on the path's time steps. Close it to free its factorisations."""

    def __init__(self, path: Solution, space: Space, tolerance: float) -> None:
        while (
            path.closure.tail == 1 and _LEAST_SPENT < path.closure.discount * path.closure.times[-1] < _DISCOUNT_TIMES
        ):
            path = path.under(time_grids.lengthened(path.closure))
        source = path.problem
        floors = source.magnitudes.exhaustible
        self.problem = problem = DiscreteProblem(source.model, space, "given", floors, source, scarcity=tolerance)
        assert path.start is not None
        self.start, self.tolerance, self.closure = moved(source, path.start, problem), tolerance, path.closure
        kept = source.formulation.columns("stock", "total")
        self.guess = moved(source, path.unknowns[:, : kept[-1] + 1], problem)[:, kept]
        self.scales, self.solvers = problem.scales(self.guess, self.start), SolverPolicy(patience=_PATIENCE)

    def close(self) -> None:
        self.solvers.close()

    def trial(self, policy: Policy, switches: Array | None = None, is_abrupt: bool = False) -> Trial:
        """A stock that is known to change abruptly is simulated straight away."""
        with suppress(SolverError):
            if not is_abrupt and (found := self.at_once(policy(self.closure.times))):
                return found
            reach = _DISCOUNT_TIMES if self.tolerance > VALUING else DISCOUNT_TIMES
            run = simulate(self.problem, policy, self.start, self.tolerance, switches, reach)
            return self._trial(run.value, *run.stage_accounts())
        return Trial(-np.inf, True, np.zeros(0))

    def at_once(self, rules: list[Given]) -> Trial | None:
        """On the path's own time steps, if they can follow the stock."""
        problem, closure = self.problem, self.closure
        system = OptimalitySystem(problem, closure, self.scales, self.start, rules=rules)
        try:
            unknowns = root_of(
                system, self.guess, NewtonSettings(_NEWTON_SHARE * self.tolerance, _NEWTON_STEPS).hasty(), self.solvers
            )
        except SolverError:
            return None
        path = Solution(problem, closure, unknowns, self.start)
        drift = problem.distance(unknowns[..., -1], unknowns[..., -1 - closure.tail]) ** 2
        beyond = np.exp(-closure.discount * closure.times[-1]) * drift
        if time_grids.step_errors(path)[1:].sum() + beyond > _SMOOTH * self.tolerance / VALUING:
            return None
        if not problem.is_physical(unknowns):
            return None
        self.guess, accounts = unknowns, problem.accounts(unknowns, closure, rules)
        value = float(closure.weights @ system.objective(unknowns))
        return replace(self._trial(value, accounts, closure.times, closure.mean), is_simulated=False)

    def _trial(self, value: float, accounts: dict[str, Array], times: Array, weights: Array) -> Trial:
        model = self.problem.model
        left = np.array([accounts[f"stock_{species.name}"][-1] for species in model.species])
        return Trial(value, not broken_limits(model, accounts, times, weights), left)


def replayed(path: Solution) -> float:
    """What the path's efforts earn when they are applied as they stand, on steps of half the length."""
    problem, closure, grid = path.problem, path.closure, path.closure.grid
    assert grid is not None

    def unknowns_at(times: Array) -> Array:
        values = along_time(
            grid.interpolation(grid.folded(times, closure.period)), path.unknowns[..., : len(grid.times)]
        )
        if closure.tail == 1:
            values[..., times > grid.edges[-1]] = path.unknowns[..., -1:]
        return values

    def policy(times: Array) -> list[Given]:
        optimal = problem.evaluated(problem.rules(), unknowns_at(times), closures.instants(times, closure.period))
        return [
            Given(valuation.problem.parts[rule.terms.part], {u: values[u] for u in rule.terms.hamiltonian.efforts})
            for rule, values in optimal
        ]

    halved = path.under(time_grids.regridded(closure, grid.split(), closure.period))
    with closing(Valuation(halved, problem.space, VALUING)) as valuation:
        return valuation.trial(policy, grid.edges).value
