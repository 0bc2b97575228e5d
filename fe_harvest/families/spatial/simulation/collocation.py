"""Steps of collocation under a given policy, and their transposes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian, root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.problem.closure import Closure
from fe_harvest.solvers.newton import NewtonSettings
from fe_harvest.solvers.simulation import Simulation, Step

#: Gives the rules of each part, at these times.
type Policy = Callable[[Array], list[Given]]
#: By control, for each step from the last to the first: the derivatives of the value at its points and times.
type Gradient = dict[str, list[Array]]


@dataclass(eq=False, kw_only=True)
class CollocationStep(Step):
    """Its start is the stock, and its unknowns are shaped (owned node, column, time)."""

    closure: Closure
    accounts: dict[str, Array]


class Collocation(Simulation[Policy, CollocationStep, Gradient]):
    """What all simulations of a spatial model share. `solvers` may be shared with others, and is the caller's."""

    def __init__(self, problem: DiscreteProblem, start: Array, solvers: SolverPolicy) -> None:
        super().__init__()
        self.problem = problem
        self.start = start
        self.solvers = solvers
        #: The share of its right side that the solve for a step's multipliers leaves.
        self.adjoint_accuracy = 1e-3
        #: For each step of the latest march, how much the profit at each of its times counts in the value.
        self.weights: list[Array] = []

    def step(self, system: OptimalitySystem, start: Array, unknowns: Array) -> CollocationStep:
        """Return the record of a step. At a horizon its profits hold the terminal value too."""
        closure = system.closure
        accounts = self.problem.accounts(unknowns, closure, system.rules)
        profits = system.objective(unknowns) if closure.is_finite else accounts["profit"]
        return CollocationStep(start, unknowns, profits, closure=closure, accounts=accounts)

    def held_step(self, policy: Policy, closure: Closure, start: Array, held: CollocationStep) -> CollocationStep:
        """Return the step with another model's unknowns and multipliers, and the imbalance that they leave."""
        system = self._system(policy, closure, start)
        step = self.step(system, start, held.unknowns)
        step.imbalance = -dot(self.problem.comm, held.multipliers, system.rows(held.unknowns))
        return step

    def _system(self, policy: Policy, closure: Closure, start: Array) -> OptimalitySystem:
        return OptimalitySystem(self.problem, closure, self.problem.typical, start, rules=policy(closure.times))

    def final_costate(self, controls: Policy) -> tuple[Array, Gradient]:
        return np.zeros_like(self.start), {control.name: [] for control in self.problem.model.controls}

    def transposed(
        self, number: int, step: CollocationStep, controls: Policy, costate: Array, gradient: Gradient
    ) -> Array:
        """Solve (∂R/∂x)ᵀ μ = ∂J/∂x. The costate is the part of ∂J/∂x that comes through later steps."""
        problem = self.problem
        halo = problem.space.halo
        system = self._system(controls, step.closure, step.start)
        weights = self.weights[number]
        evaluated = list(problem.evaluated(system.rules, step.unknowns, step.closure))

        direct = np.zeros((halo.size, *step.unknowns.shape[1:]))
        for rule, values in evaluated:
            terms = rule.terms
            densities = np.zeros((len(terms.points.x), *direct.shape[1:]))
            for column, density in terms.evaluate(terms.hamiltonian.objective_by_columns, values).items():
                densities[:, column] = terms.points.weights[:, None] * weights * density
            terms.points.spread(densities, direct)
        forcing = halo.sum(direct)
        forcing[:, : problem.count, -1] += costate
        with closing(InvertibleJacobian(system, step.unknowns, policy=self.solvers)) as jacobian:
            jacobian.transpose()
            step.multipliers = jacobian.step(-forcing, self.adjoint_accuracy * jacobian.system.norm(forcing))

        local = halo.fill(step.multipliers)
        for rule, values in evaluated:
            terms = rule.terms
            factors = [*terms.points.gather(local).swapaxes(0, 1), weights]
            margins = np.zeros((len(terms.hamiltonian.efforts), len(terms.points.x), len(weights)))
            for (row, effort), entry in terms.evaluate(terms.hamiltonian.by_efforts, values).items():
                margins[effort] += factors[row] * entry
            for name, margin in zip(terms.hamiltonian.efforts, margins, strict=True):
                gradient[name].append(terms.points.weights[:, None] * margin)
        return -halo.sum(multiply(problem.space.mass, local[:, : problem.count] @ step.closure.from_start))


class AllAtOnce(Collocation):
    """All times of one closure as a single step. That is fast, but only where those times can follow the stock."""

    def __init__(self, guess: Solution, tolerance: float, solvers: SolverPolicy) -> None:
        """`guess` is a solution of the state equations' problem, and `tolerance` is Newton's."""
        assert guess.start is not None
        super().__init__(guess.problem, guess.start, solvers)
        self.guess = guess
        self.weights = [guess.closure.weights]
        self._scales = guess.problem.scales(guess.unknowns, guess.start)
        self._newton = NewtonSettings(tolerance, most_steps=7).hasty()

    def march(self, controls: Policy, first: int, held: Mapping[int, CollocationStep]) -> Iterator[CollocationStep]:
        closure = self.guess.closure
        if held:
            yield self.held_step(controls, closure, self.start, held[0])
            return
        system = OptimalitySystem(self.problem, closure, self._scales, self.start, rules=controls(closure.times))
        yield self.step(system, self.start, root_of(system, self.guess.unknowns, self._newton, self.solvers))

    def objective(self, profits: Array, last: CollocationStep) -> float:
        return float(last.closure.weights @ profits)
