"""Studies with subjects and numbers, under rank=."""

import functools

import numpy as np
import pandas as pd
import pytest
from mcse import assert_same

import stancorr as sc
from stancorr.geometry import low_rank
from stancorr.models.low_rank import recorder, sweep

pytestmark = pytest.mark.filterwarnings(
    "ignore::stancorr.ConvergenceWarning",
    "ignore:the axes may be swapped",
    "ignore:Offsets between",
)
SHORT = {"seed": 1, "chains": 1, "tune": 40, "draws": 60, "cores": 1}
FORMULA, PAIR = "condition + (1 + condition | subject)", [("ch1", "ch0")]


def people(count, trials, times, channels, height=2.0, seed=1):
    """People mix their channels differently. In "go", a source swells in the first two."""
    rng, shape = np.random.default_rng(seed), (count, trials, times, channels)
    mixing = np.eye(channels) + 0.15 * rng.normal(size=(count, 1, channels, channels))
    go = np.arange(trials) % 2 == 0
    swell = height * np.outer(go, np.exp(-(((np.linspace(0, 1, times) - 0.5) / 0.25) ** 2)))
    y = rng.normal(size=shape)
    y[..., :2] += (swell * rng.normal(size=shape[:3]))[..., None]
    frame = pd.DataFrame({"subject": np.repeat([f"s{k}" for k in range(count)], trials)})
    frame["condition"] = np.tile(np.where(go, "go", "stop"), count)
    return (y @ mixing).reshape(-1, times, channels), frame, swell[0] ** 2 / (1 + swell[0] ** 2)


def recording_of(y, frame):
    return sc.Recording(y, conditions=frame["condition"], metadata=frame.drop(columns="condition"))


@pytest.fixture(scope="module")
def study():
    """The last two channels correlate more with age, and in patients. Each has other units."""
    y, frame, truth = people(12, 24, 10, 5)
    rng, number = np.random.default_rng(2), np.repeat(np.arange(12), 24)
    frame["age"], frame["group"] = 20.0 + 5 * (number // 2), np.where(number % 2, "ill", "well")
    y[..., 4] += (0.8 * (number % 2) + 0.02 * (frame["age"].values - 32))[:, None] * y[..., 3]
    y = y * rng.lognormal(0, 1, (12, 1, 5))[number] + rng.normal(0, 9, (12, 1, 5))[number]
    y[rng.random(y.shape) < 0.002] = np.nan
    model = sc.StudyModel(recording_of(y, frame), f"group + age + {FORMULA}", rank=1)
    return model.sample(**SHORT), y, truth


def test_the_populations_contrasts_and_slopes_are_found(study):
    fit, _, truth = study
    table = fit.contrast("condition", "go", "stop", pairs=PAIR).difference()
    assert np.abs(table["mean"] - truth).mean() < 0.1  # A cell's own correlation errs by as much.
    steady = [("ch4", "ch3")]
    assert (
        fit.contrast("condition", "go", "stop", pairs=steady).difference()["mean"].abs().max()
        < 0.05
    )
    assert (fit.contrast("group", "ill", "well", pairs=steady).difference()["lower"] > 0.3).all()
    slope = fit.slope("age", pairs=steady)
    assert (slope["lower"] > 0).all() and (slope["mean"] < 0.025).all()
    assert fit.contrast("group", "ill", "well", pairs=PAIR).intervals().empty
    assert fit.settings["audit"]["passed"]


def test_each_subject_keeps_its_own_matrix(study):
    fit, y, _ = study
    table = fit.correlation(by="subject", pairs=[("ch4", "ch3")])
    found = table[table["condition"] == "stop"].groupby("subject")["mean"].mean()
    for k, own in enumerate(y.reshape(12, -1, 5)):
        assert found[f"s{k}"] == pytest.approx(pd.DataFrame(own).corr().loc[4, 3], abs=0.08)


def test_partial_correlations_of_the_population_are_those_of_each_draws_inverse(study):
    inverse = np.linalg.inv(study[0].correlation_matrix(draws=True).values)
    partial = -inverse[..., 1, 0] / np.sqrt(inverse[..., 0, 0] * inverse[..., 1, 1])
    table = study[0].partial_correlation(pairs=PAIR)
    np.testing.assert_allclose(np.sort(table["mean"]), np.sort(partial.mean((0, 1)), None))


def test_a_study_is_saved_predicts_and_reports(study, tmp_path):
    study[0].save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    for table in (
        lambda x: x.partial_correlation(by="subject", pairs=PAIR),
        lambda x: x.slope("age", pairs=PAIR),
        lambda x: x.patterns().loadings,
    ):
        pd.testing.assert_frame_equal(table(fit), table(study[0]))
    later = fit.predict([4, 12], seed=1).correlation(pairs=PAIR)
    assert later["mean"].between(-1, 1).all() and len(later) == 8
    fit.report(tmp_path / "report.html")
    assert "random weights" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="With rank="):
        fit.loo()


