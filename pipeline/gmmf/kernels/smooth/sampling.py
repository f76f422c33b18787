"""Whole paths from the joint posterior: forward filtering, backward sampling.

A path lies on one component of the forward pass, and goes back as a smoothed component does. Through a merge
it takes one of the components that were merged, by their weighted densities at its state. Through a time
update it draws the earlier state given the later one, from the Gaussian of `rts`. Modes need no care, since
only components of one mode merge. Where the filter merged nothing, all of this is exact.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.auxiliary_structures import Members, Paths, Position
from gmmf.kernels.compiler.lanes import lane_range, select
from gmmf.kernels.compiler.memory import load, scalar_tile, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import PROCESS, Fault
from gmmf.kernels.fields import (
    FACTOR,
    MEAN,
    NOISE_COMPONENT,
    ORIGIN,
    OWNER,
    RTS_FACTOR,
    RTS_GAIN,
    RTS_MEAN,
    WEIGHT,
)
from gmmf.kernels.filter.noise import begin_track
from gmmf.kernels.mixture import (
    count,
    fault_code,
    gather_gaussian,
    load_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.merging import regularise, resolution
from gmmf.kernels.smooth.smoothing import replay
from gmmf.kernels.structures import History, State, System, Tracks, Workspace

_UPDATE, _STEP = 0, 1
"""The columns of `Paths.uniform`."""


@routine
def sample_tracks(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    before: State,
    history: History,
    work: Workspace,
    paths: Paths,
) -> None:
    """Go back through the `history` that the filter left of the tracks `first:last`."""
    for track in range(first, last):
        if paths.faults[track, 0]:
            continue
        start, stop = tracks.start[track], tracks.stop[track]
        begin_track(system, tracks, track)
        for row in range(stop - 1, start - 1, -1):
            failure = replay(system, tracks, before, track, row, history, work)
            if not failure and not _sample_row(
                work, row - history.first_row, row == start, row == stop - 1, paths
            ):
                failure = fault_code(Fault.OVERFLOW, PROCESS, 0, 0)
            if failure:
                paths.faults[track, 0], paths.faults[track, 1] = failure, row
                break


@inlined
def _sample_row(work: Workspace, row: int, is_first: bool, is_last: bool, paths: Paths) -> bool:
    """Record the paths at a replayed row, and take them to the row before. Return whether all went well."""
    position, period = paths.position, work.reducer.period
    if is_last:
        _begin(work.conditioned, paths.uniform[row], paths.states[row], position)
    elif not _unmerge(work.filtered, work.conditioned, period, paths.uniform[row], _UPDATE, paths):
        return False
    for p in range(len(position.component)):
        for k in range(N):
            paths.states[row, p, k] = position.anchor[p, k] + position.deviation[p, k]
            if not math.isfinite(paths.states[row, p, k]):
                return False
    if is_first:
        return True
    _to_origins(work.conditioned, position)
    if not _unmerge(work.predicted, work.propagated, period, paths.uniform[row - 1], _STEP, paths):
        return False
    if work.propagated[NOISE_COMPONENT, 0] >= 0:
        _step_back(work.propagated, paths.states[row - 1], position)
    _to_origins(work.propagated, position)
    return True


@routine
def _begin(conditioned: Floats, uniform: Floats, normal: Floats, position: Position) -> None:
    """Draw from the last row's mixture, as it was before it was reduced."""
    for p in range(len(position.component)):
        chosen, left = 0, uniform[p, _UPDATE]
        for c in range(count(conditioned)):
            if conditioned[OWNER, c] >= 0 and left >= 0:
                chosen, left = c, left - conditioned[WEIGHT, c]
        position.component[p] = chosen
        for k in range(N):
            deviation = 0.0
            for i in range(k + 1):
                deviation += conditioned[FACTOR + i * N + k, chosen] * normal[p, i]
            position.anchor[p, k], position.deviation[p, k] = conditioned[MEAN + k, chosen], deviation


