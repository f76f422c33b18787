"""The model: checked fields, and the program that their entries make."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from gmmf.distributions.records import LinkDistribution
from gmmf.errors import ModelError
from gmmf.kernels.structures import GAP, TIME
from gmmf.model import checks, limits, scopes, tables, track_values
from gmmf.model.arguments import ArgumentLayout
from gmmf.model.block_assembly import assembled
from gmmf.model.components import NoiseMixture
from gmmf.model.expression import suggest_name
from gmmf.model.fields import parse_toml, read_toml_text, to_toml_types, validate
from gmmf.model.program import Program
from gmmf.model.schema import ModelSpec, StageReductionSection

_SETTINGS = ("reduction", "nonlinear", "output", "data")
Options = ParamSpec("Options")
Derived = TypeVar("Derived")


class Model:
    """A Gaussian mixture state-space model.

    A model never changes; `updated` makes another. Only the attributes below, `parameters`, `updated` and
    `to_toml` are public.

    Parameters
    ----------
    **fields
        The keys of a model file, such as `states`, `observations`, `prior`, `process` and `measurement`. A
        table is a dict, and a vector or matrix is a list or an array.

    Attributes
    ----------
    states : tuple of str
        The names of the states, including those that the model's blocks add.
    observations : tuple of str
        The names of the observed variables.
    inputs : tuple of str
        The names of the known variables that the model's expressions read from each row.

    Raises
    ------
    ModelError
        If the fields do not describe a model that can be run.

    Examples
    --------
    A random walk, of which one reading in ten is an outlier:

    >>> model = gmmf.Model(
    ...     states=["level"],
    ...     observations=["y"],
    ...     prior=[{"mean": 0, "cov": 10}],
    ...     process=[{"matrix": 1, "cov": 0.1}],
    ...     measurement=[{"matrix": 1, "cov": 1}, {"weight": 0.1, "matrix": 1, "cov": 100}],
    ... )
    >>> model.states
    ('level',)
    """

    def __init__(self, /, **fields: Any) -> None:
        self.fields: dict[str, Any] = to_toml_types(fields)
        self.origin = ""
        """The file it came from, for messages."""
        self.derived: dict[Hashable, Any] = {}
        """What `cache_per_model` functions have worked out."""
        tables.resolve_paths(self.fields, "")
        track_values.take_in(self.fields, "")
        spec = validate(self.fields)
        self.tables = [tables.LookupTable(name, given) for name, given in spec.tables.items()]
        if read := {table.name: table.sha256 for table in self.tables if table.section.file}:
            for name, sha256 in read.items():
                self.fields["tables"][name]["sha256"] = sha256
            spec = validate(self.fields)
        self.spec = spec = assembled(spec)
        checks.check_names(spec)
        checks.check_settings(spec)
        self.states = tuple(spec.states)
        self.observations = tuple(spec.observations)
        self.inputs = tuple(spec.inputs)
        self.columns = tuple(dict.fromkeys((*self.observations, *self.inputs)))
        """What the data must supply."""
        self.arguments = ArgumentLayout(self.inputs, self.columns, self.observations, self.parameters)
        self.track_parameters = tuple(name for name, parameter in spec.parameters.items() if parameter.per)
        """The parameters that each trajectory has its own value of."""
        self.program = Program(self.tables)
        self.prior, self.process, self.measurement = scopes.read_mixtures(spec, self.arguments, self.program)
        self.spec = self._with_suitable_defaults(spec)
        self._known = np.array([self.is_fixed(node) for node in range(len(self.program.nodes))])
        self._check_values()
        self._check_room()

    @property
    def parameters(self) -> dict[str, float]:
        """Return the value of each named parameter.

        Returns
        -------
        dict of str to float
            A new dict. Use `updated` to change a value.

        Examples
        --------
        >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
        >>> model.parameters["sigma"]
        1.5
        """
        return {name: parameter.value for name, parameter in self.spec.parameters.items()}

    def updated(self, changes: Mapping[str, Any]) -> "Model":
        """Return a copy of the model with other values of some parameters or settings.

        Parameters
        ----------
        changes : mapping
            New values by name. A name is a parameter, such as "sigma", or a setting, such as
            "reduction.threshold". A parameter's new value replaces any values for single trajectories.

        Returns
        -------
        Model
            The changed copy.

        Examples
        --------
        >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
        >>> model.updated({"sigma": 2.0, "reduction.max_components": 16}).parameters["sigma"]
        2.0
        """
        fields = to_toml_types(self.fields)
        for name, value in changes.items():
            *path, last = name.split(".")
            if name in self.parameters:
                path, last = ["parameters"], name
                if isinstance(fields["parameters"][name], dict):
                    path, last = ["parameters", name], "value"
                    fields["parameters"][name].pop("values", None)
            elif not path or path[0] not in _SETTINGS:
                raise ModelError(
                    f"{self.origin or 'the model'}: {name!r} is neither a parameter nor a setting "
                    f"such as reduction.threshold. {suggest_name(name, self.parameters)}"
                )
            table = fields
            for part in path:
                table = table.setdefault(part, {})
                if not isinstance(table, dict):
                    raise ModelError(f"{name}: {part} holds a value, not keys. Set {part} itself.")
            table[last] = value
        return from_fields(fields, self.origin)

    def with_track_values(self, values: track_values.ByParameter) -> "Model":
        """A copy in which these trajectories have these values. Others keep what they have."""
        parameters = dict(self.fields["parameters"])
        for name, by_id in values.items():
            parameters[name] = parameters[name] | {"values": {**self.spec.parameters[name].values, **by_id}}
        return from_fields(self.fields | {"parameters": parameters}, self.origin)

    def with_track_parameters(self, names: Sequence[str]) -> "Model":
        """A copy whose kernels are given these parameters with each track, ahead of any that already are."""
        other = object.__new__(Model)
        vars(other).update(
            vars(self), track_parameters=tuple(dict.fromkeys((*names, *self.track_parameters))), derived={}
        )
        return other

    def to_toml(self) -> str:
        """Return the text of a model file that gives this model.

        Returns
        -------
        str
            TOML, without the comments of any file that the model was read from.

        Examples
        --------
        >>> from pathlib import Path
        >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
        >>> _ = Path("copy.toml").write_text(model.to_toml())
        >>> gmmf.load_model("copy.toml") == model
        True
        """
        return self._toml

    @cached_property
    def _toml(self) -> str:
        return track_values.to_toml(self.fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash((self.states, self.observations))

    def __reduce__(self) -> tuple[Any, ...]:
        grids = [table.grid for table in self.tables if table.is_loaded]
        return _unpickled, (self.fields, self.origin, self.track_parameters, grids)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(mixture.components)} {mixture.key}" for mixture in self.noise_mixtures)
        return f"<gmmf.Model of {list(self.states)} from {list(self.observations)}; components: {counts}>"

    @property
    def noise_mixtures(self) -> tuple[NoiseMixture, NoiseMixture, NoiseMixture]:
        return self.prior, self.process, self.measurement

    @property
    def switches(self) -> bool:
        return self.process.switches or self.measurement.switches

    @cached_property
    def nonlinear(self) -> bool:
        return self.process.nonlinear or self.measurement.nonlinear or self.measurement.needs_quadrature

    @cached_property
    def uses_dt(self) -> bool:
        """Whether the process follows the length of a step."""
        by_row = any(block.kind == "autoregression" for block in self.spec.block)
        return GAP in self.arguments_of(self.process) and not by_row

    def arguments_of(self, mixture: NoiseMixture) -> set[int]:
        """Which of the arguments that change from row to row `mixture` depends on."""
        used = {GAP} if any(component.continuous for component in mixture.components) else set()
        used = used.union(*(self.program.arguments[entry.node] for entry in mixture.entries()))
        if mixture.has_ode:
            used.add(TIME)
        return {index for index in used if index < self.arguments.observed_start}

    @cached_property
    def first_values_used(self) -> Sequence[str]:
        """The columns of which the prior takes first()."""
        used = self.arguments_of(self.prior)
        return [name for name, place in self.arguments.firsts.items() if place in used]

    @cached_property
    def nominal_measurement(self) -> int:
        """The heaviest measurement component, or the first if the weights change from row to row."""
        nodes = [entry.node for entry in self.measurement.weights[0]]
        if not all(self.is_fixed(node) for node in nodes):
            return 0
        return int(np.argmax(self.program.evaluate(self.arguments.without_row())[nodes]))

    @cached_property
    def count_upper_bounds(self) -> Mapping[str, float]:
        """The largest possible value of each observation if they are all counts, and otherwise empty."""
        bounds = []
        for component in self.measurement.components:
            record = component.distribution
            if not (isinstance(record, LinkDistribution) and record.support.is_count):
                return {}
            bounds.append(np.inf if isinstance(record.support.upper, str) else record.support.upper)
        return dict.fromkeys(self.observations, max(bounds))

    @property
    def allows_outliers(self) -> bool:
        return len(self.measurement.members) > 1

    def track_parameter_values(self, ids: NDArray[Any]) -> NDArray[np.float64]:
        """(trajectory, parameter of `own`)."""
        found, keys = (
            np.empty((len(ids), len(self.track_parameters))),
            list(map(str, ids.tolist())) if self.track_parameters else [],
        )
        for k, name in enumerate(self.track_parameters):
            given = self.spec.parameters[name]
            found[:, k] = [given.values.get(key, given.value) for key in keys]
        return found

    def arguments_at(self, own: Any, *row: Any) -> list[Any]:
        """`ArgumentLayout.at`, with the values of the parameters in `own`."""
        found = self.arguments.at(*row)
        for name, value in zip(self.track_parameters, own, strict=True):
            found[self.arguments.parameters[name]] = value
        return found

    def is_fixed(self, node: int) -> bool:
        """Whether the parameters alone settle the value of `node`."""
        first = min(self.program.arguments[node], default=self.arguments.parameters_start)
        return first >= self.arguments.parameters_start and not self.program.degree[node]

    def component_slots(self, *, smooth: bool) -> int:
        """The size of a result's `component` dimension. The prior is stored whole."""
        return 1 if self.is_gaussian else max(len(self.prior.components), *self._caps[: 2 + smooth])

    @cached_property
    def _caps(self) -> list[int]:
        return [
            self.spec.reduction.for_stage(stage).max_components
            for stage in ("predicted", "filtered", "smoothed")
        ]

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the mixture always has one component."""
        splits = self.nonlinear and self.spec.nonlinear.split not in ("none", 1)
        return not (splits or self.measurement.needs_quadrature) and all(
            len(mixture.members) == 1 for mixture in self.noise_mixtures
        )

    def split_capacity(self, mixture: NoiseMixture, count: int) -> int:
        """The most pieces into which `count` components are split before `mixture` acts on them."""
        split = self.spec.nonlinear.split
        if not mixture.nonlinear or split == "none":
            return count
        return max(count, self.spec.nonlinear.max_pieces) if split == "adaptive" else count * split

    def candidate_capacity(self, mixture: NoiseMixture, count: int) -> int:
        """The most components that `mixture` makes of `count`, before they are reduced."""
        pieces = self.split_capacity(mixture, count)
        return sum(
            pieces + self.extra_quadrature_slots(pieces) * bool(member.component.factors)
            for member in mixture.members
        )

    def extra_quadrature_slots(self, count: int) -> int:
        """How many more pieces the quadrature may make of `count` components, under one member."""
        return max(min(2 * count, 32) // len(self.measurement.members), 10)

    def _with_suitable_defaults(self, spec: ModelSpec) -> ModelSpec:
        """The usual defaults would lose what two kinds of process are written for."""
        if "split" not in spec.nonlinear.model_fields_set and any(
            member.component.noise_function for member in self.process.members
        ):
            # Only pieces can learn a state from the size of the noise that it causes.
            spec = spec.model_copy(
                update={"nonlinear": spec.nonlinear.model_copy(update={"split": "adaptive"})}
            )
        if self.process.heavy_tailed:
            # The tails are light until a row calls on them, so they must outlast the step's merging.
            own, usual = spec.reduction.predicted or StageReductionSection(), spec.reduction
            most = own.max_components or min(3 * usual.max_components, max(usual.max_components, 96))
            threshold = usual.threshold * 1e-4 if own.threshold is None else own.threshold
            own = own.model_copy(update={"max_components": most, "threshold": threshold})
            spec = spec.model_copy(update={"reduction": usual.model_copy(update={"predicted": own})})
        return spec

    def _check_values(self) -> None:
        values = self.program.evaluate(self.arguments.without_row())
        for mixture in self.noise_mixtures:
            checks.check_values(mixture, values, self._known)

    def _check_room(self) -> None:
        slots = self.component_slots(smooth=True)
        for mixture in (self.process, self.measurement):
            candidates = self.candidate_capacity(mixture, slots)
            if candidates > limits.CANDIDATES:
                raise ModelError(
                    f"reduction.max_components: each {mixture.key} step could make {candidates} components, "
                    f"past the limit of {limits.CANDIDATES}. Lower it, or split into fewer pieces."
                )


def cache_per_model(
    function: Callable[Concatenate[Model, Options], Derived],
) -> Callable[Concatenate[Model, Options], Derived]:
    """Keep what `function` gives in the model, for as long as that lives. Callers must not change it.

    Two threads may both work it out, and then both get the first one's.
    """

    @wraps(function)
    def remembering(model: Model, /, *options: Options.args, **named: Options.kwargs) -> Derived:
        key = (function, options, *named.items())
        try:
            return model.derived[key]
        except KeyError:
            pass
        return model.derived.setdefault(key, function(model, *options, **named))

    return remembering


def from_fields(fields: dict[str, Any], origin: str) -> Model:
    """A model whose messages name `origin`."""
    try:
        model = Model(**fields)
    except ModelError as error:
        raise ModelError(f"{origin}: {error}" if origin else str(error)) from None
    model.origin = origin
    return model


def _unpickled(fields: dict[str, Any], origin: str, own: tuple[str, ...], _grids: list[tables.Grid]) -> Model:
    """The model finds the grids by their checksums, for as long as they are held here."""
    return from_fields(fields, origin).with_track_parameters(own)


def from_toml(text: str, origin: str = "") -> Model:
    try:
        fields = parse_toml(text)
        track_values.take_in(fields, os.path.dirname(origin))
    except ModelError as error:
        raise ModelError(f"{origin or 'the model'}: {error}") from None
    tables.resolve_paths(fields, os.path.dirname(origin))
    return from_fields(fields, origin)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file.

    Parameters
    ----------
    path : str or path-like
        A TOML file. The files that it names are found relative to its folder.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    ModelError
        If the file cannot be read, or does not describe a model that can be run.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> model.states
    ('x', 'vx', 'y', 'vy')
    """
    model = from_toml(read_toml_text(path), os.fspath(path))
    for table in model.tables:
        table.grid  # noqa: B018 (a missing file is an error now, and not in the middle of a run)
    return model
