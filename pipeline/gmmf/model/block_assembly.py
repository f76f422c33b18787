"""Expanding a model's `[[block]]`s into the states, prior, process and measurement that they stand for."""

from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits, schema
from gmmf.model.block_prior import BlockPrior
from gmmf.model.blocks import BLOCK_BUILDERS, BlockKeys, BlockTerms, SparseMatrix
from gmmf.model.expression import suggest_name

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
    block_inputs = dict.fromkeys(name for block in spec.block for name in block.inputs or ())
    inputs = [*spec.inputs, *(name for name in block_inputs if name not in spec.inputs)]
    prior = BlockPrior(spec, inputs, definitions)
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
        prior.add(keys, terms)
        total.append(terms)
        if len(total.states) > limits.STATES:
            raise ModelError(
                f"{keys.path}: the blocks pass {limits.STATES} states. Use fewer, or fewer harmonics."
            )
    size = len(total.states)
    loadings = [[total.loadings.get((name, k), 0) for k in range(size)] for name in spec.observations]
    processes = spec.process or [schema.ProcessSection()]
    changes = {
        "states": total.states,
        "inputs": inputs,
        "definitions": definitions,
        "prior": spec.prior
        or [schema.PriorSection(mean=prior.means, cov=_symmetric(prior.covariance(), size))],
        "process": [_complete_process(j, section, total) for j, section in enumerate(processes)],
        "measurement": [
            section.model_copy(update={"matrix": loadings}) if section.takes_block_loadings else section
            for section in spec.measurement
        ],
    }
    return spec.model_copy(update=changes)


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
