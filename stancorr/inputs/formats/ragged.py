"""Trials that are no regular array: end to end in a matrix, or each with times of its own."""

import warnings
from typing import Any

import numpy as np

from stancorr.inputs import limits

from .axes import arrange, parse_axes
from .table.roles import role


def split(y: Any, guide: Any, name: str, axes: Any) -> tuple[list[Any], dict[str, Any]] | None:
    """Trials that follow each other in a matrix, or in one for each subject, and their metadata.

    The variable ``guide`` has their lengths, their first and last rows, or a label for each row.
    """
    subjects = isinstance(y, list)
    if subjects and isinstance(guide, np.ndarray):
        guide = list(guide.ravel())
    matrices, each = (y, guide) if subjects else ([y], [guide])
    if not isinstance(each, list) or len(each) != len(matrices):
        return None
    trials, owners, labels = [], [], []
    for number, (matrix, own) in enumerate(zip(matrices, each, strict=True), 1):
        if matrix.ndim != 2 or not isinstance(own, np.ndarray | np.number):
            return None
        ways = [arrange(matrix, parse_axes(axes, 2))] if axes else [matrix, matrix.T]
        fitting = [(way, n) for way in ways if (n := _lengths(own, len(way), name)) is not None]
        if not fitting:
            return None
        matrix, counts = fitting[0]
        trials += np.split(matrix, np.cumsum(counts)[:-1])
        owners += [number] * len(counts)
        if own.size == len(matrix):
            labels += np.ravel(own)[np.cumsum(counts) - 1].tolist()
    columns: dict[str, Any] = {"subject": owners} if subjects else {}
    return trials, columns | ({name: labels} if labels and role(name) == "block" else {})


def _lengths(guide: Any, rows: int, name: str) -> np.ndarray | None:
    """Of the pieces, if they make up exactly these rows."""
    counts = np.ravel(guide)
    if counts.size == rows and role(name.rstrip("s")) in ("block", "trial"):
        counts = np.diff(np.flatnonzero(np.r_[True, counts[1:] != counts[:-1], True]))
        counts = counts if len(counts) > 1 else counts[:0]
    elif counts.dtype.kind not in "fiu":
        return None
    elif np.shape(guide)[1:] == (2,) and counts.sum(dtype=float) != rows and guide[0, 0] in (0, 1):
        # Python leaves the last row out, and MATLAB takes it in.
        closed = guide[-1, 1] - guide[0, 0] + 1 == rows
        if not np.array_equal(guide[1:, 0], guide[:-1, 1] + closed):
            return None
        counts = guide[:, 1] - guide[:, 0] + closed
    whole = np.all(counts > 1) and counts.sum(dtype=float) == rows and not np.any(counts % 1)
    return counts.astype(int) if whole else None


def align(trials: list[np.ndarray], each: list[Any]) -> tuple[np.ndarray, np.ndarray, Any]:
    """Trials on one grid of times, with what each lacks missing, and their onsets if known."""
    if len(each) != len(trials) or not all(
        isinstance(times, np.ndarray) and times.dtype.kind in "fiu" and times.size == len(trial)
        for times, trial in zip(each, trials, strict=False)
    ):
        raise ValueError("the times must be a vector for each trial, with a number for each sample")
    if len({trial.shape[1] for trial in trials}) > 1:
        raise ValueError("each trial must have the same channels, but their numbers differ")
    grids, onsets = [np.ravel(times).astype(float) for times in each], None
    if not all(np.isfinite(grid).all() and np.all(np.diff(grid) > 0) for grid in grids):
        raise ValueError("each trial's times must be finite, and must rise")
    starts, ends = np.array([grid[[0, -1]] for grid in grids]).T
    if max(np.sum((starts <= time) & (time <= ends)) for time in starts) <= len(grids) / 2:
        warnings.warn(
            "the trials share no times, so each one's time is counted from its start", stacklevel=2
        )
        grids, onsets = [grid - grid[0] for grid in grids], starts
    longest = max(grids, key=len)
    step = np.ptp(longest) / (len(longest) - 1)
    if all(np.allclose(np.diff(grid), step, rtol=0.01, atol=0) for grid in grids):
        shifts = np.array([(grid[0] - longest[0]) / step for grid in grids])
        if np.abs(shifts - np.rint(shifts)).max() > 0.01:
            warnings.warn(
                "the trials' samples lie between each other, so each trial is moved to the nearest "
                "sample of the longest",
                stacklevel=2,
            )
        ticks = [round(shift) + np.arange(len(g)) for shift, g in zip(shifts, grids, strict=True)]
        grids = [longest[0] + step * own for own in ticks]
    times = np.unique(np.concatenate(grids))
    limits.check_values(len(trials) * len(times) * trials[0].shape[1])
    y = np.full(
        (len(trials), len(times), trials[0].shape[1]), np.nan, np.result_type(*trials, float)
    )
    for row, trial, grid in zip(y, trials, grids, strict=True):
        row[np.searchsorted(times, grid)] = trial
    return y, longest if len(times) == len(longest) else times, onsets
