"""Which files are a study's recordings, whose they are, and which tables describe them."""

import mne
import numpy as np
import pandas as pd
import pytest
from lab_files import (
    NAMES,
    events_of,
    make_raw,
    microvolts,
    noise,
    place,
    write_edf,
    write_events,
    write_fif,
    write_series,
    write_set,
    write_table,
)
from numpy.testing import assert_allclose

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
RUN = "sub-01/ses-a/eeg/sub-01_ses-a_task-go_run-01_eeg.edf"


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


@pytest.mark.parametrize("kind", ["EDF", "BrainVision", "EEGLAB"])
def test_a_data_set_gives_the_trials_that_mne_bids_does(tmp_path, kind):
    mne_bids = pytest.importorskip("mne_bids")
    raw = make_raw(1e-5 * noise(1000, 5), [*NAMES, "T7", "eye"], ["eeg"] * 4 + ["eog"])
    raw.info["bads"] = ["C4"]
    labels = ["go", "stop", "BAD_blink", "go", "BAD boundary", "stop"]
    raw.set_annotations(mne.Annotations([1, 3, 3.5, 5, 5.5, 7], [0, 0, 0.2, 0, 0, 0], labels))
    path = mne_bids.BIDSPath("01", "a", "go", datatype="eeg", root=tmp_path)
    mne_bids.write_raw_bids(raw, path, format=kind, allow_preload=True)
    raw = mne_bids.read_raw_bids(path)
    events, codes = mne.events_from_annotations(raw)
    theirs = mne.Epochs(raw, events, codes, 0, 1, None, preload=True).pick("data", "bads")
    with pytest.warns(UserWarning, match="1 of 4 events"):
        ours = sc.read(tmp_path).epochs(0, 1)
    assert list(ours.channels) == theirs.ch_names == ["C3", "Pz", "T7"]
    assert ours.conditions.tolist() == ["go", "stop"]
    scale = 1e-6 if kind == "EEGLAB" else 1
    assert_allclose(scale * ours.y, theirs.get_data().swapaxes(1, 2), atol=1e-11)


def test_the_nearest_table_that_applies_is_inherited(tmp_path):
    file = write_edf(tmp_path / "study" / RUN)
    for other in ("task-go", "study/task-stop", "study/task-go_run-2", "study/sub-02_task-go"):
        write_events(tmp_path / f"{other}_events.tsv")
    assert sc.read(file).events is None
    for onset, name in enumerate(
        [
            "events.tsv",
            "task-go_events.tsv",
            "sub-01/sub-01_task-go_events.tsv",
            "sub-01/ses-a/sub-01_ses-a_run-1_events.tsv",
            "sub-01/ses-a/eeg/sub-01_ses-a_task-go_events.tsv",
        ]
    ):
        write_events(tmp_path / "study" / name, [onset], ["go"])
        assert events_of(sc.read(file)) == [(onset, "go")]
    write_events(file.with_name("sub-01_task-go_run-01_events.tsv"))
    with pytest.raises(ValueError, match="all apply to it"):
        sc.read(file)


@pytest.mark.parametrize("name", [RUN, RUN.replace(".edf", ".set"), RUN.replace(".edf", ".tsv")])
def test_the_channels_table_says_which_are_bad_or_auxiliary(tmp_path, name):
    file = tmp_path / name
    writers = {".edf": write_edf, ".tsv": write_series}
    writers.get(file.suffix, lambda path: write_set(path, noise(100, 3)))(file)
    table = tmp_path / "task-go_channels.tsv"
    write_table(table, name=NAMES, type=["EEG", "EEG", "VEOG"], status=["good", "bad", None])
    assert (recording := sc.read(file)).channels == ("C3",)
    assert "'C4' is marked bad" in repr(recording) and "Pz (veog)" in repr(recording)
    write_table(table, name=NAMES, type="EEG", status="noisy")
    with pytest.raises(ValueError, match="status must be 'good', 'bad' or 'n/a'"):
        sc.read(file)


