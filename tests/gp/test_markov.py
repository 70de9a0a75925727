"""The linear-time operators against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from stancorr.gp import markov
from stancorr.gp import priors as gp
from stancorr.mcmc.sphere_curves.approximation.precision import Information, Precision

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def make_kernels(times, order, level=0.0):
    order = np.atleast_1d(order)
    ones = np.ones(len(order))
    return gp.Kernels(times, *markov.spans(times), order, 1.5 * ones, 1e-3 * ones, level * ones)


def uneven_times(rng, count):
    return np.cumsum(rng.uniform(0.2, 2, count)) / count


def covariance(kernels, hyper, g):
    amplitude, length = np.exp(hyper).reshape(2, -1)[:, g]
    return amplitude**2 * gp.correlation(kernels, g, length) + kernels.level[g] ** 2


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("even", [True, False])
def test_a_fine_grid_gives_the_matern_kernel(order, even):
    times = np.linspace(0, 1, 400)
    if not even:
        times += 0.1 * np.sin(2 * np.pi * times)
    r = np.sqrt(2 * order - 1) * np.abs(times[:, None] - times) / 0.2
    matern = (1, 1 + r, 1 + r + r**2 / 3)[order - 1] * np.exp(-r)
    found = gp.correlation(make_kernels(times, order), 0, 0.2)
    np.testing.assert_allclose(found, matern, atol=1e-3 if even else 0.02)


@seeded
@given(seeds, st.integers(1, 3), st.integers(2, 40), st.floats(0.01, 3))
def test_variance_is_one_on_any_grid(seed, order, count, length):
    times = np.cumsum(np.random.default_rng(seed).lognormal(0, 1.5, count)) / count
    found = gp.correlation(make_kernels(times, order), 0, length)
    np.testing.assert_allclose(np.diag(found), 1, rtol=1e-4)


@seeded
@given(seeds, st.integers(0, 3), st.integers(2, 20), st.sampled_from([0.0, 0.7]))
def test_prior_operators_match_the_dense_covariance(seed, order, count, level):
    rng = np.random.default_rng(seed)
    kernels = make_kernels(uneven_times(rng, count), order, level)
    hyper = rng.normal([-1, -2], 0.5)
    prior, process = gp.prior_at(kernels, hyper), np.zeros(count, dtype=np.int64)
    inverse = np.linalg.inv(covariance(kernels, hyper, 0))
    close = {"rtol": 1e-6, "atol": 1e-7 * np.abs(inverse).max()}
    root = prior.root(process, np.eye(count))
    np.testing.assert_allclose(root @ root.T, inverse, **close)
    np.testing.assert_allclose(prior.root_transposed(process, np.eye(count)), root.T, atol=1e-8)
    assert prior.log_det[0] == pytest.approx(np.linalg.slogdet(inverse)[1], abs=1e-6)
    gradient = np.zeros((count, count))
    prior.add_gradient(process, np.full(count, 0.3), np.eye(count) + 0.3, gradient)
    np.testing.assert_allclose(gradient, -inverse, **close)


@seeded
@given(seeds, st.booleans(), st.lists(st.integers(1, 6), min_size=1, max_size=3))
def test_the_kalman_and_dense_solvers_invert_the_precision(seed, is_markov, sizes):
    rng = np.random.default_rng(seed)
    count, curves = int(rng.integers(3, 15)), sum(sizes)
    order = rng.integers(1, 4, 3) * [1, 1, is_markov]
    kernels = make_kernels(uneven_times(rng, count), order, rng.choice([0, 1.0]))
    hyper = np.concatenate([rng.normal(-1, 0.5, 3), rng.normal(-2, 0.5, 3)])
    process, members = rng.integers(3, size=curves), rng.permutation(curves)
    knots = np.unique([0, *rng.integers(count, size=3), count - 1])
    roots = [rng.standard_normal((len(knots), size, size + 2)) for size in sizes]
    blocks = [root @ root.mT for root in roots]

    dense = block_diag(*(np.linalg.inv(covariance(kernels, hyper, g)) for g in process))
    for j, n in enumerate(knots):
        cells = members * count + n
        dense[np.ix_(cells, cells)] += block_diag(*(block[j] for block in blocks))
    precision = Precision(gp.prior_at(kernels, hyper), process, Information(knots, members, blocks))
    vector = rng.standard_normal((curves, count))
    flat = vector.ravel()
    np.testing.assert_allclose(
        precision.solve(vector).ravel(), np.linalg.solve(dense, flat), atol=1e-7
    )
    np.testing.assert_allclose(
        precision.root_transposed(precision.root(vector)).ravel(), dense @ flat, rtol=1e-5
    )
    expected = 0.5 * (np.linalg.slogdet(dense)[1] - flat @ dense @ flat)
    assert precision.log_gaussian(vector) == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_solves_stay_accurate_on_a_grid_too_fine_for_a_precision_matrix():
    """Here K has a condition number near 1e20, and the answer needs only K at two knots."""
    count, knots = 5000, np.array([0, 4999])
    kernels = make_kernels(np.linspace(0, 1, count), 3)
    information = Information(knots, np.array([0]), [np.full((2, 1, 1), 4.0)])
    precision = Precision(gp.prior_at(kernels, np.zeros(2)), np.array([0]), information)
    r = np.sqrt(5) * np.abs(kernels.times[:, None] - [0, 1])
    columns = (1 + r + r**2 / 3) * np.exp(-r)
    expected = columns @ np.linalg.solve(np.eye(2) + 4 * columns[knots], [1, 0])
    np.testing.assert_allclose(precision.solve(np.eye(1, count))[0], expected, atol=1e-6)
