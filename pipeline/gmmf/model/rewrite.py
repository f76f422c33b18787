"""Changing parameter values in a model file's text, and nothing else."""

import os
from collections.abc import Mapping
from typing import Any

import tomlkit


def with_values(text: str, values: Mapping[str, float], moved: tuple[str, str] = ("", "")) -> str:
    """`text` with other values of some parameters. Its comments, order and spacing stay.

    `moved` gives the folder that the text comes from and the one that it goes to, for its tables' paths.
    """
    document: Any = tomlkit.parse(text)
    for name, value in values.items():
        parameters = document["parameters"]
        if isinstance(parameters[name], Mapping):
            parameters[name]["value"] = float(value)
        else:
            parameters[name] = float(value)
    for table in document.get("tables", {}).values():
        if "file" in table and moved[0] != moved[1] and not os.path.isabs(os.path.expanduser(table["file"])):
            table["file"] = os.path.relpath(os.path.join(moved[0], table["file"]), moved[1] or ".")
    return tomlkit.dumps(document)
