"""The typical sizes of a model's quantities, judged at the initial stock and a modest effort.

They make residuals and barriers free of units. Looking there also checks that every formula is a number.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from fe_harvest.families.spatial.equations.formulation import formulation
from fe_harvest.families.spatial.equations.scarcity import scarce, softened
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Control, Model, Species, inside
from fe_harvest.model.restating.shape import Typical
from fe_harvest.model.spatial_form import ACCRUAL, FINAL, PER_VOLUME, costate, price, share
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import ZERO, Expr, Numbers, Values, derivative, evaluate, names_in
from fe_harvest.numerics.parallel import anywhere, largest
from fe_harvest.numerics.timeline import ELAPSED

#: Shares of a period or horizon at which formulas are sampled, and of its range at which a control is. They are of no
#: special value, lest a term vanish by chance.
_TIMES = (np.arange(12) + 0.43) / 12
_EFFORT = 0.37
#: A control's size is at most this many times the effort that takes the stock as fast as it changes by itself.
_MOST_EFFORT = 3.0
#: The shape of the Hamiltonian is judged at about so many points.
_TYPICAL_POINTS = 24
#: Formulas are tried this share of a stock's size below its floor.
_JUST_BELOW = 0.03
#: Two shares of a stock's size, at which it is scarce and far scarcer.
_SCARCE = (1e-6, 1e-12)


@dataclass(frozen=True)
class Magnitudes:
    #: How fast the stock changes by itself.
    rate: float
    #: The profit in play per unit of time, over the whole water.
    profit: float
    #: Of each stock, costate, total, price and control. All are positive.
    sizes: dict[str, float]
    #: How much of each stock the controls can take in the time 1 / rate, up to its size.
    harvested: dict[str, float]
    #: The totals and their prices at the start.
    start: dict[str, float]
    #: The controls in which the Hamiltonian is linear.
    linear: tuple[str, ...]
    #: The stocks that have a floor, which their removal could reach.
    exhaustible: tuple[str, ...]
    #: The stocks that may have to cross their floor, and the controls that can exhaust one, if their formulas are
    #: finite at their least value and just below.
    regular_at_floor: tuple[str, ...]
    #: The stocks that stay positive by themselves, since nothing is removed where there is nothing.
    positive: tuple[str, ...]
    #: By control, a stock that a fixed amount of it would empty in finite time.
    emptying: dict[str, str]
    #: The stocks that are culled at a cost, grow back from any trace, and have a logarithm everywhere.
    pests: tuple[str, ...]
    #: The stocks that grow at their floor, so that a policy can keep clear of it, and whose formulas are finite below.
    sustained: tuple[str, ...]
    #: Whether these are the sizes of a stock that has recovered from far less.
    is_recovered: bool = False

    @property
    def non_negative(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.positive, *self.exhaustible)))


class _Sample:
    """Every symbol at the points of each part."""

    def __init__(self, model: Model, space: Space, factors: Mapping[str, float]) -> None:
        self.model = model
        self.space = space
        self.comm = space.comm
        self.hamiltonians = formulation(model, space.dimension, space.degree, "eliminated").hamiltonians
        self.softened = {part: softened(h.expression, model.species) for part, h in self.hamiltonians.items()}
        span = model.period or model.horizon
        self.times = span * _TIMES if span and model.depends_on_time() else np.zeros(1)
        elapsed = self.times
        if model.trend:
            elapsed = _TIMES * min(model.horizon or np.inf, model.settling_time, 1 / (model.discount or TINY))
            self.times = self.times + 0 * elapsed
        common = {"@t": self.times, ELAPSED: elapsed, FINAL: 0.0, ACCRUAL: 1.0, PER_VOLUME: 1 / space.measure()}
        common |= {share(part): 1.0 for part in model.parts()} | {costate(s.name): 1.0 for s in model.species}
        common |= dict.fromkeys([*model.integrals, *map(price, model.integrals)], 1.0)
        self.values: dict[str, Values] = {}
        for part in self.hamiltonians:
            values = model.values_at(space.points(part), axes=1) | common
            self.values[part] = values | {
                s.name: evaluate(s.initial, values) * factors.get(s.name, 1.0) for s in model.species
            }
        for control in model.controls:
            self.set_effort(control, 1.0)

    def set_effort(self, control: Control, size: float, cap: bool = False) -> None:
        values = self.values[control.on]
        lower, upper = self.model.bounds(control, values)
        top = np.minimum(upper, np.maximum(lower, 0) + size) if cap and control.lower is not None else upper
        effort = inside(lower, top, _EFFORT, size) if control.guess is None else evaluate(control.guess, values)
        values[control.name] = np.clip(effort, lower, upper)

    def set(self, name: str, value: float) -> None:
        for values in self.values.values():
            values[name] = value

    def integral(self, part: str, expression: Expr, changes: Values | None = None, signed: bool = False) -> float:
        """Integrate over the part, as a mean over the times. What is not finite is left out."""
        points = self.space.points(part)
        density = evaluate(expression, self.values[part] | (changes or {}))
        density = np.nan_to_num(density if signed else abs(density), posinf=0.0, neginf=0.0)
        return float(np.mean(points.integral(np.broadcast_to(density, (len(points.x), len(self.times))))))

    def peak(self, values: Numbers) -> float:
        return max(0.0, largest(self.comm, np.nan_to_num(abs(values), posinf=0.0)))

    def set_totals(self) -> dict[str, float]:
        model = self.model
        start = {}
        # Twice, since one total may use another.
        for name, shares in [*model.integrals.items()] * 2:
            start[name] = sum(self.integral(part, density, signed=True) for part, _, density in shares)
            self.set(name, start[name])
        for name in model.integrals:
            start[price(name)] = (
                self.integral("domain", derivative(model.profit, name), signed=True) / self.space.measure()
            )
            self.set(price(name), start[price(name)])
        return start


def magnitudes(model: Model, space: Space, factors: Mapping[str, float] | None = None) -> Magnitudes:
    """`factors` multiply the initial stocks, for a plan under which they grow far beyond them."""
    return _measured(_Sample(model, space, factors or {}))


def typical_values(model: Model, space: Space) -> tuple[Typical, Magnitudes]:
    """Return the magnitudes, and the values at which they were judged at a few points of each rank."""
    sample = _Sample(model, space, {})
    sizes = _measured(sample)
    values = {}
    for part, known in sample.values.items():
        count = len(space.points(part).x)
        rows = np.unique(np.linspace(0, count - 1, min(count, -(-_TYPICAL_POINTS // space.comm.size))).astype(int))
        values[part] = {name: each if np.ndim(each) == 0 else each[..., None] for name, each in known.items()}
        for name in sorted(name for name, each in known.items() if np.ndim(each) == 2):
            few = np.broadcast_to(known[name], (count, len(sample.times)))[rows]
            values[part][name] = np.concatenate(space.comm.allgather(few))[..., None]
    return Typical(values, sizes.sizes), sizes


def _measured(sample: _Sample) -> Magnitudes:
    model = sample.model
    space = sample.space
    sample.set_totals()
    for part, values in sample.values.items():
        prefixes = ["species.", "totals.", "limits.", "profit", "terminal"] * (part == "domain")
        for prefix in (*prefixes, *(f"controls.{name}." for name in sample.hamiltonians[part].efforts)):
            model.check(space.comm, values, prefix)
    water = sample.values["domain"]
    for species in model.species:
        if not sample.peak(water[species.name]) and not species.fixed and (level := _stocked_level(sample, species)):
            sample.set(species.name, level)
    stocks = {
        s.name: max(
            sample.peak(each) for each in (water[s.name], *(evaluate(held, water) for held in s.fixed.values()))
        )
        for s in model.species
    }
    sizes = {name: size or max(stocks.values()) or 1.0 for name, size in stocks.items()}
    growth = max(sample.peak(evaluate(derivative(s.growth, s.name), water)) for s in model.species)
    natural = model.discount + max(growth, *(_rate_when_scarce(sample, s.name, s.growth, sizes) for s in model.species))
    # The growth of a logarithm is a rate itself.
    of_logarithms = max((sample.peak(evaluate(s.growth, water)) for s in model.species if s.logarithm_unit), default=0)
    natural = max(natural, of_logarithms) or 1 / (model.period or model.horizon or 1.0)
    for control in model.controls:
        sizes[control.name] = _effort_size(sample, control, sizes, natural)
        sample.set_effort(control, sizes[control.name], cap=True)
    start = sample.set_totals()
    changes = (derivative(derivative(sample.hamiltonians["domain"].expression, costate(s)), s) for s in stocks)
    rate = model.discount + max(sample.peak(evaluate(change, water)) for change in changes)
    rate = rate if rate > 1e-3 * natural else natural
    rate = max(rate, of_logarithms)
    profit, pulls = _profit_in_play(sample, sizes)
    for name in stocks:
        sizes[costate(name)] = (pulls[name] or profit / sizes[name]) / space.measure() / rate
    for name in model.integrals:
        limits = (sample.peak(evaluate(limit.level, water)) for limit in model.limits if limit.total == name)
        sizes[name] = abs(start[name]) or max(limits, default=0.0) or 1.0
        sizes[price(name)] = max(abs(start[price(name)]), profit / sizes[name])
    harvested = {name: min(_removal(sample, name, sizes) / rate or np.inf, sizes[name]) for name in stocks}
    linear = _linear(sample, sizes)
    exhaustible = _exhaustible(sample, sizes)
    floors = {s.name: ZERO if s.floor is None else s.floor for s in model.species if not _grows_at_floor(sample, s)}
    emptied = set(floors) & set(exhaustible)
    floors |= {c.name: c.lower for c in model.controls if c.lower is not None and set(c.removal) & emptied}
    positive = tuple(s.name for s in model.species if _stays_positive(sample, s))
    emptying = _emptying(sample, sizes, (*positive, *exhaustible))
    lasting = set(positive) - {*exhaustible, *emptying.values()}
    pests = tuple(s.name for s in model.species if s.name in lasting and _is_pest(sample, s))
    regular = tuple(name for name, floor in floors.items() if _is_regular_at(sample, name, floor, sizes[name]))
    above = {s.name: s.floor for s in model.species if s.floor is not None and s.name not in floors}
    sustained = tuple(name for name, floor in above.items() if _is_regular_at(sample, name, floor, sizes[name]))
    return Magnitudes(
        rate, profit, sizes, harvested, start, linear, exhaustible, regular, positive, emptying, pests, sustained
    )


def _stocked_level(sample: _Sample, species: Species) -> float:
    """Return about the density that stocking and immigration bring an empty water to."""
    model = sample.model
    name = species.name
    added = sample.integral("domain", ufl.max_value(species.growth, 0))
    for control in (control for control in model.controls if name in control.removal):
        added += sample.integral(control.on, ufl.min_value(control.removal[name], 0))
    rate = model.discount + sample.peak(evaluate(derivative(species.growth, name), sample.values["domain"]))
    return added / sample.space.measure() / (rate or 1 / (model.period or model.horizon or 1.0))


def _removal(sample: _Sample, name: str, sizes: dict[str, float]) -> float:
    """Return what all controls at their typical size remove of a stock, for each unit of water."""
    harvests = (control for control in sample.model.controls if name in control.removal)
    taken = (sizes[c.name] * sample.integral(c.on, derivative(c.removal[name], c.name)) for c in harvests)
    return sum(taken) / sample.space.measure()


def _rate_when_scarce(sample: _Sample, name: str, growth: Expr, sizes: dict[str, float]) -> float:
    """At the stock of greatest growth the derivative is zero, and says nothing of the pace."""
    scarce = {name: 0.1 * sizes[name]}
    return sample.peak(evaluate(derivative(growth, name), sample.values["domain"] | scarce))


def _effort_size(sample: _Sample, control: Control, sizes: dict[str, float], rate: float) -> float:
    """Return the width of its range or, if far less, the effort that takes the stock at its natural `rate`."""
    values = sample.values[control.on]
    candidates = []
    lower, upper = sample.model.bounds(control, values)
    if control.lower is not None and control.upper is not None:
        candidates.append(sample.peak(upper - lower))
    full = {species.name: sizes[species.name] for species in sample.model.species}
    for name, removal in control.removal.items():
        if taken := sample.integral(control.on, derivative(removal, control.name), full):
            effort = rate * sizes[name] * sample.space.measure() / taken
            candidates.append(effort * (_MOST_EFFORT if control.upper is not None else 1))
    if control.guess is not None and not candidates:
        candidates.append(sample.peak(evaluate(control.guess, values)))
    return min(filter(None, candidates), default=1.0)


def _profit_in_play(sample: _Sample, sizes: dict[str, float]) -> tuple[float, dict[str, float]]:
    """Return Σ |stock · ∂H/∂stock| without the costates, or else the same for the controls; and each |∂H/∂stock|."""
    model = sample.model
    stocks = [species.name for species in sample.model.species]
    unpriced = {costate(name): 0.0 for name in stocks}
    unpriced[FINAL] = 1 / model.horizon if model.horizon else 0.0
    pulls = dict.fromkeys(stocks, 0.0)
    by_effort = 0.0
    for part, h in sample.hamiltonians.items():
        for name in stocks:
            pulls[name] += sample.integral(part, derivative(h.expression, name), unpriced)
        for name in h.efforts:
            idle = unpriced | {
                name: np.clip(0.0, *model.bounds(h.controls[h.efforts.index(name)], sample.values[part]))
            }
            margins = (sample.integral(part, derivative(h.expression, name), at) for at in (unpriced, idle))
            by_effort += _EFFORT * sizes[name] * min(filter(None, margins), default=0.0)
    return sum(pulls[name] * sizes[name] for name in stocks) or by_effort or 1.0, pulls


def _linear(sample: _Sample, sizes: dict[str, float]) -> tuple[str, ...]:
    linear = []
    for part, h in sample.hamiltonians.items():
        values = sample.values[part]
        values = values | {name: values[name] * 1.1 + 0.13 * (i + 1) * sizes[name] for i, name in enumerate(h.columns)}
        for name, curvature in zip(h.efforts, h.curvatures, strict=True):
            linear += [name] * (not anywhere(sample.comm, evaluate(curvature, values) != 0))
    return tuple(linear)


def _exhaustible(sample: _Sample, sizes: dict[str, float]) -> tuple[str, ...]:
    """A floor is given, or is 0 by default. An effort, whose catch vanishes with the stock, never reaches that."""
    found = []
    for species in (species for species in sample.model.species if not species.floor_is_lifted):
        name = species.name
        harvests = [c for c in sample.model.controls if species.name in c.removal]
        lowest = {c.name: -largest(sample.comm, -sample.model.bounds(c, sample.values[c.on])[0]) for c in harvests}
        harvests = [control for control in harvests if lowest[control.name] >= 0]
        is_negative = anywhere(sample.comm, sample.values["domain"][name] < -1e-12 * sizes[name])
        takes = any(_takes_from_nothing(sample, control, name) for control in harvests)
        if species.floor is not None or (takes and not is_negative):
            found.append(name)
    return tuple(found)


def _grows_at_floor(sample: _Sample, species: Species) -> bool:
    """Return whether a stock that starts above the case's floor can be held there with something left to catch."""
    if species.floor is None or species.fixed or species.outflow or species.flow or species.taxis:
        return False
    model = sample.model
    if not names_in(species.floor) <= set(model.parameters) or names_in(species.growth) & _others(model, species):
        return False
    water = sample.values["domain"]
    floor = evaluate(species.floor, water)
    growth = evaluate(species.growth, water | {species.name: floor})
    return not anywhere(sample.comm, (growth <= 0) | (water[species.name] <= floor))


