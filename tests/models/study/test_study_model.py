"""What `StudyModel` recovers, refuses and keeps, and that it samples its program."""

import numpy as np
import pytest
import small_study
from scipy import stats

import stancorr as sc
from benchmarks import hierarchy

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

SHORT = {"seed": 1, "chains": 1, "tune": 60, "draws": 120, "cores": 1}
FORMULA = "condition + age + (1 + condition | subject)"


@pytest.fixture(scope="module")
def known():
    study = hierarchy.known_study(1, subjects=10, trials=40, length=24, spread=0.08)
    return study, sc.StudyModel(study.recording, FORMULA).sample(**SHORT)


def test_the_population_the_subjects_and_a_slope_are_recovered(known):
    study, fit = known
    found = hierarchy.score(fit, study)
    for name, most in (("population", 0.06), ("subjects", 0.06), ("slope", 0.003)):
        assert found[f"{name}_rmse"] < most
        assert found[f"{name}_coverage"] > 0.8
    assert fit.variation()["mean"][0] == pytest.approx(0.1, abs=0.06)


def test_a_contrast_is_timed(known):
    timing = known[1].contrast("condition", "go", "stop").timing().iloc[0]
    assert timing["peak_time"] == pytest.approx(0.55, abs=0.08)


def test_a_saved_study_gives_the_same_tables(known, tmp_path):
    fit = known[1]
    fit.save(tmp_path / "fit.nc")
    back = sc.load(tmp_path / "fit.nc")
    assert back.correlation(by="subject").equals(fit.correlation(by="subject"))
    assert back.slope("age").equals(fit.slope("age"))


def test_a_subjects_gain_and_offset_change_nothing():
    plain = small_study.recording(trials=8)
    own = (plain.metadata["subject"] == "s1").to_numpy()[:, None, None]
    moved = sc.Recording(
        np.where(own, 1024 * plain.y + 64, plain.y),
        plain.times,
        conditions=plain.conditions,
        metadata=plain.metadata,
    )
    first, second = (small_study.job_of(sc.StudyModel(r, FORMULA)).problem for r in (plain, moved))
    assert second.y == pytest.approx(first.y)


@pytest.mark.parametrize(
    ("recording", "formula", "units"),
    [
        (small_study.recording(subjects=4, trials=6, lacking=True), FORMULA, 7),
        (small_study.recording(subjects=5, trials=1, times=60), "age + (1 | subject)", 5),
        (small_study.recording(subjects=3, trials=6), "speed + (1 + speed | subject)", 3),
    ],
    ids=["a missing condition", "one run each", "a covariate of the trial"],
)
def test_uneven_studies_give_each_subject_curves(recording, formula, units):
    fit = sc.StudyModel(recording, formula).sample(**SHORT | {"tune": 200, "draws": 1500})
    table = fit.correlation(by="subject")
    assert len(table) == units * len(recording.times)
    assert ((table["lower"] < 0) & (table["upper"] > 0)).mean() > 0.85
    assert table["mean"].abs().max() < 0.3


def test_a_finished_checkpoint_gives_the_same_draws(tmp_path):
    model = sc.StudyModel(small_study.recording(), FORMULA)
    options = SHORT | {"tune": 10, "draws": 10}
    plain, _, again = (
        model.sample(**options, checkpoint=path) for path in (None, *[tmp_path / "run"] * 2)
    )
    assert again.correlation(by="subject").equals(plain.correlation(by="subject"))


def test_ignored_subjects_and_a_process_are_named():
    recording = small_study.recording()
    with pytest.warns(UserWarning, match=r"\(1 \+ condition \| subject\)"):
        sc.StudyModel(recording, "condition")
    with pytest.raises(ValueError, match=r"models/study\.stan"):
        sc.StudyModel(recording, FORMULA, mean=sc.Process())


@pytest.mark.parametrize(
    "engine", ["stanli", pytest.param("cmdstan", marks=[pytest.mark.cmdstan, pytest.mark.validate])]
)
def test_nuts_agrees(engine):
    recording = small_study.recording(subjects=2, trials=4, times=4)
    model = sc.StudyModel(recording, "condition + (1 | subject)", mean=0, sd=1, weight=None)
    baseline = model.sample_nuts(seed=1, chains=2, tune=300, draws=1000, cores=1, engine=engine)
    check = sc.agreement(model.sample(seed=1, chains=2, draws=3000, cores=1), baseline)
    assert check.verdict == "agree", check


@pytest.mark.validate
def test_simulation_based_calibration():
    """Among draws from the posterior, the truth's rank is uniform if it came from the prior."""
    formula, rng, ranks = "condition + (1 | subject)", np.random.default_rng(1), []
    blank = small_study.recording(subjects=3, trials=12, times=8)
    options = {"mean": 0, "sd": 1, "weight": None}
    core = sc.StudyModel(blank, formula, **options)._model.core
    layout, problem = core.job().layout, core.problem
    data = core.route().whole
    bound = core.program.bind(data | {"G": data["C"], "reported": data["design"]})
    shown = core.program.bind(data)
    while len(ranks) < 300:
        coefficients = rng.standard_normal(layout.used.shape)
        if rng.random() > 0.01 / np.hypot(layout.levels(coefficients)[0], 0.01):
            continue  # rejection gives the steady level its peak at zero
        position = layout.position(small_study.draw_hyper(layout.priors, rng), coefficients, [])
        r = bound.constrain(position, everything=True)["corr"][problem.cells.of_trial, :, 0]
        if np.abs(r).max() > 1 - 1e-6:
            continue  # such data are refused as copies of one channel
        a, b = rng.standard_normal((2, *r.shape))
        y = np.stack([a, r * a + np.sqrt(1 - r**2) * b], axis=-1)
        recording = sc.Recording(y, blank.times, None, blank.conditions, metadata=blank.metadata)
        run = sc.StudyModel(recording, formula, **options).sample(**SHORT | {"draws": 380})
        draws = [
            run.idata[group][name].values[0, ::20, ..., 0]
            for group, name in (("posterior", "corr"), ("units", "unit_corr"))
        ]
        truth = shown.constrain(position, everything=True)["corr"][..., 0]
        both = np.concatenate([truth[None], np.concatenate(draws, axis=1)])
        features = np.c_[
            both[:, 0, 2], both[:, 0, 5] - both[:, 1, 5], both[:, 2, 4], both[:, 0].std(axis=1)
        ]
        ranks.append((features[1:] < features[0]).sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.001
