"""What `DynamicModel` accepts, refuses, prints and returns."""

import numpy as np
import pytest

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

NAMES = ["a", "b", "c", "d"]
Y = np.random.default_rng(0).standard_normal((8, 15, 4))


def quick(model, **options):
    return model.sample(**{"seed": 1, "chains": 1, "tune": 40, "draws": 30, "cores": 1} | options)


def pairs(fit):
    table = fit.correlation()
    return list(dict.fromkeys(zip(table["a"], table["b"], strict=True)))


def test_a_fit_has_the_promised_names_shapes_and_order():
    fit = quick(sc.DynamicModel(Y, times=np.arange(15) / 4, channels=NAMES))
    posterior, table = fit.idata.posterior, fit.correlation()
    assert posterior["corr"].dims == ("chain", "draw", "time", "pair")
    assert posterior["mean"].dims == posterior["sd"].dims == ("chain", "draw", "time", "channel")
    assert list(table) == ["time", "a", "b", "mean", "lower", "upper", "ess_bulk", "r_hat"]
    assert table["time"].tolist() == np.repeat(np.arange(15) / 4, 6).tolist()
    rows, cols = np.tril_indices(4, -1)
    assert [set(pair) for pair in pairs(fit)] == [
        {NAMES[i], NAMES[j]} for i, j in zip(rows, cols, strict=True)
    ]
    assert {"lp", "diverging", "energy", "step_size"} <= set(fit.idata.sample_stats)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["ab", "ac", "bc", "ad", "bd", "cd"]),
        ({"covariance": True}, ["ab", "ac", "bc", "ad", "bd", "cd"]),
        ({"groups": [["d", "a"], ["c", "b"]]}, ["bc", "ad"]),
        ({"groups": [["d", "a", "c"]], "band": 2}, ["ac", "ad"]),
    ],
)
def test_each_channel_keeps_its_own_results(options, expected):
    y = np.random.default_rng(1).standard_normal((30, 15, 4))
    y[..., 3] = 0.8 * y[..., 0] + 0.6 * y[..., 3]
    means, sds = np.array([0, 10, -200, 3000]), np.array([1, 5, 25, 125])
    fit = quick(sc.DynamicModel(y * sds + means, channels=NAMES, **options))
    assert ["".join(sorted(pair)) for pair in pairs(fit)] == expected
    found = fit.idata.posterior.to_dataset().mean(["chain", "draw", "time"])
    assert found["corr"].values == pytest.approx([0.8 * (p == "ad") for p in expected], abs=0.15)
    assert found["sd"].values == pytest.approx(sds, rel=0.15)
    assert (found["mean"].values - means) / sds == pytest.approx(np.zeros(4), abs=0.15)


def test_a_known_mean_is_not_estimated_away():
    shared_offset = Y[..., :2] + 3
    about_zero = quick(sc.DynamicModel(shared_offset, mean=0, weight=None))
    about_three = quick(sc.DynamicModel(shared_offset, mean=3, sd=1, weight=None))
    assert about_zero.correlation()["mean"].mean() == pytest.approx(0.9, abs=0.06)
    assert about_three.correlation()["mean"].mean() == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize("length", [15, 30, 60])
@pytest.mark.parametrize("seed", [1, 2, 4, 5, 10, 11])
def test_a_short_series_starts_away_from_the_needle_where_the_mean_meets_the_data(length, seed):
    y = np.random.default_rng(seed).standard_normal((length, 3))
    model = sc.DynamicModel(y, prior="shared")
    log_sd = model._model.job().laplace.position[3 * length : 6 * length]
    assert 0.5 < np.exp(np.median(log_sd)) < 1.5


def test_bands_widen_over_a_long_gap_without_divergences():
    y = sc.simulate.waves(trials=20, length=60, channels=2, seed=1).y.copy()
    y[:, 20:40] = np.nan
    fit = quick(sc.DynamicModel(y), tune=150, draws=200)
    width = (fit.correlation()["upper"] - fit.correlation()["lower"]).to_numpy()
    assert width[30] > 1.5 * max(width[10], width[50])
    assert fit.idata.sample_stats["diverging"].mean() < 0.03


def test_the_model_prints_what_was_set():
    corr = sc.Process(kernel=sc.Matern(0.5), amplitude=sc.InverseGamma(2, 0.125))
    text = str(sc.DynamicModel(Y, corr=corr, weight=0.25, likelihood="student-t"))
    for part in ("Matern(1/2)", "Matern(5/2)", "InverseGamma(shape=2, scale=0.125)", "0.25"):
        assert part in text
    assert "student" in text.lower()


