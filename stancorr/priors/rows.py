"""Priors under which the rows of the Cholesky factor are independent.

Row i, counted from 1, is a unit vector in i dimensions, and the first is fixed at 1. A row's pole
is (0, ..., 0, 1): with every row there, the correlations are zero.
"""

from abc import abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from stancorr.types import Array

from . import arguments, draws
from .base import Prior, blank_data


class RowKind(IntEnum):
    """The values of ``row_prior`` in static.stan."""

    NONE = 0
    DIRICHLET = 1
    WARPED_DIRICHLET = 2
    VON_MISES_FISHER = 3
    BINGHAM = 4
    KENT = 5
    GAUSSIAN = 6


class Row(NamedTuple):
    """One row's prior, as the arguments of its Stan function."""

    kind: RowKind
    number: float
    values: Array
    matrix: Array

    @property
    def is_dirichlet(self) -> bool:
        return self.kind in (RowKind.DIRICHLET, RowKind.WARPED_DIRICHLET)

    def exponent(self) -> tuple[Array, Array]:
        """b and A of the factor exp(b·l + l'Al) in the density."""
        _, number, values, matrix = self
        if self.kind == RowKind.KENT:
            return number * matrix[:, 0], matrix * values @ matrix.T
        if self.kind == RowKind.GAUSSIAN:
            return matrix @ values, -matrix / 2
        return number * values, matrix

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.is_dirichlet:
            return draws.squared_dirichlet(rng, self.values, count)
        return draws.fisher_bingham(rng, *self.exponent(), count)


class RowPrior(Prior):
    """Applies to every row, or to one row as an item of `Rows`."""

    @abstractmethod
    def row(self, length: int, size: int) -> Row:
        """The prior of the row with ``length`` entries, among ``size`` channels."""

    def _rows(self, size: int) -> list[Row]:
        return [self.row(length, size) for length in range(2, size + 1)]

    def _for_row(self, name: str, length: int) -> Array:
        """An argument that has to have the row's length."""
        label = f"{type(self).__name__}'s {name}"
        try:
            return arguments.sized(getattr(self, name), length, label)
        except ValueError as error:
            raise ValueError(
                f"{error} That is for row {length}: rows differ in length, so give each its own "
                "prior with Rows([...])."
            ) from None

    def _draw_factors(self, rng: np.random.Generator, size: int, count: int) -> Array:
        factors = np.zeros((count, size, size))
        factors[:, 0, 0] = 1
        for i, row in enumerate(self._rows(size), 1):
            factors[:, i, : i + 1] = row.draw(rng, count)
        return factors

    def stan_data(self, size: int) -> dict[str, Any]:
        data, rows = blank_data(size), self._rows(size)
        if any(row.kind >= RowKind.BINGHAM for row in rows):
            data |= {"n_matrices": size, "row_matrix": np.zeros((size, size, size))}
        for i, row in enumerate(rows, 1):
            data["row_prior"][i], data["row_number"][i] = row.kind, row.number
            data["row_values"][i, : i + 1] = row.values
            if row.kind >= RowKind.BINGHAM:
                data["row_matrix"][i, : i + 1, : i + 1] = row.matrix
        if all(row.kind == RowKind.VON_MISES_FISHER for row in rows):
            pull = data["row_number"][:, None] * data["row_values"]
            data |= {"prior": 3, "prior_matrix": pull, "row_prior": np.zeros(size, int)}
        return data

    def reflections(self, size: int) -> list[list[tuple[int, int]]]:
        rows = self._rows(size)
        if all(row.kind == RowKind.VON_MISES_FISHER for row in rows):
            return []  # The Stan function sums over the signs.
        entries, lopsided = [], np.zeros(size, bool)
        for i, row in enumerate(rows, 1):
            if row.is_dirichlet:
                # The density vanishes where such an entry does.
                entries += [[(i, int(k))] for k in np.flatnonzero(row.values[:-1] > 0.5)]
            linear, quadratic = row.exponent()
            coupling = quadratic - np.diag(quadratic.diagonal())
            lopsided[: i + 1] |= (linear != 0) | coupling.any(axis=0)
            if (quadratic.diagonal()[:-1] > quadratic[-1, -1]).any() or coupling.any():
                # The row may have modes on opposite sides, with little density between them.
                entries.append([(i, k) for k in range(i)])
        columns = [[(i, k) for i in range(k, size)] for k in range(1, size) if lopsided[k]]
        return entries + columns


