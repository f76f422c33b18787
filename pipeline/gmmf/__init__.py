"""Square-root Gaussian mixture filtering and smoothing of many tracks."""

from importlib.metadata import version

from gmmf import accessor  # noqa: F401 (registers Dataset.gmmf)
from gmmf.engine.api.estimate import filter, smooth
from gmmf.engine.api.reduction import reduce
from gmmf.engine.api.simulation import simulate
from gmmf.errors import DataError, GmmfError, GmmfWarning, ModelError
from gmmf.fitting.fit import fit
from gmmf.model import Model, load_model
from gmmf.read.sources import open_tracks
from gmmf.result.opening import open_result
from gmmf.result.save import save

__version__ = version("gmmf")

__all__ = [
    "DataError",
    "GmmfError",
    "GmmfWarning",
    "Model",
    "ModelError",
    "filter",
    "fit",
    "load_model",
    "open_result",
    "open_tracks",
    "reduce",
    "save",
    "simulate",
    "smooth",
]
