"""The schemes on which the optimal path of an age model is refined, and its checkpoints."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.adaptivity import nodal_errors
from fe_harvest.families.age.checkpoints import PROFIT_SCALE
from fe_harvest.families.age.functionals.optimum import Optimum, optimise, tolerance_for
from fe_harvest.families.age.functionals.rows import controls_from_rows, to_rows
from fe_harvest.families.age.functionals.trajectory import TerminalValue, Trajectory
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.grid import AgeGrid
from fe_harvest.families.age.scheme.habitat import Habitat
from fe_harvest.families.age.scheme.scheme import STEP_ROUNDING, Scheme
from fe_harvest.families.age.steady.stationary import best_state, terminal_value_at
from fe_harvest.families.age.steady.switching import grid_error
from fe_harvest.geometry.meshing.local_refinement import Nesting
from fe_harvest.geometry.meshing.marking import adapted
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.problem.grids import Changes, Grids, Hold
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool


@dataclass(frozen=True)
class PathSettings:
    """The horizon of an endless path, and its refinement. Horizons are given in discount times, 1 / discount."""

    #: An endless horizon is doubled until the value moves by less than this share of the profit in play.
    horizon_tolerance: float = 3e-4
    #: A stock comes near its steady state within about so many lifetimes, which is the first horizon.
    lifetimes: float = 3.0
    #: The longest first horizon that ends in a steady state. It leaves exp(−6) = 2e-3.
    first_discounting: float = 6.0
    #: The horizon of a plan without a steady state. It leaves 5e-5.
    full_discounting: float = 10.0
    #: No horizon beyond this is doubled. It leaves 6e-6.
    last_discounting: float = 12.0


_SETTINGS = PathSettings()


def first_horizon(model: Model) -> float:
    """Return the case's own horizon, or else one by which the stock should be near its steady state."""
    if model.horizon:
        return model.horizon
    settling = min(_SETTINGS.lifetimes * model.number(model.oldest_age), _SETTINGS.first_discounting / model.discount)
    return settling + (model.settling_time if has_long_run(model) else 0.0)


def has_long_run(model: Model) -> bool:
    """Return whether a plan can end in a steady state or a cycle, before the discount has made that worthless."""
    return not model.horizon and model.discount * model.settling_time < _SETTINGS.full_discounting


@dataclass(eq=False)
class AgePath:
    """Controls along a trajectory, with the steady state whose shadow prices end it."""

    trajectory: Trajectory
    controls: list[Array]
    target: Optimum | None
    #: The number of its scheme among the case's. It is None on a scheme that a tolerance called for.
    level: int | None
    #: The profit in play, against which the residual is measured. It is None until an optimum has shown it.
    profit_scale: float | None = None
    value: float = np.nan
    residual: float = np.inf
    #: The optimiser's iterations on each scheme so far.
    iterations: tuple[int, ...] = ()

    @property
    def value_scale(self) -> float:
        return abs(self.value) or self.profit_scale or 1.0

    def efforts_for(self, other: Trajectory) -> list[Array]:
        """Return these controls on another trajectory. Where that lasts longer, it goes on with the target's."""
        arrays = other.layout.taken_from(self.trajectory.layout, self.controls)
        if self.target:
            is_later = other.times > self.trajectory.horizon
            steady = other.layout.taken_from(self.target.functional.layout, self.target.controls)
            for array, rest in (pair for pair in zip(arrays, steady, strict=True) if len(pair[0]) > 1):
                array[is_later] = rest[is_later]
        return arrays

    def optimised(self, hold: "Hold[AgePath] | None" = None, tolerance: float | None = None) -> "AgePath":
        """Return the optimum that the reduced-space method reaches from these controls."""
        # Several plans may share a trajectory, but each has its own prices of the limits.
        trajectory = self.trajectory.like() if self.trajectory.limits else self.trajectory

        def watch(controls: Callable[[], list[Array]]) -> None:
            if hold:
                hold(lambda: replace(self, trajectory=trajectory, controls=controls()))

        with trajectory.naming_failures():
            found = optimise(trajectory, self.controls, self.profit_scale, tolerance, watch)
            # The profit in play is known well only now. The solve is repeated if it was taken for far more.
            if self.profit_scale is None and found.profit_scale > 3 * trajectory.turnover > 0:
                found = optimise(trajectory, found.controls, trajectory.turnover, tolerance)
        return replace(
            self,
            trajectory=trajectory,
            controls=found.controls,
            profit_scale=trajectory.turnover or found.profit_scale,
            value=found.value,
            residual=found.residual,
            iterations=(*self.iterations, found.iterations),
        )


