"""The model as data: its schema, its expressions, and their compilation to native code."""

from gmmf.model.model import Model, from_fields, from_toml, load_model, per_model

__all__ = ["Model", "from_fields", "from_toml", "load_model", "per_model"]
