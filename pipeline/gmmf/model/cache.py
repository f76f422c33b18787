"""Caching values that depend only on a model."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from gmmf.model.model import Model

Options = ParamSpec("Options")
Value = TypeVar("Value")


def cache_per_model(
    function: Callable[Concatenate[Model, Options], Value],
) -> Callable[Concatenate[Model, Options], Value]:
    """Decorate a function of a model and hashable options, so that its results are cached in that model.

    The cache is freed with the model. Callers share each result, and must not change it. If two threads
    compute one at the same time, both get the one that was stored first.
    """

    @wraps(function)
    def cached(model: Model, /, *args: Options.args, **kwargs: Options.kwargs) -> Value:
        """Return the function's result from the model's cache, computing it on the first such call."""
        key = (function, args, *kwargs.items())
        if key not in model.cache:
            model.cache.setdefault(key, function(model, *args, **kwargs))
        return model.cache[key]

    return cached
