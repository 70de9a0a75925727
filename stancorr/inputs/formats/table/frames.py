"""Make a Recording of a DataFrame or a Parquet file."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs import limits
from stancorr.inputs.recording import Recording
from stancorr.inputs.times import as_times

from .cells import Column, clean
from .roles import role
from .samples import from_columns


def load_parquet(path: Path) -> Any:
    """A Parquet file's DataFrame."""
    import pandas as pd
    from pyarrow.parquet import read_metadata

    about = read_metadata(path)
    limits.check_size(about.num_rows * about.num_columns, limits.TABLE_CELLS, "cells")
    return pd.read_parquet(path)


def from_pandas(frame: Any, channels: Any = None, times: Any = None, **options: Any) -> Recording:
    """A DataFrame is read like a table file, with its index as its first columns.

    ``times``, one for each row, take the place of the frame's own. ``options`` name columns.
    """
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "value")
    if frame.empty:
        raise ValueError(f"the DataFrame is empty: its shape is {frame.shape}")
    parts = [
        (" ".join(map(clean, name)) if isinstance(name, tuple) else clean(name), values)
        for name, values in frame.items()
    ]
    if times is not None:
        parts = [part for part in parts if role(part[0]) not in ("time", "date")]
        parts.insert(0, ("time", pd.Series(as_times(times))))
    timed = any(role(name) in ("time", "date") for name, _ in parts)
    for depth in reversed(range(frame.index.nlevels)):
        level = frame.index.get_level_values(depth)
        name = clean(level.name)
        replaced = times is not None and role(name) in ("time", "date")
        if replaced or any(name == other for other, _ in parts):
            continue
        if role(name) in (None, "counter"):
            if depth < frame.index.nlevels - 1:
                name = "block"
            elif timed or level.equals(pd.RangeIndex(len(level))):
                continue
            elif level.dtype.kind in ("fiuMm" if name else "fMm"):
                name = "time"
        parts.insert(0, (name, level))

    columns = []
    for number, (name, values) in enumerate(parts, 1):
        if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
            cells = values.to_numpy() if values.isna().any() else as_times(values)
        elif values.dtype.kind in "fiu":
            cells = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = values.to_numpy(dtype=object)
            if not all(isinstance(cell, Hashable) for cell in cells):
                raise ValueError(f"column {name!r} holds lists; give a row for each sample")
        columns.append(Column(name, cells, range(len(frame)), number))
    recording = from_columns(columns, channels=channels, **options)
    if recording.metadata is None:
        return recording
    metadata = recording.metadata.copy()
    for name, values in parts:
        # Categories give a factor its order, and a flag must not turn into text.
        if name in metadata and (values.dtype == bool or values.dtype == "category"):
            own = {clean(value): value for value in values.dropna().unique()}
            restored = metadata[name].astype(object).map(clean).map(own)
            if restored.notna().equals(metadata[name].notna()):
                metadata[name] = restored.astype(values.dtype)
    return replace(recording, metadata=metadata)
