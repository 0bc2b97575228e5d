"""The path of a game: found and checked on the coarsest mesh, and then refined as an optimum is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.games.deviation import NO_GAIN, Deviation, deviations
from fe_harvest.families.games.entry import barrier_rent, broken_floors, require_free_entry
from fe_harvest.families.games.equations import Game, OpenAccess, as_game, game_of
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import MODEST, SIMPLE_POLICIES, first_guess
from fe_harvest.families.spatial.long_run import LongRun, target_of
from fe_harvest.families.spatial.optimal_path import VANISHING_DISCOUNT
from fe_harvest.families.spatial.optimisation.barrier_solve import GUIDED, SEEDED, interior_point
from fe_harvest.families.spatial.optimisation.grids import PathStorage, grids_of
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible, no_optimum
from fe_harvest.families.spatial.optimisation.local_solve import ACCURACY, first_problem
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.solutions import describe, time_grids
from fe_harvest.families.spatial.solutions.solution import Solution, with_totals
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.patch import transfer, transfer_to_all
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.search import FirstGuess, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.multistart import Multistart
from fe_harvest.solvers.refinement import refined

#: How often the search goes on from a player's better reply, before it takes the next first guess.
_MOST_REPLIES = 2
#: How often the time steps are halved while no path of free entry is found.
_MOST_HALVINGS = 4
#: A node lies within a part of another mesh if that part's nodes have this weight in its interpolation.
_WITHIN = 0.3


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


class FirstProblems(NamedTuple):
    """On the coarsest mesh, with the controls kept."""

    owner: DiscreteProblem
    game: DiscreteProblem
    tasks: TaskPool


def first_problems(request: Request, open_access: bool) -> FirstProblems:
    """This refuses a case that is no game of that kind."""
    model = request.model
    owner = first_problem(model, request.meshes)
    if not (model.discount or model.horizon):
        owner = first_problem(model.discounted(VANISHING_DISCOUNT * owner.rate), request.meshes)
    game = as_game(owner, OpenAccess if open_access else Game)
    if open_access:
        require_free_entry(game)
    tasks = request.meshes.tasks_on(game.space)
    return FirstProblems(tasks.known(owner), tasks.known(game), tasks)


def equilibrium(request: Request, problems: FirstProblems, optimum: Solution | None = None) -> Equilibrium:
    """The search starts from the sole owner's `optimum`, if that is given."""
    model = request.model
    problem = problems.game
    is_mean = not (model.discount or model.horizon)
    open_access = isinstance(problem.formulation, OpenAccess)
    first, replies = _search(problems, request.first_stock(problem), None if open_access else optimum)
    ways = grids_of(problem, request.meshes, request.first_stock, request.tolerance)
    if open_access or any(part.is_crowded for part in game_of(problem).parts.values()):
        ways = [grids for grids in ways if grids.keeps]
    storage = PathStorage(problem, request.meshes, request.first_stock)
    found = refined(ways, first, request.tolerance, storage, "equilibrium")
    path = found.plan
    if negative := path.problem.negative_stocks(path.unknowns):
        raise SolverError(f"the stock of {negative[0]} becomes negative on the path that was found")
    if open_access and (broken := broken_floors(path)):
        raise SolverError(
            f"the stock of {broken[0]} falls below its `min` although entry stops there, and under open access nobody "
            "looks ahead to keep it. Raise that `min`, or leave it out"
        )
    errors = found.errors
    if open_access:
        errors["barrier"] += barrier_rent(path)
    target = target_of(path, model, request.meshes) if path.closure.tail else None
    if is_mean and target is None:
        raise SolverError("the path settles into no steady state or cycle, so it has no long-run mean")
    return Equilibrium(path, target, errors, replies, is_mean)


