"""The spatial patterns along which the correlations of a low-rank fit change."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .curves import Curves
from .summaries import band
from .tables import cell_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Patterns:
    """Each pattern is a source that the channels share, whose variance changes over time.

    Patterns are numbered from the strongest. The sign of a pattern's loadings means nothing, and
    two patterns with similar curves can be mixed without changing any correlation.

    Attributes
    ----------
    loadings
        pattern, channel, mean, lower, upper: the steady correlation of a channel with the source.
    curves
        A study's factors, then time, pattern, mean, lower, upper: the log of the factor by which
        the source's variance is multiplied. It is 0 in the steady state.
    strengths
        pattern, mean, lower, upper: the root mean square of the curve. A surplus pattern's is
        near 0, and its loadings are noise.
    """

    def __init__(self, loading: xr.DataArray, curves: Sequence[Curves], prob: float) -> None:
        self.prob, self._cells, self._channels = prob, curves, loading["channel"].values.tolist()
        numbers = loading["pattern"].values
        self._loadings = band(loading.values, prob)
        self.loadings = cell_table(loading, self._loadings._asdict())
        table = pd.concat([each.table(prob, mixing=False) for each in curves], ignore_index=True)
        table["channel"] = np.resize(numbers, len(table))
        self.curves = table.rename(columns={"channel": "pattern"})
        squares = np.zeros(loading.shape[:3])
        for each in curves:
            for (_, columns), block in each.blocks():
                squares[..., columns] += (block**2).sum(axis=2) / (len(curves) * each.shape[0])
        self.strengths = pd.DataFrame({"pattern": numbers} | band(squares**0.5, prob)._asdict())

    def plot(self, *, info: Any = None, scalp: bool | None = None) -> "Figure":
        """A row for each pattern: its loadings and its curve, with credible bands.

        ``scalp`` adds a map of the loadings. It and ``info`` are as in `Fit.plot_network`.
        """
        from stancorr.plots import patterns

        cells = [(each.tags, each.band(self.prob)) for each in self._cells]
        times, numbers = self._cells[0].times, [number for (number,) in self._cells[0].labels]
        assert times is not None
        drawn = (self._loadings, self._channels, numbers, times, cells, self.prob)
        return patterns.overview(drawn, info, scalp)

    def __repr__(self) -> str:
        strengths = self.strengths.to_string(index=False, float_format="{:.3f}".format)
        return f"Patterns, with .loadings, .curves and .plot(). Their strengths:\n{strengths}"
