"""The limits of a trajectory or a cycle, as the rows of an augmented Lagrangian."""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from fe_harvest.families.age.scheme.scheme import PROBE_SHARE, Scheme
from fe_harvest.families.age.scheme.window import Window
from fe_harvest.model.fishery import inside
from fe_harvest.numerics.arrays import resampled
from fe_harvest.numerics.kernel import evaluate, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Table
from fe_harvest.solvers.augmented_lagrangian import Multipliers

#: A limit binds in a step if its price there is above this share of the profit in play.
_BINDING = 1e-4


class Limits:
    """A row is one step's slack, or the mean slack of one period, as a share of its total's size.

    Arrays by step are shaped (step, limit). Without `multipliers` the limits are only measured.
    """

    def __init__(self, scheme: Scheme, window: Window, lengths: Array, step_weights: Array) -> None:
        model = scheme.model
        self._scheme = scheme
        self._window = window
        self._step_weights = step_weights
        self.sizes = _sizes(scheme, window)
        steps = np.arange(len(lengths))
        blocks = []
        #: The key of each row's limit, and the size of its total.
        self.keys: list[str] = []
        row_sizes = []
        weights = []
        for number, limit in enumerate(model.limits):
            rows = steps // scheme.period_steps if limit.per_period else steps
            shares = lengths / np.bincount(rows, lengths)[rows] / self.sizes[number]
            columns = steps * len(model.limits) + number
            blocks.append(
                sparse.csr_array((shares, (rows, columns)), shape=(rows[-1] + 1, self.sizes.size * len(steps)))
            )
            weights.append(np.bincount(rows, step_weights))
            self.keys += [f"limits.{limit.total}.{limit.side}"] * len(weights[-1])
            row_sizes.append(np.full(len(weights[-1]), self.sizes[number]))
        self.row_sizes = np.concatenate(row_sizes)
        self._matrix = sparse.vstack(blocks, format="csr")
        self._weights = np.concatenate(weights)
        self.multipliers: Multipliers | None = None
        #: The slack of each row, as `term` last found it.
        self.slacks = np.zeros(len(self._weights))
        #: Prices by step that are held fixed, beside those of the rows.
        self._held = np.zeros((len(steps), len(model.limits)))

    def copy(self) -> "Limits":
        return copy.copy(self)

    def begin(self, profit_scale: float) -> Multipliers:
        """Return the multipliers from which an optimisation starts."""
        unit = profit_scale / self._step_weights.sum()
        if self.multipliers is None:
            return Multipliers(self.keys, self._weights, np.zeros(len(self._weights)), unit)
        return replace(self.multipliers, unit=unit)

    def measure(self, by_step: Array) -> Array:
        """Take the slacks of each step, and return those of the rows."""
        self.slacks = self._matrix @ by_step.ravel()
        return self.slacks

    def term(self, by_step: Array) -> float:
        """Take the slacks of each step, and return what the limits add to the objective."""
        self.measure(by_step)
        held = float(np.vdot(self._held, by_step))
        return held + (float(self.multipliers.penalty(self.slacks)) if self.multipliers else 0.0)

    def pull(self) -> Array:
        """Return the derivatives of the latest `term` in each step's slacks."""
        if self.multipliers is None:
            return self._held
        return np.asarray(self._held + (self.multipliers.pull(self.slacks) @ self._matrix).reshape(self._held.shape))

    def accrue(self, discount: float) -> None:
        """Let the price of a limit for each period rise through a cycle at the rate of discount.

        It is one price in present value, and the profits of a cycle are in current value.
        """
        self._held = 0 * self._held
        times = self._window.times
        is_accrued = [limit.per_period for limit in self._scheme.model.limits]
        self._held = self.pull() * np.outer(np.expm1(discount * (times - times.mean())), is_accrued)

    def prices(self) -> Array:
        """Return what one more unit of slack earns for each unit of time, in current value."""
        return self.pull() / self._step_weights[:, None]

    def take_from(self, other: "Limits") -> None:
        """Start from the prices that limits on other steps have."""
        if other.multipliers is None:
            return
        times = self._window.times
        period = self._scheme.model.period if other._window.is_long_run else None
        prices = resampled(other.prices(), 0, other._window.times, times % period if period else times, period)
        pull = (prices * self._step_weights[:, None]).ravel()
        rows = (self._matrix != 0) @ pull / self._matrix.sum(axis=1) / self._weights
        first = Multipliers(self.keys, self._weights, rows, other.multipliers.unit)
        self.multipliers = replace(first, stiffness=other.multipliers.stiffness).relaxed()

    def facts(self) -> dict[str, object] | None:
        """Return the multipliers for a checkpoint."""
        each = self.multipliers
        return {"prices": each.prices.tolist(), "unit": each.unit, "stiffness": each.stiffness} if each else None

    def restore(self, facts: dict[str, float] | None) -> None:
        if facts:
            prices = np.array(facts["prices"])
            self.multipliers = Multipliers(self.keys, self._weights, prices, facts["unit"], facts["stiffness"])

    def tightest(self) -> dict[str, float]:
        """Return by its key how far each limit is from being broken, as a share of its total's size."""
        keys = np.array(self.keys)
        return {key: float(self.slacks[keys == key].min()) for key in dict.fromkeys(self.keys)}

    def columns(self, totals: Table) -> Table:
        """Return by step the levels of the limits that hold at all times, and the price on each total.

        That of a limit for each period is for one more unit in the period's sum, spread over the period.
        """
        model = self._scheme.model
        window = self._window
        known = {**model.parameters, **self._scheme.clock(window.times, 0.0, window.is_long_run)}
        known |= {name: totals[f"total_{name}"] for name in model.whole_totals}
        columns: Table = {}
        least = _BINDING * (self.multipliers.unit if self.multipliers else 0.0) / self.sizes
        for limit, price, small in zip(model.limits, self.prices().T, least, strict=True):
            if self.multipliers:
                price = np.where(price > small, price, 0.0) / (model.period if limit.per_period else 1)
                columns[f"limit_price_{limit.total}"] = columns.get(f"limit_price_{limit.total}", 0.0) + price
            if not limit.per_period:
                columns[f"limit_{limit.side}_{limit.total}"] = evaluate(limit.level, known) + 0 * window.times
        return columns


def _sizes(scheme: Scheme, window: Window) -> Array:
    """Return each limit's greatest level. One of zero, or one that follows the totals, takes a typical total."""
    model = scheme.model
    known = {**model.parameters, **scheme.clock(window.times, 0.0, window.is_long_run)}
    sizes = []
    for limit in model.limits:
        is_known = names_in(limit.level) <= set(known)
        level = float(np.max(abs(evaluate(limit.level, known)))) if is_known else 0.0
        sizes.append(
            level / (model.period if limit.per_period and model.period else 1) or _typical(scheme, limit.total)
        )
    return np.array(sizes)


def _typical(scheme: Scheme, name: str) -> float:
    window = Window((np.arange(scheme.period_steps) + 0.5) * scheme.step)
    known = scheme.known(window)
    controls = [inside(*scheme.model.bounds(control, known), PROBE_SHARE) for control in scheme.model.controls]
    return float(np.max(abs(scheme.at_rest(window, scheme.seed_stocks(), controls)[name]))) or 1.0
