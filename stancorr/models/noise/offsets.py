"""Say when correlations are mostly those of the levels that the trials sit on."""

import numpy as np

from stancorr.inputs.names import listing
from stancorr.inputs.recording import Recording
from stancorr.types import Array

_FEWEST_DEGREES = 4


def offset_shares(y: Array, replicates: Array) -> Array:
    """The share of each channel's variance, among replicates, that lies in the trials' own means.

    It is 0 where too few trials have replicates to tell.
    """
    between, total, degrees = np.zeros((3, y.shape[2]))
    size = np.nan_to_num(np.abs(y)).max(axis=(0, 1)) + 1e-300  # so that no square overflows
    for number in np.unique(replicates):
        values = y[replicates == number] / size
        seen = np.isfinite(values)
        values = np.where(seen, values, 0.0)
        values = (values - values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
        count, squares = seen.sum(axis=1), (values**2).sum(axis=1)
        level = values.sum(axis=1) ** 2 / np.maximum(count, 1)
        # Even white noise gives a trial some mean.
        between += (level - (squares - level) / np.maximum(count - 1, 1)).sum(axis=0)
        total += squares.sum(axis=0)
        degrees += np.maximum((count > 1).sum(axis=0) - 1, 0)
    return np.maximum(between, 0) / (total + 1e-300) * (degrees >= _FEWEST_DEGREES)


def offsets_note(recording: Recording, replicates: Array | None) -> str | None:
    """A warning, if offsets outweigh the rest in any pair. By default all trials are replicates.

    With shares a and b, a pair's correlation is √(ab) times that of the offsets, plus
    √((1 - a)(1 - b)) times that within trials. The first weight is the greater if a + b > 1.
    """
    y = recording.y
    shares = offset_shares(y, np.zeros(len(y)) if replicates is None else replicates)
    ruled = (shares[:, None] + shares > 1)[np.tril_indices(len(shares), -1)]
    if not ruled.any():
        return None
    worst = [recording.channels[i] for i in np.argsort(-shares) if shares[i] > 0.5]
    return (
        f"Offsets between trials make up most of the correlation in {ruled.sum()} of {ruled.size} "
        f"pairs: the trials' own means hold over half the variance of {listing(worst, 4)}. Unless "
        "those levels are what you study, remove them with recording.demean(), or high-pass "
        "filter before you cut trials."
    )
