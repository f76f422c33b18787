"""Changing parameter values in a model file's text, and nothing else."""

from collections.abc import Mapping
from typing import Any

import tomlkit


def with_values(text: str, values: Mapping[str, float]) -> str:
    """`text` with other values of some parameters. Its comments, order and spacing stay."""
    document: Any = tomlkit.parse(text)
    for name, value in values.items():
        parameters = document["parameters"]
        if isinstance(parameters[name], Mapping):
            parameters[name]["value"] = float(value)
        else:
            parameters[name] = float(value)
    return tomlkit.dumps(document)
