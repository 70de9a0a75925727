"""A subject's own curves given the population's: integrated out, or drawn.

A fit does not keep them. But the subject's log likelihood is nearly quadratic in the coefficients
u of its curves, −½ |d − R'u|², and their prior is normal. With the information averaged over time,
each basis function is a small linear model of its own. Importance sampling from that model
then corrects the integral with the true likelihood.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.gp.spectral import Kernel
from stancorr.types import Array

from .observation import Law
from .summaries import spans

_STEP = 1e-5  # of a curve, for the slope of the log likelihood
_SIMULATED = 10_000  # observations, for the information
_MOST_STEPS, _SETTLED = 40, 0.02


class Subject:
    """The trials of one subject, or all those of a study that has none.

    ``process`` is that group of the fit, perhaps with ``nu``, and with one dimension ``sample``
    in place of chain and draw. Values u have the shape (sample, function, J × curve), for the J
    combinations of these trials that the design can tell apart.
    """

    def __init__(
        self, process: xr.Dataset, trials: Array, y: Array, pattern: Pattern, weight: float
    ) -> None:
        self._process, self._y, self._pattern, self._weight = process, y, pattern, weight
        self._basis, self._kind = process["basis"].values, process["kind"].values
        rows, unit = process["trial_design"].values[trials], process["trial_unit"].values[trials]
        left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        span = left[:, sizes > 1e-8 * sizes[0]]
        self._fixed, random = np.split(span.T @ rows, [process.sizes["term"]], axis=1)
        _, first, alike = np.unique(np.c_[unit, rows], True, True, axis=0)
        self._groups = [(trials[alike.ravel() == g], unit[k], span[k]) for g, k in enumerate(first)]
        self._own = random.shape[1]
        # From the subject's own terms, and then the slow noise of its trials, to u.
        self._mixing = np.kron(np.c_[random, np.eye(len(random))], np.eye(len(self._kind)))
        if self._own:
            self._expand()

    def laws(self, samples: slice, rng: np.random.Generator) -> Iterator[tuple[Array, Law]]:
        """The trials that share their curves, with a draw of those for each sample."""
        values = self._draw(samples, rng) if self._own else self._mean(samples)
        for trials, unit, row in self._groups:
            yield trials, self._law(self._curves(values, row), unit, self._nu(samples))

    def log_marginal(self, checked: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """log ∫ likelihood^weight by sample, and ``checked`` log ratios that correct it."""
        from scipy.special import logsumexp

        count, size = self._process.sizes["sample"], self._root.shape[0]
        result = np.empty(count)
        for span in spans(count, self._target.size * size):
            # Bordered like this, the factor's last row holds the whitened residual.
            residual = self._target - self._mean(span) @ self._root
            bordered = np.full((*residual.shape[:2], size + 1, size + 1), 1e200)
            bordered[..., :-1, :-1], bordered[..., -1, :-1] = (
                self._spread(self._variance(span)),
                residual,
            )
            factor = np.linalg.cholesky(bordered)
            logs = np.log(np.diagonal(factor, axis1=-2, axis2=-1)[..., :-1])
            result[span] = -(logs + factor[..., -1, :-1] ** 2 / 2).sum(axis=(1, 2))
        step, ratios = max(count // checked, 1), []
        for span in spans(count // step, self.values_each):
            samples = slice(span.start * step, span.stop * step, step)
            values = self._draw(samples, rng)
            misfit = ((self._target - values @ self._root) ** 2).sum(axis=(1, 2)) / 2
            ratios.append(self._log_likelihood(values, self._nu(samples)) + misfit)
        found = np.concatenate(ratios)
        return result + logsumexp(found, b=1 / len(found)), found

    @property
    def values_each(self) -> int:
        """About how many numbers the work on one sample takes."""
        most = max(len(trials) for trials, *_ in self._groups) * self._y[0].size
        return most + len(self._kind) * len(self._basis) + self._basis.shape[1] * self._mixing.size

    def _expand(self) -> None:
        """Find d and R at the mode under the typical prior, by Fisher scoring."""
        some = slice(None, None, -(-self._process.sizes["sample"] // 100))
        mean, variance = (f(some).mean(axis=0, keepdims=True) for f in (self._mean, self._variance))
        nu = None if (each := self._nu(some)) is None else np.median(each, keepdims=True)

        def objective(own: Array) -> float:
            prior = (own**2 / np.maximum(variance, 1e-300)).sum() / 2
            return float(self._log_likelihood(mean + own @ self._mixing.T, nu)[0] - prior)

        own, rng = np.zeros(variance.shape), np.random.default_rng(0)
        best = objective(own)
        for _ in range(2):  # The information is found again near the mode.
            self._root = np.linalg.cholesky(self._information(mean + own @ self._mixing.T, nu, rng))
            for _ in range(_MOST_STEPS):
                values = mean + own @ self._mixing.T
                pull = np.linalg.solve(self._root, self._gradient(values, nu).T).T
                self._target = values[0] @ self._root + pull
                step = self._explain(variance, self._target - mean @ self._root) - own
                while not (found := objective(own + step)) > best - _SETTLED:
                    step /= 2
                own, best, gain = own + step, found, found - best
                if gain < _SETTLED:
                    break

    def _scores(self, curves: Array, unit: int, nu: Array | None, y: Array) -> Array:
        """The slope (curve, trial, time) of each observation's log density."""
        shifts = _STEP * np.eye(len(self._kind) + 1)[:, 1:, None]
        found = np.concatenate(
            [
                self._law(curves + shifts[span], unit, nu).log_density(y)
                for span in spans(len(shifts), y.size + curves.size)
            ]
        )
        return (found[1:] - found[0]) / _STEP

    def _gradient(self, values: Array, nu: Array | None) -> Array:
        total = np.zeros(values.shape[1:])
        for trials, unit, row in self._groups:
            scores = self._scores(self._curves(values, row), unit, nu, self._y[trials])
            total += np.kron(row, (scores.sum(axis=1) @ self._basis).T)
        return self._weight * total

    def _information(self, values: Array, nu: Array | None, rng: np.random.Generator) -> Array:
        """The covariance of the scores of simulated trials, with the gaps of the real ones."""
        times = len(self._basis) * sum(len(trials) for trials, *_ in self._groups)
        copies, total = -(-_SIMULATED // times), 1e-6 * np.eye(values.shape[-1])
        for trials, unit, row in self._groups:
            curves, like = self._curves(values, row), np.tile(self._y[trials], (copies, 1, 1))
            y = self._law(curves, unit, nu).replicate(0, like, rng)
            scores = self._scores(curves, unit, nu, y).reshape(len(self._kind), -1)
            total += np.kron(np.outer(row, row), scores @ scores.T * (self._weight / copies))
        return total

    def _log_likelihood(self, values: Array, nu: Array | None) -> Array:
        laws = ((self._law(self._curves(values, row), k, nu), at) for at, k, row in self._groups)
        totals = [law.log_density(self._y[trials]).sum(axis=(1, 2)) for law, trials in laws]
        return self._weight * np.sum(totals, axis=0)

    def _draw(self, samples: slice, rng: np.random.Generator) -> Array:
        """Values given the data, by correcting a draw from the prior (Matheron's rule)."""
        variance = self._variance(samples)
        own = np.sqrt(variance) * rng.standard_normal(variance.shape)
        values = self._mean(samples) + own @ self._mixing.T
        residual = self._target - values @ self._root - rng.standard_normal(values.shape)
        return values + self._explain(variance, residual) @ self._mixing.T

    def _explain(self, variance: Array, residual: Array) -> Array:
        """The posterior mean of the subject's own terms and noise, given a residual of d."""
        weights = np.linalg.solve(self._spread(variance), residual[..., None])[..., 0]
        return variance * (weights @ (self._root.T @ self._mixing))

    def _spread(self, variance: Array) -> Array:
        """The covariance of d, given the population."""
        loads = self._root.T @ self._mixing
        return (loads * variance[..., None, :]) @ loads.T + np.eye(len(loads))

    def _mean(self, samples: slice) -> Array:
        terms = self._process["coefficients"].values[samples]
        values = np.einsum("jf,sfck->skjc", self._fixed, terms)
        return values.reshape(*values.shape[:2], -1)

    def _variance(self, samples: slice) -> Array:
        """Of what `_mixing` takes: Matérn curves around levels of their own, and noise."""
        level, amplitude, length = (
            self._process[name].values[samples, None, -self._own :].astype(float)
            for name in ("level", "amplitude", "length_scale")
        )
        own = np.empty((len(level), self._basis.shape[1], *level.shape[2:]))
        frequency, smoothness = (self._process[x].values for x in ("frequency", "smoothness"))
        for each in np.unique(smoothness):
            sds = Kernel(round(each + 0.5)).sds(frequency, length[:, 0][..., smoothness == each])
            own[..., smoothness == each] = np.moveaxis(sds, -1, 1) ** 2
        own *= amplitude**2
        own[:, :1] = level**2
        noise = np.tile(self._process["noise_sd"].values.T ** 2, (len(own), 1, len(self._fixed)))
        return np.concatenate([own.reshape(*own.shape[:2], -1), noise], axis=-1)

    def _nu(self, samples: slice) -> Array | None:
        return self._process["nu"].values[samples] if "nu" in self._process else None

    def _curves(self, values: Array, row: Array) -> Array:
        """(sample, curve, time), for the trials that have this row of the combinations."""
        return (self._basis @ (row @ values.reshape(*values.shape[:2], len(row), -1))).mT

    def _law(self, curves: Array, unit: int, nu: Array | None) -> Law:
        offset, gain = (self._process[name].values[unit].T[:, None] for name in ("offset", "gain"))
        mean, log_sd, z = (
            curves.swapaxes(0, 1)[chosen] if chosen.any() else np.zeros((1, *curves[:, 0].shape))
            for chosen in (self._kind == kind for kind in ("mean", "sd", "pair"))
        )
        sd = gain * np.exp(log_sd) * (1 if nu is None else np.sqrt(nu / (nu - 2))[:, None])
        return Law(self._pattern, self._pattern.from_chart(z), offset + gain * mean, sd, nu)
