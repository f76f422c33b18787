"""The keys of a study file, and the type of each."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gmmf.model.schema import Section

MOST_VARIANTS = 10_000
"""Filters times combinations of swept values."""
MOST_SCORES = 100_000_000
"""Trials times variants times scored states, which are all in memory at the end."""
MOST_STEPS = 10_000_000


def _dotted(given: Any) -> Any:
    """TOML reads `reduction.threshold = 1` as a table in a table unless the key is quoted."""
    if not isinstance(given, dict):
        return given
    flat: dict[Any, Any] = {}
    for key, value in given.items():
        inner = _dotted(value) if isinstance(value, dict) else {None: value}
        flat |= {key if name is None else f"{key}.{name}": item for name, item in inner.items()}
    return flat


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


Changes = Annotated[dict[str, Any], BeforeValidator(_dotted)]
Sweep = Annotated[dict[str, list[Any]], BeforeValidator(_dotted)]
Names = Annotated[list[str], BeforeValidator(_listed)]
ModelEntry = Any
"""The path of a model file, or a table of its keys."""


class Truth(Section):
    model: ModelEntry = None
    set: Changes = {}
    sweep: Sweep = {}
    like: Names = []
    data: Names = []
    columns: dict[str, str] = {}


class Filter(Section):
    name: str
    model: ModelEntry = None
    set: Changes = {}
    smooth: bool = False


class Spec(Section):
    trials: Annotated[int, Field(ge=1)] | None = None
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    score: Names = []
    truth: Truth
    filter: list[Filter] = []
    sweep: Sweep = {}
