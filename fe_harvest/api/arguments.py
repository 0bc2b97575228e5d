"""Checking the arguments of the verbs, and opening the earlier runs that they name."""

import math
from pathlib import Path

from fe_harvest.api.result import Result, open_run
from fe_harvest.case.case import Case
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Saved

#: A result, or its run folder.
type EarlierRun = Result | str | Path


def given(**arguments: object) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if value is not None and value is not False}


def require_family(case: Case, verb: str, *families: str, **arguments: object) -> None:
    """Refuse the verb for any other family. With `arguments`, only if one of them is given."""
    used = list(given(**arguments))
    if (used or not arguments) and case._checked.model not in families:
        option = f" with '{used[0]}'" if used else ""
        raise InputError(
            f"`{verb}`{option} is for {' and '.join(families)} models, and this is of model '{case._checked.model}'"
        )


def require_number(name: str, value: float | None, positive: bool = False) -> None:
    if value is not None and not (math.isfinite(value) and (value > 0 or not positive)):
        raise InputError(f"{name} must be a {'positive' if positive else 'finite'} number, and is {value}")


def require_run_for(state: int | None, *runs: EarlierRun | None) -> None:
    if state is not None and all(run is None for run in runs):
        raise InputError("`state` picks one state of a saved run, and no run is given")


def opened(source: EarlierRun, case: Case, comm: Comm) -> Result:
    result = source if isinstance(source, Result) else open_run(source, comm=comm)
    if result.summary["model"] != case._checked.model:
        raise InputError(
            f"the saved run is of model '{result.summary['model']}', and this case of '{case._checked.model}'"
        )
    return result


def saved(source: EarlierRun | None, case: Case, comm: Comm, state: int | None) -> Saved | None:
    return None if source is None else opened(source, case, comm)._saved(state)
