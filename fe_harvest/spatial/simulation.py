"""The stock and its value under a given policy, by collocation with adaptive steps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, anywhere, largest, total
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.fishery import Fishery
from fe_harvest.spatial.path import Path
from fe_harvest.spatial.policy import Given
from fe_harvest.spatial.sweeps import Sweeps
from fe_harvest.spatial.system import System

#: The laws at each place, at these times.
type Policy = Callable[[Array], list[Given]]

#: The simulation ends after this many discount times, and holds its last profit for ever.
_DISCOUNT_TIMES = 18


@dataclass
class Simulation:
    times: Array
    #: Shaped (owned node, species, time).
    stocks: Array
    value: float
    was_cut: bool


def stock_system(
    fishery: Fishery, laws: list[Given], start: Array, grid: TimeGrid, scales: Array, sweeps: Sweeps | None
) -> System:
    return System(
        fishery, laws, [grid.derivative[:, 1:]], scales, -start[..., None] * grid.derivative[:, 0], sweeps, grid
    )


def sweeps_for(fishery: Fishery, laws: list[Given], stock: Array) -> Sweeps:
    frozen = System(fishery, laws, [np.zeros((1, 1))], fishery.scales(stock))
    return Sweeps(fishery, stock, frozen.slopes(stock[..., None]))


def simulate(fishery: Fishery, policy: Policy, start: Array, tolerance: float = 1e-4) -> Simulation:
    rho, comm = fishery.discount, fishery.comm
    now, step, stock, scales = 0.0, 1e-3 / fishery.rate, start, fishery.scales(start)
    times, stocks, value, cut, richest = [0.0], [start], 0.0, False, 1e-300
    with closing(sweeps_for(fishery, policy(np.zeros(1)), start)) as sweeps:
        for _ in range(20_000):
            grid = TimeGrid(np.array([now, now + step]), rho)
            laws = policy(grid.times)
            try:
                guess = np.repeat(stock[..., None], grid.stages, axis=2)
                stages, _ = stock_system(fishery, laws, stock, grid, scales, sweeps).solve(guess, 1e-3 * tolerance, 15)
            except SolverError as error:
                step /= 4
                if step * fishery.rate < 1e-10:
                    raise SolverError(
                        f"the simulation broke down at time {now:.6g} ({error}): the policy may "
                        "take more than there is, or make a formula meaningless"
                    ) from None
                continue
            profit = fishery.accounts(laws, stages)["profit"]
            if not np.isfinite(profit).all():
                raise SolverError(f"the profit under this policy is not a finite number at time {now:.6g}")
            before = fishery.accounts(policy(np.array([now])), stock[..., None])["profit"]
            jumps = (grid.jumps(stock, stages)[..., 0] / scales) ** 2
            in_stock = np.sqrt(total(comm, fishery.space.volumes @ jumps.sum(axis=1)) / fishery.space.measure())
            in_profit = abs(grid.jumps(before[0], profit)[0]) / max(richest, *abs(profit)) * min(1, 10 * rho * step)
            excess = max(in_stock, np.nan_to_num(in_profit)) * np.exp(-rho * now / 2) / tolerance
            if excess > 2 and step * fishery.rate > 1e-8:
                step *= max(0.2, 0.8 * excess ** (-1 / 3))
                continue
            local = fishery.space.halo.fill(stages)
            cut = cut or anywhere(comm, [law.is_cut(law.place.points.gather(local)) for law in laws])
            value, richest = value + grid.weights @ profit, max(richest, *abs(profit))
            now, stock = now + step, stages[..., -1]
            scales = np.maximum(scales, fishery.scales(stock))
            times.append(now)
            stocks.append(stock)
            journal.say(f"simulating: time {now:.4g}", routine=True)
            if rho * now >= _DISCOUNT_TIMES:
                value += np.exp(-rho * now) * profit[-1] / rho
                return Simulation(np.array(times), np.stack(stocks, axis=-1), float(value), cut)
            step = min(step * min(3.0, 0.9 * max(excess, 1e-9) ** (-1 / 3)), (0.25 + rho * now / 4) / rho)
    raise SolverError("the simulation needs more than 20000 time steps: the policy changes too fast")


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
    efforts = np.minimum(efforts, [path.target.accounts[f"effort_{name}"] for name in names])
    efforts = np.clip(0.9 * efforts, *np.transpose(bounds))
    stocks, scales = path.on(grid)[:, : fishery.count], fishery.scales(path.start, path.target.fields)[: fishery.count]

    settled = stocks[..., :1]

    def laws_for(levels: Array) -> list[Given]:
        level = dict(zip(names, levels, strict=True))
        return [Given.fixed(place, [level[name] for name in place.hamiltonian.efforts]) for place in places]

    with closing(sweeps_for(fishery, laws_for(efforts), path.target.fields[:, : fishery.count])) as sweeps:

        def value_of(levels: Array) -> float:
            nonlocal stocks, settled
            laws = laws_for(levels)
            try:
                # An effort without a steady stock nearby leads to a collapse, and fails here quickly.
                steady = System(fishery, laws, [np.zeros((1, 1))], scales).solve(settled, 1e-6, 7)[0]
                guess = stocks + (steady - stocks[..., -1:]) * -np.expm1(-grid.times * fishery.rate)
                stocks, settled = (
                    stock_system(fishery, laws, path.start, grid, scales, sweeps).solve(guess, 1e-5, 7)[0],
                    steady,
                )
            except SolverError:
                return -np.inf
            profit = fishery.accounts(laws, stocks)["profit"]
            return float(grid.weights @ profit + np.exp(-grid.discount * grid.edges[-1]) * profit[-1] / grid.discount)

        sweeps.patience = 30
        efforts, value = _climb(value_of, efforts, bounds)
    return {"value": value, "controls": dict(zip(names, efforts, strict=True))} if np.isfinite(value) else None


def _climb(value_of: Callable[[Array], float], x: Array, bounds: list[tuple[float, float]]) -> tuple[Array, float]:
    """Parabolic steps along one axis after another. A failed evaluation is −∞ and is backed away from."""
    lower, upper = np.transpose(bounds)
    best = value_of(x)
    for _ in range(8):
        if not np.isfinite(best):
            x = np.clip(0.7 * x, lower, upper)
            best = value_of(x)
    widths = 0.1 * abs(x)
    for _ in range(8 if np.isfinite(best) else 0):
        before = best
        for axis in np.flatnonzero(widths):
            unit = np.eye(len(x))[axis] * widths[axis]
            trials = [np.clip(x + sign * unit, lower, upper) for sign in (-1, 1)]
            low, high = values = [value_of(trial) for trial in trials]
            bend = low + high - 2 * best
            if np.isfinite(bend):
                shift = np.clip((low - high) / (2 * bend), -5, 5) if bend < 0 else 4 * np.sign(high - low)
                trials.append(np.clip(x + shift * unit, lower, upper))
                values.append(value_of(trials[-1]))
            else:
                widths[axis] /= 2.5
            if max(values) > best:
                x, best = trials[int(np.argmax(values))], max(values)
        if best - before < 2e-4 * abs(best) and (np.all(widths <= 0.01 * abs(x)) or np.isfinite(bend)):
            break
    return x, best
