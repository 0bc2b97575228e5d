"""What the simulators of spatial and of age models share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import Projection, converted, parsed, water_crs
from fe_harvest.model.fishery import Model
from fe_harvest.model.restating.formulas import totals_following
from fe_harvest.numerics.kernel import Expr, Values, symbol
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.dynamics import Bound, Simulator, Vocabulary


class ContinuousSimulator(Simulator):
    def __init__(self, model: Model, comm: Comm) -> None:
        self.model = model
        self.comm = comm
        self.parameters = model.parameters
        self.terms = model.terms
        self.period = model.period or 1.0
        self.discount_factor = float(np.exp(-model.discount))
        self.horizon = model.horizon
        self.settling_time = model.settling_time
        self.has_seasons = model.period is not None
        self.has_space = model.domain is not None
        self.ages = (0.0, model.number(model.oldest_age))
        species = tuple(each.name for each in model.species)
        controls = tuple(each.name for each in model.controls)
        whole = {*model.whole_totals, *(species if not (self.has_space or model.has_ages) else ())}
        by_age = {*species, *controls} if model.has_ages else set()
        self.vocabulary = Vocabulary(
            species,
            controls,
            frozenset(whole),
            frozenset({*species, *model.totals, *by_age} - whole),
            frozenset({*controls, *(name for control in controls for name in totals_following(model, control))}),
            frozenset(by_age),
            frozenset(each.name for each in model.controls if "space" in each.varies),
            tuple(each.name for each in model.controls if each.removal),
        )

    @property
    def limits(self) -> list[Bound]:
        signs = {"min": 1, "max": -1}
        return [
            Bound(
                f"limits.{each.total}.{each.side}",
                each.total,
                symbol(each.total),
                each.level,
                signs[each.side],
                each.per_period,
            )
            for each in self.model.limits
        ]

    def bounds(self, control: str) -> tuple[Expr | None, Expr | None]:
        return next((each.lower, each.upper) for each in self.model.controls if each.name == control)

    def with_policy(self, policy: Mapping[str, Expr]) -> Model:
        """Return the model without limits, and with the policies among its formulas, at whose jumps steps end."""
        terms = {**self.model.terms, **{f"the policy for {name}": each for name, each in policy.items()}}
        return replace(self.model, terms=terms, limits=())

    def projection(self) -> Projection | None:
        """Return that of a shoreline."""
        raise NotImplementedError

    def values_at(self, places: Array, ages: Array | None) -> Values:
        model = self.model
        values = model.values_near(places, self.projection() if self.has_space else None, axes=1)
        if ages is not None:
            values |= {name: each.over_age(ages)[:, None] for name, each in model.measured.items() if each.over_age}
        return values | super().values_at(places, ages)

    def placed(self, coordinates: Array, crs: str | None) -> Array:
        assert self.model.domain is not None
        own = water_crs(self.projection(), self.model.domain.crs)
        if crs and own is None and parsed(crs).is_geographic:
            raise InputError("longitudes and latitudes need a shoreline or a domain.crs; or give x and y")
        return converted(coordinates, crs, own)
