"""Expanding a model's `[[block]]`s into the states, prior, process and measurement that they stand for."""

from typing import Any

from gmmf.distributions import DISTRIBUTIONS
from gmmf.distributions.records import LinkDistribution
from gmmf.errors import ModelError
from gmmf.model import limits, schema
from gmmf.model.blocks import BLOCK_BUILDERS, BlockKeys, BlockTerms, SparseMatrix
from gmmf.model.expression import suggest_name
from gmmf.plurals import format_count

_VAGUE_SD, _VAGUE_SD_UNDER_LINK = 1e6, 10.0
"""The default prior standard deviation of a state. Under a link, as for counts, states are on a log scale."""
_PROCESS_KEYS = ("matrix", "function", "drift", "derivative", "offset", "cov", "sqrt_cov", "diffusion")


def expand_blocks(spec: schema.ModelSpec) -> schema.ModelSpec:
    """Return `spec` with the keys that its blocks supply. A model without blocks must have given them.

    The blocks' states are concatenated, so their matrices are block diagonal and their effects add up.
    """
    if not spec.block:
        for key in ("states", "prior", "process"):
            if not getattr(spec, key):
                raise ModelError(f"{key}: it is missing. Add it.")
        return spec
    if spec.states:
        raise ModelError("states: the blocks name them. Remove it.")
    total, definitions = BlockTerms([], {}, {}, {}), dict(spec.definitions)
    means: list[Any] = []
    records = [DISTRIBUTIONS[section.distribution] for section in spec.measurement]
    has_link = any(isinstance(record, LinkDistribution) for record in records)
    for index, block in enumerate(spec.block):
        keys = BlockKeys(index, block, spec.observations, definitions)
        if block.kind not in BLOCK_BUILDERS:
            hint = suggest_name(block.kind, BLOCK_BUILDERS)
            raise ModelError(f"{keys.path}.kind: {block.kind!r} is unknown. {hint}")
        terms = BLOCK_BUILDERS[block.kind](keys)
        if keys.unused:
            raise ModelError(
                f"{keys.path}.{min(keys.unused)}: a {block.kind} block has no such key. Remove it."
            )
        if repeated := [name for name in terms.states if name in total.states]:
            raise ModelError(f"{keys.path}: another block has a state {repeated[0]!r}. Give this one a name.")
        means += _complete_prior(keys, terms, has_link, total)
        total.append(terms)
        if len(total.states) > limits.STATES:
            raise ModelError(
                f"{keys.path}: the blocks pass {limits.STATES} states. Use fewer, or fewer harmonics."
            )
    size = len(total.states)
    loadings = [[total.loadings.get((name, k), 0) for k in range(size)] for name in spec.observations]
    block_inputs = dict.fromkeys(name for block in spec.block for name in block.inputs or ())
    processes = spec.process or [schema.ProcessSection()]
    changes = {
        "states": total.states,
        "inputs": [*spec.inputs, *(name for name in block_inputs if name not in spec.inputs)],
        "definitions": definitions,
        "prior": spec.prior or [schema.PriorSection(mean=means, cov=_symmetric(total.prior_cov, size))],
        "process": [_complete_process(j, section, total) for j, section in enumerate(processes)],
        "measurement": [
            section.model_copy(update={"matrix": loadings})
            if section.matrix is None and section.function is None and section.log_density is None
            else section
            for section in spec.measurement
        ],
    }
    return spec.model_copy(update=changes)


def _complete_prior(keys: BlockKeys, terms: BlockTerms, has_link: bool, earlier: BlockTerms) -> list[Any]:
    """Fill in a block's prior covariance in `terms`, and return its prior mean.

    By default the prior is vague, with mean 0. A level or position starts at its observation's first value,
    unless a state of the `earlier` blocks already does, or the measurement has a link.
    """
    size = len(terms.states)
    means: list[Any] = [0] * size
    for index, name in terms.starts_at.items():
        if not has_link and name.isidentifier() and name not in earlier.starts_at.values():
            # A track with no value at all has nothing to start from, and needs nothing.
            means[index] = f"where(isnan(first({name})), 0, first({name}))"
    variance = (_VAGUE_SD_UNDER_LINK if has_link else _VAGUE_SD) ** 2
    terms.prior_cov = {(i, i): variance for i in range(size)} | terms.prior_cov
    if keys.block.prior_sd is not None:
        sds = _define_per_state(keys, "prior_sd", terms.states)
        terms.prior_cov = {(i, i): f"{sd}**2" for i, sd in enumerate(sds)}
    return means if keys.block.prior_mean is None else _define_per_state(keys, "prior_mean", terms.states)


def _define_per_state(keys: BlockKeys, key: str, states: list[str]) -> list[str]:
    """Define a block's value of `key` for each of its states, and return the definitions' names."""
    values = getattr(keys.block, key)
    values = values if isinstance(values, list) else [values] * len(states)
    if len(values) != len(states):
        raise ModelError(
            f"{keys.path}.{key}: it has {format_count(len(values), 'entry', 'entries')}. "
            f"Give one for each of {', '.join(states)}."
        )
    return [keys.define(f"{key}{i}", value) for i, value in enumerate(values)]


def _complete_process(j: int, section: schema.ProcessSection, total: BlockTerms) -> schema.ProcessSection:
    """Return process component `j` with the blocks' covariance, and their matrix or nonlinear function."""
    if conflicts := [key for key in _PROCESS_KEYS if getattr(section, key) is not None]:
        raise ModelError(
            f"process[{j}].{conflicts[0]}: the blocks make it. To widen their noise, give scale."
        )
    size = len(total.states)
    changes: dict[str, Any] = {"cov": _symmetric(total.cov, size)}
    if total.function:
        linear = (
            " + ".join(f"({value})*{total.states[k]}" for (row, k), value in total.matrix.items() if row == i)
            for i in range(size)
        )
        changes["function"] = [total.function.get(i, text) for i, text in enumerate(linear)]
    else:
        changes["matrix"] = [[total.matrix.get((i, k), 0) for k in range(size)] for i in range(size)]
    return section.model_copy(update=changes)


def _symmetric(upper: SparseMatrix, size: int) -> list[list[Any]]:
    """Return the rows of the symmetric matrix whose upper triangle is `upper`."""
    return [[upper.get((min(i, k), max(i, k)), 0) for k in range(size)] for i in range(size)]
