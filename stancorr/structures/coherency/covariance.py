"""The covariance diag(sd) L L* diag(sd) of complex channels, with L's rows on complex spheres."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from stancorr.geometry import mercator
from stancorr.geometry.structure import Structure
from stancorr.models.noise.influence import Influence, influences
from stancorr.models.noise.weight import likelihood_weight
from stancorr.structures.base import Covariance, Evaluate, Kind
from stancorr.structures.columns import arrange
from stancorr.structures.pairs.kernels import Factor
from stancorr.types import Array

from .kernels import coherencies, evaluate


class Coherency(Covariance):
    """The real and the imaginary part of a channel each have its sd, and no mean.

    ``sd`` says whether that is inferred, and ``centred`` whether the mean of each set of
    replicates was taken out, which costs one trial of each.
    """

    programs = "models/coupling.stan", "models/coupling_study.stan"
    pair_variables = ("corr", "imag")
    directed = ("imag",)
    tied = 2

    def __init__(self, structure: Structure, *, sd: bool, centred: bool) -> None:
        first, channels = structure.first, np.arange(len(structure.first))
        self.structure, self.rows = structure, Structure(structure.order, 2 * first - channels)
        self._real = Structure(np.arange(2 * len(first)), np.repeat(2 * first, 2))
        self._inferred, self._centred = (False, sd), centred
        self.kinds = Kind("sd", len(first), sd), Kind("corr", 2 * len(structure.pairs[0]))

    def arrange(self, y: Array) -> Array:
        return _parts(y[..., self.structure.order])

    def influences(self, y: Array, robust: bool) -> Iterator[tuple[int, Influence]]:
        """A trial turned by a quarter cycle is as likely, and has its parts swapped.

        So the rows of the real parts, in the trials and their turns, hold every curve. Their
        coordinates are the pairs', with the imaginary ones' signs reversed.
        """
        count, (rows, columns), width = len(y), self._real.entries, y.shape[2]
        turned = np.concatenate([y, _parts(1j * _complex(y))])
        rows, columns = rows[rows != columns], columns[rows != columns]
        # Residuals resemble each other, so their spread understates the noise in their mean.
        excess = (count - 1) / (count - 2) if self._centred and count > 2 else 1.0
        pair, waiting = width // 2, []

        def both(found: Influence, sign: int, spread: Any = 1.0) -> Influence:
            pull = (found.pull[:count] + found.pull[count:]) * np.sqrt(excess / 2) / spread
            unit = found.unit * float(np.mean(spread)) / np.sqrt(2)
            return Influence(sign * found.estimate, unit, sign * pull, found.seen[:count])

        for curve, found in influences(turned, self._real, mean_known=True, robust=robust):
            if width <= curve < 2 * width and curve % 2 == 0:
                yield (curve - width) // 2, both(found, 1)
            elif curve >= 2 * width and rows[curve - 2 * width] % 2 == 0:
                waiting.append(found)
            if len(waiting) == 2:
                # Lagged coupling makes a trial and its turn pull the zero-lag part opposite ways.
                yield pair, both(waiting[0], 1, 1 / np.cosh(waiting[1].estimate))
                yield pair + 1, both(waiting[1], -1)
                pair, waiting = pair + 2, []

    def weight(self, y: Array, times: Array, robust: bool) -> float:
        """Each channel is first turned to its own frequency, where its autocorrelation is real."""
        z, count = _complex(y), len(y)
        turn = np.angle(np.nansum(z[:, 1:] * z[:, :-1].conj(), axis=(0, 1)))
        y = _parts(z * np.exp(-1j * turn * np.arange(len(times))[:, None]))
        if self._centred and count == 2:
            y = y[:1]  # The other residual is its negative.
        a, b = (2 * index[self.structure.pair_entries] for index in self.structure.entries)
        share = 1 - (self._centred and count > 1) / count
        return share * likelihood_weight(y, times, pairs=(a, b), mean_known=True, robust=robust)

    def information(self, curves: Array) -> list[Array]:
        """Twice that of real channels. A coordinate's is that with all other curves held fixed."""
        z, channels = np.clip(curves[self.spans["corr"]], -6, 6), len(self.rows.first)
        factor = complex_factor(z, self.structure, self.rows)
        inverse = np.linalg.inv(factor)
        precision, coherency = inverse.conj().mT @ inverse, factor @ factor.conj().mT
        entries = mercator.off_diagonal(self.rows)
        own = np.einsum("nii->in", precision).real[self.rows.entries[0][entries]]
        rest = mercator.remainders(z, self.rows)[entries + 1]
        return [
            2 * (precision * coherency.conj()).real.mean(axis=0) + 2 * np.eye(channels),
            2 * (own * rest**2 + np.tanh(z) ** 2).mean(axis=1),
        ]

    def root(self, curves: Array) -> Array:
        log_sd, z = (np.clip(curves[self.spans[name]], -6, 6) for name in ("sd", "corr"))
        return np.exp(log_sd.T)[..., None] * complex_factor(z, self.structure, self.rows)

    def likelihood(self, cells: list[Array], student_t: bool) -> Evaluate:
        factors = Factor.empty(self.rows, self._inferred), Factor.empty(self._real, (False, False))
        return partial(evaluate, *factors, arrange(cells, compress=not student_t))

    def generator(self) -> Callable[[Array], dict[str, Array]]:
        factor = Factor.empty(self.rows, (False, False))

        def generate(curves: Array) -> dict[str, Array]:
            log_sd, z = curves[: -self.coordinates], curves[-self.coordinates :]
            found = {name: np.empty_like(z[: len(z) // 2]) for name in self.pair_variables}
            coherencies(factor, z, *found.values())
            return found | ({"sigma": np.exp(log_sd)} if len(log_sd) else {})

        return generate


def complex_factor(z: Array, structure: Structure, rows: Structure) -> Array:
    """L (point, row, column), from coordinates (coordinate, point)."""
    entries, (a, b), size = mercator.to_rows(z, rows), structure.entries, len(rows.first)
    parts = entries[mercator.off_diagonal(rows)]
    factor = np.zeros((z.shape[1], size, size), dtype=complex)
    factor[:, a[a != b], b[a != b]] = (parts[::2] + 1j * parts[1::2]).T
    factor[:, range(size), range(size)] = entries[rows.diagonal].T
    return factor


def _parts(z: Array) -> Array:
    return np.stack([z.real, z.imag], axis=-1).reshape(*z.shape[:-1], -1)


def _complex(y: Array) -> Array:
    return y[..., ::2] + 1j * y[..., 1::2]
