"""Moves of the patterns that subjects share, with the curves and the steady matrices held.

In the space that its W whitens, a subject's patterns are a = W A + τ δ. A is shared, δ is standard
normal, and only Q of a = Q R matters to the likelihood: the filters are Q' W.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stancorr.mcmc.slices import slice_number
from stancorr.types import Array

from .hamiltonian import QUARTER_TURN, Trajectories, straight
from .likelihood import Normal
from .point import LOG_PATTERN_SD, Point, Shared, turned_to
from .unmixing import angle_information

_MEMORY = 20  # iterations of warm-up over which the patterns' lengths are averaged
_SIZE_ROUNDS = 6


def move_patterns(point: Point, normals: Sequence[Normal], extra: Array, run: Trajectories) -> None:
    """``extra`` (subject, pattern, channel, channel) is that of `unmixing`."""
    problem, white, rng = normals[0].problem, point.unmixing, run.rng
    curves = [normal.subject.at_point(point)[1] for normal in normals]
    precision, (size, rank) = white.mT @ white, point.shared.mean.shape
    prior, lower = np.linalg.inv(problem.pooled @ problem.pooled.T), np.tri(rank, dtype=bool)
    mean, own, sd = point.shared.mean, white @ point.shared.own, math.exp(point.shared.log_sd[0])

    def likelihood(own: Array) -> tuple[float, Array]:
        unit, upper = np.linalg.qr(own)
        filters = np.ascontiguousarray(unit.mT) @ white
        gradient = -(filters[:, :, None] @ extra)[:, :, 0]
        value = np.vdot(gradient, filters) / 2
        for s, normal in enumerate(normals):
            if normal.gaps:
                terms = normal.gap_terms(white[s], curves[s], filters[s])
                value, gradient[s] = value + terms.value, gradient[s] + terms.filters
        by_unit = white @ gradient.mT
        inner = by_unit.mT @ unit
        by_unit -= unit @ np.where(lower, inner, inner.mT)
        return value, by_unit @ np.linalg.inv(upper).mT

    # Were the likelihood normal and round, x below would be standard normal. So the trajectory is
    # as free whether the subjects' data or their likeness fix their patterns.
    squares = run.tuning.setdefault("pattern_squares", own.diagonal(0, 1, 2) ** 2)
    if run.clock.warming_up:
        squares += (own.diagonal(0, 1, 2) ** 2 - squares) / min(run.clock.iteration + 1, _MEMORY)
    angles = np.array([angle_information(*each) for each in zip(normals, curves, strict=True)])
    known = np.triu(angles, 1).max(axis=2) / squares
    follow = 1 / (1 + known * sd**2)
    joint = prior + np.tensordot((known * follow).T, precision, 1)
    roots, follow = np.linalg.inv(np.linalg.cholesky(joint)), follow[:, None]

    def moved(x: Array) -> tuple[Array, Array]:
        shift = (x[0].T[:, None] @ roots)[:, 0].T
        return mean + shift, own + follow * (white @ shift) + sd * np.sqrt(follow) * x[1:]

    def evaluate(x: Array) -> tuple[float, Array]:
        mean, own = moved(x)
        (value, by_own), deviations, pull = likelihood(own), (own - white @ mean) / sd, prior @ mean
        by_own -= deviations / sd
        by_mean = (white.mT @ (follow * by_own + deviations / sd)).sum(axis=0) - pull
        force = [(roots @ by_mean.T[..., None]).T, sd * np.sqrt(follow) * by_own]
        value -= (np.vdot(deviations, deviations) + np.vdot(mean, pull)) / 2
        return value, np.concatenate(force)

    start = np.zeros((len(normals) + 1, size, rank))
    mean, own = moved(run("rotation", start, evaluate, straight, QUARTER_TURN))
    for _ in range(_SIZE_ROUNDS):
        mean, own, sd = _move_sizes(mean, own, sd, white, prior, lambda x: likelihood(x)[0], rng)
    own = np.linalg.solve(white, own)
    point.shared = Shared(mean, own, np.log([sd]))
    point.unmixing = turned_to(own, white)


def _move_sizes(
    mean: Array,
    own: Array,
    sd: float,
    white: Array,
    prior: Array,
    likelihood: Callable[[Array], float],
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Move τ and the lengths of the shared patterns. The data bear only on their ratios.

    τ moves with a held, and then along with a and A, which leaves Q as it is. In between, each
    shared pattern is stretched with δ held: otherwise the surplus ones would hold τ in place.
    """
    centre = white @ mean
    own = _redraw_lengths(own, centre, sd, rng)

    def growth(squares: float, count: int, sign: float) -> float:
        """Of τ, as ``count`` standard normals grow by its power ``sign``."""

        def density(x: float) -> float:
            prior = (math.log(sd) + x - LOG_PATTERN_SD) ** 2
            return sign * count * x - (prior + squares * math.exp(2 * sign * x)) / 2

        return math.exp(slice_number(density, 2 / math.sqrt(count), rng))

    sd *= growth(((own - centre) ** 2).sum() / sd**2, own.size, -1)
    size, rank = mean.shape
    squares, stretch, value = (mean * (prior @ mean)).sum(axis=0), np.ones(rank), likelihood(own)
    for j, shift in enumerate(rng.normal(0, size**-0.5, rank)):
        tried = own + math.expm1(shift) * centre * np.eye(rank)[j]
        new = likelihood(tried)
        if new - value + size * shift - squares[j] * math.expm1(2 * shift) / 2 > -rng.exponential():
            own, value, stretch[j] = tried, new, math.exp(shift)
    grown = growth(squares @ stretch**2, mean.size, 1)
    return grown * stretch * mean, grown * own, grown * sd


def _redraw_lengths(own: Array, centre: Array, sd: float, rng: np.random.Generator) -> Array:
    """Draw R given Q, on which the data say nothing. A negative length turns a pattern round.

    Its entries are normal around Q' ``centre``, and the diagonal's have the factor |r|^(D − j).
    """
    unit, upper = np.linalg.qr(own)
    means, power = unit.mT @ centre / sd, own.shape[1] - 1 - np.arange(own.shape[2])
    old, mean = upper.diagonal(0, 1, 2) / sd, means.diagonal(0, 1, 2)
    old = np.where(rng.logistic(size=old.shape) < 2 * old * mean, old, -old)
    # Each side of zero has one mode, which a unit normal covers.
    mode = (mean + np.sign(old) * np.sqrt(mean**2 + 4 * power)) / 2
    new = mode + rng.standard_normal(old.shape)
    log_ratio = power * np.log(np.abs(new / old)) + (mean - mode) * (new - old)
    new = np.where((new * old > 0) & (-rng.exponential(size=old.shape) < log_ratio), new, old)
    upper = np.triu(means + rng.standard_normal(means.shape), 1) + new[:, None] * np.eye(len(power))
    return sd * unit @ upper
