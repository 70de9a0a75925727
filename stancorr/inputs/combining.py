"""Join recordings as the trials of one, with their channels matched by name."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import limits
from .names import default_channels, listing
from .notes import gathered, noting
from .recording import Recording


def combine(parts: Sequence[Recording], sources: Sequence[str]) -> Recording:
    """One recording of all the parts' trials. ``sources`` name the parts in messages."""
    import pandas as pd

    with noting() as notes:
        names, columns = _shared_channels(parts, sources)
        times, places = _shared_times(parts, sources)
        regressors = _regressors(parts, sources, places, len(times))
    starts = np.cumsum([0, *(len(part.y) for part in parts)])
    limits.check_values(int(starts[-1]) * len(times) * len(names))
    y = np.full((starts[-1], len(times), len(names)), np.nan)
    tables, events, origins, bad = [], [], [], []
    for part, start, own, at in zip(parts, starts, columns, places, strict=False):
        y[start : start + len(part.y), at] = part.y[:, :, own]
        empty = pd.DataFrame(index=range(len(part.y)))
        tables.append(empty if part.metadata is None else part.metadata)
        if (marks := part.events) is not None:
            if times.dtype.kind == part.times.dtype.kind:
                shifted = times[at[0]] + (marks["time"] - part.times[0])
            else:  # Dates have become counts.
                shifted = np.searchsorted(part.times, marks["time"].to_numpy()).astype(float)
            events.append(marks.assign(trial=marks["trial"] + start, time=shifted))
        cuts = empty.assign(source=0, onset=np.nan) if part.origins is None else part.origins
        moved = 0 if part.times.dtype.kind == "M" else part.times[0] - times[at[0]]
        origins.append(cuts.assign(source=cuts["source"] + start, onset=cuts["onset"] + moved))
        if part.bad_stretches is not None:
            bad.append(part.bad_stretches + np.array([start, -moved, -moved]))
    metadata = pd.concat(tables, ignore_index=True)
    conditions = _conditions(parts, sources, metadata)
    if "condition" in metadata:
        metadata["condition"] = conditions
    alike = all(part.steps == parts[0].steps for part in parts)
    return Recording(
        y,
        times,
        names,
        conditions,
        metadata,
        events=pd.concat(events) if events else None,
        steps=parts[0].steps if alike else (),
        regressors=regressors,
        bad_stretches=pd.concat(bad) if bad else None,
        passband=parts[0].passband if all(p.passband == parts[0].passband for p in parts) else None,
        origins=pd.concat(origins) if any(part.origins is not None for part in parts) else None,
        notes=[*gathered([(*p.notes, *p.steps * (not alike)) for p in parts], sources), *notes],
    )


def _regressors(
    parts: Sequence[Recording], sources: Sequence[str], places: list[np.ndarray], length: int
) -> dict[str, np.ndarray]:
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part.regressors):
        blocks = [np.full((len(part.y), length), np.nan) for part in parts]
        for block, part, at in zip(blocks, parts, places, strict=True):
            block[:, at] = part.regressors.get(name, np.nan)
        joined[name] = np.concatenate(blocks)
        if bare := [s for s, p in zip(sources, parts, strict=True) if name not in p.regressors]:
            warnings.warn(f"{listing(bare, 3)} lacks the regressor {name!r}", stacklevel=3)
    return joined


def _conditions(parts: Sequence[Recording], sources: Sequence[str], metadata: Any) -> Any:
    labels = [part.conditions for part in parts if part.conditions is not None]
    if len(labels) == len(parts):
        return np.concatenate(labels)
    if labels:
        bare = [name for name, part in zip(sources, parts, strict=True) if part.conditions is None]
        raise ValueError(f"{listing(bare, 3)} has no conditions, but the others do; give it some")
    tasks = metadata.get("task")
    return tasks if tasks is not None and tasks.notna().all() and tasks.nunique() > 1 else None


