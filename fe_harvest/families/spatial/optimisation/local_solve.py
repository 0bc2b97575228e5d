"""The optimum near a guess, on the guess's own grid.

Where the controls are kept as unknowns that takes the interior-point method, and where they are eliminated Newton's.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.coarse_correction import CoarseCorrection
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian, root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.barrier_solve import SEEDED, WARM, interior_point
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.solutions.structure import require_optimum
from fe_harvest.families.spatial.steady.states import solve_steady
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.grids import Hold
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings


@dataclass(frozen=True)
class Accuracy:
    """How exactly an optimum is solved. A barrier is a share of the profit in play."""

    #: The last barrier of a solve that only leads to another.
    barrier_on_the_way: float = 1e-6
    #: The last barrier of an answer: a steady state on a line, and a path or a steady lake.
    barrier_of_state: float = 1e-10
    barrier_of_path: float = 1e-8
    #: Meshes err more than this barrier does. In one dimension it would blur the switches of a linear control.
    barrier_of_lake: float = 1e-6
    #: The residual at which Newton's method ends a path. The value's error is the square of that.
    residual: float = 1e-6
    #: An answer on at most `polished_nodes` goes on to this residual. On more, that would double the time.
    polished_residual: float = 3e-9
    polished_nodes: int = 3000
    #: On more, a path that only leads to another ends at this one, which is far below the error of its mesh.
    residual_on_the_way: float = 2e-5
    #: A mesh with this many times the first mesh's nodes on each rank has its linear solves corrected on that one.
    corrected: float = 5.0
    #: The relative residual of those corrections.
    of_coarse_correction: float = 0.03


ACCURACY = Accuracy()


def first_problem(model: Model, meshes: Meshes) -> DiscreteProblem:
    """Return the problem on the coarsest mesh, with the controls kept and every floor that can be reached."""
    probe = DiscreteProblem(model, meshes.first_nodal())
    require_optimum(probe)
    floors = dict.fromkeys((*probe.magnitudes.exhaustible, *probe.magnitudes.emptying.values()))
    return DiscreteProblem(model, probe.space, "kept", tuple(floors), like=probe)


def last_barrier(guess: Solution) -> float:
    """Return the barrier to which an answer like this guess is solved."""
    problem = guess.problem
    dimension = problem.space.dimension
    if guess.closure.grid is None:
        return ACCURACY.barrier_of_state if dimension < 2 else ACCURACY.barrier_of_path
    has_switches = bool(problem.magnitudes.linear or problem.model.limits)
    return ACCURACY.barrier_of_path if dimension < 1 + has_switches else ACCURACY.barrier_of_lake


def solved(
    guess: Solution,
    barrier: float | None = None,
    hold: Hold[Solution] | None = None,
    coarse: Solution | None = None,
    polishes: bool = True,
) -> Solution:
    """Return the optimum near a guess. With a `barrier` it is an answer, and without one it only leads to another.

    The same optimum on the first mesh, `coarse`, speeds up the linear solves on a far finer one. Unless it `polishes`,
    an answer on a small mesh ends at the same residual as one on a large mesh.
    """
    problem = guess.problem
    if problem.formulation.controls == "kept":
        barrier = barrier or min(guess.barrier or np.inf, ACCURACY.barrier_on_the_way)
        with suppress(SolverError):
            return interior_point(guess, barrier, WARM)
        return interior_point(guess, barrier, SEEDED)
    if guess.closure.grid is None:
        return solve_steady(problem, guess.unknowns[..., 0]).solution
    system = guess.system()

    def watch(flat: Array, step: int, residual: float) -> None:
        journal.say(f"path on {problem.space.size} nodes: Newton step {step}, residual {residual:.1e}", routine=True)
        if hold:
            hold(lambda: replace(guess, unknowns=system.unpack(flat)) if step else guess)

    if problem.space.size <= ACCURACY.polished_nodes:
        newton = NewtonSettings(ACCURACY.polished_residual if barrier and polishes else ACCURACY.residual)
    else:
        newton = NewtonSettings(ACCURACY.residual if barrier else ACCURACY.residual_on_the_way)
    with _correction(coarse, guess) as correction, closing(SolverPolicy(last_resort=True, coarse=correction)) as policy:
        return replace(guess, unknowns=root_of(system, guess.unknowns, newton, policy, watch))


@contextmanager
def _correction(coarse: Solution | None, fine: Solution) -> Iterator[CoarseCorrection | None]:
    """Yield the correction on a coarse plan's mesh, if solving on that costs little."""
    if coarse is None or not _can_correct(coarse, fine):
        yield None
        return
    system = coarse.system()
    policy = SolverPolicy(last_resort=True)
    jacobian = InvertibleJacobian(system, coarse.unknowns, policy=policy)

    def solve(rows: Array) -> Array:
        return system.unpack(jacobian.solve(system.weigh(rows), ACCURACY.of_coarse_correction))

    with closing(policy), closing(jacobian):
        yield CoarseCorrection(system.space, solve, fine.problem.space)


def _can_correct(coarse: Solution, fine: Solution) -> bool:
    first = coarse.problem.space
    space = fine.problem.space
    is_alike = coarse.unknowns.shape[1:] == fine.unknowns.shape[1:]
    return is_alike and space.size / space.comm.size > ACCURACY.corrected * first.size / first.comm.size
