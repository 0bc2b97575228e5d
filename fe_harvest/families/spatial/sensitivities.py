"""The Lagrangian of a spatial optimum as a function of the parameters, for its sensitivities.

A discounted steady state or cycle is no optimum of its own value. There the change of the unknowns counts too, and
one linear solve gives it.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.analyses.sensitivities import sensitivities
from fe_harvest.families.spatial.discrete.control_rules import Given, Maximising
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.solutions import variation
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.domain import AXES
from fe_harvest.model.fishery import moves_parts, moving_edges
from fe_harvest.numerics.kernel import Expr, evaluate
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.discretisation import Envelope

#: The relative residual of that linear solve.
_ACCURACY = 1e-5


@dataclass(frozen=True)
class EdgeSlopes:
    """A parameter that moves an edge in space acts in jumps, so its derivative is the slope of a fitted line."""

    #: A zone's cut cells count by their share, so few values suffice, over about `zone_span` nodes.
    zone_samples: int = 2
    zone_span: float = 1.0
    #: A comparison in a formula jumps from point to point, and takes more values over a wider span.
    comparison_samples: int = 16
    comparison_span: float = 8.0
    #: The change of the parameter that sweeps such a span is sought in at most so many doublings.
    most_doublings: int = 30


_SETTINGS = EdgeSlopes()


@dataclass
class _Envelope(Envelope):
    solution: Solution
    keeps_start: bool
    jacobian: InvertibleJacobian | None

    def __post_init__(self) -> None:
        model = self.solution.problem.model
        self.parameters = model.parameters
        self.terms = model.terms
        self.is_mean = not model.discount and not model.horizon
        self._rows = self.solution.system().rows(self.solution.unknowns) if self.jacobian else None
        self._rules: Sequence[Given] = ()
        self.here = self._lagrangian(self.solution)

    def _lagrangian(self, at: Solution) -> float:
        weights = at.closure.mean / (at.problem.discount or 1.0) if at.start is None else at.closure.weights
        system = at.system()
        for rule, known in zip(system.rules, self._rules, strict=False):
            # The control law is sought from the optimum's own controls.
            if (
                isinstance(rule, Maximising)
                and isinstance(known, Maximising)
                and rule.terms.points is known.terms.points
            ):
                rule.last = known.last
        self._rules = self._rules or system.rules
        return float(weights @ system.lagrangian(at.unknowns, self.solution.binding))

    def __call__(self, name: str, value: float) -> float:
        with variation.restoring_shape(self.solution.problem, name):
            there = variation.at_parameter(self.solution, name, value, self.keeps_start)
            if self.jacobian:
                inside = self.solution.problem.weights[..., None] > 0
                change = (there.system().rows(there.unknowns) - self._rows) * inside
                step = self.jacobian.step(change, _ACCURACY * self.jacobian.system.norm(change))
                there = replace(there, unknowns=there.unknowns + step)
            return self._lagrangian(there)

    def offsets(self, name: str) -> Array | None:
        model = self.solution.problem.model
        if edges := moving_edges(model, name, {*AXES, *model.measured}):
            reach = _reach(self.solution, name, edges, _SETTINGS.comparison_span)
            return np.linspace(-1, 1, _SETTINGS.comparison_samples) * reach
        if moves_parts(model, name):
            return np.linspace(-1, 1, _SETTINGS.zone_samples) * _reach(self.solution, name, [], _SETTINGS.zone_span)
        return None


def sensitivities_of(solution: Solution, keeps_start: bool = False) -> dict[str, float | None]:
    """Return the sensitivities. If it `keeps_start`, the initial stock is not the model's and no parameter moves it."""
    model = solution.problem.model
    if not model.parameters:
        return {}
    if solution.start is not None or not model.discount:
        return sensitivities(_Envelope(solution, keeps_start, None))
    with closing(barrier_jacobian(solution)) as jacobian:
        return sensitivities(_Envelope(solution, keeps_start, jacobian))


def _reach(solution: Solution, name: str, edges: list[Expr], span: float) -> float:
    """Return the change of the parameter, either way, that sweeps `span` times the nodes that lie along its edges."""
    problem = solution.problem
    model = problem.model
    space = problem.space
    p = problem.model.parameters[name]

    def sides(value: float) -> Array:
        """Return for each edge how far each node lies on its inner side."""
        if edges:
            at = model.at(name, value).values_near(space.x[: space.halo.owned], space.projection)
            return np.column_stack([evaluate(edge, at) + np.zeros(space.halo.owned) for edge in edges])
        drawn = variation.with_parts_at(problem, name, value)[1]
        whole = {False: "domain", True: "shore"}

        def weights(part: str) -> Array:
            points = drawn.points(part)
            return drawn.halo.sum(abs(points.matrix).T @ points.weights)

        return np.column_stack([weights(n) / (weights(whole[drawn.is_boundary(n)]) + 1e-300) for n in parts])

    assert model.domain is not None
    parts = [*model.domain.zones, *model.domain.boundaries]
    here = sides(p)
    step = 1e-4 * (abs(p) or 1.0)
    in_water = [i for i in range(here.shape[1]) if edges or not space.is_boundary(parts[i])]
    rough = abs(variation.neighbour_mean(space, here, np.ones((len(here), 1))) - here)
    for _ in range(_SETTINGS.most_doublings):
        swept = total(space.comm, abs(sides(p + step) - sides(p - step)).sum(axis=0))
        along = np.ones(len(swept))
        along[in_water] = total(space.comm, rough.sum(axis=0))[in_water]
        if np.any((swept > 0) & (swept >= span * along)):
            return step
        step *= 2
    return 1e-4 * (abs(p) or 1.0)
