"""Correlations that are known to be zero."""

from collections.abc import Iterable, Sequence

import numpy as np

from stancorr.inputs.recording import label
from stancorr.types import Array

Pairs = Iterable[tuple[str | int, str | int]]

_MOST_SWEEPS = 50


def read_zeros(zeros: Pairs | None, channels: Sequence[str]) -> Array:
    """A symmetric boolean matrix, from pairs of channels given by name or by number."""
    size = len(channels)
    marked = np.zeros((size, size), dtype=bool)
    if zeros is None:
        return marked
    for pair in zeros if np.iterable(zeros) and not isinstance(zeros, str) else [zeros]:
        sides = list(pair) if np.iterable(pair) and not isinstance(pair, str) else []
        if len(sides) != 2:
            raise ValueError(
                f"zeros must be a list of pairs of channels, such as [{tuple(channels[:2])}], "
                f"but holds {pair!r}."
            )
        a, b = (_find(side, channels) for side in sides)
        if a == b:
            raise ValueError(f"zeros pairs {channels[a]!r} with itself, whose correlation is 1.")
        marked[a, b] = marked[b, a] = True
    if marked.sum() == size * (size - 1):
        raise ValueError("zeros lists every pair, so there is no correlation to estimate.")
    return marked


def _find(channel: object, channels: Sequence[str]) -> int:
    """A name comes first, since a table's columns may be named by numbers."""
    if label(channel) in channels:
        return channels.index(label(channel))
    number = -1 if isinstance(channel, bool) else channel
    if isinstance(number, int | np.integer) and 0 <= number < len(channels):
        return int(number)
    raise ValueError(
        f"zeros names {channel!r}, which is no channel. Use a number below {len(channels)} or "
        f"one of: {', '.join(channels)}."
    )


def nearest_with_zeros(sample: Array, zeros: Array) -> Array:
    """The most likely covariance with those zeros, given a positive definite ``sample`` one.

    This is iterative conditional fitting (Chaudhuri, Drton and Richardson 2007): with the others'
    covariance held, each channel in turn is regressed on what its partners alone contribute.
    """
    if not zeros.any():
        return sample
    fitted = np.diag(sample.diagonal())
    for _ in range(_MOST_SWEEPS):
        before = fitted.copy()
        for i in range(len(sample)):
            others = np.delete(np.arange(len(sample)), i)
            free = ~zeros[i, others]
            unmix = np.linalg.inv(fitted[np.ix_(others, others)])[free]
            cross = unmix @ sample[others, i]
            row = np.linalg.solve(unmix @ sample[np.ix_(others, others)] @ unmix.T, cross)
            fitted[i, others[free]] = fitted[others[free], i] = row
            fitted[i, i] = sample[i, i] - row @ cross + row @ unmix[:, free] @ row
        if np.allclose(fitted, before, rtol=0, atol=1e-5 * sample.diagonal().min()):
            break
    return fitted
