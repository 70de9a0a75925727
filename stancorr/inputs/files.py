"""Hand each file to the reader of its format."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import hints, limits, study
from .formats import hdf5, matlab, mne_data, numpy_files
from .formats.kinds import MNE_KINDS, damaged, kind_of
from .formats.table import frames, layout, samples, sheets
from .formats.variables import from_variables
from .formats.xarray_data import from_xarray
from .notes import noting
from .recording import Recording

_COLUMNS = {"time", "trial", "condition", "channel", "variable", "decimal", "dayfirst"}
_ARRAYS = {"time", "condition", "variable", "axes"}
_OPTIONS = {
    "text": _COLUMNS | {"header", "encoding", "delimiter"},
    "xlsx": _COLUMNS | {"header", "sheet"},
    "Parquet": _COLUMNS,
    **dict.fromkeys(("NumPy", "MATLAB", "HDF5"), _ARRAYS),
    "netCDF": {"variable", "condition"},
    **{kind: {"condition"} for kind in MNE_KINDS},
}


def read_file(
    path: str | os.PathLike[str],
    *,
    channels: Any = None,
    missing: Any = None,
    unused: Sequence[str] = (),
    **options: Any,
) -> Recording:
    """Read one file, with the options of `stancorr.read`.

    ``unused`` names channels that the caller will not fit, which need no warning.
    """
    file = Path(path).expanduser()
    options = {name: value for name, value in options.items() if value is not None}
    decimal, delimiter = options.get("decimal"), options.get("delimiter")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, such as ';', but is {delimiter!r}")
    with naming(file), noting() as notes:
        kind = kind_of(file)
        for option in options.keys() - _OPTIONS[kind]:
            raise ValueError(f"the {option} option does not apply to a {kind} file")
        recording = _read(file, kind, channels, options)
        # A BIDS table gives seconds, which only a recording with a clock of its own can use.
        continuous = len(recording.y) == 1 and (kind in MNE_KINDS or file.suffix == ".set")
        if continuous and (events := study.events_beside(file)) is not None:
            recording = recording._with_events(events)
    recording = replace(recording, notes=(*recording.notes, *notes))
    recording = mark_missing(study.described(recording, study.entities(file)), missing)
    ignored = [name for name in recording.channels if name.casefold() in map(str.casefold, unused)]
    if len(ignored) < len(recording.channels):
        fitted = recording.drop(channels=ignored) if ignored else recording
        hints.warn_of_missing_codes(fitted)
        hints.warn_of_triggers(fitted)
    return recording


def read_each(files: Sequence[Path], **options: Any) -> Iterator[Recording]:
    """Read a study's files one at a time, each with its subject and what is known of them."""
    tables: dict[Path, Any] = {}
    for file, subject in zip(files, study.subjects_of(files), strict=True):
        with noting(f"{file.name}: "):
            recording = study.described(read_file(file, **options), {"subject": subject})
        yield study.with_participants(recording, file, tables)


def mark_missing(recording: Recording, missing: Any) -> Recording:
    """Put NaN for the codes, which single precision may have changed in their eighth digit."""
    if missing is None:
        return recording
    try:
        codes = np.array(missing, dtype=float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"missing must be a number or several, but is {missing!r}") from None

    def coded(values: Any) -> np.ndarray:
        found = np.zeros(np.shape(values), dtype=bool)
        for code in codes:
            found |= np.isclose(values, code, rtol=1e-7, atol=0)
        return found

    metadata = recording.metadata
    if metadata is not None:
        numeric = [
            name
            for name in metadata.select_dtypes("number")
            if name not in ("subject", "condition")
        ]
        masked = {
            name: metadata[name].mask(coded(metadata[name].astype(float))) for name in numeric
        }
        metadata = metadata.assign(**masked)
    return replace(
        recording, y=np.where(coded(recording.y), np.nan, recording.y), metadata=metadata
    )


def _read(file: Path, kind: str, channels: Any, options: dict[str, Any]) -> Recording:
    if kind in ("text", "xlsx"):
        return _read_table(file, kind, channels, **options)
    if kind == "Parquet":
        with damaged(kind):
            frame = frames.load_parquet(file)
        return frames.from_pandas(frame, channels, **options)
    if kind in MNE_KINDS:
        with damaged(kind):
            data = mne_data.load(file, kind)
        with damaged(kind, passing=ValueError):  # The samples are read only now.
            return mne_data.from_mne(data, channels, **options)
    if kind == "netCDF":
        import xarray as xr

        with damaged(kind):
            dataset = xr.open_dataset(file)
        with dataset:
            if dataset.attrs.get("inference_library") == "stancorr":
                raise ValueError("it is a saved fit, not a recording; stancorr.load opens it")
            size = sum(int(variable.size) for variable in dataset.variables.values())
            limits.check_values(size)
            return from_xarray(dataset, **options).select(channels=channels)
    load = {"NumPy": numpy_files, "MATLAB": matlab, "HDF5": hdf5}[kind].load_variables
    with damaged(kind):
        variables = load(file)
    return from_variables(variables, path=file, **options).select(channels=channels)


def _read_table(
    file: Path,
    kind: str,
    channels: Any,
    *,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Recording:
    if kind == "text":
        rows, delimiter = sheets.text_rows(file, encoding=encoding, delimiter=delimiter)
    else:
        with damaged(kind):
            rows = sheets.workbook_rows(file, sheet=sheet)
    columns, blanks = layout.find_columns(
        rows, header=header, ragged=kind == "xlsx", spaced=delimiter == " "
    )
    # Between semicolons, or as text in a workbook, 1.234 can mean 1234.
    likely = None if delimiter == ";" or kind == "xlsx" else "."
    return samples.from_columns(
        columns, channels=channels, blanks=blanks, likely_decimal=likely, **options
    )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say in an error which file it is about."""
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{path}: it is too large for the free memory. Save only the channels and times that "
            "you need"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
