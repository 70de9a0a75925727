import pickle

import numpy as np
import pandas as pd
import pytest
from mcse import assert_same
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import stancorr as sc
from stancorr.bridge.program import StanError
from stancorr.cli.command import main
from stancorr.design import build_design
from stancorr.models.steady import recipe
from stancorr.models.steady.estimates import estimate
from stancorr.models.steady.problem import pose
from stancorr.structures.roots import from_moments, moments, to_pairs

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
QUICK = {"seed": 1, "chains": 1, "tune": 20, "draws": 150, "cores": 1}
PAIRED = "condition + (1 + condition | subject)"


def correlated(rng, r, channels=3, ar=0.0):
    """Trials in which the first two channels correlate at r, of shape (trial, time)."""
    noise = lfilter([1], [1, -ar], rng.standard_normal((*r.shape, channels)), axis=1)
    noise[..., 1] = r * noise[..., 0] + np.sqrt(1 - r**2) * noise[..., 1]
    return noise


def study(seed=0, subjects=8, channels=3, times=60):
    rng = np.random.default_rng(seed)
    subject, task = np.arange(subjects).repeat(10), np.tile([0, 1], 5 * subjects)
    r = rng.normal([0.2, 0.5], 0.1, (subjects, 2))[subject, task]
    y = correlated(rng, r[:, None].repeat(times, 1), channels, 0.5)
    people = {"subject": [f"s{k}" for k in subject], "age": 20.0 + subject}
    return sc.Recording(y, conditions=np.array(["rest", "task"])[task], metadata=people)


