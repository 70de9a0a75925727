"""A quick pilot fit of the mean and sd, whose residuals show what the noise is like."""

import numpy as np

_PILOT_VALUES = 60  # A local variance or correlation rests on about this many values.
_MAX_COSINES = 40
_LAG_PENALTY = 12.0  # In deviance: two useless lags gain this much once in 400 times.
# Candidate spectra of a trend: its ratio to the noise, and the term at which it starts to fall.
_TREND_RATIOS = np.r_[0, 2.0 ** np.arange(30)]
_TREND_CORNERS = 2.0 ** np.arange(0, 4.5, 0.5)


def standardised_residuals(
    y: np.ndarray, elapsed: np.ndarray, *, mean_known: bool, stretch: float = 1.0
) -> np.ndarray:
    """Subtract a local mean and divide by a local sd.

    Parameters
    ----------
    y
        Shape (trials, time, channels), with NaN for missing values.
    elapsed
        Shape (time,), increasing.
    mean_known
        Whether ``y`` is already centred.
    stretch
        A factor on the length of the window for the sd.

    Returns
    -------
    Shape (channels, trials, time), with NaN where a value is missing or says nothing about
    the noise, as on a flat stretch.
    """
    values = np.array(np.moveaxis(y, 2, 0), dtype=float, order="C")
    seen = np.isfinite(values)
    values[~seen] = 0.0
    largest = np.abs(values).max(axis=(1, 2), keepdims=True)
    values /= np.where(largest > 0, largest, 1.0)

    if not mean_known and has_replicates(y):
        # The mean across trials is unbiased however fast the true mean moves.
        count = seen.sum(axis=1, keepdims=True)
        values -= values.sum(axis=1, keepdims=True) / np.maximum(count, 1)
        values *= np.sqrt(count / np.maximum(count - 1, 1))
        seen &= count > 1
        values *= seen
    elif not mean_known:
        basis = _trend_basis(elapsed)
        for channel, mask in zip(values, seen, strict=True):
            channel[mask] = _detrend(channel[mask], basis[np.nonzero(mask)[1]])

    variance = local_mean(values**2, seen, stretch)
    seen &= variance > 1e-26
    return np.where(seen, values / np.sqrt(np.maximum(variance, 1e-26)), np.nan)


def has_replicates(y: np.ndarray) -> bool:
    """Whether most observed values share their time and channel with another trial's."""
    count = np.isfinite(y).sum(axis=0)
    return bool(count[count > 1].sum() > count[count == 1].sum())


def local_mean(values: np.ndarray, seen: np.ndarray, stretch: float = 1.0) -> np.ndarray:
    """Average over trials and a moving window: (..., trials, time) to (..., 1, time).

    ``values`` must be zero where ``seen`` is false.
    """
    count = seen.sum(axis=-2, keepdims=True)
    reach = _reach(count, stretch)
    total = _moving_sum(values.sum(axis=-2, keepdims=True), reach)
    return total / np.maximum(_moving_sum(count, reach), 1)


def local_share(values: np.ndarray, seen: np.ndarray, stretch: float) -> np.ndarray:
    """Each trial's share (trial, time) of `local_mean`, for values that are not negative."""
    own = _moving_sum(values, _reach(seen.sum(axis=0), stretch))
    return own / (own.sum(axis=0) + 1e-300)


def _reach(count: np.ndarray, stretch: float) -> int:
    per_time = max(count.sum() / max(np.count_nonzero(count), 1), 1.0)
    return min(int(np.ceil(stretch * _PILOT_VALUES / per_time / 2)), count.shape[-1] - 1)


