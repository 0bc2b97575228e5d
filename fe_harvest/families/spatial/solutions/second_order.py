"""Whether a stationary path is a maximum: locally by the Hessian's inertia, and globally by concavity."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.equations.hamiltonian import FluxKernels
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian, level_columns
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array, anywhere, largest, total
from fe_harvest.solvers.linear.ksp import negative_eigenvalues


@dataclass(frozen=True)
class ConcavitySampling:
    """Where the Hamiltonian is tested for concavity."""

    #: It is tried at this many stocks and efforts for each place and time.
    samples: int = 16
    #: They reach up to this many times the greatest stock.
    reach: float = 2.0
    #: Curvature below this share of the largest second derivative is rounding.
    rounding: float = 1e-9


_SETTINGS = ConcavitySampling()


def uphill_directions(path: Solution) -> int:
    """Return how many independent changes of the policy raise the value to second order. The path keeps its controls.

    The Hessian of a Lagrangian has one positive eigenvalue for each multiplier, and one more for each such direction.
    The levels of a mixture are left to the check of the maximum principle, since one that is out of use is arbitrary.
    """
    problem = path.problem
    with closing(barrier_jacobian(path, held=level_columns(problem))) as jacobian:
        is_dual = np.zeros_like(path.unknowns)
        is_dual[:, problem.formulation.columns("costate", "price", "multiplier")] = 1
        multipliers = total(problem.comm, np.sum(jacobian.system.packing.pack(is_dual) > 0.5))
        negative = negative_eigenvalues(problem.comm, jacobian.symmetric_matrix())
        count = negative - int(multipliers) + jacobian.convex_controls()
    if count < 0:
        raise SolverError("the constraints that bind are not independent, so the Hessian is singular")
    return count


def is_concave(path: Solution) -> bool:
    """Return whether the Hamiltonian is concave at the path's shadow prices and every stock and effort sampled.

    The path is then the global optimum within that range: by Mangasarian's theorem if it keeps its controls, and by
    Arrow's if they are eliminated. Transport must be linear.
    """
    problem = path.problem
    formulation = path.problem.formulation
    if any(_is_nonlinear(path, flux.kernels) for flux in problem.fluxes):
        return False
    primal = formulation.columns("stock", "total", "control")
    scales = problem.scales(path.unknowns)
    strata = np.tile((np.arange(_SETTINGS.samples) + 0.5) / _SETTINGS.samples, (len(primal), 1))
    for shares in np.random.default_rng(0).permuted(strata, axis=1).T:
        unknowns = path.unknowns.copy()
        for column, share in zip(primal, shares, strict=True):
            unknowns[:, column] = _sampled(path, column, share, scales[column])
        if anywhere(problem.comm, _curves_upwards(replace(path, unknowns=unknowns), primal, scales)):
            return False
    return True


def _is_nonlinear(path: Solution, flux: FluxKernels) -> bool:
    """Return whether it has a second derivative in the stocks and totals."""
    kinds = [block.kind for block in path.problem.blocks]
    pairs = {(kinds[row], kinds[column]) for (row, _), (column, _) in flux.jacobian.keys}
    return any(row in ("costate", "price") and column in ("stock", "total") for row, column in pairs)


def _sampled(path: Solution, column: int, share: float, scale: float) -> float:
    """Sample from nothing, or from the most negative value on the path, to well beyond the greatest."""
    comm = path.problem.comm
    values = path.unknowns[:, column]
    low = -_SETTINGS.reach * max(largest(comm, -values) - 1e-2 * scale, 0.0)
    return low + share * (max(_SETTINGS.reach * largest(comm, values), scale) - low)


def _curves_upwards(point: Solution, primal: list[int], scales: Array) -> bool:
    problem = point.problem
    found = False
    equations = [problem.formulation.column[problem.blocks[column].dual] for column in primal]
    with np.errstate(all="ignore"):
        for rule, values in problem.evaluated(problem.rules(), point.unknowns, point.closure):
            entries = rule.jacobian(values)
            hessian = np.zeros((len(rule.terms.points.x), len(point.closure.times), len(primal), len(primal)))
            for i, (row, along) in enumerate(zip(equations, primal, strict=True)):
                for j, column in enumerate(primal):
                    hessian[..., i, j] = entries.get((row, column), 0.0) * scales[along] * scales[column]
            # Outside a formula's range there is no policy to compare with.
            hessian = hessian[np.isfinite(hessian).all(axis=(2, 3))]
            greatest = np.linalg.eigvalsh(hessian)[:, -1]
            found |= bool(np.any(greatest > _SETTINGS.rounding * abs(hessian).max(axis=(1, 2))))
    return found
