"""A lower bound on the optimum of a model on an interval: L-BFGS-B finds a policy, and `replay` says what it earns.

The search steps through time with diffusion and removal implicit and growth explicit,

    (M/Δt + K + removal(u))·v[n+1] = M·(v[n]/Δt + growth(v[n])),

and takes the gradient from the adjoint of these steps. Its errors only make the policy worse, never the bound false.
"""

import numpy as np
from scipy.linalg.lapack import dptsv
from scipy.optimize import Bounds, minimize

from .replay import Grid, Policy, earned, simulated

CELLS = 64
PIECES = 40  # of time, on each of which the efforts are constant
FIRST_PIECE = 0.08  # about its length, in units of 1/rate. The others grow geometrically
LONGEST_STEP = 0.5  # in units of 1/rate: explicit growth stays stable
LAST_CHANGE, HORIZON = 6.5, 8  # discount × time. Beyond the horizon the last profit is taken to last
LARGEST_EFFORT = 30  # times the typical one, for a gear without a limit
STARTS = (0.05, 0.3, 1.5)  # even efforts, in units of the typical one. A fourth start is patterned
# The time steps that each stage may spend, which makes its cost about the same for all models.
STEPS_PER_START, STEPS_TO_CLIMB, STEPS_TO_POLISH = 5_000, 14_000, 25_000
COMPLEX_STEP = 1e-30


def optimum(model):
    return earned(model, best_policy(model))


