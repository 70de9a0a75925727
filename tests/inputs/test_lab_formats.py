"""Files written by each format's own library."""

import shutil
import struct
import zipfile
import zlib

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import stancorr as sc
from stancorr.inputs import limits
from stancorr.inputs.formats import kinds
from stancorr.inputs.reading import as_recording

NAMES = ["Fz", "Cz", "Pz"]
SIGNAL = 1e-5 * np.random.default_rng(0).normal(size=(3, 1000))
ONSETS, LABELS = [1.0, 3.0, 5.5, 7.25], ["go", "stop", "stop", "go"]
Y = np.array([SIGNAL[:, round(100 * t) - 20 : round(100 * t) + 51].T for t in ONSETS])
TIMES = np.arange(-20, 51) / 100
FRAME = pd.DataFrame({"subject": ["a", "a", "b", "b"], "rt": [0.3, 0.4, 0.5, 0.25]})


@pytest.fixture(autouse=True)
def quiet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


def make_raw(first_samp=0):
    raw = mne.io.RawArray(SIGNAL, mne.create_info(NAMES, 100, "eeg"), first_samp=first_samp)
    return raw.set_annotations(mne.Annotations(ONSETS, 0, LABELS))


def make_epochs(**options):
    return mne.Epochs(make_raw(), tmin=-0.2, tmax=0.5, baseline=None, preload=True, **options)


def assert_trials(recording, scale=1):
    assert_allclose(recording.y / scale, Y, atol=2e-9)
    assert_allclose(recording.times, TIMES, atol=1e-7)
    assert list(recording.channels) == NAMES
    assert [name.rpartition("/")[2] for name in recording.conditions] == LABELS


def cell(items):
    result = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        result[0, index] = item
    return result


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a.set", "a_raw.fif", "a_raw.fif.gz"])
def test_continuous_files_are_cut_at_their_events(name):
    if "fif" in name:
        make_raw(first_samp=700).save(name)
    else:
        mne.export.export_raw(name, make_raw())
    recording = sc.read(name)
    assert recording.y.shape == (1, 1000, 3)
    assert_trials(recording.epochs(-0.2, 0.5), 1e6 if name == "a.set" else 1)
    assert sc.read(name, channels=["pz", "Fz"]).channels == ("Pz", "Fz")


def test_a_trigger_channel_gives_events_and_a_splice_ends_a_trial():
    codes = np.zeros((1, 1000))
    codes[0, [100, 101, 300, 550, 725]] = [1, 1, 2, 2, 1]
    info = mne.create_info([*NAMES, "STI 014"], 100, ["eeg"] * 3 + ["stim"])
    raw = mne.io.RawArray(np.r_[SIGNAL, codes], info, first_samp=50)
    assert_trials(as_recording(raw).epochs(-0.2, 0.5, {"1": "go", "2": "stop"}))
    spliced = mne.concatenate_raws([raw.copy().crop(0, 3.1), raw.copy().crop(5)])
    with pytest.warns(UserWarning, match="1 of 4 events are too near"):
        assert_allclose(as_recording(spliced).epochs(-0.2, 0.5).y, Y[[0, 2, 3]])


def test_fif_of_every_kind():
    epochs = make_epochs(metadata=FRAME)
    epochs.save("a-epo.fif")
    assert_trials(recording := sc.read("a-epo.fif"))
    assert recording.metadata.to_dict("list") == FRAME.to_dict("list")
    assert sc.read("a-epo.fif", condition="subject").conditions.tolist() == list("aabb")
    mne.write_evokeds("a-ave.fif", epochs.average(by_event_type=True))
    averages = sc.read("a-ave.fif")
    assert averages.conditions.tolist() == ["go", "stop"]
    assert_allclose(averages.y[1], Y[1:3].mean(axis=0), atol=1e-10)
    mne.make_ad_hoc_cov(epochs.info).save("a-cov.fif")
    with pytest.raises(ValueError, match="MNE's 'cov', not a recording"):
        sc.read("a-cov.fif")


def test_mne_metadata_follow_dropped_epochs_and_may_have_a_condition():
    assert as_recording(make_epochs(metadata=FRAME).drop([1])).metadata.rt.tolist() == [
        0.3,
        0.5,
        0.25,
    ]
    epochs = make_epochs(metadata=pd.DataFrame({"condition": list("wxyz")}))
    with pytest.warns(UserWarning, match="renamed 'metadata_condition'"):
        assert_trials(as_recording(epochs))
    assert as_recording(epochs["stop"]).conditions.tolist() == ["x", "y"]


