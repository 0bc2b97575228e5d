"""A window of time steps, and what the scheme finds in it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval

from fe_harvest.families.age.scheme.characteristics import Characteristics
from fe_harvest.numerics.kernel import Numbers, Values
from fe_harvest.numerics.parallel import Array, Comm, anywhere

#: A cohort below this share of the largest initial density is gone.
EMPTY = 1e-7
#: An effort takes nearly all where its hazard over a step is above this.
SATURATED = 1.0


class Rates(NamedTuple):
    """A species' loss is (mortality + hazard) · stock + take."""

    mortality: Numbers
    hazard: Numbers
    take: Numbers
    #: The take against which a shortage is measured: for the optimiser, that of the control's upper bound.
    cap: Numbers


class Removals(NamedTuple):
    """What a step takes of one species."""

    rates: Rates
    #: The share of a cohort that survives half the step.
    half_survival: Numbers
    #: The stock over what the cap would take, and the share of the take that it can bear.
    ratio: Numbers = np.inf
    share: Numbers = 1.0
    #: The part of a catch that its own node feels within the step. It is below 1 only on a fished shore.
    felt: Numbers = 1.0


class Extremes(NamedTuple):
    """Two things that hide from the gradient what an effort is worth."""

    #: Whether somewhere efforts take nearly all within a step, and whether somewhere none are born.
    is_saturated: bool = False
    is_barren: bool = False

    @classmethod
    def of_all(cls, comm: Comm, windows: "list[Extremes]") -> "Extremes":
        return cls(*(anywhere(comm, flags) for flags in zip(*windows, strict=True)))


@dataclass(frozen=True, eq=False)
class Window:
    """Steps that are solved together."""

    #: The middle of each step.
    times: Array
    #: The share of a full step that each lasts. Only a horizon's last step is short.
    share: float = 1.0
    #: For a cycle, as in `Characteristics`.
    shift: Array | None = None
    #: Whether its times lie in the long run, when every trend has ended.
    is_long_run: bool = False


@dataclass
class Evaluation:
    """What one evaluation of a window gives."""

    unknowns: list[Numbers]
    #: This rank's profit per unit of time, in each step.
    profit: Numbers
    #: How far each limit is from being broken, in each step.
    slacks: list[Numbers] = field(default_factory=list)
    #: Each species at the window's end, by age cell, before it moves.
    leaving: list[Numbers] = field(default_factory=list)
    entering: list[Numbers] = field(default_factory=list)
    characteristics: list[Characteristics] = field(default_factory=list)
    #: Every symbol at mid-step.
    values: Values = field(default_factory=dict)
    removals: list[Removals] = field(default_factory=list)

    def untraced(self) -> "Evaluation":
        """Return the window with plain arrays in place of autograd's, and only what results are made from."""
        removals = [Removals(Rates(*map(getval, r.rates)), *map(getval, r[1:])) for r in self.removals]
        values = {name: getval(value) for name, value in self.values.items()}
        entering = [getval(stock) for stock in self.entering]
        return Evaluation([], getval(self.profit), [], [], entering, self.characteristics, values, removals)
