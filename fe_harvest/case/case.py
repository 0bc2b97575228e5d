"""A fishery as its user declared it, and changes to it by key."""

import hashlib
import inspect
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fe_harvest.case import bundled
from fe_harvest.case.schema import FAMILIES, AnyCase, validated
from fe_harvest.errors import InputError, suggestion
from fe_harvest.runtime import journal
from fe_harvest.runtime.text import read_text

_SHAPES = ("interval", "rectangle", "box", "file", "mesh")
_FILE_KEYS = (("table",), ("domain", "file"), ("domain", "facets"), ("assessment", "folder"), ("assessment", "file"))

_TABLE_FILES = (("fields", "file"), ("observations", "file"))


class Case:
    """A fishery, declared with the keys of a case file.

    Wherever a file takes a formula, Python may also give a UFL expression, or a function that
    returns one. Its arguments are names of the case: ``growth=lambda v: v * (1 - v)``.
    """

    def __init__(self, **keys: Any) -> None:
        self._data: dict[str, Any] = _copied(keys)
        self._checked: AnyCase = validated(self._data)
        self._folder = Path.cwd()
        self._name = "case"
        self._notes: list[str] = []
        #: The result of the fit that it starts from, if any.
        self._fit: Any = None

    def set(self, changes: Mapping[str, Any] | None = None, /, **parameters: Any) -> "Case":
        """Return a copy with other values, each named by a parameter or a dotted key.

        Args:
            changes: New values by parameter or dotted key, such as `{"domain.size": 0.5}`.
            **parameters: New values of parameters, such as `c=0.2`.
        """
        data = _copied(self._data)
        for key, value in {**(changes or {}), **parameters}.items():
            _assign(data, path_of(data, key), value)
        return _made(data, self._folder, self._name, self._notes, self._fit)

    def __repr__(self) -> str:
        return f"<Case {self._name!r}: {self._checked.model}>"


def load(case: str | Path, changes: Mapping[str, Any] | None = None, /, **parameters: Any) -> Case:
    """Read a case file, or a bundled example by name, with changes.

    Args:
        case: The file, or the example's name.
        changes: New values by parameter or dotted key.
        **parameters: New values of parameters.
    """
    path = bundled.find(case)
    with journal.recording(journal.Journal()) as reading:
        text = read_text(path, "case")
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Curly quotes must be straight ones." if set(text) & set("“”‘’") else ""
        hint += " A non-breaking space must be a plain one." if "\xa0" in text else ""
        hint += " In a path write / for \\." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    for key, value in {**(changes or {}), **parameters}.items():
        _assign(data, path_of(data, key), value)
    return _made(data, path.resolve().parent, path.stem, reading.notes)


def without(case: Case, *keys: str) -> Case:
    """Return a copy that lacks these dotted keys, whether or not the case has them."""
    data = _copied(case._data)
    for key in keys:
        *tables, last = key.split(".")
        table = data
        for part in tables:
            table = table.get(part, {})
        table.pop(last, None)
    return _made(data, case._folder, case._name, case._notes, case._fit)


def _made(data: dict[str, Any], folder: Path, name: str, notes: list[str], fit: Any = None) -> Case:
    case = Case.__new__(Case)
    case._data = data
    case._checked = validated(data)
    case._folder = folder
    case._name = name
    case._notes = notes
    case._fit = fit
    return case


def _copied(value: Any) -> Any:
    """Tables and lists are copied; meshes, functions and expressions are shared."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def path_of(data: Mapping[str, Any], key: str) -> list[str]:
    """Return the place in a case that a parameter's name or a dotted key means."""
    parameters = data.get("parameters")
    parameters = parameters if isinstance(parameters, Mapping) else {}
    if key in parameters:
        return ["parameters", key]
    family = FAMILIES.get(str(data.get("model")))
    if "." not in key and family and key not in family.model_fields:
        others = [
            name for name in ("discount", "horizon", "discount_factor", "max_effort") if name in family.model_fields
        ]
        raise InputError(f"the case has no parameter or key '{key}'. {suggestion(key, [*parameters, *others])}")
    return key.split(".")


