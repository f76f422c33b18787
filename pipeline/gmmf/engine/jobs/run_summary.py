"""What a run has to say when it ends."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.tracks.records import Records

MAX_LISTED = 5
UNEVEN_TIMES_NOTE = (
    "The times are unevenly spaced, but the model never uses dt, so every step counts the same. "
    "Write the process with dt, or with drift and diffusion. "
    'For monthly dates, set data.time_unit = "month".'
)
COARSE = (
    "Single precision rounds some means by up to a tenth of their standard deviation, or more. "
    'Set output.precision = "double", or measure the states from a nearer origin.'
)


@dataclass
class Totals:
    """Figures of some trajectories, which add up and fit in JSON."""

    trajectories: int = 0
    rows: int = 0
    failed: int = 0
    components: int = 0
    log_likelihood: float = 0.0
    """Of the trajectories that did not fail."""
    uneven: bool = False
    first: list[tuple[str, float]] = field(default_factory=list)
    """The ids and log-likelihoods of the first few that did not fail."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """The ids and messages of the first few that did."""
    warned: int = 0
    warnings: list[tuple[str, str]] = field(default_factory=list)
    """The ids and warnings of the first few that have one."""
    coarse: int = 0

    def __add__(self, other: "Totals") -> "Totals":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        sums |= {name: sums[name][:MAX_LISTED] for name in ("first", "failures", "warnings")}
        sums["uneven"] = bool(sums["uneven"])
        return Totals(**sums)


def totals_of(ids: NDArray[Any], track_summary: Records) -> Totals:
    failed, warned, log_likelihoods = (
        track_summary["status"] != 0,
        track_summary["warning"] != "",
        track_summary["log_likelihood"],
    )

    def listed(name: str, chosen: np.ndarray) -> list[tuple[str, str]]:
        return [(str(ids[i]), str(track_summary[name][i])) for i in np.flatnonzero(chosen)[:MAX_LISTED]]

    return Totals(
        len(failed),
        int(track_summary["length"].sum()),
        int(failed.sum()),
        int(track_summary["components"].sum()),
        float(log_likelihoods[~failed].sum()),
        bool(track_summary["uneven"].any()),
        [(str(ids[i]), float(log_likelihoods[i])) for i in np.flatnonzero(~failed)[:MAX_LISTED]],
        listed("message", failed),
        int(warned.sum()),
        listed("warning", warned),
        int(track_summary["coarse"].sum()),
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
    lines = [
        f"{'Smoothed' if smooth else 'Filtered'} "
        f"{format_count(totals.trajectories, 'trajectory', 'trajectories')}, "
        f"{format_count(totals.rows, 'row', 'rows')}, in {seconds:.1f} s, "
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
    notes = [*notes, *[UNEVEN_TIMES_NOTE] * totals.uneven, *[COARSE] * bool(totals.coarse)]
    return Summary(
        output,
        totals.trajectories,
        totals.rows,
        totals.failed,
        totals.log_likelihood,
        notes,
        lines,
        totals.warned,
    )


def format_warnings(warned: int, trajectories: int, first: list[tuple[str, str]]) -> list[str]:
    if not warned:
        return []
    heading = f"Warning: {warned:,} of {trajectories:,} trajectories may be wrong; see the result's warning:"
    return [heading, *(f"  {name}, {doubt}" for name, text in first for doubt in text.split("\n"))]


def format_count(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
