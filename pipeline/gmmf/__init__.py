"""Square-root Gaussian mixture filtering and smoothing of many tracks."""

from importlib.metadata import version

from gmmf.analysis import accessor  # noqa: F401 (registers Dataset.gmmf)
from gmmf.engine.fit import fit
from gmmf.engine.reduction import reduce
from gmmf.engine.results import filter, smooth
from gmmf.engine.simulation import simulate
from gmmf.errors import DataError, GmmfError, GmmfWarning, ModelError
from gmmf.io.output.save import save
from gmmf.io.sources import open_tracks
from gmmf.model import Model, load_model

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
    "open_tracks",
    "reduce",
    "save",
    "simulate",
    "smooth",
]
