"""When and where the correlations of two conditions differ."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stancorr.inputs.recording import listing
from stancorr.types import Array

from . import figures
from .curves import Curves
from .difference import Difference
from .dynamic_fit import DynamicFit
from .fit import Fit, page
from .pairs import Sets, choose, facing
from .summaries import Band, check_prob, spans
from .tables import nearest, pick_pairs
from .timing import features, median_and_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_PANELS, _DEFAULT_ROWS = 6, 30


def compare(
    fit_a: DynamicFit,
    fit_b: DynamicFit,
    *,
    names: tuple[str, str] = ("A", "B"),
    measure: str | None = None,
    channels: Sequence[str] | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
    sets: Sets | None = None,
    partial: bool = False,
    prob: float = 0.95,
) -> "Comparison":
    """The posterior of the first fit's correlations minus the second's.

    The fits must come from separate trials, and share their channels and times. They may share
    a seed.

    Parameters
    ----------
    names
        Labels for the figures.
    measure
        Which of the fits' `measures` to compare. The default is the first.
    channels, pairs, sets
        What to compare, as for `Fit.correlation`. The default is every pair.
    partial
        Compare partial correlations.
    prob
        The probability of every credible band.
    """
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f'names must be two labels, like ("left", "right"), not {names!r}.')
    _check_fits(fit_a, fit_b)
    name = fit_a._of_pairs(measure, partial=partial).name
    (first,), (second,) = (fit._curves(name) for fit in (fit_a, fit_b))
    first, second = (
        choose(curves, fit_a.channels, channels, pairs, sets)
        for curves in (first, _aligned(first, second))
    )
    return Comparison((fit_a, fit_b), (first, second), names, prob, paired=False)


class Comparison:
    """The difference between two sets of correlations. Made by `compare` or `StudyFit.contrast`."""

    def __init__(
        self,
        fits: tuple[Fit, Fit],
        sides: tuple[Curves, Curves],
        names: tuple[str, str],
        prob: float,
        *,
        paired: bool,
        where: str = "",
        averaged: Sequence[str] = (),
    ) -> None:
        check_prob(prob)
        self.fits, self.names, self.prob = fits, (str(names[0]), str(names[1])), prob
        self._sides, self._pairs, self._quantity = sides, sides[0].labels, sides[0].quantity
        self._paired, self._where, self._averaged = paired, where, averaged
        summary = Difference(*sides, paired).summary(prob)
        self._pointwise, self._simultaneous, self._joint, self._noise = summary

    def difference(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """The table of differences: (time,) a, b, mean, lower, upper.

        A pointwise band holds at each time by itself. A simultaneous band holds for a pair's
        whole curve at once, and is the one to use when searching over time.
        """
        bands = self._simultaneous if simultaneous else self._pointwise
        return self._sides[0].labelled(bands._asdict())

    def ranked(self) -> pd.DataFrame:
        """A row for each pair, the clearest first: a, b, (time,) mean, lower, upper, and two marks.

        A row is the pair's simultaneous band at the time when it stands farthest from zero,
        against its own width. The pair is ``clear`` if that band excludes zero, and
        ``clear_jointly`` if a wider one does, which holds for all the pairs at once.
        """
        order, times = self._by_clarity(), self._sides[0].times
        where = self._clarity().argmax(axis=0)[order], order
        table = self._sides[0].pick(order).names() | (
            {} if times is None else {"time": times[where[0]]}
        )
        table |= {name: part[where] for name, part in self._simultaneous._asdict().items()}
        jointly = self._quantity.difference().side(self._joint)[:, order].any(axis=0)
        return pd.DataFrame(
            table | {"clear": self._signs(True)[where] != 0, "clear_jointly": jointly}
        )

    def intervals(self, *, simultaneous: bool = True) -> pd.DataFrame:
        """The stretches where a pair's band excludes zero: a, b, start, end, peak_time, peak.

        Both ends are included, and ``peak`` is the mean difference of largest size.
        """
        times, pairs = self._times, self._pairs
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

    def timing(self) -> pd.DataFrame:
        """When each pair's largest difference starts and peaks, and its size, with intervals.

        The columns are a, b, clear, and then onset, peak_time and peak, each followed by its
        ``_lower`` and ``_upper`` bound. Each is measured on every draw of the curve, and the
        table gives the posterior median and the interval of probability ``prob``.

        A pair is ``clear`` if its simultaneous band excludes zero somewhere. The other pairs have
        no timing, and get NaN. The peak is the curve's extreme, in the direction of the largest
        clear difference. The onset is when the curve last passes half its peak on the way there,
        so unlike the start of an interval it does not move with the number of trials. An onset or
        bound is NaN if it lies before the first time: the difference was already there.
        """
        signs, times = self._signs(True), self._times
        dated = times.dtype.kind == "M"
        elapsed = (times - times[0]) / np.timedelta64(1, "s") if dated else times.astype(float)
        largest = np.where(signs != 0, abs(self._pointwise.mean), -1).argmax(axis=0)
        direction = signs[largest, np.arange(len(self._pairs))]
        clear = np.flatnonzero(direction)
        found = np.full((3, 3, len(self._pairs)), np.nan)  # (statistic, feature, pair)
        if clear.size:
            gap = Difference(self._sides[0].pick(clear), self._sides[1].pick(clear), self._paired)
            for span in spans(clear.size, gap.count * len(times) // 8):
                sign = direction[clear[span], None]
                measured = features(gap.curves(span) * sign[..., None], elapsed)
                measured[2] *= sign
                found[..., clear[span]] = median_and_interval(measured, self.prob)
        found[np.isinf(found)] = np.nan
        a, b = np.array(self._pairs).T
        table: dict[str, Any] = {"a": a, "b": b, "clear": direction != 0}
        for k, name in enumerate(("onset", "peak_time", "peak")):
            for values, end in zip(found[:, k], ("", "_lower", "_upper"), strict=True):
                is_date = dated and name != "peak"
                table[name + end] = times[0] + pd.to_timedelta(values, "s") if is_date else values
        return pd.DataFrame(table)

    def frobenius(self) -> pd.DataFrame:
        """How far apart the two matrices are: time, distance, noise_mean, noise_upper.

        ``distance`` is the Frobenius norm of the mean difference, which noise alone keeps above
        zero. The other columns give the mean and the ``prob`` quantile of the norm of a draw's
        departure from that mean: the distance to expect if the conditions were the same.
        """
        times = self._sides[0].times
        return pd.DataFrame(
            {
                **({} if times is None else {"time": times}),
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
        differences are clearest. A steady contrast has a row for each pair, and shows 30.
        """
        from stancorr.plots import comparison

        stored = self._pairs
        chosen = pick_pairs(stored, self._channels(), channels, pairs)
        title, steady = None, self._sides[0].steady
        most = _DEFAULT_ROWS if steady else _DEFAULT_PANELS
        if channels is None and pairs is None and len(chosen) > most:
            chosen = self._by_clarity()[:most].tolist()
            chosen = chosen if steady else sorted(chosen)
            title = f"The {len(chosen)} of {len(stored)} pairs that differ most clearly"
        bands = [side.pick(chosen).band(self.prob) for side in self._sides]
        for whole in (self._pointwise, self._simultaneous):
            bands.append(Band(*(part[:, chosen] for part in whole)))
        labels = [stored[k] for k in chosen]
        title = "; ".join(filter(None, (self._where, title)))
        drawn = comparison.Contrast(bands, labels, self.names, self.prob, title, self._quantity)
        return comparison.steady(drawn) if steady else comparison.overview(drawn, self.frobenius())

    def plot_heatmap(self) -> "Figure":
        """Every pair's mean difference, faded where its simultaneous band includes zero.

        Of more pairs than a figure can resolve, it shows the clearest, and says so.
        """
        from stancorr.plots import comparison

        return comparison.heatmap(
            self._sides[0].times,
            self._pointwise.mean,
            self._signs(True) != 0,
            self._pairs,
            self.names,
            self._quantity,
            self._by_clarity(),
        )

    def plot_matrices(self, times: Any = None) -> "Figure":
        """The mean difference as a matrix at each of ``times``, with a dot on the clear pairs.

        Without ``times``, each pair is shown at its own clearest time, as in `ranked`.
        """
        return self._glance(times, matrices=True, networks=False)

    def plot_network(
        self, times: Any = None, *, info: Any = None, scalp: bool | None = None
    ) -> "Figure":
        """Like `plot_matrices`, with a line for each clear pair. See `Fit.plot_network`."""
        return self._glance(times, matrices=False, networks=True, info=info, on_scalp=scalp)

    def _glance(self, times: Any, **kinds: Any) -> "Figure":
        from stancorr.plots import canvas, networks

        like, channels, signs = self._sides[0], self._channels(), self._signs(True)
        if any(a == b for a, b in self._pairs):
            raise ValueError("A contrast within sets has no pairs to draw here. Use plot().")
        rows = [
            (
                "" if like.steady else "Each pair at its clearest time",
                self._clarity().argmax(axis=0),
            )
        ]
        if times is not None:
            rows = [
                (f"At {canvas.moment(self._times[k], self._times)}", k)
                for k in nearest(times, self._times)
            ]
        every, mean = np.arange(len(self._pairs)), self._pointwise.mean
        views = [
            figures.view(title, like, channels, mean[k, every], signs[k, every])
            for title, k in rows
        ]
        a, b = (canvas.caption((name,)) for name in self.names)
        meaning, quantity = f"{self._quantity.heading}, {a} − {b}", self._quantity.difference()
        return networks.draw(
            views, channels, quantity, meaning, columns=min(len(views), 3), **kinds
        )

    def _channels(self) -> list[str]:
        """In the fit's order, or the names of the sets."""
        named = dict.fromkeys(name for pair in self._pairs for name in pair[::-1])
        known = self.fits[0].channels
        return sorted(named, key=known.index) if named.keys() <= set(known) else list(named)

    def __repr__(self) -> str:
        differing = self._signs(True).any(axis=0)
        doubtful = [n for n, fit in zip(self.names, self.fits, strict=True) if not fit.converged]
        how = (
            "differ, by {}% intervals"
            if self._sides[0].steady
            else "differ somewhere, by {}% simultaneous bands"
        )
        return (
            f"Comparison of {self._title()}: {differing.sum()} of {differing.size} pairs "
            + how.format(f"{100 * self.prob:g}")
        ) + (f" (NOT converged: {', '.join(doubtful)})" if doubtful else "")

    def _repr_html_(self) -> str:
        return page().comparison_html(self)

    @property
    def _times(self) -> Array:
        if self._sides[0].times is None:
            raise ValueError("A steady contrast has no times. Use ranked() or difference().")
        return self._sides[0].times

    def _title(self) -> str:
        where = f" at {self._where}" * bool(self._where)
        what = f" in {self._quantity.title}" * (self._quantity.name != "correlation")
        return f"{self.names[0]} minus {self.names[1]}{where}{what}"

    def _clarity(self) -> Array:
        """The mean difference over its distance to the end of the band that faces zero."""
        mean, lower, upper = self._simultaneous
        return abs(mean) / np.maximum(np.where(mean > 0, mean - lower, upper - mean), 1e-12)

    def _by_clarity(self) -> Array:
        return np.argsort(-self._clarity().max(axis=0), kind="stable")

    def _signs(self, simultaneous: bool) -> Array:
        band = self._simultaneous if simultaneous else self._pointwise
        return self._quantity.difference().side(band)


