"""What every fit over time offers: tables, figures, predictions and predictive checks."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.arguments import checked_seed
from stancorr.quantities import Quantity, named
from stancorr.types import Array
from stancorr.user import stacklevel

from . import figures
from .curves import Curves
from .fit import Fit
from .pairs import Sets
from .predictive import Predictive
from .summaries import check_prob, require_memory
from .tables import nearest, times_like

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

    def patterns(self, *, prob: float = 0.95) -> "Patterns":
        """The spatial patterns of change of a model with ``rank=``: loadings, curves and a plot."""
        raise ValueError(
            "Only a fit with rank= has patterns. Build the model with rank=3, say, to get them."
        )

    def predict(self, times: Any, *, seed: int | None) -> Self:
        """The posterior at other times, between or beyond the fitted ones, as a fit without data.

        A fitted time keeps its draws. A plugged-in mean or sd is interpolated linearly, and held
        level beyond the ends. A study predicts its population's curves, and not each subject's.
        """
        times, settings = np.unique(times_like(times, self.times)), self.settings
        if len(self.times) < 2:
            raise ValueError("One time is too few to go on from. Use the fit that it came from.")
        prior = settings.get("curve_prior", "unknown" if settings["likelihood"] == "edited" else "")
        if prior == "edited" and (times[0] < self.times[0] or times[-1] > self.times[-1]):
            raise ValueError(
                "The edited Stan program changes the prior of the curves, which predict cannot "
                "follow beyond the fitted times. Add the new times to the data as missing values, "
                "and fit again."
            )
        if prior in ("edited", "unknown") and not np.isin(times, self.times).all():
            message = "predict assumes the shipped prior of the curves, whatever an edit says."
            warnings.warn(message, stacklevel=stacklevel())
        groups = {name: self.idata[name].to_dataset() for name in ("posterior", "constant_data")}
        groups = self._predicted(groups, times, np.random.default_rng(checked_seed(seed)))
        groups["sample_stats"] = self.idata["sample_stats"].to_dataset()
        return type(self)(
            xr.DataTree.from_dict({"/": xr.Dataset(attrs=self.idata.attrs), **groups})
        )

    def posterior_predictive(
        self, *, seed: int | None, draws: int = 100, likelihood: str | None = None
    ) -> xr.DataArray:
        """New data (chain, draw, trial, time, channel) from about ``draws`` spaced draws in all.

        They are also put in ``idata.posterior_predictive``, and are missing where the data are.
        For an edited Stan program, ``likelihood`` must say "normal" or "student-t".
        """
        rng = np.random.default_rng(checked_seed(seed))
        return Predictive(self, likelihood, draws).replicates(rng)

    def predictive_check(
        self,
        *,
        seed: int | None,
        draws: int = 200,
        prob: float = 0.95,
        likelihood: str | None = None,
    ) -> pd.DataFrame:
        """Statistics of the standardised residuals, beside those of data from the fitted model.

        Columns: statistic, channel (or pair), observed, replicated with its lower and upper
        bounds, and p_value, the chance that a replicate exceeds the data. A p-value near 0 or 1
        marks a feature that the model misses.
        """
        check_prob(prob)
        rng = np.random.default_rng(checked_seed(seed))
        return Predictive(self, likelihood, draws).check(rng, prob)

    def plot_predictive_check(
        self,
        *,
        seed: int | None,
        draws: int = 200,
        prob: float = 0.95,
        likelihood: str | None = None,
    ) -> "Figure":
        """`predictive_check` as a figure, with a panel for each statistic."""
        from stancorr.plots import fits

        table = self.predictive_check(seed=seed, draws=draws, prob=prob, likelihood=likelihood)
        return fits.checks(table, prob)

    def log_likelihood(
        self, *, block: int | None = None, likelihood: str | None = None
    ) -> xr.DataArray:
        """The log likelihood (chain, draw, unit) of each trial, or of each ``block`` of its times.

        In a study with subjects it is each subject's, with the subject's own curves integrated
        out, for at most about 2,000 draws. It is without the likelihood weight, and is also put in
        ``idata.log_likelihood``, where ArviZ looks for it. What is wholly missing is left out.
        """
        return Predictive(self, likelihood).log_likelihood(block)

    def loo(self, *, block: int | None = None, likelihood: str | None = None) -> Any:
        """ArviZ's leave-one-out estimate of predictive accuracy, for its ``compare``.

        What is left out is a subject if there are any, or else a trial. A single series of N
        times leaves out ``block`` of them at once: by default ∛N, or more if its noise is
        dependent. Each entered the posterior raised to the likelihood weight w, so the importance
        ratios that remove it are p(it | draw)^-w. ArviZ's own ``loo`` assumes w = 1.
        """
        return Predictive(self, likelihood).loo(block)

    def _predicted(
        self, groups: dict[str, xr.Dataset], times: Array, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        """The posterior and the constant data, at new times."""
        from .prediction import predict

        fitted = groups["posterior"]
        size = sum(x.size for x in fitted.values() if "time" in x.dims) // len(self.times)
        require_memory(size * len(times), "Predict at fewer times.")
        grid, wanted = self._elapsed(self.times), self._elapsed(times)
        draws = predict(self.idata, self.settings, self._pattern(), grid, wanted, rng)
        labelled = {name: (fitted[name].dims, draws[name]) for name in fitted if name in draws}
        return groups | {
            "posterior": fitted.drop_dims("time").assign_coords(time=times).assign(labelled)
        }

    def _elapsed(self, times: Array) -> Array:
        """Since the first fitted time, in the unit of the length scales."""
        unit = np.timedelta64(1, "D") if self.times.dtype.kind == "M" else 1.0
        return (times - self.times[0]) / unit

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
        return [curves.at(nearest(times, self.times)) for curves in cells]