def test_eeglab_epochs_agree_with_mne():
    mne.export.export_epochs("a.set", make_epochs().set_annotations(None))
    assert_trials(sc.read("a.set"), 1e6)
    assert_trials(as_recording(mne.read_epochs_eeglab("a.set")))


def test_eeglab_epochs_with_several_events_and_a_named_data_set(tmp_path):
    events = []
    for n, name in enumerate(LABELS):
        events += [("fix", 71 * n + 5, n + 1, []), (name, 71 * n + 21, n + 1, FRAME.rt[n])]
        events += [(7, 71 * n + 60, n + 1, [])]
    fields = [(name, object) for name in ("type", "latency", "epoch", "rt")]
    eeg = {"srate": 100, "pnts": 71, "nbchan": 3, "trials": 4, "xmin": -0.2, "subject": "S7"}
    eeg |= {"condition": "oddball", "event": np.array(events, fields), "icaweights": np.eye(3)}
    eeg["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", object)])
    savemat("a.mat", {"EEG": eeg | {"data": Y.T}})
    savemat("b.set", eeg | {"data": "C:\\old name.fdt"}, appendmat=False)
    Y.astype("<f4").tofile("b.fdt")
    for name in ("a.mat", "b.set"):
        assert_trials(recording := sc.read(name))
        assert recording.metadata.iloc[1].to_dict() == {
            "rt": 0.4,
            "subject": "S7",
            "dataset": "oddball",
        }
    (tmp_path / "b.fdt").write_bytes(bytes(40))
    with pytest.raises(ValueError, match=r"b\.fdt is damaged.*3,408 are expected"):
        sc.read("b.set")


def test_fieldtrip_axes_come_from_dimord():
    square = Y[:3]
    data = {"label": cell(NAMES), "time": TIMES, "trial": square.transpose(0, 2, 1)}
    data |= {"avg": square.mean(axis=0).T, "dimord": "rpt_chan_time"}
    savemat("a.mat", {"data": data | {"trialinfo": [[1, 0.5, 9], [2, 0.25, 8], [1, 0.75, 7]]}})
    recording = sc.read("a.mat")
    assert_array_equal(recording.y, square)
    assert recording.conditions.tolist() == ["1", "2", "1"]
    assert recording.metadata.to_dict("list") == {
        "trialinfo2": [0.5, 0.25, 0.75],
        "trialinfo3": [9, 8, 7],
    }
    savemat("b.mat", {"data": {"label": cell(NAMES), "powspctrm": Y[0].T, "dimord": "chan_freq"}})
    with pytest.raises(ValueError, match="no time series"):
        sc.read("b.mat")


def test_trials_end_to_end_with_their_lengths():
    joined = np.r_[Y[0], Y[1, :30]]
    savemat("a.mat", {"X": joined.T, "T": [71, 30]})
    assert_array_equal(sc.read("a.mat").y[1, 28:32, 0], [*Y[1, 28:30, 0], np.nan, np.nan])
    savemat("b.mat", {"X": cell([joined, Y[2]]), "T": cell([[71, 30], [71]])})
    assert sc.read("b.mat").metadata.subject.tolist() == [1, 1, 2]


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.nc"])
def test_arrays_with_a_value_for_each_trial_are_metadata(name):
    labels = {"times": TIMES, "channels": NAMES, "conditions": LABELS, **FRAME.to_dict("list")}
    if name == "a.npz":
        np.savez(name, y=Y, gain=[1, 2, 3], **labels)
    elif name == "a.mat":
        savemat(name, {"study": {"y": Y, "note": "text", **labels, "subject": cell(list("aabb"))}})
    elif name == "a.h5":
        with h5py.File(name, "w") as file:
            file["eeg/data"] = Y
            file["eeg/data"].attrs["channels"] = labels.pop("channels")
            file["eeg"].update(labels)
    else:
        coords = {"time": TIMES, "channel": NAMES, "condition": ("trial", LABELS)}
        coords["subject"] = ("trial", list("aabb"))
        variables = {"eeg": (("trial", "time", "channel"), Y), "rt": ("trial", FRAME.rt)}
        xr.Dataset(variables, coords).to_netcdf(name, engine="h5netcdf")
    assert_trials(recording := sc.read(name))
    assert recording.metadata.to_dict("list") == FRAME.to_dict("list")
    assert sc.read(name, condition="subject").conditions.tolist() == list("aabb")


