"""Standardised data in the form that the Stan programs and the fused gradient read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.types import Array


@dataclass(frozen=True)
class Observations:
    """The data, split into observations with every channel and those that lack some.

    Each column c of the first kind contributes the residual ``values[c] − load[c] × mean`` at
    every time. Columns are trials, or, if ``compressed``, sufficient statistics: the scaled trial
    mean and a triangular root of the scatter, whose column c is zero above row ``lead[c]``.
    """

    values: Array  # (column, channel, time)
    load: Array  # (column, time)
    lead: Array  # (column,)
    count: Array  # (time,)
    partial: Array  # (channel, observation), NaN where missing
    partial_at: Array  # (observation,)
    compressed: bool

    def stan_data(self) -> dict[str, Any]:
        columns, channels, times = self.values.shape
        keep = np.full(self.load.size, True) if self.compressed else self.load.ravel() > 0
        seen = ~np.isnan(self.partial)
        tally = np.bincount(seen.sum(axis=0), minlength=channels + 1)[1:].astype(float)
        tally[-1] = self.count.sum()
        return {
            "K": int(keep.sum()),
            "y": self.values.swapaxes(0, 1).reshape(channels, -1)[:, keep],
            "load": self.load.ravel()[keep],
            "at": np.tile(np.arange(1, times + 1), columns)[keep],
            "count": self.count,
            "J": len(self.partial_at),
            "y_partial": np.nan_to_num(self.partial),
            "seen": seen.astype(float),
            "at_partial": self.partial_at + 1,
            "n_seen": np.concatenate([np.full(keep.sum(), float(channels)), seen.sum(axis=0)]),
            "tally": tally,
        }


def arrange(y: Array, compress: bool) -> Observations:
    """Split ``y`` (trial, time, channel), compressing it if that is allowed and shortens it."""
    trials, _, channels = y.shape
    seen = ~np.isnan(y)
    complete = np.asarray(seen.all(axis=2))
    trial, partial_at = np.nonzero(seen.any(axis=2) & ~complete)
    values, load = np.where(complete[..., None], y, 0.0), complete.astype(float)
    count, lead = load.sum(axis=0), np.zeros(trials, dtype=np.int64)
    compress = compress and trials > channels + 1
    if compress:
        mean = values.sum(axis=0) / np.maximum(count, 1)[:, None]
        residuals = (values - load[..., None] * mean).transpose(1, 0, 2)
        root = np.asarray(np.linalg.qr(residuals, mode="r"))
        values = np.concatenate([[np.sqrt(count)[:, None] * mean], root.transpose(1, 0, 2)])
        load = np.concatenate([[np.sqrt(count)], np.zeros((channels, len(count)))])
        lead = np.concatenate([[0], np.arange(channels)])
    return Observations(
        values=np.ascontiguousarray(values.swapaxes(1, 2)),
        load=np.ascontiguousarray(load),
        lead=lead,
        count=count,
        partial=y[trial, partial_at].T,
        partial_at=partial_at,
        compressed=compress,
    )
