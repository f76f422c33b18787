"""The keys of a model file, and the type of each."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
)
from pydantic_core import PydanticCustomError

from gmmf.model import limits

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=limits.COMPONENTS)]
Threshold = Annotated[float, Field(ge=0)]
Entries = Any
"""A number or an expression, or lists of them. `gmmf.model.components` checks their shapes."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)


class Parameter(Section):
    value: Finite
    fit: bool = False
    min: float = float("-inf")
    max: float = float("inf")
    per: Literal["trajectory"] | None = None
    values: dict[str, Finite] = {}


def _bare_value(given: Any) -> Any:
    return given if isinstance(given, dict) else {"value": given}


class Noise(Section):
    name: str | None = None
    weight: Entries = None
    cov: Entries = None
    sqrt_cov: Entries = None


class Prior(Noise):
    mean: Entries


class Acting(Noise):
    matrix: Entries = None
    offset: Entries = None
    function: Entries = None
    scale: Entries = None
    dof: Entries = None


class Process(Acting):
    distribution: Literal["normal", "student-t", "cauchy", "laplace"] = "normal"
    drift: Entries = None
    derivative: Entries = None
    diffusion: Entries = None


class Censored(Section):
    lower: Entries = None
    upper: Entries = None


class Measurement(Acting):
    distribution: Literal[
        "normal", "student-t", "cauchy", "laplace", "poisson", "negative-binomial", "bernoulli", "binomial"
    ] = "normal"
    dispersion: Entries = None
    trials: Entries = None
    log_density: Entries = None
    censored: Censored | None = None


class Tabulated(Section):
    file: str | None = None
    variable: str | None = None
    sha256: str | None = None
    x: list[Finite] | None = None
    values: list[float] | None = None


class ModelBlock(Section):
    """`gmmf.model.blocks` checks which keys go with each kind."""

    kind: str
    name: str | None = None
    observations: list[str] | None = None
    axes: Annotated[list[str], Field(min_length=1)] | None = None
    inputs: Annotated[list[str], Field(min_length=1)] | None = None
    period: Positive | None = None
    harmonics: Annotated[int, Field(ge=1)] | None = None
    sd: Entries = None
    slope_sd: Entries = None
    turn_sd: Entries = None
    speed: Entries = None
    memory: Entries = None
    coefficients: Entries = None
    prior_mean: Entries = None
    prior_sd: Entries = None


class Switching(Section):
    process: Entries = None
    measurement: Entries = None


class StageReduction(Section):
    min_components: Count | None = None
    max_components: Count | None = None
    threshold: Threshold | None = None


class ReductionLimits(NamedTuple):
    min_components: int
    max_components: int
    threshold: float


class Reduction(Section):
    min_components: Count = 1
    max_components: Count = 8
    threshold: Threshold = 1e-4
    predicted: StageReduction | None = None
    filtered: StageReduction | None = None
    smoothed: StageReduction | None = None

    def for_stage(self, stage: str) -> ReductionLimits:
        """The least and most components of one stage, and its threshold."""
        own = getattr(self, stage) or StageReduction()
        return ReductionLimits(
            own.min_components or self.min_components,
            own.max_components or self.max_components,
            self.threshold if own.threshold is None else own.threshold,
        )


class Nonlinear(Section):
    linearisation: Literal["taylor", "sigma-point"] = "taylor"
    split: Any = "none"
    tolerance: Positive = 0.1
    max_pieces: Count = 1024


class Geographic(Section):
    longitude: str | None = None
    latitude: str | None = None
    unit: Literal["m", "km"] = "m"


class Lookup(Section):
    """An input whose value is looked up from the text of a column."""

    column: str | None = None
    values: dict[str, Finite]
    default: Finite | None = None


def _either(expected: str) -> WrapValidator:
    """One complaint for a key of several forms, where pydantic would make one for each."""

    def validate(given: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(given)
        except ValidationError:
            raise PydanticCustomError("form", "Give {expected}", {"expected": expected}) from None

    return WrapValidator(validate)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise PydanticCustomError(
            "zone", 'Give a name from the tz database, such as "Europe/Berlin"'
        ) from None
    return name


class DataSection(Section):
    trajectory: str | None = None
    time: Annotated[
        str | Annotated[list[str], Field(min_length=1)] | None, _either("a column's name, or a list of them")
    ] = None
    time_format: str | None = None
    time_zone: Annotated[str, AfterValidator(_known_zone)] | None = None
    time_unit: Literal["s", "min", "h", "d", "month", "quarter", "year"] = "s"
    columns: dict[str, str] = {}
    missing: Annotated[
        list[str | float] | dict[str, list[str | float]],
        _either("a list of numbers and words, or a table with such a list for each column"),
    ] = []
    wide: bool = False
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    geographic: Geographic | None = None
    lookup: dict[str, Lookup] = {}

    @property
    def time_columns(self) -> list[str]:
        """Those that `time` names."""
        return self.time if isinstance(self.time, list) else [self.time] if self.time else []


class OutputSection(Section):
    store: Literal["mixtures", "moments"] = "mixtures"
    every: Positive | None = None
    forecast: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    compress: bool = False
    stages: Annotated[list[Literal["predicted", "filtered", "smoothed"]], Field(min_length=1)] | None = None
    precision: Literal["double", "single"] = "double"
    smooth_lag: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None

    @property
    def adds_rows(self) -> bool:
        return bool(self.every or self.forecast)


class ModelSpec(Section):
    states: Annotated[list[str], Field(min_length=1, max_length=limits.STATES)] = []
    observations: Annotated[list[str], Field(min_length=1, max_length=limits.OBSERVATIONS)]
    inputs: Annotated[list[str], Field(max_length=limits.INPUTS)] = []
    angles: dict[str, Positive] = {}
    units: dict[str, str] = {}
    parameters: Annotated[
        dict[str, Annotated[Parameter, BeforeValidator(_bare_value)]], Field(max_length=limits.PARAMETERS)
    ] = {}
    definitions: Annotated[dict[str, Entries], Field(max_length=limits.PARAMETERS)] = {}
    tables: Annotated[dict[str, Tabulated], Field(max_length=limits.NOISE_COMPONENTS)] = {}
    block: Annotated[list[ModelBlock], Field(max_length=limits.STATES)] = []
    prior: Annotated[list[Prior], Field(min_length=1, max_length=limits.COMPONENTS)] = []
    process: Annotated[list[Process], Field(min_length=1, max_length=limits.NOISE_COMPONENTS)] = []
    measurement: Annotated[list[Measurement], Field(min_length=1, max_length=limits.NOISE_COMPONENTS)]
    switching: Switching = Field(default_factory=Switching)
    reduction: Reduction = Field(default_factory=Reduction)
    nonlinear: Nonlinear = Field(default_factory=Nonlinear)
    data: DataSection = Field(default_factory=DataSection)
    output: OutputSection = Field(default_factory=OutputSection)


SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "month": 2629746, "quarter": 7889238, "year": 31556952}
"""In each `time_unit`. The last three are averages, for durations that have no dates."""
MONTHS = {"month": 1, "quarter": 3, "year": 12}
