import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import stancorr as sc
from stancorr.models import channel_order as ordering


def check(y, weight=1.0):
    channels = y.shape[2]
    neighbours = (np.arange(1, channels), np.arange(channels - 1))
    ordering.warn_if_correlated_outside(y, [f"c{k}" for k in range(channels)], neighbours, weight)


def chain(channels, band, seed):
    """Channels correlated within a band only, with signs that flip halfway through."""
    shocks = np.random.default_rng(seed).standard_normal((20, 120, channels + band))
    y = sum(shocks[..., shift : shift + channels] for shift in range(band))
    y[:, 60:, ::2] *= -1
    return y


@pytest.mark.parametrize(("channels", "band"), [(5, 2), (100, 2), (30, 4)])
def test_a_shuffled_band_is_put_back_in_order(channels, band):
    shuffle = np.random.default_rng(0).permutation(channels)
    order = sc.order_channels(chain(channels, band, seed=1)[..., shuffle], band=band)
    assert np.all(np.abs(np.diff(shuffle[order])) == 1)


def test_a_good_order_is_kept():
    assert sc.order_channels(chain(12, 2, seed=2)).tolist() == list(range(12))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(size=st.integers(2, 9), band=st.integers(2, 6), seed=st.integers(0, 1000))
def test_no_reversal_improves_the_order(size, band, seed):
    strength = np.tril(np.random.default_rng(seed).random((size, size)), -1)
    strength += strength.T

    def inside(order):
        places = itertools.combinations(range(size), 2)
        return sum(strength[order[i], order[j]] for i, j in places if j - i < band)

    order = ordering._best_order(strength, band).tolist()
    assert sorted(order) == list(range(size))
    rivals = [
        order[:i] + order[i:j][::-1] + order[j:]
        for i, j in itertools.combinations(range(size + 1), 2)
    ]
    assert inside(order) >= max(map(inside, [*rivals, range(size)])) - 1e-8


@pytest.mark.parametrize("band", [1, 2.5, True, None])
def test_a_band_that_holds_no_pair_is_refused(band):
    with pytest.raises(ValueError, match="band must be a whole number of at least 2"):
        sc.order_channels(chain(4, 2, seed=3), band=band)


@pytest.mark.parametrize(("trials", "length"), [(1, 1000), (20, 100)])
@pytest.mark.parametrize("cycles", [0, 1, 3])
def test_correlation_outside_the_band_is_named(cycles, trials, length):
    rng = np.random.default_rng(4)
    y = rng.standard_normal((trials, length, 30))
    rho = 0.7 * np.cos(2 * np.pi * cycles * np.arange(length) / length)
    y[..., 20] = rho * y[..., 3] + np.sqrt(1 - rho**2) * y[..., 20]
    y[rng.random(y.shape) < 0.05] = np.nan
    with pytest.warns(UserWarning, match=r"in 1 of the 406 pairs.*c20 and c3 \(0\.[4-7]"):
        check(y)


@pytest.mark.parametrize("trials", [1, 3, 20])
@pytest.mark.parametrize("noise", ["white", "slow", "band-passed", "shared spikes", "inside"])
def test_no_false_alarm_among_100_channels(noise, trials):
    rng = np.random.default_rng(5)
    y = rng.standard_normal((trials, 400, 100))
    if noise == "slow":
        y = signal.lfilter([1], [1, -0.95], y, axis=1)
    elif noise == "band-passed":
        y = signal.sosfilt(signal.butter(4, (20, 40), "bandpass", fs=400, output="sos"), y, axis=1)
    elif noise == "shared spikes":
        y /= np.sqrt(rng.chisquare(3, (trials, 400, 1)))
    elif noise == "inside":
        y[..., 1:] += y[..., :-1].copy()
    shared_mean = 2 * np.sin(np.arange(200) / 20)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check(y[:, 200:] + shared_mean)
