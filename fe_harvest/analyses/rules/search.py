"""The settings of a rule with the highest mean value within the allowed risks, on fixed replicates.

A scan gives the start, and SLSQP goes on from it with gradients by the adjoint. A risk counts periods, so it has no
gradient. The search takes the mean of a logistic function of the margin instead, and scales that to the count wherever
it stops, until the two agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.analyses.periods import Inputs
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.futures import Futures
from fe_harvest.errors import SolverError
from fe_harvest.numerics.arrays import latin_hypercube
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class SearchSettings:
    """Pairs are for cheap simulations and for dear ones. The unknowns are shares of their ranges."""

    #: The scan tries so many settings on so many replicates each.
    scanned: tuple[int, int] = (32, 6)
    scan_replicates: tuple[int, int] = (30, 2)
    #: The search first converges on so many replicates, and then on all.
    first_replicates: int = 250
    #: It ends when a step gains less than this share of the value.
    tolerance: float = 1e-5
    most_steps: int = 100
    #: The logistic function is this share of the margins' standard deviation wide.
    width: float = 0.04
    #: A risk may exceed what is allowed by this share of it, or fall short by ten times that where it binds.
    risk_tolerance: float = 2e-3
    most_scalings: int = 6


_SETTINGS = SearchSettings()


class Found(NamedTuple):
    settings: dict[str, float]
    meets_risks: bool


class _Measures(NamedTuple):
    """Means over the replicates. The first row is of the value, and the others are of the risks."""

    exact: Array
    smooth: Array
    gradients: Array


class Search:
    """`fixed` are the settings that stay as they are."""

    def __init__(
        self, futures: Futures, ranges: Mapping[str, tuple[float, float]], fixed: Mapping[str, float] | None = None
    ) -> None:
        self.futures = futures
        self.names = list(ranges)
        self.low, self.high = np.array(list(ranges.values())).T
        self.fixed = dict(fixed or {})
        self.limited = list(futures.problem.allowed)
        self.allowed = np.array(list(futures.problem.allowed.values()))
        self._widths = np.ones(len(self.limited))
        self._scale = 1.0

    def settings(self, shares: Array) -> dict[str, float]:
        values = self.low + np.clip(shares, 0, 1) * (self.high - self.low)
        return self.fixed | dict(zip(self.names, values.tolist(), strict=True))

    def shares(self, settings: Mapping[str, float]) -> Array:
        return np.asarray(
            np.clip((np.array([settings[n] for n in self.names]) - self.low) / (self.high - self.low), 0, 1)
        )

    def spread_out(self) -> Array:
        """Return points that fill the ranges, as rows: a Latin hypercube that favours the low ends."""
        count = _SETTINGS.scanned[not self.futures.is_cheap]
        return np.asarray(latin_hypercube(count, len(self.names)) ** 1.5)

    def scan(self, candidates: Array) -> Array:
        """Return the best of these rows, or that which comes nearest to the allowed risks."""
        futures = self.futures
        each = min(_SETTINGS.scan_replicates[not futures.is_cheap], futures.problem.replicates)
        base = futures.inputs(Stream.SEARCHED, range(each), self.settings(candidates[0]))

        def work(columns: range) -> Array:
            which, replicate = np.divmod(np.array(columns), each)
            inputs = base.of(replicate)
            inputs.fixed |= dict(
                zip(self.names, (self.low + candidates[which] * (self.high - self.low)).T, strict=True)
            )
            if (course := futures.attempt(inputs)) is None:
                return np.full((1 + 2 * len(self.limited), len(columns)), np.nan)
            margins = futures.margins(inputs, course)
            risks = [margins[name].is_beyond[futures.counted].mean(axis=0) for name in self.limited]
            # Where chance hardly moves a margin, the size of its limit gives the scale.
            sizes = [
                np.hypot(margins[name].margins[futures.counted].std(axis=0), 0.05 * margins[name].sizes.mean(axis=0))
                for name in self.limited
            ]
            return np.array([futures.values(course), *risks, *sizes])

        found = np.concatenate(list(futures.each(work, each * len(candidates))), axis=1)
        means = found.reshape(len(found), -1, each).mean(axis=2)
        values = means[0]
        risks, sizes = np.split(means[1:], 2)
        if not np.isfinite(values).any():
            raise SolverError(
                "no rule within the ranges could be simulated: a formula is no number, or a stock explodes"
            )
        excess = np.maximum(risks - self.allowed[:, None], 0).sum(axis=0)
        best = np.lexsort((-values, np.where(np.isfinite(values), excess, np.inf)))[0]
        self._widths = _SETTINGS.width * np.where(sizes[:, best] > 0, sizes[:, best], 1.0)
        self._scale = max(abs(float(values[best])), abs(float(np.nanmax(values))) / 10) or 1.0
        return np.asarray(candidates[best])

    def _measured(self, shares: Array, replicates: int) -> _Measures:
        from scipy.special import expit

        settings = self.settings(shares)
        size = 1 + len(self.limited)

        def summed(derivatives: Values) -> Array:
            return np.array([np.sum(derivatives[name]) for name in self.names]) * (self.high - self.low)

        def work(numbers: range) -> Array:
            def inputs_of(on: Futures) -> Inputs:
                return on.inputs(Stream.SEARCHED, numbers, settings)

            futures, inputs, course = self.futures.solved(inputs_of, keep=True)
            if course is None or futures.failures(inputs, course).any():
                return np.full((size, 2 + len(self.names)), np.nan)
            value = futures.values(course).sum()
            slopes = futures.periods.gradient(inputs, course, futures.value_weights(inputs.batch)).fixed
            rows = [[value, value, *summed(slopes)]]
            margins = futures.margins(inputs, course)
            counts = np.zeros((futures.count, 1))
            counts[futures.counted] = 1 / len(counts[futures.counted])
            for name, width in zip(self.limited, self._widths, strict=True):
                smooth = expit(-margins[name].margins / width)
                weights = -counts * smooth * (1 - smooth) / width
                # A risk far below what is allowed needs no adjoint.
                is_slack = np.sum(counts * smooth) < 1e-6 * len(numbers)
                slope = 0 * self.low if is_slack else summed(futures.margin_gradient(inputs, course, name, weights))
                rows.append([np.sum(counts * margins[name].is_beyond), np.sum(counts * smooth), *slope])
            return np.array(rows)

        means = np.sum(list(self.futures.each(work, replicates)), axis=0) / replicates
        return _Measures(means[:, 0], means[:, 1], means[:, 2:])

    def best(self, candidates: Array, replicates: int) -> Found:
        """Search from the best of these rows of shares."""
        shares = self.scan(candidates)
        counts = [_SETTINGS.first_replicates] * (replicates > 2 * _SETTINGS.first_replicates) + [replicates]
        scalings = np.ones(len(self.limited))
        meets_risks = True
        for count in counts:
            shares, scalings, meets_risks = _Descent(self, count).within_risks(shares, scalings)
        return Found(self.settings(shares), meets_risks)


class _Descent:
    """The search on one number of replicates."""

    def __init__(self, search: Search, replicates: int) -> None:
        self.search = search
        self.replicates = replicates
        self._known: dict[bytes, _Measures] = {}
        futures = search.futures
        #: The risk of one period of one replicate, which keeps logarithms finite.
        self._least = 0.5 / (replicates * len(range(futures.count)[futures.counted]))

    def at(self, shares: Array) -> _Measures:
        if (key := np.clip(shares, 0, 1).tobytes()) not in self._known:
            self._known[key] = found = self.search._measured(shares, self.replicates)
            journal.say(f"on {self.replicates} replicates the rule is worth {found.exact[0]:.7g}", routine=True)
        return self._known[key]

    def _excess(self, shares: Array, scalings: Array) -> tuple[Array, Array]:
        """Return the logarithm of each smooth risk over what is allowed, and its gradient."""
        found = self.at(shares)
        risks = scalings * found.smooth[1:] + self._least
        excess = np.log(risks / (self.search.allowed + 1.5 * self._least))
        return np.nan_to_num(excess, nan=1e3), np.nan_to_num((scalings / risks)[:, None] * found.gradients[1:])

    def _loss(self, shares: Array) -> tuple[float, Array]:
        found = self.at(shares)
        scale = self.search._scale
        # Settings that cannot be simulated count as far worse than any others.
        return float(np.nan_to_num(-found.smooth[0] / scale, nan=1e3)), np.nan_to_num(-found.gradients[0] / scale)

    def _nearest(self, shares: Array, scalings: Array) -> Array:
        """Return settings that meet the smooth risks, or else come nearest."""
        from scipy.optimize import minimize

        def violation(shares: Array) -> tuple[float, Array]:
            excess, slopes = self._excess(shares, scalings)
            return float(np.sum(excess.clip(0) ** 2) / 2), excess.clip(0) @ slopes

        options = {"maxiter": _SETTINGS.most_steps, "ftol": 1e-5}
        return np.asarray(minimize(violation, shares, jac=True, bounds=[(0, 1)] * len(shares), options=options).x)

    def _optimum(self, shares: Array, scalings: Array) -> Array | None:
        from scipy.optimize import minimize

        limits = {
            "type": "ineq",
            "fun": lambda shares: -0.01 * self._excess(shares, scalings)[0],
            "jac": lambda shares: -0.01 * self._excess(shares, scalings)[1],
        }
        found = minimize(
            self._loss,
            shares,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(shares),
            constraints=[limits] * bool(len(scalings)),
            options={"maxiter": _SETTINGS.most_steps, "ftol": _SETTINGS.tolerance},
        )
        return np.clip(found.x, 0, 1) if found.success and np.isfinite(self.at(found.x).exact[0]) else None

    def _scalings(self, shares: Array) -> Array:
        found = self.at(shares)
        return np.asarray(np.clip((found.exact[1:] + self._least) / (found.smooth[1:] + self._least), 0.05, 20))

    def within_risks(self, shares: Array, scalings: Array) -> tuple[Array, Array, bool]:
        """Return the best settings, the scalings of the risks there, and whether those are within what is allowed."""
        allowed = self.search.allowed
        slack = _SETTINGS.risk_tolerance * allowed + self._least
        for _ in range(_SETTINGS.most_scalings):
            # SLSQP can lose its way from far beyond a limit.
            if np.any(self._excess(shares, scalings)[0] > 1):
                shares = self._nearest(shares, scalings)
            is_hopeless = np.any(self._excess(shares, scalings)[0] > 0.5)
            if (optimum := None if is_hopeless else self._optimum(shares, scalings)) is None:
                shares = self._nearest(shares, scalings)
                if np.any(self.at(shares).exact[1:] > allowed + slack):
                    break
                scalings = self._scalings(shares)
                continue
            shares = optimum
            risks = self.at(shares).exact[1:]
            is_binding = self._excess(shares, scalings)[0] > -0.01
            if np.all(risks <= allowed + slack) and np.all((risks >= allowed - 10 * slack)[is_binding]):
                return shares, scalings, True
            scalings = self._scalings(shares)
        # With few replicates the count moves in steps, and the best that was met within the risks is the answer.
        met = {key: each for key, each in self._known.items() if np.all(each.exact[1:] <= allowed + slack)}
        met = {key: each for key, each in met.items() if np.isfinite(each.exact[0])}
        if met and len(allowed):
            return np.frombuffer(max(met, key=lambda key: met[key].exact[0])), scalings, True
        if met or not np.isfinite(self.at(shares).exact[0]):
            raise SolverError("the search for the best rule did not converge. Narrow the ranges under [tune]")
        return shares, scalings, False
