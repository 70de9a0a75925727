"""Splices and bad stretches, however a format marks them, and whatever is done next."""

import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from lab_files import (
    RATE,
    events_of,
    make_raw,
    microvolts,
    noise,
    write_edf,
    write_events,
    write_fif,
    write_set,
)
from numpy.testing import assert_allclose, assert_array_equal

import stancorr as sc
from stancorr.inputs.reading import as_recording, for_analysis

RUNS = [noise(1000, 3, seed=k) + 500 * k for k in range(2)]
Y, TIMES = np.concatenate(RUNS), np.arange(2000) / RATE
SPLICED = sc.Recording(Y, TIMES, events={"time": [10], "label": ["boundary"]})


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def random_raw(rng):
    """Joined runs with bad channels, an EOG, bad stretches and events, some at the very edges."""
    names, rate = ["Fz", "Cz", "Pz", "Oz", "eye"], rng.choice([100, 128, 250])
    runs = []
    for seconds in rng.integers(3, 7, rng.integers(1, 4)):
        y = 1e-5 * (rng.normal(size=(5, seconds * rate)) + 20 * rng.normal(size=(5, 1)))
        info = mne.create_info(names, rate, ["eeg"] * 4 + ["eog"])
        run = mne.io.RawArray(y, info, first_samp=rng.integers(500) if runs else 0)
        onsets = (rng.choice(seconds * rate - 1, 9, replace=False) + 1) / rate
        labels = [*rng.choice(["go", "stop"], 8), "BAD_blink"]
        lasting = min(rng.uniform(0.05, 0.4), seconds - onsets[-1])
        runs.append(run.set_annotations(mne.Annotations(onsets, [0] * 8 + [lasting], labels)))
    raw = mne.concatenate_raws(runs)
    raw.info["bads"] = list(rng.choice(names[:4], rng.integers(3), replace=False))
    return raw


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", ["_raw.fif", "_raw.fif.gz", ".edf", ".bdf", ".vhdr", ".set"])
@pytest.mark.parametrize("seed", range(5))
def test_trials_are_those_of_mne_from_the_same_file(tmp_path, suffix, seed):
    rng, file = np.random.default_rng([seed, *suffix.encode()]), tmp_path / f"a{suffix}"
    raw = random_raw(rng)
    if "fif" in suffix:
        (raw.set_eeg_reference(projection=True) if seed % 2 else raw).save(file)
    else:
        mne.export.export_raw(file, raw)
    raw = mne.io.read_raw(file)
    # MNE writes a bad stretch to BrainVision as a comment, and then does not know it again.
    raw.annotations.rename({t: t.removeprefix("Comment/") for t in raw.annotations.description})
    start, stop = -rng.uniform(0, 0.3), rng.uniform(0.1, 0.5)
    events, codes = mne.events_from_annotations(raw, {"go": 1, "stop": 2})
    theirs = mne.Epochs(raw, events, codes, start, stop, None, preload=True).pick("data", "bads")

    ours = sc.read(file).epochs(start, stop)
    assert list(ours.channels) == theirs.ch_names
    assert_allclose(ours.times, theirs.times, atol=1e-9)
    assert [name.endswith("stop") + 1 for name in ours.conditions] == theirs.events[:, 2].tolist()
    scale = 1e-6 if suffix == ".set" else 1
    assert_allclose(scale * ours.y, theirs.get_data().transpose(0, 2, 1), rtol=1e-6, atol=1e-12)
    assert_allclose(ours.origins["onset"], theirs.events[:, 0] / raw.info["sfreq"], atol=1e-9)
    assert_allclose(as_recording(theirs).origins, ours.origins, atol=1e-9)


def annotated(label, duration=0):
    return make_raw(Y).set_annotations(mne.Annotations([10 - duration], [duration], [label]))


def paused_bdf(folder):
    status = 2**20 + 2**16 * (np.arange(2000) % 1000 < 100)
    return write_edf(folder / "a.bdf", microvolts() | {"Status": status})


