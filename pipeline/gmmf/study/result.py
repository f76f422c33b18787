"""Assembling a study's scores into a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis.lookup import get_units
from gmmf.analysis.metrics import LONG_NAMES
from gmmf.result.definition import VERSION, Origin, one_line
from gmmf.result.variables import FORMAT
from gmmf.study.design import StudyDesign, SweepAxis
from gmmf.study.scoring import Scores
from gmmf.study.trials import RecordedTrials, SimulatedTrials

_LONG_NAMES = LONG_NAMES | {
    "seconds_per_row": "processor seconds that the filter took for a row, over the trial's block",
    "status": "0 where the run succeeded",
    "message": "why the first trial that failed did so",
}


def build_dataset(
    design: StudyDesign, trials: SimulatedTrials | RecordedTrials, blocks: list[Scores], origins: list[Origin]
) -> xr.Dataset:
    """Return the study's result, given the scores of its blocks in order and the `origins` of its files.

    Variants that shared a run each get a copy of its scores.
    """
    dims = ("filter", *(axis.dim for axis in design.axes))
    variables: dict[str, Any] = {"length": ("trial", trials.lengths, {"long_name": "number of rows"})}
    for name, long_name in _LONG_NAMES.items():
        if name == "message":
            by_run = zip(*(block[name].tolist() for block in blocks), strict=True)
            values = np.array([next(filter(None, messages), "") for messages in by_run], object)
        else:
            values = np.concatenate([block[name] for block in blocks], axis=1)
        values = values[design.variants].reshape(*design.shape, *values.shape[1:])
        variables[name] = (*dims, "trial", "state")[: values.ndim], values, {"long_name": long_name}

    models = [design.runs[i].model for i in np.reshape(design.variants, (len(design.filters), -1))[:, 0]]
    truth = design.scenarios[0].truth
    units = [get_units(truth or models[0], state) for state in trials.states]
    model_texts = [model.to_toml() for model in models]
    stages = ["smoothed" if each.smooth else "filtered" for each in design.filters]
    coords = {
        "filter": _text_variable("filter", [each.name for each in design.filters], "name of the filter"),
        "model": _text_variable("filter", model_texts, "its model, at the first swept values"),
        "stage": _text_variable("filter", stages, "stage scored"),
        "trial": ("trial", trials.ids, {"long_name": "number of the trial, or id of its trajectory"}),
        "state": _text_variable("state", trials.states, "name of the state"),
        "state_units": _text_variable("state", units, "units of the state"),
    }
    attrs = {
        "Conventions": "CF-1.11",
        "title": "Monte Carlo study of Gaussian mixture filters",
        "history": f"made by gmmf {VERSION}",
        "gmmf_format": np.int32(FORMAT),
        "gmmf_version": VERSION,
        "gmmf_study": design.text,
        "gmmf_sources": "\n".join(f"{origin.sha256}  {origin.name}" for origin in origins),
        "gmmf_notes": "\n".join(map(one_line, trials.notes)),
        "level": design.spec.level,
        "scored_states": np.int32(len(trials.states)),
    }
    if truth:
        attrs["gmmf_true_model"] = truth.to_toml()
    return xr.Dataset(variables, coords | {axis.dim: _sweep_coordinate(axis) for axis in design.axes}, attrs)


def _text_variable(dim: str, values: list[str], long_name: str) -> xr.Variable:
    """Return a variable of strings along `dim`."""
    return xr.Variable(dim, np.array(values, object), {"long_name": long_name})


def _sweep_coordinate(axis: SweepAxis) -> xr.Variable:
    """Return the coordinate of a swept dimension. If any value is a word, all are stored as text."""
    name = f"true {axis.key}" if axis.of_truth else axis.key
    if any(isinstance(value, str) for value in axis.values):
        variable = _text_variable(axis.dim, [str(value) for value in axis.values], name)
    else:
        variable = xr.Variable(axis.dim, np.array(axis.values), {"long_name": name})
    variable.attrs["gmmf_sweeps"] = "truth" if axis.of_truth else "filter"
    return variable
