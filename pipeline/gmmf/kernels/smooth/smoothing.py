"""The smoother: a mixture carried backwards through the filter's own updates and merges.

Each smoothed component lies on one component of the forward pass, whose index it keeps as its mode. Going
back through a merge, it is shared among the components that were merged (`backward_likelihood`); through a
time update, it takes the RTS step of the process component that made it (`rts`). Components on one
forward component then merge as usual. Where the filter merged nothing, all of this is exact.

The filter's states are kept and, where there is room, what its reductions did. Each row's other mixtures
are made again from the row before.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import any_lane, select
from gmmf.kernels.compiler.memory import gather, load, store
from gmmf.kernels.compiler.sizes import NONLINEAR, WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import PROCESS, Fault
from gmmf.kernels.fields import (
    COUNT,
    HEADER,
    MEMBER_COUNT,
    MERGE_COST,
    MODE,
    NOISE_COMPONENT,
    ORIGIN,
    OWNER,
    PARENT,
    WEIGHT,
)
from gmmf.kernels.filter.noise import add_probability, begin_track
from gmmf.kernels.filter.recording import record
from gmmf.kernels.filter.recursion import (
    condition_row,
    negligible_weight,
    predict_row,
    propagate_row,
    renormalise,
    update_row,
    uses_splitting,
)
from gmmf.kernels.filter.state import is_first_row, load_state
from gmmf.kernels.filter.updates import normalise_log_weights
from gmmf.kernels.mixture import (
    copy_mixture,
    count,
    fault_code,
    gather_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.smooth.backward_likelihood import apply_backward_likelihood, find_backward_likelihoods
from gmmf.kernels.smooth.rts import find_gains, new_reversal, read_reversals, step_back
from gmmf.kernels.structures import (
    CompiledNoise,
    History,
    Reducer,
    Results,
    SmootherWorkspace,
    Stage,
    State,
    System,
    Tracks,
    Workspace,
)


@routine
def smooth_tracks(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    before: State,
    work: Workspace,
    out: Results,
    back: SmootherWorkspace,
) -> None:
    """Go back through the `out.history` that the filter left, given the same arguments.

    A row that made no update keeps the measurement probabilities that `out.smoothed` comes with.
    """
    history, smoothed = out.history, out.smoothed
    for track in range(first, last):
        start, stop = tracks.start[track], tracks.stop[track]
        if out.faults[track, 0] or start == stop:
            continue
        begin_track(system, tracks, track)
        if not back.resumes:
            load_state(history.states, stop - 1 - history.first_row, back.smoothed)
            back.smoothed[HEADER, MERGE_COST] = 0.0
            for c in range(count(back.smoothed)):
                back.smoothed[MODE, c] = c
        for row in range(stop - 1, start - 1, -1):
            failure = fault_code(Fault.OVERFLOW, PROCESS, 0, 0)
            if _record(back, work.reducer, smoothed, row):
                failure = replay(system, tracks, before, track, row, history, work)
            if failure:
                out.faults[track, 0], out.faults[track, 1] = failure, row
                break
            measurement_probability = smoothed.measurement_probability[row]
            process_probability = smoothed.process_probability[row]
            for j in range(len(process_probability)):
                process_probability[j] = math.nan
            _descend(
                system.measurement,
                work.filtered,
                work.conditioned,
                False,
                back,
                work.reducer,
                measurement_probability,
            )
            if not is_first_row(tracks, before, track, row):
                stepped = work.propagated[NOISE_COMPONENT, 0] >= 0
                _descend(
                    system.process,
                    work.predicted,
                    work.propagated,
                    stepped,
                    back,
                    work.reducer,
                    process_probability,
                )


@routine
def replay(
    system: System, tracks: Tracks, before: State, track: int, row: int, history: History, work: Workspace
) -> int:
    """Make a row's mixtures again, with the gains of the step that led to it."""
    if row > tracks.start[track]:
        load_state(history.states, row - 1 - history.first_row, work.filtered)
    elif not is_first_row(tracks, before, track, row):
        load_state(before, track, work.filtered)
    entry, reductions = row - history.first_row, history.reductions
    if len(reductions.owners):
        failure = propagate_row(system, tracks, before, track, row, work)[0]
    else:
        failure = predict_row(system, tracks, before, track, row, work)
    if failure:
        return failure
    if work.propagated[NOISE_COMPONENT, 0] >= 0:
        was_split = NONLINEAR and uses_splitting(system.process, system.splitting)
        source = work.process_split if was_split else work.filtered
        find_gains(system.process, system.splitting.sigma_points, source, work.propagated)
    if not len(reductions.owners):
        return update_row(system, tracks, row, work)
    load_state(reductions.predicted, entry, work.predicted)
    failure = condition_row(system, tracks, row, work)[0]
    load_state(history.states, entry, work.filtered)
    for c in range(count(work.propagated)):
        work.propagated[OWNER, c] = reductions.owners[entry, 0, c]
    for c in range(count(work.conditioned)):
        work.conditioned[OWNER, c] = reductions.owners[entry, 1, c]
    return failure


