"""A window's equations z = G(z) by SNES, and their exact adjoint (I − G′ᵀ) μ = ∂J/∂z by KSP.

G is `Scheme.update`, and both solvers take their options under `PREFIX`.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import autograd.builtins
import numpy as np
from autograd import make_vjp

from fe_harvest.errors import SolverError
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.window import Evaluation, Window
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array, Comm, anywhere, dot, largest, total
from fe_harvest.numerics.tracing import PartialPullback
from fe_harvest.solvers.linear.ksp import Krylov, Map, differenced
from fe_harvest.solvers.newton import NewtonSettings, fixed_point, newton

PREFIX = "age_"
#: The root mean square of the scaled residual at a solution, a few hundred times its rounding.
TOLERANCE = 1e-11


@dataclass(frozen=True)
class WindowSettings:
    """How the implicit equations of a window of steps are solved."""

    #: Unknowns below this share of the initial stock are scaled by that stock instead of by themselves.
    negligible: float = 1e-6
    #: Richardson's iteration gets so many steps, and then Newton's method gets `newton_steps`.
    richardson_steps: int = 40
    newton_steps: int = 25
    #: GMRES is asked for a reduction between this, which is the best that it can do, and `loosest`.
    tightest: float = 1e-12
    loosest: float = 0.1
    #: GMRES stalls on a cycle if it restarts early, and its vectors are small beside the tape.
    restart: int = 150


_SETTINGS = WindowSettings()


class Packing:
    """The unknowns as one vector, each kind scaled to its size, so that its norm is a mean square."""

    def __init__(self, scheme: Scheme, unknowns: list[Array]) -> None:
        self.shapes = [u.shape for u in unknowns]
        sizes = np.array([largest(scheme.comm, abs(u)) for u in unknowns])
        self.roots = np.sqrt([scheme.comm.allreduce(u.size) for u in unknowns])
        self.sizes = np.where((sizes > _SETTINGS.negligible * scheme.size) & np.isfinite(sizes), sizes, scheme.size)
        self.scales = self.sizes * self.roots
        self.ends = np.cumsum([u.size for u in unknowns])[:-1]

    def pack(self, arrays: list[Array], dual: bool = False) -> Array:
        factors = self.scales if dual else 1 / self.scales
        return np.concatenate([(a * factor).ravel() for a, factor in zip(arrays, factors, strict=True)])

    def unpack(self, flat: Array, dual: bool = False) -> list[Array]:
        factors = 1 / self.scales if dual else self.scales
        return [
            (part * f).reshape(shape)
            for part, f, shape in zip(np.split(flat, self.ends), factors, self.shapes, strict=True)
        ]


def newton_krylov(scheme: Scheme, residual: Map, start: Array, max_steps: int) -> Array:
    def linearise(x: Array) -> Krylov:
        return differenced(scheme.comm, residual, x, PREFIX)

    settings = NewtonSettings(TOLERANCE, max_steps, forcing=1e-3, prefix=PREFIX)
    return newton(scheme.comm, residual, linearise, start, settings)[0]


def solve_window(
    scheme: Scheme, window: Window, incoming: list[Array], controls: list[Array], guess: list[Array]
) -> tuple[list[Array], Evaluation]:
    """Return the unknowns, and the evaluation at them.

    Short steps make G a strong contraction, so Richardson's iteration needs fewer evaluations than Newton–Krylov, which
    takes over if it fails.
    """
    latest = [scheme.update(window, incoming, guess, controls)]
    packing = Packing(scheme, [np.maximum(abs(a), abs(b)) for a, b in zip(guess, latest[0].unknowns, strict=True)])
    start = packing.pack(latest[0].unknowns)
    reached = [start]

    def update(flat: Array) -> Array:
        latest[0] = scheme.update(window, incoming, packing.unpack(flat), controls)
        reached[0] = flat.copy()
        return packing.pack(latest[0].unknowns)

    try:
        root = fixed_point(scheme.comm, update, start, TOLERANCE, _SETTINGS.richardson_steps, PREFIX)
    except SolverError:
        root = newton_krylov(scheme, lambda flat: flat - update(flat), packing.pack(guess), _SETTINGS.newton_steps)
    if anywhere(scheme.comm, root != reached[0]):
        update(root)
    return packing.unpack(root), latest[0]


@dataclass
class Adjoint:
    incoming: list[Array] | None
    controls: list[Array]
    multipliers: list[Array]
    #: The evaluation, whose characteristics hold the derivatives in the stocks.
    evaluation: Evaluation


def adjoint(
    scheme: Scheme,
    window: Window,
    incoming: list[Array] | None,
    unknowns: list[Array],
    controls: list[Array],
    objective: Callable[[Evaluation], Numbers],
    discount: float = 0.0,
    tolerance: float = TOLERANCE,
    guess: list[Array] | None = None,
) -> Adjoint:
    """Return the derivatives of `objective` when the unknowns follow `incoming` and `controls`."""
    packing = Packing(scheme, unknowns)
    latest = []
    in_unknowns: list[PartialPullback] = []
    first = len(unknowns)
    last = len(unknowns) + len(controls)

    def traced(inputs: Numbers) -> Numbers:
        parts = [inputs[i] for i in range(len(inputs))]
        latest.append(scheme.update(window, incoming and parts[last:], parts[:first], parts[first:last], discount))
        updated = autograd.builtins.list(latest[0].unknowns)
        outputs = autograd.builtins.list([objective(latest[0]), *latest[0].unknowns])
        in_unknowns.extend(PartialPullback(each, parts[:first]) for each in (outputs, updated))
        return outputs

    with np.errstate(all="ignore"):
        pull_back, _ = make_vjp(traced)([*unknowns, *controls, *(incoming or [])])
        of_lagrangian, of_update = in_unknowns
        multipliers = guess or [np.zeros(shape) for shape in packing.shapes]
        wanted = packing.pack(of_lagrangian([1.0, *multipliers]), dual=True)
        residual = wanted - packing.pack(multipliers, dual=True)
        allowed = tolerance * dot(scheme.comm, wanted, wanted) ** 0.5
        # Written so that a residual that is not a number goes to the KSP too, which fails on it.
        if not (size := dot(scheme.comm, residual, residual) ** 0.5) <= allowed:

            def operator(flat: Array) -> Array:
                return flat - packing.pack(of_update(packing.unpack(flat, dual=True)), dual=True)

            solver = Krylov(scheme.comm, len(residual), operator, prefix=PREFIX, restart=_SETTINGS.restart)
            with closing(solver):
                correction = solver.solve(residual, min(_SETTINGS.loosest, max(_SETTINGS.tightest, allowed / size)))
            multipliers = [m + c for m, c in zip(multipliers, packing.unpack(correction, dual=True), strict=True)]
        gradient = pull_back([1.0, *multipliers])
    return Adjoint(incoming and gradient[last:], gradient[first:last], multipliers, latest[0].untraced())


def imbalance(comm: Comm, multipliers: list[Array], unknowns: list[Array], evaluation: Evaluation) -> float:
    """Return the Lagrangian's term μ · (G(z) − z), for an evaluation at the unknowns z."""
    terms = zip(multipliers, evaluation.unknowns, unknowns, strict=True)
    return float(total(comm, float(sum(np.sum(price * (after - before)) for price, after, before in terms))))
