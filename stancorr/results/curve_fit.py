"""What every fit of curves over time offers: tables, matrices at chosen times, and figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stancorr.inputs.times import as_times
from stancorr.quantities import Quantity, named
from stancorr.types import Array

from . import figures
from .curves import Curves
from .fit import Fit
from .pairs import Sets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .patterns import Patterns


class CurveFit(Fit):
    """Posterior draws of correlations, means and sds over time, in the data's units."""

    @property
    def times(self) -> Array:
        times = self._grid()[0]
        if times is None:
            raise ValueError("This fit is steady: it has one matrix for all times.")
        return times

    def coupling(
        self,
        measure: str | None = None,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The `table` of a measure of coupling, for a model that was given ``frequencies``.

        ``measure`` is "lagged", "unsigned", "correlation", "imaginary", "coherence", "phase",
        "delay", "plv", "pli", "wpli" or "envelope". A sign is positive when ``a`` leads.
        """
        if not self.settings.get("frequencies"):
            raise ValueError(f"This fit is of no rhythm. {named('imaginary').advice}")
        return self.table(measure, by=by, channels=channels, pairs=pairs, sets=sets, prob=prob)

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
        return self._table(self._chosen("covariance", channels, pairs), prob, mixing=False)

    def plot(
        self,
        quantity: str | None = None,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
        subjects: bool = True,
    ) -> "Figure":
        """Posterior means with pointwise credible bands, in a panel for each pair or channel.

        A study has a colour for each combination of levels. A steady fit has a row for each pair.

        Parameters
        ----------
        quantity
            One of `measures`, such as "partial_correlation" or "sd". The default is the first.
        channels, pairs, sets
            What to show, as for `correlation`. With none of them, a fit with more than 66 curves
            shows the 12 that change most against the width of their bands.
        subjects
            Whether to draw each subject's own values faintly behind, if the fit has them.
        """
        cells, behind = self._chosen(quantity, channels, pairs, sets), []
        if subjects and self._has_units(cells[0].quantity):
            behind = self._chosen(quantity, channels, pairs, sets, self.settings["group"])
        crowded = channels is None and pairs is None and sets is None
        return figures.bands(cells, prob, shortlist=crowded, behind=behind)

    def plot_heatmap(
        self,
        quantity: str | None = None,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
    ) -> "Figure":
        """Posterior means as colours, with a row for each pair or channel. See `plot`."""
        cells = self._chosen(quantity, channels, pairs, sets)
        if cells[0].times is None and pairs is None and sets is None:
            return self.plot_matrices(None, quantity, channels=channels)
        return figures.heatmap(cells)

    def plot_matrices(
        self,
        times: Any = None,
        quantity: str | None = None,
        *,
        channels: Sequence[str] | None = None,
    ) -> "Figure":
        """The posterior mean matrix at the fitted times nearest to ``times``, side by side."""
        from stancorr.plots import fits

        means = self.matrix(quantity, times=times, channels=channels)
        return fits.matrices(means, self._quantity(quantity), self._grid()[0])

    def patterns(self, *, prob: float = 0.95) -> "Patterns":
        """The spatial patterns of change of a model with ``rank=``: loadings, curves and a plot."""
        raise ValueError(
            "Only a fit with rank= has patterns. Build the model with rank=3, say, to get them."
        )

    def _has_units(self, quantity: Quantity) -> bool:
        """Whether the fit has each subject's own curves of it."""
        return False

    def _grid(self) -> tuple[Array | None, Array]:
        posterior = self.idata["posterior"].dataset
        if "time" not in posterior.dims:
            return super()._grid()
        return posterior["time"].values, np.arange(posterior.sizes["time"])

    def _at(self, cells: list[Curves], times: Any) -> list[Curves]:
        if times is None or cells[0].times is None:
            return super()._at(cells, times)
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
