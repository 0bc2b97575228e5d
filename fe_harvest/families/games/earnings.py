"""What each player earns along a solution of a game."""

import numpy as np

from fe_harvest.families.games.equations import game_of
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.spatial_form import FINAL
from fe_harvest.numerics.parallel import Array


def earnings(solution: Solution, with_terminal: bool = False) -> dict[str, Array]:
    """Return the earnings by player, at each time."""
    problem = solution.problem
    times = len(solution.closure.times)
    game = game_of(problem)
    found = {player: np.zeros(times) for player in game.players}
    for rule, values in problem.evaluated(problem.rules(solution.barrier), solution.unknowns, solution.closure):
        terms = rule.terms
        values = values if with_terminal else values | {FINAL: 0.0}
        for player, density in terms.evaluate(game.parts[terms.part].earnings, values).items():
            found[player] += terms.points.integral(np.broadcast_to(density, (len(terms.points.x), times)))
    return found


def values(solution: Solution) -> dict[str, float]:
    """Return by player the objective of a path, or the mean profit of a steady state or a cycle."""
    weights = solution.closure.mean if solution.start is None else solution.closure.weights
    return {player: float(weights @ earned) for player, earned in earnings(solution, with_terminal=True).items()}
