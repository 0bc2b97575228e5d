"""The stock over a finite time, its value, and the value's exact gradient."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from fe_harvest.age.controls import Layout
from fe_harvest.age.implicit import adjoint, solve_window
from fe_harvest.age.record import Record
from fe_harvest.age.scheme import Pass, Scheme, Window
from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.journal import WORK
from fe_harvest.numerics.limits import memory_available
from fe_harvest.numerics.parallel import Array, anywhere, total


@dataclass(frozen=True)
class Ending:
    """What the stock at the horizon is worth then: a constant, plus a price on each age cell."""

    constant: float
    prices: list[Array]


@dataclass
class _Stage:
    """A window's start, as it came from diffusion, and its solution."""

    arriving: list[Array]
    unknowns: list[Array]
    multipliers: list[Array] | None = None


class Trajectory:
    def __init__(
        self, scheme: Scheme, horizon: float, ending: Ending | None = None, start: list[Array] | None = None
    ) -> None:
        self.scheme, self.comm, self.horizon, self.ending = scheme, scheme.comm, horizon, ending
        self.start = scheme.initial if start is None else start
        full = int(horizon / scheme.step + 1e-9)
        rest = horizon / scheme.step - full
        points = self.comm.allreduce(scheme.nodes) * scheme.cells
        # Small problems take many steps at once, since each pass costs more in calls than in sums.
        length = max(1, min(scheme.cells // 3, 35_000 // points if self.comm.size == 1 else 1))
        middles = (np.arange(full) + 0.5) * scheme.step
        self.windows = [Window(middles[k : k + length]) for k in range(0, full, length)]
        if rest > 1e-9 or not full:
            self.windows.append(Window(np.array([(full + rest / 2) * scheme.step]), rest))
        self.firsts = np.cumsum([0] + [len(window.times) for window in self.windows])
        self.times = np.concatenate([window.times for window in self.windows])
        lengths = np.concatenate([np.full(len(w.times), w.share * scheme.step) for w in self.windows])
        self.worth = lengths * np.exp(-scheme.model.discount * self.times)
        self.layout, self._begun = Layout(scheme, self.times, self.worth), time.monotonic()
        budget = 1e9 * scheme.model.memory if scheme.model.memory else memory_available(self.comm) / 4
        stored = (
            8
            * points
            * (len(scheme.names) * len(self.windows) + 2 * len(scheme.terms.unknown_stocks) * len(self.times))
        )
        #: Every so many windows are kept for the adjoint. Those between are solved again.
        self.stride = 1 if stored <= budget else int(np.ceil(np.sqrt(len(self.windows))))
        self._stages: dict[int, _Stage] = {}
        #: The discounted sum of the steps' profits without their signs: the scale of the value.
        self.turnover = 0.0
        self._latest: list[Array] = [np.zeros(0)]
        #: The window at which the equations last had no solution, with its stocks and controls.
        self._failure: tuple[Window, list[Array], list[Array]] | None = None

    def _controls(self, arrays: list[Array], w: int) -> list[Array]:
        return [a if len(a) == 1 else a[self.firsts[w] : self.firsts[w + 1]] for a in arrays]

    def _lead(self, w: int) -> float:
        """The time from the middle of the step before window `w` to that of its first."""
        share = self.windows[w].share if w < len(self.windows) else 1.0
        return (share + (w > 0)) * self.scheme.step / 2

    def _march(self, arrays: list[Array], w: int, arriving: list[Array]) -> Iterator[tuple[int, _Stage, Pass]]:
        scheme, before = self.scheme, None
        while True:
            journal.poll()
            self._show("time", w)
            window, controls = self.windows[w], self._controls(arrays, w)
            incoming = [np.maximum(stock, 0.0) for stock in arriving]
            guess = self._stages[w].unknowns if w in self._stages else None
            if guess is None and before is not None:
                guess = [np.repeat(u[-1:], len(window.times), axis=0) for u in before]
            try:
                before, evaluation = solve_window(
                    scheme, window, incoming, controls, guess or scheme.guess(window, incoming, controls)
                )
                if anywhere(self.comm, ~np.isfinite(evaluation.profit)):
                    raise SolverError("the profit is not a finite number")
            except SolverError as error:
                self._stages.pop(w, None)
                self._failure = (window, incoming, controls)
                raise SolverError(
                    f"the age equations have no solution near time {window.times[0]:.4g} ({error}): "
                    "raise age.cells, which shortens the time step"
                ) from None
            yield w, _Stage(arriving, before, self._stages[w].multipliers if w in self._stages else None), evaluation
            w += 1
            if w == len(self.windows):
                return
            arriving = scheme.habitat.diffuse(evaluation.leaving, self._lead(w))

    def _show(self, what: str, w: int) -> None:
        """Quick sweeps keep quiet, or they would crowd out the optimiser's iterations."""
        if time.monotonic() - self._begun > 2:
            journal.say(f"{what} {self.windows[w].times[0]:.4g} of {self.horizon:.4g}", routine=True)

    def value(self, arrays: list[Array], record: Record | None = None, keep: bool = True) -> float:
        WORK["forward_sweeps"] += 1
        self._begun = time.monotonic()
        scheme, profits, self._failure = self.scheme, [], None
        for w, stage, evaluation in self._march(arrays, 0, scheme.habitat.diffuse(self.start, self._lead(0))):
            profits.append(evaluation.profit)
            if keep and w % self.stride == 0:
                self._stages[w] = stage
            if record:
                record.add(self.firsts[w], self.windows[w], evaluation)
        self.profits = total(self.comm, np.concatenate(profits))
        self.final, self.turnover = evaluation.leaving, float(self.worth @ abs(self.profits))
        value = float(self.worth @ self.profits)
        if self.ending:
            stocks = total(self.comm, sum(np.vdot(p, n) for p, n in zip(self.ending.prices, self.final, strict=True)))
            value += np.exp(-scheme.model.discount * self.horizon) * (self.ending.constant + stocks)
        return value

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        """If the block fails because a formula stopped being a number, say which and where."""
        try:
            yield
        except SolverError:
            if self._failure:
                window, incoming, controls = self._failure
                self.scheme.check(window, incoming, controls)
                unknowns = self.scheme.guess(window, incoming, controls)
                for _ in range(3):
                    evaluation = self.scheme.update(window, incoming, unknowns, controls)
                    unknowns = evaluation.unknowns
                    self.scheme.model.check(self.comm, evaluation.values)
            raise

    def slopes(self, arrays: list[Array], record: Record | None = None) -> list[Array]:
        """The derivatives of the value that `value` last computed, shaped like the controls."""
        WORK["adjoint_sweeps"] += 1
        scheme, slopes = self.scheme, [np.zeros(array.shape) for array in arrays]
        fade = np.exp(-scheme.model.discount * self.horizon)
        after = [fade * p for p in self.ending.prices] if self.ending else [np.zeros_like(n) for n in self.final]
        for first in reversed(range(0, len(self.windows), self.stride)):
            stages = [self._stages[first]]
            if self.stride > 1:
                again = self._march(arrays, first, stages[0].arriving)
                stages = [stage for _, (_, stage, _) in zip(range(self.stride), again, strict=False)]
            for w in reversed(range(first, first + len(stages))):
                journal.poll()
                self._show("adjoint at time", w)
                after = self._pull_back(w, stages.pop(), arrays, after, slopes, record)
        return slopes

    def _pull_back(
        self, w: int, stage: _Stage, arrays: list[Array], after: list[Array], slopes: list[Array], record: Record | None
    ) -> list[Array]:
        scheme, window, worth = self.scheme, self.windows[w], self.worth[self.firsts[w] : self.firsts[w + 1]]

        def objective(evaluation: Pass) -> float:
            return sum(
                (anp.sum(n * price) for n, price in zip(evaluation.leaving, after, strict=True)),
                anp.dot(worth, evaluation.profit),
            )

        incoming = [np.maximum(stock, 0.0) for stock in stage.arriving]
        # The last gradient's multipliers are the best guess, and else those of the next window.
        guess = stage.multipliers or (self._latest if len(self._latest[0]) == len(window.times) else None)
        found = adjoint(
            scheme, window, incoming, stage.unknowns, self._controls(arrays, w), objective, tolerance=1e-8, guess=guess
        )
        stage.multipliers = self._latest = found.multipliers
        for whole, part in zip(self._controls(slopes, w), found.controls, strict=True):
            whole += part
        if record:
            record.add_prices(self.firsts[w], window, found.evaluation, worth, after)
        assert found.incoming is not None
        kept = [
            slope * (stock > -1e-8 * scheme.size) for slope, stock in zip(found.incoming, stage.arriving, strict=True)
        ]
        return scheme.habitat.diffuse(kept, self._lead(w), transposed=True)
