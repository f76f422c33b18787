"""The parameter values of single trajectories, given in the model file or in a JSON file that it names."""

import json
import os
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

from gmmf.errors import ModelError, prefix_errors
from gmmf.model import limits
from gmmf.model.fields import decode_text
from gmmf.urls import refuse_url


def load_files(fields: dict[str, Any], folder: str) -> None:
    """Replace each parameter's `values` that names a JSON file with the values in that file, in place.

    The model then no longer needs the file. Paths count from `folder`. Ids given inline are turned into text.
    """
    parameters, read_json = fields.get("parameters"), cache(_read_json)
    for name, parameter in parameters.items() if isinstance(parameters, dict) else ():
        values = parameter.get("values") if isinstance(parameter, dict) else None
        if isinstance(values, dict):
            parameter["values"] = {str(key): value for key, value in values.items()}
        elif isinstance(values, str):
            refuse_url(values, ModelError)
            path = Path(folder, os.path.expanduser(values))
            with prefix_errors(f"parameters.{name}.values: {path}"):
                parameter["values"] = read_json(path).get(name)
                if not isinstance(parameter["values"], dict):
                    raise ModelError(f'it has no values of {name}. Give it {{"{name}": {{"id": 1.0}}}}.')


def _read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file, or an empty dict if the file holds another kind of value."""
    if not os.path.isfile(path):
        raise ModelError("there is no such file. Its path counts from the model's folder.")
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise ModelError(f"it is larger than {limits.FILE_BYTES:,} bytes. Give a smaller one.")
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise ModelError(f"{error.strerror}. Check its permissions.") from None
    try:
        content = json.loads(text, object_pairs_hook=_dict_of_unique_keys)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ModelError(f"it is not valid JSON: {error}. Check that it is whole.") from None
    return content if isinstance(content, dict) else {}


def _dict_of_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object from its pairs, and refuse a repeated key, which `json` would let pass."""
    result = dict(pairs)
    if len(result) < len(pairs):
        [(repeated, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ModelError(f"{repeated!r} is given twice. Remove one.")
    return result


def format_toml(fields: dict[str, Any]) -> str:
    """Return a model's fields as TOML text, with the trajectories' values at the end.

    Those are formatted here, because the time that tomlkit takes grows with the square of their number.
    """
    import tomlkit

    parameters, lines = dict(fields.get("parameters", {})), []
    for name, parameter in parameters.items():
        if isinstance(parameter, dict) and "values" in parameter:
            parameters[name] = {key: value for key, value in parameter.items() if key != "values"}
            lines.append(f"\n[parameters.{_quote_key(name)}.values]\n")
            lines += [f"{_quote_key(key)} = {float(value)!r}\n" for key, value in parameter["values"].items()]
    return tomlkit.dumps(fields | {"parameters": parameters} if lines else fields) + "".join(lines)


def _quote_key(key: str) -> str:
    """Return `key` as a TOML string. JSON's escapes serve, except that TOML also forbids a bare DEL."""
    return json.dumps(key, ensure_ascii=False).replace("\x7f", "\\u007f")
