"""The fit of a dynamic model: curves over time, as tables, figures and predictions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.arguments import checked_seed, whole_number
from stancorr.geometry.stored_pairs import Pattern
from stancorr.types import Array

from . import observation
from .curve_fit import CurveFit
from .pairs import sides
from .summaries import check_prob, require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In a series of this many points, a length scale of this few steps is suspicious.
_LONG_ENOUGH, _FEW_STEPS = 40, 2.0


class DynamicFit(CurveFit):
    """Posterior draws of correlations, means and sds over time, in the data's units."""

    def _elapsed(self, times: Array) -> Array:
        """Since the first fitted time, in the unit of the length scales."""
        unit = np.timedelta64(1, "D") if self.times.dtype.kind == "M" else 1.0
        return (times - self.times[0]) / unit

    def _causes(self) -> list[str]:
        posterior = self.idata["posterior"].dataset
        if self.settings.get("likelihood") != "normal" or len(self.times) < _LONG_ENOUGH:
            return []
        if "length_scale" not in posterior or posterior["length_scale"].dims[2:] != ("process",):
            return []
        shortest = posterior["length_scale"].median("draw").min("chain").to_series()
        steps = shortest.drop("mean", errors="ignore") / np.median(
            np.diff(self._elapsed(self.times))
        )
        if steps.min() > _FEW_STEPS:
            return []
        return [
            f"The {steps.idxmin()} curves change almost from one time point to the next. Outliers "
            "can cause that, and likelihood='student-t' allows for them."
        ]

    def predict(self, times: Any, *, seed: int | None) -> "DynamicFit":
        """The posterior at other times, between or beyond the fitted ones, as a fit without data.

        A fitted time keeps its draws. A plugged-in mean or sd is interpolated linearly, and held
        level beyond the ends.
        """
        from .prediction import predict

        times = np.unique(self._as_times(times))
        posterior = self.idata["posterior"].to_dataset()
        size = self._draws("corr")[:, :, 0].size + 2 * self._draws("sd")[:, :, 0].size
        require_memory(size * len(times), "Predict at fewer times.")
        grid, wanted = self._elapsed(self.times), self._elapsed(times)
        rng = np.random.default_rng(checked_seed(seed))
        draws = predict(self.idata, self.settings, self._pattern(), grid, wanted, rng)
        predicted = posterior.drop_dims("time").assign_coords(time=times)
        predicted = predicted.assign({k: (posterior[k].dims, v) for k, v in draws.items()})
        kept = {name: self.idata[name].to_dataset() for name in ("sample_stats", "constant_data")}
        root = xr.Dataset(attrs=dict(self.idata.attrs))
        return DynamicFit(xr.DataTree.from_dict({"/": root, "posterior": predicted, **kept}))

    def posterior_predictive(
        self, *, seed: int | None, draws: int = 100, likelihood: str | None = None
    ) -> xr.DataArray:
        """New data (chain, draw, trial, time, channel) from about ``draws`` spaced draws in all.

        They are also put in ``idata.posterior_predictive``, and are missing where the data are.
        For an edited Stan program, ``likelihood`` must say "normal" or "student-t".
        """
        y, student_t = self._observed(), self._is_student_t(likelihood)
        posterior = self._thinned(draws)
        samples = (posterior.sizes["chain"], posterior.sizes["draw"])
        require_memory(samples[0] * samples[1] * y.size, "Ask for fewer draws.")
        rng = np.random.default_rng(checked_seed(seed))
        result = np.empty(samples + y.shape)
        made = observation.replicates(posterior, y.values, self._pattern(), student_t, rng)
        for where, (mean, sd, z) in zip(np.ndindex(samples), made, strict=True):
            result[where] = mean + sd * z
        return self._add_group("posterior_predictive", result, posterior, y)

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
        y, student_t = self._observed().values, self._is_student_t(likelihood)
        rng = np.random.default_rng(checked_seed(seed))
        posterior = self._thinned(draws)
        return observation.check_table(posterior, y, self._pattern(), student_t, rng, prob)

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

    def log_likelihood(self, *, likelihood: str | None = None) -> xr.DataArray:
        """Each trial's log likelihood (chain, draw, trial), without the likelihood weight.

        It is also put in ``idata.log_likelihood``, where ArviZ looks for it. A trial that is wholly
        missing is left out, and the others keep their numbers.
        """
        y, student_t = self._trials_with_data(), self._is_student_t(likelihood)
        posterior = self._in_full(self.idata["posterior"].to_dataset())
        values = observation.trial_log_likelihood(posterior, y.values, self._pattern(), student_t)
        return self._add_group(
            "log_likelihood", values, posterior, y[:, 0, 0].reset_coords(drop=True)
        )

    def loo(self, *, likelihood: str | None = None) -> Any:
        """ArviZ's leave-one-trial-out estimate of predictive accuracy, for its ``compare``.

        Each trial entered the posterior raised to the likelihood weight w, so the importance
        ratios that remove it are p(trial | draw)^-w. ArviZ's own ``loo`` assumes w = 1.
        """
        import arviz_stats

        from .mixing import ess_and_r_hat

        if self._trials_with_data().sizes["trial"] < 2:
            raise ValueError("Leaving one trial out needs at least two trials; this fit has one.")
        weight = self.settings["weight"]
        if weight == 0:
            raise ValueError("These are draws from the prior, which no trial has entered.")
        values = self.log_likelihood(likelihood=likelihood)
        efficiency = float(np.nanmean(ess_and_r_hat(values.values)[0])) / values[..., 0].size
        weighted = weight * values
        log_weights, pareto_k = weighted.azstats.psislw(r_eff=efficiency, dim=["chain", "draw"])
        return arviz_stats.loo(
            self.idata, pointwise=True, reff=efficiency, log_weights=log_weights, pareto_k=pareto_k
        )

    def _pattern(self) -> Pattern:
        order = self.settings.get("order") or range(len(self.channels))
        return Pattern(*sides(self._pair_names(), self.channels), order)

    def _observed(self) -> xr.DataArray:
        if "observed_data" not in self.idata:
            raise ValueError("A prediction holds no data. Use the fit that it came from.")
        return self.idata["observed_data"].dataset["y"]

    def _trials_with_data(self) -> xr.DataArray:
        return self._observed().dropna("trial", how="all")

    def _is_student_t(self, likelihood: str | None) -> bool:
        family = self.settings["likelihood"] if likelihood is None else likelihood
        if likelihood is None and family == "edited":
            raise ValueError(
                "This fit comes from an edited Stan program, whose likelihood is not known here. "
                'If it is still a shipped one, pass likelihood="normal" or "student-t"; otherwise '
                "compute what you need in the program's generated quantities."
            )
        if family not in ("normal", "student-t"):
            raise ValueError(f'likelihood must be "normal" or "student-t", not {family!r}.')
        if family == "student-t":
            self._variable("nu")
        return family == "student-t"

    def _thinned(self, draws: int) -> xr.Dataset:
        posterior = self.idata["posterior"].to_dataset()
        each = -(-whole_number("draws", draws, 1) // posterior.sizes["chain"])
        step = max(posterior.sizes["draw"] // each, 1)
        return self._in_full(posterior.isel(draw=slice(0, each * step, step)))

    def _in_full(self, posterior: xr.Dataset) -> xr.Dataset:
        """Some draws of the posterior, with ``corr``, ``mean`` and ``sd`` at every time."""
        return posterior

    def _add_group(
        self, group: str, values: Array, posterior: xr.Dataset, like: xr.DataArray
    ) -> xr.DataArray:
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **like.coords}
        labelled = xr.DataArray(values, coords, ("chain", "draw", *like.dims), name="y")
        self.idata[group] = xr.DataTree(labelled.to_dataset())
        return labelled
