"""The rearrangements of the units that a term is judged against.

The tested columns are made orthogonal to the nuisance, permuted or flipped, and made orthogonal
again (Dekker's scheme). Each arrangement is then a matrix W of weights on the units, and for
their residuals R the effect is W'R.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from stancorr.types import Array

from .hypotheses import Hypothesis
from .regression import TOLERANCE, ratio


class Arrangements(NamedTuple):
    """B arrangements of U units, of which the first is the observed one."""

    weights: Array  # (B, k, U), with orthonormal rows
    same: Array  # (B,): those that tie with the observed one, as the swap of equal groups does
    nuisance: Array  # (U, q)
    left: Array  # (B, U): the share of a unit's variance that stays in its residual
    widening: Array  # (B,): the effect's variance, over what it is for independent units


def arrange(
    hypothesis: Hypothesis, count: int, evoked: Array | None, rng: np.random.Generator
) -> Arrangements:
    """All arrangements if they are no more than ``count``. Just one if nothing can be tested.

    ``evoked`` is the span of what was regressed out of the units' signals together.
    """
    tested, nuisance = hypothesis.tested, hypothesis.nuisance
    units, size = tested.shape
    if not size or units - size - nuisance.shape[1] < 1:
        arranged = tested[np.newaxis]
    else:
        arranged = (_flipped if hypothesis.flips else _permuted)(tested, count, rng)
    vectors, sizes, _ = np.linalg.svd(
        arranged - nuisance @ (nuisance.T @ arranged), full_matrices=False
    )
    weights = vectors * (sizes > TOLERANCE)[:, np.newaxis]
    left = 1 - np.sum(weights**2, axis=2) - np.sum(nuisance**2, axis=1)
    return Arrangements(
        weights.mT.astype(np.float32, order="C"),
        np.sum((tested.T @ weights) ** 2, axis=(1, 2)) > size - TOLERANCE,
        nuisance,
        np.maximum(left, 0.01).astype(np.float32),
        np.ones(len(weights)) if evoked is None else _widening(weights.mT, evoked),
    )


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


def _widening(weights: Array, evoked: Array) -> Array:
    """The factor on each arrangement's variance that comes of removing an evoked response.

    Residuals have covariance I − QQ' for the span Q, which scaling turns into a correlation C.
    Their products then have C_ij², so trials of one cell are a little alike, and a cell of two
    holds one trial twice.
    """
    left = 1 - np.sum(evoked**2, axis=1, keepdims=True)
    evoked = evoked * np.sqrt(ratio(np.ones_like(left), left * (left > TOLERANCE), 0))
    # Σ w_i w_j C_ij² over i ≠ j, without the matrix of all pairs.
    shared = -np.sum(weights**2, axis=1) @ np.sum(evoked**2, axis=1) ** 2
    for column in evoked.T:
        moments = weights.reshape(-1, len(evoked)) @ (evoked * column[:, np.newaxis])
        shared += np.sum(moments.reshape(len(weights), -1) ** 2, axis=1)
    return np.maximum(1 + ratio(shared, np.sum(weights**2, axis=(1, 2)), 0), TOLERANCE)
