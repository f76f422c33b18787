"""The values that trajectories have of their own: in the model file, or in a JSON file beside it."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.fields import decode_text
from gmmf.urls import refuse_url

ByParameter = Mapping[str, Mapping[str, float]]
"""And then by trajectory id."""


def take_in(fields: dict[str, Any], folder: str) -> None:
    """Put the values in place of the names of their files, so that the model needs those no more."""
    parameters, files = fields.get("parameters"), {}
    for name, given in parameters.items() if isinstance(parameters, dict) else ():
        values = given.get("values") if isinstance(given, dict) else None
        if isinstance(values, dict):
            given["values"] = {str(key): value for key, value in values.items()}
        elif isinstance(values, str):
            refuse_url(values, ModelError)
            path = Path(folder, os.path.expanduser(values))
            try:
                if path not in files:
                    files[path] = _read(path)
                if not isinstance(found := files[path].get(name), dict):
                    raise ModelError(f'it has no values of {name}. Give it {{"{name}": {{"id": 1.0}}}}.')
            except ModelError as error:
                raise ModelError(f"parameters.{name}.values: {path}: {error}") from None
            given["values"] = found


def _read(path: Path) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise ModelError("there is no such file. Its path counts from the model's folder.")
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise ModelError(f"it is larger than {limits.FILE_BYTES:,} bytes. Give a smaller one.")
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise ModelError(f"{error.strerror}. Check its permissions.") from None
    try:
        found = json.loads(text, object_pairs_hook=_once_each)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ModelError(f"it is not valid JSON: {error}. Check that it is whole.") from None
    return found if isinstance(found, dict) else {}


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ModelError(f"{twice!r} is given twice. Remove one.")
    return found


def to_toml(fields: dict[str, Any]) -> str:
    """With the values last, and written here: tomlkit takes time in the square of their number."""
    import tomlkit

    parameters, lines = dict(fields.get("parameters", {})), []
    for name, given in parameters.items():
        if isinstance(given, dict) and "values" in given:
            parameters[name] = {key: value for key, value in given.items() if key != "values"}
            lines.append(f"\n[parameters.{_quoted(name)}.values]\n")
            lines += [f"{_quoted(key)} = {float(value)!r}\n" for key, value in given["values"].items()]
    return tomlkit.dumps(fields | {"parameters": parameters} if lines else fields) + "".join(lines)


def _quoted(key: str) -> str:
    return json.dumps(key, ensure_ascii=False).replace("\x7f", "\\u007f")
