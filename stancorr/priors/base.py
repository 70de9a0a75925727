"""What every prior on a correlation or covariance matrix can do."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.arguments import whole_number
from stancorr.types import Array

from .arguments import call_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 15


class Prior(ABC):
    """A distribution of the Cholesky factor L, whose rows lie on spheres."""

    def sample(self, channels: int, draws: int = 1000, *, seed: int | None = None) -> Array:
        """Exact, independent correlation matrices, of shape (draws, channels, channels).

        With many channels, some priors give matrices that rounding makes singular. That gets a
        warning, and `sample_factors` holds the same draws without the loss.
        """
        factors = self._unit_rows(channels, draws, seed)
        matrices = factors @ factors.swapaxes(1, 2)
        # A correlation matrix's smallest eigenvalue is at least its determinant over e.
        doubtful = matrices[np.linalg.slogdet(matrices).logabsdet < np.log(1e-9)]
        if singular := np.sum(np.linalg.matrix_rank(doubtful, hermitian=True) < channels):
            warnings.warn(
                f"{singular} of {draws} draws of {self!r} at {channels} channels are numerically "
                "singular. Their entries are right, but they cannot be inverted or factorised. "
                "sample_factors() gives the Cholesky factors of the same draws.",
                stacklevel=2,
            )
        return matrices

    def sample_factors(self, channels: int, draws: int = 1000, *, seed: int | None = None) -> Array:
        """The Cholesky factors L of the matrices L L' that `sample` gives for the same seed."""
        # This leaves a factor that is already triangular as it is.
        upper = np.linalg.qr(self._unit_rows(channels, draws, seed).swapaxes(1, 2), mode="r")
        signs = np.copysign(1, np.diagonal(upper, axis1=1, axis2=2))
        return (signs[:, :, None] * upper).swapaxes(1, 2)

    def _unit_rows(self, channels: int, draws: int, seed: int | None) -> Array:
        size, count = whole_number("channels", channels, 2), whole_number("draws", draws, 1)
        factors = self._draw_factors(np.random.default_rng(seed), size, count)
        return factors / np.linalg.norm(factors, axis=2, keepdims=True)

    def plot(
        self, channels: int | Sequence[str], draws: int = 20_000, *, seed: int | None = None
    ) -> "Figure":
        """A histogram of each correlation. Of more than 15 pairs, 15 are shown, evenly spread."""
        import matplotlib.pyplot as plt

        if np.ndim(channels) == 0:
            names = [f"ch{i}" for i in range(whole_number("channels", channels, 2))]
        else:
            names = [str(name) for name in np.ravel(channels)]
        rows = self._unit_rows(len(names), draws, seed)
        pairs = np.transpose(np.tril_indices(len(names), -1))
        pairs = pairs[np.linspace(0, len(pairs) - 1, min(len(pairs), _MOST_PANELS)).astype(int)]
        width = 5 if len(pairs) > 6 else min(len(pairs), 3)
        height = len(pairs) // width
        size = (max(2.6 * width, 5), 0.6 + 2 * height)
        figure, axes = plt.subplots(
            height, width, figsize=size, sharex=True, squeeze=False, layout="constrained"
        )
        for axis, (i, j) in zip(axes.flat, pairs, strict=True):
            axis.hist(np.vecdot(rows[:, i], rows[:, j]), bins=41, range=(-1, 1), density=True)
            axis.set_title(f"{names[i]}:{names[j]}", parse_math=False)
        figure.suptitle(repr(self), wrap=True)
        figure.supxlabel("correlation")
        figure.supylabel("prior density")
        return figure

    def __repr__(self) -> str:
        return call_text(self)

    @abstractmethod
    def _draw_factors(self, rng: np.random.Generator, size: int, count: int) -> Array:
        """Matrices F, of shape (count, size, size), for which F F' has these correlations."""

    @abstractmethod
    def stan_data(self, size: int) -> dict[str, Any]:
        """The entries of ``static.stan``'s data that select this prior for ``size`` channels."""

    def reflections(self, size: int) -> list[list[tuple[int, int]]]:
        """Sets of L's entries whose signs matter and that a trajectory cannot change."""
        return []

    def pseudo_data(self, sd: Array) -> tuple[float, Array] | None:
        """A count and a scatter matrix of observations that would say much the same as this prior.

        It only helps the sampler to guess the posterior's shape. None means that no guess helps.
        """
        return None


def blank_data(size: int) -> dict[str, Any]:
    """The data of a prior that is uniform on every sphere."""
    return {
        "order": np.arange(1, size + 1),
        "prior": 0,
        "prior_number": 0.0,
        "prior_matrix": np.eye(size),
        "row_prior": np.zeros(size, int),
        "row_number": np.zeros(size),
        "row_values": np.zeros((size, size)),
        "n_matrices": 0,
        "row_matrix": [],
    }
