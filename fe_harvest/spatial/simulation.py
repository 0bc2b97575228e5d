"""The stock and its value under a given policy, by collocation with adaptive steps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.fishery import Fishery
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
