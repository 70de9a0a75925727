"""The low-rank model as a user meets it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from mcse import assert_quantiles, assert_same
from scipy import stats

import stancorr as sc
from stancorr.bridge import program
from stancorr.geometry import low_rank
from stancorr.models.low_rank import model as low_rank_model
from stancorr.models.low_rank import preparation
from stancorr.models.low_rank.cost import full_factor_advice
from stancorr.models.low_rank.scatter import Matrices

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
SHORT = {"seed": 1, "chains": 2, "tune": 40, "draws": 60, "cores": 1}


def network(trials=30, times=30, channels=8, height=1.5, seed=0):
    """A source that swells in half of the channels. Also the true correlation of the first two."""
    rng = np.random.default_rng(seed)
    swell = np.multiply.outer(height, np.exp(-(((np.linspace(0, 1, times) - 0.5) / 0.2) ** 2)))
    y = rng.normal(size=(trials, times, channels)) + 0.5 * rng.normal(size=(trials, times, 1))
    y[..., : channels // 2] += (swell * rng.normal(size=(trials, times)))[..., None]
    return y, (0.25 + swell**2) / (1.25 + swell**2)


def pair_draws(fit, a=1, b=0):
    posterior = fit.idata["posterior"]
    parts = (posterior[name].values for name in ("steady", "loading", "curve"))
    return low_rank.correlation_matrices(*parts)[..., np.atleast_1d(a), np.atleast_1d(b)]


def test_a_network_is_found_despite_evoked_means_and_changing_sds_and_spare_patterns_shrink():
    y, truth = network(trials=60)
    time = np.linspace(0, 1, 30)
    sd = 1e-6 * np.exp(np.outer(np.sin(5 * time), [0.3, 1, 0.3, 0.3, 0.3, 0.3, -0.5, 0.3]))
    fit = sc.DynamicModel((y + 9 * np.sin(9 * time)[:, None]) * sd, rank=3).sample(**SHORT)
    table = fit.correlation(pairs=[("ch1", "ch0")])
    assert np.sqrt(np.mean((table["mean"] - truth) ** 2)) < 0.07
    np.testing.assert_allclose(
        fit.idata["posterior"]["sd"].mean(("chain", "draw"))[:, 6], 1.12 * sd[:, 6], rtol=0.2
    )
    strength = fit.idata["posterior"]["curve"].mean(("chain", "draw")).std("step").values
    assert strength[0] > 0.4 and strength[1:].max() < 0.1


def test_conditions_share_the_patterns_and_have_their_own_curves(tmp_path):
    labels = np.tile(["stop", "go"], 40)
    y, truth = network(trials=80, height=1.5 * (labels == "go"))
    y[labels == "go"] += 5 * np.sin(np.arange(30))[:, None]
    recording = sc.Recording(y, conditions=labels)
    model = sc.StudyModel(recording, "condition", rank=1)
    assert model.weight > 0.7
    model.sample(**SHORT).save(tmp_path / "fit.nc")
    table = sc.load(tmp_path / "fit.nc").correlation(pairs=[("ch1", "ch0")])
    for name, curve in (("stop", truth[0]), ("go", truth[1])):
        assert np.abs(table[table["condition"] == name]["mean"] - curve).mean() < 0.06


def test_a_contrast_is_found_where_it_is_and_nowhere_else_despite_outliers_and_gaps():
    rng, dose = np.random.default_rng(2), np.tile([0, 10], 60)
    y, truth = network(trials=120, times=20, channels=6, height=0.15 * dose)
    y /= np.sqrt(rng.chisquare(4, (120, 20, 1)) / 4)
    y[rng.random(y.shape) < 0.02] = np.nan
    frame = pd.DataFrame({"dose": dose, "left/right": np.repeat(["l", "r"], 60)})
    recording = sc.Recording(y, metadata=frame)
    model = sc.StudyModel(recording, "C(dose) + `left/right`", rank=1, likelihood="student-t")
    fit, pair = model.sample(**SHORT), [("ch1", "ch0")]
    table = fit.contrast("dose", 10, 0, pairs=pair).difference()
    assert np.abs(table["mean"] - (truth[1] - truth[0])).mean() < 0.07
    assert (table["lower"][8:12] > 0.2).all()
    assert fit.contrast("left/right", "l", "r", pairs=pair).intervals().empty
    partial = fit.partial_correlation(pairs=pair).groupby(["dose", "time"])["mean"].mean()
    contrast = fit.contrast("dose", 10, 0, pairs=pair, partial=True).difference()
    np.testing.assert_allclose(contrast["mean"], partial["10"] - partial["0"], atol=1e-10)


def test_a_study_without_factors_is_still_a_study(tmp_path):
    y, options = network(5, 10, 4)[0], SHORT | {"tune": 4, "draws": 8}
    sc.StudyModel(y, "1", rank=1).sample(**options).save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert isinstance(fit, sc.StudyFit)
    plain = sc.DynamicModel(y, rank=1).sample(**options)
    pd.testing.assert_frame_equal(fit.correlation(), plain.correlation())


@pytest.mark.parametrize("formula", [None, "condition"])
def test_a_short_run_warns_once_and_a_huge_one_is_refused_before_it_starts(formula):
    recording = sc.Recording(network(8, 10, 4)[0], conditions=["go", "stop"] * 4)
    if formula:
        model = sc.StudyModel(recording, formula, rank=1)
    else:
        model = sc.DynamicModel(recording, rank=1)
    with pytest.warns(sc.ConvergenceWarning) as caught:
        model.sample(**SHORT | {"tune": 4, "draws": 8})
    assert len(caught) == 1
    for sample in (model.sample, model.sample_prior, model.sample_nuts):
        with pytest.raises(MemoryError, match="fewer draws"):
            sample(draws=10**11)


def test_a_long_dated_series_with_outliers_gaps_and_a_trend():
    (y,), truth = network(trials=1, times=900, channels=6)
    rng = np.random.default_rng(1)
    y /= np.sqrt(rng.chisquare(4, (900, 1)) / 4)
    y += np.linspace(-4, 4, 900)[:, None]
    y[rng.random(y.shape) < 0.05] = y[100:105] = np.nan
    recording = sc.Recording(y, pd.bdate_range("2020-01-01", periods=900))
    fit = sc.DynamicModel(recording, rank=1, likelihood="student-t").sample(**SHORT | {"chains": 1})
    assert 2.8 < fit.idata["posterior"]["nu"].mean() < 6
    assert np.abs(fit.correlation(pairs=[("ch1", "ch0")])["mean"] - truth).mean() < 0.1


def test_repeating_every_observation_does_not_narrow_the_bands():
    y, _ = network()
    once, repeated = (
        pair_draws(sc.DynamicModel(each, rank=1).sample(**SHORT)).std(axis=(0, 1)).mean()
        for each in (y, np.repeat(y, 4, axis=1))
    )
    assert 0.75 < repeated / once < 1.4


def test_draws_are_the_same_from_workers_and_from_a_checkpoint(tmp_path):
    model = sc.DynamicModel(network(5, 10, 4)[0], rank=2, sd="steady")
    options = SHORT | {"tune": 8, "draws": 8}
    plain = pair_draws(model.sample(**options, checkpoint=tmp_path / "run"))
    journal = (tmp_path / "run").read_bytes()
    (tmp_path / "run").write_bytes(journal[: len(journal) // 2])
    np.testing.assert_array_equal(
        pair_draws(model.sample(**options, checkpoint=tmp_path / "run")), plain
    )
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(pair_draws(model.sample(**options, executor=pool)), plain)
    with pytest.raises(ValueError, match="another run"):
        other = sc.DynamicModel(network(5, 10, 4)[0], rank=1, sd="steady")
        other.sample(**options, checkpoint=tmp_path / "run")


def test_under_the_prior_each_steady_correlation_is_uniform():
    model = sc.DynamicModel(network(5, 10, 4)[0], rank=2)
    steady = model.sample_prior(seed=1, chains=2, draws=500, cores=1).idata["posterior"]["steady"]
    assert_quantiles(steady.values, stats.uniform(-1, 2).ppf)


def summaries(fit):
    posterior = fit.idata["posterior"]
    corr = pair_draws(fit, *low_rank.all_pairs(posterior.sizes["channel"]))
    return np.concatenate([corr, np.log(posterior["sd"].values)], axis=-1)


@pytest.mark.parametrize(
    ("shape", "rank", "likelihood", "draws", "engine"),
    [
        ((8, 5, 4), 1, "normal", 400, "stanli"),
        pytest.param((8, 5, 4), 1, "normal", 400, "cmdstan", marks=pytest.mark.cmdstan),
        pytest.param((10, 8, 5), 2, "student-t", 1500, "stanli", marks=pytest.mark.validate),
    ],
)
def test_a_small_case_agrees_with_nuts(shape, rank, likelihood, draws, engine):
    y, _ = network(*shape, height=3)
    if likelihood == "student-t":
        y[[0, 3, 3, 6], [1, 4, 4, 7], [0, 1, 4, 2]] = np.nan
    model = sc.DynamicModel(y, rank=rank, likelihood=likelihood, weight=0.8)
    options = {"seed": 1, "chains": 2, "draws": draws, "cores": 1}
    nuts = model.sample_nuts(**options, tune=300, engine=engine)
    assert_same(summaries(model.sample(**options, tune=100)), summaries(nuts), min_ess=60)


def test_a_small_study_agrees_with_nuts():
    labels = np.tile(["stop", "go"], 6)
    recording = sc.Recording(network(12, 3, 3, height=3 * (labels == "go"))[0], conditions=labels)
    model = sc.StudyModel(recording, "condition", rank=1, sd="steady", weight=0.8)
    options = {"seed": 1, "chains": 2, "draws": 400, "cores": 1}
    fits = (
        model.sample(**options, tune=100),
        model.sample_nuts(**options, tune=300, engine="stanli"),
    )
    a, b = low_rank.all_pairs(3)
    draws = (fit.correlation_matrix(draws=True).values[..., a, b] for fit in fits)
    assert_same(*draws, min_ess=60)


def edited(tmp_path, *changes):
    source = sc.stan_path("models/low_rank.stan").read_text()
    for old, new in changes:
        assert old in source
        source = source.replace(old, new)
    (tmp_path / "mine.stan").write_text(source)
    return tmp_path / "mine.stan"


def test_an_edited_program_gets_its_own_posterior(tmp_path):
    path = edited(
        tmp_path,
        ("  real<lower=0> weight;", "  real centre;\n  real<lower=0> weight;"),
        ("  real<lower=2> nu;", "  real extra;\n  real<lower=2> nu;"),
        (
            "  amplitude ~ lognormal(log(0.2), 1.5);",
            "  amplitude ~ lognormal(-9, 0.5); extra ~ normal(centre, 1);",
        ),
    )
    recording = sc.Recording(network(8, 5, 3, height=3)[0])
    model = sc.DynamicModel(recording, rank=1, stan_file=path, data={"centre": 5})
    assert "+ real extra;" in repr(model)
    fit = model.sample(seed=1, chains=1, tune=100, draws=300, cores=1)
    assert_quantiles(fit.idata["posterior"]["extra"].values, stats.norm(5).ppf)
    shipped = sc.DynamicModel(recording, rank=1).sample(**SHORT | {"chains": 1})
    held, free = (np.ptp(pair_draws(each), axis=2).mean() for each in (fit, shipped))
    assert held < free / 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            ("matrix[K, D] loading = (L * V)';", "matrix[K, D] loading = (L * V)'; real corr = 0;"),
            "'corr'",
        ),
        (("] steady =", "] other ="), "must generate 'steady'"),
    ],
)
def test_a_program_whose_answer_cannot_be_reported_is_refused(tmp_path, change, message):
    with pytest.raises(sc.StanError, match=message):
        sc.DynamicModel(network(5, 10, 4)[0], rank=1, stan_file=edited(tmp_path, change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 4}, "less than the 4 channels"),
        ({"rank": 0}, "rank must be a whole number"),
        ({"sd": "empirical"}, "sd='steady'"),
        ({"sd": np.ones(4)}, "sd='steady'"),
        ({"mean": sc.Process(level=2)}, "plugged in"),
        ({"mean": [0, 1]}, "one per channel"),
        ({"weight": 2}, "weight must be"),
        ({"data": {"x": 1}}, "does not declare"),
        ({"band": 2}, "cannot be combined with band="),
        ({"prior": "shared"}, "cannot be combined with prior="),
        ({"formula": "condition", "groups": [[0, 1], [2, 3]]}, "cannot be combined with groups="),
    ],
)
@pytest.mark.filterwarnings("ignore:the trials come from 3 subjects")
def test_options_that_do_not_apply_name_the_fix(options, message):
    frame = pd.DataFrame({"age": np.arange(12.0), "subject": np.repeat(list("abc"), 4)})
    recording = sc.Recording(network(12, 10, 4)[0], None, None, ["go", "stop"] * 6, metadata=frame)
    options = {"rank": 1} | options
    model = sc.StudyModel if "formula" in options else sc.DynamicModel
    with pytest.raises(ValueError, match=message):
        model(recording, **options)


def test_the_fix_for_an_average_reference_works():
    y, _ = network()
    recording = sc.Recording(y - y.mean(axis=2, keepdims=True))
    with pytest.raises(ValueError, match=r"recording\.drop\(channels=\['ch\d'\]\)$") as error:
        sc.DynamicModel(recording, rank=1)
    fixed = recording.drop(channels=[str(error.value).split("'")[-2]])
    assert np.isfinite(pair_draws(sc.DynamicModel(fixed, rank=1).sample(**SHORT))).all()


@pytest.mark.parametrize("trials", [1, 2, 4])
def test_the_estimated_mean_leaves_the_variance_unbiased(trials):
    y = 7 + 3 * np.random.default_rng(0).normal(size=(trials, 2000 // trials, 10))
    options = {"rank": 1, "known_mean": None, "weight": 1.0, "student_t": False, "sd_changes": True}
    problem, layout, _ = preparation.prepare(sc.Recording(y), None, **options)
    assert np.mean(layout.scale) == pytest.approx(3, rel=0.02)
    assert problem.weight * len(problem.y) == pytest.approx(1500 if trials == 4 else 1999)


def test_too_few_observations_beside_the_mean_are_refused():
    names = [f"c{k}" for k in range(25)]
    y = np.random.default_rng(0).normal(size=(3, 10, 25))
    with pytest.raises(ValueError, match="20 observations are left"):
        sc.DynamicModel(y, channels=names, rank=1)


def test_partial_correlations_are_those_of_each_draws_inverse():
    fit = sc.DynamicModel(network(10, 6, 5)[0], rank=2).sample(**SHORT | {"draws": 20})
    inverse = np.linalg.inv(fit.correlation_matrix(draws=True).values)
    partial = -inverse[..., 3, 1] / np.sqrt(inverse[..., 3, 3] * inverse[..., 1, 1])
    table = fit.partial_correlation(pairs=[("ch3", "ch1")])
    np.testing.assert_allclose(table["mean"], partial.mean(axis=(0, 1)), atol=1e-10)
    np.testing.assert_allclose(table["upper"], np.quantile(partial, 0.975, axis=(0, 1)), atol=1e-10)


def test_only_a_long_wait_for_many_channels_gets_the_advice():
    assert full_factor_advice(4, 100_000) is None
    assert full_factor_advice(14, 50) is None
    advice = full_factor_advice(64, 480)
    assert "2,016 pairs" in advice and "CPU hours" in advice and "rank=" in advice


@pytest.mark.parametrize("build", [sc.DynamicModel, lambda y: sc.StudyModel(y, "1")])
def test_the_advice_comes_before_the_data_are_even_checked(build):
    flat = np.zeros((3, 200, 40))
    with pytest.warns(UserWarning, match="780 pairs.*rank=3") as caught, pytest.raises(ValueError):
        build(flat)
    assert caught[0].filename == __file__


TINY = {"seed": 1, "chains": 1, "tune": 5, "draws": 10, "cores": 1}


def test_an_edit_that_keeps_the_density_keeps_the_sampler_and_sees_the_recording(tmp_path):
    path = edited(
        tmp_path,
        ("  real<lower=0> weight;", "  array[R] int trial; matrix[R, D] recorded; real weight;"),
        ("-weight * 0.5 * sum(terms[1])", "-sum(terms[1]) * weight / 2"),
        (
            "generated quantities {",
            "generated quantities { real total = to_vector(trial)' * recorded[:, 2];",
        ),
    )
    y = network(6, 5, 3)[0]
    model = sc.DynamicModel(y, rank=1, stan_file=path)
    assert "compiled copy" in repr(model)
    fit = model.sample(**TINY)
    np.testing.assert_allclose(fit.idata["posterior"]["total"], np.arange(1, 7) @ y[..., 1].sum(1))
    shipped = sc.DynamicModel(y, rank=1).sample(**TINY)
    np.testing.assert_allclose(pair_draws(fit), pair_draws(shipped), atol=1e-9)


def test_a_program_with_a_mean_of_its_own_is_told_to_keep_the_mean_in(tmp_path):
    path = edited(
        tmp_path,
        ("  real<lower=2> nu;", "  real shift;\n  real<lower=2> nu;"),
        ("  nu ~ gamma(2, 0.1);", "  nu ~ gamma(2, 0.1);\n  y[:, 1] ~ normal(shift, 1);"),
    )
    with pytest.warns(UserWarning, match="Pass mean=0"):
        sc.DynamicModel(network(6, 5, 3)[0], rank=1, stan_file=path)
    assert "other parameters" in repr(
        sc.DynamicModel(network(6, 5, 3)[0], rank=1, stan_file=path, mean=0)
    )


def test_an_edit_to_the_installed_program_is_noticed(tmp_path, monkeypatch):
    path = edited(tmp_path, ("gamma(2, 0.1)", "gamma(2, 0.2)"))
    monkeypatch.setattr(low_rank_model, "stan_path", lambda name: path)
    assert "another density" in repr(sc.DynamicModel(network(6, 5, 3)[0], rank=1))


@pytest.mark.parametrize(
    ("method", "audited"), [("pooled", 10**6), ("power", 10**6), ("_forms", 10**6), ("_forms", 60)]
)
def test_the_audit_notices_a_broken_branch_and_stan_takes_over(monkeypatch, method, audited):
    monkeypatch.setattr(low_rank_model, "_AUDITED_VALUES", audited)
    model, right = sc.DynamicModel(network(10, 4, 3)[0], rank=1), getattr(Matrices, method)
    assert model.sample(**TINY).settings["audit"]["passed"]
    monkeypatch.setattr(Matrices, method, lambda *given, **named: 1.05 * right(*given, **named))
    with pytest.warns(UserWarning, match="differed from Stan's program"):
        fit = model.sample(**TINY)
    assert not fit.settings["audit"]["passed"]
    np.testing.assert_array_equal(pair_draws(fit), pair_draws(model.sample(**TINY, judge="stan")))


def test_the_chosen_back_end_is_the_one_that_audits(monkeypatch):
    asked, load = [], program.load_model
    monkeypatch.setattr(
        program, "load_model", lambda *x: asked.append(x[3]) or load(*x[:3], "stanli")
    )
    sc.DynamicModel(network(6, 5, 3)[0], rank=1, backend="native").sample(**TINY)
    assert asked == ["native", "native"]
