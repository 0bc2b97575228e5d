"""Each kind of random model, with its oracle and the rule that judges an answer."""

from collections.abc import Callable
from dataclasses import dataclass

from . import dynamic_programming, models, spatial_models, transcription

RELATIVE_FLOOR = 1e-6  # of the value: a difference this small is never wrong
ABSOLUTE_FLOOR = 1e-9  # of the model's worth, for optima at or near 0


@dataclass(frozen=True)
class Kind:
    draw: Callable  # seed → model
    optimum: Callable  # model → Estimate
    lower_bound_only: bool

    def is_right(self, model, answer, oracle):
        allowed = answer.error + oracle.error + RELATIVE_FLOOR * abs(oracle.value) + ABSOLUTE_FLOOR * model.worth
        shortfall = oracle.value - answer.value
        return (shortfall if self.lower_bound_only else abs(shortfall)) <= allowed


KINDS = {
    "well-mixed": Kind(models.well_mixed, dynamic_programming.optimum, lower_bound_only=False),
    "spatial": Kind(spatial_models.spatial, transcription.optimum, lower_bound_only=True),
}
