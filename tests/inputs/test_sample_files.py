"""Synthetic files in the layouts that labs and analysts have, each with its right value."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stancorr as sc
from stancorr.inputs.checks import check_recording
from stancorr.inputs.reading import as_recording

pytestmark = pytest.mark.filterwarnings("error")
FILES = Path(__file__).parent / "files"
EEG = ("Fz", "Cz", "Pz")
REGIONS = ("LH_Vis_1", "LH_Vis_2", "RH_Default_1", "RH_Default_2")


def read(name, **options):
    return sc.read(FILES / name, **options)


def correlation(recording, a, b):
    return np.corrcoef(recording.select(channels=[a, b]).y.reshape(-1, 2).T)[0, 1]


@pytest.fixture(scope="module")
def trials():
    """The six trials that several of the files hold."""
    import h5py

    with h5py.File(FILES / "plain.h5") as file:
        return file["data"][()]


@pytest.mark.parametrize(
    ("name", "shape", "channels"),
    [
        ("brainvision.vhdr", (1, 200, 32), tuple(f"E{n}" for n in range(1, 33))),
        ("afni_commented_header.1D", (1, 60, 4), ("ch0", "ch1", "ch2", "ch3")),
        ("recording.edf", (1, 400, 3), EEG),
        ("evoked-ave.fif", (1, 50, 3), EEG),
        ("returns.parquet", (1, 120, 3), ("AAA", "BBB", "CCC")),
        ("subjects", (3, 30, 4), REGIONS),
    ],
)
def test_shapes_and_names(name, shape, channels):
    recording = read(name)
    assert (recording.y.shape, recording.channels) == (shape, channels)


@pytest.mark.parametrize(
    ("name", "conditions"),
    [
        ("eeglab_epochs.set", ["go", "stop"] * 3),
        ("eeglab_two.set", ["go", "stop"] * 3),
        ("fieldtrip_timelock_trialinfo.mat", ["1", "2"] * 3),
        ("plain.h5", None),
    ],
)
def test_epochs(name, conditions, trials):
    recording = read(name)
    assert_allclose(recording.y, trials, rtol=1e-6)
    assert_allclose(recording.times, np.arange(-10, 40) / 100, atol=1e-12)
    assert conditions == (None if conditions is None else recording.conditions.tolist())


def test_other_forms_of_those_epochs(trials):
    assert_allclose(read("concatenated_X_T.mat").y, trials)
    assert_allclose(read("fieldtrip_timelock_avg.mat").y[0], trials.mean(axis=0))
    assert read("fieldtrip_timelock_trialinfo.mat").metadata.trialinfo2[2] == pytest.approx(
        0.159, abs=1e-3
    )
    with pytest.warns(UserWarning, match="time starts again in row 52"):
        assert_allclose(read("eeglab_text_epochs.txt").y, trials[:3], atol=1e-4)


@pytest.mark.parametrize("make", [as_recording, sc.Recording])
def test_frames_are_matched_by_name(make):
    frames = [pd.read_csv(file) for file in sorted(FILES.glob("column_order/*.csv"))]
    recording = make(frames)
    assert_array_equal(recording.y, [frame[["PCC", "mPFC", "V1"]] for frame in frames])
    assert correlation(recording, "mPFC", "PCC") > 0.8 > 0 > correlation(recording, "V1", "mPFC")
    assert_array_equal(make(frames, channels=["V1", "PCC"]).y, recording.y[..., [2, 0]])
    assert_array_equal(read("column_order").y, recording.y)
    with pytest.raises(ValueError, match="'V2'"):
        make(frames, channels=["V2", "PCC"])


def test_subjects_as_a_folder_a_pattern_or_a_list():
    files = sorted(FILES.glob("subjects/*"))
    whole = read("subjects")
    for other in (read("subjects/*.tsv"), sc.read(files), as_recording([*map(sc.read, files)])):
        assert_array_equal(other.y, whole.y)
        assert other.metadata.subject.tolist() == ["sub-01", "sub-02", "sub-03"]


@pytest.mark.parametrize(
    ("name", "count"),
    [("missing_code_minimal.csv", 1), ("french_missing_code.csv", 3), ("french_zipped.zip", 12)],
)
def test_missing_codes(name, count):
    assert np.isnan(read(name, missing=-99.99).y).sum() == count
    with pytest.warns(UserWarning, match=rf"occurs {count} time.*missing=-99\.99"):
        assert not np.isnan(read(name).y).any()


def test_tables_of_returns():
    with pytest.warns(UserWarning, match="second table begins in row 186"):
        monthly = read("french_monthly_then_annual.csv")
    assert_array_equal(monthly.times, np.arange("2001-01", "2016-01", dtype="M8[M]"))
    late = read("index_column_starts_late.csv")
    assert late.channels == ("Index", "Fund", "CCC") and np.isnan(late.y).sum() == 55
    quotes = read("yfinance_three_tickers.csv")
    assert quotes.y.shape == (1, 30, 15) and quotes.times[0] == np.datetime64("2023-01-02")
    assert quotes.channels[:4] == ("Close AAA", "Close BBB", "Close CCC", "High AAA")
    with pytest.raises(ValueError, match="the channel option"):
        read("long_by_security_number.csv")
    long = read("long_by_security_number.csv", channel="PERMNO")
    assert long.channels == ("10001", "10002", "10003")
    assert_allclose(long.y, read("returns.parquet").y)


def test_censored_rows_keep_the_clock():
    y = read("censored_rows_blank.tsv").y[0]
    plain = pd.read_csv(FILES / "censored_rows_blank.tsv", sep="\t", skip_blank_lines=False)
    assert y.shape == (60, 4) and np.isnan(y).sum() == 24
    assert_array_equal(y, plain)


def test_prices_get_a_warning_and_their_returns_none():
    prices = read("prices_independent.csv")
    with pytest.warns(UserWarning, match=r"look like levels.*recording\.returns\(\)"):
        check_recording(prices, mean_known=False)
    check_recording(prices.returns(), mean_known=False)
    table = pd.read_csv(FILES / "prices_independent.csv", index_col=0)
    assert_allclose(prices.returns("simple").y[0], table.pct_change()[1:], atol=1e-14)


def test_blinks_get_a_warning_whose_remedy_works():
    blinks = read("blinks.npz")
    with pytest.warns(UserWarning, match=r"drop\(trials=\[2, 9, 15\]\).*student-t"):
        check_recording(blinks, mean_known=False)
    check_recording(blinks, mean_known=False, robust=True)
    check_recording(clean := blinks.drop(trials=[2, 9, 15]), mean_known=False)
    assert abs(correlation(clean, "ch0", "ch1")) < 0.1


def test_a_trigger_gets_a_warning():
    with pytest.warns(UserWarning, match="'STI' looks like a trigger"):
        read("mne_frame_with_trigger.csv")
    assert read("mne_frame_with_trigger.csv", channels=EEG).y.shape == (6, 50, 3)
