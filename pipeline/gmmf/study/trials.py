"""Where the data of each trial comes from: a simulation, or files that hold the truth."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis.lookup import check_names
from gmmf.array_types import Floats
from gmmf.containment import ExternalReference, check_hdf5
from gmmf.engine.api.simulation import blank_rows, simulate_rows
from gmmf.engine.arrays.added_rows import result_lengths
from gmmf.engine.parallel.plan import stored_lengths
from gmmf.errors import DataError, ModelError
from gmmf.model import Model
from gmmf.read.sources import expand, open_source
from gmmf.result.lock import NETCDF_LOCK, direct_access
from gmmf.study import schema
from gmmf.study.design import Run, StudyDesign, World, blaming
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.geographic import POSITION, position_states


@dataclass(frozen=True)
class SimulatedBlock:
    """Some trials, which the worker draws for itself."""

    template: Rows
    seed: int
    first: int

    def data(self, world: World, states: list[str]) -> list[tuple[Rows, Floats]]:
        """The rows and the truth for each of the world's runs."""
        assert world.truth
        with blaming("truth.model"):
            rows, truth = simulate_rows(world.truth, self.template, seed=self.seed, first=self.first)
        return [(rows, truth[:, [world.truth.states.index(state) for state in states]])] * len(world.runs)


@dataclass(frozen=True)
class RecordedBlock:
    """Some trials, read by the client, as a worker may not share its disk."""

    readings: dict[str, tuple[Rows, Floats]]

    def data(self, world: World, states: list[str]) -> list[tuple[Rows, Floats]]:
        return [self.readings[_reading(run)] for run in world.runs]


class Simulated:
    def __init__(self, design: StudyDesign) -> None:
        spec, model = design.spec, design.worlds[0].truth
        assert model and spec.trials
        self.states = design.scored(list(model.states))
        _check_size(design, spec.trials, self.states)
        self.seed, self.ids = spec.seed, np.arange(spec.trials)
        self.files: list[Path] = []
        self.notes: list[str] = []
        if spec.truth.like:
            with blaming("truth.like"):
                source = open_source(design.beside(spec.truth.like), model)
                self._template, self.files = source.whole(), source.files
                self.notes = list(source.notes)
        elif model.inputs:
            raise ModelError(
                f"truth.like: the model needs the input {model.inputs[0]!r}. Name a file that holds it."
            )
        else:
            self._template = blank_rows(model, 1, spec.steps or 0)
        self.lengths = self._template.lengths[self.ids % len(self._template.ids)]
        for run in design.runs:
            result_lengths(self._template, run.model, smooth=run.smooth)  # Refuses what no memory holds.

    def block(self, start: int, stop: int) -> SimulatedBlock:
        """Trial i has the times and inputs of the template's trajectory i, starting again after the last."""
        template, ids = self._template, self.ids[start:stop]
        chosen, offsets = ids % len(template.ids), offsets_of(self.lengths[start:stop])
        at = np.arange(offsets[-1]) + np.repeat(template.offsets[chosen] - offsets[:-1], np.diff(offsets))
        columns = {name: values[at] for name, values in template.columns.items()}
        return SimulatedBlock(Rows(ids, offsets, template.time[at], columns), self.seed, start)


class Recorded:
    def __init__(self, design: StudyDesign) -> None:
        spec = design.spec
        with blaming("truth.data"):
            self.files = expand(design.beside(spec.truth.data))
        data: Any = self.files
        self._columns = dict(spec.truth.columns)
        if not self._columns:
            data, self._columns = _with_truth_columns(self.files)
        self._models = {_reading(run): run.model for run in design.runs}
        self.states = design.scored(self._known_states(bool(spec.truth.columns)))
        with blaming("truth.data"):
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
                f"trials: the data has only {len(first.ids)} trajectories. Lower it, or remove it."
            )
        self.ids, self.lengths = first.ids[: spec.trials], first.lengths[: spec.trials]
        _check_size(design, len(self.ids), self.states)
        self.notes = list(first.notes)
        for run in design.runs:
            stored_lengths(
                self._sources[_reading(run)], run.model, smooth=run.smooth
            )  # As for simulated ones.

    def _known_states(self, named: bool) -> list[str]:
        model, known = next(iter(self._models.values())), list(self._columns)
        if set(POSITION) <= set(known) and model.spec.data.geographic and (places := position_states(model)):
            known = [model.states[i] for i in places] + [name for name in known if name not in POSITION]
        if named:
            with blaming("truth.columns"):
                check_names(
                    "state", known, dict.fromkeys(s for each in self._models.values() for s in each.states)
                )
        return known

    def block(self, start: int, stop: int) -> RecordedBlock:
        with blaming("truth.data"):
            found = {key: source.read(start, stop) for key, source in self._sources.items()}
        return RecordedBlock({key: self._split(rows, self._models[key]) for key, rows in found.items()})

    def _split(self, rows: Rows, model: Model) -> tuple[Rows, Floats]:
        truth = {name: rows.columns[column] for name, column in self._columns.items()}
        if not set(self.states) <= set(truth):
            places = position_states(model) if "projection" in rows.per_trajectory else None
            if places is None:
                raise ModelError(
                    "truth.columns: longitude and latitude need [data.geographic] in every filter."
                )
            truth |= zip((model.states[i] for i in places), _projected(rows, truth), strict=True)
        own = replace(rows, columns={name: rows.columns[name] for name in model.columns})
        return own, np.column_stack([truth[state] for state in self.states])


def _reading(run: Run) -> str:
    """What settles the rows that a model finds in the data."""
    return repr((run.model.spec.data, run.model.observations, run.model.inputs, position_states(run.model)))


def _projected(rows: Rows, truth: dict[str, Floats]) -> NDArray[np.float64]:
    from gmmf.tracks.projection import forward

    found = np.full((2, len(rows.time)), np.nan)
    for i, projection in enumerate(rows.per_trajectory["projection"]):
        at = np.arange(rows.offsets[i], rows.offsets[i + 1])
        at = at[~np.isnan(truth["longitude"][at] + truth["latitude"][at])]
        if projection and len(at):
            found[:, at] = forward(projection, truth["longitude"][at], truth["latitude"][at])
    return found


def _with_truth_columns(files: list[Path]) -> tuple[xr.Dataset, dict[str, str]]:
    """A file of `gmmf simulate`, with a variable for the truth of each state."""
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
    if (scores := trials * len(design.variants) * len(states)) > schema.MOST_SCORES:
        raise ModelError(
            f"trials: the result would hold {scores} values of one metric, past the limit of "
            f"{schema.MOST_SCORES}. Run fewer trials, or sweep fewer values."
        )
