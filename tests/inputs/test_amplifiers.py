"""Channels, triggers and epochs, as the amplifiers' and toolboxes' files have them."""

import mne
import numpy as np
import pytest
from lab_files import (
    NAMES,
    RATE,
    events_of,
    make_raw,
    microvolts,
    noise,
    struct,
    write_edf,
    write_fif,
    write_set,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def quiet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


def test_only_brain_signals_are_kept_and_the_rest_is_noted():
    others = ["bio", "gsr", "temperature", "pupil", "dipole", "gof", "eog"]
    raw = make_raw(noise(50, 10), NAMES + others, ["eeg", "seeg", "mag", *others])
    raw.info["bads"] = ["C4"]
    recording = sc.read([raw])
    assert recording.channels == ("C3", "Pz")
    assert "'C4' is marked bad" in repr(recording) and "'gsr (gsr)'" in repr(recording)
    with pytest.warns(UserWarning, match="'C4' is marked bad, but is read"):
        assert sc.read([raw], channels=["gsr", "C4"]).channels == ("gsr", "C4")


def test_types_in_labels_and_in_eeglab(tmp_path):
    signals = microvolts([*NAMES, "EOG left", "ECG"])
    with pytest.warns(UserWarning, match="'ECG' is named like an auxiliary"):
        assert sc.read(write_edf(tmp_path / "a.edf", signals)).channels == (*NAMES, "ECG")
    places = struct(zip(NAMES, ["EEG", "EOG", ""], strict=True), "labels", "type")
    file = write_set(tmp_path / "a.set", noise(50, 3), chanlocs=places)
    assert sc.read(file).channels == ("C3", "Pz")


@pytest.mark.parametrize("rate", [1, 400])
def test_an_edf_s_channels_keep_their_own_rate(tmp_path, rate):
    other = np.rint(20 * noise(20 * rate, 2)[:, 0])
    file = write_edf(tmp_path / "a.edf", microvolts() | {"Flow": other})
    with pytest.warns(UserWarning, match=rf"'Flow \({rate} Hz\)' has another sampling rate"):
        assert_allclose(1e6 * sc.read(file).y[0].T, list(microvolts().values()), atol=1e-9)
    assert_allclose(1e6 * sc.read(file, channels="Flow").y[0, :, 0], other, atol=1e-9)
    with pytest.warns(UserWarning, match="is resampled"):
        sc.read(file, channels=["Flow", "C3"])


def test_a_projection_is_applied_to_a_copy_and_active_shielding_is_named(tmp_path):
    raw = make_raw(y := noise(200, 3)).set_eeg_reference(projection=True)
    assert_allclose(sc.read([raw]).y[0], y - y.mean(axis=1, keepdims=True), atol=1e-12)
    assert_array_equal(raw.get_data().T, y)
    epochs = mne.make_fixed_length_epochs(raw, proj=False)
    with pytest.warns(UserWarning, match="projection .* is not applied"):
        sc.read([epochs])
    info = mne.Info(mne.create_info(NAMES, RATE, "mag"), maxshield=True)
    with pytest.warns(UserWarning, match="active shielding"):
        assert sc.read(write_fif(tmp_path / "a.fif", mne.io.RawArray(y.T, info))).y.size == y.size


def with_trigger(runs):
    codes = np.repeat(runs[::2], runs[1::2])
    return make_raw(np.c_[noise(len(codes), 3), codes], [*NAMES, "STI101"], ["eeg"] * 3 + ["stim"])


S = -(2**15)


@pytest.mark.parametrize(
    ("runs", "wanted", "message"),
    [
        ([0, 9, 2, 9, 1, 9, 2, 9, 1, 9], {9: 2, 18: 1, 27: 2, 36: 1}, None),
        ([0, 9, 1, 9, 3, 9, 1, 9, 3, 9], {9: 1, 18: 3, 27: 1, 36: 3}, None),
        ([0, 9, 3, 9, 1, 9, 0, 9, 2, 1, 0, 9], {9: 3, 18: 1, 36: 2}, None),
        ([0, 9, 1, 1, 2, 1, 0, 9], {9: 1, 10: 2}, None),
        ([256, 90, 257, 5, 256, 90, 258, 5, 256, 9], {90: 257, 185: 258}, None),
        ([0, 9, 8, 1, 12, 9, 4, 1, 0, 9], {9: 12}, "for one sample 2 time"),
        ([0, 9, 5, 9, 7, 1, 6, 9, 0, 9], {9: 5, 18: 6}, "for one sample 1 time"),
        (
            [0, 9, 1, 9, 65, 9, 1, 9, 0, 9, 1, 9, 0, 9],
            {9: 1, 18: 65, 45: 1},
            "two codes on at once",
        ),
        ([0, 9, S, 9, S + 2, 9, S, 9, 0, 9, 1, 9], {18: 2, 45: 1}, "sign bit"),
    ],
)
def test_trigger_codes(runs, wanted, message, recwarn):
    raw = with_trigger(runs)
    assert events_of(sc.read([raw])) == [(at / RATE, str(code)) for at, code in wanted.items()]
    assert [message in str(each.message) for each in recwarn] == [True] * bool(message)
    table = sc.Recording(raw.get_data().T, raw.times, raw.ch_names).epochs(0, 0.02, "STI101")
    assert table.conditions.tolist() == [str(code) for code in wanted.values()]


@pytest.mark.parametrize(
    ("onsets", "labels", "wanted"),
    [
        ([0.3], ["block 2"], ["7", "block 2", "7", "8"]),
        ([0.1, 0.5], ["Stimulus/S  7", "8"], ["Stimulus/S  7", "7", "8"]),
        ([0.1, 0.3, 0.5], ["go", "go", "stop"], ["go", "go", "stop"]),
    ],
)
def test_a_trigger_gives_way_only_to_an_annotation_that_repeats_it(onsets, labels, wanted):
    raw = with_trigger([0, 10, 7, 5, 0, 15, 7, 5, 0, 15, 8, 5, 0, 15])
    raw.set_annotations(mne.Annotations(onsets, 0, labels))
    assert sc.read([raw]).events["label"].tolist() == wanted


def test_events_at_one_sample_are_not_doubled_in_silence():
    recording = sc.Recording(noise(50, 2))
    with pytest.warns(UserWarning, match="1 of 3 events repeat another"):
        assert len(recording.epochs(0, 5, [3, 3.2, 20]).y) == 2
    with pytest.warns(UserWarning, match="their trials are copies"):
        recording.epochs(0, 5, {"a": [3], "b": [3]})


EPOCHS = noise(6, 100, 3)
LOCKING = [(("go", "stop")[k % 2], 100 * k + 21.0, k + 1.0) for k in range(6)]


@pytest.mark.parametrize("field", ["rejmanual", "rejthresh", "icarejkurt"])
def test_eeglab_s_rejected_epochs_are_left_out(tmp_path, field):
    reject = {field: [0, 1, 0, 0, 1, 0.0], "gcompreject": np.ones(6), "rejjp": []}
    with pytest.warns(UserWarning, match="2 of 6 epochs are marked for rejection"):
        recording = sc.read(write_set(tmp_path / "a.set", EPOCHS, LOCKING, reject=reject))
    assert_array_equal(recording.y, EPOCHS[[0, 2, 3, 5]])
    assert recording.conditions.tolist() == ["go", "go", "stop", "stop"]


def test_eeglab_s_epochs_end_to_end_with_several_events_at_time_zero(tmp_path):
    events = [each for own in LOCKING for each in (("trial", *own[1:]), own)]
    events.append(("rare", *LOCKING[-1][1:]))
    file = write_set(tmp_path / "a.set", EPOCHS.reshape(-1, 3), events, pnts=100, xmin=-0.2)
    assert_array_equal((recording := sc.read(file)).y, EPOCHS)
    assert recording.conditions.tolist() == ["go", "stop", "go", "stop", "go", "stop/rare"]


def test_origins_are_taken_from_a_file_unless_they_are_made_up(tmp_path):
    series = noise(400, 3)
    y = np.array([series[40 * k :][:100] for k in range(6)])
    events = [(*own, k + 1) for k, own in enumerate(LOCKING)]
    earlier = struct([[40.0 * k + 21] for k in range(6)], "latency")
    columns = ("type", "latency", "epoch", "urevent")
    recording = sc.read(write_set(tmp_path / "a.set", y, events, columns, urevent=earlier))
    assert_allclose(recording.origins["onset"], 0.4 * np.arange(6) + 0.2)
    assert (
        sc.read(write_set(tmp_path / "a.set", EPOCHS, events, columns, urevent=earlier)).origins
        is None
    )
    assert sc.read([mne.EpochsArray(EPOCHS.swapaxes(1, 2), make_raw(series).info)]).origins is None
    assert sc.read([recording, recording]).origins["source"].tolist() == [0] * 6 + [1] * 6


def write_fieldtrip(starts, lengths, **fields):
    trials, times = np.empty(len(starts), object), np.empty(len(starts), object)
    for k, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        trials[k], times[k] = EPOCHS[k, :length].T, (start + np.arange(length)) / RATE
    data = {"trial": trials, "time": times, "label": np.array(NAMES, object)}
    savemat("a.mat", {"data": data | fields})
    return "a.mat"


def test_fieldtrip_s_trials_are_aligned_on_their_clock():
    sampled = [[101, 150], [501, 560], [901, 940]]
    recording = sc.read(write_fieldtrip([-20, -5, -30], [50, 60, 40], sampleinfo=sampled))
    assert_allclose(recording.times, np.arange(-30, 55) / RATE, atol=1e-12)
    assert_array_equal(recording.window(0, 0).y[:, 0], EPOCHS[[0, 1, 2], [20, 5, 30]])
    assert np.sum(~np.isnan(recording.y[..., 0]), axis=1).tolist() == [50, 60, 40]
    assert_allclose(recording.origins["onset"], [1.2, 5.05, 9.3])
    with pytest.warns(UserWarning, match="counted from its start"):
        pieces = sc.read(write_fieldtrip([0, 100, 200], [100] * 3))
    assert_array_equal(pieces.y, EPOCHS[:3])
    assert pieces.origins["onset"].tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="nearest sample"):
        assert sc.read(write_fieldtrip([0, 0.3, 0], [100] * 3)).y.shape == (3, 100, 3)