def _shared_channels(
    parts: Sequence[Recording], sources: Sequence[str]
) -> tuple[list[str], list[list[int]]]:
    """The channels that every part has, and their positions in each."""
    each = [part.channels for part in parts]
    if len(set(each)) > 1:
        named = {own for own in each if own != default_channels(len(own))}
        for index, own in enumerate(each):
            if own in named:
                continue
            if len(named) != 1 or len(own) != len(min(named)):
                raise ValueError(
                    f"the {len(own)} channels of {sources[index]} have no names, so they cannot "
                    "be matched with the others; name them"
                )
            each[index] = min(named)
            warnings.warn(
                f"the channels of {sources[index]} have no names, and are taken to be in the "
                "order of the others",
                stacklevel=3,
            )
    cased = any(len({name.casefold() for name in own}) < len(own) for own in each)
    key = str if cased else str.casefold
    positions = [{key(name): index for index, name in enumerate(own)} for own in each]
    everything = {key(name): name for own in reversed(each) for name in own}
    shared = [name for name in each[0] if all(key(name) in own for own in positions)]
    if lost := [name for plain, name in everything.items() if plain not in map(key, shared)]:
        lacking = next(
            s for s, own in zip(sources, positions, strict=True) if key(lost[0]) not in own
        )
        if len(shared) < 2:
            raise ValueError(
                f"channels are matched by name, but all have only {listing(shared)} in common: "
                f"{lacking} lacks {lost[0]!r}, for one. Give them the same names"
            )
        counted = {_counted(own) for own in each}
        if counted == {""}:
            raise ValueError(
                f"the channels are only numbered, and {lacking} has fewer than another, so there "
                "is no telling which one it lacks. Name them, or if it lacks only the last ones, "
                "choose the others with the channels option"
            )
        doubt = ". If they are numbered by position, those after a lost one are mismatched"
        warnings.warn(
            f"channel {listing(lost)} is not in every recording ({lacking} lacks {lost[0]!r}), "
            f"and is left out{doubt * (None not in counted)}",
            stacklevel=3,
        )
    return shared, [[own[key(name)] for name in shared] for own in positions]


def _counted(names: Sequence[str]) -> str | None:
    """What stands before the numbers, if the names count from 0 or 1 without a gap."""
    stems = {name.rstrip("0123456789") for name in names}
    numbers = [int(name[len(min(stems)) :] or -1) for name in names] if len(stems) == 1 else [-1]
    counts = numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    return min(stems) if counts else None


def _shared_times(
    parts: Sequence[Recording], sources: Sequence[str]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The times of all the parts, and each one's places among them."""
    grids = [part.times for part in parts]
    if len({grid.dtype.kind for grid in grids}) > 1:
        dated = next(name for name, g in zip(sources, grids, strict=True) if g.dtype.kind == "M")
        raise ValueError(f"{dated} has dates, but another has numbers as its times; use one kind")
    dates = grids[0].dtype.kind == "M"
    steps = {
        name: float(np.median(step))
        for name, part in zip(sources, parts, strict=True)
        if len(step := np.diff(part.elapsed)) > 2
        and np.ptp(np.quantile(step, [0.25, 0.75])) < 0.1 * step.mean()
    }
    if steps and max(steps.values()) > 1.01 * min(steps.values()):
        fine, coarse = min(steps, key=steps.__getitem__), max(steps, key=steps.__getitem__)
        raise ValueError(
            f"the times of {fine} step by {steps[fine]:.6g}, and those of {coarse} by "
            f"{steps[coarse]:.6g}; resample them to one rate, in one unit"
        )
    if max(grid[0] for grid in grids) > min(grid[-1] for grid in grids):
        warnings.warn(
            "the recordings share no times, so each one's time is counted from its start",
            stacklevel=3,
        )
        grids = [np.arange(len(grid), dtype=float) if dates else grid - grid[0] for grid in grids]
        dates = False
    times = np.unique(np.concatenate(grids))
    if not dates:  # Rounding error is no difference.
        least = min((np.diff(grid).min() for grid in grids if len(grid) > 1), default=0)
        times = times[np.r_[True, np.diff(times) > 1e-3 * least]]
    return times, [np.searchsorted(times, grid, side="right") - 1 for grid in grids]
