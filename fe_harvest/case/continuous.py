"""From a spatial or age case to its `Model`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from fe_harvest.case import schema
from fe_harvest.case.case import Case, locate
from fe_harvest.case.fields import read_fields
from fe_harvest.case.market import with_market
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.domain import AXES, Domain, Entities, Near, Selector, Tagged, coordinates
from fe_harvest.model.fishery import Control, Model, Species
from fe_harvest.numerics.kernel import ZERO, Expr, evaluate, names_in, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.runtime import journal


def _note_idle_controls(model: Model) -> None:
    changes = [*model.totals.values(), *(share.density for shares in model.integrals.values() for share in shares)]
    changes += [rate for species in model.species for rate in (species.growth, species.mortality, species.fertility)]
    changes += [term for control in model.controls for term in (*control.removal.values(), *control.stocking.values())]
    acting = names_in(*changes)
    for name in (control.name for control in model.controls if control.name not in acting):
        journal.note(f"The control {name} changes no stock. If it should, give it a `removal` that uses {name}.")


def over_all_ages(species: str) -> str:
    """Return the name of the total that stands for a species whose gradient another climbs in an age model."""
    return f"{species} of all ages"


class ModelBuilder:
    def __init__(self, case: Case, with_noise: bool = False) -> None:
        """Unless it is built `with_noise`, each noise is 0."""
        checked = case._checked
        assert not isinstance(checked, schema.CohortCase)
        self.case = case
        self.checked = checked
        self.has_ages = isinstance(checked, schema.AgeCase)
        has_space = checked.domain is not None
        self.scope = scope = Scope(
            checked.parameters, checked.definitions, "xyz" * has_space + "a" * self.has_ages + "t"
        )
        scope.declare_noise(checked.noise, with_noise)
        self.totals = checked.totals
        for table in ("species", "controls", "totals"):
            scope.declare(table, getattr(checked, table))
        self.first_year = scope.set_calendar(checked.first_year)
        self.period = self._positive("period", checked.period)
        self.fields = read_fields(case, scope, self.first_year, self.period)
        #: What a coefficient that is fixed in time may depend on.
        self.fixed = {*AXES, *["@a"] * self.has_ages}
        #: What the dynamics may depend on, besides controls.
        self.state = {*self.fixed, *checked.species, *self.totals, *TIMES}
        self.model = self._model()

    def _model(self) -> Model:
        checked = self.checked
        scope = self.scope
        corners, domain = self._domain(checked.domain) if checked.domain else (None, None)
        axes = "xyz"[: len(corners[0]) if corners else 2 if domain else 0]
        scope.refuse_shadowing(axes + "a" * self.has_ages + "t" * self._has_clock())
        discount = None
        if checked.discount is not None:
            rate = scope.number("discount", checked.discount)
            if rate < 0:
                raise InputError(f"discount cannot be negative, and is {rate:g}")
            if rate >= 1:
                journal.note("The discount is 100% or more for each unit of time. It is a share: 5% is 0.05.")
            discount = scope.terms["discount"]
        model = Model(
            tuple(self._species(name, spec) for name, spec in checked.species.items()),
            tuple(self._control(name, spec) for name, spec in checked.controls.items()),
            scope.parameters,
            {},
            scope.measured,
            domain,
            corners,
            discount,
            horizon=self._positive("horizon", checked.horizon),
            period=self.period,
            forcings=tuple(self.fields.forcings.values()),
        )
        if isinstance(checked, schema.AgeCase):
            model = self._with_ages(model, checked)
        model = with_market(model, checked, scope)
        scope.finish()
        model = replace(
            model, terms=dict(scope.terms), rebuilt=lambda name, p: ModelBuilder(self.case.set({name: p})).model
        )
        if not self._has_clock() and (key := model.depends_on_time()):
            raise InputError(f"{key} cannot depend on 't' unless the case has a `period` or a `horizon`")
        _note_idle_controls(model)
        return model

    def _with_ages(self, model: Model, checked: schema.AgeCase) -> Model:
        scope = self.scope
        summed = {*(self.state - set(self.totals)), *checked.controls}
        scope.number("age.max", checked.age.max, positive=True)
        stated = {name: total.formula for name, total in checked.totals.items() if total.on is None}
        local = {name: scope.term(f"totals.{name}", formula, summed) for name, formula in stated.items()}
        climbed = {other for species in model.species for other in species.taxis}
        return replace(
            model,
            oldest_age=scope.terms["age.max"],
            age_cells=checked.age.cells,
            memory=self._positive("age.memory", checked.age.memory),
            totals=local
            | {over_all_ages(name): symbol(name) for name in checked.species if over_all_ages(name) in climbed},
        )

    def _has_clock(self) -> bool:
        """Return whether t means the time. If it does not, a spatial case may use that name for something else."""
        checked = self.checked
        return not isinstance(checked, schema.SpatialCase) or not (checked.horizon is None and checked.period is None)

    def _positive(self, key: str, term: Any) -> float | None:
        return None if term is None else self.scope.number(key, term, positive=True)

    def _controls_on(self, part: str) -> set[str]:
        return {name for name, spec in self.checked.controls.items() if spec.on == part}

    def _species(self, name: str, spec: Any) -> Species:
        def term(field: str, allowed: Iterable[str]) -> Expr:
            return self.scope.term(f"species.{name}.{field}", getattr(spec, field, 0), allowed)

        dynamic = self.state | self._controls_on("domain")
        moving = {*self.fixed, *TIMES} if self.has_ages else self.state
        flow = [self.scope.term(f"species.{name}.flow.{i}", part, moving) for i, part in enumerate(spec.flow)]
        rates = {field: term(field, dynamic) for field in ("growth", "mortality", "fertility") if hasattr(spec, field)}

        def table(field: str, allowed: Iterable[str]) -> dict[str, Expr]:
            entries = getattr(spec, field, {}).items()
            return {entry: self.scope.term(f"species.{name}.{field}.{entry}", term, allowed) for entry, term in entries}

        for field in ("flow", "fixed", "outflow", "taxis"):
            if getattr(spec, field, None) and self.checked.domain is None:
                raise InputError(f"species.{name}.{field} needs a [domain]: without one the stock is well mixed")
        if both := sorted(set(spec.fixed) & set(spec.outflow)):
            raise InputError(f"species.{name}: '{both[0]}' cannot be both `fixed` and an `outflow`")
        taxis, flow = self._taxis(name, spec.taxis, flow, moving)
        floor = getattr(spec, "min", None)
        is_lifted = isinstance(floor, float) and floor == -np.inf
        return Species(
            name,
            term("initial", self.fixed),
            term("diffusion", moving),
            tuple(flow),
            fixed=table("fixed", self.state - set(self.checked.species)),
            outflow=table("outflow", self.state),
            taxis=taxis,
            floor=None if floor is None or is_lifted else term("min", {*AXES, *TIMES}),
            floor_is_lifted=is_lifted,
            **rates,
        )

    def _taxis(
        self, name: str, stated: Mapping[str, Any], flow: list[Expr], moving: set[str]
    ) -> tuple[dict[str, Expr], list[Expr]]:
        """Return the strength with which a species climbs each unknown or fixed field, and its flow.

        The pull of a field that changes in time is known in advance, and so becomes a part of the flow.
        """
        checked = self.checked
        local = [each for each, total in checked.totals.items() if total.on is None]
        climbable = [*checked.species, *checked.fields, *local]
        taxis = {}
        for other, term in stated.items():
            key = f"species.{name}.taxis"
            if other not in climbable:
                raise InputError(
                    f"{key}: there is no species or measured field '{other}'. {suggestion(other, climbable)}"
                )
            strength = self.scope.term(f"{key}.{other}", term, moving if other in checked.fields else self.state)
            if other not in checked.fields:
                taxis[over_all_ages(other) if self.has_ages and other in checked.species else other] = strength
            elif other not in self.fields.surveys:
                raise InputError(f"{key}: {other} is the same at all places, so it has no gradient to climb")
            elif other in self.fields.forcings:
                pulls = [strength * slope for slope in self.fields.gradient(other)]
                self.scope.terms[f"{key}.{other}"] = pulls[0]
                flow = [sum(parts) for parts in zip_longest(flow, pulls, fillvalue=ZERO)]
            else:
                taxis[other] = strength
        return taxis, flow

    def _control(self, name: str, spec: Any) -> Control:
        key = f"controls.{name}"
        scope = self.scope
        varies = self._varies(name, spec)
        if self.checked.domain is None and spec.on != "domain":
            raise InputError(f"{key}.on is '{spec.on}', but the case has no [domain]")
        beside = self._controls_on(spec.on)
        ageless = {c for c in beside if "age" not in self._varies(c, self.checked.controls[c])}
        overall = {*AXES, *TIMES, *self.totals, *ageless}

        def by_species(table: str, allowed: set[str]) -> dict[str, Expr]:
            terms = getattr(spec, table, {})
            for species in terms:
                if species not in self.checked.species:
                    raise InputError(
                        f"{key}.{table}: there is no species '{species}'. {suggestion(species, self.checked.species)}"
                    )
            return {s: scope.term(f"{key}.{table}.{s}", term, allowed) for s, term in terms.items()}

        axes = {"space": AXES, "age": ["@a"], "time": TIMES}
        along = {axis for kind in varies for axis in axes[kind]}
        # A capacity may follow the totals in time, and the stocks where the control is free in space too.
        capacity = set() if self.has_ages or "time" not in varies else {*self.totals}
        if not self.has_ages and "time" in varies and ("space" in varies or self.checked.domain is None):
            capacity |= {*self.checked.species}
        lower, upper, guess = (
            None if getattr(spec, field) is None else scope.term(f"{key}.{field}", getattr(spec, field), allowed)
            for field, allowed in (("min", along | capacity), ("max", along | capacity), ("guess", along))
        )
        removal = by_species("removal", self.state | beside)
        profit = scope.term(f"{key}.profit", spec.profit, self.state | beside)
        cost = scope.term(f"{key}.cost", spec.cost, overall) if self.has_ages else ZERO
        stocking = by_species("stocking", overall)
        return Control(name, spec.on, lower, upper, guess, removal, profit, cost, stocking, varies, spec.player)

    def _varies(self, name: str, spec: Any) -> frozenset[str]:
        exist = {"time", *["age"] * self.has_ages, *["space"] * (self.checked.domain is not None)}
        if getattr(spec, "varies", None) is not None:
            return frozenset(exist & set(spec.varies))
        # What is stocked at age 0, or paid for once, cannot differ from age to age.
        once = [getattr(spec, "cost", 0), *getattr(spec, "stocking", {}).values()]
        paid_once = self.has_ages and name in names_in(*(self.scope.read(f"controls.{name}", term) for term in once))
        return frozenset(exist - {"age"} if paid_once else exist)

    def _domain(self, spec: schema.Domain) -> tuple[tuple[tuple[Expr, ...], ...] | None, Domain]:
        kinds = [k for k in ("interval", "rectangle", "box", "file", "mesh") if getattr(spec, k) is not None]
        if len(kinds) != 1:
            raise InputError(
                f"domain needs exactly one of interval, rectangle, box and file; it has {' and '.join(kinds) or 'none'}"
            )
        corners = numbers = None
        if kinds[0] not in ("file", "mesh"):
            key = f"domain.{kinds[0]}"
            given = getattr(spec, kinds[0])
            rows = [[end] for end in given] if spec.interval else given
            corners = tuple(
                tuple(self.scope.term(f"{key}.{i}.{j}", term) for j, term in enumerate(row))
                for i, row in enumerate(rows)
            )
            numbers = np.array([[self.scope.number(key, term) for term in row] for row in rows])
            if np.any(numbers[1] <= numbers[0]):
                raise InputError(f"{key} must run from smaller to larger coordinates")
        for name in {*spec.boundaries, *spec.zones}:
            if name in ("shore", "domain") or (name in spec.boundaries and name in spec.zones):
                raise InputError(f"domain: the name '{name}' is taken; choose another for this part")
        simplify = None if spec.simplify is None else max(0.0, self.scope.number("domain.simplify", spec.simplify))
        return corners, Domain(
            corners=numbers,
            file=None if spec.file is None else locate(self.case, spec.file),
            mesh=spec.mesh,
            facets=None if spec.facets is None else locate(self.case, spec.facets),
            feature=spec.feature,
            crs=spec.crs,
            simplify=simplify,
            size=self._positive("domain.size", spec.size),
            shore_size=self._positive("domain.shore_size", spec.shore_size),
            degree=spec.degree,
            boundaries={n: self._selector(f"domain.boundaries.{n}", p) for n, p in spec.boundaries.items()},
            zones={n: self._selector(f"domain.zones.{n}", p) for n, p in spec.zones.items()},
            surveys=self.fields.surveys,
        )

    def _selector(self, key: str, place: schema.PartSpec) -> Selector:
        scope = self.scope
        ways = [way is not None for way in (place.where, place.near, place.tags, place.entities, place.file)]
        if sum(ways) != 1 or (place.file is None and (place.near is None) != (place.radius is None)):
            raise InputError(f"{key} needs either a formula, or `near` with `radius`, or `tags`, or a `file`")
        if place.file is not None:
            return self._drawn(key, locate(self.case, place.file), place)
        if place.feature is not None or place.crs is not None:
            raise InputError(f"{key}: `feature` and `crs` go with a `file`")
        if place.entities is not None:
            return Entities(np.asarray(place.entities))
        if place.tags is not None:
            return Tagged(tuple(place.tags))
        if place.near is not None:
            centre = tuple(scope.number(f"{key}.near", term) for term in place.near)
            return Near(centre, scope.number(f"{key}.radius", place.radius, positive=True))
        # Any other name is a part, which only the mesh can confirm.
        formula = scope.read(key, place.where, lambda n: scope.resolve(n) if scope.knows(n) else symbol(f"@part {n}"))
        parts = sorted(name for name in names_in(formula) if name.startswith("@part "))
        scope.term(key, formula, {*AXES, *parts})
        if names_in(formula) & set(scope.measured):
            raise InputError(f"{key} cannot depend on a measured field")

        def indicator(points: Array, other: Callable[[str], Array]) -> Array:
            others = {part: other(part.removeprefix("@part ")) * 1.0 for part in parts}
            value = evaluate(formula, {**scope.parameters, **coordinates(points), **others})
            return np.broadcast_to(value > 0, len(points))

        return indicator

    def _drawn(self, key: str, path: Path, place: schema.PartSpec) -> Selector:
        from fe_harvest.geometry.readers.drawn import DrawnShapes, read_shapes

        assert self.checked.domain is not None
        radius = self._positive(f"{key}.radius", place.radius)
        is_zone = key.startswith("domain.zones.")
        shapes, crs, faults = read_shapes(key, path, place.feature, place.crs, is_zone, radius is not None)
        return DrawnShapes(key, shapes, crs, self.checked.domain.crs, radius, faults)

    def policy(self, formulas: Mapping[str, Any]) -> dict[str, Expr]:
        """Return the given controls, as expressions in place, age and time; spatial ones in the stock too."""
        allowed = {*self.fixed, *TIMES, *(() if self.has_ages else (*self.checked.species, *self.totals))}
        for name in formulas:
            if name not in self.checked.controls:
                raise InputError(f"the case has no control '{name}'. {suggestion(name, self.checked.controls)}")
        return {name: self.scope.term(f"the policy for {name}", term, allowed) for name, term in formulas.items()}
