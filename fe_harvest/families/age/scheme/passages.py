"""The moves of one species between the steps of a scheme, with what its edges add and its fished shores feel."""

import functools
from collections.abc import Callable

import numpy as np

from fe_harvest.families.age.scheme.grid import AgeGrid
from fe_harvest.families.age.scheme.movement import Transport
from fe_harvest.families.age.scheme.movement_classes import Movement, Passage, by_class
from fe_harvest.families.age.scheme.terms import SHEARED
from fe_harvest.families.age.scheme.window import Window
from fe_harvest.numerics.kernel import Expr, Numbers, Values
from fe_harvest.numerics.parallel import Array

#: Times are the same if they agree to this many decimals of a step.
_DECIMALS = 6


class Passages:
    """A move is counted at the time between two steps, when each cohort fills one age cell."""

    def __init__(
        self,
        movement: Movement,
        grid: AgeGrid,
        known: Callable[[Array, Numbers], Values],
        clock: Callable[[Numbers, float, bool], Values],
        cell_means: Callable[[Expr], Array] | None,
        shore: Array | None,
    ) -> None:
        """`known` gives the symbols at some ages, and `clock` those at some times.

        `cell_means` samples the formulas of the edges, if any add fish. `shore` is the fished measure at each node.
        """
        self._movement = movement
        self._grid = grid
        self._by_age = known((grid.nodes[1:] + grid.nodes[:-1]) / 2, grid.gaps) | {SHEARED: 0.0}
        self._clock = clock
        self._cell_means = cell_means
        self._shore = shore
        self._classes_at = functools.cache(self._new_classes)
        self._of_ages = functools.cache(self._new_of_ages)
        self._of_steps = functools.cache(self._new_of_steps)
        self._felt = functools.cache(self._new_felt)
        self._added = functools.cache(self._new_added)
        self._felt_by = functools.cache(lambda transport, gap: transport.felt(self._shore, gap))

    def _moment(self, time: float, is_long_run: bool) -> tuple[float, bool]:
        """Return one of the times, in steps, at which the fish move as they do at this one."""
        movement = self._movement
        step = self._grid.step
        if not movement.changes_in_time:
            return 0.5, True
        if is_long_run or not movement.changes_with_years:
            return round(float(self._clock(time, step, True)["@t"]) / step, _DECIMALS), True
        return round(time / step, _DECIMALS), False

    def _new_classes(self, moment: tuple[float, bool]) -> Array:
        """Return the transport of each age cell."""
        step = self._grid.step
        time, is_long_run = moment
        times = (step * (time + offset) for offset in (-0.5, 0.5, 0.0))
        before, after, between = (self._by_age | self._clock(each, step, is_long_run) for each in times)
        return self._movement.classes(before, after, between, (self._grid.cells,))

    def _new_added(self, transport: Transport, span: float) -> Array | None:
        return transport.immigration(self._cell_means, span) if self._cell_means else None

    def _passage(self, transports: Array, cells: Array, span: float) -> Passage:
        classes = list(by_class(transports))
        added = None
        for transport, columns in classes:
            if (own := self._added(transport, span)) is not None:
                added = np.zeros((len(own), len(cells))) if added is None else added
                added[:, columns] = np.broadcast_to(own, (len(own), self._grid.cells))[:, cells[columns]]
        return Passage(classes, span, added)

    def _new_of_ages(self, moment: tuple[float, bool], span: float) -> Passage:
        return self._passage(self._classes_at(moment), np.arange(self._grid.cells), span)

    def of_ages(self, time: float, span: float, is_long_run: bool) -> Passage:
        """Return the move of all age cells, over a span that is about this time."""
        return self._of_ages(self._moment(time, is_long_run), span)

    def _moments(self, window: Window) -> tuple[tuple[float, bool], ...]:
        times = window.times if self._movement.changes_in_time else window.times[:1]
        return tuple(self._moment(time + window.share * self._grid.step / 2, window.is_long_run) for time in times)

    def _new_of_steps(self, moments: tuple[tuple[float, bool], ...]) -> list[Passage]:
        transports = np.array([self._classes_at(moment) for moment in moments]).T
        rows = enumerate(zip(transports, self._grid.gaps, strict=True))
        return [self._passage(row, np.full(len(row), cell), float(gap)) for cell, (row, gap) in rows]

    def within(self, window: Window) -> list[Passage]:
        """Return the moves in a window: of all ages after each step, or in a cycle of all steps after each age."""
        moments = self._moments(window)
        if window.shift is not None:
            return self._of_steps(moments)
        passages = [self._of_ages(moment, self._grid.step) for moment in moments]
        return passages * (len(window.times) // len(passages))

    def _new_felt(self, moment: tuple[float, bool]) -> Array:
        moves = zip(self._classes_at(moment), self._grid.gaps.tolist(), strict=True)
        felt = [self._felt_by(transport, gap) for transport, gap in moves]
        # The oldest cohort moves no more, but it has come to the shore as the one before it does.
        return np.hstack([*felt, felt[-1]] if len(set(map(id, felt))) > 1 else felt[:1])

    def felt(self, window: Window) -> Array | None:
        """Return `Transport.felt` as (step, node, age), unless no shore is fished."""
        return None if self._shore is None else np.array([self._felt(moment) for moment in self._moments(window)])

    @property
    def any_transport(self) -> Transport:
        """One of the classes, for what they all share: their fixed edges."""
        transport: Transport = self._classes_at(self._moment(self._grid.step, False))[-1]
        return transport
