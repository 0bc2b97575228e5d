"""What a model's structure says about its optimum, and about the method that can find it."""

from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model.fishery import Model
from fe_harvest.model.spatial_form import timing, varies_in_space
from fe_harvest.numerics.kernel import derivative, names_in
from fe_harvest.numerics.parallel import anywhere

#: A stock is below its floor by more than this share of its size.
_BELOW_FLOOR = 1e-6


def is_constrained(model: Model) -> bool:
    """Return whether the case has a limit, its own floor, a tied control, or a capacity that follows the stock."""
    unknowns = {*(species.name for species in model.species), *model.integrals}
    bounds = [bound for control in model.controls for bound in (control.lower, control.upper) if bound is not None]
    is_tied = any(not varies_in_space(model, control) or timing(control) != "time" for control in model.controls)
    has_floor = any(species.floor is not None for species in model.species)
    return bool(model.limits or has_floor or is_tied or names_in(*bounds) & unknowns)


def needs_inequalities(problem: DiscreteProblem) -> bool:
    """Return whether the controls cannot be eliminated point by point, or a floor may be reached."""
    return bool(is_constrained(problem.model) or problem.magnitudes.linear or problem.magnitudes.exhaustible)


def has_control_law(problem: DiscreteProblem) -> bool:
    """Return whether the long run is a root of the canonical system, with its controls eliminated."""
    model = problem.model
    return not (is_constrained(model) or problem.magnitudes.linear or model.period or model.trend)


def breaks_floor(solution: Solution) -> bool:
    """Return whether a solution found without the default floors takes a stock below one."""
    problem = solution.problem
    return bool(set(problem.negative_stocks(solution.unknowns, _BELOW_FLOOR)) & set(problem.magnitudes.exhaustible))


def reaches_floor(solution: Solution) -> bool:
    """Return whether a floor of a stock binds anywhere, in a solution that keeps its inequalities."""
    problem = solution.problem
    floors = [each.subject in problem.magnitudes.exhaustible for each in problem.formulation.inequalities]
    return anywhere(solution.problem.comm, solution.binding[:, floors] > 0.5)


def require_optimum(problem: DiscreteProblem) -> None:
    """A linear control without a bound would jump to infinity, unless something else holds it back."""
    model = problem.model
    curved = {name for name in model.integrals if name in names_in(derivative(model.profit, name))}
    held = curved | {limit.total for limit in model.limits if not limit.per_period}
    for control in (control for control in model.controls if control.name in problem.magnitudes.linear):
        counted = {name for name in held for share in model.integrals[name] if control.name in names_in(share.density)}
        sides = [side for side, bound in (("min", control.lower), ("max", control.upper)) if bound is None]
        is_one_number = timing(control) == "constant" and (model.domain is None or "space" not in control.varies)
        if "min" in sides or (sides and not counted and not is_one_number):
            raise InputError(
                f"controls.{control.name} has no `{'` and no `'.join(sides)}`. Profit and removal are linear in it, so "
                f"the best {control.name} runs to its bounds, and without one there is no optimum. Give it the "
                f'bound, or add a quadratic cost to its profit, such as "- 0.01 * {control.name}^2"'
            )
