"""Sampling whole trajectories from the joint posterior, with their longitudes and latitudes."""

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
from gmmf.plurals import format_count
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
    lookup.check_integer("count", count, 1)
    lookup.check_integer("seed", seed, 0)
    lookup.check_unsliced(result, "state")
    count, seed = int(count), int(seed)
    _check_memory(result, model, count)
    angles = {model.states.index(name): p for name, p in model.spec.angles.items() if name in model.states}

    def draw(rows: Rows, added: NDArray[np.bool_], failed: NDArray[np.bool_], centre: Floats) -> Floats:
        """Draw a block's paths, with each angle within half a period of the stored mean, `centre`."""
        paths = draw_paths(model, stored_tracks(rows, added, model), rows.ids, count, seed)
        paths[failed] = np.nan
        for i, period in angles.items():
            offset = paths[..., i] - centre[:, i, None]
            paths[..., i] -= period * np.round((offset - wrap(offset, period)) / period)
        return paths

    samples = rerun.apply_to_tracks(
        draw,
        result,
        (lookup.get_variable(result, "status") != 0) & lookup.get_variable(result, "time").notnull(),
        result[f"{stage}_mean"],
        sizes={"sample": count, "state": len(model.states)},
        what="paths",
        block_rows=max(_BLOCK_BYTES // path_bytes_per_row(model, count), 1),
    ).assign_coords(state=list(model.states))
    if "projection" in result and (positions := position_states(model)):
        samples = samples.assign_coords(
            _geographic_coords(samples, positions, lookup.get_strings(result, "projection"))
        )
    return samples.rename("path").assign_attrs(long_name="draw of the whole trajectory from the posterior")


def _check_memory(result: xr.Dataset, model: Model, count: int) -> None:
    """Raise a `GmmfError` if `count` paths of the result, or of a chunk if it is lazy, exceed the memory."""
    observed = lookup.get_variable(result, "observed").variable
    steps = observed.sizes[lookup.step_dim(result)]
    tracks = max(observed.chunksizes.get("trajectory", [observed.sizes.get("trajectory", 1)]))
    values = len(model.states) + len(POSITION) * ("projection" in result)
    size = steps * (8 * tracks * count * values + path_bytes_per_row(model, count))
    if not memory.fits(size):
        raise GmmfError(
            f"count: {format_count(count, 'path')} of {tracks:,} × {format_count(steps, 'row')} would need "
            f"{size // 10**9:,} GB of memory, of {memory.limit() // 10**9:,} here. Lower it, or take fewer "
            "trajectories at a time, as result.chunk(trajectory=1) does."
        )


def _geographic_coords(
    paths: xr.DataArray, positions: tuple[int, int], projections: xr.Variable
) -> dict[str, xr.Variable]:
    """Return the longitude and latitude of sampled paths, lazily if the paths are lazy.

    `positions` holds the indices of the states east and north, and `projections` each trajectory's PROJ
    string.
    """
    from gmmf.tracks import projection

    def to_degrees(east: Floats, north: Floats, proj_strings: Any) -> tuple[Floats, Floats]:
        """Invert each track's projection on (..., steps, samples). A track with none is NaN."""
        degrees = np.full((2, *east.shape), np.nan)
        for track, text in np.ndenumerate(np.broadcast_to(proj_strings, east.shape[:-2])):
            if text:
                degrees[:, *track] = projection.inverse(str(text), east[track], north[track])
        return degrees[0], degrees[1]

    core_dims = [dim for dim in paths.dims if dim not in ("trajectory", "state")]
    degrees = xr.apply_ufunc(
        to_degrees,
        *(paths.variable.isel(state=i) for i in positions),
        projections,
        input_core_dims=[core_dims, core_dims, []],
        output_core_dims=[core_dims, core_dims],
        dask="parallelized",
        output_dtypes=[float, float],
        keep_attrs=False,
    )
    for axis, units in zip(degrees, ("degrees_east", "degrees_north"), strict=True):
        axis.attrs = {"units": units}
    return dict(zip(POSITION, degrees, strict=True))
