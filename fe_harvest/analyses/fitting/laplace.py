"""The likelihood with the noise of all years integrated out, by Laplace's approximation.

With the joint objective f(x, z) and its minimum ẑ(x) in the noise, the objective is

    f(x, ẑ) + ½ ln det (∂²f/∂z² / 2π).

The first term's gradient is ∂f/∂x. The Hessian is a difference of exact gradients, and the second term's gradient a
difference along (x, ẑ(x)). Each of those is one batch of simulations.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.fitting.likelihood import Fitted, JointLikelihood, Latent, Likelihood
from fe_harvest.analyses.fitting.problem import LOG_ROOT_TWO_PI
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class LaplaceSettings:
    """How the most likely noise is found, and how differences are taken."""

    in_noise: float = 1e-3
    in_parameters: float = 1e-4
    #: Newton's method ends once its step in the standard normal noise is shorter than this.
    tolerance: float = 1e-6
    most_steps: int = 60
    #: A Hessian serves for a further step if the last has cut the step to this share.
    contraction: float = 0.1
    #: Newton's method takes no direction as flatter than this. The noise's own distribution has the curvature 1.
    least_curvature: float = 0.1


_SETTINGS = LaplaceSettings()


class LaplaceLikelihood(Likelihood):
    is_cheap = False
    difference = 3e-3

    def __init__(self, joint: JointLikelihood) -> None:
        self.joint = joint
        self.past = joint.past
        self._size = len(joint.past.coordinates.names)
        #: The last points with their modes and slopes, from which the next searches start.
        self._known: list[tuple[Array, Latent]] = []

    def _curvatures(self, points: Array, cutoffs: Array) -> tuple[Array, Array, Array]:
        """Return values, gradients, and the gradients' derivatives in the noise, shaped (point, unknown, noise)."""
        count = self.past.noise_size
        shifts = _SETTINGS.in_noise * np.eye(len(points), count + 1, 1 - self._size)
        shifts[: self._size] = 0
        values, gradients = self.joint(
            (points[..., None] + shifts[:, None]).reshape(len(points), -1), np.repeat(cutoffs, count + 1)
        )
        gradients = gradients.reshape(len(points), -1, count + 1)
        slopes = (gradients[..., 1:] - gradients[..., :1]).swapaxes(0, 1) / _SETTINGS.in_noise
        slopes[:, self._size :] = (slopes[:, self._size :] + slopes[:, self._size :].swapaxes(1, 2)) / 2
        return values[:: count + 1], gradients[..., 0], slopes

    def _first_guess(self, x: Array) -> Array:
        if not self._known:
            return np.zeros(self.past.noise_size)
        near, latent = min(self._known, key=lambda each: float(np.linalg.norm(each[0] - x)))
        return np.asarray(latent.mode + latent.slopes @ (x - near) * (np.linalg.norm(x - near) < 0.3))

    def _at_modes(self, x: Array, cutoffs: Array) -> Array:
        """Return the points with the most likely noise, by Newton's method with halved steps. NaN where that fails."""
        size = self._size
        points = np.vstack([x, np.column_stack([self._first_guess(each) for each in x.T])])
        count = len(cutoffs)
        best = points.copy()
        values = np.full(count, np.inf)
        lengths = np.full(count, np.inf)
        inverses = np.zeros((count, self.past.noise_size, self.past.noise_size))
        is_open = np.ones(count, dtype=bool)
        is_stale = is_open.copy()
        for _ in range(_SETTINGS.most_steps):
            rows = np.flatnonzero(is_open)
            if not len(rows):
                break
            if is_stale[rows].any():
                found, gradients, slopes = self._curvatures(points[:, rows], cutoffs[rows])
                curvatures, axes = np.linalg.eigh(np.nan_to_num(slopes[:, size:], posinf=0.0, neginf=0.0))
                inverses[rows] = (
                    axes / np.maximum(abs(curvatures), _SETTINGS.least_curvature)[:, None]
                ) @ axes.swapaxes(1, 2)
            else:
                found, gradients = self.joint(points[:, rows], cutoffs[rows])
            for row, value, gradient in zip(rows, found, gradients.T, strict=True):
                if not (value <= values[row] + 1e-9 and np.isfinite(gradient).all()):
                    # A first guess that fails is tried again without any noise.
                    earlier = best[size:, row] * np.isfinite(values[row])
                    is_open[row] = abs(points[size:, row] - earlier).max() > _SETTINGS.tolerance
                    points[size:, row] = (points[size:, row] * np.isfinite(values[row]) + earlier) / 2
                    is_stale[row] = True
                    continue
                step = -inverses[row] @ gradient[size:]
                length = abs(step).max()
                is_stale[row] = length > _SETTINGS.contraction * lengths[row]
                lengths[row] = length
                values[row] = value
                best[:, row] = points[:, row]
                points[size:, row] += step
                is_open[row] = length > _SETTINGS.tolerance
        return np.where(lengths <= np.sqrt(_SETTINGS.tolerance) * ~is_open, points, np.nan)

    def _latents(self, x: Array, cutoffs: Array) -> tuple[Array, Array, Array, list[Latent]]:
        """Return the objective at each point, the joint one's gradient, the second term, and the noise there."""
        size = self._size
        points = self._at_modes(x, cutoffs)
        values, gradients, slopes = self._curvatures(points, cutoffs)
        terms = _half_log_determinants(slopes[:, size:])
        latents = []
        for point, slope, term in zip(points.T, slopes, terms, strict=True):
            covariance = np.linalg.inv(slope[size:]) if np.isfinite(term) else np.nan * slope[size:]
            latents.append(Latent(point[size:], -covariance @ slope[:size].T, covariance))
        sound = [(point, latent) for point, latent, term in zip(x.T, latents, terms, strict=True) if np.isfinite(term)]
        self._known = [*self._known[-100:], *sound]
        return values + terms, gradients[:size], terms, latents

    def __call__(self, points: Array, cutoffs: Array) -> tuple[Array, Array]:
        size = self._size
        with np.errstate(all="ignore"):
            values, gradients, terms, latents = self._latents(points, cutoffs)
            moved = [
                np.append(x, latent.mode)[:, None] + _SETTINGS.in_parameters * np.vstack([np.eye(size), latent.slopes])
                for x, latent in zip(points.T, latents, strict=True)
            ]
            aside = _half_log_determinants(self._curvatures(np.hstack(moved), np.repeat(cutoffs, size))[2][:, size:])
        return values, gradients + (aside.reshape(-1, size).T - terms) / _SETTINGS.in_parameters

    def latent(self, x: Array, cutoff: float = np.inf) -> Latent:
        with np.errstate(all="ignore"):
            return self._latents(x[:, None], np.array([cutoff]))[3][0]

    def fitted(self, x: Array) -> list[Fitted]:
        return self.joint.fitted(np.append(x, self.latent(x).mode))


def _half_log_determinants(hessians: Array) -> Array:
    """Return ½ ln det (H / 2π), or NaN for a Hessian that belongs to no minimum."""
    is_finite = np.isfinite(hessians).all(axis=(1, 2))
    curvatures = np.linalg.eigvalsh(np.where(is_finite[:, None, None], hessians, 0.0))
    return np.asarray((np.log(np.where(curvatures > 0, curvatures, np.nan)) / 2 - LOG_ROOT_TWO_PI).sum(axis=1))
