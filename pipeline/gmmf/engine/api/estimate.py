"""`gmmf.filter` and `gmmf.smooth`: tracks in, a labelled Dataset out."""

import operator
import uuid
import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.engine.arrays import memory
from gmmf.engine.arrays.added_rows import has_uneven_steps
from gmmf.engine.jobs.run_summary import MAX_LISTED, UNEVEN_TIMES_NOTE, format_warnings
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.block import BlockRun
from gmmf.engine.parallel.executor import count_workers
from gmmf.errors import GmmfError, GmmfWarning
from gmmf.model import Model
from gmmf.plurals import format_count, format_trajectories
from gmmf.read.sources import is_lazy, open_source
from gmmf.result.chunks import chunk_shape
from gmmf.result.dataset import padded_arrays, read_dtype, to_dataset
from gmmf.result.definition import Definition, definition_of, origin_of, origins_in
from gmmf.result.variables import check_stages
from gmmf.tracks import Source

LAZY_BLOCKS = 256
"""A lazy result has about this many blocks at most, since each costs a dask task for every variable."""
LAZY_BYTES = 2**28
"""It has more if a block would otherwise be larger than this."""
_ROUTINE_NOTES = ("The times were taken from", "The ids were taken from")
"""The reader's notes that start so go into the result, but are no cause for a warning."""


def filter(tracks: Any, model: Model, *, workers: int | None = None) -> xr.Dataset:
    """Estimate the state at each row from the rows up to it, with the Gaussian mixture filter.

    Parameters
    ----------
    tracks : str, path-like, list of these, DataFrame or Dataset
        Anything that `open_tracks` takes or returns.
    model : Model
        The state-space model.
    workers : int, optional
        The number of threads. By default, one for each core.

    Returns
    -------
    xarray.Dataset
        The predicted and the filtered mixture at every row, on (trajectory, step). It is lazy if `tracks` is
        backed by dask.

    Warns
    -----
    GmmfWarning
        If a trajectory failed, or its estimates should not be trusted.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.filter("manoeuvre.csv", model)
    >>> result["filtered_mean"].dims
    ('trajectory', 'step', 'state')
    """
    return _estimate(tracks, model, False, workers)


def smooth(tracks: Any, model: Model, *, workers: int | None = None) -> xr.Dataset:
    """Estimate the state at each row from its whole trajectory.

    Parameters
    ----------
    tracks : str, path-like, list of these, DataFrame or Dataset
        Anything that `open_tracks` takes or returns.
    model : Model
        The state-space model.
    workers : int, optional
        The number of threads. By default, one for each core.

    Returns
    -------
    xarray.Dataset
        All that `filter` returns, and the smoothed mixture at every row.

    Warns
    -----
    GmmfWarning
        If a trajectory failed, or its estimates should not be trusted.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result["smoothed_mean"].sel(state="x")[0, :3].values.round(1)
    array([16.2, 14.9, 13.5])
    """
    return _estimate(tracks, model, True, workers)


def _estimate(tracks: Any, model: Model, smooth: bool, workers: int | None) -> xr.Dataset:
    """Do the work of `filter` or `smooth`: read the tracks, compute now or lazily, and warn."""
    if not isinstance(model, Model):
        raise GmmfError(
            f"The model is a {type(model).__name__}. Give the tracks, then a gmmf.Model or load_model(path)."
        )
    check_stages(model, smooth)
    threads = count_workers(workers)
    source = open_source(tracks, model)
    lengths, grid_notes = plan.survey_rows(source, model, smooth=smooth)
    attrs = tracks.attrs if isinstance(tracks, xr.Dataset) else {}
    definition = definition_of(
        model,
        source.ids,
        int(lengths.max(initial=0)),
        dates=source.time_dtype.kind == "M",
        smooth=smooth,
        origins=[origin_of(path) for path in source.files] or origins_in(attrs),
        notes=source.notes or str(attrs.get("gmmf_notes", "")).splitlines(),
    )
    notes: list[str] = []
    if isinstance(tracks, xr.Dataset) and is_lazy(tracks):
        arrays = _lazy_arrays(source, model, smooth, definition, lengths, threads)
    else:
        _require_memory(len(lengths), definition.sizes["step"], definition.row_bytes)
        arrays, notes = _compute(source, model, smooth, definition, threads, 0, len(lengths))
    for note in (*source.notes, *grid_notes, *notes):
        if not note.startswith(_ROUTINE_NOTES):
            warnings.warn(note, GmmfWarning, stacklevel=3)
    return to_dataset(definition, arrays)


