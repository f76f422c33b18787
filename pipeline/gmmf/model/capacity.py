"""The most components that one step of a model can make, for which the kernels' arrays are sized."""

from typing import TYPE_CHECKING

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.components import NoiseMixture

if TYPE_CHECKING:
    from gmmf.model.model import Model


def split_capacity(model: "Model", mixture: NoiseMixture, count: int) -> int:
    """Return the most components into which `count` are split before `mixture` is applied to them."""
    split = model.spec.nonlinear.split
    if not mixture.nonlinear or split == "none":
        return count
    return max(count, model.spec.nonlinear.max_pieces) if split == "adaptive" else count * split


def candidate_capacity(model: "Model", mixture: NoiseMixture, count: int) -> int:
    """Return the most components that applying `mixture` to `count` can give, before any reduction."""
    count = split_capacity(model, mixture, count)
    by_quadrature = sum(bool(member.component.factors) for member in mixture.members)
    return count * len(mixture.members) + by_quadrature * extra_quadrature_slots(model, count)


def extra_quadrature_slots(model: "Model", count: int) -> int:
    """Return how many components quadrature may add to `count`, for each member of the measurement."""
    return max(min(2 * count, 32) // len(model.measurement.members), 10)


def check_capacity(model: "Model") -> None:
    """Raise an error if a step could make more components than a reduction can take."""
    slots = model.component_slots(smooth=True)
    for mixture in (model.process, model.measurement):
        candidates = candidate_capacity(model, mixture, slots)
        if candidates > limits.CANDIDATES:
            raise ModelError(
                f"reduction.max_components: each {mixture.key} step could make {candidates} components, "
                f"past the limit of {limits.CANDIDATES}. Lower it, or split into fewer pieces."
            )
