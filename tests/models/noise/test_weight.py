import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from stancorr import simulate
from stancorr.models.noise import weight as weight_module
from stancorr.models.noise.residuals import (
    _TREND_CORNERS,
    _TREND_RATIOS,
    _moving_sum,
    _trend_basis,
    _trend_shares,
    standardised_residuals,
)


def weight(y, *, times=None, mean_known=False, robust=False):
    times = np.arange(y.shape[1], dtype=float) if times is None else times
    pairs = np.tril_indices(y.shape[2], -1)
    return weight_module.likelihood_weight(
        y, times, pairs=pairs, mean_known=mean_known, robust=robust
    )


def autoregressive(shape, coefficient, seed):
    trials, length, channels = shape
    shocks = np.random.default_rng(seed).standard_normal((trials, length + 100, channels))
    return signal.lfilter([1], [1, -coefficient], shocks, axis=1)[:, 100:]


@pytest.mark.parametrize("trials", [1, 2, 3, 10])
def test_independent_data_lose_nothing(trials):
    found = [weight(simulate.waves("small", trials=trials, seed=seed).y) for seed in range(40)]
    assert np.median(found) == 1
    assert np.mean(found) > 0.96


@pytest.mark.parametrize("trials", [1, 10])
@pytest.mark.parametrize("name", ["constant", "slow", "fast", "boxcar", "stepwise", "state"])
def test_sudden_and_extreme_correlations_are_not_taken_for_dependence(name, trials):
    found = [weight(simulate.structure(name, trials=trials, seed=seed).y) for seed in range(20)]
    assert np.mean(found) > 0.97


def test_gaps_uneven_times_and_unequal_trials_are_not_taken_for_dependence():
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = simulate.waves("small", length=400, trials=(1, 8)[seed % 2], seed=seed)
        keep = rng.random(400) < 0.5
        y = np.where(rng.random(data.y.shape) < 0.1, np.nan, data.y)
        y[:, 100:150] = y[1:, 350:] = y[2:3, :, 0] = np.nan
        found.append(weight(y[:, keep], times=data.times[keep]))
    assert np.mean(found) > 0.96


@pytest.mark.parametrize("trials", [1, 3, 20])
@pytest.mark.parametrize("coefficient", [0.5, 0.9, -0.7])
def test_autoregressive_noise_gets_bartletts_factor(coefficient, trials):
    exact = (1 - coefficient**2) / (1 + coefficient**2)
    seeds = range(100 if trials == 1 else 20)  # One short series gives a noisy estimate.
    found = [weight(autoregressive((trials, 300, 2), coefficient, seed)) for seed in seeds]
    assert np.mean(found) == pytest.approx(exact, rel=0.25)


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize(("coefficient", "length"), [(0.5, 300), (0.7, 300), (0.9, 1500)])
def test_a_moving_mean_in_a_single_series_is_not_taken_for_noise(coefficient, length, size):
    exact = (1 - coefficient**2) / (1 + coefficient**2)
    found = []
    for seed in range(20):
        noise = autoregressive((1, length, 4), coefficient, seed) * np.sqrt(1 - coefficient**2)
        found.append(weight(noise + size * simulate.waves("lfp", length=length, seed=seed).mean))
    assert np.mean(found) == pytest.approx(exact, rel=0.25)


@pytest.mark.parametrize("size", [0, 3, 30])
def test_trend_shares_match_dense_least_squares(size):
    time = np.linspace(0, 1, 60)
    series = autoregressive((1, 60, 1), 0.6, seed=7).ravel() + size * np.sin(9 * time)
    lagged = np.column_stack([series[1:-1], series[:-2], series[2:]])
    basis = _trend_basis(time)[2:, :12]
    terms, k = np.linalg.qr(basis)[0], np.arange(12)

    def deviance(spectrum):
        root = np.linalg.cholesky(np.eye(58) + terms * spectrum @ terms.T)
        white = np.linalg.solve(root, np.column_stack([basis[:, 0], lagged]))
        slopes, (left,), *_ = np.linalg.lstsq(white[:, :3], white[:, 3])
        constant = np.hypot(1 - slopes[1:].sum(), 1 / 58)
        return (
            58 * np.log(left) + 2 * np.log(root.diagonal().prod() * constant) + 2 * spectrum.any()
        )

    spectra = [
        ratio * (k > 0) / (1 + (k / corner) ** 2) ** 3
        for ratio in _TREND_RATIOS
        for corner in _TREND_CORNERS
    ]
    best = min(spectra, key=deviance)
    np.testing.assert_allclose(_trend_shares(lagged, basis), best / (1 + best))


