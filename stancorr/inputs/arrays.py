"""The arguments of a recording, as checked arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .names import find_name, label, listing, several

if TYPE_CHECKING:
    import pandas as pd


def match_columns(y: Any, channels: Any) -> tuple[Any, Any]:
    """Put a list of DataFrames in one order of columns, and give those columns' names."""
    if not (isinstance(y, list | tuple) and y and all(hasattr(trial, "columns") for trial in y)):
        return y, channels
    each = [[label(name) for name in trial.columns] for trial in y]
    names = each[0]
    wanted = None if channels is None else as_labels(channels, "channels")
    if wanted and set(wanted) & set(names):
        names = list(wanted)
    elif all(own == [str(index) for index in range(len(own))] for own in each):
        return y, wanted
    elif odd := next((own for own in each if sorted(own) != sorted(names)), None):
        raise ValueError(
            f"the DataFrames must have the same columns, but one has {listing(names)} and another "
            f"{listing(odd)}; rename them, or give the shared ones as channels"
        )
    y = [
        trial.iloc[:, [find_name(name, own, "column") for name in names]]
        for trial, own in zip(y, each, strict=True)
    ]
    return y, wanted or names


def as_values(y: Any) -> np.ndarray:
    if isinstance(y, list | tuple) and y and all(np.ndim(trial) == 2 for trial in y):
        y = stack_trials([as_values(trial)[0] for trial in y])
    if np.iscomplexobj(y):
        raise ValueError("y is complex; give its real part or its magnitude")
    try:
        if np.asarray(y).dtype.kind in "Mm":
            raise TypeError("it holds dates")
        values = np.array(y, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be an array of numbers, with NaN for missing: {error}") from None
    if np.ma.isMaskedArray(y):
        values[np.ma.getmaskarray(y)] = np.nan
    if values.ndim not in (2, 3):
        raise ValueError(
            "y must have 3 dimensions (trials, time, channels) or 2 (time, channels), but has "
            f"{values.ndim}, with shape {values.shape}"
        )
    if values.size == 0:
        raise ValueError(f"y is empty: its shape is {values.shape}")
    return values if values.ndim == 3 else values[np.newaxis]


def stack_trials(trials: list[np.ndarray]) -> np.ndarray:
    """Align trials of unequal length at their starts; what a short one lacks is missing."""
    widths = sorted({trial.shape[1] for trial in trials})
    if len(widths) > 1:
        raise ValueError(
            f"each trial must have shape (time, channels) with the same channels, but the trials "
            f"have from {widths[0]} to {widths[-1]} columns"
        )
    values = np.full((len(trials), max(map(len, trials)), widths[0]), np.nan)
    for row, trial in zip(values, trials, strict=True):
        row[: len(trial)] = trial
    return values


def as_labels(names: Any, what: str) -> tuple[str, ...]:
    if isinstance(names, str | bytes | set) or not hasattr(names, "__iter__"):
        raise ValueError(f"{what} must be a list of names, but is {names!r}")
    if isinstance(names, np.ndarray) and names.ndim != 1:
        if names.size != max(names.shape, default=1):
            raise ValueError(f"{what} must be a vector of names, but has shape {names.shape}")
        names = names.ravel()
    return tuple(label(name) for name in names)


def conditions_of(column: pd.Series, given: np.ndarray | None) -> np.ndarray:
    """The labels in the metadata's ``condition`` column, which must agree with any given."""
    if column.isna().any():
        raise ValueError(
            f"metadata's column 'condition' is empty for trial {column.isna().argmax()}; fill it "
            "in or leave the trial out"
        )
    labels = np.array(as_labels(column, "conditions"))
    if given is not None and np.any(labels != given):
        trial = np.argmax(labels != given)
        raise ValueError(
            f"conditions calls trial {trial} {str(given[trial])!r}, but metadata's column "
            f"'condition' calls it {str(labels[trial])!r}; rename that column, or give only one"
        )
    return labels


def check_length(what: str, length: int, shape: tuple[int, ...], axis: int) -> None:
    if length == shape[axis]:
        return
    unit = ("", "time points", "channels")[axis]
    message = f"{what} has {length} entries, but y has {shape[axis]} {unit}"
    if length in shape and length > 1:
        message += ". The axes look swapped"
    raise ValueError(f"{message}: y was read as (trials, time, channels) = {shape}")


def positions(index: Any, count: int, what: str) -> np.ndarray:
    try:
        chosen = np.arange(count)[index if isinstance(index, slice) else several(index)]
    except IndexError:
        raise ValueError(
            f"{what} must be indices from 0 to {count - 1}, or a mask of length {count}, "
            f"but is {index!r}"
        ) from None
    return chosen


def as_origins(table: Any, trials: int) -> pd.DataFrame | None:
    """A copy of the table of where each trial was cut, with its sources numbered from 0."""
    if table is None:
        return None
    import pandas as pd

    table = pd.DataFrame(table)
    if len(table) != trials or "onset" not in table:
        raise ValueError(
            f"origins needs a column 'onset', and a row for each of the {trials} trials, but has "
            f"{listing(list(table))} and {len(table)} rows"
        )
    source = pd.factorize(table["source"], use_na_sentinel=False)[0] if "source" in table else 0
    return pd.DataFrame({"source": source, "onset": table["onset"].to_numpy(dtype=float)})


def as_stretches(table: Any) -> pd.DataFrame | None:
    """A copy of a table of stretches of time, with the columns trial, start and stop."""
    if table is None:
        return None
    import pandas as pd

    table = pd.DataFrame(table).reset_index(drop=True)
    if not {"start", "stop"} <= set(table):
        raise ValueError(f"bad_stretches needs 'start' and 'stop', but has {listing(list(table))}")
    columns = {"trial": table.get("trial", 0), "start": table["start"], "stop": table["stop"]}
    return pd.DataFrame(columns) if len(table) else None
