"""What a year yields, as one vector of which every variable of a formula is a sum."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fe_harvest.families.cohort.stock import AgeTable, PerFish
from fe_harvest.numerics.parallel import Array

type Kind = Literal["effort", "yield", "revenue", "ssb", "biomass"]


class Variable(NamedTuple):
    """A result of one stock and one fleet, by their numbers. None stands for the sum over all."""

    kind: Kind
    stock: int | None = None
    fleet: int | None = None


@dataclass(frozen=True)
class Layout:
    """The vector holds the efforts, each fleet's yield and revenue of each stock, and each stock's ssb and biomass.

    The ssb is the weight of the spawners when they spawn, and the biomass that of all fish at the start of the year.
    """

    fleets: int
    stocks: int

    @property
    def efforts(self) -> slice:
        return slice(self.fleets)

    @property
    def landings(self) -> slice:
        return slice(self.fleets, -2 * self.stocks)

    @property
    def ssb(self) -> slice:
        return slice(-2 * self.stocks, -self.stocks)

    @property
    def biomass(self) -> slice:
        return slice(-self.stocks, None)

    @property
    def size(self) -> int:
        return self.fleets + 2 * (self.fleets + 1) * self.stocks

    @functools.cached_property
    def landed_by(self) -> Array:
        """The fleet that each of the `landings` belongs to."""
        return np.tile(np.repeat(np.arange(self.fleets), self.stocks), 2)

    def row(self, variable: Variable) -> Array:
        """Return the weights with which the results sum to this variable."""
        row = np.zeros(self.size)
        fleets, stocks = (np.s_[:] if each is None else each for each in (variable.fleet, variable.stock))
        if variable.kind == "effort":
            row[self.efforts][fleets] = 1
        elif variable.kind in ("ssb", "biomass"):
            row[self.ssb if variable.kind == "ssb" else self.biomass][stocks] = 1
        else:
            row[self.landings].reshape(2, self.fleets, self.stocks)[int(variable.kind == "revenue"), fleets, stocks] = 1
        return row

    def of(self, results: Array, kind: Kind, stock: int | None = None, fleet: int | None = None) -> Array:
        return np.asarray(results @ self.row(Variable(kind, stock, fleet)))

    def summed(self, table: AgeTable, efforts: Array, fish: PerFish, numbers: Array) -> Array:
        """Return the results of these efforts on these numbers at age."""
        landings = ((numbers * fish.landed) @ table.landings) * efforts[..., self.landed_by]
        spawners = (numbers * fish.spawning) @ table.membership
        return np.concatenate([efforts, landings, spawners, (numbers * table.weight) @ table.membership], axis=-1)
