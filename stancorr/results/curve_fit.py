"""What every fit of curves over time offers: tables, matrices at chosen times, and figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stancorr.inputs.times import as_times
from stancorr.types import Array

from .curves import Curves
from .fit import Fit
from .pairs import Sets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .patterns import Patterns

_QUANTITIES = {
    "correlation": "corr",
    "partial_correlation": "partial",
    "covariance": "cov",
    "mean": "mean",
    "sd": "sd",
}


class CurveFit(Fit):
    """Posterior draws of correlations, means and sds over time, in the data's units."""

    @property
    def times(self) -> Array:
        return self._grid()[0]

    def mean(self, *, channels: Sequence[str] | None = None, prob: float = 0.95) -> pd.DataFrame:
        """The table of means: time, channel, mean, lower, upper, ess_bulk, r_hat."""
        return self._table(self._chosen("mean", channels), prob)

    def sd(self, *, channels: Sequence[str] | None = None, prob: float = 0.95) -> pd.DataFrame:
        """The table of standard deviations, laid out like `mean`."""
        return self._table(self._chosen("sd", channels), prob)

    def covariance(
        self,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The table of covariances between channels: time, a, b, mean, lower, upper."""
        return self._table(self._chosen("cov", channels, pairs), prob, mixing=False)

    def plot(
        self,
        quantity: str = "correlation",
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> "Figure":
        """Posterior means with pointwise credible bands, in a panel for each pair or channel.

        Parameters
        ----------
        quantity
            "correlation", "partial_correlation", "covariance", "mean" or "sd".
        channels, pairs, sets
            What to show, as for `correlation`. With none of them, a fit with more than 66 curves
            shows the 12 that change most against the width of their bands.
        """
        from stancorr.report import fit_plots

        name = variable_name(quantity)
        crowded = channels is None and pairs is None and sets is None
        cells = self._chosen(name, channels, pairs, sets)
        return fit_plots.curves(cells, name, prob, shortlist=crowded)

    def plot_heatmap(
        self,
        quantity: str = "correlation",
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
    ) -> "Figure":
        """Posterior means as colours, with a row for each pair or channel. See `plot`."""
        from stancorr.report import fit_plots

        name = variable_name(quantity)
        return fit_plots.heatmap(self._chosen(name, channels, pairs, sets), name)

    def plot_matrices(
        self, times: Any, quantity: str = "correlation", *, channels: Sequence[str] | None = None
    ) -> "Figure":
        """The posterior mean matrix at the fitted times nearest to ``times``, side by side."""
        from stancorr.report import fit_plots

        name = variable_name(quantity)
        if name in ("mean", "sd"):
            raise ValueError(f"The {name} belongs to single channels, so it has no matrix.")
        return fit_plots.matrices(self._matrices(name, False, times, channels), name, self.times)

    def patterns(self, *, prob: float = 0.95) -> "Patterns":
        """The spatial patterns of change of a model with ``rank=``: loadings, curves and a plot."""
        raise ValueError(
            "Only a fit with rank= has patterns. Build the model with rank=3, say, to get them."
        )

    def _grid(self) -> tuple[Array, Array]:
        times = self.idata["posterior"].dataset["time"].values
        return times, np.arange(len(times))

    def _at(self, cells: list[Curves], times: Any) -> list[Curves]:
        if times is None:
            return cells
        wanted, fitted = self._as_times(times), self.times
        # Half a step beyond an end still rounds to it.
        first, last = np.diff(fitted)[[0, -1]] / 2 if len(fitted) > 1 else (fitted - fitted)[[0, 0]]
        outside = (wanted < fitted[0] - first) | (wanted > fitted[-1] + last)
        if outside.any():
            raise ValueError(
                f"times holds {wanted[outside][0]}, but the fit runs from {fitted[0]} to "
                f"{fitted[-1]}. Choose times in between, in the same unit."
            )
        rows = np.array([abs(fitted - time).argmin() for time in wanted])
        return [curves.at(rows) for curves in cells]

    def _as_times(self, times: Any) -> Array:
        """One time or several, checked to be of the same kind as the fitted ones."""
        wanted = as_times(times if np.ndim(times) else [times])
        if wanted.size == 0:
            raise ValueError("times is empty. Give at least one time.")
        dated = self.times.dtype.kind == "M"
        if (wanted.dtype.kind == "M") != dated:
            raise ValueError(
                f"times must be {'dates' if dated else 'numbers'}, like the fitted ones, which "
                f"run from {self.times[0]} to {self.times[-1]}."
            )
        return wanted


def variable_name(quantity: str) -> str:
    if quantity in _QUANTITIES.values():
        return quantity
    if quantity not in _QUANTITIES:
        raise ValueError(f"quantity must be one of {', '.join(_QUANTITIES)}, not {quantity!r}.")
    return _QUANTITIES[quantity]
