"""Good and bad years: a normal noise that follows its last value (AR(1)), and is stationary from the start."""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from fe_harvest.numerics.kernel import Expr, Kernel, Numbers, Values
from fe_harvest.numerics.tracing import TRACED


class Noise(NamedTuple):
    name: str
    #: Formulas in parameters.
    sd: Expr
    autocorrelation: Expr
    #: If it is a field: the distance d at which its correlation exp(−(d / range)²) has fallen to 0.37.
    range: float | None = None

    def moments(self, parameters: Values) -> list[Numbers]:
        """Return its deviation and its autocorrelation."""
        return Kernel([self.sd, self.autocorrelation])(parameters, TRACED)

    def of(self, standard: Numbers, parameters: Values) -> Numbers:
        """Return it from independent standard normal numbers z by period: ε = ρ ε_before + sd √(1 − ρ²) z."""
        sd, correlation = self.moments(parameters)
        if not np.any(getval(correlation)) and getval(correlation) is correlation:
            return sd * standard
        fresh = anp.sqrt(1 - correlation**2) * standard
        values = [standard[0]]
        for period in range(1, len(standard)):
            values.append(correlation * values[-1] + fresh[period])
        return sd * anp.stack(values)
