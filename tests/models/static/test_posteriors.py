"""Static posteriors against exact answers. The `validate` runs are the same checks, made longer."""

import numpy as np
import pytest
import static_reference as ref
from mcse import assert_mean, assert_quantiles, assert_same
from scipy import special, stats

import stancorr as sc
from stancorr import priors

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
EFFORT = pytest.mark.parametrize("effort", [1, pytest.param(10, marks=pytest.mark.validate)])

Y = ref.paper_data()
CENTRE = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
MILD = np.random.default_rng(5).multivariate_normal([0, 0, 0], (CENTRE + np.eye(3)) / 2, 20)
ROWS = [np.linalg.cholesky(CENTRE)[n - 1, :n] for n in (1, 2, 3)]
AXES = stats.ortho_group(3).rvs(random_state=1)
GIRDLE = np.array([[2.0, -3.0, 1.0], [-3.0, 0.0, 2.0], [1.0, 2.0, -1.0]])


def by_row(second, third):
    return ref.from_rows(lambda rng, n, count: (second, third)[n - 2](rng, n, count))


PAPER = {
    **{
        f"dirichlet-{a}-{b}": (priors.SquaredDirichlet(a, b), ref.dirichlet_angles(a, b))
        for a, b in [(1, 1), (0.1, 1), (0.1, 10)]
    },
    **{
        f"vmf-{k}": (priors.VonMisesFisher(k), ref.zonal_angles(lambda x, k=k: k * x))
        for k in (1, 10, 100)
    },
    **{
        f"bingham-{z}": (priors.Bingham(z), ref.zonal_angles(lambda x, z=z: z * x**2))
        for z in (1, 10, 100)
    },
}
OTHERS = {
    "jointly-uniform": (priors.JointlyUniform(), ref.lkj(1)),
    "lkj-3": (priors.LKJ(3), ref.lkj(3)),
    "lkj-0.3": (priors.LKJ(0.3), ref.lkj(0.3)),
    "marginally-uniform": (priors.MarginallyUniform(), ref.marginally_uniform),
    "dirichlet-0.1": (priors.SquaredDirichlet(0.1), ref.from_rows(ref.dirichlet_rows(0.1, 0.1))),
    "dirichlet-0.02": (
        priors.SquaredDirichlet(0.02, 1),
        ref.from_rows(ref.dirichlet_rows(0.02, 1)),
    ),
    "dirichlet-3": (priors.SquaredDirichlet(3), ref.from_rows(ref.dirichlet_rows(3, 3))),
    "vmf-centred": (
        priors.VonMisesFisher(2, centre=CENTRE),
        ref.from_rows(ref.von_mises_fisher_rows(2, ROWS)),
    ),
    "gaussian-centred": (
        priors.UnitVectorGaussian(cov=0.2, centre=CENTRE),
        ref.from_rows(
            ref.weighted_rows(lambda q: -np.sum((q - ROWS[q.shape[1] - 1]) ** 2, 1) / 0.4)
        ),
    ),
    "vmf-kent": (
        priors.Rows([priors.VonMisesFisher(1), priors.Kent(3, [1.2, -1.2], axes=AXES)]),
        by_row(
            ref.von_mises_fisher_rows(1),
            ref.weighted_rows(lambda q: 3 * q @ AXES[:, 0] + (q @ AXES) ** 2 @ [0, 1.2, -1.2]),
        ),
    ),
    "gaussian-bingham": (
        priors.Rows(
            [priors.UnitVectorGaussian([0.5, 0.3], CENTRE[:2, :2]), priors.Bingham(GIRDLE)]
        ),
        by_row(
            ref.weighted_rows(stats.multivariate_normal([0.5, 0.3], CENTRE[:2, :2]).logpdf),
            ref.weighted_rows(lambda q: np.sum(q @ GIRDLE * q, axis=1)),
        ),
    ),
}
CASES = PAPER | OTHERS


def fit_prior(prior, y, log_sd, effort):
    model = sc.StaticModel(y, prior=prior, mean=0, sd=priors.MultiLogNormal(0, log_sd**2))
    return model.sample(seed=1, draws=1000 * effort, cores=1)


@EFFORT
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_nine_settings(name, effort):
    prior, angles = PAPER[name]
    fit = fit_prior(prior, Y, 0.1, effort)
    assert fit.converged
    ref.assert_matches(fit, *ref.polar_posterior(Y, angles, 0.1, 1500 * effort))


