"""Times, which are numbers or dates."""

import datetime
from typing import Any

import numpy as np

from .names import listing


def format_time(time: Any) -> str:
    """A time for a message."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.10g}"


def as_times(times: Any) -> np.ndarray:
    """A new vector of floats or datetime64[ns]. Durations become seconds, zoned dates UTC."""
    grid = np.array(times)
    if grid.ndim == 2 and 1 in grid.shape:
        grid = grid.ravel()
    if grid.ndim != 1:
        raise ValueError(f"times must be a vector, but has shape {grid.shape}")
    if grid.dtype.kind in "OUS":
        grid = _times_from_objects(grid)
    if grid.dtype.kind == "m":
        grid = grid / np.timedelta64(1, "s")
    if grid.dtype.kind == "M":
        dates = grid.astype("datetime64[ns]")
        if np.any((dates.astype(grid.dtype) != grid) & ~np.isnat(grid)):
            raise ValueError("dates must lie between the years 1678 and 2261; use numbers instead")
        grid = dates
    else:
        grid = grid.astype(float)
    bad = np.flatnonzero(~np.isfinite(grid))
    if bad.size:
        raise ValueError(f"times must be finite, but position {bad[0]} is {grid[bad[0]]}")
    return grid


def _times_from_objects(grid: np.ndarray) -> np.ndarray:
    import pandas as pd

    try:
        return grid.astype(float)
    except (TypeError, ValueError):
        pass
    if isinstance(grid[0], datetime.timedelta):
        return pd.to_timedelta(grid).to_numpy()
    if isinstance(grid[0], pd.Period):
        return pd.PeriodIndex(grid).to_timestamp().to_numpy()
    try:
        return pd.to_datetime(grid, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    except (TypeError, ValueError):
        raise ValueError(
            f"times must be numbers or dates (as text, like 2024-01-31), but begins with "
            f"{listing(grid[:3].tolist())}"
        ) from None


def as_bound(value: Any, dated: bool, *, end: bool) -> Any:
    """An end of a window. At its ``end``, a year, month or day stands for its last moment."""
    try:
        if not dated:
            return float(value)
        if isinstance(value, str | datetime.date) and not isinstance(value, datetime.datetime):
            period = np.datetime64(value)
            if end and np.datetime_data(period.dtype)[0] in ("Y", "M", "D"):
                return (period + 1).astype("datetime64[ns]") - np.timedelta64(1, "ns")
            value = period
        moment = as_times([value])[0]
        if isinstance(moment, np.datetime64):
            return moment
    except (TypeError, ValueError):
        pass
    wanted = "dates, such as '2024-01-31'" if dated else "numbers"
    raise ValueError(f"the window's ends must be {wanted}, like the times, but one is {value!r}")
