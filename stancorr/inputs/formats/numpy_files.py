"""The arrays of an npy or npz file."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from stancorr.inputs import limits


def load_variables(path: Path) -> dict[str, Any]:
    """The arrays by name. One that needs pickle is not loaded, and is None."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            limits.check_values(_count(file))
            return {"y": _load(file)}
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(size, 8 * limits.ARRAY_VALUES, "bytes unpacked")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        count = sum(_count(archive.open(name)) for name in names)
        limits.check_values(count)
        return {name.removesuffix(".npy"): _load(archive.open(name)) for name in names}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    file.seek(0)
    return shape, dtype


def _count(file: IO[bytes]) -> int:
    return math.prod(_header(file)[0])


def _load(file: IO[bytes]) -> np.ndarray | None:
    return (
        None if _header(file)[1].hasobject else np.lib.format.read_array(file, allow_pickle=False)
    )
