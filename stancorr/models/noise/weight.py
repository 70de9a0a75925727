"""The likelihood weight that keeps bands honest when the noise is not independent.

The model takes every time point of every trial as independent. If the score of a correlation,
summed over a stretch of time, really has τ times the variance that this implies, then raising
the likelihood to the power 1/τ gives the posterior the right width. The residuals' autocorrelation
gives a first figure for τ, and the spread between trials raises it where that falls short.
"""

import numpy as np

from stancorr.spacing import spaced

from .residuals import has_replicates, local_mean, standardised_residuals

_QUANTILE = 0.9  # One weight serves all pairs, so it is set by nearly the worst of them.
_EVIDENCE = 3.0  # Standard errors by which an inflation must stand out before it counts.
_ROBUST_DEGREES = 4.0
_MAX_PAIRS = 400
_BLOCK_VALUES = 100_000


def likelihood_weight(
    y: np.ndarray,
    elapsed: np.ndarray,
    *,
    pairs: tuple[np.ndarray, np.ndarray],
    mean_known: bool,
    robust: bool,
) -> float:
    """Estimate how much of an independent observation each observation is worth.

    Parameters
    ----------
    y
        Shape (trials, time, channels), with NaN for missing values.
    elapsed
        Shape (time,), increasing.
    pairs
        Channel indices (rows, columns) of the correlations that the model estimates.
    mean_known
        Whether ``y`` is already centred.
    robust
        Whether the likelihood is a Student-t, which accounts for heavy tails by itself.

    Returns
    -------
    The weight, in (0, 1].
    """
    residuals = standardised_residuals(y, elapsed, mean_known=mean_known)
    centred = not mean_known and has_replicates(y)
    serial = float(np.quantile(serial_inflation(residuals, centred, robust), _QUANTILE))
    if serial > 1:
        # A local sd that rests on few independent values absorbs some of the slow noise.
        steadier = standardised_residuals(y, elapsed, mean_known=mean_known, stretch=serial)
        serial = float(np.quantile(serial_inflation(steadier, centred, robust), _QUANTILE))
    rows, columns = (np.asarray(index, dtype=int) for index in pairs)
    if len(y) < (2 if mean_known else 3) or rows.size == 0:
        return 1 / serial

    chosen = spaced(rows.size, _MAX_PAIRS)
    blocks = min(chosen.size, 1 + chosen.size * residuals[0].size // _BLOCK_VALUES)
    measured = [
        _trial_inflation(residuals[rows[block]], residuals[columns[block]], mean_known, robust)
        for block in np.array_split(chosen, blocks)
    ]
    ratio, degrees = np.concatenate(measured, axis=-1)
    # The log of a ratio has variance 2 / degrees. An excess over the autocorrelation's figure is
    # shrunk if it is of that order, and kept whole if it is far larger.
    excess = np.log(np.maximum(ratio / serial, 1.0))
    further = np.expm1(excess**3 / (excess**2 + 2 / degrees)) * _belief(ratio, degrees)
    if centred:
        # Taking out the mean across trials mixes them, and hides part of how they differ.
        further *= len(y) / (len(y) - 2)
    inflation = serial * (1 + float(np.quantile(further.max(axis=0), _QUANTILE)))
    return 1 / min(inflation, residuals[0].size)


def serial_inflation(residuals: np.ndarray, centred: bool, robust: bool) -> np.ndarray:
    """Bartlett's factor 1 + 2 Σ acf(k)² for each channel of (channels, trials, time).

    The sum runs to the lag at which it stands highest above its own noise. A missing value
    adds no product, so thinned or broken series get the smaller factor that is right for them.
    ``centred`` says that the mean across trials was taken out, which costs one trial.
    """
    size = residuals.shape[-1]
    lags = min(size // 2, 2000)
    if lags == 0:
        return np.ones(len(residuals))
    seen = np.isfinite(residuals)
    values = np.where(seen, residuals, 0.0)
    if robust:
        values /= np.sqrt(1 + values**2 / _ROBUST_DEGREES)

    products = _lagged_products(values, lags)
    # The variance of each sum of products, if the signs of the residuals are independent.
    noise = np.maximum(_lagged_products(values**2, lags)[:, 1:], 0.0)
    if centred:
        trials = seen.sum(axis=1)
        noise *= (trials.sum(axis=1) / np.maximum(trials - 1, 0).sum(axis=1).clip(1))[:, None]
    count = _lagged_products(seen.astype(float), lags).round()
    scale = 2 * count[:, :1] / np.maximum(count[:, 1:] * products[:, :1] ** 2, 1e-12)
    scale *= count[:, 1:] > 0
    found = np.cumsum(scale * products[:, 1:] ** 2, axis=1)
    chance = np.cumsum(scale * noise, axis=1) + 1e-100
    degrees = chance**2 / (np.cumsum((scale * noise) ** 2, axis=1) + 1e-200)

    # Dependence inflates the noise of the sample acf by τ as well: τ = 1 + found - τ chance.
    best = np.argmax((1 + found) / (1 + chance * (1 + _EVIDENCE * np.sqrt(2 / degrees))), axis=1)
    found, chance, degrees = (part[np.arange(len(best)), best] for part in (found, chance, degrees))
    return 1 + np.maximum(found - chance, 0) / (1 + chance) * _belief(found / chance, degrees)


def _lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    """Σ x(t) x(t + k) over trials and times, for k = 0..lags."""
    needed = values.shape[-1] + lags
    size = min(factor << ((needed - 1) // factor).bit_length() for factor in (1, 3, 5))
    spectrum = np.fft.rfft(values, size)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    return np.fft.irfft(power, size)[:, : lags + 1]


def _trial_inflation(
    first: np.ndarray, second: np.ndarray, mean_known: bool, robust: bool
) -> np.ndarray:
    """Compare the between-trial variance of summed scores with the model's, scale by scale.

    ``first`` and ``second`` are the residuals (pairs, trials, time) of each pair's channels.
    Returns (2, scales, pairs): the variance ratios, and their degrees of freedom.
    """
    seen = np.isfinite(first + second)
    first, second = np.where(seen, first, 0.0), np.where(seen, second, 0.0)
    # With u and v the standardised sum and difference, the score of Fisher's z is
    # (u² - v²) / 2, which is the product p q of two uncorrelated unit-variance residuals.
    u, v = (
        part / np.sqrt(2 * local_mean(part**2, seen) + 1e-20)
        for part in (first + second, first - second)
    )
    p, q = u + v, u - v
    score = p * q
    if robust:
        score /= 1 + (p**2 + q**2) / _ROBUST_DEGREES

    count = seen.sum(axis=1)
    total = score.sum(axis=1)
    centred = (score - (total / np.maximum(count, 1))[:, None]) * seen
    free = np.maximum(count - (1 if mean_known else 2), 0)
    if robust:
        expected = (centred**2).sum(axis=1)
    else:
        # A Gaussian score has variance E[p²] E[q²] + E[pq]². Products across different trials
        # estimate it whether or not the pilot is right, and whatever the tails are.
        across = (p**2).sum(axis=1) * (q**2).sum(axis=1) + total**2 - 2 * (score**2).sum(axis=1)
        # Taking out the mean leaves trials correlated by -1 / (count - 1).
        shared = 0.0 if mean_known else 1 / np.maximum(count - 1, 1) ** 2
        expected = across / np.maximum(count, 1) * (1 - shared) / (1 + shared)
    expected = expected * (free > 0)
    centred *= (free > 0)[:, None]
    overall = np.maximum(expected.sum(axis=1), 1e-12)

    size = score.shape[-1]
    result = []
    windows = 1
    while windows <= size:
        starts = np.arange(windows) * size // windows
        ratio = (np.add.reduceat(centred, starts, axis=2) ** 2).sum(axis=(1, 2)) / overall
        # Satterthwaite's count. The second term is for the score's own excess kurtosis of 6.
        share = np.add.reduceat(expected, starts, axis=1) / overall[:, None]
        trials = np.maximum(np.maximum.reduceat(free, starts, axis=1), 1)
        inverse = (share**2 / trials).sum(axis=1) + 3 / np.maximum(free.sum(axis=1), 1)
        result.append((ratio, 1 / inverse))
        windows *= 3
    return np.swapaxes(result, 0, 1)


def _belief(ratio: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Rise from 0 to 1 as a ratio leaves the range of χ²/degrees, so the weight never jumps."""
    # Wilson and Hilferty: the cube root of χ²/degrees is nearly normal.
    spread = 2 / (9 * degrees)
    evidence = (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)
    return np.clip(evidence - _EVIDENCE, 0.0, 1.0)