@EFFORT
@pytest.mark.parametrize("name", OTHERS)
def test_other_priors(name, effort):
    prior, draw = OTHERS[name]
    fit = fit_prior(prior, MILD, 0.5, effort)
    assert fit.converged
    ref.assert_matches(fit, *ref.weighted_posterior(MILD, draw, 0.5, 1500 * effort))


def test_the_reference_tells_neighbouring_priors_apart():
    fit = fit_prior(priors.VonMisesFisher(11), Y, 0.1, 1)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        ref.assert_matches(fit, *ref.polar_posterior(Y, PAPER["vmf-10"][1], 0.1, 1500))


@pytest.mark.parametrize("stopping", ["two-orthant", "stochastic"])
def test_stopping_rules_in_the_static_model(stopping):
    prior = priors.InverseWishart(8, CENTRE)
    model = sc.StaticModel(Y, prior=prior, mean=0)
    fit = model.sample(seed=1, chains=2, tune=100, draws=400, cores=1, stopping=stopping)
    assert stopping in fit.sampler
    assert_mean(covariances(fit), (CENTRE + Y.T @ Y)[np.tril_indices(3)] / (8 + 20 - 3 - 1))


def covariances(fit):
    """The lower triangle of each draw's covariance matrix."""
    corr, sd = fit.idata.posterior["corr"].values, fit.idata.posterior["sd"].values
    matrices = np.ones(sd.shape + sd.shape[-1:])
    matrices[(..., *np.tril_indices(sd.shape[-1], -1))] = corr
    return (matrices * sd[..., :, None] * sd[..., None, :])[(..., *np.tril_indices(sd.shape[-1]))]


@EFFORT
@pytest.mark.parametrize(("size", "mean"), [(3, 0), (10, 0), (3, None)])
def test_inverse_wishart_is_conjugate(size, mean, effort):
    rng = np.random.default_rng(size)
    scale = stats.wishart(size + 2, np.diag(np.linspace(0.2, 2, size))).rvs(random_state=rng)
    y = rng.normal(size=(20, size)) @ rng.normal(size=(size, size))
    prior = priors.InverseWishart(df=size + 5, scale=scale)
    fit = sc.StaticModel(y, prior=prior, mean=mean).sample(seed=1, draws=1000 * effort, cores=1)
    residuals = y - (y.mean(axis=0) if mean is None else 0)
    exact = stats.invwishart(size + 25 - (mean is None), scale + residuals.T @ residuals)
    lower = np.tril_indices(size)
    assert_mean(covariances(fit), exact.mean()[lower])
    direct = exact.rvs(60_000 * effort, random_state=rng)[(..., *lower)]
    assert_quantiles(covariances(fit), lambda p: np.quantile(direct, p, axis=0))
    if mean is None:
        freedom = exact.df - size + 1
        spread = np.sqrt(exact.scale.diagonal() / 20 / freedom)
        assert_quantiles(fit.idata.posterior["mean"], stats.t(freedom, y.mean(0), spread).ppf)


@EFFORT
def test_wishart(effort):
    scale = (CENTRE + np.eye(3)) / 50
    model = sc.StaticModel(Y, prior=priors.Wishart(6, scale), mean=0)
    corr, sd = ref.split(stats.wishart(6, scale).rvs(200_000 * effort, random_state=1))
    fit = model.sample(seed=1, draws=1000 * effort, cores=1)
    ref.assert_matches(fit, corr, sd, ref.log_likelihood(Y, corr, sd))


def prior_fit(prior, size, effort, *, sd=1, **options):
    model = sc.StaticModel(np.empty((0, size)), prior=prior, mean=0, sd=sd, **options)
    return model.sample(seed=1, draws=1000 * effort, cores=1)


@EFFORT
def test_marginally_uniform_has_uniform_marginals(effort):
    corr = prior_fit(priors.MarginallyUniform(), 5, effort).idata.posterior["corr"]
    assert_quantiles(corr, stats.uniform(-1, 2).ppf)


@EFFORT
@pytest.mark.parametrize(("eta", "size"), [(1, 5), (3, 4), (0.3, 3)])
def test_lkj_has_beta_marginals(eta, size, effort):
    shape = eta - 1 + size / 2
    corr = prior_fit(priors.LKJ(eta), size, effort).idata.posterior["corr"]
    assert_quantiles(corr, stats.beta(shape, shape, -1, 2).ppf)


