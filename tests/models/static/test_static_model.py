"""What a user sees of StaticModel, and the parts of its program that only affect speed."""

import numpy as np
import pandas as pd
import pytest
from mcse import assert_mean, assert_quantiles, assert_same
from scipy import stats

import stancorr as sc
from stancorr import priors
from stancorr.models.static import model as static_model

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
TRUTH = np.array([[1, 0.8, -0.3], [0.8, 1, 0.1], [-0.3, 0.1, 1]])
Y = np.random.default_rng(1).multivariate_normal([1, 2, 3], TRUTH, 25)
SHORT = {"seed": 1, "chains": 2, "tune": 50, "draws": 30, "cores": 1}


@pytest.fixture
def edit(tmp_path):
    def edit(*changes):
        text = sc.stan_path("static.stan").read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "edited.stan").write_text(text)
        return tmp_path / "edited.stan"

    return edit


@pytest.mark.parametrize("prior", [None, priors.InverseWishart(6)], ids=["lkj", "reversed"])
def test_labels_and_axis_order(prior, tmp_path):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(4000, 4)) @ rng.normal(size=(4, 4)) + [0, 5, 9, -4])
    frame.columns = ["w", "x", "y", "z"]
    fit = sc.StaticModel(frame, prior=prior).sample(**SHORT)
    posterior = fit.idata.posterior
    assert list(posterior.data_vars) == ["corr", "sd", "mean"]
    assert posterior["corr"].dims == ("chain", "draw", "pair")
    assert posterior["sd"].dims == posterior["mean"].dims == ("chain", "draw", "channel")
    assert posterior["pair"].values.tolist() == ["x:w", "y:w", "y:x", "z:w", "z:x", "z:y"]
    np.testing.assert_allclose(fit.correlation_matrix(), frame.corr(), atol=0.02)
    np.testing.assert_allclose(fit.summary("sd")["mean"], frame.std(), rtol=0.02)
    np.testing.assert_allclose(fit.summary("mean")["mean"], frame.mean(), atol=0.03)
    fit.save(tmp_path / "fit.nc")
    assert sc.load(tmp_path / "fit.nc").idata.identical(fit.idata)


def test_the_model_prints_its_priors():
    text = repr(sc.StaticModel(Y, prior=priors.LKJ(2), mean=0, sd=sc.LogNormal(1, 0.5)))
    for line in ("25 observations of 3", "L ~ LKJ(eta=2)", "mean = 0", "mean=0, cov=0.25"):
        assert line in text


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(sc.ConvergenceWarning, match="bulk ESS falls to"):
        assert not sc.StaticModel(Y).sample(**SHORT).converged


def test_units_do_not_matter():
    units = np.array([1e-15, 1, 1e9])
    plain = sc.StaticModel(Y).sample(seed=1, cores=1).idata.posterior
    scaled = sc.StaticModel((Y + 1e4) * units).sample(seed=2, cores=1).idata.posterior
    assert_same(scaled["corr"], plain["corr"])
    assert_same(scaled["sd"] / units, plain["sd"])
    assert_same(scaled["mean"] / units - 1e4, plain["mean"])


@pytest.mark.parametrize(
    "prior", [priors.LKJ(2), priors.MarginallyUniform(), priors.Wishart(5, 0.3)], ids=repr
)
def test_the_frame_does_not_change_the_posterior(prior, monkeypatch):
    options = {"prior": prior, "mean": priors.MultiNormal(2, 0.1)}
    framed = sc.StaticModel(Y[:12], **options)
    assert framed._target.job.data["framed"]
    monkeypatch.setattr(static_model, "choose_frame", lambda *_: {"framed": 0, "frame": np.eye(3)})
    plain = sc.StaticModel(Y[:12], **options).sample(seed=2, cores=1).idata.posterior
    posterior = framed.sample(seed=1, cores=1).idata.posterior
    for name in ("corr", "sd", "mean"):
        assert_same(posterior[name], plain[name])


def test_correlations_of_nearly_one_converge():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(300, 1)) + 0.05 * rng.normal(size=(300, 6))
    model = sc.StaticModel(y)
    fit = model.sample(seed=1, cores=1)
    assert fit.converged
    assert fit.divergences == 0
    assert fit.correlation()["lower"].min() > 0.99
    assert sc.agreement(fit, model.sample_nuts(seed=1, tune=300, cores=1, engine="stanli"))