class AgeGrids(Grids[AgePath]):
    """The time step is one age cell, so each level halves both. `start` gives the initial stock, if not the model's."""

    adapted_part = "grid"

    def __init__(self, resolution: Resolution, start: Callable[[Scheme], list[Array]] | None) -> None:
        self.resolution = resolution
        self.model = resolution.model
        self._start = start
        self._refinements = resolution.refinements()
        self.count = len(self._refinements)
        self._schemes: dict[int, Scheme] = {}
        self._targets: dict[Scheme, tuple[Optimum | None, TerminalValue | None]] = {}
        #: Once a tolerance has been pursued: the coarser of the last two meshes.
        self._adapted_mesh: Space | None = None
        #: The part of the latest error estimate that is owed to ages and time.
        self._latest_of_ages = 0.0

    def scheme(self, level: int) -> Scheme:
        if level not in self._schemes:
            self._schemes[level] = self.resolution.scheme(*self._refinements[level])
        return self._schemes[level]

    def tasks_on(self, plan: AgePath) -> TaskPool:
        return self.resolution.tasks_on(plan.trajectory.scheme)

    def blank(self, scheme: Scheme, level: int | None, horizon: float, near: AgePath | None = None) -> AgePath:
        """Return a path on this scheme that has no controls yet. Its target is sought from that of a path `near` it."""
        model = self.model
        if scheme not in self._targets:
            has_none = not has_long_run(model) or (near and not near.target)
            task = partial(_target_on, scheme, near.target if near else None)
            self._targets[scheme] = (None, None) if has_none else self.resolution.tasks_on(scheme).once(task)
        target, terminal = self._targets[scheme]
        if not model.horizon:
            horizon = horizon if target else _SETTINGS.full_discounting / model.discount
            period = scheme.period_steps * scheme.step
            horizon = float(np.ceil(horizon / period - STEP_ROUNDING) * period)
        trajectory = Trajectory(scheme, horizon, terminal, self._start(scheme) if self._start else None)
        earlier = near.trajectory if near else target.functional if target else None
        if trajectory.limits and earlier and earlier.limits:
            trajectory.limits.take_from(earlier.limits)
        return AgePath(trajectory, [], target, level)

    def on_first_level(self, rough: AgePath) -> tuple[TaskPool, Callable[[], AgePath]]:
        is_solved = rough.residual <= tolerance_for(rough.trajectory)
        return self.tasks_on(rough), lambda: rough if is_solved else rough.optimised()

    def carried(self, plan: AgePath, level: int, hold: Hold[AgePath]) -> AgePath:
        if plan.level == level:
            return self.tasks_on(plan).once(partial(plan.optimised, hold))
        return self._solved_on(plan, self.scheme(level), level, hold)

    def _solved_on(
        self, plan: AgePath, scheme: Scheme, level: int | None = None, hold: Hold[AgePath] | None = None
    ) -> AgePath:
        journal.say(f"optimising on {scheme.cells} ages × {scheme.comm.allreduce(scheme.nodes)} nodes")
        blank = self.blank(scheme, level, plan.trajectory.horizon, plan)
        controls = blank.trajectory.layout.taken_from(plan.trajectory.layout, plan.controls)
        guess = replace(blank, controls=controls, profit_scale=plan.profit_scale, iterations=plan.iterations)
        return self.tasks_on(guess).once(partial(guess.optimised, hold))

    def horizon_suffices(self, plan: AgePath) -> bool:
        return not plan.target or self.model.discount * plan.trajectory.horizon > _SETTINGS.last_discounting

    def allowed_horizon_change(self, plan: AgePath) -> float:
        return _SETTINGS.horizon_tolerance * (plan.profit_scale or plan.value_scale)

    def with_longer_horizon(self, plan: AgePath) -> tuple[AgePath, float]:
        short = plan.trajectory
        long = short.like(2 * short.horizon)
        arrays = plan.efforts_for(long)
        with suppress(SolverError):
            # The steady state is a saddle for a plan that pulses, and the optimiser leaves it slowly.
            arrays = max(arrays, _repeated(short.comm, arrays, len(short.times)), key=long.value)
        longer = replace(plan, trajectory=long, controls=arrays, iterations=()).optimised()
        return longer, float(np.exp(-self.model.discount * short.horizon))

    def _mesh_change(self, changes: Changes) -> float:
        """Return the change from halving the mesh, if that was done before the age cells were halved."""
        return abs(changes.values[-2] - changes.values[-3]) if self._adapted_mesh else 0.0

    def errors(self, plan: AgePath, changes: Changes) -> dict[str, float]:
        trajectory = plan.trajectory
        of_horizon = changes.horizon
        if not self.model.horizon and not plan.target:
            of_horizon = np.exp(-self.model.discount * trajectory.horizon) * (plan.profit_scale or 0.0)
        of_ages = grid_error(trajectory, plan.controls, plan.value, abs(changes.values[-1] - changes.values[-2]))
        self._latest_of_ages = of_ages
        return {"grid": of_ages + self._mesh_change(changes), "horizon": 2 * of_horizon}

    def adapted(self, plan: AgePath, changes: Changes, allowed: float) -> list[AgePath]:
        """Solve on a mesh with half the age cells, then on its halving, and then on that with all age cells.

        The two changes tell the mesh's error from that of ages and time. Only what errs by over half of what is
        allowed is refined before the next round.
        """
        resolution = self.resolution
        hierarchy = resolution.hierarchy
        scheme = plan.trajectory.scheme
        cells = scheme.cells
        if hierarchy is None:
            return [self._solved_on(plan, resolution.scheme_on(2 * cells, None))]
        coarse = self._adapted_mesh
        if coarse is None:
            coarse = hierarchy.space(max(0, hierarchy.top - 1))
        else:
            of_mesh = self._mesh_change(changes)
            of_ages = self._latest_of_ages
            refines_mesh = of_mesh > allowed / 2
            if refines_mesh:
                assert scheme.habitat.space is not None
                nesting = Nesting(coarse, scheme.habitat.space)
                errors = nodal_errors(plan.trajectory, plan.controls, nesting)
                coarse = Space(adapted(nesting, errors, of_mesh, allowed / 2), coarse.degree, coarse.smooth)
            if of_ages > allowed / 2 or not refines_mesh:
                cells *= 2
        self._adapted_mesh = coarse
        fine = Space(hierarchy.halved(coarse.tagged), coarse.degree, coarse.smooth)
        plans = [plan]
        for count, space in ((max(2, cells // 2), coarse), (max(2, cells // 2), fine), (cells, fine)):
            plans.append(self._solved_on(plans[-1], resolution.scheme_on(count, space)))
        return plans[1:]

    def nodes(self, plan: AgePath) -> Habitat:
        return plan.trajectory.scheme.habitat

    def snapshot(self, plan: AgePath) -> journal.Snapshot:
        facts = {
            "level": plan.level,
            "horizon": plan.trajectory.horizon,
            PROFIT_SCALE: plan.profit_scale,
            "residual": plan.residual,
            "iterations": plan.iterations,
            "limits": plan.trajectory.limits and plan.trajectory.limits.facts(),
        }
        return facts, to_rows(plan.controls, plan.trajectory.scheme.nodes)

    def restored(self, checkpoint: journal.Checkpoint) -> AgePath:
        facts = checkpoint.facts
        blank = self.blank(self.scheme(facts["level"]), facts["level"], facts["horizon"])
        controls = controls_from_rows(blank.trajectory, checkpoint.rows(self.nodes(blank)))
        if blank.trajectory.limits:
            blank.trajectory.limits.restore(facts["limits"])
        plan = replace(
            blank, controls=controls, profit_scale=facts[PROFIT_SCALE], iterations=tuple(facts["iterations"])
        )
        if facts["residual"] is None:
            return plan
        return self.tasks_on(plan).once(
            lambda: replace(plan, value=plan.trajectory.value(controls), residual=facts["residual"])
        )

    def seeded(self, blank: AgePath, checkpoint: journal.Checkpoint) -> list[Array] | None:
        """Return the controls of a checkpoint of format 1 for this path. Only their number tells their age cells."""
        scheme = blank.trajectory.scheme
        rows = checkpoint.rows(scheme.habitat)
        for halvings in range(-2, 6):
            grid = AgeGrid(scheme.oldest, max(2, int(self.resolution.cells * 2.0**halvings)))
            steps = np.ceil(checkpoint.facts["horizon"] / grid.step - STEP_ROUNDING)
            old = Trajectory(scheme.on(grid), self.model.horizon or steps * grid.step)
            if sum(block.shape[0] * block.shape[2] for block in old.layout.blocks) == rows.shape[1]:
                return blank.trajectory.layout.taken_from(old.layout, controls_from_rows(old, rows))
        return None


def _target_on(scheme: Scheme, near: Optimum | None) -> tuple[Optimum | None, TerminalValue | None]:
    try:
        target = best_state(scheme, scheme.model.discount, near)
    except SolverError:
        journal.note(
            "No optimal steady state was found, so the plan runs until the discount has made the rest worthless."
        )
        return None, None
    return target, terminal_value_at(target)


def _repeated(comm: Comm, arrays: list[Array], known: int) -> list[Array]:
    """Return controls that go on as they did before the end of their first `known` steps made itself felt."""
    last = 3 * known // 4
    span = max(1, known // 4)

    def mismatch(lag: int) -> float:
        gaps = (a[last - span : last] - a[last - span - lag : last - lag] for a in arrays if len(a) > 1)
        return float(total(comm, float(sum(np.sum(gap**2) for gap in gaps))))

    lag = min(range(max(1, span // 2), last - span + 1), key=mismatch, default=1)
    steps = np.arange(max(map(len, arrays)))
    return [a[np.where(steps < last, steps, last - lag + (steps - last) % lag)] if len(a) > 1 else a for a in arrays]
