"""The optimal path from a stock to one steady state, on one mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.points import multiply
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.defect import slowest_decay
from fe_harvest.spatial.steady import State, steady_system
from fe_harvest.spatial.sweeps import Sweeps
from fe_harvest.spatial.system import System

#: A path has arrived when its last stock is this close to the target, relative to its size.
ARRIVED = 2e-3
ROUGH, EXACT = 1e-5, 3e-9


@dataclass(eq=False)
class Path:
    target: State
    start: Array
    grid: TimeGrid
    #: Stocks and costates, shaped (owned node, field, time).
    fields: Array
    value: float = np.nan

    @property
    def gap(self) -> float:
        return self.target.fishery.distance(self.fields[:, :, -1], self.target.fields)

    def on(self, grid: TimeGrid) -> Array:
        return self.fields @ self.grid.interpolation(grid.times).T


def sweeps_about(target: State) -> Sweeps:
    fishery = target.fishery
    return Sweeps(
        fishery, target.fields, steady_system(fishery, fishery.scales(target.fields)).slopes(target.fields[..., None])
    )


class Router:
    """Solves for paths to one target. Close it to free its factorisations."""

    def __init__(self, target: State) -> None:
        self.target, self.fishery = target, target.fishery
        self.sweeps = sweeps_about(target)

    def close(self) -> None:
        self.sweeps.close()

    def system(self, start: Array, grid: TimeGrid) -> System:
        fishery, count = self.fishery, self.fishery.count
        source = np.concatenate(
            [-start[..., None] * grid.derivative[:, 0], -self.target.fields[:, count:, None] * grid.adjoint[:, -1]],
            axis=1,
        )
        operators = [grid.derivative[:, 1:], grid.adjoint[:, :-1]]
        return System(
            fishery, fishery.laws(), operators, fishery.scales(self.target.fields, start), source, self.sweeps, grid
        )

    def solve(
        self,
        start: Array,
        grid: TimeGrid,
        guess: Array,
        tolerance: float = ROUGH,
        max_steps: int = 12,
        watch: Callable[[Array], None] | None = None,
        hasty: bool = False,
    ) -> Path:
        system = self.system(start, grid)

        def report(flat: Array, step: int, norm: float) -> None:
            journal.say(
                f"path on {self.fishery.space.size} nodes: Newton step {step}, residual {norm:.1e}", routine=True
            )
            if watch:
                watch(system.unpack(flat))

        fields, _ = system.solve(guess, tolerance, max_steps, report, hasty)
        return Path(self.target, start, grid, fields, self._lagrangian(system, grid, fields))

    def _lagrangian(self, system: System, grid: TimeGrid, fields: Array) -> float:
        """The value, with the tail beyond the horizon. Its error is the residual's squared."""
        fishery, count, space = self.fishery, self.fishery.count, self.fishery.space
        profit = fishery.accounts(list(system.laws), fields)["profit"]
        owed = np.einsum("nst,nst->t", fields[:, count:], system.imbalance(fields)[:, :count])
        surplus = space.halo.sum(
            multiply(space.mass, space.halo.fill(fields[:, :count, -1] - self.target.fields[:, :count]))
        )
        tail = self.target.value + total(fishery.comm, np.vdot(self.target.fields[:, count:], surplus))
        return float(
            grid.weights @ (profit - total(fishery.comm, owed)) + np.exp(-grid.discount * grid.edges[-1]) * tail
        )

    @functools.cached_property
    def first_grid(self) -> TimeGrid:
        fishery = self.fishery
        decay = slowest_decay(self.target.spectrum)
        # Rounded, since the decay is only rough and its last digits depend on the number of ranks.
        horizon = 2.0 ** round(float(np.log2(min(12 / max(decay, 1e-300), 30 / fishery.discount))))
        return TimeGrid.graded(min(0.02 / fishery.rate, horizon / 100), horizon, fishery.discount, 2.5)

    def find(self, start: Array, near: Path | None = None, shortest: float = 2e-3) -> Path:
        """Continue in the initial stock from the target, or from the path `near`."""
        steady, count = self.target.fields, self.fishery.count
        grid = self.first_grid
        path = near or Path(self.target, steady[:, :count], grid, np.repeat(steady[..., None], len(grid.times), 2))
        origin, before = path.start, None
        reached, step, last_step = 0.0, 1.0, 1.0
        while reached < 1:
            step = min(step, 1 - reached)
            guess = path.fields
            if before is not None:
                guess = guess + (guess - before.on(path.grid)) * step / last_step
            try:
                trial = self.solve(origin + (reached + step) * (start - origin), path.grid, guess, hasty=True)
                before, path = path, self._arrive(trial)
            except SolverError as error:
                step /= 2
                if step < shortest:
                    raise SolverError(
                        f"continuation in the initial stock got {reached:.0%} of the way from the target ({error})"
                    ) from None
                continue
            reached, last_step, step = reached + step, step, step * 1.5
            if reached < 1:
                journal.say(f"continuing in the initial stock: {reached:.0%}", routine=True)
                path = self._resolve_roughly(path)
        return path

    def _arrive(self, path: Path) -> Path:
        for _ in range(5):
            gap, grid = path.gap, path.grid
            # After 25 discount times nothing is worth anything, so a slow approach will do.
            if gap < ARRIVED or (grid.discount * grid.edges[-1] > 25 and gap < 20 * ARRIVED):
                return path
            if grid.discount * grid.edges[-1] > 100:
                break
            path = self.solve(path.start, grid.extended(), path.on(grid.extended()))
            if path.gap > 0.9 * gap:
                break
        raise SolverError("the path does not arrive at its target")

    def _roughness(self, path: Path) -> Array:
        """Each step's mean square jump in the stocks, relative to their size."""
        fishery = self.fishery
        jumps = (
            path.grid.jumps(path.start, path.fields[:, : fishery.count])
            / fishery.scales(path.start, path.target.fields)[: fishery.count, None]
        )
        return np.asarray(
            total(fishery.comm, np.einsum("n,nst->t", fishery.space.volumes, jumps**2)) / fishery.space.measure()
        )

    def _resolve_roughly(self, path: Path) -> Path:
        """Split steps so coarse that the continuation could lose its way in them."""
        coarse = self._roughness(path) > 0.01**2
        if not coarse.any() or len(coarse) > 60:
            return path
        try:
            return self.solve(path.start, path.grid.split(coarse), path.on(path.grid.split(coarse)))
        except SolverError:
            return path

    def resolve(self, path: Path, tolerance: float) -> tuple[Path, float]:
        """Refine until halving every step moves the value by less than `tolerance`, and by how much."""
        for attempt in range(8):
            halved = self.solve(path.start, path.grid.split(), path.on(path.grid.split()), max_steps=25)
            change = abs(halved.value - path.value)
            if change <= tolerance * value_scale(path) or attempt == 7 or len(path.grid.times) > 300:
                break
            weighted = self._roughness(path) * np.exp(-path.grid.discount * path.grid.edges[:-1])
            grid = path.grid.split(weighted > 0.05 * weighted.max())
            path = self.solve(path.start, grid, halved.on(grid), max_steps=25)
        return path, change


def value_scale(path: Path) -> float:
    return max(abs(path.value), abs(path.target.value), 1e-300)
