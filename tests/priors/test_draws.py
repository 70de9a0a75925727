"""Draws from each prior against exact answers, and the checks of a prior's arguments."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import static_reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from mcse import assert_mean, assert_quantiles, assert_same
from scipy import stats

import stancorr as sc
from stancorr import priors
from stancorr.priors import draws

CENTRE = np.array([[1, 0.6, -0.3, 0], [0.6, 1, 0.2, 0.4], [-0.3, 0.2, 1, 0.1], [0, 0.4, 0.1, 1]])
AXES = stats.ortho_group(4).rvs(random_state=1)


def pairs(matrices):
    return matrices[(None, ..., *np.tril_indices(matrices.shape[-1], -1))]


@pytest.mark.parametrize(
    ("prior", "size", "shape"),
    [
        (priors.MarginallyUniform(), 5, 1),
        (priors.JointlyUniform(), 5, 2.5),
        (priors.LKJ(0.2), 3, 0.7),
        (priors.LKJ(4), 2, 4),
        (priors.Wishart(7), 4, 3),
        (priors.InverseWishart(9), 4, 3),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*numerically singular")
def test_beta_marginals(prior, size, shape):
    assert_quantiles(pairs(prior.sample(size, 10_000, seed=1)), stats.beta(shape, shape, -1, 2).ppf)


@pytest.mark.parametrize(
    ("ours", "scipys"), [(priors.Wishart, stats.wishart), (priors.InverseWishart, stats.invwishart)]
)
def test_wisharts_against_scipy(ours, scipys):
    scale = CENTRE * np.outer([1, 2, 3, 4], [1, 2, 3, 4])
    exact = pairs(ref.split(scipys(6.5, scale).rvs(10_000, random_state=1))[0])
    assert_same(pairs(ours(6.5, scale).sample(4, 10_000, seed=2)), exact)
    # With D - i + 1 degrees of freedom on Bartlett's diagonal, as printed, df would be D.
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_same(pairs(ours(4, scale).sample(4, 10_000, seed=2)), exact)


@pytest.mark.filterwarnings("ignore:.*numerically singular")
def test_squared_dirichlet_rows():
    alpha = np.array([0.1, 0.5, 3])
    rows = draws.squared_dirichlet(np.random.default_rng(1), alpha, 10_000)[None]
    assert_quantiles(rows**2, stats.beta(alpha, alpha.sum() - alpha).ppf)
    assert_mean(np.sign(rows), 0)
    assert np.isfinite(priors.SquaredDirichlet(1e-4).sample(4, seed=1)).all()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.integers(0, 1000), st.sampled_from([0, 1]), st.sampled_from([0, 1]))
def test_fisher_bingham_rows_against_weighted_uniform_ones(size, seed, pull, shape):
    rng = np.random.default_rng(seed)
    linear, square = pull * 2 * rng.normal(size=size), shape * rng.normal(size=(size, size))
    uniform = stats.uniform_direction(size).rvs(100_000, random_state=rng)
    weights = np.exp(uniform @ linear + np.sum(uniform @ (square + square.T) * uniform, axis=1))
    weights /= weights.sum()
    rows = draws.fisher_bingham(rng, linear, square + square.T, 5000)
    ours, theirs = (np.hstack([x, x * x, x * np.roll(x, 1, axis=1)]) for x in (rows, uniform))
    mean = weights @ theirs
    assert_mean(ours[None], mean, expected_se=np.sqrt(weights**2 @ (theirs - mean) ** 2))


@pytest.mark.parametrize(
    "prior",
    [
        priors.VonMisesFisher(1e4, centre=CENTRE),
        priors.Kent(1e4, 3e3, centre=CENTRE),
        priors.UnitVectorGaussian(cov=1e-4, centre=CENTRE),
        priors.InverseWishart(1e4, CENTRE),
        priors.Wishart(1e4, CENTRE),
    ],
    ids=repr,
)
def test_a_tight_prior_sits_on_its_centre(prior):
    np.testing.assert_allclose(prior.sample(4, seed=1).mean(axis=0), CENTRE, atol=0.003)


@pytest.mark.parametrize(
    "prior",
    [
        priors.SquaredDirichlet(np.tril(np.linspace(0.2, 3, 16).reshape(4, 4))),
        priors.Kent(4, 1.5, centre=CENTRE),
        priors.VonMisesFisher(3, centre=CENTRE),
        priors.Bingham(-3),
        priors.Rows(
            [
                priors.LKJ(2),
                priors.VonMisesFisher(4, direction=[1, -1, 0.2]),
                priors.UnitVectorGaussian(AXES[0], CENTRE / 3),
            ]
        ),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
def test_the_draws_and_the_stan_density_are_one_prior(prior):
    model = sc.StaticModel(np.empty((0, 4)), prior=prior, mean=0, sd=1)
    corr = model.sample(seed=1, cores=1).idata.posterior["corr"]
    assert_same(corr, pairs(prior.sample(4, 10_000, seed=2)))


@pytest.mark.parametrize(
    ("channels", "panels"), [(2, 1), (np.int64(4), 6), ([*"abcde"], 10), (9, 15)]
)
def test_plot_has_a_histogram_for_each_pair(channels, panels):
    figure = priors.LKJ(2).plot(channels, 200, seed=1)
    assert len({axis.get_title() for axis in figure.axes}) == panels
    for axis in figure.axes:
        assert sum(bar.get_height() * bar.get_width() for bar in axis.patches) == pytest.approx(1)
    plt.close(figure)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.LKJ(0), "eta must be positive"),
        (lambda: priors.LKJ("two"), "eta must be a number"),
        # The paper's α for marginal uniformity, in row 2
        (lambda: priors.SquaredDirichlet(0.5, diagonal=-0.5), "diagonal must be positive"),
        (lambda: priors.SquaredDirichlet([1, 2, 3]), r"row 2.*Rows\(\[...\]\)"),
        (lambda: priors.VonMisesFisher(-1), "must not be negative"),
        (lambda: priors.VonMisesFisher(np.inf), "must be finite"),
        (lambda: priors.VonMisesFisher(1, centre=2 * np.eye(3)), "ones on its diagonal"),
        (lambda: priors.VonMisesFisher(1, centre=CENTRE), r"centre has shape \(4, 4\)"),
        (lambda: priors.VonMisesFisher(1, direction=[1, 0], centre=CENTRE), "not both"),
        (lambda: priors.Kent(2, 1), r"2 \|beta\| < kappa"),
        (lambda: priors.Kent(9, [1, 1]), "sum to zero"),
        (lambda: priors.Kent(9, 1, axes=CENTRE), "orthogonal"),
        (lambda: priors.Bingham(AXES), "symmetric"),
        (lambda: priors.Wishart(5, [[1, 2], [2, 1]]), "eigenvalue of -1"),
        (lambda: priors.Rows([priors.LKJ()]), "3 channels need 2"),
        (lambda: priors.Rows([priors.MarginallyUniform()] * 2), "priors of a single row"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().sample(3, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "prior", [sc.priors.LKJ(2), sc.priors.VonMisesFisher(20), sc.priors.InverseWishart(9)], ids=repr
)
def test_factors_are_those_of_the_same_draws(prior):
    expected = np.linalg.cholesky(prior.sample(5, 50, seed=1))
    np.testing.assert_allclose(prior.sample_factors(5, 50, seed=1), expected, atol=1e-10)


def test_singular_draws_are_announced_and_their_factors_stay_exact():
    prior = sc.priors.SquaredDirichlet(0.5)
    with pytest.warns(UserWarning, match="numerically singular.*sample_factors") as caught:
        matrices = prior.sample(50, 200, seed=1)
    count = np.sum(np.linalg.matrix_rank(matrices, hermitian=True) < 50)
    assert count > 100 and str(caught[0].message).startswith(f"{count} of 200")
    factors = prior.sample_factors(50, 200, seed=1)
    np.testing.assert_allclose(factors @ factors.swapaxes(1, 2), matrices, atol=1e-14)
    # Row i is uniform on its sphere, so its last entry squared is Beta(1/2, (i - 1)/2).
    squares = np.diagonal(factors, axis1=1, axis2=2)[:, 1:] ** 2
    assert (
        stats.kstest(stats.beta.cdf(squares, 0.5, np.arange(1, 50) / 2).ravel(), "uniform").pvalue
        > 1e-3
    )
