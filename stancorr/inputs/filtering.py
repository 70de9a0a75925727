"""Zero-phase filters for trials that may have gaps."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 12.0),
    "alpha": (8.0, 13.0),
    "beta": (20.0, 40.0),
    "gamma": (30.0, 80.0),
}
CUTOFF = 0.8  # of decimation's low-pass, as a share of the new Nyquist frequency


class Passband(NamedTuple):
    """The frequencies that filters have left in a recording, and its sampling rate, in Hz."""

    low: float
    high: float
    rate: float

    @property
    def largest_factor(self) -> int:
        """Of a decimation that keeps them all."""
        return max(1, int(CUTOFF * self.rate / (2 * self.high) + 1e-6))

    def decimated(self, factor: int) -> "Passband":
        cutoff = CUTOFF * self.rate / (2 * factor)
        if self.low > 0 and factor > self.largest_factor:
            warnings.warn(
                f"decimating by {factor} filters away what lies above {cutoff:.3g} Hz, which is "
                f"{'all' if cutoff < self.low else 'part'} of the band of {self.low:g} to "
                f"{self.high:g} Hz; the most that keeps it is {self.largest_factor}",
                stacklevel=2,
            )
        return Passband(min(self.low, cutoff), min(self.high, cutoff), self.rate / factor)

    def within(self, earlier: "Passband | None") -> "Passband":
        if earlier is None:
            return self
        # The rates differ if only one of the filters was told what the times are in.
        low, high = (edge * self.rate / earlier.rate for edge in earlier[:2])
        kept = Passband(max(low, self.low), min(high, self.high), self.rate)
        if kept.high - kept.low < 0.99 * min(self.high - self.low, high - low):
            warnings.warn(
                f"earlier filters left only {low:.3g} to {high:.3g} Hz, which lacks "
                f"{'all' if kept.high <= kept.low else 'part'} of the band of {self.low:g} to "
                f"{self.high:g} Hz; filter the recording as it was read",
                stacklevel=2,
            )
        return kept if kept.low < kept.high else self


def bandpass(
    y: np.ndarray,
    seconds: np.ndarray,
    splices: np.ndarray,
    band: str | tuple[float, float],
    *,
    rate: float | None,
    order: int,
) -> tuple[np.ndarray, Passband]:
    """Band-pass y, of shape (trials, time, channels), along time. See `Recording.bandpass`."""
    from scipy.signal import butter

    low, high = band_edges(band)
    if not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order must be a positive whole number, but is {order!r}")
    ticks, step = clock(seconds)
    if rate is None:
        rate = 1 / step
    elif not 0 < rate < np.inf:
        raise ValueError(f"rate must be positive, but is {rate}")
    if high >= rate / 2:
        raise ValueError(
            f"a band of {describe(band)} needs more than {2 * high:g} samples a second, but the "
            f"recording has {rate:.6g}. If its times are not in seconds, give the sampling rate"
        )
    if ticks[-1] + 1 < rate / low:
        raise ValueError(
            f"the recording lasts {(ticks[-1] + 1) / rate:.3g} s, less than one cycle at "
            f"{low:g} Hz. Filter before cutting a window, or raise the band's lower edge"
        )
    sections = butter(order, (low, high), "bandpass", fs=rate, output="sos")
    y = _filter(
        y,
        ticks,
        splices,
        sections,
        passes_level=False,
        longest_gap=max(2, rate / high / 2),
        shortest_run=rate / low,
        settling=round(6 * rate / min(low, high - low)),
    )
    return y, Passband(low, high, rate)


def decimate(
    y: np.ndarray, times: np.ndarray, splices: np.ndarray, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Low-pass y against aliasing, and return the kept values and their mask."""
    from scipy.signal import butter

    if not isinstance(factor, int | np.integer) or factor < 1:
        raise ValueError(f"the decimation factor must be a whole number from 1, but is {factor!r}")
    if factor == 1:
        return y, np.ones(len(times), dtype=bool)
    ticks, _ = clock(times)
    keep = ticks % factor == 0
    if keep.sum() < 2:
        raise ValueError(f"decimating {len(times)} time points by {factor} leaves fewer than 2")
    smooth = _filter(
        y,
        ticks,
        splices,
        butter(8, CUTOFF / factor, output="sos"),
        passes_level=True,
        longest_gap=factor,
        shortest_run=factor,
        settling=20 * factor,
    )
    return smooth[:, keep], keep


