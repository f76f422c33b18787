"""The arrays that a block's kernels fill."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.structures import NO_STATE, CheckpointBuffers, Components, History, Results, Stage
from gmmf.model import Model, cache_per_model
from gmmf.result.variables import labels, stage_variables, stages, stored_stages

BY_COMPONENT = ("weight", "component_mean", "component_sqrt_cov", "component_mode")
_BY_ROW = ("mean", "cov", "count", "merge_cost", "measurement_probability", "process_probability")
TAILS = "tail_probability"
_DIMENSIONS = dict(zip(_BY_ROW + BY_COMPONENT, (2, 3, 1, 1, 2, 2, 2, 3, 4, 2), strict=True))
_UNSTORED = {
    name: np.empty((0,) * ndim, np.int16 if name == "count" else float) for name, ndim in _DIMENSIONS.items()
}


def new_stage(arrays: dict[str, NDArray[Any]]) -> Stage:
    """A stage that stores only `arrays`, which are named as in the result but without the stage."""
    array = (_UNSTORED | arrays).__getitem__
    components = Components._make(map(array, BY_COMPONENT)) if "weight" in arrays else NO_STATE.components
    return Stage._make([*map(array, _BY_ROW), components])


NO_STAGE = new_stage({})
_NO_HISTORY = History(0, NO_STATE)
_NOTHING_KEPT = CheckpointBuffers(np.empty(0, np.int64), NO_STATE, np.empty((0, 0)))


def minimal_results(rows: int, tracks: int) -> Results:
    """Room for the likelihood and the faults alone."""
    stages, faults = (NO_STAGE,) * 3, np.zeros((tracks, 2), np.int64)
    return Results(
        *stages,
        np.empty(rows),
        np.empty(0, np.int64),
        np.empty((0, 0)),
        _NO_HISTORY,
        _NOTHING_KEPT,
        np.empty((0, 0)),
        faults,
    )


class _Room(NamedTuple):
    """What one stage needs."""

    arrays: dict[str, tuple[tuple[int, ...], np.dtype[Any]]]
    """The shape of a row or a component of each, and its type."""
    has_tails: bool


@cache_per_model
def _rooms(model: Model, smooth: bool, store: bool) -> dict[str, _Room]:
    stored = stored_stages(model, smooth) if store else ()
    unused = ["predicted"] if model.is_gaussian and "predicted" not in stored else []
    sizes = {dim: len(names) for dim, names in labels(model).items()}
    rooms = {}
    for stage in stages(smooth):
        declared = {
            name.removeprefix(f"{stage}_"): variable
            for name, variable in stage_variables(model, stage).items()
            if stage in stored or (stage not in unused and "component" not in variable.dims)
        }
        arrays = {
            name: (
                tuple(sizes[dim] for dim in variable.dims[2:] if dim != "component"),
                np.dtype(variable.dtype),
            )
            for name in _DIMENSIONS
            if (variable := declared.get(name))
        }
        rooms[stage] = _Room(arrays, TAILS in declared)
    return rooms


class OutputBuffers:
    """Left unset until a kernel writes them, so that unused slots cost no memory.

    A stage that is not to be stored has no components. It has the rest, which judging and smoothing use.
    """

    def __init__(self, model: Model, rows: int, tracks: int, smooth: bool, *, store: bool = True) -> None:
        self.slots = model.component_slots(smooth=smooth)
        self.stages: dict[str, dict[str, NDArray[Any]]] = {}
        kept: dict[str, Any] = {}
        for stage, room in _rooms(model, smooth, store).items():
            arrays = self.stages[stage] = {
                name: np.empty((self.slots, rows, *shape) if name in BY_COMPONENT else (rows, *shape), dtype)
                for name, (shape, dtype) in room.arrays.items()
            }
            given = dict(arrays)
            if room.has_tails:
                both = given["measurement_probability"] = np.empty((rows, len(model.measurement.names) + 1))
                arrays["measurement_probability"], arrays[TAILS] = both[:, :-1], both[:, -1]
            kept[stage] = new_stage(given)
        self.results = minimal_results(rows, tracks)._replace(
            monitor=np.zeros((tracks, MONITOR_SIZE)), **kept
        )

    def mark_missing(self, stage: str, start: int, stop: int) -> None:
        """Mark rows as having no result."""
        for name in (*_BY_ROW, TAILS):
            if name in self.stages[stage]:
                self.stages[stage][name][start:stop] = -1 if name == "count" else np.nan

    def finished(self, pad: bool) -> dict[str, NDArray[Any]]:
        """The variables by row, with NaN in unused slots."""
        found = {"log_likelihood": self.results.log_likelihood}
        for stage, arrays in self.stages.items():
            found |= {f"{stage}_{name}": array for name, array in arrays.items()}
            if "weight" not in arrays:
                continue
            count = arrays["count"]
            used = max(int(count.max(initial=1)), 1)
            slots = self.slots if pad else used
            unused = {
                slot: (count <= slot).nonzero()[0] for slot in range(max(count.min(initial=used), 0), used)
            }
            for name in arrays.keys() & BY_COMPONENT:
                for slot, rows in unused.items():
                    arrays[name][slot, rows] = np.nan
                arrays[name][used:slots] = np.nan
                found[f"{stage}_{name}"] = arrays[name][:slots].swapaxes(0, 1)
        return found