def value_at(case: Case, key: str) -> Any:
    """Return what the case says at a key, defaults included."""
    value: Any = case._checked
    for part in path_of(case._data, key):
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
            continue
        entries = dict(value) if isinstance(value, Mapping) or hasattr(value, "model_dump") else {}
        if part not in entries:
            raise InputError(f"the case has no key '{key}'. {suggestion(part, entries)}")
        value = entries[part]
    return value


def _assign(data: dict[str, Any], path: list[str], value: Any) -> None:
    if path[0] == "domain" and len(path) == 2 and path[1] in _SHAPES and isinstance(data.get("domain"), dict):
        for shape in _SHAPES:
            data["domain"].pop(shape, None)
    # A typo would otherwise make a new, half-empty species or control.
    if path[0] in ("species", "controls") and len(path) > 2 and path[1] not in data.get(path[0], {}):
        raise InputError(f"there is no {path[0]}.{path[1]}. {suggestion(path[1], data.get(path[0], {}))}")
    table: Any = data
    for depth, part in enumerate(path, 1):
        is_item = isinstance(table, list) and part.isdecimal() and int(part) < len(table)
        if not is_item and not isinstance(table, dict):
            raise InputError(f"cannot set {'.'.join(path)}: {'.'.join(path[: depth - 1])} has no part '{part}'")
        if depth == len(path):
            table[int(part) if is_item else part] = _copied(value)
        else:
            table = table[int(part)] if is_item else table.setdefault(part, {})


def _names_a_file(key: tuple[str, ...]) -> bool:
    is_part = len(key) == 4 and key[0] == "domain" and key[1] in ("boundaries", "zones") and key[3] == "file"
    is_of_stock = key[:1] == ("species",) and key[2:] in _FILE_KEYS
    return is_part or is_of_stock or key in _FILE_KEYS or (len(key) == 3 and key[::2] in _TABLE_FILES)


def resolved(case: Case) -> dict[str, Any]:
    """Return the case as plain data: changes made, paths absolute, Python's objects described."""

    def plain(value: Any, path: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            return {key: plain(item, (*path, key)) for key, item in value.items() if item is not None}
        if isinstance(value, list):
            return [plain(item, path) for item in value]
        if _names_a_file(path):
            return str(locate(case, value))
        if isinstance(value, str | int | float):
            return value
        if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
            return value.item()
        if inspect.isfunction(value):
            return f"(a Python function of {', '.join(inspect.signature(value).parameters) or 'nothing'})"
        return f"(a {type(value).__name__} from Python)"

    return {"format": 1, **plain(case._data, ())}


def locate(case: Case, file: str | Path) -> Path:
    """Find a file that the case names, beside the case or else from here. Windows separators count too."""
    path = Path(os.path.expanduser(str(file).replace("\\", "/").replace("\0", "")))
    beside = case._folder / path
    return (path if os.path.exists(path) and not os.path.exists(beside) else beside).resolve()


def fingerprint(case: Case, *more: Any) -> str:
    """Return a digest of the case, its domain, table and field files, and `more`. Labels and units do not count.

    Stored checkpoints are named by it, so it must stay as it is; `inputs.digests` covers every other file.
    """
    data = resolved(case)
    data.pop("units", None)
    for named in (*data.get("species", {}).values(), *data.get("controls", {}).values()):
        for key in ("label", "unit"):
            named.pop(key, None)
    domain = data.get("domain", {})
    files = [domain.get("file"), data.get("table"), *(f["file"] for f in data.get("fields", {}).values())]
    text = json.dumps([data, more], sort_keys=True, default=str)
    for file in (Path(file) for file in files if file):
        if file.is_file():
            with file.open("rb") as content:
                text = text.replace(json.dumps(str(file)), hashlib.file_digest(content, "sha256").hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()
