"""Check the observations of a static model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording, default_channels, label
from stancorr.types import Array


def read_observations(y: Any, channels: Sequence[str] | None) -> tuple[Array, tuple[str, ...]]:
    """A private (observations, channels) array, and its channels' names."""
    try:
        if np.iscomplexobj(y):
            raise TypeError("it is complex")
        values: Array = np.ma.filled(np.ma.array(y, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be a table of real numbers: {error}") from None
    if values.ndim != 2 or values.shape[1] < 2:
        hint = " For trials over time, use DynamicModel." if values.ndim == 3 else ""
        raise ValueError(
            "y must have shape (observations, channels), with at least 2 channels, but has shape "
            f"{values.shape}.{hint}"
        )
    count, size = values.shape
    given = getattr(y, "columns", None) if channels is None else channels
    names = default_channels(size) if given is None else tuple(map(label, given))
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"y has {size} channels, which need {size} different names, not {names}.")
    if (bad := ~np.isfinite(values)).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"y has {bad.sum()} missing or infinite value(s), the first in row {row} of channel "
            f"{names[column]!r}. StaticModel needs complete rows: drop the others."
        )
    if count > size:
        check_recording(Recording(values[None], channels=names), mean_known=False)
    elif count > 1:
        if (flat := np.ptp(values, axis=0) == 0).any():
            raise ValueError(f"Channel {names[flat.argmax()]!r} is constant; leave it out.")
        if given is None and count < size:
            warnings.warn(
                f"y was read as {count} observations of {size} channels. If the axes are swapped, "
                "pass y.T; if not, name the channels.",
                stacklevel=3,
            )
    return values, names
