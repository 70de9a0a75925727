"""The files of a study: which they are, and what their names and BIDS tables say of them."""

import glob
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .formats import kinds
from .metadata import reconcile
from .names import label, listing, natural
from .recording import Recording
from .sidecars import read_events, read_participants

_ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "run": "run"}
_SIDECAR = re.compile(
    r"(.*_)?(participants|events|channels|electrodes|optodes|scans|sessions|physio|stim|beh"
    r"|headshape|readme|changes|license|ica|cov|trans|fwd|inv|proj|eve)|.*desc-confounds.*"
    r"|.*-(ica|cov|trans|fwd|inv|proj|eve|src|bem)|.*_split-0*([2-9]|[1-9]\d+)_.*",
    re.IGNORECASE,
)


def find_files(source: Any) -> list[Path] | None:
    """The files in a folder, a pattern or a list of paths. None if ``source`` is one file."""
    if isinstance(source, list | tuple):
        files = [file for item in source for file in find_files(item) or [Path(item).expanduser()]]
        if not files:
            raise ValueError("the list of files is empty")
        if twice := [str(file) for file, n in Counter(f.resolve() for f in files).items() if n > 1]:
            raise ValueError(f"{listing(twice, 3)} is given twice")
        return files
    path = Path(source).expanduser()
    if path.is_dir():
        return _in_folder(path)
    if path.exists() or not re.search(r"[*?]", str(path)):
        return None
    files = _recordings([Path(name) for name in glob.glob(str(path), recursive=True)])
    if not files:
        raise ValueError(f"no recording matches {path}")
    return files


def _in_folder(folder: Path) -> list[Path]:
    try:
        kinds.refuse_unread(folder)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None
    present = [*folder.glob("*"), *folder.glob("sub-*/**/*"), *folder.glob("ses-*/**/*")]
    files = [file for file in _recordings(present) if kinds.suffix_of(file) in kinds.SUFFIXES]
    if not files:
        raise ValueError(
            f"{folder} holds no recording that can be read, but "
            f"{listing(sorted(file.name for file in present), 5)}. Give one of those to learn "
            f"why, or for subfolders a pattern such as '{folder}/*/*.edf'"
        )
    kept = [file for file in files if "subject" in entities(file)] or files
    # Text beside the amplifier's files is a log or a note.
    kept = [file for file in kept if kinds.suffix_of(file) not in kinds.TEXT_SUFFIXES] or kept
    suffixes = sorted({kinds.suffix_of(file) for file in kept})
    if len(suffixes) > 1:
        raise ValueError(
            f"{folder} holds files of several kinds, {listing(suffixes)}; list those to read, or "
            f"give a pattern such as '{folder}/**/*{suffixes[0]}'"
        )
    if others := [file.name for file in files if file not in kept]:
        warnings.warn(
            f"{listing(others, 3)} in {folder} is unlike the other files, and is left out",
            stacklevel=2,
        )
    return kept


def _recordings(paths: list[Path]) -> list[Path]:
    """The files in order, without hidden ones, sidecars and the later parts of a split file."""
    return sorted(
        (
            path
            for path in paths
            if path.is_file()
            and not path.name.startswith((".", "~$"))
            and not _SIDECAR.fullmatch(_stem(path))
            and not _continues_another(path)
        ),
        key=lambda path: natural(str(path)),
    )


def _continues_another(path: Path) -> bool:
    part = re.fullmatch(r"(.*)-\d+(\.fif(\.gz)?)", path.name)
    return part is not None and path.with_name(part[1] + part[2]).exists()


def _stem(path: Path) -> str:
    return Path(re.sub(r"\.gz$", "", path.name, flags=re.IGNORECASE)).stem


def entities(path: Path) -> dict[str, str]:
    """The subject, session, task and run in a BIDS name, or in the folders just above it."""
    text = "_".join(
        [*(part for part in path.parts[-4:-1] if part[:4] in ("sub-", "ses-")), _stem(path)]
    )
    found = dict(re.findall(r"(?:^|_)(sub|ses|task|run)-([^_]+)", text))
    if "sub" in found:
        found["sub"] = f"sub-{found['sub']}"
    return {name: found[key] for key, name in _ENTITIES.items() if key in found}


def subjects_of(files: Sequence[Path]) -> list[str]:
    """A name for each file's subject, for files that give none: as much of its path as differs."""
    stems = [_stem(file) for file in files]
    for names in (stems, [file.parent.name for file in files]):
        if len(set(names)) == len(files):
            return names
    return [str(file) for file in files]


def described(recording: Recording, facts: dict[str, Any]) -> Recording:
    """The recording with these facts about all its trials, where its metadata lack them."""
    own = {} if recording.metadata is None else dict(recording.metadata.items())
    new = {name: [value] * len(recording.y) for name, value in facts.items() if name not in own}
    if not new:
        return recording
    conditions, metadata = reconcile(recording.conditions, new | own)
    return replace(recording, conditions=conditions, metadata=metadata)


def events_beside(path: Path) -> Any:
    """The table in a recording's BIDS events file, or None."""
    stem = _stem(path)
    for name in (stem, stem.rpartition("_")[0]):
        if name and (sidecar := path.with_name(f"{name}_events.tsv")).is_file():
            return read_events(sidecar)
    return None


def with_participants(recording: Recording, path: Path, tables: dict[Path, Any]) -> Recording:
    """Add each subject's row of the participants table that lies beside or above the file.

    ``tables`` keeps those that were read, so that each is read, and warned of, once.
    """
    path = path.absolute()
    above = [folder.parent for folder in path.parents[:3] if folder.name.startswith("sub-")]
    places = [
        folder / f"participants.{suffix}"
        for folder in (path.parent, *above)
        for suffix in ("tsv", "csv")
    ]
    source = next((place for place in places if place.is_file()), None)
    if source is None or recording.metadata is None:
        return recording
    if source not in tables:
        tables[source] = read_participants(source).rename(index=_plain_id)
    table = tables[source]
    if table.index.has_duplicates:
        raise ValueError(f"{source} has two rows for {table.index[table.index.duplicated()][0]!r}")
    subjects = recording.metadata["subject"]
    if absent := [name for name in subjects.unique() if _plain_id(name) not in table.index]:
        warnings.warn(f"{source} has no row for {listing(absent)}", stacklevel=2)
    rows = table.reindex([_plain_id(name) for name in subjects]).reset_index(drop=True)
    columns = dict(recording.metadata.items())
    # An amplifier's file may hold a placeholder, where this table is kept up to date.
    columns |= {
        n: v for n, v in rows.items() if n != "subject" and (n not in columns or v.notna().all())
    }
    conditions, metadata = reconcile(recording.conditions, columns)
    return replace(recording, conditions=conditions, metadata=metadata)


def _plain_id(name: Any) -> str:
    """One spelling for sub-01, 01 and 1."""
    return re.sub(r"^(sub-)?0*(?=.)", "", label(name))
