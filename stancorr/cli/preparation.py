"""From the command's files to the recording that is fitted."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs.checks import check_dependence
from stancorr.inputs.files import read_file
from stancorr.inputs.filtering import band_edges
from stancorr.inputs.folders import read_study
from stancorr.inputs.names import listing
from stancorr.inputs.recording import Recording

_READING = (
    "channels",
    "missing",
    "header",
    "decimal",
    "dayfirst",
    "encoding",
    "delimiter",
    "sheet",
    "variable",
    "axes",
)


def prepare(options: Namespace) -> tuple[Recording, list[Path]]:
    """The recording, and the files that it came from."""
    if options.events and not options.epoch:
        raise ValueError("--events needs the ends of a trial, such as --epoch -0.5 1")
    reading = {name: getattr(options, name) for name in _READING}
    for role in ("time", "trial", "condition", "channel"):
        reading[role] = getattr(options, f"{role}_column")
    reading["unused"] = [*(options.drop_channels or ()), *(options.events or ())]
    for name in ("regressors", "confounds"):  # A bare flag means all, or the usual ones.
        reading[name] = getattr(options, name) == [] or getattr(options, name)
    if options.regressors:
        reading["regressors"] = _renamed(options.regressors)
    wanted = _events(options)
    unseen = set(wanted) if isinstance(wanted, dict) else set()

    def prepare_each(recording: Recording) -> Recording:
        events = wanted
        if isinstance(wanted, dict):  # A subject may lack some of them.
            labels = () if recording.events is None else recording.events["label"]
            known = {name.casefold() for name in (*labels, *recording.channels)}
            events = {old: new for old, new in wanted.items() if old.casefold() in known} or wanted
            unseen.difference_update(events)
        return _prepare_one(recording, options, events)

    if (study := read_study(options.file, prepare_each, **reading)) is None:
        files, recording = [options.file], read_file(options.file, **reading)
        if not options.epoch:
            recording = recording.select(condition=options.conditions)
        recording = _prepare_one(recording, options, wanted)
    elif unseen:
        raise ValueError(f"no file has the event {listing(sorted(unseen))}")
    else:
        recording, files = study
    recording = recording.select(condition=options.conditions)
    if options.window:
        ends = (None if end in ("start", "end") else end for end in options.window)
        recording = recording.window(*ends)
    if options.drop_trials:
        note = f"trial {listing(options.drop_trials, 40)} is left out, by --drop-trials"
        recording = recording.drop(trials=options.drop_trials)
        recording = replace(recording, notes=(*recording.notes, note))
    return recording.demean() if options.demean else recording, files


def _events(options: Namespace) -> Path | dict[str, str] | None:
    """A file of events, or the condition that each event stands for."""
    if not options.events:
        return None
    if len(options.events) == 1 and options.events[0].lower().endswith((".tsv", ".csv")):
        return Path(options.events[0])
    return _renamed(options.events)


def _renamed(items: list[str]) -> dict[str, str]:
    pairs = (item.partition("=") for item in items)
    return {old.strip(): new.strip() or old.strip() for old, _, new in pairs}


def _prepare_one(recording: Recording, options: Namespace, events: Any) -> Recording:
    if options.rate and np.array_equal(recording.times, np.arange(len(recording.times))):
        recording = recording._retimed(recording.times / options.rate)
    if options.epoch:  # A trigger channel must be read before it is filtered.
        unrenamed = isinstance(events, dict) and list(events) == list(events.values())
        recording = recording._with_events(list(events) if unrenamed else events)
    recording = recording.drop(channels=options.drop_channels)
    if options.returns:
        recording = recording.returns(options.returns)
    by_pairs = options.band or options.groups or (options.no_fit and not options.partial)
    if (options.bandpass or options.decimate > 1) and not by_pairs:
        # Filtering hides the rounding by which an average reference is recognised in text.
        check_dependence(recording)
    if options.bandpass:
        recording = recording.bandpass(options.bandpass, rate=options.rate)
        _check_band_survives(recording, options)
    if options.epoch:
        recording = recording.epochs(*options.epoch)
    return recording.decimate(options.decimate)


def _check_band_survives(recording: Recording, options: Namespace) -> None:
    assert recording.passband is not None
    high, most = band_edges(options.bandpass)[1], recording.passband.largest_factor
    if options.decimate > most:
        raise ValueError(
            f"--decimate {options.decimate} would filter away part of a band that reaches "
            f"{high:g} Hz; the most that keeps it is {most}"
        )
