"""How large a stock the water bears, so that the search for a steady state does not depend on the initial stock.

From too small a start Newton's method finds the empty sea or the unstable threshold of a stock with an Allee effect.
"""

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.scheme.scheme import Scheme

#: The multiples of its initial density that are tried for each species, from the largest down.
_MULTIPLES = np.logspace(12, -12, 49)


def capacity_multiples(scheme: Scheme) -> list[float]:
    """Return for each species the multiple of its initial density above which it no longer replaces itself.

    That is under the least harvest. It is 1 for a species that shrinks at every density, or grows at the greatest.
    """
    cycle = Cycle(scheme)
    controls = cycle.layout.start(guessed=False)
    stocks = scheme.seed_stocks()

    def grows(s: int, multiple: float) -> bool:
        scaled = [multiple * stock if i == s else stock for i, stock in enumerate(stocks)]
        with np.errstate(all="ignore"):
            return cycle.grows(s, scheme.guess(cycle.window, scaled, controls), controls)

    multiples = []
    for s in range(len(stocks)):
        first = next((i for i, multiple in enumerate(_MULTIPLES) if grows(s, multiple)), 0)
        multiples.append(float(_MULTIPLES[first - 1]) if first else 1.0)
        stocks[s] = multiples[-1] * stocks[s]
    return multiples
