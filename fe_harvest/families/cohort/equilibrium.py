"""The stocks under efforts that never change."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.cohort.adjoint import Course
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.formulas import Recruitment, grouped
from fe_harvest.families.cohort.stock import AgeTable
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN

#: Spawning biomasses among which an equilibrium is looked for.
BIOMASSES = np.geomspace(1e-12, 1e18, 301)
#: So many halvings take a bracket to the last bit of a float.
_BISECTIONS = 52
#: The recruits at which a crashed stock's cost is taken, so that a ratio such as yield / biomass has its limit.
_VANISHING = 1e-100


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The leading axes are those of the efforts."""

    fishery: Fishery
    #: By stock, by age class, and by result.
    recruits: Array
    numbers: Array
    results: Array
    #: The results that formulas see, in which a crashed stock has next to nothing.
    seen: Array

    @functools.cached_property
    def profit(self) -> Numbers:
        return self.fishery.profit(self.seen, LONG_RUN)[..., 0]

    @property
    def slacks(self) -> Array:
        return self.fishery.slacks(self.seen, LONG_RUN)

    @property
    def course(self) -> Course:
        """Each state of a row of them, as a year that follows itself."""
        return Course(self.fishery.table, np.full(len(self.results), LONG_RUN), self.results, self.numbers)

    def columns(self) -> dict[str, Numbers]:
        """Return the sums over all stocks, by the names that summaries and tables use."""
        catch, ssb, revenue = (self.fishery.layout.of(self.results, kind) for kind in ("yield", "ssb", "revenue"))
        sums = {"yield": catch, "recruits": self.recruits.sum(axis=-1), "ssb": ssb, "revenue": revenue}
        return sums | {"cost": revenue - self.profit, "profit": self.profit}


def _survivorship(fishery: Fishery, survival: Array) -> Array:
    """Return the numbers at age that one recruit a year of each stock keeps up."""
    numbers = np.ones_like(survival)
    for stock in fishery.stocks:
        own = survival[..., stock.classes]
        numbers[..., stock.classes][..., 1:] = np.cumprod(own[..., :-1], axis=-1)
        if stock.plus_group:
            numbers[..., stock.classes.stop - 1] /= 1 - own[..., -1]
    return numbers


def per_recruit(fishery: Fishery, efforts: Array) -> Array:
    """Return the results of one recruit a year of each stock. The efforts may be complex."""
    table = fishery.table
    fish = table.per_fish(efforts @ table.exposure)
    return fishery.layout.summed(table, efforts, fish, _survivorship(fishery, fish.survival))


def _recruits(law: Recruitment, spawning: Array, time: float) -> Array:
    """Return the recruits at the largest biomass that replaces itself, or else those of no spawners at all.

    The last axis of the spawning biomass per recruit runs over the stocks that the law serves.
    """
    offspring = law(BIOMASSES[:, None] + np.zeros(spawning.shape[-1]), time).T
    grows = spawning[..., None] * offspring > BIOMASSES
    if grows[..., -1].any():
        raise InputError(f"{law.key} rises with ssb without limit, so the stock has no equilibrium")
    last = len(BIOMASSES) - 1 - np.argmax(grows[..., ::-1], axis=-1)
    low = BIOMASSES[last]
    high = BIOMASSES[np.minimum(last + 1, len(BIOMASSES) - 1)]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = spawning * law(middle, time) > middle
        low = np.where(above, middle, low)
        high = np.where(above, high, middle)
    return np.where(grows.any(axis=-1), law(low, time), np.nan_to_num(law(0 * low, time)))


def equilibrium(
    fishery: Fishery, efforts: Array, time: float = LONG_RUN, stocks: Sequence[int] | None = None
) -> Equilibrium:
    """Recruits R solve R = recruitment(R · ssb per recruit), and all else is R times its value per recruit.

    The formulas are those of one `time`. If some `stocks` are named, the laws of the others are left out.
    """
    table: AgeTable = fishery.table if time == LONG_RUN else fishery.table_in(time)
    fish = table.per_fish(efforts @ table.exposure)
    survivorship = _survivorship(fishery, fish.survival)
    spawning = (survivorship * fish.spawning) @ table.membership
    recruits = np.zeros(spawning.shape) + [stock.recruits for stock in fishery.stocks]
    laws = (
        fishery.laws if stocks is None else grouped({s: law for s in stocks if (law := fishery.stocks[s].recruitment)})
    )
    for members, law in laws:
        recruits[..., members] = _recruits(law, spawning[..., members], time)
    numbers, fewest = (survivorship * (each @ table.membership.T) for each in (recruits, recruits.clip(_VANISHING)))
    results, seen = (fishery.layout.summed(table, efforts, fish, each) for each in (numbers, fewest))
    return Equilibrium(fishery, recruits, numbers, results, seen)
