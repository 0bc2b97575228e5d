"""The shadow prices of cohort stocks, and from them the derivatives in the efforts.

`stock.py` states a year: the numbers N at age give the survivors and the year's results. Later numbers follow as

    N(t + 1) = ageing · survival(t) N(t),        N₀(t + lag) = recruitment(ssb(t)).

With A for the Jacobian of those right sides, the shadow prices of any objective J solve (I − Aᵀ) λ = ∂J/∂N. A closure
says which years the equations tie together, so this one solve serves both a plan and the stationary state.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.stock import AgeTable
from fe_harvest.numerics.parallel import Array


class YearlyClosure(Protocol):
    def __call__(self, years: int, delay: Array) -> tuple[Array, Array]:
        """Return for each year and each delay the year that lies so much later, and how much that counts."""


def in_sequence(years: int, delay: Array) -> tuple[Array, Array]:
    """Tie the years of a plan. Nothing follows the last, and the first year's recruits are already there."""
    later = np.arange(years)[:, None] + delay
    return np.minimum(later, years - 1), 1.0 * ((later > 0) & (later < years))


def stationary(discount_factor: float) -> YearlyClosure:
    """Return the closure in which each year is a stationary state of its own, and follows itself."""
    return lambda years, delay: (np.arange(years)[:, None] + 0 * delay, np.ones((years, 1)) * discount_factor**delay)


class Course(NamedTuple):
    """The years that are differentiated: their table and times, and by year the results and the numbers at age."""

    table: AgeTable
    times: Array
    results: Array
    numbers: Array


def effort_derivatives(fishery: Fishery, course: Course, weights: Array, closure: YearlyClosure) -> Array:
    """Return the derivatives in each year's efforts of objectives that are weighted sums of the years' results.

    The weights are shaped (year, objective, result), and the derivatives (year, objective, fleet).
    """
    # Loaded late, since a simulation needs no shadow prices.
    from scipy import sparse
    from scipy.sparse.linalg import splu

    table, times, results, numbers = course
    layout = fishery.layout
    years, classes = numbers.shape
    efforts = results[:, None, layout.efforts]
    fishing = efforts @ table.exposure
    fish = table.per_fish(fishing)
    index = np.arange(years * classes).reshape(years, classes)
    stock_of = table.membership.argmax(axis=1)

    # For each fish, A has one entry for where its survivors go, and one for the recruits that it spawns.
    goes_to, lives_on = fishery.successors
    next_year, counts = closure(years, np.ones(1, dtype=int))
    survivors_at = index[next_year, goes_to]
    survivors_count = counts * lives_on
    recruiting_year, recruits_count = closure(years, np.array([stock.lag for stock in fishery.stocks]))
    recruits_at = index[recruiting_year, [stock.classes.start for stock in fishery.stocks]]
    response = np.zeros(recruits_count.shape)
    for stocks, law in fishery.laws:
        response[:, stocks] = law.derivative(results[:, layout.ssb][:, stocks], times[:, None])
    recruits_count *= response
    rows = [index, survivors_at]
    entries = [np.ones((years, classes)), -survivors_count * fish.survival[:, 0]]
    if fishery.laws:
        rows.append(recruits_at[:, stock_of])
        entries.append(-recruits_count[:, stock_of] * fish.spawning[:, 0])
    starts = len(rows) * np.arange(index.size + 1)
    system = sparse.csc_array((np.stack(entries, -1).ravel(), np.stack(rows, -1).ravel(), starts), (index.size,) * 2)

    of_landings = weights[..., layout.landings]
    of_landed = (of_landings * efforts[..., layout.landed_by]) @ table.landings.swapaxes(-1, -2)
    of_spawners = weights[..., layout.ssb]
    direct = of_landed * fish.landed + of_spawners[..., stock_of] * fish.spawning
    direct += weights[..., layout.biomass][..., stock_of] * table.weight
    factors = splu(system, permc_spec="NATURAL", relax=1, panel_size=1)
    prices = factors.solve(direct.swapaxes(1, 2).reshape(index.size, -1), trans="T")

    change = table.per_fish_derivative(fishing)
    of_survivors = (survivors_count[..., None] * prices[survivors_at]).swapaxes(1, 2)
    of_spawners = of_spawners + (recruits_count[..., None] * prices[recruits_at]).swapaxes(1, 2)
    per_fish = of_landed * change.landed + of_spawners[..., stock_of] * change.spawning + of_survivors * change.survival
    through_mortality = (numbers[:, None] * per_fish) @ table.exposure.swapaxes(-1, -2)
    landed = of_landings * ((numbers[:, None] * fish.landed) @ table.landings)
    by_fleet = landed.reshape(years, -1, 2, layout.fleets, layout.stocks).sum(axis=(2, 4))
    return np.asarray(weights[..., layout.efforts] + by_fleet + through_mortality)