class Rows(RowPrior):
    """A prior for each of rows 2 to D, in order."""

    def __init__(self, priors: Sequence[RowPrior]) -> None:
        self.priors = list(priors)
        for prior in self.priors:
            if not isinstance(prior, RowPrior):
                raise TypeError(f"Rows takes priors of a single row, which {prior!r} is not.")

    def row(self, length: int, size: int) -> Row:
        if len(self.priors) != size - 1:
            raise ValueError(
                f"Rows has {len(self.priors)} priors, but {size} channels need {size - 1}: "
                "one for each row after the first."
            )
        return self.priors[length - 2].row(length, size)


def _dirichlet_row(alpha: Array) -> Row:
    kind = RowKind.WARPED_DIRICHLET if alpha.min() < 0.5 else RowKind.DIRICHLET
    return Row(kind, 0.0, alpha, np.zeros((alpha.size, alpha.size)))


class SquaredDirichlet(RowPrior):
    """The squares of a row are Dirichlet(α). α = ½ is uniform on the sphere.

    Parameters
    ----------
    alpha
        A number, one row's vector, or a D × D matrix whose lower triangle holds the rows.
    diagonal
        Replaces the last α of each row. A large one draws the correlations towards zero.
    """

    def __init__(self, alpha: Any, diagonal: float | None = None) -> None:
        label = "SquaredDirichlet's"
        self.alpha = arguments.numbers(alpha, f"{label} alpha", 0, 1, 2)
        used = self.alpha[np.tril_indices(len(self.alpha))][1:] if self.alpha.ndim == 2 else alpha
        arguments.positive(used, f"{label} alpha", 0, 1)
        self.diagonal = diagonal
        if diagonal is not None:
            arguments.positive(diagonal, f"{label} diagonal", 0)

    def row(self, length: int, size: int) -> Row:
        if self.alpha.ndim == 2:
            alpha = arguments.sized(self.alpha, size, "SquaredDirichlet's alpha")[
                length - 1, :length
            ]
        else:
            alpha = self._for_row("alpha", length)
        return _dirichlet_row(np.append(alpha[:-1], self.diagonal or alpha[-1]))


class LKJ(RowPrior):
    """The correlation matrix has a density proportional to its determinant to the power η - 1."""

    def __init__(self, eta: float = 1.0) -> None:
        self.eta = float(arguments.positive(eta, "LKJ's eta", 0))

    def row(self, length: int, size: int) -> Row:
        return _dirichlet_row(np.append(np.full(length - 1, 0.5), self.eta + (size - length) / 2))

    def stan_data(self, size: int) -> dict[str, Any]:
        if self.eta < 0.5:  # The last row has a pole, and needs the warp.
            return super().stan_data(size)
        return blank_data(size) | {"prior": 1, "prior_number": self.eta}

    def pseudo_data(self, sd: Array) -> tuple[float, Array] | None:
        count = 2 * max(self.eta - 1, 0.0)
        return (count, count * np.diag(sd**2)) if self.eta >= 0.5 else None


class JointlyUniform(LKJ):
    """Every correlation matrix is equally likely: LKJ(1)."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return "JointlyUniform()"


class _Centred(RowPrior):
    """A prior about a direction: the pole, one that is given, or a row of ``centre``'s factor."""

    def _set_centre(self, centre: Any, name: str) -> None:
        owner = type(self).__name__
        if centre is not None and getattr(self, name) is not None:
            raise ValueError(f"Give {owner} either centre or {name}, not both.")
        self.centre = None if centre is None else arguments.correlation(centre, f"{owner}'s centre")

    def _towards(self, name: str, length: int, size: int) -> Array:
        if getattr(self, name) is not None:
            return self._for_row(name, length)
        if self.centre is None:
            return np.eye(length)[-1]
        centre = arguments.sized(self.centre, size, f"{type(self).__name__}'s centre")
        return np.linalg.cholesky(centre[:length, :length])[-1]


def _concentration(kappa: float, owner: str) -> float:
    if arguments.numbers(kappa, f"{owner}'s kappa", 0) < 0:
        raise ValueError(f"{owner}'s kappa must not be negative, but is {kappa}.")
    return float(kappa)


