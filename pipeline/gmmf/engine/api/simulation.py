"""`gmmf.simulate`: tracks drawn from a model, with their true states."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.engine.arrays import memory
from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.engine.arrays.system import build_system, kernel_shape
from gmmf.engine.filtering.checkpoints import initial_checkpoints
from gmmf.engine.filtering.dispatch import choose_code
from gmmf.engine.filtering.faults import explain_fault
from gmmf.engine.replay.draws import draw_remaining_observations
from gmmf.errors import GmmfError, ModelError
from gmmf.kernels.auxiliary_structures import Draws
from gmmf.kernels.catalogue import SIMULATION
from gmmf.model import Model, vague_prior
from gmmf.tracks import Rows, ragged
from gmmf.tracks.geographic import projected_columns, unproject
from gmmf.tracks.padding import pad

_NOISE_SUBSTEPS = 16
"""The number of times within a step that the noise of a differential equation is drawn."""


def simulate(
    model: Model,
    *,
    trajectories: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    like: Any = None,
) -> xr.Dataset:
    """Draw tracks from a model, with their true states.

    Parameters
    ----------
    model : Model
        The model to draw from.
    trajectories : int, optional
        The number of trajectories. It is required unless `like` is given, whose trajectories are used in turn
        if more are asked for.
    steps : int, optional
        The number of rows in each trajectory. It is required unless `like` is given, whose trajectories are
        cut to this length.
    seed : int, default 0
        The random seed. A trajectory's draws depend only on the seed and on its position.
    like : optional
        Anything that `open_tracks` takes. It gives the times, the inputs and which values are missing.
        Without it, the times are 1, 2, 3 and so on.

    Returns
    -------
    xarray.Dataset
        Tracks that `filter` takes, with the true states in `truth`, on (trajectory, step, state).

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> tracks = gmmf.simulate(model, trajectories=3, steps=50, seed=1)
    >>> tracks["truth"].shape
    (3, 50, 4)
    """
    for name, value, minimum in (("trajectories", trajectories, 1), ("steps", steps, 1), ("seed", seed, 0)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= minimum):
            raise GmmfError(f"{name} is {value!r}. Give a whole number, {minimum} or more.")
    if like is not None:
        template = _rows_like(like, model, trajectories, steps)
    elif trajectories is None or steps is None:
        raise GmmfError("Give the numbers of trajectories and steps, or tracks to be like.")
    else:
        _require_memory(model, trajectories, steps)
        template = blank_rows(model, trajectories, steps)
    rows, truth = simulate_rows(model, template, seed=seed)
    dims, units = ("trajectory", "step"), model.spec.units
    variables: dict[str, Any] = {
        "length": ("trajectory", rows.lengths),
        "truth": ((*dims, "state"), pad(truth, rows.lengths), {"long_name": "true state"}),
    }
    for name in model.columns:
        if name in (*variables, *dims, "state"):
            raise ModelError(f"Simulated tracks keep the name {name!r} for themselves. Rename that column.")
        attrs = {"units": units[name]} if name in units else {}
        variables[name] = (dims, pad(rows.columns[name], rows.lengths), attrs)
    if "projection" in rows.per_trajectory:
        variables["projection"] = ("trajectory", rows.per_trajectory["projection"])
        variables |= {
            name: (dims, pad(values, rows.lengths)) for name, values in unproject(rows, model).items()
        }
    coordinates = {
        "trajectory": rows.ids,
        "state": list(model.states),
        "time": (dims, pad(rows.time, rows.lengths)),
    }
    return xr.Dataset(variables, coordinates, {"gmmf_model": model.to_toml(), "gmmf_seed": str(seed)})


def blank_rows(model: Model, trajectories: int, steps: int) -> Rows:
    """Return a template for `simulate_rows`, with t = 1, 2, 3, ... and everything observed.

    The only inputs that it can supply are a map's, for which it takes one with no distortion.
    """
    defaults = {name: column == "grid_scale" for name, column in projected_columns(model).items()}
    if unknown := [name for name in model.inputs if name not in defaults]:
        raise ModelError(
            f"{model.origin or 'The model'} has the inputs {', '.join(unknown)}, which a simulation "
            "cannot make up. Give tracks that hold them, with --like or like=."
        )
    return Rows(
        np.arange(trajectories),
        np.arange(trajectories + 1, dtype=np.int64) * steps,
        np.tile(np.arange(1.0, steps + 1), trajectories),
        {name: np.full(trajectories * steps, float(defaults.get(name, 0))) for name in model.columns},
    )


def simulate_rows(
    model: Model, template: Rows, *, seed: int, first: int = 0
) -> tuple[Rows, NDArray[np.float64]]:
    """Draw states and observations at the template's times and inputs, leaving its missing values missing.

    Return the rows with the drawn observations, and the true states as (row, state). Track i has the random
    stream `first + i` of `seed`, so a simulation gives the same tracks however it is split into blocks.
    """
    shape = kernel_shape(model)
    n, p = shape.states, shape.observations
    tracks, size = build_tracks(template, model), len(template.time)
    if model.vague_states:
        tracks.first_values[:, len(model.columns) :] = vague_prior.unitless_scales(p, len(model.columns))
    uniform, normal, truth = np.empty((size, 2)), np.empty((size, n + p)), np.empty((size, n))
    path = np.empty((size, _NOISE_SUBSTEPS * model.process.has_ode, n))
    for i, (start, stop) in enumerate(zip(tracks.start, tracks.stop, strict=True)):
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first + i,)))
        random.random(out=uniform[start:stop])
        random.standard_normal(out=normal[start:stop])
        random.standard_normal(out=path[start:stop])
    faults = np.zeros((len(template.ids), 2), np.int64)
    draws = Draws(uniform, normal, path, np.full(size, -1), truth, faults)
    # The work counts as 0, because drawing is too quick to be worth tuned code.
    choose_code(SIMULATION, shape, 0).run(build_system(model), tracks, draws)
    for track in np.flatnonzero(faults[:, 0]).tolist():
        checkpoints = initial_checkpoints(model, len(template.ids), template.time.dtype)
        _, message = explain_fault(model, template, tracks, checkpoints, track, *faults[track].tolist())
        raise ModelError(
            f"{model.origin or 'The model'} cannot be simulated: trajectory {first + track}, {message}"
        )
    draw_remaining_observations(model, tracks, draws)
    drawn = {name: tracks.observed[:, k].copy() for k, name in enumerate(model.observations)}
    return replace(template, columns={name: template.columns[name] for name in model.inputs} | drawn), truth


def _rows_like(like: Any, model: Model, trajectories: int | None, steps: int | None) -> Rows:
    """Read the tracks of `like` as a template, repeated in turn up to `trajectories` and cut to `steps`."""
    from gmmf.read.sources import open_source

    source = open_source(like, model)
    count = trajectories or len(source.ids)
    rows = source.read(0, min(len(source.ids), count))
    rows = ragged.slice_steps(rows, 0, min(steps or len(rows.time), len(rows.time)))
    _require_memory(model, count, int(rows.lengths.max(initial=0)))
    template = ragged.take_tracks(rows, np.arange(count) % len(rows.ids))
    return template if count == len(rows.ids) else replace(template, ids=np.arange(count))


def _require_memory(model: Model, trajectories: int, steps: int) -> None:
    """Raise GmmfError if a simulation of this size would not fit in memory."""
    states = len(model.states) * (2 + _NOISE_SUBSTEPS * model.process.has_ode)
    # A row has its times and uniform draws, and its states and columns as drawn and as returned.
    size = 8 * (6 + states + 4 * len(model.columns)) * int(trajectories) * int(steps)
    if not memory.fits(size):
        raise GmmfError(
            f"Simulating {trajectories:,} x {steps:,} rows needs {size // 10**9:,} GB of memory, of "
            f"{memory.limit() / 1e9:,.0f} here. Ask for fewer steps or fewer trajectories."
        )
