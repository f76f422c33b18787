"""The predictive distribution of each row's observations, with their measurement noise."""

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
    summary = summarise_predictive(result, [(1 - level) / 2, (1 + level) / 2], stage)
    mean = summary.isel(summary=0).assign_attrs(long_name=f"{stage} mean of the observation")
    bounds = (
        summary.isel(summary=slice(1, None)).rename(summary="bound").assign_coords(bound=["lower", "upper"])
    )
    bounds.attrs = {"long_name": f"{stage} {100 * level:g}% interval of the observation"}
    return xr.Dataset({"mean": mean, "interval": bounds})


def summarise_predictive(
    result: xr.Dataset, q: list[float], stage: str, wanted: xr.DataArray | None = None
) -> xr.DataArray:
    """Compute the predictive mean and quantiles `q` of each observation, along `observation` and `summary`.

    The mean comes first. `wanted` is a mask of the rows to compute, by default all; the others are NaN. The
    stage "predicted" runs the filter again, and the others are read from the result.
    """
    model = lookup.get_model(result)
    stored = [] if stage == "predicted" else _get_stored_stage(result, stage)
    shape = len(model.observations), 1 + len(q)

    def summarise_block(
        rows: Rows, added: NDArray[np.bool_], mask: NDArray[np.bool_], *arrays: Floats
    ) -> Floats:
        """Summarise a block of tracks, from the stored stage's `arrays` or else by filtering it again."""
        tracks = stored_tracks(rows, added, model)
        if arrays:
            padded = build_mixtures(*arrays)
            modes = np.zeros(padded.weight.shape, np.int64)
        else:
            weight, mean, factor, modes = predicted_mixtures(model, tracks)
            padded = build_mixtures(mean[:, 0], weight, mean, factor)
        tracks = with_sensor_gaps(tracks)

        def summarise_group(mixture: RowMixtures, index: Index) -> Floats:
            """Summarise every observation on the block's rows `index`, whose states are `mixture`."""
            arguments = measurement_arguments(model, tracks, index)
            with np.errstate(all="ignore"):
                weights = _member_probabilities(model, arguments, modes[index, : mixture.weight.shape[1]])
                columns = range(len(model.observations))
                summaries = [_summarise_column(model, k, arguments, mixture, weights, q) for k in columns]
            return np.stack(summaries, axis=1)

        padded = padded._replace(weight=padded.weight * mask[:, None])
        terms = sum(1 if is_exact(model, m.component) else cubature.POINTS for m in model.measurement.members)
        return apply_by_size(summarise_group, padded, [np.arange(len(mask))], shape, cost=2 * terms)

    wanted = lookup.get_variable(result, "time").notnull() if wanted is None else wanted
    sizes: Any = dict(zip(("observation", "summary"), shape, strict=True))
    summary = rerun.apply_to_tracks(summarise_block, result, wanted, *stored, sizes=sizes, what="predictions")
    return summary.assign_coords(observation=list(model.observations))


def _get_stored_stage(result: xr.Dataset, stage: str) -> list[xr.DataArray]:
    """Return the variables of a stored stage, after checking that observations can be predicted from it."""
    stage = lookup.resolve_stage(result, stage)
    if lookup.get_model(result).measurement.switches:
        raise GmmfError(
            f"under switching.measurement, a further reading depends on the mode of each {stage} component. "
            'Give stage="predicted".'
        )
    lookup.check_unsliced(result, "state", "state2")
    check_posterior(result, stage)
    check_components(result, stage)
    return get_mixture_variables(result, stage)


def _member_probabilities(model: Model, arguments: list[Any], modes: NDArray[np.int64]) -> Floats:
    """Return the probability of each member of the measurement mixture, as (members, rows, components).

    `modes` is (rows, components): the mode of each of the state's components, on which switching weights
    depend. `arguments` are the rows' values for the model's expressions.
    """
    nodes = np.array(model.measurement.member_weights)
    values = model.program.evaluate_at(nodes.ravel().tolist(), arguments, None)
    table = np.stack([np.broadcast_to(value, len(modes)) for value in values], axis=1)
    table = table.reshape(-1, *nodes.shape)
    # An input can give invalid weights on a row with no observation, where the filter never checked them.
    valid = (table.min(axis=-1, keepdims=True) > -1e-5) & (abs(table.sum(axis=-1, keepdims=True) - 1) < 1e-5)
    table = np.where(valid, table.clip(0) / table.clip(0).sum(axis=-1, keepdims=True), np.nan)
    return np.moveaxis(table[np.arange(len(modes))[:, None], modes], -1, 0)


