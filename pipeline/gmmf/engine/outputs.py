"""The arrays that a block's kernels fill."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.kernels.structures import Stage
from gmmf.model import Model
from gmmf.result.variables import labels, stages, variables
from gmmf.tracks import Block

_BY_COMPONENT = ("weight", "component_mean", "component_sqrt_cov", "component_mode")
_BY_ROW = ("mean", "cov", "count", "merge_cost", "measurement_probability", "process_probability")
_DIMENSIONS = dict(zip(_BY_ROW + _BY_COMPONENT, (2, 3, 1, 1, 2, 2, 2, 3, 4, 2), strict=True))


def new_stage(arrays: dict[str, NDArray[Any]], first_row: int = 0) -> Stage:
    """A stage that stores only `arrays`, which are named as in the result but without the stage."""

    def array(name: str) -> NDArray[Any]:
        return arrays.get(name, np.empty((0,) * _DIMENSIONS[name], np.int16 if name == "count" else float))

    return Stage(*map(array, _BY_ROW), first_row, *map(array, _BY_COMPONENT))  # type: ignore[call-arg, arg-type]


def component_arrays(model: Model, slots: int, rows: int) -> dict[str, NDArray[Any]]:
    """Room for filtered mixtures that the smoother needs and the result does not hold."""
    n = len(model.states)
    shapes = zip(_BY_COMPONENT, ((), (n,), (n, n), ()), strict=True)
    return {name: np.empty((slots, rows, *shape)) for name, shape in shapes}


class Outputs:
    """Left unset until a kernel writes them, so that unused slots cost no memory."""

    def __init__(self, model: Model, rows: int, smooth: bool) -> None:
        declared = variables(model, smooth=smooth)
        sizes = {dim: len(names) for dim, names in labels(model).items()}
        self.slots = model.component_slots(smooth=smooth)
        self.log_likelihood = np.empty(rows)
        self.stages: dict[str, dict[str, NDArray[Any]]] = {stage: {} for stage in stages(smooth)}
        for stage, arrays in self.stages.items():
            for name in _DIMENSIONS:
                if variable := declared.get(f"{stage}_{name}"):
                    leading = (self.slots, rows) if name in _BY_COMPONENT else (rows,)
                    trailing = [sizes[dim] for dim in variable.dims[2:] if dim != "component"]
                    arrays[name] = np.empty((*leading, *trailing), variable.dtype)

    def blank(self, stage: str, start: int, stop: int) -> None:
        """Mark rows as having no result."""
        for name in _BY_ROW:
            if name in self.stages[stage]:
                self.stages[stage][name][start:stop] = -1 if name == "count" else np.nan

    def copy_from(self, earlier: Block, sources: NDArray[np.int64], targets: NDArray[np.int64]) -> None:
        self.log_likelihood[targets] = earlier.per_row["log_likelihood"][sources]
        for stage, arrays in self.stages.items():
            for name, array in arrays.items():
                stored = earlier.per_row[f"{stage}_{name}"][sources]
                if name in _BY_COMPONENT:
                    stored = np.swapaxes(stored, 0, 1)[: self.slots]
                    array[: len(stored), targets] = stored
                else:
                    array[targets] = stored

    def finished(self, pad: bool) -> dict[str, NDArray[Any]]:
        """The variables by row, with NaN in unused slots."""
        found = {"log_likelihood": self.log_likelihood}
        for stage, arrays in self.stages.items():
            found |= {f"{stage}_{name}": array for name, array in arrays.items()}
            if "weight" not in arrays:
                continue
            count = arrays["count"]
            used = max(int(count.max(initial=1)), 1)
            slots = self.slots if pad else used
            unused = [np.flatnonzero(count <= slot) for slot in range(used)]
            for name in arrays.keys() & _BY_COMPONENT:
                for slot, rows in enumerate(unused):
                    arrays[name][slot, rows] = np.nan
                arrays[name][used:slots] = np.nan
                found[f"{stage}_{name}"] = np.swapaxes(arrays[name][:slots], 0, 1)
        return found
