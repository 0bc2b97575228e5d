"""Solving a window's equations by SNES, and their exact adjoint."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import autograd.builtins
import numpy as np
from autograd import make_vjp
from autograd.tracer import getval

from fe_harvest.age.scheme import Pass, Scheme, Window
from fe_harvest.errors import SolverError
from fe_harvest.numerics.linear import Krylov, Map, differenced
from fe_harvest.numerics.newton import fixed_point, newton
from fe_harvest.numerics.parallel import Array, anywhere, dot, largest

TOLERANCE = 1e-11
PREFIX = "age_"


class Packing:
    """The unknowns as one vector, each kind scaled to its size, so that its norm is a mean square."""

    def __init__(self, scheme: Scheme, unknowns: list[Array]) -> None:
        self.shapes = [u.shape for u in unknowns]
        sizes = np.array([largest(scheme.comm, abs(u)) for u in unknowns])
        self.roots = np.sqrt([scheme.comm.allreduce(u.size) for u in unknowns])
        self.sizes = np.where((sizes > 1e-6 * scheme.size) & np.isfinite(sizes), sizes, scheme.size)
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

    return newton(scheme.comm, residual, linearise, start, TOLERANCE, max_steps, 1e-3, PREFIX)[0]


def solve_window(
    scheme: Scheme, window: Window, incoming: list[Array], controls: list[Array], guess: list[Array]
) -> tuple[list[Array], Pass]:
    """The unknowns, and the evaluation at them. Short steps make `update` a contraction."""
    latest = [scheme.update(window, incoming, guess, controls)]
    packing = Packing(scheme, [np.maximum(abs(a), abs(b)) for a, b in zip(guess, latest[0].unknowns, strict=True)])
    start = packing.pack(latest[0].unknowns)
    reached = [start]

    def update(flat: Array) -> Array:
        latest[0], reached[0] = scheme.update(window, incoming, packing.unpack(flat), controls), flat.copy()
        return packing.pack(latest[0].unknowns)

    try:
        root = fixed_point(scheme.comm, update, start, TOLERANCE, 40, PREFIX)
    except SolverError:
        root = newton_krylov(scheme, lambda flat: flat - update(flat), packing.pack(guess), 25)
    if anywhere(scheme.comm, root != reached[0]):
        update(root)
    return packing.unpack(root), latest[0]


@dataclass
class Adjoint:
    incoming: list[Array] | None
    controls: list[Array]
    multipliers: list[Array]
    #: The evaluation, whose lanes hold the derivatives in the stocks.
    evaluation: Pass


def adjoint(
    scheme: Scheme,
    window: Window,
    incoming: list[Array] | None,
    unknowns: list[Array],
    controls: list[Array],
    objective: Callable[[Pass], Any],
    fade: float = 1.0,
    tolerance: float = TOLERANCE,
    guess: list[Array] | None = None,
) -> Adjoint:
    """The derivatives of `objective` when the unknowns follow `incoming` and `controls`."""
    packing, latest = Packing(scheme, unknowns), []
    first, last = len(unknowns), len(unknowns) + len(controls)

    def traced(inputs: Any) -> Any:
        parts = [inputs[i] for i in range(len(inputs))]
        latest.append(scheme.update(window, incoming and parts[last:], parts[:first], parts[first:last], fade))
        return autograd.builtins.list([objective(latest[0]), *latest[0].unknowns])

    with np.errstate(all="ignore"):
        pull_back, _ = make_vjp(traced)([*unknowns, *controls, *(incoming or [])])
        multipliers = guess or [np.zeros(shape) for shape in packing.shapes]
        # A short window's iteration contracts fast, and its last round yields the derivatives too.
        for _ in range(12 if window.advance is None else 1):
            slopes = pull_back([1.0, *multipliers])
            after = packing.pack(slopes[:first], dual=True)
            change = after - packing.pack(multipliers, dual=True)
            wanted = tolerance * dot(scheme.comm, after, after) ** 0.5
            if (size := dot(scheme.comm, change, change) ** 0.5) <= wanted:
                break
            multipliers, before = slopes[:first], multipliers
        else:

            def operator(flat: Array) -> Array:
                return flat - packing.pack(pull_back([0.0, *packing.unpack(flat, dual=True)])[:first], dual=True)

            with closing(Krylov(scheme.comm, len(change), operator, prefix=PREFIX, restart=150)) as solver:
                correction = packing.unpack(solver.solve(change, min(0.1, max(wanted / size, 1e-12))), dual=True)
            multipliers = [m + c for m, c in zip(before, correction, strict=True)]
            slopes = pull_back([1.0, *multipliers])
    evaluation = latest[0]
    evaluation.values = {name: getval(value) for name, value in evaluation.values.items()}
    evaluation.details = [{key: getval(value) for key, value in d.items()} for d in evaluation.details]
    evaluation.entering, evaluation.profit = [getval(e) for e in evaluation.entering], getval(evaluation.profit)
    evaluation.unknowns, evaluation.leaving = [], []
    return Adjoint(incoming and slopes[last:], slopes[first:last], multipliers, evaluation)