def test_a_dimension_of_subjects_is_metadata():
    array = xr.DataArray(Y, {"subject": list("abcd")}, ["subject", "time", "region"])
    assert as_recording(array).metadata.subject.tolist() == list("abcd")


def test_parquet_keeps_categories_and_flags():
    index = pd.MultiIndex.from_product([range(4), TIMES], names=["trial", "time"])
    frame = pd.DataFrame(Y.reshape(-1, 3), index, NAMES).assign(task=np.repeat(LABELS, 71))
    frame["dose"] = pd.Categorical(np.repeat(["low", "high"], 142), ["low", "high"])
    frame.assign(hit=frame.task == "go").to_parquet("a.parquet")
    assert_trials(recording := sc.read("a.parquet", condition="task"))
    assert list(recording.metadata.dose.cat.categories) == ["low", "high"]
    assert recording.metadata.hit.tolist() == [True, False, False, True]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_missing_code_is_found_in_either_precision(dtype):
    y = Y.copy()
    y[0, :2, 0] = -999.9, -999.8
    np.savez("a.npz", y=y.astype(dtype), age=[20, -999.9, 30, 40])
    recording = sc.read("a.npz", missing=-999.9)
    assert np.isnan(recording.y).sum() == 1 and recording.metadata.age.isna().sum() == 1


@pytest.mark.filterwarnings("ignore:Invalid measurement date")
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.vmrk", "give its .vhdr file"),
        ("a.nii.gz", "nilearn"),
        ("a.xdf", "pyxdf"),
        ("a.elc", "electrode positions"),
        ("a.pkl", "a pickle"),
        ("a.edf", "damaged"),
        ("a.fif", "damaged"),
    ],
)
def test_other_formats_are_named_whatever_they_hold(tmp_path, name, message):
    (tmp_path / name).write_text("a,b\n1.5,2.5\n3.5,0.5\n")
    with pytest.raises(ValueError, match=message):
        sc.read(name)


def test_containers_of_something_else(tmp_path):
    with h5py.File("a.h5", "w") as file:
        file.attrs["nwb_version"] = "2.7"
    with pytest.raises(ValueError, match="pynwb"):
        sc.read("a.h5")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.csv", "1,2")
        archive.writestr("b.csv", "1,2")
    with pytest.raises(ValueError, match="unpack it"):
        sc.read("a.zip")
    mne.export.export_raw("a.vhdr", make_raw())
    shutil.copy("a.vhdr", "header.txt")
    with pytest.raises(ValueError, match="BrainVision header"):
        sc.read("header.txt")
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(ValueError, match=r"missing.*a\.eeg"):
        sc.read("a.vhdr")


@pytest.mark.parametrize(("name", "module"), [("a.edf", "mne"), ("a.parquet", "pyarrow")])
def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch, name, module):
    monkeypatch.setattr(kinds, "find_spec", lambda _: None)
    (tmp_path / name).write_text("0")
    with pytest.raises(ValueError, match=f"pip install {module}"):
        sc.read(name)


@pytest.mark.parametrize("compress", [False, True])
def test_the_size_limit_sees_into_structs_and_cells(monkeypatch, compress):
    from scipy.sparse import eye

    extra = {"z": 1j, "s": eye(3), "e": [], "flag": True, "text": "é", "none": cell([])}
    savemat("a.mat", {"s": {"cfg": extra, "y": cell([*Y])}}, do_compression=compress)
    assert_array_equal(sc.read("a.mat").y, Y)
    monkeypatch.setattr(limits, "ARRAY_VALUES", Y.size - 1)
    monkeypatch.setattr("scipy.io.loadmat", lambda _: pytest.fail("it was loaded"))
    with pytest.raises(ValueError, match="too large"):
        sc.read("a.mat")


def test_a_huge_array_in_a_struct_is_refused_by_its_header(tmp_path):
    savemat("a.mat", {"s": {"y": np.zeros((3, 5), "i1")}})
    raw = (tmp_path / "a.mat").read_bytes()
    packed = zlib.compress(
        raw[128:].replace(struct.pack("<2i", 3, 5), struct.pack("<2i", 10**5, 10**4))
    )
    (tmp_path / "a.mat").write_bytes(raw[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match="too large: 1,000,000,001 values"):
        sc.read("a.mat")
