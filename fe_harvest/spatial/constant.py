"""The best constant effort, against which an optimal path is measured."""

from contextlib import closing

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.climb import climb
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.spatial.path import Path
from fe_harvest.spatial.policy import Given
from fe_harvest.spatial.simulation import stock_system, sweeps_for
from fe_harvest.spatial.system import System


def best_constant(path: Path) -> dict[str, object] | None:
    """The best efforts that are the same everywhere and always, among those that the stock can bear."""
    fishery = path.target.fishery
    grid, places = path.grid, list(fishery.places.values())
    while grid.discount * grid.edges[-1] < 8:
        grid = grid.extended()
    names = [name for place in places for name in place.hamiltonian.efforts]
    bounds = [
        (largest(fishery.comm, low), -largest(fishery.comm, -np.asarray(high)))
        for p in places
        for low, high in p.bounds
    ]
    accounts = fishery.accounts(fishery.laws(), path.fields)
    efforts = np.array([path.grid.weights @ accounts[f"effort_{name}"] for name in names]) / path.grid.weights.sum()
    # One effort must suit the weakest place and the long run, so start low.
    efforts = 0.9 * np.minimum(efforts, [path.target.accounts[f"effort_{name}"] for name in names])
    stocks, scales = path.on(grid)[:, : fishery.count], fishery.scales(path.start, path.target.fields)[: fishery.count]
    target = path.target.fields[:, : fishery.count]
    settled = stocks[..., :1]

    def laws_for(levels: Array) -> list[Given]:
        level = dict(zip(names, levels, strict=True))
        return [Given.fixed(place, [level[name] for name in place.hamiltonian.efforts]) for place in places]

    def bearable(levels: Array, near: Array | None = None) -> bool:
        """An effort without a steady stock nearby leads to a sudden collapse."""
        nonlocal settled
        system = System(fishery, laws_for(levels), [np.zeros((1, 1))], scales)
        try:
            settled = system.solve(settled if near is None else near[..., None], 1e-6, 7, hasty=True)[0]
        except SolverError:
            return False
        return True

    def exhausted() -> bool:
        """Whether a species that the optimal policy keeps has dwindled to nothing."""
        left, kept = (total(fishery.comm, fishery.space.volumes @ stock) for stock in (settled[..., 0], target))
        return bool(np.any((left < 1e-3 * kept) & (kept > 1e-3 * scales * fishery.space.measure())))

    def value_of(levels: Array) -> float:
        nonlocal stocks
        laws, guess = laws_for(levels), stocks + (settled - stocks[..., -1:]) * -np.expm1(-grid.times * fishery.rate)
        try:
            stocks = stock_system(fishery, laws, path.start, grid, scales, sweeps).solve(guess, 1e-5, 7, hasty=True)[0]
        except SolverError:
            return -np.inf
        profit = fishery.accounts(laws, stocks)["profit"]
        return float(grid.weights @ profit + np.exp(-grid.discount * grid.edges[-1]) * profit[-1] / grid.discount)

    # From a depleted stock Newton's method would find the empty water, or the threshold of collapse.
    for near in (np.maximum(path.start, target), np.minimum(path.start, target)):
        for share in 0.6 ** np.arange(10):
            levels = np.clip(share * efforts, *np.transpose(bounds))
            if not bearable(levels, near) or exhausted():
                continue
            with closing(sweeps_for(fishery, laws_for(levels), settled[..., 0])) as sweeps:
                sweeps.patience = 30
                best, value = climb(value_of, bearable, levels, np.array(bounds))
            if np.isfinite(value):
                exhausts = bearable(best) and exhausted()
                return {"value": value, "controls": dict(zip(names, best, strict=True)), "exhausts": exhausts}
    return None
