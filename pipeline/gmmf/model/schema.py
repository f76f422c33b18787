"""The keys of a model file, and the type of each. There is a class for each TOML table."""

from collections.abc import Callable
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    field_validator,
)
from pydantic_core import PydanticCustomError

from gmmf.kernels.structures import ReductionLimits
from gmmf.model import limits

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=limits.COMPONENTS)]
Threshold = Annotated[float, Field(ge=0)]
Entries = Any
"""A number or an expression, or lists of them. `gmmf.model.entries` checks their shapes."""
STAGES = ("predicted", "filtered", "smoothed")


class Section(BaseModel):
    """A TOML table. It is immutable, refuses unknown keys, and converts no types."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)


class ParameterSection(Section):
    """One entry of `[parameters]`. `values` has the values of single trajectories, by id."""

    value: Finite
    fit: bool = False
    min: float = float("-inf")
    max: float = float("inf")
    per: Literal["trajectory"] | None = None
    values: dict[str, Finite] = {}


def _expand_bare_value(value: Any) -> Any:
    """Read the parameter `q = 1` as `q = { value = 1 }`."""
    return value if isinstance(value, dict) else {"value": value}


class ComponentSection(Section):
    """The keys that the components of the prior, the process and the measurement all have."""

    name: str | None = None
    weight: Entries = None
    cov: Entries = None
    sqrt_cov: Entries = None


class PriorSection(ComponentSection):
    """One `[[prior]]` component."""

    mean: Entries


class ConditionalSection(ComponentSection):
    """The keys that process and measurement components share: a distribution given the state.

    Any other key passes here as an argument of the distribution. `gmmf.model.fields` checks it against the
    distribution's record.
    """

    model_config = ConfigDict(extra="allow")

    matrix: Entries = None
    offset: Entries = None
    function: Entries = None
    scale: Entries = None
    distribution: str = "normal"

    @property
    def arguments(self) -> dict[str, Entries]:
        """The values of the distribution's arguments, such as `dof`, by key."""
        return self.model_extra or {}


class ProcessSection(ConditionalSection):
    """One `[[process]]` component."""

    drift: Entries = None
    derivative: Entries = None
    diffusion: Entries = None


class CensoredSection(Section):
    """The `censored` limits of a measurement component."""

    lower: Entries = None
    upper: Entries = None


class MeasurementSection(ConditionalSection):
    """One `[[measurement]]` component."""

    log_density: Entries = None
    censored: CensoredSection | None = None

    @property
    def takes_block_loadings(self) -> bool:
        """Whether it leaves its matrix to the model's blocks."""
        return self.matrix is None and self.function is None and self.log_density is None


class TableSection(Section):
    """One entry of `[tables]`: a NetCDF file and its variable, or else `x` and `values`."""

    file: str | None = None
    variable: str | None = None
    sha256: str | None = None
    x: list[Finite] | None = None
    values: list[float] | None = None


class ModelBlock(Section):
    """One `[[block]]`. `gmmf.model.blocks` checks which keys go with each kind."""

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


class SwitchingSection(Section):
    """`[switching]`: the transition matrices of the Markov chains over the components."""

    process: Entries = None
    measurement: Entries = None


class StageReductionSection(Section):
    """A table such as `[reduction.predicted]`, which overrides `[reduction]` for one stage."""

    min_components: Count | None = None
    max_components: Count | None = None
    threshold: Threshold | None = None


class ReductionSection(Section):
    """`[reduction]`: how far a mixture is reduced by merging its components."""

    min_components: Count = 1
    max_components: Count = 8
    threshold: Threshold = 1e-4
    predicted: StageReductionSection | None = None
    filtered: StageReductionSection | None = None
    smoothed: StageReductionSection | None = None

    def for_stage(self, stage: str) -> ReductionLimits:
        """Return the limits of one stage. Any that its table leaves out are the general ones."""
        overrides = getattr(self, stage) or StageReductionSection()
        return ReductionLimits(
            overrides.min_components or self.min_components,
            overrides.max_components or self.max_components,
            float(self.threshold if overrides.threshold is None else overrides.threshold),
        )


class NonlinearSection(Section):
    """`[nonlinear]`: how functions are linearised, and how components are split beforehand."""

    linearisation: Literal["taylor", "sigma-point"] = "taylor"
    split: Any = "none"
    tolerance: Positive = 0.1
    max_pieces: Count = 1024


class GeographicSection(Section):
    """`[data.geographic]`: the columns of longitude and latitude, and the unit of the map."""

    longitude: str | None = None
    latitude: str | None = None
    unit: Literal["m", "km"] = "m"


class LookupSection(Section):
    """One entry of `[data.lookup]`: an input whose value is looked up from the text of a column."""

    column: str | None = None
    values: dict[str, Finite]
    default: Finite | None = None


