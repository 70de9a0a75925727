"""Hand each file to the reader of its format."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import bids, fmri, hints, limits, splices, study
from .channels import Channel, choose, overruled
from .formats import eeglab, hdf5, matlab, mne_data, numpy_files
from .formats.kinds import MNE_KINDS, damaged, kind_of
from .formats.table import frames, layout, samples, sheets
from .formats.variables import flatten, from_variables
from .formats.xarray_data import from_xarray
from .metadata import among
from .notes import noting
from .recording import Recording
from .sidecars import EVENT_LABELS

_OWN_SUBJECT = "a file that names no subject is taken as a subject of its own"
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
    regressors: Any = None,
    confounds: Any = None,
    unused: Sequence[str] = (),
    subject: str | None = None,
    tables: bids.Tables | None = None,
    **options: Any,
) -> Recording:
    """Read one file, with the options of `stancorr.read`.

    ``unused`` names channels that the caller will not fit, which need no warning. In a study,
    ``subject`` stands in if the file names none, and ``tables`` are shared by all its files.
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
        recording, from_lab = _read(file, kind, channels, options)
        if not from_lab and "sub" in bids.entities(file) and (table := bids.channels(file)):
            known = overruled(
                dict.fromkeys(recording.channels, Channel()), {} if channels else table
            )
            picks, left = choose(known, None)
            recording = replace(recording.select(channels=picks), notes=(*recording.notes, *left))
        condition = options.get("condition") if from_lab else None
        # A BIDS table gives seconds, which only a recording with a clock of its own can use.
        if from_lab and len(recording.y) == 1:
            if (found := bids.events(file)) is not None:
                recording, condition = _with_events_table(recording, found, condition)
            recording = _with_pieces(recording, bids.settings(file, bids.suffix(file)))
        recording = study.named(recording, file)
        if subject is not None and "subject" not in getattr(recording.metadata, "columns", ()):
            recording = _noted(study.described(recording, {"subject": subject}), _OWN_SUBJECT)
        if subject is not None or "sub" in bids.entities(file):
            recording = study.with_tables(recording, file, tables or bids.Tables())
        recording = mark_missing(study.with_condition(recording, condition), missing)
        if regressors:
            recording = fmri.with_regressors(
                recording, file, regressors, lenient=tables is not None
            )
        if confounds:
            recording = recording.regress(fmri.confounds_of(file), strategy=confounds)
    kind = "EEGLAB" if from_lab and kind not in MNE_KINDS else kind
    read = [f"read {file.name} as {kind}"] * (tables is None)
    recording = replace(recording, notes=(*read, *recording.notes, *notes))
    ignored = [name for name in recording.channels if name.casefold() in map(str.casefold, unused)]
    if len(ignored) < len(recording.channels):
        fitted = recording.drop(channels=ignored) if ignored else recording
        if channels is None:
            hints.warn_of_auxiliary(fitted, from_lab=from_lab)
        hints.warn_of_missing_codes(fitted)
        hints.warn_of_triggers(fitted)
    return recording


def _noted(recording: Recording, note: str) -> Recording:
    return replace(recording, notes=(*recording.notes, note))


def _with_events_table(
    recording: Recording, table: Any, condition: str | None
) -> tuple[Recording, str | None]:
    """The recording with these events for its own, and ``condition`` unless they were by it."""
    if not len(table):
        return recording, condition
    recording = _noted(recording._with_events(table), "the events are those of its events.tsv")
    taken = among(condition, table) and not among(condition, recording.events)
    return recording, None if taken and among(condition, EVENT_LABELS) else condition


def _with_pieces(recording: Recording, settings: dict[str, Any]) -> Recording:
    """Mark the splices of a file that BIDS says is made of pieces."""
    kind, length = settings.get("RecordingType"), settings.get("EpochLength")
    if kind not in ("epoched", "discontinuous") or recording.splices.any():
        return recording
    if kind == "epoched" and isinstance(length, int | float) and length > 0:
        samples = max(1, round(length / np.diff(recording.times[:2]).sum()))
        # Some programs give the time from the first sample to the last.
        for size in (samples, samples + 1):
            if len(recording.times) % size == 0:
                after = np.arange(len(recording.times))[np.newaxis] % size == 0
                events = splices.marked(recording.events, after, recording.times)
                note = f"it is made of epochs of {size} samples, with a splice between each two"
                return _noted(replace(recording, events=events), note)
    warnings.warn(
        f"its JSON file says that it is {kind}, but nothing marks its splices, so filters and "
        "trials may cross them; add rows labelled 'boundary' to its events.tsv",
        stacklevel=2,
    )
    return recording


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


def _read(file: Path, kind: str, channels: Any, options: dict[str, Any]) -> tuple[Recording, bool]:
    """The file's recording, and whether its format is an amplifier's, with channels and events."""
    if kind in ("text", "xlsx"):
        return _read_table(file, kind, channels, **options), False
    if kind == "Parquet":
        with damaged(kind):
            frame = frames.load_parquet(file)
        return frames.from_pandas(frame, channels, **options), False
    if kind in MNE_KINDS:
        table = bids.channels(file)
        with damaged(kind):
            data = mne_data.load(file, kind, channels, table)
        with damaged(kind, passing=ValueError):  # The samples are read only now.
            return mne_data.from_mne(data, channels, table=table, **options), True
    if kind == "netCDF":
        import xarray as xr

        with damaged(kind):
            dataset = xr.open_dataset(file)
        with dataset:
            if dataset.attrs.get("inference_library") == "stancorr":
                raise ValueError("it is a saved fit, not a recording; stancorr.load opens it")
            size = sum(int(variable.size) for variable in dataset.variables.values())
            limits.check_values(size)
            return from_xarray(dataset, **options).select(channels=channels), False
    load = {"NumPy": numpy_files, "MATLAB": matlab, "HDF5": hdf5}[kind].load_variables
    with damaged(kind):
        variables = load(file)
    if (eeg := eeglab.find(flatten(variables), options.get("variable"))) is not None:
        given = {name: value for name, value in options.items() if name != "variable"}
        table = bids.channels(file)
        return eeglab.from_fields(eeg, file, channels=channels, table=table, **given), True
    return from_variables(variables, **options).select(channels=channels), False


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
