"""A deterministic first point, with the strongest patterns that a search finds.

Real recordings change in more directions than the rank, so the posterior has a mode for each
choice among them. Chains do not cross between such modes, and therefore all start in the best.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import eigh, null_space

from stancorr.types import Array

from .curves import Curves, Likelihood, curves_of, families, hyperprior, spread
from .likelihood import Distances, Normal, information, of_all, of_sources, subjects_of
from .point import LOG_PATTERN_SD, UNSHARED, Point, Shared, turned_to, zero_sum_rows
from .problem import Problem, pull_back, to_curves

_FIRST_NU, _ROUNDS, _REFINEMENTS = 8.0, 4, 8
_CUTS = (2, 4, 8, 16, 32, 64)  # how many of the slowest cosines each candidate is drawn from
_AMPLITUDES, _LENGTHS = np.linspace(-5, 2, 11), np.linspace(-7, 0.7, 12)  # as logs


def first_point(problem: Problem) -> Point:
    """The sds are fitted first, so that no pattern is spent on them."""
    size, subjects, contrasts = (
        problem.channels,
        subjects_of(problem),
        zero_sum_rows(problem.channels),
    )
    covariances = np.array([each.y.T @ each.y / len(each.y) for each in subjects])
    fisher = contrasts @ (covariances[0] * np.linalg.inv(covariances[0])) @ contrasts.T
    flat = {name: _flat(problem, *shape) for name, shape in families(problem).items()}
    contrasts = np.linalg.eigh(fisher)[1].T @ contrasts
    point = Point(_whitener(covariances), np.zeros(0), UNSHARED, flat, _FIRST_NU, contrasts)

    def climb(name: str, each: Sequence[Likelihood]) -> None:
        likelihood, unit = of_all(subjects, each), information(problem, name, point)
        point.curves[name] = _climb(problem, point.curves[name], likelihood, unit)[0]

    for _ in range(_ROUNDS):
        distances = [Distances(subject, point) for subject in subjects]
        for _ in range(_ROUNDS * problem.sd_changes):
            climb("common", [partial(each, nu=point.nu) for each in distances])
        factors = [
            np.divide(*d.gamma_parameters(point)) if problem.student_t else None for d in distances
        ]
        factors = [each if each is None else each / each.mean() for each in factors]
        if point.own_log_sd(problem) is not None:
            climb("own", [Normal(subjects[0], point, factors[0]).of_own_sds(point)])
        normals = [Normal(s, point, each) for s, each in zip(subjects, factors, strict=True)]
        for s, normal in enumerate(normals):
            evenly = np.full((len(subjects[s].count), 1), 1 / problem.weight / len(subjects[s].y))
            covariances[s] = normal.pooled(evenly)[0]
        point.unmixing = _whitener(covariances)

    whitener = _whitener(np.average(covariances, axis=0, weights=[len(s.y) for s in subjects]))
    slow, units, found = _slow_changes(normals, whitener), np.zeros((0, size)), []
    for _ in range(problem.rank):
        unit, curves = _best_pattern(normals, whitener, slow, null_space(units).T)
        units = np.vstack([units, unit])
        found.append(curves)
    z, hyper = (np.concatenate(part) for part in zip(*found, strict=True))
    point.curves["patterns"] = curves_of(problem, z, hyper)
    patterns = np.linalg.solve(whitener, units.T) * np.sqrt(size)
    point.unmixing = turned_to(patterns, point.unmixing)
    for normal in normals:
        # A curve averages zero, so its source is scaled to the geometric mean of its variance.
        unmixing, values, _ = normal.subject.at_point(point)
        power = (normal.power(unmixing[: problem.rank]) * np.exp(-values)).sum(axis=0)
        unmixing[: problem.rank] /= np.sqrt(power / len(normal.subject.y))[:, None]
    if problem.subjects:
        own = np.tile(patterns, (problem.subjects, 1, 1))
        point.shared = Shared(patterns, own, np.array([LOG_PATTERN_SD]))
    point.ridge = size / (point.unmixing**2).sum(axis=1)
    return point


def _whitener(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _flat(problem: Problem, columns: int, groups: int) -> Curves:
    z = np.zeros((columns, problem.design.shape[1], problem.steps))
    return curves_of(problem, z, np.tile(hyperprior(problem)[0], (groups, 1)))


def _pooled(normals: Sequence[Normal], whitener: Array, factors: Array) -> Array:
    total = sum(normal.pooled(factors[normal.subject.places]) for normal in normals)
    return whitener @ total @ whitener.T


def _climb(
    problem: Problem, curves: Curves, likelihood: Likelihood, unit: Array
) -> tuple[Curves, Array]:
    """A step of Fisher scoring for the population's terms, at the best scales on a grid.

    Also returns twice what the prior costs each column: its misfit, and its Occam factor.
    """
    fixed, groups, (location, sds) = problem.effects.fixed, len(curves.hyper), hyperprior(problem)
    terms, rows = fixed.shape[1], problem.count.reshape(len(fixed), -1).sum(axis=1)
    known = problem.weight * np.outer(unit, rows @ fixed**2)[..., None]
    beta, (value, gradient) = spread(problem, curves.hyper) * curves.z, likelihood(curves.values)
    linear = known * beta[:, :terms] + pull_back(fixed, gradient)

    grid = np.tile(location, (len(_LENGTHS), len(_AMPLITUDES), 1))
    grid[..., 0], grid[..., 1], grid[..., 2] = _AMPLITUDES, _LENGTHS[:, None], _AMPLITUDES
    variances = spread(problem, grid.reshape(-1, len(sds)))[:, None, :terms] ** 2
    evidence = linear**2 * variances / (1 + known * variances) - np.log1p(known * variances)
    evidence = evidence.sum(axis=3).reshape(*grid.shape[:2], groups, -1, terms).sum(axis=3)
    prior = (((grid - location) / sds) ** 2)[..., None]
    parts = np.array([evidence[..., 0], evidence[..., 1:].sum(axis=3)]) - prior[:, :, 0]
    length = (parts.max(axis=2).sum(axis=0) - prior[:, 0, 1]).argmax(axis=0)
    hyper = np.tile(location, (groups, 1))
    hyper[:, 1] = _LENGTHS[length]
    hyper[:, [0, 2]] = _AMPLITUDES[parts[:, length, :, np.arange(groups)].argmax(axis=2)]

    s = spread(problem, hyper)
    z, goal = np.divide(beta, s, out=np.zeros_like(beta), where=s > 0), np.zeros_like(beta)
    precision = 1 + known * s[:, :terms] ** 2
    goal[:, :terms] = s[:, :terms] * linear / precision
    for share in (*0.5 ** np.arange(12), 0):
        trial = curves_of(problem, z + share * (goal - z), hyper)
        with np.errstate(all="ignore"):
            if likelihood(trial.values)[0] - value >= (np.sum(trial.z**2) - np.sum(z**2)) / 2:
                break
    return trial, (trial.z**2).sum(axis=(1, 2)) + np.log(precision).sum(axis=(1, 2))


def _slow_changes(normals: Sequence[Normal], whitener: Array) -> list[Array]:
    """For each cut, the whitened scatter's components along a further range of cosines."""
    problem, parts = normals[0].problem, []
    fixed = problem.effects.fixed
    free = spread(problem, hyperprior(problem)[0][None])[0, : fixed.shape[1]] > 0
    for low, high in zip((0, *_CUTS), _CUTS, strict=False):
        term, cosine = np.nonzero(free[:, low:high])
        if term.size:
            chosen = np.zeros((term.size, *free.shape))
            chosen[np.arange(term.size), term, low + cosine] = 1
            waves = to_curves(fixed, chosen)
            for own in (normal.subject for normal in normals):
                waves[own.places] -= own.count @ waves[own.places] / len(own.y)
            parts.append(_pooled(normals, whitener, waves))
    return parts


