from itertools import permutations

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import stancorr as sc
from stancorr.inputs.reading import as_recording

Y = np.random.default_rng(1).normal(size=(4, 7, 3))
TIMES = np.arange(7) / 100
CHANNELS = ["Fz", "Cz", "POz"]
CONDITIONS = ["go", "stop", "stop", "go"]
LABELS = {"times": TIMES, "channels": CHANNELS, "conditions": CONDITIONS}


def assert_whole(recording, conditions=CONDITIONS):
    assert_array_equal(recording.y, Y)
    assert_allclose(recording.times, TIMES)
    assert list(recording.channels) == CHANNELS
    assert conditions is None or recording.conditions.tolist() == conditions


def cell(items):
    result = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        result[0, index] = item
    return result


def save_v73(path, variables):
    """MATLAB's HDF5 layout: reversed axes, UTF-16 text, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field, item in value.items():
                put(struct, field, item)
            return struct
        if isinstance(value, str):
            kind, data = "char", np.array([[ord(letter)] for letter in value], "uint16")
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            items = [[put(refs, str(len(refs)), item).ref] for item in value]
            kind, data = "cell", np.array(items, h5py.ref_dtype)
        else:
            kind, data = "double", np.atleast_2d(value).T
        dataset = group.create_dataset(name, data=data)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    assert_whole(as_recording(tmp_path / "y.npy", TIMES, CHANNELS), None)
    np.savez_compressed(tmp_path / "all.npz", y=Y, **LABELS)
    assert_whole(sc.read(tmp_path / "all.npz"))
    np.savez(tmp_path / "two.npz", lfp=Y.transpose(2, 1, 0), other=Y, fs=100, ch_names=CHANNELS)
    with pytest.raises(ValueError, match="'lfp', 'other' could be the data"):
        sc.read(tmp_path / "two.npz")
    with pytest.raises(ValueError, match="set the axes option"):
        sc.read(tmp_path / "two.npz", variable="lfp")
    assert_whole(sc.read(tmp_path / "two.npz", variable="lfp", axes="channel,time,trial"), None)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "data.npz", y=Y, channels=np.array(CHANNELS, dtype=object))
    with pytest.raises(ValueError, match=r"'channels' holds objects.*astype"):
        sc.read(tmp_path / "data.npz")


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="too large"):
        sc.read(tmp_path / "huge.npy")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab_files(tmp_path, save):
    path = tmp_path / "data.mat"
    cells = cell if save is savemat else list
    save(path, {"y": Y, **LABELS})
    assert_whole(sc.read(path))
    save(path, {"session": {"lfp": Y.transpose(2, 1, 0), **LABELS}})
    with pytest.warns(UserWarning, match=r"axes are \(channel, time, trial\)"):
        assert_whole(sc.read(path))
    fieldtrip = {
        "trial": cells([trial.T for trial in Y]),
        "time": cells([TIMES] * 4),
        "label": cells(CHANNELS),
        "trialinfo": np.array([[1.0, 9], [2, 9], [2, 8], [1, 7]]),
        "sampleinfo": np.ones((4, 2)),
    }
    save(path, {"data": fieldtrip})
    assert_whole(sc.read(path), ["1", "2", "2", "1"])
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="damaged"):
        sc.read(path)


def test_eeglab_struct(tmp_path):
    places = np.array([(name,) for name in CHANNELS], dtype=[("labels", object)])
    eeg = {"data": Y.T, "srate": 100, "pnts": 7, "trials": 4, "times": 1000 * TIMES}
    savemat(tmp_path / "eeg.set", {"EEG": eeg | {"chanlocs": places}}, appendmat=False)
    assert_whole(sc.read(tmp_path / "eeg.set"), None)
    savemat(tmp_path / "eeg.mat", {"EEG": eeg | {"data": "eeg.fdt", "icaweights": np.eye(3)}})
    with pytest.raises(ValueError, match=r"kept apart, in 'eeg\.fdt'"):
        sc.read(tmp_path / "eeg.mat")


@pytest.mark.parametrize("order", list(permutations(["epoch", "time", "site"])))
def test_xarray_dimensions_in_any_order(order, tmp_path):
    coords = {"time": TIMES, "site": CHANNELS, "condition": ("epoch", CONDITIONS)}
    array = xr.DataArray(Y, dims=["epoch", "time", "site"], coords=coords).transpose(*order)
    assert_whole(as_recording(array))
    assert_whole(as_recording(array.to_dataset("site")))
    array.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    assert_whole(sc.read(tmp_path / "data.nc"))


def test_xarray_with_unknown_dimensions_is_refused():
    with pytest.raises(ValueError, match="rename them"):
        as_recording(xr.DataArray(Y, dims=["p", "time", "q"]))


DATES = pd.date_range("2024-03-01", periods=7)


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (DATES, DATES),
        (DATES.rename("Day"), DATES),
        (DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), DATES),
        (DATES.to_period("D"), DATES),
        (DATES.date, DATES),
        (DATES.strftime("%Y-%m-%d"), DATES),
        (pd.to_timedelta(TIMES, "s"), TIMES),
        (TIMES, TIMES),
        (None, np.arange(7)),
        ([0, 1, 2, 5, 6, 7, 9], [0, 1, 2, 5, 6, 7, 9]),
    ],
)
def test_a_frames_index_is_its_time(index, times):
    recording = as_recording(pd.DataFrame(Y[0], index, CHANNELS))
    assert_array_equal(recording.y, Y[:1])
    assert_array_equal(recording.times, np.asarray(times))


def test_given_times_stay_with_their_rows():
    backwards = pd.DataFrame(Y[0], DATES, CHANNELS)[::-1]
    array = xr.DataArray(backwards, dims=["time", "channel"])
    for data in (backwards, backwards.rename_axis("date").reset_index(), array):
        recording = as_recording(data, times=TIMES[::-1])
        assert_array_equal(recording.y, Y[:1])
        assert_array_equal(recording.times, TIMES)


def test_long_frames():
    index = pd.MultiIndex.from_product([range(4), TIMES], names=["trial", "time"])
    frame = pd.DataFrame(Y.reshape(-1, 3), index, CHANNELS).astype("Float64")
    frame["condition"] = pd.Categorical(np.repeat(CONDITIONS, 7))
    assert_whole(as_recording(frame))
    assert_whole(as_recording(frame.reset_index().sample(frac=1, random_state=1)))
    frame.iloc[0, 0] = pd.NA
    assert np.isnan(as_recording(frame).y).sum() == 1


def test_channels_select_among_labels_and_never_mislabel_them():
    frame = pd.DataFrame(Y[0], columns=CHANNELS)
    assert_array_equal(as_recording(frame, channels=["POz", "Cz", "Fz"]).y[0], Y[0, :, ::-1])
    assert as_recording(frame, channels=list("abc")).channels == ("a", "b", "c")
    assert as_recording(pd.DataFrame(Y[0])).channels == ("0", "1", "2")
    with pytest.raises(ValueError, match="no channel 'Pz'"):
        as_recording(frame, channels=["Cz", "Fz", "Pz"])


def test_mne_epochs(tmp_path):
    mne = pytest.importorskip("mne")
    info = mne.create_info([*CHANNELS, "bad", "STI", "EOG"], 100, ["eeg"] * 4 + ["stim", "eog"])
    info["bads"] = ["bad"]
    events = np.array([[0, 0, 5], [10, 0, 2], [20, 0, 2], [30, 0, 5]])
    data = np.concatenate([Y, -Y], axis=2).transpose(0, 2, 1)
    epochs = mne.EpochsArray(data, info, events, event_id={"go": 5, "stop": 2}, verbose="error")
    assert_whole(as_recording(epochs))
    assert_array_equal(as_recording(epochs, channels=["EOG", "Fz"]).y[..., 0], -Y[..., 2])
    epochs.save(tmp_path / "data-epo.fif", fmt="double", verbose="error")
    assert_whole(sc.read(tmp_path / "data-epo.fif"))
