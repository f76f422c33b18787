"""The figures of a finished run, and the text that reports them to the user."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.plurals import format_count, format_trajectories
from gmmf.tracks.records import Records

MAX_LISTED = 5
"""The most trajectories that a summary names in any one list."""
UNEVEN_TIMES_NOTE = (
    "The times are unevenly spaced, but the model never uses dt, so every step counts the same. "
    "Write the process with dt, or with drift and diffusion. "
    'For monthly dates, set data.time_unit = "month".'
)
_COARSE_PRECISION_NOTE = (
    "Single precision rounds some means by up to a tenth of their standard deviation, or more. "
    'Set output.precision = "double", or measure the states from a nearer origin.'
)


@dataclass
class Totals:
    """Counts and sums over some trajectories. Those of consecutive blocks are combined with `+`.

    A partial file's journal stores them as JSON, under the names of these fields.
    """

    trajectories: int = 0
    rows: int = 0
    failed: int = 0
    components: int = 0
    """The sum over the rows of the filtered mixture's size."""
    log_likelihood: float = 0.0
    """The sum over the trajectories that did not fail."""
    uneven: bool = False
    """Whether any trajectory has uneven times under a model that ignores dt."""
    first: list[tuple[str, float]] = field(default_factory=list)
    """The ids and log-likelihoods of the first few that did not fail."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """The ids and messages of the first few that failed."""
    warned: int = 0
    warnings: list[tuple[str, str]] = field(default_factory=list)
    """The ids and warnings of the first few that have one."""
    coarse: int = 0
    """How many trajectories single precision is too coarse for."""

    def __add__(self, other: "Totals") -> "Totals":
        """Return the totals of both sets of trajectories, with each list cut to `MAX_LISTED`."""
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        sums |= {name: sums[name][:MAX_LISTED] for name in ("first", "failures", "warnings")}
        sums["uneven"] = bool(sums["uneven"])
        return Totals(**sums)


def compute_totals(ids: NDArray[Any], summary: Records) -> Totals:
    """Add up a track summary, which has a record for each of `ids`."""
    failed, warned = summary["status"] != 0, summary["warning"] != ""

    def list_first(column: str, selected: NDArray[np.bool_], kind: type) -> list[tuple[str, Any]]:
        """Return the id and the value in `column` of the first few `selected` tracks."""
        return [(str(ids[i]), kind(summary[column][i])) for i in np.flatnonzero(selected)[:MAX_LISTED]]

    return Totals(
        trajectories=len(failed),
        rows=int(summary["length"].sum()),
        failed=int(failed.sum()),
        components=int(summary["components"].sum()),
        log_likelihood=float(summary["log_likelihood"][~failed].sum()),
        uneven=bool(summary["uneven"].any()),
        first=list_first("log_likelihood", ~failed, float),
        failures=list_first("message", failed, str),
        warned=int(warned.sum()),
        warnings=list_first("warning", warned, str),
        coarse=int(summary["coarse"].sum()),
    )


@dataclass(frozen=True)
class Summary:
    """The counts and notes of a run, as `run_flow` and `serve_flow` return them.

    Attributes
    ----------
    output : str
        The path of the result.
    trajectories : int
        The number of trajectories that the result holds.
    rows : int
        The number of rows in all of them, added rows included.
    failed : int
        The number of trajectories whose `status` is not 0.
    log_likelihood : float
        The total over the trajectories that did not fail.
    notes : list of str
        What was sorted, dropped, assumed or warned of, in a sentence each.

    Examples
    --------
    >>> from gmmf_flows import run_flow
    >>> run_flow("manoeuvre.toml", "manoeuvre.csv", "result.nc").rows
    240
    """

    output: str
    trajectories: int
    rows: int
    failed: int
    log_likelihood: float
    notes: list[str]
    lines: list[str]
    """The figures, in words. This one is private."""
    warned: int = 0
    """Trajectories whose `warning` is not empty."""


def summarise(
    output: str, size: str, totals: Totals, notes: list[str], smooth: bool, seconds: float
) -> Summary:
    """Build the summary of a run that took `seconds` to filter, and wrote `output` of the given `size`."""
    lines = [
        f"{'Smoothed' if smooth else 'Filtered'} "
        f"{format_trajectories(totals.trajectories)}, "
        f"{format_count(totals.rows, 'row')}, in {seconds:.1f} s, "
        f"with {totals.components / max(1, totals.rows):.1f} components a row."
    ]
    if totals.first:
        lines.append(f"Log-likelihood: {totals.log_likelihood:.6f}")
    if 1 < totals.trajectories <= MAX_LISTED:
        lines += [f"  {name}: {value:.6f}" for name, value in totals.first]
    if totals.failed:
        lines.append(f"{totals.failed:,} failed; the result's status and message tell of each:")
        lines += [f"  {name}: {message}" for name, message in totals.failures]
    lines += format_warnings(totals.warned, totals.trajectories, totals.warnings)
    lines.append(f"Wrote {output} ({size}).")
    notes = [*notes, *[UNEVEN_TIMES_NOTE] * totals.uneven, *[_COARSE_PRECISION_NOTE] * bool(totals.coarse)]
    figures = totals.trajectories, totals.rows, totals.failed, totals.log_likelihood
    return Summary(output, *figures, notes, lines, totals.warned)


def format_warnings(warned: int, trajectories: int, examples: list[tuple[str, str]]) -> list[str]:
    """Return lines that say how many trajectories have a warning, and quote the (id, warning) `examples`."""
    if not warned:
        return []
    total = format_trajectories(trajectories)
    heading = f"Warning: {warned:,} of {total} may be wrong; see the result's warning:"
    return [heading, *(f"  {name}, {line}" for name, warning in examples for line in warning.split("\n"))]
