import warnings

import numpy as np
import pytest

import stancorr as sc
from benchmarks.calibration import on_offsets
from stancorr.design.cells import gather
from stancorr.geometry.structure import build_structure
from stancorr.gp.spectral import build_basis
from stancorr.models.noise.influence import left_out
from stancorr.models.noise.offsets import offset_shares
from stancorr.models.noise.survey import survey
from stancorr.structures.pairs.covariance import Pairs


def surveyed(y):
    times, none = np.linspace(0, 1, y.shape[1]), np.zeros(len(y), int)
    cells = gather(np.ones(len(y)), np.ones((len(y), 1)), np.zeros((len(y), 0)), none)
    pairs = Pairs(build_structure(["a", "b"], None, None), mean=True, sd=True)
    return survey(y, times, build_basis(times), pairs, cells, none, robust=False, weight=None)


def test_left_out_squares_differ_between_trials_as_the_jackknife_does():
    sizes = np.array([1.0, 2.0, 0.5, 30.0, 1.0, 4.0])
    squares = np.tile(sizes / sizes.mean(), (9, 1)).T
    found = left_out(squares, np.ones(squares.shape, bool), 1.0)[:, 4]
    moved = np.log(sizes.sum() / (sizes.sum() - sizes)) / np.log(6 / 5)
    np.testing.assert_allclose(found - found.mean(), moved - moved.mean())
    assert found.mean() == pytest.approx(1)


@pytest.mark.parametrize("trials", [10, 20])
def test_the_allowance_covers_the_error_of_a_level_under_heavy_tailed_offsets(trials):
    rng, levels, variances = np.random.default_rng(trials), [], []
    for _ in range(160):
        y = on_offsets(rng, trials, 0.4)[:, :16, :2]
        levels.append(np.arctanh(np.corrcoef((y - y.mean(axis=0)).reshape(-1, 2).T)[0, 1]))
        variances.append(surveyed(y)[1][-1, 0] ** 2 / trials)
    a, b = np.triu_indices(len(levels), 1)
    levels, variances = np.array(levels), np.array(variances)
    flagged = abs(levels[a] - levels[b]) > 1.96 * np.sqrt(variances[a] + variances[b])
    assert 0.02 < flagged.mean() < 0.11  # Plain influences, taken as known, give 0.15 to 0.25.


def test_offset_shares_are_those_planted_whatever_the_units_and_the_gaps():
    rng = np.random.default_rng(1)
    y = rng.standard_normal((600, 5, 3)) + [0, 1, 3] * rng.standard_normal((600, 1, 3))
    y[300:] += 50
    y[rng.random(y.shape) < 0.1] = np.nan
    found = offset_shares(y * [1e-200, 1, 1e200], np.arange(600) // 300)
    np.testing.assert_allclose(found, [0, 0.5, 0.9], atol=0.05)


def test_offsets_are_pointed_out_until_they_are_removed():
    recording = sc.Recording(on_offsets(np.random.default_rng(1), 8, 0.0)[:, :30])
    with pytest.warns(UserWarning, match=r"6 of 6 pairs.*recording\.demean\(\)"):
        assert "Offsets between trials" in repr(sc.DynamicModel(recording))
    with warnings.catch_warnings(action="error"):
        assert "Offsets" not in repr(sc.DynamicModel(recording.demean()))


def test_offsets_reach_the_report_of_a_saved_fit(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        model = sc.DynamicModel(on_offsets(np.random.default_rng(1), 8, 0.0), corr="steady")
        model.sample(seed=1, chains=1, tune=5, draws=20, cores=1).save(tmp_path / "fit.nc")
    sc.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    assert "Offsets between trials make up most" in (tmp_path / "report.html").read_text()


def test_a_subjects_own_level_is_no_offset_between_trials():
    rng = np.random.default_rng(2)
    y = rng.standard_normal((12, 20, 2)) + 9 * rng.standard_normal((4, 1, 2)).repeat(3, axis=0)
    recording = sc.Recording(y, metadata={"subject": list("aaabbbcccddd")})
    with warnings.catch_warnings(action="error"):
        sc.StudyModel(recording, "1 + (1 | subject)")
