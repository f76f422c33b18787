"""The model as data: its schema, its expressions, and their compilation to native code."""

from gmmf.model.cache import cache_per_model
from gmmf.model.loading import from_toml, load_model
from gmmf.model.model import Model, from_fields

__all__ = ["Model", "cache_per_model", "from_fields", "from_toml", "load_model"]
