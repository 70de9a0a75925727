"""What a fit will cost, said before it starts."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from stancorr.memory import require_memory
from stancorr.user import stacklevel

if TYPE_CHECKING:
    from .problem import Problem

# A default run of a full factor takes about this many CPU seconds at 20 channels and 300 times. The
# power is fitted from 12 to 32 channels: see full-factor in benchmarks/many_channels.py.
_SECONDS, _CHANNELS, _TIMES, _POWER = 500.0, 20, 300, 2.5
_FEW_CHANNELS, _LONG_WAIT = 12, 600.0
# Stan keeps a value and an adjoint for every intermediate: about this many bytes for each value.
_STAN_BYTES = 600


def full_factor_seconds(channels: int, times: int) -> float:
    """The likely CPU time of a default run with a curve for every pair."""
    return _SECONDS * (channels / _CHANNELS) ** _POWER * times / _TIMES


def full_factor_advice(channels: int, times: int) -> str | None:
    """The likely cost of a curve for every pair, and the way round it. None if it is small."""
    seconds = full_factor_seconds(channels, times)
    if channels <= _FEW_CHANNELS or seconds < _LONG_WAIT:
        return None
    unit, size = next(
        (unit, size)
        for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60))
        if seconds >= 2 * size
    )
    pairs = channels * (channels - 1) // 2
    return (
        f"{channels} channels have {pairs:,} pairs. With a curve for each, at {times:,} times, a "
        f"default run is likely to take {float(f'{seconds / size:.1g}'):,.0f} CPU {unit} or more, "
        f"and {8 * 4000 * times * pairs / 1e9:,.1f} GB for its draws. Pass rank=3, say, to keep "
        "every steady correlation and let them change along 3 spatial patterns, or select fewer "
        "channels."
    )


def warn_if_full_factor_is_slow(channels: int, times: int) -> None:
    """For a model's constructor to call, before any slow work."""
    if advice := full_factor_advice(channels, times):
        warnings.warn(advice, stacklevel=stacklevel())


def working_bytes(values: int, places: int, channels: int) -> float:
    """What one process needs for the rows and their scatter matrices."""
    return 8 * (12 * values + 4 * min(places * channels**2 / 2, values * channels / 16, 5e7))


def check_memory(problem: "Problem", draws: int, workers: int, in_stan: bool = False) -> None:
    """``draws`` counts over all chains."""
    size, places = problem.channels, problem.places
    shown = len(problem.effects.reported) * problem.steps / max(problem.subjects, 1)
    units = 2 * size**2 * len(problem.effects.reported) * (problem.subjects > 0)
    stored = draws * (4 * size**2 + 4 * shown * size + 16 * problem.rank * (shown + size))
    stored += draws * np.clip(60_000, units / 9, units)  # Subjects take turns.
    working = working_bytes(problem.y.size, places, size)
    if in_stan:
        incomplete = int((~problem.seen.all(axis=1)).sum())
        working = _STAN_BYTES * (problem.y.size + incomplete * size**2 / 4)
    advice = "Use fewer draws, cores or channels, or fewer time points (decimate)."
    require_memory(stored, "This fit", advice, per_worker=working, workers=workers)
