"""The ways a run can fail, and wording shared by their messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The case, a file or an argument is wrong. The command exits with 2."""


class LimitNotMet(InputError):
    """No policy was found that keeps a limit or a floor of the case."""


class SolverError(RuntimeError):
    """A solver did not converge. The command exits with 1."""


class ToleranceNotMet(SolverError):
    """Refining cannot bring the error estimate below the tolerance that was asked for."""


class StorageError(OSError):
    """A result or checkpoint could not be written. The command exits with 1."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after what there was to save had been saved."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """Return the nearest valid name and the full list, to end a message about an unknown one."""
    names = sorted(set(valid))
    if not names:
        return "There are none."
    folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=0.6)
    hint = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{hint}Valid names: {', '.join(names[:40])}{', …' if len(names) > 40 else ''}."
