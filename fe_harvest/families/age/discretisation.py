"""An age model behind the interface that the search for the best path is written against."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.optimum import ascent_on, tolerance_for
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.grids import AgeGrids, AgePath, first_horizon
from fe_harvest.families.age.maximum_principle import maximum_principle
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.rivals import CONSTANT, PULSES, simple_rivals
from fe_harvest.families.age.saved import saved_controls, saved_stock
from fe_harvest.families.age.scheme.grid import AgeGrid
from fe_harvest.model.fishery import inside
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem.discretisation import ConstantEfforts, Curvature, Discretisation, Refined, Replay, Trial
from fe_harvest.problem.outcome import Saved
from fe_harvest.problem.search import FirstGuess, Search, Starts
from fe_harvest.problem.summaries import Check, ConstantEffort
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.curvature import LanczosSettings, curvature_at

#: Without a better guess, harvests start at this share of their range.
_FIRST_HARVEST = 1e-3
#: Simple rivals are left out once so many in a row have led to nothing better.
_PATIENCE = 3
#: The residual at which the optima that they lead to are compared.
_ROUGH = 1e-2


class AgeDiscretisation(Discretisation[AgePath]):
    """The stock is eliminated by simulation, and the reduced-space method chooses the controls."""

    def __init__(
        self, resolution: Resolution, start: Saved | None = None, seed: Saved | None = None, thorough: bool = False
    ) -> None:
        """If it is `thorough`, it ascends from each rival policy whatever that earns."""
        self._thorough = thorough
        self.levels = AgeGrids(resolution, saved_stock(start) if start else None)
        self.storage = self.levels
        self._seed = seed

    def first_guesses(self, search: Search[AgePath]) -> Iterator[Starts[AgePath]]:
        levels = self.levels
        scheme = levels.scheme(0)
        journal.say(f"optimising on {scheme.cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        blank = levels.blank(scheme, 0, first_horizon(levels.model))
        layout = blank.trajectory.layout
        checkpoint = journal.old_checkpoint(r"controls-\d")
        if self._seed:
            name = "the seed"
            controls = saved_controls(self._seed, blank.trajectory)
        elif checkpoint and (seeded := levels.seeded(blank, checkpoint)):
            name = "the checkpoint"
            controls = seeded
        elif blank.target:
            name = "the steady state's efforts"
            controls = layout.taken_from(blank.target.functional.layout, blank.target.controls)
        else:
            name = "little effort"
            controls = layout.start(_FIRST_HARVEST)
        guess = FirstGuess(name, replace(blank, controls=controls).optimised, is_chosen=bool(self._seed))
        yield Starts([guess], self.tasks_on(blank))

    def challengers(
        self, search: Search[AgePath], best: AgePath, constant: ConstantEffort
    ) -> Iterator[Starts[AgePath]]:
        """Yield the simple rivals if they give cause for doubt. An ascent from each is too dear to be the rule.

        There is cause if one beats the plan, if pulses beat the constant effort, or if the plan earns nothing. So
        there is if no constant effort pays: all that the plan earns then comes from its timing, which has many optima.
        """
        tasks = self.tasks_on(best)
        noise = tolerance_for(best.trajectory) * best.value_scale
        rivals = tasks.once(partial(simple_rivals, best.trajectory, constant["controls"], is_wide=False))
        pulses_gain = max(rivals[name].value for name in rivals if name.startswith(PULSES)) - rivals[CONSTANT].value
        is_beaten = max(rival.value for rival in rivals.values()) > best.value + noise
        earns_nothing = abs(best.value) <= noise or not any(constant["controls"].values())
        if not (self._thorough or is_beaten or pulses_gain > noise or earns_nothing):
            search.remark = f"These simple policies earn less: {', '.join(rivals)}. Add --all to ascend from them too."
            return
        rivals = tasks.once(partial(simple_rivals, best.trajectory, constant["controls"], is_wide=True))
        blank = replace(best, profit_scale=None, iterations=())
        names = sorted(rivals, key=lambda name: -rivals[name].value)
        starts = {name: replace(blank, controls=rivals[name].controls) for name in names}
        guesses = [FirstGuess(name, partial(each.optimised, tolerance=_ROUGH)) for name, each in starts.items()]
        yield Starts(guesses, tasks, math.inf if self._thorough else _PATIENCE)

    def are_same(self, one: AgePath, other: AgePath) -> bool:
        tolerance = max(tolerance_for(one.trajectory), one.residual / 3, other.residual / 3)
        return abs(one.value - other.value) <= tolerance * one.value_scale

    def grids(self, rough: AgePath) -> list[AgeGrids]:
        return [self.levels]

    def tasks_on(self, plan: AgePath) -> TaskPool:
        return self.levels.tasks_on(plan)

    def constant_efforts(self, plan: AgePath) -> ConstantEfforts:
        return _ConstantControls(plan.trajectory, self.tasks_on(plan))

    def replayed(self, best: Refined[AgePath]) -> Replay:
        """Apply the controls of the first level on the same mesh, with age cells and time steps of half the length."""
        plan = best.coarse
        coarse = plan.trajectory
        scheme = coarse.scheme.on(AgeGrid(coarse.scheme.oldest, 2 * coarse.scheme.cells))

        def halved(by_cell: list[Array]) -> list[Array]:
            return [np.repeat(each, 2, axis=1) for each in by_cell]

        terminal = coarse.terminal and replace(coarse.terminal, prices=[p / 2 for p in halved(coarse.terminal.prices)])
        fine = Trajectory(scheme, coarse.horizon, terminal, halved(coarse.start))
        # The first level errs about four times as much as the next.
        allowance = 2 * (abs(best.plan.value - plan.value) + best.error)
        # An effort lasts through its step. Interpolation would leak it into a closed season, where it is lost.
        steps = np.searchsorted(coarse.times + coarse.scheme.step / 2, fine.times)
        held = [each[np.minimum(steps, len(each) - 1)] if len(each) > 1 else each for each in plan.controls]
        try:
            controls = fine.layout.fitted(held, fine.times, coarse.layout.known["@a"])
            return Replay(fine.value(controls, keep=False), allowance)
        except SolverError:
            return Replay(-np.inf)

    def curvature(self, best: Refined[AgePath], versions: Sequence[AgePath]) -> Curvature | None:
        plan = best.coarse

        def task() -> Curvature:
            ascent = ascent_on(plan.trajectory, plan.profit_scale or plan.value_scale, 0.0)
            x = plan.trajectory.layout.pack(plan.controls)
            bounds = (ascent.lower, ascent.upper)
            return curvature_at(ascent.comm, ascent.objective, x, bounds, ascent.weights, LanczosSettings(directions=3))

        with suppress(SolverError):
            return self.tasks_on(plan).once(task)
        return None

    def own_checks(self, best: Refined[AgePath]) -> list[Check]:
        plan = best.coarse
        allowance = abs(best.plan.value - plan.value) + best.error
        task = partial(maximum_principle, plan.trajectory, plan.controls, plan.value_scale, allowance)
        return [self.tasks_on(plan).once(task)]

    def where(self, plan: AgePath) -> str:
        return f" on {plan.trajectory.scheme.cells} age cells"


class _ConstantControls(ConstantEfforts):
    """Controls that are the same at all ages, places and times, as far as their bounds allow."""

    def __init__(self, like: Trajectory, tasks: TaskPool) -> None:
        scheme = like.scheme.with_stated_controls()
        model = scheme.model
        self._path = Trajectory(scheme, like.horizon, start=like.start)
        # The error of the gradient counts squared in the value.
        self._path.adjoint_tolerance = 1e-4
        if model.horizon is None:
            # A constant policy's last profit, or that of its last period, goes on for ever.
            last = self._path.step_weights[-scheme.period_steps :]
            last += np.exp(-model.discount * like.horizon) / model.discount * last / last.sum()
        blocks = self._path.layout.blocks
        ranges = np.array([(smallest(scheme.comm, b.lower), largest(scheme.comm, b.upper)) for b in blocks])
        units = np.array([block.unit for block in blocks])
        # The search starts from much stocking and little harvest.
        shares = np.array([0.9 if block.control.stocking else 0.2 for block in blocks])
        first = inside(ranges[:, 0], ranges[:, 1], shares, units)
        names = [block.control.name for block in blocks]
        super().__init__(names, ranges, first, units, units, accuracy=1e-5, has_limits=bool(model.limits), tasks=tasks)
        self.comm = scheme.comm
        self.grids = f"on {scheme.cells} ages and {scheme.comm.allreduce(scheme.nodes)} nodes"

    def _arrays(self, levels: Array) -> list[Array]:
        blocks = self._path.layout.blocks
        return [np.array(np.clip(level, b.lower, b.upper), ndmin=3) for level, b in zip(levels, blocks, strict=True)]

    def trial(self, levels: Array, like: Trial | None = None) -> Trial:
        try:
            value = self._path.value(self._arrays(levels), keep=like is None)
        except SolverError:
            return Trial(-np.inf)
        return Trial(value, min(self._path.limits.tightest().values())) if self._path.limits else Trial(value)

    def gradient(self, levels: Array) -> Array:
        path = self._path
        sums = []
        for level, block, part in zip(levels, path.layout.blocks, path.gradient(self._arrays(levels)), strict=True):
            follows = (block.lower <= level) & (level <= block.upper) & (block.lower < block.upper)
            sums.append(np.sum(part * follows))
        return np.asarray(total(path.comm, np.array(sums)))
