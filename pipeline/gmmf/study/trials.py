"""Where the data of each trial comes from: a simulation, or files that hold the truth."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis.lookup import check_names
from gmmf.array_types import Floats
from gmmf.containment import ExternalReference, check_hdf5
from gmmf.engine.api.simulation import blank_rows, simulate_rows
from gmmf.engine.arrays.added_rows import result_lengths
from gmmf.engine.parallel.plan import survey_rows
from gmmf.errors import DataError, ModelError, prefix_errors
from gmmf.model import Model
from gmmf.plurals import format_trajectories
from gmmf.read.paths import expand_paths
from gmmf.read.sources import open_source
from gmmf.result.lock import NETCDF_LOCK, direct_access
from gmmf.study import schema
from gmmf.study.design import FilterRun, Scenario, StudyDesign
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.geographic import POSITION, position_states


@dataclass(frozen=True)
class SimulatedBlock:
    """A block of trials that the worker simulates for itself.

    `template` has their times and inputs, and `first` is the number of the first within the study.
    """

    template: Rows
    seed: int
    first: int

    def data_for(self, scenario: Scenario, states: list[str]) -> list[tuple[Rows, Floats]]:
        """Simulate the trials, and return the rows and the true `states` for each of the scenario's runs."""
        assert scenario.truth
        with prefix_errors("truth.model"):
            rows, truth = simulate_rows(scenario.truth, self.template, seed=self.seed, first=self.first)
        columns = [scenario.truth.states.index(state) for state in states]
        return [(rows, truth[:, columns])] * len(scenario.runs)


@dataclass(frozen=True)
class RecordedBlock:
    """A block of recorded trials. The client reads them, because a worker may not share its disk."""

    by_reader: dict[str, tuple[Rows, Floats]]
    """The rows and the true states, for each `_reader_key`."""

    def data_for(self, scenario: Scenario, states: list[str]) -> list[tuple[Rows, Floats]]:
        """Return the rows and the true states for each of the scenario's runs."""
        return [self.by_reader[_reader_key(run)] for run in scenario.runs]


class SimulatedTrials:
    """The trials of a study that simulates its data.

    `ids` and `lengths` are by trial, `states` are those to score, `files` are the data files read, and
    `notes` say what their reader assumed. `RecordedTrials` has the same attributes.
    """

    def __init__(self, design: StudyDesign) -> None:
        """Read or make the template of times and inputs, and check that the study fits in memory."""
        spec, model = design.spec, design.scenarios[0].truth
        assert model and spec.trials
        self.states = design.scored_states(list(model.states))
        _check_size(design, spec.trials, self.states)
        self.seed, self.ids = spec.seed, np.arange(spec.trials)
        self.files: list[Path] = []
        self.notes: list[str] = []
        if spec.truth.like:
            with prefix_errors("truth.like"):
                source = open_source(design.resolve_paths(spec.truth.like), model)
                self._template, self.files = source.read_all(), source.files
                self.notes = list(source.notes)
        elif model.inputs:
            raise ModelError(
                f"truth.like: the model needs the input {model.inputs[0]!r}. Name a file that holds it."
            )
        else:
            self._template = blank_rows(model, 1, spec.steps or 0)
        self.lengths = self._template.lengths[self.ids % len(self._template.ids)]
        for run in design.runs:
            # This raises if the rows that a model adds would not fit in memory.
            result_lengths(self._template, run.model, smooth=run.smooth)

    def block(self, start: int, stop: int) -> SimulatedBlock:
        """Return the trials `start:stop`. They take their times and inputs from the template's in turn."""
        template, ids = self._template, self.ids[start:stop]
        tracks, offsets = ids % len(template.ids), offsets_of(self.lengths[start:stop])
        at = np.arange(offsets[-1]) + np.repeat(template.offsets[tracks] - offsets[:-1], np.diff(offsets))
        columns = {name: values[at] for name, values in template.columns.items()}
        return SimulatedBlock(Rows(ids, offsets, template.time[at], columns), self.seed, start)


