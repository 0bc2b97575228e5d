"""The test of an equilibrium: hold the other players' controls fixed, and optimise one player's.

Each best reply is an ordinary optimisation on the equilibrium's own grids, so at an equilibrium it gains nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.games.equations import game_of, own
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.formulation import Formulation
from fe_harvest.families.spatial.guesses.direct_ascent import ending_if_behind
from fe_harvest.families.spatial.guesses.policies import SIMPLE_POLICIES, first_guess
from fe_harvest.families.spatial.optimisation.barrier_solve import GUIDED, SEEDED, interior_point
from fe_harvest.families.spatial.solutions.solution import Solution, tail_gap, with_totals
from fe_harvest.numerics.kernel import substitute
from fe_harvest.problem.search import FirstGuess, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.interior_point import InteriorPointSettings
from fe_harvest.solvers.multistart import Multistart

#: A gain below this share of the value of all players is an error of the solves.
NO_GAIN = 1e-4


@dataclass(frozen=True)
class DeviationSettings:
    """How a player's best reply is sought and judged."""

    #: An ascent is judged at this barrier.
    rough_barrier: float = 1e-3
    #: It ends there if it is behind by this share of the player's value.
    behind: float = 0.05
    #: In a leap the stock moves by more than this share of its size.
    least_leap: float = 0.1
    #: It also moves this many times as far as it had parted from the equilibrium before.
    leap_ratio: float = 5.0


_SETTINGS = DeviationSettings()


@dataclass(frozen=True)
class Deviation:
    """One player's best reply."""

    player: str
    gain: float
    #: The game's unknowns, with that reply in the place of the player's part.
    played: Solution
    #: How many ascents were made, and how many of them failed.
    ascents: int
    failures: int


def deviations(equilibrium: Solution, owner: DiscreteProblem, tasks: TaskPool) -> list[Deviation]:
    """`owner` is the sole owner's problem on the same mesh. Both keep their controls."""
    aimed = (guess for guess in SIMPLE_POLICIES if guess.is_aimed)
    guesses = [partial(first_guess, owner, equilibrium.closure, equilibrium.start, guess) for guess in aimed]
    extremes = list(tasks.map(guesses))
    players = game_of(equilibrium.problem).players
    return list(tasks.map([partial(_best_reply, equilibrium, player, extremes) for player in players]))


def _reply_problem(equilibrium: Solution, player: str) -> DiscreteProblem:
    problem = equilibrium.problem
    game = game_of(equilibrium.problem)
    whole = game.staked
    stakes = game.stakes(player)
    space = problem.space
    controls = tuple(replace(control, profit=substitute(control.profit, stakes)) for control in whole.controls)
    profit = substitute(whole.profit, stakes)
    terminal = substitute(whole.terminal, stakes)
    model = replace(whole, controls=controls, profit=profit, terminal=terminal)
    held = [control for control in controls if control.player != player]
    lowered = Formulation(model, space.dimension, space.degree, "kept", game.floors, held=[c.name for c in held])
    model = replace(model, controls=tuple(control for control in controls if control not in held))
    reply = DiscreteProblem(model, space, lowered, like=problem)
    for control in held:
        terms = reply.parts[control.on]
        terms.known[control.name] = equilibrium.unknowns[terms.points.nodes, game.column[control.name]]
    return reply


def _best_reply(equilibrium: Solution, player: str, extremes: Sequence[Solution]) -> Deviation:
    """Find the best reply by ascents from the equilibrium itself, and from the sole owner's guesses `extremes`."""
    journal.say(f"checking whether {player} gains by deviating")
    reply = _reply_problem(equilibrium, player)
    column = equilibrium.problem.formulation.column
    columns = [column[own(b.name, player) if b.kind in ("costate", "price") else b.name] for b in reply.blocks]
    staying = replace(equilibrium, problem=reply, unknowns=equilibrium.unknowns[:, columns])
    starts = [(staying, SEEDED)]
    for extreme in extremes:
        unknowns = extreme.unknowns[:, [extreme.problem.formulation.column[block.name] for block in reply.blocks]]
        starts.append((replace(staying, unknowns=with_totals(reply, unknowns, staying.closure), barrier=0.0), GUIDED))

    def optimise(start: Solution, settings: InteriorPointSettings) -> Solution:
        found = _ascended(start, settings, staying)
        if found.value > staying.value and _leaps(found, staying):
            raise SolverError("a reply leaps to another stock after the last time step")
        return found

    guesses = [FirstGuess(f"start {number}", partial(optimise, *start)) for number, start in enumerate(starts)]
    search = Multistart[Solution]().run(Starts(guesses))
    failures = search.failures
    if len(failures) == len(starts):
        raise SolverError(f"no best reply of {player} was found, so the equilibrium is unchecked: {failures[0]}")
    replies = (each for each in search.optima if reply.is_physical(each.unknowns))
    best = max([staying, *replies], key=lambda each: each.value)
    played = np.array(equilibrium.unknowns)
    played[:, columns] = best.unknowns
    gain = best.value - staying.value
    return Deviation(player, gain, replace(equilibrium, unknowns=played), len(starts), len(failures))


def _leaps(reply: Solution, staying: Solution) -> bool:
    """Return whether it parts from the equilibrium in the tail alone.

    The tail is one long implicit step, which can pass over stocks that no path crosses, such as those where a quota is
    less than the growth. A real deviation would not wait until then.
    """
    last = -1 - reply.closure.tail
    parted = reply.problem.distance(reply.unknowns[..., last], staying.unknowns[..., last]) + tail_gap(staying)
    return tail_gap(reply) > max(_SETTINGS.least_leap, _SETTINGS.leap_ratio * parted)


def _ascended(start: Solution, settings: InteriorPointSettings, staying: Solution) -> Solution:
    watch = ending_if_behind(staying) if start.problem.space.dimension and start is not staying else None
    rough = interior_point(start, _SETTINGS.rough_barrier, settings, watch)
    if rough.value < staying.value - _SETTINGS.behind * staying.value_scale:
        return rough
    settings = replace(SEEDED, first_barrier=_SETTINGS.rough_barrier, regularisation=0)
    return interior_point(rough, staying.barrier, settings)
