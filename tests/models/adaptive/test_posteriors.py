"""What the default finds, that Stan defines it, and that NUTS finds the same."""

import math

import numpy as np
import pytest
import small_study
from mcse import assert_mean, assert_same
from scipy import integrate

import stancorr as sc
from stancorr.run.segment import Limits, advance, new_chains

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

SOURCE = sc.stan_path("models/dynamic.stan").read_text()
TIMES = np.linspace(0, 1, 8)
Y = sc.simulate.from_curves(TIMES, 0.2 + 0.5 * TIMES, trials=12, seed=3).y
SHORT = {"seed": 1, "chains": 1, "tune": 60, "draws": 100, "cores": 1}


def copy(tmp_path, *edits):
    source = SOURCE
    for old, new in edits:
        assert old in source
        source = source.replace(old, new)
    (tmp_path / "mine.stan").write_text(source)
    return tmp_path / "mine.stan"


def corr(fit):
    return fit.idata.posterior["corr"].values


def test_a_copy_of_the_program_is_the_default(tmp_path):
    default = sc.DynamicModel(Y).sample(**SHORT)
    assert np.array_equal(
        corr(sc.DynamicModel(Y, stan_file=copy(tmp_path)).sample(**SHORT)), corr(default)
    )


@pytest.mark.parametrize("likelihood", ["normal", "student-t"])
def test_the_program_itself_gives_the_posterior_of_the_compiled_code(likelihood):
    model, options = (
        sc.DynamicModel(np.r_[Y, -Y], likelihood=likelihood),
        SHORT | {"tune": 300, "draws": 4000},
    )
    compiled = model.sample(**options)
    through_stan = model.sample(**options | {"seed": 2}, judge="stan")
    for name in ("corr", "sd"):
        assert_same(*(fit.idata.posterior[name].values for fit in (compiled, through_stan)))


def test_a_default_fit_converges_and_holds_a_brief_change():
    times = np.linspace(0, 1, 60)
    truth = 0.1 + 0.6 * (np.abs(times - 0.6) < 0.08)
    data = sc.simulate.from_curves(times, truth, trials=60, seed=1)
    fit = sc.DynamicModel(data.y, times).sample(seed=1, cores=1)
    table = fit.correlation()
    assert fit.converged
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() >= 0.85
    assert (table["upper"] - table["lower"]).median() < 0.15
    assert table["mean"][np.abs(times - 0.6) < 0.04].mean() == pytest.approx(0.7, abs=0.08)
    assert table["mean"][times < 0.45].to_numpy() == pytest.approx(0.1, abs=0.06)


@pytest.mark.parametrize("level", [0.8, 0.95, -0.999])
@pytest.mark.parametrize("seed", [3, 4])
def test_one_series_with_a_strong_correlation_starts_well(level, seed):
    data = sc.simulate.from_curves(np.arange(400), np.full(400, level), seed=seed)
    fit = sc.DynamicModel(data.y).sample(**SHORT)
    assert np.arctanh(corr(fit)).mean() == pytest.approx(np.arctanh(level), abs=0.15)
    assert fit.idata.sample_stats["acceptance_rate"].mean() > 0.5


def test_without_change_the_posterior_is_the_one_from_quadrature(tmp_path):
    still = ("log(0.05), 1.3", "log(1e-5), 0.1"), ("log(0.02), 2", "log(1e-5), 0.1")
    y = Y[:2]
    model = sc.DynamicModel(y, mean=0, sd=1, weight=None, stan_file=copy(tmp_path, *still))
    a, b = y.reshape(-1, 2).T

    def density(z, power=0):
        r = np.tanh(z)
        misfit = (a**2 - 2 * r * a * b + b**2).sum() / (2 * (1 - r**2))
        prior = np.exp(-0.5 * (z / 1.5) ** 2) / np.hypot(z, 0.01)
        return r**power * prior * np.cosh(z) ** len(a) * np.exp(len(a) - misfit)

    total, *moments = (integrate.quad(density, -4, 4, (k,), points=[0])[0] for k in range(3))
    draws = corr(model.sample(**SHORT | {"tune": 200, "draws": 2500}))[:, :, 0]
    assert_mean(np.concatenate([draws, draws**2], axis=-1), np.array(moments) / total)


