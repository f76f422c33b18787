"""Changing parameter values in a model file's text, and nothing else."""

import os
from collections.abc import Mapping
from typing import Any

import tomlkit

from gmmf.model.fields import parse_toml

_LONGEST_KEPT = 500_000
"""Of a text that holds trajectories' values. tomlkit, which keeps the comments, is too slow for more."""


def replace_parameter_values(
    text: str,
    values: Mapping[str, float],
    moved: tuple[str, str] = ("", ""),
    own: Mapping[str, Mapping[str, float] | str] | None = None,
) -> str:
    """`text` with other values of some parameters. Its comments, order and spacing stay.

    `moved` gives the folder that the text comes from and the one that it goes to, for its tables' paths.
    `own` gives parameters' values by trajectory, or the file that holds them.
    """
    if own and len(text) > _LONGEST_KEPT:
        fields = parse_toml(text)
        for name in own:
            fields["parameters"][name].pop("values", None)
        text = tomlkit.dumps(fields)
    document: Any = tomlkit.parse(text)
    for name, value in values.items():
        parameters = document["parameters"]
        if isinstance(parameters[name], Mapping):
            parameters[name]["value"] = float(value)
        else:
            parameters[name] = float(value)
    for name, given in (own or {}).items():
        by_id = tomlkit.inline_table()
        by_id.update({} if isinstance(given, str) else given)
        document["parameters"][name].pop("values", None)
        document["parameters"][name]["values"] = given if isinstance(given, str) else by_id
    for table in document.get("tables", {}).values():
        if "file" in table and moved[0] != moved[1] and not os.path.isabs(os.path.expanduser(table["file"])):
            table["file"] = os.path.relpath(os.path.join(moved[0], table["file"]), moved[1] or ".")
    return tomlkit.dumps(document)
