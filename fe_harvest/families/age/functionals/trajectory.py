"""The stock over a finite time, its value, and the value's exact gradient."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.controls import Layout
from fe_harvest.families.age.functionals.limits import Limits
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.functionals.terminal import StatedTerminal
from fe_harvest.families.age.scheme.implicit import adjoint, imbalance, solve_window
from fe_harvest.families.age.scheme.scheme import STEP_ROUNDING, Scheme
from fe_harvest.families.age.scheme.window import Evaluation, Extremes, Window
from fe_harvest.numerics.kernel import is_zero
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import memory_available
from fe_harvest.solvers.simulation import Simulation, Step


@dataclass(frozen=True)
class SweepSettings:
    """How the steps of a trajectory are solved."""

    #: A window has up to so many values of a stock. Beyond that, sums outweigh Python's calls, and the cache overflows.
    window_points: int = 35_000
    #: It lasts at most a lifetime, which has so many parts if it cannot be solved at once.
    parts: int = 3
    #: The adjoint is solved to this residual, which is far below the optimiser's tolerances.
    adjoint_tolerance: float = 1e-8
    #: A sweep shows its progress only after so long.
    quiet_seconds: int = 2


_SETTINGS = SweepSettings()


@dataclass(frozen=True)
class TerminalValue:
    """What the stock at the horizon is worth then: a constant, plus a price on each age cell."""

    constant: float
    prices: list[Array]


@dataclass(eq=False)
class WindowStep(Step):
    """Its start is each species as it came from transport, and its unknowns are those of `Scheme.update`."""

    evaluation: Evaluation | None = None

    def lightened(self) -> "WindowStep":
        return replace(self, evaluation=None)


def _accounts(evaluation: Evaluation) -> Array:
    """Return a row for each step: this rank's profit, and then the slack of each limit."""
    return np.column_stack([evaluation.profit, *evaluation.slacks])


class Policy(NamedTuple):
    """The controls of each step, and the record that a sweep fills, if any."""

    arrays: list[Array]
    record: Record | None = None


