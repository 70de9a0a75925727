"""The variables of a MATLAB file, in the v7.3 (HDF5) format or an older one."""

from pathlib import Path
from typing import Any

import numpy as np

from . import hdf5, matlab_size


def load_variables(path: Path) -> dict[str, Any]:
    """Arrays in MATLAB's axis order, with structs as dicts, cells as lists and text as str."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            hdf5.check_size(file)
            return {name: _from_hdf5(file[name]) for name in file if not name.startswith("#")}

    from scipy.io import loadmat

    matlab_size.check_size(path)
    return {name: _from_v5(item) for name, item in loadmat(path).items() if name[:2] != "__"}


def _from_v5(item: Any) -> Any:
    if not isinstance(item, np.ndarray) or type(item).__name__ == "MatlabOpaque":
        return None
    if item.dtype.names:
        return {name: _one_or_all(_from_v5(item[name])) for name in item.dtype.names}
    if item.dtype.kind == "O":
        return [_from_v5(cell) for cell in item.ravel(order="F")]
    if item.dtype.kind == "U":
        return _one_or_all([text.strip() for text in item.ravel().tolist()])
    return item


def _from_hdf5(item: Any) -> Any:
    import h5py

    if isinstance(item, h5py.Group):
        return {name: _from_hdf5(item[name]) for name in item}
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if item.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if "MATLAB_object_decode" in item.attrs:
        return None
    # MATLAB stores by columns, so HDF5 shows the axes in reverse.
    values = np.asarray(item).T
    if values.dtype.kind == "O":
        return [_from_hdf5(item.file[reference]) for reference in values.ravel(order="F")]
    if kind == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(values)]
        return _one_or_all([row.strip() for row in rows])
    return values


def _one_or_all(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items
