"""The cells of the age axis: equal ones, or for a steady state graded ones.

A cohort is counted at the nodes 0 … A. It dies and is harvested in the span round each node, and moves and is
discounted over the gap to the next.
"""

from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array

#: A span that is wider than asked for by less than this factor is not split.
_SLACK = 1.01


class AgeRule(NamedTuple):
    """For each cohort of a step: its age at mid-step, its time of exposure, and its weight in integrals over age."""

    ages: Array
    exposure: Array
    weights: Array
    #: The width over which a knife edge is averaged.
    widths: Array


class AgeGrid:
    """Equal cells, each as long as a time step."""

    is_graded = False

    def __init__(self, oldest: float, cells: int) -> None:
        self.oldest = oldest
        self.step = oldest / cells
        self.nodes: Array = np.arange(cells + 1) * self.step
        self.gaps: Array = np.full(cells, self.step)
        self._rules: dict[float, AgeRule] = {}

    @property
    def cells(self) -> int:
        return len(self.gaps)

    def rule(self, share: float) -> AgeRule:
        if share not in self._rules:
            self._rules[share] = self._rule(share)
        return self._rules[share]

    def _rule(self, share: float) -> AgeRule:
        """The first and the last cohort are there for only a part of the step, and are taken at its centroid."""
        ages = np.arange(self.cells + 1) - 0.5 + share / 2
        ages[[0, -1]] = share / 3, self.cells - 0.5 + share / 6
        ages *= self.step
        exposure = np.full(self.cells + 1, share)
        exposure[[0, -1]] = share / 2, share * (1 - share / 2)
        weights = np.ones(self.cells + 1)
        weights[[0, -1]] = share / 2, 1 - share / 2
        widths = np.minimum(self.step, np.minimum(ages, self.oldest - ages))
        return AgeRule(ages, exposure * self.step, weights * self.step, widths)

    def stretched(self, oldest: float) -> "AgeGrid":
        """Return the same cells, in proportion, up to another greatest age."""
        if oldest == self.oldest:
            return self
        cells = round(self.oldest / self.step)
        if not self.is_graded:
            return AgeGrid(oldest, cells)
        factor = oldest / self.oldest
        return GradedGrid(oldest, cells, factor * self.span_edges(), factor * self.rule(1.0).weights)

    def span_edges(self) -> Array:
        return np.append(0.0, np.cumsum(self.rule(1.0).weights))


class GradedGrid(AgeGrid):
    """Spans that are a step or a step halved some times. Ageing is then no shift, so it serves only steady states."""

    is_graded = True

    def __init__(self, oldest: float, cells: int, edges: Array, widest: Array) -> None:
        """`cells` equal spans are halved until none is wider than any `widest` between `edges` that it overlaps."""
        super().__init__(oldest, cells)
        own = self.nodes
        margin = (_SLACK - 1) * widest.min()
        while True:
            firsts = np.searchsorted(edges, own[:-1] + margin) - 1
            lasts = np.searchsorted(edges, own[1:] - margin) - 1
            allowed = np.minimum(np.minimum.reduceat(widest, firsts), widest[lasts])
            centres = (own[1:] + own[:-1]) / 2
            is_wide = np.diff(own) > _SLACK * allowed
            if not is_wide.any():
                break
            own = np.sort(np.append(own, centres[is_wide]))
        # Spans that are alike must be so to the last digit, since transport keeps one matrix for each gap.
        spans = self.step / np.round(self.step / np.diff(own))
        self._graded_rule = AgeRule(centres, spans, spans, spans)
        self.gaps = (spans[1:] + spans[:-1]) / 2
        self.gaps[[0, -1]] += spans[[0, -1]] / 2
        self.nodes = np.append(0.0, np.cumsum(self.gaps))

    def _rule(self, share: float) -> AgeRule:
        assert share == 1
        return self._graded_rule


def graded_like(grid: AgeGrid, coarser: AgeGrid) -> AgeGrid:
    """Return `grid`, split as often as `coarser` is at the same ages."""
    if not coarser.is_graded:
        return grid
    widest = coarser.rule(1.0).weights * grid.step / coarser.step
    return GradedGrid(grid.oldest, grid.cells, coarser.span_edges(), widest)


def at_age_nodes(by_cell: Array) -> Array:
    """Carry values from age cells to the nodes between them."""
    return np.concatenate([by_cell[:, :1], (by_cell[:, 1:] + by_cell[:, :-1]) / 2, by_cell[:, -1:]], axis=1)
