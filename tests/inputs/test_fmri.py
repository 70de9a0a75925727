"""Regressors from events tables, and fMRIPrep's confounds."""

import json

import numpy as np
import pandas as pd
import pytest
from lab_files import noise, write_events, write_series, write_table
from numpy.testing import assert_allclose
from scipy.stats import gamma

import stancorr as sc
from stancorr.cli.command import _parser
from stancorr.cli.preparation import prepare

pytest.importorskip("nilearn")
TR, SCANS = 2.0, 80
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
BASIC = {"strategy": ["motion"], "motion": "basic"}


def response(onsets, duration, start=0.0):
    """Blocks convolved with SPM's difference of two gamma densities, in closed form."""
    since = (start + TR * np.arange(SCANS))[:, None] - np.array(onsets)
    step = [gamma.cdf(t, 6) - gamma.cdf(t, 16) / 6 for t in (since, since - duration)]
    return (step[0] - step[1]).sum(axis=1) / (5 / 6)


@pytest.fixture
def study(tmp_path):
    """Regions' series in one pipeline, confounds in another, and the events in the raw data."""
    (tmp_path / "task-read_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    for n, labels in enumerate([["words", "faces", "words"], ["words"] * 3], 1):
        run, motion = f"sub-{n}/func/sub-{n}_task-read", noise(SCANS, 6, seed=n)
        write_events(tmp_path / f"{run}_events.tsv", np.array([10, 60, 110]) + n, labels, 20)
        write_table(
            tmp_path / f"derivatives/fmriprep/{run}_desc-confounds_timeseries.tsv",
            **dict(zip(MOTION, motion.T, strict=True)),
            cosine00=np.cos(np.pi * np.arange(SCANS) / SCANS),
            non_steady_state_outlier00=1 * (np.arange(SCANS) == 0),
        )
        y = noise(SCANS, 3, seed=n + 9) + 10 * motion[:, :1]
        write_series(tmp_path / f"derivatives/roi/{run}_seg-a_timeseries.tsv", y)
    return tmp_path / "derivatives" / "roi"


def test_each_run_gets_its_own_timing(study):
    with pytest.warns(UserWarning, match="no event 'faces', so its regressor is zero"):
        recording = sc.read(study, regressors=True)
    assert recording.times[1] == TR and not recording.regressors["faces"][1].any()
    wanted = [response([11, 111], 20), response([12, 62, 112], 20)]
    assert_allclose(recording.regressors["words"], wanted, atol=0.02)

    (study / "task-read_timeseries.json").write_text('{"StartTime": 1.0}')
    with pytest.warns(UserWarning, match="its regressor is 'task_events'"):
        joined = sc.read(study, regressors={"words": "task", "faces": "task"}).regressors
    assert_allclose(joined["task_events"][0], response([11, 61, 111], 20, 1.0), atol=0.02)
    with pytest.raises(ValueError, match="no run has the event 'cars'"):
        sc.read(study, regressors=["cars"])
    (study.parents[1] / "task-read_bold.json").unlink()
    with pytest.raises(ValueError, match="RepetitionTime"):
        sc.read(study, regressors=True)


def test_fmriprep_s_confounds_are_taken_out_and_its_first_volume_is_missing(study):
    files = sorted(study.parent.glob("fmriprep/**/*.tsv"))
    with pytest.warns(UserWarning, match="1 volume.* before the steady state"):
        cleaned = sc.read(study, confounds=BASIC)
        assert_allclose(sc.read(study).regress(files, strategy=BASIC).y, cleaned.y)
    columns, y = np.c_[np.ones(SCANS), noise(SCANS, 6, seed=2)][1:], sc.read(study).y[1, 1:]
    assert_allclose(cleaned.y[1, 1:], y - columns @ np.linalg.lstsq(columns, y)[0], atol=1e-9)
    assert np.isnan(cleaned.y[:, 0]).all() and "fMRIPrep's motion" in repr(cleaned)
    with pytest.raises(ValueError, match=r"nilearn cannot choose.*csf"):
        sc.read(study, confounds=["wm_csf"])
    with pytest.raises(ValueError, match="has 80 volumes, but the series has 75"):
        sc.read(study).window(5).regress(files, strategy=BASIC)


def test_regressors_from_a_table_in_memory():
    events = pd.DataFrame(
        {"onset": [10, 70], "duration": 20, "trial_type": "a", "modulation": [1, 3]}
    )
    recording = sc.Recording(noise(2, SCANS, 2))
    wanted = response([10], 20) + 3 * response([70], 20)
    for each in (recording, recording.window(5)):
        found = each.with_regressors(events, rate=1 / TR).regressors["a"]
        assert_allclose(found[1], wanted[-len(each.times) :], atol=0.05)
    with pytest.raises(ValueError, match="give their rate"):
        recording.with_regressors(events)
    with pytest.warns(UserWarning, match="begin after the last sample"):
        recording.with_regressors(events, rate=TR)


@pytest.mark.filterwarnings("ignore:.*steady state")
def test_the_command_prepares_a_study_as_the_library_does(study):
    flags = ["fit", str(study), "--regressors", "words=reading", "--confounds", "high_pass"]
    recording, _ = prepare(_parser().parse_args(flags))
    wanted = sc.read(study, regressors=["words"], confounds=["high_pass"])
    assert_allclose(recording.y, wanted.y)
    assert_allclose(recording.regressors["reading"], wanted.regressors["words"])
    with pytest.warns(UserWarning, match="no event 'faces'"):
        assert len(prepare(_parser().parse_args(flags[:3]))[0].regressors) == 2
