"""The derivative of the value in each parameter.

The Lagrangian is stationary at an optimum, so d value / dp = ∂L/∂p with the stocks, costates and multipliers held
(the envelope theorem). That partial derivative is a difference of two evaluations of L, and needs no solve.
"""

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.kernel import names_in
from fe_harvest.problem.discretisation import Envelope
from fe_harvest.runtime import journal

#: The relative step of a difference, which balances truncation and rounding.
_STEP = 1e-6
#: Keys that only set the discretisation.
_NUMERICAL = ("domain.size", "domain.shore_size", "domain.simplify")


def sensitivities(envelope: Envelope) -> dict[str, float | None]:
    """Return the derivative in each parameter, or None with a note where there is none."""
    found: dict[str, float | None] = {}
    for name in envelope.parameters:
        journal.say(f"differentiating the value in {name}", routine=True)
        try:
            found[name] = _derivative(envelope, name)
        except (InputError, SolverError) as error:
            found[name] = None
            journal.note(f"The value has no derivative in {name}: {error}.")
    return found


def _derivative(envelope: Envelope, name: str) -> float:
    level = envelope.parameters[name]
    users = [key for key, term in envelope.terms.items() if name in names_in(term) and not key.startswith(_NUMERICAL)]
    if not users:
        return 0.0
    if envelope.is_mean and {"discount", "discount_factor"} & set(users):
        raise InputError("with any discount it would be a sum and no longer a mean")
    offsets = envelope.offsets(name)
    if offsets is None:
        step = _STEP * (abs(level) or 1.0)
        return (envelope(name, level + step) - envelope.here) / step
    values = [envelope(name, level + offset) for offset in offsets]
    return float(np.polyfit(offsets, values, 1)[0])
