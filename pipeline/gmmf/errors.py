"""What gmmf raises when the fault lies in what it was given."""

from collections.abc import Iterator
from contextlib import contextmanager


class GmmfError(ValueError):
    """The error for a bad call, model or data. Its message names the cause and the cure.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> gmmf.simulate(model, trajectories=0, steps=10)
    Traceback (most recent call last):
        ...
    gmmf.errors.GmmfError: trajectories is 0. Give a whole number, 1 or more.
    """


class ModelError(GmmfError):
    """The error for a model that cannot be run.

    Examples
    --------
    >>> gmmf.load_model("missing.toml")
    Traceback (most recent call last):
        ...
    gmmf.errors.ModelError: missing.toml: No such file or directory. Check the path.
    """


class DataError(GmmfError):
    """The error for data that cannot be read, or that does not fit the model.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> gmmf.open_tracks("missing.csv", model)
    Traceback (most recent call last):
        ...
    gmmf.errors.DataError: missing.csv: there is no such file. Check the path.
    """


class GmmfWarning(UserWarning):
    """The warning for something that ran, but may not be what was meant.

    Examples
    --------
    A fit that must converge, or else raise:

    >>> import warnings
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> with warnings.catch_warnings(action="error", category=gmmf.GmmfWarning):
    ...     gmmf.fit("manoeuvre.csv", model).converged
    True
    """


@contextmanager
def prefix_errors(key: object) -> Iterator[None]:
    """Put `key`, unless it is "", before the message of any `GmmfError` that is raised in the context."""
    try:
        yield
    except GmmfError as error:
        raise type(error)(f"{key}: {error}" if key else str(error)) from None
