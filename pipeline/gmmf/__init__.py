"""Square-root Gaussian mixture filtering and smoothing of many tracks."""

from importlib.metadata import version

from gmmf.errors import DataError, GmmfError, GmmfWarning, ModelError
from gmmf.io.sources import open_tracks
from gmmf.model import Model, load_model

__version__ = version("gmmf")

__all__ = [
    "DataError",
    "GmmfError",
    "GmmfWarning",
    "Model",
    "ModelError",
    "load_model",
    "open_tracks",
]
