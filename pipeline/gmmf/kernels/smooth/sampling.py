"""Drawing paths from the joint posterior of all a track's states: forward filtering, backward sampling.

A path is attached to one component of the forward pass, and goes back as a smoothed component does. Through a
merge, it moves to one of the members (the components that were merged), with probabilities in proportion to
their weighted densities at its state. Through a time update, it draws the earlier state given the later one,
from the Gaussian of `rts`. Modes need no special handling, since only components of one mode merge. Where the
filter merged nothing, all of this is exact.
"""

import math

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
from gmmf.kernels.reduce.merging import negligible_std, regularise
from gmmf.kernels.smooth.smoothing import replay_row
from gmmf.kernels.structures import Floats, History, State, System, Tracks, Workspace

_UPDATE, _STEP = 0, 1
"""The last index of `Paths.uniform`: the draw for the merge after a measurement update, or after a step."""


@routine
def sample_tracks(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    initial: State,
    history: History,
    work: Workspace,
    paths: Paths,
) -> None:
    """Draw paths for the tracks `first:last`, going back through the `history` that the filter stored.

    The paths replace the standard normal draws in `paths.states`, of shape (row, path, N).
    """
    for track in range(first, last):
        if paths.faults[track, 0]:
            continue
        start, stop = tracks.start[track], tracks.stop[track]
        begin_track(system, tracks, track)
        for row in range(stop - 1, start - 1, -1):
            failure = replay_row(system, tracks, initial, track, row, history, work)
            entry = row - history.first_row
            if not failure and not _sample_row(work, entry, row == start, row == stop - 1, paths):
                failure = fault_code(Fault.OVERFLOW, PROCESS, 0, 0)
            if failure:
                paths.faults[track, 0], paths.faults[track, 1] = failure, row
                break


@inlined
def _sample_row(work: Workspace, row: int, is_first: bool, is_last: bool, paths: Paths) -> bool:
    """Record the paths' states at the row that was replayed in `work`, and move them to the row before.

    The paths start if this `is_last` of the track's rows, and go no further if it `is_first`. Return False if
    a state is not finite, or if the replay does not match the filter.
    """
    position, period = paths.position, work.reducer.period
    if is_last:
        _draw_last_states(work.conditioned, paths.uniform[row], paths.states[row], position)
    elif not _unmerge(work.filtered, work.conditioned, period, paths.uniform[row], _UPDATE, paths):
        return False
    for p in range(len(position.component)):
        for k in range(N):
            paths.states[row, p, k] = position.anchor[p, k] + position.deviation[p, k]
            if not math.isfinite(paths.states[row, p, k]):
                return False
    if is_first:
        return True
    _attach_to_origins(work.conditioned, position)
    if not _unmerge(work.predicted, work.propagated, period, paths.uniform[row - 1], _STEP, paths):
        return False
    if work.propagated[NOISE_COMPONENT, 0] >= 0:
        _draw_earlier_states(work.propagated, paths.states[row - 1], position)
    _attach_to_origins(work.propagated, position)
    return True


@routine
def _draw_last_states(conditioned: Floats, uniform: Floats, normal: Floats, position: Position) -> None:
    """Start each path with a draw from the last row's mixture, as it was before its reduction.

    `uniform` (path, 2) picks a component by weight. The state is m + U'z, with z from `normal` (path, N).
    """
    for p in range(len(position.component)):
        chosen, remaining = 0, uniform[p, _UPDATE]
        for c in range(count(conditioned)):
            if conditioned[OWNER, c] >= 0 and remaining >= 0:
                chosen, remaining = c, remaining - conditioned[WEIGHT, c]
        position.component[p] = chosen
        for k in range(N):
            deviation = 0.0
            for i in range(k + 1):
                deviation += conditioned[FACTOR + i * N + k, chosen] * normal[p, i]
            position.anchor[p, k], position.deviation[p, k] = conditioned[MEAN + k, chosen], deviation


@routine
def _unmerge(merged: Floats, source: Floats, period: Floats, draws: Floats, stage: int, paths: Paths) -> bool:
    """Move each path from its component of `merged` to a random one of that component's members in `source`.

    `draws[path, stage]` is the uniform draw that decides. Return False if a path's component does not exist,
    which means that the replay does not match the filter.
    """
    position, members = paths.position, paths.members
    _list_members(merged, source, members)
    for p in range(len(position.component)):
        owner = position.component[p]
        if owner >= count(merged):
            return False
        _attach(position, p, merged, owner, period)
        chosen = members.first[owner]
        if members.next[chosen] >= 0:
            chosen = _draw_member(
                merged, owner, source, period, position.deviation[p], draws[p, stage], members
            )
        _attach(position, p, source, chosen, period)
    return True


