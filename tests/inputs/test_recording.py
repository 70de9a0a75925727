import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from stancorr import Recording

RATE = 400
TIMES = np.arange(1600) / RATE
INNER = slice(400, 1200)


def tones(*frequencies, times=TIMES):
    return np.column_stack([np.sin(2 * np.pi * f * times + 1) for f in frequencies])


@pytest.fixture
def recording():
    y = np.arange(4 * 5 * 3).reshape(4, 5, 3)
    return Recording(y, 0.1 * np.arange(5), ["Fz", "Cz", "Pz"], ["go", "stop", "go", "stop"])


def test_times_are_sorted_with_their_values_and_the_input_is_untouched():
    y = np.array([[3.0, 30], [1, 10], [2, 20]])
    result = Recording(y, [3, 1, 2])
    assert_array_equal(result.y[0, :, 1], [10, 20, 30])
    assert y[0, 0] == 3 and y.flags.writeable
    assert_array_equal(pickle.loads(pickle.dumps(result)).y, result.y)


def test_masked_values_and_short_trials_are_missing():
    masked = np.ma.masked_equal([[1, 2], [-9, 4]], -9)
    result = Recording([masked, np.ones((3, 2))])
    assert_array_equal(result.y[0], [[1, 2], [np.nan, 4], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5),), "3 dimensions"),
        ((np.ones((2, 2, 2, 2)),), "3 dimensions"),
        ((np.ones((0, 2)),), "empty"),
        ((np.ones((3, 2)) * 1j,), "complex"),
        (([["a", "b"], ["c", "d"]],), "array of numbers"),
        ((np.ones((3, 2)), [0, 1, 1]), "repeated"),
        ((np.ones((3, 2)), [0, 1, np.nan]), "finite"),
        ((np.ones((3, 2)), ["x", "y", "z"]), "numbers or dates"),
        ((np.ones((2, 7)), range(7)), "swapped"),
        ((np.ones((3, 2)), None, list("abcd")), "4 entries, but y has 2 channels"),
        ((np.ones((3, 2)), None, "ab"), "list of names"),
        ((np.ones((3, 2)), None, ["a", "a"]), "'a' is repeated"),
        ((np.ones((3, 2)), None, None, ["a", "b"]), "1 trials"),
    ],
)
def test_malformed_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Recording(*arguments)


def test_select(recording):
    result = recording.select(channels=["pz", 0], condition="stop", trials=[1])
    assert result.channels == ("Pz", "Fz")
    assert_array_equal(result.y[0], recording.y[3][:, [2, 0]])
    assert_array_equal(recording.by_condition()["go"].y, recording.y[[0, 2]])
    assert_array_equal(recording.select(trials=recording.conditions == "go").y, recording.y[::2])
    with pytest.raises(ValueError, match="no channel 'Oz'; the channels are 'Fz'"):
        recording.select(channels="Oz")
    with pytest.raises(ValueError, match="from 0 to 3"):
        recording.select(trials=[4])


def test_window_includes_its_ends(recording):
    assert_array_equal(recording.window(0.1, 0.3).y, recording.y[:, 1:4])
    hours = np.datetime64("2023-12-31") + np.arange(72).astype("timedelta64[h]")
    dated = Recording(np.ones((72, 2)), hours)
    assert_array_equal(dated.window("2024", "2024-01-01").times, hours[24:48])
    assert dated.elapsed[36] == 1.5
    with pytest.raises(ValueError, match=r"runs from 0 to 0\.4"):
        recording.window(5, 6)
    with pytest.raises(ValueError, match="must be dates"):
        dated.window(0, 1)


@pytest.mark.parametrize(("band", "kept"), [("theta", 7), ("beta", 28), ((60, 100), 78)])
def test_bandpass_keeps_its_band_in_phase_and_nothing_else(band, kept):
    mixed = tones(7, 28, 78, 180).sum(axis=1, keepdims=True) + 1e4
    result = Recording(mixed, TIMES).bandpass(band)
    assert_allclose(result.y[0, INNER], tones(kept)[INNER], atol=0.005)


