"""A fixed point of the players' best replies in turn (Gauss–Seidel), with Anderson's acceleration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class ReplySettings:
    """How the rounds of replies are combined."""

    most_rounds: int = 80
    #: The next start is the combination of so many earlier rounds whose moves cancel best.
    depth: int = 5
    #: If a round moves this much further than the shortest so far, those are forgotten and the steps are halved.
    setback: float = 2.0
    least_damping: float = 0.1


_SETTINGS = ReplySettings()


def settled_replies(comm: Comm, replies: Callable[[Array], tuple[Array, bool]], start: Array, weights: Array) -> Array:
    """Return the efforts that the replies leave as they are.

    `replies` takes the efforts, and gives those after one round and whether every player was content with the first.
    """
    x = start
    points: list[Array] = []
    moves: list[Array] = []
    damping = 1.0
    shortest = np.inf
    for number in range(1, _SETTINGS.most_rounds + 1):
        replied, is_settled = replies(x)
        if is_settled:
            return replied
        move = replied - x
        length = float(total(comm, float(weights @ move**2))) ** 0.5
        journal.say(f"round {number} of best replies: the efforts move by {length:.1e}", routine=True)
        if length > _SETTINGS.setback * shortest:
            points.clear()
            moves.clear()
            damping = max(damping / 2, _SETTINGS.least_damping)
            shortest = length
        shortest = min(shortest, length)
        points = [*points[-_SETTINGS.depth :], x]
        moves = [*moves[-_SETTINGS.depth :], move]
        steps = np.diff(points, axis=0)
        changes = np.diff(moves, axis=0)
        gram = total(comm, (changes * weights) @ np.vstack([changes, move]).T)
        shares = np.linalg.lstsq(gram[:, :-1], gram[:, -1], rcond=1e-10)[0]
        x = x + damping * move - shares @ (steps + damping * changes)
    raise SolverError(
        f"the players' best replies did not settle in {_SETTINGS.most_rounds} rounds: the efforts still move by "
        f"{length:.1e}. There may be no equilibrium, as when each does best to fish just before the other"
    )
