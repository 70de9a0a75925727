"""What the C library and BLAS do for numbers, done for lanes."""

import math

import numpy as np

from stancorr.types import Array

from . import inner, light
from .lanes import WIDTH, Lanes, split, sqrt
from .views import Vectors, padded, vectors, whole, zeros

LARGEST_EXPONENT = 30.0
_LOG_2, _ROOT_2, _FACTORIAL_13 = math.log(2), math.sqrt(2), math.factorial(13)


@inner
def exp(x: Lanes) -> Lanes:
    """Good to 14 digits up to ±`LARGEST_EXPONENT`, and wrong far beyond."""
    x = x * (1 / 64)
    # The even and the odd terms of the series do not wait for each other.
    square, coefficient, even, odd = x * x, 1 / _FACTORIAL_13, 0.0, 0.0
    for order in range(13, 0, -2):
        odd = odd * square + coefficient
        even = even * square + coefficient * order
        coefficient *= order * (order - 1)
    y = even + x * odd
    for _ in range(6):
        y *= y
    return y


@inner
def log(x: Lanes) -> Lanes:
    """NaN unless x is positive and finite."""
    mantissa, exponent = split(x)
    ratio = (mantissa - _ROOT_2) / (mantissa + _ROOT_2)
    series = 0.0
    for order in range(19, 0, -2):
        series = series * (ratio * ratio) + 2 / order
    return (exponent + 0.5) * _LOG_2 + ratio * series


@inner
def sweep(matrix: Array, size: int, p: int) -> None:
    """One pivot of Gauss-Jordan elimination on a leading block. All of them invert it in place."""
    scale, matrix[p, p] = 1 / matrix[p, p], 1.0
    for j in range(size):
        matrix[p, j] *= scale
    for i in range(size):
        if i != p:
            factor, matrix[i, p] = matrix[i, p], 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[p, j]


def standard_normal(rng: np.random.Generator, *shape: int) -> Array:
    """As ``rng.standard_normal``, in under half the time."""
    values = rng.random(2 * whole(-(-math.prod(shape) // 2)))
    _box_muller(values)
    return values[: math.prod(shape)].reshape(shape)


@light
def _box_muller(uniform: Array) -> None:
    values = vectors(uniform)
    for k in range(0, len(values), 2):
        # Rounding can leave the logarithm of 1 a hair above zero.
        radius = sqrt(1e-15 - 2 * log(1 - values[k]))
        angle = (values[k + 1] - 0.5) * (math.pi / 8)
        cos = sin = 1.0
        for order in range(12, 0, -2):
            cos = 1 - cos * (angle * angle) * (1 / (order * (order - 1)))
            sin = 1 - sin * (angle * angle) * (1 / (order * (order + 1)))
        sin *= angle
        for _ in range(4):
            cos, sin = cos * cos - sin * sin, 2 * cos * sin
        values[k], values[k + 1] = radius * cos, radius * sin


def tiled(matrix: Array) -> Vectors:
    """A matrix as `multiply` takes it: (vector of columns, row × lane)."""
    tiles = padded(matrix).reshape(len(matrix), -1, WIDTH).swapaxes(0, 1)
    out = zeros(whole(matrix.shape[1]) // WIDTH, len(matrix) * WIDTH)
    out.reshape(tiles.shape)[...] = tiles
    return out


@inner
def multiply(source: Array, rows: Array, count: int, tiles: Vectors, out: Vectors) -> None:
    """The first ``count`` of the ``rows`` of a matrix times a `tiled` one, into those of ``out``.

    At our sizes BLAS is half as fast, and its rounding depends on which rows come together.
    """
    for block in range(len(tiles)):
        tile = tiles[block]
        # Five rows' sums fill the registers. Where fewer are left, the first is repeated.
        for i in range(0, count, 5):
            a, b, c = rows[i], rows[i + (i + 1 < count)], rows[i + 2 * (i + 2 < count)]
            d, e = rows[i + 3 * (i + 3 < count)], rows[i + 4 * (i + 4 < count)]
            first = second = third = fourth = fifth = 0.0
            for k in range(len(tile)):
                x = tile[k]
                first += x * source[a, k]
                second += x * source[b, k]
                third += x * source[c, k]
                fourth += x * source[d, k]
                fifth += x * source[e, k]
            out[a, block], out[b, block], out[c, block] = first, second, third
            out[d, block], out[e, block] = fourth, fifth
