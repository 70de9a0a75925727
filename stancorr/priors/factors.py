"""Priors that do not factor by row."""

from typing import Any

import numpy as np

from stancorr.types import Array

from . import arguments
from .base import Prior, blank_data
from .draws import bartlett, inverse_wishart_factors


class MarginallyUniform(Prior):
    """Each correlation is uniform on (-1, 1): those of an inverse-Wishart(D + 1, I)."""

    def _draw_factors(self, rng: np.random.Generator, size: int, count: int) -> Array:
        return inverse_wishart_factors(rng, size + 1, np.eye(size), count)

    def stan_data(self, size: int) -> dict[str, Any]:
        return blank_data(size) | {"prior": 2}

    def pseudo_data(self, sd: Array) -> tuple[float, Array]:
        return 0.0, np.zeros((sd.size, sd.size))


class CovariancePrior(Prior):
    """A joint prior of correlations and sds. ``scale`` is a matrix, its diagonal or a number."""

    def __init__(self, df: float, scale: Any = 1.0) -> None:
        self.df = float(arguments.positive(df, f"{type(self).__name__}'s df", 0))
        self.scale = arguments.covariance(scale, f"{type(self).__name__}'s scale")

    def scale_matrix(self, size: int) -> Array:
        name = type(self).__name__
        if self.df <= size - 1:
            raise ValueError(
                f"{name}'s df must exceed {size - 1} for {size} channels, but is {self.df:g}."
            )
        return arguments.as_matrix(self.scale, size, f"{name}'s scale")

    def stan_data(self, size: int) -> dict[str, Any]:
        root = np.linalg.cholesky(self.scale_matrix(size))
        return blank_data(size) | {"prior_number": self.df, "prior_matrix": root}


class InverseWishart(CovariancePrior):
    """Σ ~ inverse-Wishart(df, scale), with mean scale / (df - D - 1), on the reversed factor."""

    def _draw_factors(self, rng: np.random.Generator, size: int, count: int) -> Array:
        return inverse_wishart_factors(rng, self.df, self.scale_matrix(size), count)

    def stan_data(self, size: int) -> dict[str, Any]:
        return super().stan_data(size) | {"prior": 4, "order": np.arange(size, 0, -1)}

    def pseudo_data(self, sd: Array) -> tuple[float, Array]:
        return self.df, self.scale_matrix(sd.size)


class Wishart(CovariancePrior):
    """Σ ~ Wishart(df, scale), with mean df · scale."""

    def _draw_factors(self, rng: np.random.Generator, size: int, count: int) -> Array:
        return np.linalg.cholesky(self.scale_matrix(size)) @ bartlett(rng, self.df, size, count)

    def stan_data(self, size: int) -> dict[str, Any]:
        return super().stan_data(size) | {"prior": 5}

    def pseudo_data(self, sd: Array) -> tuple[float, Array]:
        count = max(self.df - sd.size - 1, 0.0)
        return count, count * self.df * self.scale_matrix(sd.size)
