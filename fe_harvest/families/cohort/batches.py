"""Yearly cohorts for a batch of simulations whose parameters differ, with derivatives by autograd.

A year is that of `stock.py` and `years.py`. The state holds each stock's numbers at age, and after them the recruits of
the next years that are spawned already.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from fe_harvest.errors import InputError
from fe_harvest.families.cohort.equilibrium import BIOMASSES
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.results import Variable
from fe_harvest.families.cohort.stock import ColumnFormulas, Stock
from fe_harvest.numerics.kernel import Expr, Kernel, Numbers, Values, derivative, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.numerics.tracing import TRACED, with_pullback
from fe_harvest.problem.dynamics import (
    PROFIT,
    TERMINAL,
    Bound,
    Drive,
    Dynamics,
    Period,
    Quadrature,
    Simulator,
    Vocabulary,
    reading,
)
from fe_harvest.problem.outcome import Outcome, Saved
from fe_harvest.runtime import journal

#: One stock's columns, and the formulas of the gear that catches it by kind and fleet. None is its own column.
type Columns = tuple[ColumnFormulas, Mapping[tuple[str, int], Expr | None]]

#: The name of the state among the inputs of a year, and the least biomass that a formula sees.
_STATE = "@state"
_LEAST_BIOMASS = 1e-150
#: A batch has about so many age classes.
_BATCH_CLASSES = 16000
_BISECTIONS = 52


def local_names(fishery: Fishery) -> dict[str, tuple[int, str]]:
    """Return the stock and the column of each name that an observation by age may use."""
    names: dict[str, tuple[int, str]] = {}
    for s, stock in enumerate(fishery.stocks):
        names |= {f"{kind}_{stock.name}": (s, kind) for kind in ("numbers", "caught")} | {stock.name: (s, "numbers")}
    if len(fishery.stocks) == 1:
        names |= {
            kind: (0, kind) for kind in ("numbers", "caught", "weight", "maturity", "selectivity", "catch_weight")
        }
        names["abundance"] = (0, "numbers")
    return {name: each for name, each in names.items() if name not in {*fishery.variables, *fishery.parameters}}


class _Table:
    """Evaluates one stock's columns, shaped (age, 1 or batch)."""

    def __init__(self, stock: Stock, columns: Columns) -> None:
        self.stock = stock
        stated, gear = columns
        self._names = stated.names
        self._fixed = {name: each[:, None] for name, each in stated.fixed.items()}
        self._known = {name: each[:, None] if np.ndim(each) else each for name, each in stated.known.items()}
        self._items = {name: Kernel(each) for name, each in stated.items.items()}
        self._formulas = {name: Kernel([each]) for name, each in stated.formulas.items()}
        self._gear = {key: None if each is None else Kernel([each]) for key, each in gear.items()}
        self.law = stock.recruitment and Kernel(
            [stock.recruitment.formula, derivative(stock.recruitment.formula, "ssb")]
        )
        self.recruits = stock.recruitment and Kernel([stock.recruitment.formula])
        #: The recruits of so many years are on their way.
        self.waiting = max(stock.lag - 1, 0) if stock.recruitment else 0

    def columns(self, values: Values, zeros: Array) -> dict[Any, Numbers]:
        """Return them by name, and those of the gear by kind and fleet."""
        known = self._known | values
        columns: Values = {
            name: anp.stack([each + zeros for each in kernel(known, TRACED)]) for name, kernel in self._items.items()
        }
        known |= {name: each for name, each in columns.items() if name in self._names}
        ages = np.zeros((len(self.stock.ages), 1))
        columns = self._fixed | columns | {name: each(known, TRACED)[0] + ages for name, each in self._formulas.items()}
        columns.setdefault("catch_weight", columns["weight"])
        known |= {name: each for name, each in columns.items() if name in self._names}
        gear = {key: columns[key[0]] if each is None else each(known, TRACED)[0] for key, each in self._gear.items()}
        return dict([*columns.items(), *gear.items()])


class _Spawning(NamedTuple):
    survival: Numbers
    #: Each fish's spawning biomass, and the share that a fishing mortality of 1 takes.
    spawners: Numbers
    dying: Numbers


