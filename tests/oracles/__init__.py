"""Random models, and their optima by methods that share no code with the solver."""

from typing import NamedTuple


class Estimate(NamedTuple):
    value: float
    error: float
