"""An optimality system that keeps its controls and inequalities, as the interior-point method sees it.

Slacks s and multipliers z are scaled to be of order one. A linear control needs no curvature of its own: its bounds
lend it z / s, which vanishes on a singular arc and grows without bound where the control is at a bound.
"""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible
from fe_harvest.families.spatial.solutions.barrier import barrier_weights, level_columns, relaxation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.solvers.interior_point import InteriorPointSettings, Measures


@dataclass(frozen=True)
class StepBounds:
    """How far one step may move the unknowns. Most are projected one by one, lest one node hold up all."""

    #: A step that is shortened as a whole covers this share of the way to a slack of zero.
    to_boundary: float = 0.99
    #: A projected slack or multiplier stops at this share of itself.
    least_left: float = 0.02
    #: A stock that stays positive loses at most this share of itself, or `crossing` of its typical size.
    most_loss: float = 0.8
    crossing: float = 1e-3
    #: No stock, and no level of a mixture, changes by more than this share of its scale.
    trusted: float = 0.3
    #: A guessed control starts at least this share of its size from its bounds.
    room: float = 1e-4


_BOUNDS = StepBounds()
#: Each linear solve leaves this share of the error.
_FORCING = 0.02
#: A multiplier this large, beside a violation above the root of the barrier, shows an inequality that cannot be met.
_UNBOUNDED_PRICE = 1e3


@dataclass(eq=False)
class Point:
    unknowns: Array
    slacks: Array
    #: The residual of the optimality system, which knows no slacks.
    rows: Array
    measures: Measures | None = None


class _Direction(NamedTuple):
    unknowns: Array
    slacks: Array


