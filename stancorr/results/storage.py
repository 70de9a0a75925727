"""Open a saved fit, of any format so far, as the class that it belongs to."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from .dynamic_fit import DynamicFit
from .fit import Fit
from .formats import FIXED
from .low_rank_fit import low_rank_fit
from .study_fit import StudyFit

# The class that each kind of fit loads as.
KINDS: dict[str, Callable[[xr.DataTree], Fit]] = {
    "dynamic": DynamicFit,
    "low_rank": low_rank_fit,
    "sphere": Fit,
    "static": Fit,
    "study": StudyFit,
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one, into memory."""
    source = Path(path).expanduser()
    with source.open("rb"):  # A missing or unreadable file gets the system's own plain error.
        pass
    try:
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="access") as tree:
            version, kind = str(tree.attrs.get("format_version", "")), str(tree.attrs.get("kind"))
            ours = tree.attrs.get("inference_library") == "stancorr" and "posterior" in tree
            if ours and version in _READERS and kind in KINDS:
                return KINDS[kind](_READERS[version](tree))
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a saved fit, or is damaged: it cannot be read as netCDF ({error})."
        ) from error
    if not ours or not version:
        raise ValueError(
            f"{path} was not written by a fit's save(). Try xarray.open_datatree for other netCDF."
        )
    if version not in _READERS:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to format "
            f"{max(map(int, _READERS))}. Upgrade stancorr to open it."
        )
    raise ValueError(
        f"{path} holds a fit of the kind {kind!r}, which this release does not have. "
        "Upgrade stancorr to open it."
    )


def _read_groups(tree: xr.DataTree) -> xr.DataTree:
    # This comes first, because some versions of xarray copy the values for it.
    groups = {name: group.drop_encoding() for name, group in tree.load().to_dict().items()}
    posterior = groups["/posterior"]
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    for name, variable in groups.pop(f"/{FIXED}", {}).items():
        repeated = np.broadcast_to(variable.values, samples + variable.shape)
        posterior[name] = (("chain", "draw", *variable.dims), repeated)
    return xr.DataTree.from_dict(groups)


# Each format's reader gives the tree that today's classes expect. None is ever removed.
_READERS: dict[str, Callable[[xr.DataTree], xr.DataTree]] = dict.fromkeys("123", _read_groups)
