"""Known zeros, against answers computed on the free correlations themselves."""

import numpy as np
import pandas as pd
import pytest
from mcse import assert_mean, assert_same
from scipy import special, stats

import stancorr as sc
from stancorr import priors
from stancorr.models.static.zeros import nearest_with_zeros

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

NAMES = ["a", "b", "c", "d"]
TRUTH = np.array([[1, 0.6, 0, 0.3], [0.6, 1, 0.5, 0], [0, 0.5, 1, -0.4], [0.3, 0, -0.4, 1]])
Y = np.random.default_rng(0).multivariate_normal(np.zeros(4), TRUTH, 12)
# No order of the channels puts the zeros of a cycle into the Cholesky factor.
CYCLE = [(0, 2), (3, 1)]
PATTERNS = {
    "cycle": CYCLE,
    "two in a row": [(3, 1), (3, 2)],
    "a channel alone": [(2, 0), (2, 1), (2, 3)],
}


def sample(model, draws=2000):
    return model.sample(seed=1, chains=2, draws=draws, cores=1)


def exact(zeros, log_prior, free_sd):
    """The mean of (corr, corr², log sd) and its error, by adaptive importance sampling."""
    rng, marked = np.random.default_rng(1), {frozenset(pair) for pair in zeros}
    rows, cols = np.array([p for p in np.transpose(np.tril_indices(4, -1)) if {*p} not in marked]).T
    size = len(rows) + 4 * free_sd
    centre, shape = np.zeros(size), 0.1 * np.eye(size)
    for count, power in [(10_000, 0.5), (10_000, 1), (60_000, 1)]:
        proposal = stats.multivariate_t(centre, shape, 6)
        x = proposal.rvs(count, random_state=rng)
        corr = np.tile(np.eye(4), (count, 1, 1))
        corr[:, rows, cols] = corr[:, cols, rows] = x[:, : len(rows)]
        valid = (np.linalg.eigvalsh(corr)[:, 0] > 1e-9) & (abs(x).max(axis=1) < 4)
        x, corr = x[valid], corr[valid]
        log_sd = x[:, len(rows) :] if free_sd else np.zeros((len(x), 4))
        cov = corr * np.exp(log_sd[:, None] + log_sd[:, :, None])
        misfit = len(Y) * log_det(cov) + np.sum(np.linalg.inv(cov) * (Y.T @ Y), axis=(1, 2))
        log_weight = log_prior(corr, cov, log_sd) - misfit / 2 - proposal.logpdf(x)
        weight = special.softmax(power * log_weight)
        centre, shape = weight @ x, np.cov(x.T, aweights=weight)
    assert 1 / np.sum(weight**2) > 1000
    values = np.hstack([x[:, : len(rows)], x[:, : len(rows)] ** 2, x[:, len(rows) :]])
    return weight @ values, np.sqrt(weight**2 @ (values - weight @ values) ** 2)


def log_det(matrices):
    return np.linalg.slogdet(matrices)[1]


def lkj(eta, spread):
    return lambda corr, _, log_sd: (eta - 1) * log_det(corr) - np.sum((log_sd / spread) ** 2, 1) / 2


def inverse_wishart(_, cov, log_sd):
    """With 10 degrees of freedom and scale 6 I. The last term changes variables from cov."""
    return -7.5 * log_det(cov) - 3 * np.trace(np.linalg.inv(cov), 0, 1, 2) + 5 * log_sd.sum(axis=1)


CASES = {
    "fixed sd": ({"sd": 1}, lkj(1, 1)),
    "tight sd": ({"prior": priors.LKJ(2), "sd": sc.LogNormal(1, 0.2)}, lkj(2, 0.2)),
    "framed": ({"prior": priors.LKJ(2), "sd": sc.LogNormal(1, 0.6)}, lkj(2, 0.6)),
    "reversed": ({"prior": priors.InverseWishart(10, 6)}, inverse_wishart),
}


def assert_exact(pattern, case, **more):
    (options, log_prior), free_sd = CASES[case], case != "fixed sd"
    fit = sample(sc.StaticModel(Y, mean=0, zeros=PATTERNS[pattern], **options, **more))
    corr, sd = (fit.idata.posterior[name].values for name in ("corr", "sd"))
    found = np.concatenate([corr, corr**2, np.log(sd[..., : 4 * free_sd])], axis=2)
    mean, error = exact(PATTERNS[pattern], log_prior, free_sd)
    assert_mean(found, mean, expected_se=error)