def test_narrow_band_noise_is_followed_past_the_zeros_of_its_autocorrelation():
    sections = signal.butter(4, (20, 40), "bandpass", fs=1000, output="sos")
    power = np.abs(signal.sosfreqz(sections, 4096)[1]) ** 2
    shocks = np.random.default_rng(0).standard_normal((1, 20_000, 2))
    found = weight(signal.sosfilt(sections, shocks, axis=1)[:, 1000:])
    assert found == pytest.approx(power.mean() ** 2 / np.mean(power**2), rel=0.2)


@pytest.mark.parametrize("robust", [False, True])
def test_trials_that_differ_in_correlation_lower_the_weight(robust):
    # The noise is white, so only the spread between trials can show this.
    rng = np.random.default_rng(1)
    y = rng.standard_normal((60, 200, 2))
    rho = rng.choice([-0.25, 0.25], (60, 1))
    y[..., 1] = rho * y[..., 0] + np.sqrt(1 - rho**2) * y[..., 1]
    assert 1 / weight(y, robust=robust) == pytest.approx(1 + 201 * 0.25**2, rel=0.3)


def test_a_large_spread_between_few_trials_is_not_shrunk_away():
    rng = np.random.default_rng(1)
    y = rng.standard_normal((8, 2000, 2))
    rho = np.tile([[-0.3], [0.3]], (4, 1))
    y[..., 1] = rho * y[..., 0] + np.sqrt(1 - rho**2) * y[..., 1]
    assert 1 / weight(y) == pytest.approx(2000 * rho.var(ddof=1), rel=0.2)


def test_heavy_tails_lower_the_weight_unless_the_likelihood_has_them():
    rng = np.random.default_rng(2)
    y = rng.standard_normal((40, 500, 2)) / np.sqrt(rng.chisquare(8, (40, 500, 1)))
    assert 1 / weight(y) == pytest.approx((8 - 2) / (8 - 4), rel=0.2)
    assert weight(y, robust=True) > 0.98


@pytest.mark.parametrize("robust", [False, True])
def test_volatility_clustering_is_left_to_the_sd_process(robust):
    shocks = np.random.default_rng(3).standard_t(6, (1, 5000, 2))
    returns = shocks * np.exp(0.1 * autoregressive((1, 5000, 1), 0.98, seed=4))
    assert weight(returns, robust=robust) > 0.95


def test_lagged_products_match_a_plain_sum():
    values = np.random.default_rng(5).standard_normal((2, 3, 37))
    plain = [(values[..., : 37 - k] * values[..., k:]).sum(axis=(1, 2)) for k in range(19)]
    np.testing.assert_allclose(weight_module._lagged_products(values, 18).T, plain, atol=1e-10)


@pytest.mark.parametrize("reach", [0, 1, 4, 22])
def test_moving_sums_match_plain_ones_after_a_huge_value(reach):
    values = np.random.default_rng(5).random((2, 23))
    values[0, 2] = 1e30
    plain = [values[:, max(t - reach, 0) : t + reach + 1].sum(axis=1) for t in range(23)]
    np.testing.assert_allclose(_moving_sum(values, reach).T, plain)


@pytest.mark.parametrize(("mean_known", "trials"), [(True, 2), (False, 3), (False, 12)])
@pytest.mark.parametrize("robust", [False, True])
def test_variance_ratios_average_one_on_independent_data(mean_known, trials, robust):
    y = np.random.default_rng(6).standard_normal((trials, 243, 600))
    residuals = standardised_residuals(y, np.arange(243.0), mean_known=mean_known)
    ratio, _ = weight_module._trial_inflation(residuals[::2], residuals[1::2], mean_known, robust)
    error = ratio.std(axis=1) / np.sqrt(300)
    assert np.all(np.abs(ratio.mean(axis=1) - 1) < 4 * error + 0.02)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 6), st.integers(1, 70), st.integers(2, 4)),
    missing=st.sampled_from([0, 0.1, 0.6, 0.95]),
    exponent=st.integers(-200, 200),
    mean_known=st.booleans(),
    robust=st.booleans(),
    flat=st.booleans(),
)
@pytest.mark.filterwarnings("error")
def test_weight_is_valid_and_ignores_units_and_order(
    shape, missing, exponent, mean_known, robust, flat
):
    rng = np.random.default_rng(shape)
    y = autoregressive(shape, 0.8, seed=shape)
    if flat:
        y[:, : shape[1] // 2, 0] = 0.0
    y[rng.random(shape) < missing] = np.nan
    options = {"mean_known": mean_known, "robust": robust}
    found = weight(y, **options)
    assert 0 < found <= 1
    changed = (y + (0 if mean_known else 7)) * rng.uniform(1, 9, shape[2]) * 10.0**exponent
    assert weight(changed[..., ::-1], **options) == pytest.approx(found, rel=1e-5)
