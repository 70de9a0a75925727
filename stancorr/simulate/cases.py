"""The standard simulated cases. Channels are counted from 1 in the formulas."""

from collections.abc import Callable

import numpy as np

from stancorr.types import Array

from .simulation import Simulation, check_count, from_curves, lower_pairs

# (channels, length, trials)
_WAVES = {"small": (2, 200, 10), "lfp": (4, 300, 20), "wide": (10, 100, 20)}
STRUCTURES = ("null", "constant", "slow", "fast", "boxcar", "stepwise", "state")


def waves(
    case: str = "lfp",
    *,
    channels: int | None = None,
    length: int | None = None,
    trials: int | None = None,
    seed: int | None = None,
) -> Simulation:
    """Smooth random means, sds and correlations, at times n/N.

    A wave is sin(2π f t + φ) with its own f ~ U(1, 2) and φ ~ U(0, 6). Each mean is a wave and
    each log sd is 0.4 times one. Row i of the correlation's Cholesky factor is the normalised
    vector (0.9 w_1/√(i-1), ..., 0.9 w_(i-1)/√(i-1), 1) of waves w.

    Parameters
    ----------
    case
        Sets (channels, length, trials): "small" (2, 200, 10), "lfp" (4, 300, 20) or
        "wide" (10, 100, 20).
    channels, length, trials
        Override the case's sizes. For one seed the curves depend on ``channels`` alone.
    """
    if case not in _WAVES:
        raise ValueError(f"case must be one of {', '.join(_WAVES)}, but is {case!r}.")
    given = (channels, length, trials)
    channels, length, trials = (
        usual if size is None else size for size, usual in zip(given, _WAVES[case], strict=True)
    )
    return _waves(channels, length, trials, gain=0.9, seed=seed)


def swing(
    *, channels: int = 4, length: int = 300, trials: int = 20, seed: int | None = None
) -> Simulation:
    """`waves` with 4 in place of 0.9, so that correlations swing between ±4/√17 = ±0.97."""
    return _waves(channels, length, trials, gain=4.0, seed=seed)


def periodic(
    *, channels: int = 2, length: int = 200, trials: int = 10, seed: int | None = None
) -> Simulation:
    """The periodic example of Lan et al. (section 4.2), on (0, 2).

    μ_i = sin(iπt/D) and Σ = LL' ∘ S, where L_ij = (-1)^(i+j) sin(iπt/D) cos(jπt/D) for j ≤ i and
    S_ij = 1/(|i - j| + 1).
    """
    _check_sizes(channels, length)
    i = np.arange(1, channels + 1)

    def factor(times: Array) -> Array:
        angle = np.pi * np.outer(times, i) / channels
        sign = (-1.0) ** i
        return np.tril((sign * np.sin(angle))[:, :, None] * (sign * np.cos(angle))[:, None, :])

    times = _grid(2.0, length, lambda t: np.linalg.norm(factor(t), axis=2))
    sd = np.linalg.norm(factor(times), axis=2)
    corr = _gram(factor(times)) / (np.abs(i[:, None] - i) + 1)
    mean = np.sin(np.pi * np.outer(times, i) / channels)
    return from_curves(times, lower_pairs(corr), mean=mean, sd=sd, trials=trials, seed=seed)


def contrast(*, length: int = 200, trials: int = 10, seed: int | None = None) -> Simulation:
    """Two channels whose mean and correlation change faster than their sd, on (0, 2).

    μ_i = C(2πit), σ_i = |sin(πit/2)| and ρ = -S(4πt)/2, with the Clausen functions
    C(x) = Σ cos(kx)/k⁴ and S(x) = Σ sin(kx)/k². After Lan et al. (section 4.2.2).
    """
    _check_sizes(2, length)
    i = np.arange(1, 3)

    def sd(times: Array) -> Array:
        return np.abs(np.sin(np.pi * np.outer(times, i) / 2))

    times = _grid(2.0, length, sd)
    mean = _clausen(np.cos, 4, 2 * np.pi * np.outer(times, i))
    corr = -0.5 * _clausen(np.sin, 2, 4 * np.pi * times)
    return from_curves(times, corr, mean=mean, sd=sd(times), trials=trials, seed=seed)


def clausen(
    *, channels: int = 10, length: int = 100, trials: int = 20, seed: int | None = None
) -> Simulation:
    """The many-channel version of `contrast`, on (0, 1). After Lan et al. (section E.2).

    μ_i = C(8πit/D), σ_i = |sin(2πit/D)| and ρ_ij = (-1)^(i+j) S(4πdt/D)/d with d = |i - j| + 1.
    """
    _check_sizes(channels, length)
    i = np.arange(1, channels + 1)

    def sd(times: Array) -> Array:
        return np.abs(np.sin(2 * np.pi * np.outer(times, i) / channels))

    times = _grid(1.0, length, sd)
    mean = _clausen(np.cos, 4, 8 * np.pi * np.outer(times, i) / channels)
    by_lag = (-1.0) ** (i - 1) * _clausen(np.sin, 2, 4 * np.pi * np.outer(times, i) / channels) / i
    rows, cols = np.tril_indices(channels, -1)
    corr = by_lag[:, rows - cols]
    return from_curves(times, corr, mean=mean, sd=sd(times), trials=trials, seed=seed)


