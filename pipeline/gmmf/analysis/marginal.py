"""The distribution of one state: probabilities, quantiles and modes of mixtures on a line or a circle."""

import numpy as np
import scipy

from gmmf.analysis.mixture import WIDEST, RowMixtures, turns, wrap
from gmmf.analysis.roots import Index, normal_quantiles, roots
from gmmf.array_types import Floats

_PROBES = np.linspace(-1.1, 1.1, 24)
"""A mixture is concave only within one standard deviation of some component, so every mode lies there."""


class Marginal:
    """State `i` of each row's mixture. Arguments and results are (rows, values).

    A component of zero variance is a point mass. An angle has a copy of its components on each turn that
    matters, and its distribution runs over one period from `start`, the point opposite its mean.
    """

    def __init__(self, mixture: RowMixtures, i: int) -> None:
        self.period = period = mixture.periods[i]
        self.weight, self.mean = mixture.weight, mixture.mean[..., i]
        self.sd = np.sqrt(np.einsum("rkj,rkj->rk", mixture.factor[..., i], mixture.factor[..., i]))
        self.count = self.weight.shape[1]
        self.start = np.full((len(self.weight), 1), -np.inf)
        if period:
            self.start = mixture.centre[:, i, None] - period / 2
            reach = turns(self.sd, period).max()
            shifts = period * np.r_[0 : reach + 2, -reach:0]
            self.mean = np.concatenate([self.within_turn(self.mean) + shift for shift in shifts], axis=1)
            self.weight = np.tile(self.weight, len(shifts))
            self.sd = np.tile(np.minimum(self.sd, WIDEST * period), len(shifts))

    def within_turn(self, x: Floats) -> Floats:
        return x - self.period * np.floor((x - self.start) / self.period) if self.period else x

    def cdf(self, x: Floats) -> Floats:
        return self._mass(self.start, self.within_turn(x))

    def probability(self, lower: Floats, upper: Floats) -> Floats:
        """Of lower <= x <= upper; for an angle, of the arc that runs upwards from lower to upper."""
        if not self.period:
            return np.where(upper < lower, 0.0, self._mass(lower, upper))
        with np.errstate(invalid="ignore"):
            first, last = self.within_turn(lower), self.within_turn(upper)
            mass = self._mass(first, np.where(last < first, last + self.period, last))
        return np.where(upper - lower >= self.period, 1.0, mass)

    def quantile(self, q: Floats) -> Floats:
        """The least x whose cdf reaches q, for 0 < q < 1."""
        found = (
            np.full(q.shape, np.nan) if self.period else normal_quantiles(self.weight, self.mean, self.sd, q)
        )
        if not np.isnan(found).any():
            return found
        if self.period:
            low, high = (np.broadcast_to(end, q.shape) for end in (self.start, self.start + self.period))
        else:
            each = self.mean[:, None] + self.sd[:, None] * scipy.special.ndtri(q)[..., None]
            low, high = each.min(axis=-1), each.max(axis=-1)
        low, high = (np.where(np.isnan(found), end, found) for end in (low, high))
        rows, wanted = np.repeat(np.arange(len(q)), q.shape[1]), q.ravel()

        def excess(x: Floats, at: Index) -> Floats:
            return self._mass(self.start[rows[at]], x[:, None], rows[at])[:, 0] - wanted[at]

        found = roots(excess, low.ravel(), high.ravel()).reshape(q.shape)
        for k in np.flatnonzero((self.sd[:, : self.count] == 0).any(axis=0)):
            point = self.mean[:, k, None]
            jumps = (self._mass(self.start, np.nextafter(point, -np.inf)) < q) & (q <= self.cdf(point))
            found = np.where(jumps, point, found)
        return found

    def modes(self, slots: int) -> Floats:
        """(rows, slots, 2): the place and density of each local maximum, highest first, then NaN."""
        mean, sd = self.mean[:, : self.count], self.sd[:, : self.count]
        probes = self.within_turn((mean[..., None] + sd[..., None] * _PROBES).reshape(len(mean), -1))
        probes = np.sort(probes, axis=1)
        if self.period:
            probes = np.concatenate([probes, probes[:, :1] + self.period], axis=1)
        slopes = np.stack([self._slope(x, slice(None)) for x in probes.T], axis=1)
        if self.period:
            slopes[:, -1] = slopes[:, 0]
        rows, left = np.nonzero((slopes[:, :-1] > 0) & (slopes[:, 1:] <= 0))
        place = roots(lambda x, at: -self._slope(x, rows[at]), probes[rows, left], probes[rows, left + 1])
        height = np.exp(scipy.special.logsumexp(self._log_terms(place, rows)[0], axis=1))

        # A component too narrow for the probes to tell apart counts as a point mass.
        point_rows, k = np.nonzero((mean + sd / 16 == mean) & (self.weight[:, : self.count] > 0))
        points = np.unique(np.c_[point_rows, mean[point_rows, k]], axis=0)
        for row, point in points[sd.any(axis=1)[points[:, 0].astype(int)]]:
            height[(rows == row) & (np.abs(place - point) <= 32 * np.abs(np.spacing(point)))] = np.nan
        smooth = ~np.isnan(height)
        rows = np.r_[rows[smooth], points[:, 0].astype(int)]
        place, height = (
            np.r_[place[smooth], points[:, 1]],
            np.r_[height[smooth], np.full(len(points), np.inf)],
        )

        order = np.lexsort((-height, rows))
        rows, peaks = rows[order], np.c_[place, height][order]
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        found = np.full((len(mean), slots, 2), np.nan)
        found[rows[rank < slots], rank[rank < slots]] = peaks[rank < slots]
        if self.period:
            centre = self.start + self.period / 2
            found[..., 0] = centre + wrap(found[..., 0] - centre, self.period)
        return found

    def _mass(self, lower: Floats, upper: Floats, rows: Index | slice = slice(None)) -> Floats:
        mean, sd = self.mean[rows, None], self.sd[rows, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            a, b = (lower[..., None] - mean) / sd, (upper[..., None] - mean) / sd
        if not sd.all():
            a = np.where((sd == 0) & (lower[..., None] == mean), -np.inf, a)
            b = np.where((sd == 0) & (upper[..., None] == mean), np.inf, b)
        # Mirroring the upper tail keeps small probabilities from cancelling to zero.
        side = np.where(a > 0, -1.0, 1.0)
        each = np.abs(scipy.special.ndtr(side * b) - scipy.special.ndtr(side * a))
        return np.minimum((self.weight[rows, None] * each).sum(axis=-1), 1.0)

    def _log_terms(self, x: Floats, rows: Index | slice) -> tuple[Floats, Floats]:
        """Each component's log weighted density at one x a row, and its slope. Point masses have neither."""
        sd = np.where(self.sd[rows] > 0, self.sd[rows], np.inf)
        z = (x[:, None] - self.mean[rows]) / sd
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self.weight[rows] / sd / np.sqrt(2 * np.pi)) - z * z / 2, -z / sd

    def _slope(self, x: Floats, rows: Index | slice) -> Floats:
        """A positive multiple of the density's slope, which does not underflow."""
        terms, slopes = self._log_terms(x, rows)
        with np.errstate(invalid="ignore"):
            return (np.exp(terms - terms.max(axis=1, keepdims=True)) * slopes).sum(axis=1)