def band_edges(band: str | tuple[float, float]) -> tuple[float, float]:
    """A band's lowest and highest frequency."""
    try:
        low, high = BANDS[band.lower()] if isinstance(band, str) else map(float, band)
    except (KeyError, TypeError, ValueError):
        names = ", ".join(map(describe, BANDS))
        raise ValueError(
            f"the band must be a name or (low, high) in Hz, not {band!r}; the names are for {names}"
        ) from None
    if not 0 < low < high:
        raise ValueError(f"the band needs 0 < low < high, but is ({low:g}, {high:g})")
    return low, high


def describe(band: str | tuple[float, float]) -> str:
    """A band in Hz, with its name: labs differ in what they mean by one."""
    low, high = band_edges(band)
    return f"{low:g} to {high:g} Hz" + (f" ({band.lower()})" if isinstance(band, str) else "")


def clock(times: np.ndarray, purpose: str = "a filter") -> tuple[np.ndarray, float]:
    """The tick of the sampling clock at each time, and the clock's step.

    Times may be rounded, as in a text file, and may skip ticks.
    """
    if len(times) < 2:
        raise ValueError(f"{purpose} needs at least 2 time points")
    steps = np.diff(times)
    single = steps < 1.55 * np.quantile(steps, 0.5, method="lower")
    step = float(steps[single].mean())
    skips = np.where(single, 1, np.rint(steps / step)).astype(np.int64)
    # Drift is measured within each unbroken stretch: a pause need not last whole ticks.
    drift = np.concatenate([[0], np.cumsum(np.where(single, steps / step - 1, 0))])
    if max(np.ptp(part) for part in np.split(drift, np.flatnonzero(~single) + 1)) > 0.75:
        raise ValueError(
            f"{purpose} needs evenly spaced times (gaps are fine), but the steps run from "
            f"{steps.min():.4g} to {steps.max():.4g}. Resample first, or do without"
        )
    return np.concatenate([[0], np.cumsum(skips)]), step


def _filter(
    y: np.ndarray,
    ticks: np.ndarray,
    splices: np.ndarray,
    sections: np.ndarray,
    *,
    passes_level: bool,
    longest_gap: float,
    shortest_run: float,
    settling: int,
) -> np.ndarray:
    """Filter each series forwards and backwards, in runs between its splices and long gaps.

    Lengths are in ticks. A gap up to ``longest_gap`` is bridged for the filter's sake and is
    missing again in the result. A run under ``shortest_run`` cannot be filtered and is dropped.
    """
    from scipy.interpolate import make_interp_spline
    from scipy.signal import sosfiltfilt

    if np.isinf(y).any():
        raise ValueError("cannot filter infinite values; mark bad samples with NaN")
    series = y.transpose(0, 2, 1).reshape(-1, y.shape[1])
    result = np.full(series.shape, np.nan)
    alike = defaultdict(list)
    for row, seen in enumerate(~np.isnan(series)):
        if seen.any():
            alike[seen.tobytes(), splices[row // y.shape[2]].tobytes()].append(row)

    bridged = dropped = 0
    for (pattern, _), rows in alike.items():
        present = np.flatnonzero(np.frombuffer(pattern, dtype=bool))
        stretch = np.cumsum(splices[rows[0] // y.shape[2]])[present]
        broken = (np.diff(ticks[present]) > longest_gap + 1) | (np.diff(stretch) > 0)
        for run in np.split(present, np.flatnonzero(broken) + 1):
            at = ticks[run] - ticks[run[0]]
            length = at[-1] + 1
            if length < shortest_run:
                dropped += len(rows) * len(run)
                continue
            values = series[np.ix_(np.array(rows), run)]
            # Taking the level out first keeps a flat channel exactly flat.
            level = np.median(values, axis=1, keepdims=True)
            values = values - level
            if length > len(run):
                bridged += len(rows) * (length - len(run))
                values = make_interp_spline(at, values, k=1, axis=1)(np.arange(length))
            # SciPy's default, odd padding, pins a band-passed signal to zero at both ends,
            # which a model of the variance would take for a real collapse.
            values = sosfiltfilt(sections, values, padtype="even", padlen=min(settling, length - 1))
            result[np.ix_(np.array(rows), run)] = values[:, at] + passes_level * level

    if dropped and np.isnan(result).all():
        raise ValueError(
            f"no stretch between gaps or splices is long enough to filter: that takes"
            f" {shortest_run:.0f} samples"
        )
    notes = []
    if bridged:
        notes.append(f"{bridged} missing values were interpolated for the filter and stay missing")
    if dropped:
        notes.append(f"{dropped} values in stretches too short to filter are now missing")
    if notes:
        warnings.warn("; ".join(notes), stacklevel=4)
    return result.reshape(y.shape[0], y.shape[2], -1).transpose(0, 2, 1)
