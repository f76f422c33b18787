"""The choice of which kernel filters some tracks, and of which machine code runs it.

A kernel's general code is compiled once for a machine and serves every model. Tuned code is compiled for one
size of model, which takes seconds, and is about twice as fast. Checked code tests every index, for debugging.
All three give the same bits. Each choice is logged with its reason, at the level DEBUG.
"""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.system import kernel_shape, max_candidates
from gmmf.kernels import loader
from gmmf.kernels.catalogue import BATCHED, FILTER, KALMAN, RTS, SHARED_COVARIANCE, SMOOTHER, Kernel
from gmmf.kernels.compiler.sizes import WIDTH, Shape
from gmmf.model import Model, cache_per_model

logger = logging.getLogger(__name__)

TUNING_THRESHOLD = 250_000
"""The work, in rows times components, from which a process compiles tuned code. Later runs reuse it."""
_LARGEST_SMALL_MODEL, _LARGE_MODEL_FACTOR = 6, 8
"""With more states or observations tuning takes far longer, so the threshold is this many times higher."""
_TYPICAL_COMPONENTS = 16
"""The most components that a row counts for in the work, since most rows never reach a higher cap."""
MIN_SHARING_TRACKS = 4 * WIDTH
"""Filtering the first track and computing its gains cost about as much as filtering 2 * WIDTH tracks."""
MIN_BUSY_LANES = 6
"""With fewer lanes busy on average, mixtures are filtered faster one track at a time."""
_MAX_BATCHED_CANDIDATES, _MAX_BATCHED_STATES = 32, 8
"""With more components before a reduction, or more states, a track in each lane is no faster."""


class KernelChoice(NamedTuple):
    """A kernel, the machine code that is to run it, and the work that the call will do."""

    kernel: Kernel
    shape: Shape
    code: str
    work: float

    def run(self, *arguments: Any) -> int:
        """Call the kernel and return its result. Its work counts towards the threshold for tuning."""
        _usage(self.kernel, self.shape).work += self.work
        return loader.run(self.kernel, self.shape, self.code, *arguments)


def choose_kernel(
    model: Model,
    lengths: Integers | Floats,
    *,
    backward: bool = False,
    residuals: bool = False,
    can_share: Callable[[], bool] = lambda: False,
) -> KernelChoice:
    """Choose the kernel and the code for a pass over tracks of these `lengths`, and log the choice.

    The pass is the filter's, or with `backward` the smoother's. With `residuals` it also computes each
    observation's predictive cdf. `can_share` says whether the tracks would all have the same covariances. It
    reads every row, so it is called only where its answer decides the kernel.
    """
    shape, rows = kernel_shape(model), float(lengths.sum())
    work = rows * min(model.component_slots(smooth=False), _TYPICAL_COMPONENTS)
    is_kalman = is_linear_gaussian(model)
    if backward:
        kernel, reason = RTS if is_kalman else SMOOTHER, "it is the model's backward pass"
    elif residuals:
        kernel, reason = FILTER, "no other kernel computes residuals"
    elif is_kalman and len(lengths) >= MIN_SHARING_TRACKS and can_share():
        kernel, reason = SHARED_COVARIANCE, "the tracks have the same gaps, missing values and noise"
        work /= WIDTH  # It computes only the means.
    elif is_kalman:
        kernel, reason = KALMAN, "the model is linear, with one component"
    elif batching_obstacle(model):
        kernel, reason = FILTER, batching_obstacle(model)
    elif rows < MIN_BUSY_LANES * lengths.max(initial=1):
        kernel, reason = FILTER, "the tracks are too few or too unequal to keep the lanes busy"
    elif not (_requested_code() or _tuning_reason(BATCHED, shape, work)):
        kernel, reason = FILTER, "the work is too little to be worth compiling the batched kernel"
    else:
        kernel, reason = BATCHED, "the mixtures are small, and the tracks keep the lanes busy"
    return choose_code(kernel, shape, work, reason)


