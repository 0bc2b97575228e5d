"""What the stocks that are left at the horizon are worth."""

import warnings

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from fe_harvest.errors import SolverError
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.terms import SHEARED, averaged
from fe_harvest.numerics.kernel import Kernel, Numbers
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.tracing import TRACED


class StatedTerminal:
    """The case's `terminal`, integrated over age and water. `share` is that of a full step which the last one lasts."""

    def __init__(self, scheme: Scheme, horizon: float, share: float) -> None:
        model = scheme.model
        self._scheme = scheme
        self._move = (share * scheme.step / 2, horizon - scheme.step / 2 * min(1.0, horizon / scheme.step))
        # After a short step the youngest cohort is narrower than a cell, and the oldest has not quite left.
        edges = np.clip((np.arange(scheme.cells + 2) - 1 + share) * scheme.step, 0, scheme.oldest)
        self._widths = np.diff(edges)
        self._known = scheme.at_ages(edges[:-1] + self._widths / 2, self._widths) | {SHEARED: 0.0}
        self._known |= scheme.clock(horizon - scheme.step * share / 2, 0.0, is_long_run=False)
        self._known |= {control.name: 0.0 for control in model.controls}
        self._kernel = Kernel([averaged(model.terminal, {*scheme.names, *model.totals, *model.integrals})])
        self._arguments = (scheme, horizon, share)

    def __reduce__(self) -> tuple[type, tuple[Scheme, float, float]]:
        """Let another rank build its own, since a compiled formula cannot be sent."""
        return StatedTerminal, self._arguments

    def _over_age(self, density: Numbers) -> Numbers:
        return anp.dot(density + np.zeros((1, self._scheme.nodes, len(self._widths))), self._widths)[..., None]

    def _own_part(self, stocks: list[Numbers]) -> Numbers:
        scheme = self._scheme
        values = dict(self._known)
        for s, name in enumerate(scheme.names):
            values[name] = anp.maximum(anp.concatenate([stocks[s], stocks[s][:, -1:]], axis=1), -scheme.noise)[None]
        (density,) = self._kernel(values | scheme.totals(values, self._over_age), TRACED)
        return anp.dot(self._over_age(density)[0, :, 0], scheme.habitat.volumes)

    def worth(self, leaving: list[Array]) -> float:
        """Return that of what leaves the last step, which has half of that step still to move."""
        worth = float(total(self._scheme.comm, float(self._own_part(self._scheme.move(leaving, *self._move)))))
        if not np.isfinite(worth):
            raise SolverError("terminal is not a finite number for the stocks that are left")
        return worth

    def prices(self, leaving: list[Array]) -> list[Array]:
        """Return the derivatives of `worth`."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Autograd warns of a worth that does not depend on the stocks.
            warnings.simplefilter("ignore")
            pull_back, _ = make_vjp(self._own_part)(self._scheme.move(leaving, *self._move))
            return self._scheme.move_transposed(list(pull_back(1.0)), *self._move)
