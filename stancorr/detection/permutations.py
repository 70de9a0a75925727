"""A term's evidence under many rearrangements of the units.

The tested columns are made orthogonal to the nuisance, permuted or flipped, and made orthogonal
again (Dekker's scheme). Each arrangement is then a matrix W of weights on the units. For their
residuals R, the effect is β = W'R, and its variance is Σ h (R − Wβ)², where h is a unit's
share of W's squares. That is Welch's variance for two groups, so they need not vary alike.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from math import factorial, prod

import numpy as np

from stancorr.types import Array

from .hypotheses import Hypothesis
from .regression import TOLERANCE, ratio
from .windows import MOST_EVIDENCE, SHRINKAGE, stretch_scores

_CHUNK = 128  # arrangements at a time, so that their statistics stay in the cache


class Permutations:
    """B arrangements, of which the first is the observed one. All are used if they are few.

    ``evoked`` is the span of what was regressed out of the units' signals together.
    """

    def __init__(
        self, hypothesis: Hypothesis, count: int, evoked: Array | None, rng: np.random.Generator
    ) -> None:
        tested, nuisance = hypothesis.tested, hypothesis.nuisance
        units, size = tested.shape
        self.freedom = units - size - nuisance.shape[1]
        if not size or self.freedom < 1:
            self.same = np.ones(1, bool)
            return
        arranged = (_flipped if hypothesis.flips else _permuted)(tested, count, rng)
        vectors, sizes, _ = np.linalg.svd(
            arranged - nuisance @ (nuisance.T @ arranged), full_matrices=False
        )
        weights = vectors * (sizes > TOLERANCE)[:, np.newaxis]
        # An arrangement such as the swap of two equal groups ties with the observed one.
        self.same = np.sum((tested.T @ weights) ** 2, axis=(1, 2)) > size - TOLERANCE
        shares = np.mean(weights**2, axis=2, keepdims=True)
        # Σ h (R − Wβ)² = h'R² − β'V'R, with this V.
        cross = 2 * shares * weights - weights @ (weights.mT @ (shares * weights))
        self._weights, self._cross = (w.mT.astype(np.float32, order="C") for w in (weights, cross))
        self._shares = shares[:, :, 0].astype(np.float32)
        self._scale = np.full(len(weights), self.freedom / units, np.float32)
        if evoked is not None:
            self._scale *= _discount(weights, cross, evoked)

    @property
    def smallest_p(self) -> float:
        return float(self.same.mean())

    def evidence(self, estimates: Array, prior: Array) -> Array:
        """The mean over features of the Bayes factor for an effect, in each arrangement.

        ``estimates`` is (estimate, unit, feature). Averaging, unlike taking the largest, lets
        windows that agree add up, and needs no threshold.
        """
        if self.same.all():
            return np.ones(len(self.same))
        freedom = self.freedom * len(estimates)
        squares = np.sum(estimates**2, axis=0)
        parts = []
        for start in range(0, len(self.same), _CHUNK):
            value = self._statistic(estimates, squares, slice(start, start + _CHUNK))
            value += 1
            np.log(value, out=value)
            value *= SHRINKAGE * freedom / 2
            parts.append(np.exp(np.minimum(value, MOST_EVIDENCE, out=value), out=value) @ prior)
        evidence = np.concatenate(parts)
        return np.where(self.same, evidence[0], evidence)

    def strength(self, estimates: Array) -> Array:
        """The observed effect in standard errors, for each feature."""
        if self.same.all():
            return np.zeros(estimates.shape[2])
        value = self._statistic(estimates, np.sum(estimates**2, axis=0), slice(1))
        return np.sqrt(value[0] * self.freedom / self._weights.shape[1])

    def stretches(self, estimates: Array) -> Array:
        """The observed statistic for every run of neighbouring features."""
        cells = estimates.shape[2]
        if self.same.all():
            return np.zeros((cells + 1, cells + 1))
        effect = self._weights[0] @ estimates
        errors = (estimates - self._weights[0].T @ effect) * np.sqrt(self._shares[:1].T)
        errors = errors.reshape(-1, cells)
        return stretch_scores(effect.reshape(-1, cells), errors.T @ errors)

    def _statistic(self, estimates: Array, squares: Array, rows: slice) -> Array:
        """t² over its degrees of freedom, summed over the tested columns: (B, feature)."""
        variance = self._shares[rows] @ squares
        floor = 1e-5 * squares.mean(axis=0) + 1e-20  # for rounding, and for no data
        total = np.zeros_like(variance)
        for estimate, column in product(estimates, range(self._weights.shape[1])):
            effect = self._weights[rows, column] @ estimate
            variance -= effect * (self._cross[rows, column] @ estimate)
            total += effect * effect
        total /= np.maximum(variance, floor, out=variance)
        total *= self._scale[rows, np.newaxis] / self.freedom
        return total


def _flipped(tested: Array, count: int, rng: np.random.Generator) -> Array:
    units = len(tested)
    if 2 ** (units - 1) <= count:  # Flipping every sign changes nothing, so one stays.
        signs = np.array([(1, *rest) for rest in product((1, -1), repeat=units - 1)])
    else:
        signs = rng.choice((1, -1), (count, units))
        signs[0] = 1
    return signs[:, :, np.newaxis] * tested


def _permuted(tested: Array, count: int, rng: np.random.Generator) -> Array:
    units = len(tested)
    _, first, kinds = np.unique(tested.round(9), axis=0, return_index=True, return_inverse=True)
    observed = tuple(kinds.ravel().tolist())
    sizes = Counter(observed)
    if units <= 100 and factorial(units) // prod(map(factorial, sizes.values())) <= count:
        others = (order for order in _orders(sizes) if order != observed)
        return tested[first[np.array([observed, *others])]]
    orders = rng.permuted(np.tile(np.arange(units), (count, 1)), axis=1)
    orders[0] = np.arange(units)
    return tested[orders]


def _orders(sizes: Counter[int]) -> Iterator[tuple[int, ...]]:
    """Every distinct order of a multiset."""
    if not sizes:
        yield ()
    for kind in sizes:
        for rest in _orders(sizes - Counter([kind])):
            yield (kind, *rest)


def _discount(weights: Array, cross: Array, evoked: Array) -> Array:
    """The factor on each arrangement's t² that allows for the removal of an evoked response.

    Residuals have covariance I − QQ' for the span Q, which scaling turns into a correlation C.
    Their products then have C_ij², so trials of one cell are a little alike, and a cell of two
    holds one trial twice. That widens the observed effect and narrows its standard error.
    """
    left = 1 - np.sum(evoked**2, axis=1, keepdims=True)
    evoked = evoked * np.sqrt(ratio(np.ones_like(left), left * (left > TOLERANCE), 0))

    # Σ u_i w_j C_ij² over i ≠ j, for u = W and u = V, without the matrix of all pairs.
    sides = np.stack([weights.mT, cross.mT])
    shared = -np.sum(sides * sides[0], axis=2) @ np.sum(evoked**2, axis=1) ** 2
    for column in evoked.T:
        moments = sides.reshape(-1, len(evoked)) @ (evoked * column[:, np.newaxis])
        moments = moments.reshape(2, len(weights), -1)
        shared += np.sum(moments * moments[0], axis=2)

    wider = 1 + ratio(shared[0], np.sum(weights**2, axis=(1, 2)), 0)
    error = np.sum(np.mean(weights**2, axis=2) - np.sum(cross * weights, axis=2), axis=1)
    return np.maximum(1 - ratio(shared[1], error, 0), 0) / np.maximum(wider, TOLERANCE)
