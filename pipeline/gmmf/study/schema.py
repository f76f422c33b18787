"""The keys of a study file, and the type of each."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gmmf.model.schema import Section

MAX_VARIANTS = 10_000
"""The limit on the number of filters times the combinations of swept values."""
MAX_SCORES = 100_000_000
"""The limit on trials times variants times scored states, since all the scores are in memory at the end."""
MAX_STEPS = 10_000_000
"""The limit on the rows of one simulated trial."""


def _flatten_keys(value: Any) -> Any:
    """Return nested dicts as one dict with dotted keys, and anything else as it is.

    TOML reads `reduction.threshold = 1` as a table in a table, unless the key is quoted.
    """
    if not isinstance(value, dict):
        return value
    flat: dict[Any, Any] = {}
    for key, entry in value.items():
        inner = _flatten_keys(entry) if isinstance(entry, dict) else {None: entry}
        flat |= {key if name is None else f"{key}.{name}": item for name, item in inner.items()}
    return flat


def _as_list(value: Any) -> Any:
    """Return a lone string as a list of one, and anything else as it is."""
    return [value] if isinstance(value, str) else value


Overrides = Annotated[dict[str, Any], BeforeValidator(_flatten_keys)]
Sweep = Annotated[dict[str, list[Any]], BeforeValidator(_flatten_keys)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
ModelEntry = Any
"""The path of a model file, or a table of its keys."""


class TruthSection(Section):
    """The `[truth]` table: the model that simulates the trials, or the files that hold them."""

    model: ModelEntry = None
    set: Overrides = {}
    sweep: Sweep = {}
    like: Names = []
    data: Names = []
    columns: dict[str, str] = {}


class FilterSection(Section):
    """A `[[filter]]` table: one of the filters that are compared."""

    name: str
    model: ModelEntry = None
    set: Overrides = {}
    smooth: bool = False


class StudySpec(Section):
    """The top level of a study file. docs/studies.md describes every key."""

    trials: Annotated[int, Field(ge=1)] | None = None
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    score: Names = []
    truth: TruthSection
    filter: list[FilterSection] = []
    sweep: Sweep = {}
