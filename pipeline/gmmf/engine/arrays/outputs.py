"""The arrays into which the kernels write a block's results."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.structures import NO_STATE, CheckpointBuffers, History, Results, Stage
from gmmf.model import Model, cache_per_model
from gmmf.result.variables import labels, stage_variables, stages, stored_stages

_BY_COMPONENT = {
    "weight": "weight",
    "component_mean": "mean",
    "component_sqrt_cov": "sqrt_cov",
    "component_mode": "mode",
}
"""A stage's variables that have a value for each component, and the field of `Components` that holds each."""
_BY_ROW = {"count": "size"} | {
    name: name for name in ("mean", "cov", "merge_cost", "measurement_probability", "process_probability")
}
"""A stage's variables that have a value for each row, and the field of `Stage` that holds each."""
_TAILS = "tail_probability"

NO_STAGE = Stage(
    mean=np.empty((0, 0)),
    cov=np.empty((0, 0, 0)),
    size=np.empty(0, np.int16),
    merge_cost=np.empty(0),
    measurement_probability=np.empty((0, 0)),
    process_probability=np.empty((0, 0)),
    components=NO_STATE.components,
)
"""A stage of which the kernel is to write nothing."""


def minimal_results(rows: int, tracks: int) -> Results:
    """Allocate results that hold only the log-likelihoods and the faults. Ask for more with `_replace`."""
    return Results(
        **dict.fromkeys(("predicted", "filtered", "smoothed"), NO_STAGE),
        log_likelihood=np.empty(rows),
        likelihood_shift=np.empty(0, np.int64),
        cdf=np.empty((0, 0)),
        history=History(0, NO_STATE),
        checkpoints=CheckpointBuffers(np.empty(0, np.int64), NO_STATE, np.empty((0, 0))),
        monitor=np.empty((0, 0)),
        faults=np.zeros((tracks, 2), np.int64),
    )


class OutputBuffers:
    """The arrays for a block's results: as `results` for the kernels, and as `stages` by variable name.

    They are left unset until a kernel writes them, so that unused component slots cost no memory. A stage
    that will not be stored (none will, without `store`) lacks the components, but has the moments and
    probabilities that the warnings and the smoother use.
    """

    def __init__(self, model: Model, rows: int, tracks: int, smooth: bool, *, store: bool = True) -> None:
        """Allocate for so many `rows` and `tracks`, with the smoothed stage too if `smooth`."""
        self.slots = model.component_slots(smooth=smooth)
        self.stages: dict[str, dict[str, NDArray[Any]]] = {}
        fields: dict[str, Any] = {"monitor": np.zeros((tracks, MONITOR_SIZE))}
        for stage, layout in _stage_layouts(model, smooth, store).items():
            arrays = self.stages[stage] = {
                name: np.empty((self.slots, rows, *shape) if name in _BY_COMPONENT else (rows, *shape), dtype)
                for name, (shape, dtype) in layout.items()
            }
            fields[stage] = _to_stage(arrays)
            if (
                _TAILS in arrays
            ):  # The kernel writes it as one more column of the measurement's probabilities.
                both = np.empty((rows, len(model.measurement.names) + 1))
                arrays["measurement_probability"], arrays[_TAILS] = both[:, :-1], both[:, -1]
                fields[stage] = fields[stage]._replace(measurement_probability=both)
        self.results = minimal_results(rows, tracks)._replace(**fields)

    def mark_missing(self, stage: str, start: int, stop: int) -> None:
        """Mark the rows `start:stop` of a stage as having no result: a count of -1, and NaN elsewhere."""
        for name, array in self.stages[stage].items():
            if name not in _BY_COMPONENT:
                array[start:stop] = -1 if name == "count" else np.nan

    def to_variables(self, pad: bool) -> dict[str, NDArray[Any]]:
        """Fill the unused slots with NaN, and return the arrays, rows first, under the result's names.

        With `pad` the component axis has all the model's slots, and otherwise as many as any row used.
        """
        variables = {"log_likelihood": self.results.log_likelihood}
        for stage, arrays in self.stages.items():
            variables |= {f"{stage}_{name}": array for name, array in arrays.items()}
            if "weight" not in arrays:
                continue
            count = arrays["count"]
            used = max(int(count.max(initial=1)), 1)
            slots, always_used = self.slots if pad else used, max(count.min(initial=used), 0)
            rows_without = {slot: (count <= slot).nonzero()[0] for slot in range(always_used, used)}
            for name in arrays.keys() & _BY_COMPONENT:
                for slot, rows in rows_without.items():
                    arrays[name][slot, rows] = np.nan
                arrays[name][used:slots] = np.nan
                variables[f"{stage}_{name}"] = arrays[name][:slots].swapaxes(0, 1)
        return variables


def _to_stage(arrays: dict[str, NDArray[Any]]) -> Stage:
    """Return a `Stage` that holds these arrays, which are keyed by variable, and is empty elsewhere."""
    by_row: dict[str, Any] = {field: arrays[name] for name, field in _BY_ROW.items() if name in arrays}
    by_component = {field: arrays[name] for name, field in _BY_COMPONENT.items() if name in arrays}
    return NO_STAGE._replace(components=NO_STAGE.components._replace(**by_component), **by_row)


@cache_per_model
def _stage_layouts(model: Model, smooth: bool, store: bool) -> dict[str, dict[str, Any]]:
    """Return, for each variable that each stage needs, the shape for one row or component and the dtype.

    There is a smoothed stage only with `smooth`, and components only with `store`.
    """
    stored = stored_stages(model, smooth) if store else ()
    sizes = {dim: len(names) for dim, names in labels(model).items()}
    layouts: dict[str, dict[str, Any]] = {stage: {} for stage in stages(smooth)}
    for stage, layout in layouts.items():
        if stage == "predicted" and model.is_gaussian and stage not in stored:
            continue  # Only the warnings on merging would read it, and one component is never merged.
        for name, variable in stage_variables(model, stage).items():
            name = name.removeprefix(f"{stage}_")
            if name in _BY_ROW or name == _TAILS or (name in _BY_COMPONENT and stage in stored):
                shape = tuple(sizes[dim] for dim in variable.dims[2:] if dim != "component")
                layout[name] = shape, np.dtype(variable.dtype)
    return layouts
