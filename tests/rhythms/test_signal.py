"""The analytic signal of a band, and the measures of a coherency."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr import Recording
from stancorr.rhythms.envelopes import envelopes
from stancorr.rhythms.measures import DIRECTED, FORMULAS, coherency, lagged
from stancorr.rhythms.signal import analytic, without_evoked

TIMES = np.arange(600) / 200 - 1


def waves(hertz, lead=0.0):
    return np.cos(2 * np.pi * hertz * TIMES[:, None] + [0, lead])


def pairs(c, count, seed=0):
    b, own = np.random.default_rng(seed).normal(size=(2, count, 2)) @ [1, 1j]
    return c * b + np.sqrt(1 - abs(c) ** 2) * own, b


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(2, 40), st.floats(2, 30), st.floats(-3, 3))
def test_a_wave_at_the_centre_is_its_amplitude_and_phase_whatever_the_drift(low, width, lead):
    y = 3 * waves(low + width / 2, lead) + 1e4 * (1 + TIMES[:, None])
    rhythm = analytic(Recording(y, TIMES), (low, low + width))
    assert np.abs(rhythm.z - 3 * np.exp([0, 1j * lead])).max() < 0.05
    assert rhythm.times[0] >= TIMES[0] + rhythm.reach - 1e-9
    assert np.diff(rhythm.times).max() <= 0.5 / width + 1e-6


@pytest.mark.parametrize(("hertz", "gain"), [(4, 0), (8, 0.5), (13, 0.5), (17, 0), (50, 0)])
def test_the_filter_halves_the_edges_and_stops_the_rest(hertz, gain):
    z = analytic(Recording(waves(hertz), TIMES), (8, 13)).z
    assert np.abs(z) == pytest.approx(gain, abs=0.02)


def test_a_gap_spoils_just_what_the_filter_reaches():
    y = np.random.default_rng(0).normal(size=(2, 600, 2))
    whole = analytic(Recording(y, TIMES), (8, 13))
    y[1, 290:310, 0] = np.nan
    z = analytic(Recording(y, TIMES), (8, 13)).z
    near = np.abs(whole.times[:, None] - TIMES[290:310]).min(axis=1) <= whole.reach + 1e-9
    assert np.isnan(z[1, near, 0]).all() and np.isnan(z).sum() == near.sum()
    np.testing.assert_allclose(z[~np.isnan(z)], whole.z[~np.isnan(z)])

    kept = np.r_[:290, 310:600]
    skipping = analytic(Recording(y[:, kept], TIMES[kept]), (8, 13))
    np.testing.assert_allclose(skipping.z, whole.z[:, ~near])


def test_no_value_draws_on_both_sides_of_a_splice():
    y = np.array([waves(10.5), waves(10.5)])
    y[1, 310:] += 1000
    events = {"trial": [1], "time": [TIMES[310]], "label": ["boundary"]}
    z = analytic(Recording(y, TIMES, events=pd.DataFrame(events)), (8, 13)).z
    assert np.nanmax(np.abs(z - 1)) < 0.01
    assert np.isnan(z).sum(axis=1).tolist() == [[0, 0], [6, 6]]


def test_a_brief_gap_is_bridged_aloud():
    y = waves(10.5)
    y[300, 0] = np.nan
    with pytest.warns(UserWarning, match="1 missing values .* interpolated"):
        assert np.abs(analytic(Recording(y, TIMES), (8, 13)).z - 1).max() < 0.02


def test_a_band_that_cannot_be_held_is_refused():
    recording = Recording(waves(10), TIMES)
    with pytest.raises(ValueError, match="more than 240 samples a second"):
        analytic(recording, (80, 120))
    with pytest.raises(ValueError, match=r"needs 6\.\d+ s .* a trial lasts 3 s"):
        analytic(recording, (0.5, 4))
    y = waves(10)
    y[np.arange(600) % 100 < 10] = np.nan
    with pytest.raises(ValueError, match="no stretch between gaps"):
        analytic(Recording(y, TIMES), (8, 13))


def test_the_evoked_response_goes_and_the_variance_stays():
    z = pairs(0, 60_000)[0].reshape(6, -1, 1)
    groups = np.array(list("aabbbc"))
    left = without_evoked(z + np.array([5, 5, 3j, 3j, 3j, 0])[:, None, None], groups)
    assert np.mean(np.abs(left) ** 2, axis=(1, 2)) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("c", [0.3 + 0.5j, -0.7 - 0.2j, 0.95j])
def test_the_formulas_are_what_the_measures_come_to_in_normal_signals(c):
    a, b = pairs(c, 400_000)
    x = a * b.conj()
    assert coherency(np.stack([a, b], axis=-1))[0, 1] == pytest.approx(c, abs=0.005)
    for name, value in {
        "plv": abs(np.mean(x / abs(x))),
        "pli": np.sign(x.imag).mean(),
        "wpli": x.imag.mean() / abs(x.imag).mean(),
    }.items():
        assert FORMULAS[name](np.array(c)) == pytest.approx(value, abs=0.005)


def test_signs_are_positive_when_a_leads():
    z = analytic(Recording(waves(10, lead=0.5), TIMES), (8, 13)).z[0]
    c = 0.9 * coherency(z)
    for name, formula in FORMULAS.items():
        assert formula(c[1, 0]) > 0
        assert formula(c[0, 1]) == pytest.approx((-1 if name in DIRECTED else 1) * formula(c[1, 0]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.floats(0.1, 10))
def test_no_mixing_of_two_sources_changes_the_lagged_coherence(one, other, gain):
    z = np.stack(pairs(0.2 + 0.5j, 50), axis=-1)
    seen = z * [gain, 1] @ [[1, one], [other, 1]]
    assert lagged(coherency(seen))[0, 1] == pytest.approx(lagged(coherency(z))[0, 1])


def test_leakage_leaves_no_correlation_of_envelopes_and_a_shared_gain_does():
    z = np.stack(pairs(0, 40_000), axis=-1)[None] @ [[1, 0.7], [0.2, 1]]
    assert np.corrcoef(np.abs(z[0]).T)[0, 1] > 0.3
    assert abs(np.corrcoef(envelopes(z)[0].T)[0, 1]) < 0.02
    gain = np.exp(0.5 * np.random.default_rng(1).normal(size=(40_000, 1)))
    assert np.corrcoef(envelopes(z * gain)[0].T)[0, 1] > 0.3
    with pytest.raises(ValueError, match="average reference"):
        envelopes(z - z.mean(axis=-1, keepdims=True))
