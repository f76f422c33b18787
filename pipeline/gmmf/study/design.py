"""Reading and checking a study file, and building the models that it compares."""

import glob
import math
import os
import re
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from gmmf.analysis.lookup import check_names
from gmmf.errors import DataError, ModelError, prefix_errors
from gmmf.model import Model, from_fields, load_model, tables
from gmmf.model.expression import suggest_name
from gmmf.model.fields import describe_validation_error, parse_toml, read_toml_text, to_toml_types
from gmmf.study import schema
from gmmf.study.summary import RESERVED_NAMES
from gmmf.urls import refuse_url


class SweepAxis(NamedTuple):
    """A swept dimension of the result: its name, the key that it varies, and whether that is the truth's."""

    dim: str
    key: str
    values: list[Any]
    of_truth: bool


class FilterRun(NamedTuple):
    """One way of filtering the trials: a model with every setting applied, and whether to smooth."""

    model: Model
    smooth: bool


class Scenario(NamedTuple):
    """One setting of the true model, or None for recorded data, with the distinct runs on its trials."""

    truth: Model | None
    runs: list[FilterRun]


class StudyDesign:
    """A checked study file, expanded into the runs that it asks for.

    A variant is a filter at one combination of the swept values, and so one cell of an array of `shape`.
    Variants with the same model share a run. `variants` gives the index in `runs` of each, in C order.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Read the study at `path` and its models. An error names the file and the key at fault."""
        self.path = Path(path)
        self.text = read_toml_text(path)
        self.files = [self.path]
        """The paths of the study file and of its model files."""
        with prefix_errors(path):
            self.spec = spec = _parse_spec(self.text)
            self.filters = spec.filter or [schema.FilterSection(name="filter")]
            self.axes = _sweep_axes(spec)
            self.shape = (len(self.filters), *(len(axis.values) for axis in self.axes))
            if math.prod(self.shape) > schema.MAX_VARIANTS:
                raise ModelError(
                    f"sweep: it makes {math.prod(self.shape)} runs of each trial, past the limit of "
                    f"{schema.MAX_VARIANTS}. Sweep fewer values."
                )
            self._build_scenarios()

    @property
    def runs(self) -> list[FilterRun]:
        """Return the distinct runs of all the scenarios, in order."""
        return [run for scenario in self.scenarios for run in scenario.runs]

    def resolve_paths(self, paths: list[str]) -> list[str]:
        """Return paths and globs relative to the study's folder. One that names a file is taken literally."""
        for path in paths:
            refuse_url(path, DataError)
        folder, paths = self.path.parent, [os.path.expanduser(path) for path in paths]
        escaped = glob.escape(str(folder))
        return [str(folder / p) if (folder / p).exists() else os.path.join(escaped, p) for p in paths]

    def scored_states(self, known: list[str]) -> list[str]:
        """Return the states to score: those that `score` names, or all `known` ones that every filter has."""
        shared = [state for state in known if all(state in run.model.states for run in self.runs)]
        if not shared:
            raise ModelError(
                f"filter: none of the true states ({', '.join(known)}) is a state of every filter. "
                "Give the same state the same name."
            )
        with prefix_errors("score"):
            check_names("state, in the truth and every filter, called", self.spec.score, shared)
        return list(dict.fromkeys(self.spec.score)) or shared

    def _build_scenarios(self) -> None:
        """Set `scenarios`, with one for each combination of the truth's swept values, and `variants`."""
        spec = self.spec
        base = self._load_model("truth.model", spec.truth.model)
        models = [self._load_model(f"filter[{i}].model", each.model) for i, each in enumerate(self.filters)]
        self._check_sweep([model or base for model in models])
        self.scenarios: list[Scenario] = []
        by_filter: list[list[int]] = [[] for _ in models]
        for true_values in _combinations(spec.truth.sweep):
            with prefix_errors("truth.set"):
                truth = base and base.updated(spec.truth.set)
            with prefix_errors("truth.sweep"):
                truth = truth and truth.updated(true_values)
            first, runs, numbers = len(self.runs), list[FilterRun](), dict[tuple[str, bool], int]()
            for (i, model), swept in product(enumerate(models), _combinations(spec.sweep)):
                run = self._build_run(i, model, truth, swept)
                number = numbers.setdefault((repr(run.model.spec), run.smooth), len(runs))
                if number == len(runs):
                    runs.append(run)
                by_filter[i].append(first + number)
            self.scenarios.append(Scenario(truth, runs))
        self.variants = list(chain.from_iterable(by_filter))

    def _check_sweep(self, models: list[Model | None]) -> None:
        """Raise `ModelError` if a key of `[sweep]` would change none of the filters' `models`."""
        parameters = [name for model in models if model for name in model.parameters]
        for key in self.spec.sweep:
            if "." not in key and key not in parameters:
                hint = suggest_name(key, set(parameters))
                raise ModelError(f"sweep.{key}: no filter has this parameter. {hint}")
            if all(key in each.set for each in self.filters):
                raise ModelError(
                    f"sweep.{key}: every filter sets it, so nothing would vary. Leave it out of set."
                )

    def _load_model(self, key: str, entry: Any) -> Model | None:
        """Return the model that the study gives under `key`, as a path or a table, or None if it has none."""
        if entry is None:
            return None
        with prefix_errors(key):
            if isinstance(entry, dict):
                tables.resolve_paths(entry, self.path.parent)
                return from_fields(entry, "")
            if not isinstance(entry, str) or "\0" in entry:
                raise ModelError(f"{entry!r:.60} will not do. Give the path of a model file, in quotes.")
            refuse_url(entry, ModelError)
            self.files.append(self.path.parent / os.path.expanduser(entry))
            return load_model(self.files[-1])

    def _build_run(
        self, i: int, model: Model | None, truth: Model | None, swept: dict[str, Any]
    ) -> FilterRun:
        """Return the run of filter `i`: its `model`, or else the `truth`, with its `set` and `swept` values.

        A swept key is ignored if the filter sets it, or has no such parameter.
        """
        entry, model = self.filters[i], model or truth
        assert model
        with prefix_errors(f"filter[{i}].set"):
            unswept = model.updated(entry.set)
        changes = {key: value for key, value in swept.items() if key not in entry.set}
        changes = {key: value for key, value in changes.items() if "." in key or key in model.parameters}
        with prefix_errors("sweep"):
            model = unswept.updated(changes)
            if unswept.is_gaussian and model.is_gaussian:  # It never merges, so one run serves them all.
                model = unswept.updated({k: v for k, v in changes.items() if not k.startswith("reduction.")})
        absent = [name for name in model.columns if truth and name not in truth.columns]
        if truth and absent:
            raise ModelError(
                f"filter[{i}].model: it reads {absent[0]!r}, which the true model does not give. "
                f"{suggest_name(absent[0], truth.columns)}"
            )
        # Scores need the components, and a forecast has no truth.
        fields = to_toml_types(model.fields)
        fields["output"] = model.spec.output.model_dump(include={"every", "align"}, exclude_unset=True)
        return FilterRun(from_fields(fields, model.origin), entry.smooth)