def test_the_channels_table_names_a_trigger_and_keeps_a_bad_channel_out_of_the_reference(tmp_path):
    file = write_edf(tmp_path / RUN, microvolts() | {"DC1": 5 * (np.arange(2000) // 10 == 30)})
    write_table(tmp_path / "channels.tsv", name=[*NAMES, "DC1"], type=["EEG"] * 3 + ["TRIG"])
    assert events_of(sc.read(file)) == [(3, "5")]
    raw = make_raw(y := noise(100, 3)).set_eeg_reference(projection=True)
    write_table(tmp_path / "channels.tsv", name=NAMES, status=["good", "good", "bad"])
    recording = sc.read(write_fif(tmp_path / "sub-02_task-go_eeg.fif", raw))
    assert_allclose(recording.y[0, :, 0], (y[:, 0] - y[:, 1]) / 2, atol=1e-6)


def test_other_columns_of_the_events_keep_their_meaning(tmp_path):
    file = write_edf(tmp_path / RUN)
    own = {"time": [0.4] * 4, "label": list("wxyz"), "trial": [1, 2, 3, 4], "value": [3, 4, 3, 4]}
    write_events(tmp_path / "task-go_events.tsv", **own)
    trials = sc.read(file).epochs(0, 1)
    assert trials.origins["onset"].tolist() == [2, 5, 8, 11]
    assert trials.conditions.tolist() == ["go", "stop"] * 2
    assert trials.metadata[["event_time", "event_label", "event_trial"]].values[1].tolist() == [
        0.4,
        "x",
        2,
    ]
    assert sc.read(file, condition="value").epochs(0, 1).conditions.tolist() == list("3434")
    assert events_of(sc.read(file, condition="trial_type")) == events_of(sc.read(file))
    with pytest.raises(ValueError, match="no metadata column 'colour'"):
        sc.read(file, condition="colour")


def test_sessions_and_scans_and_the_study_of_a_derivative(tmp_path):
    write_table(tmp_path / "participants.tsv", participant_id=["sub-1", "sub-2"], age=[30, 40])
    own = {"session_id": ["ses-01", "ses-02"], "drug": ["on", "off"], "age": [30, 31]}
    write_table(tmp_path / "sub-1" / "sub-1_sessions.tsv", **own)
    for session, acq in (("01", "fast"), ("02", "slow")):
        folder = tmp_path / "derivatives" / "roi" / "sub-1" / f"ses-{session}"
        name = f"func/sub-1_ses-{session}_acq-{acq}_timeseries.tsv"
        write_series(folder / name)
        write_table(folder / f"sub-1_ses-{session}_scans.tsv", filename=[name], mood=[int(session)])
    recording = sc.read(tmp_path / "derivatives" / "roi")
    assert recording.metadata.iloc[1].to_dict() == {
        **{"subject": "sub-1", "session": "02", "age": 31, "drug": "off", "mood": 2, "acq": "slow"}
    }
    assert "no recording was read for participant '2'" in repr(recording)


@pytest.mark.parametrize("word", ["stim", "ICA", "cov", "physio", "proj"])
@pytest.mark.parametrize("suffix", ["edf", "csv", "fif"])
def test_a_recording_is_not_dropped_for_its_name(tmp_path, word, suffix):
    write = {"edf": write_edf, "csv": write_series, "fif": write_fif}[suffix]
    for name in (f"S1_{word}", "S1_sham"):
        write(tmp_path / f"{name}.{suffix}")
    assert len(sc.read(tmp_path).y) == len(sc.read(tmp_path / f"*.{suffix}").y) == 2


def test_what_is_no_recording_of_an_meg_study_is_left_out_and_noted(tmp_path):
    folder = tmp_path / "sub-01" / "meg"
    write_fif(folder / "sub-01_task-rest_meg.fif")
    write_fif(folder / "sub-01_task-noise_meg.fif")
    write_fif(tmp_path / "sub-emptyroom" / "meg" / "sub-emptyroom_task-x_meg.fif")
    mne.io.write_info(folder / "sub-01_acq-crosstalk_meg.fif", make_raw(noise(9, 3)).info)
    (folder / "sub-01_acq-calibration_meg.dat").write_text("1 2 3")
    mne.make_ad_hoc_cov(make_raw(noise(9, 3)).info).save(folder / "sub-01_task-rest_cov.fif")
    write_series(folder / "sub-01_task-rest_physio.tsv")
    place(tmp_path / "derivatives" / "x")
    recording = sc.read(tmp_path)
    assert len(recording.y) == 1
    for words in (
        "read 1 file",
        "empty room",
        "MEG system",
        "no recording",
        "physio",
        "derivatives",
    ):
        assert words in repr(recording)
    (folder / "sub-01_task-go_meg.ds").mkdir()
    with pytest.warns(UserWarning, match=r"'sub-01_task-go_meg\.ds' .* is left out"):
        sc.read(tmp_path)


def test_only_a_real_part_of_a_split_file_is_passed_over(tmp_path):
    make_raw(noise(200_000, 3)).save(tmp_path / "a_raw.fif", split_size="2.5MB")
    assert (tmp_path / "a_raw-1.fif").exists() and sc.read(tmp_path).y.shape == (1, 200_000, 3)
    for name in ("day.fif", "day-2.fif"):
        write_fif(tmp_path / "other" / name)
    assert len(sc.read(tmp_path / "other").y) == 2


def test_matrices_beside_the_series_are_left_out(tmp_path):
    for name in ("sub-1_task-rest_stat-mean_timeseries.tsv", "sub-1_task-rest_relmat.tsv"):
        write_series(tmp_path / "bids" / name)
    assert len(sc.read(tmp_path / "bids").y) == 1
    write_series(tmp_path / "ann.tsv")
    write_series(tmp_path / "fc.tsv", np.corrcoef(noise(60, 3).T))
    with pytest.warns(UserWarning, match="fc.tsv: it is a symmetric matrix"):
        assert sc.read(tmp_path).metadata["subject"].tolist() == ["ann"]


@pytest.mark.parametrize("key", ["desc", "space", "reg", "echo"])
def test_two_versions_of_a_run_do_not_count_twice(tmp_path, key):
    files = [write_series(tmp_path / f"sub-1_task-a_{key}-{v}_timeseries.tsv") for v in "xy"]
    with pytest.raises(ValueError, match=rf"two versions of the same run.*'\*\*/\*{key}-x_\*'"):
        sc.read(tmp_path)
    assert len(sc.read(tmp_path / f"**/*{key}-x_*").y) == 1
    with pytest.warns(UserWarning, match="two versions"):
        assert sc.read(files).metadata[key].tolist() == ["x", "y"]


def test_a_cleaned_copy_beside_its_original_is_named(tmp_path):
    for name in ("S1", "S1_clean", "S10"):
        write_series(tmp_path / f"{name}.tsv")
    with pytest.warns(UserWarning, match="'S1' and 'S1_clean' may be two versions"):
        sc.read(tmp_path)


def test_subjects_that_are_numbered_alike_in_two_folders(tmp_path):
    folders = [tmp_path / "patients", tmp_path / "controls"]
    for folder in folders:
        for n in (1, 2):
            write_series(folder / f"sub-{n}" / f"sub-{n}_task-rest.tsv")
    with pytest.warns(UserWarning, match="taken to be one person"):
        assert sc.read(folders).metadata["source"].tolist() == ["patients"] * 2 + ["controls"] * 2
    for folder in folders:
        write_table(folder / "participants.tsv", participant_id=[1, 2], group=folder.name)
    for source in (folders, tmp_path / "*" / "*" / "*.tsv", [sc.read(each) for each in folders]):
        with pytest.warns(UserWarning, match="whose group differs"):
            assert sc.read(source).metadata["subject"].nunique() == 4


def test_sessions_in_folders_of_their_own_are_one_person_s(tmp_path):
    for day in ("pre", "post"):
        write_series(tmp_path / day / f"sub-1_ses-{day}.tsv")
    assert sc.read(tmp_path / "*" / "*.tsv").metadata["subject"].tolist() == ["sub-1"] * 2


def test_a_placeholder_in_the_file_does_not_merge_subjects(tmp_path):
    for n in (1, 2):
        write_set(tmp_path / f"sub-{n}_eeg.set", noise(50, 3), subject="anonymous")
    assert sc.read(tmp_path).metadata["subject"].tolist() == ["sub-1", "sub-2"]


def test_columns_that_are_only_numbered_cannot_be_matched_once_one_is_lost(tmp_path):
    for n, width in enumerate([5, 4]):
        pd.DataFrame(noise(30, width)).to_csv(tmp_path / f"{n}.csv", index=False)
        pd.DataFrame(noise(30, width)).add_prefix("ROI").to_csv(tmp_path / f"{n}.txt", index=False)
    with pytest.raises(ValueError, match="only numbered"):
        sc.read(tmp_path / "*.csv")
    with pytest.warns(UserWarning, match="numbered by position"):
        sc.read(tmp_path / "*.txt")


def test_files_that_may_be_one_person_s_are_not_parted_in_silence(tmp_path):
    for group in ("pat", "con"):
        write_table(tmp_path / group / "participants.tsv", participant_id=["S1", "S2"], group=group)
        for name in ("S1", "S2"):
            write_series(tmp_path / group / f"{name}.tsv")
            write_series(tmp_path / f"{name}_{group}.tsv")
    with pytest.warns(UserWarning, match="'pat/S1', 'con/S1' are taken as different subjects"):
        metadata = sc.read([tmp_path / "pat", tmp_path / "con"]).metadata
    assert metadata["group"].tolist() == ["pat", "pat", "con", "con"]
    with pytest.warns(UserWarning, match="'S1_con', 'S1_pat' are taken as different subjects"):
        sc.read(tmp_path)


def test_a_subject_without_events_is_not_lost_in_silence(tmp_path):
    for n in (1, 2):
        write_edf(tmp_path / f"sub-{n}_eeg.edf")
    write_events(tmp_path / "sub-1_events.tsv")
    with pytest.warns(UserWarning, match="1 of 2 series have no event.*'sub-2'"):
        sc.read(tmp_path).epochs(0, 1)
