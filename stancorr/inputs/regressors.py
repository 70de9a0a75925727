"""Values that are known for each sample, such as a task's time course, and their removal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import splices
from .arrays import stack_trials


def as_regressors(given: Any, trials: int, length: int) -> dict[str, np.ndarray]:
    """A new array of shape (trials, time) for each name."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ValueError(
            "regressors must be a dict such as {'words': x}, with x of shape (trials, time), but "
            f"is a {type(given).__name__}"
        )
    found = {}
    for name, values in given.items():
        what = f"regressor {name!r}"
        if isinstance(values, list | tuple) and values and all(np.ndim(v) == 1 for v in values):
            values = stack_trials([_numbers(v, what)[:, np.newaxis] for v in values])[:, :, 0]
        values = _numbers(values, what)
        if values.shape not in ((length,), (trials, length)):
            raise ValueError(
                f"{what} has shape {values.shape}, but needs (trials, time) = {(trials, length)}, "
                f"or {(length,)} if all trials share it. A value for each trial belongs in metadata"
            )
        found[str(name)] = np.broadcast_to(values, (trials, length)).copy()
    return found


def as_confounds(given: Any, trials: int, length: int) -> list[np.ndarray]:
    """An array of shape (time, columns) for each trial. Trials may differ in their columns."""
    if isinstance(given, Mapping):
        each = [*as_regressors(given, trials, length).values()]
        return list(np.stack(each, axis=2)) if each else [np.empty((length, 0))] * trials
    if isinstance(given, list | tuple) and given and all(np.ndim(own) == 2 for own in given):
        tables = [_numbers(own, "confounds") for own in given]
        shape = f"{len(tables)} tables of up to {max(map(len, tables))} rows"
        if len(tables) == trials and max(map(len, tables)) <= length:
            return [
                np.pad(own, [(0, length - len(own)), (0, 0)], constant_values=np.nan)
                for own in tables
            ]
    else:
        values = _numbers(given, "confounds")
        shape = f"shape {values.shape}"
        if values.ndim == 2 and values.shape == (trials, length):
            return list(values[:, :, np.newaxis])
        if values.ndim in (1, 2) and len(values) == length:
            return [values.reshape(length, -1)] * trials
        if values.ndim == 3 and values.shape[:2] == (trials, length):
            return list(values)
    raise ValueError(
        f"confounds has {shape}, but the recording has (trials, time) = {(trials, length)}. Give "
        "(trials, time, columns), or a table of (time, columns) for each trial; and regress "
        "before cutting or decimating"
    )


def regress(
    y: np.ndarray, confounds: list[np.ndarray], kept: list[np.ndarray], after: np.ndarray
) -> np.ndarray:
    """Take each trial's confounds, and each stretch's level, out of y by least squares.

    The regressors in ``kept``, each of shape (trials, time), are fitted too, but their part stays.
    Without that, a confound would leave its share of a common response in all the channels, in a
    shape that no later regression on the regressors could remove.
    """
    if np.isinf(y).any():
        raise ValueError("cannot regress infinite values; mark bad samples with NaN")
    result = np.full(y.shape, np.nan)
    for trial, (values, nuisance) in enumerate(zip(y, confounds, strict=True)):
        own = np.array([x[trial] for x in kept]).reshape(-1, len(values)).T
        own = own[:, ~np.isnan(own[~np.isnan(values).all(axis=1)]).any(axis=0)]
        seen = ~np.isnan(values) & ~np.isnan(nuisance).any(axis=1, keepdims=True)
        for pattern in {column.tobytes() for column in seen.T if column.any()}:
            rows = np.frombuffer(pattern, dtype=bool)
            at = np.ix_(rows, (seen == rows[:, np.newaxis]).all(axis=0))
            parts = splices.stretches(splices.among(after[[trial]], rows)[0])
            left, x = _centred(values[at], parts), _scaled(own[rows], parts)
            basis = _span(_scaled(nuisance[rows], parts))[0]
            if nuisance.size and basis.shape[1] + len(parts) + 2 > rows.sum():
                raise ValueError(
                    f"trial {trial} has {rows.sum()} samples, which {nuisance.shape[1]} confounds "
                    "would explain whole; use fewer confounds, or regress before cutting"
                )
            u, sizes, vt = _span(x - basis @ (basis.T @ x))
            response = x @ (vt.T / sizes) @ (u.T @ left)
            result[trial][at] = left - basis @ (basis.T @ (left - response))
    return result


def _centred(columns: np.ndarray, parts: list[slice]) -> np.ndarray:
    # Taking out a value first keeps a flat column exactly flat.
    shifted = [columns[part] - columns[part][0] for part in parts]
    return np.concatenate([each - each.mean(axis=0) for each in shifted])


def _scaled(columns: np.ndarray, parts: list[slice]) -> np.ndarray:
    """The columns that vary, centred and of length 1, so that their units do not matter."""
    centred = _centred(columns, parts)
    lengths = np.linalg.norm(centred, axis=0)
    varying = lengths > 1e-12 * np.linalg.norm(columns, axis=0)
    return centred[:, varying] / lengths[varying]


def _span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD of columns of length up to 1, without what single precision cannot tell from 0."""
    u, sizes, vt = np.linalg.svd(columns, full_matrices=False)
    return u[:, sizes > 1e-6], sizes[sizes > 1e-6], vt[sizes > 1e-6]


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "Mm":
            raise TypeError("it holds dates or complex numbers")
        numbers: np.ndarray = np.ma.filled(np.ma.array(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be numbers, with NaN for missing: {error}") from None
    if np.isinf(numbers).any():
        raise ValueError(f"{what} has infinite values; mark unknown ones with NaN")
    return numbers
