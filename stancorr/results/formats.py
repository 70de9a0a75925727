"""Fits on disk: netCDF in ArviZ's layout, with no pickle, in one of these formats.

1. A dynamic, static or sphere fit.
2. Laid out alike, but of any kind. Releases that read only format 1 would take an unknown kind
   for a static fit, and the number makes them ask for an upgrade.
3. The same, for a fit with rank= that has subjects or numbers, which older releases would misread.
"""

import os

import xarray as xr

from stancorr.run.progress import deferred_interrupt

from .files import ForgivingFile, atomic_path
from .summaries import is_fixed

# A plug-in is the same in every draw, so a file holds it once, in this group.
FIXED = "fixed_posterior"


def format_of(kind: str) -> int:
    """The lowest format that holds this kind of fit, so that most releases can open it."""
    return 1 if kind in ("dynamic", "static", "sphere") else 2


def save(idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    groups = idata.to_dict()
    version = max(idata.attrs["format_version"], format_of(idata.attrs["kind"]))
    groups["/"] = groups["/"].assign_attrs(format_version=version)
    posterior = groups["/posterior"]
    fixed = [name for name, variable in posterior.items() if is_fixed(variable.values)]
    if fixed:
        groups[f"/{FIXED}"] = posterior[fixed].isel(chain=0, draw=0, drop=True).drop_attrs()
        groups["/posterior"] = posterior.drop_vars(fixed)
    # To HDF5, Ctrl-C in the middle of a write would be one more failure that it cannot survive.
    with (
        deferred_interrupt() as interrupted,
        atomic_path(path, overwrite=overwrite) as scratch,
        ForgivingFile(scratch) as file,
    ):
        xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")
    if interrupted.is_set():
        raise KeyboardInterrupt
