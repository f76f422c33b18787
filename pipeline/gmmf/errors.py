"""What gmmf raises when the fault lies in what it was given."""


class GmmfError(ValueError):
    """A bad call, model or data. The message names the cause and the cure."""


class ModelError(GmmfError):
    """A model that cannot be run."""


class DataError(GmmfError):
    """Data that cannot be read, or that does not fit the model."""


class GmmfWarning(UserWarning):
    """Something that ran, but may not be what was meant."""
