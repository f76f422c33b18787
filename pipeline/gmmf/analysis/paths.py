"""Draws of whole trajectories, with their places on the map."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import lookup, rerun
from gmmf.analysis.mixture import wrap
from gmmf.array_types import Floats
from gmmf.engine.arrays import memory
from gmmf.engine.replay.paths import draw_paths, path_bytes_per_row
from gmmf.engine.replay.stored_rows import stored_tracks
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.tracks import Rows
from gmmf.tracks.geographic import POSITION, position_states

_BLOCK_BYTES = 2**26


def sample_paths(result: xr.Dataset, count: int, seed: int = 0) -> xr.DataArray:
    """Draw whole trajectories from the joint posterior, given all their rows.

    This runs the filter again. So it needs whole trajectories, but neither a smoothed result nor stored
    mixtures.

    Parameters
    ----------
    count : int
        The number of paths for each trajectory.
    seed : int, default 0
        The random seed.

    Returns
    -------
    xarray.DataArray
        The paths, on (trajectory, step, sample, state). Those of a geographic result have the coordinates
        `longitude` and `latitude`.

    Examples
    --------
    The median of the greatest x that the first trajectory reaches:

    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> paths = result.gmmf.sample_paths(200)
    >>> round(float(paths.sel(state="x")[0].max("step").median()))
    16
    """
    model, stage = lookup.get_model(result), lookup.resolve_stage(result, None)
    lookup.check_draws(count, seed)
    lookup.check_unsliced(result, "state")
    count, seed = int(count), int(seed)
    _check_room(result, model, count)
    angles = {model.states.index(name): p for name, p in model.spec.angles.items() if name in model.states}

    def function(rows: Rows, added: NDArray[np.bool_], failed: NDArray[np.bool_], centre: Floats) -> Floats:
        paths = draw_paths(model, stored_tracks(rows, added, model), rows.ids, count, seed)
        paths[failed] = np.nan
        for i, period in angles.items():
            offset = paths[..., i] - centre[:, i, None]
            paths[..., i] -= period * np.round((offset - wrap(offset, period)) / period)
        return paths

    found = rerun.over_tracks(
        function,
        result,
        (lookup.variable(result, "status") != 0) & lookup.variable(result, "time").notnull(),
        result[f"{stage}_mean"],
        sizes={"sample": count, "state": len(model.states)},
        what="paths",
        at_once=max(_BLOCK_BYTES // path_bytes_per_row(model, count), 1),
    ).assign_coords(state=list(model.states))
    if "projection" in result and (places := position_states(model)):
        found = found.assign_coords(_on_the_globe(found, places, lookup.text(result, "projection")))
    return found.rename("path").assign_attrs(long_name="draw of the whole trajectory from the posterior")


def _check_room(result: xr.Dataset, model: Model, count: int) -> None:
    """A lazy result need only have room for a chunk."""
    observed = lookup.variable(result, "observed").variable
    steps = observed.sizes[lookup.step_dim(result)]
    tracks = max(observed.chunksizes.get("trajectory", [observed.sizes.get("trajectory", 1)]))
    values = len(model.states) + len(POSITION) * ("projection" in result)
    need = steps * (8 * tracks * count * values + path_bytes_per_row(model, count))
    if not memory.fits(need):
        raise GmmfError(
            f"count: {count:,} paths of {tracks:,} × {steps:,} rows need {need // 10**9:,} GB of memory, of "
            f"{memory.limit() // 10**9:,} here. Lower it, or take fewer trajectories at a time, as "
            "result.chunk(trajectory=1) does."
        )


def _on_the_globe(
    paths: xr.DataArray, places: tuple[int, int], projections: xr.Variable
) -> dict[str, xr.Variable]:
    from gmmf.tracks import projection

    def degrees(east: Floats, north: Floats, maps: Any) -> tuple[Floats, Floats]:
        found = np.full((2, *east.shape), np.nan)
        for track, text in np.ndenumerate(np.broadcast_to(maps, east.shape[:-2])):
            if text:
                found[:, *track] = projection.inverse(str(text), east[track], north[track])
        return found[0], found[1]

    core = [dim for dim in paths.dims if dim not in ("trajectory", "state")]
    found = xr.apply_ufunc(
        degrees,
        *(paths.variable.isel(state=i) for i in places),
        projections,
        input_core_dims=[core, core, []],
        output_core_dims=[core, core],
        dask="parallelized",
        output_dtypes=[float, float],
        keep_attrs=False,
    )
    for axis, units in zip(found, ("degrees_east", "degrees_north"), strict=True):
        axis.attrs = {"units": units}
    return dict(zip(POSITION, found, strict=True))
