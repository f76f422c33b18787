"""The log-likelihood of some tracks, as a function of the parameters."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gmmf.engine import passes, plan
from gmmf.engine.block import filter_block
from gmmf.engine.executor import Executor
from gmmf.engine.kernel_rows import tracks_of
from gmmf.engine.outputs import NO_STATE, bare_results
from gmmf.errors import DataError, ModelError
from gmmf.kernels.structures import Floats, Tracks
from gmmf.model import Model
from gmmf.tracks import Source


class _Block(NamedTuple):
    """What a worker holds from one pass to the next."""

    model: Model
    tracks: Tracks


class Likelihood:
    """Of the trajectories that can be filtered at the start. Where one of those fails, minus infinity."""

    def __init__(self, source: Source, model: Model, executor: Executor) -> None:
        # Rows added for output would change the likelihood of a mixture, and cost time.
        model = model.updated({"output.every": None, "output.forecast": None})
        spans = plan.blocks(source.lengths, 4 * executor.workers, least_rows=plan.WORTH_SHARING)
        self.executor = executor
        self.blocks = executor.hold(_Block(model, tracks_of(source.read(*span), model)) for span in spans)
        each = self.of_each({})
        self.usable, self.notes = np.isfinite(each), []
        if not self.usable.all():
            first = int(np.argmin(self.usable))
            why = filter_block(source.read(first, first + 1), model).per_trajectory["message"][0]
            fault = f"{(~self.usable).sum()} of {len(each)} trajectories fail at the starting values"
            example = f"The first is {str(source.ids[first])!r}, at {why}"
            if not each[self.usable].any():
                raise DataError(f"{fault}. {example}")
            self.notes.append(f"{fault}, and were left out. {example}")
        elif not each.any():
            raise DataError("The tracks hold no observations to fit. Check the model's observation columns.")

    def of_each(self, values: dict[str, float]) -> Floats:
        return np.concatenate(self.executor.map(partial(_log_likelihoods, values), self.blocks))

    def __call__(self, values: dict[str, float]) -> float:
        return math.fsum(self.of_each(values)[self.usable])


def _log_likelihoods(values: dict[str, float], block: _Block) -> Floats:
    tracks, count = block.tracks, len(block.tracks.start)
    try:
        model = block.model.with_parameters(values)
    except ModelError:
        return np.full(count, -np.inf)
    out = bare_results(len(tracks.t), count)
    out.log_likelihood[:] = 0
    passes.filter_tracks(model, tracks, (0, count), NO_STATE, out)
    totals = np.bincount(np.repeat(np.arange(count), tracks.stop - tracks.start), out.log_likelihood, count)
    return np.where(out.faults[:, 0], -np.inf, totals)
