"""The mixture smoother, which takes a mixture backwards through the filter's own updates and merges.

Each smoothed component is attached to one component of the forward pass, whose index it keeps as its MODE.
The members of a forward component are those that were merged into it. Going back through that merge, a
smoothed component has one child on each member (`backward_likelihood`). Going back through a time update, a
child takes the RTS step of the process component that made its member (`rts`). Children that end up on the
same forward component then merge as usual. Where the filter merged nothing, all of this is exact.

The filter stores each row's filtered mixture and, if memory allows, what its reductions did. The row's other
mixtures are recomputed from the row before.
"""

import math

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
    copy_where,
    count,
    fault_code,
    gather_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.smooth.backward_likelihood import apply_backward_likelihood, find_backward_likelihoods
from gmmf.kernels.smooth.rts import gather_transitions, new_backward_transition, rts_step, store_transitions
from gmmf.kernels.structures import (
    CompiledNoise,
    Floats,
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
    initial: State,
    work: Workspace,
    out: Results,
    backward: SmootherWorkspace,
) -> None:
    """Smooth the tracks `first:last` from their last rows to their first, and fill `out.smoothed`.

    The filter must have filled `out.history`, given the same arguments. Failed tracks are skipped. A row
    with no measurement update keeps the measurement probabilities that `out.smoothed` already holds.
    """
    history = out.history
    for track in range(first, last):
        start, stop = tracks.start[track], tracks.stop[track]
        if out.faults[track, 0] or start == stop:
            continue
        begin_track(system, tracks, track)
        if not backward.resumes:
            load_state(history.states, stop - 1 - history.first_row, backward.smoothed)
            backward.smoothed[HEADER, MERGE_COST] = 0.0
            for c in range(count(backward.smoothed)):
                backward.smoothed[MODE, c] = c
        for row in range(stop - 1, start - 1, -1):
            failure = fault_code(Fault.OVERFLOW, PROCESS, 0, 0)
            if _record_smoothed(backward, work.reducer, out.smoothed, row):
                failure = replay_row(system, tracks, initial, track, row, history, work)
            if failure:
                out.faults[track, 0], out.faults[track, 1] = failure, row
                break
            has_previous = not is_first_row(tracks, initial, track, row)
            _reverse_row(system, has_previous, work, backward, out.smoothed, row)


@routine
def replay_row(
    system: System, tracks: Tracks, initial: State, track: int, row: int, history: History, work: Workspace
) -> int:
    """Recompute in `work` the mixtures that the filter made at a row, and the RTS gains of the step to it.

    The two reductions are read from `history` if it has them, and otherwise repeated. Return the fault, or 0.
    """
    if row > tracks.start[track]:
        load_state(history.states, row - 1 - history.first_row, work.filtered)
    elif not is_first_row(tracks, initial, track, row):
        load_state(initial, track, work.filtered)
    entry, reductions = row - history.first_row, history.reductions
    if len(reductions.owners):
        failure, _ = propagate_row(system, tracks, initial, track, row, work)
    else:
        failure = predict_row(system, tracks, initial, track, row, work)
    if failure:
        return failure
    if work.propagated[NOISE_COMPONENT, 0] >= 0:
        was_split = NONLINEAR and uses_splitting(system.process, system.splitting)
        source = work.process_split if was_split else work.filtered
        store_transitions(system.process, system.splitting.sigma_points, source, work.propagated)
    if not len(reductions.owners):
        return update_row(system, tracks, row, work)
    load_state(reductions.predicted, entry, work.predicted)
    failure, _ = condition_row(system, tracks, row, work)
    load_state(history.states, entry, work.filtered)
    for c in range(count(work.propagated)):
        work.propagated[OWNER, c] = reductions.owners[entry, 0, c]
    for c in range(count(work.conditioned)):
        work.conditioned[OWNER, c] = reductions.owners[entry, 1, c]
    return failure


@routine
def _record_smoothed(backward: SmootherWorkspace, reducer: Reducer, stage: Stage, row: int) -> bool:
    """Write a reduced copy of the smoothed mixture into a row of `stage`, and return whether it is finite.

    In the copy, any two components may merge, whichever forward components they are attached to.
    """
    copy_mixture(backward.smoothed, backward.children)
    for c in range(count(backward.children)):
        backward.children[MODE, c] = 0
    reduce(backward.children, backward.recorded_limits, 0.0, False, reducer, backward.recorded)
    backward.recorded[HEADER, MERGE_COST] += backward.smoothed[HEADER, MERGE_COST]
    backward.smoothed[HEADER, MERGE_COST] = 0.0
    return record(backward.recorded, reducer.period, stage, row)


@inlined
def _reverse_row(
    system: System, has_previous: bool, work: Workspace, backward: SmootherWorkspace, stage: Stage, row: int
) -> None:
    """Take the smoothed mixture back through a replayed row's measurement update, and then its time update.

    The time update is skipped unless the row `has_previous`. The smoothed probabilities of the model's
    components go into that row of `stage`, and those of the process are NaN if no step was taken.
    """
    reducer, probability = work.reducer, stage.measurement_probability[row]
    _reverse_stage(system.measurement, work.filtered, work.conditioned, False, backward, reducer, probability)
    probability, stepped = stage.process_probability[row], work.propagated[NOISE_COMPONENT, 0] >= 0
    for j in range(len(probability)):
        probability[j] = math.nan
    if has_previous:
        _reverse_stage(
            system.process, work.predicted, work.propagated, stepped, backward, reducer, probability
        )


