"""Finding things in a result, however it has been opened or sliced."""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.model.expression import suggest_name
from gmmf.model.stored import from_result

STAGES = ("predicted", "filtered", "smoothed")


def get_model(result: xr.Dataset) -> Model:
    """The model that made the result."""
    if "gmmf_model" in result.attrs:
        return _parsed(result.attrs["gmmf_model"])
    if is_study(result):
        raise GmmfError("this is a study, which holds no posterior. Use its summary or plot_study.")
    raise GmmfError(
        "this Dataset has no gmmf_model attribute. Give a result of gmmf.filter, gmmf.smooth or gmmf run, "
        "with its attributes kept."
    )


@lru_cache(maxsize=16)
def _parsed(text: str) -> Model:
    return from_result(text, "the result's model")


def is_study(dataset: xr.Dataset) -> bool:
    return "gmmf_study" in dataset.attrs


def variable(result: xr.Dataset, name: str) -> xr.DataArray:
    if name not in result.variables:
        raise GmmfError(f"the result has no variable {name}. Keep it when you select variables.")
    return result[name]


def text(result: xr.Dataset, name: str) -> xr.Variable:
    """A variable as strings of one width, in memory. dask cannot cut an array of objects."""
    array = result[name] if name in result.dims else variable(result, name)
    return xr.Variable(array.dims, np.asarray(array.values).astype(str))


def estimate(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable in double precision, however it was stored."""
    return variable(result, name).astype(float, copy=False)


def in_double(part: xr.Dataset) -> xr.Dataset:
    """With every variable so."""
    single = {
        name: a.astype(float)
        for name, a in part.variables.items()
        if a.dtype == np.float32 and name in part.data_vars
    }
    return part.assign(single) if single else part.copy()


def stored_stages(result: xr.Dataset) -> list[str]:
    return [stage for stage in STAGES if f"{stage}_mean" in result]


def resolve_stage(result: xr.Dataset, stage: str | None) -> str:
    """The stage asked for; by default the best informed one that the result holds."""
    model, held = get_model(result), stored_stages(result)
    if not held:
        raise GmmfError(
            "this Dataset holds no stage's mean. Give a whole result of gmmf.filter or gmmf.smooth."
        )
    stage = held[-1] if stage is None else stage
    check_names("stage", [stage], STAGES)
    if stage not in (stored := model.spec.output.stages or STAGES):
        raise GmmfError(
            f"the result has no {stage} stage, as the run's output.stages had only {', '.join(stored)}. "
            f'Run it again with "{stage}" among them.'
        )
    if stage == "smoothed" and stage not in held:
        raise GmmfError("the result has no smoothed stage. Make it with gmmf.smooth or gmmf run --smooth.")
    variable(result, f"{stage}_mean")
    return stage


def check_names(kind: str, names: Iterable[Any], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise GmmfError(f"there is no {kind} {name!r}. {suggest_name(str(name), known)}")


def check_unsliced(result: xr.Dataset, *dims: str) -> None:
    """Refuse a result from which some of the model's states, observations or inputs were cut."""
    model = get_model(result)
    for dim in dims:
        names = {"observation": model.observations, "input": model.inputs}.get(dim, model.states)
        if dim not in result.dims or tuple(result[dim].values) != names:
            raise GmmfError(
                f"the result was sliced along {dim}, and this needs all of it. "
                "Call .gmmf first, and select from what it returns."
            )


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise GmmfError(f"level: {level!r} will not do. Give a probability between 0 and 1, such as 0.95.")


def check_draws(count: int, seed: int) -> None:
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise GmmfError(f"{name}: {value!r} will not do. Give a whole number, {least} or more.")


def step_dim(result: xr.Dataset) -> Hashable:
    """`step`, or `time` in what `track` returns."""
    for dim in variable(result, "time").dims:
        if dim != "trajectory":
            return dim
    raise GmmfError("this needs whole trajectories, but one step was selected. Select the step afterwards.")


def real_rows(result: xr.Dataset) -> xr.DataArray:
    """True on the rows of the data: neither padding nor added for a grid or a forecast."""
    real = variable(result, "time").notnull()
    return real & (result["added"] != 1) if "added" in result else real


def has_first_row(track: xr.Dataset, stage: str) -> bool:
    """Whether what `track` returned starts where its trajectory does, however it was sliced."""
    if "length" in track and track["length"] == track.sizes["time"]:
        return True
    led = track.get(f"{stage}_process_probability", track.get("filtered_process_probability"))
    # No step leads into the first row.
    return led is not None and bool(track["step"][0] == 0 and led.isel(time=0).isnull().all())


def get_units(model: Model, name: str) -> str:
    """The units of a state or observation; empty where the model gives none."""
    geographic = model.spec.data.geographic
    default = geographic.unit if geographic and name in ("east", "north") else ""
    return model.spec.units.get(name, default)


def select(dataset: Any, trajectory: Any) -> Any:
    """One trajectory of a Dataset or DataArray, by its id. None stands for the only one."""
    if "trajectory" not in dataset.coords and "trajectory" not in dataset.dims:
        return dataset
    ids = np.atleast_1d(dataset["trajectory"].values)
    if trajectory is None:
        found = np.arange(len(ids))
        if len(ids) != 1:
            example = f", such as trajectory={ids.tolist()[0]!r}" if len(ids) else ""
            raise GmmfError(f"the result holds {len(ids)} trajectories. Name one{example}.")
    else:
        wanted = str(np.asarray(trajectory).item())
        found = np.flatnonzero(ids.astype(str) == wanted)
        if not len(found):
            raise GmmfError(
                f"there is no trajectory {wanted!r}. {suggest_name(wanted, map(str, ids[:5000]))}"
            )
    return dataset.isel(trajectory=found[0]) if "trajectory" in dataset.dims else dataset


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
    one = select(result, trajectory)
    if step_dim(one) == "time":
        return one
    time = one["time"].variable.compute()
    steps = np.flatnonzero(time.notnull().values)
    # A slice reads from a file much faster than a list of steps does.
    rows = slice(len(steps)) if not len(steps) or steps[-1] == len(steps) - 1 else steps
    if "step" not in one.coords:
        one = one.assign_coords(step=np.arange(one.sizes["step"]))
    return one.assign_coords(time=time).isel(step=rows).swap_dims(step="time")
