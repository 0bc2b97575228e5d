"""A primal-dual interior-point method, for systems that keep their controls and inequalities.

Each inequality g ≥ 0 has a slack s and a multiplier z, scaled to be of order one. Newton's method is applied to

    the optimality system,   g − s = 0,   z s = barrier,

while the barrier falls to nothing. A linear control needs no curvature of its own: its bounds lend it z / s, which
vanishes on a singular arc and grows without bound where the control is at a bound.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible
from fe_harvest.families.spatial.solutions.barrier import relaxation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class InteriorPointSettings:
    #: The first barrier. A large one forgets a poor guess, and a small one makes use of a good one.
    first_barrier: float
    #: The weight of a penalty on changing the controls, to begin with. It makes the first steps a gradient ascent.
    regularisation: float = 0.0
    #: Whether each step is checked to lead uphill, which costs a second linear solve.
    ascends: bool = False
    most_steps: int = 80
    #: Whether it starts from a policy alone, without costates.
    is_guess: bool = False


#: For a plain guess; for one that aims at a kind of optimum; for an earlier run; for the solution on a coarser grid.
COLD = InteriorPointSettings(first_barrier=3e-2, regularisation=1.0, ascends=True, most_steps=200, is_guess=True)
GUIDED = InteriorPointSettings(first_barrier=3e-3, regularisation=1.0, ascends=True, most_steps=120, is_guess=True)
SEEDED = InteriorPointSettings(first_barrier=1e-3, regularisation=0.1, ascends=True, most_steps=200)
WARM = InteriorPointSettings(first_barrier=1e-4)

#: The barrier falls once the residual is below this many times itself, and below the second number.
_CENTRED, _ROUGH = 10.0, 0.03
#: It then falls to the lesser of this share of itself and this power.
_FALL, _POWER = 0.15, 1.4
#: Below this barrier, the next one gets so many steps.
_SMALL_BARRIER, _POLISHING_STEPS = 3e-6, 20
#: The method fails once so many steps move the residual by less than this share.
_STALLED_STEPS, _LEAST_PROGRESS = 12, 0.01
#: It also fails once a residual of order one has grown by this factor, unless it ascends: that often comes back.
_DIVERGED = 100.0
#: A step that is shortened covers this share of the way to a slack or a multiplier of zero.
_TO_BOUNDARY = 0.99
#: Multipliers and most slacks shorten no step, lest one node hold up all. Each stops at this share of itself.
_MOST_FALL = 0.02
#: A stock that stays positive loses at most the first share of itself in a step, or the second of its typical size.
_MOST_LOSS, _CROSSING = 0.8, 1e-3
#: The iteration is cycling if this many steps have not lowered the residual.
_PATIENCE = 6
#: A guessed control is at least this share of its size from its bounds.
_ROOM = 1e-4
#: No stock changes in one step by more than this share of its scale.
_TRUSTED = 0.3
#: A step that multiplies the residual by more than this is halved, at most this many times.
_WORSENING, _HALVINGS = 10.0, 12
#: The regularisation changes by this factor, between these limits.
_ADAPTING, _LEAST_REGULARISATION, _MOST_REGULARISATION = 4.0, 1e-4, 1e8
#: Steps shorter than the first share raise the regularisation, and those longer than the second lower it.
_SHORT, _LONG = 0.5, 0.9
#: Each linear solve leaves this share of the residual.
_FORCING = 0.02
#: A multiplier this large, beside a violation above the root of the barrier, shows an inequality that cannot be met.
_UNBOUNDED_PRICE = 1e3


class _Iteration:
    def __init__(self, guess: Solution, settings: InteriorPointSettings, policy: SolverPolicy) -> None:
        self.problem = problem = guess.problem
        self.guess, self.comm, self.settings = guess, problem.comm, settings
        self.system = replace(guess, barrier=settings.first_barrier).system()
        self.policy = policy
        self.barrier, self.regularisation = settings.first_barrier, settings.regularisation
        self.columns = columns = problem.formulation.columns("multiplier")
        self._weights = problem.weights[:, columns, None]
        is_free = np.array([problem.blocks[c].varies_in_space for c in columns], dtype=bool)[:, None]
        #: Where each inequality applies, and what its summed equation is divided by to give a slack.
        self._applies = ~is_free | (self._weights > 0)
        self._measure = np.where(is_free & self._applies, self._weights, problem.extents[columns, None])
        self._price = problem.typical[columns, None]
        self._size = problem.magnitudes.profit / problem.extents[columns, None] / self._price
        # A guess need not repeat what is tied.
        self.x = guess.unknowns.copy()
        packed = [c for c, block in enumerate(problem.blocks) if not block.is_field and not block.is_pointwise]
        self.x[:, packed] = self.system.unpack(self.system.pack(self.x))[:, packed]
        self._is_state = np.array([block.kind in ("stock", "total") for block in problem.blocks])[:, None]
        self._relaxed = relaxation(problem)
        #: The residuals at each barrier.
        self._errors: dict[float, list[float]] = {}
        is_bound = np.array([each.key.startswith("controls.") for each in problem.formulation.inequalities])
        is_curved = [each.subject in problem.magnitudes.emptying for each in problem.formulation.inequalities]
        #: A control that is a power's base falls no faster than the stock beside it.
        self._least_left = np.where(np.array(is_curved)[:, None] * (1 - self._relaxed), 1 - _MOST_LOSS, _MOST_FALL)
        #: The slacks that shorten the whole step: floors below which a formula is no number.
        self._blocks = (1 - self._relaxed) * ~is_bound.astype(bool)[:, None]
        self.slack = self._centre()
        self.rows = self.system.rows(self.x)

    def multipliers(self, x: Array) -> Array:
        return np.asarray(x[:, self.columns] / self._price)

    def gaps(self, rows: Array) -> Array:
        """The scaled value g of each inequality."""
        gaps = -self.system.packing.summed(rows)[:, self.columns] / self._measure / self._size
        return np.where(self._applies, gaps, 1.0)

    def _centre(self) -> Array:
        """Move the guess to where z s = barrier, keeping whichever of the two is the larger."""
        formulation = self.problem.formulation
        root = _ROOM if self.settings.is_guess else np.sqrt(self.barrier)
        gaps, z = self.gaps(self.system.rows(self.x)), self.multipliers(self.x)
        slack = np.where(z > np.maximum(gaps, root), self.barrier / np.maximum(z, root), np.maximum(gaps, root))
        if self.settings.is_guess:
            # With next to no slack, a limit or a floor that the guess breaks would start at a huge price.
            limits = [i for i, each in enumerate(formulation.inequalities) if not each.key.startswith("controls.")]
            slack[:, limits] = np.maximum(slack[:, limits], -gaps[:, limits])
        for control in self.problem.model.controls:
            bounds = [i for i, each in enumerate(formulation.inequalities) if each.subject == control.name]
            width = gaps[:, bounds].sum(axis=1) if len(bounds) == 2 else np.inf
            shift = np.zeros_like(gaps[:, 0]) if bounds else 0.0
            for i in bounds:
                room = np.minimum(slack[:, i], width / 2)
                moves = (gaps[:, i] < room) | (z[:, i] > np.maximum(gaps[:, i], root))
                inward = 1 if formulation.inequalities[i].side == "min" else -1
                shift = np.where(moves & ((shift == 0) | (gaps[:, i] < room)), inward * (room - gaps[:, i]), shift)
            self.x[:, formulation.column[control.name]] += shift * self.problem.magnitudes.sizes[control.name]
            for i in bounds:
                slack[:, i] = gaps[:, i] + shift * (1 if formulation.inequalities[i].side == "min" else -1)
        slack = np.where(self._applies & (slack > 0), slack, 1.0)
        self.x[:, self.columns] = self.barrier / slack * self._price
        return slack

    def _towards(self, rows: Array, slack: Array, z: Array) -> Array:
        """The residual whose multipliers' equations are g + ε z = `slack`."""
        rows = rows.copy()
        rows[:, self.columns] += self._weights * self._size * (slack - self.barrier * self._relaxed * z)
        return rows

    def error(self, x: Array, slack: Array, rows: Array) -> float:
        shares = self._weights / self.problem.extents[self.columns, None] / x.shape[2]
        squares = total(self.comm, np.sum(shares * (self.multipliers(x) * slack - self.barrier) ** 2))
        return float(np.hypot(self.system.norm(self._towards(rows, slack, self.multipliers(x))), np.sqrt(squares)))

    def _diagonal(self, regularisations: dict[int, float]) -> dict[int, Array]:
        """What the barrier adds to the Hessian, and a penalty on moving each of these columns."""
        problem, z = self.problem, self.multipliers(self.x)
        ratio = -(self.slack / z + self.barrier * self._relaxed) * self._size / self._price
        diagonal = {column: ratio[:, i] for i, column in enumerate(self.columns)}
        for c, weight in regularisations.items():
            curvature = problem.magnitudes.profit / problem.extents[c] / self.system.scales[c] ** 2
            diagonal[c] = np.full_like(self.x[:, c], weight * curvature)
        return diagonal

    def _direction(self, error: float) -> Array | None:
        """Newton's step, or None if with this regularisation it is not known to lead uphill."""
        z, moving = self.multipliers(self.x), self.problem.formulation.columns("control", "stock")
        diagonal = self._diagonal(dict.fromkeys(moving, self.regularisation))
        rows = self._towards(self.rows, self.barrier / z, z)
        with closing(InvertibleJacobian(self.system, self.x, diagonal, self.policy)) as jacobian:
            ascends = self.settings.ascends and self.problem.formulation.is_optimisation
            if ascends and not self._is_concave(jacobian, rows):
                return None
            return jacobian.step(rows, _FORCING * error)

    def _is_concave(self, jacobian: InvertibleJacobian, rows: Array) -> bool:
        """Whether the part of the step that keeps to the constraints has negative curvature (Chiang and Zavala)."""
        problem, gradient = self.problem, np.zeros_like(rows)
        primal = problem.formulation.columns("costate", "price", "control")
        gradient[:, primal] = rows[:, primal]
        tangent = jacobian.step(gradient, _FORCING * self.system.norm(gradient))
        moves = tangent[:, [problem.formulation.column[problem.blocks[c].dual] for c in primal]]
        return bool(
            total(self.comm, np.einsum("nct,nct,t->", moves, rows[:, primal], self.system.closure.weights)) <= 0
        )

    def _longest(self, values: Array, change: Array) -> float:
        reach = largest(self.comm, np.where(self._applies, -change / values, 0.0))
        return min(1.0, max(_TO_BOUNDARY, 1 - self.barrier) / max(reach, 1e-300))

    def price_the_guess(self) -> None:
        """Solve for the costates of the policy as it stands. Without them the first step would be myopic."""
        problem, duals = self.problem, self.problem.formulation.columns("costate", "price")
        rows = np.zeros_like(self.rows)
        rows[:, duals] = self.rows[:, duals]
        diagonal = self._diagonal(dict.fromkeys(problem.formulation.columns("control"), _MOST_REGULARISATION))
        with closing(InvertibleJacobian(self.system, self.x, diagonal, self.policy)) as jacobian:
            self.x[:, duals] += jacobian.step(rows, _FORCING * self.system.norm(rows))[:, duals]
        self.rescale()

    def rescale(self) -> None:
        """Stocks and costates may be far from their typical sizes, so they are measured against themselves."""
        self.system = replace(self.guess, unknowns=self.x, barrier=self.barrier).system()
        self.rows = self.system.rows(self.x)

    def advance(self, error: float) -> None:
        journal.WORK["newton_steps"] += 1
        self._require_progress(error)
        while (step := self._direction(error)) is None:
            self._regularise(more=True)
        z, dz, stocks = self.multipliers(self.x), self.multipliers(step), slice(self.problem.count)
        ds = np.where(self._applies, (self.barrier - self.slack * dz) / z - self.slack, 0.0)
        sizes = np.maximum(self.system.scales[stocks, None], abs(self.x[:, stocks]))
        length = trusted = _TRUSTED / max(largest(self.comm, abs(step[:, stocks]) / sizes), _TRUSTED)
        length = min(length, self._longest(self.slack, ds * self._blocks))
        if self._is_cycling():
            length = min(length, self._longest(self.slack, ds), self._longest(z, dz))
        allowed = _WORSENING * max(self._state_residual(self.rows), _ROUGH)
        for _ in range(_HALVINGS):
            x, slack = self._moved(length * step, length * ds)
            x[:, self.columns] = np.maximum(z + length * dz, _MOST_FALL * z) * self._price
            rows = self.system.rows(x)
            if self._state_residual(rows) < allowed:
                break
            length /= 2
        else:
            raise SolverError(f"the interior-point method found no step from a residual of {error:.1e}")
        self.x, self.slack, self.rows = x, slack, rows
        if length > _LONG or trusted < _SHORT:
            self._regularise(more=trusted < _SHORT)

    def _require_progress(self, error: float) -> None:
        errors = self._errors.setdefault(self.barrier, [])
        errors.append(error)
        latest = errors[-_STALLED_STEPS:]
        if not self.settings.ascends and error > _DIVERGED * max(errors[0], 1.0):
            raise SolverError(f"the interior-point method diverged, at a barrier of {self.barrier:.0e}")
        if len(latest) == _STALLED_STEPS and min(latest) > (1 - _LEAST_PROGRESS) * max(latest):
            raise SolverError(f"the interior-point method stalled at a residual of {error:.1e}")

    def _is_cycling(self) -> bool:
        """Steps that hold back single unknowns may go round in circles. Those that are shortened as a whole do not."""
        errors = self._errors[self.barrier]
        return len(errors) - int(np.argmin(errors)) > _PATIENCE and not self.regularisation

    def _moved(self, step: Array, ds: Array) -> tuple[Array, Array]:
        """The unknowns and slacks after a step, where each control and each positive stock stops short of its limit."""
        problem, x = self.problem, self.x + step
        slack = np.maximum(self.slack + ds, self._least_left * self.slack)
        for i, each in enumerate(problem.formulation.inequalities):
            if each.key.startswith("controls.") and not self._relaxed[i]:
                held_back = (slack - self.slack - ds)[:, i] * self._size[i] * (1 if each.side == "min" else -1)
                x[:, problem.formulation.column[each.subject]] += held_back
        is_fragile = problem.magnitudes.is_recovered and self.settings.is_guess
        may_cross = () if is_fragile else problem.magnitudes.regular_at_floor
        for name in problem.magnitudes.positive:
            # Collocation may undershoot where a stock collapses, so it may cross zero slowly if its formulas allow.
            column = problem.formulation.column[name]
            crossing = self.barrier if name in problem.floors else _CROSSING
            least = crossing * problem.magnitudes.harvested[name] * (name in may_cross)
            fall = np.maximum(_MOST_LOSS * abs(self.x[:, column]), least)
            x[:, column] = np.maximum(x[:, column], self.x[:, column] - fall)
        return x, slack

    def _state_residual(self, rows: Array) -> float:
        """The norm of the residual of the state equations alone. It is NaN if any other is."""
        return self.system.norm(rows * self._is_state)

    def _regularise(self, more: bool) -> None:
        if more:
            self.regularisation = _ADAPTING * max(self.regularisation, _LEAST_REGULARISATION)
        else:
            self.regularisation = self.regularisation / _ADAPTING * (self.regularisation > _LEAST_REGULARISATION)
        if self.regularisation > _MOST_REGULARISATION:
            raise SolverError("the interior-point method found no direction that leads uphill")

    def infeasibility(self) -> Infeasible | None:
        """Only a limit or a floor that the case sets can be out of reach."""
        gaps, z, found = self.gaps(self.rows), self.multipliers(self.x), None
        own_floors = [species.name for species in self.problem.model.species if species.floor is not None]
        own_floors *= self.problem.formulation.looks_ahead
        for i, each in enumerate(self.problem.formulation.inequalities):
            violation, price = -smallest(self.comm, gaps[:, i]), largest(self.comm, z[:, i] * (gaps[:, i] < 0))
            is_chosen = each.is_whole or (each.subject in own_floors and found is None)
            if is_chosen and violation > np.sqrt(self.barrier) and price > _UNBOUNDED_PRICE:
                found = Infeasible(each.key, violation * float(self._size[i, 0]))
        return found