@routine
def _reverse_stage(
    noise: CompiledNoise,
    merged: Floats,
    members: Floats,
    stepped: bool,
    backward: SmootherWorkspace,
    reducer: Reducer,
    probability: Floats,
) -> None:
    """Take `backward.smoothed` back through one reduction of the filter, and the update that preceded it.

    The update under `noise` made the mixture `members`, which was reduced to `merged`. The smoothed
    components start attached to `merged`, and end attached to the mixture that went into the update.
    `stepped` says that it was a time update. `probability` receives the smoothed probability of each of the
    model's components, unless none of them was applied.
    """
    smoothed, children = backward.smoothed, backward.children
    total_cost, negligible = smoothed[HEADER, MERGE_COST], negligible_weight(backward.backward_limits)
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
    # The children may not all fit in their array, which is then reduced each time that it fills.
    done, total, children[HEADER, COUNT] = 0, count(smoothed), 0
    while done < total:
        first = count(children)
        done = _list_children(smoothed, done, merged, members, children)
        _compute_children(smoothed, merged, members, stepped, reducer.period, children, first)
        _weigh_children(noise, smoothed, members, children, first, probability)
        target = children if done < total else smoothed
        reduce(children, backward.backward_limits, negligible, False, reducer, target)
        total_cost += target[HEADER, MERGE_COST]
    smoothed[HEADER, MERGE_COST] = total_cost
    renormalise(smoothed)


@inlined
def _list_children(smoothed: Floats, done: int, merged: Floats, members: Floats, children: Floats) -> int:
    """Append a child for each pair of a smoothed component and a member of the component that it is on.

    A child's ORIGIN is the smoothed component, and its PARENT the member. Start at smoothed component `done`,
    go on while their children fit, and return the first component that is left.
    """
    size, capacity = count(children), children.shape[1] - WIDTH
    while done < count(smoothed) and size + merged[MEMBER_COUNT, int(smoothed[MODE, done])] <= capacity:
        for c in range(count(members)):
            # A branch here would be mispredicted. The next member overwrites one that is no child.
            children[ORIGIN, size], children[PARENT, size] = done, c
            size += members[OWNER, c] == smoothed[MODE, done]
        done += 1
    # Lanes past the last child need valid indices too.
    store(children, ORIGIN, size, children[ORIGIN, size - 1])
    store(children, PARENT, size, children[PARENT, size - 1])
    children[HEADER, COUNT] = size
    return done


@inlined
def _compute_children(
    smoothed: Floats,
    merged: Floats,
    members: Floats,
    stepped: bool,
    period: Floats,
    children: Floats,
    first: int,
) -> None:
    """Compute the means, factors and unnormalised log weights of the children from `first` on.

    A child is its member conditioned on the backward likelihood, or the smoothed component itself where
    there is only one member. If `stepped`, it then takes the member's RTS step.
    """
    x, member, updated, transition = new_gaussian(), new_gaussian(), new_gaussian(), new_backward_transition()
    for start in range(first, count(children), WIDTH):
        origins, parents = load(children, ORIGIN, start), load(children, PARENT, start)
        was_merged = gather(merged, MEMBER_COUNT, gather(smoothed, MODE, origins)) > 1.0
        gather_gaussian(smoothed, origins, x)
        log_weight = log(gather(members, WEIGHT, parents))
        if any_lane(was_merged):
            gather_gaussian(members, parents, member)
            log_likelihood = apply_backward_likelihood(smoothed, origins, period, member, updated)
            log_weight += select(was_merged, log_likelihood, 0.0)
            copy_where(was_merged, updated, x)
        if stepped:
            gather_transitions(members, parents, transition)
            rts_step(transition, period, x, x)
        else:
            for i in range(N):
                x.mean[i] = wrap(x.mean[i], period[i])
        store_gaussian(children, start, x)
        store(children, WEIGHT, start, log_weight)


@inlined
def _weigh_children(
    noise: CompiledNoise, smoothed: Floats, members: Floats, children: Floats, first: int, probability: Floats
) -> None:
    """Normalise the children from `first` on, so that those of a smoothed component sum to its weight.

    Also attach each child to the forward component from which its member came, and add its weight to the
    `probability` of the noise component that made that member.
    """
    first_sibling = first
    for c in range(first, count(children)):
        if c + 1 == count(children) or children[ORIGIN, c + 1] != children[ORIGIN, c]:
            normalise_log_weights(children, first_sibling, c + 1, smoothed[WEIGHT, int(children[ORIGIN, c])])
            first_sibling = c + 1
    for c in range(first, count(children)):
        member = int(children[PARENT, c])
        children[MODE, c] = members[ORIGIN, member]
        if members[NOISE_COMPONENT, member] >= 0:
            add_probability(noise, int(members[NOISE_COMPONENT, member]), children[WEIGHT, c], probability)
