import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import stancorr as sc
from stancorr import priors
from stancorr.results.fit import build_tree
from stancorr.run.driver import Run

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
Y = np.random.default_rng(1).multivariate_normal([0, 0, 0], (np.eye(3) + 1) / 2, 20)
NUTS = {"seed": 1, "cores": 1, "engine": "stanli"}


def as_fit(**draws):
    shape = next(iter(draws.values())).shape[:2]
    run = Run(
        draws=draws,
        stats={"lp": np.zeros(shape)},
        seed=1,
        tune=0,
        cpu_seconds=2.0,
        wall_seconds=1.0,
        sampler="made up",
    )
    return sc.Fit(
        build_tree(run, draws, dims={}, coords={}, kind="sphere", settings={}, stan_source="")
    )


def chains(rng, cells=5, rho=0.5, draws=1000):
    """Autocorrelated standard normal draws."""
    noise = rng.standard_normal((4, draws + 200, cells))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


@pytest.mark.parametrize("rho", [-0.5, 0.9])
def test_false_alarms_are_rare_and_z_is_standard(rho):
    rng = np.random.default_rng(1)
    results = [
        sc.agreement(as_fit(x=chains(rng, 30, rho)), as_fit(x=np.copy(chains(rng, 30, 0, 200))))
        for _ in range(40)
    ]
    assert sum(result.verdict == "differ" for result in results) <= 2
    assert np.mean([result.table.loc["x", "rms_z"] for result in results]) == pytest.approx(1, 0.07)


@pytest.mark.parametrize(("shift", "factor", "worst"), [(0.25, 1, "mean"), (0, 1.2, "spread")])
def test_one_wrong_cell_is_found(shift, factor, worst):
    rng = np.random.default_rng(2)
    first, second = chains(rng, 200), chains(rng, 200)
    second[..., 17] = factor * second[..., 17] + shift
    result = sc.agreement(as_fit(x=first, s=chains(rng)), as_fit(x=second, s=chains(rng)))
    assert result.verdict == "differ"
    assert not result
    assert result.table.loc["x", "worst"] == f"{worst} [17]"
    assert result.table.loc["x", "z"] < -result.table.loc["x", "limit"]
    assert "Beyond Monte Carlo error: x." in repr(result)
    assert result.table["ess_per_s_a"].equals(result.table["ess_a"] / 2)


def test_a_fit_that_has_not_mixed_cannot_pass():
    rng = np.random.default_rng(3)
    result = sc.agreement(as_fit(x=chains(rng)), as_fit(x=chains(rng, rho=0.98, draws=300)))
    assert result.verdict == "inconclusive"
    assert not result
    assert "x in b" in repr(result)


def test_constants_and_lone_variables():
    rng, ones = np.random.default_rng(4), np.ones((4, 1000, 2))
    first = as_fit(x=chains(rng), fixed=ones, extra=chains(rng))
    result = sc.agreement(first, as_fit(x=chains(rng), fixed=ones))
    assert result
    assert list(result.table.index) == ["x"]
    assert "in one fit only: extra" in repr(result)
    for other in (1.001 * ones, np.nan * ones):
        assert sc.agreement(first, as_fit(x=chains(rng), fixed=other)).verdict == "differ"


def test_fits_that_cannot_be_compared_are_refused():
    rng = np.random.default_rng(5)
    fit = as_fit(x=chains(rng))
    relabelled = fit.idata.to_dict()
    relabelled["/posterior"] = relabelled["/posterior"].assign_coords(x_dim_0=list("abcde"))
    for other, message in [
        (as_fit(x=chains(rng, 4)), r"shape \(5,\) in one fit and \(4,\)"),
        (as_fit(y=chains(rng)), "no variable in common"),
        (as_fit(x=chains(rng, draws=3)), "at least 4 draws"),
        (sc.Fit(xr.DataTree.from_dict(relabelled)), "different x_dim_0 labels"),
        (fit.idata, "two fits, not a DataTree"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sc.agreement(fit, other)


@pytest.mark.parametrize(
    "prior",
    [
        priors.LKJ(1),
        priors.MarginallyUniform(),
        priors.InverseWishart(8),
        priors.Wishart(5, 0.2),
        priors.VonMisesFisher(10),
        priors.Bingham(10),
        priors.UnitVectorGaussian(cov=0.2),
        priors.SquaredDirichlet(0.4, 2),
    ],
    ids=repr,
)
def test_static_models_agree_with_nuts(prior):
    model = sc.StaticModel(Y, prior=prior)
    result = sc.agreement(model.sample(seed=1, cores=1), model.sample_nuts(tune=400, **NUTS))
    assert result, result
    assert list(result.table.index) == ["corr", "sd", "mean"]
    assert "NUTS (stanli)" in repr(result)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (priors.LKJ(1), priors.LKJ(1.5)),
        (priors.InverseWishart(8), priors.InverseWishart(9)),
        (priors.VonMisesFisher(10), priors.VonMisesFisher(12)),
    ],
    ids=repr,
)
def test_slightly_different_priors_differ(one, other):
    ours = sc.StaticModel(Y, prior=one).sample(seed=1, cores=1)
    baseline = sc.StaticModel(Y, prior=other).sample_nuts(tune=400, **NUTS)
    assert sc.agreement(ours, baseline).verdict == "differ"


def dynamic(**options):
    data = sc.simulate.waves("small", length=10, trials=12, seed=1)
    return sc.DynamicModel(data.y, data.times, weight=None, prior="shared", **options)


def test_dynamic_model_agrees_with_nuts_and_not_with_another_prior():
    baseline = dynamic().sample_nuts(chains=2, tune=300, draws=2500, **NUTS)
    result = sc.agreement(dynamic().sample(seed=1, cores=1), baseline)
    assert result, result
    assert {"corr", "sd", "mean", "amplitude", "length_scale"} <= set(result.table.index)
    other = dynamic(corr=sc.Process(length_scale=sc.LogNormal(0.4, 1)))
    assert sc.agreement(other.sample(seed=1, draws=3000, cores=1), baseline).verdict == "differ"
