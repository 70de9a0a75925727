"""Hand each file to the reader of its format."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import bids, epochs, fmri, hints, limits, study
from .combining import combine
from .finding import check_versions, find_files
from .formats import eeglab, hdf5, matlab, mne_data, numpy_files
from .formats.kinds import MNE_KINDS, damaged, kind_of
from .formats.table import frames, layout, samples, sheets
from .formats.variables import flatten, from_variables
from .formats.xarray_data import from_xarray
from .metadata import among, reconcile
from .names import label, listing, several
from .notes import noting
from .recording import Recording
from .sidecars import EVENT_LABELS
from .splices import BOUNDARY

_MATRIX = "is a symmetric matrix, not a time series, and is left out"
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
        condition = options.get("condition") if from_lab else None
        # A BIDS table gives seconds, which only a recording with a clock of its own can use.
        if from_lab and len(recording.y) == 1 and (found := bids.events(file)) is not None:
            recording, condition = _with_events_table(recording, found, condition)
        recording = study.named(recording, file)
        if subject is not None and "subject" not in getattr(recording.metadata, "columns", ()):
            recording = _noted(study.described(recording, {"subject": subject}), _OWN_SUBJECT)
        if subject is not None or "sub" in bids.entities(file):
            recording = study.with_tables(recording, file, tables or bids.Tables())
        recording = mark_missing(with_condition(recording, condition), missing)
        if regressors:
            recording = _with_regressors(recording, file, regressors, lenient=tables is not None)
        if confounds:
            recording = recording.regress(fmri.confounds_of(file), strategy=confounds)
    read = (
        []
        if tables
        else [f"read {file.name} as {'EEGLAB' if from_lab and kind not in MNE_KINDS else kind}"]
    )
    recording = replace(recording, notes=(*read, *recording.notes, *notes))
    ignored = [name for name in recording.channels if name.casefold() in map(str.casefold, unused)]
    if len(ignored) < len(recording.channels):
        fitted = recording.drop(channels=ignored) if ignored else recording
        hints.warn_of_missing_codes(fitted)
        hints.warn_of_triggers(fitted)
    return recording


def read_study(
    source: Any, prepare: Callable[[Recording], Recording] | None = None, **options: Any
) -> tuple[Recording, list[Path]] | None:
    """The trials of all the files that ``source`` stands for, and those. None if it is one file.

    Each file is passed to ``prepare`` as it is read, so that only its trials stay in memory.
    """
    tables, parts, files = bids.Tables(), [], []
    with noting() as notes:
        if (found := find_files(source)) is None:
            return None
        listed = isinstance(source, list | tuple) and len(source) == len(found.files)
        check_versions(found.files, listed=listed)
    for file, name in zip(found.files, study.names_of(found.files), strict=True):
        with noting(f"{file.name}: "):
            recording = read_file(file, subject=name, tables=tables, **options)
            if _is_matrix(recording):
                notes.append(f"{file.name!r} {_MATRIX}")
                warnings.warn(f"it {_MATRIX}", stacklevel=1)
                continue
            with naming(file):
                parts.append(prepare(recording) if prepare else recording)
        files.append(file)
    if not parts:
        raise ValueError(f"no file holds a time series: {notes[-1]}")
    with noting() as settled:
        roots = [bids.levels(file)[-1] for file in files]
        places = dict(zip(distinct := list(dict.fromkeys(roots)), _labels(distinct), strict=True))
        parts = study.with_entities(parts, files)
        if len(places) > 1:
            parts = study.tell_apart(parts, [places[root] for root in roots], "the folders")
        if options.get("regressors"):
            parts = _with_all_regressors(parts, options["regressors"])
    recording = combine(parts, [file.name for file in files])
    assert recording.metadata is not None
    people, names = recording.metadata["subject"].nunique(), [file.name for file in files]
    read = f"read {len(files)} file(s) of {people} subject(s): {listing(names, 4)}"
    notes = [read, *found.notes, *notes, *settled, *tables.absentees(), *recording.notes]
    return replace(recording, notes=(*notes,)), files


def _labels(folders: list[Path]) -> list[str]:
    """As much of the folders' paths as tells them apart."""
    shared = os.path.commonpath(folders) if len({f.anchor for f in folders}) == 1 else ""
    return [folder.as_posix()[len(shared) :].strip("/") or folder.name for folder in folders]


def _is_matrix(recording: Recording) -> bool:
    y = recording.y[0]
    square = len(recording.y) == 1 and y.shape[0] == y.shape[1] > 2
    return square and np.allclose(y, y.T, rtol=1e-4, atol=0, equal_nan=True)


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


def with_condition(recording: Recording, condition: str | None) -> Recording:
    """Take the conditions from a column of the events, or else of the metadata."""
    if condition is None:
        return recording
    events, columns = recording.events, getattr(recording.metadata, "columns", ())
    if events is not None and (name := among(condition, events.columns[3:])):
        own = events["label"] != BOUNDARY
        labels = events[name].astype(object).fillna("n/a").map(label).where(own, BOUNDARY)
        events = events.drop(columns=name).assign(label=labels, event_label=events["label"])
        return replace(recording, events=events)
    if among(condition, columns):
        conditions, metadata = reconcile(None, recording.metadata, condition)
        return replace(recording, conditions=conditions, metadata=metadata)
    known = [*columns, *(() if events is None else events.columns[3:])]
    raise ValueError(
        f"there is no metadata column {condition!r}, nor one of its events; it has {listing(known)}"
    )


def _with_regressors(recording: Recording, file: Path, wanted: Any, *, lenient: bool) -> Recording:
    """Build them from the run's events. With ``lenient``, it may lack some of those wanted."""
    if (found := bids.events(file, derived=True)) is None:
        raise ValueError(
            "no events.tsv applies to it; read it without the regressors option, and give the "
            "events to recording.with_regressors"
        )
    step, start = fmri.timing_of(file)
    if np.array_equal(recording.times, np.arange(len(recording.times))):
        if step is None:
            raise ValueError(
                "its times are unknown; give it a column 'time' in seconds, or a JSON file of the "
                "same name with its RepetitionTime"
            )
        recording = recording._retimed(step * recording.times)
    else:
        start = 0.0
    names = _wanted(wanted)
    if lenient and names:
        own = getattr(epochs.as_events(found, 1), "label", ())
        if not (names := {old: new for old, new in names.items() if among(old, set(own))}):
            return recording
    table = found.assign(onset=found["onset"] - start) if start else found
    return recording.with_regressors(table, names, rate=None if step is None else 1 / step)


def _wanted(regressors: Any) -> dict[str, str] | None:
    if regressors is True:
        return None
    if isinstance(regressors, Mapping):
        return {label(old): new for old, new in regressors.items()}
    return dict.fromkeys(map(label, several(regressors)), "")


def _with_all_regressors(parts: list[Recording], wanted: Any) -> list[Recording]:
    """Give each run zeros for the types of event that only others have."""
    names = dict.fromkeys(name for part in parts for name in part.regressors)
    for old, new in (_wanted(wanted) or {}).items():
        if not (among(new or old, names) or among(f"{new or old}_events", names)):
            raise ValueError(f"no run has the event {old!r}")
    if lacking := [name for name in names if not all(name in p.regressors for p in parts)]:
        warnings.warn(
            f"some runs have no event {listing(lacking)}, so its regressor is zero there",
            stacklevel=2,
        )
    return [
        replace(part, regressors=dict.fromkeys(names, np.zeros(len(part.times))) | part.regressors)
        for part in parts
    ]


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
