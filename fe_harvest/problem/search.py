"""First guesses, and the state of a search from several of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from fe_harvest.errors import SolverError
from fe_harvest.problem.summaries import Rival
from fe_harvest.runtime.tasks import TaskPool


class Plan(Protocol):
    """A policy with the stock that it leaves, on one grid. Each family has its own record of one."""

    @property
    def value(self) -> float: ...

    @property
    def value_scale(self) -> float:
        """What errors of the value are measured against. It is positive."""


class LeftBehind(Exception):
    """An ascent was ended because it would not catch up with the best plan. Its argument is the value it reached."""


class NoSuchPlan(SolverError):
    """A first guess aimed at a kind of plan that this model need not have. That casts no doubt on other plans."""


@dataclass(frozen=True, eq=False)
class Found[P]:
    """The optimum that a first guess led to."""

    plan: P
    #: Other plans that were met on the way.
    rivals: tuple[Rival, ...] = ()
    #: Whether there were signs of a better plan that could not be followed.
    leaves_doubt: bool = False


@dataclass(frozen=True, eq=False)
class FirstGuess[P]:
    """One start of a search."""

    name: str
    #: Leads from the guess to a local optimum. It may raise `SolverError` or `LeftBehind`.
    optimise: Callable[[], P | Found[P]]
    #: Whether it is solved on accurate grids, so that its optimum is refined before rougher ones.
    is_accurate: bool = False
    #: Whether the user chose it, so that its optimum is the answer even if another earns more.
    is_chosen: bool = False


@dataclass(frozen=True)
class Starts[P]:
    """First guesses that are tried in order, by as many ranks as share their `tasks`."""

    guesses: Sequence[FirstGuess[P]]
    tasks: TaskPool = field(default_factory=TaskPool)
    #: The rest are left out once so many in a row have found nothing better.
    patience: float = math.inf


@dataclass
class Search[P: Plan]:
    """What the first guesses have led to so far."""

    #: The distinct local optima, best first, each with the first guess that led to it.
    origins: dict[P, FirstGuess[P]] = field(default_factory=dict)
    #: The names of the first guesses that were tried.
    tried: list[str] = field(default_factory=list)
    failures: list[SolverError] = field(default_factory=list)
    #: By name, the ascents that were ended far behind the best, with the value that each had reached.
    left_behind: dict[str, float] = field(default_factory=dict)
    rivals: list[Rival] = field(default_factory=list)
    leaves_doubt: bool = False
    #: A sentence on what was left untried, for the user.
    remark: str = ""

    @property
    def optima(self) -> list[P]:
        return list(self.origins)
