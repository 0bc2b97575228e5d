"""The search for local optima from several first guesses."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from fe_harvest.errors import SolverError
from fe_harvest.problem.grids import Storage
from fe_harvest.problem.search import FirstGuess, Found, LeftBehind, Plan, Search, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

type _End[P] = Found[P] | LeftBehind | SolverError


@dataclass
class Multistart[P: Plan]:
    """It tries first guesses, and keeps the distinct optima that they lead to in `search`."""

    are_same: Callable[[P, P], bool] = operator.is_
    #: Takes each new optimum, and gives it as it is kept, or None if it is not admissible.
    polished: Callable[[P], P | None] = lambda plan: plan
    #: With this, each optimum is checkpointed, and a resumed run does not seek it again.
    storage: Storage[P] | None = None
    #: The name that its checkpoints start with.
    name: str = "start"
    search: Search[P] = field(default_factory=Search)
    _unpolished: list[P] = field(default_factory=list)
    _count: int = 0

    def run(self, starts: Starts[P]) -> Search[P]:
        """Try these first guesses in order.

        A guess may read the search. So what other ranks began before the optima last changed is begun again, and the
        result does not depend on the number of ranks.
        """
        waiting = list(starts.guesses)
        fruitless = 0
        while waiting and fruitless < starts.patience:
            before = self.search.optima
            for end in self._ends(waiting, starts.tasks):
                self._record(waiting.pop(0), end, starts.tasks)
                has_improved = self.search.optima[:1] != before[:1]
                fruitless = 0 if has_improved else fruitless + 1
                if self.search.optima != before or fruitless >= starts.patience:
                    break
        return self.search

    def _ends(self, guesses: Sequence[FirstGuess[P]], tasks: TaskPool) -> Iterator[_End[P]]:
        """Return how the next guess ended in an earlier attempt at this run, or else how each ends now."""
        saved = journal.checkpoint(self._entry)
        if self.storage is None or saved is None or saved.facts["guess"] != guesses[0].name:
            return tasks.map([partial(_end_of, guess) for guess in guesses])
        return iter([Found(self.storage.restored(saved), tuple(saved.facts["rivals"]), saved.facts["leaves_doubt"])])

    @property
    def _entry(self) -> str:
        return f"{self.name}-{self._count}"

    def _record(self, guess: FirstGuess[P], end: _End[P], tasks: TaskPool) -> None:
        search = self.search
        if guess.name not in search.tried:
            search.tried.append(guess.name)
        search.left_behind.pop(guess.name, None)
        if isinstance(end, LeftBehind):
            search.left_behind[guess.name] = end.args[0]
        elif isinstance(end, SolverError):
            search.failures.append(end)
        else:
            self._hold(guess, end)
            search.rivals += end.rivals
            search.leaves_doubt |= end.leaves_doubt
            self._add(guess, end.plan, tasks)
        self._count += 1

    def _hold(self, guess: FirstGuess[P], found: Found[P]) -> None:
        storage = self.storage
        if storage is None:
            return

        def snapshot() -> journal.Snapshot:
            facts, rows = storage.snapshot(found.plan)
            return facts | {"guess": guess.name, "rivals": found.rivals, "leaves_doubt": found.leaves_doubt}, rows

        journal.hold(self._entry, storage.nodes(found.plan), snapshot)

    def _add(self, guess: FirstGuess[P], rough: P, tasks: TaskPool) -> None:
        if not guess.is_chosen and any(self.are_same(rough, other) for other in self._unpolished):
            return
        self._unpolished.append(rough)
        plan = tasks.once(partial(self.polished, rough))
        if plan is None:
            return
        if guess.is_chosen or not any(self.are_same(plan, other) for other in self.search.optima):
            origins = self.search.origins | {plan: guess}
            self.search.origins = dict(sorted(origins.items(), key=lambda item: -item[0].value))


def _end_of[P](guess: FirstGuess[P]) -> _End[P]:
    try:
        end = guess.optimise()
    except (LeftBehind, SolverError) as error:
        return error
    return end if isinstance(end, Found) else Found(end)


def best_of[P: Plan](guesses: Sequence[FirstGuess[P]]) -> P:
    """Return the best optimum from these guesses, or raise the first failure if they all fail."""
    search = Multistart[P]().run(Starts(guesses))
    if not search.optima:
        raise search.failures[0]
    return search.optima[0]
