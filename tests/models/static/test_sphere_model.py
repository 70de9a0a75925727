"""A user's own Stan program, under both samplers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mcse import assert_mean, assert_quantiles
from scipy import special, stats

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
SAMPLERS = pytest.mark.parametrize(
    ("method", "options"),
    [("sample", {"tune": 300}), ("sample_nuts", {"tune": 300, "engine": "stanli"})],
    ids=["ours", "nuts"],
)
VMF = """\
data {
  real kappa;
  vector[3] mu;
}
parameters {
  vector[3] x;
}
model {
  target += kappa * dot_product(mu, x);
}
"""
DATA = {"kappa": 2, "mu": [0, 0, 1]}


@pytest.fixture
def build(tmp_path):
    def build(text=VMF, data=DATA, spheres=("x",), **options):
        (tmp_path / "mine.stan").write_text(text)
        return sc.SphereModel(tmp_path / "mine.stan", data=data, spheres=spheres, **options)

    return build


def draw(model, method="sample", options=None, **more):
    fit = getattr(model, method)(seed=1, cores=1, **(options or {}), **more)
    return {name: values.values for name, values in fit.idata.posterior.data_vars.items()}


def height(kappa):
    return 1 / np.tanh(kappa) - 1 / kappa


@pytest.mark.parametrize("stopping", [None, "two-orthant", "stochastic"])
def test_every_stopping_rule_beside_other_parameters(build, stopping):
    text = VMF.replace("x;", "x; real<lower=0> s;").replace("x);", "x); s ~ gamma(3, 2 + x[3]);")
    found = draw(build(text), chains=2, tune=100, draws=500, stopping=stopping)
    assert_mean(found["x"], [0, 0, height(2)])
    assert_quantiles(found["s"] * (2 + found["x"][..., 2]), stats.gamma(3).ppf)


def test_the_default_suits_a_concentrated_posterior(build):
    fit = build(data=DATA | {"kappa": 1e8}).sample(seed=1, cores=1)
    assert fit.converged
    assert fit.divergences == 0
    assert fit.idata.sample_stats["n_steps"].mean() < 15
    assert_quantiles(1e8 * (1 - fit.idata.posterior["x"].values[..., 2]), stats.expon.ppf)


def test_distant_modes_get_their_weights(build):
    text = "parameters { vector[3] x; } model { target += log_mix(0.3, 60 * x[1], 60 * x[3]); }"
    x = draw(build(text, {}), draws=3000, tune=300)["x"]
    assert_mean(x[..., 0] > x[..., 2], 0.3)


@SAMPLERS
def test_arrays_radii_constraints_and_derived_variables(build, method, options):
    text = """
    data { array[2, 3] real kappa; }
    parameters {
      simplex[3] p;
      array[2, 3] vector[3] x;
      real<lower=0, upper=1> u;
      row_vector[2] w;
      unit_vector[4] v;
    }
    transformed parameters { real twice = 2 * u; }
    model {
      p ~ dirichlet([1, 2, 3]');
      u ~ beta(2, 5);
      for (i in 1:2) for (j in 1:3) target += kappa[i, j] * x[i, j, j];
      target += w[1];
    }
    generated quantities { real noise = normal_rng(w[1], 1); }
    """
    kappa, radius = np.arange(1.0, 7).reshape(2, 3), np.array([[1, 0.5, 2], [3, 1, 0.1]])
    model = build(text, {"kappa": kappa}, ["x", "w", "v"], radius={"x": radius, "w": 2})
    assert "on a sphere of radius 2" in repr(model)
    found = draw(model, method, options)
    assert list(found) == ["p", "x", "u", "w", "v", "twice", "noise"]
    assert found["x"].shape == (4, 1000, 2, 3, 3)
    np.testing.assert_allclose(np.linalg.norm(found["x"], axis=-1) / radius, 1)
    assert_mean(found["x"], (radius * height(kappa * radius))[..., None] * np.eye(3))
    assert_mean(found["w"], [2 * special.i1(2) / special.i0(2), 0])
    assert_mean(found["v"] ** 2, 1 / 4)
    assert_mean(found["p"], np.array([1, 2, 3]) / 6)
    assert_quantiles(found["twice"] / 2, stats.beta(2, 5).ppf)
    assert_quantiles(found["noise"] - found["w"][..., 0], stats.norm.ppf)


@SAMPLERS
def test_a_radius_that_is_a_parameter(build, method, options):
    """Surface measure times length is Lebesgue measure, so x is plainly normal."""
    text = "parameters { real<lower=0> r; vector[3] x; } model { x ~ normal([1, 0, 0]', 1); }"
    found = draw(build(text, {}, radius={"x": "r"}), method, options)
    assert_quantiles(found["x"], stats.norm([1, 0, 0]).ppf)


@SAMPLERS
def test_rows_of_a_factor(build, method, options):
    text = """
    functions {
      #include lib/factor_priors.stan
    }
    data { int D; }
    parameters { matrix[D, D] L; }
    model { L ~ sphere_lkj(2); }
    """
    factor = draw(build(text, {"D": 4}, ["L"]), method, options)["L"]
    assert not np.triu(factor, 1).any()
    np.testing.assert_allclose(np.linalg.norm(factor, axis=-1), 1)
    corr = (factor @ factor.swapaxes(2, 3))[(..., *np.tril_indices(4, -1))]
    assert_quantiles(corr, stats.beta(3, 3, -1, 2).ppf)


@SAMPLERS
def test_rows_of_a_covariance_factor(build, method, options):
    text = """
    parameters { vector<lower=0>[3] sd; matrix[3, 3] L; }
    model { to_vector(L) ~ std_normal(); }
    """
    found = draw(build(text, {}, ["L"], radius={"L": "sd"}), method, options)
    assert_quantiles(found["sd"], stats.chi([1, 2, 3]).ppf)
    assert_quantiles(found["L"][..., 2, :], stats.norm.ppf)


def test_draws_do_not_depend_on_how_the_run_is_made(build, tmp_path):
    model, options = build(), {"seed": 1, "chains": 2, "tune": 50, "draws": 50}
    plain = model.sample(cores=1, **options)
    with ThreadPoolExecutor(2) as executor:
        threaded = pickle.loads(pickle.dumps(model)).sample(executor=executor, **options)
    recorded = model.sample(cores=1, checkpoint=tmp_path / "run", **options)
    plain.save(tmp_path / "fit.nc")
    parallel = model.sample(cores=2, **options)
    for other in (threaded, recorded, parallel, sc.load(tmp_path / "fit.nc")):
        assert other.idata["posterior"]["x"].equals(plain.idata["posterior"]["x"])
    with pytest.raises(ValueError, match="differ"):
        model.sample(cores=1, checkpoint=tmp_path / "run", stopping="stochastic", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"text": VMF.replace("kappa;", "kappa")}, r"Syntax error in mine.stan, line 3"),
        ({"text": VMF.replace("mu, x", "nu, x")}, r'(?s)mine.stan, line 9.*"nu" not in scope'),
        ({"data": {"kappa": 1}}, r"not given: 'mu' \(vector\[3\] in mine.stan, line 3"),
        ({"data": DATA | {"mu": [0, 1]}}, r"'mu'.*must have shape \(3,\), but has shape \(2,\)"),
        ({"spheres": ["y"]}, r"spheres names 'y'.*Its parameters are: x"),
        ({"spheres": ["mu"]}, "not in the parameters block"),
        ({"spheres": []}, "at least one parameter"),
        ({"data": DATA | {"kappa": np.nan}}, "not finite at any.*'kappa' holds NaN"),
        ({"text": VMF.replace("kappa *", "log(x[1] - 2) *")}, "not finite at any.*is nan"),
        ({"text": VMF.replace("target", 'reject("never");target')}, "never.*mine.stan, line 9"),
        ({"text": VMF.replace("vector[3] x", "vector<lower=0>[3] x")}, "line 6.*no bounds"),
        ({"text": VMF.replace("vector[3] x", "simplex[3] x")}, "must be a plain vector"),
        ({"text": "parameters { matrix[2, 3] x; }"}, "factor is square"),
        ({"text": "parameters { vector[1] x; }"}, "at least 2 coordinates"),
        ({"radius": {"x": -1}}, "must be positive"),
        ({"radius": {"x": [1, 2]}}, "must be one number"),
        ({"radius": {"x": "r"}}, "neither data nor another parameter"),
        ({"radius": {"y": 1}}, "not among the spheres"),
    ],
)
def test_mistakes_are_named(build, change, message):
    with pytest.raises(ValueError, match=message):
        build(**change)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("sample", {"stopping": "orthant"}, "stopping must be.*two-orthant"),
        ("sample", {"target_accept": 1}, "between 0 and 1"),
        ("sample_nuts", {"engine": "pystan"}, "engine must be one of"),
        ("sample_nuts", {"chains": 0}, "chains"),
    ],
)
def test_bad_options_are_named(build, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(build(), method)(**options)
