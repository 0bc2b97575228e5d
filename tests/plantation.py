"""A stand that is planted and cut at a bounded rate, with its optimum by quadrature.

Trees do not interact, so each cohort is cut at the full rate from its own best age on.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import fe_harvest as fh

OLDEST, PLANTING_COST = 120, 10


class Plantation(NamedTuple):
    discount: float
    growth: float
    fastest_cut: float
    mortality: float

    def case(self, cells, **keys):
        cut = {"min": 0, "max": self.fastest_cut, "removal": {"n": "cut * n"}, "profit": "volume * cut * n"}
        return fh.Case(
            model="age",
            discount=self.discount,
            age={"max": OLDEST, "cells": cells},
            definitions={"volume": f"500 * (1 - exp(-{self.growth} * a))^3"},
            species={"n": {"initial": "exp(-a / 30)", "mortality": self.mortality}},
            controls={
                "cut": cut,
                "plant": {"min": 0, "max": 1, "stocking": {"n": "plant"}, "cost": f"{PLANTING_COST} * plant"},
            },
            **keys,
        )

    def volume(self, age):
        return 500 * (1 - np.exp(-self.growth * age)) ** 3

    def timber(self, start, end, discount):
        """What a tree yields if it is cut between these ages, valued at the first. The volume is four exponentials."""
        powers = self.growth * np.arange(4)
        rates = self.fastest_cut + self.mortality + discount + powers
        terms = np.array([1, -3, 3, -1]) * np.exp(-powers * start) * -np.expm1(-rates * (end - start)) / rates
        return 500 * self.fastest_cut * terms.sum()

    def cutting_age(self, end=OLDEST):
        """Where a tree is worth its volume, if it must be cut by the age `end`."""

        def waiting(age):
            return self.timber(age, end, self.discount) - self.volume(age)

        return brentq(waiting, 0, end, xtol=1e-12) if waiting(0) > 0 else 0.0

    def steady_profit(self):
        age = self.cutting_age()
        if self.worth(0, OLDEST) < PLANTING_COST:
            return 0.0
        return np.exp(-self.mortality * age) * self.timber(age, OLDEST, 0) - PLANTING_COST

    def worth(self, age, end):
        start = max(age, self.cutting_age(end))
        return np.exp(-(self.discount + self.mortality) * (start - age)) * self.timber(start, end, self.discount)

    def constant_value(self, cut, planted):
        """For ever, if trees of all ages are cut at one rate."""
        stand = self._replace(fastest_cut=cut)
        standing = quad(lambda a: np.exp(-a / 30) * stand.timber(a, OLDEST, self.discount), 0, OLDEST)[0]
        return standing + planted * (stand.timber(0, OLDEST, self.discount) - PLANTING_COST) / self.discount

    def value(self, horizon=None):
        """Of the trees that stand at first, and of those that are worth planting."""
        left, accuracy = horizon or np.inf, {"epsrel": 1e-8, "limit": 200}
        standing = quad(lambda a: np.exp(-a / 30) * self.worth(a, min(OLDEST, a + left)), 0, OLDEST, **accuracy)[0]

        def planted(t):
            return np.exp(-self.discount * t) * max(0, self.worth(0, min(OLDEST, left - t)) - PLANTING_COST)

        return standing + (quad(planted, 0, horizon, **accuracy)[0] if horizon else planted(0) / self.discount)
