"""A closer metric for trajectories, for a few curves whose curvature changes over time.

`Guide` takes the likelihood's curvature for the same at all times. Where an sd changes tenfold, or
correlations near ±1, it is then far too stiff in most directions. `Dense` keeps the whole matrix
between the directions that the data inform, and its diagonal for the others.

A curve has one value for each function here. A *direction* is a function, whose smooth and noise
coefficients move together, or the height of an episode. Directions lie in rows of K + E.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, light
from stancorr.jit.structs import Struct
from stancorr.jit.views import numbers, zeros
from stancorr.types import Array

from .guide import Guide
from .linear import Map

_INFORMED = 0.1  # the data's precision over the prior's, from which a direction is in the matrix
_MOST_VALUES = 1600  # whose matrix takes 20 MB
_MOST_SAVED = 30.0  # steps of a trajectory
_JUDGED_TIMES = 24


class Group(NamedTuple):
    """Consecutive ``curves`` that the guide mixes with no others.

    Given values and extras, ``curvature`` gives that of the likelihood in these curves at some
    times, (time, curve, curve). The ``functions`` are (time, function) at those times.
    """

    curves: slice
    functions: Array
    curvature: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Dense(Struct):
    """The first three are fixed, and `factorise` fills in the others."""

    first: int  # curve
    matrix: Array  # (curve × K, curve × K): the likelihood's curvature in the values
    diagonal: Array  # (curve, K)
    shares: Array  # (curve, 2, K): a function's direction in its smooth and noise coefficients
    sds: Array  # (curve × K,): the prior's, of each value without the episodes
    precision: Array  # (curve, K + E): the diagonal of the metric
    count: Array  # how many directions are in the matrix
    at: Array  # which: the functions, and then the episodes
    column: Array  # each function's place among the values
    root: Array  # their metric's Cholesky factor, in rows of that many
    directions: Array  # (curve × (K + E),): work space, as are the next two
    gathered: Array
    row: Array

    @classmethod
    def of(cls, first: int, functions: Array, curvature: Array, linear: Map) -> "Dense":
        (times, size), count = functions.shape, curvature.shape[1]
        width, episodes = linear.sds.shape[2], linear.terms.n_episodes
        matrix = zeros(count, width, count, width)
        for a in range(count):
            weighted = (curvature[:, a, : a + 1, None] * functions[:, None]).reshape(times, -1)
            matrix[a, :size, : a + 1, :size] = (functions.T @ weighted).reshape(size, a + 1, size)
            matrix[:a, :, a] = matrix[a, :, :a].transpose(1, 2, 0)
        matrix, most = matrix.reshape(count * width, -1), count * (width + episodes)
        return cls(
            first,
            matrix,
            diagonal=matrix.diagonal().reshape(count, width).copy(),
            shares=np.zeros((count, 2, width)),
            sds=np.zeros(count * width),
            precision=np.ones((count, width + episodes)),
            count=np.zeros(1, np.int64),
            at=np.zeros(most, np.int64),
            column=np.zeros(most, np.int64),
            root=np.zeros(most * most),
            directions=np.zeros(most),
            gathered=np.zeros(most),
            row=np.zeros(count * width),
        )

    @property
    def curves(self) -> slice:
        return slice(self.first, self.first + len(self.diagonal))

    def factorise(self, linear: Map) -> None:
        """Follow the hyperparameters. If rounding defeats that, only the diagonal is left."""
        from scipy.linalg import lapack

        if size := _gather(self, linear):
            lower = self.root[: size * size].reshape(size, size)
            if lapack.dpotrf(lower.T, overwrite_a=True, clean=False)[1]:
                self.count[0] = 0

    def draw(self, noise: Array, into: Array, stretch: float) -> None:
        """Give standard normal coefficients the metric's inverse for their covariance.

        The informed directions are ``stretch`` times slower, so that a trajectory that is so much
        longer for the sake of other curves does not merely mirror these.
        """
        _divide(self, noise, into, stretch, False)

    def solve(self, force: Array, into: Array, stretch: float) -> None:
        _divide(self, force, into, stretch * stretch, True)


def count_informed(guide: Guide) -> Array:
    """About how many of each curve's directions would be in the matrix."""
    linear, gain = guide.linear, guide.marginal.gain[:, None]
    variances = (linear.terms.fixed[0, 0] * linear.sds[:, 0]) ** 2 + linear.terms.noise**2
    return (variances * gain**2 > _INFORMED).sum(axis=1)


