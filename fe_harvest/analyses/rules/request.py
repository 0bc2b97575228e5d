"""What the verbs ask of replicates. It imports no solver, so that the other verbs start quickly."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fe_harvest.problem.outcome import Saved


class Request(NamedTuple):
    """The arguments of `simulate` and `tune`. The `controls` take the place of the case's rules."""

    controls: Mapping[str, Any]
    replicates: int | None
    seed: int
    start: Saved | None
    is_tuning: bool
