"""Read all the files of a study as one recording."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import bids, fmri, study
from .combining import combine
from .files import naming, read_file
from .finding import check_versions, find_files
from .notes import noting
from .recording import Recording

_MATRIX = "is a symmetric matrix, not a time series, and is left out"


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
    stand_ins = study.names_of(found.files)
    for file, name in zip(found.files, stand_ins, strict=True):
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
        places = dict(
            zip(distinct := list(dict.fromkeys(roots)), study.endings(distinct), strict=True)
        )
        parts = study.with_entities(parts, files)
        people = {name for part in parts for name in getattr(part.metadata, "subject", ())}
        unnamed = [name for name in stand_ins if name in people]
        if not any("sub" in bids.entities(file) for file in files):
            study.warn_of_namesakes(unnamed)
        if len(places) > 1:
            parts = study.tell_apart(parts, [places[root] for root in roots], "the folders")
        if options.get("regressors"):
            parts = fmri.with_all_regressors(parts, options["regressors"])
    recording = combine(parts, [file.name for file in files])
    assert recording.metadata is not None
    # Notes reach the report, which is passed on, so they name a file only where they must.
    read = f"read {len(files)} file(s) of {recording.metadata['subject'].nunique()} subject(s)"
    notes = [read, *found.notes, *notes, *settled, *tables.absentees(), *recording.notes]
    return replace(recording, notes=(*notes,)), files


def _is_matrix(recording: Recording) -> bool:
    y = recording.y[0]
    square = len(recording.y) == 1 and y.shape[0] == y.shape[1] > 2
    return square and np.allclose(y, y.T, rtol=1e-4, atol=0, equal_nan=True)
