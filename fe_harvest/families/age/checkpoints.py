"""The checkpoint of a steady state."""

from collections.abc import Callable

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.rows import controls_from_rows, to_rows
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.runtime import journal

#: The key of the profit scale among a checkpoint's facts.
PROFIT_SCALE = "money"


def checkpointed_state(name: str, scheme: Scheme, solve: Callable[[], Optimum]) -> Optimum:
    """Return the steady state that an earlier attempt at this run saved, or else that of `solve`."""
    saved = journal.checkpoint(name, of_any_format=True)
    if saved is None:
        state = solve()
    else:
        facts = saved.facts
        cycle = Cycle(scheme)
        cycle.discount = scheme.model.discount
        cycle.layout.calibrate(facts[PROFIT_SCALE])
        if cycle.limits:
            cycle.limits.restore(facts["limits"])
        controls = controls_from_rows(cycle, saved.rows(scheme.habitat))
        state = Optimum(
            cycle, controls, cycle.value(controls), facts["residual"], facts["iterations"], facts[PROFIT_SCALE]
        )
        if not saved.is_seed:
            return state
        state = best_state(scheme, scheme.model.discount, state)
    facts = {"residual": state.residual, "iterations": state.iterations, PROFIT_SCALE: state.profit_scale}
    facts["limits"] = state.functional.limits and state.functional.limits.facts()
    journal.hold(name, scheme.habitat, lambda: (facts, to_rows(state.controls, scheme.nodes)))
    return state
