"""A fishery in continuous time, as UFL expressions over named symbols.

The spatial and the age family both read it. Coordinates, age and time are the symbols
@x, @y, @z, @a and @t, which no user's name can collide with.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import AXES, Domain, coordinates
from fe_harvest.model.forcing import Forcing, settling_time
from fe_harvest.numerics.kernel import ZERO, Expr, comparisons_in, evaluate, is_zero, names_in, symbol
from fe_harvest.numerics.parallel import Array, Comm, together
from fe_harvest.numerics.timeline import ELAPSED

if TYPE_CHECKING:
    from fe_harvest.geometry.spaces.points import Points


@dataclass(frozen=True, eq=False)
class Species:
    name: str
    initial: Expr
    diffusion: Expr = ZERO
    flow: tuple[Expr, ...] = ()
    growth: Expr = ZERO
    mortality: Expr = ZERO
    fertility: Expr = ZERO
    #: By boundary: the density there, and the whole outward flux there.
    fixed: Mapping[str, Expr] = field(default_factory=dict)
    outflow: Mapping[str, Expr] = field(default_factory=dict)
    #: By the species or measured field whose gradient it climbs.
    taxis: Mapping[str, Expr] = field(default_factory=dict)
    #: The least density that the case asks for. None leaves it to the default, and so does a floor that is lifted.
    floor: Expr | None = None
    floor_is_lifted: bool = False
    #: If its unknown w is a logarithm: the density is this unit times exp(w). Transport acts on that density.
    logarithm_unit: float | None = None


@dataclass(frozen=True, eq=False)
class Control:
    name: str
    on: str
    #: None is no bound.
    lower: Expr | None
    upper: Expr | None
    guess: Expr | None
    removal: Mapping[str, Expr]
    profit: Expr
    cost: Expr = ZERO
    stocking: Mapping[str, Expr] = field(default_factory=dict)
    varies: frozenset[str] = frozenset()
    #: Who chooses it and earns its profit in a game.
    player: str | None = None


class Share(NamedTuple):
    """One integral of a spatial total: `density` over the places of the part `on` that lie `within` another."""

    on: str
    within: str
    density: Expr


@dataclass(frozen=True, eq=False)
class Limit:
    """One bound on a total, at all times or summed over each period."""

    total: str
    side: Literal["min", "max"]
    level: Expr
    per_period: bool


@dataclass(frozen=True, eq=False)
class Measured:
    """A coefficient known from data: exactly one of the three is set."""

    #: Takes coordinates, and the projection from longitude and latitude if there is one.
    over_space: Callable[[Array, Any], Array] | None = None
    over_age: Callable[[Array], Array] | None = None
    #: A UFL expression on the user's own mesh.
    on_mesh: Expr | None = None


class Phase(NamedTuple):
    """One level of a control, and the share of the time that is spent at it."""

    share: Expr
    effort: Expr


class Reported(NamedTuple):
    """A quantity of the case as it was stated, in the unknowns of a restated model, with its header in tables."""

    header: str
    part: str
    density: Expr


@dataclass(frozen=True, eq=False)
class Restatement:
    """How a model that was restated for the solvers relates to the case. See `model/restating`."""

    #: The model of the case, and that with the stocks restated but not the controls.
    stated: "Model"
    with_stated_controls: "Model"
    #: The levels of each control of the case that was replaced.
    phases: Mapping[str, tuple[Phase, ...]] = field(default_factory=dict)
    #: For each new control: its value where the case's controls have their symbols' values, before its bounds apply.
    from_stated: Mapping[str, Expr] = field(default_factory=dict)
    reported: tuple[Reported, ...] = ()
    #: The controls that are a level of a mixture, and the totals at such a level.
    levels: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Model:
    species: tuple[Species, ...]
    controls: tuple[Control, ...]
    parameters: Mapping[str, float]
    #: Every formula by its key in the case, to name one that goes wrong.
    terms: Mapping[str, Expr]
    measured: Mapping[str, Measured]
    domain: Domain | None
    #: A shape's two corners, which may depend on parameters.
    corners: tuple[tuple[Expr, ...], ...] | None
    discount_rate: Expr | None
    #: An age model's integrands over age.
    totals: Mapping[str, Expr] = field(default_factory=dict)
    #: The totals for the whole water, each the sum of some integrals. In an age model those are over age too.
    integrals: Mapping[str, tuple[Share, ...]] = field(default_factory=dict)
    limits: tuple[Limit, ...] = ()
    #: What is earned once for the whole water, and what a unit of water is worth at the horizon.
    profit: Expr = ZERO
    terminal: Expr = ZERO
    period: float | None = None
    #: The measured fields that change in time. Formulas hold them as lookups.
    forcings: tuple[Forcing, ...] = ()
    oldest_age: Expr = ZERO
    age_cells: int | None = None
    horizon: float | None = None
    memory: float | None = None
    #: Reads the case again with one parameter changed, which unlike `at` also moves zones and boundaries.
    rebuilt: "Callable[[str, float], Model] | None" = None
    restatement: Restatement | None = None

    @property
    def stated(self) -> "Model":
        """The model of the case, whose species and controls are those that results name."""
        return self.restatement.stated if self.restatement else self

    @property
    def with_stated_controls(self) -> "Model":
        return self.restatement.with_stated_controls if self.restatement else self

    @property
    def has_ages(self) -> bool:
        return not is_zero(self.oldest_age)

    @property
    def whole_totals(self) -> Mapping[str, tuple[Share, ...]]:
        """The totals that are one number at each time. Without a water, those of an age model all are."""
        local = {} if self.domain else {name: (Share("domain", "domain", term),) for name, term in self.totals.items()}
        return {**local, **self.integrals}

    def reported_on(self, part: str) -> dict[str, Expr]:
        """Return by header the quantities of the case on this part that are no unknowns of this model."""
        reported = self.restatement.reported if self.restatement else ()
        return {each.header: each.density for each in reported if each.part == part}

    def from_stated(self, control: str) -> Expr:
        """Return a control of this model in the symbols of the case's."""
        return (self.restatement.from_stated if self.restatement else {}).get(control, symbol(control))

    def at(self, name: str, value: float) -> "Model":
        """Return the same model with one parameter changed."""
        moved = replace(self, parameters={**self.parameters, name: value})
        spans = {key: moved.number(self.terms[key]) if key in self.terms else None for key in ("horizon", "period")}
        moved = replace(moved, horizon=spans["horizon"], period=spans["period"])
        if self.corners is None or self.domain is None or not self.shape_depends_on(name):
            return moved
        corners = np.array([[moved.number(e) for e in corner] for corner in self.corners])
        return replace(moved, domain=replace(self.domain, corners=corners))

    def shape_depends_on(self, name: str) -> bool:
        return name in names_in(*(e for corner in self.corners or () for e in corner))

    def number(self, expression: Expr) -> float:
        return float(evaluate(expression, self.parameters))

    def discounted(self, rate: float) -> "Model":
        return replace(self, discount_rate=ZERO + rate)

    @property
    def discount(self) -> float:
        return 0.0 if self.discount_rate is None else self.number(self.discount_rate)

    def parts(self) -> dict[str, str]:
        """Return the parts of the water that the model uses, each with a key that names it."""
        parts = {share.within: f"totals.{name}.on" for name, shares in self.integrals.items() for share in shares}
        for species in self.species:
            parts |= {edge: f"species.{species.name}.fixed.{edge}" for edge in species.fixed}
            parts |= {edge: f"species.{species.name}.outflow.{edge}" for edge in species.outflow}
        return parts | {control.on: f"controls.{control.name}.on" for control in self.controls}

    def depends_on_time(self) -> str | None:
        """Return the key of a formula of the model that depends on the time."""
        return next((key for key, term in self.terms.items() if "@t" in names_in(term)), None)

    @functools.cached_property
    def trend(self) -> str | None:
        """The key of a formula that changes with the years, if there is one."""
        return next((key for key, term in self.terms.items() if ELAPSED in names_in(term)), None)

    @functools.cached_property
    def settling_time(self) -> float:
        """The time from which every period, or without one every moment, is like the last."""
        if self.period is None and self.depends_on_time():
            return np.inf
        return settling_time(self.terms.values(), self.parameters) if self.trend else 0.0

    def require_long_run(self) -> None:
        """Refuse a model that has no steady state and no cycle."""
        if self.period is None and (key := self.depends_on_time()):
            raise InputError(
                f"{key} depends on the time t and the case has no `period`, so there is no steady state: "
                "use `solve` or `simulate`"
            )
        if np.isinf(self.settling_time):
            raise InputError(
                f"{self.trend} goes on changing with the years, so there is no long run: use `solve` or `simulate`, "
                "or end the trend, as min(year, 2100) does"
            )

    def is_continuous(self, within_parts: bool = False) -> bool:
        """Return whether no coefficient of the equations can jump from one place to the next.

        With `within_parts`, the edges of zones and boundaries do not count.
        """
        terms = [
            term
            for key, term in self.terms.items()
            if not key.endswith(".initial") and not (within_parts and key.startswith("domain."))
        ]
        jumps = any(names_in(c) & set(AXES) for term in terms for c in comparisons_in(term))
        return not jumps and all(m.on_mesh is None for m in self.measured.values())

    def values_at(self, points: "Points", axes: int = 0) -> dict[str, Any]:
        """Return parameters, coordinates and measured fields at `points`, with `axes` further axes."""
        values = self.values_near(points.x, points.space.projection, axes)
        for name, measured in self.measured.items():
            if measured.on_mesh is not None:
                values[name] = points.evaluate(measured.on_mesh).reshape(-1, *[1] * axes)
        return values

    def values_near(self, x: Array, projection: Any, axes: int = 0) -> dict[str, Any]:
        """Return what `values_at` does for any coordinates, with 1 for what only the user's mesh knows."""
        values: dict[str, Any] = {**self.parameters, **coordinates(x, axes)}
        for forcing in self.forcings if projection else ():
            forcing.place(projection)
        for name, measured in self.measured.items():
            known = measured.over_space
            values[name] = known(x, projection).reshape(-1, *[1] * axes) if known else 1.0
        return values

    def bounds(self, control: Control, values: Mapping[str, Any]) -> tuple[Any, Any]:
        lower = -np.inf if control.lower is None else evaluate(control.lower, values)
        return lower, np.inf if control.upper is None else evaluate(control.upper, values)

    def check(self, comm: Comm, values: Mapping[str, Any], prefix: str = "") -> None:
        """Name the first formula that is not a number, or out of range, at these values."""
        with together(comm):
            for control in self.controls:
                bounds = [bound for bound in (control.lower, control.upper) if bound is not None]
                if f"controls.{control.name}.".startswith(prefix) and names_in(*bounds) <= set(values):
                    crossed = np.greater(*self.bounds(control, values))
                    self._refuse(f"controls.{control.name}.min", "is above its max", crossed, values)
            for key, term in self.terms.items():
                if key.startswith(prefix) and names_in(term) <= set(values):
                    value = evaluate(term, values)
                    self._refuse(key, "is not a number (NaN)", np.isnan(value), values)
                    self._refuse(key, "is infinite", np.isinf(value), values)
                    if key.endswith(".diffusion"):
                        self._refuse(key, "is negative", value < 0, values)

    def _refuse(self, key: str, fault: str, wrong: Any, values: Mapping[str, Any]) -> None:
        if not np.any(wrong):
            return
        used = sorted(names_in(self.terms.get(key, ZERO)))
        if self.domain is not None and np.ndim(wrong):
            used = list(dict.fromkeys([*(a for a in AXES if np.ndim(values.get(a, 0))), *used]))
        wrong, *there = np.broadcast_arrays(wrong, *(values[name] for name in used))
        first = np.unravel_index(np.argmax(wrong), wrong.shape)
        place = ", ".join(
            f"{'time' if n == ELAPSED else as_written(n)} = {v[first]:.6g}" for n, v in zip(used, there, strict=True)
        )
        raise InputError(f"{key} {fault}" + (f" at {place}" if place else ""))


def as_written(name: str) -> str:
    """Return a symbol's name as a case writes it."""
    return "year" if name == ELAPSED else name.lstrip("@").replace("last ", "last_", name.startswith("@last "))


def inside(lower: Any, upper: Any, share: Any, unit: Any = 1.0) -> Any:
    """Return a value `share` of the way up from the lower bound, taking a missing bound `unit` away."""
    with np.errstate(invalid="ignore"):
        low = np.where(np.isfinite(lower), lower, np.minimum(0.0, upper - unit))
        return low + share * np.where(np.isfinite(upper), upper - low, unit)


def moves_parts(model: Model, name: str) -> bool:
    """Return whether a zone or a boundary depends on this parameter."""
    keys = ("domain.zones", "domain.boundaries")
    return any(key.startswith(keys) and name in names_in(term) for key, term in model.terms.items())


def moving_edges(model: Model, name: str, places: set[str]) -> list[Expr]:
    """Return the comparisons of this parameter with the symbols `places` alone, in formulas of the equations."""
    terms = [term for key, term in model.terms.items() if not key.startswith("domain.")]
    found = dict.fromkeys(each for term in terms for each in comparisons_in(term) if name in names_in(each))
    return [each for each in found if set() < names_in(each) - set(model.parameters) <= places]
