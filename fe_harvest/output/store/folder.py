"""The run folder: claiming one, publishing a result in it, and reading it back."""

import json
import os
import shutil
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np
import tomli_w

from fe_harvest.errors import InputError, Interrupted, StorageError
from fe_harvest.numerics.parallel import Comm, on_root, together
from fe_harvest.numerics.patch import Patch, merge
from fe_harvest.numerics.subdivision import Subdivision
from fe_harvest.output.report import report_html
from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import StatedCase
from fe_harvest.output.store.input_record import RECORD, changed_inputs, record_inputs
from fe_harvest.output.store.lock import FolderLock
from fe_harvest.output.store.paraview import SeriesWriter, write_series
from fe_harvest.output.store.sheets import read_csv, write_csv
from fe_harvest.problem.outcome import Fields, Outcome, Table
from fe_harvest.runtime import journal
from fe_harvest.runtime.iteration_log import LOG_FOLDER
from fe_harvest.runtime.storage import Store, plain, read_json, require_shared, write_text

RUN_FORMAT = 1
REPORT = "report.html"
FIGURES = "report-figures"
_RESULTS = ("tables", "fields", "data", "case.toml", REPORT, FIGURES, "summary.json")


@dataclass
class RunFolder:
    comm: Comm
    path: Path
    #: Names the case and the arguments, so that only the same run is resumed.
    fingerprint: str = "none"
    #: The digests of the input files that the fingerprint leaves out.
    inputs: dict[str, str] = field(default_factory=dict)
    _lock: FolderLock | None = None
    _is_claimed: bool = False

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoint" / self.fingerprint[:16]

    def claim(self, resume: bool = False, overwrite: bool = False) -> None:
        """Make sure that the run may be written here, and keep others out until `close`.

        Earlier results stay until new ones are whole.
        """
        on_root(self.comm, lambda: self._claim(resume, overwrite))
        self._is_claimed = True
        require_shared(self.comm, self.checkpoints, f"the run folder {self.path}")

    def _claim(self, resume: bool, overwrite: bool) -> None:
        path = self.path
        try:
            self._lock = FolderLock(path)
            taken = [name for name in (*_RESULTS, "checkpoint") if (path / name).exists()]
            if taken and not (path / "checkpoint").is_dir() and not (path / "summary.json").is_file():
                raise InputError(f"{path} holds '{taken[0]}' but is not a run folder: choose another --out")
            if taken and not (resume or overwrite):
                raise InputError(
                    f"{path} holds an earlier run. Add --resume to go on with it, or --overwrite to replace it"
                )
            others = (
                taken
                and not self.checkpoints.is_dir()
                and ((path / "summary.json").exists() or any(path.glob("checkpoint/*")))
            )
            if resume and not overwrite and others:
                raise InputError(f"{path} holds a run of another case, verb or arguments, which cannot be resumed")
            changed = changed_inputs(self.checkpoints, self.inputs) if resume else []
            if changed and not overwrite:
                raise InputError(f"{path} cannot be resumed, since its input has changed: {', '.join(changed)}")
            if changed or not resume:
                for entry in self.checkpoints.glob("*.json"):
                    entry.unlink()
                shutil.rmtree(self.checkpoints / LOG_FOLDER, ignore_errors=True)
            self.checkpoints.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.checkpoints) as probe:
                probe.write(b"0")
            if not (any(self.checkpoints.glob("*.json")) and self._lacks_record()):
                record_inputs(self.checkpoints, self.inputs)
        except OSError as error:
            raise StorageError(f"cannot write to {path}: {error.strerror}") from error

    def _lacks_record(self) -> bool:
        return not (self.checkpoints / RECORD).exists()

    def close(self, has_failed: bool = False) -> None:
        """Let other runs in. If this one has failed and left nothing, remove what `claim` made."""
        if self._lock is None:
            return
        with suppress(OSError):
            if has_failed and self._is_claimed and [file.name for file in self.checkpoints.iterdir()] == [RECORD]:
                (self.checkpoints / RECORD).unlink()
                self.checkpoints.rmdir()
                self.checkpoints.parent.rmdir()
        self._lock.close()
        self._lock = None
        if has_failed:
            with suppress(OSError):
                self.path.rmdir()

    def keep_unfinished(self, points: Table) -> Path:
        """The points of a branch that broke off lie with its checkpoints, since they are no whole result."""
        file = self.checkpoints / "branch-0.csv"
        on_root(self.comm, lambda: write_csv(file, points))
        return file

    def publish(self, outcome: Outcome, case: StatedCase, write_whole: SeriesWriter, report: bool = True) -> None:
        comm = self.comm
        draft = self.path / ".draft"
        on_root(comm, lambda: shutil.rmtree(draft, ignore_errors=True))
        try:
            for name, fields in outcome.fields.items():
                _store(Store(comm, draft / "data"), name, fields)
                write_series(comm, draft / "fields", name, fields.shown(), write_whole)
            journal.poll(comm)
            page = report_html(comm, Run.of(outcome, case)) if report else None
            on_root(comm, lambda: self._finish(draft, outcome, case, page))
        except (StorageError, Interrupted):
            on_root(comm, lambda: shutil.rmtree(draft, ignore_errors=True))
            raise

    def _finish(self, draft: Path, outcome: Outcome, case: StatedCase, page: str | None) -> None:
        for name, table in outcome.tables.items():
            write_csv(draft / "tables" / f"{name}.csv", table)
        write_text(draft / "case.toml", tomli_w.dumps(case))
        if page is not None:
            write_text(draft / REPORT, page)
        write_text(
            draft / "summary.json",
            json.dumps(plain(outcome.summary), indent=2, ensure_ascii=False) + "\n",
            durable=True,
        )
        try:
            # The summary goes first and comes last: a folder that has one is whole.
            (draft / "old").mkdir()
            for name in reversed(_RESULTS):
                if (self.path / name).exists():
                    os.replace(self.path / name, draft / "old" / name)
            for name in _RESULTS:
                if (draft / name).exists():
                    os.replace(draft / name, self.path / name)
        except OSError as error:
            raise StorageError(f"cannot write to {self.path}: {error.strerror}") from error
        for stale in (draft, *(f for f in self.checkpoints.parent.iterdir() if f != self.checkpoints)):
            shutil.rmtree(stale, ignore_errors=True)


