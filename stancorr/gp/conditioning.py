"""Sample a zero-mean Gaussian process at new times, given its values on a grid.

The kernel is amplitude² k + level². With a powered exponential k the conditional is computed in
full. A Matérn process is Markov, so a few points on each side screen off the rest (Vecchia 1988):
its constant term is drawn first, then each new time given its nearest known points. Earlier new
times count as known, which makes a predicted draw one coherent curve.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stancorr.jit import compiled
from stancorr.spacing import spaced
from stancorr.types import Array

_NEIGHBOURS = 8  # on each side
# This many points, spread over the grid, say nearly all that it can about the constant term.
_ANCHORS = 200
# Relative to the variance. It keeps a very smooth process's kernel matrix positive definite.
_JITTER = 1e-12


class Plan(NamedTuple):
    """``points`` holds the grid, then the new times off it; ``take`` finds those asked for.

    A row of ``steps`` lists some known points and then the point to sample from them, and is
    padded in front with -1. ``anchor_steps`` walks along the grid in the same way.
    """

    points: Array
    take: Array
    steps: Array
    anchor_steps: Array


def plan_extension(grid: Array, times: Array, *, nearest: bool = False) -> Plan:
    """Visit the most isolated time first, so that the later ones have neighbours on both sides.

    With ``nearest``, only the grid's end point links the times beyond it to those within. That is
    for curves made of basis functions, whose slopes at the ends are far steeper than the process's.
    """
    above = np.searchsorted(grid, times).clip(0, len(grid) - 1)
    below = (above - 1).clip(0)
    take = np.where(abs(grid[above] - times) < abs(grid[below] - times), above, below)
    gaps = abs(grid[take] - times)
    fresh = gaps > 1e-9 * np.ptp(grid) / len(grid)
    take[fresh] = len(grid) + np.arange(fresh.sum())
    new, gaps = times[fresh], gaps[fresh]
    points = np.concatenate([grid, new])
    within = (grid[0] <= points) & (points <= grid[-1])
    known = np.arange(len(grid))  # in order of time
    steps = np.full((len(new), 2 * _NEIGHBOURS + 1), -1)
    for step in steps:
        loneliest = int(gaps.argmax())
        slot = int(np.searchsorted(points[known], new[loneliest]))
        sides = [known[:slot][::-1][:_NEIGHBOURS], known[slot:][:_NEIGHBOURS]]
        if nearest and within[len(grid) + loneliest]:
            sides = [side[within[side]] for side in sides]
        elif nearest:
            ends = [np.append(side < len(grid), True).argmax() + 1 for side in sides]
            sides = [
                side[: min(end, _NEIGHBOURS // 2)] for side, end in zip(sides, ends, strict=True)
            ]
        parents = np.r_[sides[0][::-1], sides[1]]
        step[-len(parents) - 1 :] = *parents, len(grid) + loneliest
        known = np.insert(known, slot, step[-1])
        gaps = np.minimum(gaps, abs(new - new[loneliest]))
    anchors = spaced(len(grid), _ANCHORS)
    padded = np.append(np.full(_NEIGHBOURS, -1), anchors)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS + 1)
    return Plan(points, take, steps, windows.copy())


def extend_curves(
    curves: Array,
    plan: Plan,
    process: Mapping[str, Any],
    amplitude: Array,
    length_scale: Array,
    rng: np.random.Generator,
) -> Array:
    """Curves (curve, draw, grid) become (curve, draw, times), under each draw's own kernel."""
    count, draws, known = curves.shape
    values = np.empty((draws, len(plan.points), count))
    values[:, :known] = curves.transpose(1, 2, 0)
    values[:, known:] = rng.standard_normal(values[:, known:].shape)
    constants = rng.standard_normal((draws, count))
    for draw in range(draws if len(plan.steps) else 0):
        at, spread, level = plan.points / length_scale[draw], amplitude[draw], process["level"]
        if process["kernel"] == "matern":
            constant, smoothness = constants[draw], float(process["smoothness"])
            _draw_constant(
                constant, values[draw], at, plan.anchor_steps, smoothness, spread, float(level)
            )
            _draw_steps(constant, values[draw], at, plan.steps, smoothness, spread)
        else:
            shape = np.exp(-0.5 * abs(at[:, None] - at) ** process["power"])
            shape[np.diag_indices(len(at))] += process["nugget"] + _JITTER
            _draw_dense(values[draw], known, spread**2 * shape + level**2)
    return values[:, plan.take].transpose(2, 0, 1)