def test_a_program_that_halves_the_correlation_reports_what_it_generates(tmp_path):
    data = sc.simulate.from_curves(TIMES[:4], np.full(4, 0.33), trials=1500, seed=2)
    halve = "L[:, 2] = 0.5 * L[:, 2]; L[:, 3] = sqrt(1 - square(L[:, 2]));\n  target += weight"
    file = copy(tmp_path, ("target += weight", halve), ("corr = row_corr", "corr = 0.5 * row_corr"))
    model = sc.DynamicModel(data.y, mean=0, sd=1, weight=None, stan_file=file)
    sample = (data.y[..., 0] * data.y[..., 1]).mean()
    for fit in (model.sample(**SHORT), model.sample_nuts(**SHORT, max_depth=6)):
        assert corr(fit).mean() == pytest.approx(0.33, abs=0.025)
        assert corr(fit).mean() == pytest.approx(sample, abs=0.02)


def test_added_data_and_parameters_reach_the_fit(tmp_path):
    file = copy(
        tmp_path,
        ("}\nparameters", "  real centre_of_x;\n}\nparameters"),
        ("}\ntransformed parameters", "  real<lower=0> x;\n}\ntransformed parameters"),
        ("model {", "model {\n  x ~ lognormal(log(centre_of_x), 0.01);"),
    )
    fit = sc.DynamicModel(Y, stan_file=file, data={"centre_of_x": 7.0}).sample(
        **SHORT | {"tune": 200}
    )
    assert fit.idata.posterior["x"].mean() == pytest.approx(7, abs=0.1)
    assert "x ~ lognormal" in fit.settings["description"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("softness", "blur", "no parameter 'softness'"),
        ("matrix[N, P] corr =", "matrix[N, P] rho =", "must generate 'corr'"),
        ("model {", 'model { reject("no way");', "no way"),
        ("model {", "model { real", r"mine\.stan.*line 4\d"),
    ],
)
def test_a_bad_edit_is_named(tmp_path, old, new, message):
    with pytest.raises(sc.StanError, match=f"(?s){message}"):
        sc.DynamicModel(Y, stan_file=copy(tmp_path, (old, new))).sample(**SHORT)


HEAVY_TAILS = ("dynamic_normal_lpdf(y |", "dynamic_student_t_lpdf(y | 4, 4,")


@pytest.mark.parametrize(
    ("engine", "edits"),
    [
        ("stanli", []),
        pytest.param("stanli", [HEAVY_TAILS], marks=pytest.mark.validate),
        pytest.param("cmdstan", [], marks=pytest.mark.cmdstan),
    ],
)
def test_nuts_agrees(tmp_path, engine, edits):
    model = sc.DynamicModel(Y, stan_file=copy(tmp_path, *edits))
    baseline = model.sample_nuts(seed=1, chains=2, tune=250, draws=500, cores=1, engine=engine)
    check = sc.agreement(model.sample(seed=1, chains=2, cores=1), baseline)
    assert check.verdict == "agree", check


@pytest.mark.parametrize("edits", [[], [HEAVY_TAILS]])
def test_a_chain_that_is_cut_after_every_iteration_gives_the_same_draws(tmp_path, edits):
    y = sc.simulate.waves("small", channels=3, length=30, seed=1).y
    scan = small_study.job_of(sc.DynamicModel(y, stan_file=copy(tmp_path, *edits))).build()
    whole = cut = new_chains(1, 1)[0]
    for stop in range(1, 401):
        cut = advance(scan, cut, Limits(50, stop, math.inf)).chain
    whole = advance(scan, whole, Limits(50, 400, math.inf)).chain
    assert np.array_equal(cut.state.position, whole.state.position)


def test_a_prediction_keeps_fitted_times_and_widens_beyond_them():
    times = np.linspace(0, 1, 40)
    data = sc.simulate.from_curves(times, 0.7 + 0.2 * np.sin(6 * times), trials=100, seed=1)
    fit = sc.DynamicModel(data.y, times).sample(**SHORT | {"draws": 300})
    fitted, new = corr(fit)[0, ..., 0], corr(fit.predict([times[9], 0.5, 9.0], seed=1))[0, ..., 0]
    assert new[:, 0] == pytest.approx(fitted[:, 9])
    assert np.std(new[:, 1] - fitted[:, 19:21].mean(axis=1)) < 0.3 * fitted[:, 19].std()
    far, amplitude = np.arctanh(new[:, 2]), fit.idata["process"]["amplitude"].values[0, :, 0, -1]
    assert_mean(far[None], np.arctanh(fitted).mean(), min_ess=50)
    assert far.std() > max(np.arctanh(fitted).std(), 0.7 * np.median(amplitude))


def test_very_precise_data_do_not_throw_the_chain_off():
    y = sc.simulate.from_curves(np.arange(50), np.full(50, 0.99999), trials=2000, seed=1).y
    fit = sc.DynamicModel(y, weight=None).sample(**SHORT)
    assert np.arctanh(corr(fit)).mean() == pytest.approx(np.arctanh(0.99999), abs=0.02)