def test_fewer_observations_than_channels():
    y = np.random.default_rng(4).normal(size=(3, 5))
    model = sc.StaticModel(y, prior=priors.InverseWishart(9), mean=0, channels=list("abcde"))
    sd = model.sample(seed=1, cores=1).idata.posterior["sd"].values
    assert_quantiles(sd**2, stats.invgamma(4, scale=(1 + np.sum(y**2, axis=0)) / 2).ppf)


def test_the_inverse_wishart_as_printed_is_biased(edit):
    def check(stan_file):
        prior = priors.InverseWishart(8)
        model = sc.StaticModel(np.empty((0, 3)), prior=prior, mean=0, stan_file=stan_file)
        sd = model.sample(seed=1, cores=1).idata.posterior["sd"].values
        assert_quantiles(sd**2, stats.invgamma(3, scale=0.5).ppf)

    check(None)
    printed = "target += dot_product(linspaced_vector(D, 1, D) - D, log(sigma));"
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check(edit(("// Likelihood", printed)))


def test_an_edited_program_defines_the_posterior(edit):
    stan_file = edit(
        ("  int<lower=2> D;\n", "  int<lower=2> D;\n  matrix[N, D] y;\n  real shape;\n"),
        ("  matrix[D, D] Q;\n", "  matrix[D, D] Q;\n  real<lower=0> rate;\n"),
        ("if (N > 0) {", "rate ~ gamma(shape, 1);\n square(y[:, 1]) ~ exponential(rate); if (0) {"),
        ("generated quantities {\n", "generated quantities {\n  real doubled = 2 * rate;\n"),
    )
    model = sc.StaticModel(Y, mean=0, sd=1, stan_file=stan_file, data={"shape": 3})
    assert "edited.stan" in repr(model)
    posterior = model.sample(seed=1, cores=1).idata.posterior
    assert_quantiles(posterior["corr"], stats.beta(1.5, 1.5, -1, 2).ppf)
    assert_mean(posterior["doubled"], 2 * (3 + len(Y)) / (1 + Y[:, 0] @ Y[:, 0]))
    with pytest.raises(sc.StanError, match="must keep the variable 'corr'"):
        sc.StaticModel(Y, stan_file=edit(("] corr =", "] rho =")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[:, 0]}, r"must have shape \(observations, channels\)"),
        ({"y": Y[None]}, "use DynamicModel"),
        ({"y": [["a", "b"]]}, "table of real numbers"),
        ({"y": np.where(Y[4, 1] == Y, np.nan, Y)}, "row 4 of channel 'ch1'"),
        ({"y": Y * [1, 0, 1]}, "ch1"),
        ({"y": Y[:, [0, 1, 1]]}, "ch2"),
        ({"y": Y[:0]}, "With no observations"),
        ({"y": Y[:1]}, "too few observations"),
        ({"channels": ["a", "a", "b"]}, "3 different names"),
        ({"prior": "lkj"}, "prior must come from stancorr.priors"),
        ({"prior": priors.InverseWishart(2)}, "df must exceed 2"),
        ({"prior": priors.InverseWishart(5, np.eye(2))}, r"scale has shape \(2, 2\)"),
        ({"prior": priors.Wishart(5), "sd": sc.LogNormal(1, 1)}, "leave sd unset"),
        ({"prior": priors.Bingham(1), "scheme": "covariance"}, "Fix sd"),
        ({"scheme": "cov"}, "scheme must be one of"),
        ({"mean": [0, 0]}, r"mean has shape \(2,\)"),
        ({"sd": -1}, "must be positive"),
        ({"sd": "sample"}, "unless it is 'empirical' or a prior"),
        ({"data": {"N": 3}}, "which StaticModel supplies"),
        ({"data": {"nu": 3}}, "'nu'.*does not declare"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.StaticModel(**{"y": Y} | options)


def test_a_likely_transpose_is_pointed_out():
    with pytest.warns(UserWarning, match=r"pass y\.T"):
        sc.StaticModel(Y[:6].T)
