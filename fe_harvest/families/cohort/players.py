"""Who owns which fleets of a cohort model, and what each owner earns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fe_harvest.families.cohort.fishery import REVENUE, Fishery
from fe_harvest.model.profit_shares import average_revenues, players_of, without
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, symbol
from fe_harvest.numerics.parallel import Array


class Player(NamedTuple):
    name: str
    #: Whether each fleet is theirs, and the fishery with their earnings for its profit.
    fleets: Array
    fishery: Fishery


def with_earnings_of(fishery: Fishery, fleets: Sequence[int], common_share: float) -> Fishery:
    """Return the fishery whose profit is that of these fleets, with this share of what belongs to no fleet.

    What landings or efforts add to the top-level profit goes to the fleets, each by its part of them.
    """
    common = fishery.common_profit
    variables = dict(fishery.variables)
    landed = sorted(n for n in names_in(common) if n in variables and variables[n].kind not in ("ssb", "biomass"))
    averages = {REVENUE: 1.0} | average_revenues(common, landed, fishery.parameters)
    earnings: Expr = common_share * without(common, landed) - sum((fishery.fleets[f].cost for f in fleets), ZERO)
    for name, average in averages.items():
        whole = fishery.variables[name]
        for fleet in (f for f in fleets if whole.fleet in (None, f)):
            own = f"@{name} of fleet {fleet}"
            variables[own] = whole._replace(fleet=fleet)
            earnings += average * symbol(own)
    return replace(fishery, variables=variables, objective=earnings)


def players_in(fishery: Fishery, required: bool) -> list[Player]:
    names = players_of({fleet.name: fleet.player for fleet in fishery.fleets}, required)
    owns = [np.array([fleet.player == name for fleet in fishery.fleets]) for name in names]
    return [
        Player(name, fleets, with_earnings_of(fishery, np.flatnonzero(fleets).tolist(), 1 / len(names)))
        for name, fleets in zip(names, owns, strict=True)
    ]
