"""Observations laid out for the compiled likelihood, a vector of consecutive times at once."""

from dataclasses import dataclass

import numpy as np

from stancorr.jit.lanes import WIDTH
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, padded
from stancorr.types import Array


@dataclass(frozen=True)
class Columns(Struct):
    """A *column* holds one observation in each lane, whose residual is ``y − load × mean``.

    Where the likelihood is normal, the complete observations of a time are replaced by their
    scaled mean and a triangular root of their scatter. A column is zero before channel ``lead``.
    Each of its *holes* holds the number of a channel that a lane lacks, or -1.
    """

    start: Array  # (cell × block + 1,): the first column of each vector of times
    y: Vectors  # (column, channel)
    load: Vectors
    size: Vectors  # how many channels were seen
    lead: Array
    hole_start: Array  # (column + 1,)
    holes: Vectors
    present: Vectors  # (cell, time): observations with any channel
    seen: Vectors  # (cell, channel, time): observations of each channel


def arrange(cells: list[Array], compress: bool) -> Columns:
    """From each cell's trials (trial, time, channel), with NaN where a value is missing."""
    counts, y, load, size, lead, hole_counts, holes = (
        np.concatenate(part) for part in zip(*(_cell(y, compress) for y in cells), strict=True)
    )
    return Columns(
        np.r_[0, np.cumsum(counts)],
        padded(y.reshape(len(y), -1)),
        padded(load.ravel()),
        padded(size.ravel()),
        lead,
        np.r_[0, np.cumsum(hole_counts)],
        padded(holes.ravel()),
        present=padded(np.array([np.isfinite(y).any(axis=2).sum(axis=0) for y in cells])),
        seen=padded(np.array([np.isfinite(y).sum(axis=0).T for y in cells])),
    )


def _cell(trials: Array, compress: bool) -> tuple[Array, ...]:
    count, times, channels = trials.shape
    size = np.isfinite(trials).sum(axis=2)
    roots, root_load = np.zeros((0, times, channels)), np.zeros((0, times))
    if compress and count > 2:
        roots, root_load = _summarise(trials, size == channels)
        size = np.where(size == channels, 0, size)
    # A column costs as much as its lane with the most holes, so those come together.
    order = np.argsort(np.where(size > 0, size, channels + 1), axis=0, kind="stable")
    order = order[: (size > 0).sum(axis=0).max()]
    size, rest = np.take_along_axis(size, order, 0), np.take_along_axis(trials, order[..., None], 0)
    lacking = np.isnan(rest) & (size > 0)[..., None]
    holes = np.argsort(~lacking, axis=2, kind="stable")[..., : lacking.sum(axis=2).max(initial=0)]
    holes = np.where(np.take_along_axis(lacking, holes, 2), holes, -1)

    def blocked(first: Array, second: Array, fill: float = 0.0) -> Array:
        """(column, time, ...) as (block, column, ..., lane)."""
        whole = padded(np.moveaxis(np.concatenate([first, second]), 1, -1), fill)
        return np.moveaxis(whole.reshape(*whole.shape[:-1], -(-times // WIDTH), WIDTH), -2, 0)

    y = blocked(roots, np.where(size[..., None] > 0, np.nan_to_num(rest), 0))
    load, size = blocked(root_load, size > 0), blocked(0 * root_load, size)
    holes = blocked(np.full((len(roots), times, holes.shape[2]), -1), holes, -1)
    kept = load.any(axis=2) | y.any(axis=(2, 3))
    lead = np.r_[np.maximum(np.arange(len(roots)) - 1, 0), np.zeros(len(rest), np.int64)]
    holes, lead = holes[kept], np.broadcast_to(lead, kept.shape)[kept]
    filled = (holes >= 0).any(axis=2)
    return kept.sum(axis=1), y[kept], load[kept], size[kept], lead, filled.sum(1), holes[filled]


def _summarise(trials: Array, complete: Array) -> tuple[Array, Array]:
    """Columns (column, time, channel) that stand for the complete observations, and their loads."""
    values, count = np.where(complete[..., None], trials, 0.0), complete.sum(axis=0)
    mean = values.sum(axis=0) / np.maximum(count, 1)[:, None]
    residuals = (values - complete[..., None] * mean).swapaxes(0, 1)
    root = np.asarray(np.linalg.qr(residuals, mode="r")).swapaxes(0, 1)
    load = np.r_[[np.sqrt(count)], np.zeros(root.shape[:2])]
    return np.concatenate([[load[0, :, None] * mean], root]), load
