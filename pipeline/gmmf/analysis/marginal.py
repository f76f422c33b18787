"""The distribution of one state: probabilities, quantiles and modes of mixtures on a line or a circle."""

import numpy as np
import scipy

from gmmf.analysis.mixture import UNIFORM_SD, RowMixtures, count_turns, wrap
from gmmf.analysis.roots import Index, find_roots, mixture_quantiles
from gmmf.array_types import Floats

_PROBE_OFFSETS = np.linspace(-1.1, 1.1, 24)
"""Where to look for modes around each component, in its standard deviations.

A mixture is concave only within one standard deviation of some component, so every mode lies there.
"""


class Marginal:
    """The distribution of state `i` under each row's mixture. Arguments and results are (rows, values).

    A component of zero variance is a point mass. An angle has a wrapped normal mixture, which runs over one
    period from `start`, the point opposite its mean. Its `count` components are followed by copies of them on
    each other turn that matters.
    """

    def __init__(self, mixture: RowMixtures, i: int) -> None:
        """Take state `i` of each component, and copy an angle's components onto the neighbouring turns."""
        self.period = period = mixture.periods[i]
        self.weight, self.mean = mixture.weight, mixture.mean[..., i]
        self.sd = np.sqrt(np.einsum("rkj,rkj->rk", mixture.factor[..., i], mixture.factor[..., i]))
        self.count = self.weight.shape[1]
        self.start = np.full((len(self.weight), 1), -np.inf)
        if period:
            self.start = mixture.centre[:, i, None] - period / 2
            turns = count_turns(self.sd, period).max()
            shifts = period * np.r_[0 : turns + 2, -turns:0]
            self.mean = np.concatenate([self.to_range(self.mean) + shift for shift in shifts], axis=1)
            self.weight = np.tile(self.weight, len(shifts))
            self.sd = np.tile(np.minimum(self.sd, UNIFORM_SD * period), len(shifts))

    def to_range(self, x: Floats) -> Floats:
        """Shift an angle by whole periods into [start, start + period). Other states are unchanged."""
        return x - self.period * np.floor((x - self.start) / self.period) if self.period else x

    def cdf(self, x: Floats) -> Floats:
        """Return P(state <= x). For an angle, the probability accumulates from `start`."""
        return self._mass(self.start, self.to_range(x))

    def probability(self, lower: Floats, upper: Floats) -> Floats:
        """Return P(lower <= state <= upper). For an angle, the arc runs upwards from lower to upper."""
        if not self.period:
            return np.where(upper < lower, 0.0, self._mass(lower, upper))
        with np.errstate(invalid="ignore"):
            first, last = self.to_range(lower), self.to_range(upper)
            mass = self._mass(first, np.where(last < first, last + self.period, last))
        return np.where(upper - lower >= self.period, 1.0, mass)

    def quantile(self, q: Floats) -> Floats:
        """Return the least x whose cdf reaches q, for 0 < q < 1.

        The fast solver is tried first. Angles, and whatever it leaves as NaN, go to a bracketing search.
        """
        x = np.full(q.shape, np.nan) if self.period else mixture_quantiles(self.weight, self.mean, self.sd, q)
        if not np.isnan(x).any():
            return x
        if self.period:
            low, high = (np.broadcast_to(end, q.shape) for end in (self.start, self.start + self.period))
        else:
            bounds = self.mean[:, None] + self.sd[:, None] * scipy.special.ndtri(q)[..., None]
            low, high = bounds.min(axis=-1), bounds.max(axis=-1)
        low, high = (np.where(np.isnan(x), end, x) for end in (low, high))
        rows, wanted = np.repeat(np.arange(len(q)), q.shape[1]), q.ravel()

        def cdf_minus_q(trial: Floats, index: Index) -> Floats:
            """Return the cdf at `trial` less the wanted probability, for the searches numbered `index`."""
            return self._mass(self.start[rows[index]], trial[:, None], rows[index])[:, 0] - wanted[index]

        x = find_roots(cdf_minus_q, low.ravel(), high.ravel()).reshape(q.shape)
        # A quantile within the jump at a point mass is exactly that point.
        for k in np.flatnonzero((self.sd[:, : self.count] == 0).any(axis=0)):
            point = self.mean[:, k, None]
            in_jump = (self._mass(self.start, np.nextafter(point, -np.inf)) < q) & (q <= self.cdf(point))
            x = np.where(in_jump, point, x)
        return x

    def modes(self, slots: int) -> Floats:
        """Find up to `slots` local maxima of each row's density, highest first.

        They are bracketed by sign changes of the slope between probe points around the components. The result
        is (rows, slots, 2): each mode's location and density, or NaN in a slot to spare. A point mass has
        infinite density.
        """
        mean, sd = self.mean[:, : self.count], self.sd[:, : self.count]
        probes = self.to_range((mean[..., None] + sd[..., None] * _PROBE_OFFSETS).reshape(len(mean), -1))
        probes = np.sort(probes, axis=1)
        if self.period:
            probes = np.concatenate([probes, probes[:, :1] + self.period], axis=1)
        slopes = np.stack([self._slope(x, slice(None)) for x in probes.T], axis=1)
        if self.period:
            slopes[:, -1] = slopes[:, 0]
        rows, left = np.nonzero((slopes[:, :-1] > 0) & (slopes[:, 1:] <= 0))
        location = find_roots(
            lambda x, index: -self._slope(x, rows[index]), probes[rows, left], probes[rows, left + 1]
        )
        height = np.exp(scipy.special.logsumexp(self._log_terms(location, rows)[0], axis=1))

        # A component too narrow for the probes to tell apart counts as a point mass.
        point_rows, k = np.nonzero((mean + sd / 16 == mean) & (self.weight[:, : self.count] > 0))
        points = np.unique(np.c_[point_rows, mean[point_rows, k]], axis=0)
        for row, point in points[sd.any(axis=1)[points[:, 0].astype(int)]]:
            height[(rows == row) & (np.abs(location - point) <= 32 * np.abs(np.spacing(point)))] = np.nan
        smooth = ~np.isnan(height)
        rows = np.r_[rows[smooth], points[:, 0].astype(int)]
        location, height = (
            np.r_[location[smooth], points[:, 1]],
            np.r_[height[smooth], np.full(len(points), np.inf)],
        )

        order = np.lexsort((-height, rows))
        rows, peaks = rows[order], np.c_[location, height][order]
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        modes = np.full((len(mean), slots, 2), np.nan)
        modes[rows[rank < slots], rank[rank < slots]] = peaks[rank < slots]
        if self.period:
            centre = self.start + self.period / 2
            modes[..., 0] = centre + wrap(modes[..., 0] - centre, self.period)
        return modes

    def _mass(self, lower: Floats, upper: Floats, rows: Index | slice = slice(None)) -> Floats:
        """Return the probability of [lower, upper] on the real line, for the mixtures of `rows`."""
        mean, sd = self.mean[rows, None], self.sd[rows, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            a, b = (lower[..., None] - mean) / sd, (upper[..., None] - mean) / sd
        if not sd.all():
            a = np.where((sd == 0) & (lower[..., None] == mean), -np.inf, a)
            b = np.where((sd == 0) & (upper[..., None] == mean), np.inf, b)
        # Mirroring the upper tail keeps small probabilities from cancelling to zero.
        sign = np.where(a > 0, -1.0, 1.0)
        masses = np.abs(scipy.special.ndtr(sign * b) - scipy.special.ndtr(sign * a))
        return np.minimum((self.weight[rows, None] * masses).sum(axis=-1), 1.0)

    def _log_terms(self, x: Floats, rows: Index | slice) -> tuple[Floats, Floats]:
        """Return each component's log weighted density and that log's derivative, at one x for each row.

        Both are (rows, components). A point mass gets -inf and 0.
        """
        sd = np.where(self.sd[rows] > 0, self.sd[rows], np.inf)
        z = (x[:, None] - self.mean[rows]) / sd
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self.weight[rows] / sd / np.sqrt(2 * np.pi)) - z * z / 2, -z / sd

    def _slope(self, x: Floats, rows: Index | slice) -> Floats:
        """Return the density's derivative at one x for each row, scaled so that it cannot underflow."""
        terms, slopes = self._log_terms(x, rows)
        with np.errstate(invalid="ignore"):
            return (np.exp(terms - terms.max(axis=1, keepdims=True)) * slopes).sum(axis=1)