@pytest.mark.parametrize("seed", range(6))
def test_a_root_gives_back_its_matrix_real_or_complex(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    y = rng.standard_normal((40, size, 2)) @ ([1, 1j] if seed % 2 else [1, 0])
    y = y @ rng.standard_normal((size, size))
    found = from_moments(moments(y, np.ones((1, 40))))
    covariance = y.T @ y.conj() / 40
    sd = np.sqrt(covariance.diagonal().real)
    pairs = to_pairs(found[:, :-size], size)
    expected = (covariance / np.outer(sd, sd))[np.tril_indices(size, -1)]
    assert_allclose(pairs["corr"][0] + 1j * pairs.get("imag", [0])[0], expected, atol=1e-12)
    assert_allclose(np.exp(found[0, -size:]), sd)


def test_a_study_agrees_with_its_paired_means_and_survives_saving(tmp_path):
    recording = study(subjects=16)
    model = pickle.loads(pickle.dumps(sc.StudyModel(recording, PAIRED, corr="steady")))
    fit = model.sample(**QUICK | {"draws": 300})
    assert fit.settings["audit"]["passed"] and fit.settings["audit"]["states"] > 0
    cells = recording.y.reshape(16, 5, 2, -1, 3).swapaxes(1, 2).reshape(16, 2, -1, 3)
    own = np.diff([[np.corrcoef(y.T)[1, 0] for y in each] for each in cells])
    error = own.std(ddof=1) / 4
    fit.save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    first = fit.contrast("condition", "task", "rest").difference().iloc[0]
    assert abs(first["mean"] - own.mean()) < 0.5 * error
    assert (first.upper - first.lower) / (4.26 * error) == pytest.approx(1, abs=0.25)
    assert len(fit.correlation(by="subject")) == 96 and len(fit.partial_correlation()) == 6
    assert_allclose(fit.sd()["mean"], 1 / np.sqrt(0.75), rtol=0.05)
    fit.report(tmp_path / "report.html")
    assert "symmetric square root" in (tmp_path / "report.html").read_text()


def test_neither_the_order_of_the_channels_nor_their_gains_matter():
    recording, order = study(channels=5), [3, 0, 4, 2, 1]
    names = [recording.channels[k] for k in order]
    parts = {"conditions": recording.conditions, "metadata": recording.metadata}
    other = sc.Recording(recording.y[..., order] * [1e-200, 1, 5, 1e9, 2], None, names, **parts)
    first, second = (
        sc.StudyModel(r, PAIRED, corr="steady")._model.problem for r in (recording, other)
    )
    assert_allclose(first.estimate[:, :-5], second.estimate[:, :-5], atol=1e-7)
    assert_allclose(first.error[:-5], second.error[:-5], rtol=1e-5)
    axes = first.axes.reshape(-1, 5, 5)[:, order][:, :, order]
    assert_allclose(axes.reshape(second.axes.shape), second.axes, atol=1e-6)


@pytest.mark.parametrize("kind", ["series", "trials", "missing", "uneven trials"])
def test_errors_allow_for_dependence_and_gaps(kind):
    rng, scores, design = np.random.default_rng(3), [], None
    for _ in range(120):
        r = np.full((1, 1500) if kind == "series" else (12, 100), 0.4)
        r = r + rng.uniform(-0.3, 0.3, (len(r), 1)) * (kind == "uneven trials")
        y = correlated(rng, r, 2, 0.8)
        y[rng.random(y.shape) < 0.3 * (kind == "missing")] = np.nan
        design = design or build_design(sc.Recording(y), "1")
        found = estimate(y, design, ("a", "b"), "to remove")
        problem = pose(found, 2, np.ones((1, 1)), 1)
        draws = problem.error[:, None] * rng.standard_normal((len(problem.error), 300))
        found = problem.generate(draws, np.eye(300))["corr"]
        scores.append((found.mean() - 0.4) / found.std())
    assert 0.72 < np.sqrt(np.mean(np.square(scores))) < 1.15


def test_a_modulation_is_recovered_and_a_shared_response_is_none():
    rng = np.random.default_rng(4)
    words, other = (rng.integers(0, 2, (30, 20)).repeat(15, axis=1) for _ in range(2))
    y = correlated(rng, 0.1 + 0.3 * words) + 3 * (words + other * (1 - words))[..., None]
    y[rng.random(y.shape[:2]) < 0.05] = np.nan
    regressors = {"words": words, "pictures": other * (1 - words)}
    recording = sc.Recording(
        y, metadata={"subject": list(map(str, range(30)))}, regressors=regressors
    )
    fit = sc.StudyModel(recording, "words + (1 + words | subject)", corr="steady").sample(**QUICK)
    assert_allclose(fit.slope("words")["mean"], [0.3, 0, 0], atol=0.055)
    assert_allclose(fit.correlation()["mean"], [0.25, 0, 0], atol=0.03)


def test_the_slope_that_regressing_out_a_rare_event_makes_of_slow_noise_is_lessened():
    rng = np.random.default_rng(8)
    x = np.tile(np.arange(100) % 50 < 10, (150, 1))
    slow = lfilter([0.45], [1, -0.9], rng.standard_normal((150, 100, 1)), axis=1)
    recording = sc.Recording(slow + rng.standard_normal((150, 100, 2)), regressors={"x": x})
    design, y = build_design(recording, "x", per_sample=True), recording.regress("x").y
    plain, mended = (
        estimate(y, design, ("a", "b"), "zero", columns).values[1, 1]
        for columns in (None, 1.0 * x[..., None])
    )
    assert abs(plain) > 0.01 and abs(mended) < 0.7 * abs(plain)


def test_a_slope_over_few_trials_is_not_flattened_by_taking_out_their_mean():
    rng = np.random.default_rng(5)
    load = np.linspace(-1, 1, 5)
    y = correlated(rng, (0.3 * load)[:, None].repeat(8000, 1), 2) + rng.normal(0, 3, (8000, 1))
    model = sc.StudyModel(sc.Recording(y, metadata={"load": load}), "load", corr="steady")
    assert model._model.problem.estimate.shape[0] == 2
    fit = model.sample(**QUICK | {"draws": 1000})
    assert fit.slope("load")["mean"].item() == pytest.approx(0.3, abs=0.04)


def test_one_condition_is_a_fit_that_can_be_compared_and_reported(tmp_path):
    recording = study()
    fits = [
        sc.DynamicModel(recording.y[recording.conditions == name], corr="steady").sample(**QUICK)
        for name in ("task", "rest")
    ]
    assert sc.compare(*fits).ranked()["clear"].iloc[0]
    assert fits[0].correlation_matrix().dims == ("a", "b")
    fits[0].report(tmp_path / "report.html")
    for call in (fits[0].loo, lambda: fits[0].predict([1.0], seed=1)):
        with pytest.raises(ValueError, match="steady"):
            call()


def test_a_rhythm_has_its_coupling_measures():
    rng = np.random.default_rng(6)
    y = rng.standard_normal((12, 401, 3))
    y[:, 1:, 1] += y[:, :-1, 0]  # The first channel leads by 1/40 s: a quarter cycle at 10 Hz.
    model = sc.DynamicModel(y, np.arange(401) / 40, frequencies=(8, 12), corr="steady")
    fit = model.sample(**QUICK)
    assert fit.settings["audit"]["passed"]
    assert_allclose(fit.coupling("lagged")["mean"], [-0.7, 0, 0], atol=0.08)
    assert fit.coupling("delay")["mean"][0] == pytest.approx(-0.025, abs=0.002)


def test_the_command_fits_and_tests_a_steady_study(tmp_path):
    recording = study(subjects=6)
    np.savez(tmp_path / "y.npz", y=recording.y, conditions=recording.conditions)
    flags, out = (
        ["--chains", "1", "--tune", "10", "--draws", "50", "--cores", "1"],
        tmp_path / "out",
    )
    assert (
        main(["fit", str(tmp_path / "y.npz"), "--steady", "--seed", "1", f"--out={out}", *flags])
        == 0
    )
    first = pd.read_csv(out / "difference.csv").iloc[0]
    assert (first.a, first.b, first.clear) == ("ch1", "ch0", True)
    assert pd.read_csv(out / "detection.csv")["start"].isna().all()


def test_nuts_and_stans_judgement_give_the_same_posterior():
    model = sc.StudyModel(study(subjects=5, channels=2), "condition + (1 | subject)", corr="steady")
    options = QUICK | {"chains": 2, "tune": 150, "draws": 500}
    ours = model.sample(**options)
    for other in (
        model.sample_nuts(**options, engine="stanli"),
        model.sample(**options | {"seed": 2}, judge="stan"),
    ):
        for name in ("corr", "sd", "unit_sd"):
            assert_same(*(fit.idata["posterior"][name].values for fit in (ours, other)))


def test_the_audit_catches_code_that_differs_from_the_program(monkeypatch):
    value = recipe.Normal.value
    monkeypatch.setattr(recipe.Normal, "value", lambda self, point: 1.01 * value(self, point))
    with pytest.warns(UserWarning, match="differed from Stan's program"):
        fit = sc.StudyModel(study(), PAIRED, corr="steady").sample(**QUICK | {"draws": 20})
    assert not fit.settings["audit"]["passed"]


def test_an_edit_with_a_parameter_of_its_own_is_sampled(tmp_path):
    source = sc.stan_path("models/steady.stan").read_text()
    edited = source.replace(
        "real<lower=0> level_spread;", "real<lower=0> level_spread;\n real own;"
    )
    edited = edited.replace(
        "model {\n", "model {\n own ~ normal(3, 1); effect[:, 2] ~ normal(0, 1e-2);"
    )
    (path := tmp_path / "mine.stan").write_text(edited)
    recording = study(subjects=4, channels=2, times=10)
    fit = sc.StudyModel(recording, PAIRED, corr="steady", stan_file=path).sample(
        **QUICK | {"tune": 60}
    )
    assert fit.summary("own")["mean"].item() == pytest.approx(3, abs=0.4)
    assert abs(fit.contrast("condition", "task", "rest").difference()["mean"].item()) < 0.04
    path.write_text(source.replace("own_raw", "renamed"))
    with pytest.raises(StanError, match="must keep the parameters"):
        sc.StudyModel(recording, PAIRED, corr="steady", stan_file=path).sample(**QUICK)


@pytest.mark.parametrize("samples", [30, 40_000])
def test_the_sampler_is_exact_however_far_the_data_outweigh_the_prior(samples):
    r = np.tile([-0.9, 0.999], 6)[:, None].repeat(samples, 1)
    recording = sc.Recording(correlated(np.random.default_rng(7), r), conditions=6 * ["a", "b"])
    fit = sc.StudyModel(recording, "condition", corr="steady").sample(**QUICK)
    assert abs(fit.idata["sample_stats"]["energy_error"]).max() < 0.05
    assert_allclose(fit.correlation()["mean"][[0, 3]], [-0.9, 0.999], atol=0.04)


def test_the_prior_is_far_wider_than_any_effect():
    fit = sc.StudyModel(study(), PAIRED, corr="steady").sample_prior(**QUICK)
    assert fit.idata["posterior"]["corr"].std("draw").min() > 0.3


@pytest.mark.parametrize(
    "option", [{"rank": 1}, {"band": 2}, {"sd": 1}, {"weight": 0.5}, {"likelihood": "student-t"}]
)
def test_options_of_curves_are_refused(option):
    with pytest.raises(ValueError, match=f"cannot be combined with {next(iter(option))}="):
        sc.StudyModel(study(), PAIRED, corr="steady", **option)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (np.s_[10:20, :, 1], "'ch1' is flat or missing almost throughout for subject 's1'"),
        (np.s_[10:20:2], "needs 5 trials or 5 time points with data for subject 's1'"),
    ],
)
def test_a_cell_without_data_is_named(where, message):
    recording = study()
    y = recording.y.copy()
    y[where] = np.nan
    recording = sc.Recording(y, conditions=recording.conditions, metadata=recording.metadata)
    with pytest.raises(ValueError, match=message):
        sc.StudyModel(recording, PAIRED, corr="steady")
