from functools import cache, partial

import numpy as np
import pytest

import stancorr as sc
from benchmarks import calibration


@cache
def coverage(study):
    return {name: np.mean(runs) for name, runs in calibration.coverage(study, 6, seed=77).items()}


@pytest.mark.parametrize(("kind", "lag_one"), [("missing", 0), ("ar-0.9", 0.9), ("20-40-hz", 0.98)])
def test_filtered_noise_keeps_the_true_curves(kind, lag_one):
    case = sc.simulate.waves("small", length=50, trials=2000, seed=1)
    z = (calibration.with_noise(case, kind, np.random.default_rng(2)) - case.mean) / case.sd
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.06)
    np.testing.assert_allclose(z.prod(axis=2).mean(axis=0), case.corr[:, 0], atol=0.1)
    assert np.mean(z[:, 1:, 0] * z[:, :-1, 0]) / z[..., 0].var() == pytest.approx(lag_one, abs=0.02)


@pytest.mark.validate
@pytest.mark.parametrize(
    "study", ["independent", "ar-0.9", "20-40-hz", "missing", "gap", "single-1500"]
)
def test_bands_cover_the_true_correlations_and_are_no_wider_than_that_needs(study):
    assert coverage(study)["corr"] >= 0.9
    # An exact 95% band is 3.9 times as wide as the error of its centre.
    assert coverage(study)["width"] < 6 * coverage(study)["rmse"]


@pytest.mark.validate
def test_bands_miss_without_the_weight():
    plain = partial(sc.DynamicModel, weight=None)
    assert np.mean(calibration.coverage("ar-0.9", 1, seed=77, model=plain)["corr"]) < 0.8


@pytest.mark.validate
def test_bands_widen_over_a_gap_and_still_cover_it():
    assert coverage("gap")["stretch_width"] > 1.5 * coverage("independent")["stretch_width"]
    assert coverage("gap")["stretch"] >= 0.9
    assert coverage("gap")["stretch_width"] < 1


@pytest.mark.validate
def test_a_planted_difference_is_found():
    result = calibration.planted(10, seed=77)
    assert np.mean(result["found"]) >= 0.9
    assert np.mean(result["others"]) <= 0.15


@pytest.mark.validate
def test_random_halves_of_a_real_recording_do_not_differ():
    result = calibration.measure("meg-beta", 10, seed=77, weight="auto")
    assert np.mean(result["cells"]) <= 0.10
    assert np.mean(result["pairs"]) <= 0.15


@pytest.mark.validate
def test_samples_of_trials_on_heavy_tailed_offsets_do_not_differ():
    assert np.mean(calibration.raw_halves("gains-20", 100, seed=77)["cells"]) <= 0.08
