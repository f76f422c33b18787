"""A study's scores as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis.lookup import get_units
from gmmf.analysis.metrics import LONG_NAMES
from gmmf.result.definition import VERSION, Origin, one_line
from gmmf.result.variables import FORMAT
from gmmf.study.design import Axis, StudyDesign
from gmmf.study.scoring import Scores
from gmmf.study.trials import Recorded, Simulated

_MEANINGS = LONG_NAMES | {
    "seconds_per_row": "processor seconds that the filter took for a row, over the trial's block",
    "status": "0 where the run succeeded",
    "message": "why the first trial that failed did so",
}


def assemble(
    design: StudyDesign, trials: Simulated | Recorded, blocks: list[Scores], origins: list[Origin]
) -> xr.Dataset:
    dims = ("filter", *(axis.dim for axis in design.axes))
    variables: dict[str, Any] = {"length": ("trial", trials.lengths, {"long_name": "number of rows"})}
    for name, meaning in _MEANINGS.items():
        if name == "message":
            of_runs = zip(*(block[name].tolist() for block in blocks), strict=True)
            values = np.array([next(filter(None, messages), "") for messages in of_runs], object)
        else:
            values = np.concatenate([block[name] for block in blocks], axis=1)
        values = values[design.variants].reshape(*design.shape, *values.shape[1:])
        variables[name] = (*dims, "trial", "state")[: values.ndim], values, {"long_name": meaning}

    models = [design.runs[i].model for i in np.reshape(design.variants, (len(design.filters), -1))[:, 0]]
    truth = design.worlds[0].truth
    units = [get_units(truth or models[0], state) for state in trials.states]
    coords = {
        "filter": _texts("filter", [each.name for each in design.filters], "name of the filter"),
        "model": _texts(
            "filter", [model.to_toml() for model in models], "its model, at the first swept values"
        ),
        "stage": _texts(
            "filter", ["smoothed" if f.smooth else "filtered" for f in design.filters], "stage scored"
        ),
        "trial": ("trial", trials.ids, {"long_name": "number of the trial, or id of its trajectory"}),
        "state": _texts("state", trials.states, "name of the state"),
        "state_units": _texts("state", units, "units of the state"),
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
    return xr.Dataset(variables, coords | {axis.dim: _swept(axis) for axis in design.axes}, attrs)


def _texts(dim: str, values: list[str], long_name: str) -> xr.Variable:
    return xr.Variable(dim, np.array(values, object), {"long_name": long_name})


def _swept(axis: Axis) -> xr.Variable:
    name = f"true {axis.key}" if axis.of_truth else axis.key
    if any(isinstance(value, str) for value in axis.values):
        found = _texts(axis.dim, [str(value) for value in axis.values], name)
    else:
        found = xr.Variable(axis.dim, np.array(axis.values), {"long_name": name})
    found.attrs["gmmf_sweeps"] = "truth" if axis.of_truth else "filter"
    return found
