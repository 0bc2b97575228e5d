"""`sweep`: one verb at every combination of some values."""

import json
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fe_harvest.api import verbs
from fe_harvest.api.families import family_of
from fe_harvest.api.result import Result
from fe_harvest.api.running import CaseLike, RunOptions, as_case, communicator, run
from fe_harvest.case.case import Case, fingerprint, path_of
from fe_harvest.case.inputs import digests
from fe_harvest.errors import InputError, SolverError, suggestion
from fe_harvest.numerics.parallel import Comm
from fe_harvest.output.store.folder import RunFolder
from fe_harvest.problem.outcome import Outcome, Summary, state_row, table_of
from fe_harvest.runtime import journal
from fe_harvest.runtime.storage import plain, read_json, write_text
from fe_harvest.runtime.tasks import TaskPool

#: The format of the file that holds one finished run of a sweep.
ROW_FORMAT = 1


@dataclass(frozen=True)
class SweepSettings:
    """How far a run that starts from its neighbour is trusted."""

    #: Every so many runs, and the last, are also made from nothing. If the two differ, so are those before.
    checked_every: int = 25
    #: They differ by more than this share of what they earn.
    same: float = 1e-3
    most_runs: int = 100_000


_SETTINGS = SweepSettings()


def sweep(
    verb: str,
    case: CaseLike,
    vary: Mapping[str, Sequence[Any]],
    *,
    arguments: Mapping[str, Any] | None = None,
    part: tuple[int, int] | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return a verb's summaries at all combinations of some values, as `runs` and as one table.

    Args:
        verb: The verb's name, such as "steady".
        case: A `Case`, a case file or an example's name.
        vary: The values of each parameter or dotted key.
        arguments: The verb's own keywords.
        part: `(i, n)`: make only the i-th of n shares of the runs, from 1, and leave them in the folder `out`. Several
            jobs may do so at once. A sweep with `resume` then collects them.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    if verb not in verbs.__all__:
        raise InputError(f"`sweep` cannot run '{verb}'. {suggestion(verb, verbs.__all__)}")
    values = {key: plain(list(each)) for key, each in vary.items()}
    if not values or not all(values.values()):
        raise InputError("`sweep` needs at least one key to vary, and at least one value of each")
    if (count := int(np.prod([float(len(each)) for each in values.values()]))) > _SETTINGS.most_runs:
        raise InputError(f"the sweep has {count:,} runs, more than {_SETTINGS.most_runs:,}: vary fewer values")
    for key in values:
        path_of(case._data, key)
    if (
        getattr(getattr(case._checked, "domain", None), "mesh", None) is not None
        and communicator(case, options).size > 1
    ):
        raise InputError("each rank makes runs of its own, so a sweep cannot use a mesh that the ranks share")
    stated = {"verb": verb, "vary": list(values.items()), "arguments": dict(arguments or {})}
    out = options.get("out")
    folder = None if out is None else RunFolder(MPI.COMM_SELF, Path(out), fingerprint(case, "sweep", stated))
    runs = _Runs(verb, case, _combinations(values), dict(arguments or {}), folder.checkpoints if folder else None)
    order = np.arange(count)
    if part is not None:
        if folder is None or not 1 <= part[0] <= part[1]:
            raise InputError("a `part` is a number from 1 to the count of parts, and needs the sweep's folder `out`")
        order = np.array_split(order, part[1])[part[0] - 1]
        options = options | {"out": None, "resume": False}

    def work(comm: Comm) -> Outcome:
        shares = [partial(runs.made, share.tolist()) for share in np.array_split(order, comm.size)]
        rows = [row for share in TaskPool(comm).map(shares) for row in share]
        rows.sort(key=lambda row: [values[key].index(value) for key, value in row["at"].items()])
        failed = [row for row in rows if "error" in row]
        if len(failed) == count:
            kind = InputError if failed[0]["exit_code"] == 2 else SolverError
            raise kind(f"every run of the sweep failed. The first: {failed[0]['error']}")
        summary = {"of": verb, "varied": values, "failed": len(failed), "runs": rows}
        return Outcome(summary, {"runs": table_of([_table_row(row) for row in rows])})

    return run("sweep", case, stated, work, options)


def _combinations(values: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Return them back and forth, so that each differs from the one before in one step of one key."""
    found: list[dict[str, Any]] = [{}]
    for key, each in values.items():
        found = [at | {key: value} for row, at in enumerate(found) for value in each[:: (-1) ** row]]
    return found


@dataclass
class _Runs:
    verb: str
    case: Case
    combinations: list[dict[str, Any]]
    arguments: dict[str, Any]
    #: Where each finished run is kept.
    folder: Path | None
    _rows: dict[int, Summary] = field(default_factory=dict)
    #: The last run that the next may start from, with its number.
    _latest: tuple[int, Result | Outcome] | None = None

    def made(self, order: list[int]) -> list[Summary]:
        """Return the rows of these neighbours. Those that an earlier attempt finished are read."""
        self._inputs = digests(self.case)
        self._rows = {number: row for number in order if (row := self._stored(number))}
        for place, number in enumerate(order):
            if number not in self._rows:
                journal.poll()
                journal.say(f"run {place + 1} of {len(order)}", routine=True)
                if not self._from_neighbour(number):
                    self._check(number - 1)
                    self._afresh(number)
            if not (place + 1) % _SETTINGS.checked_every or number == order[-1]:
                self._check(number)
        return [self._rows[number] for number in order]

    def _check(self, number: int) -> None:
        """Make again from nothing the runs up to this one that followed a neighbour, until one is confirmed."""
        latest = None
        while (followed := self._rows.get(number, {})).get("from_neighbour"):
            journal.poll()
            self._afresh(number)
            latest = latest or self._latest
            one, other = (
                row["profit"] if "profit" in row else row.get("value", np.nan) for row in (followed, self._rows[number])
            )
            if abs(one - other) <= _SETTINGS.same * abs(other):
                break
            number -= 1
        self._latest = latest or self._latest

    def _verb(self, number: int, **more: Any) -> Result:
        function: Callable[..., Result] = getattr(verbs, self.verb)
        return function(self.case.set(self.combinations[number]), **self.arguments, **more, comm=MPI.COMM_SELF)

    def _afresh(self, number: int) -> None:
        self._latest = None
        try:
            result = self._verb(number)
        except (InputError, SolverError) as error:
            self._keep(number, {"error": str(error), "exit_code": 2 if isinstance(error, InputError) else 1})
            return
        self._latest = (number, result)
        self._keep(number, result.summary)

    def _from_neighbour(self, number: int) -> bool:
        """Try to solve a run from the one before, and return whether that worked."""
        if self._latest is None:
            return False
        before, earlier = self._latest
        at = self.combinations[number]
        changed = {key: value for key, value in at.items() if value != self.combinations[before][key]}
        outcome = earlier._outcome if isinstance(earlier, Result) else earlier
        paths = {key: path_of(self.case._data, key) for key in changed}
        are_parameters = all(
            paths[key][0] == "parameters" and isinstance(each[key], numbers.Real)
            for key in changed
            for each in (at, self.combinations[before])
        )
        with suppress(InputError, SolverError), journal.trial():
            if outcome.onward and are_parameters:
                # Building the model refuses values that make no sense.
                family_of(self.case.set(at), MPI.COMM_SELF)
                if found := outcome.onward({paths[key][1]: value for key, value in changed.items()}):
                    self._latest = (number, found)
                    self._keep(number, plain(found.summary) | {"from_neighbour": True})
                    return True
            elif (
                self.verb == "solve"
                and isinstance(earlier, Result)
                and outcome.fields
                and not self.arguments.get("seed")
            ):
                self._latest = (number, result := self._verb(number, seed=earlier))
                self._keep(number, result.summary | {"from_neighbour": True})
                return True
        return False

    def _keep(self, number: int, summary: Summary) -> None:
        common = ("format", "verb", "model", "title", "versions", "ranks", "tables", "fields")
        row = {"at": self.combinations[number]} | {key: each for key, each in summary.items() if key not in common}
        # A verb's own `at`, such as that of a tie, makes room for the combination.
        if "at" in summary:
            row |= {"at": self.combinations[number], "found_at": summary["at"]}
        self._rows[number] = row
        if self.folder:
            stored = {"format": ROW_FORMAT, "inputs": self._inputs, "row": row}
            write_text(self.folder / f"run-{number}.json", json.dumps(stored))

    def _stored(self, number: int) -> Summary | None:
        if not self.folder or not (file := self.folder / f"run-{number}.json").is_file():
            return None
        stored = read_json(file, ROW_FORMAT)
        return stored["row"] if stored["inputs"] == self._inputs else None


def _table_row(run: Summary) -> dict[str, object]:
    """Return the values that were varied, and then the run's main figures. The first keep their own names."""
    row: dict[str, object] = {key: run[key] for key in ("value", "error_estimate", "standard_error") if key in run}
    state = run.get("target") or run.get("end") or run.get("constant") or run
    row |= {key: each for key, each in state_row(state).items() if key not in row}
    row |= {key: state[key] for key in ("effort", "yield", "ssb") if key in state}
    row |= {key: run[key] for key in ("found_at", "rent_lost", "log_likelihood", "measure") if key in run}
    row |= {
        f"risk_{name}": each["risk"]
        for name, each in run.get("limits", {}).items()
        if isinstance(each, dict) and "risk" in each
    }
    row |= {f"estimate_{name}": each["value"] for name, each in run.get("estimates", {}).items()}
    row |= {
        f"best_{name}": each
        for name, each in (run.get("tuned") or run.get("optimised", {}).get("parameters", {})).items()
    }
    varied = {
        key: each if isinstance(each, numbers.Real | str) else json.dumps(each) for key, each in run["at"].items()
    }
    row |= {"error": run.get("error", "")}
    return varied | {f"{key} (result)" if key in varied else key: each for key, each in row.items()}
