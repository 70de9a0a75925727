"""Draws of a fit's correlations, means and sds at new times.

Each draw is turned back into the curves that carry GP priors, and those are extended to the new
times. The rows of the correlation's factor are then projected back onto their spheres.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.gp.conditioning import extend_curves, plan_extension
from stancorr.types import Array

from .summaries import draw_spans, is_fixed


def predict(
    idata: xr.DataTree,
    settings: Mapping[str, Any],
    pattern: Pattern,
    grid: Array,
    times: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """``corr``, ``mean`` and ``sd`` at ``times``, which like ``grid`` are increasing floats."""
    posterior, constant = idata["posterior"].to_dataset(), idata["constant_data"].to_dataset()
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    centre, scale = (constant[name].values[:, None, None] for name in ("centre", "scale"))
    processes = settings["processes"]
    plan = plan_extension(grid, times)
    result = {}
    for name in ("corr", "mean", "sd"):
        draws = posterior[name].values
        shape = (*samples, len(times), draws.shape[-1])
        if name in processes or (name == "sd" and settings["covariance"]):
            result[name] = np.empty(shape)
        else:
            distinct = draws[:1, :1] if is_fixed(draws) else draws
            result[name] = np.broadcast_to(_interpolate(distinct, grid, times), shape)

    def read(name: str, where: tuple[int, slice]) -> Array:
        return np.moveaxis(posterior[name].values[where], -1, 0)

    def extend(name: str, where: tuple[int, slice], curves: Array) -> Array:
        if processes.get(name, {}).get("per_row"):
            extended = np.zeros((*curves.shape[:2], len(times)))
            for i, channel in enumerate(posterior["channel"].values):
                if (row := f"corr[{channel}]") in posterior.indexes["process"]:
                    extended[owners == i] = extend(row, where, curves[owners == i])
            return extended
        amplitude, length_scale = (
            np.array(posterior[hyper].sel(process=name).values[where], float)
            for hyper in ("amplitude", "length_scale")
        )
        process = processes.get(name, processes["corr"])
        return extend_curves(curves, plan, process, amplitude, length_scale, rng)

    def extend_each(curves: Array) -> Array:
        """Each pair strays from its own level, as far as it does within the fitted times.

        The length scale is that of a Matérn 5/2 process as steep as the curves. The sampled one
        says nothing about a curve that is made of episodes.
        """
        level, size = curves.mean(axis=-1, keepdims=True), curves.std(axis=-1, keepdims=True)
        standard, span = (curves - level) / np.maximum(size, 1e-12), np.ptp(grid)
        steepness = (np.diff(standard) ** 2 @ (1 / np.diff(grid))).mean(axis=0) / span
        length_scale = np.sqrt(5 / 3 / np.maximum(steepness, span**-2))
        process, ones = {**processes["corr"], "level": 0.0}, np.ones(len(length_scale))
        return level + size * extend_curves(standard, plan, process, ones, length_scale, rng)

    adaptive = settings.get("prior") == "adaptive"
    identity = np.repeat([0.0, 1.0], [pattern.pairs, pattern.channels])[:, None, None]
    owners = pattern.entry_rows()
    for where in draw_spans(samples, len(identity) * (len(grid) + len(times))):
        block, unit = {}, scale
        if settings["likelihood"] == "student-t":
            # The process is on a Student-t's scale, which is smaller than its sd.
            nu = posterior["nu"].values[where][:, None]
            unit = scale * np.sqrt(nu / (nu - 2))
        factor = pattern.cholesky(read("corr", where))
        if settings["covariance"]:
            factor *= (read("sd", where) / unit)[owners]
        if adaptive:
            ratios = factor[: pattern.pairs] / factor[pattern.pairs + owners[: pattern.pairs]]
            ratios = np.sinh(extend_each(np.arcsinh(ratios)))
            factor = np.concatenate([ratios, np.ones((pattern.channels, *ratios.shape[1:]))])
        else:
            factor = identity + extend("corr", where, factor - identity)
        norms = pattern.row_norms(factor)
        block["corr"] = pattern.product(factor / norms[owners])
        if settings["covariance"]:
            block["sd"] = unit * norms
        elif "sd" in processes:
            block["sd"] = unit * np.exp(extend("sd", where, np.log(read("sd", where) / unit)))
        if "mean" in processes:
            block["mean"] = centre + scale * extend(
                "mean", where, (read("mean", where) - centre) / scale
            )
        for name, values in block.items():
            result[name][where] = np.moveaxis(values, 0, -1)
    return result


def _interpolate(draws: Array, grid: Array, times: Array) -> Array:
    place = np.interp(times, grid, np.arange(len(grid)))
    below, above = (draws[:, :, edge(place).astype(int)] for edge in (np.floor, np.ceil))
    return below + (place % 1)[:, None] * (above - below)
