"""The default settings that depend on the kind of process that a model has."""

from gmmf.model.components import NoiseMixture
from gmmf.model.schema import ModelSpec, StageReductionSection


def adapt_defaults(spec: ModelSpec, process: NoiseMixture) -> ModelSpec:
    """Return `spec` with other defaults for a process that has state-dependent noise or heavy tails.

    The ordinary defaults would lose the effects that those are used for. Explicit settings are kept.
    """
    nonlinear, reduction = spec.nonlinear, spec.reduction
    has_varying_noise = any(member.component.noise_function for member in process.members)
    if has_varying_noise and "split" not in nonlinear.model_fields_set:
        # Only a split mixture can learn a state from the size of the noise that the state causes.
        nonlinear = nonlinear.model_copy(update={"split": "adaptive"})
    if process.heavy_tailed:
        # The tails have little weight until an observation favours them, so they must survive the merging
        # that follows the prediction.
        stage, cap = reduction.predicted or StageReductionSection(), reduction.max_components
        changes = {
            "max_components": stage.max_components or min(3 * cap, max(cap, 96)),
            "threshold": reduction.threshold * 1e-4 if stage.threshold is None else stage.threshold,
        }
        reduction = reduction.model_copy(update={"predicted": stage.model_copy(update=changes)})
    return spec.model_copy(update={"nonlinear": nonlinear, "reduction": reduction})