def with_table(folder, **columns):
    write_events(folder / "a_events.tsv", (3, 10.001), **columns)
    return write_edf(folder / "a.edf")


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: write_fif(folder / "a.fif", mne.concatenate_raws([*map(make_raw, RUNS)])),
        lambda _: [annotated("EDGE")],
        lambda _: [annotated("New Segment/")],
        lambda _: [annotated("DC Correction/")],
        lambda _: [annotated("BAD_ACQ_SKIP", 0.01)],
        lambda folder: write_set(folder / "a.set", Y, [("boundary", 0.5), ("boundary", 1000.5)]),
        lambda folder: write_set(folder / "a.set", Y, [(-99, 1000.5)]),
        paused_bdf,
        lambda folder: with_table(folder, labels=("go", "EDGE boundary")),
        lambda folder: with_table(folder, labels=("go", None), value=("7", "boundary")),
    ],
)
def test_each_format_s_mark_is_a_splice(tmp_path, make):
    recording = sc.read(make(tmp_path))
    assert recording.stretches() == [slice(0, 1000), slice(1000, 2000)]
    assert "1 splice(s)" in repr(recording)


def test_the_events_of_a_paused_edf_stay_with_their_samples(tmp_path):
    notes = [f"+{k + 100 * (k >= 10)}\x14\x14\0" for k in range(20)]
    for record, text in [(2, "+2.5\x14go"), (9, "+50\x14lost"), (13, "+113.25\x14stop")]:
        notes[record] += text + "\x14\0"
    file = write_edf(tmp_path / "a.edf", notes=notes)
    with pytest.warns(UserWarning, match="1 annotation.* in its pauses"):
        assert events_of(sc.read(file)) == [(2.5, "go"), (10, "boundary"), (13.25, "stop")]
    with pytest.warns(UserWarning, match="was paused, but MNE joins"):
        as_recording(mne.io.read_raw_edf(file))


@pytest.mark.parametrize(
    "step", [lambda r: r.bandpass((2, 30)), lambda r: r.decimate(4), lambda r: r.demean()]
)
def test_each_stretch_is_filtered_as_if_alone(step):
    alone = [step(sc.Recording(run, TIMES[:1000])).y[0] for run in RUNS]
    assert_allclose(step(SPLICED).y[0], np.concatenate(alone), atol=1e-10)


def test_a_splice_follows_the_samples():
    for factor in (3, 7, 9):
        thinned = SPLICED.decimate(factor)
        assert_array_equal(np.cumsum(thinned.splices), thinned.y[0, :, 0] > 250)
    assert SPLICED.window(4).stretches()[1].start == 600 and not SPLICED.window(10).splices.any()
    assert as_recording(SPLICED, times=3 * TIMES + 7).stretches() == SPLICED.stretches()
    both = sc.read([sc.Recording(Y, TIMES), SPLICED]).select(trials=[1, 0])
    assert both.splices.sum(axis=1).tolist() == [1, 0]
    assert np.flatnonzero(np.isnan(SPLICED.returns("difference").y[0, :, 0])).tolist() == [999]


def test_no_way_to_cut_crosses_a_splice(tmp_path):
    onsets = [8.99, 9.0, 9.99, 10.0]
    coded = np.c_[Y, np.isin(np.arange(2000), [899, 900, 999, 1000]) * (1 + np.arange(2000) % 2)]
    triggered = sc.Recording(coded, TIMES, [*"abc", "STI"], events=SPLICED.events)
    file = write_events(tmp_path / "a.tsv", onsets)
    for events in (onsets, {"cue": onsets}, pd.DataFrame({"time": onsets}), file, "STI"):
        with pytest.warns(UserWarning, match="2 of 4 events are too near an end or a splice"):
            trials = triggered.epochs(0, 1, events)
        assert_allclose(trials.origins["onset"], [8.99, 10])
        assert "2 of 4 events" in trials.notes[-1]


def test_a_bad_stretch_is_missing_and_rules_out_trials_after_any_step(tmp_path):
    write_events(tmp_path / "a_events.tsv", labels=("go", "BAD_blink", "go", "go"), duration=0.5)
    recording = sc.read(write_edf(tmp_path / "a.edf"))
    assert np.flatnonzero(np.isnan(recording.y[0, :, 0])).tolist() == list(range(500, 550))
    steps = sc.read([recording, recording]).select(trials=[1]).bandpass((2, 9)).decimate(2)
    with pytest.warns(UserWarning, match="1 of 3 events have a stretch"):
        assert_allclose(steps.epochs(0, 3).origins["onset"], [8, 11])


