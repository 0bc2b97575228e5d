"""The spectrum of the canonical flow about a steady state, and the defect that it gives."""

from contextlib import closing

import numpy as np

from fe_harvest.geometry.points import multiply
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.numerics.spectra import Spectrum, eigenvalues_near
from fe_harvest.spatial.fishery import Fishery, Optimal
from fe_harvest.spatial.system import System


def canonical_spectrum(
    fishery: Fishery, fields: Array, scales: Array, precise: bool = False, vectors: bool = False
) -> Spectrum:
    """Eigenvalues around discount/2, about which the spectrum is symmetric. The index is the defect.

    Eigenvalues on that line are their own mirror images and count half, like all others.
    """
    half, space = fishery.discount / 2, fishery.space
    system = System(fishery, fishery.laws(), [np.array([[half]])] * 2, scales)
    signs = np.repeat([-1.0, 1.0], fishery.count)[:, None]
    reach = 1.05 * _fastest_oscillation(fishery, fields)

    def enough(values: Array) -> bool:
        outside = abs(values.real - half) > half
        return bool(abs(values - half).max() > reach and outside.sum() >= (4 if precise else 2))

    with closing(system.linearise(system.pack(fields[..., None]))) as jacobian:

        def shifted_inverse(x: Array) -> Array:
            stored = space.halo.sum(multiply(space.mass, space.halo.fill(system.unpack(x))))
            return jacobian.solve(system.weigh(signs * stored), 1e-9 if precise else 1e-4)

        size, count, tolerance = fields.size, *((8, 1e-9) if precise else (4, 1e-2))
        values, modes = eigenvalues_near(fishery.comm, size, shifted_inverse, half, enough, count, tolerance, vectors)
    # A rough pass can misplace an eigenvalue near the edge, and miss the copies of a multiple one.
    counted = space.tagged.dimension > 1 and np.any(abs(values.real - half) <= half)
    if not precise and (counted or np.any(abs(abs(values.real - half) - half) < 0.03 * abs(values - half))):
        return canonical_spectrum(fishery, fields, scales, True, vectors)
    return Spectrum((int(np.sum(abs(values.real - half) <= half)) + 1) // 2, values, modes)


def slowest_decay(spectrum: Spectrum) -> float:
    return float(min(-spectrum.values.real[spectrum.values.real < 0], default=0.0))


def _fastest_oscillation(fishery: Fishery, fields: Array) -> float:
    """How far from discount/2 an eigenvalue that counts may lie, by local dispersion relations."""
    place, count, half = fishery.places["domain"], fishery.count, fishery.discount / 2
    there = place.points.gather(fishery.space.halo.fill(fields[..., None]))
    sample = slice(None, None, max(1, len(there) // 40))

    def sampled(values: Array) -> Array:
        return np.broadcast_to(values, (len(there), 1))[sample, 0]

    local = np.zeros((len(there[sample]), 2 * count, 2 * count), dtype=complex)
    for (row, column), entry in Optimal(place).slopes(there).items():
        local[:, row, column] = np.nan_to_num(sampled(entry)) * (1 if row < count else -1)
    diffusion, speed = np.zeros((2, len(local), count))
    for s, species in enumerate(fishery.model.species):
        diffusion[:, s] = sampled(evaluate(species.diffusion, place.known))
        speed[:, s] = np.sqrt(sum(sampled(evaluate(part, place.known)) ** 2 for part in species.flow))
    scale = np.sqrt(fishery.rate / max(largest(fishery.comm, diffusion), 1e-300))
    reach = half
    for wavenumber in (0.0, *(scale * np.geomspace(0.1, 3, 8))):
        decay, drift = diffusion * wavenumber**2 + half, 1j * speed * min(wavenumber, 1e100)
        diagonal = np.concatenate([-decay - drift, decay - drift], axis=1)
        values = np.linalg.eigvals(local + diagonal[:, :, None] * np.eye(2 * count))
        reach = max(reach, np.max(abs(values[abs(values.real) <= 1.5 * half]), initial=0.0))
    return largest(fishery.comm, reach)