def _check_fits(fit_a: DynamicFit, fit_b: DynamicFit) -> None:
    for fit in (fit_a, fit_b):
        if not isinstance(fit, DynamicFit):
            hint = " Use its contrast method." * hasattr(fit, "contrast")
            raise TypeError(
                "compare takes two results of DynamicModel.sample, not a "
                f"{type(fit).__name__}.{hint}"
            )
    if set(fit_a.channels) != set(fit_b.channels):
        raise ValueError(
            f"The fits have different channels: {listing(fit_a.channels)} against "
            f"{listing(fit_b.channels)}. Fit the same channels, under the same names, in both."
        )
    if fit_a._grid()[0] is not None or fit_b._grid()[0] is not None:
        _check_times(fit_a.times, fit_b.times)


def _aligned(first: Curves, second: Curves) -> Curves:
    """The second fit's curves, with its pairs in the order of the first's."""
    place = {frozenset(pair): k for k, pair in enumerate(second.labels)}
    wanted = [frozenset(pair) for pair in first.labels]
    if odd := set(wanted) ^ set(place):
        raise ValueError(
            f"The fits hold different pairs: only one has {min(tuple(sorted(p)) for p in odd)}. "
            "Use the same band, groups and channel order in both."
        )
    return facing(second.pick([place[pair] for pair in wanted]), first.labels)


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
