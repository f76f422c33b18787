"""Adding a model's blocks up into the states, prior, process and measurement that could have been typed."""

from typing import Any

from gmmf.distributions import DISTRIBUTIONS
from gmmf.distributions.records import LinkDistribution
from gmmf.errors import ModelError
from gmmf.model import limits, schema
from gmmf.model.blocks import KINDS, BlockTerms, Entries, Given
from gmmf.model.expression import suggest_name

VAGUE, VAGUE_ON_A_LOG_SCALE = 1e6, 10.0
"""Prior standard deviations."""
_FORMS = ("matrix", "function", "drift", "derivative", "offset", "cov", "sqrt_cov", "diffusion")


def assembled(spec: schema.ModelSpec) -> schema.ModelSpec:
    if not spec.block:
        for key in ("states", "prior", "process"):
            if not getattr(spec, key):
                raise ModelError(f"{key}: it is missing. Add it.")
        return spec
    if spec.states:
        raise ModelError("states: the blocks name them. Remove it.")
    whole, definitions = (
        BlockTerms([], {}, {}, {name: {} for name in spec.observations}),
        dict(spec.definitions),
    )
    means: list[Any] = []
    linked = any(isinstance(DISTRIBUTIONS[each.distribution], LinkDistribution) for each in spec.measurement)
    for number, block in enumerate(spec.block):
        if block.kind not in KINDS:
            raise ModelError(
                f"block[{number}].kind: {block.kind!r} is unknown. {suggest_name(block.kind, KINDS)}"
            )
        given = Given(number, block, spec.observations, definitions)
        part = KINDS[block.kind](given)
        if given.unused:
            raise ModelError(
                f"{given.key}.{min(given.unused)}: a {block.kind} block has no such key. Remove it."
            )
        if twice := [name for name in part.states if name in whole.states]:
            raise ModelError(f"{given.key}: another block has a state {twice[0]!r}. Give this one a name.")
        means += _prior(given, part, linked, whole)
        _append(whole, part)
        if len(whole.states) > limits.STATES:
            raise ModelError(
                f"{given.key}: the blocks pass {limits.STATES} states. Use fewer, or fewer harmonics."
            )
    size = len(whole.states)
    signal = [[whole.signal[name].get(k, 0) for k in range(size)] for name in spec.observations]
    inputs = [*spec.inputs, *(name for block in spec.block for name in block.inputs or ())]
    changes = {
        "states": whole.states,
        "inputs": [*spec.inputs, *dict.fromkeys(name for name in inputs if name not in spec.inputs)],
        "definitions": definitions,
        "prior": spec.prior or [schema.PriorSection(mean=means, cov=_symmetric(whole.prior_cov, size))],
        "process": [
            _process(j, each, whole) for j, each in enumerate(spec.process or [schema.ProcessSection()])
        ],
        "measurement": [
            each
            if (each.matrix, each.function, each.log_density) != (None,) * 3
            else each.model_copy(update={"matrix": signal})
            for each in spec.measurement
        ],
    }
    return spec.model_copy(update=changes)


def _prior(given: Given, part: BlockTerms, linked: bool, before: BlockTerms) -> list[Any]:
    """Complete the part's prior covariance, and return its mean."""
    size = len(part.states)
    means: list[Any] = [0] * size
    for at, name in part.starts_at.items():
        if not linked and name.isidentifier() and name not in before.starts_at.values():
            # A track with no value at all has nothing to start from, and needs nothing.
            means[at] = f"where(isnan(first({name})), 0, first({name}))"
    vague = (VAGUE_ON_A_LOG_SCALE if linked else VAGUE) ** 2
    part.prior_cov = {(i, i): vague for i in range(size)} | part.prior_cov
    if given.block.prior_sd is not None:
        part.prior_cov = {(i, i): f"{sd}**2" for i, sd in enumerate(_each(given, "prior_sd", part))}
    return means if given.block.prior_mean is None else _each(given, "prior_mean", part)


def _each(given: Given, key: str, part: BlockTerms) -> list[str]:
    values = getattr(given.block, key)
    values = values if isinstance(values, list) else [values] * len(part.states)
    if len(values) != len(part.states):
        raise ModelError(
            f"{given.key}.{key}: it has {len(values)} entries. Give one for each of {', '.join(part.states)}."
        )
    return [given.define(f"{key}{i}", value) for i, value in enumerate(values)]


def _append(whole: BlockTerms, part: BlockTerms) -> None:
    at = len(whole.states)
    whole.states += part.states
    for name in ("matrix", "cov", "prior_cov"):
        getattr(whole, name).update(
            {(at + i, at + k): value for (i, k), value in getattr(part, name).items()}
        )
    for name in ("function", "starts_at"):
        getattr(whole, name).update({at + i: value for i, value in getattr(part, name).items()})
    for name, amounts in part.signal.items():
        whole.signal[name] |= {at + k: amount for k, amount in amounts.items()}


def _process(j: int, given: schema.ProcessSection, whole: BlockTerms) -> schema.ProcessSection:
    if typed := [key for key in _FORMS if getattr(given, key) is not None]:
        raise ModelError(f"process[{j}].{typed[0]}: the blocks make it. To widen their noise, give scale.")
    size = len(whole.states)
    changes: dict[str, Any] = {"cov": _symmetric(whole.cov, size)}
    if whole.function:
        linear = (
            " + ".join(f"({value})*{whole.states[k]}" for (row, k), value in whole.matrix.items() if row == i)
            for i in range(size)
        )
        changes["function"] = [whole.function.get(i, text) for i, text in enumerate(linear)]
    else:
        changes["matrix"] = [[whole.matrix.get((i, k), 0) for k in range(size)] for i in range(size)]
    return given.model_copy(update=changes)


def _symmetric(upper: Entries, size: int) -> list[list[Any]]:
    return [[upper.get((min(i, k), max(i, k)), 0) for k in range(size)] for i in range(size)]
