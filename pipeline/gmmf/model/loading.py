"""Building a model from a model file or its text."""

import os

from gmmf.errors import ModelError
from gmmf.model import tables, track_values
from gmmf.model.fields import parse_toml, read_toml_text
from gmmf.model.model import Model, from_fields


def from_toml(text: str, origin: str = "") -> Model:
    """Build a model from TOML text. `origin` is its file, which errors name and relative paths count from."""
    try:
        fields = parse_toml(text)
        track_values.load_files(fields, os.path.dirname(origin))
    except ModelError as error:
        raise ModelError(f"{origin or 'the model'}: {error}") from None
    tables.resolve_paths(fields, os.path.dirname(origin))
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
