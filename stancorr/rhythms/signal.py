"""The analytic signal of a band: a complex number at each time, with its amplitude and phase."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..inputs.filtering import Passband, band_edges, clock, describe
from ..inputs.recording import Recording
from ..user import stacklevel

# The filter lasts this many cycles of the band's width, or of its lower edge if that is slower.
CYCLES = 3
FEWEST_TIMES = 2


class Rhythm(NamedTuple):
    """A band of a recording.

    Attributes
    ----------
    z
        Complex, of shape (trials, time, channels), and NaN where the filter met a gap or a splice.
        The carrier is taken out, so a steady wave at the band's centre is a constant.
    times
        Those of the recording's times that are kept: about two for each 1 / (high − low).
    band
        Its edges in Hz, at which the filter halves the amplitude.
    reach
        The seconds of signal to either side that go into one value.
    """

    z: np.ndarray
    times: np.ndarray
    band: tuple[float, float]
    reach: float


def named_bands(frequencies: Any) -> dict[str, tuple[float, float]]:
    """The edges of one band, or of each in a dict, by name."""
    if not isinstance(frequencies, Mapping):
        return {describe(frequencies): band_edges(frequencies)}
    if not frequencies:
        raise ValueError("frequencies is empty; give a band, such as {'alpha': (8, 13)}")
    return {str(name): band_edges(band) for name, band in frequencies.items()}


def analytic(recording: Recording, frequencies: str | tuple[float, float]) -> Rhythm:
    """Filter to a band, take the analytic signal and thin it. The times are seconds, or dates.

    The filter is finite and nothing is padded, since a mirrored signal has its lags reversed. So
    the result starts late and ends early by the filter's reach. No step looks at any label.
    """
    low, high = band = band_edges(frequencies)
    seconds = recording._seconds
    ticks, step = clock(seconds)
    if high >= 0.5 / step:
        raise ValueError(
            f"a band of {describe(frequencies)} needs more than {2 * high:g} samples a second, but "
            f"the recording has {1 / step:.6g}. Lower the band or, if times are not in seconds, "
            "give the sampling rate when you read the data"
        )
    Passband(low, high, 1 / step).within(recording.passband)  # Warns if a filter has removed it.
    if np.isinf(recording.y).any():
        raise ValueError("cannot filter infinite values; mark bad samples with NaN")
    half = round(CYCLES / min(low, high - low) / step / 2)
    stride = max(1, int(1e-6 + 0.5 / (high - low) / step))
    spare = int(ticks[-1]) - 2 * half
    needs = (
        f"a band of {describe(frequencies)} needs {(2 * half + stride) * step:.3g} s of unbroken "
        "signal"
    )
    fix = "Cut longer trials, or choose a wider or higher band"
    if spare < stride * (FEWEST_TIMES - 1):
        raise ValueError(f"{needs}, but a trial lasts {ticks[-1] * step:.3g} s. {fix}")

    inner = np.arange(half, len(ticks) - half)
    whole = ticks[inner + half] - ticks[inner - half] == 2 * half
    centres = inner[whole & ((ticks[inner] - half - spare % stride // 2) % stride == 0)]
    y = _bridged(recording.y, ticks, longest=max(1, int(0.25 / high / step)))
    taps = _taps(low, high, step * np.arange(-half, half + 1))
    z = np.empty((len(y), len(centres), y.shape[2]), dtype=complex)
    for position, centre in enumerate(centres):
        # Taking the level out first keeps a flat channel exactly zero.
        parts = taps @ (y[:, centre - half : centre + half + 1] - y[:, centre, None])
        z[:, position] = parts[:, 0] + 1j * parts[:, 1]
    z *= np.exp(-1j * np.pi * (low + high) * seconds[centres])[:, None]
    joins = np.cumsum(recording.splices, axis=1)
    z[joins[:, centres + half] > joins[:, centres - half]] = np.nan

    held = np.flatnonzero(~np.isnan(z).all(axis=(0, 2)))
    if len(held) < FEWEST_TIMES:
        raise ValueError(f"{needs}, and no stretch between gaps or splices is so long. {fix}")
    kept = slice(held[0], held[-1] + 1)
    return Rhythm(z[:, kept], recording.times[centres[kept]], band, half * step)


def _taps(low: float, high: float, lags: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of a Hann-windowed sinc that passes (low, high) alone."""
    window = np.hanning(len(lags) + 2)[1:-1]
    shape = window * np.sinc((high - low) * lags)
    taps = 2 * shape / shape.sum() * np.exp(-1j * np.pi * (low + high) * lags)
    # An offset or a drift can be thousands of times the rhythm, so none of it may pass.
    for trend in (np.ones_like(lags), lags):
        taps -= window * trend * (taps @ trend) / (window @ trend**2)
    return np.array([taps.real, taps.imag])


def _bridged(y: np.ndarray, ticks: np.ndarray, longest: int) -> np.ndarray:
    """``y`` with straight lines across its gaps of up to ``longest`` ticks."""
    missing = np.isnan(y)
    if not missing.any():
        return y
    y, count = y.copy(), 0
    for trial, channel in np.argwhere(missing.any(axis=1) & ~missing.all(axis=1)):
        series, gaps = y[trial, :, channel], missing[trial, :, channel]
        seen = ticks[~gaps]
        spans = np.concatenate([[np.inf], np.diff(seen), [np.inf]])
        short = gaps & (spans[np.searchsorted(seen, ticks)] <= longest + 1)
        series[short] = np.interp(ticks[short], seen, series[~gaps])
        count += short.sum()
    if count:
        message = f"{count} missing values in brief gaps were interpolated for the filter"
        warnings.warn(message, stacklevel=stacklevel())
    return y


def without_evoked(z: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """``z`` less the mean over each group's trials, which is the phase-locked response.

    The residuals of n trials are scaled by √(n / (n − 1)), so they keep their variance. A group of
    one trial has no response to take out, and stays. In any other, a value that is alone at its
    time is NaN.
    """
    groups = np.zeros(len(z)) if groups is None else np.asarray(groups)
    result = z.copy()
    for group in np.unique(groups):
        rows = groups == group
        if rows.sum() > 1:
            count = np.sum(~np.isnan(z[rows]), axis=0).astype(float)
            count[count < 2] = np.nan
            with np.errstate(invalid="ignore"):
                mean = np.nansum(z[rows], axis=0) / count
            result[rows] = (z[rows] - mean) * np.sqrt(count / (count - 1))
    return result
