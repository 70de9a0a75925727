"""When and where the correlations of two conditions differ."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stancorr.inputs.recording import listing
from stancorr.types import Array

from .dynamic_fit import DynamicFit
from .summaries import Band, check_prob, sorted_quantile, spans
from .tables import cell_table, pick_pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_PANELS = 6


def compare(
    fit_a: DynamicFit,
    fit_b: DynamicFit,
    *,
    names: tuple[str, str] = ("A", "B"),
    prob: float = 0.95,
) -> "Comparison":
    """The posterior of the first fit's correlations minus the second's.

    The fits must come from separate trials, and share their channels and times. They may share
    a seed. ``names`` label the figures, and ``prob`` is the probability of every band.
    """
    return Comparison(fit_a, fit_b, names, prob)


class Comparison:
    """The difference between two fits' correlations. Made by `compare`."""

    def __init__(
        self, fit_a: DynamicFit, fit_b: DynamicFit, names: tuple[str, str], prob: float
    ) -> None:
        check_prob(prob)
        if isinstance(names, str) or len(names) != 2:
            raise ValueError(f'names must be two labels, like ("left", "right"), not {names!r}.')
        self.fits, self.names, self.prob = (fit_a, fit_b), (str(names[0]), str(names[1])), prob
        self._columns = _align(fit_a, fit_b)
        self._pointwise, self._simultaneous, self._noise = _summarise(
            fit_a._draws("corr"), fit_b._draws("corr"), self._columns, prob
        )

    def difference(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """The table of differences: time, a, b, mean, lower, upper.

        A pointwise band holds at each time by itself. A simultaneous band holds for a pair's
        whole curve at once, and is the one to use when searching over time.
        """
        bands = self._simultaneous if simultaneous else self._pointwise
        return cell_table(self.fits[0]._variable("corr"), bands._asdict())

    def intervals(self, *, simultaneous: bool = True) -> pd.DataFrame:
        """The stretches where a pair's band excludes zero: a, b, start, end, peak_time, peak.

        Both ends are included, and ``peak`` is the mean difference of largest size.
        """
        times, pairs = self.fits[0].times, self.fits[0]._pair_names()
        signs, mean = self._signs(simultaneous), self._pointwise.mean
        found = []
        for pair in np.flatnonzero(signs.any(axis=0)):
            edges = np.flatnonzero(np.diff(signs[:, pair], prepend=0, append=0))
            for start, stop in pairwise(edges):
                if signs[start, pair]:
                    peak = start + abs(mean[start:stop, pair]).argmax()
                    found.append((pair, start, stop - 1, peak))
        pair_at, first, last, peak_at = np.array(found, int).reshape(-1, 4).T
        a, b = np.array(pairs)[pair_at].T
        columns = {"a": a, "b": b, "start": times[first], "end": times[last]}
        return pd.DataFrame(columns | {"peak_time": times[peak_at], "peak": mean[peak_at, pair_at]})

    def frobenius(self) -> pd.DataFrame:
        """How far apart the two matrices are: time, distance, noise_mean, noise_upper.

        ``distance`` is the Frobenius norm of the mean difference, which noise alone keeps above
        zero. The other columns give the mean and the ``prob`` quantile of the norm of a draw's
        departure from that mean: the distance to expect if the conditions were the same.
        """
        return pd.DataFrame(
            {
                "time": self.fits[0].times,
                "distance": np.sqrt(2 * (self._pointwise.mean**2).sum(axis=1)),
                "noise_mean": self._noise[0],
                "noise_upper": self._noise[1],
            }
        )

    def plot(
        self,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
    ) -> "Figure":
        """Both conditions and their difference for each pair, above the Frobenius distance.

        Unless ``channels`` or ``pairs`` say otherwise, it shows at most the six pairs whose
        differences are clearest.
        """
        from stancorr.report import comparison_plots

        fit = self.fits[0]
        stored = fit._pair_names()
        chosen = pick_pairs(stored, fit.channels, channels, pairs)
        title = None
        if channels is None and pairs is None and len(chosen) > _DEFAULT_PANELS:
            mean, lower, upper = self._simultaneous
            clarity = (abs(mean) / np.maximum(upper - lower, 1e-12)).max(axis=0)
            chosen = sorted(np.argsort(-clarity)[:_DEFAULT_PANELS].tolist())
            title = f"The {len(chosen)} of {len(stored)} pairs that differ most clearly"
        bands = [
            Band(*(part[:, columns] for part in whole))
            for whole, columns in (
                (fit._band("corr", self.prob), chosen),
                (self.fits[1]._band("corr", self.prob), self._columns[chosen]),
                (self._pointwise, chosen),
                (self._simultaneous, chosen),
            )
        ]
        labels = [stored[k] for k in chosen]
        return comparison_plots.overview(
            bands, labels, self.frobenius(), self.names, self.prob, title
        )

    def plot_heatmap(self) -> "Figure":
        """Every pair's mean difference, faded where its simultaneous band includes zero."""
        from stancorr.report import comparison_plots

        fit = self.fits[0]
        return comparison_plots.heatmap(
            fit.times, self._pointwise.mean, self._signs(True) != 0, fit._pair_names(), self.names
        )

    def __repr__(self) -> str:
        differing = self._signs(True).any(axis=0)
        doubtful = [n for n, fit in zip(self.names, self.fits, strict=True) if not fit.converged]
        return (
            f"Comparison of {self.names[0]} minus {self.names[1]}: {differing.sum()} of "
            f"{differing.size} pairs differ somewhere, by {100 * self.prob:g}% simultaneous bands"
        ) + (f" (NOT converged: {', '.join(doubtful)})" if doubtful else "")

    def _signs(self, simultaneous: bool) -> Array:
        _, lower, upper = self._simultaneous if simultaneous else self._pointwise
        return (lower > 0).astype(int) - (upper < 0)


def _align(fit_a: DynamicFit, fit_b: DynamicFit) -> Array:
    """Check that the fits can be compared, and find each pair of the first in the second."""
    for fit in (fit_a, fit_b):
        if not isinstance(fit, DynamicFit):
            raise TypeError(
                f"compare takes two results of DynamicModel.sample, not a {type(fit).__name__}."
            )
    if set(fit_a.channels) != set(fit_b.channels):
        raise ValueError(
            f"The fits have different channels: {listing(fit_a.channels)} against "
            f"{listing(fit_b.channels)}. Fit the same channels, under the same names, in both."
        )
    _check_times(fit_a.times, fit_b.times)
    place = {frozenset(pair): k for k, pair in enumerate(fit_b._pair_names())}
    wanted = [frozenset(pair) for pair in fit_a._pair_names()]
    if odd := set(wanted) ^ set(place):
        raise ValueError(
            f"The fits hold different pairs: only one has {min(tuple(sorted(p)) for p in odd)}. "
            "Use the same band, groups and channel order in both."
        )
    return np.array([place[pair] for pair in wanted])


def _check_times(first: Array, second: Array) -> None:
    if first.shape != second.shape or (first.dtype.kind == "M") != (second.dtype.kind == "M"):
        detail = " against ".join(f"{len(t)} from {t[0]} to {t[-1]}" for t in (first, second))
    else:
        # Grids that were computed in different ways, or stored in single precision, still match.
        step = np.diff(first).min() if len(first) > 1 else first[0] - first[0]
        apart = np.flatnonzero(abs(first - second) > step / 1000)
        if apart.size == 0:
            return
        detail = f"point {apart[0]} is {first[apart[0]]} against {second[apart[0]]}"
    raise ValueError(
        f"The fits have different times: {detail}. Fit both on one grid, or move one onto the "
        "other's with fit_b.predict(fit_a.times, seed=1)."
    )


def _partners(count: int) -> Array:
    """A fixed random matching of draws.

    Fits with one seed share their random numbers, so subtracting their draws in order would
    cancel the uncertainty. The matching is its own inverse, so swapping the fits only flips signs.
    """
    shuffled = np.random.default_rng(0).permutation(count)
    partners = np.empty(count, int)
    partners[shuffled] = shuffled[::-1]
    return partners


def _summarise(
    first: Array, second: Array, columns: Array, prob: float
) -> tuple[Band, Band, Array]:
    """Pointwise and simultaneous bands (time, pair), and the noise distance (2, time).

    The simultaneous band stretches the pointwise one about the median, by the least factor that
    holds ``prob`` of a pair's curves whole. It so keeps the skew of correlations near ±1.
    """
    counts = [draws.shape[0] * draws.shape[1] for draws in (first, second)]
    total = max(counts)
    rows = (np.arange(total) % counts[0], _partners(total) % counts[1])
    length, pairs = first.shape[2:]
    mean, lower, median, upper = np.empty((4, length, pairs))
    noise, stretch = np.empty((2, length)), np.zeros((pairs, total))
    for span in spans(length, total * pairs):
        a = first[:, :, span].reshape(counts[0], -1, pairs)
        b = second[:, :, span].reshape(counts[1], -1, pairs).take(columns, axis=-1)
        mean[span] = a.mean(axis=0) - b.mean(axis=0)
        draws = np.ascontiguousarray(np.moveaxis(a[rows[0]] - b[rows[1]], 0, -1))
        ascending = np.sort(draws, axis=-1)
        for target, level in ((lower, (1 - prob) / 2), (median, 0.5), (upper, (1 + prob) / 2)):
            target[span] = sorted_quantile(ascending, level)
        distances = np.sqrt(2 * ((draws - mean[span, :, None]) ** 2).sum(axis=1))
        noise[:, span] = distances.mean(axis=-1), np.quantile(distances, prob, axis=-1)
        draws -= median[span, :, None]
        above, below = (
            np.maximum(abs(edge[span] - median[span]), 1e-12) for edge in (upper, lower)
        )
        reach = np.maximum(draws / above[..., None], draws / -below[..., None])
        stretch = np.maximum(stretch, reach.max(axis=0))
    factor = np.maximum(np.quantile(stretch, prob, axis=-1), 1.0)
    wide = [np.clip(edge + (factor - 1) * (edge - median), -2, 2) for edge in (lower, upper)]
    return Band(mean, lower, upper), Band(mean, *wide), noise
