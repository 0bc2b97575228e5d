"""The shape of the Hamiltonian along one control, whatever the shadow prices turn out to be.

As a control runs through its range it traces a curve of what it earns, P, against what it takes, R. The Hamiltonian is
P − λ R. Where that curve is concave, each price λ has one best effort, which local methods find. Where it is convex no
effort is ever best, and alternating between efforts to either side earns more.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from fe_harvest.model.fishery import Control, Model
from fe_harvest.model.restating.formulas import totals_following, written_out
from fe_harvest.model.spatial_form import price
from fe_harvest.numerics.kernel import (
    ZERO,
    Expr,
    Numbers,
    Values,
    derivative,
    evaluate,
    is_zero,
    names_in,
    rewrite,
    substitute,
    switch_of,
    symbol,
)
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class RangeSampling:
    """How a control's range is sampled."""

    #: The samples lie at the shares (i / count) ** crowding of the range, since fixed costs act near its lower end.
    count: int = 64
    crowding: float = 2.5
    #: A range without a bound reaches so many times the control's typical size.
    reach: float = 10.0
    #: Each is taken at these multiples of the typical stocks.
    stocks: tuple[float, ...] = (0.3, 1.0, 2.0)
    #: A change of slope below this share of the curve's mean slope is rounding.
    rounding: float = 1e-6
    #: The slopes to either side of a break are measured over this share of the range.
    beside_break: float = 1e-6

    @property
    def shares(self) -> Array:
        return np.linspace(0, 1, self.count + 1) ** self.crowding


SAMPLING = RangeSampling()


@dataclass(frozen=True)
class Typical:
    """Typical values of a model's symbols, which must be the same on all ranks."""

    #: By part. The arrays have three axes at most, of which the last is the age.
    values: Mapping[str, Values]
    #: The size of each stock and control.
    sizes: Mapping[str, float]


class Break(NamedTuple):
    """A level of a control at which formulas change from one branch to another."""

    level: Expr
    #: The choices, extrema and absolute values that change there, each with its branch below and above.
    branches: dict[Expr, tuple[Expr, Expr]]
    #: Where it typically lies, as a share of the sampled range.
    share: float


def ends_of(control: Control, size: float) -> tuple[Expr, Expr]:
    """Return the ends of the range that is sampled."""
    reach = SAMPLING.reach * size
    lower = control.lower
    if lower is None:
        lower = (ZERO if control.upper is None else control.upper) - reach
    if control.upper is None:
        return lower, (ZERO if control.lower is None else lower) + reach
    return lower, control.upper


