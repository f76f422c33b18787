"""The sentences that tell the user how a search ended."""

import numpy as np

from gmmf.array_types import Booleans, Floats, Integers
from gmmf.fitting.optimum import MAX_ROUGHNESS, Identifiability, Optimum, Termination
from gmmf.fitting.search import Search, Solution
from gmmf.fitting.transform import to_values
from gmmf.plurals import format_count, format_trajectories

LEFT_OUT = "It has no rows, or fails at the starting values."
_TERMINATIONS = {
    Termination.STILL_RISING: "The likelihood was still rising. Fit again from these values.",
    Termination.INCONCLUSIVE: "No clear maximum was found. Try more starts, or fewer parameters.",
    Termination.CLIFF: "The best point is on a spike, or beside a cliff, where the filter may diverge. "
    "Try more starts, or more components.",
    Termination.INTERRUPTED: "These are the best values so far. Fit again from them.",
}
_IDENTIFIABILITIES = {
    Identifiability.AT_BOUND: "At a bound: {}.",
    Identifiability.FLAT: "Not determined by the data: {}. Fix or bound them, or try more starts.",
    Identifiability.CONFOUNDED: "Determined only together: {}. Fix one of them.",
}
_DISTINCT_DISTANCE = 3
"""Two maxima are distinct if some coordinate differs by more than so many standard errors."""
_MAX_RIVALS_SHOWN = 3


def describe_search(search: Search, best: Solution, ids: np.ndarray, outcome: str) -> list[str]:
    """Return the sentences of a fit's message. `outcome` completes "The search ... N passes"."""
    likelihood, shared, per_track = search.likelihood, best.shared, best.per_track
    passes = format_count(round(likelihood.passes), "pass", "passes")
    sentences = [f"The search {outcome} {passes} over the data."]
    sentences += _describe_problem(shared.termination[0], shared.identifiability[0], likelihood.names)
    roughness = max(shared.roughness[0], float(np.median(per_track.roughness)))
    if roughness > 0.1:
        sentences += [
            f"Merging makes the log-likelihood rough by {roughness:.2g}; more components would help."
        ]
    failed = np.flatnonzero(~per_track.converged)
    if len(failed) and shared.termination[0] != Termination.INTERRUPTED:
        first, names = failed[0], likelihood.names[search.n_shared :]
        sentences.append(f"{len(failed):,} of {format_trajectories(len(best.values))} did not converge.")
        sentences.append(f"The first is {str(ids[likelihood.usable[first]])!r}.")
        sentences += _describe_problem(per_track.termination[first], per_track.identifiability[first], names)
    if len(search.solutions) > 1:
        sentences += _describe_rivals(search, best) if search.n_shared else _count_track_rivals(search, best)
    return sentences


def describe_tracks(optimum: Optimum, names: list[str]) -> np.ndarray:
    """Return a message for each track of `optimum`, whose coordinates are called `names`."""
    # There may be very many tracks, but few distinct outcomes.
    kinds, index = np.unique(np.c_[optimum.termination, optimum.identifiability], axis=0, return_inverse=True)
    texts = [
        " ".join(_describe_problem(termination, np.array(codes), names)) for termination, *codes in kinds
    ]
    return np.array(texts, object)[index.ravel()]


def list_shared_values(search: Search, point: Floats) -> list[str]:
    """Return "name = value" for each shared parameter, at a track's full `point`."""
    names, values = search.likelihood.names, to_values(search.likelihood.transforms, point)
    return [f"{names[k]} = {values[k]:.4g}" for k in range(search.n_shared)]


def _describe_problem(termination: int, identifiability: Integers, names: list[str]) -> list[str]:
    """Return sentences on why one problem did not converge, and on its parameters that are not identified."""
    sentences = [] if termination == Termination.CONVERGED else [_TERMINATIONS[Termination(termination)]]
    for kind, text in _IDENTIFIABILITIES.items():
        if affected := [names[k] for k in np.flatnonzero(identifiability == kind)]:
            sentences.append(text.format(", ".join(affected)))
    return sentences


def _is_rival(one: Optimum, other: Optimum) -> Booleans:
    """Return whether each problem of `one` converged to a maximum that is distinct from that of `other`.

    It is distinct if it lies far away, or if the log-likelihoods differ by more than roughness explains.
    """
    limit = _DISTINCT_DISTANCE**2 * np.linalg.diagonal(one.covariance)
    distant = (one.has_error & ((one.point - other.point) ** 2 > limit)).any(axis=1)
    differs = np.abs(one.value - other.value) > 1 + 4 * np.clip(other.roughness, one.roughness, MAX_ROUGHNESS)
    return one.converged & (distant | differs)


def _describe_rivals(search: Search, best: Solution) -> list[str]:
    """Return sentences on how many starts did as well as `best`, and on the highest other local maxima."""
    maxima = [best]
    for each in sorted(search.solutions, key=lambda each: -each.total):
        if all(_is_rival(each.shared, known.shared)[0] for known in maxima):
            maxima.append(each)
    threshold = best.total - 1 - 4 * min(best.shared.roughness[0], MAX_ROUGHNESS)
    reached = sum(each.total > threshold for each in search.solutions)
    sentences = [f"{reached} of {len(search.solutions)} starts reached this log-likelihood."]
    for rival in maxima[1 : 1 + _MAX_RIVALS_SHOWN]:
        values = ", ".join(list_shared_values(search, rival.points[0]))
        sentences.append(f"A rival optimum is {max(best.total - rival.total, 0):,.1f} lower, at {values}.")
    return sentences


def _count_track_rivals(search: Search, best: Solution) -> list[str]:
    """Return a sentence on how many tracks had another local maximum from some start, if any did."""
    count = np.any([_is_rival(each.per_track, best.per_track) for each in search.solutions], axis=0).sum()
    tracks = format_trajectories(int(count))
    return [f"Of {len(search.solutions)} starts, some found a rival optimum for {tracks}."] if count else []