def _store(store: Store, name: str, fields: Fields) -> None:
    facts = {"frames": fields.frames, "axis": fields.axis, "ages": fields.ages, "facts": fields.facts}
    facts |= {"values": list(fields.values), "outlines": list(fields.outlines)}
    arrays = {f"{kind}_{i}": a for kind in ("values", "outlines") for i, a in enumerate(getattr(fields, kind).values())}
    if cut := fields.subdivision:
        facts |= {"parts": fields.parts, "zones": list(cut.zones), "boundaries": list(cut.boundaries)}
        arrays |= cut.arrays()
    store.put(name, facts, fields.patch, **arrays)


def _restore(store: Store, name: str) -> Fields:
    """Each rank takes some of the pieces, whatever number of ranks wrote them."""
    entry = store.entry(name)
    comm = store.comm
    if entry is None:
        raise InputError(f"{store.folder / name}.json is missing")
    facts = entry["facts"]
    files = entry["pieces"][comm.rank :: comm.size]
    with together(comm):
        pieces = [store.piece(file) for file in files or entry["pieces"][:1]]
    patch, arrays = pieces[0]
    if not files and patch.dimension:
        pieces = [(Patch(patch.points[:0], patch.cells[:0]), {key: array[:0] for key, array in arrays.items()})]
    offsets = np.cumsum([0] + [len(patch.points) for patch, _ in pieces])
    values = {n: np.concatenate([a[f"values_{i}"] for _, a in pieces]) for i, n in enumerate(facts["values"])}
    outlines = {
        n: np.concatenate([a[f"outlines_{i}"] + offsets[p] for p, (_, a) in enumerate(pieces)])
        for i, n in enumerate(facts["outlines"])
    }
    patch, _ = merge([(patch, np.zeros(0)) for patch, _ in pieces])
    ages = None if facts["ages"] is None else np.array(facts["ages"])
    fields = Fields(patch, np.array(facts["frames"]), values, facts["axis"], ages, outlines, facts=facts["facts"])
    if "parts" in facts:
        fields.parts = facts["parts"]
        fields.subdivision = Subdivision.of_pieces([each for _, each in pieces], facts["zones"], facts["boundaries"])
    return fields


def read_run(comm: Comm, path: Path) -> tuple[Outcome, StatedCase]:
    with together(comm):
        if not (path / "summary.json").is_file():
            hint = (
                "It was not finished: run the same command with --resume"
                if (path / "checkpoint").exists()
                else "It is not a run folder"
            )
            raise InputError(f"{path} has no summary.json. {hint}")
        summary = read_json(path / "summary.json", RUN_FORMAT)
        tables = {name: read_csv(path / "tables" / f"{Path(name).name}.csv") for name in summary["tables"]}
        try:
            case = tomllib.loads((path / "case.toml").read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path / 'case.toml'}: it is missing or damaged ({error})") from error
    fields = {name: _restore(Store(comm, path / "data"), Path(name).name) for name in summary["fields"]}
    return Outcome(summary, tables, fields), cast(StatedCase, case)
