"""Label a run's draws as the ArviZ tree that a fit holds."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stancorr.run.driver import Run
from stancorr.types import Array
from stancorr.version import __version__

from .formats import format_of

SAMPLE_DIMS = ("chain", "draw")


def pair_coords(channels: Sequence[str], rows: Any, cols: Any) -> dict[str, Any]:
    """Coordinates of the ``pair`` dimension: labels "a:b", and each side's channel."""
    a, b = [str(channels[i]) for i in rows], [str(channels[j]) for j in cols]
    labels = [f"{first}:{second}" for first, second in zip(a, b, strict=True)]
    if len(set(labels)) < len(labels):  # Only names with colons can collide.
        labels = [f"{first!r}:{second!r}" for first, second in zip(a, b, strict=True)]
    return {"pair": labels, "a": ("pair", a), "b": ("pair", b)}


def build_tree(
    run: Run,
    posterior: Mapping[str, Array],
    *,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    kind: str,
    settings: Mapping[str, Any],
    stan_source: str,
    observed: Mapping[str, Array] | None = None,
    constant: Mapping[str, Array] | None = None,
    units: Mapping[str, Array] | None = None,
) -> xr.DataTree:
    """Label a run as ArviZ does, without copying the draws.

    Parameters
    ----------
    dims
        Each variable's dimensions after chain and draw. The default is ``<name>_dim_<k>``.
    coords
        Labels by dimension, or ``(dimension, values)`` for a side coordinate.
    kind
        "dynamic", "study", "low_rank", "static" or "sphere", which decides the fit's class.
    units
        Draws for each subject of a study. They may be fewer than those of ``posterior``.
    """
    labels = {
        storable(name): value if _is_side_coordinate(value) else (name, np.asarray(value))
        for name, value in coords.items()
    }

    def dataset(arrays: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        sizes: dict[str, int] = {}
        for name, values in arrays.items():
            unnamed = [f"{name}_dim_{k}" for k in range(np.ndim(values) - len(leading))]
            names = (*leading, *dims.get(name, unnamed))
            # A user's Stan program may use any name, and a finished run must not be lost to it.
            label = f"{name}_" if name in labels or name in SAMPLE_DIMS else name
            variables[label] = (names, values)
            sizes.update(zip(names, np.shape(values), strict=True))
        indices = {dim: (dim, np.arange(size)) for dim, size in sizes.items()}
        return xr.Dataset(variables, indices | {k: v for k, v in labels.items() if v[0] in sizes})

    audit = {"audit": run.audit} if run.audit else {}
    library = {"inference_library": "stancorr", "inference_library_version": __version__}
    attrs = {
        **library,
        "format_version": format_of(kind),
        "kind": kind,
        "settings": json.dumps({**settings, **audit}, default=lambda value: value.tolist()),
        # netCDF integers have 64 bits, and NumPy's seeds can have more.
        "seed": int(run.seed) if run.seed < 2**63 else str(run.seed),
        "stan_source": stan_source,
        "sampler": run.sampler,
        "tune": int(run.tune),
        **({"thin": int(run.thin)} if run.thin > 1 else {}),
        "cpu_seconds": float(run.cpu_seconds),
        "wall_seconds": float(run.wall_seconds),
        "interrupted": int(run.interrupted),
    }
    sampling = {**library, "tuning_steps": attrs["tune"], "sampling_time": attrs["wall_seconds"]}
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": dataset(posterior, SAMPLE_DIMS).assign_attrs(sampling),
        "sample_stats": dataset(run.stats, SAMPLE_DIMS).assign_attrs(sampling),
    }
    for group, arrays in (("observed_data", observed), ("constant_data", constant)):
        if arrays:
            groups[group] = dataset(arrays, ())
    if units:
        groups["units"] = dataset(units, SAMPLE_DIMS)
    if run.process:
        samples = {dim: groups["posterior"][dim] for dim in SAMPLE_DIMS}
        groups["process"] = xr.Dataset(run.process, samples)
    return xr.DataTree.from_dict(groups)


def process_of(idata: xr.DataTree) -> xr.Dataset | None:
    """The parameters behind the posterior's draws, even if the user has thinned only those."""
    if "process" not in idata:
        return None
    process, posterior = idata["process"].to_dataset(), idata["posterior"].to_dataset()
    other = [dim for dim in SAMPLE_DIMS if not process[dim].equals(posterior[dim])]
    return process.sel({dim: posterior[dim].values for dim in other})


def storable(name: str) -> str:
    """A coordinate's name without what netCDF forbids: a slash, or a space at its end."""
    return re.sub(r"[/\x00-\x1f]| $", lambda match: f"%{ord(match[0]):02X}", name)


def _is_side_coordinate(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 1
