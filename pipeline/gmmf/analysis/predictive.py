"""The distribution of each row's observations, measurement noise included."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.analysis import cubature, lookup, rerun
from gmmf.analysis.conditional_distributions import (
    ConditionalDistribution,
    NormalTerms,
    conditional_distribution,
    is_exact,
)
from gmmf.analysis.marginal import Marginal
from gmmf.analysis.mixture import (
    RowMixtures,
    apply_by_size,
    build_mixtures,
    check_components,
    check_posterior,
    get_mixture_variables,
    wrap,
)
from gmmf.analysis.roots import Index, find_roots
from gmmf.array_types import Floats
from gmmf.engine.replay.prediction import predicted_mixtures
from gmmf.engine.replay.stored_rows import measurement_arguments, stored_tracks, with_sensor_gaps
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.tracks import Rows


def predict_observations(result: xr.Dataset, level: float = 0.95, *, stage: str = "predicted") -> xr.Dataset:
    """Predict each observation, with its measurement noise, on the data's rows and on forecast rows.

    Parameters
    ----------
    level : float, default 0.95
        The probability that the prediction interval holds.
    stage : {"predicted", "filtered", "smoothed"}, default "predicted"
        Under "predicted", each row is predicted from the rows before it. That runs the filter again, so it
        needs whole trajectories but no stored stage. The others predict a further reading at the row.

    Returns
    -------
    xarray.Dataset
        The `mean` of each observation at every row, and its equal-tailed `interval` along `bound`.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.filter("manoeuvre.csv", model.updated({"output.forecast": 5}))
    >>> result.gmmf.predict_observations(0.9)["interval"].dims
    ('trajectory', 'step', 'observation', 'bound')
    """
    lookup.check_level(level)
    found = predictive(result, [(1 - level) / 2, (1 + level) / 2], stage)
    mean = found.isel(summary=0).assign_attrs(long_name=f"{stage} mean of the observation")
    bounds = (
        found.isel(summary=slice(1, None)).rename(summary="bound").assign_coords(bound=["lower", "upper"])
    )
    bounds.attrs = {"long_name": f"{stage} {100 * level:g}% interval of the observation"}
    return xr.Dataset({"mean": mean, "interval": bounds})


def predictive(
    result: xr.Dataset, q: list[float], stage: str, wanted: xr.DataArray | None = None
) -> xr.DataArray:
    """Along `summary`, the mean and then the quantiles `q`. Only the rows `wanted` are worked out."""
    model = lookup.get_model(result)
    stored = [] if stage == "predicted" else _stored(result, model, lookup.resolve_stage(result, stage))
    shape = len(model.observations), 1 + len(q)

    def function(rows: Rows, added: NDArray[np.bool_], chosen: NDArray[np.bool_], *held: Floats) -> Floats:
        tracks = stored_tracks(rows, added, model)
        if held:
            padded = build_mixtures(*held)
            modes = np.zeros(padded.weight.shape, np.int64)
        else:
            weight, mean, factor, modes = predicted_mixtures(model, tracks)
            padded = build_mixtures(mean[:, 0], weight, mean, factor)
        tracks = with_sensor_gaps(tracks)

        def summarise(mixture: RowMixtures, at: Index) -> Floats:
            arguments = measurement_arguments(model, tracks, at)
            with np.errstate(all="ignore"):
                chances = _chances(model, arguments, modes[at, : mixture.weight.shape[1]])
                each = [_summary(model, k, arguments, mixture, chances, q) for k in range(shape[0])]
            return np.stack(each, axis=1)

        padded = padded._replace(weight=padded.weight * chosen[:, None])
        terms = sum(1 if is_exact(model, m.component) else cubature.POINTS for m in model.measurement.members)
        return apply_by_size(summarise, padded, [np.arange(len(chosen))], shape, cost=2 * terms)

    wanted = lookup.get_variable(result, "time").notnull() if wanted is None else wanted
    sizes: Any = dict(zip(("observation", "summary"), shape, strict=True))
    found = rerun.apply_to_tracks(function, result, wanted, *stored, sizes=sizes, what="predictions")
    return found.assign_coords(observation=list(model.observations))


def _stored(result: xr.Dataset, model: Model, stage: str) -> list[xr.DataArray]:
    if model.measurement.switches:
        raise GmmfError(
            f"under switching.measurement, a further reading depends on the mode of each {stage} component. "
            'Give stage="predicted".'
        )
    lookup.check_unsliced(result, "state", "state2")
    check_posterior(result, stage)
    check_components(result, stage)
    return get_mixture_variables(result, stage)


def _chances(model: Model, arguments: list[Any], modes: NDArray[np.int64]) -> Floats:
    """(member of the measurement, row, component): its probability, given the component's mode."""
    nodes = np.array(model.measurement.member_weights)
    values = model.program.evaluate_at(nodes.ravel().tolist(), arguments, None)
    table = np.stack([np.broadcast_to(value, len(modes)) for value in values], axis=1).reshape(
        -1, *nodes.shape
    )
    # An input can make weights that are none on a row whose measurement the filter never looked at.
    sound = (table.min(axis=-1, keepdims=True) > -1e-5) & (abs(table.sum(axis=-1, keepdims=True) - 1) < 1e-5)
    table = np.where(sound, table.clip(0) / table.clip(0).sum(axis=-1, keepdims=True), np.nan)
    return np.moveaxis(table[np.arange(len(modes))[:, None], modes], -1, 0)


