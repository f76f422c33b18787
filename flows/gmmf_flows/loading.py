"""The load stage of a run, which the flow and the command without Prefect share."""

from collections.abc import Sequence

from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.loading import load_fresh_job
from gmmf.model import Model
from gmmf.result.atomic import StrPath
from gmmf.resume.loading import load_resumed_job


def load_job(
    model: Model,
    data: Sequence[StrPath],
    output: StrPath,
    *,
    smooth: bool = False,
    resume: StrPath | None = None,
    parts: bool = False,
    scheduler: str | None = None,
) -> Job:
    """Read the data, and return the job of a fresh run, or of one that appends to the result `resume`.

    `parts` asks for a result in parts, whose input the cluster at `scheduler` may help a fresh run to parse.
    """
    if resume is None:
        return load_fresh_job(model, data, output, smooth=smooth, parts=parts, scheduler=scheduler)
    return load_resumed_job(model, data, output, resume, smooth=smooth, parts=parts)
