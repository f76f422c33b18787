"""From a study file to the models that it compares."""

import glob
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from gmmf.analysis.lookup import check_names
from gmmf.errors import DataError, GmmfError, ModelError
from gmmf.model import Model, from_fields, load_model, tables
from gmmf.model.expression import suggest_name
from gmmf.model.fields import describe_validation_error, parse_toml, read_toml_text, to_toml_types
from gmmf.study import schema
from gmmf.study.summary import RESERVED
from gmmf.urls import refuse_url


class Axis(NamedTuple):
    """A swept dimension of the result."""

    dim: str
    key: str
    values: list[Any]
    of_truth: bool


class Run(NamedTuple):
    model: Model
    smooth: bool


class World(NamedTuple):
    """One way of making the data, and the distinct runs on it."""

    truth: Model | None
    runs: list[Run]


@contextmanager
def blaming(key: Any) -> Iterator[None]:
    """Put `key` in front of the message of an error."""
    try:
        yield
    except GmmfError as error:
        raise type(error)(f"{key}: {error}") from None


class StudyDesign:
    """A checked study. `variants` gives, for each filter and swept value in C order, which run it is."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.text = read_toml_text(path)
        self.files = [self.path]
        """The study and its models."""
        with blaming(path):
            self.spec = spec = _validated(self.text)
            self.filters = spec.filter or [schema.Filter(name="filter")]
            self.axes = _axes(spec)
            self.shape = (len(self.filters), *(len(axis.values) for axis in self.axes))
            if math.prod(self.shape) > schema.MOST_VARIANTS:
                raise ModelError(
                    f"sweep: it makes {math.prod(self.shape)} runs of each trial, past the limit of "
                    f"{schema.MOST_VARIANTS}. Sweep fewer values."
                )
            self._build()

    @property
    def runs(self) -> list[Run]:
        return [run for world in self.worlds for run in world.runs]

    def beside(self, paths: list[str]) -> list[str]:
        """Paths and globs, which count from the study's folder."""
        for path in paths:
            refuse_url(path, DataError)
        found = [self.path.parent / os.path.expanduser(path) for path in paths]
        folder = glob.escape(str(self.path.parent))
        return [
            str(whole) if whole.exists() else os.path.join(folder, os.path.expanduser(path))
            for whole, path in zip(found, paths, strict=True)
        ]

    def scored(self, known: list[str]) -> list[str]:
        """The states to score, among those whose truth is `known`."""
        shared = [state for state in known if all(state in run.model.states for run in self.runs)]
        if not shared:
            raise ModelError(
                f"filter: none of the true states ({', '.join(known)}) is a state of every filter. "
                "Give the same state the same name."
            )
        with blaming("score"):
            check_names("state, in the truth and every filter, called", self.spec.score, shared)
        return list(dict.fromkeys(self.spec.score)) or shared

    def _build(self) -> None:
        spec, given = self.spec, self.spec.truth.model
        base = None if given is None else self._model("truth.model", given)
        own = [
            None if each.model is None else self._model(f"filter[{i}].model", each.model)
            for i, each in enumerate(self.filters)
        ]
        models = [model for model in (each or base for each in own) if model]
        parameters = [name for model in models for name in model.parameters]
        for key in spec.sweep:
            if "." not in key and key not in parameters:
                raise ModelError(
                    f"sweep.{key}: no filter has this parameter. {suggest_name(key, set(parameters))}"
                )
            if all(key in each.set for each in self.filters):
                raise ModelError(
                    f"sweep.{key}: every filter sets it, so nothing would vary. Leave it out of set."
                )
        self.worlds: list[World] = []
        places = {}
        for w, true_values in enumerate(product(*spec.truth.sweep.values())):
            truth = base
            if truth:
                with blaming("truth.set"):
                    truth = truth.updated(spec.truth.set)
                with blaming("truth.sweep"):
                    truth = truth.updated(dict(zip(spec.truth.sweep, true_values, strict=True)))
            before, distinct = len(self.runs), dict[tuple[str, bool], tuple[int, Run]]()
            for i, (j, values) in product(range(len(own)), enumerate(product(*spec.sweep.values()))):
                run = self._run(i, own[i], truth, dict(zip(spec.sweep, values, strict=True)))
                identity = repr(run.model.spec), run.smooth
                places[i, w, j] = before + distinct.setdefault(identity, (len(distinct), run))[0]
            self.worlds.append(World(truth, [run for _, run in distinct.values()]))
        self.variants = [places[place] for place in sorted(places)]

    def _model(self, key: str, given: Any) -> Model:
        with blaming(key):
            if isinstance(given, dict):
                tables.resolve_paths(given, self.path.parent)
                return from_fields(given, "")
            if not isinstance(given, str) or "\0" in given:
                raise ModelError(f"{given!r:.60} will not do. Give the path of a model file, in quotes.")
            refuse_url(given, ModelError)
            self.files.append(self.path.parent / os.path.expanduser(given))
            return load_model(self.files[-1])

    def _run(self, i: int, own: Model | None, truth: Model | None, swept: dict[str, Any]) -> Run:
        entry, model = self.filters[i], own or truth
        assert model
        with blaming(f"filter[{i}].set"):
            chosen = model.updated(entry.set)
        changes = {key: value for key, value in swept.items() if key not in entry.set}
        changes = {key: value for key, value in changes.items() if "." in key or key in model.parameters}
        with blaming("sweep"):
            model = chosen.updated(changes)
            if chosen.is_gaussian and model.is_gaussian:  # It never merges, so one run serves every setting.
                model = chosen.updated({k: v for k, v in changes.items() if not k.startswith("reduction.")})
        if truth and (absent := [name for name in model.columns if name not in truth.columns]):
            raise ModelError(
                f"filter[{i}].model: it reads {absent[0]!r}, which the true model does not give. "
                f"{suggest_name(absent[0], truth.columns)}"
            )
        # Scores need the components, and a forecast has no truth.
        fields = to_toml_types(model.fields)
        fields["output"] = {"every": model.spec.output.every}
        return Run(from_fields(fields, model.origin), entry.smooth)


def _validated(text: str) -> schema.Spec:
    fields = parse_toml(text)
    if "states" in fields and "truth" not in fields:
        raise ModelError('this is a model, not a study. Write a study that names it: [truth] model = "...".')
    if isinstance(fields.get("filter"), dict):
        fields["filter"] = [fields["filter"]]
    try:
        spec = schema.Spec.model_validate(fields)
    except ValidationError as error:
        raise ModelError(describe_validation_error(error, schema.Spec)) from None
    truth, simulated = spec.truth, spec.truth.model is not None
    if simulated == bool(truth.data):
        raise ModelError("truth: give either model, to simulate trials, or data, to read them.")
    for key in ("columns",) if simulated else ("set", "sweep", "like"):
        if getattr(truth, key):
            raise ModelError(f"truth.{key}: it goes with {'data' if simulated else 'model'}. Remove it.")
    if spec.steps and (truth.like or truth.data):
        raise ModelError("steps: the data settles the steps of each trial. Remove it.")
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


def _axes(spec: schema.Spec) -> list[Axis]:
    axes: list[Axis] = []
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
            while dim in (*RESERVED, *(axis.dim for axis in axes)) or not dim[:1].isalpha():
                dim = f"swept_{dim}"
            axes.append(Axis(dim, key, values, table != "sweep"))
    return axes
