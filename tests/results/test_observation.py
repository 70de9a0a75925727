import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats
from synthetic_fit import fit_of, make_fit


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    order=st.integers(2, 5).flatmap(lambda size: st.permutations(range(size))),
    band=st.sampled_from([None, 2, 3]),
    likelihood=st.sampled_from(["normal", "student-t"]),
    missing=st.sampled_from([0.0, 0.4]),
)
def test_log_likelihood_equals_scipy(order, band, likelihood, missing):
    rng = np.random.default_rng(0)
    y = rng.normal(10, 2, (3, 4, len(order)))
    y[rng.random(y.shape) < missing] = np.nan
    y[0, 1] = np.nan
    fit = make_fit(
        len(order), 4, samples=(2, 2), band=band, order=order, y=y, likelihood=likelihood
    )
    cov, posterior = fit.covariance_matrix(draws=True).values, fit.idata.posterior
    expected = np.zeros((2, 2, 3))
    for chain, draw, trial, time in np.ndindex(2, 2, 3, 4):
        seen = ~np.isnan(y[trial, time])
        if seen.any():
            mean = posterior["mean"].values[chain, draw, time, seen]
            block, nu = (
                cov[chain, draw, time][np.ix_(seen, seen)],
                posterior["nu"].values[chain, draw],
            )
            law = stats.multivariate_normal(mean, block)
            if likelihood == "student-t":
                law = stats.multivariate_t(mean, block * (nu - 2) / nu, nu)
            expected[chain, draw, trial] += law.logpdf(y[trial, time, seen])
    np.testing.assert_allclose(fit.log_likelihood(), expected, rtol=1e-10)
    assert fit.idata.log_likelihood["y"].dims == ("chain", "draw", "trial")


@pytest.mark.parametrize("likelihood", ["normal", "student-t"])
def test_replicates_follow_each_draw(likelihood):
    y = np.zeros((20_000, 2, 4))
    y[0, 1, 2] = np.nan
    fit = make_fit(4, 2, band=3, order=[2, 0, 3, 1], y=y, likelihood=likelihood)
    made = fit.posterior_predictive(seed=1, draws=4)
    assert made.shape == (2, 2, *y.shape) and (np.isnan(made) == np.isnan(y)).all()
    where = {"chain": 1, "draw": made.draw[1].item()}
    draw = fit.idata.posterior.sel(where)
    cov = fit.covariance_matrix(draws=True).sel(where).values[0]
    residuals = made.sel(where).values[:, 0] - draw["mean"].values[0]
    distance = np.einsum("ni,ij,nj->n", residuals, np.linalg.inv(cov), residuals)
    nu = draw["nu"].item()
    law = stats.chi2(4) if likelihood == "normal" else stats.f(4, nu, scale=4 * (nu - 2) / nu)
    assert stats.kstest(distance, law.cdf).pvalue > 0.001


def white_fit(y, mean=None, **options):
    """A fit that claims two independent channels of unit variance."""
    mean = np.zeros((2, 100, *y.shape[1:])) if mean is None else mean
    posterior = {"corr": 0 * mean[..., :1], "mean": mean, "sd": np.ones(mean.shape)}
    return fit_of(posterior, np.arange(y.shape[1]), ["u", "v"], ([1], [0]), y=y, **options)


@pytest.mark.parametrize(
    ("statistic", "spoil"),
    [
        ("sd", lambda y: 1.2 * y),
        ("kurtosis", lambda y: y * abs(y) / 3**0.5),
        ("autocorrelation", lambda y: signal.lfilter([0.95], [1, -0.3], y, axis=1)),
        ("correlation", lambda y: y @ [[1, 0.3], [0, 0.95]]),
        ("trial_spread", lambda y: y * np.linspace(0.7, 1.3, len(y))[:, None, None]),
    ],
)
def test_each_check_finds_its_fault(statistic, spoil):
    rng = np.random.default_rng(0)
    y, gaps = rng.normal(size=(10, 150, 2)), np.where(rng.random((10, 150, 2)) < 0.1, np.nan, 0)
    good, bad = (white_fit(x + gaps).predictive_check(seed=1) for x in (y, spoil(y)))
    assert good.p_value.between(0.005, 0.995).all()
    flagged = bad[bad.statistic == statistic]
    assert len(flagged) and (flagged.p_value < 0.005).all()
    assert (flagged.observed > flagged.upper).all()


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_loo_equals_refitting_without_each_trial(weight):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 1, 2))
    # Under a flat prior and a known unit variance, the posterior of the mean is normal.
    mean = y.mean(axis=0) + rng.normal(size=(4, 5000, 1, 2)) / np.sqrt(weight * 12)
    others = (y.sum(axis=0) - y) / 11
    exact = stats.norm.logpdf(y, others, np.sqrt(1 + 1 / (weight * 11))).sum(axis=(1, 2))
    fit = white_fit(y, mean, weight=weight)
    np.testing.assert_allclose(fit.loo().elpd_i, exact, atol=0.03)
    in_sample = special.logsumexp(fit.log_likelihood(), axis=(0, 1), b=1 / 20_000)
    assert (in_sample - exact).max() > 0.2


def test_loo_passes_over_a_trial_that_is_wholly_missing():
    rng = np.random.default_rng(0)
    y, mean = rng.normal(size=(12, 1, 2)), 0.2 * rng.normal(size=(2, 500, 1, 2))
    with_gap = white_fit(np.insert(y, 3, np.nan, axis=0), mean).loo().elpd_i
    assert with_gap.trial.values.tolist() == [0, 1, 2, *range(4, 13)]
    np.testing.assert_allclose(with_gap, white_fit(y, mean).loo().elpd_i)


def test_a_single_series_leaves_out_blocks():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1, 100, 2))
    y[0, 10:20] = np.nan
    mean = np.nanmean(y, axis=1) + rng.normal(size=(4, 2000, 1, 2)) / np.sqrt(90)
    found = white_fit(y, mean.repeat(100, axis=2)).loo(block=10).elpd_i
    blocks = np.delete(y.reshape(10, 10, 2), 1, axis=0)
    others = (blocks.sum(axis=(0, 1)) - blocks.sum(axis=1)) / 80
    law = stats.multivariate_normal(np.zeros(10), np.eye(10) + 1 / 80)
    np.testing.assert_allclose(found, law.logpdf((blocks - others[:, None]).mT).sum(1), atol=0.03)
    assert found["start"].values.tolist() == [0, *range(20, 100, 10)]


def test_refusals_say_why():
    edited = make_fit(likelihood="edited")
    with pytest.raises(ValueError, match="edited Stan program"):
        edited.log_likelihood()
    assert edited.log_likelihood(likelihood="normal").equals(make_fit().log_likelihood())
    with pytest.raises(ValueError, match="one block out needs at least two"):
        make_fit(y=np.ones((1, 7, 3))).loo(block=7)
    with pytest.raises(ValueError, match="holds no data"):
        make_fit().predict([0.1], seed=1).predictive_check(seed=1)
