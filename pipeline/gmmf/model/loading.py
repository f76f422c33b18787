"""Building a model from a model file, from its text, or from the text that a result stores."""

import os

from gmmf.errors import ModelError, prefix_errors
from gmmf.model import tables, track_values
from gmmf.model.fields import parse_toml, read_toml_text
from gmmf.model.model import Model, from_fields


def from_toml(text: str, origin: str = "") -> Model:
    """Build a model from TOML text. `origin` is its file, which errors name and relative paths count from."""
    with prefix_errors(origin or "the model"):
        fields = parse_toml(text)
        track_values.load_files(fields, os.path.dirname(origin))
    tables.resolve_paths(fields, os.path.dirname(origin))
    return from_fields(fields, origin)


def from_result(text: str, origin: str) -> Model:
    """Parse the model stored in a result, whose paths the user did not choose.

    gmmf stores parameter values inline, and each table's file with its SHA-256. Such a table is read only
    when it is needed, and only if the digest matches. A stored model that names a file otherwise is refused.
    """
    with prefix_errors(origin):
        fields = parse_toml(text)
    for section in ("parameters", "tables"):
        entries = fields.get(section)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if isinstance(entry, dict) and (
                isinstance(entry.get("values"), str) or ("file" in entry and not entry.get("sha256"))
            ):
                raise ModelError(
                    f"{origin}: {section}.{name} names a file in a way that gmmf never stores, so the file "
                    "is not read. Give the result as it was."
                )
    return from_fields(fields, origin)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file.

    Parameters
    ----------
    path : str or path-like
        A TOML file. The files that it names are found relative to its folder.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    ModelError
        If the file cannot be read, or does not describe a model that can be run.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> model.states
    ('x', 'vx', 'y', 'vy')
    """
    model = from_toml(read_toml_text(path), os.fspath(path))
    for table in model.tables:
        table.grid  # noqa: B018 (a missing file is an error now, and not in the middle of a run)
    return model
