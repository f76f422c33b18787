"""How a search ended, in words."""

import numpy as np

from gmmf.array_types import Integers
from gmmf.fitting.optimum import Optimum
from gmmf.fitting.scale import values_at
from gmmf.fitting.search import Found, Search
from gmmf.fitting.survey import TOO_ROUGH, Standing, Verdict

LEFT_OUT = "It has no rows, or fails at the starting values."
_VERDICTS = {
    Verdict.RISING: "The likelihood was still rising. Fit again from these values.",
    Verdict.UNCLEAR: "The likelihood has no clear top there. Try more starts, or fewer parameters.",
    Verdict.CLIFF: "The best point is on a spike, or beside a cliff, where the filter may lose its way. "
    "Try more starts, or more components.",
    Verdict.STOPPED: "These are the best values so far. Fit again from them.",
}
_STANDINGS = {
    Standing.AT_BOUND: "At a bound: {}.",
    Standing.PLATEAU: "Not determined by the data: {}. Fix or bound them, or try more starts.",
    Standing.TOGETHER: "Determined only together: {}. Fix one of them.",
}
_APART = 3
"""Standard errors between two tops that are not the same."""
_RIVALS_SHOWN = 3


def on_the_fit(search: Search, found: Found, ids: np.ndarray, converged: bool, stopped: str) -> list[str]:
    likelihood, count = search.likelihood, found.shared.point.shape[1]
    how = (
        f"was stopped by {stopped} after"
        if stopped
        else "converged in"
        if converged
        else "did not converge in"
    )
    said = [f"The search {how} {likelihood.passes:,.0f} passes over the data."]
    said += _on_one(found.shared.verdict[0], found.shared.standing[0], likelihood.names)
    if (roughness := max(found.shared.roughness[0], float(np.median(found.own.roughness)))) > 0.1:
        said.append(f"Merging makes the log-likelihood rough by {roughness:.2g}; more components would help.")
    if len(others := np.flatnonzero(~found.own.converged)) and found.shared.verdict[0] != Verdict.STOPPED:
        why = _on_one(found.own.verdict[others[0]], found.own.standing[others[0]], likelihood.names[count:])
        said.append(f"{len(others):,} of {len(found.values):,} trajectories did not converge.")
        said += [f"The first is {str(ids[likelihood.usable[others[0]]])!r}.", *why]
    if len(search.finished) > 1:
        said += _on_rivals(search, found) if count else _on_rivals_of_each(search, found)
    return said


def on_each(optimum: Optimum, names: list[str]) -> np.ndarray:
    kinds, which = np.unique(np.c_[optimum.verdict, optimum.standing], axis=0, return_inverse=True)
    return np.array([" ".join(_on_one(kind[0], kind[1:], names)) for kind in kinds], object)[which.ravel()]


def _on_one(verdict: int, standing: Integers, names: list[str]) -> list[str]:
    said = [] if verdict == Verdict.TOP else [_VERDICTS[Verdict(verdict)]]
    for kind, text in _STANDINGS.items():
        if some := [names[k] for k in np.flatnonzero(standing == kind)]:
            said.append(text.format(", ".join(some)))
    return said


def _is_rival(one: Optimum, other: Optimum) -> np.ndarray:
    """Whether `one` is a top, and not that of `other`."""
    variance = np.einsum("bkk->bk", one.covariance)
    apart = (one.determined & ((one.point - other.point) ** 2 > _APART**2 * variance)).any(axis=1)
    lower = np.abs(one.value - other.value) > 1 + 4 * np.clip(other.roughness, one.roughness, TOO_ROUGH)
    return one.converged & (apart | lower)


def _on_rivals(search: Search, best: Found) -> list[str]:
    likelihood, tops = search.likelihood, [best]
    for each in sorted(search.finished, key=lambda each: -each.values.sum()):
        if all(_is_rival(each.shared, top.shared)[0] for top in tops):
            tops.append(each)
    near = best.values.sum() - 1 - 4 * min(best.shared.roughness[0], TOO_ROUGH)
    reached = sum(each.values.sum() > near for each in search.finished)
    said = [f"{reached} of {len(search.finished)} starts reached this height."]
    for top in tops[1 : 1 + _RIVALS_SHOWN]:
        values = values_at(likelihood.scales, top.points[0])[: best.shared.point.shape[1]]
        listed = ", ".join(
            f"{name} = {value:.4g}" for name, value in zip(likelihood.names, values, strict=False)
        )
        said.append(
            f"A rival optimum is {max(best.values.sum() - top.values.sum(), 0):,.1f} lower, at {listed}."
        )
    return said


def _on_rivals_of_each(search: Search, best: Found) -> list[str]:
    rivalled = np.any([_is_rival(each.own, best.own) for each in search.finished], axis=0)
    return [
        f"Of {len(search.finished)} starts, some found a rival optimum for {rivalled.sum():,} trajectories."
    ] * bool(rivalled.any())
