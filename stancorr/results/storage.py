"""Fits on disk: netCDF in ArviZ's layout, with no pickle."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from .dynamic_fit import DynamicFit
from .fit import FORMAT_VERSION, Fit
from .summaries import is_fixed

# A plug-in is the same in every draw, so a file holds it once, in this group.
_FIXED = "fixed_posterior"


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A scratch file to write, which becomes ``path`` only if the block ends without error."""
    target = Path(path).expanduser().resolve()
    taken = FileExistsError(f"{path} exists. Pass overwrite=True, or choose another name.")
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as fit.nc.")
    if target.exists() and not overwrite:
        raise taken
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(scratch, target)  # Unlike a rename, fails if the name was taken meanwhile.
                return
            except OSError:  # taken, or a file system without hard links
                if target.exists():
                    raise taken from None
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def save(idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    groups = idata.to_dict()
    posterior = groups["/posterior"]
    fixed = [name for name, variable in posterior.items() if is_fixed(variable.values)]
    if fixed:
        groups[f"/{_FIXED}"] = posterior[fixed].isel(chain=0, draw=0, drop=True).drop_attrs()
        groups["/posterior"] = posterior.drop_vars(fixed)
    with atomic_path(path, overwrite=overwrite) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one, into memory."""
    source = Path(path).expanduser()
    with source.open("rb"):  # A missing or unreadable file gets the system's own plain error.
        pass
    try:
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="access") as tree:
            version = tree.attrs.get("format_version")
            ours = tree.attrs.get("inference_library") == "stancorr" and "posterior" in tree
            groups = tree.load().to_dict() if ours and version == FORMAT_VERSION else {}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a saved fit, or is damaged: it cannot be read as netCDF ({error})."
        ) from error
    if not ours or version is None:
        raise ValueError(
            f"{path} was not written by a fit's save(). Try xarray.open_datatree for other netCDF."
        )
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to format {FORMAT_VERSION}. "
            "Upgrade stancorr to open it."
        )
    posterior = groups["/posterior"]
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    for name, variable in groups.pop(f"/{_FIXED}", {}).items():
        repeated = np.broadcast_to(variable.values, samples + variable.shape)
        posterior[name] = (("chain", "draw", *variable.dims), repeated)
    idata = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    return DynamicFit(idata) if idata.attrs["kind"] == "dynamic" else Fit(idata)
