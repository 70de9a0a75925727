"""Draws of the difference between two sets of curves, and their credible bands."""

import numpy as np

from stancorr.types import Array

from .curves import Curves
from .summaries import Band, sorted_quantile


class Difference:
    """``first`` minus ``second``: draw by draw if they are ``paired``, as within one fit."""

    def __init__(self, first: Curves, second: Curves, paired: bool) -> None:
        # Times at which both sides repeat a row are worked out once.
        both = np.stack([first.rows, second.rows], axis=1)
        _, distinct, repeats = np.unique(both, axis=0, return_index=True, return_inverse=True)
        self._repeats, self.quantity = repeats.ravel(), first.quantity.difference()
        self.sides = [side.at(distinct).affordable() for side in (first, second)]
        counts = [side.count for side in self.sides]
        self.count = max(counts)
        self._rows: tuple[Array | slice, ...] = (slice(None), slice(None))
        if not paired:
            self._rows = (np.arange(self.count) % counts[0], _partners(self.count) % counts[1])

    def curves(self, columns: slice) -> Array:
        """Whole curves (column, draw, time)."""
        return np.moveaxis(self._read(slice(None), columns)[1][self._repeats], 0, -1)

    def summary(self, prob: float) -> tuple[Band, Band, Band, Array]:
        """Pointwise, simultaneous and joint bands (time, pair), and the noise distance (2, time).

        The simultaneous band stretches the pointwise one about the median, by the least factor
        that holds ``prob`` of a pair's curves whole. It so keeps the skew of correlations near ±1.
        The joint band holds ``prob`` of the draws of all the pairs' curves.
        """
        # The side that is dearer to read decides the shape of the blocks.
        plan = max(self.sides, key=lambda side: (side.cost, side.count))
        mean, lower, median, upper = np.empty((4, *plan.shape))
        factor, farthest = np.empty(plan.shape[1]), np.ones(self.count)
        noise = np.empty((2, plan.shape[0]))
        groups = list(plan.column_spans())
        # Squared distances need keeping for every time only if the pairs come in several groups.
        kept = np.zeros((plan.shape[0], self.count)) if len(groups) > 1 else None
        for columns in groups:
            stretch = np.zeros((len(factor[columns]), self.count))
            for times in plan.time_spans(columns):
                where = times, columns
                mean[where], draws = self._read(times, columns)
                ascending = np.sort(draws, axis=-1)
                for edge, level in ((lower, -prob), (median, 0.0), (upper, prob)):
                    edge[where] = sorted_quantile(ascending, (1 + level) / 2)
                squares = ((draws - mean[where][..., None]) ** 2).sum(axis=1)
                if kept is not None:
                    kept[times] += squares
                    squares = kept[times]
                if columns is groups[-1]:
                    distance = np.sqrt(2 * squares)
                    noise[:, times] = distance.mean(axis=-1), np.quantile(distance, prob, axis=-1)
                draws -= median[where][..., None]
                above, below = (
                    np.maximum(abs(edge[where] - median[where]), 1e-12) for edge in (upper, lower)
                )
                reach = np.maximum(draws / above[..., None], draws / -below[..., None])
                stretch = np.maximum(stretch, reach.max(axis=0))
            factor[columns] = np.maximum(np.quantile(stretch, prob, axis=-1), 1.0)
            farthest = np.maximum(farthest, stretch.max(axis=0))
        limit = np.inf if self.quantity.circular else self.quantity.range[1]
        mean, lower, median, upper = (part[self._repeats] for part in (mean, lower, median, upper))
        wide, joint = (
            Band(
                mean, *(np.clip(x + (by - 1) * (x - median), -limit, limit) for x in (lower, upper))
            )
            for by in (factor, np.quantile(farthest, prob))
        )
        return Band(mean, lower, upper), wide, joint, noise[:, self._repeats]

    def _read(self, times: slice, columns: slice) -> tuple[Array, Array]:
        """The mean difference, in which each side's draws count equally, and its draws."""
        blocks = [side.read(slice(None), times, columns) for side in self.sides]
        a, b = (block.reshape(-1, *block.shape[2:]) for block in blocks)
        draws = np.moveaxis(a[self._rows[0]] - b[self._rows[1]], 0, -1)
        mean = a.mean(axis=0, dtype=float) - b.mean(axis=0, dtype=float)
        if self.quantity.circular:
            draws = self.quantity.gathered(draws, -1)
            mean = draws.mean(axis=-1)
        return mean, np.ascontiguousarray(draws, float)


def _partners(count: int) -> Array:
    """A fixed random matching of draws.

    Fits with one seed share their random numbers, so subtracting their draws in order would
    cancel the uncertainty. The matching is its own inverse, so swapping the fits only flips signs.
    """
    shuffled = np.random.default_rng(0).permutation(count)
    partners = np.empty(count, int)
    partners[shuffled] = shuffled[::-1]
    return partners
