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
from fe_harvest.numerics.parallel import Array, anywhere, largest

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
) -> Adjoint:
    """The derivatives of `objective` when the unknowns follow `incoming` and `controls`."""
    packing, latest = Packing(scheme, unknowns), []

    def traced(incoming: Any, unknowns: Any, controls: Any) -> Any:
        latest[:] = [scheme.update(window, incoming, unknowns, controls, fade)]
        return autograd.builtins.list([objective(latest[0]), *latest[0].unknowns])

    with np.errstate(all="ignore"):
        pull_back, _ = make_vjp(lambda y: traced(incoming, y, controls))(unknowns)
        zeros = [np.zeros(shape) for shape in packing.shapes]
        source = packing.pack(pull_back([1.0, *zeros]), dual=True)

        def operator(flat: Array) -> Array:
            return flat - packing.pack(pull_back([0.0, *packing.unpack(flat, dual=True)]), dual=True)

        with closing(Krylov(scheme.comm, len(source), operator, prefix=PREFIX, restart=150)) as solver:
            multipliers = packing.unpack(solver.solve(source, tolerance), dual=True)
        count = len(controls)

        def by_inputs(inputs: Any) -> Any:
            arriving = incoming and [inputs[count + s] for s in range(len(incoming))]
            # Traced too, so that the cohorts' transpose runs even if no control reaches them.
            births = [inputs[len(inputs) - len(scheme.names) + s] for s in range(len(scheme.names))]
            return traced(arriving, births + unknowns[len(births) :], [inputs[i] for i in range(count)])

        pull_back, _ = make_vjp(by_inputs)([*controls, *(incoming or []), *unknowns[: len(scheme.names)]])
        slopes = pull_back([1.0, *multipliers])
    evaluation = latest[0]
    evaluation.values = {name: getval(value) for name, value in evaluation.values.items()}
    evaluation.details = [{key: getval(value) for key, value in d.items()} for d in evaluation.details]
    evaluation.entering, evaluation.profit = [getval(e) for e in evaluation.entering], getval(evaluation.profit)
    evaluation.unknowns, evaluation.leaving = [], []
    return Adjoint(incoming and slopes[count : count + len(incoming)], slopes[:count], multipliers, evaluation)