@routine
def _record(back: SmootherWorkspace, reducer: Reducer, stage: Stage, row: int) -> bool:
    """Record the smoothed mixture, reduced without regard to where its components lie."""
    copy_mixture(back.smoothed, back.children)
    for c in range(count(back.children)):
        back.children[MODE, c] = 0
    reduce(back.children, back.recorded_limits, 0.0, False, reducer, back.recorded)
    back.recorded[HEADER, MERGE_COST] += back.smoothed[HEADER, MERGE_COST]
    back.smoothed[HEADER, MERGE_COST] = 0.0
    return record(back.recorded, reducer.period, stage, row)


@routine
def _descend(
    noise: CompiledNoise,
    merged: Floats,
    members: Floats,
    stepped: bool,
    back: SmootherWorkspace,
    reducer: Reducer,
    probability: Floats,
) -> None:
    """Move the smoothed mixture from `merged` to the `members` reduced to it, then to their origins."""
    smoothed, children = back.smoothed, back.children
    spent, negligible = smoothed[HEADER, MERGE_COST], negligible_weight(back.backward_limits)
    for c in range(count(merged)):
        merged[MEMBER_COUNT, c] = 0
    for c in range(count(members)):
        if members[OWNER, c] >= 0:
            merged[MEMBER_COUNT, int(members[OWNER, c])] += 1
    if count(members) > count(merged):
        find_backward_likelihoods(smoothed, merged, reducer.period)
    if members[NOISE_COMPONENT, 0] >= 0:
        for j in range(len(probability)):
            probability[j] = 0.0
    done, total, children[HEADER, COUNT] = 0, count(smoothed), 0
    while done < total:
        start = count(children)
        done = _list_children(smoothed, done, merged, members, children.shape[1] - WIDTH, children)
        _form_children(smoothed, merged, members, stepped, reducer.period, children, start)
        _weigh_children(noise, smoothed, members, children, start, probability)
        target = children if done < total else smoothed
        reduce(children, back.backward_limits, negligible, False, reducer, target)
        spent += target[HEADER, MERGE_COST]
    smoothed[HEADER, MERGE_COST] = spent
    renormalise(smoothed)


@inlined
def _list_children(
    smoothed: Floats, done: int, merged: Floats, members: Floats, room: int, children: Floats
) -> int:
    """Pair smoothed components with their members while there is room. Return how many are then done."""
    size = count(children)
    while done < count(smoothed) and size + merged[MEMBER_COUNT, int(smoothed[MODE, done])] <= room:
        for c in range(count(members)):
            # A branch here would be mispredicted. The next member overwrites one that is no child.
            children[ORIGIN, size], children[PARENT, size] = done, c
            size += members[OWNER, c] == smoothed[MODE, done]
        done += 1
    store(children, ORIGIN, size, children[ORIGIN, size - 1])
    store(children, PARENT, size, children[PARENT, size - 1])
    children[HEADER, COUNT] = size
    return done


@inlined
def _form_children(
    smoothed: Floats,
    merged: Floats,
    members: Floats,
    stepped: bool,
    period: Floats,
    children: Floats,
    start: int,
) -> None:
    """Their means, factors and log weights. An only member takes the smoothed component as it is."""
    x, member, revised, reversal = new_gaussian(), new_gaussian(), new_gaussian(), new_reversal()
    for at in range(start, count(children), WIDTH):
        which, on = load(children, ORIGIN, at), load(children, PARENT, at)
        shared = gather(merged, MEMBER_COUNT, gather(smoothed, MODE, which)) > 1.0
        gather_gaussian(smoothed, which, x)
        log_weight = log(gather(members, WEIGHT, on))
        if any_lane(shared):
            gather_gaussian(members, on, member)
            log_weight += select(
                shared, apply_backward_likelihood(smoothed, which, period, member, revised), 0.0
            )
            for i in range(N):
                x.mean[i] = select(shared, revised.mean[i], x.mean[i])
                for k in range(N):
                    x.factor[i, k] = select(shared, revised.factor[i, k], x.factor[i, k])
        if stepped:
            read_reversals(members, on, reversal)
            step_back(reversal, period, x, x)
        for i in range(N):
            x.mean[i] = wrap(x.mean[i], period[i])
        store_gaussian(children, at, x)
        store(children, WEIGHT, at, log_weight)


@inlined
def _weigh_children(
    noise: CompiledNoise, smoothed: Floats, members: Floats, children: Floats, start: int, probability: Floats
) -> None:
    """Share each smoothed component's weight among its children, and credit the noise that made them."""
    first = start
    for c in range(start, count(children)):
        if c + 1 == count(children) or children[ORIGIN, c + 1] != children[ORIGIN, c]:
            normalise_log_weights(children, first, c + 1, smoothed[WEIGHT, int(children[ORIGIN, c])])
            first = c + 1
    for c in range(start, count(children)):
        member = int(children[PARENT, c])
        children[MODE, c] = members[ORIGIN, member]
        if members[NOISE_COMPONENT, member] >= 0:
            add_probability(noise, int(members[NOISE_COMPONENT, member]), children[WEIGHT, c], probability)
