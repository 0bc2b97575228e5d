"""The stocks and fleets of a cohort case, what they earn, and their limits."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.cohort.formulas import Recruitment, Vocabulary, YearlyFormulas, grouped, has_kinks, rounded
from fe_harvest.families.cohort.results import Layout, Variable
from fe_harvest.families.cohort.stock import AgeTable, Stock
from fe_harvest.numerics.kernel import ZERO, Expr, evaluate, names_in, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN, TIMES

#: The symbol of all fleets' revenue, which no name of a case can hide.
REVENUE = "@revenue"
#: A fishing mortality that leaves next to nothing: exp(−20) = 2e-9.
_EXHAUSTING_MORTALITY = 20


@dataclass(frozen=True, eq=False)
class Fleet:
    name: str
    #: Formulas in the time. Without an upper bound the effort stays below one that leaves next to nothing.
    lower: Expr = ZERO
    upper: Expr | None = None
    cost: Expr = ZERO
    player: str | None = None


@dataclass(frozen=True, eq=False)
class Limit:
    """One bound on a total, in each year."""

    key: str
    #: The total's name and formula.
    name: str
    total: Expr
    side: Literal["min", "max"]
    level: Expr
    #: Whether the fishery stays closed until this floor is reached. Any other limit must hold from the start.
    closes: bool = False

    @property
    def slack(self) -> Expr:
        return self.total - self.level if self.side == "min" else self.level - self.total


class CatchChange(NamedTuple):
    """The largest yearly change of the whole yield as a share, and the yield of the year before the first."""

    share: float
    last_catch: float | None


class Bounds(NamedTuple):
    """The least and the greatest efforts, shaped (year, fleet)."""

    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Fishery:
    stocks: tuple[Stock, ...]
    fleets: tuple[Fleet, ...]
    #: Gives the table for these years, or for one time.
    table_in: Callable[[Array | float], AgeTable]
    parameters: Mapping[str, float]
    variables: Mapping[str, Variable]
    #: The case's formulas by key, and its totals by name.
    terms: Mapping[str, Expr]
    totals: Mapping[str, Expr]
    #: What is earned besides the fleets' revenue less their costs.
    common_profit: Expr
    discount_factor: float
    horizon: int | None = None
    limits: tuple[Limit, ...] = ()
    catch_change: CatchChange | None = None
    spawning_ratios: tuple[float, ...] = ()
    first_year: float | None = None
    #: The year from which no formula changes any more, and the key of one that does change.
    settling_time: float = 0.0
    trend: str | None = None
    #: Whether it is one stock under one effort, stated at the top of the case. Results then need no names.
    is_plain: bool = True
    #: What is maximised in place of the whole profit: a player's part of it, or a version without kinks.
    objective: Expr | None = field(default=None)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(len(self.fleets), len(self.stocks))

    @functools.cached_property
    def table(self) -> AgeTable:
        """The table of the long run if there is one, and else that of the first year."""
        return self.table_in(LONG_RUN if np.isfinite(self.settling_time) else 0.0)

    def require_long_run(self) -> None:
        if np.isinf(self.settling_time):
            raise InputError(
                f"{self.trend} goes on changing with the years, so there is no long run: use `solve` or `simulate`, "
                "or end the trend, as min(year, 2100) does"
            )

    @functools.cached_property
    def sensitivity(self) -> Array:
        """For each fleet, the fishing mortality that one effort brings on the most exposed age."""
        return np.maximum(self.table.exposure.max(axis=1), self.table_in(0.0).exposure.max(axis=1))

    def bounds(self, times: Array) -> Bounds:
        known = {**self.parameters, **dict.fromkeys(TIMES, times)}
        lower = np.zeros((len(times), len(self.fleets)))
        upper = lower + _EXHAUSTING_MORTALITY / self.sensitivity
        for f, fleet in enumerate(self.fleets):
            lower[:, f] = evaluate(fleet.lower, known)
            upper[:, f] = np.maximum(upper[:, f], lower[:, f]) if fleet.upper is None else evaluate(fleet.upper, known)
            if (wrong := ~((lower[:, f] >= 0) & (lower[:, f] <= upper[:, f]))).any():
                raise InputError(
                    f"controls.{fleet.name}: its bounds must have 0 ≤ min ≤ max, and at t = {times[wrong][0]:g} "
                    f"they are {lower[wrong, f][0]:g} and {upper[wrong, f][0]:g}"
                )
        return Bounds(lower, upper)

    @functools.cached_property
    def long_run_bounds(self) -> Bounds:
        lower, upper = self.bounds(np.array([LONG_RUN]))
        return Bounds(lower[0], upper[0])

    @property
    def has_limits(self) -> bool:
        return bool(self.limits or self.catch_change)

    @functools.cached_property
    def _vocabulary(self) -> Vocabulary:
        rows = {name: self.layout.row(variable) for name, variable in self.variables.items()}
        biomasses = {name for name, variable in self.variables.items() if variable.kind in ("ssb", "biomass")}
        return Vocabulary(self.parameters, rows, biomasses, self.terms)

    def formulas(self, *terms: Expr) -> YearlyFormulas:
        return YearlyFormulas(terms, self._vocabulary)

    def uses(self, term: Expr) -> list[Variable]:
        return [self.variables[name] for name in names_in(term) if name in self.variables]

    @property
    def maximised(self) -> Expr:
        if self.objective is not None:
            return self.objective
        return symbol(REVENUE) + self.common_profit - sum((fleet.cost for fleet in self.fleets), ZERO)

    @functools.cached_property
    def profit(self) -> YearlyFormulas:
        return self.formulas(self.maximised)

    @functools.cached_property
    def slacks(self) -> YearlyFormulas:
        return self.formulas(*(limit.slack for limit in self.limits))

    def rounded(self, share: float) -> "Fishery":
        """Return the fishery with the kinks of its profit and recruitment rounded, or itself if it has none."""
        variables = names_in(self.maximised) & set(self.variables)
        laws = [stock.recruitment for stock in self.stocks if stock.recruitment]
        if not (has_kinks(self.maximised, variables) or any(law.has_kinks for law in laws)):
            return self
        stocks = tuple(replace(s, recruitment=s.recruitment and s.recruitment.rounded(share)) for s in self.stocks)
        return replace(self, stocks=stocks, objective=rounded(self.maximised, sorted(variables), share))

    @functools.cached_property
    def laws(self) -> list[tuple[Array, Recruitment]]:
        """The recruitment laws, each with the stocks that it serves at once."""
        return grouped({s: stock.recruitment for s, stock in enumerate(self.stocks) if stock.recruitment})

    @functools.cached_property
    def grounds(self) -> Array:
        """Whether each fleet catches each stock, shaped (fleet, stock)."""
        return np.asarray((self.table.exposure + self.table_in(0.0).exposure) @ self.table.membership > 0)

    @functools.cached_property
    def successors(self) -> tuple[Array, Array]:
        """For each age class: the class that its survivors go to, and 1 unless they die of old age."""
        goes_to = np.arange(self.stocks[-1].classes.stop) + 1
        lives_on = np.ones(len(goes_to))
        for stock in self.stocks:
            goes_to[stock.classes.stop - 1] -= 1
            lives_on[stock.classes.stop - 1] = stock.plus_group
        return goes_to, lives_on
