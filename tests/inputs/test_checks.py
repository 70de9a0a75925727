import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr import Recording
from stancorr.inputs.checks import check_recording

pytestmark = pytest.mark.filterwarnings("error")
UNITS = pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-13, 0), (1, 1e4)])


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape)


def check(y, *, channels=None, mean_known=False, coupled=None):
    return check_recording(Recording(y, None, channels), mean_known=mean_known, coupled=coupled)


def changed(index, value):
    y = noise(10, 50, 4)
    y[index] = value(y) if callable(value) else value
    return y


BAD = {
    "at least 2 channels": noise(10, 50, 1),
    "infinite value.*'ch2' at time 7 of trial 3": changed((3, 7, 2), np.inf),
    "'ch1' has only missing": changed((..., 1), np.nan),
    "'ch1' is constant": changed((..., 1), 0.1),
    "'ch0' and 'ch3' are duplicates": changed((..., 3), lambda y: 5 - 2 * y[..., 0]),
    "'ch0', 'ch1', 'ch3' are linearly": changed((..., 3), lambda y: y[..., 0] + y[..., 1]),
    "same value in every trial at time 9": changed((slice(None), 9), 0),
    "identical in every trial": np.tile(noise(50, 4), (2, 1, 1)),
    r"swapped.*y\.T": noise(4, 300),
    r"swapped.*transpose": noise(100, 4, 300),
    r"swapped.*\(40, 64, 128\)": noise(40, 64, 128),
    "5 observations cannot": noise(5, 6),
}


@UNITS
@pytest.mark.parametrize("message", BAD)
def test_bad_data_is_refused_in_any_units(message, scale, shift):
    with pytest.raises(ValueError, match=message):
        check(BAD[message] * scale + shift)


@pytest.mark.parametrize("trials", [1, 20])
@pytest.mark.parametrize(
    "store",
    [
        lambda y: y.astype("float32"),
        lambda y: (y + 1e5).astype("float32"),
        lambda y: y.round(3),
        lambda y: y.round(1) * 1e-13,
        np.round,
        np.vectorize(lambda value: float(f"{value:.3g}")),
        lambda y: np.where(noise(*y.shape[::-1]).T > 1.3, np.nan, y.round(2)),
    ],
)
def test_an_average_reference_is_found_however_it_was_stored(store, trials):
    y = 10 * noise(trials, 200, 6)
    y -= y.mean(axis=2, keepdims=True)
    with pytest.raises(ValueError, match="average reference"):
        check(store(y))
    assert check(store(y)[..., :5]) is None


def test_only_coupled_channels_can_be_dependent():
    y = changed((..., 3), lambda y: y[..., 0])
    assert check(y, coupled=[[0, 1], [1, 2], [2, 3]]) is None
    with pytest.raises(ValueError, match="duplicates"):
        check(y, coupled=[[0, 3], [1, 2]])


GOOD = {
    "many short trials": noise(100, 20, 2),
    "one fMRI run": noise(250, 28),
    "correlation of 0.99999": noise(400, 2) @ np.linalg.cholesky([[1, 0.99999], [0.99999, 1]]).T,
    "a huge shared mean": noise(10, 50, 4) + 1e6 * np.sin(np.arange(50))[:, None],
    "counts in two trials": np.random.default_rng(1).poisson(1, (2, 300, 3)),
    "sparse spikes": np.random.default_rng(1).poisson(0.05, (30, 300, 3)),
    "one series of sparse counts": np.random.default_rng(1).poisson(0.2, (2000, 3)),
    "many trials with a shared mean": noise(100, 20, 2) + 9 * noise(20, 2),
    "many trials with a drift": noise(100, 20, 2).cumsum(axis=1) + np.arange(100)[:, None, None],
    "a stretch missing": changed((slice(None), slice(10, 30)), np.nan),
}


