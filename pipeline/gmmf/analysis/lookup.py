"""Access to a result's model, stages and variables, however it was opened or sliced, and argument checks."""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.model.expression import suggest_name
from gmmf.model.loading import from_result

STAGES = ("predicted", "filtered", "smoothed")


def get_model(result: xr.Dataset) -> Model:
    """Return the model that made the result, from the TOML in its attributes."""
    if "gmmf_model" in result.attrs:
        return _parse_model(result.attrs["gmmf_model"])
    if is_study(result):
        raise GmmfError("this is a study, which holds no posterior. Use its summary or plot_study.")
    raise GmmfError(
        "this Dataset has no gmmf_model attribute. Give a result of gmmf.filter, gmmf.smooth or gmmf run, "
        "with its attributes kept."
    )


@lru_cache(maxsize=16)
def _parse_model(text: str) -> Model:
    """Parse a result's model. The cache spares each accessor call from doing so again."""
    return from_result(text, "the result's model")


def is_study(dataset: xr.Dataset) -> bool:
    """Return whether the Dataset is the result of a Monte Carlo study."""
    return "gmmf_study" in dataset.attrs


def get_variable(result: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable of the result, or raise a `GmmfError` if the user has dropped it."""
    if name not in result.variables:
        raise GmmfError(f"the result has no variable {name}. Keep it when you select variables.")
    return result[name]


def get_strings(result: xr.Dataset, name: str) -> xr.Variable:
    """Load a text variable as fixed-width strings, since dask cannot chunk an array of objects."""
    array = result[name] if name in result.dims else get_variable(result, name)
    return xr.Variable(array.dims, np.asarray(array.values).astype(str))


def get_float64(result: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable of the result in double precision, however it was stored."""
    return get_variable(result, name).astype(float, copy=False)


def to_float64(dataset: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy with every single-precision data variable in double precision."""
    converted = {
        name: a.astype(float)
        for name, a in dataset.variables.items()
        if a.dtype == np.float32 and name in dataset.data_vars
    }
    return dataset.assign(converted) if converted else dataset.copy()


def stored_stages(result: xr.Dataset) -> list[str]:
    """Return the stages whose mean the result holds, in the order of `STAGES`."""
    return [stage for stage in STAGES if f"{stage}_mean" in result]


def resolve_stage(result: xr.Dataset, stage: str | None) -> str:
    """Return `stage`, checked against the result. None stands for the last of `STAGES` that it holds."""
    model, present = get_model(result), stored_stages(result)
    if not present:
        raise GmmfError(
            "this Dataset holds no stage's mean. Give a whole result of gmmf.filter or gmmf.smooth."
        )
    stage = present[-1] if stage is None else stage
    check_names("stage", [stage], STAGES)
    requested = model.spec.output.stages or STAGES
    if stage not in requested:
        raise GmmfError(
            f"the result has no {stage} stage, as the run's output.stages had only {', '.join(requested)}. "
            f'Run it again with "{stage}" among them.'
        )
    if stage == "smoothed" and stage not in present:
        raise GmmfError("the result has no smoothed stage. Make it with gmmf.smooth or gmmf run --smooth.")
    get_variable(result, f"{stage}_mean")
    return stage


def check_names(kind: str, names: Iterable[Any], known: Iterable[str]) -> None:
    """Raise a `GmmfError` with a suggestion if a name is not `known`. `kind` is a noun such as "state"."""
    known = list(known)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise GmmfError(f"there is no {kind} {name!r}. {suggest_name(str(name), known)}")


def check_unsliced(result: xr.Dataset, *dims: str) -> None:
    """Raise a `GmmfError` unless each of `dims` still has all the model's states, observations or inputs."""
    model = get_model(result)
    for dim in dims:
        names = {"observation": model.observations, "input": model.inputs}.get(dim, model.states)
        if dim not in result.dims or tuple(result[dim].values) != names:
            raise GmmfError(
                f"the result was sliced along {dim}, and this needs all of it. "
                "Call .gmmf first, and select from what it returns."
            )


def check_level(level: float) -> None:
    """Raise a `GmmfError` unless the level of a credible interval is strictly between 0 and 1."""
    if not 0 < level < 1:
        raise GmmfError(f"level: {level!r} will not do. Give a probability between 0 and 1, such as 0.95.")


def check_integer(name: str, value: int, minimum: int) -> None:
    """Raise a `GmmfError` unless the argument called `name` is an integer of at least `minimum`."""
    if not isinstance(value, int | np.integer) or value < minimum:
        raise GmmfError(f"{name}: {value!r} will not do. Give a whole number, {minimum} or more.")


def step_dim(result: xr.Dataset) -> Hashable:
    """Return the dimension along which a track's rows lie: `step`, or `time` in what `track` returns."""
    for dim in get_variable(result, "time").dims:
        if dim != "trajectory":
            return dim
    raise GmmfError("this needs whole trajectories, but one step was selected. Select the step afterwards.")


def is_data_row(result: xr.Dataset) -> xr.DataArray:
    """Return a mask of the rows that came from the data, and not from padding, a grid or a forecast."""
    has_time = get_variable(result, "time").notnull()
    return has_time & (result["added"] != 1) if "added" in result else has_time


def is_forecast(result: xr.Dataset, observation: str | None = None) -> xr.DataArray:
    """Return a mask of the rows after a trajectory's last value of `observation`, or by default of any.

    They were added for a forecast, or given with only the future inputs. In a trajectory without such a
    value, they are the rows after the last of the data.
    """
    step, observed = [step_dim(result)], get_variable(result, "observed").notnull()
    is_known = observed.any("observation") if observation is None else observed.sel(observation=observation)
    is_known = is_known.where(is_known.any(step), is_data_row(result))
    total = is_known.sum(step)
    return ~is_known & (is_known.cumsum(step) == total) & (total > 0) & result["time"].notnull()


def has_first_row(track: xr.Dataset, stage: str) -> bool:
    """Return whether a Dataset from `track`, perhaps sliced since, starts at its trajectory's first row."""
    if "length" in track and track["length"] == track.sizes["time"]:
        return True
    process = track.get(f"{stage}_process_probability", track.get("filtered_process_probability"))
    # No process component leads into the first row, so its probabilities are NaN there.
    return process is not None and bool(track["step"][0] == 0 and process.isel(time=0).isnull().all())


def get_units(model: Model, name: str) -> str:
    """Return the units of a state or observation, or "" if the model gives none."""
    geographic = model.spec.data.geographic
    default = geographic.unit if geographic and name in ("east", "north") else ""
    return model.spec.units.get(name, default)


def select_trajectory(dataset: Any, trajectory: Any) -> Any:
    """Select one trajectory of a Dataset or DataArray by its id. None stands for the only one."""
    if "trajectory" not in dataset.coords and "trajectory" not in dataset.dims:
        return dataset
    ids = np.atleast_1d(dataset["trajectory"].values)
    if trajectory is None:
        matches = np.arange(len(ids))
        if len(ids) != 1:
            example = f", such as trajectory={ids.tolist()[0]!r}" if len(ids) else ""
            raise GmmfError(f"the result holds {len(ids)} trajectories. Name one{example}.")
    else:
        wanted = str(np.asarray(trajectory).item())
        matches = np.flatnonzero(ids.astype(str) == wanted)
        if not len(matches):
            raise GmmfError(
                f"there is no trajectory {wanted!r}. {suggest_name(wanted, map(str, ids[:5000]))}"
            )
    return dataset.isel(trajectory=matches[0]) if "trajectory" in dataset.dims else dataset


def track(result: xr.Dataset, trajectory: Any = None) -> xr.Dataset:
    """Select one trajectory, without its padding and indexed by `time`.

    Parameters
    ----------
    trajectory : optional
        The trajectory's id. It may be left out if the result holds only one.

    Returns
    -------
    xarray.Dataset
        That trajectory's rows. The accessor works on it too.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.track(0)["smoothed_mean"].dims
    ('time', 'state')
    """
    get_model(result)
    selected = select_trajectory(result, trajectory)
    if step_dim(selected) == "time":
        return selected
    time = selected["time"].variable.compute()
    steps = np.flatnonzero(time.notnull().values)
    # A slice reads from a file much faster than a list of steps does.
    rows = slice(len(steps)) if not len(steps) or steps[-1] == len(steps) - 1 else steps
    if "step" not in selected.coords:
        selected = selected.assign_coords(step=np.arange(selected.sizes["step"]))
    return selected.assign_coords(time=time).isel(step=rows).swap_dims(step="time")
