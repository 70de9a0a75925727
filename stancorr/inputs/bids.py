"""BIDS: what a file's name says, and which tables and JSON files apply to it.

mne-bids and pybids open only whole, valid data sets of the kinds that they know. Labs also have
single files, regions' time series and exports under such names, so the few rules are kept here.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .channels import Channel
from .metadata import as_text
from .names import label, listing
from .sidecars import read_events, read_participants, read_table

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = {"sub": "subject", "ses": "session", "task": "task", "run": "run"}


def stem(path: Path) -> str:
    return Path(re.sub(r"\.gz$", "", path.name, flags=re.IGNORECASE)).stem


def suffix(path: Path) -> str:
    """The last part of a name, which says what the file holds: "eeg", "events" and so on."""
    return stem(path).rpartition("_")[2].lower()


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs of a name, with the subject and session of the folders above it."""
    folders = [part for part in path.parts[-4:-1] if part[:4] in ("sub-", "ses-")]
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", "_".join([*folders, stem(path)])))


def facts(path: Path) -> dict[str, str]:
    """The subject, session, task and run that a name gives."""
    found = {name: entities(path)[key] for key, name in COLUMNS.items() if key in entities(path)}
    return found | ({"subject": f"sub-{found['subject']}"} if "subject" in found else {})


def plain_id(name: Any) -> str:
    """One spelling for sub-01, 01, 1 and patients/sub-01."""
    return re.sub(r"^(sub-|ses-)?0*(?=.)", "", label(name).rpartition("/")[2])


def levels(path: Path) -> list[Path]:
    """The folders from a file's own up to the root of its data set."""
    above = list(path.absolute().parents)
    inside = [k for k, folder in enumerate(above[:3]) if folder.name[:4] in ("sub-", "ses-")]
    return above[: max(inside, default=-1) + 2]


def relatives(path: Path, *, pipelines: bool = False) -> list[Path]:
    """The file, and its place in the data set that it was derived from, or in other pipelines."""
    root = levels(path)[-1]
    derived = next((up for up in (root, root.parent) if up.name == "derivatives"), None)
    roots = [] if derived is None else [derived.parent, derived.parent / "rawdata"]
    if pipelines:
        roots += sorted((derived or root / "derivatives").glob("*"))
    inside = path.absolute().relative_to(root)
    return [path, *(other / inside for other in roots if other != root and other.is_dir())]


def applicable(path: Path, ending: str) -> Iterator[Path]:
    """The files such as "events.tsv" that apply to a file by inheritance, the nearest first."""
    own = entities(path)
    for folder in levels(path) if "sub" in own else ():
        fitting = {}
        for other in folder.glob(f"*{ending}"):
            pairs = [part.partition("-")[::2] for part in other.name[: -len(ending)].split("_")]
            if pairs.pop() == ("", "") and all(
                key in own and own[key].lstrip("0") == value.lstrip("0") for key, value in pairs
            ):
                fitting[other] = len(pairs)
        if len(set(fitting.values())) < len(fitting):
            raise ValueError(
                f"{listing(sorted(other.name for other in fitting))} all apply to it, where BIDS "
                "allows one in a folder; name each after the recordings that it describes"
            )
        yield from sorted(fitting, key=fitting.__getitem__, reverse=True)


def sidecar(path: Path, ending: str) -> Path | None:
    """The one table that applies. Outside BIDS, that is the one named after the file."""
    names = [stem(path), stem(path).rpartition("_")[0]]
    beside = (path.with_name(f"{name}_{ending}") for name in names if name)
    return next(filter(Path.is_file, beside), None) or next(applicable(path, ending), None)


def settings(path: Path, *kinds: str) -> dict[str, Any]:
    """The keys of all the JSON files that apply, of which the nearest wins."""
    files = [path.with_name(f"{stem(path)}.json")] * ("sub" in entities(path))
    for place in relatives(path):
        files += [file for kind in kinds for file in applicable(place, f"{kind}.json")]
    merged: dict[str, Any] = {}
    for file in filter(Path.is_file, reversed(files)):
        try:
            merged |= json.loads(file.read_bytes())
        except (TypeError, ValueError) as error:
            raise ValueError(f"{file} is no JSON object: {error}") from None
    return merged


def channels(path: Path) -> dict[str, Channel]:
    """The types and states in the channels table of a recording."""
    if (file := sidecar(path, "channels.tsv")) is None:
        return {}
    table = read_table(file, "name").reindex(columns=["name", "type", "status"])
    rows = list(zip(*(as_text(table[column], "") for column in table), strict=True))
    states = {"good": False, "bad": True, "": None}
    if odd := sorted({status for _, _, status in rows if status.lower() not in states}):
        raise ValueError(f"{file}: a status must be 'good', 'bad' or 'n/a', not {listing(odd)}")
    return {name: Channel(kind.lower(), states[status.lower()]) for name, kind, status in rows}


def events(path: Path, *, derived: bool = False) -> pd.DataFrame | None:
    """The events table of a recording, or with ``derived`` also of the one that it was made of."""
    for place in relatives(path) if derived else [path]:
        if (file := sidecar(place, "events.tsv")) is not None:
            return read_events(file)
    return None


class Tables:
    """The participants, sessions and scans tables. Each is read, and warned of, once."""

    def __init__(self) -> None:
        self._read: dict[Path, pd.DataFrame] = {}
        self._found: dict[Path, set[str]] = {}

    def about(self, path: Path, subjects: pd.Series, sessions: Any) -> Iterator[pd.DataFrame]:
        """From each table that applies, a row for each trial. Later ones are more specific."""
        places = relatives(path)
        folders = [folder for place in places for folder in levels(place)]
        files = (folder / f"participants.{kind}" for folder in folders for kind in ("tsv", "csv"))
        if file := next(filter(Path.is_file, files), None):
            if file not in self._read:
                self._read[file] = read_participants(file).rename(index=plain_id)
            self._found.setdefault(file, set()).update(map(plain_id, subjects))
            yield _rows(file, self._read[file], subjects)
        file = next((file for place in places for file in applicable(place, "sessions.tsv")), None)
        if file and sessions is not None:
            table = self._table(file, "session_id")
            if "participant_id" in table:
                own = table["participant_id"].map(plain_id) == plain_id(subjects.iloc[0])
                table = table[own].drop(columns="participant_id")
            yield _rows(file, table.set_index("session_id").rename(index=plain_id), sessions)
        if file := next(applicable(path, "scans.tsv"), None):
            table = self._table(file, "filename").set_index("filename")
            table = table.rename(index=lambda name: stem(Path(name)))
            if stem(path) in table.index:
                yield _rows(file, table.loc[[stem(path)]], [stem(path)] * len(subjects), str)

    def _table(self, file: Path, key: str) -> pd.DataFrame:
        if file not in self._read:
            self._read[file] = read_table(file, key)
        return self._read[file]

    def absentees(self) -> Iterator[str]:
        """Notes of the participants of whom no recording was read."""
        for file, found in self._found.items():
            if absent := [name for name in self._read[file].index if name not in found]:
                yield f"no recording was read for participant {listing(absent)} of {file.name}"


def _rows(file: Path, table: pd.DataFrame, names: Any, key: Any = plain_id) -> pd.DataFrame:
    if table.index.has_duplicates:
        raise ValueError(f"{file} has two rows for {table.index[table.index.duplicated()][0]!r}")
    if absent := [name for name in dict.fromkeys(names) if key(name) not in table.index]:
        warnings.warn(f"{file.name} has no row for {listing(absent)}", stacklevel=2)
    return table.reindex([key(name) for name in names]).reset_index(drop=True)
