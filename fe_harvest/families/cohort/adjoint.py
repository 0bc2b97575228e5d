"""The shadow prices of a cohort stock, and from them the derivatives in the efforts.

`stock.py` states a year: the numbers N at age give the survivors and the year's results. Later numbers follow as

    N(t + 1) = ageing · survival(t) N(t),        N₀(t + lag) = recruitment(ssb(t)).

With A for the Jacobian of those right sides, the shadow prices of any objective J solve (I − Aᵀ) λ = ∂J/∂N. A closure
says which years the equations tie together, so this one solve serves both a plan and the stationary state.
"""

from typing import Protocol

import numpy as np

from fe_harvest.families.cohort.formulas import Year
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.numerics.parallel import Array


class YearlyClosure(Protocol):
    def __call__(self, years: int, delay: int) -> tuple[Array, Array]:
        """Return for each year the one that lies `delay` years later, and how much that counts."""


def in_sequence(years: int, delay: int) -> tuple[Array, Array]:
    """Tie the years of a plan. Nothing follows the last, and the first year's recruits are already there."""
    later = np.arange(years) + delay
    return np.minimum(later, years - 1), 1.0 * ((later > 0) & (later < years))


def stationary(discount_factor: float) -> YearlyClosure:
    """Return the closure in which each year is a stationary state of its own, and follows itself."""
    return lambda years, delay: (np.arange(years), np.full(years, discount_factor**delay))


def effort_derivatives(stock: Stock, results: Year, numbers: Array, weights: Year, closure: YearlyClosure) -> Array:
    """Return the derivative in each year's effort of objectives that are weighted sums of the years' results.

    The results are shaped (year), the numbers (year, age), and the weights and the derivatives (year, objective).
    """
    # Loaded late, since a simulation needs no shadow prices.
    from scipy import sparse
    from scipy.sparse.linalg import splu

    years, ages = numbers.shape
    efforts = results.effort[:, None]
    fish = stock.per_fish(efforts)
    index = np.arange(years * ages).reshape(years, ages)
    response = stock.recruitment.derivative(results.ssb) if stock.recruitment else np.zeros(years)

    # For each fish, A has one entry for where its survivors go, and one for the recruits that it spawns.
    next_year, counts = closure(years, 1)
    survivors_at = index[next_year][:, stock.ageing.argmax(axis=1)]
    survivors_count = counts[:, None] * stock.ageing.max(axis=1)
    recruiting_year, counts = closure(years, stock.lag)
    recruits_at = index[recruiting_year, 0]
    recruits_count = counts * response
    rows = [index, survivors_at]
    entries = [np.ones((years, ages)), -survivors_count * fish.survival[:, 0]]
    if stock.recruitment:
        rows.append(np.broadcast_to(recruits_at[:, None], index.shape))
        entries.append(-recruits_count[:, None] * fish.spawning[:, 0])
    starts = len(rows) * np.arange(index.size + 1)
    system = sparse.csc_array((np.stack(entries, -1).ravel(), np.stack(rows, -1).ravel(), starts), (index.size,) * 2)
    direct = fish.weighted(weights).swapaxes(1, 2).reshape(index.size, -1)
    prices = splu(system, permc_spec="NATURAL", relax=1, panel_size=1).solve(direct, trans="T")

    change = stock.per_fish_derivative(efforts)
    survivor_prices = (survivors_count[..., None] * prices[survivors_at]).swapaxes(1, 2)
    priced = weights._replace(ssb=weights.ssb + recruits_count[:, None] * prices[recruits_at])
    per_fish = change.weighted(priced) + survivor_prices * change.survival
    return np.asarray((numbers[:, None] * per_fish).sum(axis=-1) + weights.effort)
