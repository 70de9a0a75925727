import numpy as np
import pandas as pd
import pytest
from scipy import stats
from synthetic_fit import fit_of, make_fit, static_fit

import stancorr as sc
from stancorr.results import summaries as cells

TIMES = np.arange(20.0)
SPREAD = 0.05


def white(seed=1, centre=0.0, samples=(4, 1000)):
    """Independent normal cells, for which every band is known exactly."""
    corr = centre + SPREAD * np.random.default_rng(seed).normal(size=(*samples, 20, 3))
    posterior = {"corr": corr, "sd": np.broadcast_to(1.0, corr.shape)}
    return fit_of(posterior, TIMES, ["x", "y", "z"], np.tril_indices(3, -1), seed=seed)


@pytest.mark.parametrize(
    "other",
    [lambda fit: fit, lambda _: white(1), lambda _: white(2), lambda _: white(1, samples=(3, 900))],
    ids=["same fit", "same seed", "other seed", "other length"],
)
def test_bands_and_noise_are_those_of_independent_fits(other):
    fit = white()
    result, sd = sc.compare(fit, other(fit)), SPREAD * np.sqrt(2)
    pointwise, joint = result.difference(), result.difference(simultaneous=True)
    assert list(pointwise) == ["time", "a", "b", "mean", "lower", "upper"]
    for table, each in ((pointwise, 0.95), (joint, 0.95 ** (1 / 20))):
        half_width = (table.upper - table.lower).mean() / 2
        assert half_width == pytest.approx(sd * stats.norm.ppf((1 + each) / 2), rel=0.025)
    distance, noise = result.frobenius(), stats.chi(3, scale=sd * np.sqrt(2))
    assert distance.noise_upper.mean() == pytest.approx(noise.ppf(0.95), rel=0.015)
    assert distance.noise_mean.mean() == pytest.approx(noise.mean(), rel=0.015)
    assert result.intervals().empty and "0 of 3 pairs" in repr(result)


def test_intervals_find_planted_differences():
    centre = np.zeros((20, 3))
    centre[:3, 1], centre[3:5, 1], centre[19, 2], centre[10, 0] = [0.4, 0.5, 0.4], -0.4, 0.4, 0.17
    centre[4, 1] = -0.5
    first, second = white(centre=centre), white()
    result = sc.compare(first, second)
    found = result.intervals()
    assert found.iloc[:, :5].values.tolist() == [
        ["z", "x", 0, 2, 1],
        ["z", "x", 3, 4, 4],
        ["z", "y", 19, 19, 19],
    ]
    np.testing.assert_allclose(found.peak, [0.5, -0.5, 0.4])
    assert len(result.intervals(simultaneous=False)) == 4
    gap = first.correlation_matrix() - second.correlation_matrix()
    np.testing.assert_allclose(result.frobenius().distance, np.linalg.norm(gap, axis=(1, 2)))


def test_order_of_fits_channels_and_blocks_is_immaterial(monkeypatch):
    first, second = make_fit(4, seed=1), make_fit(4, seed=2, shift=0.3, samples=(3, 11))
    expected = sc.compare(first, second).difference(simultaneous=True)
    swapped = sc.compare(second, first).difference(simultaneous=True)
    np.testing.assert_allclose(swapped[["mean", "lower"]], -expected[["mean", "upper"]])
    rows, cols = np.tril_indices(4, -1)
    backwards = second.correlation_matrix(draws=True).values[..., ::-1, ::-1][..., rows, cols]
    posterior = {"corr": backwards, "sd": second.idata.posterior["sd"].values}
    reordered = fit_of(posterior, second.times + 1e-9, second.channels[::-1], (rows, cols))
    monkeypatch.setattr(cells, "_BLOCK_VALUES", 800)
    result = sc.compare(first, reordered).difference(simultaneous=True)
    pd.testing.assert_frame_equal(result, expected)


def test_an_unconverged_fit_is_named():
    assert "NOT" not in repr(sc.compare(white(), white()))
    assert repr(sc.compare(white(), white(samples=(2, 20)))).endswith("(NOT converged: B)")


def test_dates():
    dates = pd.date_range("2020-01-01", periods=7).values
    found = sc.compare(make_fit(2, dates, shift=1.0), make_fit(2, dates)).intervals()
    assert (found.start[0], found.end[0]) == (dates[0], dates[-1])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (make_fit(["c0", "c1", "Fz"]), "different channels.*'Fz'"),
        (make_fit(times=8), "different times: 7 from 0.0 to 1.0 against 8"),
        (make_fit(times=np.linspace(0, 1.01, 7)), "different times: point 1"),
        (make_fit(times=pd.date_range("2020", periods=7).values), "different times"),
        (make_fit(band=2), r"different pairs.*\('c0', 'c2'\)"),
        (static_fit(corr=np.zeros((1, 4, 3))), "DynamicModel.sample, not a Fit"),
    ],
)
def test_mismatches_are_named(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.compare(make_fit(), other)
