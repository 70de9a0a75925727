import numpy as np
import pandas as pd
import pytest
from synthetic_fit import fit_of

import stancorr as sc
from stancorr.results.timing import features


def against_zero(corr, times, **options):
    """A comparison whose difference has the draws ``corr`` (chain, draw, time, pair)."""
    size = round((1 + np.sqrt(1 + 8 * corr.shape[-1])) / 2)
    names, sd = [f"c{k}" for k in range(size)], np.broadcast_to(1.0, (*corr.shape[:3], size))
    fits = [
        fit_of({"corr": draws, "sd": sd}, times, names, np.tril_indices(size, -1))
        for draws in (corr, np.zeros_like(corr))
    ]
    return sc.compare(*fits, **options)


def test_the_onset_is_the_last_rise_through_half_the_peak():
    curve = np.array([0, 0.9, 0.1, 0.3, 0.7, 1.0, 0.2])
    assert features(curve, np.array([0, 1, 2, 3, 5, 6, 7.0])) == pytest.approx([4, 6, 1])


@pytest.mark.parametrize("dated", [False, True])
def test_dips_early_differences_and_unclear_pairs(dated):
    shapes = np.zeros((9, 3))
    shapes[:, 0] = [0, 0.1, 0, -0.1, -0.3, -0.4, -0.1, 0, 0]
    shapes[:, 1] = [0.3, 0.3, 0.4, 0.3, 0, 0, 0, 0, 0]
    corr = shapes + 0.001 * np.random.default_rng(0).normal(size=(2, 200, 9, 3))
    times = pd.date_range("2020-01-01", periods=9).values if dated else np.arange(9.0)
    table = against_zero(corr, times).timing()
    assert list(table)[:6] == ["a", "b", "clear", "onset", "onset_lower", "onset_upper"]
    assert table.clear.tolist() == [True, True, False] and table.iloc[2, 3:].isna().all()
    unit = np.timedelta64(1, "D") if dated else 1
    assert (table.onset[0] - times[0]) / unit == pytest.approx(3.5, abs=0.01)
    assert table.peak_time[:2].tolist() == list(times[[5, 2]]) and pd.isna(table.onset_upper[1])
    assert table.peak[:2].values == pytest.approx([-0.4, 0.4], abs=0.001)
    assert table.peak_lower[0] < table.peak[0] < table.peak_upper[0]


def test_intervals_cover_the_truth_at_their_rate():
    """Curves from a Gaussian process are seen in noise, and the exact posterior is drawn from."""
    rng, times, pairs, noise = np.random.default_rng(1), np.linspace(0, 1, 50), 435, 0.08
    centre = 0.3 * np.exp(-(((times - 0.55) / 0.15) ** 2))
    prior = 0.08**2 * np.exp(-0.5 * ((times[:, None] - times) / 0.08) ** 2)
    gain = prior @ np.linalg.inv(prior + noise**2 * np.eye(50))
    truth = rng.multivariate_normal(centre, prior, pairs, method="eigh")
    means = centre + (truth + noise * rng.normal(size=truth.shape) - centre) @ gain.T
    draws = means + rng.multivariate_normal(0 * centre, prior - gain @ prior, (400, pairs))
    signs = rng.choice([-1, 1], pairs)
    table = against_zero(draws.swapaxes(1, 2)[None] * signs, times, prob=0.9).timing()
    assert table.clear.mean() > 0.95
    onset, peak_time, peak = features(truth, times)
    error = 3 * np.sqrt(0.9 * 0.1 / pairs)
    for name, true in {"onset": onset, "peak_time": peak_time, "peak": signs * peak}.items():
        lower, upper = (table[f"{name}_{end}"].fillna(-np.inf) for end in ("lower", "upper"))
        closed, open_ = (lower <= true) & (true <= upper), (lower < true) & (true < upper)
        # Peak times lie on the grid, so the ends of their intervals hold some of the mass.
        assert open_[table.clear].mean() - error < 0.9 < closed[table.clear].mean() + error