def best_policy(model):
    coarse, fine, finest = (Transcription(model, refinement) for refinement in (1, 2, 3))

    def extrapolated(unknowns):
        pairs = zip(fine.value_and_gradient(unknowns), coarse.value_and_gradient(unknowns), strict=True)
        return [2 * of_fine - of_coarse for of_fine, of_coarse in pairs]

    def climb(objective, start, evaluations):
        def loss(scaled):
            value, gradient = objective(scaled / coarse.scales)
            return -value / model.worth, -gradient / coarse.scales / model.worth

        bounds = Bounds(0, coarse.limits * coarse.scales)
        options = {"maxfun": evaluations, "ftol": 1e-13, "gtol": 0}
        found = minimize(loss, start * coarse.scales, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.fun, np.clip(found.x / coarse.scales, 0, coarse.limits)

    steps = len(coarse.steps)
    trials = [climb(coarse.value_and_gradient, start, STEPS_PER_START // steps) for start in coarse.starts()]
    _, climbed = climb(coarse.value_and_gradient, min(trials, key=lambda trial: trial[0])[1], STEPS_TO_CLIMB // steps)
    _, refined = climb(finest.value_and_gradient, climbed, STEPS_TO_POLISH // (3 * steps))
    _, polished = climb(extrapolated, refined, STEPS_TO_POLISH // (3 * steps))
    # Near a collapse the search can cheat the extrapolation, by ruining the coarse path alone. The replay decides.
    return max(map(coarse.policy, (refined, polished)), key=lambda policy: simulated(model, policy, CELLS))


class Transcription:
    """The value as a function of the unknowns: for each piece of time, each gear's efforts at its nodes."""

    def __init__(self, model, refinement):
        self.model, self.grid = model, Grid(model, CELLS)
        self.parts = [self.grid.part(gear) for gear in model.gears]
        sizes = [len(weights) for _, weights in self.parts]
        self.splits = np.cumsum(sizes)[:-1]

        lag = 10 * FIRST_PIECE / model.rate
        self.times = np.geomspace(lag, lag + LAST_CHANGE / model.discount, PIECES) - lag
        lengths = np.diff(self.times, append=HORIZON / model.discount)
        counts = refinement * np.ceil(lengths * model.rate / LONGEST_STEP).astype(int)
        self.piece = np.repeat(np.arange(PIECES), counts)
        self.first_steps = np.cumsum(counts) - counts
        self.steps = (lengths / counts)[self.piece]
        remaining = np.exp(-model.discount * (np.cumsum(self.steps) - self.steps)) / model.discount
        self.discounts = -np.diff(remaining, append=0)

        speed = np.sqrt(model.diffusions[0] * model.rate)
        typical = np.repeat([model.rate if gear.on == "domain" else speed for gear in model.gears], sizes)
        limits = np.minimum(np.repeat([gear.limit for gear in model.gears], sizes), LARGEST_EFFORT * typical)
        self.typical, self.limits = np.tile(typical, PIECES), np.tile(limits, PIECES)
        # In these units the Hessian is near a multiple of the identity, however late or short a piece is.
        measure = np.concatenate([weights for _, weights in self.parts]) / typical / model.length
        self.scales = np.sqrt(np.outer(np.add.reduceat(self.discounts, self.first_steps), measure)).ravel()

    def starts(self):
        """The patterned start rests, and then fishes harder on one side."""
        pattern = np.outer(np.arange(PIECES) > PIECES / 2, np.linspace(1, 0, len(self.limits) // PIECES)).ravel()
        return [share * np.minimum(self.typical, self.limits / max(STARTS)) for share in STARTS] + [
            pattern * np.minimum(self.typical, self.limits)
        ]

    def tables(self, unknowns):
        return np.split(unknowns.reshape(PIECES, -1), self.splits, axis=1)

    def policy(self, unknowns):
        """The search cannot see the effort on a lethal edge, so that takes its neighbour's."""
        living = np.flatnonzero(self.grid.alive)
        nearest = np.clip(np.arange(CELLS + 1), living[0], living[-1])
        tables = [table[:, nearest] if table.shape[1] > 1 else table for table in self.tables(unknowns)]
        return Policy(self.times, tables, CELLS)

    def value_and_gradient(self, unknowns):
        model, grid = self.model, self.grid
        efforts = [table[self.piece] for table in self.tables(unknowns)]
        gears = list(zip(model.gears, self.parts, efforts, strict=True))
        inertia = grid.volumes / self.steps[:, None, None]
        diagonals = inertia + grid.conductances * 2 * grid.volumes / grid.x[1]
        for gear, (nodes, weights), u in gears:
            diagonals[:, :, nodes] += np.array(gear.catchabilities)[:, None] * (weights * u)[:, None]
        # One tridiagonal matrix holds all species. Lethal nodes are cut off, and have no source.
        diagonals = diagonals.reshape(len(self.steps), -1)
        couplings = (-grid.conductances * np.append(grid.alive[1:] * grid.alive[:-1], 0)).ravel()[:-1]
        inertia, volumes = inertia * grid.alive, grid.volumes * grid.alive

        v = grid.alive * model.initial(grid.x)
        path = [v]
        for diagonal, mass in zip(diagonals, inertia, strict=True):
            v = dptsv(diagonal, couplings, (mass * v + volumes * model.growth(v, grid.x)).ravel())[2].reshape(v.shape)
            path.append(v)
        path = np.array(path)  # (time, species, node)

        value, by_stock, by_effort = 0.0, np.zeros_like(path[1:]), []
        for gear, (nodes, weights), u in gears:
            prices = np.multiply(gear.catchabilities, gear.prices)
            revenue, measure = prices @ path[1:, :, nodes], np.outer(self.discounts, weights)
            by_revenue, direct = gear.slopes(revenue, u)
            value += np.sum(measure * gear.profit(revenue, u))
            by_stock[:, :, nodes] += prices[:, None] * (measure * by_revenue)[:, None]
            by_effort.append(measure * direct)

        # carry[n, j, i] is the derivative of step n's right side for species i by the stock of species j.
        unit = np.eye(len(v))[:, :, None]
        stocks = path[:-1].swapaxes(0, 1)
        slopes = [model.growth(stocks + 1j * COMPLEX_STEP * e[:, None], grid.x).imag / COMPLEX_STEP for e in unit]
        carry = volumes * np.moveaxis(slopes, 2, 0) + unit * inertia[:, None]
        costates, later = np.empty_like(by_stock), 0.0
        for n in reversed(range(len(self.steps))):
            costates[n] = dptsv(diagonals[n], couplings, (by_stock[n] + later).ravel())[2].reshape(v.shape)
            later = (carry[n] * costates[n]).sum(axis=1)
        for (gear, (nodes, weights), _), gradient in zip(gears, by_effort, strict=True):
            gradient -= weights * (np.array(gear.catchabilities) @ (costates * path[1:])[:, :, nodes])
        return value, np.add.reduceat(np.hstack(by_effort), self.first_steps).ravel()