@inlined
def _attach(position: Position, p: int, mixture: Floats, c: int, period: Floats) -> None:
    """Attach path p to component c of a mixture. Its state stays the same, but is measured from c's mean."""
    position.component[p] = c
    for k in range(N):
        position.deviation[p, k] += wrap(position.anchor[p, k] - mixture[MEAN + k, c], period[k])
        position.anchor[p, k] = mixture[MEAN + k, c]


@inlined
def _attach_to_origins(mixture: Floats, position: Position) -> None:
    """Move each path from its component of `mixture` to the component that the update made it from."""
    for p in range(len(position.component)):
        position.component[p] = int(mixture[ORIGIN, position.component[p]])


@inlined
def _list_members(merged: Floats, source: Floats, members: Members) -> None:
    """For each component of `merged`, make a linked list of the components of `source` that went into it.

    If any merged, also prepare their densities: regularise each factor in `source`, so that a singular
    component has a density, and store the log of its weight over its factor's determinant.
    """
    for c in range(count(merged)):
        members.first[c] = -1
    for c in range(count(source)):
        owner = int(source[OWNER, c])
        if owner >= 0:
            members.next[c], members.first[owner] = members.first[owner], c
    if count(source) == count(merged):
        return
    member, merge, jitter = new_gaussian(), new_gaussian(), tile(1, N)
    for start in range(0, count(source), WIDTH):
        owners = load(source, OWNER, start)
        load_gaussian(source, start, member)
        gather_gaussian(
            merged, select((lane_range(start) < count(source)) & (owners >= 0.0), owners, 0.0), merge
        )
        for k in range(N):
            jitter[k] = negligible_std(merge, k)
        regularise(member.factor, jitter)
        store_gaussian(source, start, member)
    for c in range(count(source)):
        if source[OWNER, c] >= 0:
            members.log_peak[c] = math.log(source[WEIGHT, c])
            for k in range(N):
                members.log_peak[c] -= math.log(source[FACTOR + k * N + k, c])


@inlined
def _draw_member(
    merged: Floats,
    owner: int,
    source: Floats,
    period: Floats,
    deviation: Floats,
    uniform: float,
    members: Members,
) -> int:
    """Draw a member of component `owner` of `merged`, and return its index in `source`.

    Member c has a probability in proportion to w_c N(x; m_c, P_c), where the path's state x is the owner's
    mean plus `deviation`, of shape (N,). `uniform` is a draw from [0, 1).
    """
    whitened, highest, total = scalar_tile(1, N), -math.inf, 0.0
    c = members.first[owner]
    while c >= 0:
        log_density = members.log_peak[c]
        for k in range(N):
            residual = deviation[k] + wrap(merged[MEAN + k, owner] - source[MEAN + k, c], period[k])
            for i in range(k):
                residual -= source[FACTOR + i * N + k, c] * whitened[i]
            # A direction in which all members are certain holds only rounding, which would swamp the others.
            varies = merged[FACTOR + k * N + k, owner] > 1e-12 * abs(merged[MEAN + k, owner])
            whitened[k] = residual / source[FACTOR + k * N + k, c] if varies else 0.0
            log_density -= 0.5 * whitened[k] * whitened[k]
        members.probability[c], highest = log_density, max(highest, log_density)
        c = members.next[c]
    c = members.first[owner]
    while c >= 0:
        members.probability[c] = math.exp(members.probability[c] - highest)
        total += members.probability[c]
        c = members.next[c]
    c, remaining = members.first[owner], uniform * total
    while remaining >= members.probability[c] and members.next[c] >= 0:
        c, remaining = members.next[c], remaining - members.probability[c]
    return c


@routine
def _draw_earlier_states(propagated: Floats, normal: Floats, position: Position) -> None:
    """Draw each path's state before a time update, given the one after: m + G'(later - predicted) + R22'z.

    The filtered mean m, the RTS gain G and the conditional covariance's factor R22 are stored with the path's
    component of `propagated`. z is from `normal` (path, N).
    """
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
