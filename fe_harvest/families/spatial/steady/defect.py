"""The spectrum of the canonical flow about a steady state, and the defect that it gives."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.solutions.barrier import barrier_jacobian
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.problem import closure as closures
from fe_harvest.solvers.continuation.systems import Spectrum
from fe_harvest.solvers.linear.spectra import eigenvalues_near


@dataclass(frozen=True)
class SpectrumSettings:
    """How the eigenvalues that make the defect are computed and counted."""

    #: Without a discount, an eigenvalue counts if its real part is within this share of the stock's own rate.
    on_the_axis: float = 1e-7
    #: A rough pass asks for so many eigenvalues, to this tolerance, with linear solves to this one.
    rough: tuple[int, float, float] = (4, 1e-2, 1e-4)
    #: A precise pass has these three instead.
    precise: tuple[int, float, float] = (8, 1e-9, 1e-9)
    #: A rough pass is repeated if an eigenvalue is this near the edge of the strip, relative to its size.
    doubtful: float = 0.03
    #: One that is this far outside it is clear.
    clear: float = 0.2
    #: Eigenvalues beyond this many times the stock's own rate belong to a singular arc or a limit.
    pinned: float = 1e3
    #: No more are sought for a game once there are so many.
    most_of_a_game: int = 64
    #: The dispersion relations are sampled at about this many points.
    sampled_points: int = 40


_SETTINGS = SpectrumSettings()


def canonical_spectrum(
    state: Solution, precise: bool = False, vectors: bool = False, scales: Array | None = None
) -> Spectrum:
    """Return the eigenvalues around discount/2, about which the spectrum is symmetric. The index is the defect.

    Eigenvalues on that line are their own mirror images and count half, like all others.
    """
    problem = state.problem
    space = state.problem.space
    centre = problem.discount / 2
    half = _half_width(problem)
    count, tolerance, accuracy = _SETTINGS.precise if precise else _SETTINGS.rough
    with closing(_shifted_jacobian(state, scales)) as jacobian:
        reach = 1.05 * _fastest_oscillation(jacobian, half)

        def enough(values: Array) -> bool:
            outside = abs(values.real - centre) > half
            return bool(abs(values - centre).max() > reach and outside.sum() >= count // 2)

        size = jacobian.system.packing.size
        inverse = partial(shifted_inverse, jacobian, accuracy)
        values, modes = eigenvalues_near(problem.comm, size, inverse, centre, enough, count, tolerance, vectors)
    free = abs(values) < _SETTINGS.pinned * problem.rate if len(problem.blocks) > 2 * problem.count else slice(None)
    values = values[free]
    modes = None if modes is None else modes[free]
    off = abs(values.real - centre)
    # A rough pass can misplace an eigenvalue near the edge, and miss the copies of a multiple one.
    counted = space.dimension > 1 and np.any(off <= half)
    if not precise and (counted or np.any(abs(off - half) < _SETTINGS.doubtful * abs(values - centre))):
        return canonical_spectrum(state, True, vectors, scales)
    return Spectrum((int(np.sum(off <= half)) + 1) // 2, values, modes)


def _shifted_jacobian(state: Solution, scales: Array | None) -> InvertibleJacobian:
    """Return the Jacobian of the flow about a steady state, shifted by discount/2, for many solves."""
    shifted = closures.steady(0.0).shifted(state.problem.discount / 2)
    jacobian = barrier_jacobian(replace(state, closure=shifted), scales)
    jacobian.policy.solves_often = True
    return jacobian


def shifted_inverse(jacobian: InvertibleJacobian, accuracy: float, x: Array) -> Array:
    """Return (A − shift M)⁻¹ M x for the flow M dx/dt = A x, given the Jacobian under a closure that is so shifted."""
    system = jacobian.system
    space = system.space
    signs = np.array([{"stock": -1.0, "costate": 1.0}.get(block.kind, 0.0) for block in system.problem.blocks])
    stored = space.halo.sum(multiply(space.mass, space.halo.fill(system.unpack(x))))
    return jacobian.solve(system.weigh(signs[:, None] * stored), accuracy)


def game_eigenvalues(state: Solution, scales: Array) -> Array:
    """Return the least eigenvalues of the flow about a game's steady state, and an infinite one if they are all.

    They have no mirror images, so they tell no defect. The inner half of them reaches beyond all local oscillations.
    """
    problem = state.problem
    centre = problem.discount / 2
    count, tolerance, accuracy = _SETTINGS.precise
    with closing(_shifted_jacobian(state, scales)) as jacobian:
        local = _local_eigenvalues(jacobian, centre) + centre
        swings = (abs(local.imag) > abs(local.real)) & (abs(local) < _SETTINGS.pinned * problem.rate)
        reach = max(largest(problem.comm, abs(local[swings])), 2 * problem.discount)

        def enough(values: Array) -> bool:
            return bool(np.median(abs(values)) > reach or len(values) >= _SETTINGS.most_of_a_game)

        size = jacobian.system.packing.size
        inverse = partial(shifted_inverse, jacobian, accuracy)
        with np.errstate(all="ignore"):
            values, _ = eigenvalues_near(problem.comm, size, inverse, centre, enough, 2 * count, tolerance)
    free = values[abs(values) < _SETTINGS.pinned * problem.rate]
    has_all = len(free) < len(values) or len(values) == problem.comm.allreduce(size)
    return np.append(free, [np.inf] * has_all)


def _half_width(problem: DiscreteProblem) -> float:
    """Return the half width of the strip about discount/2 in which eigenvalues count."""
    return max(problem.discount / 2, _SETTINGS.on_the_axis * problem.rate)


def is_clear(spectrum: Spectrum, problem: DiscreteProblem) -> bool:
    """Return whether all eigenvalues lie so far outside the strip that a finer mesh would leave them there."""
    centre = problem.discount / 2
    beyond = abs(spectrum.values.real - centre) - _half_width(problem)
    return bool(np.all(beyond > _SETTINGS.clear * abs(spectrum.values - centre)))


def slowest_decay(spectrum: Spectrum) -> float:
    return float(min(-spectrum.values.real[spectrum.values.real < 0], default=0.0))


def _fastest_oscillation(jacobian: Jacobian, half: float) -> float:
    """Return how far from discount/2 an eigenvalue that counts may lie."""
    problem = jacobian.system.problem
    found = _local_eigenvalues(jacobian, half)
    near = (abs(found.real) <= 1.5 * half) & (abs(found) < _SETTINGS.pinned * problem.rate)
    return max(half, largest(problem.comm, abs(found[near])))


def _local_eigenvalues(jacobian: Jacobian, half: float) -> Array:
    """Return the eigenvalues less discount/2 that the dispersion relations give, at some of this rank's points."""
    problem = jacobian.system.problem
    points, entries = jacobian.pointwise[0]
    count = problem.count
    fields = jacobian.system.packing.fields
    sample = slice(None, None, max(1, len(points.x) // _SETTINGS.sampled_points))
    _, values = next(problem.evaluated(jacobian.system.rules[:1], jacobian.unknowns, jacobian.system.closure))

    def sampled(values: Array) -> Array:
        return np.broadcast_to(values, (len(points.x), 1))[sample, 0]

    local = np.zeros((len(points.x[sample]), fields, fields), dtype=complex)
    for (row, column), entry in entries.items():
        if max(row, column) < fields:
            local[:, row, column] = sampled(entry) / points.weights[sample] * (1 if row < count else -1)
    diffusion, speed = np.zeros((2, len(local), count))
    for s, species in enumerate(problem.model.species):
        diffusion[:, s] = sampled(evaluate(species.diffusion, values))
        speed[:, s] = np.sqrt(sum(sampled(evaluate(part, values)) ** 2 for part in species.flow))
    scale = np.sqrt(problem.rate / max(largest(problem.comm, diffusion), 1e-300))
    found = []
    for wavenumber in (0.0, *(scale * np.geomspace(0.1, 3, 8))):
        decay = diffusion * wavenumber**2 + half
        drift = 1j * speed * min(wavenumber, 1e100)
        diagonal = np.concatenate([-decay - drift, *[decay - drift] * (fields // count - 1)], axis=1)
        found.append(np.linalg.eigvals(local + diagonal[:, :, None] * np.eye(fields)))
    return np.ravel(found)
