"""A fishery in continuous time, as UFL expressions over named symbols.

The spatial and the age family both read it. Coordinates, age and time are the symbols
@x, @y, @z, @a and @t, which no user's name can collide with.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import AXES, Domain, coordinates
from fe_harvest.numerics.kernel import ZERO, Expr, comparisons_in, evaluate, names_in
from fe_harvest.numerics.parallel import Array, Comm, together

if TYPE_CHECKING:
    from fe_harvest.geometry.space import Points


@dataclass(frozen=True, eq=False)
class Species:
    name: str
    initial: Expr
    diffusion: Expr = ZERO
    flow: tuple[Expr, ...] = ()
    growth: Expr = ZERO
    mortality: Expr = ZERO
    fertility: Expr = ZERO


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


@dataclass(frozen=True, eq=False)
class Measured:
    """A coefficient known from data: exactly one of the three is set."""

    #: Takes coordinates, and the projection from longitude and latitude if there is one.
    over_space: Callable[[Array, Any], Array] | None = None
    over_age: Callable[[Array], Array] | None = None
    #: A UFL expression on the user's own mesh.
    on_mesh: Expr | None = None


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
    totals: Mapping[str, Expr] = field(default_factory=dict)
    oldest_age: Expr = ZERO
    age_cells: int | None = None
    horizon: float | None = None
    memory: float | None = None

    def at(self, name: str, value: float) -> "Model":
        """The same model with one parameter changed."""
        moved = replace(self, parameters={**self.parameters, name: value})
        if self.corners is None or self.domain is None or not self.shape_depends_on(name):
            return moved
        corners = np.array([[moved.number(e) for e in corner] for corner in self.corners])
        return replace(moved, domain=replace(self.domain, corners=corners))

    def shape_depends_on(self, name: str) -> bool:
        return name in names_in(*(e for corner in self.corners or () for e in corner))

    def number(self, expression: Expr) -> float:
        return float(evaluate(expression, self.parameters))

    @property
    def discount(self) -> float:
        return 0.0 if self.discount_rate is None else self.number(self.discount_rate)

    def parts(self) -> dict[str, str]:
        return {control.on: f"controls.{control.name}.on" for control in self.controls}

    def is_continuous(self) -> bool:
        """Whether no coefficient of the equations can jump from one place to the next."""
        terms = [term for key, term in self.terms.items() if not key.endswith(".initial")]
        jumps = any(names_in(c) & set(AXES) for term in terms for c in comparisons_in(term))
        return not jumps and all(m.on_mesh is None for m in self.measured.values())

    def values_at(self, points: "Points", axes: int = 0) -> dict[str, Any]:
        """Parameters, coordinates and measured fields at `points`, with `axes` further axes."""
        values = self.values_near(points.x, points.space.tagged.projection, axes)
        for name, measured in self.measured.items():
            if measured.on_mesh is not None:
                values[name] = points.evaluate(measured.on_mesh).reshape(-1, *[1] * axes)
        return values

    def values_near(self, x: Array, projection: Any, axes: int = 0) -> dict[str, Any]:
        """As `values_at` for any coordinates, with 1 for what only the user's mesh knows."""
        values: dict[str, Any] = {**self.parameters, **coordinates(x, axes)}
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
                if f"controls.{control.name}.".startswith(prefix):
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
        place = ", ".join(f"{n.lstrip('@')} = {v[first]:.6g}" for n, v in zip(used, there, strict=True))
        raise InputError(f"{key} {fault}" + (f" at {place}" if place else ""))


def inside(lower: Any, upper: Any, share: float, unit: Any = 1.0) -> Any:
    """A value `share` of the way up from the lower bound, taking a missing bound `unit` away."""
    with np.errstate(invalid="ignore"):
        low = np.where(np.isfinite(lower), lower, np.minimum(0.0, upper - unit))
        return low + share * np.where(np.isfinite(upper), upper - low, unit)
