"""Pontryagin's maximum principle along a solution, over each control's whole range.

The optimality system only makes the Hamiltonian stationary. Here each control is tried at other levels, with the stocks
and prices held. What the best of them adds is, to first order, what short pulses to that level would gain.
"""

from collections.abc import Iterator

import numpy as np

from fe_harvest.analyses.checks import maximum_principle_check
from fe_harvest.families.spatial.equations.formulation import formulation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.fishery import Control, Model
from fe_harvest.model.restating.formulas import totals_following, with_others_mixed, written_out
from fe_harvest.model.restating.shape import tried_levels
from fe_harvest.model.spatial_form import inequalities, varies_in_space
from fe_harvest.numerics.kernel import ZERO, Expr, Values, comparisons_in, derivative, evaluate, names_in, symbol
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.problem.summaries import Check


def maximum_principle(solution: Solution) -> Check:
    weights = solution.closure.mean if solution.start is None else solution.closure.weights
    gains = {name: float(weights @ gaps) for name, gaps in _gaps(solution)}
    return maximum_principle_check(gains, solution.value_scale, solution.barrier_error)


def _gaps(solution: Solution) -> Iterator[tuple[str, Array]]:
    """Yield for each control that may pulse how far the Hamiltonian lies below its greatest value at each time."""
    problem = solution.problem
    model = problem.model.with_stated_controls
    space = problem.space
    hamiltonians = formulation(model, space.dimension, space.degree, "eliminated").hamiltonians
    for rule, values in problem.evaluated(problem.rules(), solution.unknowns, solution.closure):
        points = rule.terms.points
        shape = (len(points.x), len(solution.closure.times))
        for control in (each for each in model.controls if each.on == rule.terms.part and "time" in each.varies):
            hamiltonian, slacks = _at_other_levels(model, control, hamiltonians[control.on].expression)
            if _is_straight(hamiltonian, control.name):
                continue
            tried, taken, effort = with_others_mixed(problem.model, control.name, hamiltonian)
            slacks = [with_others_mixed(problem.model, control.name, slack)[0] for slack in slacks]
            size = largest(problem.comm, abs(evaluate(effort, values))) or problem.magnitudes.sizes.get(control.name, 1)
            here = evaluate(taken, values)
            is_free = varies_in_space(model, control)
            best = np.zeros(shape if is_free else shape[1])
            for level in tried_levels(tried, control, size, values, 2 if space.dimension < 2 else 4):
                there: Values = values | {control.name: level}
                gain = np.broadcast_to(evaluate(tried, there) - here, shape)
                for slack in slacks:
                    gain = np.where(evaluate(slack, there) >= 0, gain, 0.0)
                best = np.fmax(best, gain if is_free else total(problem.comm, points.weights @ gain))
            yield control.name, total(problem.comm, points.weights @ best) if is_free else best


def _at_other_levels(model: Model, control: Control, hamiltonian: Expr) -> tuple[Expr, list[Expr]]:
    """Return the Hamiltonian, and the slacks of limits that another level must keep.

    In a water the totals are held at their prices. A well-mixed model's totals jump with the control.
    """
    if model.domain is not None:
        return hamiltonian, []
    following = totals_following(model, control.name)
    limits = [each for each in inequalities(model, {}) if each.is_whole and each.subject in following]
    charges = sum((symbol(each.multiplier) * each.slack for each in limits if each.timing == "period"), ZERO)
    slacks = [written_out(each.slack, model, following) for each in limits if each.timing == "time"]
    return written_out(hamiltonian + charges, model, following), slacks


def _is_straight(hamiltonian: Expr, control: str) -> bool:
    """Return whether it is linear in the control, so that the multipliers of its bounds have settled the matter."""
    return control not in names_in(derivative(hamiltonian, control), *comparisons_in(hamiltonian))