def dense_if_it_pays(
    group: Group, guide: Guide, informed: Array, values: Array, extras: Array, power: float
) -> Dense | None:
    """It pays if it costs fewer operations than the steps that the guide's metric would add.

    Those go with the root of the ratio of the stiffest to the softest curvature, in its units.
    """
    curves, (times, width) = group.curves, group.functions.shape
    size = (curves.stop - curves.start) * width
    cost = (informed[curves].sum() ** 3 / 3 + 4 * size**2) / (4 * len(informed) * width * times)
    if size > _MOST_VALUES or cost > _MOST_SAVED:
        return None
    curvature = power * group.curvature(values, extras)
    inverse = np.linalg.inv(guide.matrix[curves, curves])
    sizes = np.linalg.eigvalsh(inverse.T @ curvature[:: -(-times // _JUDGED_TIMES)] @ inverse)
    if not sizes.max() > (cost + 2) ** 2 * sizes.min():
        return None
    return Dense.of(curves.start, group.functions, curvature, guide.linear)


@light
def _gather(dense: Dense, linear: Map) -> int:
    """Choose the directions, and put the lower half of their metric in ``root``."""
    terms, shapes, noise = linear.terms, numbers(linear.shapes), numbers(linear.terms.noise)
    count, width, scale = len(dense.diagonal), len(dense.diagonal[0]), terms.fixed[0, 0]
    at, column, sds, row = dense.at, dense.column, dense.sds, dense.row
    stride, size = len(dense.precision[0]), 0 * count
    for c in range(count):
        for k in range(width):
            smooth, own = (
                scale * numbers(linear.sds)[dense.first + c, 0, k],
                noise[dense.first + c, k],
            )
            sds[c * width + k] = sd = math.sqrt(smooth * smooth + own * own)
            dense.shares[c, 0, k] = smooth / sd if sd > 0 else 1.0
            dense.shares[c, 1, k] = own / sd if sd > 0 else 0.0
            dense.precision[c, k] = 1 + sd * sd * dense.diagonal[c, k]
            if dense.precision[c, k] > 1 + _INFORMED:
                at[size], column[size], size = c * stride + k, c * width + k, size + 1
    functions = size
    for c in range(count):
        for e in range(terms.n_episodes * terms.episodic[dense.first + c]):
            shape, seen = shapes[dense.first + c, e], 0.0
            for k in range(width):
                seen += shape[k] * shape[k] * dense.diagonal[c, k]
            dense.precision[c, width + e] = 1 + scale * scale * seen
            if dense.precision[c, width + e] > 1 + _INFORMED:
                at[size], size = c * stride + width + e, size + 1
    root = dense.root
    for i in range(size):
        if i < functions:
            source, factor = dense.matrix[column[i]], sds[column[i]]
        else:
            source, factor, c = row, scale, at[i] // stride
            for m in range(len(row)):
                row[m] = 0.0
            for k in range(width):
                other = dense.matrix[c * width + k]
                weight = shapes[dense.first + c, at[i] % stride - width, k]
                for m in range(len(row)):
                    row[m] += weight * other[m]
        for j in range(min(i + 1, functions)):
            root[i * size + j] = factor * sds[column[j]] * source[column[j]]
        for j in range(functions, i + 1):
            c, entry = at[j] // stride, 0.0
            shape = shapes[dense.first + c, at[j] % stride - width]
            for k in range(width):
                entry += shape[k] * row[c * width + k]
            root[i * size + j] = scale * scale * entry
        root[i * size + i] += 1
    dense.count[0] = size
    return size


@inner
def _divide_informed(dense: Dense, twice: bool) -> None:
    """``gathered``, by the root's transpose, and if ``twice`` by the root before that."""
    size, root, x = dense.count[0], dense.root, dense.gathered
    for i in range(size * twice):
        known = 0.0
        for j in range(i):
            known += root[i * size + j] * x[j]
        x[i] = (x[i] - known) / root[i * size + i]
    for i in range(size - 1, -1, -1):
        x[i] = found = x[i] / root[i * size + i]
        for j in range(i):
            x[j] -= found * root[i * size + j]


@light
def _divide(dense: Dense, source: Array, into: Array, factor: float, twice: bool) -> None:
    """Divide coefficients by the metric if ``twice``, and else by its root."""
    count, width, stride = len(dense.diagonal), len(dense.diagonal[0]), len(dense.precision[0])
    along, at = dense.directions, dense.at
    for c in range(count):
        raw, smooth, noise = (
            numbers(source)[dense.first + c],
            dense.shares[c, 0],
            dense.shares[c, 1],
        )
        for k in range(width):
            along[c * stride + k] = smooth[k] * raw[k] + noise[k] * raw[width + k]
        for k in range(width, stride):
            along[c * stride + k] = raw[width + k]
    for i in range(dense.count[0]):
        dense.gathered[i] = along[at[i]]
    _divide_informed(dense, twice)
    for c in range(count):
        for k in range(stride):
            precision = dense.precision[c, k]
            along[c * stride + k] /= precision if twice else math.sqrt(precision)
    for i in range(dense.count[0]):
        along[at[i]] = dense.gathered[i] / factor
    for c in range(count):
        raw, out = numbers(source)[dense.first + c], numbers(into)[dense.first + c]
        smooth, noise = dense.shares[c, 0], dense.shares[c, 1]
        for k in range(width):
            across = smooth[k] * raw[width + k] - noise[k] * raw[k]
            out[k] = smooth[k] * along[c * stride + k] - noise[k] * across
            out[width + k] = noise[k] * along[c * stride + k] + smooth[k] * across
        for k in range(width, stride):
            out[width + k] = along[c * stride + k]
