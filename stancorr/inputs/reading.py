"""Turn what a user has, a file or an object, into a Recording."""

import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import arrays, labelled, layout, limits, matlab, sheets, tables
from .recording import Recording, label

_TABLE_OPTIONS = {"time", "trial", "condition", "header", "decimal", "dayfirst"}
_ARRAY_OPTIONS = {"time", "condition", "variable", "axes"}
_OPTIONS = {
    "text": _TABLE_OPTIONS | {"encoding", "delimiter"},
    "xlsx": _TABLE_OPTIONS | {"sheet"},
    "NumPy": _ARRAY_OPTIONS,
    "MATLAB": _ARRAY_OPTIONS,
    "netCDF": {"variable"},
    "FIF": set(),
}


def read(
    path: str | os.PathLike[str],
    *,
    channels: Sequence[str] | None = None,
    time: str | None = None,
    trial: str | None = None,
    condition: str | None = None,
    missing: float | Sequence[float] | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
) -> Recording:
    """Read a CSV, TSV, xlsx, npy, npz, MATLAB, netCDF or MNE epochs file.

    A table has a column for each channel, and optionally time, trial and condition columns.
    Most files need no option; where one is ambiguous, the error names the option to set.

    Parameters
    ----------
    channels
        The channels to keep, in this order.
    time, trial, condition
        The columns or variables that hold these, where they have unusual names.
    missing
        Numbers that stand for a missing value, such as -999.
    header
        The row of column names, counting from 1, or 0 if there is none.
    decimal
        "." or ",".
    dayfirst
        True if 01/02/2024 is in February, False if it is in January.
    encoding, delimiter
        Of a text file, such as "cp1251" and ";".
    sheet
        The name of a workbook's sheet.
    variable
        The array that holds the data, such as "lfp" or "session.lfp".
    axes
        That array's axis order, such as "channel,time,trial".
    """
    file = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, such as ';', but is {delimiter!r}")
    if isinstance(channels, str):
        channels = [channels]
    given = {"time": time, "trial": trial, "condition": condition, "header": header}
    given |= {"decimal": decimal, "dayfirst": dayfirst, "encoding": encoding, "sheet": sheet}
    options = {**given, "delimiter": delimiter, "variable": variable, "axes": axes}

    with _naming(file):
        kind = _kind(file)
        for option, value in options.items():
            if value is not None and option not in _OPTIONS[kind]:
                raise ValueError(f"the {option} option does not apply to a {kind} file")
        if kind in ("text", "xlsx"):
            if kind == "text":
                rows, delimiter = sheets.text_rows(file, encoding=encoding, delimiter=delimiter)
            else:
                with _damaged(kind):
                    rows = sheets.workbook_rows(file, sheet=sheet)
            recording = tables.from_columns(
                layout.find_columns(rows, header=header, ragged=kind == "xlsx"),
                channels=channels,
                time=time,
                trial=trial,
                condition=condition,
                decimal=decimal,
                # Between semicolons, or as text in a workbook, 1.234 can mean 1234.
                likely_decimal=None if delimiter == ";" or kind == "xlsx" else ".",
                dayfirst=dayfirst,
            )
        elif kind == "FIF":
            recording = labelled.from_mne(_read_fif(file)).select(channels=channels)
        elif kind == "netCDF":
            import xarray as xr

            with _damaged(kind):
                dataset = xr.open_dataset(file)
            with dataset:
                if dataset.attrs.get("inference_library") == "stancorr":
                    raise ValueError("it is a saved fit, not a recording; stancorr.load opens it")
                limits.check_size(dataset.nbytes, 8 * limits.ARRAY_VALUES, "bytes unpacked")
                recording = labelled.from_xarray(dataset, variable).select(channels=channels)
        else:
            with _damaged(kind):
                found = (arrays.load_numpy if kind == "NumPy" else matlab.load_variables)(file)
            recording = arrays.from_variables(
                found, variable=variable, time=time, condition=condition, axes=axes
            ).select(channels=channels)
    if missing is not None:
        # A code such as -999.9 is a slightly different number once stored in single precision.
        codes = np.r_[missing, np.asarray(missing, dtype=np.float32)]
        recording = replace(recording, y=np.where(np.isin(recording.y, codes), np.nan, recording.y))
    return recording


def as_recording(y: Any, times: Any = None, channels: Any = None) -> Recording:
    """Make a Recording of an array, a list of trials, a pandas, xarray or MNE object, or a path.

    ``times`` replaces the times that ``y`` carries. ``channels`` selects among its channels if
    it has all those names, and otherwise names them.
    """
    families = {base.__module__.partition(".")[0] for base in type(y).__mro__}
    if isinstance(channels, Iterator):
        channels = list(channels)
    wanted = [label(name) for name in channels] if np.ndim(channels) == 1 else None

    def among(names: Any) -> list[str] | None:
        return wanted if wanted and set(wanted) <= set(map(label, names)) else None

    if isinstance(y, Recording):
        recording = y
    elif isinstance(y, str | os.PathLike):
        recording = read(y)
    elif "pandas" in families:
        # Times that belong to the rows must be sorted with them.
        by_row, times = (times, None) if np.shape(times) == (len(y),) else (None, times)
        recording = labelled.from_pandas(y, among(getattr(y, "columns", ())), by_row)
    elif "xarray" in families:
        recording, times = labelled.from_xarray(y, times=times), None
    elif "mne" in families:
        recording = labelled.from_mne(y, among(getattr(y, "ch_names", ())))
    elif isinstance(y, Mapping):
        recording = arrays.from_variables({name: np.asarray(value) for name, value in y.items()})
    else:
        return Recording(y, times, channels)
    if among(recording.channels):
        recording = recording.select(channels=wanted)
    elif channels is not None:
        if wanted and set(wanted) & set(recording.channels):
            recording.select(channels=wanted)  # raises, naming the one that is misspelled
        recording = replace(recording, channels=channels)
    return recording if times is None else replace(recording, times=times)


def _kind(path: Path) -> str:
    """A file's format, by its first bytes where they tell: its name may not."""
    if path.is_dir():
        raise ValueError("it is a folder; give a file")
    with path.open("rb") as file:
        head = file.read(8)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"PK\x03\x04"):
        with _damaged("zip"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.startswith("xl/") for name in names):
            return "xlsx"
        if any(name.endswith(".npy") for name in names):
            return "NumPy"
        raise ValueError("it is an archive, but not xlsx or npz; save the table as xlsx or CSV")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if head.startswith(b"\x93NUMPY") or suffix in (".npy", ".npz"):
        return "NumPy"
    if suffix in (".mat", ".set") or head.startswith(b"MATLAB "):
        return "MATLAB"
    if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return "netCDF"
    return "FIF" if path.name.lower().endswith((".fif", ".fif.gz")) else "text"


def _read_fif(path: Path) -> Any:
    try:
        import mne
    except ImportError:
        raise ValueError("reading a FIF file needs MNE: pip install 'stancorr[mne]'") from None
    with _damaged("FIF"):
        reader = mne.read_epochs if mne.what(path) == "epochs" else mne.io.read_raw_fif
        return reader(path, verbose="error")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error) as error:
        raise ValueError(f"{path}: it is damaged or incomplete ({error})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


@contextmanager
def _damaged(kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file in every possible way; report them all alike."""
    try:
        yield
    except (limits.Refusal, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, or is not a {kind} file ({error})") from error
