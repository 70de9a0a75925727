"""Turn what a user has into a Recording."""

from typing import Any

from stancorr.inputs.recording import Recording


def as_recording(y: Any, times: Any = None, channels: Any = None) -> Recording:
    """Make a Recording of any supported object."""
    if isinstance(y, Recording):
        if times is None and channels is None:
            return y
        return Recording(
            y.y,
            y.times if times is None else times,
            y.channels if channels is None else channels,
            y.conditions,
        )
    return Recording(y, times, channels)
