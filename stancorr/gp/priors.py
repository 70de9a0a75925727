"""Gaussian-process priors as linear operators, to guide proposals.

They mirror the shipped Stan programs, but only the speed of a sampler depends on that.
Hyperparameters are one vector: each process's log amplitude, then each one's log length scale.
"""

from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stancorr.types import Array

from . import markov


class Kernels(NamedTuple):
    """The kernels of several processes on one grid. The last four fields run over processes."""

    times: Array
    span: Array
    span_at: Array
    order: Array  # 1 to 3 for a Markov Matérn kernel, 0 for a powered exponential
    power: Array
    nugget: Array
    level: Array

    @property
    def is_markov(self) -> bool:
        return 0 not in self.order.tolist()

    def select(self, process: int) -> "Kernels":
        """That process alone."""
        one = slice(process, process + 1)
        return Kernels(
            *self[:3], self.order[one], self.power[one], self.nugget[one], self.level[one]
        )


class MarkovPrior:
    """Priors whose operators all take time linear in the number of points."""

    def __init__(self, kernels: Kernels, hyper: Array) -> None:
        self.amplitude, length = np.exp(hyper).reshape(2, -1)
        self.level = kernels.level
        self.lattice = markov.lattices(kernels.span, kernels.span_at, kernels.order, length)
        self._taps, self._update, self.log_det = markov.filters(
            self.lattice, self.amplitude, self.level
        )

    def root(self, process: Array, curves: Array) -> Array:
        """B times each curve, where B'B is the precision of the curve's process."""
        return markov.root(self._taps, self._update, process, curves)

    def root_transposed(self, process: Array, noise: Array) -> Array:
        return markov.root_transposed(self._taps, self._update, process, noise)

    def add_gradient(self, process: Array, mean: Array, curves: Array, out: Array) -> None:
        """Add the gradient of the log density to ``out``. ``mean`` has one number per curve."""
        markov.add_gradient(self._taps, self._update, process, mean, curves, out)

    def draw(self, process: Array, rng: np.random.Generator) -> Array:
        """One zero-mean curve for each entry of ``process``."""
        noise = rng.standard_normal((len(process), self.lattice.shape[1]))
        constant = self.level[process] * rng.standard_normal(len(process))
        return markov.colour(self._taps, process, noise) + constant[:, None]


class DensePrior:
    """The same operators for any kernel, from its Cholesky factor."""

    def __init__(self, kernels: Kernels, hyper: Array) -> None:
        amplitude, length = np.exp(hyper).reshape(2, -1)
        self.covariance, self._factor, self._whitener = [], [], []
        for g, level in enumerate(kernels.level):
            self.covariance.append(
                amplitude[g] ** 2 * correlation(kernels, g, length[g]) + level**2
            )
            # SciPy's own wrappers cost ten times as much as a small factorisation.
            factor, failed = lapack.dpotrf(self.covariance[g].T, lower=True)
            if failed:
                raise np.linalg.LinAlgError("The kernel matrix is numerically singular.")
            self._factor.append(factor)
            self._whitener.append(lapack.dtrtri(factor, lower=True)[0])
        self.log_det = np.array([-2 * np.log(f.diagonal()).sum() for f in self._factor])

    @cached_property
    def inverse(self) -> list[Array]:
        return [whitener.T @ whitener for whitener in self._whitener]

    def root(self, process: Array, curves: Array) -> Array:
        return _each([whitener.T for whitener in self._whitener], process, curves)

    def root_transposed(self, process: Array, noise: Array) -> Array:
        return _each(self._whitener, process, noise)

    def add_gradient(self, process: Array, mean: Array, curves: Array, out: Array) -> None:
        out -= _each(self.inverse, process, curves - mean[:, None])

    def draw(self, process: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(process), len(self._factor[0])))
        return _each([factor.T for factor in self._factor], process, noise)

    def multiply(self, process: Array, curves: Array) -> Array:
        """The covariance times each curve."""
        return _each(self.covariance, process, curves)


def _each(matrices: list[Array], process: Array, curves: Array) -> Array:
    """Each curve times the matrix of its process."""
    out, start = np.empty_like(curves), 0
    for g, run in groupby(process.tolist()):
        end = start + len(list(run))
        out[start:end], start = curves[start:end] @ matrices[g], end
    return out


Prior = MarkovPrior | DensePrior


def prior_at(kernels: Kernels, hyper: Array) -> Prior:
    return MarkovPrior(kernels, hyper) if kernels.is_markov else DensePrior(kernels, hyper)


def correlation(kernels: Kernels, process: int, length: float) -> Array:
    """One process's kernel matrix at unit amplitude, without the constant term."""
    count = len(kernels.times)
    if kernels.order[process] == 0:
        reach = np.abs(kernels.times[:, None] - kernels.times) / length
        # The limit keeps out subnormal numbers, which are slow.
        shape = np.exp(-0.5 * np.minimum(reach ** float(kernels.power[process]), 200))
        shape.flat[:: count + 1] += kernels.nugget[process]
        return shape
    order = kernels.order[process : process + 1]
    lattice = markov.lattices(kernels.span, kernels.span_at, order, np.array([length]))
    taps, _, _ = markov.filters(lattice, np.ones(1), np.zeros(1))
    responses = markov.colour(taps, np.zeros(count, dtype=np.int64), np.eye(count))
    return responses.T @ responses


def spectral_shape(kernels: Kernels, process: int, length: float) -> tuple[int, float, float]:
    """The order, rate and strength of the nearest Matérn kernel, at unit amplitude.

    Its spectral density is strength / (rate² + frequency²)^order.
    """
    order = int(kernels.order[process]) or (3 if kernels.power[process] > 1.9 else 1)
    rate = np.sqrt(2 * order - 1) / length
    return order, rate, (2, 4, 16 / 3)[order - 1] * rate ** (2 * order - 1)


def resolution(kernels: Kernels, hyper: Array, process: int, information: Array) -> Array:
    """The angular frequency above which the prior outweighs ``information`` per unit time."""
    amplitude, length = np.exp(hyper).reshape(2, -1)[:, process]
    order, rate, strength = spectral_shape(kernels, process, length)
    return np.sqrt(np.maximum((amplitude**2 * strength * information) ** (1 / order) - rate**2, 0))
