"""The path of a game: found and checked on the coarsest mesh, and then refined as an optimum is."""

from dataclasses import dataclass

from fe_harvest.errors import SolverError
from fe_harvest.games.deviation import NO_GAIN, Deviation, deviations
from fe_harvest.games.entry import require_free_entry
from fe_harvest.games.equations import Game, OpenAccess, as_game, game_of
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array
from fe_harvest.spatial import time_grids
from fe_harvest.spatial.general import BARRIER_ON_THE_WAY, GeneralSolver, first_problem
from fe_harvest.spatial.guesses import FIRST_GUESSES, first_guess
from fe_harvest.spatial.interior import COLD, SEEDED, Infeasible, interior_point, no_optimum
from fe_harvest.spatial.long_run import LongRun, target_of
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.request import Request
from fe_harvest.spatial.solution import Solution

#: Without a discount or a horizon, the path is that for a discount of this share of the stock's own rate.
_VANISHING_DISCOUNT = 1e-6
#: How often the search goes on from a player's better reply, before it takes the next first guess.
_MOST_REPLIES = 2


@dataclass(frozen=True)
class Equilibrium:
    path: Solution
    #: Where it leads, unless it has a horizon or does not settle.
    target: LongRun | None
    errors: dict[str, float]
    #: Each player's best reply on the coarsest mesh. Open access has none.
    deviations: list[Deviation]
    #: Whether the objective is the long-run mean.
    is_mean: bool

    @property
    def valued(self) -> Solution:
        return self.target.solution if self.is_mean and self.target else self.path

    @property
    def per_value(self) -> float:
        """What turns an amount of the path's value into one of the objective."""
        return self.path.problem.discount if self.is_mean else 1.0


def equilibrium(request: Request, open_access: bool) -> Equilibrium:
    model = request.model
    owner, is_mean = first_problem(model, request.meshes), not (model.discount or model.horizon)
    if is_mean:
        owner = first_problem(model.discounted(_VANISHING_DISCOUNT * owner.rate), request.meshes)
    problem = as_game(owner, OpenAccess if open_access else Game)
    if open_access:
        require_free_entry(problem)
    first, replies = _search(problem, owner, request.first_stock(problem))
    solver = GeneralSolver(problem, request.meshes, request.first_stock, request.tolerance, "equilibrium")
    solver.keeps |= open_access or any(part.is_crowded for part in game_of(problem).parts.values())
    path = solver.run(first)
    if negative := path.problem.negative_stocks(path.unknowns):
        raise SolverError(f"the stock of {negative[0]} becomes negative on the path that was found")
    target = target_of(path, model) if path.closure.tail else None
    if is_mean and target is None:
        raise SolverError("the path settles into no steady state or cycle, so it has no long-run mean")
    return Equilibrium(path, target, solver.errors(path), replies, is_mean)


def _search(problem: DiscreteProblem, owner: DiscreteProblem, start: Array) -> tuple[Solution, list[Deviation]]:
    """The first solution from which no player gains by deviating."""
    closure = time_grids.path_closure(problem, is_rough=problem.space.dimension > 1)
    failures: list[SolverError] = []
    for guess in reversed(FIRST_GUESSES):
        journal.say(f"seeking an equilibrium from {guess.name}, on {problem.space.size} nodes")
        try:
            found = interior_point(first_guess(problem, closure, start, guess), BARRIER_ON_THE_WAY, COLD)
            if not problem.is_physical(found.unknowns):
                raise SolverError("a solution has a negative stock")
            return (found, []) if isinstance(problem.formulation, OpenAccess) else _checked(found, owner)
        except SolverError as error:
            failures.append(error)
    if all(isinstance(error, Infeasible) for error in failures):
        raise no_optimum(failures, len(failures))
    reasons = "; ".join(dict.fromkeys(map(str, failures)))
    raise SolverError(f"no equilibrium was found from {len(failures)} first guesses, and there may be none: {reasons}")


def _checked(found: Solution, owner: DiscreteProblem) -> tuple[Solution, list[Deviation]]:
    """This solution if it is an equilibrium, or else one that the best replies lead to."""
    for remaining in range(_MOST_REPLIES, -1, -1):
        replies = deviations(found, owner)
        best = max(replies, key=lambda reply: reply.gain)
        if best.gain <= NO_GAIN * found.value_scale:
            return found, replies
        if remaining:
            found = interior_point(best.played, BARRIER_ON_THE_WAY, SEEDED)
    raise SolverError(
        f"where the first-order conditions hold, {best.player} gains {best.gain / found.value_scale:.2%} "
        "of the players' joint value by deviating"
    )
