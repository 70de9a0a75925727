"""The columns of a table that are not channels: metadata of the trials, or left out."""

import re
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from stancorr.inputs.metadata import typed
from stancorr.inputs.names import listing

from .cells import Column, clean, content, is_missing
from .roles import LEAST_STEPS, Roles, first_look, keeps_count, role

_NOTES = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
_OF_A_SUBJECT = re.compile(r"age|sex|gender|group", re.IGNORECASE)


def sort_out(
    roles: Roles, trials: np.ndarray, *, chosen: bool
) -> tuple[list[Column], dict[str, Any]]:
    """The columns of channels, and the metadata. Other columns are left out, with a warning.

    Parameters
    ----------
    trials
        Each row's trial.
    chosen
        Whether the user named the channels, and so needs no word about the other columns.
    """
    metadata, kept, by_fault = {}, [], defaultdict(list)
    for column in roles.values:
        if chosen and not roles.channel_name:
            kept.append(column)
        elif (values := _as_label(column, trials)) is not None and len(roles.values) > 1:
            metadata[column.name] = values
            if not roles.condition and all(role(c.name) != "block" for c in roles.trial):
                by_fault["has one value for each trial, so it is metadata"].append(column.name)
        elif len(roles.values) > 2 and _counts_rows(column):
            by_fault["numbers the rows and is left out"].append(column.name)
        else:
            kept.append(column)
    for column in roles.spare:
        kind = content(column)
        values = None if _NOTES.fullmatch(column.name) else _per_trial(column, trials)
        if values is not None:
            metadata[column.name] = values
        elif kind in ("text", "nothing") or (kind == "dates" and not role(column.name)):
            by_fault["has no numbers and is left out"].append(column.name)
        elif kind == "numbers" and not (role(column.name) and keeps_count(column)):
            why = "by its name; if it is a channel, list it in the channels option"
            by_fault[f"is left out {why}" if role(column.name) else "is left out"].append(
                column.name
            )
    for fault, names in by_fault.items() if kept and not chosen else ():
        advice = "; if it is the condition, set the condition option"
        advice *= not roles.condition and fault.startswith("has")
        warnings.warn(f"column {listing(names)} {fault}{advice}", stacklevel=2)
    if not kept:
        names = [column.name for column in roles.values]
        raise ValueError(f"no column holds a channel's numbers, not even {listing(names)}")
    return kept, metadata


def _per_trial(column: Column, trials: np.ndarray) -> Any:
    """A value for each trial, if no trial has two. Empty cells do not count."""
    found: dict[int, Any] = {}
    for trial, cell in zip(trials.tolist(), column.cells, strict=True):
        known = found.get(trial)
        if (type(cell) is type(known) and cell == known) or _is_empty(cell):
            continue
        if known is not None and clean(cell) != clean(known):
            return None
        found[trial] = cell
    if not found:
        return None
    cells = [found.get(trial) for trial in range(trials.max() + 1)]
    values = typed([None if cell is None else clean(cell) for cell in cells])
    texts = [clean(cell) for cell in found.values()]
    if values.dtype.kind not in "fiu" and not any(re.match(r"0\d", text) for text in texts):
        numbers = first_look(column._replace(cells=cells))  # such as 1,5
        return values if numbers is None else numbers
    return values


def _is_empty(cell: Any) -> bool:
    # As a label, "none" names a treatment.
    return is_missing(cell) and not (isinstance(cell, str) and cell.strip().lower() == "none")


def _as_label(column: Column, trials: np.ndarray) -> Any:
    """The values of a column of numbers, such as a stimulus code, that only labels the trials."""
    count = trials.max() + 1
    if len(trials) < 4 * count and len(trials) - count < 12:  # It could be steady by chance.
        return None
    values = _per_trial(column, trials)
    if values is None or (
        len({*map(str, values)}) < 2 and not _OF_A_SUBJECT.fullmatch(column.name)
    ):
        return None
    return values


def _counts_rows(column: Column) -> bool:
    if len(column.cells) <= LEAST_STEPS or not all(clean(c).isdecimal() for c in column.cells[:9]):
        return False
    values = first_look(column)
    return values is not None and bool(np.all(np.diff(np.sort(values)) == 1))
