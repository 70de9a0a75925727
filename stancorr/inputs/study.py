"""Whose each recording of a study is, and what else is known of its trials."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import bids
from .metadata import among, as_text, reconcile
from .names import label, listing
from .recording import Recording
from .splices import BOUNDARY

# What one person cannot have two of.
_OF_A_PERSON = ("group", "sex", "gender", "diagnosis", "handedness", "hand")


def names_of(files: Sequence[Path]) -> list[str]:
    """A name for each file: as much of its path as tells them apart."""
    for names in ([bids.stem(file) for file in files], [file.parent.name for file in files]):
        if len(set(names)) == len(files):
            return names
    names = endings([file.absolute().with_name(bids.stem(file)) for file in files])
    return names if len(set(names)) == len(files) else endings([f.absolute() for f in files])


def endings(paths: Sequence[Path]) -> list[str]:
    """The paths without the folders that all of them lie in."""
    shared = os.path.commonpath(paths) if len({path.anchor for path in paths}) == 1 else ""
    return [path.as_posix()[len(shared) :].strip("/") or path.name for path in paths]


def warn_of_namesakes(names: Sequence[str]) -> None:
    """Files that stand for subjects, but whose names suggest that one person has several."""
    people = [re.match(r"\D*\d+(?=[ _-]|$)|.*", name.rpartition("/")[2]) for name in names]
    counts = Counter(match[0] for match in people if match)
    if len(counts) > 1 and min(counts.values()) > 1:
        twins = [n for n, m in zip(names, people, strict=True) if m and m[0] == min(counts)]
        warnings.warn(
            f"{listing(twins, 3)} are taken as different subjects. If they are one person's, give "
            "the files BIDS names, such as sub-01_task-sham and sub-01_task-stim",
            stacklevel=2,
        )


def described(recording: Recording, facts: dict[str, Any]) -> Recording:
    """The recording with these facts about all its trials, where its metadata lack them."""
    own = _columns(recording)
    new = {name: [value] * len(recording.y) for name, value in facts.items() if name not in own}
    return _with_columns(recording, new | own) if new else recording


def named(recording: Recording, path: Path) -> Recording:
    """Add what a BIDS name says. An amplifier's file may hold a placeholder, which gives way."""
    facts, own = bids.facts(path), _columns(recording)
    for name in ("subject", "session"):
        inside = set(map(bids.plain_id, own.get(name, ())))
        if name in facts and len(inside) == 1 and inside != {bids.plain_id(facts[name])}:
            note = f"the {name} is taken from the file's name; its own is the column 'file_{name}'"
            own[f"file_{name}"] = own.pop(name)
            recording = replace(recording, metadata=own, notes=(*recording.notes, note))
    return described(recording, facts)


def with_tables(recording: Recording, path: Path, tables: bids.Tables) -> Recording:
    """Add the trials' rows of the participants, sessions and scans tables."""
    columns = _columns(recording)
    if "subject" not in columns:
        return recording
    for rows in tables.about(path, columns["subject"], columns.get("session")):
        columns |= {
            name: values
            for name, values in rows.items()
            if name not in ("subject", "session") and (name not in columns or values.notna().all())
        }
    return _with_columns(recording, columns)


def with_condition(recording: Recording, condition: str | None) -> Recording:
    """Take the conditions from a column of the events, or else of the metadata."""
    if condition is None:
        return recording
    events, columns = recording.events, getattr(recording.metadata, "columns", ())
    if events is not None and (name := among(condition, events.columns[3:])):
        own = events["label"] != BOUNDARY
        labels = as_text(events[name]).where(own, BOUNDARY)
        events = events.drop(columns=name).assign(label=labels, event_label=events["label"])
        return replace(recording, events=events)
    if among(condition, columns):
        conditions, metadata = reconcile(None, recording.metadata, condition)
        return replace(recording, conditions=conditions, metadata=metadata)
    known = [*columns, *(() if events is None else events.columns[3:])]
    raise ValueError(
        f"there is no metadata column {condition!r}, nor one of its events; it has {listing(known)}"
    )


def with_entities(parts: Sequence[Recording], files: Sequence[Path]) -> list[Recording]:
    """Add the other parts of BIDS names, such as ``acq-``, where they tell the files apart."""
    each = [own if "sub" in own else {} for own in map(bids.entities, files)]
    keys = dict.fromkeys(key for own in each for key in own if key not in (*bids.COLUMNS, "split"))
    keys = {key: None for key in keys if len({own.get(key) for own in each}) > 1}
    return [
        described(part, {key: own.get(key) for key in keys})
        for part, own in zip(parts, each, strict=True)
    ]


def tell_apart(parts: Sequence[Recording], places: Sequence[str], what: str) -> list[Recording]:
    """Settle whether a subject's name means one person in all the ``places`` that have it."""
    import pandas as pd

    tables = [
        pd.DataFrame(_columns(part)).rename(columns=str.lower).assign(condition=part.conditions)
        for part in parts
    ]
    seen: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for part, table, place in zip(parts, tables, places, strict=True):
        for name, row in zip(_columns(part)["subject"], table.T.items(), strict=True):
            seen[label(name)][place].append(row[1])
    shared = {name: own for name, own in seen.items() if len(own) > 1}

    def differs(name: str, *columns: str) -> bool:
        """Whether two places have no value of these columns in common for a subject."""
        found = [
            {tuple(label(row.get(column)).casefold() for column in columns) for row in rows}
            for rows in shared[name].values()
        ]
        known = [own for own in found if not all({*v} <= {"none", "nan", "<na>"} for v in own)]
        return len(known) > 1 and not set.intersection(*known)

    where = f"{what} {listing(sorted({place for own in shared.values() for place in own}), 4)}"
    if column := next((c for c in _OF_A_PERSON for name in shared if differs(name, c)), None):
        warnings.warn(
            f"{where} have the same subject names for people whose {column} differs, so each name "
            f"is prefixed, as in '{places[0]}/{label(_columns(parts[0])['subject'][0])}'",
            stacklevel=2,
        )
        return [
            _with_columns(part, own | {"subject": [f"{place}/{label(n)}" for n in own["subject"]]})
            for part, own, place in zip(parts, map(_columns, parts), places, strict=True)
        ]
    if alike := [
        name for name in shared if not differs(name, "session", "task", "run", "condition")
    ]:
        warnings.warn(
            f"{where} have the same subject {listing(alike, 3)}, who is taken to be one person; "
            "the column 'source' says which is which. If they are different people, rename them, "
            "or give each a group in participants.tsv",
            stacklevel=2,
        )
        return [described(p, {"source": place}) for p, place in zip(parts, places, strict=True)]
    return list(parts)


def _columns(recording: Recording) -> dict[str, Any]:
    return {} if recording.metadata is None else {str(n): v for n, v in recording.metadata.items()}


def _with_columns(recording: Recording, columns: dict[str, Any]) -> Recording:
    conditions, metadata = reconcile(recording.conditions, columns)
    return replace(recording, conditions=conditions, metadata=metadata)