def extend_each(
    curves: Array,
    plan: Plan,
    smoothness: Array | float,
    amplitude: Array,
    length_scale: Array,
    rng: np.random.Generator,
) -> Array:
    """Matérn curves (..., grid) at the new times, each with its own scales and level.

    The grid runs from 0 to 1. A curve's level is its average there, give or take the sd of a
    process's average over that stretch.
    """
    shape, known = curves.shape[:-1], curves.shape[-1]
    smoothness, amplitude, length = (
        np.array(np.broadcast_to(x, shape), float).ravel()
        for x in (smoothness, amplitude, length_scale)
    )
    values = np.empty((len(length), len(plan.points), 1))
    values[:, :known, 0] = curves.reshape(-1, known)
    values[:, known:] = rng.standard_normal(values[:, known:].shape)
    unsure = amplitude * (1 + (2.3 * length) ** -2) ** -0.25 * rng.standard_normal(len(length))
    levels = (curves.mean(axis=-1).ravel() + unsure)[:, None]
    _draw_each(levels, values, plan.points, plan.steps, smoothness, amplitude, length)
    return values[:, plan.take, 0].reshape(*shape, -1)


def _draw_dense(values: Array, known: int, covariance: Array) -> None:
    """Turn the standard normals that follow the ``known`` values into conditional draws."""
    from scipy.linalg import cholesky, solve_triangular

    factor = cholesky(covariance, lower=True)
    whitened = solve_triangular(factor[:known, :known], values[:known], lower=True)
    values[known:] = factor[known:] @ np.concatenate([whitened, values[known:]])


@compiled()
def _regress(at: Array, step: Array, smoothness: float, chol: Array, weights: Array) -> float:
    """Regress a step's last point on its others, at unit variance. Returns the residual sd."""
    first, last = 0, len(step) - 1
    while step[first] < 0:
        weights[first] = 0.0
        first += 1
    for i in range(first, last + 1):
        for j in range(first, i + 1):
            x = math.sqrt(2 * smoothness) * abs(at[step[i]] - at[step[j]])
            rest = (1 + x * (smoothness > 1) + x * x / 3 * (smoothness > 2)) * math.exp(-x)
            for k in range(first, j):
                rest -= chol[i, k] * chol[j, k]
            chol[i, j] = rest / chol[j, j] if j < i else math.sqrt(max(rest, 0.0) + _JITTER)
    for i in range(last - 1, first - 1, -1):
        rest = chol[last, i]
        for k in range(i + 1, last):
            rest -= chol[k, i] * weights[k]
        weights[i] = rest / chol[i, i]
    return chol[last, last]


@compiled()
def _draw_constant(
    constant: Array,
    values: Array,
    at: Array,
    steps: Array,
    smoothness: float,
    amplitude: float,
    level: float,
) -> None:
    """Turn the standard normals in ``constant`` into each curve's constant term, given the curve.

    Each regression residual is the constant times 1 − Σ weights, plus independent noise.
    """
    width = steps.shape[1]
    chol, weights = np.empty((width, width)), np.empty(width - 1)
    information, scores = 0.0, np.zeros(len(constant))
    for step in steps:
        variance = (amplitude * _regress(at, step, smoothness, chol, weights)) ** 2
        load = 1 - weights.sum()
        information += load * load / variance
        for curve in range(len(constant)):
            residual = values[step[-1], curve]
            for i in range(width - 1):
                residual -= weights[i] * values[max(step[i], 0), curve]
            scores[curve] += load * residual / variance
    variance = level**2 / (1 + level**2 * information)
    for curve in range(len(constant)):
        constant[curve] = variance * scores[curve] + math.sqrt(variance) * constant[curve]


@compiled()
def _draw_steps(
    constant: Array, values: Array, at: Array, steps: Array, smoothness: float, amplitude: float
) -> None:
    """Turn the standard normals at the steps' last points into conditional draws."""
    width = steps.shape[1]
    chol, weights = np.empty((width, width)), np.empty(width - 1)
    for step in steps:
        spread = amplitude * _regress(at, step, smoothness, chol, weights)
        for curve in range(len(constant)):
            value = constant[curve] + spread * values[step[-1], curve]
            for i in range(width - 1):
                value += weights[i] * (values[max(step[i], 0), curve] - constant[curve])
            values[step[-1], curve] = value


@compiled()
def _draw_each(
    levels: Array,
    values: Array,
    points: Array,
    steps: Array,
    smoothness: Array,
    amplitude: Array,
    length: Array,
) -> None:
    for k in range(len(values)):
        _draw_steps(levels[k], values[k], points / length[k], steps, smoothness[k], amplitude[k])
