"""The covariance diag(sd) L L' diag(sd), with the rows of L in Mercator coordinates."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stancorr.geometry import mercator
from stancorr.geometry.structure import Structure
from stancorr.models.noise.influence import Influence, influences
from stancorr.models.noise.weight import likelihood_weight
from stancorr.structures.base import Covariance, Evaluate, Kind
from stancorr.structures.columns import arrange
from stancorr.types import Array

from .kernels import Factor, correlations, evaluate


class Pairs(Covariance):
    """``mean`` and ``sd`` say whether those are inferred."""

    programs = "models/dynamic.stan", "models/study.stan"
    pair_variables = ("corr",)

    def __init__(self, structure: Structure, *, mean: bool, sd: bool) -> None:
        self.structure = self.rows = structure
        self._inferred, channels, pairs = (mean, sd), len(structure.first), len(structure.pairs[0])
        self.kinds = Kind("mean", channels, mean), Kind("sd", channels, sd), Kind("corr", pairs)

    def arrange(self, y: Array) -> Array:
        return y[..., self.structure.order]

    def influences(self, y: Array, robust: bool) -> Iterator[tuple[int, Influence]]:
        return influences(y, self.structure, mean_known=not self.infers("mean"), robust=robust)

    def weight(self, y: Array, times: Array, robust: bool) -> float:
        rows, columns = (index[self.structure.pair_entries] for index in self.structure.entries)
        known = not self.infers("mean")
        return likelihood_weight(y, times, pairs=(rows, columns), mean_known=known, robust=robust)

    def information(self, curves: Array) -> list[Array]:
        """A pair's is that with all other curves held fixed."""
        structure, channels = self.structure, len(self.structure.first)
        log_sd, z = (np.clip(curves[self.spans[name]], -6, 6) for name in ("sd", "corr"))
        factor = self._factor(z)
        inverse = np.linalg.inv(factor)
        precision, shrink = inverse.mT @ inverse, np.exp(-log_sd.T)
        entries = mercator.off_diagonal(structure)
        own = np.einsum("nii->in", precision)[structure.entries[0][entries]]
        return [
            (precision * shrink[:, :, None] * shrink[:, None, :]).mean(axis=0),
            (precision * (factor @ factor.mT)).mean(axis=0) + np.eye(channels),
            (own * mercator.remainders(z, structure)[entries + 1] ** 2 + np.tanh(z) ** 2).mean(1),
        ]

    def root(self, curves: Array) -> Array:
        log_sd, z = (np.clip(curves[self.spans[name]], -6, 6) for name in ("sd", "corr"))
        return np.exp(log_sd.T)[..., None] * self._factor(z)

    def _factor(self, z: Array) -> Array:
        factor = np.zeros((z.shape[1], *[len(self.structure.first)] * 2))
        factor[:, *self.structure.entries] = mercator.to_rows(z, self.structure).T
        return factor

    def likelihood(self, cells: list[Array], student_t: bool) -> Evaluate:
        factor = Factor.empty(self.structure, self._inferred)
        return partial(evaluate, factor, arrange(cells, compress=not student_t))

    def generator(self) -> Callable[[Array], dict[str, Array]]:
        factor, channels = Factor.empty(self.structure, (False, False)), len(self.structure.first)

        def generate(curves: Array) -> dict[str, Array]:
            others, z = curves[: -self.coordinates], curves[-self.coordinates :]
            found = {"corr": np.empty_like(z)}
            correlations(factor, z, found["corr"])
            if self._inferred[0]:
                found["mu"] = others[:channels]
            if self._inferred[1]:
                found["sigma"] = np.exp(others[-channels:])
            return found

        return generate
