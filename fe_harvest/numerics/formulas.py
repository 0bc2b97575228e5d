"""Named formulas on a batch of simulations, with the transpose of their derivative.

A value for the whole water is shaped (batch), and all ranks have it. A field is shaped (owned node, batch).
"""

import functools
from collections.abc import Collection, Mapping

import numpy as np

from fe_harvest.numerics.kernel import Expr, Kernel, Numbers, SparseKernel, Values, derivative, names_in
from fe_harvest.numerics.parallel import Comm, total


def add_to(sums: Values, more: Values) -> Values:
    """Add each of `more` to the entry of the same name, and return the sums."""
    for name, each in more.items():
        sums[name] = sums[name] + each if name in sums else each
    return sums


def product(weight: Numbers, slope: Numbers) -> Numbers:
    """Return weight · slope, where a weight of 0 silences a slope that is no number, such as a root's at 0."""
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, 0.0, weight * slope)


class Formulas:
    """`variables` are the names in which derivatives are wanted."""

    def __init__(self, formulas: Mapping[str, Expr], variables: Collection[str]) -> None:
        self.formulas = dict(formulas)
        self.names = names_in(*formulas.values())
        self.variables = sorted(self.names & set(variables))
        self._kernel = Kernel(list(formulas.values()))

    def __call__(self, values: Values) -> Values:
        return dict(zip(self.formulas, self._kernel(values), strict=True))

    @functools.cached_property
    def derivatives(self) -> SparseKernel:
        """By formula and variable."""
        pairs = ((key, name) for key in self.formulas for name in self.variables)
        return SparseKernel({(key, name): derivative(self.formulas[key], name) for key, name in pairs})

    def pullback(self, comm: Comm, values: Values, weights: Values) -> Values:
        """Return the derivatives in the variables of the weighted sum of the formulas."""
        pulled: Values = {}
        for (key, name), slope in self.derivatives(values).items():
            if key in weights:
                part = product(weights[key], slope)
                is_summed = np.ndim(part) > np.ndim(values[name])
                add_to(pulled, {name: total(comm, part.sum(axis=0)) if is_summed else part})
        return pulled
