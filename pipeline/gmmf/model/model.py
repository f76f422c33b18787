"""The `Model` class: a model file's validated fields, and the program that its expressions make."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.distributions.records import LinkDistribution
from gmmf.errors import ModelError, prefix_errors
from gmmf.kernels.structures import GAP, TIME
from gmmf.model import capacity, checks, scopes, tables, track_values, vague_prior
from gmmf.model.arguments import ArgumentLayout
from gmmf.model.block_assembly import expand_blocks
from gmmf.model.components import NoiseMixture
from gmmf.model.defaults import adapt_defaults
from gmmf.model.expression import suggest_name
from gmmf.model.fields import to_toml_types, validate
from gmmf.model.mixture_reader import MeasurementReader, MixtureReader
from gmmf.model.program import Program
from gmmf.model.schema import STAGES

_SETTINGS = ("reduction", "nonlinear", "output", "data")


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
        """The file that the model came from, for error messages."""
        self.cache: dict[Hashable, Any] = {}
        """The results of the functions that `cache_per_model` decorates."""
        tables.resolve_paths(self.fields, "")
        track_values.load_files(self.fields, "")
        spec = validate(self.fields)
        self.tables = [tables.LookupTable(name, section) for name, section in spec.tables.items()]
        if from_files := [table for table in self.tables if table.section.file]:
            for table in from_files:
                self.fields["tables"][table.name]["sha256"] = table.sha256
            spec = validate(self.fields)
        self.spec = spec = expand_blocks(spec)
        checks.check_names(spec)
        checks.check_settings(spec)
        self.states = tuple(spec.states)
        self.observations = tuple(spec.observations)
        self.inputs = tuple(spec.inputs)
        self.columns = tuple(dict.fromkeys((*self.observations, *self.inputs)))
        """The columns that the data must supply."""
        self.arguments = ArgumentLayout(
            self.inputs, self.columns, self.observations, self.parameters, bool(spec.block)
        )
        self.track_parameters = tuple(name for name, parameter in spec.parameters.items() if parameter.per)
        """The parameters whose values the kernels are given with each track."""
        self.program = Program(self.tables)
        scopes.check_definitions(spec, self.arguments, self.program)
        self.prior = MixtureReader("prior", spec, self.arguments, self.program).read()
        self.process = MixtureReader("process", spec, self.arguments, self.program).read()
        self.measurement = MeasurementReader("measurement", spec, self.arguments, self.program).read()
        self.noise_mixtures = self.prior, self.process, self.measurement
        self.spec = adapt_defaults(spec, self.process)
        values = self.program.evaluate(self.arguments.without_row())
        is_fixed = np.array([self.is_fixed(node) for node in range(len(values))])
        for mixture in self.noise_mixtures:
            checks.check_values(mixture, values, is_fixed)
        capacity.check_capacity(self)
        if self.vague_states:
            usual = self.measurement.components[self.nominal_measurement]
            constants = vague_prior.constant_values(usual, len(self.observations), self.program, values)
            self.arguments = self.arguments.with_constants(
                dict(zip(self.arguments.constants, constants, strict=True))
            )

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
            section = fields
            for key in path:
                section = section.setdefault(key, {})
                if not isinstance(section, dict):
                    raise ModelError(f"{name}: {key} holds a value, not keys. Set {key} itself.")
            section[last] = value
        return from_fields(fields, self.origin)

    def with_track_values(self, values: Mapping[str, Mapping[str, float]]) -> "Model":
        """Return a copy with new values for some trajectories, given by parameter and then by id."""
        parameters = dict(self.fields["parameters"])
        for name, by_id in values.items():
            parameters[name] = parameters[name] | {"values": {**self.spec.parameters[name].values, **by_id}}
        return from_fields(self.fields | {"parameters": parameters}, self.origin)

    def with_track_parameters(self, names: Sequence[str]) -> "Model":
        """Return a copy whose `track_parameters` start with `names`. It shares this model's program."""
        other, names = object.__new__(Model), tuple(dict.fromkeys((*names, *self.track_parameters)))
        vars(other).update(vars(self), track_parameters=names, cache={})
        return other

    def with_wider_prior(self, factor: float) -> "Model":
        """Return a copy whose vague standard deviations are `factor` times as large."""
        other = self.with_track_parameters(())
        other.arguments = self.arguments.with_constants({vague_prior.WIDTH: factor})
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
        """The model's TOML text, which is cached because every simulation stores it."""
        return track_values.format_toml(self.fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash((self.states, self.observations))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields, and the grids that are in memory so that a worker needs no table's file."""
        grids = [table.grid for table in self.tables if table.is_loaded]
        return _unpickle, (self.fields, self.origin, self.track_parameters, grids)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(mixture.components)} {mixture.key}" for mixture in self.noise_mixtures)
        return f"<gmmf.Model of {list(self.states)} from {list(self.observations)}; components: {counts}>"

    @property
    def switches(self) -> bool:
        """Whether the process or the measurement components follow a Markov chain."""
        return self.process.switches or self.measurement.switches

    @cached_property
    def nonlinear(self) -> bool:
        """Whether any step needs linearisation or quadrature."""
        return self.process.nonlinear or self.measurement.nonlinear or self.measurement.needs_quadrature

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the filter's mixture always has just one component."""
        splits = self.nonlinear and self.spec.nonlinear.split not in ("none", 1)
        has_mixture = any(len(mixture.members) > 1 for mixture in self.noise_mixtures)
        return not (splits or has_mixture or self.measurement.needs_quadrature)

    @property
    def allows_outliers(self) -> bool:
        """Whether the measurement has a second component or heavy tails, which could explain an outlier."""
        return len(self.measurement.members) > 1

    @cached_property
    def uses_dt(self) -> bool:
        """Whether the process follows the length of a step. An autoregression takes one step a row."""
        has_autoregression = any(block.kind == "autoregression" for block in self.spec.block)
        return GAP in self.arguments_of(self.process) and not has_autoregression

    @cached_property
    def first_values_used(self) -> Sequence[int]:
        """The positions, among a track's first values, of those that the prior uses."""
        positions = (index - self.arguments.first_values_start for index in self.arguments_of(self.prior))
        return sorted(position for position in positions if position >= 0)

    @cached_property
    def vague_states(self) -> Sequence[int]:
        """The indices of the states that have the blocks' vague prior."""
        width, noise = self.arguments.constants.get(vague_prior.WIDTH), self.prior.components[0].noise
        return sorted(
            i for (i, k), entry in noise.items() if i == k and width in self.program.arguments[entry.node]
        )

    @cached_property
    def optional_inputs(self) -> Sequence[str]:
        """The inputs that the model tests with isnan(), and for which the data therefore needs no column."""
        tests = [i for i, node in enumerate(self.program.nodes) if node.operation == "isnan"]
        tested = frozenset().union(*(self.program.arguments[i] for i in tests))
        return [name for name, index in self.arguments.inputs.items() if index in tested]

    @cached_property
    def nominal_measurement(self) -> int:
        """The index of the measurement component of most weight, or 0 if the weights depend on the data."""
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

    def is_fixed(self, node: int) -> bool:
        """Return whether the value of `node` depends only on parameters, and not on data or states."""
        first = min(self.program.arguments[node], default=self.arguments.parameters_start)
        return first >= self.arguments.parameters_start and not self.program.degree[node]

    def arguments_of(self, mixture: NoiseMixture) -> set[int]:
        """Return the argument indices of the times, inputs and first values on which `mixture` depends."""
        used = {GAP} if any(component.continuous for component in mixture.components) else set()
        used = used.union(*(self.program.arguments[entry.node] for entry in mixture.entries()))
        if mixture.has_ode:
            used.add(TIME)
        return {index for index in used if index < self.arguments.observed_start}

    def arguments_at(self, parameter_values: Any, *row: Any) -> list[Any]:
        """Return `ArgumentLayout.with_row(*row)`, with `parameter_values` for the `track_parameters`."""
        arguments = self.arguments.with_row(*row)
        for name, value in zip(self.track_parameters, parameter_values, strict=True):
            arguments[self.arguments.parameters[name]] = value
        return arguments

    def track_parameter_values(self, ids: NDArray[Any]) -> Floats:
        """Return the values of the `track_parameters` for the tracks `ids`, of shape (track, parameter)."""
        values = np.empty((len(ids), len(self.track_parameters)))
        keys = list(map(str, ids.tolist())) if self.track_parameters else []
        for k, name in enumerate(self.track_parameters):
            parameter = self.spec.parameters[name]
            values[:, k] = [parameter.values.get(key, parameter.value) for key in keys]
        return values

    def component_slots(self, *, smooth: bool) -> int:
        """Return the size of a result's `component` dimension, which holds the unreduced prior too."""
        if self.is_gaussian:
            return 1
        caps = (self.spec.reduction.for_stage(stage).max_components for stage in STAGES[: 2 + smooth])
        return max(len(self.prior.components), *caps)


def from_fields(fields: dict[str, Any], origin: str) -> Model:
    """Build a model from the fields of a model file, so that its error messages name `origin`."""
    with prefix_errors(origin):
        model = Model(**fields)
    model.origin = origin
    return model


def _unpickle(
    fields: dict[str, Any], origin: str, names: tuple[str, ...], _grids: list[tables.Grid]
) -> Model:
    """Rebuild a pickled model. Holding `_grids` keeps them in the cache where its lookup tables find them."""
    return from_fields(fields, origin).with_track_parameters(names)