def _best_pattern(
    normals: Sequence[Normal], whitener: Array, slow: list[Array], room: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The unit vector in the span of ``room`` whose curve has the most evidence, and that curve."""
    problem, whitener = normals[0].problem, room @ whitener
    total, leading = np.zeros((len(room), len(room))), []
    for part in slow:
        changes = (room @ part @ room.T).reshape(-1, len(room))
        total += changes.T @ changes
        leading.append(np.linalg.eigh(total)[1][:, -2:].T)
    units = np.vstack(leading)
    curves, unit = _flat(problem, len(units), len(units)), np.full(len(units), 0.5)
    first, sizes = problem.first_places[:-1], np.diff(problem.first_places)
    rows = np.add.reduceat(problem.count, first)[:, None]

    def level() -> Array:
        """At each place, its subject's steady variance of each source."""
        return np.repeat(np.add.reduceat(power * np.exp(-curves.values), first) / rows, sizes, 0)

    for turn in range(_REFINEMENTS):
        if turn:
            # Each candidate turns to the source that its curve explains best.
            extra = _pooled(normals, whitener, np.exp(-curves.values))
            units = np.array([eigh(matrix, subset_by_index=(0, 0))[1][:, 0] for matrix in extra])
        power = np.concatenate([normal.power(units @ whitener) for normal in normals])
        for _ in range(2):
            likelihood = of_sources(problem.weight, problem.count, power / level())
            curves, cost = _climb(problem, curves, likelihood, unit)
    steady = np.repeat(np.add.reduceat(power, first) / rows, sizes, 0)
    cost += problem.weight * problem.count @ (np.log(level() / steady) + curves.values)
    best = int(np.argmin(cost))
    return units[best] @ room, (curves.z[[best]], curves.hyper[[best]])
