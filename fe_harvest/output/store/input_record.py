"""The digests of a run's input files, kept with its checkpoint."""

import json
from pathlib import Path

from fe_harvest.runtime.storage import read_json, write_text

#: JSON, under a name that no checkpoint's entry can have.
RECORD = "inputs.sha256"
_FORMAT = 1


def changed_inputs(checkpoints: Path, digests: dict[str, str]) -> list[str]:
    """Return the inputs that differ from the recorded ones. A checkpoint without a record is taken on trust."""
    if not (checkpoints / RECORD).exists():
        return []
    before = read_json(checkpoints / RECORD, _FORMAT).get("files", {})
    return sorted(name for name in {*before, *digests} if before.get(name) != digests.get(name))


def record_inputs(checkpoints: Path, digests: dict[str, str]) -> None:
    write_text(checkpoints / RECORD, json.dumps({"format": _FORMAT, "files": digests}))
