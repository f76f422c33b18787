"""The model as data: its schema, its expressions, and their compilation to native code."""

from gmmf.model.model import Model, cache_per_model, from_fields, from_toml, load_model

__all__ = ["Model", "from_fields", "from_toml", "load_model", "cache_per_model"]
