"""The best constant effort, against which an optimal path is measured."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.climb import climb
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.spatial.path import Path
from fe_harvest.spatial.policy import Given
from fe_harvest.spatial.simulation import stock_system, sweeps_for
from fe_harvest.spatial.steady import relax
from fe_harvest.spatial.sweeps import Sweeps
from fe_harvest.spatial.system import System


class _Constant:
    """Efforts that are the same everywhere and always, tried from the start of an optimal path."""

    def __init__(self, path: Path) -> None:
        self.path, self.fishery, self.grid = path, path.target.fishery, path.grid
        while self.grid.discount * self.grid.edges[-1] < 8:
            self.grid = self.grid.extended()
        self.places, count = list(self.fishery.places.values()), self.fishery.count
        self.names = [name for place in self.places for name in place.hamiltonian.efforts]
        self.scales = self.fishery.scales(path.start, path.target.fields)[:count]
        self.target = path.target.fields[:, :count]
        #: The last path of the stocks, its steady end, and the last such end that was not exhausted.
        self.stocks, self.settled, self.alive = path.on(self.grid)[:, :count], self.target, self.target

    def _by_place(self, levels: Array) -> list[list[Any]]:
        level = dict(zip(self.names, levels, strict=True))
        return [[level[name] for name in place.hamiltonian.efforts] for place in self.places]

    def _laws(self, levels: Array) -> list[Given]:
        return [Given.fixed(place, fixed) for place, fixed in zip(self.places, self._by_place(levels), strict=True)]

    def sweeps(self, levels: Array) -> Sweeps:
        sweeps = sweeps_for(self.fishery, self._laws(levels), self.settled)
        sweeps.patience = 30
        return sweeps

    def bearable(self, levels: Array, near: Array | None = None) -> bool:
        """An effort without a steady stock nearby leads to a sudden collapse."""
        self.alive = self.alive if near is None else near
        system = System(self.fishery, self._laws(levels), [np.zeros((1, 1))], self.scales)
        try:
            stock = system.solve(self.alive[..., None], 1e-6, 7, hasty=True)[0][..., 0]
            if self.exhausted(stock):
                # From a low stock Newton's method finds the empty water, even where the stock would grow.
                stock = relax(self.fishery, self.alive, self._by_place(levels))
        except SolverError:
            return False
        self.settled, self.alive = stock, self.alive if self.exhausted(stock) else stock
        return True

    def exhausted(self, stock: Array) -> bool:
        """Whether a species that the optimal policy keeps has dwindled to nothing."""
        space = self.fishery.space
        left, kept = (total(space.comm, space.volumes @ each) for each in (stock, self.target))
        return bool(np.any((left < 1e-3 * kept) & (kept > 1e-3 * self.scales * space.measure())))

    def value(self, levels: Array, sweeps: Sweeps) -> float:
        """Of the efforts last found bearable; −∞ if their path is not found."""
        fishery, grid, laws = self.fishery, self.grid, self._laws(levels)
        guess = self.stocks + (self.settled[..., None] - self.stocks[..., -1:]) * -np.expm1(-grid.times * fishery.rate)
        try:
            system = stock_system(fishery, laws, self.path.start, grid, self.scales, sweeps)
            self.stocks = system.solve(guess, 1e-5, 7, hasty=True)[0]
        except SolverError:
            return -np.inf
        profit = fishery.accounts(laws, self.stocks)["profit"]
        return float(grid.weights @ profit + np.exp(-grid.discount * grid.edges[-1]) * profit[-1] / grid.discount)

    def guesses(self, levels: Array) -> Iterator[Array]:
        """Of a first steady stock. From any one, Newton's method may find the threshold of collapse instead."""
        high = np.maximum(self.path.start, self.target)
        yield from (high, np.minimum(self.path.start, self.target))
        with suppress(SolverError):
            yield relax(self.fishery, high, self._by_place(levels / 100))


def best_constant(path: Path) -> dict[str, Any] | None:
    """The best constant efforts among those that the stock can bear."""
    constant, fishery = _Constant(path), path.target.fishery
    bounds = [
        (largest(fishery.comm, low), -largest(fishery.comm, -np.asarray(high)))
        for place in constant.places
        for low, high in place.bounds
    ]
    accounts, headers = fishery.accounts(fishery.laws(), path.fields), [f"effort_{name}" for name in constant.names]
    efforts = np.array([path.grid.weights @ accounts[header] for header in headers]) / path.grid.weights.sum()
    # One effort must suit the weakest place and the long run, so start low.
    efforts = 0.9 * np.minimum(efforts, [path.target.accounts[header] for header in headers])
    for near in constant.guesses(efforts):
        for share in 0.6 ** np.arange(10):
            levels = np.clip(share * efforts, *np.transpose(bounds))
            if not constant.bearable(levels, near) or constant.exhausted(constant.settled):
                continue
            with closing(constant.sweeps(levels)) as sweeps:
                best, value = climb(lambda x: constant.value(x, sweeps), constant.bearable, levels, np.array(bounds))
            if np.isfinite(value):
                exhausts = constant.bearable(best) and constant.exhausted(constant.settled)
                controls = dict(zip(constant.names, best, strict=True))
                return {"value": value, "controls": controls, "exhausts": exhausts, "gain": path.value - value}
    return None


def revalued(found: dict[str, Any], path: Path) -> dict[str, Any]:
    """What `best_constant` found on a coarser mesh, beside this path.

    The two values share most of a mesh's error, so the coarse gain stands unless that error is a sizeable part of it.
    It also stands if the efforts, at the edge of collapse, are too much for the finer mesh.
    """
    gain = found["gain"]
    if abs(path.value - found["value"] - gain) > 0.003 * abs(gain):
        constant = _Constant(path)
        levels = np.array([found["controls"][name] for name in constant.names])
        for near in constant.guesses(levels):
            if constant.bearable(levels, near):
                with closing(constant.sweeps(levels)) as sweeps:
                    value = constant.value(levels, sweeps)
                if np.isfinite(value):
                    gain = path.value - value
                    break
    return found | {"value": path.value - gain, "gain": gain}