def source(old, new):
    text = sc.stan_path("dynamic.stan").read_text()
    assert old in text
    return text.replace(old, new)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": "flat"}, ValueError, "'auto' or 'adaptive' or 'shared'"),
        ({"band": 1}, ValueError, "band must be a whole number from 2"),
        ({"band": 2.5}, ValueError, "band must be a whole number"),
        ({"groups": ["a", "b"]}, ValueError, "must be a list of channels"),
        ({"groups": [["a", "z"]]}, ValueError, "'z', which is no channel"),
        ({"groups": [["a", "b"], ["b", "c"]]}, ValueError, "'b' twice"),
        ({"groups": [["a"]]}, ValueError, "No group has two channels"),
        ({"mean": [0, 0]}, ValueError, r"one per channel \(4,\)"),
        ({"mean": None}, ValueError, "mean must be a stancorr.Process"),
        ({"sd": 0}, ValueError, "must be positive"),
        ({"sd": "constant"}, ValueError, "'steady' or 'empirical'"),
        ({"sd": 1, "covariance": True}, ValueError, "leave sd unset"),
        ({"corr": 0.5}, TypeError, "corr must be a stancorr.Process"),
        ({"kernel": "matern"}, TypeError, r"stancorr.Matern\(...\)"),
        ({"likelihood": "t"}, ValueError, "'normal' or 'student-t'"),
        ({"weight": 2}, ValueError, r"in \(0, 1\]"),
        ({"weight": "off"}, ValueError, "'auto', None"),
        ({"data": {"N": 3}}, ValueError, "the model supplies"),
        ({"data": {"extra": 3}}, ValueError, "does not declare"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        sc.DynamicModel(Y, channels=NAMES, **options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("vector[3] log_length;", "vector<upper=0>[3] log_length;", "without bounds"),
        ("vector[3] log_length;", "real x;\nvector[3] log_length;", "next to each other"),
        ("vector[3] log_length;", "vector[3] log_length", r"mine\.stan.*line 2\d"),
        ("vector[K + J] distance;", 'vector[K + J] distance; reject("no way");', "no way"),
    ],
)
def test_a_bad_edit_is_named(tmp_path, old, new, message):
    (tmp_path / "mine.stan").write_text(source(old, new))
    with pytest.raises(sc.StanError, match=f"(?s){message}"):
        quick(sc.DynamicModel(Y, stan_file=tmp_path / "mine.stan"))


def test_an_empirical_sd_without_trials_names_the_date():
    dates = np.datetime64("2024-03-01") + np.arange(15)
    with pytest.raises(ValueError, match=r"has 1 at time 2024-03-01\. Use sd='steady'"):
        sc.DynamicModel(Y[0], times=dates, sd="empirical")


def test_added_data_and_parameters_reach_the_fit(tmp_path):
    text = source("vector[3] log_length;", "vector[3] log_length;\nreal<lower=0> x;")
    text = text.replace("}\ntransformed data", "real centre;\n}\ntransformed data")
    text = text.replace("// The likelihood.", "x ~ lognormal(log(centre), 0.01);\n//")
    (tmp_path / "mine.stan").write_text(text)
    fit = quick(sc.DynamicModel(Y, stan_file=tmp_path / "mine.stan", data={"centre": 7.0}))
    assert fit.idata.posterior["x"].mean() == pytest.approx(7, abs=0.1)


def test_a_fit_too_large_for_memory_is_refused_with_the_fix(monkeypatch):
    monkeypatch.setattr("stancorr.memory._shared_room", lambda: [(10**9, "")])
    with pytest.raises(MemoryError, match=r"about 6\.7 GB.*1\.0 GB is available.*fewer draws"):
        sc.DynamicModel(Y, prior="shared").sample(draws=10**6)


def test_a_row_with_its_own_scales_holds_its_jump_and_predicts_by_them(tmp_path):
    times, jump = np.arange(60), np.repeat([-0.4, 0.4], 30)
    corr = np.zeros((60, 6))
    corr[:, 3] = jump  # of d with a
    y = sc.simulate.from_curves(times, corr, trials=100, seed=1).y
    options = {"groups": [["d", "a"], ["c", "b"]], "mean": 0, "sd": 1}
    model = sc.DynamicModel(y, times, NAMES, corr=sc.Process(per_row=True), **options)
    assert "each row has its own" in str(model)
    quick(model, tune=100, draws=150).save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    amplitude = fit.idata.posterior["amplitude"].median(["chain", "draw"])
    assert amplitude.sel(process="corr[a]") > 4 * amplitude.sel(process="corr[b]")
    band = fit.correlation().iloc[1::2]
    assert np.mean((band["lower"] < jump) & (jump < band["upper"])) > 0.8
    steady, jumping = fit.predict([200], seed=1).idata.posterior["corr"].std("draw").values.ravel()
    assert jumping > 3 * steady
    assert quick(model, sampler="paper", tune=3, draws=5).idata.posterior.sizes["process"] == 2


@pytest.mark.parametrize(
    "options",
    [
        {"sd": sc.Process(per_row=True)},
        {"corr": sc.Process(per_row=True), "kernel": sc.PoweredExponential()},
    ],
)
def test_own_scales_are_refused_where_they_do_not_apply(options):
    with pytest.raises(ValueError, match="per_row=True"):
        sc.DynamicModel(Y, **options)


def test_own_scales_never_drop_a_copys_priors(tmp_path):
    for name in ("own_row", "dynamic"):
        priors = sc.stan_path(f"lib/{name}_priors.stan").read_text().replace("-2 *", "-3 *")
        (tmp_path / f"{name}.stan").write_text(source("#include lib/dynamic_priors.stan", priors))
    own = sc.Process(per_row=True)
    fit = quick(sc.DynamicModel(Y, corr=own, stan_file=tmp_path / "own_row.stan"), tune=3, draws=5)
    assert fit.idata.posterior.sizes["process"] == 5
    with pytest.raises(ValueError, match=r"own_row_priors\.stan in its place"):
        sc.DynamicModel(Y, corr=own, stan_file=tmp_path / "dynamic.stan")