def interior_point(
    guess: Solution,
    last: float,
    settings: InteriorPointSettings = WARM,
    watch: Callable[[Solution, float], None] | None = None,
) -> Solution:
    """The solution at the barrier `last`. `watch` sees each iterate and its residual.

    Where a control hardly matters, as on a stock that is gone, a tiny barrier may be out of reach. The solution at the
    barrier before is then returned if that is small too. It carries its barrier, which error estimates count.
    """
    with closing(SolverPolicy(last_resort=True)) as policy, np.errstate(all="ignore"):
        it = _Iteration(guess, replace(settings, first_barrier=max(settings.first_barrier, last)), policy)
        most_steps = PETSc.Options().getInt("snes_max_it", settings.most_steps)
        error, floor, settled, settled_at = np.inf, 10 * it.system.rounding, None, 0
        try:
            if settings.is_guess:
                it.price_the_guess()
            for count in range(most_steps + 1):
                journal.poll()
                while (error := it.error(it.x, it.slack, it.rows)) <= max(min(_CENTRED * it.barrier, _ROUGH), floor):
                    if it.barrier <= last:
                        if infeasible := it.infeasibility():
                            raise infeasible
                        return replace(guess, unknowns=it.x, barrier=last)
                    if it.barrier <= _SMALL_BARRIER and not it.infeasibility():
                        settled, settled_at = replace(guess, unknowns=it.x, barrier=it.barrier), count
                    it.barrier = max(last, min(_FALL * it.barrier, it.barrier**_POWER))
                    it.rescale()
                if settled and count > settled_at + _POLISHING_STEPS:
                    return settled
                journal.say(
                    f"interior point: step {count}, barrier {it.barrier:.0e}, residual {error:.1e}", routine=True
                )
                if watch:
                    watch(replace(guess, unknowns=it.x, barrier=it.barrier), error)
                it.advance(error)
            raise SolverError(
                f"the interior-point method stopped after {most_steps} steps, "
                f"at a barrier of {it.barrier:.0e} and a residual of {error:.1e}"
            )
        except SolverError as failure:
            if settled and not isinstance(failure, Infeasible):
                return settled
            raise it.infeasibility() or failure from None