def _combinations(sweep: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Return every combination of a sweep's values, with the last key varying fastest."""
    return [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]


def _parse_spec(text: str) -> schema.StudySpec:
    """Parse a study file's text, and check that its keys are consistent with one another."""
    fields = parse_toml(text)
    if "states" in fields and "truth" not in fields:
        raise ModelError('this is a model, not a study. Write a study that names it: [truth] model = "...".')
    if isinstance(fields.get("filter"), dict):
        fields["filter"] = [fields["filter"]]
    try:
        spec = schema.StudySpec.model_validate(fields)
    except ValidationError as error:
        raise ModelError(describe_validation_error(error, schema.StudySpec)) from None
    truth, simulated = spec.truth, spec.truth.model is not None
    if simulated == bool(truth.data):
        raise ModelError("truth: give either model, to simulate trials, or data, to read them.")
    for key in ("columns",) if simulated else ("set", "sweep", "like"):
        if getattr(truth, key):
            raise ModelError(f"truth.{key}: it goes with {'data' if simulated else 'model'}. Remove it.")
    if spec.steps and (truth.like or truth.data):
        raise ModelError("steps: the data determines the steps of each trial. Remove it.")
    if simulated and not spec.trials:
        raise ModelError("trials: it is missing. Say how many to simulate, above the first [table].")
    if simulated and not (spec.steps or truth.like):
        raise ModelError("steps: it is missing. Give the rows of a trial, or their times as truth.like.")
    if not simulated and not spec.filter:
        raise ModelError("filter: it is missing. Add a [[filter]] with a name and a model.")
    for i, each in enumerate(spec.filter):
        if not each.name.strip() or re.search(r"[\x00-\x1f\x7f-\x9f]", each.name):
            raise ModelError(f"filter[{i}].name: {each.name!r} is blank or unprintable. Give a name.")
        if each.name in [other.name for other in spec.filter[:i]]:
            raise ModelError(f"filter[{i}].name: {each.name!r} is given twice. Give each filter its own.")
        if each.model is None and not simulated:
            raise ModelError(f"filter[{i}].model: it is missing, and there is no true model to use. Add it.")
    return spec


def _sweep_axes(spec: schema.StudySpec) -> list[SweepAxis]:
    """Check the sweeps, and return a dimension of the result for each key, with the truth's first."""
    axes: list[SweepAxis] = []
    for table, sweep in (("truth.sweep", spec.truth.sweep), ("sweep", spec.sweep)):
        for key, values in sweep.items():
            if not values or not all(type(value) in (int, float, str) and value == value for value in values):
                raise ModelError(
                    f"{table}.{key}: {values!r:.60} will not do. Give a list of numbers or words."
                )
            if key.startswith(("output.", "data.")):
                raise ModelError(
                    f"{table}.{key}: only parameters, reduction and nonlinear are swept. Remove it."
                )
            if len(set(values)) < len(values):
                raise ModelError(f"{table}.{key}: a value is given twice. Give each once.")
            dim = ("" if table == "sweep" else "true_") + re.sub(r"\W", "_", key)
            while dim in (*RESERVED_NAMES, *(axis.dim for axis in axes)) or not dim[:1].isalpha():
                dim = f"swept_{dim}"
            axes.append(SweepAxis(dim, key, values, table != "sweep"))
    return axes