def test_bandpass_agrees_with_scipy_and_keeps_scatter_at_the_ends():
    y = np.random.default_rng(1).normal(size=(200, 1600, 1))
    result = Recording(y, TIMES).bandpass("beta").y
    plain = signal.sosfiltfilt(signal.butter(4, (20, 40), "band", fs=RATE, output="sos"), y, axis=1)
    assert_allclose(result[:, INNER], plain[:, INNER], atol=1e-6)
    assert result[:, 0].std() > 0.8 * result[:, 200].std()


def test_rounded_times_milliseconds_and_dates_give_the_same_filter():
    times = np.arange(512) / 256
    y = tones(28, 5, times=times)
    expected = Recording(y, times).bandpass("beta").y
    dates = np.datetime64("2024-01-01") + (times * 1e9).astype("timedelta64[ns]")
    assert_allclose(Recording(y, times.round(3)).bandpass("beta").y, expected, atol=2e-3)
    assert_allclose(Recording(y, dates).bandpass("beta").y, expected, atol=1e-6)
    assert_allclose(Recording(y, 1000 * times).bandpass("beta", rate=256).y, expected, atol=1e-9)
    with pytest.raises(ValueError, match="not in seconds"):
        Recording(y, 1000 * times).bandpass("beta")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(start=st.integers(100, 1300), length=st.integers(1, 200))
@pytest.mark.filterwarnings("ignore:.*missing values were interpolated")
def test_a_gap_stays_a_gap_whether_nan_or_absent(start, length):
    y = tones(28, 30)
    y[start : start + length] = np.nan
    present = ~np.isnan(y[:, 0])
    result = Recording(y, TIMES).bandpass("beta").y
    assert_array_equal(np.isnan(result[0]), np.isnan(y))
    absent = Recording(y[present], TIMES[present]).bandpass("beta").y
    assert_allclose(absent, result[:, present], atol=1e-9)


def test_scattered_gaps_are_announced_and_do_little_harm():
    y = tones(28, 30)
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    with pytest.warns(UserWarning, match="stay missing"):
        result = Recording(y, TIMES).bandpass("beta").y[0]
    assert_array_equal(np.isnan(result), np.isnan(y))
    assert np.nanmax(np.abs(result - y)[INNER]) < 0.15


def test_a_stretch_too_short_to_filter_is_dropped_aloud():
    y = tones(28, 30)
    y[5:100, 0] = np.nan
    with pytest.warns(UserWarning, match="5 values in stretches too short"):
        result = Recording(y, TIMES).bandpass("beta").y[0]
    assert np.isnan(result).sum(axis=0).tolist() == [100, 0]


def test_decimation_does_not_alias():
    # At 100 samples a second, 90 Hz would pass for 10 Hz.
    result = Recording(tones(10, 90) + 5, TIMES).decimate(4)
    assert_array_equal(result.times, TIMES[::4])
    expected = 5 + tones(10, 90)[::4] * [1, 0]
    assert_allclose(result.y[0, 100:300], expected[100:300], atol=1e-4)


def test_filters_refuse_what_they_cannot_do():
    uneven = Recording(tones(1, 2), np.sort(np.random.default_rng(1).uniform(0, 4, 1600)))
    with pytest.raises(ValueError, match="evenly spaced"):
        uneven.bandpass("beta")
    with pytest.raises(ValueError, match="evenly spaced"):
        uneven.decimate(2)
    even = Recording(tones(1, 2), TIMES)
    with pytest.raises(ValueError, match=r"4 to 12 Hz \(theta\), 8 to 13 Hz \(alpha\)"):
        even.bandpass("ripple")
    with pytest.raises(ValueError, match="less than one cycle"):
        even.window(0, 0.1).bandpass("theta")
    with pytest.raises(ValueError, match="whole number"):
        even.decimate(2.5)
