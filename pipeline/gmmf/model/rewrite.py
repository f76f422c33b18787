"""Changing the parameter values in a model file's text, while keeping its comments, order and spacing."""

import os
from collections.abc import Mapping
from typing import Any

import tomlkit

from gmmf.model.fields import parse_toml

_MAX_PRESERVED_LENGTH = 500_000
"""A longer text with trajectories' values loses its comments. tomlkit is too slow to keep them."""


def replace_parameter_values(
    text: str,
    values: Mapping[str, float],
    folders: tuple[str, str] = ("", ""),
    track_values: Mapping[str, Mapping[str, float] | str] | None = None,
) -> str:
    """Return the text of a model file with new `values` for some of its parameters.

    `folders` has the folder that the text comes from and the one that it goes to, between which the relative
    paths of its lookup tables are adjusted. `track_values` gives, for some parameters, their new values by
    trajectory id, or the name of the file that holds those.
    """
    if track_values and len(text) > _MAX_PRESERVED_LENGTH:
        fields = parse_toml(text)
        for name in track_values:
            fields["parameters"][name].pop("values", None)
        text = tomlkit.dumps(fields)
    document: Any = tomlkit.parse(text)
    parameters = document.get("parameters")
    for name, value in values.items():
        if isinstance(parameters[name], Mapping):
            parameters[name]["value"] = float(value)
        else:
            parameters[name] = float(value)
    for name, by_id in (track_values or {}).items():
        inline = tomlkit.inline_table()
        inline.update({} if isinstance(by_id, str) else by_id)
        document["parameters"][name].pop("values", None)
        document["parameters"][name]["values"] = by_id if isinstance(by_id, str) else inline
    source, destination = folders
    for table in document.get("tables", {}).values():
        if "file" in table and source != destination and not os.path.isabs(os.path.expanduser(table["file"])):
            table["file"] = os.path.relpath(os.path.join(source, table["file"]), destination or ".")
    return tomlkit.dumps(document)
