"""Draws of a fit's curves at new times, by continuing the process that was fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.gp.conditioning import Plan, extend_curves, extend_each, plan_extension
from stancorr.types import Array

from .summaries import draw_spans, is_fixed
from .tree import process_of

_SLOPE_STEP = 1e-6


def predict(
    idata: xr.DataTree,
    settings: Mapping[str, Any],
    pattern: Pattern,
    grid: Array,
    times: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The variables over time, at ``times``, which like ``grid`` are increasing and start near 0.

    What has no process, like a plug-in, is interpolated.
    """
    posterior, constant = idata["posterior"].to_dataset(), idata["constant_data"].to_dataset()
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    adaptive, process = settings.get("prior") == "adaptive", dict(process_of(idata) or {})
    moving = ["sd"] * settings["covariance"] + list(settings["processes"])
    others = ["imag", "slope", "slope_imag"] if process else ["imag"]
    moving += [name for name in others if name in posterior and adaptive]
    result = {name: np.empty(_with_times(posterior[name], len(times))) for name in moving}
    for name in {"mean", "sd"}.difference(moving):
        kept = posterior[name].values
        values = interpolate(kept[:1, :1] if is_fixed(kept) else kept, grid, times)
        result[name] = np.broadcast_to(values, _with_times(posterior[name], len(times)))
    if adaptive:
        grid, times = grid / grid[-1], times / grid[-1]
    plan = plan_extension(grid, times, nearest=adaptive)
    each = 8 * posterior.sizes.get("cell", 1) * (pattern.pairs + 2 * pattern.channels)
    for where in draw_spans(samples, each * (len(grid) + len(times))):
        draws = {str(name): x.values for name, x in constant.items()}
        draws |= {str(name): x.values[where] for name, x in posterior.items()}
        if adaptive:
            own = {
                str(k): x.values[where] if "draw" in x.dims else x.values
                for k, x in process.items()
            }
            block = _adaptive(draws, own or None, moving, pattern, plan, rng)
        else:
            block = _shared(draws, posterior, settings, pattern, plan, rng)
        for name, values in block.items():
            result[name][where] = values.reshape(result[name][where].shape)
    return result


def interpolate(draws: Array, grid: Array, times: Array) -> Array:
    """Along the last axis but one: linearly, and level beyond the ends."""
    place = np.interp(times, grid, np.arange(len(grid)))
    below, above = (draws[..., edge(place).astype(int), :] for edge in (np.floor, np.ceil))
    return below + (place % 1)[:, None] * (above - below)


def continued(
    curves: Array, plan: Plan, smoothness: float, rng: np.random.Generator, scales: Any = None
) -> Array:
    """Curves (draw, cell, curve, grid) at the new times, where their terms were not kept.

    The cells' average and each cell's departure from it go on as Matérn processes. They stray as
    far and as steeply as they did, unless ``scales`` has the average's amplitude and length.
    """
    average = curves.mean(axis=1, keepdims=True)
    terms = np.concatenate([average, curves - average], axis=1)
    grid, size = plan.points[: curves.shape[-1]], np.maximum(terms.std(axis=-1), 1e-12)
    steepness = np.diff(terms) ** 2 @ (1 / np.diff(grid)) / size**2
    length = np.sqrt(smoothness / (smoothness - 1) / np.maximum(steepness, 1))
    if scales is not None:
        size[:, 0], length[:, 0] = scales
    terms = extend_each(terms, plan, smoothness, size, length, rng)
    return terms[:, :1] + terms[:, 1:]


def _with_times(variable: xr.DataArray, count: int) -> tuple[int, ...]:
    return (*variable.shape[:-2], count, variable.shape[-1])