class Trajectory(Simulation[Policy, WindowStep, list[Array]]):
    """Each step of the simulation is a window of time steps."""

    #: Whether a window may hold several steps. It cannot if each step's efforts follow from the step before.
    joins_steps = True

    def __init__(
        self,
        scheme: Scheme,
        horizon: float,
        terminal: TerminalValue | None = None,
        start: list[Array] | None = None,
        is_long_run: bool = False,
    ) -> None:
        """One that `is_long_run` goes on from what left a step before, when every trend has ended."""
        self.is_long_run = is_long_run
        self.scheme = scheme
        self.comm = scheme.comm
        self.horizon = horizon
        self.terminal = terminal
        self.start = scheme.initial if start is None else start
        full = int(horizon / scheme.step + STEP_ROUNDING)
        rest = horizon / scheme.step - full
        points = self.comm.allreduce(scheme.nodes) * scheme.cells
        # Small problems take many steps at once, since each pass costs more in calls than in sums.
        length = 1
        if self.comm.size == 1 and self.joins_steps:
            length = max(1, min(scheme.cells, _SETTINGS.window_points // points))
        middles = (np.arange(full) + 0.5) * scheme.step
        self.windows = [Window(middles[k : k + length], is_long_run=is_long_run) for k in range(0, full, length)]
        if rest > STEP_ROUNDING or not full:
            self.windows.append(Window(np.array([(full + rest / 2) * scheme.step]), rest))
        self.firsts = np.cumsum([0] + [len(window.times) for window in self.windows])
        self.times = np.concatenate([window.times for window in self.windows])
        lengths = np.concatenate([np.full(len(w.times), w.share * scheme.step) for w in self.windows])
        self.step_weights = lengths * np.exp(-scheme.model.discount * self.times)
        self.layout = Layout(scheme, self.times, self.step_weights, is_long_run)
        model = scheme.model
        whole = Window(self.times, is_long_run=is_long_run)
        self.limits = Limits(scheme, whole, lengths, self.step_weights.copy()) if model.limits else None
        self._stated = None if is_zero(model.terminal) else StatedTerminal(scheme, horizon, self.windows[-1].share)
        self._begun = time.monotonic()
        budget = 1e9 * scheme.model.memory if scheme.model.memory else memory_available(self.comm) / 4
        stored = (
            8
            * points
            * (len(scheme.names) * len(self.windows) + 2 * len(scheme.terms.unknown_stocks) * len(self.times))
        )
        super().__init__(stride=1 if stored <= budget else int(np.ceil(np.sqrt(len(self.windows)))))
        #: The discounted sum of the steps' profits without their signs: the scale of the value.
        self.turnover = 0.0
        #: Of the last `value`.
        self.extremes = Extremes()
        #: The relative residual of a window's adjoint.
        self.adjoint_tolerance = _SETTINGS.adjoint_tolerance
        self._latest: list[Array] = [np.zeros(0)]
        #: The window at which the equations last had no solution, with its stocks and controls.
        self._failure: tuple[Window, list[Array], list[Array]] | None = None

    def _controls(self, arrays: list[Array], w: int) -> list[Array]:
        return [a if len(a) == 1 else a[self.firsts[w] : self.firsts[w + 1]] for a in arrays]

    def _lead(self, w: int) -> tuple[float, float, bool]:
        """Return the move from the middle of the step before window `w` to that of its first, for `Scheme.move`."""
        step = self.scheme.step
        follows = w > 0 or self.is_long_run
        # The first half step has no step before it, and counts as the middle of its own.
        time = self.firsts[w] * step if follows else step / 2
        return (self.windows[w].share + follows) * step / 2, time, self.is_long_run

    def like(self, horizon: float | None = None) -> "Trajectory":
        """Return a fresh trajectory on the same steps, or on more of them, with the same prices of limits."""
        other = Trajectory(self.scheme, horizon or self.horizon, self.terminal, self.start, self.is_long_run)
        if other.limits and self.limits:
            if horizon:
                other.limits.take_from(self.limits)
            else:
                other.limits = self.limits.copy()
        return other

    def march(self, controls: Policy, first: int, held: Mapping[int, WindowStep]) -> Iterator[WindowStep]:
        scheme = self.scheme
        arriving = self.kept[first].start if first else scheme.move(self.start, *self._lead(0))
        before = None
        for w in range(first, len(self.windows)):
            journal.poll()
            self._show("time", w)
            arrays = self._controls(controls.arrays, w)
            known = held.get(w)
            if known and known.multipliers and len(known.profits) == len(self.windows[w].times):
                step = self._held_step(w, arriving, arrays, known)
            else:
                step = self._solved_step(w, arriving, arrays, before)
            yield step
            assert step.evaluation is not None
            before = step.unknowns
            if w + 1 < len(self.windows):
                arriving = scheme.move(step.evaluation.leaving, *self._lead(w + 1))

    def _held_step(self, w: int, arriving: list[Array], arrays: list[Array], held: WindowStep) -> WindowStep:
        incoming = [np.maximum(stock, 0.0) for stock in arriving]
        evaluation = self.scheme.update(self.windows[w], incoming, held.unknowns, arrays)
        owed = imbalance(self.comm, held.multipliers, held.unknowns, evaluation)
        return WindowStep(arriving, held.unknowns, _accounts(evaluation), imbalance=owed, evaluation=evaluation)

    def _solved_step(
        self, w: int, arriving: list[Array], arrays: list[Array], before: list[Array] | None
    ) -> WindowStep:
        """Solve a window from its solution in the last sweep, or else from that of the window `before`."""
        scheme = self.scheme
        window = self.windows[w]
        incoming = [np.maximum(stock, 0.0) for stock in arriving]
        earlier = self.kept.get(w)
        if earlier:
            guess = earlier.unknowns
        elif before:
            guess = [np.repeat(each[-1:], len(window.times), axis=0) for each in before]
        else:
            guess = scheme.guess(window, incoming, arrays)
        try:
            unknowns, evaluation = self._solved_window(w, incoming, arrays, guess)
            if anywhere(self.comm, ~np.isfinite(evaluation.profit)):
                raise SolverError("the profit is not a finite number")
        except SolverError as error:
            self.kept.pop(w, None)
            self._failure = (window, incoming, arrays)
            raise SolverError(
                f"the age equations were not solved near time {window.times[0]:.4g} ({error}). "
                "If the stock changes much within a time step there, more age.cells shorten the step"
            ) from None
        multipliers = earlier.multipliers if earlier else None
        return WindowStep(arriving, unknowns, _accounts(evaluation), multipliers, evaluation=evaluation)

    def _solved_window(
        self, w: int, incoming: list[Array], arrays: list[Array], guess: list[Array]
    ) -> tuple[list[Array], Evaluation]:
        """Where the guess is too far off for a whole lifetime, its parts are solved in turn for a better one."""
        scheme = self.scheme
        window = self.windows[w]
        count = len(window.times)
        longest = max(1, scheme.cells // _SETTINGS.parts)
        try:
            return solve_window(scheme, window, incoming, arrays, guess)
        except SolverError:
            if count <= longest:
                raise
        pieces = []
        arriving = incoming
        for span in (slice(first, first + longest) for first in range(0, count, longest)):
            part = replace(window, times=window.times[span])
            controls = [a if len(a) == 1 else a[span] for a in arrays]
            unknowns, evaluation = solve_window(
                scheme, part, arriving, controls, scheme.guess(part, arriving, controls)
            )
            pieces.append(unknowns)
            moved = scheme.move(evaluation.leaving, scheme.step, part.times[-1] + scheme.step / 2, self.is_long_run)
            arriving = [np.maximum(stock, 0.0) for stock in moved]
        return solve_window(scheme, window, incoming, arrays, list(map(np.concatenate, zip(*pieces, strict=True))))

    def objective(self, profits: Array, last: WindowStep) -> float:
        assert last.evaluation is not None
        self.profits = total(self.comm, profits[:, 0])
        self._leaving = last.evaluation.leaving
        self.turnover = float(self.step_weights @ abs(self.profits))
        value = float(self.step_weights @ self.profits)
        if self.terminal:
            stocks = zip(self.terminal.prices, last.evaluation.leaving, strict=True)
            worth = self.terminal.constant + total(self.comm, sum(np.vdot(price, stock) for price, stock in stocks))
            value += np.exp(-self.scheme.model.discount * self.horizon) * worth
        if self._stated:
            left = np.exp(-self.scheme.model.discount * self.horizon) * self._stated.worth(self._leaving)
            value += left
            self.turnover += abs(left)
        #: The value without what the prices of the limits add to it.
        self.earned = float(value)
        return float(value + (self.limits.term(profits[:, 1:]) if self.limits else 0.0))

    def _show(self, what: str, w: int) -> None:
        """Quick sweeps keep quiet, or they would crowd out the optimiser's iterations."""
        if time.monotonic() - self._begun > _SETTINGS.quiet_seconds:
            journal.say(f"{what} {self.windows[w].times[0]:.4g} of {self.horizon:.4g}", routine=True)

    def value(self, arrays: list[Array], record: Record | None = None, keep: bool = True) -> float:
        """Return the value of these controls. Their gradient can follow only if the steps are to `keep`."""
        self._begun = time.monotonic()
        self._failure = None
        extremes = []

        def watch(w: int, step: WindowStep) -> None:
            assert step.evaluation is not None
            extremes.append(self.scheme.extremes(self.windows[w], step.evaluation))
            if record:
                record.add(self.firsts[w], self.windows[w], step.evaluation)

        value = self.forward(Policy(arrays), watch, keep)
        self.extremes = Extremes.of_all(self.comm, extremes)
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
        """Return the derivatives of the value that `value` last computed, shaped like the controls."""
        return self.backward(Policy(arrays, record))

    def final_costate(self, controls: Policy) -> tuple[list[Array], list[Array]]:
        gradient = [np.zeros(array.shape) for array in controls.arrays]
        self._pull = self.limits.pull() / self.comm.size if self.limits else np.zeros((len(self.times), 0))
        prices = self._stated.prices(self._leaving) if self._stated else self.terminal.prices if self.terminal else None
        if prices is None:
            return [np.zeros_like(stock) for stock in self.start], gradient
        discount_factor = np.exp(-self.scheme.model.discount * self.horizon)
        return [discount_factor * price for price in prices], gradient

    def transposed(
        self, number: int, step: WindowStep, controls: Policy, costate: list[Array], gradient: list[Array]
    ) -> list[Array]:
        self._show("adjoint at time", number)
        scheme = self.scheme
        window = self.windows[number]
        step_weights = self.step_weights[self.firsts[number] : self.firsts[number + 1]]

        pull = self._pull[self.firsts[number] : self.firsts[number + 1]]

        def objective(evaluation: Evaluation) -> float:
            stocks = (anp.sum(n * price) for n, price in zip(evaluation.leaving, costate, strict=True))
            limits = (anp.dot(price, slack) for price, slack in zip(pull.T, evaluation.slacks, strict=True))
            return sum((*stocks, *limits), anp.dot(step_weights, evaluation.profit))

        incoming = [np.maximum(stock, 0.0) for stock in step.start]
        # The last gradient's multipliers are the best guess, and else those of the next window.
        guess = step.multipliers or (self._latest if len(self._latest[0]) == len(window.times) else None)
        found = adjoint(
            scheme,
            window,
            incoming,
            step.unknowns,
            self._controls(controls.arrays, number),
            objective,
            tolerance=self.adjoint_tolerance,
            guess=guess,
        )
        step.multipliers = self._latest = found.multipliers
        for whole, part in zip(self._controls(gradient, number), found.controls, strict=True):
            whole += part
        if controls.record:
            controls.record.add_prices(self.firsts[number], window, found.evaluation, step_weights, costate)
        assert found.incoming is not None
        kept = [part * (stock > -scheme.noise) for part, stock in zip(found.incoming, step.start, strict=True)]
        return scheme.move_transposed(kept, *self._lead(number))