class Shape:
    """One control's curve of earnings against takings, at typical stocks, places and times."""

    def __init__(self, model: Model, control: Control, typical: Typical) -> None:
        self.model = model
        self.control = control
        self.typical = typical
        multiples = np.reshape(SAMPLING.stocks, (-1, 1, 1, 1))
        self.values = dict(typical.values[control.on])
        for species in model.species:
            size = typical.sizes[species.name]
            if not species.logarithm_unit:
                self.values[species.name] = multiples * size
        self.lower, self.upper = ends_of(control, typical.sizes[control.name])
        self.earnings, self.takings = self._terms()

    def _terms(self) -> tuple[Expr, Expr]:
        """Return what all controls on its part earn and take, for each unit of water and of age."""
        model = self.model
        per_age = 1 / model.oldest_age if not is_zero(model.oldest_age) else ZERO
        earnings = takings = ZERO
        for control in (each for each in model.controls if each.on == self.control.on):
            earnings += control.profit - per_age * control.cost
            takings += sum(term / self.typical.sizes[name] for name, term in control.removal.items())
            takings -= sum(per_age * term / self.typical.sizes[name] for name, term in control.stocking.items())
        for s in model.species if self.control.on == "domain" else ():
            takings += ((s.mortality - s.fertility) * symbol(s.name) - s.growth) / self.typical.sizes[s.name]
        if model.has_ages:
            return earnings, takings
        following = [name for name in totals_following(model, self.control.name) if name in model.integrals]
        if model.domain is None:
            return written_out(earnings + model.profit, model, following), written_out(takings, model, following)
        for name in following:
            densities = (share.density for share in model.integrals[name] if share.on == self.control.on)
            earnings += symbol(price(name)) * sum(densities, ZERO)
        return earnings, takings

    def at(self, term: Expr, shares: Numbers) -> Array:
        """Return a formula at these shares of the range, which make the first of five axes."""
        lower, upper = (evaluate(end, self.values) for end in (self.lower, self.upper))
        efforts = lower + np.reshape(shares, (-1, 1, 1, 1, 1)) * (upper - lower)
        return np.asarray(evaluate(term, self.values | {self.control.name: efforts}) + 0 * efforts)

    def bends(self) -> tuple[Array, Array]:
        """Return where the curve is convex and where it is concave, shaped (inner sample, typical case)."""
        turns = self._turns(SAMPLING.shares)
        return turns > SAMPLING.rounding, turns < -SAMPLING.rounding

    def is_concave_kink(self, at: Break) -> bool:
        """Return whether the slope falls abruptly at a break, in all typical cases. At a jump it also rises."""
        turns = self._turns(at.share + SAMPLING.beside_break * np.array([-2, -1, 1, 2]))
        return bool(np.all(turns < -np.sqrt(SAMPLING.beside_break)))

    def _turns(self, shares: Array) -> Array:
        """Return the relative change of the curve's slope at each inner one of these shares, or 0 if it has none."""
        terms = (self.earnings, self.takings, symbol(self.control.name))
        curves = np.broadcast_arrays(*(self.at(term, shares) for term in terms))
        if "age" not in self.control.varies:
            curves = tuple(curve.mean(axis=-1) for curve in curves)
        earned, taken, efforts = (np.diff(curve.reshape(len(curve), -1), axis=0) for curve in curves)
        # A control that takes nothing is judged by its earnings alone.
        taken = np.where(np.any(np.nan_to_num(taken), axis=0), taken, efforts)
        with np.errstate(all="ignore"):
            mean_slope = np.nansum(abs(earned), axis=0) / np.nansum(abs(taken), axis=0)
            slopes = earned / taken
            turns = np.diff(slopes, axis=0) * np.sign(taken[1:]) / (mean_slope + abs(slopes[1:]) + abs(slopes[:-1]))
        # Where the takings stand still or turn back, their changes are lost in rounding.
        moves = abs(taken) > SAMPLING.rounding * np.nanmax(abs(taken) / efforts.clip(1e-300), initial=0) * efforts
        counts = moves[1:] & moves[:-1] & (taken[1:] * taken[:-1] > 0)
        return np.where(counts, turns, 0.0)

    def breaks(self) -> list[Break]:
        """Return the levels within the range at which a formula changes its branch, the lowest first."""
        name = self.control.name
        others = {control.name for control in self.model.controls} - {name}
        found: list[Break] = []
        nodes = (node for term in (self.earnings, self.takings) for node in unique_post_traversal(term))
        for node in dict.fromkeys(nodes):
            switch = switch_of(node)
            if switch is None or name not in names_in(switch[0]) or names_in(switch[0]) & others:
                continue
            excess, branches = switch
            slope = derivative(excess, name)
            signs = np.sign(self.at(slope, 0.5))
            if name in names_in(slope) or not signs.all() or np.ptp(signs):
                continue
            level = -substitute(excess, {name: ZERO}) / slope
            with np.errstate(all="ignore"):
                shares = self.at((level - self.lower) / (self.upper - self.lower), 0.5)
            shares = shares[np.isfinite(shares)]
            if not len(shares) or shares.min() < 0 or shares.min() >= 1:
                continue
            share = float(np.median(shares[shares < 1]))
            same = next((each for each in found if np.isclose(each.share, share, rtol=1e-12, atol=0)), None)
            if same is None:
                found.append(same := Break(level, {}, share))
            same.branches[node] = branches if signs.min() > 0 else (branches[1], branches[0])
        return sorted(found, key=lambda each: each.share)


def kinks_in(term: Expr, control: str) -> list[Expr]:
    """Return the levels of a control at which a formula changes its branch, as far as they can be solved for."""
    switches = filter(None, map(switch_of, unique_post_traversal(term)))
    slopes = {excess: derivative(excess, control) for excess, _ in switches if control in names_in(excess)}
    straight = [excess for excess, slope in slopes.items() if control not in names_in(slope) and not is_zero(slope)]
    return [-substitute(excess, {control: ZERO}) / slopes[excess] for excess in straight]


def tried_levels(term: Expr, control: Control, size: float, values: Values, stride: int) -> Iterator[Numbers]:
    """Yield the levels at which a Hamiltonian is compared: every so many samples of the range, and its kinks."""
    lower, upper = (evaluate(end, values) for end in ends_of(control, size))
    for share in SAMPLING.shares[::stride]:
        yield lower + share * (upper - lower)
    for level in kinks_in(term, control.name):
        yield np.clip(evaluate(level, values), lower, upper)


def between(term: Expr, breaks: list[Break], passed: int) -> Expr:
    """Return the smooth formula that holds above so many of the breaks, and below the others."""
    branches: dict[Expr, Expr] = {}
    for number, each in enumerate(breaks):
        branches |= {node: above if number < passed else below for node, (below, above) in each.branches.items()}
    return rewrite(term, lambda node: ufl.as_ufl(branches.get(node, node)))