def _adaptive(
    draws: Mapping[str, Any],
    process: Mapping[str, Array] | None,
    moving: list[str],
    pattern: Pattern,
    plan: Plan,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The curves continue in the model's chart: means, log sds and each pair's coordinate."""
    scale = draws["scale"]
    if "imag" in moving:
        draws = {**draws, "corr": draws["corr"] + 1j * draws["imag"]}
    corr, mean, sd = (
        draws[name].reshape(len(draws[name]), -1, *draws[name].shape[-2:])
        for name in ("corr", "mean", "sd")
    )
    z = np.moveaxis(pattern.to_chart(np.moveaxis(corr, -1, 0)), 0, -1)
    charted = [mean / scale] * ("mean" in moving) + [np.log(sd)] * ("sd" in moving)
    fitted = np.concatenate([*charted, z], axis=-1)  # (draw, cell, time, curve)
    grid, times = plan.points[: fitted.shape[2]], plan.points[plan.take]
    if process is None:
        curves = continued(fitted.mT, plan, 2.5, rng).mT
    else:
        # The stored curves also hold what was plugged in, so only the terms' moves are added.
        terms = process["coefficients"] @ process["basis"].T
        later = _terms(terms, process, plan, rng).mT
        moves = later - interpolate(terms.mT, grid, times)
        curves = np.einsum("cf,dfnk->dcnk", process["cell_design"], moves)
        curves += interpolate(fitted, grid, times)

    def correlations(z: Array) -> Array:
        return np.moveaxis(pattern.from_chart(np.moveaxis(z, -1, 0)), 0, -1)

    count = z.shape[-1]
    z = curves[..., -count:]
    found = {"corr": correlations(z)}
    if "mean" in moving:
        found["mean"] = scale * curves[..., : pattern.channels]
    if "sd" in moving:
        found["sd"] = np.exp(curves[..., -count - pattern.channels : -count])
    if process is not None and "slope" in moving:
        rate = np.einsum("vcf,dfnk->dcvnk", process["slope_design"], later[..., -count:])
        step = _SLOPE_STEP / abs(process["slope_design"]).max(axis=(1, 2))[:, None, None]
        slope = (correlations(z[:, :, None] + step * rate) - found["corr"][:, :, None]) / step
        found["slope"] = slope if draws["slope"].ndim == 5 else slope.mean(axis=1)
    for real, imag in (("corr", "imag"), ("slope", "slope_imag")):
        if imag in moving:
            found[real], found[imag] = found[real].real, found[real].imag
    return found


def _terms(terms: Array, own: Mapping[str, Array], plan: Plan, rng: np.random.Generator) -> Array:
    """The population's terms (draw, term, curve, grid) at the new times.

    An episode that is under way runs its course. Each stretch as long as the fitted one gets as
    many new episodes, of the curve's own sizes and shapes. The rest of a curve is its Matérn part.
    """
    from scipy.special import ndtr

    known, times = terms.shape[-1], plan.points[plan.take]
    height, size, place, width, softness = (
        own[f"episode_{name}"].astype(float)
        for name in ("height", "size", "place", "width", "softness")
    )
    blur = np.hypot(softness * width / 2, 2 / own["frequency"][-1])

    def episodes(at: Array, height: Array, place: Array) -> Array:
        ends = [
            ndtr((at - (place + side * width)[..., None]) / blur[..., None]) for side in (-0.5, 0.5)
        ]
        return np.einsum("dfce,dcen->dfcn", height, ends[0] - ends[1])

    smooth = terms - episodes(plan.points[:known], height, place)
    amplitude, length = (own[name][:, : terms.shape[1]] for name in ("amplitude", "length_scale"))
    # The basis holds nothing faster than this. A shorter length only scales its white noise.
    least = 1.5 / own["frequency"][-1]
    amplitude, length = (
        amplitude * np.sqrt(np.minimum(length / least, 1)),
        np.maximum(length, least),
    )
    later = extend_each(smooth, plan, own["smoothness"], amplitude, length, rng) + episodes(
        times, height, place
    )
    for side in (-1, 1):
        beyond = side * (times - 0.5) - 0.5
        for stretch in {max(k - back, 0) for k in beyond[beyond > 0] // 1 for back in (0, 1)}:
            near = (beyond > 0) & (abs(beyond - stretch - 0.5) < 2)
            middle = stretch + rng.random(place.shape) + width / 2
            fresh = size[:, None] * rng.standard_normal(height.shape)
            # What a soft edge would have spread back over the end is taken off again.
            leak = (
                fresh
                * (ndtr((width / 2 - middle) / blur) - ndtr((-width / 2 - middle) / blur))[:, None]
            )
            fade = 2 * ndtr(-beyond[near] / blur[..., None])
            later[..., near] += episodes(beyond[near], fresh, middle)
            later[..., near] -= np.einsum("dfce,dcen->dfcn", leak, fade)
    return later


def _shared(
    draws: Mapping[str, Any],
    posterior: xr.Dataset,
    settings: Mapping[str, Any],
    pattern: Pattern,
    plan: Plan,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The factor's entries continue under the kernel, and its rows return to their spheres."""
    centre, scale = (draws[name][:, None, None] for name in ("centre", "scale"))
    corr, mean, sd = (np.moveaxis(draws[name], -1, 0) for name in ("corr", "mean", "sd"))
    processes, owners, unit = settings["processes"], pattern.entry_rows(), scale
    kinds = list(posterior["process"].values)

    def extend(name: str, curves: Array) -> Array:
        if processes.get(name, {}).get("per_row"):
            extended = np.zeros((*curves.shape[:2], len(plan.take)))
            for i, channel in enumerate(posterior["channel"].values):
                if (row := f"corr[{channel}]") in kinds:
                    extended[owners == i] = extend(row, curves[owners == i])
            return extended
        amplitude, length = (
            draws[x][:, kinds.index(name)].astype(float) for x in ("amplitude", "length_scale")
        )
        return extend_curves(
            curves, plan, processes.get(name, processes["corr"]), amplitude, length, rng
        )

    if settings["likelihood"] == "student-t":  # The process is on its scale, which is below its sd.
        unit = scale * np.sqrt(draws["nu"] / (draws["nu"] - 2))[:, None]
    factor = pattern.cholesky(corr) * ((sd / unit)[owners] if settings["covariance"] else 1)
    identity = np.repeat([0.0, 1.0], [pattern.pairs, pattern.channels])[:, None, None]
    factor = identity + extend("corr", factor - identity)
    norms = pattern.row_norms(factor)
    found = {"corr": pattern.product(factor / norms[owners])}
    if settings["covariance"]:
        found["sd"] = unit * norms
    elif "sd" in processes:
        found["sd"] = unit * np.exp(extend("sd", np.log(sd / unit)))
    if "mean" in processes:
        found["mean"] = centre + scale * extend("mean", (mean - centre) / scale)
    return {name: np.moveaxis(values, 0, -1) for name, values in found.items()}
