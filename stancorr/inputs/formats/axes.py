"""Which of an array's axes are the trials, the times and the channels."""

import re
import warnings
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

AXES = ("trial", "time", "channel")


def axis_of(name: Any) -> str | None:
    """Which of ``AXES`` a dimension's name stands for."""
    patterns = (
        "trial|epoch|repeat|repetition|run|subject",
        "time|t|date|datetime|timestamp|sample",
        "channel|chan|ch|ch_name|sensor|electrode|region|roi|variable|asset",
    )
    text = str(name).strip().casefold()
    found = (a for a, p in zip(AXES, patterns, strict=True) if re.fullmatch(f"({p})s?", text))
    return next(found, None)


def arrange(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Transpose an array whose axes are ``axes`` to the order of ``AXES``."""
    return values.transpose([axes.index(axis) for axis in AXES if axis in axes])


def parse_axes(axes: str | Sequence[str], rank: int) -> Sequence[str]:
    """The order that text like "channel,time,trial" gives an array of this rank."""
    given = re.split(r"[\s,]+", axes.strip()) if isinstance(axes, str) else axes
    order = [axis_of(name) or "" for name in given]
    if sorted(order) != sorted(AXES[-rank:]) or rank > 3:
        raise ValueError(
            f"axes must name each of the array's {rank} axes once, like "
            f"{','.join(AXES[-rank:])!r}, but is {axes!r}"
        )
    return order


def match_axes(y: np.ndarray, *labels: Any) -> Sequence[str]:
    """The axis order that fits the labels' lengths: the usual one, or else the only one."""
    if y.ndim > 3:
        raise ValueError(f"the data must have 2 or 3 dimensions, but has shape {y.shape}")
    sizes = {axis: len(v) for axis, v in zip(AXES, labels, strict=True) if v is not None}
    usual = AXES[-y.ndim :]
    fitting = [
        order
        for order in permutations(usual)
        if all(sizes.get(axis, size) == size for axis, size in zip(order, y.shape, strict=True))
    ]
    if not fitting or usual in fitting:
        return usual
    if len(fitting) > 1:
        options = " or ".join(repr(",".join(order)) for order in fitting)
        raise ValueError(f"the axes of shape {y.shape} could be {options}; set the axes option")
    warnings.warn(f"by their labels, the axes are ({', '.join(fitting[0])})", stacklevel=2)
    return fitting[0]
