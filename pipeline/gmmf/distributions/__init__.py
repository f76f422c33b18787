"""The distributions that a model file can name, each described by one record in a module of its own.

To add a distribution, add a module to this package that defines `RECORD`, and describe it in docs/noise.md.
`gmmf.distributions.records` explains the two kinds of record. No other code lists the distributions.
"""

import pkgutil
from importlib import import_module

from gmmf.distributions.records import Distribution


def find_records() -> dict[str, Distribution]:
    """Import every module of this package, and return the records that they define, by name."""
    modules = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    return {module.RECORD.name: module.RECORD for module in modules if hasattr(module, "RECORD")}


DISTRIBUTIONS = find_records()