@routine
def _unmerge(merged: Floats, source: Floats, period: Floats, uniform: Floats, use: int, paths: Paths) -> bool:
    """Move each path from its component of `merged` to one of those of `source` that were reduced to it."""
    position, members = paths.position, paths.members
    _list_members(merged, source, members)
    for p in range(len(position.component)):
        owner = position.component[p]
        if owner >= count(merged):  # The replay has strayed from the filter.
            return False
        _move(position, p, merged, owner, period)
        chosen = members.first[owner]
        if members.next[chosen] >= 0:
            chosen = _choose(merged, owner, source, period, position.deviation[p], uniform[p, use], members)
        _move(position, p, source, chosen, period)
    return True


@inlined
def _move(position: Position, p: int, mixture: Floats, c: int, period: Floats) -> None:
    """Put a path on another component, at the same state."""
    position.component[p] = c
    for k in range(N):
        position.deviation[p, k] += wrap(position.anchor[p, k] - mixture[MEAN + k, c], period[k])
        position.anchor[p, k] = mixture[MEAN + k, c]


@inlined
def _to_origins(mixture: Floats, position: Position) -> None:
    for p in range(len(position.component)):
        position.component[p] = int(mixture[ORIGIN, position.component[p]])


@inlined
def _list_members(merged: Floats, source: Floats, members: Members) -> None:
    """Also widen each by a variance that is negligible in its merge, so that a singular one has a density."""
    for c in range(count(merged)):
        members.first[c] = -1
    for c in range(count(source)):
        owner = int(source[OWNER, c])
        if owner >= 0:
            members.next[c], members.first[owner] = members.first[owner], c
    if count(source) == count(merged):
        return
    member, whole, tiny = new_gaussian(), new_gaussian(), tile(1, N)
    for at in range(0, count(source), WIDTH):
        owners = load(source, OWNER, at)
        load_gaussian(source, at, member)
        gather_gaussian(
            merged, select((lane_range(at) < count(source)) & (owners >= 0.0), owners, 0.0), whole
        )
        for k in range(N):
            tiny[k] = resolution(whole, k)
        regularise(member.factor, tiny)
        store_gaussian(source, at, member)
    for c in range(count(source)):
        if source[OWNER, c] >= 0:
            members.log_peak[c] = math.log(source[WEIGHT, c])
            for k in range(N):
                members.log_peak[c] -= math.log(source[FACTOR + k * N + k, c])


@inlined
def _choose(
    merged: Floats,
    owner: int,
    source: Floats,
    period: Floats,
    deviation: Floats,
    uniform: float,
    members: Members,
) -> int:
    """One of the members of `owner`, by its weighted density at a `deviation` from the owner's mean."""
    whitened, top, total = scalar_tile(1, N), -math.inf, 0.0
    c = members.first[owner]
    while c >= 0:
        log_density = members.log_peak[c]
        for k in range(N):
            rest = deviation[k] + wrap(merged[MEAN + k, owner] - source[MEAN + k, c], period[k])
            for i in range(k):
                rest -= source[FACTOR + i * N + k, c] * whitened[i]
            # What all of them are certain of cannot tell them apart, and its rounding would drown the rest.
            varies = merged[FACTOR + k * N + k, owner] > 1e-12 * abs(merged[MEAN + k, owner])
            whitened[k] = rest / source[FACTOR + k * N + k, c] if varies else 0.0
            log_density -= 0.5 * whitened[k] * whitened[k]
        members.probability[c], top = log_density, max(top, log_density)
        c = members.next[c]
    c = members.first[owner]
    while c >= 0:
        members.probability[c] = math.exp(members.probability[c] - top)
        total += members.probability[c]
        c = members.next[c]
    c, left = members.first[owner], uniform * total
    while left >= members.probability[c] and members.next[c] >= 0:
        c, left = members.next[c], left - members.probability[c]
    return c


@routine
def _step_back(propagated: Floats, normal: Floats, position: Position) -> None:
    """Draw the earlier state given the later: m + G'(later - predicted) + R22'z."""
    later = scalar_tile(1, N)
    for p in range(len(position.component)):
        c = position.component[p]
        for i in range(N):
            later[i] = position.deviation[p, i]
        for k in range(N):
            deviation = 0.0
            for i in range(N):
                deviation += propagated[RTS_GAIN + i * N + k, c] * later[i]
            for i in range(k + 1):
                deviation += propagated[RTS_FACTOR + i * N + k, c] * normal[p, i]
            position.anchor[p, k], position.deviation[p, k] = propagated[RTS_MEAN + k, c], deviation
