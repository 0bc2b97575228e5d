"""Refining an optimum in its horizon, its time steps and its mesh, with checkpoints on the way."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial

from fe_harvest.errors import SolverError, ToleranceNotMet
from fe_harvest.problem.discretisation import Refined
from fe_harvest.problem.grids import Changes, Grids, Storage, TimeSteps
from fe_harvest.problem.search import Plan
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class RefinementSettings:
    """How far the horizon and the time steps are refined."""

    most_doublings: int = 12
    #: A step is split if its error indicator is above this share of the largest.
    marked: float = 0.1
    #: The indicators overstate the error by at least about this factor.
    overstatement: float = 10.0
    #: Where an effort chatters, every finer grid has a new optimum. So splitting ends after this many rounds.
    most_rounds: int = 10
    #: It also ends at this many steps for each first one, of which there count as at least `fewest_steps`.
    most_growth: int = 8
    fewest_steps: int = 20
    #: It also ends after this many steps of the solver.
    most_solver_steps: int = 150


_SETTINGS = RefinementSettings()


def with_horizon_settled[P: Plan](grids: Grids[P], plan: P) -> tuple[P, float]:
    """Double the horizon until that changes little. Return the plan, and what a longer horizon would change."""
    remaining = 0.0
    for _ in range(_SETTINGS.most_doublings):
        if grids.horizon_suffices(plan):
            break
        allowed = grids.allowed_horizon_change(plan)
        longer, discount_factor = grids.with_longer_horizon(plan)
        change = abs(longer.value - plan.value)
        if change < allowed:
            return plan, change
        # A plan that never settles gains alike in every span of time. The discount then tells what is left.
        plan = longer
        remaining = change * discount_factor / (1 - discount_factor)
        if remaining < allowed:
            break
    return plan, remaining


def _solver_steps() -> int:
    """Return the steps so far, with those that a resumed run did not have to take again."""
    return journal.WORK["newton_steps"] + journal.WORK["recalled_steps"]


def with_steps_resolved[P: Plan](steps: TimeSteps[P], plan: P) -> tuple[P, float]:
    """Split the worst time steps until halving all of them changes little. Return the plan, and that change."""
    settings = _SETTINGS
    indicators = steps.indicators(plan)
    most_steps = settings.most_growth * max(len(indicators), settings.fewest_steps)
    last_solver_step = _solver_steps() + settings.most_solver_steps
    earlier: P | None = None
    for attempt in itertools.count():
        allowed = steps.tolerance * plan.value_scale
        is_spent = len(indicators) > most_steps or _solver_steps() > last_solver_step
        is_last = attempt == settings.most_rounds or is_spent
        guess = plan
        try:
            if is_last or indicators.sum() <= settings.overstatement * allowed:
                if not steps.is_checked:
                    return plan, float(indicators.sum())
                guess = steps.split(plan, slice(None), plan)
                change = abs(guess.value - plan.value)
                if is_last or change <= allowed:
                    break
            earlier = plan
            plan = steps.split(plan, indicators > settings.marked * indicators.max(), guess)
        except SolverError:
            if earlier is None:
                raise
            # On short steps the timing of a catch may hardly matter. The last grid stands, with its whole indicator.
            return plan, max(settings.overstatement * abs(plan.value - earlier.value), float(indicators.sum()))
        indicators = steps.indicators(plan)
    # Halving may leave a switch no better placed, by chance.
    return plan, max(change, float(indicators.sum()) / settings.overstatement)


def _settled[P: Plan](grids: Grids[P], solve: Callable[[], P]) -> tuple[P, Changes]:
    """Solve on the first level, and settle the horizon and the time steps there."""
    plan, of_horizon = with_horizon_settled(grids, solve())
    of_steps = 0.0
    if steps := grids.time_steps(plan):
        resolved, of_steps = with_steps_resolved(steps, plan)
        plan = steps.fitted(resolved)
        of_steps = max(of_steps, abs(plan.value - resolved.value) / 2)
    return plan, Changes([plan.value], of_steps, of_horizon)


@dataclass
class Refinement[P: Plan]:
    """It takes one optimum through all levels of its grids, and beyond them if there is a tolerance."""

    grids: Grids[P]
    #: The share of the value that the error estimate must fall below.
    tolerance: float | None = None
    #: With this, each level is checkpointed under `name`.
    storage: Storage[P] | None = None
    name: str = "path"
    _changes: Changes = field(default_factory=Changes)

    def run(self, rough: P) -> Refined[P]:
        coarse = self._on_first_level(rough)
        self.grids.starts_from(coarse)
        level, plan = self._resumed() or (0, coarse)
        for finer in range(level + 1, self.grids.count):
            plan = self._on_level(plan, finer)
        plan = self.grids.finished(plan)
        errors = self.grids.errors(plan, self._changes)
        while self.tolerance and sum(errors.values()) > self.tolerance * plan.value_scale:
            plans = self.grids.adapted(plan, self._changes, self._allowed(plan, errors))
            self._changes.values += [each.value for each in plans]
            plan = plans[-1]
            errors = self.grids.errors(plan, self._changes)
        return Refined(plan, coarse, errors)

    def _on_first_level(self, rough: P) -> P:
        if self.storage and (saved := journal.checkpoint(f"{self.name}-0")):
            self._changes = Changes(**saved.facts["changes"])
            return self.storage.restored(saved)
        tasks, solve = self.grids.on_first_level(rough)
        plan, self._changes = tasks.once(partial(_settled, self.grids, solve))
        self._hold(0, lambda: plan)
        return plan

    def _resumed(self) -> tuple[int, P] | None:
        """Return the finest level that an earlier attempt at this run began, with the optimum on it."""
        for level in range(self.grids.count - 1, 0, -1):
            if self.storage and (saved := journal.checkpoint(f"{self.name}-{level}")):
                self._changes = Changes(**saved.facts["changes"])
                plan = self.storage.restored(saved)
                is_solved = len(self._changes.values) > level
                return level, plan if is_solved else self._on_level(plan, level)
        return None

    def _on_level(self, guess: P, level: int) -> P:
        plan = self.grids.carried(guess, level, partial(self._hold, level))
        self._changes.values.append(plan.value)
        self._hold(level, lambda: plan)
        return plan

    def _hold(self, level: int, plan: Callable[[], P]) -> None:
        storage = self.storage
        if storage is None or not journal.is_saving():
            journal.poll()
            return
        latest = plan()
        progress = {"changes": asdict(self._changes)}

        def snapshot() -> journal.Snapshot:
            facts, rows = storage.snapshot(latest)
            return facts | progress, rows

        journal.hold(f"{self.name}-{level}", storage.nodes(latest), snapshot)

    def _allowed(self, plan: P, errors: dict[str, float]) -> float:
        """Return what the tolerance leaves for the part of the error that adapting makes smaller."""
        assert self.tolerance
        others = {part: error for part, error in errors.items() if part != self.grids.adapted_part}
        allowed = self.tolerance * plan.value_scale - sum(others.values())
        if allowed < 0:
            worst = max(others, key=others.__getitem__).replace("_", " ")
            advice = "set a `horizon`, or ask for a larger one" if worst == "horizon" else "ask for a larger one"
            raise ToleranceNotMet(f"the {worst} cannot be refined to a tolerance of {self.tolerance:g}: {advice}")
        return allowed


def refined[P: Plan](
    ways: Sequence[Grids[P]],
    rough: P,
    tolerance: float | None = None,
    storage: Storage[P] | None = None,
    name: str = "path",
) -> Refined[P]:
    """Refine an optimum on the first of these grids on which that succeeds."""
    *preferred, last = ways
    for number, grids in enumerate(preferred):
        with suppress(SolverError):
            return Refinement(grids, tolerance, storage, name + "+" * number).run(rough)
    return Refinement(last, tolerance, storage, name + "+" * len(preferred)).run(rough)
