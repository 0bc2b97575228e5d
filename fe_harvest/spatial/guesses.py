"""Plain first guesses for the interior-point method."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.model import inside
from fe_harvest.numerics import closure as closures
from fe_harvest.numerics.closure import Closure
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.spatial.control_rules import Given
from fe_harvest.spatial.part import clock
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.solution import Solution
from fe_harvest.spatial.steady import relax

#: A stock that is guessed to change does so over this many of its own times.
_CHANGING = 2.0
#: A stock that is fished out is guessed to end at this share of its first size.
_FISHED_OUT = 0.02
#: A pattern takes up to this share of the stock away.
_PATTERN_DEPTH = 0.7


@dataclass(frozen=True)
class FirstGuess:
    name: str
    #: The share of each control's typical size, unless the case has a `guess` and the guess is not aimed.
    effort: float
    #: Where the stock goes. In the long run a stock that stands still is one that has settled under the effort.
    stock: Literal["stands still", "settles", "is fished out"] = "stands still"
    #: A cosine pattern in the stock: its axis, and its number of half waves, negative for the opposite phase.
    pattern: tuple[int, int] | None = None

    @property
    def is_aimed(self) -> bool:
        """Whether it is meant to find an optimum of one kind."""
        return self.stock != "stands still" or self.pattern is not None


FIRST_GUESSES = (
    FirstGuess("a modest effort", 0.1),
    FirstGuess("rebuilding", 0.01, "settles"),
    FirstGuess("fishing out", 0.5, "is fished out"),
)


def patterned_guesses(problem: DiscreteProblem, count: int) -> list[FirstGuess]:
    """Ever shorter waves along the water's long axes."""
    if not problem.space.dimension:
        return []
    low, high = problem.space.tagged.extent()
    axes = np.flatnonzero(high - low > 0.5 * max(high - low)).tolist()
    patterns = [(axis, sign * waves) for waves in range(1, count) for axis in axes for sign in (1, -1)]
    return [FirstGuess(f"pattern {i + 1}", 0.1, pattern=pattern) for i, pattern in enumerate(patterns[:count])]


def plain_guess(problem: DiscreteProblem, closure: Closure, start: Array | None, guess: FirstGuess) -> Solution:
    first = last = problem.initial if start is None else start
    if guess.stock == "is fished out":
        last = _FISHED_OUT * first
    elif guess.stock == "settles" or start is None:
        with suppress(SolverError):
            now = closures.steady(0.0, closure.times[-1] / 2)
            last = relax(problem, first, _efforts(problem, problem.starting_from(first)[..., None], now, guess), now)
    if guess.pattern:
        (axis, waves), space = guess.pattern, problem.space
        low, high = space.tagged.extent()
        along = ((space.x[: space.halo.owned] - low) / (high - low))[:, axis : axis + 1]
        last = last * (1 - _PATTERN_DEPTH * (1 + np.sign(waves) * np.cos(waves * np.pi * along)) / 2)
    left = np.exp(-problem.rate * closure.times / _CHANGING) * (start is not None)
    unknowns = np.repeat(problem.starting_from(last)[..., None], len(closure.times), axis=2)
    unknowns[:, : problem.count] += (first - last)[..., None] * left
    return Solution(problem, closure, with_efforts(problem, unknowns, closure, guess), start)


def with_efforts(
    problem: DiscreteProblem, unknowns: Array, closure: Closure, guess: FirstGuess = FIRST_GUESSES[0]
) -> Array:
    """With guessed controls, and the totals that follow."""
    for terms, efforts in zip(problem.parts.values(), _efforts(problem, unknowns, closure, guess), strict=True):
        for control, effort in zip(terms.hamiltonian.controls, efforts, strict=True):
            column = problem.formulation.column[control.name]
            unknowns[terms.points.nodes, column] = effort
    return with_totals(problem, unknowns, closure)


def with_totals(problem: DiscreteProblem, unknowns: Array, closure: Closure) -> Array:
    if totals := problem.formulation.columns("total"):
        rows = Solution(problem, closure, unknowns).system().rows(unknowns)
        unknowns[:, totals] -= total(problem.comm, rows[:, totals].sum(axis=0))
    return unknowns


def _efforts(problem: DiscreteProblem, unknowns: Array, closure: Closure, guess: FirstGuess) -> list[list[Array]]:
    local, found = problem.space.halo.fill(unknowns), []
    for terms in problem.parts.values():
        values = Given(terms).values(terms.points.gather(local), clock(closure))
        efforts = []
        for control, (lower, upper) in zip(terms.hamiltonian.controls, terms.bounds(values), strict=True):
            size = problem.magnitudes.sizes[control.name]
            effort = inside(lower, np.minimum(upper, np.maximum(lower, 0) + size), guess.effort, size)
            effort = effort if control.guess is None or guess.is_aimed else evaluate(control.guess, values)
            efforts.append(np.clip(effort, lower, upper) + np.zeros((len(terms.points.x), 1)))
        found.append(efforts)
    return found