def test_priors_of_the_mean_and_sd_are_recovered_without_data():
    location, cov = np.array([1.0, -2.0, 0.5]), CENTRE * 0.09
    model = sc.StaticModel(
        np.empty((0, 3)),
        mean=priors.MultiNormal(-location, 4 * cov),
        sd=priors.MultiLogNormal(location, cov),
    )
    posterior = model.sample(seed=1, cores=1).idata.posterior
    for values, centre, expected in [
        (np.log(posterior["sd"].values), location, cov),
        (posterior["mean"].values, -location, 4 * cov),
    ]:
        assert_mean(values, centre)
        assert_mean((values - centre)[..., :, None] * (values - centre)[..., None, :], expected)


def test_covariance_scheme_puts_the_prior_on_rows_of_radius_sd():
    sd = np.array([1.0, 0.5, 3.0])
    fit = prior_fit(priors.Bingham(1), 3, 1, sd=sd, scheme="covariance")
    same = priors.Rows([priors.Bingham(0.25), priors.Bingham(9)]).sample(3, 20_000, seed=1)
    assert_same(fit.idata.posterior["corr"], same[(None, ..., *np.tril_indices(3, -1))])


def test_covariance_scheme_keeps_the_log_normal_prior_of_sd():
    prior = priors.VonMisesFisher(2, direction=[1, 0])
    fit = prior_fit(prior, 2, 2, sd=sc.LogNormal(1, 0.7), scheme="covariance")
    sd, corr = fit.idata.posterior["sd"].values, fit.idata.posterior["corr"].values
    assert_quantiles(sd, stats.lognorm(0.7).ppf)
    assert_mean(corr[..., 0] - special.i1e(2 * sd[..., 1]) / special.i0e(2 * sd[..., 1]), 0)


def test_fixed_sds():
    sd = np.array([0.4, 0.5, 0.45])
    fit = sc.StaticModel(Y, mean=0, sd=sd).sample(seed=1, cores=1)
    corr, _ = ref.lkj(1)(np.random.default_rng(1), 200_000)
    sds = np.broadcast_to(sd, (len(corr), 3))
    ref.assert_matches(fit, corr, sds, ref.log_likelihood(Y, corr, sds))
    np.testing.assert_allclose(fit.idata.posterior["sd"][1, 5], sd)


@pytest.mark.parametrize("count", [500, pytest.param(100, marks=pytest.mark.validate)])
def test_lkj_converges_with_fifty_channels(count):
    truth = priors.LKJ(1).sample(50, 1, seed=1)[0]
    y = np.random.default_rng(1).multivariate_normal(np.zeros(50), truth, count)
    fit = sc.StaticModel(y).sample(seed=1, cores=1)
    assert fit.converged
    assert fit.divergences == 0
    table, true = fit.correlation(), truth[np.tril_indices(50, -1)]
    assert 0.92 < np.mean((table["lower"] < true) & (true < table["upper"])) < 0.98


@pytest.mark.validate
@pytest.mark.parametrize("name", ["lkj-3", "dirichlet-0.1-1", "vmf-kent"])
def test_simulation_based_calibration(name):
    """The rank of the truth among posterior draws is uniform, for the likelihood's value too."""
    rng, prior, ranks = np.random.default_rng(7), CASES[name][0], []
    for seed, corr in enumerate(prior.sample(3, 300, seed=8)):
        mean, sd = rng.normal(size=3), np.exp(0.5 * rng.normal(size=3))
        y = rng.multivariate_normal(mean, corr * np.outer(sd, sd), 20)
        model = sc.StaticModel(y, prior=prior, mean=priors.MultiNormal(), sd=sc.LogNormal(1, 0.5))
        posterior = model.sample(seed=seed, chains=1, draws=490, cores=1).idata.posterior
        draws = np.hstack([posterior[part].values[0, 9::10] for part in ("corr", "sd", "mean")])
        values = np.vstack([np.concatenate([corr[np.tril_indices(3, -1)], sd, mean]), draws])
        fits = []
        for row in values:
            matrix = np.eye(3)
            matrix[np.tril_indices(3, -1)] = row[:3]
            fits.append(ref.log_likelihood(y - row[6:], matrix[None], row[None, 3:6]))
        values = np.hstack([values, fits])
        ranks.append(np.sum(values[1:] < values[0], axis=0))
    counts = np.array([np.bincount(column // 5, minlength=10) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts)
