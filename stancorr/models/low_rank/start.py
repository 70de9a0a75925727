"""A deterministic first point, with the strongest patterns that a search finds.

Real recordings change in more directions than the rank, so the posterior has a mode for each
choice among them. Chains do not cross between such modes, and therefore all start in the best.
"""

from functools import partial

import numpy as np
from scipy.linalg import eigh, null_space

from stancorr.types import Array

from .curves import Curves, climb, flat_curves, spread
from .gaps import Gaps
from .likelihood import Distances, Normal, of_sources, own_information
from .point import Point, zero_sum_rows
from .problem import Problem
from .scatter import Scatter

_FIRST_NU, _ROUNDS, _REFINEMENTS = 8.0, 4, 8
_CUTS = (2, 4, 8, 16, 32, 64)  # how many of the slowest cosines each candidate is drawn from


def first_point(problem: Problem) -> Point:
    """The sds are fitted first, so that no pattern is spent on them."""
    size, gaps = problem.channels, Gaps(problem)
    normal = Normal(problem, gaps, np.ones(len(problem.y)))
    covariance = _covariance(problem, normal.scatter)
    contrasts = zero_sum_rows(size)
    fisher = contrasts @ (covariance * np.linalg.inv(covariance)) @ contrasts.T
    point = Point(
        _whitener(covariance),
        np.ones(size),
        _FIRST_NU,
        flat_curves(problem, problem.rank, problem.rank),
        flat_curves(problem, 1, 1),
        flat_curves(problem, size - 1, 1),
        np.linalg.eigh(fisher)[1].T @ contrasts,
    )
    for _ in range(_ROUNDS):
        distances = Distances(problem, gaps, point)
        for _ in range(_ROUNDS * problem.sd_changes):
            likelihood, unit = partial(distances, nu=point.nu), distances.information(point.nu)
            point.common = climb(point.common, problem, likelihood, unit)
        if problem.student_t:
            shape, rate = distances.gamma_parameters(point.common.values(problem), point.nu)
            normal = Normal(problem, gaps, shape / rate / np.mean(shape / rate))
        if problem.sd_changes:
            of_own = normal.of_own_sds(point, normal.quadratic(point))
            point.own = climb(point.own, problem, of_own, own_information(point, covariance))
        scaled = normal.scatter.scaled(np.exp(-point.log_sd(problem)))
        covariance = _covariance(problem, scaled)
        point.unmixing = _whitener(covariance)

    slow = _slow_changes(problem, scaled, point.unmixing)
    units, found = np.zeros((0, size)), []
    for _ in range(problem.rank):
        unit, curves = _best_pattern(problem, scaled, point.unmixing, slow, null_space(units).T)
        units = np.vstack([units, unit])
        found.append(curves)
    point.patterns = Curves(np.hstack([c.z for c in found]), np.vstack([c.hyper for c in found]))
    point.unmixing = np.vstack([units, null_space(units).T]) @ point.unmixing
    # A curve averages zero, so its source is scaled to the geometric mean of its variance.
    filters = point.unmixing[: problem.rank]
    power = scaled.power(filters) * np.exp(-point.patterns.values(problem))
    filters /= np.sqrt(power.sum(axis=0) / len(problem.y))[:, None]
    point.ridge = size / (point.unmixing**2).sum(axis=0)
    return point


def _covariance(problem: Problem, scatter: Scatter) -> Array:
    return scatter.pooled(np.full((problem.places, 1), 1 / len(problem.y)))[0]


def _whitener(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _slow_changes(problem: Problem, scatter: Scatter, whitener: Array) -> list[Array]:
    """For each cut, the whitened scatter's components along a further range of cosines."""
    frequency = np.arange(problem.coefficients) % problem.steps
    parts = []
    for low, high in zip((0, *_CUTS), _CUTS, strict=False):
        chosen = np.flatnonzero((low <= frequency) & (frequency < high))
        if (chosen := chosen[chosen > 0]).size:
            waves = problem.curves(np.equal.outer(np.arange(frequency.size), chosen).astype(float))
            waves -= problem.count @ waves / len(problem.y)
            parts.append(whitener @ scatter.pooled(waves) @ whitener.T)
    return parts


def _best_pattern(
    problem: Problem, scatter: Scatter, whitener: Array, slow: list[Array], room: Array
) -> tuple[Array, Curves]:
    """The unit vector in the span of ``room`` whose curve has the most evidence, and that curve."""
    whitener, total, leading = room @ whitener, np.zeros((len(room), len(room))), []
    for part in slow:
        changes = (room @ part @ room.T).reshape(-1, len(room))
        total += changes.T @ changes
        leading.append(np.linalg.eigh(total)[1][:, -2:].T)
    units = np.vstack(leading)
    curves, unit = flat_curves(problem, len(units), len(units)), np.full(len(units), 0.5)
    for turn in range(_REFINEMENTS):
        if turn:
            extra = whitener @ scatter.pooled(np.exp(-curves.values(problem))) @ whitener.T
            # Each candidate turns to the source that its curve explains best.
            units = np.array([eigh(matrix, subset_by_index=(0, 0))[1][:, 0] for matrix in extra])
        power = scatter.power(units @ whitener)
        for _ in range(2):
            level = (power * np.exp(-curves.values(problem))).sum(axis=0) / len(problem.y)
            curves = climb(curves, problem, of_sources(problem, power / level), unit)
    level = (power * np.exp(-curves.values(problem))).sum(axis=0) / len(problem.y)
    variances = spread(curves.hyper, problem.steps, problem.coefficients) ** 2
    cost = problem.weight * problem.count @ (np.log(level) + curves.values(problem))
    cost += (curves.z**2 + np.log1p(problem.information[:, None] * unit * variances)).sum(axis=0)
    best = int(np.argmin(cost))
    return units[best] @ room, Curves(curves.z[:, [best]], curves.hyper[[best]])
