"""The normal approximation of some curves' coefficients, at fixed hyperparameters."""

import numpy as np

from stancorr.types import Array

from . import linear
from .linear import Factors, Terms


class Guide:
    """A regression on data that are `whiten` of the values, plus unit noise.

    ``rotation`` is that of `Information`, for these curves, and ``factors`` hold its gain.
    """

    def __init__(self, terms: Terms, factors: Factors, rotation: Array) -> None:
        self.terms, self.factors, self.rotation = terms, factors, rotation
        self._whitener = factors.gain[:, None] * rotation.T

    def values(self, coefficients: Array) -> Array:
        return linear.forward(self.terms, self.factors, coefficients)

    def whiten(self, values: Array) -> Array:
        return mix(self._whitener, values)

    def observe(self, coefficients: Array) -> Array:
        return self.whiten(self.values(coefficients))

    def draw(self, data: Array | float, prior_noise: Array, data_noise: Array | float) -> Array:
        """Standard normal noises give a posterior draw, by Matheron's rule."""
        residual = data - data_noise - self.observe(prior_noise)
        return prior_noise + self.rotation @ linear.regress(self.terms, self.factors, residual)

    def solve(self, gradient: Array) -> Array:
        """The posterior covariance times ``gradient``."""
        return self.draw(0.0, gradient, 0.0)

    def data_noise(self, rng: np.random.Generator) -> Array:
        curves, _, functions = self.factors.sds.shape
        return rng.standard_normal((curves, len(self.terms.live), functions))


def mix(matrix: Array, values: Array) -> Array:
    """Multiply along the first axis."""
    return (matrix @ values.reshape(len(values), -1)).reshape(values.shape)