@pytest.mark.parametrize(
    ("pattern", "case"),
    [
        *(("cycle", case) for case in CASES),
        ("two in a row", "framed"),
        ("a channel alone", "framed"),
    ],
)
def test_the_posterior_is_the_priors_conditional_times_the_likelihood(pattern, case):
    assert_exact(pattern, case)


def edited(tmp_path, old, new):
    text = sc.stan_path("static.stan").read_text()
    assert old in text
    (tmp_path / "mine.stan").write_text(text.replace(old, new))
    return tmp_path / "mine.stan"


def test_the_check_fails_without_the_jacobian(tmp_path):
    file = edited(tmp_path, "known_zeros_log_volume(L, Q, is_zero)", "0")
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_exact("cycle", "fixed sd", stan_file=file)


def test_with_no_data_two_zeros_of_three_leave_the_third_correlation_uniform():
    model = sc.StaticModel(np.empty((0, 3)), mean=0, sd=1, zeros=[(2, 0), (2, 1)])
    corr = sample(model).idata.posterior["corr"].values
    assert_mean(np.concatenate([corr, corr**2], axis=2), [0, 1 / 3])


def test_nuts_agrees_and_stans_own_matrix_has_the_zeros(tmp_path):
    line = "generated quantities {"
    file = edited(tmp_path, line, line + "matrix[D, D] whole = tcrossprod(L);")
    model = sc.StaticModel(Y, channels=NAMES, zeros=[("a", "c"), ("d", "b")], stan_file=file)
    fit = sample(model)
    baseline = model.sample_nuts(seed=2, chains=2, tune=300, cores=1, engine="stanli")
    for name in ("corr", "sd", "mean"):
        assert_same(fit.idata.posterior[name], baseline.idata.posterior[name])
    for run in (fit, baseline):
        whole = run.idata.posterior["whole"].values
        np.testing.assert_allclose(run.correlation_matrix(draws=True), whole, atol=1e-12)


def test_a_fit_converges_names_its_pairs_and_survives_saving(tmp_path):
    y = np.random.default_rng(0).multivariate_normal(np.zeros(4), TRUTH, 300)
    model = sc.StaticModel(pd.DataFrame(y, columns=NAMES), zeros=[("c", "a"), ("a", "c"), (1, 3)])
    assert "given corr(a, c), corr(b, d) = 0" in str(model)
    sample(model).save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert fit.converged
    assert fit.divergences == 0
    assert fit.settings["zeros"] == [["a", "c"], ["b", "d"]]
    assert fit.correlation_matrix().sel(a="a", b="c") == 0
    np.testing.assert_allclose(fit.correlation_matrix(), TRUTH, atol=0.12)


@pytest.mark.parametrize("seed", range(10))
def test_the_guess_has_the_zeros_and_no_slope_in_the_other_entries(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 8)
    sample = np.cov(rng.standard_normal((size, 5 * size)))
    zeros = np.tril(rng.random((size, size)) < 0.4, -1)
    zeros |= zeros.T
    fitted = nearest_with_zeros(sample, zeros)
    inverse = np.linalg.inv(fitted)
    assert not fitted[zeros].any()
    np.testing.assert_allclose((inverse @ sample @ inverse - inverse)[~zeros], 0, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zeros": ("a", "c")}, r"list of pairs of channels, such as \[\('a', 'b'\)\]"),
        ({"zeros": 3}, "list of pairs"),
        ({"zeros": [("a", "b", "c")]}, "list of pairs"),
        ({"zeros": [("a", "z")]}, "'z', which is no channel"),
        ({"zeros": [(0, 4)]}, "4, which is no channel"),
        ({"zeros": [("a", 0)]}, "'a' with itself"),
        ({"zeros": np.transpose(np.tril_indices(4, -1))}, "every pair"),
        ({"zeros": CYCLE, "prior": priors.Bingham(1)}, r"Use LKJ\(eta\)"),
    ],
)
def test_bad_zeros_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sc.StaticModel(Y, channels=NAMES, **options)


def test_a_program_that_knows_no_zeros_is_refused(tmp_path):
    with pytest.raises(sc.StanError, match="does not declare is_zero"):
        sc.StaticModel(Y, zeros=CYCLE, stan_file=edited(tmp_path, "is_zero", "other"))


def test_a_corr_that_cannot_be_labelled_is_refused_before_sampling(tmp_path):
    old = "vector[size(pair_index)] corr = to_vector(tcrossprod(L))[pair_index];"
    with pytest.raises(sc.StanError, match=r"corr a vector of length 6.*shape \(4, 4\)"):
        sc.StaticModel(Y, stan_file=edited(tmp_path, old, "matrix[D, D] corr = tcrossprod(L);"))