def test_subjects_that_take_turns_are_put_together_again(monkeypatch):
    model = sc.StudyModel(recording_of(*people(3, 8, 3, 3)[:2]), FORMULA, rank=1)
    options = SHORT | {"tune": 0, "draws": 10}
    whole = model.sample(**options).idata["units"]["unit_curve"].values
    monkeypatch.setattr(recorder, "_UNIT_VALUES_PER_DRAW", 15)
    turns = model.sample(**options).idata["units"]["unit_curve"].values
    assert turns.shape[1] == 2
    for unit in range(6):
        np.testing.assert_array_equal(turns[:, :, unit], whole[:, unit % 5 :: 5, unit])


def test_a_number_has_a_slope_and_a_mean_that_follows_it_is_no_correlation():
    rng, dose = np.random.default_rng(0), np.linspace(0, 10, 150)
    y = rng.normal(size=(150, 8, 4))
    y[..., :2] += (np.sqrt(np.expm1(dose / 8))[:, None] * rng.normal(size=(150, 8)))[..., None]
    y[..., 2:] += dose[:, None, None]
    fit = sc.StudyModel(sc.Recording(y, metadata={"dose": dose}), "dose", rank=1).sample(**SHORT)
    assert fit.slope("dose", pairs=PAIR)["mean"].mean() == pytest.approx(
        np.exp(-5 / 8) / 8, rel=0.3
    )
    assert fit.correlation(pairs=[("ch3", "ch2")])["mean"].abs().max() < 0.1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: np.nan * y[..., 0], "'ch0' is flat or missing throughout for subject 's1'"),
        (lambda y: y[..., 1] + y[..., 2], "linearly dependent for subject 's1'"),
    ],
)
def test_a_subject_who_lacks_a_channel_is_named(spoil, message):
    y, frame, _ = people(3, 8, 5, 3)
    y[8:16, :, 0] = spoil(y[8:16])
    with pytest.raises(ValueError, match=message):
        sc.StudyModel(recording_of(y, frame), FORMULA, rank=1)


@functools.cache
def small(hard):
    y, frame, _ = people(3, 8, 3, 3, height=3)
    options = {"rank": 2, "likelihood": "student-t"} if hard else {"rank": 1}
    if hard:
        y[[0, 3, 9, 20], [1, 2, 0, 1], [0, 1, 2, 2]] = np.nan
    return sc.StudyModel(recording_of(y, frame), FORMULA, weight=0.8, **options)


def summaries(fit):
    posterior, units, (a, b) = fit.idata["posterior"], fit.idata["units"], low_rank.all_pairs(3)
    own = (units[f"unit_{name}"].values for name in ("steady", "loading", "curve"))
    parts = [low_rank.correlation_matrices(*own), fit.correlation_matrix(draws=True).values]
    parts = [part[..., a, b] for part in parts]
    parts += [np.log(posterior[x].values) for x in ("sd", "pattern_sd", "nu") if x in posterior]
    parts += [np.log(posterior[x]).mean("process").values for x in recorder.SCALES]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


@functools.cache
def by_nuts(hard, draws):
    options = {"seed": 1, "chains": 2, "tune": 300, "draws": draws, "cores": 1}
    return small(hard).sample_nuts(**options, engine="stanli")


def check(hard, draws, min_ess=60):
    fit = small(hard).sample(seed=1, chains=2, tune=100, draws=draws, cores=1)
    assert_same(summaries(fit), summaries(by_nuts(hard, draws)), min_ess=min_ess)
    return fit


@pytest.mark.parametrize(
    ("hard", "draws"), [(False, 400), pytest.param(True, 700, marks=pytest.mark.validate)]
)
def test_a_small_study_of_subjects_agrees_with_nuts(hard, draws):
    result = sc.agreement(check(hard, draws), by_nuts(hard, draws))
    assert "corr" in result.table.index and result.verdict != "differ"


def _wrong_patterns(point, normals, extra, run, move=sweep.move_patterns):
    return move(point, normals, -extra, run)


@pytest.mark.validate
def test_a_broken_move_of_the_shared_patterns_is_caught(monkeypatch):
    monkeypatch.setattr(sweep, "move_patterns", _wrong_patterns)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check(False, 400, min_ess=2)
