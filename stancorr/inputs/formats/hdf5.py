"""The datasets and attributes of an HDF5 file that follows no other convention."""

from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs import limits
from stancorr.inputs.names import label


def convention(path: Path) -> str:
    """The format that is built on HDF5 here: "netCDF", "NWB", "pandas", or else "HDF5"."""
    import h5py

    with h5py.File(path, "r") as file:
        marks = {*file.attrs, *(mark for item in _members(file).values() for mark in item.attrs)}
    if "nwb_version" in marks:
        return "NWB"
    if "pandas_type" in marks:
        return "pandas"
    netcdf = {"_NCProperties", "_Netcdf4Dimid", "DIMENSION_LIST", "inference_library"}
    return "netCDF" if marks & netcdf else "HDF5"


def check_size(file: Any) -> None:
    """Refuse an open file whose datasets are too large, however well they are compressed."""
    items: list[Any] = []
    file.visititems(lambda _, item: items.append(item))
    datasets = [item for item in items if getattr(item, "size", None)]
    limits.check_values(sum(int(item.size) for item in datasets))
    size = sum(int(item.nbytes) for item in datasets)
    limits.check_size(size, 8 * limits.ARRAY_VALUES, "bytes unpacked")


def load_variables(path: Path) -> dict[str, Any]:
    """Groups as dicts. An attribute, such as a sampling rate, counts as a variable."""
    import h5py

    with h5py.File(path, "r") as file:
        check_size(file)
        return _group(file)


def _members(group: Any) -> dict[str, Any]:
    """What a group itself holds. Links may lead to other files, which are not opened."""
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own}


def _group(group: Any) -> dict[str, Any]:
    import h5py

    members = _members(group)
    datasets = {name: item for name, item in members.items() if isinstance(item, h5py.Dataset)}
    found = {
        name: _plain(value)
        for item in (*datasets.values(), group)
        for name, value in item.attrs.items()
    }
    found |= {name: _plain(item[()]) for name, item in datasets.items()}
    return found | {n: _group(item) for n, item in members.items() if isinstance(item, h5py.Group)}


def _plain(value: Any) -> Any:
    values = np.asarray(value)
    if values.dtype.names:
        return {name: _plain(values[name]) for name in values.dtype.names}
    if values.dtype.kind not in "OS":
        return values
    if all(isinstance(item, str | bytes) for item in values.flat):
        return np.array([label(item) for item in values.flat], dtype=str).reshape(values.shape)
    return None
