"""The defect of a steady state in discrete time, from how its conditions answer to a change in one step.

A change of the efforts in one step changes their margins k steps later by a matrix Mₖ. So efforts that deviate as zᵗ
solve the linearised conditions if det Σ Mₖ z⁻ᵏ = 0. The defect is the number of such z between the unit circle and the
circle about which they are mirrored, and that is how often the determinant winds round zero along the unit circle.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.systems import Spectrum


@dataclass(frozen=True)
class LagSettings:
    """How the determinant is followed round the circle."""

    #: It is taken at so many points.
    frequencies: int = 2048
    #: The response must have faded to this share, or else the stock does not return to its state by itself.
    faded: float = 1e-3


_SETTINGS = LagSettings()


def uncounted(index: int) -> Spectrum:
    """Return the last known defect, with a note that it could not be counted again."""
    journal.note(
        "On a part of the branch the stock would not return to its state under a constant effort, or only very slowly. "
        "The defect is not counted there, so Hopf points would not show."
    )
    return Spectrum(index, np.zeros(0))


def lags_of(responses: Array) -> Array:
    return np.arange(len(responses)) - len(responses) // 2


def with_prices(to_efforts: Array, discount_factor: float) -> Array:
    """Add the responses to the prices of limits to those to the efforts.

    Those are shaped (lag, margin or slack, effort). A price k steps ahead weighs what this step's effort does to that
    step's slack.
    """
    count = to_efforts.shape[2]
    of_slacks = discount_factor ** lags_of(to_efforts)[:, None, None] * to_efforts[:, count:]
    to_prices = np.zeros((*to_efforts.shape[:2], of_slacks.shape[1]))
    to_prices[:, :count] = of_slacks.swapaxes(1, 2)[::-1]
    return np.concatenate([to_efforts, to_prices], axis=-1)


def lag_spectrum(responses: Array, discount_factor: float, inside_mirror: float) -> Spectrum | None:
    """Return the defect, and ln z for the root z that lies nearest to the unit circle; or None if nothing fades.

    The circle keeps within the share `inside_mirror` of the mirror's radius, where roots may lie.
    """
    sizes = abs(responses).max(axis=(1, 2))
    if not sizes[[1, -2]].max() < _SETTINGS.faded * sizes.max():
        return None
    lags = lags_of(responses)
    radius = min(1.0, inside_mirror / np.sqrt(discount_factor))
    padded = np.zeros((_SETTINGS.frequencies, *responses.shape[1:]))
    padded[lags] = responses * radius ** -lags[:, None, None]
    determinants = np.linalg.det(np.fft.fft(padded, axis=0))
    spacing = 2 * np.pi / _SETTINGS.frequencies
    after = np.roll(determinants, -1)
    before = np.roll(determinants, 1)
    with np.errstate(all="ignore"):
        index = abs(round(np.nan_to_num(np.angle(after / determinants)).sum() / (2 * np.pi)))
        # One step of Newton's method from each point leads to the nearest root.
        steps = np.nan_to_num(-2j * spacing * determinants / (after - before), nan=np.inf)
    nearest = int(np.argmin(abs(steps[: _SETTINGS.frequencies // 2 + 1])))
    frequency = (nearest * spacing + steps[nearest].imag) * (nearest > 0)
    return Spectrum(index, np.array([steps[nearest].real + 1j * frequency]))
