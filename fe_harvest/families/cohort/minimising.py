"""SciPy's minimisers, with their iterates in the run's log of iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.optimize import minimize

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import iterations
from fe_harvest.runtime.iteration_log import Iterate


class Minimum(NamedTuple):
    x: Array
    loss: float
    success: bool
    message: str


def minimised(objective: Callable[[Array], tuple[float, Array]], start: Array, method: str, **settings: Any) -> Minimum:
    """Minimise an objective that gives its gradient too. The settings are those of `scipy.optimize.minimize`."""
    options = dict(settings.pop("options"))
    at_start: list[tuple[float, Array]] = []

    def given() -> list[Array | float]:
        at_start.append(objective(start))
        slacks = settings["constraints"]["fun"](start) if "constraints" in settings else 0.0
        return [start, *at_start[0], settings["bounds"], slacks]

    def loss_and_gradient(x: Array) -> tuple[float, Array]:
        return at_start.pop() if at_start and np.array_equal(x, start) else objective(x)

    with iterations.logged(MPI.COMM_SELF, f"{method}, {options}", given) as iteration:
        earlier = iteration.take_earlier() or Iterate(0, {"x": start})
        first_loss = float(at_start[0][0]) if at_start else None
        if iteration.has_ended and not iteration.failure:
            facts = earlier.facts
            # The log also serves a problem that differs by rounding, and the loss must be this one's.
            is_known = facts.get("first_loss") == first_loss and facts["loss"] is not None
            loss = facts["loss"] if is_known else objective(earlier.arrays["x"])[0]
            return Minimum(earlier.arrays["x"], loss, facts["success"], facts["message"])
        steps = earlier.steps

        def after_step(x: Array) -> None:
            nonlocal steps
            steps += 1
            iteration.offer(lambda: Iterate(steps, {"x": x}))

        options["maxiter"] = max(options["maxiter"] - steps, 1)
        first = earlier.arrays["x"]
        found = minimize(
            loss_and_gradient, first, method=method, jac=True, callback=after_step, options=options, **settings
        )
        ending = {"success": bool(found.success), "message": str(found.message)}
        losses = {"first_loss": first_loss, "loss": float(found.fun)}
        iteration.offer(lambda: Iterate(steps, {"x": found.x}, ending | losses))
    return Minimum(found.x, float(found.fun), bool(found.success), str(found.message))
