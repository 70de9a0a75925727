"""Draws of a fit's processes at new times.

Each posterior draw is extended by sampling its GP at the new times, given its values on the grid
and its own amplitude and length scale. New times are visited from the most isolated to the least,
each conditioned on its nearest known points, earlier new ones included (Vecchia 1988), so that a
predicted draw is one coherent curve. The rows of the factor are then projected onto their spheres.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr

from ..engine.scan import Array
from .cells import draw_spans
from .factor import Pattern

# Points on each side of a new time. A Matérn process is Markov, so a few screen off the rest;
# the powered exponential has a longer memory.
_NEIGHBOURS = {"matern": 5, "powered-exponential": 12}
# Points spread over the whole grid, which inform the kernel's constant term.
_ANCHORS = 8
# Relative to the variance. It keeps a very smooth process's kernel matrix positive definite.
_JITTER = 1e-12


class Kernel(NamedTuple):
    """amplitude² (k + nugget δ) + level². ``power`` is 0 for a Matérn kernel."""

    smoothness: float
    power: float
    nugget: float
    level: float


class Plan(NamedTuple):
    """``points`` holds the grid, then the new times off it; ``take`` finds those asked for.

    Step s samples point ``targets[s]`` given ``parents[s]``, which is padded with -1.
    """

    points: Array
    targets: Array
    parents: Array
    take: Array


def predict(
    idata: xr.DataTree,
    settings: Mapping[str, Any],
    pattern: Pattern,
    grid: Array,
    times: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """``corr``, ``mean`` and ``sd`` at ``times``, which like ``grid`` are increasing floats."""
    posterior, constant = idata["posterior"], idata["constant_data"]
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    centre, scale = (constant[name].values[:, None, None] for name in ("centre", "scale"))
    processes = settings["processes"]
    plans = {name: _plan(grid, times, _NEIGHBOURS[p["kernel"]]) for name, p in processes.items()}
    result = {}
    for name in ("corr", "mean", "sd"):
        draws = posterior[name].values
        shape = (*samples, len(times), draws.shape[-1])
        if name in plans or (name == "sd" and settings["covariance"]):
            result[name] = np.empty(shape)
        else:
            curves = [np.interp(times, grid, curve) for curve in draws[0, 0].T]
            result[name] = np.broadcast_to(np.transpose(curves), shape)

    def read(name: str, where: tuple[int, slice]) -> Array:
        return np.moveaxis(posterior[name].values[where], -1, 0)

    def extend(name: str, where: tuple[int, slice], curves: Array) -> Array:
        """Zero-mean curves (curve, draw, grid) become (curve, draw, times)."""
        plan, process = plans[name], processes[name]
        values = np.empty((curves.shape[1], len(plan.points), len(curves)))
        values[:, : len(grid)] = curves.transpose(1, 2, 0)
        values[:, len(grid) :] = rng.standard_normal(values[:, len(grid) :].shape)
        amplitude, length_scale = (
            np.array(posterior[hyper].sel(process=name).values[where], float)
            for hyper in ("amplitude", "length_scale")
        )
        kernel = Kernel(*(float(process.get(field, 0.0)) for field in Kernel._fields))
        _condition(values, plan.points, plan.targets, plan.parents, amplitude, length_scale, kernel)
        return values[:, plan.take].transpose(2, 0, 1)

    identity = np.repeat([0.0, 1.0], [pattern.pairs, pattern.channels])[:, None, None]
    owners = pattern.entry_rows()
    for where in draw_spans(samples, len(identity) * (len(grid) + len(times))):
        block = {}
        factor = pattern.cholesky(read("corr", where))
        if settings["covariance"]:
            factor *= (read("sd", where) / scale)[owners]
        factor = identity + extend("corr", where, factor - identity)
        norms = pattern.row_norms(factor)
        block["corr"] = pattern.product(factor / norms[owners])
        if settings["covariance"]:
            block["sd"] = scale * norms
        elif "sd" in plans:
            block["sd"] = scale * np.exp(extend("sd", where, np.log(read("sd", where) / scale)))
        if "mean" in plans:
            block["mean"] = centre + scale * extend(
                "mean", where, (read("mean", where) - centre) / scale
            )
        for name, values in block.items():
            result[name][where] = np.moveaxis(values, 0, -1)
    return result


def _plan(grid: Array, times: Array, neighbours: int) -> Plan:
    above = np.searchsorted(grid, times).clip(0, len(grid) - 1)
    below = (above - 1).clip(0)
    take = np.where(abs(grid[above] - times) < abs(grid[below] - times), above, below)
    gaps = abs(grid[take] - times)
    fresh = gaps > 1e-9 * np.ptp(grid) / len(grid)
    take[fresh] = len(grid) + np.arange(fresh.sum())
    new, gaps = times[fresh], gaps[fresh]
    points = np.concatenate([grid, new])
    anchors = np.linspace(0, len(grid) - 1, _ANCHORS).round().astype(int)
    known = np.arange(len(grid))  # in order of time
    targets = np.empty(len(new), np.int64)
    parents = np.full((len(new), 2 * neighbours + _ANCHORS), -1)
    for step in range(len(new)):
        loneliest = int(gaps.argmax())
        targets[step] = len(grid) + loneliest
        slot = int(np.searchsorted(points[known], new[loneliest]))
        chosen = np.union1d(known[max(slot - neighbours, 0) : slot + neighbours], anchors)
        parents[step, : len(chosen)] = chosen
        known = np.insert(known, slot, targets[step])
        gaps = np.minimum(gaps, abs(new - new[loneliest]))
    return Plan(points, targets, parents, take)


@numba.njit(cache=True)
def _correlation(distance: float, kernel: Kernel) -> float:
    """k at a distance in length scales."""
    if kernel.power > 0:
        return math.exp(-0.5 * distance**kernel.power)
    x = math.sqrt(2 * kernel.smoothness) * distance
    polynomial = (
        1 + (x if kernel.smoothness > 1 else 0) + (x * x / 3 if kernel.smoothness > 2 else 0)
    )
    return polynomial * math.exp(-x)


@numba.njit(cache=True, nogil=True)
def _condition(
    values: Array,
    points: Array,
    targets: Array,
    parents: Array,
    amplitude: Array,
    length_scale: Array,
    kernel: Kernel,
) -> None:
    """Turn the standard normals at the targets of ``values`` (draw, point, curve) into GP draws."""
    most = parents.shape[1] + 1
    chol, weights, at = np.empty((most, most)), np.empty(most), np.empty(most)
    for draw in range(values.shape[0]):
        constant = (kernel.level / amplitude[draw]) ** 2
        jitter = kernel.nugget + _JITTER * (1 + constant)
        for step, target in enumerate(targets):
            count = 0
            while count < most - 1 and parents[step, count] >= 0:
                at[count] = points[parents[step, count]] / length_scale[draw]
                count += 1
            at[count] = points[target] / length_scale[draw]
            # With the target last, the factor's last row holds its regression and its spread.
            for i in range(count + 1):
                for j in range(i + 1):
                    rest = _correlation(abs(at[i] - at[j]), kernel) + constant
                    for k in range(j):
                        rest -= chol[i, k] * chol[j, k]
                    chol[i, j] = rest / chol[j, j] if j < i else math.sqrt(max(rest, 0) + jitter)
            for i in range(count - 1, -1, -1):
                rest = chol[count, i]
                for k in range(i + 1, count):
                    rest -= chol[k, i] * weights[k]
                weights[i] = rest / chol[i, i]
            for curve in range(values.shape[2]):
                value = amplitude[draw] * chol[count, count] * values[draw, target, curve]
                for i in range(count):
                    value += weights[i] * values[draw, parents[step, i], curve]
                values[draw, target, curve] = value