class KeptControls:
    def __init__(self, guess: Solution, settings: InteriorPointSettings, policy: SolverPolicy) -> None:
        problem = guess.problem
        inequalities = problem.formulation.inequalities
        self.problem = problem
        self.guess = guess
        self.comm = problem.comm
        self.policy = policy
        self.is_guess = settings.is_guess
        self.barrier = settings.first_barrier
        self.system = replace(guess, barrier=self.barrier).system()
        self.least_error = 10 * self.system.rounding

        self._levels = level_columns(problem)
        self.columns = columns = problem.formulation.columns("multiplier")
        #: The multipliers are the last columns, and a slice of them is no copy.
        self._last = slice(len(problem.blocks) - len(columns), None)
        self._weights = problem.weights[:, columns, None]
        is_free = np.array([problem.blocks[c].varies_in_space for c in columns], dtype=bool)[:, None]
        #: Where each inequality applies, and what its summed equation is divided by to give a slack.
        self._applies = ~is_free | (self._weights > 0)
        self._measure = np.where(is_free & self._applies, self._weights, problem.extents[columns, None])
        self._size = problem.magnitudes.profit / problem.extents[columns, None] / problem.typical[columns, None]
        self._barrier_weights = barrier_weights(problem)
        self._price = problem.typical[columns, None] * self._barrier_weights
        self._is_state = np.array([block.kind in ("stock", "total") for block in problem.blocks])[:, None]
        self._relaxed = relaxation(problem) * self._barrier_weights
        is_strict = self._relaxed == 0
        #: A control that is a power's base falls no faster than the stock beside it.
        is_base = np.array([each.subject in problem.magnitudes.emptying for each in inequalities], dtype=bool)[:, None]
        self._least_left = np.where(is_base & is_strict, 1 - _BOUNDS.most_loss, _BOUNDS.least_left)
        #: The slacks that shorten the whole step: floors below which a formula is no number.
        may_cross = [each.is_bound or each.subject in problem.magnitudes.sustained for each in inequalities]
        self._blocks = is_strict & ~np.array(may_cross, dtype=bool)[:, None]

    def start(self) -> Point:
        """Return the guess, centred for the first barrier."""
        x = self.guess.unknowns.copy()
        # A guess need not repeat what is tied.
        tied = [c for c, block in enumerate(self.problem.blocks) if not block.is_field and not block.is_pointwise]
        if tied:
            x[:, tied] = self.system.unpack(self.system.pack(x))[:, tied]
        slacks = self._centred(x)
        return Point(x, slacks, self.system.rows(x))

    def priced(self, point: Point) -> Point:
        """Return a guessed policy with its own costates. Without them the first step would be myopic."""
        columns = self.problem.formulation.columns
        duals = columns("costate", "price")
        rows = np.zeros_like(point.rows)
        rows[:, duals] = point.rows[:, duals]
        held = dict.fromkeys(columns("control"), InteriorPointSettings.regularisations[1])
        with closing(self._jacobian(point, held)) as jacobian:
            point.unknowns[:, duals] += jacobian.step(rows, _FORCING * self.system.norm(rows))[:, duals]
        return self.at_barrier(point, self.barrier)

    def _multipliers(self, x: Array) -> Array:
        return np.asarray(x[:, self._last] / self._price)

    def _gaps(self, rows: Array) -> Array:
        """Return the scaled value g of each inequality."""
        gaps = -self.system.packing.summed(rows)[:, self._last] / self._measure / self._size
        return np.where(self._applies, gaps, 1.0)

    def _centred(self, x: Array) -> Array:
        """Move the unknowns to where z s = barrier, keeping whichever of the two is the larger. Return the slacks."""
        formulation = self.problem.formulation
        root = _BOUNDS.room if self.is_guess else np.sqrt(self.barrier)
        gaps = self._gaps(self.system.rows(x))
        z = self._multipliers(x)
        binds = z > np.maximum(gaps, root)
        slacks = np.where(binds, self.barrier / np.maximum(z, root), np.maximum(gaps, root))
        if self.is_guess:
            # With next to no slack, a limit or a floor that the guess breaks would start at a huge price.
            limits = [i for i, each in enumerate(formulation.inequalities) if not each.is_bound]
            slacks[:, limits] = np.maximum(slacks[:, limits], -gaps[:, limits])
        for control in self.problem.model.controls:
            bounds = {i: each for i, each in enumerate(formulation.inequalities) if each.subject == control.name}
            width = gaps[:, list(bounds)].sum(axis=1) if len(bounds) == 2 else np.inf
            shift = np.zeros_like(x[:, 0])
            for i, bound in bounds.items():
                room = np.minimum(slacks[:, i], width / 2)
                moves = (gaps[:, i] < room) | (binds[:, i] & (shift == 0))
                shift = np.where(moves, bound.inward * (room - gaps[:, i]), shift)
            x[:, formulation.column[control.name]] += shift * self.problem.magnitudes.sizes[control.name]
            for i, bound in bounds.items():
                slacks[:, i] = gaps[:, i] + shift * bound.inward
        slacks = np.where(self._applies & (slacks > 0), slacks, 1.0)
        x[:, self._last] = self.barrier / slacks * self._price
        return slacks

    def at_barrier(self, point: Point, barrier: float, scales: Array | None = None) -> Point:
        """Set the barrier. Stocks and costates may be far from their typical sizes, so they are scaled anew."""
        self.barrier = barrier
        self.system = self.solution(point).system(scales)
        return Point(point.unknowns, point.slacks, self.system.rows(point.unknowns))

    def solution(self, point: Point) -> Solution:
        return replace(self.guess, unknowns=point.unknowns, barrier=self.barrier)

    def _towards(self, point: Point, slacks: Array) -> Array:
        """Return the residual whose multipliers' equations are g + ε z = `slacks`."""
        loosening = self.barrier * self._relaxed * self._multipliers(point.unknowns)
        rows = point.rows.copy()
        rows[:, self._last] += self._weights * self._size * (slacks - loosening)
        return rows

    def measures(self, point: Point) -> Measures:
        if point.measures is None:
            z = self._multipliers(point.unknowns)
            shares = self._weights / self.problem.extents[self.columns, None]
            off_centre = total(self.comm, np.sum(shares * (z * point.slacks - self.barrier) ** 2)) / z.shape[2]
            error = np.hypot(self.system.norm(self._towards(point, point.slacks)), np.sqrt(off_centre))
            infeasibility = self.system.norm(point.rows * self._is_state)
            point.measures = Measures(infeasibility, float(error), self._loss(point, shares))
        return point.measures

    def _loss(self, point: Point, shares: Array) -> float:
        """Return minus the mean of profit + barrier · Σ (ln s − ε z² / 2), as a share of the profit in play."""
        if not self.problem.formulation.is_optimisation:
            return 0.0
        terms = np.log(point.slacks) - self._relaxed * self._multipliers(point.unknowns) ** 2 / 2
        of_barrier = self.barrier * total(self.comm, np.sum(shares * self._barrier_weights * terms, axis=(0, 1)))
        profit = self.system.objective(point.unknowns) / self.problem.magnitudes.profit
        return -float(np.average(profit + of_barrier, weights=self.system.closure.weights))

    def _jacobian(self, point: Point, regularisations: dict[int, float]) -> InvertibleJacobian:
        """Return the Jacobian with the barrier's terms, and with a penalty on moving each of these columns."""
        problem = self.problem
        ratios = point.slacks / self._multipliers(point.unknowns) + self.barrier * self._relaxed
        ratios *= -self._size / self._price
        diagonal = {column: ratios[:, i] for i, column in enumerate(self.columns)}
        for column, weight in regularisations.items():
            curvature = problem.magnitudes.profit / problem.extents[column] / self.system.scales[column] ** 2
            diagonal[column] = np.array(weight * curvature)
        return InvertibleJacobian(self.system, point.unknowns, diagonal, self.policy, self._levels)

    def direction(self, point: Point, regularisation: float, ascends: bool) -> _Direction | None:
        formulation = self.problem.formulation

        def rows() -> Array:
            """They are made for each use, since on a large mesh each copy of a path counts."""
            return self._towards(point, self.barrier / self._multipliers(point.unknowns))

        penalties = dict.fromkeys(formulation.columns("control", "stock"), regularisation)
        # A mixture's level that is out of use hardly matters, and Newton's step in it would be wild.
        penalties |= dict.fromkeys(self._levels, regularisation + np.sqrt(self.barrier))
        with closing(self._jacobian(point, penalties)) as jacobian:
            if ascends and formulation.is_optimisation and not self._curves_downwards(jacobian, rows()):
                return None
            step = jacobian.step(rows(), _FORCING * self.measures(point).error)
        z = self._multipliers(point.unknowns)
        of_slacks = (self.barrier - point.slacks * self._multipliers(step)) / z - point.slacks
        return _Direction(step, np.where(self._applies, of_slacks, 0.0))

    def _curves_downwards(self, jacobian: InvertibleJacobian, rows: Array) -> bool:
        """Return whether the part of the step that keeps to the constraints has negative curvature."""
        problem = self.problem
        primal = problem.formulation.columns("costate", "price", "control")
        gradient = np.zeros_like(rows)
        gradient[:, primal] = rows[:, primal]
        tangent = jacobian.step(gradient, _FORCING * self.system.norm(gradient))
        moves = tangent[:, [problem.formulation.column[problem.blocks[c].dual] for c in primal]]
        curvature = np.einsum("nct,nct,t->", moves, rows[:, primal], self.system.closure.weights)
        return bool(total(self.comm, curvature) <= 0)

    def trusted_length(self, point: Point, direction: _Direction) -> float:
        stocks = slice(self.problem.count)
        sizes = np.maximum(self.system.scales[stocks, None], abs(point.unknowns[:, stocks]))
        change = largest(self.comm, abs(direction.unknowns[:, stocks]) / sizes)
        for column in self._levels:
            acts = self.problem.weights[:, column] > 0
            change = max(change, largest(self.comm, abs(direction.unknowns[acts, column])) / self.system.scales[column])
        return _BOUNDS.trusted / max(change, _BOUNDS.trusted)

    def longest_length(self, point: Point, direction: _Direction, projects: bool) -> float:
        falls = -direction.slacks / point.slacks
        if projects:
            falls *= self._blocks
        else:
            falls = np.maximum(falls, -self._multipliers(direction.unknowns) / self._multipliers(point.unknowns))
        reach = largest(self.comm, np.where(self._applies, falls, 0.0))
        return min(1.0, max(_BOUNDS.to_boundary, 1 - self.barrier) / max(reach, TINY))

    def moved(self, point: Point, direction: _Direction, length: float) -> Point:
        problem = self.problem
        column = problem.formulation.column
        x = point.unknowns + length * direction.unknowns
        x[:, self._last] = np.maximum(x[:, self._last], _BOUNDS.least_left * point.unknowns[:, self._last])
        unprojected = point.slacks + length * direction.slacks
        slacks = np.maximum(unprojected, self._least_left * point.slacks)
        # A control stops short of its bound as its slack does.
        for i, each in enumerate(problem.formulation.inequalities):
            if each.is_bound and not self._relaxed[i]:
                x[:, column[each.subject]] += (slacks[:, i] - unprojected[:, i]) * self._size[i] * each.inward
        # Collocation may undershoot where a stock collapses, so it may cross zero slowly if its formulas allow.
        magnitudes = problem.magnitudes
        may_cross = () if magnitudes.is_recovered and self.is_guess else magnitudes.regular_at_floor
        for name in magnitudes.positive:
            before = point.unknowns[:, column[name]]
            crossing = self.barrier if name in problem.floors else _BOUNDS.crossing
            least_fall = crossing * magnitudes.harvested[name] if name in may_cross else 0.0
            fall = np.maximum(_BOUNDS.most_loss * abs(before), least_fall)
            x[:, column[name]] = np.maximum(x[:, column[name]], before - fall)
        return Point(x, slacks, self.system.rows(x))

    def infeasibility(self, point: Point) -> Infeasible | None:
        """Return the error for an inequality that is out of reach. Only a limit or a floor of the case's can be."""
        formulation = self.problem.formulation
        gaps = self._gaps(point.rows)
        z = self._multipliers(point.unknowns)
        own_floors = [each.name for each in self.problem.model.species if each.floor is not None]
        found = None
        for i, each in enumerate(formulation.inequalities):
            violation = -smallest(self.comm, gaps[:, i])
            price = largest(self.comm, z[:, i] * (gaps[:, i] < 0))
            is_chosen = each.is_whole or (each.subject in own_floors and formulation.looks_ahead and found is None)
            if is_chosen and violation > np.sqrt(self.barrier) and price > _UNBOUNDED_PRICE:
                found = Infeasible(each.key, violation * float(self._size[i, 0]))
        return found
