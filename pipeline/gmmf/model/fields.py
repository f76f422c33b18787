"""From TOML text or Python values to checked fields, with messages in the user's terms."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from typing import Any, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError

from gmmf.errors import ModelError
from gmmf.model.expression import suggest_name
from gmmf.model.schema import ModelSpec

_DEEPEST = 6
_KINDS = {
    "list_type": "Give a list, in square brackets.",
    "dict_type": "Give a table of names and values.",
    "model_type": "Give a table of keys and values.",
    "string_type": "Give text, in quotes.",
    "float_type": "Give a number, without quotes.",
    "int_type": "Give a whole number, without quotes.",
    "bool_type": "Give true or false.",
}


def decode(content: bytes) -> str:
    """The text of a TOML file, however an editor marked it."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"it is not valid TOML: {error}. Put expressions and names in quotes.") from None


def to_toml_types(value: Any, key: str = "", depth: int = 0) -> Any:
    """A copy of `value` in TOML's types: arrays and tuples become lists, and None is left out."""
    if depth > _DEEPEST:
        raise ModelError(f"{key}: it is nested too deeply. A matrix is a list of lists.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {
            name: to_toml_types(item, f"{key}.{name}".lstrip("."), depth + 1)
            for name, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple):
        return [to_toml_types(item, key, depth + 1) for item in value]
    return value


def validate(fields: dict[str, Any]) -> ModelSpec:
    for key in ("prior", "process", "measurement", "block"):
        if isinstance(fields.get(key), dict):
            fields[key] = [fields[key]]
    try:
        return ModelSpec.model_validate(fields)
    except ValidationError as error:
        raise ModelError(describe_validation_error(error, ModelSpec)) from None


def describe_validation_error(error: ValidationError, table: type[BaseModel]) -> str:
    """The first fault that pydantic found in `table`. A misspelt key explains a missing one, so it leads."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place, kind = fault["loc"], fault["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if kind == "extra_forbidden":
        return f"{key}: this key is unknown. {suggest_name(str(place[-1]), _keys(table, place[:-1]))}"
    if kind == "missing":
        return f"{key}: it is missing. Add it."
    if kind == "too_long":
        return f"{key}: it has {len(fault['input'])} entries. Give at most {fault['ctx']['max_length']}."
    cure = _KINDS.get(kind, fault["msg"].replace("Input should", "It should") + ".")
    if place[:1] == ("measurement",) and place[-1] == "distribution":
        cure += " For any other, write log_density."
    return f"{key}: {fault['input']!r:.60} will not do. {cure}"


def _keys(table: Any, place: tuple[int | str, ...]) -> list[str]:
    """The keys allowed in the table at `place`."""
    named = False
    for part in place:
        if isinstance(part, str) and not named:
            annotation = table.model_fields[part].annotation
            table, named = _table_in(annotation), get_origin(annotation) is dict
        else:
            named = False
    return list(table.model_fields)


def _table_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