def _summary(
    model: Model, column: int, arguments: list[Any], mixture: RowMixtures, chances: Floats, q: list[float]
) -> Floats:
    """(rows, 1 + len(q)). NaN where the measurement is undefined, as without an input that it needs."""
    # With the other columns missing, a factor is this observation's marginal law.
    arguments = list(arguments)
    for k in range(len(model.observations)):
        arguments[model.arguments.observed_start + k] = 0.0 if k == column else np.nan
    laws = [
        conditional_distribution(
            model, member.component, column, arguments, mixture._replace(weight=mixture.weight * chance)
        )
        for member, chance in zip(model.measurement.members, chances, strict=True)
    ]
    mean = np.sum([law.mean() for law in laws], axis=0)
    ends = np.array([[law.bracket(each) for law in laws] for each in q])
    low, high = ends[:, :, 0].min(axis=1), ends[:, :, 1].max(axis=1)
    found = np.full((len(mean), 1 + len(q)), np.nan)
    if not len(at := np.flatnonzero(~np.isnan(mean) & np.isfinite(low + high).all(axis=0))):
        return found
    found[at, 0] = mean[at]
    normals = [law for law in laws if isinstance(law, NormalTerms) and np.isinf(law.jumps()).all()]
    if len(normals) == len(laws):
        period = model.spec.angles.get(model.observations[column], 0.0)
        found[at] = _of_normals(normals, at, period, q)
    else:
        whole = np.all([np.broadcast_to(law.is_discrete, len(mean))[at] for law in laws], axis=0)
        for search, rows in ((_least_whole, at[whole]), (_least, at[~whole])):
            for i, each in enumerate(q if len(rows) else []):
                found[rows, 1 + i] = search(laws, rows, each, low[i, rows], high[i, rows])
    return found


def _of_normals(laws: list[NormalTerms], at: Index, period: float, q: list[float]) -> Floats:
    weight, centre, sd = (
        np.concatenate([getattr(law, name)[at] for law in laws], axis=1)
        for name in ("weight", "centre", "sd")
    )
    heaviest = weight.argmax(axis=1)[:, None]
    centre, sd = (np.where(weight > 0, each, np.take_along_axis(each, heaviest, 1)) for each in (centre, sd))
    mean = (weight * centre).sum(axis=1, keepdims=True)
    if period:
        turn = 2 * np.pi / period
        near = np.angle((weight * np.exp(1j * turn * centre)).sum(axis=1, keepdims=True)) / turn
        mean = wrap(near + (weight * wrap(centre - near, period)).sum(axis=1, keepdims=True), period)
    mixture = RowMixtures(weight, centre[..., None], sd[..., None, None], mean, np.array([period]))
    return np.c_[mean, Marginal(mixture, 0).quantile(np.tile(q, (len(at), 1)))]


def _cdf(laws: list[ConditionalDistribution], y: Floats, at: Index) -> Floats:
    return np.sum([law.cdf(y, at) for law in laws], axis=0)


def _least_whole(
    laws: list[ConditionalDistribution], at: Index, q: float, low: Floats, high: Floats
) -> Floats:
    """The least count whose cdf reaches q. The bracket is halved by ratio, since it may span many orders."""
    low, high = low.copy(), high.copy()
    while len(left := np.flatnonzero(high - low > 1e-12 * high)):
        middle = np.floor(np.sqrt(low[left] + 1) * np.sqrt(high[left] + 1) - 1).clip(
            low[left], high[left] - 1
        )
        reached = _cdf(laws, middle, at[left]) >= q
        low[left], high[left] = (
            np.where(reached, low[left], middle + 1),
            np.where(reached, middle, high[left]),
        )
    return high + 0.0  # Never -0.


def _least(laws: list[ConditionalDistribution], at: Index, q: float, low: Floats, high: Floats) -> Floats:
    """The least value whose cdf reaches q, exactly so where that is at a jump."""
    found = find_roots(lambda y, i: _cdf(laws, y, at[i]) - q, low, high)
    for y in np.concatenate([np.round(found)[:, None], *(law.jumps()[at] for law in laws)], axis=1).T:
        if np.isfinite(y).any():
            found = np.where(
                (_cdf(laws, np.nextafter(y, -np.inf), at) < q) & (q <= _cdf(laws, y, at)), y, found
            )
    return found
