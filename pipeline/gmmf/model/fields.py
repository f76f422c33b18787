"""Turning a TOML file or Python values into validated fields, with error messages in the user's terms."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError

from gmmf.distributions import DISTRIBUTIONS
from gmmf.distributions.records import ScaleMixture
from gmmf.errors import ModelError, prefix_errors
from gmmf.model import limits
from gmmf.model.expression import suggest_name
from gmmf.model.schema import ConditionalSection, MeasurementSection, ModelSpec
from gmmf.urls import refuse_url

_MAX_DEPTH = 6
_ADVICE = {
    "list_type": "Give a list, in square brackets.",
    "dict_type": "Give a table of names and values.",
    "model_type": "Give a table of keys and values.",
    "string_type": "Give text, in quotes.",
    "float_type": "Give a number, without quotes.",
    "int_type": "Give a whole number, without quotes.",
    "bool_type": "Give true or false.",
}
"""The end of the message for each type of pydantic error whose wording would puzzle a user."""


def read_toml_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a TOML file. Raise a ModelError that names the path if it cannot be read."""
    refuse_url(path, ModelError)
    try:
        with Path(path).open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}. Check the path.") from None
    with prefix_errors(path):
        if content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
            raise ModelError("this is a NetCDF file. Give a TOML file here.")
        if len(content) > limits.FILE_BYTES:
            raise ModelError(f"it is larger than {limits.FILE_BYTES} bytes. Give a TOML file here.")
        return decode_text(content)


def decode_text(content: bytes) -> str:
    """Decode a file as UTF-8, or as UTF-16 or UTF-32 if it starts like one, and normalise line endings."""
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
    """Parse TOML text, and raise a ModelError if it is malformed."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"it is not valid TOML: {error}. Put expressions and names in quotes.") from None


def to_toml_types(value: Any, key: str = "", depth: int = 0) -> Any:
    """Return a deep copy of `value` in TOML's types. Arrays and tuples become lists, and None is left out."""
    if depth > _MAX_DEPTH:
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
    """Check a model's fields against the schema. A lone component or block is put in a list, in place."""
    for key in ("prior", "process", "measurement", "block"):
        if isinstance(fields.get(key), dict):
            fields[key] = [fields[key]]
    try:
        spec = ModelSpec.model_validate(fields)
    except ValidationError as error:
        raise ModelError(describe_validation_error(error, ModelSpec)) from None
    for key in ("process", "measurement"):
        for j, section in enumerate(getattr(spec, key)):
            _check_distribution(f"{key}[{j}]", section)
    return spec


def _check_distribution(key: str, section: ConditionalSection) -> None:
    """Check that a component names a distribution that it may have, and gives exactly its arguments."""
    is_measurement = isinstance(section, MeasurementSection)
    argument_keys = {
        name: [argument.key for argument in record.arguments]
        for name, record in DISTRIBUTIONS.items()
        if is_measurement or isinstance(record, ScaleMixture)
    }
    if section.distribution not in argument_keys:
        *names, last = map(repr, argument_keys)
        raise ModelError(
            f"{key}.distribution: {section.distribution!r:.60} will not do. It should be {', '.join(names)} "
            f"or {last}." + " For any other, write log_density." * is_measurement
        )
    required = argument_keys[section.distribution]
    for name in section.arguments:
        users = [f'"{distribution}"' for distribution, keys in argument_keys.items() if name in keys]
        if not users:
            known = [*type(section).model_fields, *(each for keys in argument_keys.values() for each in keys)]
            raise ModelError(f"{key}.{name}: this key is unknown. {suggest_name(name, known)}")
        if name not in required:
            raise ModelError(f"{key}.{name}: it goes with distribution = {' or '.join(users)}.")
    for name in required:
        if name not in section.arguments:
            raise ModelError(f"{key}.{name}: it is missing. Add it.")


def describe_validation_error(error: ValidationError, schema: type[BaseModel]) -> str:
    """Return a message for one of the errors that pydantic found in a file whose schema is `schema`.

    An unknown key is reported first, because a misspelt key also causes the error for a missing one.
    """
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path, kind = problem["loc"], problem["type"]
    key = "".join(f"[{item}]" if isinstance(item, int) else f".{item}" for item in path).lstrip(".")
    if kind == "extra_forbidden":
        return f"{key}: this key is unknown. {suggest_name(str(path[-1]), _allowed_keys(schema, path[:-1]))}"
    if kind == "missing":
        return f"{key}: it is missing. Add it."
    if kind == "too_long":
        return f"{key}: it has {len(problem['input'])} entries. Give at most {problem['ctx']['max_length']}."
    advice = _ADVICE.get(kind, problem["msg"].replace("Input should", "It should") + ".")
    return f"{key}: {problem['input']!r:.60} will not do. {advice}"


def _allowed_keys(schema: Any, path: tuple[int | str, ...]) -> list[str]:
    """Return the keys of the section that pydantic's error location `path` leads to from `schema`."""
    is_dict_key = False  # A dict's key, such as a parameter's name, is not a field of the schema.
    for item in path:
        if isinstance(item, str) and not is_dict_key:
            annotation = schema.model_fields[item].annotation
            schema, is_dict_key = _section_class(annotation), get_origin(annotation) is dict
        else:
            is_dict_key = False
    return list(schema.model_fields)


def _section_class(annotation: Any) -> Any:
    """Return the pydantic model inside a type annotation such as `list[PriorSection]`, or None."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_class, get_args(annotation))), None)
