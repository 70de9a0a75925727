"""Make a Recording of a pandas, xarray or MNE object."""

from typing import Any

import numpy as np

from .arrays import AXES, arrange, axis_of
from .cells import Column, clean
from .recording import Recording, as_times, listing
from .roles import role
from .tables import from_columns


def from_pandas(frame: Any, channels: Any = None, times: Any = None) -> Recording:
    """A DataFrame is read like a table file, with its index as its first columns.

    ``times``, one for each row, take the place of the frame's own.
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
        columns.append(Column(name, cells, range(len(frame)), number))
    return from_columns(columns, channels=channels)


def from_xarray(array: Any, variable: str | None = None, times: Any = None) -> Recording:
    """Dimensions are found by name, in any order; one unknown name is found by elimination."""
    if hasattr(array, "data_vars"):
        array = _data_array(array, variable)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"the DataArray must have dimensions time, channel and optionally trial, but has "
            f"{array.dims}"
        )
    if array.dims == tuple(f"dim_{index}" for index in range(array.ndim)):
        axes = list(AXES[-array.ndim :])
    else:
        named = [axis_of(dim) for dim in array.dims]
        spare = [axis for axis in AXES[-array.ndim :] if axis not in named]
        if len(spare) > 1 or len(spare) != named.count(None):
            raise ValueError(
                f"cannot tell the dimensions {array.dims} apart; rename them to "
                f"{listing(AXES[-array.ndim :])}"
            )
        axes = [axis or spare[0] for axis in named]
    dims = dict(zip(axes, array.dims, strict=True))
    own_times, channels = (
        array[dims[axis]].to_numpy() if dims[axis] in array.coords else None for axis in AXES[1:]
    )
    conditions = [
        coordinate.to_numpy()
        for name, coordinate in array.coords.items()
        if role(name) == "condition" and coordinate.dims == (dims.get("trial"),)
    ]
    y = arrange(array.to_numpy(), axes)
    times = own_times if times is None else times
    return Recording(y, times, channels, conditions[0] if conditions else None)


def _data_array(dataset: Any, variable: str | None) -> Any:
    dataset = dataset.set_coords([name for name in dataset if role(name) == "condition"])
    names = list(dataset.data_vars)
    if variable is not None:
        if variable not in names:
            raise ValueError(f"there is no variable {variable!r}; there are {listing(names)}")
        return dataset[variable]
    if not any(axis_of(dim) == "channel" for dim in dataset.dims) and len(names) > 1:
        return dataset.to_dataarray("channel")
    names = [name for name in names if dataset[name].ndim > 1]
    if len(names) != 1:
        raise ValueError(f"the Dataset must have one variable of data, but has {listing(names)}")
    return dataset[names[0]]


def from_mne(data: Any, channels: Any = None) -> Recording:
    """Epochs, Raw or Evoked. Unless asked for, bad and auxiliary channels are left out."""
    import mne

    if not isinstance(data, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked):
        raise ValueError(f"of MNE's objects, give Epochs, Raw or Evoked, not {type(data).__name__}")
    names = channels
    if names is None:
        good = [
            (name, kind)
            for name, kind in zip(data.ch_names, data.get_channel_types(), strict=True)
            if name not in data.info["bads"] and kind != "stim"
        ]
        auxiliary = ("eog", "ecg", "emg", "misc", "resp", "ref_meg", "chpi", "syst", "exci", "ias")
        names = [name for name, kind in good if kind not in auxiliary] or [n for n, _ in good]
    picks = [data.ch_names.index(name) for name in names]
    if isinstance(data, mne.io.BaseRaw):
        y = data.get_data(picks, reject_by_annotation="NaN", verbose="error")
    else:
        y = data.get_data(picks)
    conditions = None
    if isinstance(data, mne.BaseEpochs):
        # Only now are the events final: loading the data drops rejected epochs.
        events = {code: name for name, code in data.event_id.items()}
        conditions = [events[code] for code in data.events[:, 2]]
    return Recording(np.swapaxes(y, -1, -2), data.times, names, conditions)
