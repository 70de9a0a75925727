"""From the user's units to the model's and back, with any plugged-in mean or sd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.inputs.recording import Recording, format_time
from stancorr.models.distributions import Process
from stancorr.types import Array


@dataclass(frozen=True)
class Units:
    """The model sees (y − centre) / scale at the times (elapsed − start) / duration.

    ``centre`` and ``scale`` have shape (time, channel). They vary in time only if plugged in.
    """

    centre: Array
    scale: Array
    start: float
    duration: float


def choose_units(recording: Recording, mean: Any, sd: Any, standardise: bool) -> Units:
    """``mean`` and ``sd`` are as DynamicModel takes them."""
    y, elapsed = recording.y, recording.elapsed
    if not isinstance(mean, Process):
        centre = _given("mean", mean, recording)
    else:
        centre = np.nanmean(y, axis=(0, 1)) if standardise else np.zeros(y.shape[2])
    if isinstance(sd, Process):
        scale = _root_mean_square(y - centre, (0, 1)) if standardise else np.ones(y.shape[2])
    elif isinstance(sd, str):
        scale = _estimated_sd(recording, sd, None if isinstance(mean, Process) else centre)
    else:
        scale = _given("sd", sd, recording)
        if not (scale > 0).all():
            raise ValueError(f"A given sd must be positive, but its least value is {scale.min()}.")
    start, duration = (elapsed[0], elapsed[-1] - elapsed[0]) if standardise else (0, 1)
    shape = y.shape[1:]
    return Units(
        np.broadcast_to(centre, shape), np.broadcast_to(scale, shape), float(start), float(duration)
    )


def _root_mean_square(values: Array, axis: tuple[int, ...]) -> Array:
    largest = np.nanmax(np.abs(values), axis=(0, 1))  # so that squares neither vanish nor overflow
    return largest * np.sqrt(np.nanmean((values / largest) ** 2, axis=axis))


def _given(name: str, value: Any, recording: Recording) -> Array:
    _, times, channels = recording.y.shape
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be a stancorr.Process, to be inferred, or finite numbers, to be taken "
            f"as known, but is {value!r}."
        )
    if array.shape not in ((), (channels,), (times, channels), (times, 1)):
        raise ValueError(
            f"A given {name} must be one number, one per channel ({channels},), or one per time "
            f"and channel ({times}, {channels}), but has shape {array.shape}."
        )
    return array


def _estimated_sd(recording: Recording, how: str, known_mean: Array | None) -> Array:
    if how not in ("steady", "empirical"):
        raise ValueError(
            f"sd must be a stancorr.Process, numbers, 'steady' or 'empirical', but is {how!r}."
        )
    y = recording.y
    count = np.sum(~np.isnan(y), axis=0)
    if known_mean is not None:
        residuals, freedom = y - known_mean, count
    elif len(y) == 1 and how == "steady":
        return _root_mean_square(y - np.nanmean(y, axis=(0, 1)), (0, 1))
    else:
        residuals = y - np.nansum(y, axis=0) / np.maximum(count, 1)
        freedom = np.maximum(count - 1, 0)
    if how == "steady":
        return _root_mean_square(residuals, (0, 1)) * np.sqrt(count.sum(0) / freedom.sum(0))
    usable = (count >= 3) & (np.nan_to_num(residuals) != 0).any(axis=0)
    if not usable.all():
        n, i = np.argwhere(~usable)[0]
        raise ValueError(
            "sd='empirical' needs 3 or more trials that differ at every time point, but channel "
            f"{recording.channels[i]!r} has {count[n, i]} at time "
            f"{format_time(recording.times[n])}. Use sd='steady', or leave sd to be inferred."
        )
    return _root_mean_square(residuals, (0,)) * np.sqrt(count / freedom)


def restore_units(draws: dict[str, Array], centre: Array, scale: Array, duration: float) -> None:
    """Rescale the draws in place. A mean or sd that was plugged in gets its given values."""
    shape = (*draws["corr"].shape[:-1], scale.shape[-1])
    for name, factor in (("mean", scale), ("sd", scale), ("length_scale", duration)):
        if name in draws:
            draws[name] *= factor
    if "mean" in draws:
        draws["mean"] += centre
    draws.setdefault("mean", np.broadcast_to(centre, shape))
    draws.setdefault("sd", np.broadcast_to(scale, shape))