def _search(problems: FirstProblems, start: Array, optimum: Solution | None) -> tuple[Solution, list[Deviation]]:
    """Return the first solution from which no player gains by deviating."""
    problem = problems.game
    closure = time_grids.path_closure(problem, is_rough=problem.space.dimension > 1)
    guesses: dict[str, Callable[[], Solution]] = {}
    if optimum:
        # That path may be distributed, and a task could not read it.
        owners = _from_policy(problem, closure, start, optimum)
        guesses["the sole owner's policy"] = lambda: owners
    guesses |= {each.name: partial(first_guess, problem, closure, start, each) for each in reversed(SIMPLE_POLICIES)}
    if isinstance(problem.formulation, OpenAccess):
        # An optimum moves fastest at first. Free entry may collapse a stock at any time, which long steps miss.
        for halvings in range(1, _MOST_HALVINGS + 1):
            assert closure.grid is not None
            closure = time_grids.regridded(closure, closure.grid.split(), closure.period)
            name = f"{MODEST.name} on {2**halvings} times the steps"
            guesses[name] = partial(first_guess, problem, closure, start, MODEST)
    replies: list[Deviation] = []

    def optimise(name: str, guess: Callable[[], Solution]) -> Solution:
        journal.say(f"seeking an equilibrium from {name}, on {problem.space.size} nodes")
        found = problems.tasks.once(partial(_solved_from, guess))
        if not problem.is_physical(found.unknowns):
            raise SolverError("a solution has a negative stock")
        if not isinstance(problem.formulation, OpenAccess):
            found, replies[:] = _checked(found, problems)
        return found

    multistart = Multistart[Solution]()
    for name, guess in guesses.items():
        if optima := multistart.run(Starts([FirstGuess(name, partial(optimise, name, guess))])).optima:
            return optima[0], replies
    failures = multistart.search.failures
    if all(isinstance(error, Infeasible) for error in failures):
        raise no_optimum(failures, len(failures))
    reasons = "; ".join(dict.fromkeys(map(str, failures)))
    if isinstance(problem.formulation, OpenAccess):
        raise SolverError(f"the path of free entry was not found. It may empty the water too abruptly: {reasons}")
    raise SolverError(f"no equilibrium was found from {len(failures)} first guesses, and there may be none: {reasons}")


def _solved_from(guess: Callable[[], Solution]) -> Solution:
    return interior_point(guess(), ACCURACY.barrier_on_the_way, GUIDED)


def _from_policy(problem: DiscreteProblem, closure: Closure, start: Array, optimum: Solution) -> Solution:
    """Return the stocks and efforts of a path on any mesh, as a guess."""
    source = optimum.problem
    times = closures.instants(closure.times, closure.period)
    nodal = describe.nodal_values(source, optimum.at(closure.times), times)

    def there(values: Array) -> Array:
        carry = transfer_to_all if problem.comm.size < source.comm.size else transfer
        return carry(source.comm, source.space.patch, values, problem.space.x[: problem.space.halo.owned])

    unknowns = np.repeat(problem.starting_from(start)[..., None], len(closure.times), axis=2)
    for column, species in enumerate(problem.model.species):
        unknowns[:, column] = there(nodal[f"stock_{species.name}"][:, 0])
    for control in problem.model.controls:
        inside = np.zeros((source.space.halo.size, 1))
        inside[source.space.nodes(control.on).nodes] = 1
        reach = there(inside)
        effort = there(nodal[f"effort_{control.name}"][:, 0])
        mean = optimum.accounts[f"effort_{control.name}"][-1]
        unknowns[:, problem.formulation.column[control.name]] = np.where(
            reach > _WITHIN, effort / np.maximum(reach, _WITHIN), mean
        )
    return Solution(problem, closure, with_totals(problem, unknowns, closure), start)


def _checked(found: Solution, problems: FirstProblems) -> tuple[Solution, list[Deviation]]:
    """Return this solution if it is an equilibrium, or else one that the best replies lead to."""
    for remaining in range(_MOST_REPLIES, -1, -1):
        replies = deviations(found, problems.owner, problems.tasks)
        best = max(replies, key=lambda reply: reply.gain)
        if best.gain <= NO_GAIN * found.value_scale:
            return found, replies
        if remaining:
            found = problems.tasks.once(partial(interior_point, best.played, ACCURACY.barrier_on_the_way, SEEDED))
    raise SolverError(
        f"where the first-order conditions hold, {best.player} gains {best.gain / found.value_scale:.2%} "
        "of the players' joint value by deviating"
    )