class RecordedTrials:
    """The trials of a study that reads its data and their true states from files, one for each trajectory."""

    def __init__(self, design: StudyDesign) -> None:
        """Open the data once for each way that the filters read it, and check that all find the same rows."""
        spec = design.spec
        with prefix_errors("truth.data"):
            self.files = expand_paths(design.resolve_paths(spec.truth.data))
        data: Any = self.files
        self._columns = dict(spec.truth.columns)
        if not self._columns:
            data, self._columns = _load_simulated_file(self.files)
        self._models = {_reader_key(run): run.model for run in design.runs}
        self.states = design.scored_states(self._known_states(bool(spec.truth.columns)))
        with prefix_errors("truth.data"):
            extra = list(dict.fromkeys(self._columns.values()))
            self._sources = {
                key: open_source(data, model, extra=extra) for key, model in self._models.items()
            }
        first, *others = self._sources.values()
        for other in others:
            if not (np.array_equal(first.ids, other.ids) and np.array_equal(first.lengths, other.lengths)):
                raise DataError(
                    "filter: the models find different rows in the data. Give them the same [data]."
                )
        if (spec.trials or 0) > len(first.ids):
            raise DataError(
                f"trials: the data has only {format_trajectories(len(first.ids))}. Lower it, or remove it."
            )
        self.ids, self.lengths = first.ids[: spec.trials], first.lengths[: spec.trials]
        _check_size(design, len(self.ids), self.states)
        self.notes = list(first.notes)
        for run in design.runs:
            # This raises if the rows that a model adds would not fit in memory.
            survey_rows(self._sources[_reader_key(run)], run.model, smooth=run.smooth)

    def _known_states(self, check: bool) -> list[str]:
        """Return the states whose truth the data holds. With `check`, raise if no filter has one of them.

        A true longitude and latitude stand for a geographic model's two position states.
        """
        model, known = next(iter(self._models.values())), list(self._columns)
        position = set(POSITION) <= set(known) and model.spec.data.geographic and position_states(model)
        if position:
            known = [model.states[i] for i in position] + [name for name in known if name not in POSITION]
        if check:
            states = dict.fromkeys(state for each in self._models.values() for state in each.states)
            with prefix_errors("truth.columns"):
                check_names("state", known, states)
        return known

    def block(self, start: int, stop: int) -> RecordedBlock:
        """Read the trials `start:stop`."""
        with prefix_errors("truth.data"):
            read = {key: source.read(start, stop) for key, source in self._sources.items()}
        return RecordedBlock({key: self._split_truth(rows, self._models[key]) for key, rows in read.items()})

    def _split_truth(self, rows: Rows, model: Model) -> tuple[Rows, Floats]:
        """Return `rows` with only the columns that `model` reads, and the true states on (row, state)."""
        truth = {name: rows.columns[column] for name, column in self._columns.items()}
        if not set(self.states) <= set(truth):
            position = position_states(model) if "projection" in rows.per_trajectory else None
            if position is None:
                raise ModelError(
                    "truth.columns: longitude and latitude need [data.geographic] in every filter."
                )
            truth |= zip((model.states[i] for i in position), _project_truth(rows, truth), strict=True)
        filter_rows = replace(rows, columns={name: rows.columns[name] for name in model.columns})
        return filter_rows, np.column_stack([truth[state] for state in self.states])


def _reader_key(run: FilterRun) -> str:
    """Return a key that is the same for any two runs whose models read the data in the same way."""
    return repr((run.model.spec.data, run.model.observations, run.model.inputs, position_states(run.model)))


def _project_truth(rows: Rows, truth: dict[str, Floats]) -> Floats:
    """Return the true positions on (2, row), each in the map projection of its track, or NaN if unknown."""
    from gmmf.tracks.projection import forward

    projected = np.full((2, len(rows.time)), np.nan)
    for i, projection in enumerate(rows.per_trajectory["projection"]):
        at = np.arange(rows.offsets[i], rows.offsets[i + 1])
        at = at[~np.isnan(truth["longitude"][at] + truth["latitude"][at])]
        if projection and len(at):
            projected[:, at] = forward(projection, truth["longitude"][at], truth["latitude"][at])
    return projected


def _load_simulated_file(files: list[Path]) -> tuple[xr.Dataset, dict[str, str]]:
    """Load a file that `gmmf simulate` wrote, and split its `truth` into a variable for each state.

    Return the Dataset, and the name of each state's variable.
    """
    try:
        with direct_access():
            check_hdf5(files[0])
        with NETCDF_LOCK:
            dataset = xr.load_dataset(files[0], engine="netcdf4") if len(files) == 1 else xr.Dataset()
        truth = dataset["truth"].transpose("trajectory", "step", "state")
    except ExternalReference:
        raise
    except (OSError, ValueError, KeyError):
        raise ModelError(
            "truth.columns: it is missing, and the data is not one file of gmmf simulate. "
            'Name the column that holds each true state, as in columns = { x = "true_x" }.'
        ) from None
    columns = {str(state): f"gmmf_truth_{i}" for i, state in enumerate(truth["state"].values)}
    added = {column: truth.sel(state=state, drop=True) for state, column in columns.items()}
    return dataset.drop_dims("state").assign(added), columns


def _check_size(design: StudyDesign, trials: int, states: list[str]) -> None:
    """Raise `ModelError` if the result would hold too many scores."""
    scores = trials * len(design.variants) * len(states)
    if scores > schema.MAX_SCORES:
        raise ModelError(
            f"trials: the result would hold {scores} values of one metric, past the limit of "
            f"{schema.MAX_SCORES}. Run fewer trials, or sweep fewer values."
        )
