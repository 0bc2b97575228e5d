"""The errors of a search that finds no optimum."""

from fe_harvest.errors import LimitNotMet, SolverError


class Infeasible(SolverError):
    """The iteration ended with an inequality violated and its price growing without bound."""

    def __init__(self, key: str, shortfall: float) -> None:
        super().__init__(f"{key} stays violated by {shortfall:.3g} while its price grows without bound")
        self.key = key
        self.shortfall = shortfall

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        return Infeasible, (self.key, self.shortfall)

    def refusal(self) -> LimitNotMet:
        return LimitNotMet(
            f"{self.key} cannot be met: every policy that was tried misses it, the nearest by "
            f"{self.shortfall:.3g}, and its price grows without bound. Loosen it, or the bounds of the controls"
        )


def no_optimum(failures: list[SolverError], guesses: int) -> Exception:
    """Return the error for first guesses that all ended in these failures, or in a negative stock."""
    infeasible = [error for error in failures if isinstance(error, Infeasible)]
    if infeasible and len(failures) == guesses:
        return min(infeasible, key=lambda error: error.shortfall).refusal()
    reasons = "; ".join(list(dict.fromkeys(map(str, failures)))[:3]) or "each solution has a negative stock"
    return SolverError(f"no optimum was found from {guesses} first guesses: {reasons}")