@UNITS
@pytest.mark.parametrize("case", GOOD)
def test_legitimate_data_passes(case, scale, shift):
    assert check(GOOD[case] * scale + shift) is None


def test_wide_data_passes_with_a_band_or_with_names():
    assert check(noise(20, 50, 200), coupled=[[i, i + 1] for i in range(199)]) is None
    assert check(noise(100, 10, 30), channels=[f"E{i}" for i in range(30)]) is None


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(12, 40), st.integers(2, 6), st.integers(0, 2**32))
def test_independent_noise_with_gaps_always_passes(trials, length, width, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(trials, length, width)).round(rng.integers(1, 8))
    assert check(np.where(rng.random(y.shape) < 0.1, np.nan, y)) is None


def test_damage_in_a_few_trials_is_only_a_warning():
    with pytest.warns(UserWarning, match="trials 0 and 1 are identical"):
        check(changed(1, lambda y: y[0]))
    with pytest.warns(UserWarning, match=r"2 more pairs.*drop\(trials=\[1, 2, 3, 4, 5, 6, 7\]"):
        check(changed(slice(1, 8), lambda y: y[0]))
    with pytest.warns(UserWarning, match="'ch2' is flat in 3 trial"):
        check(changed((slice(4, 7), slice(None), 2), 0))


def flat_stretch():
    y = noise(300, 3)
    y[100:140, 1], y[20:30] = 0, np.nan
    return y


def apart():
    y = noise(10, 50, 4)
    y[:, ::2, 0] = y[:, 1::2, 3] = np.nan
    return y


DOUBTFUL = {
    r"trials 3 \(counting from 0\) reach": changed((3, 7), 1e8),
    "'ch1' is flat from time 100 to 139": flat_stretch(),
    "'ch2' has only two values": changed((..., 2), lambda y: y[..., 2] > 0),
    "'ch0' and 'ch3' are never present": apart(),
    r"may be swapped.*transpose\(1, 0, 2\)": noise(300, 20, 3).cumsum(axis=0),
}


@UNITS
@pytest.mark.parametrize("message", DOUBTFUL)
def test_doubtful_data_gets_one_warning_in_any_units(message, scale, shift):
    with pytest.warns(UserWarning, match=message) as caught:
        check(DOUBTFUL[message] * scale + shift)
    assert len(caught) == 1


def test_channels_that_are_not_coupled_need_not_overlap():
    assert check(apart(), coupled=[[0, 1], [2, 3]]) is None


@pytest.mark.parametrize("removed", [1, 3])
def test_the_fix_for_singular_data_works_as_it_stands(removed):
    y = noise(20, 200, 8)
    directions = np.linalg.qr(np.c_[np.ones(6), noise(6, 2)])[0][:, :removed]
    y[..., :6] -= y[..., :6] @ directions @ directions.T
    recording = Recording(y.round(3))
    with pytest.raises(ValueError, match=f"at least {removed} of them") as caught:
        check_recording(recording, mean_known=False)
    fixed = eval(str(caught.value).rpartition(": ")[2], {"recording": recording})
    assert len(fixed.channels) == 8 - removed
    assert check_recording(fixed, mean_known=False) is None


def test_levels_are_told_from_smooth_signals():
    from scipy.signal import lfilter

    with pytest.warns(UserWarning, match="look like levels"):
        check(noise(500, 4).cumsum(axis=0))
    assert check(lfilter([1], [1, -0.8], noise(250, 4), axis=0)) is None
    assert check(Recording(noise(300, 4), np.arange(300) / 1000).bandpass("theta").y) is None


def test_a_loud_subject_has_no_outlying_trials():
    y = noise(30, 50, 3)
    y[:6] *= 10
    with pytest.warns(UserWarning, match="trials 0, 1, 2, 3, 4, 5 "):
        check(y)
    recording = Recording(y, metadata={"subject": np.arange(30) // 6})
    assert check_recording(recording, mean_known=False) is None