def _per_fish(columns: Mapping[str | tuple[str, int], Numbers], efforts: list[Numbers]) -> _Spawning:
    fishing = sum(efforts[key[1]] * each for key, each in columns.items() if isinstance(key, tuple))
    deaths = columns["mortality"] + fishing + 1e-300
    before = columns["mortality_before_spawning"] * columns["mortality"]
    if np.any(getval(columns["fishing_before_spawning"])):
        before = before + columns["fishing_before_spawning"] * fishing
    spawners = columns["maturity"] * columns["weight"] * anp.exp(-before)
    dead = -anp.expm1(-deaths)
    return _Spawning(1 - dead, spawners, dead / deaths)


class CohortDynamics(Dynamics):
    comm = MPI.COMM_SELF
    patch, halo = journal.NOWHERE
    volumes = np.ones(1)
    period = 1.0

    def __init__(self, fishery: Fishery, columns: Sequence[Columns], drive: Drive) -> None:
        self.fishery = fishery
        self.drive = drive
        self.known = dict(fishery.parameters)
        self._tables = [_Table(stock, each) for stock, each in zip(fishery.stocks, columns, strict=True)]
        self._ends = np.cumsum([0] + [len(table.stock.ages) + table.waiting for table in self._tables])
        self.batch_size = max(1, _BATCH_CLASSES // int(self._ends[-1]))
        self.bytes_kept = 16.0 * self._ends[-1]
        self._policy = Kernel([drive.policy[fleet.name] for fleet in fishery.fleets])
        self._formulas = {PROFIT: fishery.maximised, **fishery.totals}
        self._kernel = Kernel(list(self._formulas.values()))
        self._local = {name: each for name, each in local_names(fishery).items() if name in drive.local}
        self._has_spawners = fishery.table_in(0.0).maturity @ fishery.table.membership > 0
        used = [*drive.policy.values(), *fishery.terms.values()]
        self._used = names_in(*used)

    def _efforts(self, known: Values, number: int) -> list[Numbers]:
        fishery = self.fishery
        lower, upper = (bound[0] for bound in fishery.bounds(np.array([float(number)])))
        efforts = []
        for f, effort in enumerate(self._policy(known, TRACED)):
            effort = anp.where(getval(effort) < lower[f], lower[f], effort)
            efforts.append(
                effort if fishery.fleets[f].upper is None else anp.where(getval(effort) > upper[f], upper[f], effort)
            )
        return efforts

    def _year(self, inputs: Values, number: int, is_fished: bool = True) -> Values:
        """Return the readings and the next state."""
        fishery = self.fishery
        state = inputs[_STATE]
        zeros = np.zeros(state.shape[1])
        known = self.known | inputs | dict.fromkeys(TIMES, float(number))
        efforts = self._efforts(known, number) if is_fished else [zeros] * len(fishery.fleets)
        parts: dict[Variable, Numbers] = {Variable("effort", None, f): each + zeros for f, each in enumerate(efforts)}
        found: Values = {
            reading("effort", each.name): parts[Variable("effort", None, f)] for f, each in enumerate(fishery.fleets)
        }
        rows = []
        for s, table in enumerate(self._tables):
            stock = table.stock
            count = len(stock.ages)
            own = state[self._ends[s] : self._ends[s + 1]]
            numbers = own[:count]
            columns = table.columns(known, zeros)
            fish = _per_fish(columns, efforts)
            ssb = anp.sum(numbers * fish.spawners, axis=0)
            recruits = numbers[0]
            if table.recruits:
                recruits = table.recruits(known | {"ssb": ssb}, TRACED)[0] + zeros
                # Fish of age 0 are spawned in their own year. Today's are already there.
                if not stock.lag and number:
                    numbers = anp.concatenate([recruits[None], numbers[1:]])
            parts[Variable("ssb", s)] = ssb + _LEAST_BIOMASS
            parts[Variable("biomass", s)] = anp.sum(numbers * columns["weight"], axis=0) + _LEAST_BIOMASS
            dead = numbers * fish.dying
            caught = {key[1]: efforts[key[1]] * each * dead for key, each in columns.items() if key[0] == "selectivity"}
            for f, each in caught.items() if is_fished else ():
                landed = each * columns["catch_weight"]
                parts[Variable("yield", s, f)] = anp.sum(landed, axis=0)
                parts[Variable("revenue", s, f)] = anp.sum(landed * columns["price"], axis=0)
            found[reading("stock", stock.name)] = parts[Variable("ssb" if self._has_spawners[s] else "biomass", s)]
            found[reading("catch", stock.name)] = _sum_of(parts, Variable("yield", s), zeros)
            by_age = {**columns, "numbers": numbers, "caught": sum(caught.values())} if self._local else {}
            found |= {name: by_age[kind] + 0 * getval(numbers) for name, (of, kind) in self._local.items() if of == s}
            if is_fished:
                survivors = numbers * fish.survival
                oldest = survivors[-2:-1] + survivors[-1:] if stock.plus_group else survivors[-2:-1]
                coming = anp.concatenate([own[count:], recruits[None]]) if table.waiting else recruits[None]
                rows += [coming[:1], survivors[:-2], oldest, coming[1:]]
        found |= {name: _sum_of(parts, variable, zeros) for name, variable in fishery.variables.items()}
        found |= {
            name: each + zeros for name, each in zip(self._formulas, self._kernel(known | found, TRACED), strict=True)
        }
        return found | ({_STATE: anp.concatenate(rows)} if is_fished else {TERMINAL: zeros})

    def _traced(
        self, function: Callable[[Values], Values], state: Array, inputs: Values
    ) -> tuple[Values, Callable[[Values], tuple[Array, Values]]]:
        """Return the function's outputs. It is traced only if its pullback is called."""
        given = {name: each for name, each in inputs.items() if name in self._used} | {_STATE: state}

        def pullback(weights: Values) -> tuple[Array, Values]:
            def weighted(traced: Values) -> Values:
                return {name: each for name, each in function(traced).items() if name in weights}

            pulled = with_pullback(weighted, given)[1](weights)
            return pulled.pop(_STATE), pulled

        with np.errstate(all="ignore"):
            return function(given), pullback

    def advance(self, state: Array, number: int, inputs: Values, like: Period | None = None) -> Period:
        found, pull = self._traced(lambda values: self._year(values, number), state, inputs)
        after = found.pop(_STATE)
        readings = {name: each[None, :, None] if name in self._local else each[None] for name, each in found.items()}

        def pullback(costate: Array, weights: Values) -> tuple[Array, Values]:
            return pull({name: each.reshape(found[name].shape) for name, each in weights.items()} | {_STATE: costate})

        return Period(after, readings, pullback)

    def seen(
        self, state: Array, number: int, inputs: Values
    ) -> tuple[Values, Callable[[Values], tuple[Array, Values]]]:
        found, pullback = self._traced(lambda values: self._year(values, number, is_fished=False), state, inputs)
        return {name: found[name] for name in self.drive.seen}, pullback

    def quadrature(self, number: int) -> Quadrature:
        return Quadrature(np.array([float(number)]), np.ones(1), lambda _: np.ones(1))

    def start(self, inputs: Values, batch: int) -> tuple[Array, Callable[[Array], Values]]:
        def first(values: Values) -> Values:
            known = self.known | values | dict.fromkeys(TIMES, 0.0)
            rows = []
            for table in self._tables:
                columns = table.columns(known, np.zeros(batch))
                numbers = columns["abundance"] if "abundance" in columns else self._unfished(table, known, batch)
                rows += [numbers + np.zeros(batch)] + [numbers[:1] + np.zeros(batch)] * table.waiting
            return {_STATE: anp.concatenate(rows)}

        found, pullback = self._traced(first, np.zeros(0), inputs)
        return found[_STATE], lambda costate: pullback({_STATE: costate})[1]

    def _unfished(self, table: _Table, known: Values, batch: int) -> Numbers:
        """Bisection finds the spawners that replace themselves, and one Newton step gives their derivative."""
        known = known | dict.fromkeys(self.drive.noise, 0.0)
        columns = table.columns(known, np.zeros(batch))
        fish = _per_fish(columns, [0.0] * len(self.fishery.fleets))
        deaths = columns["mortality"] + np.zeros(batch)
        numbers = anp.exp(deaths - anp.cumsum(deaths, axis=0))
        if table.stock.plus_group:
            numbers = anp.concatenate([numbers[:-1], numbers[-1:] / (1 - fish.survival[-1:])])
        if table.law is None:
            return numbers
        per_recruit = anp.sum(numbers * fish.spawners, axis=0)
        plain = {name: getval(each) for name, each in known.items()}

        def grows(ssb: Array) -> Array:
            assert table.recruits is not None
            return np.asarray(getval(per_recruit) * table.recruits(plain | {"ssb": ssb})[0] > ssb)

        scanned = grows(BIOMASSES[:-1, None])
        last = len(scanned) - 1 - np.argmax(scanned[::-1], axis=0)
        low = BIOMASSES[last]
        high = BIOMASSES[last + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = np.where(grows(middle), [middle, high], [low, middle])
        recruits, slope = table.law(known | {"ssb": low}, TRACED)
        ssb = low + (per_recruit * recruits - low) / (1 - getval(per_recruit * slope))
        return numbers * anp.where(scanned.any(axis=0), ssb / per_recruit, 0.0)

    def state_of(self, saved: Saved) -> Array:
        raise InputError("a cohort model starts from its table's abundance, or from a fit")

    def scaled(self, state: Array, factors: Mapping[str, Array]) -> Array:
        return np.asarray(state * np.repeat(list(factors.values()), np.diff(self._ends), axis=0))

    def age_weights(self, name: str, ages: Array) -> Array:
        return np.asarray(1.0 * (np.floor(ages)[:, None] == self.fishery.stocks[self._local[name][0]].ages))

    def described(self, state: Array, number: int, inputs: Values) -> Outcome:
        fishery = self.fishery
        found, _ = self._traced(lambda values: self._year(values, number, is_fished=False), state, inputs)
        spreads = {}
        spawners = {}
        outcome = Outcome({})
        for s, (table, first) in enumerate(zip(self._tables, self._ends, strict=False)):
            stock = table.stock
            numbers = state[first : first + len(stock.ages), 0]
            weights = table.columns(self.known | inputs | dict.fromkeys(TIMES, float(number)), np.zeros(1))["weight"]
            spreads[stock.name] = dict.fromkeys(("min", "max", "mean"), float(numbers @ weights[:, 0]))
            spawners[stock.name] = float(found[reading("stock", stock.name)][0]) * bool(self._has_spawners[s])
            outcome.tables[f"today-{s}"] = {"age": stock.ages, "abundance": numbers}
        outcome.summary = {"species": spreads, "spawners": spawners}
        if fishery.is_plain:
            outcome.summary["ssb"] = sum(spawners.values())
        return outcome


def _sum_of(parts: Mapping[Variable, Numbers], variable: Variable, zeros: Array) -> Numbers:
    """Return a variable from its parts, each of which is of one stock and one fleet."""
    own = [
        each
        for part, each in parts.items()
        if part.kind == variable.kind and variable.stock in (None, part.stock) and variable.fleet in (None, part.fleet)
    ]
    return sum(own[1:], own[0]) if own else zeros


class CohortSimulator(Simulator):
    period = 1.0
    has_seasons = has_space = False
    is_yearly = True

    def __init__(
        self,
        fishery: Fishery,
        columns: Callable[[Collection[str]], Sequence[Columns]],
        fields: Mapping[str, Callable[[Array], Array]],
    ) -> None:
        """`columns` gives the stocks' columns when the parameters of some names vary, and `fields` are those by age."""
        self.fishery = fishery
        self._columns = columns
        self._fields = fields
        self.parameters = fishery.parameters
        self.terms = dict(fishery.terms)
        self.discount_factor = fishery.discount_factor
        self.horizon = fishery.horizon
        self.settling_time = fishery.settling_time
        self.ages = (min(each.ages[0] for each in fishery.stocks), max(each.ages[-1] for each in fishery.stocks) + 1)
        fleets = tuple(fleet.name for fleet in fishery.fleets)
        flows = {name for name, each in fishery.variables.items() if each.kind not in ("ssb", "biomass")}
        flows |= {name for name, each in fishery.totals.items() if names_in(each) & flows}
        local = frozenset(local_names(fishery))
        whole = frozenset({*fishery.variables, *fishery.totals})
        species = tuple(stock.name for stock in fishery.stocks)
        self.vocabulary = Vocabulary(species, fleets, whole, local, frozenset(flows), local, harvests=fleets)

    @property
    def limits(self) -> list[Bound]:
        signs = {"min": 1, "max": -1}
        return [Bound(each.key, each.name, each.total, each.level, signs[each.side]) for each in self.fishery.limits]

    def bounds(self, control: str) -> tuple[Expr | None, Expr | None]:
        return next((fleet.lower, fleet.upper) for fleet in self.fishery.fleets if fleet.name == control)

    def dynamics(
        self, drive: Drive, periods: int, mesh: int = -1, halvings: int = 0, copies: bool = False
    ) -> CohortDynamics:
        return CohortDynamics(self.fishery, self._columns(drive.inputs), drive)

    def values_at(self, places: Array, ages: Array | None) -> Values:
        if ages is None:
            return {}
        return {"@a": ages[:, None]} | {name: field(ages)[:, None] for name, field in self._fields.items()}