def sparse(
    *, channels: int = 100, length: int = 100, trials: int = 100, seed: int | None = None
) -> Simulation:
    """Mean 0, sd 1, and only the first and the last two channels correlated, on (0, 1).

    After Lan et al. (section 4.2.3): `periodic`, keeping only entries i - 1 and i of rows i = 2
    and i = D of L. So ρ_(i-1,i) = -cos((i-1)a) / (2 √(cos²((i-1)a) + cos²(ia))) with a = πt/D.
    For large D the first pair stays near -0.35, and the last flips from -0.35 to 0.35 at t = ½.
    """
    check_count("channels", channels, 4)
    check_count("length", length, 2)
    times = (np.arange(length) + 0.5) / length
    corr = np.zeros((length, channels * (channels - 1) // 2))
    for pair, i in [(0, 2), (-1, channels)]:
        left, own = (np.cos(j * np.pi * times / channels) for j in (i - 1, i))
        corr[:, pair] = -0.5 * left / np.hypot(left, own)
    return from_curves(times, corr, trials=trials, seed=seed)


def structure(
    name: str, *, length: int = 400, trials: int = 1, seed: int | None = None
) -> Simulation:
    """One of the seven two-channel test curves of Kampman's FCEst-benchmarking.

    Means are 0, sds are 1 and times are 0, ..., N - 1.

    Parameters
    ----------
    name
        "null" (0), "constant" (0.8), "slow" and "fast" (one and three periods of a sine, held
        within ±0.999), "boxcar" (blocks of 0.8 through a haemodynamic response), "stepwise"
        (0.999, 0, -0.999) or "state" (0.2 and 0.6 in turn, for uneven spells).
    """
    if name not in STRUCTURES:
        raise ValueError(f"name must be one of {', '.join(STRUCTURES)}, but is {name!r}.")
    check_count("length", length, 7)
    n = np.arange(length)
    if name in ("null", "constant"):
        corr = np.full(length, 0.0 if name == "null" else 0.8)
    elif name in ("slow", "fast"):
        periods = 1 if name == "slow" else 3
        corr = np.clip(np.sin(2 * np.pi * periods * n / length), -0.999, 0.999)
    elif name == "boxcar":
        blocks = np.minimum(n // (length // 7), 6) % 2
        response = np.convolve(blocks, n**8.6 * np.exp(-n / 0.547))[:length]
        corr = 0.8 * response / response.max()
    elif name == "stepwise":
        corr = 0.999 * ((n < length // 3) * 1.0 - (n >= length - length // 3))
    else:
        ends = np.cumsum([5, 15, 10, 25, 20, 5, 15, 30, 10, 25, 20, 20]) * length / 200
        corr = np.where(np.searchsorted(ends, n, side="right") % 2, 0.6, 0.2)
    return from_curves(n, corr, trials=trials, seed=seed)


def _waves(channels: int, length: int, trials: int, *, gain: float, seed: int | None) -> Simulation:
    _check_sizes(channels, length)
    rng = np.random.default_rng(seed)
    times = np.arange(length) / length

    def draw(count: int) -> Array:
        frequency, phase = rng.uniform(1, 2, count), rng.uniform(0, 6, count)
        return np.sin(2 * np.pi * np.outer(times, frequency) + phase)

    mean, sd = draw(channels), np.exp(0.4 * draw(channels))
    rows, cols = np.tril_indices(channels, -1)
    factor = np.tile(np.eye(channels), (length, 1, 1))
    factor[:, rows, cols] = gain * draw(rows.size) / np.sqrt(rows)
    return from_curves(times, lower_pairs(_gram(factor)), mean=mean, sd=sd, trials=trials, seed=rng)


def _check_sizes(channels: int, length: int) -> None:
    check_count("channels", channels, 2)
    check_count("length", length, 2)


def _gram(factor: Array) -> Array:
    """The correlation matrices of LL', for L of shape (time, D, D)."""
    unit = factor / np.linalg.norm(factor, axis=2, keepdims=True)
    return unit @ unit.transpose(0, 2, 1)


def _grid(end: float, length: int, sd: Callable[[Array], Array]) -> Array:
    """An even grid on (0, end) at which no sd vanishes.

    Cell midpoints, unless one of them is a zero of an sd (t = 0.625 for `clausen` at its usual
    size). The zeros are rational, so an irrational offset misses them all.
    """
    times = end * (np.arange(length) + 0.5) / length
    if sd(times).min() < 1e-9:
        times = end * (np.arange(length) + np.sqrt(0.125)) / length
    return times


def _clausen(wave: Callable[[Array], Array], power: int, x: Array) -> Array:
    total = np.zeros_like(x)
    for k in range(1, 1001):
        total += wave(k * x) / k**power
    return total
