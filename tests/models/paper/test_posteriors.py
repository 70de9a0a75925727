"""Whole runs of the samplers agree with Stan's NUTS, and with themselves in other units."""

import numpy as np
import pytest
from mcse import assert_same, assert_share

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
long = pytest.mark.validate

LAPLACE = ("-0.5 * sum(distance)", "-sum(sqrt(3 * distance))")
LONGEST_PER_CENT = 2.48  # the 99% quantile of a log length scale, which a test below recomputes
# The paper's scan mixes only where the prior leaves the hyperparameters little room.
TIGHT = sc.Process(
    kernel=sc.Matern(0.5), amplitude=sc.LogNormal(0.3, 0.3), length_scale=sc.LogNormal(0.4, 0.4)
)


def recording(trials=8, length=10, channels=2):
    data = sc.simulate.waves(trials=trials, length=length, channels=channels, seed=3)
    return data.y


def everything(fit):
    """Every variable at every third time, with the positive ones on the log scale."""
    posterior = fit.idata.posterior.to_dataset().isel(time=slice(None, None, 3))
    parts = [
        np.log(value.values) if name not in ("corr", "mean") else value.values
        for name, value in sorted(posterior.items())
        if np.ptp(value.values, axis=1).any()  # a plug-in does not vary
    ]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def ours(model, draws=3000, seed=1, **options):
    return model.sample(seed=seed, chains=2, draws=draws, cores=1, **options)


def nuts(model, draws=1000):
    return model.sample_nuts(
        seed=2, chains=2, tune=300, draws=draws, cores=1, engine="stanli", target_accept=0.95
    )


def edited(tmp_path):
    source = sc.stan_path("dynamic.stan").read_text()
    assert LAPLACE[0] in source
    (tmp_path / "laplace.stan").write_text(source.replace(*LAPLACE))
    return tmp_path / "laplace.stan"


@pytest.fixture(scope="module")
def plain():
    return ours(sc.DynamicModel(recording(), prior="shared"))


def test_the_default_model_agrees_with_nuts(plain):
    baseline = nuts(sc.DynamicModel(recording(), prior="shared"))
    assert_same(everything(plain), everything(baseline))


def test_an_edited_program_agrees_with_nuts_and_not_with_the_original(plain, tmp_path):
    model = sc.DynamicModel(recording(), stan_file=edited(tmp_path), prior="shared")
    draws = everything(ours(model, 6000))
    assert_same(draws, everything(nuts(model)))
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_same(draws, everything(plain))


@pytest.mark.parametrize("draws", [2500, pytest.param(20_000, marks=long)])
def test_the_papers_scan_the_default_sampler_and_nuts_agree(draws):
    model = sc.DynamicModel(
        recording(4, 5), mean=TIGHT, sd=TIGHT, corr=TIGHT, weight=0.5, prior="shared"
    )
    scan, default = ours(model, draws, sampler="paper"), ours(model, draws // 3, seed=3)
    baseline = everything(nuts(model, draws // 4))
    assert_same(everything(scan), baseline)
    assert_same(everything(default), baseline)
    assert_same(everything(scan), everything(default))


@pytest.mark.parametrize(("scale", "shift"), [(1e-13, 0), (1, 1e4)])
def test_units_change_nothing_but_the_units(plain, scale, shift):
    fit = ours(
        sc.DynamicModel(recording() * scale + shift, times=1e9 + np.arange(10), prior="shared"),
        seed=4,
    )
    there, here = fit.idata.posterior, plain.idata.posterior
    assert_same(there["corr"], here["corr"])
    assert_same((there["mean"] - shift) / scale, here["mean"])
    assert_same(np.log(there["sd"] / scale), np.log(here["sd"]))


def with_gaps(y):
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)
    y[:, 5] = np.nan
    return y


def log_length(fit):
    return np.log(fit.idata.posterior["length_scale"].sel(process="corr").values)


def test_chains_reach_long_length_scales_where_a_change_is_uncertain():
    lengths = log_length(ours(VARIANTS["missing values"](), 2000))
    assert_share(lengths > LONGEST_PER_CENT, 0.01, expected_se=0.002)
    assert lengths.max() > 2.9


@long
def test_nuts_gives_the_quantile_of_the_longest_length_scales():
    lengths = log_length(nuts(VARIANTS["missing values"](), 4000))
    assert_share(lengths > LONGEST_PER_CENT, 0.01)
    for wrong in (LONGEST_PER_CENT - 0.5, LONGEST_PER_CENT + 1):
        with pytest.raises(AssertionError, match="Monte Carlo errors off"):
            assert_share(lengths > wrong, 0.01)


@pytest.mark.filterwarnings("error::stancorr.ConvergenceWarning")
def test_a_fit_at_default_settings_converges_and_follows_the_truth():
    data = sc.simulate.waves("small", seed=1)
    fit = sc.DynamicModel(data.y, data.times, prior="shared").sample(seed=1, cores=1)
    assert fit.converged and fit.divergences == 0
    table, truth = fit.correlation(), data.corr[:, 0]
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.85
    assert np.mean(table["upper"] - table["lower"]) < np.ptp(truth) / 3


VARIANTS = {
    "three channels": lambda: sc.DynamicModel(recording(10, 12, 3), prior="shared"),
    "one series": lambda: sc.DynamicModel(recording(1, 60)[0], prior="shared"),
    "uneven times": lambda: sc.DynamicModel(
        recording(), times=np.arange(10) ** 1.7, prior="shared"
    ),
    "missing values": lambda: sc.DynamicModel(with_gaps(recording(10, 10, 3)), prior="shared"),
    "student-t": lambda: sc.DynamicModel(recording(), likelihood="student-t", prior="shared"),
    "band": lambda: sc.DynamicModel(
        recording(10, 10, 4), band=2, mean=0, sd="steady", prior="shared"
    ),
    "covariance": lambda: sc.DynamicModel(recording(), covariance=True, prior="shared"),
    "matern 3/2": lambda: sc.DynamicModel(recording(), kernel=sc.Matern(1.5), prior="shared"),
    "dense kernel": lambda: sc.DynamicModel(
        recording(), kernel=sc.PoweredExponential(1.5), prior="shared"
    ),
    "own rows": lambda: sc.DynamicModel(recording(10, 12, 3), corr=sc.Process(per_row=True)),
    "preset": lambda: sc.DynamicModel.paper(recording(10, 6), m=-1, V=0.1),
}


@long
@pytest.mark.filterwarnings("ignore:.*outside")
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_agrees_with_nuts(name):
    model = VARIANTS[name]()
    assert_same(everything(ours(model, 6000)), everything(nuts(model, 2000)))


@long
@pytest.mark.parametrize("trials", [10, 100])
def test_the_papers_model_converges_on_its_periodic_example(trials):
    data = sc.simulate.periodic(trials=trials, length=20, seed=3)
    model = sc.DynamicModel.paper(data.y, data.times, b=(0.1, 1e-3, 0.2), V=(1, 0.5, 1))
    assert model.sample(seed=1, cores=1).converged
