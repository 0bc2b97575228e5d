"""The kinds of value that a case's keys take."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema


def _term(value: Any) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and not abs(value) <= 1e300:
        raise ValueError("must be a finite number; leave the key out for no limit")
    if not (is_number or isinstance(value, str) or callable(value)):
        raise ValueError("must be a number or a formula in quotes")
    return value


def _bound(value: Any) -> Any:
    return None if value is None or (isinstance(value, float) and math.isinf(value)) else _term(value)


def _floor(value: Any) -> Any:
    return -math.inf if isinstance(value, float | str) and str(value) == "-inf" else value and _term(value)


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int) or hasattr(value, "__fspath__") else value


def _feature(value: Any) -> Any:
    items = value if isinstance(value, list) else list(value.values()) if isinstance(value, Mapping) else [value]
    if value is not None and not (items and all(type(item) in (str, int) for item in items)):
        raise ValueError("must be a name or a number, a list of them, or { column = value }")
    return value


_NUMBER_OR_FORMULA = WithJsonSchema({"type": ["number", "string"]})
Term = Annotated[Any, BeforeValidator(_term), _NUMBER_OR_FORMULA]
Bound = Annotated[Any, BeforeValidator(_bound), _NUMBER_OR_FORMULA]
Floor = Annotated[Any, BeforeValidator(_floor), _NUMBER_OR_FORMULA]
Text = Annotated[str, BeforeValidator(_text)]
FeatureChoice = Annotated[
    Any, BeforeValidator(_feature), WithJsonSchema({"type": ["string", "integer", "array", "object"]})
]
Corner2 = Annotated[list[Term], Field(min_length=2, max_length=2)]
Corner3 = Annotated[list[Term], Field(min_length=3, max_length=3)]
