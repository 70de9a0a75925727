"""Labels: long tables with a row for each cell, and choices of channels, pairs and times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.inputs.recording import listing
from stancorr.inputs.times import as_times
from stancorr.types import Array


def cell_table(labelled: xr.DataArray, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Put the labels of ``labelled`` beside ``columns``, which have its shape less the samples.

    Rows are in C order, and a ``pair`` dimension becomes the two columns ``a`` and ``b``.
    """
    dims = [str(dim) for dim in labelled.dims if dim not in ("chain", "draw")]
    places = np.indices([labelled.sizes[dim] for dim in dims])
    table = {}
    for dim, place in zip(dims, places, strict=True):
        for name in ("a", "b") if dim == "pair" else (dim,):
            table[name] = labelled[name].values[place.ravel()]
    return pd.DataFrame(table | {name: np.ravel(values) for name, values in columns.items()})


def pick_channels(names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    """Where the wanted channels are. None means all."""
    if wanted is None:
        return list(range(len(names)))
    wanted = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if not wanted:
        raise ValueError(f"channels is empty. Choose among {listing(names)}.")
    for name in wanted:
        if name not in names:
            raise ValueError(f"There is no channel {name!r}. Choose among {listing(names)}.")
    return [names.index(name) for name in wanted]


def pick_pairs(
    stored: Sequence[tuple[str, ...]],
    names: Sequence[str],
    channels: Sequence[str] | None,
    pairs: Sequence[tuple[str, str]] | None,
) -> list[int]:
    """Where the given pairs are, either way round; or all the pairs among the given channels."""
    if pairs is None:
        among = {names[k] for k in pick_channels(names, channels)}
        chosen = [k for k, pair in enumerate(stored) if among.issuperset(pair)]
        if not chosen:
            raise ValueError(f"The fit has no pair among the channels {listing(sorted(among))}.")
        return chosen
    if channels is not None:
        raise ValueError("Pass channels or pairs, not both.")
    if len(pairs) == 0 or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise ValueError(f"pairs must be a list like [{stored[0]}], not {pairs!r}.")
    place = {frozenset(pair): k for k, pair in enumerate(stored)}
    chosen = []
    for pair in pairs:
        key = frozenset(names[k] for k in pick_channels(names, pair))
        if key not in place:
            fixed = "lies outside the band= or groups=, or among the zeros=, so it is 0"
            reason = fixed if len(key) == 2 else "is 1"
            raise ValueError(f"The fit has no pair {tuple(pair)}: that correlation {reason}.")
        chosen.append(place[key])
    return chosen


def times_like(times: Any, fitted: Array) -> Array:
    """One time or several, checked to be of the same kind as the fitted ones."""
    wanted = as_times(times if np.ndim(times) else [times])
    if wanted.size == 0:
        raise ValueError("times is empty. Give at least one time.")
    dated = fitted.dtype.kind == "M"
    if (wanted.dtype.kind == "M") != dated:
        raise ValueError(
            f"times must be {'dates' if dated else 'numbers'}, like the fitted ones, which "
            f"run from {fitted[0]} to {fitted[-1]}."
        )
    return wanted


def nearest(times: Any, fitted: Array) -> Array:
    """Where the fitted times nearest to ``times`` are."""
    wanted = times_like(times, fitted)
    # Half a step beyond an end still rounds to it.
    first, last = np.diff(fitted)[[0, -1]] / 2 if len(fitted) > 1 else (fitted - fitted)[[0, 0]]
    outside = (wanted < fitted[0] - first) | (wanted > fitted[-1] + last)
    if outside.any():
        raise ValueError(
            f"times holds {wanted[outside][0]}, but the fit runs from {fitted[0]} to "
            f"{fitted[-1]}. Choose times in between, in the same unit."
        )
    return np.array([abs(fitted - time).argmin() for time in wanted])
