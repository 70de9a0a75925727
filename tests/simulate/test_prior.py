import numpy as np
import pytest
from mcse import assert_mean
from scipy.linalg import toeplitz
from scipy.special import comb

import stancorr as sc
from stancorr.simulate import prior_draws


def matern(smoothness, times, length_scale):
    """The Markov Matérn kernel, from the moving-average weights of its autoregression."""
    root = np.exp(-np.sqrt(2 * smoothness) * times[1] / length_scale)
    k = np.arange(200)
    weights = comb(k + smoothness - 0.5, k) * root**k
    covariance = np.correlate(weights, weights, "full")[199 : 199 + len(times)]
    return toeplitz(covariance / covariance[0])


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, None])
def test_vector_process_has_its_mean_and_covariance(smoothness):
    kernel = sc.Matern(smoothness) if smoothness else sc.PoweredExponential(1.5)
    prior = prior_draws(
        channels=2,
        length=4,
        kernel=kernel,
        length_scale=0.5,
        method="projected",
        draws=40000,
        seed=1,
    )
    times = prior.times
    if smoothness:
        expected = 0.25 * matern(smoothness, times, 0.5)
    else:
        expected = 0.25 * np.exp(-0.5 * (np.abs(times[:, None] - times) / 0.5) ** 1.5)
    row = prior.vector[None, :, :, 1]
    assert_mean(row, np.tile([0.0, 1.0], (4, 1)))
    assert_mean(row[..., 0, None] * row[..., None, :, 0], expected)


def test_projected_rows_are_unit_vectors_and_give_the_correlations():
    prior = prior_draws(channels=4, length=5, method="projected", draws=2, seed=1)
    np.testing.assert_allclose(np.linalg.norm(prior.factor, axis=-1), 1)
    assert not np.triu(prior.factor, 1).any()
    vector = prior.vector[1, 2]
    cosine = vector[3] @ vector[1] / np.linalg.norm(vector[3]) / np.linalg.norm(vector[1])
    assert prior.corr[1, 2, 4] == pytest.approx(cosine)


def test_conditioned_draws_match_quadrature_and_projected_ones_do_not():
    settings = {"channels": 2, "length": 3, "amplitude": 0.7, "length_scale": 0.8, "draws": 1000}
    precision = np.linalg.inv(0.49 * matern(2.5, np.linspace(0, 1, 3), 0.8))
    grid = np.pi * ((np.arange(60) + 0.5) / 60 - 0.5)
    angle = np.stack(np.meshgrid(grid, grid, grid), axis=-1).reshape(-1, 3)
    energy = sum(((x @ precision) * x).sum(1) for x in (np.sin(angle), np.cos(angle) - 1))

    def moments(corr):
        return np.concatenate([corr**2, np.diff(corr) ** 2], axis=-1)

    exact = np.average(moments(np.sin(angle)), axis=0, weights=np.exp(-0.5 * energy))
    conditioned = prior_draws(**settings, seed=1)
    assert conditioned.vector is None
    assert_mean(moments(conditioned.corr.reshape(4, -1, 3)), exact)
    projected = prior_draws(**settings | {"draws": 20000}, method="projected", seed=1)
    with pytest.raises(AssertionError):
        assert_mean(moments(projected.corr.reshape(4, -1, 3)), exact)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "'conditioned' or 'projected'"),
        ({"amplitude": 0}, "amplitude must be a positive"),
        ({"length_scale": np.nan}, "length_scale must be a positive"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        prior_draws(**options)
