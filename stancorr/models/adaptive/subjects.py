"""Each subject's own units, and which trials differ by noise alone."""

from typing import Any

import numpy as np

from stancorr.design import Design
from stancorr.inputs.recording import Recording
from stancorr.models.units import Units, choose_units
from stancorr.types import Array


def standardise(
    recording: Recording, design: Design, mean: Any, sd: Any
) -> tuple[Array, list[Units]]:
    """The data with each subject in its own units, so that gains and offsets do not matter."""
    y, units = np.empty_like(recording.y), []
    for number in np.unique(design.group_index):
        mine = np.flatnonzero(design.group_index == number)
        with np.errstate(invalid="ignore", divide="ignore"):
            own = choose_units(recording.select(trials=mine), mean, sd, standardise=True)
        if (flat := ~(own.scale > 0).all(axis=0)).any():
            raise ValueError(
                f"Channel {recording.channels[flat.argmax()]!r} is flat or missing throughout for "
                f"{design.group} {design.group_levels[number]!r}. Drop that channel, or those "
                "trials, with recording.drop(channels=...) or recording.drop(trials=...)."
            )
        y[mine] = (recording.y[mine] - own.centre) / own.scale
        units.append(own)
    return y, units


def replicates(design: Design) -> Array:
    """A number for each combination of a subject and the factors' levels."""
    codes = [np.unique(design.variables[name], return_inverse=True)[1] for name in design.factors]
    keys = np.column_stack([design.group_index, *codes])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()
