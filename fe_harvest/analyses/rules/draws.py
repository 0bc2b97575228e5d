"""The random numbers of each replicate.

They depend only on the seed, the stream, the name that they are for, and the replicate's number. So every rule meets
the same years, whatever the ranks, the batches, the mesh and the horizon are.
"""

import zlib
from collections.abc import Callable, Mapping
from enum import IntEnum

import numpy as np

from fe_harvest.analyses.fitting.problem import Prior
from fe_harvest.analyses.noise import Noise
from fe_harvest.analyses.rules.problem import Chance, FittedScatter
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array

#: So many replicates share one generator.
_BLOCK = 50
#: The waves of a random field.
_WAVES = 32
#: A fit that says next to nothing of today's stock moves its logarithm by at most this.
_FURTHEST_STOCK = 5.0


class Stream(IntEnum):
    """`tune` searches on other replicates than those that it reports on."""

    REPORTED = 0
    SEARCHED = 1


class Draws:
    """Those of the replicates with these numbers."""

    def __init__(self, chance: Chance, stream: Stream, replicates: range) -> None:
        self.chance = chance
        self.stream = stream
        self.replicates = replicates

    def _generator(self, name: str, number: int) -> np.random.Generator:
        return np.random.default_rng([self.chance.seed, self.stream, zlib.crc32(name.encode()), number])

    def _by_block(self, name: str, draw: Callable[[np.random.Generator], Array]) -> Array:
        first = self.replicates.start // _BLOCK
        blocks = range(first, (self.replicates.stop - 1) // _BLOCK + 1)
        drawn = np.concatenate([draw(self._generator(name, block)) for block in blocks], axis=-1)
        return drawn[..., self.replicates.start - first * _BLOCK :][..., : len(self.replicates)]

    def _normal(self, name: str, rows: int) -> Array:
        return self._by_block(name, lambda generator: generator.standard_normal((rows, _BLOCK)))

    def parameters(self, stated: Mapping[str, float]) -> tuple[Values, Values]:
        """Return the parameters that are drawn, and the factors on today's stocks."""
        drawn, factors = self._of_fit(self.chance.fitted, stated) if self.chance.fitted else ({}, {})
        for name, scatter in self.chance.uncertain.items():
            if isinstance(scatter, Prior):
                values = scatter.mean + scatter.sd * self._normal(name, 1)[0]
                drawn[name] = np.exp(values) if scatter.is_of_logarithm else values
            else:
                shares = self._by_block(name, lambda generator: generator.random(_BLOCK))
                drawn[name] = scatter[(shares * len(scatter)).astype(int)]
        return drawn, factors

    def _of_fit(self, fitted: FittedScatter, stated: Mapping[str, float]) -> tuple[Values, Values]:
        # The symmetric root does not depend on the signs that a library gives to eigenvectors.
        variances, axes = np.linalg.eigh(fitted.covariance)
        errors = (axes * np.sqrt(variances.clip(0))) @ axes.T @ self._normal("@fit", len(variances))
        drawn = {}
        for name, is_logarithm, ends, error in zip(
            fitted.names, fitted.is_logarithm, fitted.ranges, errors, strict=False
        ):
            value = stated[name]
            moved = value * np.exp(error.clip(max=700)) if is_logarithm else value + error
            drawn[name] = np.clip(moved, min(ends[0], value), max(ends[1], value))
        of_stocks = np.exp(errors[len(fitted.names) :].clip(-_FURTHEST_STOCK, _FURTHEST_STOCK))
        return drawn, dict(zip(fitted.species, of_stocks, strict=False))

    def noise(self, noise: Noise, periods: int, parameters: Values, places: Array) -> Array:
        """Return a noise, shaped (period, batch), or as a field (period, place, batch)."""
        if noise.range is None:
            return np.asarray(noise.of(self._normal(noise.name, periods), parameters))
        fields = [self._field(noise.name, each, periods, places / noise.range) for each in self.replicates]
        return np.asarray(noise.of(np.stack(fields, axis=-1), parameters))

    def _field(self, name: str, replicate: int, periods: int, places: Array) -> Array:
        """Random Fourier features: Σ (a cos k·x + b sin k·x) / √waves, with normal a, b and k / √2.

        It is standard normal at each place, and its correlation over a distance d is exp(−d²).
        """
        numbers = self._generator(name, replicate).standard_normal((periods, 5, _WAVES))
        rows = []
        for of_cosines, of_sines, *waves in numbers:
            phases = np.sqrt(2) * places @ np.array(waves[: places.shape[1]])
            rows.append(np.cos(phases) @ of_cosines + np.sin(phases) @ of_sines)
        return np.asarray(np.array(rows) / np.sqrt(_WAVES))