def _moving_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sum along the last axis from ``reach`` places before each to ``reach`` places after."""
    # Each window is the tail of one block plus the head of the next. In a difference of running
    # sums, one huge value would swamp all later ones.
    *lead, size = values.shape
    width = 2 * reach + 1
    flat = np.zeros((*lead, (size // width + 2) * width))
    flat[..., reach : reach + size] = values
    blocks = flat.reshape(*lead, -1, width)
    total = blocks[..., :-1, ::-1].cumsum(axis=-1)[..., ::-1]
    total[..., 1:] += blocks[..., 1:, :-1].cumsum(axis=-1)
    return total.reshape(*lead, -1)[..., :size]


def _trend_basis(elapsed: np.ndarray) -> np.ndarray:
    """Smooth functions of time, slowest first. The powers free the slopes at both ends."""
    time = (elapsed - elapsed[0]) / ((elapsed[-1] - elapsed[0]) or 1.0)
    cosines = np.cos(np.pi * np.outer(time, np.arange(1, _MAX_COSINES + 1)))
    return np.column_stack([np.vander(time, 3, increasing=True), cosines])


def _detrend(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove a smooth mean from one series, but leave its autocorrelated noise in place.

    Either can mimic the other. If some trend leaves white noise, AIC sets its number of terms.
    If the two previous values still predict the next one, the noise is autocorrelated. Terms
    that clearly explain what autoregression cannot (by BIC) then go whole, and others in part.
    """
    if series.size < 16:
        return series - series.mean() if series.size else series
    series = series - series.mean()
    basis = basis[:, : max(series.size // 8, min(series.size // 4, 12))]
    previous = np.column_stack([series[1:-1], series[:-2]])
    white = _nested_deviances(basis[2:], series[2:])
    dependent = _nested_deviances(np.hstack([previous, basis[2:]]), series[2:])[2:]
    terms = np.arange(white.size)
    if np.min(white + 2 * terms) < np.min(dependent + 2 * terms) + _LAG_PENALTY:
        share = np.ones(np.argmin(white + 2 * terms) + 1)
    else:
        share = _trend_shares(np.column_stack([previous, series[2:]]), basis[2:])
        share[: np.argmin(dependent + np.log(series.size) * terms) + 1] = 1.0
    basis = np.linalg.qr(basis[:, : share.size])[0]

    residual = series - basis @ (share * (series @ basis))
    # Refit by precision, or the error made on a loud stretch would dominate a quiet one.
    variance = local_mean(residual[None] ** 2, np.ones((1, series.size), dtype=bool))[0]
    root = 1 / np.sqrt(variance + 1e-8 * variance.mean() + 1e-300)
    return series - basis @ (share * np.linalg.lstsq(basis * root[:, None], series * root)[0])


def _trend_shares(lagged: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The share of each orthogonalised term that is trend, under AR(2) noise.

    ``lagged`` holds the two previous values and the current one. After the constant, term k has
    g(k) times the noise's variance, where g is a Matérn 5/2 spectrum. The one with the least
    marginal deviance, n log(residual) + Σ log(1 + g), gives the shares g / (1 + g).
    """
    terms = np.arange(basis.shape[1])
    decay = (1 + (terms / _TREND_CORNERS[:, None]) ** 2) ** -3 * (terms > 0)
    ratios = np.multiply.outer(_TREND_RATIOS, decay).reshape(-1, terms.size)
    shares = ratios / (1 + ratios)

    lagged = lagged - lagged.mean(axis=0)
    loadings = np.linalg.qr(basis)[0].T @ lagged
    total = lagged.T @ lagged
    left = total + 1e-12 * np.trace(total) * np.eye(3) - (shares[:, None] * loadings.T) @ loadings
    slopes = np.linalg.solve(left[:, :2, :2], left[:, :2, 2:])[..., 0]
    residual = left[:, 2, 2] - (slopes * left[:, 2, :2]).sum(axis=1)
    deviance = len(lagged) * np.log(residual) + np.log1p(ratios).sum(axis=1)
    # Integrating the constant out lessens the bias towards weak autocorrelation.
    deviance += np.log((1 - slopes.sum(axis=1)) ** 2 + len(lagged) ** -2.0)
    # As in AIC, a trend pays for its fitted size.
    return shares[np.argmin(deviance + 2 * ratios.any(axis=1))]


def _nested_deviances(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """n log(residual sum of squares) of the regressions on the first 1, 2, ... columns."""
    # The last column of R holds what each term explains, and then what none does.
    explained = np.asarray(np.linalg.qr(np.column_stack([design, response]), mode="r"))[:, -1] ** 2
    return response.size * np.log(np.cumsum(explained[::-1])[::-1][1:] + 1e-300)
