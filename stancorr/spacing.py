"""Choosing a few of many, evenly."""

import numpy as np

from stancorr.types import Array


def spaced(size: int, most: int) -> Array:
    """At most so many indices, evenly spread from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