def _one_error(expected: str) -> WrapValidator:
    """Return a validator that gives one error for a key of several forms, not pydantic's one for each."""

    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        """Validate `value` by pydantic's `handler`, and replace its errors by one that says what to give."""
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("form", "Give {expected}", {"expected": expected}) from None

    return WrapValidator(validate)


def _check_time_zone(name: str) -> str:
    """Return `name` if it is in the tz database, and otherwise raise a validation error."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise PydanticCustomError(
            "zone", 'Give a name from the tz database, such as "Europe/Berlin"'
        ) from None
    return name


class DataSection(Section):
    """`[data]`: how to read the input files."""

    trajectory: str | None = None
    time: Annotated[
        str | Annotated[list[str], Field(min_length=1)] | None,
        _one_error("a column's name, or a list of them"),
    ] = None
    time_format: str | None = None
    time_zone: Annotated[str, AfterValidator(_check_time_zone)] | None = None
    time_unit: Literal["s", "min", "h", "d", "week", "month", "quarter", "year"] = "s"
    columns: dict[str, str] = {}
    missing: Annotated[
        list[str | float] | dict[str, list[str | float]],
        _one_error("a list of numbers and words, or a table with such a list for each column"),
    ] = []
    wide: bool = False
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header_line: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    first_line: Annotated[int, Field(ge=2, le=1_000_000)] | None = None
    sheet: str | None = None
    layer: str | None = None
    geographic: GeographicSection | None = None
    lookup: dict[str, LookupSection] = {}

    @field_validator("first_line")
    @classmethod
    def _check_below_header(cls, line: int | None, info: ValidationInfo) -> int | None:
        """Return `line`, or raise a validation error if it is not below `header_line`."""
        if line and line <= (info.data.get("header_line") or 0):
            raise PydanticCustomError("order", "Give a line below header_line")
        return line

    @property
    def time_columns(self) -> list[str]:
        """The columns that `time` names, as a list."""
        if isinstance(self.time, list):
            return self.time
        return [self.time] if self.time else []


class OutputSection(Section):
    """`[output]`: which rows and variables a result has, and how it is stored."""

    store: Literal["mixtures", "moments"] = "mixtures"
    every: Positive | None = None
    forecast: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    align: Literal["epoch", "data"] = "epoch"
    compress: bool = False
    stages: Annotated[list[Literal["predicted", "filtered", "smoothed"]], Field(min_length=1)] | None = None
    precision: Literal["double", "single"] = "double"
    smooth_lag: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None

    @property
    def adds_rows(self) -> bool:
        """Whether a result gets rows that are not in the data: on a regular grid, or as a forecast."""
        return bool(self.every or self.forecast)


class ModelSpec(Section):
    """A whole model file, with its keys validated but its expressions not yet parsed."""

    states: Annotated[list[str], Field(min_length=1, max_length=limits.STATES)] = []
    observations: Annotated[list[str], Field(min_length=1, max_length=limits.OBSERVATIONS)]
    inputs: Annotated[list[str], Field(max_length=limits.INPUTS)] = []
    angles: dict[str, Positive] = {}
    units: dict[str, str] = {}
    parameters: Annotated[
        dict[str, Annotated[ParameterSection, BeforeValidator(_expand_bare_value)]],
        Field(max_length=limits.PARAMETERS),
    ] = {}
    definitions: Annotated[dict[str, Entries], Field(max_length=limits.PARAMETERS)] = {}
    tables: Annotated[dict[str, TableSection], Field(max_length=limits.NOISE_COMPONENTS)] = {}
    block: Annotated[list[ModelBlock], Field(max_length=limits.STATES)] = []
    prior: Annotated[list[PriorSection], Field(min_length=1, max_length=limits.COMPONENTS)] = []
    process: Annotated[list[ProcessSection], Field(min_length=1, max_length=limits.NOISE_COMPONENTS)] = []
    measurement: Annotated[list[MeasurementSection], Field(min_length=1, max_length=limits.NOISE_COMPONENTS)]
    switching: SwitchingSection = Field(default_factory=SwitchingSection)
    reduction: ReductionSection = Field(default_factory=ReductionSection)
    nonlinear: NonlinearSection = Field(default_factory=NonlinearSection)
    data: DataSection = Field(default_factory=DataSection)
    output: OutputSection = Field(default_factory=OutputSection)


SECONDS = {
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86400,
    "week": 604800,
    "month": 2629746,
    "quarter": 7889238,
    "year": 31556952,
}
"""The seconds in each `time_unit`. The last three are averages, for durations that have no dates."""
MONTHS = {"month": 1, "quarter": 3, "year": 12}
"""The months in each `time_unit` that follows the calendar."""
