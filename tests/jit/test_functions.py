"""Lanes, views and structs, through the functions that are written on them, against NumPy."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stancorr.jit import functions, light
from stancorr.jit.functions import LARGEST_EXPONENT, exp, log, multiply, tiled
from stancorr.jit.lanes import total
from stancorr.jit.structs import Constant, Struct
from stancorr.jit.views import Vectors, numbers, padded, vectors, whole, zeros
from stancorr.types import Array

quick = settings(max_examples=30, deadline=None, derandomize=True)


@light
def each(x, exponentials, logarithms):
    for k in range(len(vectors(x))):
        vectors(exponentials)[k], vectors(logarithms)[k] = exp(vectors(x)[k]), log(vectors(x)[k])


def exp_and_log(x):
    out = zeros(2, whole(len(x)))
    each(padded(x), *out)
    return out[:, : len(x)]


def test_exp_is_good_to_thirteen_digits_in_its_range():
    x = np.linspace(-LARGEST_EXPONENT, LARGEST_EXPONENT, 10_001)
    assert exp_and_log(x)[0] == pytest.approx(np.exp(x), rel=1e-13, abs=0)


def test_log_is_good_for_any_size_and_otherwise_not_a_number():
    x = np.r_[np.geomspace(1e-300, 1e300, 10_001), np.linspace(0.5, 2, 1001)]
    assert exp_and_log(x)[1] == pytest.approx(np.log(x), rel=1e-14, abs=1e-15)
    assert np.isnan(exp_and_log(np.array([0, -1, np.inf, np.nan]))[1]).all()


def test_normal_draws_are_box_and_mullers():
    found = functions.standard_normal(np.random.default_rng(1), 500, 2, 8)
    first, second = np.random.default_rng(1).random((500, 2, 8)).swapaxes(0, 1)
    exact = np.sqrt(-2 * np.log1p(-first)) * np.exp(2j * np.pi * (second - 0.5))
    assert found[:, 0] + 1j * found[:, 1] == pytest.approx(exact, abs=1e-11)
    odd = functions.standard_normal(np.random.default_rng(2), 333, 301)
    assert stats.kstest(odd.ravel(), "norm").pvalue > 0.001


@light
def product(source, rows, tiles, out):
    multiply(numbers(source), numbers(rows), len(rows), vectors(tiles), vectors(out))


@quick
@given(st.integers(1, 13), st.integers(1, 20), st.integers(1, 20), st.integers(0, 10**6))
def test_a_product_fills_the_chosen_rows_and_no_others(count, inner, columns, seed):
    rng = np.random.default_rng(seed)
    source, matrix = rng.standard_normal((13, inner)), rng.standard_normal((inner, columns))
    rows, out = rng.permutation(13)[:count], zeros(13, whole(columns))
    product(source, rows, tiled(matrix), out)
    expected = np.isin(np.arange(13), rows)[:, None] * (source @ matrix)
    assert out == pytest.approx(padded(expected))


@dataclass(frozen=True)
class Part(Struct):
    table: Array
    power: int


@dataclass(frozen=True)
class Whole(Struct):
    part: Part
    rows: Vectors
    scale: float


@light
def read(struct):
    part = struct.part
    return struct.scale * total(struct.rows[1, 1]) + part.table[1][2] ** part.power


@pytest.mark.parametrize("power", [2, 3, Constant(2), Constant(3)])
def test_a_struct_is_read_in_place_and_its_copy_apart(power):
    struct = Whole(Part(np.arange(6).reshape(2, 3), power), padded(np.ones((2, 11))), 0.5)
    assert read(struct) == 1.5 + 5**power
    copy = pickle.loads(pickle.dumps(struct))
    struct.rows[1, 9] = 3
    assert (read(struct), read(copy)) == (2.5 + 5**power, 1.5 + 5**power)


@pytest.mark.parametrize("rows", [np.ones((2, 9)), np.ones((2, 32))[:, ::2], np.ones((2, 8), "f")])
def test_an_array_that_a_kernel_would_misread_is_refused(rows):
    with pytest.raises(TypeError, match=r"Vectors are|C-contiguous"):
        _ = Whole(Part(np.ones((2, 3)), 1), rows, 1.0)._address