def test_any_column_of_trialinfo_gives_the_conditions():
    file = write_fieldtrip([0] * 3, [50] * 3, trialinfo=[[7, 1], [8, 2], [9, 1]])
    recording = sc.read(file, condition="trialinfo2")
    assert recording.conditions.tolist() == ["1", "2", "1"]
    assert recording.metadata.to_dict("list") == {"trialinfo1": [7, 8, 9]}
    with pytest.raises(ValueError, match="no column 'trialinfo3'"):
        sc.read(file, condition="trialinfo3")


@pytest.mark.parametrize(
    "guide",
    [
        {"indices": [[0, 100], [100, 200], [200, 300]]},
        {"idx": [[1, 100], [101, 200], [201, 300]]},
        {"session": np.repeat([4, 2, 9], 100)},
        {"lengths": [100] * 3},
    ],
)
def test_sessions_end_to_end(guide):
    np.savez("a.npz", Y=EPOCHS[:3].reshape(-1, 3), **guide)
    assert_array_equal((recording := sc.read("a.npz")).y, EPOCHS[:3])
    assert "session" not in guide or recording.metadata["session"].tolist() == [4, 2, 9]


def test_a_variable_that_is_not_used_is_noted():
    np.savez("a.npz", Y=EPOCHS[0], onsets=[3, 40])
    assert "variable 'onsets' is not used" in repr(sc.read("a.npz"))
