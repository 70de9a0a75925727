"""Draws of the vector GP, the unit-vector GP and the correlation process that they induce."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stancorr.models.distributions import LogNormal, Matern, PoweredExponential, Process
from stancorr.types import Array

from .simulation import check_count, lower_pairs

_THINNING = 10
# The model samples its hyperparameters; a hyperprior of this log sd pins them.
_PINNED = 1e-3


@dataclass(frozen=True, eq=False)
class PriorDraws:
    """Curves drawn from the prior of the correlations.

    Attributes
    ----------
    method
        "conditioned" on the spheres or "projected" onto them.
    times
        Shape (time,), from 0 to 1.
    vector
        Shape (draw, time, D, D), lower triangular: the vector GPs that were projected. A
        conditioned draw comes from no single vector draw, and has None.
    factor
        Shape (draw, time, D, D), lower triangular with rows of length 1.
    corr
        Shape (draw, time, pair): the entries of factor factor', in tril order.
    """

    method: str
    times: Array
    vector: Array | None
    factor: Array
    corr: Array

    def __repr__(self) -> str:
        draws, length, channels, _ = self.factor.shape
        return f"PriorDraws({draws} {self.method} draws × {length} times × {channels} channels)"


def prior_draws(
    *,
    channels: int = 3,
    length: int = 100,
    kernel: Matern | PoweredExponential | None = None,
    amplitude: float = 0.5,
    length_scale: float = 0.2,
    method: Literal["conditioned", "projected"] = "conditioned",
    draws: int = 1,
    seed: int | None = None,
) -> PriorDraws:
    """Draw correlation curves at fixed hyperparameters.

    Row i of the factor starts as a vector GP in R^i: independent coordinates around the mean
    (0, ..., 0, 1), each with covariance amplitude² kernel(t, t'). To draw the hyperparameters
    too, use `DynamicModel.sample_prior`.

    Parameters
    ----------
    kernel
        By default Matérn 5/2.
    method
        "conditioned" restricts the GP's density to rows of length 1 with a positive last
        coordinate. That is the model's prior; its draws are thinned MCMC. "projected" divides
        exact, independent GP draws by their lengths. That is quick, but another distribution:
        it turns sharply wherever the vector passes near the origin.
    """
    check_count("channels", channels, 2)
    check_count("length", length, 3)
    check_count("draws", draws, 1)
    if method not in ("conditioned", "projected"):
        raise ValueError(f"method must be 'conditioned' or 'projected', but is {method!r}.")
    for name, value in [("amplitude", amplitude), ("length_scale", length_scale)]:
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, but is {value!r}.")
    process = Process(
        kernel=Matern() if kernel is None else kernel,
        amplitude=LogNormal(amplitude, _PINNED),
        length_scale=LogNormal(length_scale, _PINNED),
        level=0,
    )
    times = np.linspace(0, 1, length)
    if method == "conditioned":
        vector, factor = None, _conditioned(process, times, channels, draws, seed)
    else:
        values, basis = np.linalg.eigh(_kernel_matrix(process.kernel, times, length_scale))
        root = amplitude * basis * np.sqrt(values.clip(0))
        noise = np.random.default_rng(seed).standard_normal((draws, length, channels**2))
        vector = np.eye(channels) + np.tril((root @ noise).reshape(draws, length, channels, -1))
        factor = vector / np.linalg.norm(vector, axis=-1, keepdims=True)
    return PriorDraws(method, times, vector, factor, lower_pairs(factor @ factor.mT))


def _kernel_matrix(kernel: Matern | PoweredExponential, times: Array, length_scale: float) -> Array:
    """The model's own kernel, whose Markov Matérn form departs from the usual on a coarse grid."""
    from stancorr.gp import markov
    from stancorr.gp import priors as gp

    order, power, nugget = (
        (round(kernel.smoothness + 0.5), 2.0, 0.0)
        if isinstance(kernel, Matern)
        else (0, kernel.power, kernel.nugget)
    )
    settings = (np.array([value]) for value in (order, power, nugget, 0.0))
    return gp.correlation(gp.Kernels(times, *markov.spans(times), *settings), 0, length_scale)


def _conditioned(
    process: Process, times: Array, channels: int, draws: int, seed: int | None
) -> Array:
    from stancorr.models.dynamic import DynamicModel

    # The prior ignores the data, which only give the model its shape.
    y = np.random.default_rng(0).standard_normal((channels + 1, len(times), channels))
    model = DynamicModel(y, times, mean=0, sd=1, corr=process, weight=None, prior="shared")
    # At least a default fit's length, so that its convergence check means something.
    each = max(1000, -(-draws * _THINNING // 4))
    fit = model.sample_prior(seed=seed, chains=4, draws=each, cores=1, progress=False)
    corr = np.asarray(fit.idata["posterior"]["corr"]).reshape(4 * each, len(times), -1)
    matrices = np.tile(np.eye(channels), (draws, len(times), 1, 1))
    rows, cols = np.tril_indices(channels, -1)
    matrices[..., rows, cols] = matrices[..., cols, rows] = corr[:: len(corr) // draws][:draws]
    return np.linalg.cholesky(matrices)
