"""A fit: labelled draws in an ArviZ tree, with their diagnostics and tables."""

import json
import math
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr import __version__
from stancorr.run.driver import Run
from stancorr.run.progress import batch_member
from stancorr.types import Array

from .diagnostics import ConvergenceWarning, complaints, diagnostic_table, divergence_complaint
from .mixing import MIN_DRAWS, ess_and_r_hat
from .summaries import Band, band, draw_spans, is_fixed, require_memory
from .tables import cell_table

FORMAT_VERSION = 1
_SAMPLE_DIMS = ("chain", "draw")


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
) -> xr.DataTree:
    """Label a run as ArviZ does, without copying the draws.

    Parameters
    ----------
    dims
        Each variable's dimensions after chain and draw. The default is ``<name>_dim_<k>``.
    coords
        Labels by dimension, or ``(dimension, values)`` for a side coordinate.
    kind
        "dynamic", "static" or "sphere", which decides the class that a saved fit loads as.
    """
    labels = {
        name: value if _is_side_coordinate(value) else (name, np.asarray(value))
        for name, value in coords.items()
    }

    def dataset(arrays: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        sizes: dict[str, int] = {}
        for name, values in arrays.items():
            unnamed = [f"{name}_dim_{k}" for k in range(np.ndim(values) - len(leading))]
            names = (*leading, *dims.get(name, unnamed))
            # A user's Stan program may use any name, and a finished run must not be lost to it.
            label = f"{name}_" if name in labels or name in _SAMPLE_DIMS else name
            variables[label] = (names, values)
            sizes.update(zip(names, np.shape(values), strict=True))
        indices = {dim: (dim, np.arange(size)) for dim, size in sizes.items()}
        return xr.Dataset(variables, indices | {k: v for k, v in labels.items() if v[0] in sizes})

    library = {"inference_library": "stancorr", "inference_library_version": __version__}
    attrs = {
        **library,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "settings": json.dumps(dict(settings), default=lambda value: value.tolist()),
        # netCDF integers have 64 bits, and NumPy's seeds can have more.
        "seed": int(run.seed) if run.seed < 2**63 else str(run.seed),
        "stan_source": stan_source,
        "sampler": run.sampler,
        "tune": int(run.tune),
        "cpu_seconds": float(run.cpu_seconds),
        "wall_seconds": float(run.wall_seconds),
        "interrupted": int(run.interrupted),
    }
    sampling = {**library, "tuning_steps": attrs["tune"], "sampling_time": attrs["wall_seconds"]}
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": dataset(posterior, _SAMPLE_DIMS).assign_attrs(sampling),
        "sample_stats": dataset(run.stats, _SAMPLE_DIMS).assign_attrs(sampling),
    }
    for group, arrays in (("observed_data", observed), ("constant_data", constant)):
        if arrays:
            groups[group] = dataset(arrays, ())
    return xr.DataTree.from_dict(groups)


