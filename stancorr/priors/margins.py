"""Priors of the channels' means and sds."""

from typing import Any

import numpy as np

from stancorr.types import Array

from . import arguments


class _Gaussian:
    def __init__(self, mean: Any = 0.0, cov: Any = 1.0) -> None:
        self.mean = arguments.numbers(mean, f"{type(self).__name__}'s mean", 0, 1)
        self.cov = arguments.covariance(cov, f"{type(self).__name__}'s cov")

    def location_and_root(self, size: int) -> tuple[Array, Array]:
        """The mean vector and the covariance's Cholesky factor for ``size`` channels."""
        name = type(self).__name__
        cov = arguments.as_matrix(self.cov, size, f"{name}'s cov")
        return arguments.sized(self.mean, size, f"{name}'s mean"), np.linalg.cholesky(cov)

    def __repr__(self) -> str:
        return arguments.call_text(self)


class MultiNormal(_Gaussian):
    """μ ~ Normal(mean, cov). ``cov`` is a matrix, its diagonal or one variance for all."""


class MultiLogNormal(_Gaussian):
    """log σ ~ Normal(mean, cov). ``cov`` is a matrix, its diagonal or one variance for all."""
