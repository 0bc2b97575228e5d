"""What else could be done: the rule with its fishing scaled, for good or in the first year only."""

import numpy as np

from fe_harvest.analyses.periods import Inputs
from fe_harvest.analyses.policies import INTENSITY
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.futures import Futures
from fe_harvest.analyses.rules.performance import batch_of
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Table

_FACTORS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0])
#: Each factor meets at most so many replicates. If simulations are dear, all together cost half of the rule's own.
_REPLICATES = 125
_NEXT_YEAR_REPLICATES = 500


def _scaled(futures: Futures, settings: dict[str, float], replicates: int, periods: slice) -> Values:
    """Return the value, the columns and the risks, shaped ([period,] factor, replicate). Failures are NaN."""
    base = futures.inputs(Stream.REPORTED, range(replicates), settings)

    def work(columns: range) -> Values:
        which, replicate = np.divmod(np.array(columns), replicates)
        inputs: Inputs = base.of(replicate)
        inputs.by_period[INTENSITY] = np.ones((futures.count, len(columns)))
        inputs.by_period[INTENSITY][periods] = _FACTORS[which]
        if (course := futures.attempt(inputs)) is None:
            return {"value": np.full(len(columns), np.nan)}
        batch = batch_of(futures, inputs, course)
        risks = {f"risk_{name}": each + 0 * batch.values for name, each in batch.beyond.items()}
        return {"value": batch.values} | batch.columns | risks

    batches = list(futures.each(work, replicates * len(_FACTORS)))

    def joined(name: str) -> Array:
        unknown = np.full((futures.count, 1), np.nan)
        whole = np.concatenate([each.get(name, unknown + each["value"]) for each in batches], axis=-1)
        return whole.reshape(*whole.shape[:-1], len(_FACTORS), replicates)

    return {name: joined(name) for name in max(batches, key=len)}


def trade_off(futures: Futures, settings: dict[str, float]) -> Table:
    """Return the mean value, and the mean risks and levels in the periods that count, by factor."""
    replicates = futures.problem.replicates
    replicates = min(_REPLICATES, replicates if futures.is_cheap else replicates // (2 * len(_FACTORS)))
    if not replicates:
        return {}
    found = _scaled(futures, settings, replicates, slice(None))
    table: Table = {"factor": _FACTORS, "value": found.pop("value").mean(axis=-1)}
    return table | {name: each[futures.counted].mean(axis=(0, 2)) for name, each in found.items()}


def catch_options(futures: Futures, settings: dict[str, float]) -> Table:
    """Return by factor the medians of the first year's efforts and catches, and of the stocks and risks after it."""
    two_years = futures.like(0, 2)
    found = _scaled(two_years, settings, min(_NEXT_YEAR_REPLICATES, futures.problem.replicates), slice(1))
    table: Table = {"factor": _FACTORS}
    for kind in ("effort_", "catch_", "profit"):
        table |= {name: np.median(each[0], axis=-1) for name, each in found.items() if name.startswith(kind)}
    table |= {name: np.median(each[1], axis=-1) for name, each in found.items() if name.startswith("stock_")}
    return table | {name: each[1].mean(axis=-1) for name, each in found.items() if name.startswith("risk_")}