def _compute(
    source: Source, model: Model, smooth: bool, definition: Definition, threads: int, start: int, stop: int
) -> tuple[dict[str, NDArray[Any]], list[str]]:
    """Filter or smooth the tracks `start:stop`. Return their padded arrays, and the notes to warn of."""
    rows = source.read(start, stop)
    run = BlockRun(rows, model, smooth=smooth)
    run.filter(threads=threads)
    run.diagnose()
    block = run.result(pad=True)
    notes = [UNEVEN_TIMES_NOTE] if has_uneven_steps(run.rows, model) else []
    failed = np.flatnonzero(block.per_trajectory["status"])
    if len(failed):
        notes.append(
            f"{len(failed)} of {format_trajectories(stop - start)} failed; see status and message. "
            f"The first is {block.ids[failed[0]]}: {block.per_trajectory['message'][failed[0]]}"
        )
    warned = np.flatnonzero(block.per_trajectory["warning"] != "")
    if len(warned):
        first = [(str(block.ids[i]), block.per_trajectory["warning"][i]) for i in warned[:MAX_LISTED]]
        notes.append("\n".join(format_warnings(len(warned), stop - start, first)).removeprefix("Warning: "))
    arrays = padded_arrays(block, definition.fields, definition.sizes["step"])
    if np.may_share_memory(arrays["time"], rows.time):  # That may be the caller's array.
        arrays["time"] = arrays["time"].copy()
    return arrays, notes


def _compute_and_warn(*arguments: Any) -> dict[str, NDArray[Any]]:
    """Run `_compute` as a dask task: issue its notes as warnings, and return its arrays."""
    arrays, notes = _compute(*arguments)
    for note in notes:
        warnings.warn(note, GmmfWarning, stacklevel=1)
    return arrays


def _lazy_arrays(
    source: Source,
    model: Model,
    smooth: bool,
    definition: Definition,
    lengths: NDArray[np.int64],
    threads: int,
) -> dict[str, Any]:
    """Return a dask array for each computed variable of the result.

    The graph has one task that filters each block, and for each variable a task that picks out its array.
    """
    from dask.array import Array
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    steps = np.full(len(lengths), definition.sizes["step"])
    lazy_rows = min(int(steps.sum()) // LAZY_BLOCKS, LAZY_BYTES // definition.row_bytes)
    max_rows, count = max(plan.max_block_rows(definition), lazy_rows), plan.BLOCKS_PER_WORKER * threads
    # Blocks that end where the chunks of a file do are each computed once by `save`.
    chunk_tracks, _ = chunk_shape(steps, len(model.states))
    blocks = plan.split_into_blocks(steps, count, max_rows=max_rows, multiple=chunk_tracks) or [(0, 0)]
    key = f"gmmf-{uuid.uuid4().hex}"
    layout_only = Definition(definition.sizes, definition.fields, {}, {})
    compute = DataNode(key, partial(_compute_and_warn, source, model, smooth, layout_only, 1))
    tasks: dict[Any, Any] = {key: compute}
    tasks |= {(key, i): Task((key, i), operator.call, compute.ref(), *each) for i, each in enumerate(blocks)}
    arrays = {}
    for name, field in definition.fields.items():
        if name not in definition.known:
            array_key, other_chunks = f"{name}-{key}", [(definition.sizes[dim],) for dim in field.dims[1:]]
            keys: list[Any] = [(array_key, i, *(0,) * len(other_chunks)) for i in range(len(blocks))]
            layer = {at: Task(at, operator.getitem, TaskRef((key, i)), name) for i, at in enumerate(keys)}
            graph = HighLevelGraph({key: tasks, array_key: layer}, {key: set(), array_key: {key}})
            chunks = (tuple(stop - start for start, stop in blocks), *other_chunks)
            arrays[name] = Array(graph, array_key, chunks, dtype=read_dtype(field))
    return arrays


def _require_memory(trajectories: int, steps: int, row_bytes: int) -> None:
    """Raise GmmfError if a result padded to this size would not fit in memory."""
    size = trajectories * steps * row_bytes
    if not memory.fits(size):
        raise GmmfError(
            f"The result of {format_trajectories(trajectories)}, padded to {format_count(steps, 'row')}, "
            f"needs {size / 1e9:,.0f} GB of memory. Use `gmmf run`, or pass tracks.chunk() and save "
            "the lazy result."
        )
