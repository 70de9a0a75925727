"""Where channels lie on the head."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from stancorr.inputs.recording import listing
from stancorr.types import Array

# Fewer electrodes than this do not make a map.
_LEAST_ELECTRODES = 8
_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}


def positions(channels: Sequence[str], info: Any, wanted: bool | None) -> Array | None:
    """(channel, 2) seen from above, with the nose up and the head's equator at a radius of 1."""
    found = None if wanted is False else sensors(channels, info, required=bool(wanted))
    if found is None:
        return None
    x, y, z = np.array([channel["loc"][:3] for channel in found["chs"]]).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.c_[polar * np.cos(azimuth), polar * np.sin(azimuth)]


def sensors(channels: Sequence[str], info: Any, *, required: bool) -> Any:
    """An ``mne.Info`` of these channels, in their order, or None if they cannot be placed."""
    if find_spec("mne") is None:
        if required:
            raise ImportError("A map on the scalp needs MNE: pip install mne.")
        return None
    import mne

    if info is not None:
        info = getattr(info, "info", info)
        if not isinstance(info, mne.Info):
            raise TypeError(
                f"info must be an mne.Info, like epochs.info, not {type(info).__name__}."
            )
        placed = [ch["ch_name"] for ch in info["chs"] if np.nan_to_num(ch["loc"][:3]).any()]
        if absent := [name for name in channels if name not in placed]:
            raise ValueError(
                f"info has no position for {listing(absent)}. Pass the info of the data that "
                "were fitted, after set_montage."
            )
        return mne.pick_info(info, [info["ch_names"].index(name) for name in channels])
    offered = mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(
        "spherical_1005" if "spherical_1005" in offered else "standard_1005"
    )
    known = _OLD_NAMES | {name.lower(): name for name in montage.ch_names}
    # EDF files pad names with dots, and often start them with the kind of signal.
    names = [known.get(name.lower().removeprefix("eeg ").strip(". ")) for name in channels]
    if None in names or len(set(names)) < max(len(names), 3 if required else _LEAST_ELECTRODES):
        if required:
            odd = [name for name, found in zip(channels, names, strict=True) if found is None]
            raise ValueError(
                f"MNE cannot place {listing(odd or channels)} on a scalp. Pass info=epochs.info."
            )
        return None
    return mne.create_info(names, 1.0, "eeg").set_montage(montage)