def _is_side_coordinate(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 1


class Fit:
    """Posterior draws and what is needed to repeat them. Everything is held in ``idata``."""

    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self._mixing_cache: dict[str, tuple[Array, tuple[Array, Array]]] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """The model's options."""
        return json.loads(self.idata.attrs["settings"])

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self._variable("sd")["channel"].values.tolist())

    @property
    def seed(self) -> int:
        return int(self.idata.attrs["seed"])

    @property
    def stan_source(self) -> str:
        """The Stan program, with its includes written out."""
        return str(self.idata.attrs["stan_source"])

    @property
    def sampler(self) -> str:
        return str(self.idata.attrs["sampler"])

    @property
    def cpu_seconds(self) -> float:
        """Processor time summed over the chains, warm-up included."""
        return float(self.idata.attrs["cpu_seconds"])

    @property
    def wall_seconds(self) -> float:
        return float(self.idata.attrs["wall_seconds"])

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the run before it had all its draws."""
        return bool(self.idata.attrs["interrupted"])

    @property
    def divergences(self) -> int:
        return int(self._diverging().sum())

    @property
    def converged(self) -> bool:
        """Whether every variable meets its limits in `diagnostics`."""
        return bool(self.diagnostics()["converged"].all())

    def diagnostics(self) -> pd.DataFrame:
        """Each variable's largest R-hat and smallest bulk ESS, beside the limits for it.

        Correlations need R-hat ≤ 1.02 and ESS ≥ 400, as does everything in a model that has
        none. The other variables need R-hat ≤ 1.05 and ESS ≥ 100.
        """
        posterior = self.idata["posterior"]
        names = [str(name) for name in posterior.data_vars if not is_fixed(self._draws(str(name)))]
        mixing = {name: self._mixing(name) for name in names}
        unjudged = {name for name in names if np.isnan(mixing[name][0]).all()}
        if posterior.sizes["draw"] < MIN_DRAWS or unjudged == set(names):
            broken = set(names)
        elif self.idata.attrs["kind"] == "sphere":
            broken = set()  # A user's generated quantities may well be constant or infinite.
        else:
            broken = {"corr"} if "corr" in mixing and np.isnan(mixing["corr"][0]).any() else set()
        strict = {"corr"} if self.idata.attrs["kind"] != "sphere" else set(names)
        return diagnostic_table(mixing, strict, broken)

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` that says what is wrong and what to do, if anything is."""
        draws, tune = self.idata["posterior"].sizes["draw"], int(self.idata.attrs["tune"])
        try:
            failures = complaints(self.diagnostics(), draws=draws, tune=tune)
            lines = ["The fit has not converged.", *failures, *self._causes()] if failures else []
        except KeyboardInterrupt:  # It would take the finished draws with it.
            lines = ["The convergence check was interrupted. Run it with fit.diagnostics()."]
        adjustable = (self.idata.attrs["kind"], self.sampler) != ("dynamic", "stancorr")
        lines += divergence_complaint(self._diverging(), tune, has_target_accept=adjustable)
        if self.interrupted:
            lines.insert(0, f"Sampling was interrupted; the fit holds {draws} draws a chain.")
        message, member = "\n  ".join(lines), batch_member.get()
        if lines and member:
            member.warnings.append(ConvergenceWarning(f"{member.name}: {message}"))
        elif lines:
            warnings.warn(message, ConvergenceWarning, stacklevel=_user_stack_level())

    def _causes(self) -> list[str]:
        """Likely reasons for a failure to converge, where the draws suggest any."""
        return []

    def summary(self, name: str, *, prob: float = 0.95) -> pd.DataFrame:
        """A row for each element of a variable: its labels, mean, lower, upper, ess_bulk, r_hat.

        ``lower`` and ``upper`` bound the equal-tailed interval of probability ``prob``.
        """
        interval = self._band(name, prob)
        ess, r_hat = self._mixing(name)
        columns = {**interval._asdict(), "ess_bulk": ess, "r_hat": r_hat}
        return cell_table(self._variable(name), columns)

    def correlation(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The table of correlations: (time,) a, b, mean, lower, upper, ess_bulk, r_hat."""
        return self.summary("corr", prob=prob)

    def correlation_matrix(self, *, draws: bool = False) -> xr.DataArray:
        """Full matrices (time, a, b): the posterior mean, or with ``draws`` every draw's own.

        Pairs outside a band or a group are zero.
        """
        return self._matrices(draws, scaled=False)

    def covariance_matrix(self, *, draws: bool = False) -> xr.DataArray:
        """Like `correlation_matrix`, for covariances."""
        return self._matrices(draws, scaled=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `stancorr.load` and ArviZ open, whole or not at all."""
        from .storage import save

        save(self.idata, path, overwrite=overwrite)

    def __repr__(self) -> str:
        sizes = dict(self.idata["posterior"].sizes)
        chains, draws = sizes.pop("chain"), sizes.pop("draw")
        notes = ["converged" if self.converged else "NOT converged"]
        notes += [f"{self.divergences} divergences"] * (self.divergences > 0)
        notes += ["interrupted"] * self.interrupted
        table = self.diagnostics()[["r_hat", "ess_bulk", "converged"]].rename_axis(None)
        formats: Any = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        return (
            f"{type(self).__name__}: {chains} chains of {draws} draws from {self.sampler}, "
            f"seed {self.seed}; {', '.join(notes)}\n{table.to_string(formatters=formats)}"
        )

    def _variable(self, name: str) -> xr.DataArray:
        posterior = self.idata["posterior"].dataset
        if name not in posterior.data_vars:
            known = ", ".join(map(str, posterior.data_vars))
            raise ValueError(f"This fit has no variable {name!r}. It has: {known}.")
        return posterior[name]

    def _draws(self, name: str) -> Array:
        return self._variable(name).values

    def _pair_names(self) -> list[tuple[str, str]]:
        corr = self._variable("corr")
        return list(zip(corr["a"].values.tolist(), corr["b"].values.tolist(), strict=True))

    def _pair_indices(self) -> tuple[Array, Array]:
        place = {name: k for k, name in enumerate(self.channels)}
        a, b = np.array([(place[a], place[b]) for a, b in self._pair_names()]).T
        return a, b

    def _matrices(self, draws: bool, scaled: bool) -> xr.DataArray:
        corr, names, (a, b) = self._variable("corr"), list(self.channels), self._pair_indices()
        dims = corr.dims[:-1] if draws else corr.dims[2:-1]
        shape = (*(corr.sizes[dim] for dim in dims), len(names), len(names))
        require_memory(math.prod(shape), "Use the pairs in idata.posterior, or thin the draws.")
        result, diagonal, sds = np.zeros(shape), np.arange(len(names)), self._draws("sd")
        chains, length = corr.shape[:2]
        for where in draw_spans((chains, length), corr[0, 0].size):
            pairs = corr.values[where]
            sd = sds[where] if scaled else np.ones((*pairs.shape[:-1], len(names)))
            entries = ((a, b, pairs * sd[..., a] * sd[..., b]), (diagonal, diagonal, sd**2))
            for rows, cols, values in entries:
                if draws:
                    result[where][..., rows, cols] = values
                else:
                    result[..., rows, cols] += values.sum(axis=0) / (chains * length)
        result[..., b, a] = result[..., a, b]
        coords = {**{dim: corr[dim] for dim in dims}, "a": names, "b": names}
        return xr.DataArray(result, coords, (*dims, "a", "b"), name="cov" if scaled else "corr")

    def _band(self, name: str, prob: float) -> Band:
        return band(self._draws(name), prob)

    def _mixing(self, name: str) -> tuple[Array, Array]:
        draws = self._draws(name)
        cached = self._mixing_cache.get(name)
        if cached is None or cached[0] is not draws:  # The user may have thinned ``idata``.
            mixing = ess_and_r_hat(draws[:1, :1] if is_fixed(draws) else draws)
            cached = self._mixing_cache[name] = (draws, mixing)
        return cached[1]

    def _diverging(self) -> Array:
        return np.asarray(self.idata["sample_stats"].dataset.get("diverging", False))


def _user_stack_level() -> int:
    """The ``stacklevel`` of the first caller outside this package."""
    package = str(Path(__file__).parents[1]) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
