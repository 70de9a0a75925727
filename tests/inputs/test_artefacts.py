"""Stray samples and flipped signs are named, and clean data are left in peace."""

import warnings

import numpy as np
import pytest
from lab_files import noise

import stancorr as sc
from stancorr.inputs.reading import for_analysis


@pytest.mark.parametrize("trials", [1, 12])
def test_a_scan_that_starts_before_its_steady_state(trials):
    y = 1000 + 5 * noise(trials, 100, 3)
    y[:, :3] += [[150], [80], [50]]
    with pytest.warns(UserWarning, match=r"first 3 sample.*steady state.*window\(3\)"):
        for_analysis(y)
    with warnings.catch_warnings(action="error"):
        for_analysis(sc.Recording(y).window(3))


def test_a_spike_that_makes_up_a_correlation():
    y = noise(100, 3)
    y[40:42] += 15
    with pytest.warns(UserWarning, match=r"2 sample\(s\) of trial 0, the first at time 40"):
        sc.DynamicModel(y)


def study(correlations, **metadata):
    y = np.concatenate([noise(2, 200, 3, r=r, seed=k) for k, r in enumerate(correlations)])
    labels = {"subject": range(len(correlations)), **metadata}
    return sc.Recording(y, metadata={name: np.repeat(v, 2) for name, v in labels.items()})


def test_signs_that_differ_between_subjects():
    recording = study([0.5, -0.5] * 6, group=["a"] * 6 + ["b"] * 6)
    for analyse in (sc.StudyModel, lambda *given: sc.detect(*given, permutations=20, seed=1)):
        with pytest.warns(UserWarning, match="'ch0', 'ch1' .* negative in 6 of 12.*signs"):
            analyse(recording.window(0, 99), "group + (1 | subject)")


def test_groups_may_differ_in_sign_and_subjects_may_scatter_around_any_mean():
    with warnings.catch_warnings(action="error"):
        for_analysis(study([0.5, -0.5] * 6, group=["a", "b"] * 6))
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for mean in np.linspace(0, 0.6, 100):
            for_analysis(study(np.tanh(rng.normal(mean, 0.25, 10))).window(0, 40))
    assert len(caught) <= 3
