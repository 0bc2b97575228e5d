"""What a given policy earns in a model on an interval: second-order differences in space, LSODA in time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

from . import Estimate

REFINEMENTS = (1, 2, 4)  # of the policy's own grid
TOLERANCE = 1e-7  # of LSODA, relative
SMALLEST_STOCK = 1e-13  # its absolute tolerance: a stock may recover from very little
TIME_ERROR = 30 * TOLERANCE  # of the value, summed over all steps
END = 21  # discount × time at which the rest is worth under 1e-9 of the whole


class Policy(NamedTuple):
    """Efforts are linear in x between equidistant nodes, and constant from each time to the next or for ever."""

    times: np.ndarray
    efforts: list  # for each gear an array (time, node), with one node on a shore
    cells: int


class Grid:
    """Equidistant nodes, each standing for the water that is nearer to it than to another."""

    def __init__(self, model, cells):
        self.x = np.linspace(0, model.length, cells + 1)
        self.volumes = np.full(cells + 1, self.x[1])
        self.volumes[[0, -1]] /= 2
        self.conductances = np.array(model.diffusions)[:, None] / self.x[1]
        self.alive = np.ones(cells + 1)
        self.alive[[0, -1]] = ["left" not in model.lethal, "right" not in model.lethal]

    def part(self, gear):
        """The nodes that a gear fishes, and their weights in an integral."""
        if gear.on == "domain":
            return slice(None), self.volumes
        return slice(0, 1) if gear.on == "left" else slice(-1, None), np.ones(1)


def earned(model, policy):
    """The value, extrapolated in the cell size. Its error is the last change in the extrapolated value."""
    values = np.array([simulated(model, policy, policy.cells * factor) for factor in REFINEMENTS])
    rough, value = (4 * values[1:] - values[:-1]) / 3
    return Estimate(float(value), float(abs(value - rough) + TIME_ERROR * abs(value)))


def simulated(model, policy, cells):
    grid, species = Grid(model, cells), len(model.diffusions)
    parts = [grid.part(gear) for gear in model.gears]
    values_per_stock = [np.multiply(gear.catchabilities, gear.prices) for gear in model.gears]

    # Each node carries its stocks and what it has earned, so that the Jacobian is banded.
    def rates(state, t, efforts, mortality):
        stocks = state.reshape(-1, species + 1).T[:-1]
        change = np.zeros((species + 1, cells + 1))
        flux = grid.conductances * (stocks[:, 1:] - stocks[:, :-1])
        change[:-1, :-1] = flux
        change[:-1, 1:] -= flux
        change[:-1] = grid.alive * (change[:-1] / grid.volumes + model.growth(stocks, grid.x) - mortality * stocks)
        for gear, (nodes, weights), prices, u in zip(model.gears, parts, values_per_stock, efforts, strict=True):
            change[-1, nodes] += np.exp(-model.discount * t) * weights * gear.profit(prices @ stocks[:, nodes], u)
        return change.T.ravel()

    state = np.vstack([grid.alive * model.initial(grid.x), np.zeros(cells + 1)]).T.ravel()
    absolute = np.tile([SMALLEST_STOCK] * species + [TOLERANCE * model.worth / cells**2], cells + 1)
    settings = {"ml": species + 1, "mu": species + 1, "rtol": TOLERANCE, "atol": absolute, "mxstep": 100_000}
    for piece, span in enumerate(pairwise([*policy.times, END / model.discount])):
        efforts, mortality = [], np.zeros((species, cells + 1))
        for gear, (nodes, weights), table in zip(model.gears, parts, policy.efforts, strict=True):
            efforts.append(np.interp(grid.x[nodes], np.linspace(0, model.length, table.shape[1]), table[piece]))
            mortality[:, nodes] += np.outer(gear.catchabilities, efforts[-1] * weights / grid.volumes[nodes])
        states, report = odeint(rates, state, span, (efforts, mortality), full_output=True, **settings)
        if report["message"] != "Integration successful.":
            raise RuntimeError(report["message"])
        state = states[-1]
    return state[species :: species + 1].sum()