class VonMisesFisher(_Centred):
    """A row l has density proportional to exp(κ m·l).

    m is the pole, one row's ``direction``, or that row of the Cholesky factor of ``centre``, a
    correlation matrix that you expect.
    """

    def __init__(self, kappa: float, *, direction: Any = None, centre: Any = None) -> None:
        self.kappa = _concentration(kappa, "VonMisesFisher")
        self.direction = None
        if direction is not None:
            vector = arguments.numbers(direction, "VonMisesFisher's direction", 1)
            if not vector.any():
                raise ValueError("VonMisesFisher's direction must not be zero.")
            self.direction = vector / np.linalg.norm(vector)
        self._set_centre(centre, "direction")

    def row(self, length: int, size: int) -> Row:
        direction = self._towards("direction", length, size)
        return Row(RowKind.VON_MISES_FISHER, self.kappa, direction, np.zeros((length, length)))


class Bingham(RowPrior):
    """A row l has density proportional to exp(ζ l_ii²), or to exp(l'ζl) for one row's matrix ζ."""

    def __init__(self, zeta: Any) -> None:
        array = arguments.numbers(zeta, "Bingham's zeta", 0, 2)
        self.zeta = arguments.symmetric(array, "Bingham's zeta") if array.ndim else array

    def row(self, length: int, size: int) -> Row:
        zeta = self._for_row("zeta", length)
        matrix = zeta if zeta.ndim == 2 else np.diag(zeta * np.eye(length)[-1])
        return Row(RowKind.BINGHAM, 0.0, np.zeros(length), matrix)


class Kent(_Centred):
    """A row l has density proportional to exp(κ γ₁·l + Σ β_k (γ_k·l)²), summed from k = 2.

    Parameters
    ----------
    beta
        One row's ellipticities, which sum to zero, or a number β for (β, -β, 0, ...) in every row
        that has room for it. Each is less than κ/2 in size.
    axes
        One row's orthogonal matrix, with γ_k in column k. By default γ₁ is the pole, and the others
        are the coordinate axes in order.
    centre
        A correlation matrix. The default axes are turned so that γ₁ is the row of its factor.
    """

    def __init__(self, kappa: float, beta: Any, *, axes: Any = None, centre: Any = None) -> None:
        self.kappa = _concentration(kappa, "Kent")
        self.beta = arguments.numbers(beta, "Kent's beta", 0, 1)
        if 2 * np.abs(self.beta).max() >= self.kappa:
            raise ValueError(f"Kent needs 2 |beta| < kappa, but beta is {beta} and kappa {kappa}.")
        if self.beta.ndim and abs(self.beta.sum()) > 1e-8 * self.kappa:
            raise ValueError(f"Kent's beta must sum to zero, but sums to {self.beta.sum():g}.")
        self.axes = None if axes is None else arguments.numbers(axes, "Kent's axes", 2)
        if self.axes is not None:
            identity = np.eye(len(self.axes))
            if not np.allclose(self.axes.T @ self.axes, identity, atol=1e-6):
                raise ValueError("Kent's axes must be an orthogonal matrix.")
        self._set_centre(centre, "axes")

    def row(self, length: int, size: int) -> Row:
        axes = self._towards("axes", length, size)
        if axes.ndim == 1:
            # The shortest rotation that takes the pole to this direction.
            halfway = axes + np.eye(length)[-1]
            others = np.eye(length)[:, :-1] - np.outer(halfway, axes[:-1]) / halfway[-1]
            axes = np.column_stack([axes, others])
        beta = np.zeros(length)
        if self.beta.ndim:
            beta[1:] = arguments.sized(self.beta, length - 1, f"Kent's beta for row {length}")
        elif length > 2:
            beta[1:3] = self.beta, -self.beta
        return Row(RowKind.KENT, self.kappa, beta, axes)


class UnitVectorGaussian(_Centred):
    """A row is Normal(mean, cov), conditioned on its length: the Fisher-Bingham distribution.

    ``mean`` is the pole unless it is given, or taken from the Cholesky factor of ``centre``.
    ``cov`` is one variance, or one row's variances or covariance matrix.
    """

    def __init__(self, mean: Any = None, cov: Any = 1.0, *, centre: Any = None) -> None:
        label = "UnitVectorGaussian's"
        self.mean = None if mean is None else arguments.numbers(mean, f"{label} mean", 0, 1)
        self.cov = arguments.covariance(cov, f"{label} cov")
        self._set_centre(centre, "mean")

    def row(self, length: int, size: int) -> Row:
        mean = self._towards("mean", length, size)
        if self.cov.ndim == 0 and mean.any():
            norm = float(np.linalg.norm(mean))
            return VonMisesFisher(norm / float(self.cov), direction=mean).row(length, size)
        cov = arguments.as_matrix(self._for_row("cov", length), length, "cov")
        return Row(RowKind.GAUSSIAN, 0.0, mean, np.linalg.inv(cov))
