"""A rule of free shape: straight lines between knots, which lie where the quantity that it sees is found."""

from collections.abc import Mapping

import numpy as np
import ufl

from fe_harvest.numerics.kernel import Expr, symbol
from fe_harvest.numerics.parallel import Array

_KNOTS = 12
#: The share of what is seen that lies beyond each end. The effort stays level there.
_BEYOND = 0.002


class Knots:
    """The names of one control's knots: their places and their efforts, and that of what the rule sees."""

    def __init__(self, control: str) -> None:
        self.places = [f"@place {control} {i}" for i in range(_KNOTS)]
        self.efforts = [f"@knot {control} {i}" for i in range(_KNOTS)]
        self.seen = f"@sees {control}"

    def formula(self, sees: Expr) -> Expr:
        places = [symbol(name) for name in self.places]
        efforts = [symbol(name) for name in self.efforts]
        formula = efforts[0]
        for i in range(1, _KNOTS):
            share = ufl.max_value(0.0, ufl.min_value(1.0, (sees - places[i - 1]) / (places[i] - places[i - 1])))
            formula = formula + (efforts[i] - efforts[i - 1]) * share
        return formula

    def constant(self, effort: float) -> dict[str, float]:
        return dict(zip(self.places, map(float, range(_KNOTS)), strict=True)) | dict.fromkeys(self.efforts, effort)

    def shape(self, settings: Mapping[str, float]) -> Array:
        """Return the places and the efforts, as two rows."""
        return np.array([[settings[name] for name in names] for names in (self.places, self.efforts)])

    def placed(self, settings: Mapping[str, float], seen: Array) -> dict[str, float]:
        """Return the same rule on knots halfway between the quantiles of what was seen and even steps."""
        quantiles = np.quantile(seen, np.linspace(_BEYOND, 1 - _BEYOND, _KNOTS))
        low = min(quantiles[0], seen[0].mean())
        high = max(quantiles[-1], seen[0].mean(), low + 1e-3 * (abs(low) or 1.0))
        quantiles[[0, -1]] = low, high
        places = (quantiles + np.linspace(low, high, _KNOTS)) / 2
        efforts = np.interp(places, *self.shape(settings))
        return dict(zip([*self.places, *self.efforts], [*places.tolist(), *efforts.tolist()], strict=True))
