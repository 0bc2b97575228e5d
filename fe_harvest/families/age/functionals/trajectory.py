"""The stock over a finite time, its value, and the value's exact gradient."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.controls import Layout
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.scheme.implicit import adjoint, solve_window
from fe_harvest.families.age.scheme.scheme import STEP_ROUNDING, Scheme
from fe_harvest.families.age.scheme.window import Evaluation, Extremes, Window
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.runtime import journal
from fe_harvest.runtime.journal import WORK
from fe_harvest.runtime.resources import memory_available

#: A window has up to so many values of a stock. Beyond that, sums outweigh Python's calls, and the cache overflows.
_WINDOW_POINTS = 35_000
#: Far below the optimiser's tolerances.
_ADJOINT_TOLERANCE = 1e-8
#: A sweep shows its progress only after so long.
_QUIET_SECONDS = 2


@dataclass(frozen=True)
class TerminalValue:
    """What the stock at the horizon is worth then: a constant, plus a price on each age cell."""

    constant: float
    prices: list[Array]


@dataclass
class _Snapshot:
    """A window's start, as it came from transport, and its solution."""

    arriving: list[Array]
    unknowns: list[Array]
    multipliers: list[Array] | None = None


class Trajectory:
    def __init__(
        self, scheme: Scheme, horizon: float, terminal: TerminalValue | None = None, start: list[Array] | None = None
    ) -> None:
        self.scheme, self.comm, self.horizon, self.terminal = scheme, scheme.comm, horizon, terminal
        self.start = scheme.initial if start is None else start
        full = int(horizon / scheme.step + STEP_ROUNDING)
        rest = horizon / scheme.step - full
        points = self.comm.allreduce(scheme.nodes) * scheme.cells
        # Small problems take many steps at once, since each pass costs more in calls than in sums.
        length = max(1, min(scheme.cells // 3, _WINDOW_POINTS // points if self.comm.size == 1 else 1))
        middles = (np.arange(full) + 0.5) * scheme.step
        self.windows = [Window(middles[k : k + length]) for k in range(0, full, length)]
        if rest > STEP_ROUNDING or not full:
            self.windows.append(Window(np.array([(full + rest / 2) * scheme.step]), rest))
        self.firsts = np.cumsum([0] + [len(window.times) for window in self.windows])
        self.times = np.concatenate([window.times for window in self.windows])
        lengths = np.concatenate([np.full(len(w.times), w.share * scheme.step) for w in self.windows])
        self.step_weights = lengths * np.exp(-scheme.model.discount * self.times)
        self.layout, self._begun = Layout(scheme, self.times, self.step_weights), time.monotonic()
        budget = 1e9 * scheme.model.memory if scheme.model.memory else memory_available(self.comm) / 4
        stored = (
            8
            * points
            * (len(scheme.names) * len(self.windows) + 2 * len(scheme.terms.unknown_stocks) * len(self.times))
        )
        #: Every so many windows are kept for the adjoint. Those between are solved again.
        self.stride = 1 if stored <= budget else int(np.ceil(np.sqrt(len(self.windows))))
        self._snapshots: dict[int, _Snapshot] = {}
        #: The discounted sum of the steps' profits without their signs: the scale of the value.
        self.turnover = 0.0
        #: Of the last `value`.
        self.extremes = Extremes()
        #: The relative residual of a window's adjoint.
        self.adjoint_tolerance = _ADJOINT_TOLERANCE
        self._latest: list[Array] = [np.zeros(0)]
        #: The window at which the equations last had no solution, with its stocks and controls.
        self._failure: tuple[Window, list[Array], list[Array]] | None = None

    def _controls(self, arrays: list[Array], w: int) -> list[Array]:
        return [a if len(a) == 1 else a[self.firsts[w] : self.firsts[w + 1]] for a in arrays]

    def _lead(self, w: int) -> float:
        """The time from the middle of the step before window `w` to that of its first."""
        share = self.windows[w].share if w < len(self.windows) else 1.0
        return (share + (w > 0)) * self.scheme.step / 2

    def _march(self, arrays: list[Array], w: int, arriving: list[Array]) -> Iterator[tuple[int, _Snapshot, Evaluation]]:
        scheme, before = self.scheme, None
        while True:
            journal.poll()
            self._show("time", w)
            window, controls = self.windows[w], self._controls(arrays, w)
            incoming = [np.maximum(stock, 0.0) for stock in arriving]
            guess = self._snapshots[w].unknowns if w in self._snapshots else None
            if guess is None and before is not None:
                guess = [np.repeat(u[-1:], len(window.times), axis=0) for u in before]
            try:
                before, evaluation = solve_window(
                    scheme, window, incoming, controls, guess or scheme.guess(window, incoming, controls)
                )
                if anywhere(self.comm, ~np.isfinite(evaluation.profit)):
                    raise SolverError("the profit is not a finite number")
            except SolverError as error:
                self._snapshots.pop(w, None)
                self._failure = (window, incoming, controls)
                raise SolverError(
                    f"the age equations were not solved near time {window.times[0]:.4g} ({error}). "
                    "If the stock changes much within a time step there, more age.cells shorten the step"
                ) from None
            yield (
                w,
                _Snapshot(arriving, before, self._snapshots[w].multipliers if w in self._snapshots else None),
                evaluation,
            )
            w += 1
            if w == len(self.windows):
                return
            arriving = scheme.move(evaluation.leaving, self._lead(w))

    def _show(self, what: str, w: int) -> None:
        """Quick sweeps keep quiet, or they would crowd out the optimiser's iterations."""
        if time.monotonic() - self._begun > _QUIET_SECONDS:
            journal.say(f"{what} {self.windows[w].times[0]:.4g} of {self.horizon:.4g}", routine=True)

    def value(self, arrays: list[Array], record: Record | None = None, keep: bool = True) -> float:
        WORK["forward_sweeps"] += 1
        self._begun = time.monotonic()
        scheme, profits, extremes, self._failure = self.scheme, [], [], None
        for w, snapshot, evaluation in self._march(arrays, 0, scheme.move(self.start, self._lead(0))):
            profits.append(evaluation.profit)
            extremes.append(scheme.extremes(self.windows[w], evaluation))
            if keep and w % self.stride == 0:
                self._snapshots[w] = snapshot
            if record:
                record.add(self.firsts[w], self.windows[w], evaluation)
        self.extremes = Extremes.of_all(self.comm, extremes)
        self.profits = total(self.comm, np.concatenate(profits))
        self.final, self.turnover = evaluation.leaving, float(self.step_weights @ abs(self.profits))
        value = float(self.step_weights @ self.profits)
        if self.terminal:
            stocks = total(self.comm, sum(np.vdot(p, n) for p, n in zip(self.terminal.prices, self.final, strict=True)))
            value += np.exp(-scheme.model.discount * self.horizon) * (self.terminal.constant + stocks)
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

    def gradient(self, arrays: list[Array], record: Record | None = None) -> list[Array]:
        """The derivatives of the value that `value` last computed, shaped like the controls."""
        WORK["adjoint_sweeps"] += 1
        scheme, gradient = self.scheme, [np.zeros(array.shape) for array in arrays]
        discount_factor = np.exp(-scheme.model.discount * self.horizon)
        after = (
            [discount_factor * p for p in self.terminal.prices]
            if self.terminal
            else [np.zeros_like(n) for n in self.final]
        )
        for first in reversed(range(0, len(self.windows), self.stride)):
            snapshots = [self._snapshots[first]]
            if self.stride > 1:
                again = self._march(arrays, first, snapshots[0].arriving)
                snapshots = [snapshot for _, (_, snapshot, _) in zip(range(self.stride), again, strict=False)]
            for w in reversed(range(first, first + len(snapshots))):
                journal.poll()
                self._show("adjoint at time", w)
                after = self._pull_back(w, snapshots.pop(), arrays, after, gradient, record)
        return gradient

    def _pull_back(
        self,
        w: int,
        snapshot: _Snapshot,
        arrays: list[Array],
        after: list[Array],
        gradient: list[Array],
        record: Record | None,
    ) -> list[Array]:
        scheme, window, step_weights = (
            self.scheme,
            self.windows[w],
            self.step_weights[self.firsts[w] : self.firsts[w + 1]],
        )

        def objective(evaluation: Evaluation) -> float:
            return sum(
                (anp.sum(n * price) for n, price in zip(evaluation.leaving, after, strict=True)),
                anp.dot(step_weights, evaluation.profit),
            )

        incoming = [np.maximum(stock, 0.0) for stock in snapshot.arriving]
        # The last gradient's multipliers are the best guess, and else those of the next window.
        guess = snapshot.multipliers or (self._latest if len(self._latest[0]) == len(window.times) else None)
        found = adjoint(
            scheme,
            window,
            incoming,
            snapshot.unknowns,
            self._controls(arrays, w),
            objective,
            tolerance=self.adjoint_tolerance,
            guess=guess,
        )
        snapshot.multipliers = self._latest = found.multipliers
        for whole, part in zip(self._controls(gradient, w), found.controls, strict=True):
            whole += part
        if record:
            record.add_prices(self.firsts[w], window, found.evaluation, step_weights, after)
        assert found.incoming is not None
        kept = [part * (stock > -scheme.noise) for part, stock in zip(found.incoming, snapshot.arriving, strict=True)]
        return scheme.move_transposed(kept, self._lead(w))