def test_bad_beside_good_is_a_condition(tmp_path):
    labels = ["good_word", "bad_word", "good", "bad"]
    write_events(tmp_path / "a_events.tsv", labels=labels, duration=1)
    assert sc.read(write_edf(tmp_path / "a.edf")).epochs(0, 1).conditions.tolist() == labels


def test_a_model_sees_no_jump_at_a_splice():
    with warnings.catch_warnings(action="error"):
        levelled = for_analysis(SPLICED)
    assert_allclose(levelled.y[0], np.concatenate([r - r.mean(0) for r in RUNS]) + Y.mean(0))
    fitted = sc.DynamicModel(SPLICED.window(9.5, 10.5))
    assert fitted.weight > 0.5  # The jump would pass for slow noise.
    with pytest.warns(UserWarning, match="jump to a new level at time 10 of trial 0"):
        for_analysis(Y, TIMES)


def test_a_band_that_a_later_step_would_remove_is_named():
    recording = sc.Recording(noise(2, 640, 2), np.arange(640) / 160)
    beta = recording.bandpass((13, 30)).epochs(0, 2, pd.DataFrame({"trial": [0], "time": [1]}))
    with warnings.catch_warnings(action="error"):
        beta.decimate(2), recording.decimate(8).decimate(2), recording.decimate(2).bandpass((8, 30))
    for step, message in [
        (lambda: beta.decimate(4), "above 16 Hz, which is part of the band of 13 to 30 Hz.* is 2"),
        (lambda: beta.decimate(2).decimate(4), "all of the band"),
        (lambda: beta.bandpass((4, 8)), "left only 13 to 30 Hz, which lacks all"),
        (lambda: recording.decimate(4).bandpass((10, 19)), "left only 0 to 16 Hz"),
        (lambda: as_recording(make_raw(Y).filter(13, 30)).decimate(4), "band of 13 to 30 Hz"),
    ]:
        with pytest.warns(UserWarning, match=message):
            step()


def test_bids_says_that_a_file_is_made_of_pieces(tmp_path):
    file, settings = write_edf(tmp_path / "sub-1_task-a_eeg.edf"), tmp_path / "task-a_eeg.json"
    settings.write_text('{"RecordingType": "epoched", "EpochLength": 10}')
    assert sc.read(file).stretches() == SPLICED.stretches()
    settings.write_text('{"RecordingType": "discontinuous"}')
    with pytest.warns(UserWarning, match="nothing marks its splices"):
        sc.read(file)


def test_marks_in_mne_s_epochs_and_in_a_recording_s_own_events():
    raw = mne.concatenate_raws([make_raw(Y[850:1000]), make_raw(Y[1000:1250])])
    epochs = mne.make_fixed_length_epochs(raw, reject_by_annotation=False)
    assert np.argwhere(as_recording(epochs).splices).tolist() == [[1, 50]]
    labels = ["go", "BAD_blink", "go", "EDGE boundary"]
    events = {"onset": [2, 5, 8, 10], "duration": [0, 1, 0, 0], "trial_type": labels}
    recording = sc.Recording(Y, TIMES, events=events)
    assert recording.stretches() == SPLICED.stretches()
    assert recording.epochs(0, 1).conditions.tolist() == ["go", "go"]


@pytest.mark.filterwarnings("ignore")
def test_a_saved_fit_s_report_says_what_was_left_out(tmp_path):
    raw = annotated("EDGE boundary").pick(["C3", "C4", "Pz"]).crop(9.7, 10.3)
    raw.rename_channels({"Pz": "<b>"}).info["bads"] = ["<b>"]
    model = sc.DynamicModel(write_fif(tmp_path / "a.fif", raw), corr="steady")
    model.sample(seed=1, chains=1, tune=10, draws=10, cores=1).save(tmp_path / "fit.nc")
    sc.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("read a.fif as FIF", "&lt;b&gt;", "is marked bad", "1 splice", "to one level"):
        assert words in page