def _others(model: Model, species: Species) -> set[str]:
    return {*(each.name for each in model.species), *model.integrals} - {species.name}


def _takes_from_nothing(sample: _Sample, control: Control, name: str, effort: Numbers | None = None) -> bool:
    """Return whether this effort, or the sampled one, removes any of a stock of which there is none."""
    changes = {name: 0.0} if effort is None else {name: 0.0, control.name: effort}
    return bool(sample.integral(control.on, ufl.max_value(control.removal[name], 0), changes))


def _stays_positive(sample: _Sample, species: Species) -> bool:
    name = species.name
    for control in (control for control in sample.model.controls if name in control.removal):
        # Stocking that may be negative is a harvest.
        lowest = np.nan_to_num(sample.model.bounds(control, sample.values[control.on])[0], neginf=-1.0)
        if _takes_from_nothing(sample, control, name) or _takes_from_nothing(sample, control, name, lowest):
            return False
    falls = evaluate(species.growth, sample.values["domain"] | {name: 0.0}) < 0
    is_negative = anywhere(sample.comm, falls | (sample.values["domain"][name] < 0))
    return not (is_negative or species.floor_is_lifted)


def _is_pest(sample: _Sample, species: Species) -> bool:
    model = sample.model
    name = species.name
    water = sample.values["domain"]
    culls = [control for control in model.controls if name in control.removal]
    idle = {name: 0.0} | {control.name: 0.0 for control in model.controls}
    grows_back = not anywhere(sample.comm, evaluate(derivative(species.growth, name), water | idle) <= 0)
    is_tied = species.fixed or any(name in other.taxis for other in model.species)
    if not culls or not grows_back or is_tied or anywhere(sample.comm, water[name] <= 0):
        return False
    unpriced: Values = {costate(each.name): 0.0 for each in model.species}
    parts = sample.hamiltonians.items()
    worth = sum(sample.integral(part, derivative(h.expression, name), unpriced, signed=True) for part, h in parts)
    return worth < 0 or (worth == 0 and any(len(control.removal) == 1 for control in culls))


def _emptying(sample: _Sample, sizes: dict[str, float], stocks: tuple[str, ...]) -> dict[str, str]:
    """The removal for each unit of stock grows without bound as the stock vanishes."""
    found = {}
    for control, name in ((c, name) for c in sample.model.controls for name in stocks if name in c.removal):
        taken = ufl.max_value(control.removal[name], 0)
        low, lower = (sample.integral(control.on, taken, {name: share * sizes[name]}) / share for share in _SCARCE)
        if lower > 2 * low:
            found[control.name] = name
    return found


def _is_regular_at(sample: _Sample, name: str, floor: Expr, size: float) -> bool:
    levels = {scarce(species.name): _JUST_BELOW * size for species in sample.model.species}
    for part, expression in sample.softened.items():
        values = sample.values[part]
        for below in (0.0, _JUST_BELOW * size) if name in values else ():
            there = values | levels | {name: np.asarray(evaluate(floor, values)) - below}
            if anywhere(sample.comm, ~np.isfinite(evaluate(expression, there))):
                return False
    return True