def _summarise_column(
    model: Model, column: int, arguments: list[Any], mixture: RowMixtures, weights: Floats, q: list[float]
) -> Floats:
    """Compute the mean and the quantiles `q` of observation number `column`, as (rows, 1 + len(q)).

    Its distribution is a sum over the members of the measurement mixture, with `weights` from
    `_member_probabilities`. A row is NaN where that is undefined, as without an input that it needs.
    """
    # With the other columns missing, a factor is this observation's marginal distribution.
    arguments = list(arguments)
    for k in range(len(model.observations)):
        arguments[model.arguments.observed_start + k] = 0.0 if k == column else np.nan
    members = [
        conditional_distribution(
            model, member.component, column, arguments, mixture._replace(weight=mixture.weight * weight)
        )
        for member, weight in zip(model.measurement.members, weights, strict=True)
    ]
    mean = np.sum([each.mean() for each in members], axis=0)
    brackets = np.array([[each.bracket(level) for each in members] for level in q])
    low, high = brackets[:, :, 0].min(axis=1), brackets[:, :, 1].max(axis=1)
    summary = np.full((len(mean), 1 + len(q)), np.nan)
    defined = np.flatnonzero(~np.isnan(mean) & np.isfinite(low + high).all(axis=0))
    if not len(defined):
        return summary
    summary[defined, 0] = mean[defined]
    normals = [each for each in members if isinstance(each, NormalTerms) and np.isinf(each.jumps()).all()]
    if len(normals) == len(members):
        period = model.spec.angles.get(model.observations[column], 0.0)
        summary[defined] = _summarise_normals(normals, defined, period, q)
    else:
        discrete = np.all([np.broadcast_to(each.is_discrete, len(mean))[defined] for each in members], axis=0)
        for search, mask in ((_discrete_quantile, discrete), (_continuous_quantile, ~discrete)):
            rows = defined[mask]
            for i, level in enumerate(q if len(rows) else []):
                summary[rows, 1 + i] = search(members, rows, level, low[i, rows], high[i, rows])
    return summary


def _summarise_normals(members: list[NormalTerms], rows: Index, period: float, q: list[float]) -> Floats:
    """Compute the mean and the quantiles `q` on `rows`, when every term is an uncensored normal.

    `period` is 0 unless the observation is an angle.
    """
    weight, centre, sd = (
        np.concatenate([getattr(each, name)[rows] for each in members], axis=1)
        for name in ("weight", "centre", "sd")
    )
    heaviest = weight.argmax(axis=1)[:, None]
    centre, sd = (np.where(weight > 0, a, np.take_along_axis(a, heaviest, 1)) for a in (centre, sd))
    mean = (weight * centre).sum(axis=1, keepdims=True)
    if period:
        radians = 2 * np.pi / period
        direction = np.angle((weight * np.exp(1j * radians * centre)).sum(axis=1, keepdims=True)) / radians
        offset = (weight * wrap(centre - direction, period)).sum(axis=1, keepdims=True)
        mean = wrap(direction + offset, period)
    mixture = RowMixtures(weight, centre[..., None], sd[..., None, None], mean, np.array([period]))
    return np.c_[mean, Marginal(mixture, 0).quantile(np.tile(q, (len(rows), 1)))]


def _cdf(members: list[ConditionalDistribution], y: Floats, rows: Index) -> Floats:
    """Return P(Y <= y) on `rows`, as the sum of the members' weighted cdfs."""
    return np.sum([each.cdf(y, rows) for each in members], axis=0)


def _discrete_quantile(
    members: list[ConditionalDistribution], rows: Index, q: float, low: Floats, high: Floats
) -> Floats:
    """Find the least count whose cdf reaches q on each of `rows`, between `low` and `high`.

    It bisects at the geometric mean, because a bracket may cover many orders of magnitude.
    """
    low, high = low.copy(), high.copy()
    while len(active := np.flatnonzero(high - low > 1e-12 * high)):
        middle = np.floor(np.sqrt(low[active] + 1) * np.sqrt(high[active] + 1) - 1)
        middle = middle.clip(low[active], high[active] - 1)
        reached = _cdf(members, middle, rows[active]) >= q
        low[active] = np.where(reached, low[active], middle + 1)
        high[active] = np.where(reached, middle, high[active])
    return high + 0.0  # Never -0.


def _continuous_quantile(
    members: list[ConditionalDistribution], rows: Index, q: float, low: Floats, high: Floats
) -> Floats:
    """Find the least value whose cdf reaches q on each of `rows`, between `low` and `high`.

    Where q falls within a jump of the cdf, at a censoring limit or an integer, the result is exactly that
    point.
    """
    quantiles = find_roots(lambda y, i: _cdf(members, y, rows[i]) - q, low, high)
    jumps = np.column_stack([np.round(quantiles), *(each.jumps()[rows] for each in members)])
    for y in jumps.T:
        if np.isfinite(y).any():
            in_jump = (_cdf(members, np.nextafter(y, -np.inf), rows) < q) & (q <= _cdf(members, y, rows))
            quantiles = np.where(in_jump, y, quantiles)
    return quantiles