def choose_code(
    kernel: Kernel, shape: Shape, work: float, reason: str = "no other kernel does this job"
) -> KernelChoice:
    """Choose the machine code for a call of `kernel`, which was chosen for `reason`, and log both choices.

    This is the last step of `choose_kernel`, and the only one for a job with one kernel, such as simulation.
    `work` is in rows times components.
    """
    code, code_reason = _requested_code(), "GMMF_KERNELS asks for it"
    if not code:
        code_reason = _tuning_reason(kernel, shape, work)
        if code_reason:
            code, _usage(kernel, shape).is_tuned = "tuned", True
        else:
            code, code_reason = "general", "the work so far is too little to be worth tuning"
    logger.debug("Kernel %s, because %s. Code %s, because %s.", kernel.name, reason, code, code_reason)
    return KernelChoice(kernel, shape, code, work)


def ensure_compiled(
    model: Model, rows: float | Integers, *, smooth: bool = False, announce: Callable[[], None] | None = None
) -> None:
    """Compile or load the kernels that a run will use, so that its first block does not wait for them.

    `rows` holds each track's length. If it is only their total, the kernels for one long track and for many
    identical ones are both loaded. `announce` is called first if anything has to be compiled.
    """
    if isinstance(rows, np.ndarray):
        lengths: Integers | Floats = rows
        choices = [choose_kernel(model, lengths)]
    else:
        lengths = np.array([min(rows, 1e15)])  # A caller that wants tuned code gives infinity.
        many = np.repeat(lengths / MIN_SHARING_TRACKS, MIN_SHARING_TRACKS)
        choices = [choose_kernel(model, lengths), choose_kernel(model, many, can_share=lambda: True)]
    if smooth:
        choices.append(choose_kernel(model, lengths, backward=True))
    if announce and not all(loader.is_compiled(each.kernel, each.shape, each.code) for each in choices):
        announce()
    for choice in choices:
        loader.load(choice.kernel, choice.shape, choice.code)


def is_linear_gaussian(model: Model) -> bool:
    """Return whether the model is linear with one component, so that the Kalman filter is exact."""
    return model.is_gaussian and not model.nonlinear


@cache_per_model
def batching_obstacle(model: Model) -> str:
    """Return why the batched mixture kernel does not suit the model, or "" if it does."""
    obstacles = {
        "is nonlinear": model.nonlinear,
        "has one component": model.is_gaussian,
        "switches": model.switches,
        "has heavy tails": model.process.heavy_tailed or model.measurement.heavy_tailed,
        "has angles": model.spec.angles,
        "has too many components to gain by batching": max_candidates(model) > _MAX_BATCHED_CANDIDATES,
        "has too many states to gain by batching": len(model.states) > _MAX_BATCHED_STATES,
    }
    return next((f"the model {text}" for text, applies in obstacles.items() if applies), "")


@dataclass
class _Usage:
    """Whether a kernel has tuned code for one shape, and how much work it has done in this process."""

    is_tuned: bool
    work: float = 0


@cache
def _usage(kernel: Kernel, shape: Shape) -> _Usage:
    """Return the process's one record for this kernel and shape. Only the first call looks on the disk."""
    return _Usage(loader.is_compiled(kernel, shape, "tuned"))


def _tuning_reason(kernel: Kernel, shape: Shape, work: float) -> str:
    """Return why a call that does this much `work` should run tuned code, or "" if it should not."""
    usage = _usage(kernel, shape)
    if usage.is_tuned:
        return "it is compiled already"
    is_large = max(shape.states, shape.observations) > _LARGEST_SMALL_MODEL
    threshold = TUNING_THRESHOLD * (_LARGE_MODEL_FACTOR if is_large else 1)
    return "there is enough work to be worth compiling it" if usage.work + work >= threshold else ""


def _requested_code() -> str:
    """Return the code that the environment variable GMMF_KERNELS asks for, or "" if it is unset."""
    code = os.environ.get("GMMF_KERNELS", "")
    if code not in ("", "general", "tuned", "checked"):
        raise ValueError(f"GMMF_KERNELS is {code!r}. Unset it, or give one of general, tuned, checked.")
    return code
